"""The runs that one call makes: their seeds, their starts, and the work that they may take."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import (
    AccuracyWarning,
    ConvergenceError,
    Remedy,
    StateSpaceTooLargeError,
    collecting,
    warn,
)
from sbml_dcme.importer.model import network_of
from sbml_dcme.machine import thread_count, usable_memory
from sbml_dcme.methods.approximate import effort_of
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.simulation.cells import CellSimulator
from sbml_dcme.methods.start import start_of
from sbml_dcme.options import check_whole, random_numbers
from sbml_dcme.progress import showing
from sbml_dcme.simulation.runs import Runs, Simulator, TooManyFirings
from sbml_dcme.simulation.waiting import UnderWay
from sbml_dcme.statespace.events import starting_states
from sbml_dcme.work import WORK_PER_EFFORT

FEWEST_RUNS = 30
"""Fewer tell next to nothing of a distribution, so an effort that allows no more is refused."""

_WORK_PER_HOUR = 3.6e12
_LONGEST_HOURS = 8
"""Runs that the user has counted out are refused if they would take longer, unless `effort` says
that this is meant."""
_OVERRUN = 2.0
"""The default effort is stretched so far where that is what it takes to meet the tolerance."""
_QUICK_EFFORT = 10
"""More than this is not advice to be followed without a thought."""
_PILOT_RUNS = 4
_ALWAYS_FITS = 1 << 26
_MOST_FIRINGS = 10**9


class Job:
    """The runs for a problem. `runs` is the number that the user asked for, or None.

    `work` is what has been spent of the `budget`.
    """

    def __init__(self, problem: Problem, leaps: bool, simulator: Simulator | None = None) -> None:
        options, self.problem, self.leaps = problem.options, problem, leaps
        if simulator is None and problem.network.variation:
            simulator = CellSimulator(problem.model, problem.network)
        self.simulator = simulator or Simulator(problem.network)
        self._cells = simulator if isinstance(simulator, CellSimulator) else None
        self.network = self.simulator.network
        self.runs = check_whole("runs", options["runs"]) if "runs" in options else None
        self.max_firings = check_whole("max_firings", options.get("max_firings", _MOST_FIRINGS))
        seed = options.get("seed")
        random = random_numbers(seed)
        self.seed = int(seed if isinstance(seed, Integral) else random.integers(2**53))
        self.random = np.random.default_rng([self.seed, 1])
        self.budget, self.work = WORK_PER_EFFORT * effort_of(problem), 0.0

    @property
    def left(self) -> float:
        """The work that may still be spent."""
        return self.budget - self.work

    def starts(self, runs: int) -> Integers:
        """The counts of so many runs at time 0."""
        given = self.problem.options.get("initial_distribution")
        counts = None if given is None else self._sampled(given, runs)
        if self._cells:
            return self._cells.starts(runs, self.random, counts)
        return starting_states(self.network, runs, self.random) if counts is None else counts

    def visible(self, runs: Runs) -> Runs:
        """Runs without the hidden species in which cells that differ carry their draws."""
        return self._cells.visible(runs) if self._cells else runs

    def _sampled(self, given: Any, runs: int) -> Integers:
        network = self._cells.median if self._cells else self.network
        origin = start_of(network, given, network_of(self.problem.model))
        if (inherited := origin.bound + origin.estimate) > 0.25 / math.sqrt(runs):
            warn(
                f"`initial_distribution` may be off by {inherited:.1e}, which the errors of these "
                "runs leave out. Compute it more accurately.",
                AccuracyWarning,
            )
        return origin.states[self.random.choice(len(origin.states), runs, p=origin.probabilities)]

    def run(
        self,
        starts: Integers,
        times: Floats,
        fineness: float | None,
        allowance: float = math.inf,
        simulator: Simulator | None = None,
        under_way: UnderWay | None = None,
    ) -> Runs:
        """New runs. One that takes more work than its `allowance` raises `TooManyFirings`."""
        simulator = simulator or self.simulator
        most = int(min(self.max_firings, max(1.0, allowance / simulator.work_per_firing)))
        try:
            seed = self.random.integers(2**62)
            runs = simulator.run(starts, times, seed, most, fineness, under_way)
        except TooManyFirings as error:
            self.work += min(allowance, error.needs)
            if most < self.max_firings:
                raise Unaffordable(error.needs) from None
            raise
        self.work += runs.work + runs.overhead
        return runs

    def pilot(self, times: Floats, fineness: float | None, allowance: float) -> Runs:
        """A few runs that only show the work, and so give no warnings."""
        with collecting(), showing(False):
            starts = self.starts(min(_PILOT_RUNS, self.runs or _PILOT_RUNS))
            return self.run(starts, times, fineness, allowance)

    @property
    def allowance(self) -> float:
        """The most work that one of the result's runs may take."""
        return self.most_work / (self.runs or FEWEST_RUNS)

    @property
    def most_work(self) -> float:
        """What may be spent at all. That is more than the budget unless the user gave `effort`."""
        if "effort" in self.problem.options:
            return self.budget
        if self.runs:
            return _LONGEST_HOURS * _WORK_PER_HOUR * thread_count()
        return _OVERRUN * self.budget

    def refusal(self, work_per_run: float) -> ConvergenceError:
        """The error for runs that would take too long."""
        runs = self.runs or FEWEST_RUNS
        hours = runs * work_per_run / (_WORK_PER_HOUR * thread_count())
        sizes = (("days", hours / 24), ("hours", hours), ("minutes", 60 * hours))
        unit, size = next((one for one in sizes if one[1] >= 2), ("seconds", 3600 * hours))
        pace = f"about {float(f'{size:.2g}'):,g} {unit}" if size < math.inf else "far too long"
        remedies = [Remedy("Choose an earlier end, or hold abundant species with `fixed`.")]
        if self.runs and (fewer := int(self.budget / work_per_run)) >= FEWEST_RUNS:
            remedies.append(Remedy(f"Lower `runs`, as to runs={fewer}.", {"runs": fewer}))
        if size < math.inf:
            effort = float(f"{3 * runs * work_per_run / WORK_PER_EFFORT:.1g}")
            quick = {"effort": effort} if effort <= _QUICK_EFFORT else None
            remedies.append(Remedy(f"To wait for them, pass effort={effort:g}.", quick))
        return ConvergenceError(
            f"{'' if self.runs else 'Even '}{runs:,} runs would take {pace}, since reactions fire "
            "so often.",
            remedies=remedies,
        )

    def most_runs(self, times: int) -> float:
        """How many runs fit in memory, if the counts of each are kept at so many times.

        Raises if those that the user asked for do not.
        """
        species = len(self.network.species)
        each = (4 * times * species + 8 * species + 64) * (2 if self.leaps else 1)
        if self.runs and self.runs * each <= _ALWAYS_FITS:
            return self.runs
        most = usable_memory() // each
        if (runs := self.runs or FEWEST_RUNS) > most:
            fewer = max(1, most // 2)
            raise StateSpaceTooLargeError(
                f"The counts of {runs:,} runs at {times:,} times would take "
                f"{runs * each / 1e9:.3g} GB, more than is free.",
                remedies=[
                    Remedy(f"Lower `runs`, as to runs={fewer}.", {"runs": fewer}),
                    Remedy("Or ask for fewer times."),
                ],
            )
        return self.runs or max(FEWEST_RUNS, most // 2)

    def info(self, runs: Runs) -> dict[str, Any]:
        """What every result says of the runs that it is made of."""
        firings = runs.firings + round(runs.leapt)
        info = {"runs": len(runs.arrivals), "seed": self.seed, "firings": firings}
        return info | ({"exact_firings": runs.firings} if self.leaps else {})


class Unaffordable(Exception):
    """A run has used up its allowance. It `needs` about so much work."""

    def __init__(self, needs: float) -> None:
        super().__init__(needs)
        self.needs = needs
