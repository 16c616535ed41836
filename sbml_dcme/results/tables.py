"""Tables as CSV or Parquet files, as JSON and as text.

A table's *layout* is what its file does not say of itself: its index, the types of its columns, its
number of rows and a checksum. Rows are told apart by their keys, so the checksum does not depend on
their order, and a file that was only sorted still opens.

Text that a spreadsheet would run as a formula gets a leading apostrophe in CSV.
"""

import math
import os
import re
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbml_dcme.errors import rounded_up
from sbml_dcme.progress import stage
from sbml_dcme.ranks import Ranks
from sbml_dcme.results.confidence import two_digits
from sbml_dcme.results.folders import PARTS, check_replaceable, hidden_folder, move_into_place

_ROWS_AT_ONCE = 1 << 18
_BITS_IGNORED, _MIXER = 19, np.uint64(0x9E3779B97F4A7C15)
_FORMULA = re.compile(r"['\t\r]|\s*(?:[=+@]|-(?!>))")

_ERRORS: dict[Any, Callable[[float], str]] = {
    **dict.fromkeys(("a_priori_lower", "a_priori_upper", "boundary_probability"), "{:.3g}".format),
    **dict.fromkeys(("error_estimate", "tail_estimate"), "{:.2g}".format),
    **dict.fromkeys(("error_bound", "tail_bound"), rounded_up),
    "standard_error": lambda error: f"{two_digits(error):g}",
}
"""How each column of errors is written for people. More digits would mean nothing."""


class LongTable(NamedTuple):
    """A table of so many `rows` that it is made only when needed, and in `parts`.

    In one that `is_ordered`, only its place says what a row means.
    """

    rows: int
    parts: Callable[[], Iterable[pd.DataFrame]]
    is_ordered: bool = False


Table = pd.DataFrame | LongTable


def length(table: Table) -> int:
    """The number of rows."""
    return table.rows if isinstance(table, LongTable) else len(table)


def in_parts(rows: int, part: Callable[[slice], pd.DataFrame]) -> LongTable:
    """The table of which `part` gives any slice."""
    starts = range(0, max(1, rows), _ROWS_AT_ONCE)
    return LongTable(rows, lambda: (part(slice(at, at + _ROWS_AT_ONCE)) for at in starts))


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """A table with its named index as ordinary columns."""
    return table.reset_index(allow_duplicates=True) if any(table.index.names) else table


def heading_text(name: Any) -> str:
    """A column's name for people."""
    return str(name).replace("_", " ") if name in _ERRORS else str(name)


def column_text(column: pd.Series, digits: int) -> list[str]:
    """The cells for people, with `-` for what is unknown. Errors have fewer `digits`."""
    number = _ERRORS.get(column.name, lambda value: f"{value:.{digits}g}")
    return ["-" if pd.isna(x) else number(x) if isinstance(x, float) else str(x) for x in column]


def layout_of(table: Table) -> dict[str, Any]:
    """What `read_table` needs beside the file."""
    first = next(iter(_parts(table)))
    return {
        "rows": length(table),
        "index": first.index.nlevels if any(first.index.names) else 0,
        "types": [str(kind) for kind in flat(first.head(0)).dtypes],
    }


def write_table(table: Table, path: Path, layout: dict[str, Any] | None = None) -> None:
    """Write CSV or Parquet, as the path's suffix says. A `layout` is given the checksum."""
    is_ordered, checksum, rows = isinstance(table, LongTable) and table.is_ordered, 0, 0
    with stage(f"Writing {path.name}", length(table), "rows") as writing:

        def parts() -> Iterator[pd.DataFrame]:
            nonlocal checksum, rows
            for part in map(flat, _parts(table)):
                yield part
                checksum, rows = checksum + _checksum(part, is_ordered, rows), rows + len(part)
                writing.advance(len(part))

        (_write_parquet if path.suffix == ".parquet" else _write_csv)(parts(), path)
    if layout is not None:
        layout.update(checksum=f"{checksum % 2**64:x}", ordered=is_ordered)


def _checksum(table: pd.DataFrame, is_ordered: bool, first_row: int = 0) -> int:
    """The sum of the rows' hashes. Numbers count to ten digits, which every program keeps."""
    hashes = np.arange(first_row, first_row + len(table), dtype=np.uint64) * np.uint64(is_ordered)
    for _, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            numbers = column.to_numpy(np.float64, na_value=np.nan)
            bits = np.where(np.isnan(numbers), np.nan, numbers + 0.0).view(np.uint64)
            keys = (bits + np.uint64(1 << (_BITS_IGNORED - 1))) >> np.uint64(_BITS_IGNORED)
        else:
            words = ("" if pd.isna(cell) else "".join(str(cell).split()) for cell in column)
            keys = np.array(
                [zlib.crc32(word.encode(errors="replace")) for word in words], np.uint64
            )
        hashes = (hashes ^ keys) * _MIXER
        hashes = (hashes ^ (hashes >> np.uint64(32))) * _MIXER
        hashes ^= hashes >> np.uint64(32)
    return int(hashes.sum())


