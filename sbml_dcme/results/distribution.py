"""A probability distribution over the states of a network, however it is held."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from html import escape
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from sbml_dcme.errors import ModelError, Remedy
from sbml_dcme.options import check_share, check_whole, random_numbers
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.listed import Listed
from sbml_dcme.results.modes import Modes, find_modes
from sbml_dcme.results.names import axis_label, column_name, formula_of, ids_asked
from sbml_dcme.results.questions import ErrorControl, Ratios, read_condition, read_question
from sbml_dcme.results.records import Record
from sbml_dcme.results.representation import OnDemand, Representation
from sbml_dcme.results.result import Picture, Result, made_from, network_in
from sbml_dcme.results.tables import write_parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MODES_HEADING = "Modes of {}, with the weight of each basin and the barrier ln(peak / pass)"

_MOST_PANELS = 12
_FEW_VALUES = 4
"""A species with no more values than this, such as a promoter, makes a poor axis of a map."""


class Distribution(Result):
    """The probability of each state, and what follows from it.

    `error_bound` and `error_estimate` are the most by which any probability, or sum of them, is
    off. For the methods that approximate, the estimate is instead the largest error of P(X <= x),
    and for "tensor" that of one species' marginal.

    A distribution may belong to one `time`, be that given a `condition`, or be made of so many
    `runs`. Each of these is None if it does not apply.
    """

    condition: str | None = None

    def __init__(self, law: Representation, control: ErrorControl | None = None) -> None:
        self.representation, self._control = law, control or law
        self._network, self._ranks, self.time, self.runs = (
            law.network,
            law.ranks,
            law.time,
            law.runs,
        )

    @property
    def error_bound(self) -> float:
        """The most by which any probability can be off, or NaN if that is not proved."""
        return self.representation.accuracy.bound

    @property
    def error_estimate(self) -> float:
        """An estimate of the error, or NaN if nothing could check it."""
        return self.representation.accuracy.estimate

    @cached_property
    def landscape(self) -> pd.DataFrame:
        """One row per state: a column of counts per species, then `probability`."""
        return self._listed("landscape").landscape()

    def marginal(self, *species: str) -> pd.DataFrame:
        """The landscape of these species or rule-defined values alone, sorted.

        From runs it has a band from `lower` to `upper`, which holds at all counts at once with 99%
        confidence. No count without a row then has a probability above `attrs["unseen_upper"]`.
        """
        with self._ranks.together():
            return self.representation.marginal(ids_asked(species, self._network))

    @cached_property
    def moments(self) -> pd.DataFrame:
        """The `mean`, `sd`, `variance` and `fano` factor of each species and rule that can vary."""
        return self._control.moments()

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """The covariance of each pair of the rows of `moments`."""
        names = self.moments.index
        return pd.DataFrame(self.representation.covariance(self.moments), names, list(names))

    def variance_parts(self, species: str) -> pd.Series:
        """The `intrinsic` and `extrinsic` parts of the variance of a species or a rule's value.

        The first is the mean variance among cells that drew the same values. The second is the
        variance of the means of such cells, and is 0 in a model without draws made once per cell.
        """
        (name,), law = ids_asked([species], self._network)[:1], self.representation
        law.bound(formula_of(name, self._network))
        if name not in self.moments.index:
            parts = [0.0, 0.0]
        elif not self._network.variation:
            parts = [float(self.moments["variance"][name]), 0.0]
        elif np.isnan(parts := list(law.spread.get(name, [np.nan] * 3))[1:]).any():
            raise ModelError(
                "This result does not tell cells with the same draws from others.",
                remedies=[
                    Remedy(
                        'Ask a whole result of method="auto" or method="lna". Over time, give '
                        "numbers for the initial counts if there are other draws too."
                    )
                ],
            )
        return pd.Series(parts, ["intrinsic", "extrinsic"], name=name)

    def probability(self, condition: str) -> float:
        """The probability that a condition such as `"A > B and C == 0"` holds."""
        with self._ranks.together():
            value = self._control.answer(read_condition(condition, self._network))
        return 1.0 if value > 1 else value

    def expectation(self, expression: str) -> float:
        """The mean of an expression such as `"A*B"`."""
        with self._ranks.together():
            return self._control.answer(read_question(expression, self._network))

    def bounds(self, question: str, *, rtol: float = 1e-6) -> tuple[float, float]:
        """A proved interval for a condition's probability or a polynomial's mean, such as "X^2".

        It solves further until the interval is narrower than `rtol` of its ends, and leaves this
        result unchanged. Without a proof it warns and gives NaNs.
        """
        rtol = check_share("rtol", rtol)
        return self._control.bounds(read_question(question, self._network), rtol)

    def given(self, condition: str) -> Distribution:
        """The distribution among the states that meet a condition such as `"On == 1"`.

        Its error figures are this one's over the probability of the condition.
        """
        question = read_condition(condition, self._network)
        law = self._listed("conditional distribution", whole=False).given(question)
        ratios = None if law.runs else OnDemand(law, partial(Ratios, self._control, question))
        result = Distribution(law, ratios)
        result.condition = condition
        return made_from(result, self._model)

    def sample(self, cells: int, seed: Any = None) -> pd.DataFrame:
        """The counts of independent cells, a row each; with their `time`, if there is one."""
        cells, network = check_whole("cells", cells, 0, 1e9), self._network
        counts = self.representation.sample(cells, random_numbers(seed))
        table = pd.DataFrame(counts, columns=[column_name(x, network) for x in network.species])
        if self.time is not None:
            table.insert(0, "time", self.time)
        return table

    def entropy(self, *species: str) -> float:
        """The entropy of these species' joint distribution, in nats; by default, of all.

        From runs it is too low, unless they far outnumber the counts.
        """
        return self.representation.entropy(ids_asked(species, self._network) if species else ())

    def mutual_information(self, a: str | Sequence[str], b: str | Sequence[str]) -> float:
        """What one species, or a list of them, tells of another, in nats."""
        first, second = ids_asked([a], self._network), ids_asked([b], self._network)
        joint = self.entropy(*dict.fromkeys(first + second))
        return max(0.0, self.entropy(*first) + self.entropy(*second) - joint)

    def modes(self, *species: str) -> pd.DataFrame:
        """The modes of these species' marginal, heaviest first; by default, of the landscape.

        Each has its counts, its `probability`, the `weight` of its basin, and its `barrier`: the
        natural logarithm of its probability over that of its highest pass, infinite without one.
        """
        network = self._network
        names = ids_asked(species or network.species, network)
        only = self.representation.only_mode(names)
        table = self._bare_marginal(names) if only is None else only
        *columns, probabilities = (table[column].to_numpy() for column in table)
        if network.channels and set(names) <= set(network.species):
            late = network.late_changes
            jumps = np.vstack([network.changes - late, late[list(network.delays)]])
            jumps = jumps[:, [network.species.index(name) for name in names]]
        else:
            jumps = 2 * np.eye(len(names), dtype=np.int64)
        modes = Modes(np.zeros(1, np.int64), np.ones(1), np.full(1, np.inf))
        if only is None:
            modes = find_modes(columns, probabilities, jumps, self.representation.noise())
        table = table.iloc[modes.rows].reset_index(drop=True)
        table.columns = pd.Index(
            [*(column_name(x, network, ("weight", "barrier")) for x in names), "probability"]
        )
        return table.assign(weight=modes.weights, barrier=modes.barriers)

    def plot(
        self,
        *species: str,
        ax: Axes | None = None,
        log: bool = False,
        modes: bool = False,
        flux: bool = False,
        by: str | Sequence[str] | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the marginal of one species or two; by default, of those that vary most.

        Args:
            log: for one species a logarithmic axis, and for two a map of -log10 probability.
            modes: mark each mode, with the weight of its basin.
            flux: draw streamlines of a steady state's flux, for two species.
            by: split one species by the counts of others, such as the states of its promoter.
            style: for matplotlib, such as `label`, `color` or `cmap`.
        """
        from sbml_dcme.results import landscape_plots as plots

        network = self._network
        parts = [] if by is None else ids_asked([by], network)
        names = ids_asked(species or self._widest(1 if parts else 2, parts, flux), network)
        if len(names) > 2:
            raise ModelError(f"A picture shows one species or two, not {len(names)}.")
        if parts and len(names) > 1:
            raise ModelError("`by` splits the picture of one species. Name only one.")
        if flux and len(names) < 2:
            raise ModelError("`flux` is drawn on a map of two species. Name two.")
        if flux and not hasattr(self, "flux"):
            raise ModelError("Only a steady state has a `flux` to draw.")
        field = self.flux(*names) if flux else None  # type: ignore[attr-defined]
        table, labels = self.marginal(*names), [axis_label(name, network) for name in names]
        if parts:
            headings, joint = list(map(network.label, parts)), self._bare_marginal(parts + names)
            ax = plots.plot_split(joint, headings, labels, ax, log, style)
        else:
            ax = plots.plot_marginal(table, labels, ax, log, style)
        if field is not None:
            plots.draw_flux(ax, field, table["probability"].to_numpy(), log)
        if modes:
            plots.mark_modes(ax, self.modes(*names))
        return ax

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._network.name}: {self._summary()}>"

    def _repr_html_(self) -> str:
        title = f"<b>{type(self).__name__}</b> of {escape(self._network.name)}"
        table = named_moments(self).to_html(max_rows=20)
        return f"<p>{title}: {escape(self._summary())}</p>{table}"

    def _summary(self) -> str:
        parts = [] if self.time is None else [f"time {self.time:g}"]
        parts += [f"given {self.condition[:60]}"] if self.condition else []
        return ", ".join([*parts, self.representation.summary()])

    def _listed(self, asked: str, whole: bool = True) -> Listed:
        """The representation, for what needs the states one by one, and perhaps all at hand."""
        law = self.representation
        if not isinstance(law, Listed) or (whole and law.limitation):
            raise ModelError(f"This result has no {asked}, since {law.limitation}")
        return law

    def _bare_marginal(self, names: Sequence[str]) -> pd.DataFrame:
        """The counts and `probability`, without the band that runs add."""
        return self.marginal(*names).iloc[:, : len(names) + 1]

    def _widest(
        self, most: int, without: Sequence[str] = (), even_narrow: bool = False
    ) -> list[str]:
        """The species that vary most, in the model's order."""
        spread = self.moments["sd"].loc[[x for x in self._network.species if x not in without]]
        widest = spread[(spread >= spread.max() / 20) | even_narrow].nlargest(most).index
        return [name for name in spread.index if name in widest]

    def _record(self) -> Record:
        law, record = self.representation, Record("distribution", self._network.name)
        figures = {"time": self.time, "condition": self.condition, "runs": self.runs}
        record.figures = {name: value for name, value in figures.items() if value is not None}
        if isinstance(law, Listed):
            record.figures["states"] = len(law.states)
        record.figures.update(error_bound=self.error_bound, error_estimate=self.error_estimate)
        record.details = {"network": law.network, "time": law.time, "representation": law.kind}
        record.details |= law.details()
        if isinstance(law, Listed) and law.limitation:
            record.parts = partial(write_parts, law.table(), self._ranks)
        else:
            record.tables[law.table_name] = law.table()
        record.tables["moments"] = self.moments
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        result = cls(cls._law_in(record))
        result.condition = record.figures.get("condition")
        return result

    @staticmethod
    def _law_in(record: Record, **report: Any) -> Representation:
        """The saved representation. `report` has the parts of its `Accuracy` beside the figures."""
        kind, time = Representation.kinds[record.representation], record.details.get("time")
        table = record.table(kind.table_name)
        figures = record.number("error_estimate"), record.number("error_bound")
        accuracy = Accuracy(*figures) if time is None else Accuracy.over_time(*figures)
        network = network_in(record, table.columns[:-1])
        return kind.reopened(network, replace(accuracy, **report), time, table, record.details)

    def _findings(self) -> list[str]:
        findings = [] if self.time is None else [f"At time {self.time:g}."]
        findings += [f"Given {self.condition}."] if self.condition else []
        return findings + self._accuracy_findings()

    def _accuracy_findings(self) -> list[str]:
        return self.representation.findings(self._tol)

    def _landscape_axes(self) -> tuple[list[str], str | None]:
        """The species whose landscape a page shows, and perhaps one to split it by."""
        names = self._widest(2)
        few = [x for x in names if len(names) == 2 and len(self.marginal(x)) <= _FEW_VALUES]
        return ([x for x in names if x not in few], few[0]) if len(few) == 1 else (names, None)

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        names, _ = self._landscape_axes()
        heading = MODES_HEADING.format(" and ".join(map(self._network.label, names)))
        modes = self.modes(*names).rename(columns=self._network.label)
        return {heading: modes, "Molecule counts": named_moments(self)}

    def _pictures(self, with_flux: bool = False) -> dict[str, Picture]:
        """The landscape of the species that vary most, and each marginal."""
        from sbml_dcme.results.plots import grid_of_panels

        def draw_landscape(figure: Any) -> None:
            figure.set_figwidth(3 + 3.5 * len(scales))
            for ax, log in zip(np.ravel(figure.subplots(1, len(scales))), scales, strict=True):
                self.plot(*names, ax=ax, log=log, modes=has_modes, flux=flux, by=part)

        def draw_each(figure: Any) -> None:
            for name, ax in zip(varying, grid_of_panels(figure, len(varying)), strict=True):
                self.plot(name, ax=ax)

        (names, part), spread = self._landscape_axes(), self.moments["sd"]
        flux, has_modes = with_flux and len(names) == 2, len(self.modes(*names)) > 1
        # A method with a measure of its own says nothing of the tails that a logarithm brings out.
        scales = [False] if self.representation.measure else [False, True]
        band = " The grey band holds the true probabilities with 99% confidence." * bool(self.runs)
        caption = (
            "The landscape: the probability of each count of "
            f"{' and '.join(map(self._network.label, names))}."
            + " The right panel has a logarithmic scale, which shows rare states." * scales[-1]
            + " Red marks are the modes, each with its share of the cells." * has_modes
            + " Lines with arrows follow the flux, the net flow of probability." * flux
            + band * (len(names) == 1 and not part)
        )
        pictures: dict[str, Picture] = {caption: draw_landscape}
        varying = list(spread.index[spread.index.isin(spread.nlargest(_MOST_PANELS).index)])
        each = {f"The distribution of each species alone.{band}": draw_each}
        return pictures | (each if len(varying) > 1 else {})


def named_moments(result: Distribution) -> pd.DataFrame:
    """`moments` with the names that are shown for the species."""
    return result.moments.rename(index=result.representation.network.label)
