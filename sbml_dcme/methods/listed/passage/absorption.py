"""What becomes of the process within one truncation.

A state outside the target is *stranded* if it is known never to lead there, and otherwise *live*.
From the live states the process *arrives*, is stranded, or *escapes* through an exit. The chances
and times of these come from solves that only add non-negative numbers.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.bounds.passage import PassageBound, passage_bound
from sbml_dcme.bounds.reachability import is_ruled_out
from sbml_dcme.methods.start import Start
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import Expr
from sbml_dcme.network.network import Network
from sbml_dcme.solvers.absorbing import Absorbing, absorbing
from sbml_dcme.solvers.classes import among, reaching
from sbml_dcme.solvers.transient.chain import ChainWithSinks
from sbml_dcme.truncation.states import Solved, Truncation, sink_rates

MARGIN = 0.01
"""The share of `tol` that the estimate must meet."""

_MOST_PATTERNS = 16
_NOISE = {"direct": 1e-11, "multilevel": 1e-7}


class Absorption(NamedTuple):
    """The chances of arriving and escaping, and the `mean` and `sd` of the time until any end.

    `weighted` is the chance of escaping with each path weighted by its time or by the square of it,
    whichever gives more: about the relative error of `mean` and `sd`. `times` is by state.
    """

    arrives: float
    escapes: float
    weighted: float
    mean: float
    sd: float
    times: Floats
    method: str = "direct"


class Passage(Solved):
    """A truncation of `network` stopped at `target`, with its `start` outside the target."""

    lasts = False

    def __init__(
        self, truncation: Truncation, network: Network, target: Expr, start: Start, tol: float
    ) -> None:
        self._network, self._start = network, start
        self.truncation, self.target, self.space = truncation, target, truncation.space
        self.inside: Flags = self.space.evaluate(target) != 0
        places = self.space.locate(start.states)
        self.start: Floats = np.bincount(places, start.probabilities, len(self.space)).astype(float)
        self._tol = tol

    def on(self, truncation: Truncation) -> Passage:
        """The same passage on other states."""
        return Passage(truncation, self._network, self.target, self._start, self._tol)

    @cached_property
    def hopeful(self) -> Flags:
        """The states outside the target that can reach it within the truncation."""
        return reaching(self.truncation.transitions.rates, self.inside) & ~self.inside

    @cached_property
    def live(self) -> Flags:
        """The hopeful states, and those with a way to an exit that may yet lead to the target.

        States that lack the same species are ruled out together.
        """
        space, transitions = self.space, self.truncation.transitions
        unsure = (transitions.leaving > 0) & ~self.hopeful
        places = np.flatnonzero(unsure)
        _, kinds, counts = np.unique(
            space.states[places] == 0, axis=0, return_inverse=True, return_counts=True
        )
        for kind in np.argsort(-counts)[:_MOST_PATTERNS]:
            alike = places[kinds.ravel() == kind]
            origins = space.states[alike].astype(np.int64)
            unsure[alike] = not is_ruled_out(space.network, space.groups, self.target, origins)
        return reaching(transitions.rates, unsure | self.hopeful) if unsure.any() else self.hopeful

    @cached_property
    def can_strand(self) -> bool:
        """Whether any state is neither live nor in the target."""
        return not (self.live | self.inside).all()

    @cached_property
    def absorption(self) -> Absorption:
        """The absorption from the start."""
        transitions = self.truncation.transitions
        return self._absorption(transitions.rates, transitions.leaving, self.live)

    @cached_property
    def closed_absorption(self) -> Absorption:
        """The absorption where nothing escapes, since the exits are blocked or redirected."""
        rates = self.truncation.closed.rates
        hopeful = reaching(rates, self.inside) & ~self.inside
        return self._absorption(rates, np.zeros(len(self)), hopeful)

    @cached_property
    def weights(self) -> Floats:  # type: ignore[override]
        """The time in each state. The ends count as the states before them, so that they stay."""
        times, rates = self.absorption.times, self.truncation.transitions.rates
        times = np.nan_to_num(times, nan=1e300, posinf=1e300)
        times /= times.max() or 1.0
        if self.is_box or not times.any():
            return times
        outflow = rates.sum(axis=1) + self.truncation.transitions.leaving
        return times + ~self.live * (rates.T @ times) / (times @ outflow / times.sum() or 1.0)

    @cached_property
    def estimate(self) -> float:  # type: ignore[override]
        """The relative error that the exits may cause."""
        absorption = self.absorption
        error = absorption.escapes / max(absorption.arrives, 1e-300)
        if self.can_strand:
            return error
        error = max(error, absorption.weighted)
        if not 0 < error <= self._tol or math.isinf(absorption.mean):
            return error
        # An escape cuts short the stay in a mode that is rarely entered. The closed chain does not.
        closed = self.closed_absorption
        change = max(abs(1 - absorption.mean / closed.mean), abs(1 - absorption.sd / closed.sd))
        return max(error, change * (change > max(_NOISE[absorption.method], _NOISE[closed.method])))

    @cached_property
    def bound(self) -> PassageBound:
        """The proved intervals of the probability and the mean."""
        transitions, is_settled = (
            self.truncation.transitions,
            bool((self.live == self.hopeful).all()),
        )
        times, is_exact = (
            np.where(self.hopeful, self.absorption.times, 0),
            self.absorption.method == "direct",
        )
        chain = self._network, self.space, transitions, self.target, times
        return passage_bound(
            *chain, start=self.start, is_exact=is_exact, strands_for_good=is_settled
        )

    def is_proved(self, tol: float) -> bool:
        """Whether the estimate, which covers `sd` too, and the proof both meet their marks."""
        return self.estimate <= tol and not self.bound.reason and self.stricter <= tol

    @property
    def stricter(self) -> float:
        """The exits' part of the proved error, where there is one. It needs no margin."""
        is_useful = self.searches and not self.bound.reason
        return float(self.bound.per_exit.sum()) * 2 * MARGIN if is_useful else self.estimate

    @property
    def origins(self) -> Integers:
        """Where the mean is infinite anyway, nothing beyond the exits matters more than they do."""
        return super().origins[: int(not self.can_strand and self.absorption.escapes > 0)]

    def look_up(self, origin: Integers, states: NDArray[Any]) -> tuple[Flags, Flags]:
        """A path that ends in the target has found nothing new."""
        arrived = evaluate_on_states(self.target, self.space.network.species, states) != 0
        reached, usual = super().look_up(origin, states)
        return reached | arrived, usual | arrived

    def chain(self) -> ChainWithSinks:
        """The chain whose sinks take what escapes and may yet arrive."""
        transitions = self.truncation.transitions
        moving = sparse.diags_array(self.live.astype(np.float64))
        rates, exits = moving @ transitions.rates, moving @ sink_rates(transitions)
        return ChainWithSinks(rates.sorted_indices(), exits, self.space.coordinates)

    def arrivals(self) -> tuple[float, float]:
        """The mean and sd of the time, among the paths that arrive within the truncation."""
        transitions = self.truncation.transitions
        solver, ends, start = self._system(transitions.rates, transitions.leaving, self.hopeful)
        with np.errstate(all="ignore"):
            chances = solver.accumulated(ends[:, 0])
            first = solver.accumulated(chances / _mean_over(start, chances))
            mean = _mean_over(start, first)
            second = 2 * _mean_over(start, solver.accumulated(first / mean))
            return mean, mean * np.sqrt(np.fmax(0.0, second / mean - 1))

    def _absorption(self, rates: sparse.csr_array, leaving: Floats, live: Flags) -> Absorption:
        everywhere = np.zeros(len(live))
        if not self.start[live].any():
            return Absorption(0.0, 0.0, 0.0, math.inf, math.inf, everywhere)
        solver, ends, start = self._system(rates, leaving, live)
        times = solver.occupation(start)
        with np.errstate(all="ignore"):
            mean, everywhere[live] = float(times.sum()), times
            if not mean < 1e300:
                arrives, _, escapes = _mean_over(start, solver.accumulated(ends))
                return Absorption(arrives, escapes, escapes, math.inf, math.inf, everywhere)
            (arrives, _, escapes), again = times @ ends, solver.occupation(times / mean)
            weighted = again @ ends[:, 2]
            if escapes:
                weighted = np.fmax(weighted, solver.occupation(again / again.sum()) @ ends[:, 2])
        sd = mean * math.sqrt(max(0.0, 2 * again.sum() / mean - 1))
        return Absorption(arrives, escapes, weighted, mean, sd, everywhere, solver.method)

    def _system(
        self, rates: sparse.csr_array, leaving: Floats, live: Flags
    ) -> tuple[Absorbing, Floats, Floats]:
        """The chain of some states, their rates towards each end, and the start on them."""
        ends = rates @ np.column_stack([self.inside, ~live & ~self.inside]).astype(np.float64)
        ends = np.column_stack([ends, leaving])[live]
        solver = absorbing(among(rates, live), ends.sum(axis=1), self.space.coordinates[live])
        return solver, ends, self.start[live]


def _mean_over(start: Floats, values: Floats) -> Any:
    """States that the start lacks do not count, even where their values are infinite."""
    return start[start > 0] @ values[start > 0]
