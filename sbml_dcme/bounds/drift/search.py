"""The search for a drift function, and for sizes at which there is one.

A *drift function* for some sizes grows without limit as the counts do, and has a drift of at most
minus a positive *margin* at every state of the domain beyond those sizes.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sbml_dcme.bounds.drift.domain import Domain, NoProofError
from sbml_dcme.bounds.drift.families import Family, families
from sbml_dcme.bounds.drift.fitting import Proposer
from sbml_dcme.bounds.drift.function import DriftFunction
from sbml_dcme.bounds.drift.proof import prove
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.network import Network

Sizes = tuple[int, ...]

_MOST_REFITS = 8
_MOST_WORK = 1.5e6
"""On proofs for one family and one set of sizes: a fraction of a second."""
_MOST_WORK_TO_SHRINK = 4 * _MOST_WORK
_GROWTHS = (1.3, 2.0, 4.0, 30.0, 1000.0)
_CLOSE_ENOUGH = 1.1
_ROOM = 1.05
"""At the very smallest sizes the margin is nearly 0, and the bound poor."""
_NONE_FOUND = "The form of the rate laws did not show that large counts always tend to fall."


class Certificate(NamedTuple):
    """A drift function and its proved margin."""

    function: DriftFunction
    margin: float


def certify(network: Network, groups: Groups, sizes: Sequence[int]) -> Certificate | None:
    """A drift function for the sizes, or None if it takes larger ones. Else `NoProofError`."""
    search = _search(network, groups)
    certificate = search.certificate(tuple(sizes))
    if certificate is None:
        search.grown(tuple(sizes), [False] * len(sizes))
    return certificate


def provable_sizes(
    network: Network, groups: Groups, sizes: Sequence[int], fixed: Sequence[bool]
) -> list[int] | str:
    """Nearly the smallest sizes from `sizes` up that have a drift function, or why there are none.

    A size for which `fixed` is true stays as it is.
    """
    least = tuple(sizes)
    if not least:
        return []
    try:
        search = _search(network, groups)
        enough = (
            least if search.suffices(least) else search.shrunk(least, search.grown(least, fixed))
        )
    except NoProofError as refusal:
        return str(refusal)
    return list(enough)


class _Search:
    """The attempts on one network. A sizing loop asks about many sizes, and some of them twice."""

    def __init__(self, network: Network, groups: Groups) -> None:
        if network.state_events:
            raise NoProofError("The proof does not cover events.")
        if network.depends_on_time:
            raise NoProofError("The rates depend on time.")
        self._domain = Domain(network, groups)
        self._found: dict[Sizes, Certificate | None] = {}
        self._hopeless_up_to: Sizes | None = None
        self._work = 0

    def certificate(self, sizes: Sizes) -> Certificate | None:
        """A drift function fitted to the sizes, or failing that to smaller ones."""
        if sizes not in self._found:
            if self._hopeless_up_to and np.less_equal(sizes, self._hopeless_up_to).all():
                raise NoProofError(_NONE_FOUND)
            fitted = (self._fitted(family, sizes) for family in families(self._domain))
            self._found[sizes] = next(filter(None, fitted), None) or self._inherited(sizes)
        return self._found[sizes]

    def suffices(self, sizes: Sizes) -> bool:
        """Whether the sizes have a drift function, or need none."""
        return bool((self._domain.caps <= sizes).all()) or self.certificate(sizes) is not None

    def grown(self, sizes: Sizes, fixed: Sequence[bool]) -> Sizes:
        """Larger sizes that suffice, perhaps far larger. Else raises `NoProofError`."""
        ladder = [
            tuple(
                size if stays else max(size, int(min(growth * (size + 4), cap)))
                for size, stays, cap in zip(sizes, fixed, self._domain.caps, strict=True)
            )
            for growth in _GROWTHS
        ]
        if enough := next(filter(self.suffices, ladder), None):
            return enough
        if any(fixed):
            self.grown(sizes, [False] * len(sizes))
            raise NoProofError(
                "The counts may still tend to rise beyond the sizes that were given."
            )
        self._hopeless_up_to = ladder[-2]
        raise NoProofError(_NONE_FOUND)

    def shrunk(self, least: Sizes, enough: Sizes) -> Sizes:
        """Sizes that suffice, moved towards `least` together and then singly, while it is quick."""
        allowed = self._work + _MOST_WORK_TO_SHRINK

        def suffices(trial: Sizes) -> bool:
            return self._work < allowed and self.suffices(trial)

        enough = _bisect(least, enough, suffices)
        for meg in sorted(range(len(least)), key=lambda meg: -enough[meg]):
            lowered = (*enough[:meg], least[meg], *enough[meg + 1 :])
            enough = lowered if suffices(lowered) else _bisect(lowered, enough, suffices)
        padded = tuple(
            size if size == start else int(min(math.ceil(_ROOM * size), cap))
            for size, start, cap in zip(enough, least, self._domain.caps, strict=True)
        )
        return padded if self.suffices(padded) else enough

    def _fitted(self, family: Family, sizes: Sizes) -> Certificate | None:
        """Propose and prove in turn. The states at which a proof fails become samples."""
        proposer, allowed = Proposer(self._domain, sizes, family), self._work + _MOST_WORK
        for _ in range(_MOST_REFITS):
            candidate = proposer.solve()
            if candidate is None:
                break
            function, hoped = candidate
            margin, failures, work = prove(function, sizes, hoped / 2, allowed - self._work)
            self._work += work
            if margin > 0:
                return Certificate(function, margin)
            if not len(failures.low):
                break
            proposer.add(failures.configurations, failures.low)
        return None

    def _inherited(self, sizes: Sizes) -> Certificate | None:
        for smaller, found in self._found.items():
            if found and np.less_equal(smaller, sizes).all() and found.function.is_exact(sizes):
                return found
        return None


_search = lru_cache(maxsize=4)(_Search)


def _bisect(short: Sizes, enough: Sizes, suffices: Callable[[Sizes], bool]) -> Sizes:
    """Halve the ratio between sizes that are too small and sizes that suffice."""
    while any(high > _CLOSE_ENOUGH * low + 1 for low, high in zip(short, enough, strict=True)):
        middle = tuple(
            round(math.sqrt((low + 1) * (high + 1))) - 1 if high > low + 1 else high
            for low, high in zip(short, enough, strict=True)
        )
        short, enough = (short, middle) if suffices(middle) else (middle, enough)
    return enough
