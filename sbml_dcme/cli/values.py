"""The values of options, from text. A bad one raises `ArgumentTypeError`, which names the cause."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Container

_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?")
_KINETICS = ("as_written", "combinatorial", "counts")
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def number(text: str) -> float:
    """A finite number."""
    text = text.strip().replace("\u2212", "-")
    if _DECIMAL_COMMA.fullmatch(text):
        raise ArgumentTypeError(
            f"{text!r} has a comma. Write a decimal point, not a decimal comma "
            f"({text.replace(',', '.')}), and no separator between thousands"
        )
    try:
        value = float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number") from None
    if not math.isfinite(value):
        raise ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def count(text: str) -> int | float:
    """A number, as an integer if it is whole. Whoever uses it says what is wrong with others."""
    value = number(text)
    return int(value) if value.is_integer() else value


class Names(list[str]):
    """The names in a `text`."""

    text: str

    def among(self, known: Container[str]) -> list[str]:
        """The names, given that those `known` may hold spaces and commas."""
        readings = ([self.text.strip()], [part.strip() for part in self.text.split(",")])
        return next((words for words in readings if all(x in known for x in words)), list(self))


def names(text: str) -> Names:
    """Names separated by commas or spaces. One in double quotes may hold either."""
    found = Names(quoted or bare for quoted, bare in re.findall(r'"([^"]+)"|([^,\s]+)', text))
    if not found:
        raise ArgumentTypeError("no name is given")
    found.text = text
    return found


def kinetics(text: str) -> str:
    """One way to read the laws, or several joined by commas."""
    for word in names(text):
        if word not in _KINETICS:
            raise ArgumentTypeError(f"{word!r} is not one of {', '.join(_KINETICS)}")
    return ",".join(names(text))


def assignments(text: str) -> list[tuple[str, str]]:
    """The pairs of `a=1,b=2`. A comma that no `name=` follows stays in its value."""
    pairs, text = [], text.strip(" ,;")
    parts = re.split(r"[,;\s]+(?=[^\W\d][\w.]*\s*=)", text)
    if any(part.count("=") != 1 for part in parts):  # display names may be any text
        parts = re.split(r"[,;](?=[^,;=]*[^,;=<>!]=(?!=))", text)
    for part in parts:
        name, equals, value = part.partition("=")
        if not (equals and name.strip() and value.strip()):
            raise ArgumentTypeError(f"{part!r} is not of the form NAME=VALUE")
        pairs.append((name.strip(), value.strip()))
    return pairs


def named_numbers(text: str) -> list[tuple[str, float]]:
    """The pairs of `a=1,b=2.5`."""
    return [(name, number(value)) for name, value in assignments(text)]


def splits(text: str) -> list[tuple[str, bool]]:
    """The pairs of `J1,J2=false`; a name alone means true."""
    pairs = []
    for part in names(text):
        name, equals, value = part.partition("=")
        if equals and value.lower() not in _TRUTHS:
            raise ArgumentTypeError(f"{part!r} must be {name}=true or {name}=false")
        pairs.append((name, _TRUTHS[value.lower()] if equals else True))
    return pairs


def sizes(text: str) -> dict[str, int | float] | list[int | float]:
    """MEG sizes by name or in order; an empty list if none is given."""
    if "=" not in text:
        return [count(part) for part in text.replace(",", " ").split()]
    pairs = assignments(text)
    if len(dict(pairs)) < len(pairs):
        raise ArgumentTypeError("a MEG is given two sizes")
    return {name: count(value) for name, value in pairs}


def time_span(text: str) -> tuple[float, float, int | float]:
    """`END`, `START END` or `START END POINTS`, as a start, an end and a number of points."""
    parts = text.split()
    if not 1 <= len(parts) <= 3:
        raise ArgumentTypeError("give END, START END, or START END POINTS, as in --time 0 50 51")
    start, end = ("0", *parts) if len(parts) == 1 else parts[:2]
    return number(start), number(end), count(parts[2]) if len(parts) == 3 else 51
