"""The package's errors and warnings, and the helpers that word and issue them."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Remedy:
    """One thing to try after an error.

    `text` is the sentence in the message. `options` are the keywords that put it into effect when
    they are added to the same call, or None where no keyword does.
    """

    text: str
    options: dict[str, Any] | None = None


class DcmeError(Exception):
    """The base of every error that this package raises on purpose.

    `reason` says what went wrong, and `remedies` what may help, best first. The message is the two
    in a row.
    """

    def __init__(self, *args: object, remedies: Iterable[Remedy] = ()) -> None:
        super().__init__(*args)
        self.remedies = list(remedies)

    @property
    def reason(self) -> str:
        """What went wrong, without the remedies."""
        return Exception.__str__(self)

    @reason.setter
    def reason(self, text: str) -> None:
        self.args = (text,)

    def __str__(self) -> str:
        return " ".join([self.reason, *(remedy.text for remedy in self.remedies)])


class ModelError(DcmeError, ValueError):
    """The model or an option cannot be read or used."""


class UnsuitableError(ModelError):
    """The model is sound, but has a part that the chosen method cannot follow."""


class NoSteadyStateError(DcmeError):
    """The counts grow without end, or the rates depend on time."""


class StateSpaceTooLargeError(DcmeError):
    """The states needed do not fit in memory or within `max_states`.

    `limit` is the number of states that would have fitted, where that is known. `best` is the best
    result that was found, with its true error figures, or None.
    """

    limit: int | None = None
    best: Any = None
    best_kept_as = "the error's `best`"

    def __str__(self) -> str:
        kept = [] if self.best is None else [f"The best result is kept as {self.best_kept_as}."]
        return " ".join([self.reason, *kept, *(remedy.text for remedy in self.remedies)])


class ConvergenceError(DcmeError):
    """A solver did not reach its accuracy."""


class ModelWarning(UserWarning):
    """The model was read in a way that its author may not have meant."""


class OneStateWarning(ModelWarning):
    """Nothing can happen in the model's initial state."""


class AccuracyWarning(UserWarning):
    """The error of a result is, or may be, above `tol`."""


_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting() -> Iterator[list[Warning]]:
    """Keep what `warn` is given inside, in this thread, in a list instead of issuing it."""
    caught: list[Warning] = []
    token = _collected.set(caught)
    try:
        yield caught
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside this package."""
    if (caught := _collected.get()) is not None:
        caught.append(category(message))
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names joined by commas, cut short where there are many."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def unknown_name(kind: str, name: object, known: Iterable[str]) -> ModelError:
    """The error for a name that the model lacks, with the nearest name that it has."""
    known = list(known)
    folded = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).lower()[:200], folded, n=1)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    choices = f" Choose from: {listing(known, 20)}." if known else " The model has none."
    return ModelError(f"Unknown {kind} {str(name)[:200]!r}.{hint}{choices}")


def printable(text: str) -> str:
    """Text that cannot steer a terminal."""
    return "".join(char if char.isprintable() or char == "\n" else "?" for char in text)


def rounded_up(bound: float) -> str:
    """A bound to two digits, still a bound."""
    if bound in (0, 1):
        return f"{bound:.0f}"
    text = f"{bound:.1e}"
    return text if float(text) >= bound else f"{float(text) + 10.0 ** (int(text[4:]) - 1):.1e}"
