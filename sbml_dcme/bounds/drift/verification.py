"""Proofs about every state of the domain, by covering it with boxes.

A box on which a bound holds is *settled*. A small one that is not has its states listed, and any
other is cut in two. Nothing here trusts how a function was found. `scales` gives each free count a
size that is typical of the landscape's edge; it guides the cuts and nothing else.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.bounds.drift.domain import Domain, Points
from sbml_dcme.bounds.drift.function import DriftFunction
from sbml_dcme.bounds.drift.upper_bounds import Boxes, Pieces, drift_bound, shortfall_bound
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import ONE, ZERO, Expr, symbols

_MOST_ROUNDS = 70
_ROUNDS_PER_PROBE = 3
_PROBE_DISTANCES = (0, 0.5, 1, 30, 1e4, 1e12)
_TOLERATED = 2
"""The core may reach this many times `scales` before the function is taken to have failed."""
_STATES_PER_BOX = 150
_STATES_PER_ROUND = 20_000
"""Listing this many states takes about as long as bounding a box, and as a round of cuts."""
_BLOCK = 1 << 15
_LARGEST_COUNT = 2.0**50
"""Far beyond this, doubles skip whole numbers and two halves could leave a gap."""
_LEAST_SLOPE = 1e-14
_MOST_BOXES = 1000


class DriftCondition(NamedTuple):
    """Foster and Lyapunov's condition: outside `target`, QV <= -margin * `integrand`.

    The integrand is at least 1. Its mean integral over time is what the condition bounds.
    """

    integrand: Expr = ONE
    target: Expr = ZERO


class Certificate(NamedTuple):
    """V grows with the counts, and meets a condition with this margin everywhere but on `core`.

    `core` has rows of counts. V is at least `infimum` everywhere.
    """

    function: DriftFunction
    margin: float
    core: Integers
    infimum: float


def verify(
    function: DriftFunction,
    condition: DriftCondition,
    margin: float,
    scales: Floats,
    most_states: float,
    most_work: float,
) -> Certificate | Points | None:
    """The certificate; else far points at which the condition is not met, if any were found."""
    domain = function.basis.domain
    # QV + margin (integrand - 1) is compared with -margin.
    extra = [] if condition.integrand is ONE else domain.expand(condition.integrand - 1)
    upper = drift_bound(function, extra, margin)
    boxes, worst = _cover(upper.pieces, scales), -np.inf
    core = [np.zeros((0, len(domain.network.species)), np.int64)]
    if (function.weights[[*function.basis.harmonic]] <= 0).any():
        return None
    if upper.work_per_box * len(boxes.low) > most_work:
        return None

    def bound(boxes: Boxes) -> Floats:
        matters = _may_hold_states(domain, boxes)
        if condition.target is not ZERO:
            matters &= ~_within(domain, condition.target, boxes)
        highest = np.full(len(matters), -np.inf)
        highest[matters] = upper.on(boxes.select(matters))
        return highest

    highest = bound(boxes)
    for round_ in range(_MOST_ROUNDS):
        settled = highest <= -margin
        worst, boxes = highest[settled].max(initial=worst), boxes.select(~settled)
        if round_ % _ROUNDS_PER_PROBE == 0:
            probes = _constrained(domain, condition, _probes(boxes, scales))
            probes = probes.select((probes.free > _TOLERATED * scales).any(axis=1))
            if (fails := upper.at(probes) > -margin).any():
                return probes.select(fails)
        volumes = (boxes.high - boxes.low + 1).prod(axis=1)
        small = volumes <= max(_STATES_PER_BOX, _STATES_PER_ROUND / max(len(volumes), 1))
        most_states -= volumes[small].sum()
        if most_states < 0 or boxes.low.max(initial=0) > _LARGEST_COUNT:
            return None
        for points in _points(boxes.select(small)):
            points = _constrained(domain, condition, points)
            drifts = upper.at(points)
            falls = drifts <= -margin
            worst = drifts[falls].max(initial=worst)
            core.append(domain.possible(domain.states(*points.select(~falls))))
        if small.all():
            break
        if upper.work + upper.work_per_box * 2 * (~small).sum() > most_work:
            return None
        boxes, highest = _halve(boxes.select(~small), scales, bound, -margin)
    else:
        return None
    infimum = _infimum(function, condition.target, scales)
    if infimum is None:
        return None
    proved = -worst if condition.integrand is ONE and np.isfinite(worst) else margin
    return Certificate(function, float(proved), np.vstack(core), infimum)


def _infimum(function: DriftFunction, target: Expr, scales: Floats) -> float | None:
    """A lower bound of V, if there is one and V grows with the free counts outside the target."""
    upper, domain = shortfall_bound(function, _LEAST_SLOPE), function.basis.domain
    flat = None if target is ZERO else shortfall_bound(function, 0.0)

    def bound(boxes: Boxes) -> Floats:
        highest = upper.on(boxes)
        if flat:
            highest = np.where(_within(domain, target, boxes), flat.on(boxes), highest)
        return np.where(_may_hold_states(domain, boxes), highest, -np.inf)

    boxes, worst = _cover(upper.pieces, scales), -np.inf
    highest = bound(boxes)
    for _ in range(_MOST_ROUNDS // 3):
        settled = highest < np.inf
        worst = highest[settled].max(initial=worst)
        if settled.all():
            return -float(worst)
        if (~settled).sum() > _MOST_BOXES:
            break
        boxes, highest = _halve(boxes.select(~settled), scales, bound, np.finfo(float).max)
    return None


def _within(domain: Domain, target: Expr, boxes: Boxes) -> Flags:
    least, most = boxes.enclose(domain, target)
    return np.asarray((least > 0) | (most < 0))


def invalid_state(domain: Domain) -> tuple[int, Integers] | None:
    """A channel and a low state of the domain at which its law is negative or NaN, if one is found.

    The search is complete only where interval arithmetic decides the law's sign.
    """
    names = np.array(domain.network.species)
    for channel, law in enumerate(domain.laws):
        if not domain.may_be_invalid(domain.network.laws[channel]):
            continue
        reads = np.isin(names[domain.free], list(symbols(law)))
        boxes = Pieces(domain, reads * (3 if reads.sum() <= 3 else 0)).boxes
        low = np.maximum(boxes.low, domain.lowest)
        high = np.where(reads, np.minimum(boxes.high, domain.highest), low)
        boxes, scales = Boxes(boxes.configurations, low, high), np.full(len(reads), 4.0)

        def bound(boxes: Boxes, law: Expr = law) -> Floats:
            return np.where(_may_hold_states(domain, boxes), -boxes.enclose(domain, law).low, 0)

        highest, found = bound(boxes), np.zeros((0, len(names)), np.int64)
        for round_ in range(_MOST_ROUNDS // 2):
            # A range says nothing of NaN, so the first boxes are all probed.
            probed = boxes.select(_may_hold_states(domain, boxes) & ((highest > 0) | (not round_)))
            states = domain.states(
                *_constrained(domain, DriftCondition(), _probes(probed, scales, False))
            )
            wrong = ~(evaluate_on_states(law, domain.network.species, states) >= 0)
            found = np.vstack([found, domain.possible(states[wrong])])
            open_ = (highest > 0) & (boxes.low < boxes.high).any(axis=1)
            open_ &= boxes.low.sum(axis=1) < found[:, domain.free].sum(axis=1).min(initial=2**62)
            if not 0 < open_.sum() < _MOST_BOXES:
                break
            boxes, highest = _halve(boxes.select(open_), scales, bound, 0.0)
        if len(found):
            return channel, found[found.sum(axis=1).argmin()]
    return None


def _cover(pieces: Pieces, scales: Floats) -> Boxes:
    """Boxes that make up the domain: in each piece, box i has count i as the first beyond scale."""
    domain, (configurations, low, high) = pieces.domain, pieces.boxes
    (first, count), scales = np.ogrid[: len(scales) + 1, : len(scales)], np.floor(scales)
    low = np.maximum(low[:, None], np.where(count == first, scales + 1, 0).clip(domain.lowest))
    high = np.minimum(high[:, None], np.where(count < first, scales, np.inf))
    shape = (len(configurations) * (len(scales) + 1), len(scales))
    high = np.minimum(high, domain.highest).reshape(shape)
    boxes = Boxes(configurations.repeat(len(scales) + 1), low.reshape(shape), high)
    return boxes.select((boxes.low <= boxes.high).all(axis=1))


def _may_hold_states(domain: Domain, boxes: Boxes) -> Flags:
    is_proper = (boxes.low <= boxes.high).all(axis=1)
    return is_proper & domain.respects_limits(Points(boxes.configurations, boxes.low))


def _constrained(domain: Domain, condition: DriftCondition, points: Points) -> Points:
    """The points that are in the domain and outside the target."""
    matters = domain.respects_limits(points)
    if condition.target is not ZERO:
        states = domain.states(*points)
        matters &= evaluate_on_states(condition.target, domain.network.species, states) == 0
    return points if matters.all() else points.select(matters)


def _probes(boxes: Boxes, scales: Floats, farthest: bool = True) -> Points:
    """Single states of the boxes: lowest ones, middles, and points far along the infinite sides."""
    endless = np.isinf(boxes.high)
    lengths = np.where(endless, scales + boxes.low, boxes.high - boxes.low)
    shares = _PROBE_DISTANCES if farthest else _PROBE_DISTANCES[:-1]
    steps = [np.floor(share * lengths * (endless | (share <= 1))) for share in shares]
    points = np.vstack([boxes.low + step for step in steps])
    return Points(np.tile(boxes.configurations, len(steps)), points)


def _points(boxes: Boxes) -> Iterator[Points]:
    """All the states of finite boxes, a block at a time."""
    lengths = (boxes.high - boxes.low + 1).astype(np.int64)
    starts = np.r_[0, np.cumsum(lengths.prod(axis=1))]
    for start in range(0, starts[-1], _BLOCK):
        ranks = np.arange(start, min(start + _BLOCK, starts[-1]))
        owners = np.searchsorted(starts, ranks, side="right") - 1
        ranks, free = ranks - starts[owners], boxes.low[owners]
        for column in range(free.shape[1]):
            ranks, steps = np.divmod(ranks, lengths[owners, column])
            free[:, column] += steps
        yield Points(boxes.configurations[owners], free)


def _halve(
    boxes: Boxes, scales: Floats, bound: Callable[[Boxes], Floats], enough: float
) -> tuple[Boxes, Floats]:
    """Each box's two halves and their bounds.

    Wide sides are cut first. On an infinite box every cut is tried, and one that settles preferred.
    """
    near, far = (scales / (scales + end) for end in (boxes.low, boxes.high))
    middle = np.floor(scales * (2 / (near + far) - 1)).clip(boxes.low, boxes.high - 1)
    endless = np.isinf(boxes.high).any(axis=1, keepdims=True)
    widths = np.where(endless, near - far, (boxes.high - boxes.low) / scales)
    tried = (widths > 0) & (endless | (np.arange(len(scales)) == widths.argmax(axis=1)[:, None]))
    owners, sides = np.nonzero(tried)
    halves, cuts = boxes.select(np.tile(owners, 2)), np.arange(len(owners))
    halves.high[cuts, sides] = middle[owners, sides]
    halves.low[cuts + len(cuts), sides] = middle[owners, sides] + 1
    highest = bound(halves)
    merits, numbers = np.full(widths.shape, -1.0), np.zeros(widths.shape, np.intp)
    merits[tried] = widths[tried] * 8.0 ** (highest <= enough).reshape(2, -1).sum(axis=0)
    numbers[tried] = cuts
    best = numbers[np.arange(len(merits)), merits.argmax(axis=1)]
    chosen = np.concatenate([best, best + len(cuts)])
    return halves.select(chosen), highest[chosen]
