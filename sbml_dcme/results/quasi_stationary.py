"""The distribution of a model that has not yet been absorbed."""

from typing import Any, Self

from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.network.network import Network
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.questions import Checker
from sbml_dcme.results.records import Record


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
        *,
        checker: Checker | None = None,
    ) -> None:
        super().__init__(network, states, probabilities, checker=checker)
        self.decay_rate, self.error_estimate = decay_rate, error_estimate

    def _summary(self) -> str:
        return f"{super()._summary()}, decay rate {self.decay_rate:.7g}"

    def _findings(self) -> list[str]:
        decay = f"From this distribution the model is absorbed at the rate {self.decay_rate:.7g}."
        return [decay, *super()._findings()]

    def _record(self) -> Record:
        record = super()._record()
        record.task, record.figures["decay_rate"] = "quasi_stationary", self.decay_rate
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        result = super()._from_record(record)
        result.decay_rate = record.number("decay_rate")
        return result
