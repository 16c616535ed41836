"""Where the steps of a time course end.

A *switch* is a time at which a law changes branch or an event fires, and a *turn* one at which a
rate peaks, dips or halts. A *border* is either, or the time of some cells. No step crosses a
border, so no pulse hides within a step. Between borders the steps follow a density: the largest of
what stability asks, what the variation of the rates asks, and what the errors of earlier passes
have taught. That last one is kept from one evaluation to the next, and moves with the switches
when the parameters move them.

Interval arithmetic finds narrow pulses, at eight counts of the species that the rate reads.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.errors import ConvergenceError
from sbml_dcme.inference.chain import ParametricChain
from sbml_dcme.inference.conditions import Schedule, Values, bound
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import Expr, symbols
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.switches import choices_in, switch_times

_FEW_CASES = 8
_SAMPLES, _MOST_SAMPLED = 4096, 1 << 20
_PARTS, _DEPTH, _MOST_PARTED = 16, 10, 1 << 14
_ABRUPT = 50
"""So many powers of ten, over the length of an epoch."""

_FLAT = 1e-9
"""A rate that moves by less than this share of its highest value counts as constant."""

_STEPS_PER_SWING, _SAME_SWING, _SAME_TURN = 4, 0.05, 1e-3
_FIRST_STEPS = 24
_MOST_STEPS = 3e6
_COARSER, _FINER = 0.3, 16.0


class Survey(NamedTuple):
    """The `switches` and `turns` of a schedule, and what its rates do between consecutive `times`.

    `fastest` is the largest total rate of a state, and `swings` how far the rates move, each as a
    share of its highest value.
    """

    switches: Floats
    turns: Floats
    times: Floats
    fastest: Floats
    swings: Floats

    def is_like(self, other: "Survey") -> bool:
        """Whether the rates switch, turn and swing at the same times, so the same steps serve."""
        theirs = np.interp(self.times, other.times, _running(other.swings))
        if not np.array_equal(self.switches, other.switches) or len(self.turns) != len(other.turns):
            return False
        # A turn is found on a grid, so it may move a little, but far less than the next is away.
        turns, end = np.sort(self.turns), self.switches[-1]
        gaps = np.diff([0, *turns, end])
        room = np.minimum(np.minimum(gaps[1:], gaps[:-1]) / 10, _SAME_TURN * end)
        same = (np.abs(turns - np.sort(other.turns)) <= room).all()
        return bool(same and np.abs(_running(self.swings) - theirs).max() < _SAME_SWING)


def survey(
    chain: ParametricChain, schedule: Schedule, values: Values, rates: list[Floats], end: float
) -> Survey:
    """Sample the rates of each epoch up to `end`. `rates` has the constant ones."""
    starts = [min(epoch.start, end) for epoch in schedule.epochs]
    switches, times, fastest, swings = [np.array([*starts, end])], [np.zeros(1)], [], []
    turns = [np.zeros(0)]
    for epoch, constant, (low, high) in zip(
        schedule.epochs, rates, pairwise([*starts, end]), strict=True
    ):
        if high <= low:
            continue
        grid, highest = np.array([low, high]), constant.copy()
        moves = np.zeros(1)
        if chain.varying:
            samples = np.clip(_MOST_SAMPLED // chain.varying * (high - low) / end, 64, _SAMPLES)
            grid = np.linspace(low, high, int(samples))
            found = grid[[0, -1]]
            for law, counts in chain.varying_laws(epoch.laws):
                grid = np.union1d(grid, _pulses(law, {**values, **_few(counts)}, grid))
                choices = [bound(choice, values) for choice in choices_in(law)]
                found = np.union1d(found, switch_times(choices, low, high, counts))
            switches.append(found)
            grid = np.union1d(grid, [*found, *(found[1:] + found[:-1]) / 2])
            table = chain.table(epoch.laws, values, inside(grid, low, high))
            highest[: chain.varying] = tops = table.max(axis=0)
            changes = np.diff(table, axis=0) / np.where(tops > 0, tops, 1)
            at_switch = np.isin(grid[1:], found) | np.isin(grid[:-1], found)
            moves = np.where(at_switch, 0, np.abs(changes).max(axis=1))
            turns += [grid[_turns(changes, at_switch)], _halts(grid, moves, at_switch)]
        totals = np.bincount(chain.firings.source, highest[chain.firings.case], 1)
        times.append(grid[1:])
        fastest.append(np.full(len(moves), totals.max()))
        swings.append(moves)
    whole = (np.concatenate([np.zeros(0), *parts]) for parts in (times, fastest, swings))
    return Survey(np.unique(np.concatenate(switches)), np.concatenate(turns), *whole)


def switching(schedule: Schedule) -> set[str]:
    """The names that may move a switch of the laws, and the mesh with it."""
    return symbols(*(choice for epoch in schedule.epochs for choice in choices_in(*epoch.laws)))


def inside(times: Floats, low: float, high: float) -> Floats:
    """Times moved off the borders, where a law could take the branch of the other side."""
    margin = min(1e-14 * high, (high - low) / 2)
    return np.clip(times, low + margin, high - margin)


def _pulses(law: Expr, known: Mapping[str, Any], grid: Floats) -> Floats:
    """More times, where a rate goes far beyond its values at the two nearest times of a grid.

    Interval arithmetic shows where it may. What it only overrates shrinks with the interval, and a
    pulse does not.
    """
    box = {name: (known[name], known[name]) for name in symbols(law)}
    cuts, found, earlier, top = grid[None], [np.zeros(0)], np.zeros((1, 1, 1)), 0.0
    for _ in range(_DEPTH):
        with np.errstate(all="ignore"):
            rates = evaluate(law, known, cuts[..., None])
            rates = np.broadcast_to(rates, np.broadcast_shapes(np.shape(rates), (*cuts.shape, 1)))
            times: Any = cuts[:, :-1, None], cuts[:, 1:, None]
            least, most = enclose(law, box, times)
            low, high = (pick(rates[:, :-1], rates[:, 1:]) for pick in (np.minimum, np.maximum))
            excess, top = np.maximum(most - high, low - least), np.fmax(top, high.max(axis=(0, 1)))
            hidden = (excess > 4 * (high - low) + _FLAT * top) & (excess >= earlier / 4)
        rows, columns = np.nonzero(hidden.any(axis=2))
        if not len(rows):
            break
        worst = np.argsort(-np.nan_to_num(excess[rows, columns]).max(axis=1))
        rows, columns = (
            one[worst[: 1 + _MOST_PARTED // excess.shape[2]]] for one in (rows, columns)
        )
        cuts = np.linspace(cuts[rows, columns], cuts[rows, columns + 1], _PARTS + 1, axis=1)
        earlier = excess[rows, columns, None]
        found.append(cuts.ravel())
    return np.concatenate(found)


def _turns(changes: Floats, at_switch: Flags) -> Integers:
    """The rows at which some column of changes takes the other sign, with no switch since."""
    signs = (changes > _FLAT).astype(np.int8) - (changes < -_FLAT)
    signs[at_switch] = 2
    columns, rows = np.nonzero(signs.T)
    moves = signs[rows, columns]
    return np.unique(rows[1:][(moves[1:] == -moves[:-1]) & (columns[1:] == columns[:-1])])


def _halts(grid: Floats, moves: Floats, at_switch: Flags) -> Floats:
    """Where rates that slow down abruptly have become another hundred times slower.

    An implicit step does not look at its own start, so it would miss the tail of a pulse there.
    """
    shares = np.diff(grid) / (grid[-1] - grid[0])
    speeds = np.log10(np.maximum(np.where(moves > 1e-14, moves, 0) / shares, 1e-6))
    abrupt = -np.diff(speeds) > _ABRUPT * np.minimum(shares[1:], shares[:-1])
    return grid[1:-1][abrupt & (np.diff(speeds // 2) < 0) & ~at_switch[1:]]


def _few(counts: Mapping[str, Floats]) -> dict[str, Floats]:
    """The counts of a few cases from all over their range."""
    return {
        name: column[np.unique(np.linspace(0, len(column) - 1, _FEW_CASES).astype(int))]
        for name, column in counts.items()
    }


class Mesh:
    """The density of steps that the errors ask for, as a running count of steps at some knots."""

    def __init__(self, end: float) -> None:
        self._switches = np.array([0.0, end])
        self._knots = end * np.linspace(0, 1, _FIRST_STEPS + 1) ** 2
        self._counts = np.arange(_FIRST_STEPS + 1.0)

    def cut(
        self, rates: Survey, borders: Floats, longest: float, numbers: Integers | None = None
    ) -> list[Floats]:
        """The ends of the steps between each two borders. `numbers` may fix how many there are."""
        knots = self._knots
        if len(rates.switches) == len(self._switches):
            knots = np.interp(knots, self._switches, rates.switches)
        grid = np.unique(np.concatenate([knots, borders, rates.times]))
        demands = [
            (knots, self._counts),
            (rates.times, _running(rates.fastest * np.diff(rates.times) / longest)),
            (rates.times, _running(rates.swings * _STEPS_PER_SWING)),
        ]
        counts = _running(np.max([np.diff(np.interp(grid, *one)) for one in demands], axis=0))
        if not counts[-1] < _MOST_STEPS:
            raise ConvergenceError(
                f"Following the cells to time {grid[-1]:g} would take {counts[-1]:.1g} steps. "
                "Check the fastest rates, and the unit of the column `time`."
            )
        marks = np.interp(borders, grid, counts)
        if numbers is None or len(numbers) != len(borders) - 1:
            numbers = np.ceil(np.diff(marks) - 1e-6).astype(np.int64).clip(1)
        cuts = []
        for place, number in enumerate(numbers):
            edges = np.interp(
                np.linspace(marks[place], marks[place + 1], int(number) + 1), counts, grid
            )
            edges[[0, -1]] = borders[place : place + 2]
            cuts.append(np.unique(edges.clip(edges[0], edges[-1])))
        return cuts

    def learn(self, rates: Survey, edges: Floats, errors: Floats, order: int, aim: float) -> None:
        """Take the fewest steps whose errors should add up to `aim`, given those of these steps."""
        roots = np.nan_to_num(np.abs(errors), nan=1e30, posinf=1e30) ** (1 / (order + 1))
        # An error can be small by chance, where it changes sign.
        roots = np.maximum(roots, np.convolve(roots, [0.25, 0.5, 0.25])[1:-1])
        parts = roots * (roots.sum() / aim) ** (1 / order)
        self._switches, self._knots = rates.switches, edges
        self._counts = _running(parts.clip(_COARSER, _FINER))

    def require(self, steps: int, until: float) -> None:
        """Take at least so many steps before a time."""
        knots = np.union1d(self._knots, [until])
        least = steps * np.minimum(knots / until, 1)
        amounts = np.diff([np.interp(knots, self._knots, self._counts), least]).max(axis=0)
        self._knots, self._counts = knots, _running(amounts)


def _running(amounts: Floats) -> Floats:
    return np.concatenate([[0.0], np.cumsum(amounts)])
