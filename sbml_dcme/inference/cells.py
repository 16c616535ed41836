"""Measured cells: a table with a row per cell, whose columns are matched to a model.

A column holds counts of a species, of a rule-defined value or of an observed expression; an
intensity; the time; a parameter's value in each cell; a number that `capture` or `noise` reads; or
the number of cells that each row stands for. Any other column is *unused*, and gives a warning if
it could mean something.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, ModelWarning, Remedy, listing, warn
from sbml_dcme.importer.model import Model, network_of
from sbml_dcme.inference.headings import (
    TIME,
    is_time,
    matches,
    misnamed,
    places_of,
    plain,
    warn_of_chance_matches,
)
from sbml_dcme.inference.table_files import is_file, read_file
from sbml_dcme.inference.table_numbers import MISSING, Column
from sbml_dcme.inference.table_text import (
    RawTable,
    Row,
    is_comment,
    is_number,
    read_table,
    without_remarks,
)
from sbml_dcme.inference.unused import Unused, warn_of_traces
from sbml_dcme.network.expression import symbols
from sbml_dcme.network.names import find_id
from sbml_dcme.results.names import column_name

SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average", "median")


@dataclass(frozen=True)
class Layout:
    """What the options say of a table. `weights`, `columns` and `time` are those options.

    `observe` maps columns of counts to what they measure, and other columns hold `intensities`. A
    column of numbers is also read if its heading is `asked` for. With `ignoring_species`, a
    column that is only named after a species holds no counts.
    """

    observe: Mapping[str, str] = field(default_factory=dict)
    intensities: Collection[str] = ()
    asked: Collection[str] = ()
    weights: Any = None
    columns: Any = None
    time: Any = TIME
    ignoring_species: bool = False

    def __post_init__(self) -> None:
        for option, given in (("weights", self.weights), ("time", self.time)):
            if not (given is None or isinstance(given, str)):
                raise ModelError(f"`{option}` must name a column, not {repr(given)[:60]}.")
        roles = [*{*self.observe, *self.intensities}, self.weights, self.time]
        for name in (name for name in roles if name is not None and roles.count(name) > 1):
            raise ModelError(f"The options give the column {name!r} two meanings. Give it one.")

    @property
    def headings(self) -> list[str] | None:
        """The headings of a table that has none."""
        if self.columns is None:
            return None
        names = [self.columns] if isinstance(self.columns, str) else self.columns
        if not (isinstance(names, list | tuple | pd.Index | np.ndarray) and len(names)):
            raise ModelError('`columns` must be a list of names, as in ["cells", "R"].')
        return list(map(str, names))


@dataclass(frozen=True)
class Cells:
    """The `counts` in each cell (rows) of what is `measured` (columns): labels to expressions.

    `values` has the columns that give a parameter, a capture or a noise, and `unused` names the
    others. Each row stands for `weights` cells, or else for one. A missing intensity is NaN.
    Cells that are `indexed` have their `labels` from a DataFrame's index, not from a file's lines.
    """

    measured: dict[str, str]
    counts: Integers
    times: Floats | None
    labels: list[str]
    values: dict[str, Floats] = field(default_factory=dict)
    unused: tuple[str, ...] = ()
    indexed: bool = False
    weights: Integers | None = None
    intensities: dict[str, Floats] = field(default_factory=dict)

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
        parts += [f"{name} = {column[cell]:g}" for name, column in self.intensities.items()]
        if self.times is not None:
            parts.append(f"time {self.times[cell]:g}")
        parts += [f"{name} {column[cell]:g}" for name, column in self.values.items()]
        return f"{self.labels[cell]} ({listing(parts)})"


def read_cells(data: Any, model: Model, layout: Layout | None = None) -> Cells:
    """The cells in a DataFrame, a mapping of columns, a path or an open file."""
    return _Reader(model, layout or Layout()).read(data)


class _Reader:
    """The `headings` that mean something: of counts that are `known`, and of other columns."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self._model, self._layout, self._names = model, layout, network_of(model).names
        named = [x for x in (layout.time, layout.weights, *layout.intensities) if x is not None]
        known = ({} if layout.ignoring_species else _measurable(model)) | dict(layout.observe)
        # A species that is called time keeps its column.
        taken = [name for name in named if name != TIME]
        self._known = {label: text for label, text in known.items() if label not in taken}
        self._settable = [x for x in model.parameters.index if x not in (*known, *named, TIME)]
        self._headings = [*self._known, *named, *self._settable]

    def read(self, data: Any) -> Cells:
        layout, known = self._layout, self._known
        name, content = read_file(data) if is_file(data) else ("The data", data)
        if isinstance(content, str):
            table = read_table(name, content, self._recognised, layout.headings)
        else:
            table = _from_frame(name, as_frame(name, content, layout.headings))
        table = table._replace(header=list(map(self._by_id, table.header)))
        extra = [x for x in sorted(layout.asked) if x in table.header and x not in self._headings]
        places = places_of(table, [*self._headings, *extra], optional=self._settable)
        self._check_header(table, places)
        _check_rows(table)
        columns = {name: Column(table, place) for name, place in places.items()}
        reasons = {places.pop(name): why for name, why in self._misnamed(columns).items()}
        measured = {x if x in layout.observe else known[x]: x for x in known if x in places}
        counts = [columns[label].counts() for label in measured.values()]
        cells = Cells(
            {name: known[label] for name, label in measured.items()},
            np.array(counts, np.int64).reshape(len(counts), len(table.labels)).T,
            columns[layout.time].values("time") if layout.time in places else None,
            table.labels,
            {name: columns[name].values() for name in (*self._settable, *extra) if name in places},
            tuple(x for at, x in enumerate(table.header) if x and at not in places.values()),
            not isinstance(content, str),
            columns[layout.weights].weights() if layout.weights in places else None,
            {label: columns[label].intensities() for label in layout.intensities},
        )
        _check_filled(name, cells)
        self._warn_of_unused(table, places, cells, reasons)
        warn_of_chance_matches(table, places, known)
        return cells

    def _by_id(self, heading: str) -> str:
        headings, names = self._headings, self._names
        if heading in headings or not {heading, plain(heading)} & set(names.values()):
            return heading
        return (
            find_id(heading, headings, names) or find_id(plain(heading), headings, names) or heading
        )

    def _recognised(self, cells: list[str]) -> int:
        """How many of a row's cells are headings of what can be measured."""
        measurable = {*self._known, *self._layout.intensities}
        found = (matches(self._by_id(cell), self._headings)[1] for cell in cells)
        return sum(not measurable.isdisjoint(names) for names in found)

    def _check_header(self, table: RawTable, places: dict[str, int]) -> None:
        layout = self._layout
        found = listing((repr(heading[:30]) for heading in table.header), 20) or "nothing"
        is_bare = any(is_number(word) for cell in table.header for word in cell.split()[:1])
        remedies = [Remedy("If it has no header, name its columns with `columns`.")] * is_bare
        named = dict.fromkeys(layout.observe, "observe")
        named |= dict.fromkeys(layout.intensities, "noise")
        if named or not places.keys().isdisjoint(self._known):
            named |= {layout.weights: "weights"} | {layout.time: "time"}
        for label, option in named.items():
            if label not in places and label not in (None, TIME):
                raise ModelError(
                    f"`{option}` names the column {label!r}, but {table.name} has {found}.",
                    remedies=remedies,
                )
        if not named:
            raise ModelError(
                f"{table.name} has no column named after a species: it begins with {found}. "
                f"Head each column of counts with one of {listing(self._known, 20)}, or say what "
                "it measures with `observe`.",
                remedies=remedies,
            )

    def _misnamed(self, columns: dict[str, Column]) -> dict[str, str]:
        layout, species = self._layout, network_of(self._model).species
        counted = [label for label in self._known if label in columns]
        derived = [x for x in counted if x not in layout.observe and self._known[x] not in species]
        reasons = misnamed(columns, [x for x in self._settable if x not in layout.asked], derived)
        return {} if set(counted) <= reasons.keys() and not layout.intensities else reasons

    def _warn_of_unused(
        self, table: RawTable, places: dict[str, int], cells: Cells, reasons: dict[int, str]
    ) -> None:
        """Extra columns are normal. Warn of those that seem meant to count."""
        keys = [*cells.values.values(), *([] if cells.times is None else [cells.times])]
        unused = Unused(table, places, self._headings, cells.counts, keys, self._model)
        rest = {at: x for at, x in enumerate(table.header) if at not in places.values()}
        clocks = [at for at, heading in rest.items() if is_time(heading)]
        times: Any = cells.times
        if times is None and clocks:
            times = Column(table, clocks[0]).texts()
        for place, heading in rest.items():
            if place in clocks and self._layout.time != TIME:  # the user has said what time is
                continue
            entries = table.columns[place]
            if times is not None and warn_of_traces(table.name, heading, entries, times):
                continue
            if advice := reasons.get(place) or unused.advice(place, cells.weights is None):
                message = f"{table.name}: the column {heading[:60]!r} is not used. {advice}"
                warn(message, ModelWarning)


