"""Checks of the options that several public functions share."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError

Sizes = Mapping[str, int | None] | Iterable[int | None] | int | None

DEFAULT_TOL = 1e-9
SMALLEST_TOL = 1e-250
_MOST_POINTS = 1_000_000
_LATEST = 1e250


def check_tol(tol: Any) -> float:
    """`tol` as a float between 0 and 1."""
    if not is_number(tol) or not SMALLEST_TOL <= tol < 1:
        raise ModelError(
            f"tol must be a number below 1 and at least {SMALLEST_TOL:g}, such as 1e-9, "
            f"not {tol!r}."
        )
    return float(tol)


def check_max_states(max_states: Any) -> int | None:
    """`max_states` as a positive integer, or None."""
    return None if max_states is None else check_whole("max_states", max_states)


def check_whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """An option that counts something."""
    if not is_whole(value) or not least <= value <= most:
        limits = f"from {least} to {most:,.0f}" if most < math.inf else f"of at least {least}"
        raise ModelError(f"`{name}` must be a whole number {limits}, not {repr(value)[:80]}.")
    return int(value)


def check_share(name: str, value: Any) -> float:
    """An option that lies strictly between 0 and 1."""
    if not is_number(value) or not 0 < value < 1:
        raise ModelError(f"`{name}` must be a number between 0 and 1, not {repr(value)[:80]}.")
    return float(value)


def check_numbers(name: str, given: Any) -> Floats:
    """An option that is one finite number or several."""
    with suppress(ValueError):
        numbers = np.array(given, ndmin=1)
        if numbers.ndim == 1 and numbers.dtype.kind in "iuf" and np.isfinite(numbers).all():
            return numbers.astype(float)
    raise ModelError(f"`{name}` must be finite numbers, as in [0, 1, 2], not {repr(given)[:80]}.")


def random_numbers(seed: Any) -> np.random.Generator:
    """The generator for a user's `seed`."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"`seed` must be a whole number that is not negative, not {repr(seed)[:80]}."
        ) from None


def is_number(value: Any) -> bool:
    """Whether a value is a real number, and not True or False."""
    return isinstance(value, Real) and not isinstance(value, bool)


def is_whole(value: Any) -> bool:
    """Whether a value is a whole number that fits 64 bits, of whatever type."""
    return is_number(value) and abs(value) < 2**62 and value == int(value)


def check_times(times: Any) -> Floats:
    """`times`, a number or several, as an array that rises from 0 or later."""
    try:
        given = np.atleast_1d(list(times) if isinstance(times, Iterator) else times)
        values = given.astype(np.float64) if given.dtype.kind in "iufO" else None
    except (TypeError, ValueError, OverflowError):
        values = None
    if values is None or values.ndim != 1 or not 1 <= len(values) <= _MOST_POINTS:
        raise ModelError(
            f"times must be a list of one to a million numbers, as in [0, 1, 10], "
            f"not {repr(times)[:80]}."
        )
    for value in values[~((values >= 0) & (values <= _LATEST))][:1]:
        _check_time("Each of the times", value)
    for place in np.flatnonzero(np.diff(values) <= 0)[:1]:
        raise ModelError(
            f"times must be sorted in increasing order, but {values[place + 1]:g} follows "
            f"{values[place]:g}. Sort them and give each once."
        )
    return values + 0.0


def time_grid(start: Any, end: Any, points: Any, times: Any, call: str = "time_course") -> Floats:
    """`times` if they are given, else `points` evenly spaced times from `start` to `end`."""
    if times is not None:
        if end is not None or not isinstance(start, Real) or start != 0:
            raise ModelError("Give either times, or start and end, not both.")
        return check_times(times)
    if end is None:
        raise ModelError(
            f"The end time is missing. Give it as in {call}(model, 0, 50), "
            "or list the times as in times=[1, 10]."
        )
    start, end = _check_time("start", start), _check_time("end", end)
    if end < start:
        raise ModelError(f"The end time {end:g} is before the start {start:g}. Swap them.")
    least = 1 if end == start else 2
    if not is_whole(points) or not least <= points <= _MOST_POINTS:
        raise ModelError(
            f"points must be a whole number from {least} to a million, not {points!r}. "
            "For a single time, give times=[...]."
        )
    return np.unique(np.linspace(start, end, int(points)))


def _check_time(name: str, value: Any) -> float:
    if not is_number(value) or not -math.inf < value <= _LATEST:
        shown = f"{value:g}" if isinstance(value, float) else repr(value)[:80]
        hint = " For the limit of long times, use steady_state." if shown == "inf" else ""
        raise ModelError(f"{name} must be a finite number up to {_LATEST:g}, not {shown}.{hint}")
    if value < 0:
        raise ModelError(
            f"{name} must not be negative, but is {float(value):g}. The model starts at time 0."
        )
    return float(value)
