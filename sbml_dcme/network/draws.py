"""Random whole numbers: the sizes of bursts, and what events such as division leave.

A *draw* is an expression node whose `op` names a law. Its arguments are the law's parameters and,
last, a *chance*: a leaf that tells it from other draws of the same law. So two occurrences of one
node have the same value, and different nodes are independent. A draw cannot be evaluated.

An event may also round or compare *continuous* draws, which are uniform or exponential.
Each is a shift and a multiple of a *standard* one: uniform from 0 to 1, or exponential of rate 1.

All the discrete laws are log-concave, so what a size exceeds a limit by, given that it reaches it,
is stochastically no larger than a fresh size. Their methods take arrays, which broadcast.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.errors import ModelError
from sbml_dcme.network.expression import ONE, ZERO, Expr, apply, chance, fold, symbol, walk
from sbml_dcme.network.interval_operators import Interval
from sbml_dcme.network.intervals import Box, enclose
from sbml_dcme.network.operators import COMPARISONS, DRAWS
from sbml_dcme.network.text import to_text

_LARGEST = 1e15
_ROUNDINGS = ("floor", "ceil", "trunc")
_MOST_LINES = 256


class Law(ABC):
    """A law on 0, 1, 2 and so on. `demands` says in words which parameters are valid."""

    demands = "a mean that is finite and not negative"

    def is_valid(self, *parameters: Any) -> Flags:
        """Whether the parameters are as it `demands`."""
        return np.asarray((parameters[0] >= 0) & (parameters[0] < _LARGEST))

    def support(self, *parameters: Any) -> tuple[Any, Any]:
        """The least and the greatest value that is possible. The latter may be infinite."""
        return 0.0, np.where(parameters[0] > 0, np.inf, 0.0)

    @abstractmethod
    def chances(self, sizes: Any, *parameters: Any) -> Floats:
        """The probability of each of the whole `sizes`, which may be negative."""

    @abstractmethod
    def tail(self, sizes: Any, *parameters: Any) -> Floats:
        """The probability of each size or more."""

    @abstractmethod
    def tail_slopes(self, sizes: Any, *parameters: Any) -> Floats:
        """The derivative of `tail` by the last parameter. The others are whole numbers."""

    def slopes(self, sizes: Any, *parameters: Any) -> Floats:
        """That of `chances`."""
        return self.tail_slopes(sizes, *parameters) - self.tail_slopes(sizes + 1, *parameters)

    @abstractmethod
    def moments(self, *parameters: Any) -> tuple[Any, Any]:
        """The mean and the variance. The parameters may be expressions."""

    @abstractmethod
    def sample(self, generator: np.random.Generator, *parameters: Any) -> Any:
        """A draw for each entry of the parameters."""


class _Geometric(Law):
    """geometric(b) has the mean b, and the chance b^m / (1 + b)^(m + 1) of m."""

    def chances(self, sizes: Any, *parameters: Any) -> Floats:
        return np.asarray((sizes >= 0) * self.tail(sizes, *parameters) / (1 + parameters[0]))

    def tail(self, sizes: Any, *parameters: Any) -> Floats:
        with np.errstate(all="ignore"):
            decay = np.log1p(np.divide(1.0, parameters[0]))
            return np.where(sizes > 0, np.exp(-sizes * decay), 1.0)

    def tail_slopes(self, sizes: Any, *parameters: Any) -> Floats:
        return np.asarray(sizes * self.chances(sizes - 1, *parameters) / (1 + parameters[0]))

    def moments(self, *parameters: Any) -> tuple[Any, Any]:
        (mean,) = parameters
        return mean, mean * (1 + mean)

    def sample(self, generator: np.random.Generator, *parameters: Any) -> Any:
        return generator.geometric(1 / (1 + parameters[0])) - 1


class _Poisson(Law):
    """poisson(mean)."""

    def chances(self, sizes: Any, *parameters: Any) -> Floats:
        from scipy.stats import poisson

        return np.asarray(poisson.pmf(sizes, *parameters))

    def tail(self, sizes: Any, *parameters: Any) -> Floats:
        from scipy.stats import poisson

        return np.asarray(poisson.sf(sizes - 1, *parameters))

    def tail_slopes(self, sizes: Any, *parameters: Any) -> Floats:
        return self.chances(sizes - 1, *parameters)

    def moments(self, *parameters: Any) -> tuple[Any, Any]:
        return parameters[0], parameters[0]

    def sample(self, generator: np.random.Generator, *parameters: Any) -> Any:
        return generator.poisson(*parameters)


class _Binomial(Law):
    """binomial(n, p) counts the successes in n trials."""

    demands = "a whole number of trials, and a probability between 0 and 1"

    def is_valid(self, *parameters: Any) -> Flags:
        trials, success = parameters
        return np.asarray(_is_count(trials) & (success >= 0) & (success <= 1))

    def support(self, *parameters: Any) -> tuple[Any, Any]:
        trials, success = np.rint(parameters[0]), parameters[1]
        return trials * (success == 1), trials * (success > 0)

    def chances(self, sizes: Any, *parameters: Any) -> Floats:
        from scipy.stats import binom

        return np.asarray(binom.pmf(sizes, np.rint(parameters[0]), parameters[1]))

    def tail(self, sizes: Any, *parameters: Any) -> Floats:
        from scipy.stats import binom

        return np.asarray(binom.sf(sizes - 1, np.rint(parameters[0]), parameters[1]))

    def tail_slopes(self, sizes: Any, *parameters: Any) -> Floats:
        trials, success = parameters
        return np.asarray(trials * self.chances(sizes - 1, np.maximum(trials - 1, 0), success))

    def moments(self, *parameters: Any) -> tuple[Any, Any]:
        trials, success = parameters
        return trials * success, trials * success * (1 - success)

    def sample(self, generator: np.random.Generator, *parameters: Any) -> Any:
        return generator.binomial(np.rint(parameters[0]).astype(np.int64), parameters[1])


class _Uniform(Law):
    """discrete_uniform(n) is one of 0 to n - 1."""

    demands = "whole limits, the lower one first"

    def is_valid(self, *parameters: Any) -> Flags:
        return np.asarray(_is_count(parameters[0]) & (parameters[0] > 0.5))

    def support(self, *parameters: Any) -> tuple[Any, Any]:
        return 0.0, np.rint(parameters[0]) - 1

    def chances(self, sizes: Any, *parameters: Any) -> Floats:
        count = np.rint(parameters[0])
        return np.asarray(((sizes >= 0) & (sizes < count)) / count)

    def tail(self, sizes: Any, *parameters: Any) -> Floats:
        count = np.rint(parameters[0])
        return np.asarray(np.clip((count - sizes) / count, 0, 1))

    def tail_slopes(self, sizes: Any, *parameters: Any) -> Floats:
        return self.chances(sizes, *parameters) * np.nan

    def moments(self, *parameters: Any) -> tuple[Any, Any]:
        (count,) = parameters
        return (count - 1) / 2, (count * count - 1) / 12

    def sample(self, generator: np.random.Generator, *parameters: Any) -> Any:
        return generator.integers(np.rint(parameters[0]).astype(np.int64))


def _is_count(value: Any) -> Any:
    with np.errstate(invalid="ignore"):
        is_whole = np.abs(value - np.rint(value)) <= 1e-12 * value
    return is_whole & (value < _LARGEST)


LAWS: dict[str, Law] = {
    "geometric": _Geometric(),
    "poisson": _Poisson(),
    "binomial": _Binomial(),
    "discrete_uniform": _Uniform(),
}
"""The discrete laws."""


def draw(law: str, parameters: Sequence[Expr], serial: int) -> Expr:
    """A draw that is independent of those with other serial numbers."""
    return apply(law, *parameters, chance(serial))


def draws_in(*roots: Expr) -> list[Expr]:
    """The draws that occur, each after those that its parameters read."""
    return [node for node in walk(*roots) if node.op in DRAWS]


def parameters_of(node: Expr) -> tuple[Expr, ...]:
    """The parameters of a draw's law."""
    return node.args[:-1]


