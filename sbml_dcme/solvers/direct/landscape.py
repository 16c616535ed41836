"""The direct solver's steady state.

Within a closed class, the probabilities are proportional to the time spent in each state between
leaving the reference and returning to it: one solve with the chain stopped at the references.
"""

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.solvers.classes import likeliest, likely_states, walk_from
from sbml_dcme.solvers.direct.system import DirectSystem, times_power_of_two

_UNLIKELY = 1e-3
_HUGE = 1e290


class DirectLandscape:
    """The `Backend` of `stationary` that eliminates states."""

    method = "direct"
    iteration_error = 0.0

    def __init__(
        self,
        rates: csr_array,
        coordinates: np.ndarray,
        classes: np.ndarray,
        start: int,
        *,
        guess: np.ndarray | None = None,
        plan: object = None,
    ) -> None:
        self._rates, self._classes = rates, classes
        self.references = likely_states(rates, classes, start, guess)
        if guess is not None:
            # A guess from other parameters can be so unlikely that doubles would overflow.
            self.references = walk_from(rates, classes, self.references)
        self._system = DirectSystem(
            rates, np.zeros(len(classes)), coordinates, stops=self.references, plan=plan
        )
        self.plan = self._system.plan
        # With several classes, a state that is negligible in one may not be so in another.
        self._scale = 1 / rates.data.max(initial=1e-300) if len(self.references) > 1 else None
        self.within_classes = self._within_classes()
        self.weights = self._weights(start)
        modes = likeliest(classes, self.within_classes)
        if (self.within_classes[self.references] < _UNLIKELY * self.within_classes[modes]).any():
            self.references = modes
            self._system.stop_at(modes)

    def occupation(self, b: np.ndarray) -> np.ndarray:
        """x with x M = b, for the chain stopped at the references."""
        return self._system.occupation(b)

    def accumulated(self, b: np.ndarray) -> np.ndarray:
        """u with M u = b, for the chain stopped at the references."""
        return self._system.accumulated(b)

    def _within_classes(self) -> np.ndarray:
        leaving = self._rates[self.references]
        totals = np.where(np.diff(leaving.indptr) > 0, leaving.sum(axis=1), 1.0)
        chances = leaving.data / np.repeat(totals, np.diff(leaving.indptr))
        first = np.bincount(leaving.indices, chances, minlength=len(self._classes))
        times, exponents = self._system.solve(first, left=True, scale=self._scale)
        groups = self._classes + 1
        if exponents is None and times.max() < _HUGE and totals.min() > 1 / _HUGE:
            times[self.references] = 1 / totals
        else:
            exponents = np.zeros(len(times), dtype=np.int64) if exponents is None else exponents
            fractions, powers = np.frexp(totals)
            times[self.references], exponents[self.references] = 1 / fractions, -powers
            times = _relative_to_largest(times, exponents, groups)
        sums = np.bincount(groups, times)
        sums[0] = np.inf
        return times / sums[groups]

    def _weights(self, start: int) -> np.ndarray:
        """The flow from the transient states into each class, over all time."""
        classes, count = self._classes, len(self.references)
        if count == 1 or classes[start] >= 0:
            return (np.arange(count) == max(classes[start], 0)).astype(float)
        source = (np.arange(len(classes)) == start).astype(float)
        times, exponents = self._system.solve(source, left=True, scale=self._scale)
        jumps = self._rates.tocoo()
        entering = (classes[jumps.row] < 0) & (classes[jumps.col] >= 0)
        sources, entered = jumps.row[entering], classes[jumps.col[entering]]
        flows = times[sources] * jumps.data[entering]
        if exponents is not None:
            flows = times_power_of_two(flows, exponents[sources])
        return np.bincount(entered, flows, minlength=count) / flows.sum()


def _relative_to_largest(
    values: np.ndarray, exponents: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """values * 2**exponents, scaled so that the largest of each group is near 1."""
    fractions, powers = np.frexp(values)
    powers = np.where(values > 0, powers + exponents, -(1 << 60))
    largest = np.full(groups.max() + 1, -(1 << 60))
    np.maximum.at(largest, groups, powers)
    return times_power_of_two(fractions, powers - largest[groups])
