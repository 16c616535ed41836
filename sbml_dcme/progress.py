"""Progress of long work, on standard error.

An analysis switches progress on or off with `showing`; the code below it only opens a `stage`.
"""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_QUIET_SECONDS = 1.0
_BRIEF_SECONDS = 0.2
_MANY = ("states", "rows", "flops", "time")
"""The units that are shown to three digits, as in 1.25M."""

_started: ContextVar[float | None] = ContextVar("started", default=None)


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Show or hide the stages opened inside. None shows them at a terminal or in a notebook."""
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    token = _started.set(time.monotonic() if progress else None)
    try:
        yield
    finally:
        _started.reset(token)


def is_showing() -> bool:
    """Whether stages are shown here."""
    return _started.get() is not None


class Stage:
    """One bar. It appears once the analysis has run for a second, unless the stage is brief."""

    def __init__(self, label: str, total: float | None, unit: str) -> None:
        self._options: dict[str, Any] = {"desc": label, "total": total, "unit": f" {unit}"}
        started = _started.get()
        self._due = math.inf
        if started is not None:
            self._due = max(started + _QUIET_SECONDS, time.monotonic() + _BRIEF_SECONDS)
        self._done: float = 0
        self._bar: Any = None

    def advance(self, amount: float = 1) -> None:
        """Record that `amount` more of the work is done."""
        self._done += amount
        if self._bar is not None:
            self._bar.update(amount)
        elif time.monotonic() > self._due:
            from tqdm import tqdm

            scaled = self._options["unit"].strip() in _MANY
            self._bar = tqdm(initial=self._done, leave=False, unit_scale=scaled, **self._options)

    def close(self) -> None:
        """Take the bar off the screen."""
        if self._bar is not None:
            self._bar.close()


@contextmanager
def stage(label: str, total: float | None = None, unit: str = "steps") -> Iterator[Stage]:
    """A named piece of work; call `advance` on it as the work goes."""
    current = Stage(label, total, unit)
    try:
        yield current
    finally:
        current.close()
