"""Measurements of the Storm model checker, on the same chain written in the PRISM language."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import stormpy
from stormpy.analysis import compute_steady_state_distribution
from stormpy.environments import EquationSolverType
from stormpy.environments import SteadyStateDistributionAlgorithm as Algorithm

from benchmarks.harness import Values, fastest
from benchmarks.problems import MEANS, Problem
from sbml_dcme.network.expression import Expr

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/"}


def build(name: str, sizes: list[int]) -> Values:
    """Storm's sparse engine, with no labels, rewards or valuations to build."""
    program = _program(Problem(name, sizes))
    options = stormpy.BuilderOptions()
    seconds, model = fastest(lambda: stormpy.build_model(program, options=options))
    return {"seconds": seconds, "states": model.nr_states}


def solve(name: str, sizes: list[int], solver: str, algorithm: str) -> Values:
    """The steady state of a chain that is already built, with a named solver and algorithm."""
    problem = Problem(name, sizes)
    model = stormpy.build_model(_program(problem))
    settings = stormpy.Environment()
    settings.solver().set_linear_equation_solver_type(getattr(EquationSolverType, solver))
    settings.modelchecker().steady_state_distribution_algorithm = getattr(Algorithm, algorithm)
    seconds, result = fastest(
        lambda: compute_steady_state_distribution(model, environment=settings)
    )
    probabilities = np.array(result.get_finite_value_vector())
    counts = np.array(model.reward_models["count"].state_rewards)
    boundary = list(model.labeling.get_states("boundary"))
    return {"seconds": seconds, **problem.accuracy(probabilities, counts, boundary)}


def _program(problem: Problem) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.sm"
        path.write_text("\n".join(_lines(problem)))
        return stormpy.parse_prism_program(path)


def _lines(problem: Problem) -> Iterator[str]:
    network, groups = problem.network, problem.groups
    names = [f"n_{name}" for name in network.species]
    weights = np.vstack([groups.open_weights, groups.closed_weights])
    tops = np.concatenate([problem.sizes, groups.closed_weights @ network.initial])
    levels = [
        "+".join(f"{weight}*{name}" for name, weight in zip(names, row, strict=True) if weight)
        for row in groups.open_weights
    ]
    yield "ctmc\nmodule network"
    for name, column, initial in zip(names, weights.T, network.initial, strict=True):
        yield f"{name} : [0..{(tops[column > 0] // column[column > 0]).min()}] init {initial};"
    for channel, law, change in zip(network.channels, network.laws, network.changes, strict=True):
        guards = [f"n_{name}>={count}" for name, count in channel.reactants]
        rises = zip(levels, groups.open_weights @ change, problem.sizes, strict=True)
        guards += [f"{level}<={size - rise}" for level, rise, size in rises if rise > 0]
        steps = zip(names, change, strict=True)
        updates = "&".join(f"({name}'={name}{step:+d})" for name, step in steps if step)
        yield f"<> {'&'.join(guards) or 'true'} -> {_text(law)} : {updates};"
    yield "endmodule"
    yield f'label "boundary" = {levels[0]}={problem.sizes[0]};'
    yield f'rewards "count" true : n_{MEANS[problem.name][0]}; endrewards'


def _text(node: Expr) -> str:
    parts = [_text(argument) for argument in node.args]
    if node.op == "number":
        return f"({node.value!r})"
    if node.op == "symbol":
        return f"n_{node.name}"
    if node.op == "pow":
        return f"pow({','.join(parts)})"
    return f"({_SIGNS[node.op].join(parts)})"
