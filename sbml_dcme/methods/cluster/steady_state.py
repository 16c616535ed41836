"""`steady_state(..., method="petsc")`: the work of one rank, from the problem to the result."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from sbml_dcme.bounds.reachability import random_walkers
from sbml_dcme.errors import ModelError, StateSpaceTooLargeError, rounded_up
from sbml_dcme.methods.cluster.shards import Shards
from sbml_dcme.methods.cluster.truncation import SharedTruncation, solve_shared
from sbml_dcme.methods.listed.steady.error_report import (
    CLOSE_CALL,
    USUAL_LOOSENESS,
    meg_errors,
    trap_error,
    warn_of_error,
)
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.methods.listed.steady.sizing import LOOSENESS, refuse_growth
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.steady_state import SteadyState
from sbml_dcme.solvers.petsc.team import Team, world
from sbml_dcme.statespace.transitions import warn_of_starved_channel
from sbml_dcme.truncation.first_sizes import first_sizes
from sbml_dcme.truncation.modes import escaping_species, hidden_modes
from sbml_dcme.truncation.refinement import TOO_FAR, Outcome, Refinement
from sbml_dcme.version import __version__


def distributed_steady_state(problem: SteadyProblem) -> SteadyState:
    """This rank's part of the result."""
    team = world()
    _check_agreement(team, problem)
    outcome = _search(team, problem)
    truncation = outcome.solved
    _warn_of_starved_channels(truncation)
    with problem.timing("error"):
        accuracy = _error_report(problem, truncation, outcome.doubt)
    share, solution = truncation.share, truncation.solution
    info = {
        "states": share.total,
        "transitions": truncation.transitions,
        "closed_classes": 1,
        "method": "petsc",
        "ranks": team.size,
        "iterations": solution.iterations,
        "residual": solution.residual,
        "iteration_error": solution.error,
        "iteration_bound": solution.bound,
        "solves": problem.solves,
        "seconds": team.on_root(lambda: problem.seconds),
        "version": __version__,
    }
    law = Shards(team, problem.network, share.states, solution.probabilities, accuracy)
    result = SteadyState(law, info)
    result.moments = law.moments()  # now, so that one rank alone can read them later
    return result


class _SharedRefinement(Refinement):
    """The search among boxes, in step on all ranks. A box is listed when it is solved."""

    only_boxes = True

    def box(self, sizes: Sequence[int], most: float = math.inf) -> list[int]:
        return list(sizes)

    def capacity(self, sizes: Sequence[int]) -> int:
        return self.limits.max_states or 2**62


def _search(team: Team, problem: SteadyProblem) -> Outcome[SharedTruncation]:
    """Solve from generous sizes or, if they do not fit, from those that `tol` just needs."""
    network, limits = problem.network, problem.limits
    refuse_growth(random_walkers(network, problem.groups))
    solve = partial(solve_shared, team, problem)

    def first_solve(tol: float) -> SharedTruncation:
        sizes = [0] * len(limits.given)
        if not limits.whole:
            sizes = team.on_root(lambda: first_sizes(network, problem.groups, tol))
        return solve(limits.with_given(sizes))

    try:
        first = first_solve(problem.tol * LOOSENESS)
    except StateSpaceTooLargeError:
        if not limits.free.any():
            raise
        first = first_solve(problem.tol)
    outcome = _SharedRefinement(network, limits, problem.tol).run(solve, first)
    solved = outcome.solved
    if not limits.free.all() and solved.cuts_off:
        unsized = replace(limits, given=(None,) * len(limits.given))
        if solved.estimate > 1e-3:
            refuse_growth(escaping_species(network, solved, unsized, patient=False))
        outcome.doubt = TOO_FAR * bool(
            hidden_modes(network, solved, unsized, problem.tol, far=True)
        )
    refuse_growth(outcome.escaping)
    if outcome.shortage and (outcome.doubt or solved.estimates.sum() > problem.tol):
        raise outcome.shortage
    return outcome


def _check_agreement(team: Team, problem: SteadyProblem) -> None:
    network = problem.network
    model = (network.species, network.initial, network.changes.tolist(), network.laws)
    ours = (model, network.state_events, problem.given, problem.tol, problem.limits.max_states)
    if team.on_root(lambda: ours) != ours:
        raise ModelError(
            f"Rank {team.rank} has another model or other options than rank 0. With the method "
            '"petsc" all ranks solve one problem; for a problem per rank, use another method.'
        )


def _warn_of_starved_channels(truncation: SharedTruncation) -> None:
    share = truncation.share
    ours = {channel: share.states[state] for channel, state in truncation.starved.items()}
    starved = {
        key: counts for part in share.team.gather(ours)[::-1] for key, counts in part.items()
    }
    for channel in sorted(starved):
        warn_of_starved_channel(share.rules.network, channel, starved[channel])


def _error_report(problem: SteadyProblem, truncation: SharedTruncation, doubt: str) -> Accuracy:
    """The estimated error, and a proved one if nothing is cut off. Warns where it misses `tol`."""
    solution, sizes = truncation.solution, truncation.share.rules.sizes
    for meg in truncation.trapping_megs:
        raise trap_error(problem, sizes, meg)
    cut_off, shares = float(truncation.estimates.sum()), truncation.cautious_estimates
    estimate = min(1.0, cut_off + solution.error)
    if doubt:
        estimate = 1.0
    elif truncation.escapes.sum() > max(problem.tol, cut_off) + solution.error:
        doubt = "The network can pass a size before it settles, and may then end elsewhere."
    elif estimate <= problem.tol and shares.sum() > max(problem.tol, USUAL_LOOSENESS * cut_off):
        doubt = "The sizes may cut off a rare path between modes."
    elif estimate <= problem.tol < min(shares.sum(), CLOSE_CALL * cut_off):
        doubt = f"It is about {estimate:.2g}, which is too close to call."
    if estimate > problem.tol or doubt:
        warn_of_error(problem, truncation.tails, estimate, doubt)
    if truncation.cuts_off:
        bound = math.nan
        note = 'The error is an estimate: the method "petsc" proves no bound on what is cut off.'
    else:
        bound, note = solution.bound, "No state is cut off."
    note += (
        " The landscape is accurate in total, not in each tiny probability: a probability below "
        f"{rounded_up(solution.error)} means nothing."
    )
    return Accuracy(estimate, bound, note, problem.groups, meg_errors(truncation.tails))
