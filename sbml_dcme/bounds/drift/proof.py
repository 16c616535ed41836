"""The proof that a function's drift is negative at every state of the domain beyond the sizes.

Those states are covered by boxes, and a box whose bound is too high is cut in two. Nothing here
trusts how the function was found.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.bounds.drift.ceiling import Boxes, Ceiling
from sbml_dcme.bounds.drift.domain import Domain
from sbml_dcme.bounds.drift.function import DriftFunction

_MOST_ROUNDS = 60
_ROUNDS_PER_PROBE = 3
_PROBE_DISTANCES = (0, 0.5, 1e4, 1e16)


class Verdict(NamedTuple):
    """`margin` is the proved least of -QV, or 0. `failures` are single states where QV is high."""

    margin: float
    failures: Boxes
    work: int


def prove(
    function: DriftFunction, sizes: Sequence[int], wanted: float, most_work: float
) -> Verdict:
    """Try to prove that QV <= -`wanted` beyond the sizes and that V grows with the counts."""
    with np.errstate(all="ignore"):
        ceiling, boxes = Ceiling(function, sizes), _cover(function.domain, sizes)
        scales = function.domain.room(sizes).max(axis=0).clip(1)
        failures = boxes.select(np.zeros(0, np.intp))
        if ceiling.work_per_box * len(boxes.low) > most_work:
            return Verdict(0.0, failures, 0)
        highest, worst = ceiling.on(boxes), -np.inf
        for round_ in range(_MOST_ROUNDS):
            settled = highest <= -wanted
            worst = highest[settled].max(initial=worst)
            if settled.all():
                is_valid = ceiling.function_grows() and function.is_exact(sizes)
                return Verdict(-worst if is_valid else 0.0, failures, ceiling.work)
            boxes = boxes.select(~settled)
            if ceiling.work + ceiling.work_per_box * 2 * boxes.low.size > most_work:
                break
            if round_ % _ROUNDS_PER_PROBE == 0:
                probes = _probes(boxes, scales)
                failures = probes.select(ceiling.on(probes) > -wanted)
                if len(failures.low):
                    break
            boxes, highest = _halve(boxes, scales, ceiling, wanted)
    return Verdict(0.0, failures, ceiling.work)


def _cover(domain: Domain, sizes: Sequence[int]) -> Boxes:
    """Boxes that make up the domain: in box i, free count i is the first to be out of room."""
    room = domain.room(sizes)[:, None]
    configurations, _, species = room.shape
    first, count = np.ogrid[: species + 1, :species]
    low = np.maximum(np.where(count == first, room + 1, 0), domain.lowest)
    high = np.where(count < first, room, domain.highest)
    shape = (configurations * (species + 1), species)
    numbers = np.arange(configurations).repeat(species + 1)
    return Boxes(numbers, low.reshape(shape), high.reshape(shape))


def _probes(boxes: Boxes, scales: Floats) -> Boxes:
    """Single states of the boxes: low corners, middles, and points far along the infinite sides."""
    endless = np.isinf(boxes.high)
    lengths = np.where(endless, scales + boxes.low, boxes.high - boxes.low)
    steps = [np.floor(share * lengths * (endless | (share < 1))) for share in _PROBE_DISTANCES]
    points = np.vstack([boxes.low + step for step in steps])
    return Boxes(np.tile(boxes.configurations, len(steps)), points, points)


def _halve(boxes: Boxes, scales: Floats, ceiling: Ceiling, wanted: float) -> tuple[Boxes, Floats]:
    """Each box's two halves and their bounds. Wide sides are cut first, and cuts that settle."""
    count, species = boxes.low.shape
    near, far = (scales / (scales + corner) for corner in (boxes.low, boxes.high))
    middle = np.floor(scales * (2 / (near + far) - 1)).clip(boxes.low, boxes.high - 1)
    is_cut = np.eye(species, dtype=bool)
    low, high = (np.tile(end[:, None], (2, 1, species, 1)) for end in (boxes.low, boxes.high))
    high[0][:, is_cut], low[1][:, is_cut] = middle, middle + 1
    numbers = np.tile(boxes.configurations.repeat(species), 2)
    halves = Boxes(numbers, low.reshape(-1, species), high.reshape(-1, species))
    highest = ceiling.on(halves)
    settled = (highest <= -wanted).reshape(2, count, species).sum(axis=0)
    cuts = ((near - far) * 8.0**settled).argmax(axis=1) + species * np.arange(count)
    chosen = np.concatenate([cuts, cuts + count * species])
    return halves.select(chosen), highest[chosen]
