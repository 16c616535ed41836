"""The distribution of a model that has not yet been absorbed."""

from typing import Self

from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.questions import ErrorControl
from sbml_dcme.results.records import Record
from sbml_dcme.results.representation import Representation


class QuasiStationary(Distribution):
    """The distribution over the states that are not absorbed.

    From it, the time to absorption is exponential with rate `decay_rate`. `error_estimate` is the
    estimated total variation distance from the untruncated answer.
    """

    def __init__(
        self, law: Representation, decay_rate: float, control: ErrorControl | None = None
    ) -> None:
        super().__init__(law, control)
        self.decay_rate = decay_rate

    def _summary(self) -> str:
        return f"{super()._summary()}, decay rate {self.decay_rate:.7g}"

    def _findings(self) -> list[str]:
        decay = f"From this distribution the model is absorbed at the rate {self.decay_rate:.7g}."
        return [decay, *super()._findings()]

    def _subject(self, task: str) -> str:
        return "Quasi-stationary distribution"

    def _record(self) -> Record:
        record = super()._record()
        record.task, record.figures["decay_rate"] = "quasi_stationary", self.decay_rate
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return cls(cls._law_in(record), record.number("decay_rate"))