def _measurable(model: Model) -> dict[str, str]:
    """The headings of the species and of the values that rules compute from them, with the ids."""
    network = network_of(model)
    rules = {**network.definitions, **network.other_species}
    derived = (name for name, rule in rules.items() if symbols(rule) & set(network.species))
    return {column_name(name, network): name for name in (*network.species, *derived)}


def as_frame(name: str, data: Any, headings: list[str] | None) -> pd.DataFrame:
    """A DataFrame or a mapping of columns or, given `headings`, an array."""
    is_array = headings is not None and isinstance(data, np.ndarray | list)
    if hasattr(data, "var_names"):
        raise ModelError("An AnnData holds many genes. Give it, or one gene of it, to `fit_each`.")
    if not (is_array or isinstance(data, pd.DataFrame | pd.Series | Mapping)):
        raise ModelError(
            f"The data must be a DataFrame or a file, not {type(data).__name__}. Give one row per "
            "cell and one named column per measured species."
        )
    try:
        frame = pd.DataFrame(data)
    except OverflowError:
        raise ModelError("An entry of the data is not a number that a float can hold.") from None
    except (TypeError, ValueError) as error:
        raise ModelError(f"The data must be equal columns of numbers, but: {error}.") from None
    if headings is None or list(frame.columns) == headings:
        return frame
    if list(map(str, frame.columns)) != list(map(str, range(frame.shape[1]))):
        raise ModelError(
            f"`columns` is for a table without a header, but {name} has the columns "
            f"{listing(map(str, frame.columns))}.",
            remedies=[Remedy("Drop `columns`.", {"columns": None})],
        )
    if len(headings) != frame.shape[1]:
        raise ModelError(
            f"`columns` has {len(headings)} names, but the rows of {name} have {frame.shape[1]} "
            "values. Name each column."
        )
    return frame.set_axis(headings, axis=1)


