"""Exact stochastic simulation, for models with too many states to list."""

import math
import time
from numbers import Integral
from typing import Any

import numpy as np

from sbml_dcme.arrays import Integers
from sbml_dcme.errors import AccuracyWarning, ModelError, StateSpaceTooLargeError, warn
from sbml_dcme.importer.model import Model, load, network_of
from sbml_dcme.machine import usable_memory
from sbml_dcme.methods.listed.course.start import start_of
from sbml_dcme.methods.problem import kept_part
from sbml_dcme.network.network import Network
from sbml_dcme.options import is_number, time_grid
from sbml_dcme.progress import showing
from sbml_dcme.results.distribution import generator_for
from sbml_dcme.results.result import made_from
from sbml_dcme.results.simulation import Simulation
from sbml_dcme.simulation.runs import run
from sbml_dcme.statespace.events import starting_states
from sbml_dcme.version import __version__

_ALWAYS_FITS = 1 << 26


def simulate(
    source: Any,
    start: float = 0,
    end: float | None = None,
    points: int = 51,
    *,
    times: Any = None,
    runs: int = 10_000,
    seed: Any = None,
    keep: Any = None,
    initial_distribution: Any = None,
    max_firings: int = 10**9,
    progress: bool | None = None,
) -> Simulation:
    """Independent exact runs of a model by Gillespie's method, with their statistical error.

    Args:
        source, start, end, points, times, keep, initial_distribution, progress: as for
            `time_course`.
        runs: the number of runs. Four times as many halve the error.
        seed: the same one gives the same runs, on any number of threads. By default one is drawn,
            and kept in `info["seed"]`.
        max_firings: the most firings of one run, so that a count that explodes ends in an error.
    """
    began = time.perf_counter()
    if end is None and times is None:
        raise ModelError(
            "The end time is missing. Give it as in simulate(model, 0, 50), "
            "or list the times as in times=[1, 10]."
        )
    times = time_grid(start, end, points, times)
    runs, max_firings = _whole("runs", runs), _whole("max_firings", max_firings)
    random = generator_for(0, seed)
    seed = int(seed if isinstance(seed, Integral) else random.integers(2**53))
    model = load(source)
    network = kept_part(network_of(model), keep)
    _check_memory(runs, len(times), len(network.species))
    starts = _starts(network, model, initial_distribution, runs, np.random.default_rng([seed, 1]))
    with showing(progress):
        counts, networks, firings = run(network, starts, times, seed, max_firings)
    info = {
        "runs": runs,
        "seed": seed,
        "firings": firings,
        "seconds": time.perf_counter() - began,
        "version": __version__,
    }
    return made_from(Simulation(network, networks, times, counts, info), model)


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


def _whole(name: str, value: Any) -> int:
    if not is_number(value) or not 1 <= value <= 1e18 or value != int(value):
        raise ModelError(f"`{name}` must be a whole number from 1 to 1e18, not {repr(value)[:80]}.")
    return int(value)


def _check_memory(runs: int, times: int, species: int) -> None:
    needed = runs * (4 * times * species + 8 * species + 64)
    if needed > _ALWAYS_FITS and needed > usable_memory():
        raise StateSpaceTooLargeError(
            f"The counts of {runs:,} runs at {times:,} times would take {needed / 1e9:.3g} GB, "
            "more than is free. Ask for fewer times, or lower `runs`."
        )
