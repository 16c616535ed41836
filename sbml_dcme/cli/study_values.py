"""The values of `--sweep` and `--observe`, from text."""

import re
from argparse import ArgumentTypeError

from sbml_dcme.cli.values import assignments, count, number

_MOST_POINTS = 1_000_000
_LABELLED = re.compile(r"\s*([^\W\d][\w.]*)\s*=(?!=)(.*)", re.DOTALL)


def axes(text: str) -> list[tuple[str, list[float]]]:
    """The parameters and values of `k=1,2,4`, `k=0:1:11` or `k=0.1:10:9:log`."""
    return [(name, _values(values)) for name, values in assignments(text)]


def _values(text: str) -> list[float]:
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
