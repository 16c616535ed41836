"""How many runs to make and how finely to leap, and the error that is left.

A *cell* is one species at one time. The *sampling error* holds for all counts and species at once,
with 99% confidence, by the inequality of Dvoretzky, Kiefer and Wolfowitz.

The *bias* of leaps is measured against a second set of runs, whose steps are twice as long. The
error is at least of first order in the step, so the bias of the shorter steps is at most the
distance between the two. Where a bias shows, the steps are halved again while the effort lasts.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.methods.approximate import ROUGH
from sbml_dcme.methods.simulation.job import FEWEST_RUNS, Job
from sbml_dcme.results.confidence import RISK
from sbml_dcme.simulation.runs import Runs

FINE, USUAL, COARSE = 0.25, 0.5, 0.7
"""The fineness of leaps where they are cheap, ordinarily, and where the effort is short."""
_FINEST = 1 / 40

AIM = 0.02
COMFORTABLE = 0.1
"""Unless the user gave a `tol`, runs are added to reach the aim, within this share of effort."""

_CHECK_COST = 0.6
"""What a run costs if its steps are twice as long. The exact firings become no fewer."""
_PRICING_RUNS = 8
_MARGIN = 0.98
_MEDIAN_RISK = 0.7
"""With this risk, the sampling error is about the typical distance instead of a bound on it."""


class Sampled(NamedTuple):
    """`values` by time, sample and species, which are worth so many `independent` samples."""

    values: NDArray[Any]
    independent: float
    runs: Runs


class Plan(NamedTuple):
    """So many `runs`, and `checks` with longer steps. `work` is for all of them."""

    runs: int
    checks: int
    fineness: float | None
    work: float


class Checked(NamedTuple):
    """A sample and the two parts of its error, by time."""

    sampled: Sampled
    fineness: float | None
    sampling: Floats
    bias: Floats

    @property
    def error(self) -> float:
        """The largest sum of the two."""
        return float((self.sampling + self.bias).max())

    def info(self) -> dict[str, Any]:
        """The figures for a result's `info`."""
        leaps = {"bias": float(self.bias.max()), "fineness": self.fineness}
        return {"sampling_error": float(self.sampling.max()), **(leaps if self.fineness else {})}

    def cause(self, job: Job) -> str:
        """For a warning, what limits the accuracy and what to do."""
        if self.bias.max() > self.sampling.max() / 4:
            return (
                f"About {self.bias.max():.2g} of that comes from the length of the leaps. Raise "
                '`effort`, or use method="simulation".'
            )
        runs = len(self.sampled.runs.arrivals)
        more = "Raise `runs`." if job.runs else "Raise `effort` to allow more."
        return f"It comes from making only {runs:,} run{'s' * (runs != 1)}. {more}"


def sampling_error(samples: float, cells: Any, risk: float = RISK) -> Any:
    """The most by which any P(X <= x) of so many cells is off, but for the risk."""
    return np.minimum(1.0, np.sqrt(np.log(2 * np.maximum(cells, 1) / risk) / (2 * samples)))


def distance(first: NDArray[Any], second: NDArray[Any]) -> float:
    """The largest difference in P(X <= x) between two samples, whose columns are species."""
    largest = 0.0
    for ours, theirs in zip(np.sort(first.T), np.sort(second.T), strict=True):
        for one, other in ((ours, theirs), (theirs, ours)):
            lead = np.arange(1, len(one) + 1) / len(one)
            lead -= np.searchsorted(other, one, "right") / len(other)
            largest = max(largest, float(lead.max()))
    return largest


def varying(values: NDArray[Any]) -> Any:
    """By time, the number of species that differ between samples."""
    return (values.max(axis=1) != values.min(axis=1)).sum(axis=1)


