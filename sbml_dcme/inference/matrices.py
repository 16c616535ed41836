"""Count matrices: many genes in the same cells.

A *covariate* stands among the genes but describes the cells: their time, a parameter's value, their
number, or what `capture` and `noise` read. Genes have all sorts of names, so a table shows only by
its look whether it has a header, which way round it is, and whether it is a histogram.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, ModelWarning, Remedy, listing, warn
from sbml_dcme.inference.cells import SUMMARIES, Layout, as_frame
from sbml_dcme.inference.headings import TIME, plain
from sbml_dcme.inference.table_files import is_file, read_file
from sbml_dcme.inference.table_numbers import Column
from sbml_dcme.inference.table_text import MISSING_MARKS, RawTable, is_number, read_wide_table
from sbml_dcme.inference.unused import LIKE_FREQUENCY

_LIKE_CELL = re.compile(
    r"(cell|barcode|sample|well)s?([\W_]*(id|name|no|\d+))?|.*[acgt]{10}.*", re.I
)
_LIKE_GENE = re.compile(
    r"(gene|feature|symbol)s?([\W_]*(id|name|symbol|\d+))?|ens[a-z]*\d+.*", re.I
)
_UNNAMED = re.compile(r"|unnamed: 0|index|id|name|#", re.I)
_LIKE_TIME = re.compile(r"time([\W_].*|points?)|(hour|minute|day)s?")
_SAMPLED, _ROWS_SEEN, _MOST_LEVELS = 200, 2000, 12
_WIDEST_HISTOGRAM = 4
_SHORTEST_RUN = 6
"""So many counts rise one by one by chance in fewer than one gene of 10,000."""


@dataclass
class Matrix:
    """`column(j)` has the entries of the j-th of the `genes`, one for each of the `cells`.

    `hint` is added to the refusal of an entry.
    """

    name: str
    genes: pd.Index
    cells: pd.Index
    column: Callable[[int], NDArray[Any]]
    covariates: pd.DataFrame
    separator: str = ""
    hint: str = ""

    def counts(self, gene: int) -> Integers:
        """A gene's counts. Raises `ModelError` for an entry that is no count."""
        entries = self.column(gene)
        if entries.dtype.kind in "iuf" and ((entries >= 0) & (entries < 2**52)).all():
            counts = entries.astype(np.int64)
            if (counts == entries).all():
                return counts
        try:
            return self.entries(gene).counts()
        except ModelError as error:
            raise ModelError(f"{error} {self.hint}".strip()) from None

    def entries(self, gene: int) -> Column:
        """A gene's entries, yet to be read as numbers."""
        labels, entries = [f"cell {label}" for label in self.cells], self.column(gene).tolist()
        header = [str(self.genes[gene])]
        return Column(RawTable(self.name, header, labels, [entries], self.separator), 0)

    def reordered(self, genes: Any, cells: Any) -> "Matrix":
        """The same with the genes and the cells at these places."""
        return replace(
            self,
            genes=self.genes[genes],
            cells=self.cells[cells],
            column=lambda gene: self.column(genes[gene])[cells],
            covariates=self.covariates.iloc[cells],
        )


def read_matrix(
    name: str, source: Any, by_rows: bool, layout: Layout, covariates: Collection[str]
) -> Matrix:
    """The matrix in a table or an array. `covariates` are the headings that are no genes."""
    covariates = {*covariates, *filter(None, (layout.weights, layout.time))}
    if sparse.issparse(source) and layout.columns is None:
        cells, genes = map(pd.RangeIndex, source.shape[::-1] if by_rows else source.shape)
        matrix = Matrix(name, genes, cells, columns_of(source, by_rows), pd.DataFrame(index=cells))
    else:
        matrix = _Table(name, source, layout).matrix(by_rows, covariates)
        matrix = _without_covariates(matrix, covariates, layout)
    return checked(matrix, by_rows)


def checked(matrix: Matrix, by_rows: bool) -> Matrix:
    """The matrix, if it has anything to fit, with a warning if it seems transposed."""
    if not (len(matrix.genes) and len(matrix.cells)):
        raise ModelError(f"{matrix.name} has no genes or no cells.")
    if reason := _seems_transposed(matrix):
        other = "columns" if by_rows else "rows"
        warn(
            f"{matrix.name} seems to be the other way round: {reason}. If the genes are its "
            f'{other}, give genes="{other}".',
            ModelWarning,
        )
    return matrix


