"""Measured cells: a table with a row per cell, matched to the species of a network."""

import difflib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.analysis.studies.observables import measurable_species
from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, ModelWarning, listing, warn
from sbml_dcme.inference.table_numbers import Column
from sbml_dcme.inference.table_text import RawTable, Row, is_comment, read_table
from sbml_dcme.network.network import Network
from sbml_dcme.results.distribution import column_name

_TIME = "time"
_DECORATION = re.compile(r"^#\s*|\s*(\(.*\)|(?<=.)\[.*\])$")
_LIKE_TIME = re.compile(
    r"t([\W_]+(s|sec|min|h|hr|d))?|time.*"
    r"|(.*[\W_])?(time|hour|hr|minute|day|second)s?([\W_].*)?"
)
_LIKE_FREQUENCY = re.compile(
    r"freq(uency)?|(n|no|num|number([\W_]of)?)?[\W_]*cells|n|(cell[\W_]*)?counts?"
    r"|weights?|probability"
)
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average", "median")


@dataclass(frozen=True)
class Cells:
    """The `counts` of `species` (columns) in each cell (rows), and its time if it has one."""

    species: tuple[str, ...]
    counts: Integers
    times: Floats | None
    labels: list[str]

    def describe(self, cell: int) -> str:
        """A cell for a message, as in `row 7 (M = 12)`."""
        parts = [f"{name} = {n}" for name, n in zip(self.species, self.counts[cell], strict=True)]
        if self.times is not None:
            parts.append(f"time {self.times[cell]:g}")
        return f"{self.labels[cell]} ({listing(parts)})"


def read_cells(data: Any, network: Network) -> Cells:
    """The cells in a DataFrame, a mapping of columns, a path or an open file."""
    known = {column_name(name, network): name for name in measurable_species(network)}
    headings = [*known, _TIME]

    def recognised(cells: list[str]) -> int:
        return sum(any(name != _TIME for name in _matches(cell, headings)[1]) for cell in cells)

    is_file = isinstance(data, str | os.PathLike) or hasattr(type(data), "read")
    table = read_table(data, recognised) if is_file else _from_frame(data)
    places = _places(table, headings)
    measured = [heading for heading in known if heading in places]
    if not measured:
        found = listing(repr(heading[:30]) for heading in table.header) or "nothing"
        raise ModelError(
            f"{table.name} has no column named after a species: it begins with {found}. "
            f"Head each column of counts with one of {listing(known, 20)}."
        )
    table = table._replace(rows=[row for row in table.rows if not is_comment(row.cells)])
    _check_rows(table)
    cells = Cells(
        tuple(known[heading] for heading in measured),
        np.column_stack([Column(table, places[heading]).counts() for heading in measured]),
        Column(table, places[_TIME]).times() if _TIME in places else None,
        [row.label for row in table.rows],
    )
    _warn_of_unused(table, places, headings, cells)
    _warn_of_chance_matches(table, places)
    return cells


def _from_frame(data: Any) -> RawTable:
    if not isinstance(data, pd.DataFrame | pd.Series | Mapping):
        raise ModelError(
            f"The data must be a DataFrame or a CSV file, not {type(data).__name__}. "
            "Give one row per cell and one named column per measured species."
        )
    try:
        frame = pd.DataFrame(data)
    except (OverflowError, TypeError, ValueError) as error:
        raise ModelError(f"The data must be equal columns of numbers, but: {error}.") from None
    for level, name in enumerate(frame.index.names):
        if isinstance(name, str) and name not in frame.columns:
            frame = frame.assign(**{name: frame.index.get_level_values(level)})
    if frame.shape[1] > 1:
        frame = frame.dropna(how="all")
    pairs = zip(frame.index, frame.to_numpy(object).tolist(), strict=True)
    rows = [Row(f"row {label}", cells) for label, cells in pairs]
    return RawTable("The data", [str(heading) for heading in frame.columns], rows)


def _plain(heading: str) -> str:
    """A heading without its unit, as in `time (min)`, and without RoadRunner's brackets."""
    return _DECORATION.sub("", heading.strip(" \ufeff\"'")[:200]).strip("[]")


def _matches(heading: str, headings: list[str]) -> tuple[int, list[str]]:
    """How loosely a heading matches, from 0 up, and those of `headings` that it matches."""
    spellings = (heading.strip(), _plain(heading))
    for looseness, spelling in enumerate(spellings):
        if spelling in headings:
            return 2 * looseness, [spelling]
        if alike := [name for name in headings if name.casefold() == spelling.casefold()]:
            return 2 * looseness + 1, alike
    return 0, []


def _places(table: RawTable, headings: list[str]) -> dict[str, int]:
    """The column of each of `headings` that has one. The closest spelling wins."""
    offers: dict[str, list[tuple[int, int]]] = {}
    for place, heading in enumerate(table.header):
        looseness, names = _matches(heading, headings)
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


def _check_rows(table: RawTable) -> None:
    if not table.rows:
        raise ModelError(f"{table.name} has no cells. Give one row per cell below the header.")
    for row in table.rows[-len(_SUMMARIES) :]:
        first = str(row.cells[0]).strip(" :")
        if first.lower() in _SUMMARIES and first != str(table.rows[0].cells[0]):
            raise ModelError(
                f"{table.name}, {row.label}, column 1: {first!r} marks a summary, not a cell. "
                "Remove the row."
            )


def _warn_of_unused(
    table: RawTable, places: dict[str, int], headings: list[str], cells: Cells
) -> None:
    """Extra columns are normal. Warn only of those that look as if they were meant to count."""
    absent = {name.casefold(): name for name in headings if name not in places}
    repeats = len(np.unique(cells.counts, axis=0)) < len(cells.counts)
    for place, heading in enumerate(table.header):
        if place in places.values():
            continue
        plain = _plain(heading).casefold()
        words = [word for word in re.split(r"[\W_]+", plain) if word in absent and word != _TIME]
        close = words or difflib.get_close_matches(plain, absent, n=1, cutoff=0.8)
        if _TIME in absent and _LIKE_TIME.fullmatch(plain):
            advice = "If the cells are snapshots of a time course, name it time."
        elif close:
            advice = f"If it holds {absent[close[0]]}, give it that name."
        elif _LIKE_FREQUENCY.fullmatch(plain) and not repeats:
            advice = "Each row counts as one cell: if the table is a histogram, repeat its rows."
        else:
            continue
        warn(f"{table.name}: the column {heading[:60]!r} is not used. {advice}", ModelWarning)


def _warn_of_chance_matches(table: RawTable, places: dict[str, int]) -> None:
    """A single letter in the other case, such as the time t or a position x, may be no species."""
    spelt = {name: _plain(table.header[place]) for name, place in places.items() if name != _TIME}
    has_exact = any(name == heading for name, heading in spelt.items())
    for name, heading in spelt.items():
        if len(name) == 1 and heading != name and (has_exact or heading == "t"):
            warn(
                f"{table.name}: the column {heading!r} is read as counts of the species {name}. "
                f"If it is, name it {name}; if not, give it another name, such as time.",
                ModelWarning,
            )
