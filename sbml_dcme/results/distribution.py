"""A probability distribution over the states of a network."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError, listing, unknown_name
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import Expr, depends_on_time, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.network.parser import is_condition, parse
from sbml_dcme.results.tally import tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OUR_COLUMNS = ("probability", "time")


def column_name(name: str, network: Network) -> str:
    """A species' column: its id, with a trailing underscore if we use that name ourselves."""
    if name in _OUR_COLUMNS:
        name += "_"
        while name in network.species or name in network.other_species:
            name += "_"
    return name


def _moments_table(names: Sequence[str], means: Any, variances: Any) -> pd.DataFrame:
    """The table of `Distribution.moments`."""
    table = pd.DataFrame(
        {"mean": means, "sd": np.sqrt(variances), "variance": variances},
        index=pd.Index(list(names), name="species"),
        dtype=float,
    )
    table["fano"] = table["variance"] / table["mean"].where(table["mean"] != 0)
    return table


class Distribution:
    """The probability of each state, and what follows from it."""

    def __init__(
        self,
        network: Network,
        states: NDArray[Any],
        probabilities: Floats,
        time: float | None = None,
    ) -> None:
        self._network, self._states, self._probabilities = network, states, probabilities
        self._time = time

    @cached_property
    def landscape(self) -> pd.DataFrame:
        """One row per state: a column of counts per species, then `probability`."""
        counts = [column.astype(np.int64) for column in self._states.T]
        return self._table(self._network.species, counts, self._probabilities.copy())

    def marginal(self, *species: str) -> pd.DataFrame:
        """The landscape of these species alone, summed over the others and sorted."""
        names = self._species_asked(species)
        columns, sums = self._tally([self._counts(name) for name in names])
        return self._table(names, columns, sums)

    @cached_property
    def moments(self) -> pd.DataFrame:
        """The `mean`, `sd`, `variance` and `fano` factor of each species that can vary."""
        network = self._network
        derived = [
            name
            for name, formula in network.other_species.items()
            if symbols(formula) & set(network.species)
            and (self._time is not None or not depends_on_time(formula))
        ]
        means, variances = [], []
        for name in (*network.species, *derived):
            values = self._counts(name).astype(np.float64)
            with np.errstate(all="ignore"):
                rough = self._average(values)
                # The second pass makes the mean of a constant exact, and so its variance 0.
                means.append(rough + self._average(values - rough))
                values -= means[-1]
                variances.append(self._average(np.square(values, out=values)))
        return _moments_table([*network.species, *derived], means, variances)

    def probability(self, condition: str) -> float:
        """The probability that a condition such as `"A > B and C == 0"` holds."""
        parsed = parse(condition, self._network)
        if not is_condition(parsed):
            raise ModelError(
                f"{condition[:80]!r} is a quantity, not a condition. Compare it with something, "
                "as in 'X > 5', or ask for its expectation."
            )
        return min(1.0, self._average(self._values(parsed)))

    def expectation(self, expression: str) -> float:
        """The mean of an expression such as `"A*B"`."""
        return self._average(self._values(parse(expression, self._network)))

    def plot(self, *species: str, ax: Axes | None = None, log: bool = False) -> Axes:
        """Draw the marginal of one species or two; by default, of those that vary most.

        With `log`, one species gets a logarithmic axis and two get a map of -log10 probability.
        """
        from sbml_dcme.results.plots import plot_marginal

        if not species:
            spread = self.moments["sd"].loc[list(self._network.species)]
            widest = spread[spread >= spread.max() / 20].nlargest(2).index
            species = tuple(name for name in spread.index if name in widest)
        names = self._species_asked(species)
        if len(names) > 2:
            raise ModelError(f"A picture shows one species or two, not {len(names)}.")
        return plot_marginal(self.marginal(*names), names, ax, log)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._network.name}: {self._summary()}>"

    def _repr_html_(self) -> str:
        title = f"<b>{type(self).__name__}</b> of {escape(self._network.name)}"
        table = self.moments.to_html(max_rows=20)
        return f"<p>{title}: {escape(self._summary())}</p>{table}"

    def _summary(self) -> str:
        return f"{len(self._probabilities):,} states of {listing(self._network.species, 4)}"

    def _average(self, values: Floats) -> float:
        """The mean of a value per state. States of probability 0 do not count, even at NaN."""
        possible = self._probabilities > 0
        with np.errstate(all="ignore"):
            terms = np.multiply(values, self._probabilities, np.zeros(len(values)), where=possible)
            return float(terms.sum())

    def _tally(self, columns: Sequence[NDArray[Any]]) -> tuple[list[NDArray[Any]], Floats]:
        return tally(columns, self._probabilities)

    def _values(self, expression: Expr) -> Floats:
        if self._time is None and depends_on_time(expression):
            raise ModelError("This distribution belongs to no one time, so nothing may use `time`.")
        bound = self._network.bind(expression)
        return evaluate_on_states(bound, self._network.species, self._states, self._time or 0.0)

    def _counts(self, name: str) -> NDArray[Any]:
        if name in self._network.species:
            return self._states[:, self._network.species.index(name)]
        values = self._values(self._network.other_species[name])
        whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
        return values.astype(np.int64) if whole else values

    def _species_asked(self, species: Sequence[Any]) -> list[str]:
        known = [*self._network.species, *self._network.other_species]
        if len(species) == 1 and isinstance(species[0], list | tuple):
            species = species[0]
        if not species:
            raise ModelError(f"Name at least one species: {listing(known)}.")
        for name in species:
            if name not in known:
                raise unknown_name("species", name, known)
            if list(species).count(name) > 1:
                raise ModelError(f"The species {name} is named twice. Name each once.")
        return list(species)

    def _table(
        self, names: Sequence[str], counts: Sequence[NDArray[Any]], sums: Floats
    ) -> pd.DataFrame:
        columns = [column_name(name, self._network) for name in names]
        data = dict(zip([*columns, "probability"], [*counts, sums], strict=True))
        return pd.DataFrame(data, copy=False)
