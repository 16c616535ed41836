"""From the probabilities of states to those of what is seen in a cell.

An *outcome* is a row of true counts of what is measured; many states may show the same one. With a
*capture* below 1, each molecule is detected with that chance, so a count is a binomial share of the
true one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, StateSpaceTooLargeError
from sbml_dcme.inference.chain import ParametricChain, distinct_rows, slope_of
from sbml_dcme.inference.conditions import Values
from sbml_dcme.inference.experiment import Group
from sbml_dcme.network.evaluation import evaluate, evaluate_on_states
from sbml_dcme.network.expression import ONE, ZERO, Expr

SMALLEST = 1e-280
"""A probability below this is too near underflow to be trusted as a float."""

_NEARLY_ALL = 1 - 1e-14
_MOST_ENTRIES = 1 << 27
_CAPTURE_LEVELS = 16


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

    `changes` has the derivatives of these by the logarithms of the parameters (columns).
    """

    cells: Integers
    counts: Floats
    chances: Floats
    changes: Floats


class Outcomes:
    """The distinct outcomes that the states of a chain show, as rows of `counts`."""

    def __init__(self, chain: ParametricChain, formulas: tuple[Expr, ...]) -> None:
        species, states = chain.space.network.species, chain.space.states
        shown = np.column_stack([evaluate_on_states(one, species, states) for one in formulas])
        first, self.of_states = distinct_rows(shown.round(9))
        self.counts = shown[first].round(9)
        self.highest = self.counts.max(axis=0)
        entries = (np.ones(len(shown)), (self.of_states, np.arange(len(shown))))
        self._adder = sparse.csr_array(entries, shape=(len(first), len(shown)))

    @classmethod
    def of(cls, chain: ParametricChain, formulas: tuple[Expr, ...]) -> "Outcomes":
        """The outcomes of formulas in the species alone, kept with the chain."""
        if formulas not in chain.cache:
            chain.cache[formulas] = cls(chain, formulas)
        return chain.cache[formulas]

    def reach(self, group: Group) -> bool:
        """Whether they go as high as the counts of some cells."""
        return bool((self.highest >= group.counts.max(axis=0)).all())

    def sum(self, values: Floats) -> Floats:
        """From a value, or a row of them, per state to the total per outcome."""
        return self._adder @ values


