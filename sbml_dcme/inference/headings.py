"""The headings of a table of cells: which column is which, and which only seem to be."""

import re
from collections.abc import Collection

from sbml_dcme.errors import ModelError, ModelWarning, warn
from sbml_dcme.inference.table_numbers import Column
from sbml_dcme.inference.table_text import RawTable

TIME = "time"
_DECORATION = re.compile(r"^#\s*|\s*(\(.*\)|(?<=.)\[.*\])$")
_LIKE_TIME = re.compile(
    r"t([\W_]+(s|sec|min|h|hr|d))?|time.*"
    r"|(.*[\W_])?(time|hour|hr|minute|day|second)s?([\W_].*)?"
)
_LIKE_LABEL = re.compile(r"cells?|id|index|well|nucleus")


def plain(heading: str) -> str:
    """A heading without its unit, as in `time (min)`, and without RoadRunner's brackets."""
    return _DECORATION.sub("", heading.strip(" \ufeff\"'")[:200]).strip("[]")


def is_time(heading: str) -> bool:
    """Whether a heading reads like that of the times, as `t_min` and `Hours` do."""
    return bool(_LIKE_TIME.fullmatch(plain(heading).casefold()))


def matches(heading: str, headings: list[str]) -> tuple[int, list[str]]:
    """How loosely a heading matches, from 0 up, and those of `headings` that it matches."""
    spellings = (heading.strip(), plain(heading))
    for looseness, spelling in enumerate(spellings):
        if spelling in headings:
            return 2 * looseness, [spelling]
        if alike := [name for name in headings if name.casefold() == spelling.casefold()]:
            return 2 * looseness + 1, alike
    return 0, []


def places_of(table: RawTable, headings: list[str], optional: list[str]) -> dict[str, int]:
    """The column of each of `headings` that has one. The closest spelling wins.

    A single letter in the other case, such as a position x, does not stand for an `optional` one.
    """
    offers: dict[str, list[tuple[int, int]]] = {}
    for place, heading in enumerate(table.header):
        looseness, names = matches(heading, headings)
        if looseness % 2:
            names = [name for name in names if len(name) > 1 or name not in optional]
        if len(names) > 1:
            raise ModelError(
                f"{table.name}, header, column {heading}: it could be {' or '.join(names)}. "
                "Spell it as the model does."
            )
        for name in names:
            offers.setdefault(name, []).append((looseness, place))
    for name, columns in offers.items():
        columns.sort()
        if len(columns) > 1 and columns[0][0] == columns[1][0]:
            raise ModelError(
                f"{table.name}, header: columns {columns[0][1] + 1} and {columns[1][1] + 1} are "
                f"both {name}. Keep one, or put the cells of both in one column."
            )
    return {name: columns[0][1] for name, columns in offers.items()}


def misnamed(columns: dict[str, Column], settable: list[str], derived: list[str]) -> dict[str, str]:
    """The columns that cannot hold the parameter or the rule-defined value of their name, and why.

    A compartment is often called `cell`, and so is the column that numbers the cells.
    """
    reasons = {}
    for name in (name for name in settable if name in columns):
        numbers = columns[name].readable()
        if not len(numbers):
            reasons[name] = f"It holds no numbers, so all cells have the model's {name}."
        elif _LIKE_LABEL.fullmatch(name.lower()):
            texts = columns[name].texts()
            numbered = all(map(str.isdigit, texts)) and 8 * len(set(texts)) > len(texts)
            if numbered or len(numbers) < len(texts):
                reasons[name] = (
                    f"It is taken for labels. If it holds values of {name}, write them with a "
                    "decimal point."
                )
    for name in derived:
        numbers = columns[name].readable()
        if ((numbers % 1 != 0) | (numbers < 0)).any():
            reasons[name] = "Only counts can be measured, and it has fractions or negative numbers."
    return reasons


def warn_of_chance_matches(table: RawTable, places: dict[str, int], known: Collection[str]) -> None:
    """A single letter in the other case, such as the time t or a position x, may be no species."""
    spelt = {name: plain(table.header[place]) for name, place in places.items() if name in known}
    has_exact = any(name == heading for name, heading in spelt.items())
    for name, heading in spelt.items():
        if len(name) == 1 and heading != name and (has_exact or heading == "t"):
            warn(
                f"{table.name}: the column {heading!r} is read as counts of the species {name}. "
                f"If it is, name it {name}; if not, give it another name, such as time.",
                ModelWarning,
            )
