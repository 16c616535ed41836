"""The proof that a function's drift is negative at every state of the domain beyond the sizes.

Those states are covered by *boxes*: a configuration and a range, finite or not, for each free
count. On a box the drift is at most a polynomial, since each law is a sum of polynomials times
bounded factors. A box whose bound is too high is cut in two. Nothing here trusts how the function
was found.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.meg.drift.domain import Domain
from sbml_dcme.meg.drift.function import DriftFunction
from sbml_dcme.meg.drift.polynomials import ROUNDING, Exponents, Floats, Monomials
from sbml_dcme.meg.drift.terms import Term
from sbml_dcme.network.expression import ONE
from sbml_dcme.network.intervals import enclose

_MOST_ROUNDS = 100
_BOXES_PER_CALL = 100
"""Bounding fewer boxes at once is no quicker."""
_PROBE_DISTANCES = (0, 1e4, 1e16)


class Boxes(NamedTuple):
    """A configuration and rows of the lowest and highest free counts, for each box."""

    configurations: NDArray[np.intp]
    low: Floats
    high: Floats

    def select(self, chosen: NDArray[Any]) -> "Boxes":
        """The chosen boxes."""
        return Boxes(*(part[chosen] for part in self))


class Verdict(NamedTuple):
    """`margin` is the proved least of -QV, or 0. `failures` are single states where QV is high.

    `work` counts the coefficients that were computed.
    """

    margin: float
    failures: Boxes
    work: int


def prove(
    function: DriftFunction, sizes: Sequence[int], wanted: float, most_work: float
) -> Verdict:
    """Try to prove that QV <= -`wanted` beyond the sizes and that V grows with the counts."""
    with np.errstate(all="ignore"):
        ceiling = Ceiling(function, sizes)
        boxes = _cover(function.domain, sizes)
        highest, worst = ceiling.on(boxes), -np.inf
        failures = boxes.select(np.zeros(0, np.intp))
        for _ in range(_MOST_ROUNDS):
            settled = highest <= -wanted
            worst = highest[settled].max(initial=worst)
            if settled.all():
                is_valid = ceiling.function_grows() and function.is_exact(sizes)
                return Verdict(-worst if is_valid else 0.0, failures, ceiling.work)
            boxes = boxes.select(~settled)
            if ceiling.work + ceiling.work_per_box * 2 * boxes.low.size > most_work:
                break
            probes = _probes(boxes, ceiling.scales)
            failures = probes.select(ceiling.on(probes) > -wanted)
            if len(failures.low):
                break
            boxes, highest = _halve(boxes, ceiling, wanted)
    return Verdict(0.0, failures, ceiling.work)


class Ceiling:
    """Upper bounds of a function's drift on boxes."""

    def __init__(self, function: DriftFunction, sizes: Sequence[int]) -> None:
        self._function, self._domain, self._sizes = function, function.domain, sizes
        self.scales = np.maximum(function.domain.room(sizes).max(axis=0), 1)
        self._factors: list[tuple[Term, Floats]] = []
        parts = []
        for channel, terms in enumerate(self._domain.terms):
            needs = self._domain.needs[channel]
            for term in terms:
                plain = term.factor is ONE and not needs.any()
                if not plain:
                    self._factors.append((term, needs))
                group = 0 if plain else len(self._factors)
                parts += [(group, *part) for part in self._times_change(channel, term)]
        self._monomials = Monomials(len(self._domain.free), {part[1] for part in parts})
        shape = (len(self._factors) + 1, len(self._domain.configurations), len(self._monomials))
        self._polynomials = np.zeros((2, *shape))
        signed, absolute = self._polynomials
        for group, exponents, coefficient in parts:
            signed[group, :, self._monomials.place[exponents]] += coefficient
            absolute[group, :, self._monomials.place[exponents]] += np.abs(coefficient)
        self.work, self.work_per_box = 0, shape[0] * shape[2]

    def on(self, boxes: Boxes) -> Floats:
        """The bound on each box, or -inf where it has no state of the domain beyond the sizes."""
        domain, (configurations, low, high) = self._domain, boxes
        tops = np.minimum(domain.levels(configurations, high), domain.caps)
        matters = (tops > self._sizes).any(axis=1) & (low <= high).all(axis=1)
        matters &= (domain.levels(configurations, low) <= domain.caps).all(axis=1)
        highest = np.full(len(low), -np.inf)
        highest[matters] = self._bound(boxes.select(matters))
        self.work += self.work_per_box * max(len(low), _BOXES_PER_CALL)
        return highest

    def function_grows(self) -> bool:
        """Whether V, less the sum of the free counts, is bounded below on the domain."""
        function, domain = self._function, self._domain
        crossed = (function.square + function.square.T)[np.ix_(domain.confined, domain.free)]
        slopes = function.linear[domain.free] + domain.configurations @ crossed
        square = function.square[np.ix_(domain.free, domain.free)]
        shortfall = self._monomials.quadratic(1 - slopes, -square)
        widths = np.broadcast_to(domain.highest, slopes.shape)
        return bool(np.isfinite(self._monomials.supremum(shortfall, widths)).all())

    def _times_change(self, channel: int, term: Term) -> list[tuple[Exponents, Floats]]:
        """The summands of a term's polynomial times the change of V in its channel."""
        fires = self._domain.successors[channel] >= 0
        gradient = self._function.gradients[channel, self._domain.free]
        summands = []
        for exponents, coefficient in term.polynomial.items():
            coefficient = np.where(fires, coefficient, 0)
            summands.append((exponents, coefficient * self._function.steps[channel]))
            for species in np.flatnonzero(gradient):
                raised = tuple(power + (at == species) for at, power in enumerate(exponents))
                summands.append((tuple(map(int, raised)), coefficient * gradient[species]))
        return summands

    def _bound(self, boxes: Boxes) -> Floats:
        polynomials = self._polynomials[:, :, boxes.configurations]
        signed, absolute = self._monomials.shift(polynomials, boxes.low)
        upper = signed + ROUNDING * absolute
        lower = signed - ROUNDING * absolute
        total = upper[0]
        for group, factor in enumerate(self._factors, 1):
            least, most = self._factor_range(*factor, boxes)
            part = _product_range(least[:, None], most[:, None], lower[group], upper[group])[1]
            total += part * (1 + ROUNDING * np.sign(part))
        return self._monomials.supremum(total, boxes.high - boxes.low)

    def _factor_range(self, term: Term, needs: Floats, boxes: Boxes) -> tuple[Floats, Floats]:
        """The range of a term's factor, taken as 0 where its channel lacks molecules."""
        least, most = ((corner >= needs).all(axis=1).astype(float) for corner in boxes[1:])
        if term.factor is not ONE:
            names = self._domain.network.species
            low, high = (self._domain.states(boxes.configurations, end).T for end in boxes[1:])
            ranges = dict(zip(names, zip(low, high, strict=True), strict=True))
            least, most = _product_range(least, most, *enclose(term.factor, ranges))
        return least, most


