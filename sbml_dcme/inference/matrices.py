"""Count matrices: many genes in the same cells, from a table or an AnnData.

A *covariate* stands among the genes but describes the cells: their time, a parameter's value, or
what `capture` reads. An AnnData has its covariates in `obs`.
"""

import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, ModelWarning, warn
from sbml_dcme.inference.cells import SUMMARIES
from sbml_dcme.inference.headings import TIME, plain
from sbml_dcme.inference.table_files import is_file, read_file
from sbml_dcme.inference.table_numbers import Column
from sbml_dcme.inference.table_text import RawTable, read_wide_table

_LIKE_CELL = re.compile(
    r"(cell|barcode|sample|well)s?([\W_]*(id|name|no|\d+))?|.*[acgt]{10}.*", re.I
)
_LIKE_GENE = re.compile(
    r"(gene|feature|symbol)s?([\W_]*(id|name|symbol|\d+))?|ens[a-z]*\d+.*", re.I
)
_UNNAMED = re.compile(r"|unnamed: 0|index|id|name|#", re.I)
_LIKE_TIME = re.compile(r"time([\W_].*|points?)|(hour|minute|day)s?")
_SAMPLED, _MOST_LEVELS = 200, 12


@dataclass
class Matrix:
    """`column(j)` has the entries of the j-th of the `genes`, one for each of the `cells`."""

    name: str
    genes: pd.Index
    cells: pd.Index
    column: Callable[[int], NDArray[Any]]
    covariates: pd.DataFrame
    separator: str = ""

    def counts(self, gene: int) -> Integers:
        """A gene's counts. Raises `ModelError` for an entry that is no count."""
        entries = self.column(gene)
        if entries.dtype.kind in "iuf" and ((entries >= 0) & (entries < 2**52)).all():
            counts = entries.astype(np.int64)
            if (counts == entries).all():
                return counts
        return self.entries(gene).counts()

    def entries(self, gene: int) -> Column:
        """A gene's entries, yet to be read as numbers."""
        labels, entries = [f"cell {label}" for label in self.cells], self.column(gene).tolist()
        header = [str(self.genes[gene])]
        return Column(RawTable(self.name, header, labels, [entries], self.separator), 0)


def read_matrix(source: Any, genes: Any, covariates: Collection[str]) -> Matrix:
    """The matrix in a source. `covariates` are the headings, beside the time, that are no genes."""
    if not (isinstance(genes, str) and genes in ("columns", "rows")):
        raise ModelError(f'`genes` must be "columns" or "rows", not {repr(genes)[:60]}.')
    if isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".h5ad"):
        source = _read_h5ad(os.fspath(source))
    if hasattr(source, "var_names"):
        matrix = _from_anndata(source if genes == "columns" else source.T)
    else:
        matrix = _from_table(source, genes == "rows")
        _take_covariates(matrix, covariates)
    if not (len(matrix.genes) and len(matrix.cells)):
        raise ModelError(f"{matrix.name} has no genes or no cells.")
    if reason := _seems_transposed(matrix):
        other = "rows" if genes == "columns" else "columns"
        warn(
            f"{matrix.name} seems to be the other way round: {reason}. If the genes are its "
            f'{other}, give genes="{other}".',
            ModelWarning,
        )
    return matrix


def _read_h5ad(path: str) -> Any:
    try:
        import anndata
    except ImportError:
        raise ModelError(f'{path} needs anndata: pip install "sbml-dcme[anndata]".') from None
    try:
        return anndata.read_h5ad(os.path.expanduser(path))
    except Exception as error:  # h5py and anndata raise many kinds for a damaged file
        raise ModelError(f"{path} cannot be read as an AnnData: {error}") from None


def _from_anndata(data: Any) -> Matrix:
    counts: Any = (data.to_memory() if data.isbacked else data).X
    if counts is None:
        raise ModelError("The AnnData has no X. Put the raw counts there.")
    counts = sparse.csc_array(counts) if sparse.issparse(counts) else np.asarray(counts)

    def column(gene: int) -> NDArray[Any]:
        return counts[:, [gene]].toarray()[:, 0] if sparse.issparse(counts) else counts[:, gene]

    return Matrix("The AnnData", data.var_names, data.obs_names, column, data.obs)


def _from_table(source: Any, transposed: bool) -> Matrix:
    """Text is held as the number of each entry among the different ones, which are few."""
    name, separator = "The matrix", ""
    if is_file(source):
        name, source = read_file(source)
    if isinstance(source, str):
        (name, header, *_, separator), rows = read_wide_table(name, source, None)
        known: dict[str, int] = {}
        codes = [
            np.array([known.setdefault(x, len(known)) for x in row.cells], np.int32) for row in rows
        ]
        frame, texts = pd.DataFrame(np.array(codes), columns=header), np.array(list(known), object)
        frame.index += 1
    elif isinstance(source, pd.DataFrame | Mapping):
        try:
            frame, texts = pd.DataFrame(source), None
        except (TypeError, ValueError) as error:
            raise ModelError(f"The matrix must be equal columns of counts, but: {error}.") from None
    else:
        raise ModelError(
            "The matrix must be a DataFrame, a text table, an AnnData or an .h5ad file, not "
            f"{type(source).__name__}."
        )

    def decoded(entries: pd.Series) -> NDArray[Any]:
        return entries.to_numpy() if texts is None else texts[entries.to_numpy()]

    if frame.shape[1] > 1 and _holds_labels(str(frame.columns[0]), decoded(frame.iloc[:, 0])):
        labels = pd.Index(decoded(frame.iloc[:, 0]), name=frame.columns[0])
        frame = frame.iloc[:, 1:].set_axis(labels)
    for label in [*frame.index[-1:], *frame.columns[-1:]]:
        if str(label).strip(" :").lower() in SUMMARIES:
            raise ModelError(f"{name}: {label!r} marks a summary, not a cell or a gene. Remove it.")
    frame = frame.T if transposed else frame
    empty = pd.DataFrame(index=range(len(frame)))
    return Matrix(
        name, frame.columns, frame.index, lambda j: decoded(frame.iloc[:, j]), empty, separator
    )


def _holds_labels(heading: str, entries: NDArray[Any]) -> bool:
    if _UNNAMED.fullmatch(heading):
        return True
    if (_LIKE_CELL.fullmatch(heading) or _LIKE_GENE.fullmatch(heading)) and not heading[
        -1
    ].isdigit():
        return True
    words = [isinstance(entry, str) and bool(re.search(r"[^\W\deE]", entry)) for entry in entries]
    return 2 * sum(words) > len(words) and 2 * len(set(entries)) > len(entries)


def _take_covariates(matrix: Matrix, names: Collection[str]) -> None:
    """Genes have all sorts of names, so only an exact one makes a covariate."""
    kept, column = [], matrix.column
    alike = {name.casefold(): name for name in names if len(name) > 1}
    for place, label in enumerate(map(str, matrix.genes)):
        name = plain(label).casefold()
        if label in names or plain(label) in names or name == TIME:
            values = matrix.entries(place).values()
            matrix.covariates.insert(matrix.covariates.shape[1], label, values, True)
            if name != TIME and _seem_counts(values):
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
    matrix.genes, matrix.column = matrix.genes[kept], lambda gene: column(kept[gene])


def _seem_counts(values: Floats) -> bool:
    """Whether they are whole numbers, without the few levels of like size that a design has."""
    cells = np.unique(values, return_counts=True)[1]
    return not (values % 1).any() and (len(cells) > _MOST_LEVELS or 10 * cells.min() < cells.max())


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