class Detector:
    """The chance that each distinct cell of a group is seen, given each outcome."""

    def __init__(self, outcomes: Outcomes, group: Group) -> None:
        self.outcomes, self.group = outcomes, group
        self._thinned = [column for column, one in enumerate(group.captures) if one is not ONE]
        self._captures = np.ones(group.counts.shape)
        self._matrix: Floats | None = None
        if not self._thinned:
            known = len(outcomes.counts)
            kinds = distinct_rows(np.vstack([outcomes.counts, group.counts]))[1]
            places = np.full(kinds.max() + 1, -1)
            places[kinds[:known]] = np.arange(known)
            self._places = places[kinds[known:]]
            return
        true = outcomes.counts[:, self._thinned]
        if ((true < 0) | (true % 1 != 0)).any():
            raise ModelError("`capture` applies to whole molecules, but what is measured is not.")
        if len(group.counts) * len(true) > _MOST_ENTRIES:
            raise StateSpaceTooLargeError(
                f"With `capture`, {len(group.counts):,} different cells and {len(true):,} true "
                "counts are too many to pair. Round the captures, or measure fewer columns."
            )

    def set_captures(self, values: Values) -> None:
        """Work out the captures for these values of the parameters."""
        if not self._thinned:
            return
        captures = np.ones(self.group.counts.shape)
        known: dict[str, Any] = {**values, **self.group.values}
        for column in self._thinned:
            captures[:, column] = evaluate(self.group.captures[column], known)
        if not ((captures > 0) & (captures <= 1 + 1e-12)).all():
            raise ModelError("`capture` must stay above 0 and at most 1. Give `bounds` for it.")
        captures[:, self._thinned] = np.minimum(captures[:, self._thinned], _NEARLY_ALL)
        if (captures != self._captures).any():
            self._captures, self._matrix = captures, None

    def see(self, probabilities: Floats) -> Sight:
        """The cells under a distribution. A cell of next to no probability has no weight."""
        group, totals = self.group, self.outcomes.sum(probabilities)
        if group.weights is None:
            return self._survey(totals)
        chances = self._of_cells(totals)
        # A coarse implicit step can leave a tail negative; its size still guides the next mesh.
        sizes = np.where(np.abs(chances) < SMALLEST, np.inf, np.abs(chances))
        pulls = group.weights / sizes
        if self._thinned:
            weights = pulls @ self._chances()
        else:
            weights = np.bincount(self._places + 1, pulls, len(totals) + 1)[1:].astype(float)
        logs = np.where(sizes < np.inf, np.log(sizes), -np.inf)
        # Under one capture the distinct cells exclude each other: their chances sum to 1 at most.
        leverage = pulls.sum() if group.values else pulls.max()
        return Sight(logs, chances, weights[self.outcomes.of_states], float(leverage))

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
        if self._thinned:
            return special.logsumexp(self._log_chances() + totals, axis=1)
        return np.append(totals, -np.inf)[self._places]

    def scores(self, sight: Sight, changes: Floats) -> Floats:
        """The derivatives of the cells' logs, from those of the states' probabilities."""
        sizes = np.where(np.isfinite(sight.logs), sight.chances, np.inf)
        return self._of_cells(self.outcomes.sum(changes)) / sizes[:, None]

    def capture_scores(
        self, sight: Sight, probabilities: Floats, values: Values, names: Sequence[str]
    ) -> Floats:
        """The derivatives of the cells' logs by those of parameters, through the captures."""
        scores = np.zeros((len(self.group.counts), len(names)))
        for column in self._thinned:
            if (slopes := self._capture_slopes(column, values, names)).any():
                seen, capture = self.group.counts[:, column], self._captures[:, column]
                missed = self.outcomes.counts[:, column] - seen[:, None]
                missed = (missed * self._chances()) @ self.outcomes.sum(probabilities)
                missed /= np.where(np.isfinite(sight.logs), sight.chances, np.inf)
                scores += (seen / capture - missed / (1 - capture))[:, None] * slopes
        return scores

    def means(self, probabilities: Floats) -> Floats:
        """The mean count that is seen in each column."""
        captures = self._captures[self.group.places].mean(axis=0)
        return self.outcomes.sum(probabilities) @ self.outcomes.counts * captures

    def tallies(
        self, probabilities: Floats, changes: Floats, values: Values, names: Sequence[str]
    ) -> list[Tally]:
        """The distribution of what is seen. Cells of like captures share one, at their mean."""
        group, counts = self.group, self.outcomes.counts
        table = self.outcomes.sum(np.column_stack([probabilities, changes]))
        if not self._thinned:
            return [Tally(np.arange(len(group.rows)), counts, table[:, 0], table[:, 1:])]
        axes = [np.unique(column) for column in counts.T]
        for column in self._thinned:
            axes[column] = np.arange(self.outcomes.highest[column] + 1)
        true = np.zeros((*map(len, axes), table.shape[1]))
        true[tuple(map(np.searchsorted, axes, counts.T))] = table
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        captures = self._captures[group.places]
        first, levels = distinct_rows(captures)
        if len(first) > _CAPTURE_LEVELS:
            ranks = np.argsort(np.argsort(captures.prod(axis=1)))
            levels = ranks * _CAPTURE_LEVELS // len(ranks)
        slopes = {column: self._capture_slopes(column, values, names) for column in self._thinned}
        tallies = []
        for level in range(levels.max() + 1):
            cells, seen = np.flatnonzero(levels == level), true
            for column in self._thinned:
                slope = slopes[column][group.places[cells]].mean(axis=0)
                seen = _thinned(seen, column, captures[cells, column].mean(), slope)
            seen = seen.reshape(len(grid), -1)
            tallies.append(Tally(cells, grid, seen[:, 0], seen[:, 1:]))
        return tallies

    def _capture_slopes(self, column: int, values: Values, names: Sequence[str]) -> Floats:
        slopes = np.zeros((len(self.group.counts), len(names)))
        for place, name in enumerate(names):
            if (slope := slope_of(self.group.captures[column], name)) is not ZERO:
                slopes[:, place] = evaluate(slope, {**values, **self.group.values}) * values[name]
        return slopes

    def _of_cells(self, totals: Floats) -> Floats:
        if self._thinned:
            return self._chances() @ totals
        return (totals[self._places].T * (self._places >= 0)).T

    def _chances(self) -> Floats:
        if self._matrix is None:
            self._matrix = np.exp(self._log_chances())
        return self._matrix

    def _log_chances(self) -> Floats:
        logs = np.zeros((len(self.group.counts), len(self.outcomes.counts)))
        for column, (seen, true) in enumerate(
            zip(self.group.counts.T, self.outcomes.counts.T, strict=True)
        ):
            if column in self._thinned:
                logs += _log_binomial(seen, true.astype(np.int64), self._captures[:, column])
            else:
                logs[seen[:, None] != true] = -np.inf
        return logs


def _log_binomial(seen: Integers, true: Integers, captures: Floats) -> Floats:
    """The log-probability of each count `seen` (rows) out of each `true` one (columns)."""
    counts, kinds = np.unique(seen, return_inverse=True)
    factorials = special.gammaln(np.arange(max(true.max(), counts[-1]) + 1) + 1.0)
    missed = true - counts[:, None]
    ways = factorials[true] - factorials[counts, None] - factorials[np.abs(missed)]
    logs = np.where(missed >= 0, ways, -np.inf)[kinds]
    logs += missed[kinds] * np.log1p(-captures)[:, None]
    logs += (seen * np.log(captures))[:, None]
    return logs


def _thinned(table: Floats, axis: int, capture: float, slopes: Floats) -> Floats:
    """Probabilities and their derivatives (last axis), after a capture with these derivatives."""
    counts = np.arange(table.shape[axis])
    chances = np.exp(_log_binomial(counts, counts, np.full(len(counts), capture)))
    table = np.tensordot(chances, table, (1, axis))
    # The derivative of P(y) by the capture c is (y P(y) - (y + 1) P(y + 1)) / c.
    moments = (table[..., 0].T * counts).T
    table[..., 1:] -= np.diff(moments, axis=0, append=0)[..., None] * slopes / capture
    return np.moveaxis(table, 0, axis)
