"""Random whole numbers: the sizes of bursts, and what events such as division leave.

A *draw* is an expression node whose `op` names a law. Its arguments are the law's parameters and,
last, a *chance*: a leaf that tells it from other draws of the same law. So two occurrences of one
node have the same value, and different nodes are independent. A draw cannot be evaluated.

All the laws are log-concave, so what a size exceeds a limit by, given that it reaches it, is
stochastically no larger than a fresh size. Their methods take arrays, which broadcast.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.network.expression import Expr, apply, chance, walk
from sbml_dcme.network.operators import DRAWS

_LARGEST = 1e15


class Law(ABC):
    """A law on 0, 1, 2 and so on. `demands` says in words which parameters are valid."""

    demands = "a mean that is finite and not negative"

    def is_valid(self, *parameters: Any) -> Flags:
        """Whether the parameters are as it `demands`."""
        return np.asarray((parameters[0] >= 0) & (parameters[0] < _LARGEST))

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
"""The laws that a network draws from."""


def draw(law: str, parameters: Sequence[Expr], serial: int) -> Expr:
    """A draw that is independent of those with other serial numbers."""
    return apply(law, *parameters, chance(serial))


def draws_in(*roots: Expr) -> list[Expr]:
    """The draws that occur, each after those that its parameters read."""
    return [node for node in walk(*roots) if node.op in DRAWS]


def parameters_of(node: Expr) -> tuple[Expr, ...]:
    """The parameters of a draw's law."""
    return node.args[:-1]
