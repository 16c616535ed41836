"""Time steps by Radau collocation, with all the stages of a step in one train.

Within a step the solution is a polynomial in time. The length of the step keeps its highest
Legendre coefficient small in every marginal, so the polynomial serves for any time in between.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from sbml_dcme.solvers.tensor.local import Stages
from sbml_dcme.solvers.tensor.sweeps import Sweeper, Unstable
from sbml_dcme.solvers.tensor.train import Train

_STAGES = 6
_MOST_SWEEPS = 6
_LARGEST_CHANGE = 0.6
"""Steps that change a core by more grow no longer: their ranks would cost more than they save."""
_SETTLED = 10
"""A sweep that changes no core by more than so many thresholds ends the step."""

_NODES = np.r_[-1.0, legendre.legroots(np.r_[np.zeros(_STAGES - 1), -1, 1]).real]
_COEFFICIENTS = np.linalg.inv(legendre.legvander(_NODES, _STAGES))
_DERIVATIVE = 2 * legendre.legvander(_NODES[1:], _STAGES - 1) @ legendre.legder(_COEFFICIENTS)


class Step(NamedTuple):
    """A finished step, and the length to try next."""

    sweeper: Sweeper
    length: float
    following: float

    def at(self, elapsed: float) -> Train:
        """The distribution at a time since the start of the step."""
        place = 2 * elapsed / self.length - 1
        return self.sweeper.train(legendre.legvander(place, _STAGES)[0] @ _COEFFICIENTS)

    def mean(self) -> Train:
        """The distribution averaged over the step."""
        return self.sweeper.train(_COEFFICIENTS[0])


def take_step(start: Sweeper, length: float, threshold: float) -> Step:
    """A step of `length`, or a shorter one if that is not accurate. `start` is left as it is."""
    growth = 2.0
    while True:
        sweeper = start.copy()
        settled, factor = _attempt(sweeper, length, threshold)
        if settled:
            return Step(sweeper, length, length * min(factor, growth))
        length, growth = length * min(max(factor, 0.1), 0.5), 1.0


def _attempt(sweeper: Sweeper, length: float, threshold: float) -> tuple[bool, float]:
    """Whether the sweeps settle on an accurate step, and by what factor its length could change."""
    sweeper.begin_step(_STAGES + 1)
    stages, inflow = Stages.of(_DERIVATIVE[:, 1:] / length), -_DERIVATIVE[:, 0] / length
    changes = [np.inf]
    for _ in range(_MOST_SWEEPS):
        try:
            changes.append(sweeper.sweep(stages, threshold, inflow))
        except Unstable:
            break
        highest = max(np.abs(part @ _COEFFICIENTS[-1]).sum() for part in sweeper.marginals) / 2
        factor = 0.85 * (threshold / max(highest, 1e-6 * threshold)) ** (1 / _STAGES)
        if factor < 0.7:
            return False, factor
        if len(changes) > 2 and changes[-1] <= _SETTLED * threshold:
            return True, min(factor, max(1.0, _LARGEST_CHANGE / (changes[1] + threshold)))
        if not changes[-1] < changes[-2] / 2:
            break
    return False, 0.5
