"""The values of options, from text. A bad one raises `ArgumentTypeError`, which names the cause."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Container

_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?")
_MOST_POINTS = 1_000_000
_LABELLED = re.compile(r"\s*([^\W\d][\w.]*)\s*=(?!=)(.*)", re.DOTALL)
_PRIOR = re.compile(r"\s*(.+?)\s*=\s*(\w+)\(([^()]*)\)\s*")
_KINETICS = ("as_written", "combinatorial", "counts", "ode")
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


def numbers_or_draws(text: str) -> list[tuple[str, float | str]]:
    """The pairs of `a=1,b=gamma(4, 5)`."""
    return [(name, value if "(" in value else number(value)) for name, value in assignments(text)]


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


def steps(text: str) -> dict[str, int | float]:
    """The steps of `P=100,Q=10`."""
    pairs = assignments(text)
    if len(dict(pairs)) < len(pairs):
        raise ArgumentTypeError("a species is given two steps")
    return {name: count(value) for name, value in pairs}


def time_span(text: str) -> tuple[float, float, int | float]:
    """`END`, `START END` or `START END POINTS`, as a start, an end and a number of points."""
    parts = text.split()
    if not 1 <= len(parts) <= 3:
        raise ArgumentTypeError("give END, START END, or START END POINTS, as in --time 0 50 51")
    start, end = ("0", *parts) if len(parts) == 1 else parts[:2]
    return number(start), number(end), count(parts[2]) if len(parts) == 3 else 51


def axes(text: str) -> list[tuple[str, list[float]]]:
    """The parameters and values of `k=1,2,4`, `k=0:1:11` or `k=0.1:10:9:log`."""
    return [(name, _axis(values)) for name, values in assignments(text)]


def _axis(text: str) -> list[float]:
    if ":" not in text:
        return [number(part) for part in re.split(r"[,;\s]+", text)]
    parts = text.removesuffix(":log").split(":")
    points = count(parts[2]) if len(parts) == 3 else None
    if not isinstance(points, int) or not 2 <= points <= _MOST_POINTS:
        raise ArgumentTypeError(
            f"{text!r} is not START:END:POINTS or START:END:POINTS:log, with 2 points or more"
        )
    start, end = number(parts[0]), number(parts[1])
    shares = [point / (points - 1) for point in range(points)]
    if not text.endswith(":log"):
        spaced = [start * (1 - share) + end * share for share in shares]
    elif start > 0 and end > 0:
        spaced = [start ** (1 - share) * end**share for share in shares]
    else:
        raise ArgumentTypeError(f"{text!r} is on a logarithmic scale, so its ends must be positive")
    return [float(f"{value:.14g}") for value in spaced]


def observations(text: str) -> list[tuple[str, str]]:
    """The labels and expressions of `A,B*C,most=max(A, B)`."""
    parts, depth = [""], 0
    for char in text:
        depth += (char == "(") - (char == ")")
        if char == "," and not depth:
            parts.append("")
        else:
            parts[-1] += char
    matches = [(_LABELLED.fullmatch(part), part.strip()) for part in parts]
    return [(match[1], match[2].strip()) if match else (part, part) for match, part in matches]


def captures(text: str) -> float | str | dict[str, float | str]:
    """`0.3`, a name, or `M=0.3,P=eff`."""
    return resting_values(text) if "=" in text else _number_or_name(text)  # type: ignore[return-value]


def resting_values(text: str) -> bool | dict[str, float | str]:
    """True, or the values of `k=k0,dose=0`."""
    if not text.strip():
        return True
    pairs = assignments(text)
    if len(dict(pairs)) < len(pairs):
        raise ArgumentTypeError("a name is given two values")
    return {name: _number_or_name(value) for name, value in pairs}


def _number_or_name(text: str) -> float | str:
    return number(text) if re.fullmatch(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*", text) else text


def bounds(text: str) -> list[tuple[str, tuple[float | None, ...]]]:
    """The limits of `a=0.1:10,b=:5`."""
    pairs = []
    for name, value in assignments(text):
        if value.count(":") != 1:
            raise ArgumentTypeError(f"{value!r} is not of the form LOW:HIGH")
        ends = (None if end in ("", "inf") else number(end) for end in value.split(":"))
        pairs.append((name, tuple(ends)))
    return pairs


def prior(text: str) -> tuple[str, str, list[float], dict[str, float]]:
    """The parameter, the distribution's name and its arguments in `k=gamma(2,scale=3)`."""
    if not (match := _PRIOR.fullmatch(text)):
        raise ArgumentTypeError(f"{text!r} is not of the form k=lognorm(1,scale=10)")
    parts = [part.rpartition("=") for part in match[3].split(",") if part.strip()]
    plain = [number(value) for name, _, value in parts if not name]
    return match[1], match[2], plain, {k.strip(): number(v) for k, _, v in parts if k}
