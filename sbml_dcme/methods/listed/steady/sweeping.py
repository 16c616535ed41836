"""The sizes that neighbouring points of a sweep share.

Where the sizes that a separate call would start from are alike at both ends of a run of points, all
its points start from the larger, so they can share one state space. Each also gets the drift
function of the nearer end to verify. Its bound thus does not depend on the order of the solves.

They do so where that costs at most `_MOST_EXTRA_STATES` times the states, or where the states are
few. Each point still passes the same test against `tol` as a separate call.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from sbml_dcme.bounds.drift.domain import NoProofError
from sbml_dcme.bounds.drift.search import Precedent, provable_sizes, search_for
from sbml_dcme.errors import DcmeError, collecting
from sbml_dcme.methods.listed.steady.problem import SteadyProblem, pose
from sbml_dcme.methods.listed.steady.result import result_of, solve
from sbml_dcme.methods.listed.steady.sizing import SteadyRefinement, proved_at
from sbml_dcme.methods.problem import Problem
from sbml_dcme.results.steady_state import SteadyState

_LONGEST_STRETCH = 16
_MOST_EXTRA_STATES = 1.4
_FEW_STATES = 5000
"""Up to this many states cost less to solve than their sizes do to choose."""


class SharedSizes(NamedTuple):
    """A point's hint. `provable` says that the sizes likely have a bound."""

    sizes: tuple[int, ...]
    provable: bool
    precedent: Precedent | None


class _End(NamedTuple):
    """What a separate call would start from, at one end of a stretch."""

    problem: SteadyProblem
    sizes: tuple[int, ...]
    provable: bool
    precedent: Precedent | None


def solve_from(problem: SteadyProblem, hint: SharedSizes | None) -> SteadyState:
    """Shared sizes stand alone only with a proof. Else the point's own search starts from them."""
    if hint and hint.sizes and len(hint.sizes) == len(problem.given):
        with suppress(DcmeError):  # they may be too large, or reach counts where a law is invalid
            proved = proved_at(problem, hint.sizes, hint.precedent) if hint.provable else None
            return result_of(problem, proved) if proved else solve(problem, hint.sizes)
    return solve(problem)


def shared_sizes(points: Sequence[Callable[[], Problem]]) -> Iterator[SharedSizes | None]:
    """Each point's hint. The run is halved until the ends of each part are alike."""

    @cache
    def end(place: int) -> _End | None:
        return _end(points[place])

    def part(low: int, high: int) -> Iterator[SharedSizes | None]:
        inside = high - low + (high == len(points) - 1)
        if high - low <= _LONGEST_STRETCH:
            first = end(low)
            last = end(high) if first else None
            if first and last and (sizes := _shared(first, last)) is not None:
                for step in range(inside):
                    nearer = first if 2 * step < high - low else last
                    yield SharedSizes(sizes, first.provable and last.provable, nearer.precedent)
                return
            # Choosing sizes here is done one point at a time, so it must not become the main work.
            if high - low < 4 or not (first and last and first.provable and last.provable):
                yield from [None] * inside
                return
        yield from part(low, (low + high) // 2)
        yield from part((low + high) // 2, high)

    return part(0, len(points) - 1) if len(points) > 2 else iter([None] * len(points))


def _end(point: Callable[[], Problem]) -> _End | None:
    try:
        with collecting():
            problem = pose(point())
            if problem.network.depends_on_time:
                return None
            refinement = SteadyRefinement(problem)
            sizes = refinement.starting_sizes()
            if not refinement.is_cheap(sizes):
                return None
            sizes, fixed = refinement.provable(sizes), (~problem.limits.free).tolist()
            provable = provable_sizes(problem.network, problem.groups, sizes, fixed) == sizes
    except Exception:  # the point itself meets the same error, and records it
        return None
    return _End(problem, tuple(sizes), provable, _precedent(problem) if provable else None)


def _precedent(problem: SteadyProblem) -> Precedent | None:
    try:
        return search_for(problem.network, problem.groups).precedent
    except NoProofError:  # there is no MEG to prove anything of
        return None


def _shared(first: _End, last: _End) -> tuple[int, ...] | None:
    """The larger of each size, unless that gives either end far more states than it needs."""
    if first.problem.groups != last.problem.groups:
        return None
    sizes = tuple(map(max, first.sizes, last.sizes))
    for problem, own, *_ in (first, last):
        count = SteadyRefinement(problem).count
        if sizes != own and count(sizes) > max(_FEW_STATES, _MOST_EXTRA_STATES * count(own)):
            return None
    return sizes
