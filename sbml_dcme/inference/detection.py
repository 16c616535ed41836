"""From the probabilities of states to those of what is seen in a cell.

An *outcome* is a row of true counts of what is measured; many states may show the same one. Given
the outcome, the measured columns are independent, each with a readout of its own.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from sbml_dcme.arrays import Floats, Integers, distinct_rows
from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.inference.chain import ParametricChain
from sbml_dcme.inference.conditions import Values
from sbml_dcme.inference.experiment import Group
from sbml_dcme.inference.readouts import CountReadout, IntensityReadout, Readout, alike_cells
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import ZERO, Expr, symbol, symbols
from sbml_dcme.network.network import Network

SMALLEST = 1e-280
"""A probability below this is too near underflow to be trusted as a float."""

_STEP = 1e-7
_HIGHEST_FLOOR = 600.0
_MOST_ENTRIES = 1 << 27
_MOST_BINS = 1 << 17
"""Of all intensities and counts of a tally together."""

_FEWEST_BINS = 64
_FEWEST_TALLIES, _MOST_TALLIES, _TALLIES_PER_SD = 16, 128, 3
"""Cells that share a tally must differ in their means by much less than the noise of detection.
Among n molecules, the means that captures can give span about sqrt(n) times that noise."""


class Sight(NamedTuple):
    """What a group's cells make of a distribution: the `logs` of the distinct ones' probabilities.

    `weights` is the derivative of their log-likelihood by the probability of each state, and
    `leverage` a bound on that derivative for any state, listed or not.
    """

    logs: Floats
    chances: Floats
    weights: Floats
    leverage: float


class Tally(NamedTuple):
    """For some `cells` of a group: the `counts` that can be seen (rows), and their `chances`.

    `changes` has the derivatives of these by the logarithms of the parameters (columns). `cells`
    are places among the group's rows, which stand for `size` cells. After the counted columns come
    the intensities, each as the upper edge of a bin.
    """

    cells: Integers
    counts: Floats
    chances: Floats
    changes: Floats
    size: int


class States(Protocol):
    """Rows of counts of a network."""

    @property
    def network(self) -> Network: ...

    @property
    def states(self) -> NDArray[Any]: ...


class Outcomes:
    """The distinct outcomes that the states of a chain show, as rows of `counts`."""

    def __init__(self, space: States, formulas: tuple[Expr, ...]) -> None:
        self.space, self.formulas = space, formulas
        columns = [evaluate_on_states(one, space.network.species, space.states) for one in formulas]
        shown = np.array(columns).reshape(len(formulas), len(space.states)).T
        first, self.of_states = distinct_rows(shown.round(9))
        self.counts = shown[first].round(9)
        self.highest = self.counts.max(axis=0)
        self._adder = _adder(self.of_states)

    @classmethod
    def of(cls, chain: ParametricChain, formulas: tuple[Expr, ...]) -> "Outcomes":
        """The outcomes of formulas in the species alone, kept with the chain."""
        if formulas not in chain.cache:
            chain.cache[formulas] = cls(chain.space, formulas)
        return chain.cache[formulas]

    def reach(self, group: Group) -> bool:
        """Whether they go as high as the counts of some cells, but for those that may be false."""
        triples = zip(self.highest, group.counts.max(axis=0), group.backgrounds, strict=False)
        return all(true >= seen or false is not ZERO for true, seen, false in triples)

    def sum(self, values: Floats) -> Floats:
        """From a value, or a row of them, per state to the total per outcome."""
        return self._adder @ values


class Detector:
    """The chance that each distinct cell of a group is seen, given each outcome.

    It is *exact* if every column shows the true count.
    """

    def __init__(self, outcomes: Outcomes, group: Group) -> None:
        read = [name for intensity in group.intensities for name in intensity.species]
        counted = len(group.labels)
        if read:
            outcomes = Outcomes(outcomes.space, (*outcomes.formulas, *map(symbol, read)))
        self.outcomes, self.group, true = outcomes, group, outcomes.counts
        counts = [CountReadout(group, column, true[:, [column]]) for column in range(counted)]
        self._readouts: list[Readout] = [*counts]
        for column, intensity in enumerate(group.intensities):
            places = [counted + read.index(name) for name in intensity.species]
            self._readouts.append(IntensityReadout(group, column, true[:, places]))
        self._is_exact = not read and all(one.is_exact for one in counts)
        self._matrix: Floats | None = None
        if self._is_exact:
            kinds = distinct_rows(np.vstack([true, group.counts]))[1]
            places_of_kinds = np.full(kinds.max() + 1, -1)
            places_of_kinds[kinds[: len(true)]] = np.arange(len(true))
            self._places = places_of_kinds[kinds[len(true) :]]
        elif len(group.counts) * len(true) > _MOST_ENTRIES:
            raise StateSpaceTooLargeError(
                f"With `capture` or `noise`, {len(group.counts):,} different cells and "
                f"{len(true):,} true counts are too many to pair. Round the captures and "
                "intensities, so that more cells are equal, or measure fewer columns."
            )

    def set_captures(self, values: Values) -> None:
        """Work out the captures and the noise for these values of the parameters."""
        for readout in () if self._is_exact else self._readouts:
            if readout.set(self._known(values)):
                self._matrix = None

    def _known(self, values: Values) -> dict[str, Any]:
        return {**values, **{name: one[:, None] for name, one in self.group.values.items()}}

    def see(self, probabilities: Floats) -> Sight:
        """The cells under a distribution. A cell of next to no probability has no weight."""
        group, totals = self.group, self.outcomes.sum(probabilities)
        if group.weights is None:
            return self._survey(totals)
        chances = self._of_cells(totals)
        if group.floors is not None:
            chances = chances + np.exp(np.minimum(group.floors - self._scales, _HIGHEST_FLOOR))
        # A coarse implicit step can leave a tail negative; its size still guides the next mesh.
        sizes = np.where(np.abs(chances) < SMALLEST, np.inf, np.abs(chances))
        pulls = group.weights / sizes
        if self._is_exact:
            weights = np.bincount(self._places + 1, pulls, len(totals) + 1)[1:].astype(float)
        else:
            weights = pulls @ self._chances()
        logs = np.where(sizes < np.inf, np.log(sizes) + self._scales, -np.inf)
        # Counts under one readout exclude each other: their chances sum to 1 at most.
        leverage = pulls.sum() if group.values or group.intensities else pulls.max()
        return Sight(logs, chances, weights[self.outcomes.of_states], float(leverage))

    def bare_logs(self, probabilities: Floats) -> Floats:
        """The cells' log-probabilities without any floor."""
        if self.group.weights is None:
            return np.zeros(0)
        with np.errstate(divide="ignore"):
            chances = self._of_cells(self.outcomes.sum(probabilities))
            return np.log(np.maximum(chances, 0)) + self._scales

    def _survey(self, totals: Floats) -> Sight:
        """Without cells, what has to be right is the mean and the variance of each count."""
        centred = self.outcomes.counts - totals @ self.outcomes.counts
        scores = centred / np.sqrt(np.abs(totals) @ centred**2 + 0.01)
        weights = ((1 + scores / 2) ** 2).sum(axis=1)
        return Sight(np.zeros(0), np.zeros(0), weights[self.outcomes.of_states], 1.0)

    def logs_from(self, logs: Floats) -> Floats:
        """The cells' log-probabilities from those of the states, however small."""
        totals = np.full(len(self.outcomes.counts), -np.inf)
        np.logaddexp.at(totals, self.outcomes.of_states, logs)
        if self._is_exact:
            return np.append(totals, -np.inf)[self._places]
        joint = sum((one.logs[:, one.kinds] for one in self._readouts), totals)
        return special.logsumexp(joint, axis=1) + self._scales

    def scores(self, sight: Sight, changes: Floats) -> Floats:
        """The derivatives of the cells' logs, from those of the states' probabilities."""
        return self._of_cells(self.outcomes.sum(changes)) / _divisors(sight)

    def capture_scores(
        self, sight: Sight, probabilities: Floats, values: Values, names: Sequence[str]
    ) -> Floats:
        """The derivatives of the cells' logs by those of parameters, through capture and noise."""
        scores = np.zeros((len(sight.logs), len(names)))
        for readout in self._readouts:
            if symbols(*readout.formulas).isdisjoint(names):
                continue
            others = (x.response.chances[:, x.kinds] for x in self._readouts if x is not readout)
            joint = reduce(np.multiply, others, self.outcomes.sum(probabilities)[None])
            by_true_value = (_adder(readout.kinds) @ joint.T).T
            for place, slopes in readout.slopes(readout.response, self._known(values), names):
                scores[:, place] += (slopes * by_true_value).sum(axis=1)
        return scores / _divisors(sight)

    def tail_scores(self, logs: Floats, values: Values, names: Sequence[str]) -> Floats:
        """The same from the states' log-probabilities, for cells too rare for a float.

        The differences are backward, since a capture may be at 1.
        """
        scores = np.zeros((len(self.group.counts), len(names)))
        read = symbols(*(formula for one in self._readouts for formula in one.formulas))
        for place, name in enumerate(names):
            if name in read:
                self.set_captures({**values, name: values[name] * math.exp(-_STEP)})
                below = self.logs_from(logs)
                self.set_captures(values)
                scores[:, place] = (self.logs_from(logs) - below) / _STEP
        return scores

    def means(self, probabilities: Floats) -> Floats:
        """The mean of what is seen in each column of counts, and then of intensities."""
        totals = self.outcomes.sum(probabilities)
        if self._is_exact:
            return totals @ self.outcomes.counts
        means = [one.means() @ np.bincount(one.kinds, totals) for one in self._readouts]
        return self.group.mean_of(np.column_stack(np.broadcast_arrays(*means)))

    def tallies(
        self, probabilities: Floats, changes: Floats, values: Values, names: Sequence[str]
    ) -> list[Tally]:
        """The distribution of what is seen. Cells of like captures share one, at their mean."""
        group, readouts = self.group, self._readouts
        table = self.outcomes.sum(np.column_stack([probabilities, changes]))
        if self._is_exact:
            everyone = np.arange(len(group.rows))
            return [Tally(everyone, self.outcomes.counts, table[:, 0], table[:, 1:], group.size)]
        true = np.zeros((*(len(one.true) for one in readouts), table.shape[1]))
        true[tuple(one.kinds for one in readouts)] = table
        room = _MOST_BINS / math.prod(true.shape[: len(group.labels)])
        bins = max(_FEWEST_BINS, int(room ** (1 / max(1, len(group.intensities)))))
        wanted = _TALLIES_PER_SD * math.sqrt(self.outcomes.highest.max())
        tallies = []
        for cells in alike_cells(group, int(np.clip(wanted, _FEWEST_TALLIES, _MOST_TALLIES))):
            known = {**values, **group.mean_values(cells)}
            seen, axes = true, []
            for axis, readout in enumerate(readouts):
                weights = _adder(readout.kinds) @ table[:, 0]
                shown, response = readout.everything(known, weights, bins)
                before, seen = seen[..., 0], np.tensordot(response.chances, seen, (1, axis))
                for place, slopes in readout.slopes(response, known, names):
                    seen[..., 1 + place] += np.tensordot(slopes, before, (1, axis))
                seen = np.moveaxis(seen, 0, axis)
                axes.append(shown)
            grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
            seen, size = seen.reshape(len(grid), -1), int(group.repeats[cells].sum())
            tallies.append(Tally(cells, grid, seen[:, 0], seen[:, 1:], size))
        return tallies

    @property
    def _scales(self) -> Any:
        return sum(one.scales for one in self._readouts)

    def _of_cells(self, totals: Floats) -> Floats:
        if self._is_exact:
            return (totals[self._places].T * (self._places >= 0)).T
        return self._chances() @ totals

    def _chances(self) -> Floats:
        if self._matrix is None:
            factors = (one.response.chances[:, one.kinds] for one in self._readouts)
            self._matrix = reduce(np.multiply, factors)
        return self._matrix


def _divisors(sight: Sight) -> Floats:
    """The cells' chances as a column, with infinity for those that have none."""
    return np.where(np.isfinite(sight.logs), sight.chances, np.inf)[:, None]


def _adder(kinds: Integers) -> sparse.csr_array:
    """The matrix that adds up the entries of each kind."""
    return sparse.csr_array((np.ones(len(kinds)), (kinds, np.arange(len(kinds)))))
