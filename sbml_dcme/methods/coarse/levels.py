"""One solve on one lattice, by the listing solvers. Such a solve is a *level*."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.bounds.steady_state import Bound
from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.methods.coarse.lattice import Lattice
from sbml_dcme.methods.coarse.rates import coarse_network
from sbml_dcme.methods.coarse.survey import lasting_rest
from sbml_dcme.methods.listed.course.follow import Follower
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.methods.listed.steady.sizing import refuse_growth
from sbml_dcme.methods.listed.steady.solved import Landscape
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.start import Start
from sbml_dcme.network.network import Network
from sbml_dcme.statespace.space import space_of
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.refinement import Refinement
from sbml_dcme.truncation.states import Truncation

_FEW_NODES = 50_000
"""Up to so many, a result keeps even its rarest nodes, such as the passes between modes."""

_MOST_HOMES = 12
_NEGLIGIBLE = 1e-2
"""Nodes are not carried to the next level while their total is this share of its tolerance."""


class OnNodes(NamedTuple):
    """A distribution at one time or in the long run, and its error from the nodes left out.

    The nodes that are not `held` are negligible. `parameters` are those that events have left.
    """

    nodes: Integers
    chances: Floats
    held: Flags
    cut: float
    parameters: dict[str, float]


@dataclass
class Level:
    """The distributions on a `lattice`, which took so many `states` at most.

    `work` counts the transitions of each solve, or the states of each step in time.
    A steady state has its `landscape`, and any `doubt` of the search for its states.
    """

    lattice: Lattice
    laws: list[OnNodes]
    states: int
    work: float
    landscape: Landscape | None = None
    doubt: str = ""


class _Unproved(Landscape):
    """A proof on the lattice would say nothing of the molecules, so none is sought."""

    @cached_property
    def bound(self) -> Bound:
        return Bound(math.nan, np.zeros(0), math.nan)

    @property
    def stricter(self) -> float:
        return self.estimate


class _Search(Refinement):
    cheap_boxes = (20_000,) * 4


def steady_level(
    problem: Problem, lattice: Lattice, start: Start, tol: float, most: int, coarser: Level | None
) -> Level:
    """The steady state on at most so many nodes. A `coarser` level shows where they lie."""
    network = coarse_network(problem.network, lattice, _origin(problem, lattice, start, coarser))
    limits = _limits(network, most)
    steady, search = (
        SteadyProblem(problem.model, network, limits, tol),
        _Search(network, limits, tol),
    )
    transitions = 0

    def solve(truncation: Truncation) -> Landscape:
        nonlocal transitions
        solved = _Unproved(steady, truncation)
        solved.searches = coarser is None
        transitions += solved.transitions.rates.nnz
        return solved

    first = _carried(coarser, lattice, network, limits, tol) if coarser else search.first()
    outcome = search.run(solve, first)
    refuse_growth(outcome.escaping)
    if outcome.shortage:
        raise outcome.shortage
    solved = outcome.solved
    nodes, cut = solved.space.states.astype(np.int64), solved.likely_error
    if len(solved.solution.weights) > 1:  # the start decides the outcome, and was rounded
        place = lattice.places(start.states)[0]
        cut += float((abs(place - np.rint(place)) / np.maximum(np.sqrt(place), 1)).max())
    chances = solved.solution.probabilities
    held = _bulk(chances, _NEGLIGIBLE * tol) if len(nodes) > _FEW_NODES else chances > 0
    law = OnNodes(nodes, chances, held, cut + _NEGLIGIBLE * tol, {})
    return Level(lattice, [law], len(nodes), transitions, solved, outcome.doubt)


def course_level(
    problem: Problem, lattice: Lattice, start: Start, tol: float, most: int, coarser: Level | None
) -> Level:
    """The distribution at each time, on at most so many nodes at once."""
    nodes, chances = lattice.gathered(start.states, start.probabilities)
    network = coarse_network(problem.network, lattice, nodes[chances.argmax()])
    follower, laws = Follower(network, _limits(network, most), tol, rough=True), []
    for moment in follower.moments(nodes, chances, problem.times):
        held = _bulk(moment.probabilities.clip(0), _NEGLIGIBLE * tol)
        chances = moment.probabilities[held] / moment.probabilities[held].sum()
        nodes, parameters = moment.states[held].astype(np.int64), dict(moment.network.parameters)
        laws.append(
            OnNodes(nodes, chances, chances > 0, moment.bound + _NEGLIGIBLE * tol, parameters)
        )
    record = follower.record
    return Level(lattice, laws, record.states, record.work)


def _origin(problem: Problem, lattice: Lattice, start: Start, coarser: Level | None) -> Integers:
    """The node to start from. Where the start is forgotten, a likely one saves listing the way."""
    origin: Integers = lattice.nearest(start.states)[0]
    if coarser and coarser.landscape:
        solution, old = coarser.landscape.solution, coarser.lattice
        if len(solution.weights) == 1 and np.count_nonzero(solution.classes >= 0) > 1:
            likeliest = old.counts(old.points(coarser.laws[0].nodes[solution.references]))
            origin = lattice.nearest(likeliest)[0]
    elif (rest := lasting_rest(problem.network, start.states[0].astype(float))) is not None:
        node = np.r_[origin[: lattice.kept], lattice.nearest(rest[None])[0, lattice.kept :]]
        origin = node if lattice.counts(lattice.points([node])).min() >= 0 else origin
    return origin


def _bulk(chances: Floats, rest: float) -> Flags:
    """The likeliest nodes, which leave a probability below `rest` to the others."""
    order, held = np.argsort(chances), np.ones(len(chances), bool)
    held[order[np.cumsum(chances[order]) < rest]] = False
    return held


def _limits(network: Network, most: int) -> Limits:
    groups = find_groups(network)
    return Limits(groups, (None,) * len(groups.open), most)


def _carried(
    coarser: Level, lattice: Lattice, network: Network, limits: Limits, tol: float
) -> Truncation:
    """The nodes that lie among a coarser level's, less the rare ones unless those join modes."""
    old, solved = coarser.lattice, coarser.landscape
    assert solved is not None
    nodes, chances = coarser.laws[0][:2]
    solution = solved.solution
    held = _bulk(chances, _NEGLIGIBLE * tol)
    homes = np.vstack([nodes[solution.references], *solved.truncation.return_states])
    held[solved.space.locate(homes)] = True
    within = solved.truncation.transitions.rates[held][:, held]
    if len(solution.weights) > 1 or connected_components(within, connection="strong")[0] > 1:
        rows = old.refined(nodes, np.ones(len(nodes)), lattice)[0]
    else:
        rows, chances = old.refined(nodes[held], chances[held], lattice)
        rows = rows[_bulk(chances, _NEGLIGIBLE * tol)]
    homes = lattice.nearest(old.counts(old.points(np.unique(homes[:_MOST_HOMES], axis=0))))
    rows = rows[(lattice.counts(lattice.points(rows)) >= 0).all(axis=1)]
    if len(rows) > (limits.max_states or math.inf):
        raise StateSpaceTooLargeError(f"It takes more than {limits.max_states:,} states.")
    space = space_of(
        network, limits.groups, np.vstack([network.initial, homes, rows]), limits.given
    )
    return Truncation(space, limits, list(homes))
