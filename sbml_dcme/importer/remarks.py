"""The choices made while reading a model."""

from dataclasses import dataclass, field


@dataclass
class Remarks:
    """Sentences for the user. `warnings` are the `notes` that the author may not have meant."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, sentence: str) -> None:
        """Record a choice that is clear."""
        self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        """Record a choice that is in doubt."""
        self.notes.append(sentence)
        self.warnings.append(sentence)
