"""The search for a drift function, and for sizes that hold its core.

A *drift function* grows without limit as the counts do, and has a drift of at most minus a positive
*margin* at every state of the domain but finitely many, its *core*. Bases and regions for the core
are tried in the order of their cost, and what is found is kept for the network's later solves.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.bounds.drift.bursts import Product
from sbml_dcme.bounds.drift.domain import Domain, NoProofError, Points
from sbml_dcme.bounds.drift.fitting import Proposer, Region
from sbml_dcme.bounds.drift.function import Basis, DriftFunction, Indicator, bases
from sbml_dcme.bounds.drift.verification import Certificate, DriftCondition, invalid_state, verify
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.expression import apply, symbols
from sbml_dcme.network.network import Network

FEW_STATES = 20_000
"""Solving for this many states costs about as much as trying one more basis."""
FEW_CONFIGURATIONS = 100
"""With more, the core must be kept from spreading over those that are out of reach."""
_MOST_LISTED = 4_000_000
_MOST_WORK = 4e6
"""On the boxes of one function: a fraction of a second."""
_FITTING_WORK = 1e9
"""Simplex steps times entries, some seconds' worth. A success seldom takes a tenth of it."""
_MOST_REFITS = 4
_MOST_FAILURES = 5
"""Candidates that may fail their proof in one search, and half of those in all."""
_KEPT_MARGIN = 0.4
"""A smaller margin has a smaller core, which lies further inside the region."""
_NARROWED_MARGIN = 0.3
_GROWTHS = (1.0, 1.6, 3.0, 8.0, 30.0, 1000.0)
_SHARE_OF_BOX = 0.3
"""Of the states within the scales, about this share is in the core or just around it."""
_ROOM = 1.1
_CORE_GROWTH = 1.5
"""A function whose core has grown by this factor since it was fitted is fitted anew."""
_NONE_FOUND = "The rate laws did not show that very high counts always tend to come back down."


class TooTightError(NoProofError):
    """There is no proof on these states, but more of them should give one."""


class InvalidLawError(NoProofError):
    """The law of a channel is no rate at a state which the network may be able to reach."""

    def __init__(self, network: Network, channel: int, state: Integers) -> None:
        super().__init__(
            f"The rate of reaction {network.channels[channel].reaction} is negative or undefined "
            f"at {network.describe_state(state)}, which the proof must allow for. If it is meant "
            "to be 0 there, write its law as max(0, ...)."
        )


class Precedent(NamedTuple):
    """What was verified when a function was fitted, and how many states its core had then.

    It holds no network, so it is cheap to send to another process.
    """

    layout: tuple[bytes, ...]
    functions: list[tuple[Product, Indicator]]
    weights: Floats
    margin: float
    scales: Floats
    core_size: int