def demands_of(law: str) -> str:
    """In words, the parameters that are valid for a law, discrete or continuous."""
    if law in LAWS:
        return LAWS[law].demands
    return "finite limits, the lower one first" if law == "uniform" else "a rate above 0"


class Line(NamedTuple):
    """The value `shift` + `slope` z, for the standard form z of a continuous `draw`, if any."""

    draw: Expr | None
    shift: Expr
    slope: Expr = ZERO


def line_of(node: Expr) -> Line:
    """A continuous draw in terms of its standard form. It is valid where the slope is positive."""
    if node.op == "uniform":
        return Line(node, node.args[0], node.args[1] - node.args[0])
    return Line(node, ZERO, ONE / node.args[0])


def typical(root: Expr) -> Expr:
    """An expression with a typical value, such as the mean, for each draw. For rough guesses."""

    def without_draw(node: Expr, args: list[Expr]) -> Expr:
        node = apply(node.op, *args) if args else node
        if node.op in LAWS:
            return ZERO + LAWS[node.op].moments(*parameters_of(node))[0]
        if node.op in DRAWS:
            return line_of(node).shift + line_of(node).slope / 2
        return node

    return fold(root, without_draw)


def enclose_drawn(formula: Expr, box: Box) -> Interval:
    """The range of a formula that may hold draws, over a box and all their outcomes."""
    ranges = dict(box)

    def ranged(node: Expr, args: list[Expr]) -> Expr:
        if node.op not in DRAWS:
            return apply(node.op, *args) if args else node
        own = symbol(f"draw {len(ranges)}")
        is_bounded = node.op in ("binomial", "discrete_uniform", "uniform")
        ranges[own.name] = (0.0, 1.0 if is_bounded else np.inf)
        if node.op == "uniform":
            ranges[own.name] = (0.0, np.nextafter(1.0, 0.0))
            return args[0] + (args[1] - args[0]) * own
        return own * (args[0] - float(node.op == "discrete_uniform")) if is_bounded else own

    return enclose(fold(formula, ranged), ranges)


