"""A Markov chain with sinks, and what one step in time returns.

A *sink* is an extra state that nothing leaves. A *vector* holds the probability of each state and
then of each sink, and follows dp/dt = A p. Since exp(tA) never lengthens a vector in the 1-norm,
the errors of successive steps at most add up, and the error of a step is at most the integral of
the 1-norm of its *residual* dy/dt - A y. Every bound in this folder rests on these two facts.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats
from sbml_dcme.solvers.transient import kernels

EPSILON = float(np.finfo(np.float64).eps)
_MOST_OUTPUTS = 16
"""How many requested times one step may pass."""


class Inflows(NamedTuple):
    """Rates listed by destination, in compressed rows, and the total rate out of each row."""

    starts: NDArray[np.uint32]
    sources: NDArray[np.uint32]
    rates: Floats
    outflow: Floats

    @property
    def work(self) -> int:
        """The cost of one product with a vector. The unit of work takes about a nanosecond."""
        return len(self.rates) + 3 * len(self.outflow)


class ChainWithSinks:
    """`flows[i, j]` is the rate from state i to state j or, past the last state, to a sink."""

    def __init__(self, rates: Any, exits: Any, coordinates: NDArray[np.int32]) -> None:
        self.flows = sparse.hstack([sparse.csr_array(rates), sparse.csr_array(exits)], format="csr")
        self.flows.indptr = self.flows.indptr.astype(np.int32, copy=False)
        self.flows.indices = self.flows.indices.astype(np.int32, copy=False)
        self.coordinates = coordinates
        self.states, self.length = self.flows.shape
        self.outflow = self.flows @ np.ones(self.length)
        self.fastest = float(self.outflow.max())

    @cached_property
    def inflows(self) -> Inflows:
        """The whole chain, listed by destination."""
        return self.restricted(np.arange(self.states), np.arange(self.length, dtype=np.int32))

    def restricted(self, kept: NDArray[np.intp], places: NDArray[np.int32]) -> Inflows:
        """The flows out of the states `kept`, with each state or sink i renumbered `places[i]`."""
        flows, length = self.flows, int(places.max()) + 1
        most = int(np.diff(flows.indptr)[kept].sum())
        inflows = Inflows(
            np.zeros(length + 2, np.uint32),
            np.empty(most, np.uint32),
            np.empty(most),
            np.zeros(length),
        )
        kernels.list_by_destination(flows.indptr, flows.indices, flows.data, kept, places, *inflows)
        return inflows

    def vector(self, probabilities: Floats) -> Floats:
        """The vector with these probabilities of the states and empty sinks."""
        return np.concatenate([probabilities, np.zeros(self.length - self.states)])


@dataclass(frozen=True)
class Step:
    """The vectors at the requested times that a step passed and, in the last row, at its end.

    `error` bounds the 1-norm of what the step added to the error of any row. `rounding` is an
    allowance for rounding, which is not proved.
    """

    end: float
    vectors: Floats
    error: float
    rounding: float
    method: str


@dataclass
class Budget:
    """Shares out `tol` among the steps that cover `duration`, however many they turn out to be.

    Half goes by the steps' lengths and half by their number, so that the short first steps of a
    long run get enough.
    """

    tol: float
    duration: float
    steps: int = 0

    def share(self, length: float) -> float:
        """What the next step may use."""
        return self.tol / 2 * (length / self.duration + 30 / (self.steps + 31) ** 2)


def stops(now: float, length: float, times: Floats) -> Floats:
    """The requested times that a step of about `length` passes, and then the time of its end.

    `times` are sorted and later than `now`, and no step goes past the last.
    """
    last = times[min(len(times), _MOST_OUTPUTS) - 1]
    end = last if now + 1.05 * length >= last else max(now + length, np.nextafter(now, last))
    return np.append(times[: np.searchsorted(times, end)], end)
