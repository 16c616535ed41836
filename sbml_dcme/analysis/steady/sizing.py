"""The search for sizes at which the steady state meets `tol`.

A solve is accepted when its proved bound meets `tol`. Where no proof is within reach, it is
accepted when its cautious estimate does and nothing is in sight beyond the sizes. Otherwise each
MEG with too large a share of the error grows by what the decay of its tail says it needs.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from sbml_dcme.analysis.steady.beyond import sizes_beyond, trapping_megs
from sbml_dcme.analysis.steady.counters import endless_counters
from sbml_dcme.analysis.steady.problem import Problem
from sbml_dcme.analysis.steady.reach import count_at, first_within_reach, last_within_reach
from sbml_dcme.analysis.steady.tails import Tail
from sbml_dcme.analysis.steady.truncation import Truncation, solve_truncation
from sbml_dcme.bounds.drift.search import provable_sizes
from sbml_dcme.errors import NoSteadyStateError, StateSpaceTooLargeError, listing
from sbml_dcme.meg.growth import growing_species
from sbml_dcme.meg.sizes import first_sizes

LOOSENESS = 1e-3
"""A bound is about a thousand times the mass cut off, so the first sizes aim that much lower."""

_FEW_STATES = 250_000
_PRICE_OF_PROOF = 6
"""A proof is worth this many times the states that an estimate needs, or any few states."""

MOST_ROUNDS = 40
_MOST_FRUITLESS_GROWTH = 2000


def choose_and_solve(problem: Problem, least: Sequence[int] = ()) -> Truncation:
    """Solve at the given sizes, choosing and enlarging the others until the error meets `tol`.

    The chosen sizes start from no less than `least`, if that fits.
    """
    with problem.timing("sizes"):
        first = starting_sizes(problem, least)
    try:
        current = solve_truncation(problem, first)
    except StateSpaceTooLargeError as error:
        refuse_growth(problem)
        current = solve_truncation(problem, first_within_reach(problem, error))
    for round_ in range(MOST_ROUNDS):
        with problem.timing("error"):
            wanted = _next_sizes(problem, current)
        if wanted is None:
            return current
        refuse_species(endless_counters(current))
        if round_ == 0 and current.may_escape:
            refuse_growth(problem)
        if current.may_escape:
            errors = current.estimates + current.escapes
            refuse_fruitless_growth(problem, current.tails, errors, len(current.space), first)
        try:
            current = solve_truncation(problem, wanted, current)
        except StateSpaceTooLargeError as error:
            return last_within_reach(problem, current, wanted, error)
    return current


def proved_at(problem: Problem, sizes: Sequence[int]) -> Truncation | None:
    """The solve at some sizes, if its bound meets `tol`. Then no search for sizes is needed."""
    truncation = solve_truncation(problem, sizes)
    return truncation if truncation.bound.total <= problem.tol else None


def refuse_growth(problem: Problem) -> None:
    """Raise `NoSteadyStateError` if the rates show that some count grows without end."""
    refuse_species(growing_species(problem.network, problem.groups))


def refuse_species(growing: Sequence[str]) -> None:
    """Raise `NoSteadyStateError` for these species that grow without end, if there are any."""
    if growing:
        raise NoSteadyStateError(
            f"There is no steady state: {listing(growing)} can grow without end. Add or strengthen "
            "a reaction that removes it, hold it constant with `fixed` if it only counts firings, "
            "or follow a finite time with time_course (--time)."
        ) from None


def starting_sizes(problem: Problem, least: Sequence[int] = ()) -> list[int]:
    """The sizes of the first solve."""
    if None not in problem.given:
        return [size for size in problem.given if size is not None]
    chosen = first_sizes(problem.network, problem.groups, problem.tol * LOOSENESS)
    sizes = with_given(problem, np.maximum(chosen, least or chosen).tolist())
    provable = _provable(problem, sizes)
    if provable is None and count_at(problem, sizes) > _FEW_STATES:
        refuse_growth(problem)
    return provable or sizes


def with_given(problem: Problem, sizes: Sequence[int]) -> list[int]:
    """Our sizes, but the user's wherever one is given."""
    pairs = zip(sizes, problem.given, strict=True)
    return [int(ours if given is None else given) for ours, given in pairs]


