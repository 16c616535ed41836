"""Measured cells: a table with a row per cell, whose columns are matched to a model.

A column holds counts of a species, of a rule-defined value or of an observed expression; the time;
a parameter's value in each cell; or a number that `capture` reads. Any other column is *unused*,
and gives a warning if it could mean something.
"""

import difflib
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, ModelWarning, listing, warn
from sbml_dcme.importer.model import Model, network_of
from sbml_dcme.inference.chain import distinct_rows
from sbml_dcme.inference.table_numbers import MISSING, Column
from sbml_dcme.inference.table_text import RawTable, is_comment, read_table
from sbml_dcme.network.expression import symbols
from sbml_dcme.network.names import find_id
from sbml_dcme.results.names import column_name

TIME = "time"
_DECORATION = re.compile(r"^#\s*|\s*(\(.*\)|(?<=.)\[.*\])$")
_LIKE_TIME = re.compile(
    r"t([\W_]+(s|sec|min|h|hr|d))?|time.*"
    r"|(.*[\W_])?(time|hour|hr|minute|day|second)s?([\W_].*)?"
)
_LIKE_FREQUENCY = re.compile(
    r"freq(uency)?|(n|no|num|number([\W_]of)?)?[\W_]*cells|n|(cell[\W_]*)?counts?"
    r"|weights?|probability"
)
_LIKE_CONDITION = re.compile(r"dos(e|age)|conc|condition|treat|strain|genotype|induc|volume")
_LIKE_CAPTURE = re.compile(r"captur|efficien|detect|size[\W_]*factor")
_LIKE_LABEL = re.compile(r"cells?|id|index|well|nucleus")
SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average", "median")
_MOST_LEVELS, _CHANCE = 12, 1e-4


@dataclass(frozen=True)
class Cells:
    """The `counts` in each cell (rows) of what is `measured` (columns): labels to expressions.

    `values` has the columns that give a parameter or a capture, and `unused` names the others.
    Cells that are `indexed` have their `labels` from a DataFrame's index, not from a file's lines.
    """

    measured: dict[str, str]
    counts: Integers
    times: Floats | None
    labels: list[str]
    values: dict[str, Floats] = field(default_factory=dict)
    unused: tuple[str, ...] = ()
    indexed: bool = False

    def in_order(self, values: pd.Series, option: str) -> pd.Series:
        """A value for each cell: by the index where that names the cells, or else by position."""
        labels, is_plain = pd.Index(_labels(values.index)), isinstance(values.index, pd.RangeIndex)
        if self.indexed and labels.tolist() == self.labels:
            return values
        repeated = len(set(self.labels)) < len(self.labels)
        if self.indexed and labels.is_unique and not (is_plain and repeated):
            places = labels.get_indexer(pd.Index(self.labels))
            if (places >= 0).all():
                return values.iloc[places]
        if not is_plain:
            raise ModelError(
                f"The index of `{option}` does not name the cells. Give it theirs, or give an "
                "array in their order."
            )
        return values

    def describe(self, cell: int) -> str:
        """A cell for a message, as in `row 7 (M = 12)`."""
        pairs = zip(self.measured, self.counts[cell], strict=True)
        parts = [f"{name} = {count}" for name, count in pairs if count != MISSING]
        if self.times is not None:
            parts.append(f"time {self.times[cell]:g}")
        parts += [f"{name} {column[cell]:g}" for name, column in self.values.items()]
        return f"{self.labels[cell]} ({listing(parts)})"


