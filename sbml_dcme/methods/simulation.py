"""The method "simulation": exact runs by Gillespie's method."""

import math
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from sbml_dcme.arrays import Integers
from sbml_dcme.errors import AccuracyWarning, Remedy, StateSpaceTooLargeError, warn
from sbml_dcme.importer.model import Model, network_of
from sbml_dcme.machine import usable_memory
from sbml_dcme.methods.contract import Method
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.start import start_of
from sbml_dcme.network.network import Network
from sbml_dcme.options import check_whole, random_numbers
from sbml_dcme.results.simulation import Simulation
from sbml_dcme.statespace.events import starting_states

_ALWAYS_FITS = 1 << 26


class ExactRuns(Method):
    """Independent runs in which every firing is drawn."""

    description = "makes exact runs and needs no list of states"
    options: ClassVar = {"simulate": ("runs", "seed", "max_firings", "initial_distribution")}
    default_tol = 0.0

    def simulate(self, problem: Problem) -> Simulation:
        """The counts of the runs at the times."""
        from sbml_dcme.simulation.runs import run

        options, network, times = problem.options, problem.network, problem.times
        runs, max_firings = (check_whole(x, options.get(x)) for x in ("runs", "max_firings"))
        seed = options.get("seed")
        random = random_numbers(seed)
        seed = int(seed if isinstance(seed, Integral) else random.integers(2**53))
        _check_memory(runs, len(times), len(network.species))
        given, random = options.get("initial_distribution"), np.random.default_rng([seed, 1])
        starts = _starts(network, problem.model, given, runs, random)
        counts, networks, firings = run(network, starts, times, seed, max_firings)
        info = {"runs": runs, "seed": seed, "firings": firings}
        return Simulation(network, networks, times, counts, info)


def _starts(
    network: Network, model: Model, given: Any, runs: int, random: np.random.Generator
) -> Integers:
    if given is None:
        return starting_states(network, runs, random)
    origin = start_of(network, given, network_of(model))
    if (inherited := origin.bound + origin.estimate) > 0.25 / math.sqrt(runs):
        warn(
            f"`initial_distribution` may be off by {inherited:.1e}, which the standard errors "
            "leave out. Compute it more accurately.",
            AccuracyWarning,
        )
    return origin.states[random.choice(len(origin.states), runs, p=origin.probabilities)]


def _check_memory(runs: int, times: int, species: int) -> None:
    each = 4 * times * species + 8 * species + 64
    if runs * each > _ALWAYS_FITS and runs * each > (free := usable_memory()):
        fewer = max(1, free // (2 * each))
        raise StateSpaceTooLargeError(
            f"The counts of {runs:,} runs at {times:,} times would take {runs * each / 1e9:.3g} "
            "GB, more than is free.",
            remedies=[
                Remedy(f"Lower `runs`, as to runs={fewer}.", {"runs": fewer}),
                Remedy("Or ask for fewer times."),
            ],
        )
