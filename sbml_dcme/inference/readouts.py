"""How one measured column arises from the true counts of a cell.

A *readout* gives the chance of what is seen, given a true value. With a *capture* below 1, each
molecule is detected with that chance, so a count is a binomial share of the true one. A background
adds false counts to that. For an intensity, the chance of a cell is a density, and the
distribution of what can be seen is given in narrow bins.

The numbers that shape a readout, such as the capture, are its *arguments*. They are formulas in the
parameters and in the columns of the table, so they may differ from cell to cell.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sbml_dcme.arrays import Floats, Integers, distinct_rows
from sbml_dcme.errors import ModelError
from sbml_dcme.inference.experiment import Group
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import ONE, ZERO, Expr
from sbml_dcme.statespace.firings import slope_of

Known = Mapping[str, Any]
"""The values of parameters, and of columns as arrays with a row per cell."""

_NEARLY_ALL = 1 - 1e-14
_BINS_PER_SD = 6
"""Bins this narrow keep 99.5% of what an intensity tells of its mean and standard deviation."""

_SDS_COVERED, _RARE = 5, 1e-9


class Response(NamedTuple):
    """The `chances` of what is seen (rows) given each true value (columns).

    `slope(i)` is their derivative by the i-th of the arguments.
    """

    chances: Floats
    slope: Callable[[int], Floats]


class Readout(ABC):
    """A column of a group. `kinds` has the place of each outcome among the distinct `true` values.

    After `set`, `logs` and `response` are those of the group's distinct cells. Their densities are
    divided by exp(`scales`), which keeps them within the range of a float.
    """

    formulas: tuple[Expr, ...]
    logs: Floats
    response: Response
    scales: Any = 0.0

    def __init__(self, group: Group, outcomes: Floats) -> None:
        first, self.kinds = distinct_rows(outcomes)
        self.true, self._time = outcomes[first], group.time
        self._arguments: list[Floats] = []

    def set(self, known: Known) -> bool:
        """Take these values. Returns whether that changes anything."""
        arguments = self.arguments(known)
        if self._arguments and all(map(np.array_equal, arguments, self._arguments)):
            return False
        self._respond(*arguments)
        self._arguments = arguments
        return True

    def slopes(
        self, response: Response, known: Known, names: Sequence[str]
    ) -> Iterator[tuple[int, Floats]]:
        """Terms of the derivatives of some chances by the logarithms of the parameters."""
        for argument, formula in enumerate(self.formulas):
            inner = {at: slope_of(formula, name) for at, name in enumerate(names)}
            if inner := {at: slope for at, slope in inner.items() if slope is not ZERO}:
                outer = response.slope(argument)
            for at, slope in inner.items():
                with np.errstate(invalid="ignore"):
                    term = outer * self._evaluate(slope, known) * known[names[at]]
                yield at, np.where(outer == 0, 0.0, term)

    def _evaluate(self, formula: Expr, known: Known) -> Floats:
        return np.atleast_2d(evaluate(formula, known, self._time))

    @abstractmethod
    def arguments(self, known: Known) -> list[Floats]:
        """The values of the `formulas`. Raises `ModelError` if they are out of their range."""

    @abstractmethod
    def _respond(self, *arguments: Floats) -> None:
        """Work out `logs` and `response`."""

    @abstractmethod
    def everything(self, known: Known, weights: Floats, most: int) -> tuple[Floats, Response]:
        """All that one cell can show, with the response, where the true values have `weights`.

        An intensity shows the upper edge of its bin, of which there are about `most` at most.
        """

    @abstractmethod
    def means(self) -> Floats:
        """The mean of what is seen in each cell (rows) given each true value (columns)."""


class CountReadout(Readout):
    """A column of counts."""

    def __init__(self, group: Group, column: int, outcomes: Floats) -> None:
        super().__init__(group, outcomes)
        self.formulas = (group.captures[column], group.backgrounds[column])
        self._seen, self._label = group.counts[:, column], group.labels[column]
        self.is_exact = self.formulas[0] is ONE and self.formulas[1] is ZERO
        if not self.is_exact and ((self.true < 0) | (self.true % 1 != 0)).any():
            raise ModelError(
                f"`capture` and false counts apply to whole molecules, but {self._label} can be "
                "fractional or negative in the model. Observe a sum of species instead."
            )

    def arguments(self, known: Known) -> list[Floats]:
        capture, background = (self._evaluate(one, known) for one in self.formulas)
        if not ((capture > 0) & (capture <= 1 + 1e-12)).all():
            raise ModelError("`capture` must stay above 0 and at most 1. Give `bounds` for it.")
        if not ((background >= 0) & (background < math.inf)).all():
            raise ModelError(
                f"The `noise` of {self._label} has {background.min():g} false counts on average. "
                "Write a mean that cannot be negative."
            )
        return [np.minimum(capture, 1 if self.formulas[0] is ONE else _NEARLY_ALL), background]

    def _respond(self, *arguments: Floats) -> None:
        self.logs, self.response = self._of(self._seen, *arguments)

    def everything(self, known: Known, weights: Floats, most: int) -> tuple[Floats, Response]:
        capture, background = self.arguments(known)
        highest = int(self.true.max()) * capture.item() + background.item()
        # Beyond ten Poisson deviations, and some more for a small mean, the chance is below 1e-20.
        highest += 10 * math.sqrt(max(highest, 0)) + 15
        highest = highest if background.item() else min(highest, self.true.max())
        seen = self.true[:, 0] if self.is_exact else np.arange(int(highest) + 1)
        return seen.astype(float), self._of(seen, capture, background)[1]

    def means(self) -> Floats:
        return self._arguments[0] * self.true[:, 0] + self._arguments[1]

    def _of(self, seen: Any, *arguments: Floats) -> tuple[Floats, Response]:
        true = self.true[:, 0]
        capture, background = (np.broadcast_to(one[:, 0], seen.shape) for one in arguments)

        def logs(fewer_seen: int, fewer_true: int) -> Floats:
            molecules = np.maximum(true - fewer_true, 0).astype(np.int64)
            return _log_detected(seen - fewer_seen, molecules, capture, background)

        def slope(argument: int) -> Floats:
            if argument == 0:  # each molecule in turn is detected instead of missed
                return true * (np.exp(logs(1, 1)) - np.exp(logs(0, 1)))
            return np.exp(logs(1, 0)) - chances

        found = np.where(seen[:, None] == true, 0.0, -np.inf) if self.is_exact else logs(0, 0)
        chances = np.exp(found)
        return found, Response(chances, slope)


def _log_detected(seen: Integers, true: Integers, captures: Floats, false: Floats) -> Floats:
    """The log-probability of each count `seen` (rows) given each `true` one (columns)."""
    if (captures == 1).all():
        return _log_poisson(seen[:, None] - true, false[:, None])
    if not false.any():
        return _log_binomial(seen, true, captures)
    detected = np.arange(max(0, min(seen.max(), true.max())) + 1)
    added = _log_poisson(seen[:, None] - detected, false[:, None])
    tops = added.max(axis=1, keepdims=True, initial=-1e300)
    added, sums = np.exp(added - tops), np.empty((len(seen), len(true)))
    for capture in np.unique(captures):
        cells = captures == capture
        some = detected[: max(0, seen[cells].max()) + 1]
        shares = np.exp(_log_binomial(some, true, np.full(len(some), capture)))
        sums[cells] = added[cells, : len(some)] @ shares
    with np.errstate(divide="ignore"):
        return np.log(sums) + tops


def _log_poisson(counts: Integers, mean: Floats) -> Floats:
    whole = np.maximum(counts, 0)
    logs = special.xlogy(whole, mean) - mean - special.gammaln(whole + 1.0)
    return np.where(counts >= 0, logs, -np.inf)


def _log_binomial(seen: Integers, true: Integers, captures: Floats) -> Floats:
    counts, kinds = np.unique(seen, return_inverse=True)
    factorials = special.gammaln(np.arange(max(true.max(), counts[-1]) + 2) + 1.0)
    missed = true - counts[:, None]
    ways = factorials[true] - factorials[counts, None] - factorials[np.maximum(missed, 0)]
    logs = np.where((missed >= 0) & (counts[:, None] >= 0), ways, -np.inf)[kinds]
    logs += missed[kinds] * np.log1p(-captures)[:, None]
    logs += (seen * np.log(captures))[:, None]
    return logs


class IntensityReadout(Readout):
    """A column of intensities. A lognormal one is handled as its logarithm."""

    def __init__(self, group: Group, column: int, outcomes: Floats) -> None:
        super().__init__(group, outcomes)
        self._law = law = group.intensities[column]
        self.formulas = (law.mean, law.sd)
        seen = group.readings[:, [column]]
        self._seen = np.log(seen) if law.is_logarithmic else seen

    def _evaluate(self, formula: Expr, known: Known) -> Floats:
        counts = dict(zip(self._law.species, self.true.T, strict=True))
        return super()._evaluate(formula, {**known, **counts})

    def arguments(self, known: Known) -> list[Floats]:
        mean, sd = np.broadcast_arrays(*(self._evaluate(one, known) for one in self.formulas))
        if (wrong := np.isnan(mean) | ~((sd >= 0) & (sd < math.inf))).any() or not sd.any():
            at = np.unravel_index(wrong.argmax(), wrong.shape)
            counts = zip(self._law.species, self.true[at[1]], strict=True)
            raise ModelError(
                f"The `noise` of {self._law.label} has the mean {mean[at]:g} and the standard "
                f"deviation {sd[at]:g} where {', '.join(f'{k} = {v:g}' for k, v in counts)}. The "
                "mean must be a number, and the standard deviation positive."
            )
        return [mean, sd]

    def _respond(self, *arguments: Floats) -> None:
        mean, sd = arguments
        if ((sd == 0) & (mean == self._seen)).any():
            raise ModelError(
                f"The `noise` of {self._law.label} has no spread at a value that some cells have, "
                "so their likelihood is infinite. Add a constant to its standard deviation."
            )
        scores, widths = _standardised(self._seen, mean, sd)
        logs = np.where(np.isfinite(scores), -(scores**2) / 2 - np.log(widths), -np.inf)
        tops = logs.max(axis=1, keepdims=True, initial=-1e300)
        self.logs, scores = logs - tops, np.where(np.isfinite(scores), scores, 0.0)
        self.scales = (tops - self._seen * self._law.is_logarithmic)[:, 0] - math.log(math.tau) / 2
        chances = np.exp(self.logs)
        self.response = Response(
            chances, lambda argument: chances * (scores**2 - 1 if argument else scores) / widths
        )

    def everything(self, known: Known, weights: Floats, most: int) -> tuple[Floats, Response]:
        mean, sd = self.arguments(known)
        usual = ((weights > _RARE) & (sd > 0) & np.isfinite(mean))[0]
        edges = np.append(_edges(mean[0, usual], sd[0, usual], most), np.inf)
        scores, widths = _standardised(edges[:, None], mean, sd)
        finite = np.where(np.isfinite(scores), scores, 0.0)
        densities = np.exp(-(scores**2) / 2) / (math.sqrt(math.tau) * widths)

        def slope(argument: int) -> Floats:
            return -np.diff(densities * finite if argument else densities, axis=0, prepend=0)

        response = Response(np.diff(special.ndtr(scores), axis=0, prepend=0), slope)
        with np.errstate(over="ignore"):
            return np.exp(edges) if self._law.is_logarithmic else edges, response

    def means(self) -> Floats:
        mean, sd = self._arguments
        return np.exp(mean + sd**2 / 2) if self._law.is_logarithmic else mean


def _standardised(seen: Floats, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """How many standard deviations above its mean each value is; and those, with 1 for 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = (seen - mean) / sd
    return np.where(np.isnan(scores), np.inf, scores), np.where(sd > 0, sd, 1.0)


