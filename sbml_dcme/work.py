"""Counts the work of a call, so that it can be limited.

Work is counted and not timed, so that whatever is decided from it repeats on any machine. A unit
takes about a nanosecond on one core. The long loops say what they `spend`, in the calling thread.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from sbml_dcme.errors import DcmeError

WORK_PER_EFFORT = 7e10
"""Half a minute on two cores."""

_GRACE = 1.25
"""After an interruption the work may grow by this factor, to gather what was found so far."""


@dataclass
class Meter:
    """The work `spent` so far. Past the `limit`, `check` may give an error to end it with."""

    limit: float
    check: Callable[[], DcmeError | None]
    spent: float = 0.0
    error: DcmeError | None = None


_meters: ContextVar[tuple[Meter, ...]] = ContextVar("meters", default=())


@contextmanager
def metered(
    limit: float = math.inf, check: Callable[[], DcmeError | None] = lambda: None
) -> Iterator[Meter]:
    """Count the work inside. Once interrupted it ends in that error, whoever caught it."""
    meter = Meter(limit, check)
    token = _meters.set((*_meters.get(), meter))
    try:
        yield meter
    finally:
        _meters.reset(token)
    if meter.error:
        raise meter.error


def spend(work: float) -> None:
    """Record work, and raise the error of a meter that allows no more."""
    for meter in _meters.get():
        meter.spent += work
    for meter in _meters.get():
        if meter.spent > meter.limit:
            meter.limit = math.inf  # the check may work too
            meter.error = meter.error or meter.check()
            if meter.error:
                meter.limit = _GRACE * meter.spent
                raise meter.error
