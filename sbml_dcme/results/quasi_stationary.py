"""The distribution of a model that has not yet been absorbed."""

from typing import Any

from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.network.network import Network
from sbml_dcme.results.distribution import Distribution


class QuasiStationary(Distribution):
    """The distribution over the states that are not absorbed.

    From it, the time to absorption is exponential with rate `decay_rate`. `error_estimate` is the
    estimated total variation distance from the untruncated answer.
    """

    def __init__(
        self,
        network: Network,
        states: NDArray[Any],
        probabilities: Floats,
        decay_rate: float,
        error_estimate: float,
    ) -> None:
        super().__init__(network, states, probabilities)
        self.decay_rate, self.error_estimate = decay_rate, error_estimate

    def _summary(self) -> str:
        return f"{super()._summary()}, decay rate {self.decay_rate:.7g}"