def discrepancy(first: Sampled, second: Sampled) -> Floats:
    """By time, the distance between two samples less what chance typically gives.

    It is 0 throughout if chance can explain all the distances.
    """
    samples, cells = 1 / (1 / first.independent + 1 / second.independent), varying(first.values)
    distances = np.array(
        [distance(*pair) for pair in zip(first.values, second.values, strict=True)]
    )
    if distances.max() <= sampling_error(samples, cells.sum()):
        return np.zeros(len(distances))
    return np.asarray(np.maximum(0.0, distances - sampling_error(samples, cells, _MEDIAN_RISK)))


def runs_for(error: float, cells: int, worth: float = 1.0) -> int:
    """The runs for a sampling error, where each is worth so many independent samples."""
    samples = math.log(2 * max(cells, 1) / RISK) / 2 / max(_MARGIN * error, 1e-9) ** 2
    return math.ceil(samples / worth)


def plan(job: Job, price: float, cells: int, worth: float = 1.0, most: float = math.inf) -> Plan:
    """What meets the tolerance, whatever the budget. A run has the `price` at the usual fineness.

    No more runs than `most` fit in memory.
    """
    tol, comfortable = job.problem.asked_tol, COMFORTABLE * job.budget
    needed = job.runs or int(min(most, max(FEWEST_RUNS, runs_for(tol or ROUGH, cells, worth))))
    wanted = needed if tol or job.runs else int(min(most, runs_for(AIM, cells, worth)))
    choices = [(FINE, 1.0, comfortable), (USUAL, 1.0, job.left / 3), (USUAL, 0.5, job.left)]
    for fineness, share, limit in [*choices, (COARSE, 0.5, math.inf)] if job.leaps else []:
        each = price * USUAL / fineness * (1 + _CHECK_COST * share)
        if each * (wanted if fineness == FINE else needed) <= limit or (job.runs and share < 1):
            runs = max(needed, min(wanted, int(comfortable / each)))
            return Plan(runs, math.ceil(share * runs), fineness, runs * each)
    runs = max(needed, min(wanted, int(comfortable / price)))
    return Plan(runs, 0, None, runs * price)


def sample(
    job: Job, chosen: Plan, draw: Callable[[int, float | None], Sampled], most: float = math.inf
) -> Checked:
    """Carry out as much of a plan as the effort allows, and improve on it if the error asks.

    `draw` makes so many runs at a fineness.
    """
    runs, checks, fineness, work = chosen
    share = 1.0 if job.runs else min(1.0, (job.most_work - job.work) / work)
    if work > 2 * job.most_work if job.runs else work * FEWEST_RUNS > runs * job.most_work:
        raise job.refusal(work / runs)
    runs, checks = (max(int(share * one), min(one, FEWEST_RUNS)) for one in (runs, checks))
    tol, coarse = job.problem.asked_tol, None
    while True:
        fine = draw(runs, fineness)
        bias = np.zeros(len(fine.values))
        if fineness and fine.runs.leapt:
            coarse = coarse or draw(checks, 2 * fineness)
            bias = discrepancy(fine, coarse)
        sampling = sampling_error(fine.independent, varying(fine.values))
        result = Checked(fine, fineness, sampling, bias)
        if fineness and bias.any() and result.error > (tol or AIM):
            fineness, coarse = fineness / 2, fine
            stretched = result.error > (tol or ROUGH) and not job.runs
            left = job.most_work - job.work if stretched else job.left
            if fineness < _FINEST or 2 * fine.runs.work > left:
                return result
            # Shorter steps can cost far more than double, where they turn a species exact.
            few = min(runs, _PRICING_RUNS)
            if draw(few, fineness).runs.work * runs / few > left:
                return result
        elif result.error > (tol or ROUGH) and not job.runs:
            wanted = 1.3 * (result.error / (tol or ROUGH)) ** 2
            more = min(wanted, job.left / fine.runs.work, most / runs)
            if more < min(wanted, 2.0):
                return result
            runs = int(more * runs)
        else:
            return result