class Search:
    """The attempts on one network for one condition."""

    def __init__(self, domain: Domain, condition: DriftCondition) -> None:
        self.domain, self._condition = domain, condition
        self._found: list[tuple[Certificate, Floats]] = []
        self._failed: dict[int, list[Floats]] = {}  # by basis, the scales at which it failed
        self._hopeless: dict[int, bool] = {}
        degrees = [
            sum(key) for term in domain.expand(condition.integrand) for key in term.polynomial
        ]
        self._degree = max(degrees)
        self._failures, self._spent, self._allowance = 0, 0.0, 0.0
        self._untried: int | None = None  # the basis after the one that last served
        self.precedent: Precedent | None = None

    def adopt(self, precedent: Precedent, scales: Floats) -> bool:
        """Verify the function of a network with other parameter values, which spares the fitting.

        True if it now serves for landscapes within `scales`. Nothing of its old proof is trusted.
        """
        layout, functions, weights, margin, region, core_size = precedent
        if layout != self.domain.layout:
            return False
        ours = DriftFunction(Basis(self.domain, functions), weights)
        with np.errstate(all="ignore"):
            found = verify(ours, self._condition, margin, region, _MOST_LISTED, _MOST_WORK)
        if not isinstance(found, Certificate) or len(found.core) > _CORE_GROWTH * core_size:
            return False
        self._found, self.precedent = [(found, np.maximum(scales, 1.0))], precedent
        return True

    def forget(self) -> None:
        """Drop the functions that were found or adopted."""
        self._found, self.precedent = [], None

    def certificate(
        self,
        scales: Floats,
        listed: int,
        inner: Callable[[], list[Region]] = list,
        cost: Callable[[Certificate], float] = lambda found: 0.0,
    ) -> Certificate:
        """A drift function for a landscape on `listed` states within `scales`.

        `inner` gives regions within the scales. An earlier one serves again if its `cost` is low.
        """
        scales = np.maximum(scales, 1.0)
        for found, fitted_to in self._found:
            is_near = (fitted_to <= 3 * scales + 10).all() and (scales <= 3 * fitted_to + 10).all()
            if is_near and (cost(found) <= FEW_STATES or (scales <= 1.3 * fitted_to).all()):
                return found
        with np.errstate(all="ignore"):
            try:
                found = self._cheapest(scales, listed, inner())
            except NoProofError:
                if not self._found:
                    raise
                found = self._found[-1][0]
        self._found.append((found, scales))
        return found

    def improved(
        self, found: Certificate, region: Region, cost: Callable[[Certificate], float]
    ) -> Certificate:
        """That of the next basis in place of a drift function, if it has a lower `cost`."""
        rank, self._untried = self._untried, None
        if rank is None or rank == len(self._bases):
            return found
        self._failed.setdefault(rank, [])
        with np.errstate(all="ignore"), suppress(NoProofError):
            other = self._fitted(rank, region, _MOST_LISTED)
            if other and cost(other) < cost(found):
                self._found = [(other if one is found else one, at) for one, at in self._found]
                return other
        return found

    @cached_property
    def _bases(self) -> list[Basis]:
        return list(bases(self.domain, self._degree))

    def _plan(self, regions: list[Region]) -> Iterator[tuple[int, Region]]:
        """Each basis by rank in each region, the cheapest first. That one mostly serves."""
        yield 0, min(regions, key=lambda region: region.cost)
        plan = [(rank, region) for rank in range(len(self._bases)) for region in regions]
        yield from sorted(plan, key=lambda pair: (pair[1].cost + FEW_STATES) * 1.7 ** pair[0])[1:]

    def _cheapest(self, scales: Floats, listed: int, inner: list[Region]) -> Certificate:
        domain, regions = self.domain, list(inner)
        for growth in _GROWTHS:
            wider = np.minimum(np.floor(growth * scales + 4 * (growth - 1)), domain.highest).clip(1)
            cells = _SHARE_OF_BOX * len(domain.configurations) * np.prod(wider + 1)
            regions.append(Region(wider, cells * 0.5 ** max(len(wider) - 3, 0)))
        most, far = _MOST_LISTED + 10 * listed, regions[-1]
        before, needs_room = self._failures, False
        self._allowance = max(_FITTING_WORK + 2000 * listed, self._spent + _FITTING_WORK / 10)
        tried = {rank for rank, failed in self._failed.items() if failed}
        for rank, region in self._plan(regions):
            failed = self._failed.setdefault(rank, [])
            if self._failures >= min(before + _MOST_FAILURES, 2 * _MOST_FAILURES):
                break
            if rank in tried and self._is_hopeless(rank, far):
                continue
            if region.cost > most:
                needs_room = needs_room or not self._is_hopeless(rank, far)
            elif not any((region.scales <= other).all() for other in failed):
                if found := self._fitted(rank, self._narrowed(rank, region, scales), most):
                    self._untried = rank + 1
                    return found
                tried.add(rank)
                failed += [region.scales] * (region.outside is None)
        if needs_room and self._failures == before:
            raise TooTightError("The counts may still tend to rise far beyond the listed states.")
        raise NoProofError(_NONE_FOUND)

    def _proposer(self, rank: int, region: Region) -> Proposer:
        basis = self._bases[rank] if rank else next(bases(self.domain, self._degree))
        return Proposer(basis, region, self._condition, self._spend)

    def _spend(self, work: float) -> None:
        self._spent += work
        if self._spent > self._allowance:
            raise NoProofError(_NONE_FOUND)

    def _is_hopeless(self, rank: int, far: Region) -> bool:
        """Whether a basis fails even with all the room in the world, or has failed its proofs."""
        if rank not in self._hopeless:
            regions = [far, Region(np.ceil(far.scales / 100), 0.0)]
            proposers = (self._proposer(rank, region) for region in regions)
            self._hopeless[rank] = not any(proposer.solve() for proposer in proposers)
        return self._hopeless[rank]

    def _narrowed(self, rank: int, region: Region, least: Floats) -> Region:
        """A region that is wider than `least` only in the counts that need it, if it is large."""

        def margin(scales: Floats) -> float:
            candidate = self._proposer(rank, Region(scales, 0.0)).solve()
            return candidate[1] if candidate else 0.0

        scales, wider = region.scales, np.flatnonzero(region.scales > least)
        if len(wider) > 1 and region.cost > FEW_STATES and (widest := margin(scales)):
            for species in wider:
                trial = np.where(np.arange(len(least)) == species, least, scales)
                scales = trial if margin(trial) > _NARROWED_MARGIN * widest else scales
        return region._replace(scales=scales)

    def _fitted(self, rank: int, region: Region, most_states: int) -> Certificate | None:
        """Propose and verify in turn. The states at which a proof fails become samples."""
        proposer = self._proposer(rank, region)
        weights = np.zeros(0)
        for _ in range(_MOST_REFITS):
            candidate = proposer.propose()
            if candidate is None and not len(weights):
                return None
            if candidate is None:
                break
            function, hoped = candidate
            if np.array_equal(weights, weights := function.weights):
                break
            limits = most_states, _MOST_WORK + 2 * most_states
            function, margin = function.padded(), _KEPT_MARGIN * hoped
            outcome = verify(function, self._condition, margin, region.scales, *limits)
            if isinstance(outcome, Certificate):
                fitted = (self.domain.layout, function.basis.functions, function.weights)
                self.precedent = Precedent(*fitted, margin, region.scales, len(outcome.core))
                return outcome
            if outcome is not None:
                proposer.add(outcome.select(slice(None, None, len(outcome.free) // 300 + 1)))
            elif not proposer.stiffen():
                break
        self._failures += 1
        self._hopeless[rank] = len(self._failed[rank]) > 1
        return None


def search_for(network: Network, groups: Groups, condition: DriftCondition | None = None) -> Search:
    """The search on a network. Raises `NoProofError` if no drift function could prove anything."""
    condition = condition or DriftCondition()
    if (held := _held.get()) and held[0] == (network, groups) and condition == DriftCondition():
        return held[1]
    domain = _valid_domain(network, groups)
    if isinstance(domain, NoProofError):
        raise domain.with_traceback(None)
    return _search(domain, condition)


@contextmanager
def holding(network: Network, groups: Groups) -> Iterator[Search]:
    """The search on a network, which inside stays the same whatever other threads ask for."""
    search = search_for(network, groups)
    token = _held.set(((network, groups), search))
    try:
        yield search
    finally:
        _held.reset(token)


_search = lru_cache(maxsize=6)(Search)
_held: ContextVar[tuple[tuple[Network, Groups], Search] | None] = ContextVar("held", default=None)


@lru_cache(maxsize=4)
def _valid_domain(network: Network, groups: Groups) -> Domain | NoProofError:
    """The domain, on which no law was found to be negative; else the reason.

    A law that is negative is *clipped*, so that no drift owes anything to a negative rate. The
    domain then has a network of its own.
    """
    clipped: set[int] = set()
    try:
        with np.errstate(all="ignore"):
            while invalid := invalid_state(domain := Domain(network, groups)):
                if narrower := _confined(domain, groups, invalid[0]):
                    return narrower
                if invalid[0] in clipped:
                    return InvalidLawError(network, *invalid)
                clipped.add(invalid[0])
                network = _clipped(network, invalid[0])
    except NoProofError as refusal:
        return refusal
    return domain


def _confined(domain: Domain, groups: Groups, channel: int) -> Domain | None:
    """A valid domain in which the capped species that invalid laws read are confined, if any.

    `k*(N - A - B)` is negative only where A + B > N, which no firing reaches. Configurations of
    A and B leave those states out.
    """
    network, confined = domain.network, set[str]()
    capped = set(np.array(network.species)[domain.free[np.isfinite(domain.highest)]])
    with suppress(NoProofError):
        while more := symbols(network.laws[channel]) & capped - confined:
            confined |= more
            domain = Domain(network, groups, confined)
            if not (invalid := invalid_state(domain)):
                return domain
            channel = invalid[0]
    return None


def _clipped(network: Network, channel: int) -> Network:
    """The network in which a channel stops where its law is negative. NaN stays NaN."""
    laws = [one.law for one in network.channels]
    laws[channel] = apply("if", apply("lt", laws[channel], 0), 0, laws[channel])
    return network.with_laws(laws)


def _within(domain: Domain, room: Floats) -> list[Region]:
    """The region within some sizes, from the room that they leave in each configuration."""
    if len(room) <= FEW_CONFIGURATIONS or not len(domain.free):
        return []
    numbers = np.arange(len(room)).repeat(len(domain.free))
    beyond = ((room[:, None] + 1) * np.eye(len(domain.free))).reshape(len(numbers), -1)
    outside = Points(numbers, beyond.clip(domain.lowest, domain.highest))
    return [Region(room.max(axis=0).clip(1), 0.0, outside)]


def provable_sizes(
    network: Network, groups: Groups, sizes: Sequence[int], fixed: Sequence[bool]
) -> list[int] | str:
    """Sizes from `sizes` up that hold the core of a drift function, or why there are none.

    A size for which `fixed` is true stays as it is.
    """
    if not len(sizes):
        return []
    try:
        search = search_for(network, groups)
        domain = search.domain
        if (domain.caps <= sizes).all():
            return list(sizes)
        room = domain.room(sizes)
        core = search.certificate(room.max(axis=0), 0, lambda: _within(domain, room)).core
    except NoProofError as refusal:
        return str(refusal)
    levels = (core @ groups.open_weights.T).max(axis=0, initial=0)
    if (np.array(fixed) & (levels > sizes)).any():
        return "The counts may still tend to rise beyond the sizes that were given."
    roomy = np.minimum(np.ceil(_ROOM * levels), domain.caps)
    return np.where(levels > sizes, roomy, sizes).astype(int).tolist()