def write_parts(table: LongTable, ranks: Ranks, folder: str | os.PathLike[str]) -> None:
    """Write each rank's rows as one Parquet file, into the folder that rank 0 names.

    The folder appears whole or not at all, and replaces one that holds only such parts.
    """
    with ranks.together():
        target = ranks.on_root(lambda: check_replaceable(Path(folder).resolve()))
    hidden = None
    try:
        with ranks.together():
            if ranks.is_root:
                hidden = hidden_folder(target)
                (hidden / "new").mkdir()
            draft = Path(ranks.on_root(lambda: str(hidden)), "new")
            _write_parquet(iter(table.parts()), draft / PARTS.replace("*", f"{ranks.rank:05}"))
        with ranks.together():
            ranks.on_root(lambda: move_into_place({target: draft}))
    finally:
        if hidden:
            shutil.rmtree(hidden, ignore_errors=True)


def read_table(path: Path, layout: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """The table that was written. Without a layout, the types are guessed and there is no index."""
    if path.suffix == ".parquet":
        table = pd.read_parquet(path)
    else:
        table = _read_csv(path, layout["types"] if layout else None)
    if not layout:
        return table
    if len(table) != layout["rows"]:
        raise ValueError(f"{path.name} has {len(table):,} rows, not {layout['rows']:,}")
    if "checksum" in layout and f"{_checksum(table, layout['ordered']):x}" != layout["checksum"]:
        raise ValueError(f"{path.name} has been changed since it was written")
    if levels := layout["index"]:
        table = table.iloc[:, levels:].set_index([table.iloc[:, place] for place in range(levels)])
    return table


def sorted_by(table: pd.DataFrame, keys: int) -> pd.DataFrame:
    """The table in the order of its first few columns; rows that tie keep their order."""
    columns, tied = [table.iloc[:, place].to_numpy() for place in range(keys)], np.True_
    for column in columns:
        if (tied & (column[1:] < column[:-1])).any():
            return table.iloc[np.lexsort(columns[::-1])].reset_index(drop=True)
        tied = tied & (column[1:] == column[:-1])
    return table


def check_keys(found: Any, expected: Any) -> None:
    """Raise unless a saved column of runs or times has the values that the rest implies."""
    if len(found) != len(expected) or not np.allclose(found, expected, rtol=1e-9, atol=0):
        raise ValueError(f"its tables do not agree in the column {found.name}")


def plain_data(value: Any) -> Any:
    """For strict JSON. A table is a list of rows, NaN is null, and infinity is the string "inf"."""
    if isinstance(value, pd.DataFrame):
        value = flat(value).to_dict("records")
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return None if value is pd.NA else value


def _parts(table: Table) -> Iterable[pd.DataFrame]:
    if isinstance(table, pd.DataFrame):
        table = in_parts(len(table), table.iloc.__getitem__)
    return table.parts()


def _write_parquet(parts: Iterator[pd.DataFrame], path: Path) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    first = next(parts)
    schema = pa.Schema.from_pandas(first, preserve_index=False)
    for place, field in enumerate(schema):
        if field.type == pa.null():  # text that is missing throughout the first part
            schema = schema.set(place, field.with_type(pa.string()))
    with parquet.ParquetWriter(path, schema) as writer:
        for part in chain([first], parts):
            writer.write_table(pa.Table.from_pandas(part, schema, preserve_index=False))


def _write_csv(parts: Iterator[pd.DataFrame], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for place, part in enumerate(parts):
            _with_text(part, _guarded).to_csv(file, index=False, header=place == 0)


def _read_csv(path: Path, types: list[str] | None) -> pd.DataFrame:
    """A species may be called NA, and two columns may have one name."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 1))
        if file.read() not in (b"\n", b"\r"):
            raise ValueError(f"{path.name} ends in the middle of a row")
    options: dict[str, Any] = {"keep_default_na": False, "skip_blank_lines": False}
    names = pd.read_csv(path, header=None, nrows=1, dtype=str, **options).iloc[0].tolist()
    table = pd.read_csv(
        path,
        header=0,
        names=range(len(names)),
        dtype=dict(enumerate(types)) if types else None,
        na_values=[""],
        float_precision="round_trip",
        **options,
    )
    table.columns = pd.Index(names)
    return _with_text(table, _unguarded) if types else table


def _with_text(table: pd.DataFrame, change: Callable[[Any], Any]) -> pd.DataFrame:
    """A copy with each heading and each cell of text changed."""
    table = table.rename(columns=change)
    for place, kind in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            cells = [None if pd.isna(cell) else change(cell) for cell in table.iloc[:, place]]
            table.isetitem(place, pd.array(cells, dtype=object).astype(_text_type(kind)))
    return table


def _text_type(kind: Any) -> Any:
    return kind if isinstance(kind, pd.StringDtype) else object


def _guarded(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _unguarded(cell: Any) -> Any:
    return cell.removeprefix("'") if isinstance(cell, str) else cell