def columns_of(entries: Any, by_rows: bool) -> Callable[[int], NDArray[Any]]:
    """What gives a gene's entries in an array. A dense one on disk is read a gene at a time."""
    entries = entries.to_memory() if hasattr(entries, "to_memory") else entries
    if sparse.issparse(entries):
        entries = sparse.csc_array(entries.T if by_rows else entries)
        return lambda gene: entries[:, [gene]].toarray()[:, 0]
    return lambda gene: np.asarray(entries[gene] if by_rows else entries[:, gene]).ravel()


class _Table:
    """A table on its way to a matrix.

    Text is held as the place of each entry among the different ones, which are few.
    """

    def __init__(self, name: str, source: Any, layout: Layout) -> None:
        self._name, self._layout, self._separator = name, layout, ""
        self._texts: NDArray[Any] | None = None
        if is_file(source):
            self._name, source = read_file(source)
        if isinstance(source, str):
            self._frame = self._from_text(source)
        elif isinstance(source, pd.DataFrame | Mapping):
            self._frame = as_frame(self._name, source, layout.headings)
        elif getattr(source, "ndim", 0) == 2:
            dense = source.toarray() if sparse.issparse(source) else source
            self._frame = as_frame(self._name, pd.DataFrame(dense), layout.headings)
        else:
            raise ModelError(
                f"{name} must be a DataFrame, an array, a file with a table, an AnnData or an "
                f".h5ad file, not {type(source).__name__}."
            )

    def _from_text(self, text: str) -> pd.DataFrame:
        table, rows = read_wide_table(self._name, text, self._layout.headings)
        known: dict[str, int] = {}

        def coded(cells: list[str]) -> NDArray[np.int32]:
            return np.array([known.setdefault(cell, len(known)) for cell in cells], np.int32)

        codes = np.array([coded(table.header), *(coded(row.cells) for row in rows)])
        self._texts, self._separator = np.array(list(known), object), table.separator
        filled = (codes != known.get("", -1)).any(axis=0)  # a sheet's table may begin further right
        codes = codes if filled.all() else codes[:, filled]
        self._first_row = codes[0]
        return pd.DataFrame(codes[1:], range(1, len(codes)), np.array(table.header, object)[filled])

    def _entries(self, column: pd.Series) -> NDArray[Any]:
        return column.to_numpy() if self._texts is None else self._texts[column.to_numpy()]

    def _numbers(self, place: int) -> Floats:
        entries = pd.Series(self._entries(self._frame.iloc[:_ROWS_SEEN, place]), dtype=object)
        return pd.to_numeric(entries, errors="coerce").to_numpy(float, na_value=np.nan)

    def matrix(self, by_rows: bool, covariates: Collection[str]) -> Matrix:
        """The genes and covariates, without any column of labels."""
        if self._layout.columns is None and self._frame.size:
            self._check_header()
        if self._layout.weights is None and not by_rows:
            self._check_for_histogram(covariates)
        frame = self._frame
        if (place := self._place_of_labels()) is not None:
            labels = pd.Index(self._entries(frame.iloc[:, place]), name=frame.columns[place])
            frame = frame.iloc[:, np.arange(frame.shape[1]) != place].set_axis(labels)
        for label in [*frame.index[-1:], *frame.columns[-1:]]:
            if str(label).strip(" :").lower() in SUMMARIES:
                raise ModelError(
                    f"{self._name}: {label!r} marks a summary, not a cell or a gene. Remove it."
                )
        frame = frame.T if by_rows else frame

        def column(gene: int) -> NDArray[Any]:
            return self._entries(frame.iloc[:, gene])

        empty = pd.DataFrame(index=range(len(frame)))
        return Matrix(self._name, frame.columns, frame.index, column, empty, self._separator)

    def _place_of_labels(self) -> int | None:
        """The column that names the rows: the first, or one of words that is headed as such."""
        frame = self._frame
        if frame.shape[1] < 2:
            return None
        for place, heading in enumerate(map(str, frame.columns)):
            if heading == self._layout.weights or (place and not _is_heading(heading)):
                continue
            if (_is_heading(heading) and not place) or _are_names(
                self._entries(frame.iloc[:, place])
            ):
                return place
        return None

    def _check_header(self) -> None:
        """Take a first row of numbers for data, unless it numbers the columns or is unlike them."""
        frame, is_text = self._frame, self._texts is not None
        first, *others = names = list(frame.columns)
        written = [x for x in others or names if str(x).lower() not in MISSING_MARKS]
        if not (written and all(isinstance(x, str) and is_number(x) for x in written)):
            return
        labels = self._entries(frame.iloc[:, 0])
        is_numbered = _is_heading(str(first)) and len(set(labels)) == len(labels)
        is_labelled = bool(others) and (is_numbered or _are_names(labels))
        if is_labelled and _is_heading(str(first)):
            return
        names = names[is_labelled:]
        row = pd.to_numeric(
            pd.Series(names, dtype=str).str.replace(",", "."), errors="coerce"
        ).to_numpy(float)
        places = range(min(len(row), _SAMPLED))
        alike = [_is_like(row[at], self._numbers(at + is_labelled)) for at in places]
        is_run = bool((np.diff(row) == 1).all()) and (len(row) > 3 or row[0] in (0, 1)[: len(row)])
        is_sure = len(set(written)) < len(written) or all(alike)
        is_data = not is_run and (is_sure or is_labelled or 2 * sum(alike) > len(alike))
        shown = listing((str(name)[:20] for name in frame.columns), 4)
        if is_data and is_text:
            codes = np.vstack([self._first_row, frame.to_numpy()])
            self._frame = pd.DataFrame(codes, range(1, len(codes) + 1))
            if is_labelled:
                self._frame.columns = pd.Index(["", *range(len(names))])
            if not is_sure:
                warn(
                    f"{self._name}: the first row ({shown}) has only numbers, and is read as "
                    "counts. If it is a header, begin each name with a letter. If not, say so by "
                    "naming the columns with `columns`.",
                    ModelWarning,
                )
        elif is_data or (is_text and (not is_run or (all(alike) and len(row) <= 3))):
            remedy = "name the columns with `columns`" if is_text else "read it with header=None"
            warn(
                f"{self._name}: the header ({shown}) has only numbers. If the table has no header "
                f"and these are counts, {remedy}.",
                ModelWarning,
            )

    def _check_for_histogram(self, covariates: Collection[str]) -> None:
        """A histogram has a column in which the counts rise from row to row, as no gene's do."""
        headings = list(map(str, self._frame.columns))
        if not 1 < len(headings) <= _SAMPLED:
            return
        columns = {at: self._numbers(at) for at, x in enumerate(headings) if x not in covariates}
        columns = {at: x for at, x in columns.items() if (x % 1 == 0).all() and len(x) > 2}
        tallies = [at for at in columns if LIKE_FREQUENCY.fullmatch(plain(headings[at]).lower())]
        for at, column in columns.items():
            steps = np.diff(column)
            if _is_heading(headings[at]) or 4 * (steps > 0).sum() < 3 * len(steps):
                continue
            is_run = len(column) >= _SHORTEST_RUN and 2 * (steps == 1).sum() > len(steps)
            named = [headings[x] for x in tallies if x != at and (np.diff(columns[x]) != 1).any()]
            if named and (is_run or (steps > 0).all()) and len(columns) == 2:
                raise ModelError(
                    f"{self._name} looks like a histogram, in which {named[0]!r} says how many "
                    f"cells have each count of {headings[at]!r}.",
                    remedies=[
                        Remedy(f"If so, give weights={named[0]!r}.", {"weights": named[0]}),
                        Remedy("If it is a gene, give it another name."),
                    ],
                )
            if is_run and (steps > 0).sum() >= _SHORTEST_RUN - 1 and len(columns) > 1:
                warn(
                    f"{self._name}: the column {headings[at][:60]!r} rises one by one, unlike the "
                    "counts of a gene, but it is fitted as one. If it numbers the cells, name it "
                    "cell. If the table is a histogram, give its column of cells as `weights`.",
                    ModelWarning,
                )
                return
        if tallies and 1 < len(columns) <= _WIDEST_HISTOGRAM:
            cells = columns.pop(tallies[0])
            if len(np.unique(cells)) < len(cells) and not pd.DataFrame(columns).duplicated().any():
                warn(
                    f"{self._name}: each row counts as one cell. If the table is a histogram, give "
                    f"weights={headings[tallies[0]]!r}.",
                    ModelWarning,
                )