def _edges(means: Floats, sds: Floats, most: int) -> Floats:
    """Edges that resolve each of some normal laws. Steps of 2^k let neighbours share theirs."""
    per_sd = float(_BINS_PER_SD)
    while True:
        steps, reach = 2 ** np.floor(np.log2(sds / per_sd))[:, None], int(2 * _SDS_COVERED * per_sd)
        edges = np.unique((np.round(means[:, None] / steps) + np.arange(-reach, reach + 1)) * steps)
        if len(edges) <= most or not reach:
            return edges[:: 1 + len(edges) // (most + 1)]
        per_sd /= 2


def alike_cells(group: Group, most: int) -> list[Integers]:
    """The places of a group's rows, in at most so many sets that are alike in its `values`.

    If more sets would be needed to keep all different rows apart, the widest is cut in two until
    there are enough.
    """
    if not group.values:
        return [np.arange(len(group.rows))]
    table = np.column_stack(list(group.values.values()))[group.places]
    first, kinds = distinct_rows(table)
    if len(first) <= most:
        return [np.flatnonzero(kinds == kind) for kind in range(len(first))]
    table = np.where((table > 0).all(axis=0), np.sqrt(np.abs(table)), table)
    table /= np.where(np.ptp(table, axis=0) > 0, np.ptp(table, axis=0), 1)
    sets, spreads = [np.arange(len(table))], [len(table) * table.var(axis=0)]
    while len(sets) < most:
        widest = int(np.max(spreads, axis=1).argmax())
        cells, column = sets.pop(widest), spreads.pop(widest).argmax()
        values = table[cells, column]
        low = values <= (values.min() + values.max()) / 2
        for half in (cells[low], cells[~low]):
            sets.append(half)
            spreads.append(len(half) * (table[half] - table[half[0]]).var(axis=0))
    return sets