def read_cells(
    data: Any, model: Model, observe: Mapping[str, str] | None = None, asked: Collection[str] = ()
) -> Cells:
    """The cells in a DataFrame, a mapping of columns, a path or an open file.

    A column of numbers is also read if its heading is among those `asked` for.
    """
    observe = dict(observe or {})
    known = _measurable(model) | observe
    settable = [name for name in model.parameters.index if name not in (*known, TIME)]
    headings, names = [*known, TIME, *settable], network_of(model).names
    displayed = set(names.values())

    def by_id(heading: str) -> str:
        if heading in headings or not {heading, plain(heading)} & displayed:
            return heading
        return (
            find_id(heading, headings, names) or find_id(plain(heading), headings, names) or heading
        )

    def recognised(cells: list[str]) -> int:
        return sum(any(name in known for name in _matches(by_id(x), headings)[1]) for x in cells)

    is_file = isinstance(data, str | os.PathLike) or hasattr(type(data), "read")
    table = read_table(data, recognised) if is_file else from_frame(data)
    table = table._replace(header=list(map(by_id, table.header)))
    extra = [name for name in asked if name in table.header and name not in headings]
    places = _places(table, [*headings, *extra], optional=settable)
    found = listing((repr(heading[:30]) for heading in table.header), 20) or "nothing"
    for label in observe.keys() - places.keys():
        raise ModelError(f"`observe` names the column {label!r}, but {table.name} has {found}.")
    counted = [label for label in known if label in places]
    if not counted:
        raise ModelError(
            f"{table.name} has no column named after a species: it begins with {found}. "
            f"Head each column of counts with one of {listing(known, 20)}, or say what it "
            "measures with `observe`."
        )
    _check_rows(table)
    columns = {name: Column(table, place) for name, place in places.items()}
    derived = [x for x in counted if x not in observe and known[x] not in network_of(model).species]
    misnamed = _misnamed(columns, [name for name in settable if name not in asked], derived)
    if set(counted) <= misnamed.keys():
        misnamed = {}
    reasons = {places.pop(name): reason for name, reason in misnamed.items()}
    measured = {x if x in observe else known[x]: x for x in counted if x in places}
    cells = Cells(
        {name: known[label] for name, label in measured.items()},
        np.column_stack([columns[label].counts() for label in measured.values()]),
        columns[TIME].values("time") if TIME in places else None,
        table.labels,
        {name: columns[name].values() for name in (*settable, *extra) if name in places},
        tuple(name for at, name in enumerate(table.header) if name and at not in places.values()),
        not is_file,
    )
    if (empty := (cells.counts == MISSING).all(axis=0)).any():
        message = f"{table.name}: every count of {listing(np.array(list(measured))[empty])} is"
        if empty.all():
            raise ModelError(f"{message} missing. Fill them in.")
        warn(f"{message} missing.", ModelWarning)
    _warn_of_unused(table, places, headings, cells, model, reasons)
    _warn_of_chance_matches(table, places, known)
    return cells


def _measurable(model: Model) -> dict[str, str]:
    """The headings of the species and of the values that rules compute from them, with the ids."""
    network = network_of(model)
    rules = {**network.definitions, **network.other_species}
    derived = (name for name, rule in rules.items() if symbols(rule) & set(network.species))
    return {column_name(name, network): name for name in (*network.species, *derived)}


def from_frame(data: Any) -> RawTable:
    """The table in a DataFrame or a mapping of columns."""
    if not isinstance(data, pd.DataFrame | pd.Series | Mapping):
        raise ModelError(
            f"The data must be a DataFrame or a CSV file, not {type(data).__name__}. "
            "Give one row per cell and one named column per measured species."
        )
    try:
        frame = pd.DataFrame(data)
    except OverflowError:
        raise ModelError("An entry of the data is not a number that a float can hold.") from None
    except (TypeError, ValueError) as error:
        raise ModelError(f"The data must be equal columns of numbers, but: {error}.") from None
    for level, name in enumerate(frame.index.names):
        if isinstance(name, str) and name not in frame.columns:
            frame = frame.assign(**{name: frame.index.get_level_values(level)})
    if frame.shape[1] > 1:
        frame = frame.dropna(how="all")
    if frame.shape[1] and not pd.api.types.is_numeric_dtype(frame.dtypes.iloc[0]):
        frame = frame.loc[[not is_comment(first) for first in frame.iloc[:, 0].tolist()]]
    columns = [column.tolist() for _, column in frame.items()]
    return RawTable("The data", list(map(str, frame.columns)), _labels(frame.index), columns)


def _labels(index: pd.Index) -> list[str]:
    return [f"row {label}" for label in index.tolist()]


def plain(heading: str) -> str:
    """A heading without its unit, as in `time (min)`, and without RoadRunner's brackets."""
    return _DECORATION.sub("", heading.strip(" \ufeff\"'")[:200]).strip("[]")


def _matches(heading: str, headings: list[str]) -> tuple[int, list[str]]:
    """How loosely a heading matches, from 0 up, and those of `headings` that it matches."""
    spellings = (heading.strip(), plain(heading))
    for looseness, spelling in enumerate(spellings):
        if spelling in headings:
            return 2 * looseness, [spelling]
        if alike := [name for name in headings if name.casefold() == spelling.casefold()]:
            return 2 * looseness + 1, alike
    return 0, []