def _is_like(entry: float, column: Floats) -> bool:
    """Whether an entry could be one more of a column's counts."""
    column = column[np.isfinite(column)]
    if np.isnan(entry) or not len(column):
        return True
    margin = max(np.ptp(column), 3 * np.sqrt(np.abs(column).max() + 1))
    return bool(column.min() - margin <= entry <= column.max() + margin)


def _is_heading(heading: str) -> bool:
    """Whether it heads a column of labels, and is not a label itself."""
    is_kind = _LIKE_CELL.fullmatch(heading) or _LIKE_GENE.fullmatch(heading)
    is_label = heading[-1:].isdigit() or re.search(r"[acgt]{10}", heading, re.I)
    return bool(_UNNAMED.fullmatch(heading) or (is_kind and not is_label))


def _are_names(entries: NDArray[Any]) -> bool:
    """Whether most are words, and most differ."""
    words = [isinstance(entry, str) and bool(re.search(r"[^\W\deE]", entry)) for entry in entries]
    return 2 * sum(words) > len(words) and 2 * len(set(entries)) > len(entries)


def _without_covariates(matrix: Matrix, names: Collection[str], layout: Layout) -> Matrix:
    """Genes have all sorts of names, so only an exact one makes a covariate."""
    kept, options = [], (TIME, layout.time, layout.weights)
    alike = {name.casefold(): name for name in names if len(name) > 1}
    for place, label in enumerate(map(str, matrix.genes)):
        name = plain(label).casefold()
        if label in names or plain(label) in names or name == TIME:
            if name == TIME and layout.time != TIME and label != layout.time:
                continue
            entries = matrix.entries(place)
            values: Any = entries.weights() if label == layout.weights else entries.values()
            matrix.covariates.insert(matrix.covariates.shape[1], label, values, True)
            if {name, label, plain(label)}.isdisjoint(options) and _seem_counts(values):
                warn(
                    f"{matrix.name}: {label!r} is taken for the parameter's value in each cell, "
                    "though it looks like counts. If it is a gene, give it another name.",
                    ModelWarning,
                )
            continue
        kept.append(place)
        if meant := alike.get(name, TIME if _LIKE_TIME.fullmatch(name) else None):
            warn(
                f"{matrix.name}: {label!r} is taken for a gene. If it gives each cell's {meant}, "
                f"name it {meant}.",
                ModelWarning,
            )
    return matrix.reordered(kept, slice(None))