def _product_range(
    least: Floats, most: Floats, other_least: Floats, other_most: Floats
) -> tuple[Floats, Floats]:
    """The range of a product of finite numbers from two ranges, whose ends may be infinite."""
    ends = [
        np.where((left == 0) | (right == 0), 0, left * right)
        for left in (least, most)
        for right in (other_least, other_most)
    ]
    return np.min(ends, axis=0), np.max(ends, axis=0)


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
    """Single states of the boxes: the low corners, and points far along the infinite sides."""
    endless = np.isinf(boxes.high) * (scales + boxes.low)
    points = np.vstack([boxes.low + distance * endless for distance in _PROBE_DISTANCES])
    return Boxes(np.tile(boxes.configurations, len(_PROBE_DISTANCES)), points, points)


def _halve(boxes: Boxes, ceiling: Ceiling, wanted: float) -> tuple[Boxes, Floats]:
    """Each box's two halves and their bounds. Wide sides are cut first, and cuts that settle."""
    count, species = boxes.low.shape
    near, far = (ceiling.scales / (ceiling.scales + corner) for corner in boxes[1:])
    middle = np.floor(ceiling.scales * (2 / (near + far) - 1)).clip(boxes.low, boxes.high - 1)
    is_cut = np.eye(species, dtype=bool)
    low, high = (np.tile(corner[:, None], (2, 1, species, 1)) for corner in boxes[1:])
    high[0][:, is_cut], low[1][:, is_cut] = middle, middle + 1
    numbers = np.tile(boxes.configurations.repeat(species), 2)
    halves = Boxes(numbers, low.reshape(-1, species), high.reshape(-1, species))
    highest = ceiling.on(halves)
    settled = (highest <= -wanted).reshape(2, count, species).sum(axis=0)
    cuts = ((near - far) * 8.0**settled).argmax(axis=1) + species * np.arange(count)
    chosen = np.concatenate([cuts, cuts + count * species])
    return halves.select(chosen), highest[chosen]
