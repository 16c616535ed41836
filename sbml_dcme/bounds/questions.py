"""Proved intervals for the steady-state mean of an expression, such as a condition's probability.

An expression with a finite range is off by at most that range times the total variation distance.
One that grows with the counts needs a drift function that outweighs it (Glynn and Zeevi 2008).
"""

from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.bounds.drift.domain import NoProofError
from sbml_dcme.bounds.rounding import relative_rounding, rounding_error
from sbml_dcme.bounds.steady_state import Proof
from sbml_dcme.meg.caps import species_ceilings
from sbml_dcme.network.expression import Expr, apply, fold, number, symbols
from sbml_dcme.network.intervals import enclose
from sbml_dcme.solvers.stationary import Stationary
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.transitions import Transitions

_ROUNDING = (1e-13, 1e-15)
"""The relative error allowed in a solve's probabilities: this much, and this much more a state."""
_UNDERFLOW = 1e-280
_ENDLESS = 1e290


class Interval(NamedTuple):
    """The mean lies from `low` to `high`. Both are NaN where `reason` says why there is no proof.

    The half-width is the sum of `per_exit` and of `floor`, which more states do not lower.
    """

    low: float
    high: float
    per_exit: Floats
    floor: float
    reason: str = ""


def interval(
    space: StateSpace, transitions: Transitions, solution: Stationary, expression: Expr
) -> Interval:
    """The interval for an expression in the counts and parameters. A condition is 1 or 0."""
    network, chances = space.network, solution.probabilities
    expression, values = network.bind(expression), space.evaluate(expression)
    tops = species_ceilings(network, space.groups)
    box = {name: (0.0, top) for name, top in zip(network.species, tops, strict=True)}
    least, most = map(float, enclose(expression, box))
    lost = relative_rounding(space)
    if not len(transitions.exits) and lost < np.inf:
        least, most = values.min(), values.max()
    try:
        if not np.isfinite(values).all():
            raise NoProofError("The expression is infinite or undefined at some states.")
        if least == most:
            return Interval(least, most, np.zeros(len(transitions.exits)), 0.0)
        mean, size = float(chances @ values), float(chances @ np.abs(values))
        floor = lost * size if lost < np.inf else np.inf
        with np.errstate(all="ignore"):
            if most - least < np.inf:
                proof = Proof(space, transitions, solution)
                per_exit, iteration = _within_range(proof, solution, values, least, most)
                if lost:
                    floor = min(
                        floor, rounding_error(space, transitions, solution)[0] * (most - least)
                    )
            else:
                per_exit, iteration = _growing(space, transitions, solution, expression, mean)
    except NoProofError as refusal:
        unknown = np.full(len(transitions.exits), np.nan)
        return Interval(np.nan, np.nan, unknown, np.nan, str(refusal))
    floor += iteration + (_ROUNDING[0] + _ROUNDING[1] * len(space)) * size
    floor += _UNDERFLOW * float(np.abs(values).sum())
    width = float(per_exit.sum()) * (1 + 1e-9) + floor
    width = width if width < _ENDLESS / 4 else np.inf
    return Interval(max(mean - width, least), min(mean + width, most), per_exit, floor)


def _within_range(
    proof: Proof, solution: Stationary, values: Floats, least: float, most: float
) -> tuple[Floats, float]:
    """The exits' and the iteration's parts of the error of a bounded function."""
    per_exit, shares = np.fmin(proof.per_exit, 1.0), (values - least) / (most - least)
    if per_exit.sum() >= 1:
        return per_exit * (most - least), 0.0
    # The true mean share is below `guess` if the iteration's part is below half of it.
    guess = 2 * (solution.probabilities @ shares + per_exit.sum())
    iteration = min(proof.iteration(solution.tol / 2 if guess > 1e-3 else np.inf), 1.0)
    if iteration > 1e-8 * guess:
        sharper = proof.accumulated_residual(shares + guess)
        iteration = min(iteration, sharper) if sharper <= guess / 2 else iteration
    return per_exit * (most - least), iteration * (most - least)


def _growing(
    space: StateSpace, transitions: Transitions, solution: Stationary, expression: Expr, mean: float
) -> tuple[Floats, float]:
    """The same for an unbounded f, from an integrand F >= 1 + |f|/c with c near the mean of |f|.

    As |f - its mean| <= max(c, |its mean|) F, the error is at most that maximum times `share`.
    """
    majorant = fold(expression, _majorant)
    typical = float(solution.probabilities @ space.evaluate(majorant))
    unit = float(4.0 ** np.round(np.log2(typical) / 2)) if 1e-6 < typical < np.inf else 1e-6
    proof = Proof(space, transitions, solution, 1 + majorant / unit)
    per_exit = 2 * proof.per_exit
    iteration = 2 * proof.iteration(solution.tol / 2) if per_exit.sum() < 1 else 0.0
    share = per_exit.sum() + iteration
    if not share < 0.5:
        # Any scale is too small, but the exits keep their proportions.
        return np.fmin(per_exit, 1.0) * _ENDLESS, min(iteration, 1.0) * _ENDLESS
    scale = max(unit, abs(mean) / (1 - share))
    return per_exit * scale, iteration * scale


def _majorant(node: Expr, args: list[Expr]) -> Expr:
    """At least a node's absolute value, and a polynomial where it is one."""
    match node.op:
        case "symbol":
            return node
        case "number":
            return number(abs(node.value))
        case "add" | "sub" | "min" | "max":
            return args[0] + args[1]
        case "if":
            return args[1] + args[2]
        case "mul":
            return args[0] * args[1]
        case "neg" | "abs":
            return args[0]
        case "div":
            is_plain = args[1] is node.args[1]
            return args[0] / (args[1] if is_plain else apply("abs", node.args[1]))
        case "pow" if node.args[1].op == "number" and node.args[1].value >= 0:
            power = node.args[1].value
            return args[0] ** power if power % 1 == 0 else 1 + args[0] ** np.ceil(power)
        case "ln" | "log10":
            counts = dict.fromkeys(symbols(node), (0.0, np.inf))
            if enclose(node.args[0], counts).low >= 1:
                return args[0]
    return apply("abs", node)