def _seem_counts(values: Floats) -> bool:
    """Whether they are whole numbers, without the few levels of like size that a design has."""
    cells = np.unique(values, return_counts=True)[1]
    is_uneven = cells.max() > (2 if len(cells) > 4 else 10) * cells.min()
    return not (values % 1).any() and (len(cells) > _MOST_LEVELS or is_uneven)


def _seems_transposed(matrix: Matrix) -> str | None:
    """Why, by their names or their means, the genes seem to be cells."""

    def like(pattern: re.Pattern[str], labels: pd.Index) -> bool:
        found = [bool(pattern.fullmatch(str(label))) for label in labels[:_SAMPLED]]
        return 2 * sum(found) > len(found) or bool(pattern.fullmatch(str(labels.name)))

    if like(_LIKE_CELL, matrix.genes):
        return f"the genes have names such as {str(matrix.genes[0])[:40]!r}"
    if like(_LIKE_GENE, matrix.cells):
        return f"the cells have names such as {str(matrix.cells[0])[:40]!r}"
    if like(_LIKE_GENE, matrix.genes) or like(_LIKE_CELL, matrix.cells) or len(matrix.genes) < 10:
        return None
    places = np.unique(np.linspace(0, len(matrix.genes) - 1, _SAMPLED).astype(int))
    columns = [pd.to_numeric(matrix.column(place), errors="coerce") for place in places]
    table = np.nan_to_num(np.array(columns, float), posinf=0.0).clip(0)
    of_cells, of_genes = (np.log(table.mean(axis) + 0.1).std() for axis in (0, 1))
    if of_cells > max(0.7, 1.5 * of_genes) and len(matrix.cells) < 2 * len(matrix.genes):
        return "the cells differ far more in their mean count than the genes do"
    return None