def _provable(problem: Problem, sizes: list[int], states: int | None = None) -> list[int] | None:
    """The sizes from `sizes` up at which there is a proof, if it is worth its price."""
    fixed = [given is not None for given in problem.given]
    larger = provable_sizes(problem.network, problem.groups, sizes, fixed)
    if isinstance(larger, str):
        return None
    now, then = count_at(problem, sizes), count_at(problem, larger)
    needed = then if states is None else states * then / now
    worth = then <= _PRICE_OF_PROOF * now or needed <= _FEW_STATES
    fits = larger == sizes or needed <= (problem.max_states or math.inf)
    return larger if worth and fits else None


def _next_sizes(problem: Problem, current: Truncation) -> list[int] | None:
    """The sizes to try next, or None if the current ones will do or cannot be bettered."""
    if None not in problem.given:
        return None
    sizes, bound = list(current.space.sizes), current.bound
    if bound.total <= problem.tol:
        return None
    if current.has_proof:
        budget = max(problem.tol - bound.iteration, problem.tol / 2)
        wanted = enlarged(problem, current.tails, bound.per_meg.tolist(), budget)
    else:
        wanted = enlarged(problem, current.tails, current.cautious_estimates.tolist(), problem.tol)
        for meg in trapping_megs(current):
            wanted[meg] = max(wanted[meg], 2 * sizes[meg] + current.tails[meg].jump)
        wanted = np.maximum(wanted, sizes_beyond(current, problem.tol) or sizes).tolist()
        wanted = with_given(problem, wanted)
        is_cheap = problem.solves < 6 and len(current.space) <= _FEW_STATES
        if bound.needs_room and wanted == sizes and is_cheap:
            wanted = with_given(problem, [size + 2 + size // 5 for size in sizes])
    wanted = with_given(problem, wanted)
    wanted = _provable(problem, wanted, None if wanted != sizes else len(current.space)) or wanted
    return wanted if wanted != sizes else None


def enlarged(
    problem: Problem, tails: Sequence[Tail], shares: Sequence[float], budget: float
) -> list[int]:
    """Sizes at which the MEGs' shares of the error should add up to less than `budget`."""
    sizes = [tail.size for tail in tails]
    ours = [meg for meg, given in enumerate(problem.given) if given is None]
    theirs = sum(share for meg, share in enumerate(shares) if meg not in ours)
    if sum(shares[meg] for meg in ours) <= (budget - theirs if theirs < budget else budget):
        return sizes
    allowed = (budget - theirs if theirs < budget else budget) / len(ours)
    for meg in ours:
        if shares[meg] > allowed:
            tail = tails[meg]
            most = sizes[meg] + 8 + tail.jump
            needed = tail.levels_to_fall(4 * shares[meg] / allowed, most)
            if shares[meg] >= 1:  # the share is capped, so it does not say how far there is to go
                needed = max(needed, math.ceil(most / 4))
            sizes[meg] += max(tail.jump, needed)
    return sizes


def refuse_fruitless_growth(
    problem: Problem, tails: Sequence[Tail], errors: Iterable[float], states: int, first: list[int]
) -> None:
    """Give up on a MEG whose mass has followed its size far past anything that was expected."""
    growth = count_at(problem, [tail.size for tail in tails]) / count_at(problem, first)
    if states < _FEW_STATES or growth < _MOST_FRUITLESS_GROWTH:
        return
    for moiety, tail, error in zip(problem.groups.open, tails, errors, strict=True):
        if error > 0.1:
            raise NoSteadyStateError(
                f"{moiety.formula} appears to grow without end: its probability does not fall off "
                f"by {tail.size:,} molecules. If it does settle higher up, give `sizes`; else "
                "add a reaction that removes it, or use time_course (--time)."
            )
