"""The search for a drift function, and for sizes at which there is one.

A *drift function* for some sizes grows without limit as the counts do, and has a drift of at most
minus a positive *margin* at every state of the domain beyond those sizes.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sbml_dcme.meg.drift.domain import Domain, NoProofError
from sbml_dcme.meg.drift.families import families
from sbml_dcme.meg.drift.fitting import Fit
from sbml_dcme.meg.drift.function import DriftFunction
from sbml_dcme.meg.drift.proof import prove
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.network import Network

Sizes = tuple[int, ...]

_MOST_REFITS = 8
_MOST_WORK = 1.5e6
_GROWTHS = (1.3, 2.0, 4.0, 30.0, 1000.0)
_CLOSE_ENOUGH = 1.1
_ROOM = 1.05
"""At the very smallest sizes the margin is nearly 0, and the bound poor."""
_NONE_FOUND = "The form of the rate laws did not show that large counts always tend to fall."

_hopeless_up_to: WeakKeyDictionary[Domain, Sizes] = WeakKeyDictionary()
"""Spares a sizing loop from searching again where even far larger sizes had no drift function."""


class Certificate(NamedTuple):
    """A drift function and its proved margin."""

    function: DriftFunction
    margin: float


def certify(network: Network, groups: Groups, sizes: Sequence[int]) -> Certificate | None:
    """A drift function for the sizes. Raises `NoProofError` for a network that is out of reach."""
    return _certify(_domain(network, groups), tuple(sizes))


def roomy_sizes(
    network: Network, groups: Groups, sizes: Sequence[int], fixed: Sequence[bool]
) -> Sizes:
    """Larger sizes that have a drift function, perhaps far larger. Else raises `NoProofError`."""
    domain = _domain(network, groups)
    ladder = [
        tuple(
            size if stays else max(size, int(min(growth * (size + 4), cap)))
            for size, stays, cap in zip(sizes, fixed, domain.caps, strict=True)
        )
        for growth in _GROWTHS
    ]
    for grown in ladder:
        if _suffices(domain, grown):
            return grown
    if any(fixed):
        roomy_sizes(network, groups, sizes, [False] * len(sizes))
        raise NoProofError("The counts can still tend to rise beyond the sizes that were given.")
    _hopeless_up_to[domain] = ladder[-2]
    raise NoProofError(_NONE_FOUND)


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
        domain = _domain(network, groups)
        if _suffices(domain, least):
            return list(least)
        enough = roomy_sizes(network, groups, least, fixed)
    except NoProofError as refusal:
        return str(refusal)

    def suffices(trial: Sizes) -> bool:
        return _suffices(domain, trial)

    enough = _bisect(least, enough, suffices)
    for meg in sorted(range(len(least)), key=lambda meg: -enough[meg]):
        lowered = (*enough[:meg], least[meg], *enough[meg + 1 :])
        enough = lowered if suffices(lowered) else _bisect(lowered, enough, suffices)
    padded = tuple(
        size if size == start else int(min(math.ceil(_ROOM * size), cap))
        for size, start, cap in zip(enough, least, domain.caps, strict=True)
    )
    return list(padded if suffices(padded) else enough)


def _bisect(short: Sizes, enough: Sizes, suffices: Callable[[Sizes], bool]) -> Sizes:
    while any(high > _CLOSE_ENOUGH * low + 1 for low, high in zip(short, enough, strict=True)):
        middle = tuple(
            min(high, math.ceil(math.sqrt((low + 1) * (high + 1)) - 1.001 + (high > low + 1) / 2))
            for low, high in zip(short, enough, strict=True)
        )
        if middle == enough:
            break
        short, enough = (short, middle) if suffices(middle) else (middle, enough)
    return enough


def _suffices(domain: Domain, sizes: Sizes) -> bool:
    return bool((domain.caps <= sizes).all()) or _certify(domain, sizes) is not None


@lru_cache(maxsize=4)
def _domain(network: Network, groups: Groups) -> Domain:
    if network.state_events:
        raise NoProofError("The proof does not cover events.")
    if network.depends_on_time:
        raise NoProofError("The rates depend on time.")
    return Domain(network, groups)


@lru_cache(maxsize=64)
def _certify(domain: Domain, sizes: Sizes) -> Certificate | None:
    if domain in _hopeless_up_to and np.less_equal(sizes, _hopeless_up_to[domain]).all():
        raise NoProofError(_NONE_FOUND)
    for family in families(domain):
        fit, work_left = Fit(domain, sizes, family), _MOST_WORK
        for _ in range(_MOST_REFITS):
            candidate = fit.solve()
            if candidate is None:
                break
            function, hoped = candidate
            margin, failures, work = prove(function, sizes, hoped / 2, work_left)
            work_left -= work
            if margin > 0:
                return Certificate(function, margin)
            if not len(failures.low):
                break
            fit.add(failures.configurations, failures.low)
    return None
