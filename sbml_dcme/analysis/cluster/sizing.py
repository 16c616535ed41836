"""The search for sizes on MPI ranks. With no proof, the cautious estimate must meet `tol`."""

import numpy as np

from sbml_dcme.analysis.cluster.truncation import SharedTruncation, solve_shared
from sbml_dcme.analysis.steady.problem import Problem
from sbml_dcme.analysis.steady.sizing import (
    LOOSENESS,
    MOST_ROUNDS,
    enlarged,
    refuse_fruitless_growth,
    refuse_growth,
    refuse_species,
    with_given,
)
from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.meg.sizes import first_sizes
from sbml_dcme.solvers.petsc.team import Team


def choose_and_solve(team: Team, problem: Problem) -> SharedTruncation:
    """Solve at the given sizes, choosing and enlarging the others until the error meets `tol`."""
    current = _first_solve(team, problem)
    refuse_species(current.endless_counters)
    first = list(current.share.rules.sizes)
    for _ in range(MOST_ROUNDS if None in problem.given else 0):
        with problem.timing("error"):
            sizes = _next_sizes(problem, current)
        if tuple(sizes) == current.share.rules.sizes:
            break
        estimates = current.estimates
        errors = estimates + current.escapes
        refuse_fruitless_growth(problem, current.tails, errors, current.share.total, first)
        try:
            current = solve_shared(team, problem, sizes)
        except StateSpaceTooLargeError:
            if estimates.sum() > problem.tol or current.trapping_megs or current.sizes_beyond:
                raise
            break
    return current


def _first_solve(team: Team, problem: Problem) -> SharedTruncation:
    """A solve at generous sizes or, if they do not fit, at those that `tol` just needs."""
    generous = _first_sizes(team, problem, problem.tol * LOOSENESS)
    try:
        return solve_shared(team, problem, generous)
    except StateSpaceTooLargeError:
        refuse_growth(problem)
        tight = _first_sizes(team, problem, problem.tol)
        if tight == generous:
            raise
    return solve_shared(team, problem, tight)


def _first_sizes(team: Team, problem: Problem, tol: float) -> list[int]:
    if None not in problem.given:
        return [size for size in problem.given if size is not None]
    with problem.timing("sizes"):
        chosen = team.on_root(lambda: first_sizes(problem.network, problem.groups, tol))
    return with_given(problem, chosen)


def _next_sizes(problem: Problem, current: SharedTruncation) -> list[int]:
    budget = max(problem.tol - current.solution.error, problem.tol / 10)
    wanted = enlarged(problem, current.tails, current.cautious_estimates.tolist(), budget)
    for meg in current.trapping_megs:
        wanted[meg] = max(wanted[meg], 2 * current.tails[meg].size + current.tails[meg].jump)
    return with_given(problem, np.maximum(wanted, current.sizes_beyond or wanted).tolist())
