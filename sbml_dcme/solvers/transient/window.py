"""The part of a chain that matters for one step.

The *core* holds all but a negligible share of the probability, and the *window* is the core with
the states a few jumps from it. The window is smaller than the chain, and it leaves out the
unlikely states whose rates are the fastest. What starts or flows outside it counts as error.
"""

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.solvers.transient import kernels
from sbml_dcme.solvers.transient.chain import ChainWithSinks

_WORTHWHILE_SHARE = 0.9
_LARGE_CORE = 5000
"""Around a larger core, states much faster than its own are left out."""


class Window:
    """`inflows` and `vector` describe the window, the chain's sinks and one sink for the rest."""

    def __init__(
        self, chain: ChainWithSinks, vector: Floats, negligible: float, depth: int
    ) -> None:
        sizes = np.abs(vector[: chain.states])
        inside = np.ones(chain.length, bool)
        inside[: chain.states] = sizes >= _threshold(sizes, negligible)
        core = chain.outflow[inside[: chain.states]]
        ceiling = core.max() * (1.15 + (depth / 60) ** 2) if len(core) > _LARGE_CORE else np.inf
        allowed, queue = chain.outflow <= ceiling, np.empty(chain.states, np.int32)
        kernels.widen(chain.flows.indptr, chain.flows.indices, allowed, inside, queue, depth)
        self._kept, self._length = np.flatnonzero(inside), chain.length
        self.whole = len(self._kept) > _WORTHWHILE_SHARE * chain.length
        if self.whole:
            self.inflows, self.vector, self.dropped = chain.inflows, vector, 0.0
        else:
            places = np.full(chain.length, len(self._kept), np.int32)
            places[self._kept] = np.arange(len(self._kept))
            self.inflows = chain.restricted(self._kept[self._kept < chain.states], places)
            self.vector = np.append(vector[self._kept], 0.0)
            self.dropped = float(np.abs(vector[~inside]).sum())

    def escaped(self, vectors: Floats) -> float:
        """The most that has flowed out of the window at any of the times."""
        return 0.0 if self.whole else float(np.abs(vectors[:, -1]).max())

    def expand(self, vectors: Floats) -> Floats:
        """The window's vectors as vectors of the chain."""
        if self.whole:
            return vectors
        expanded = np.zeros((len(vectors), self._length))
        expanded[:, self._kept] = vectors[:, :-1]
        return expanded


def _threshold(sizes: Floats, negligible: float) -> float:
    """The largest power of 2 such that the sizes below it add up to at most `negligible`."""
    exponents = sizes.view(np.int64) >> 52
    below = np.cumsum(np.bincount(exponents, sizes))
    return 2.0 ** (int(np.searchsorted(below, negligible, side="right")) - 1023)
