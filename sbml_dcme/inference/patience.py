"""Tells the user, before the wait, that a likelihood is going to be slow."""

import time
from collections.abc import Iterator, Sequence
from contextvars import Context
from typing import TypeVar

from sbml_dcme.errors import ModelWarning, warn

Item = TypeVar("Item")

_MINUTE, _HOUR = 60.0, 3600.0
"""A fit takes some hundred likelihoods, so one that takes a minute makes it take hours."""

_FIRST_LOOK = 2.0
_SECONDS_TO_READ = 0.01
"""What it costs to read the model for one more condition, and to solve the smallest one."""


def foresee(seconds: float, cause: str) -> None:
    """Warn at once if work that is about to start should take so long that it matters.

    The message is coarse, so that Python shows it only once during a search.
    """
    if seconds < _MINUTE:
        return
    one, fit = ("minutes", "hours") if seconds < _HOUR else ("hours", "days or weeks")
    message = f"One likelihood will take {one}, and a fit {fit}. {cause}"
    Context().run(warn, message, ModelWarning)  # past any caller that collects warnings for later


def foresee_conditions(count: int, seconds_each: float = _SECONDS_TO_READ) -> None:
    """The same for so many conditions."""
    foresee(
        count * seconds_each,
        f"The columns that set parameters have {count:,} different rows, and the model is solved "
        "for each. Round those columns to a few values.",
    )


def watched(conditions: Sequence[Item]) -> Iterator[Item]:
    """The conditions in turn, with a warning if the first ones show that all will take long.

    The very first does not count, since the others share its states and its compiled code.
    """
    yield from conditions[:1]
    began, look = time.thread_time(), _FIRST_LOOK
    for done, condition in enumerate(conditions[1:], 1):
        yield condition
        if (spent := time.thread_time() - began) > look and done > 2:
            foresee_conditions(len(conditions), spent / done)
            look *= 10
