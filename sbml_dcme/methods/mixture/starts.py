"""Drawn initial counts that need no solve of their own beside other draws.

A course or a passage can start from their whole distribution. A steady state is the same for all of
them, if they can be reached from the highest and that leads to a single closed class.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sbml_dcme.arrays import distinct_rows
from sbml_dcme.importer.cell_draws import owner_of
from sbml_dcme.importer.model import network_of
from sbml_dcme.methods.contract import Method
from sbml_dcme.methods.mixture.quadrature import Rule
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.start import Start
from sbml_dcme.network.draws import LAWS
from sbml_dcme.network.expression import symbols
from sbml_dcme.network.network import Network
from sbml_dcme.network.variation import initial_counts
from sbml_dcme.results.listed import Listed


class StartMatters(Exception):
    """The initial counts must be solved for one by one after all."""


def start_only(method: Method, problem: Problem) -> list[str]:
    """The discrete draws that set nothing but initial counts, less one if there is no other."""
    network = network_of(problem.model)
    draws, options = network.variation.draws, method.options.get(problem.task, ())
    needed = "max_states" if problem.task == "steady_state" else "initial_distribution"
    is_given = problem.options.keys() & {"initial_distribution", "preequilibrate", "period"}
    if needed not in options or is_given or network.state_events or network.integrated:
        return []
    if network.variation.differing - draws.keys():
        return []
    read = symbols(*network.definitions.values(), *network.other_species.values(), *draws.values())
    names = [
        name
        for name, draw in draws.items()
        if draw.op in LAWS and owner_of(name) in network.species
        if name not in read and name not in problem.target
    ]
    return names[len(names) == len(draws) :]


def with_draws(network: Network, names: Any) -> Network:
    """The network with only these of its draws."""
    draws = {name: one for name, one in network.variation.draws.items() if name in names}
    return replace(network, variation=replace(network.variation, draws=draws))


def start_given(
    problem: Problem, names: list[str], drawn: dict[str, float], aim: float
) -> tuple[Start, dict[str, float]]:
    """The initial counts of cells that have `drawn` the rest, and what the highest of them drew."""
    network = with_draws(network_of(problem.model), names)
    network = replace(network, parameters={**network.parameters, **drawn})
    cells = Rule.first(network, aim).cells()
    states = initial_counts(network, cells.drawn)
    first, places = distinct_rows(states)
    lost = abs(1 - float(cells.weights.sum())) + cells.rounding
    start = Start(states[first], np.bincount(places, cells.shares()).astype(float), lost)
    return start, cells.values(int(states.sum(axis=1).argmax()))


def check_forgotten(result: Any, start: Start, whole: Network) -> None:
    """Raise `StartMatters` unless a steady state is that of each of these initial counts."""
    law = result.representation
    if type(law) is not Listed or result.info.get("closed_classes") != 1:
        raise StartMatters
    starts = start.states[:, [whole.species.index(name) for name in law.network.species]]
    if len(distinct_rows(np.vstack([law.states, starts]))[0]) > len(law.states):
        raise StartMatters