def _from_frame(name: str, frame: pd.DataFrame) -> RawTable:
    has_remarks = frame.shape[1] and not pd.api.types.is_numeric_dtype(frame.dtypes.iloc[0])
    for level, heading in enumerate(frame.index.names):
        if isinstance(heading, str) and heading not in frame.columns:
            frame = frame.assign(**{heading: frame.index.get_level_values(level)})
    if frame.shape[1] > 1:
        frame = frame.dropna(how="all")
    labels, columns = _labels(frame.index), [column.tolist() for _, column in frame.items()]
    if has_remarks and any(map(is_comment, columns[0])):
        rows = map(Row, labels, zip(*columns, strict=True))
        kept = list(without_remarks(name, rows, len(columns), ""))
        labels = [row.label for row in kept]
        columns = [[row.cells[place] for row in kept] for place in range(len(columns))]
    return RawTable(name, list(map(str, frame.columns)), labels, columns)


def _labels(index: pd.Index) -> list[str]:
    return [f"row {label}" for label in index.tolist()]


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


def _check_filled(name: str, cells: Cells) -> None:
    if cells.weights is not None and not cells.weights.any():
        raise ModelError(f"{name} has no cells: every one of its `weights` is 0.")
    rows = slice(None) if cells.weights is None else cells.weights > 0
    missing = [*(cells.counts == MISSING).T, *map(np.isnan, cells.intensities.values())]
    labels = [*cells.measured, *cells.intensities]
    if empty := [x for x, column in zip(labels, missing, strict=True) if column[rows].all()]:
        message = f"{name}: every count of {listing(empty)} is missing."
        if empty == labels:
            raise ModelError(f"{message} Fill them in.")
        warn(message, ModelWarning)