def steps_in(*roots: Expr) -> dict[Expr, list[Line]]:
    """For each rounding or comparison of a continuous draw, the lines that it may step with.

    A rounding changes only where one of its lines passes a whole number, and a comparison only
    where one passes 0. Raises `ModelError` if a continuous draw is used in any other way.
    """
    steps: dict[Expr, list[Line]] = {}
    lines: dict[Expr, list[Line]] = {}
    for node in walk(*roots):
        tested = node.args[node.op == "if" :]
        if any(arg in lines for arg in node.args):
            parts = [lines.get(arg, [Line(None, arg)]) for arg in tested]
            found = _combined(node.op, parts)
            if found is None or (node.op == "if" and node.args[0] in lines):
                raise _not_whole(node)
            if node.op in (*_ROUNDINGS, *COMPARISONS):
                steps[node] = [line for line in found if line.draw]
            else:
                lines[node] = found
        elif node.op in DRAWS and node.op not in LAWS:
            lines[node] = [line_of(node)]
    for root in roots:
        if root in lines:
            raise _not_whole(root)
    return steps


def _combined(op: str, parts: list[list[Line]]) -> list[Line] | None:
    """The lines that an operator's value may follow, or None if it is not piecewise linear."""
    if op in (*_ROUNDINGS, "if", "min", "max"):
        return list(dict.fromkeys(line for part in parts for line in part))
    if op in ("neg", "abs"):
        mirrored = [Line(one.draw, -one.shift, -one.slope) for one in parts[0]]
        return mirrored + parts[0] * (op == "abs")
    op = "sub" if op in COMPARISONS else op
    if op not in ("add", "sub", "mul", "div") or len(parts[0]) * len(parts[1]) > _MOST_LINES:
        return None
    found = []
    for left, right in product(*parts):
        if op in ("add", "sub") and len({left.draw, right.draw} - {None}) < 2:
            slope = apply(op, left.slope, right.slope)
        elif op in ("mul", "div") and not right.draw:
            slope = apply(op, left.slope, right.shift)
        elif op == "mul" and not left.draw:
            slope = left.shift * right.slope
        else:
            return None
        found.append(Line(left.draw or right.draw, apply(op, left.shift, right.shift), slope))
    return found


def _not_whole(node: Expr) -> ModelError:
    return ModelError(
        f"{to_text(node)[:80]} (SBML's distrib) is not rounded to a whole number in a way that is "
        "supported. A uniform or exponential draw may be scaled and shifted, and must then be "
        "rounded with floor or ceil, or compared with a limit."
    )