def _places(table: RawTable, headings: list[str], optional: list[str]) -> dict[str, int]:
    """The column of each of `headings` that has one. The closest spelling wins.

    A single letter in the other case, such as a position x, does not stand for an `optional` one.
    """
    offers: dict[str, list[tuple[int, int]]] = {}
    for place, heading in enumerate(table.header):
        looseness, names = _matches(heading, headings)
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


def _check_rows(table: RawTable) -> None:
    if not table.labels:
        raise ModelError(f"{table.name} has no cells. Give one row per cell below the header.")
    last, firsts = slice(-len(SUMMARIES), None), table.columns[0]
    for label, cell in zip(table.labels[last], firsts[last], strict=True):
        first = str(cell).strip(" :")
        if first.lower() in SUMMARIES and first != str(firsts[0]):
            raise ModelError(
                f"{table.name}, {label}, column 1: {first!r} marks a summary, not a cell. "
                "Remove the row."
            )


def _misnamed(
    columns: dict[str, Column], settable: list[str], derived: list[str]
) -> dict[str, str]:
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


def _warn_of_unused(
    table: RawTable,
    places: dict[str, int],
    headings: list[str],
    cells: Cells,
    model: Model,
    reasons: dict[int, str],
) -> None:
    """Extra columns are normal. Warn of those that look, or act, as if they were meant to count."""
    network, parameters = network_of(model), set(model.parameters.index)
    absent = {name.casefold(): name for name in headings if name not in places}
    ruled = [*network.definitions, *network.other_species, *(c.reaction for c in network.channels)]
    for place, heading in enumerate(table.header):
        if place in places.values():
            continue
        name = plain(heading).casefold()
        words = [word for word in re.split(r"[\W_]+", name) if word in absent and word != TIME]
        words = [word for word in words if absent[word] not in parameters or word == name]
        close = words or difflib.get_close_matches(name, absent, n=1, cutoff=0.8)
        levels = Column(table, place).levels(_MOST_LEVELS)
        varies = levels is None or levels.any()
        if place in reasons:
            advice = reasons[place]
        elif TIME in absent and _LIKE_TIME.fullmatch(name):
            advice = "If the cells are snapshots of a time course, name it time."
        elif twins := [one for one in _matches(heading, list(places))[1] if len(one) > 1]:
            advice = f"The column {table.header[places[twins[0]]]!r} gives {twins[0]}."
        elif plain(heading) in ruled and plain(heading) not in headings:
            advice = "The model works that out itself: name a parameter that its formula reads."
        elif close:
            advice = f"If it holds {absent[close[0]]}, give it that name."
        elif _LIKE_FREQUENCY.fullmatch(name) and not pd.DataFrame(cells.counts).duplicated().any():
            advice = "Each row counts as one cell: if the table is a histogram, repeat its rows."
        elif _LIKE_CAPTURE.search(name):
            advice = f"If it is the chance of detection, give capture={heading[:60]!r}."
        elif varies and (_LIKE_CONDITION.search(name) or _sets_cells_apart(levels, cells)):
            advice = (
                "Cells that differ in it are pooled. If it sets a parameter, give it that "
                "parameter's name; else keep the rows of one kind, or drop the column."
            )
        else:
            continue
        warn(f"{table.name}: the column {heading[:60]!r} is not used. {advice}", ModelWarning)


def _sets_cells_apart(levels: Integers | None, cells: Cells) -> bool:
    """Whether a column has a few levels, between which otherwise alike cells differ in counts.

    This is Kruskal and Wallis's test, on ranks within the cells of one time and condition.
    """
    if levels is None:
        return False
    keys = [np.zeros(len(levels)), *cells.values.values()]
    keys += [] if cells.times is None else [cells.times]
    keys = [key for key in keys if 2 * len(np.unique(key)) <= len(key)] or keys[:1]
    for counts in cells.counts.T:
        table = pd.DataFrame(
            {"level": levels, "count": counts, "group": distinct_rows(np.array(keys).T)[1]}
        )
        table = table[counts != MISSING]
        ranks = table.groupby("group")["count"].rank()
        alike = ranks.groupby(table["group"])
        scores = ((ranks - alike.transform("mean")) / alike.transform("std")).dropna()
        parts = scores.groupby([table["group"], table["level"]]).agg(["sum", "size"])
        freedom = len(parts) - parts.index.get_level_values(0).nunique()
        if freedom and special.chdtrc(freedom, (parts["sum"] ** 2 / parts["size"]).sum()) < _CHANCE:
            return True
    return False


def _warn_of_chance_matches(
    table: RawTable, places: dict[str, int], known: Collection[str]
) -> None:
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
