"""From a file of any kind that holds a table to its text, or to a DataFrame.

A file's kind is told by its first bytes, whatever its name. A workbook becomes text, so that its
titles, remarks and numbers are read as those of any other table.
"""

import bz2
import csv
import gzip
import io
import lzma
import os
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from sbml_dcme.charsets import decoded
from sbml_dcme.errors import DcmeError, ModelError, ModelWarning, listing, warn
from sbml_dcme.machine import usable_memory

_ZIP, _PARQUET = b"PK\x03\x04", b"PAR1"
_MEMORY_PER_BYTE = 10
"""What a byte of a table takes, at the least, by the time that it is read."""

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or has a password. Save the table as CSV or .xlsx",
    b"\x89HDF": "an HDF5 file. `fit_each` reads one that is an AnnData and is named .h5ad",
    b"%%MatrixMarket": "a Matrix Market file, which names no genes. Read it into an AnnData",
}


def _zstandard(packed: io.BytesIO) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(packed, "zstd")


_COMPRESSIONS: dict[tuple[bytes, ...], Callable[[io.BytesIO], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ",): lzma.open,
    (b"\x28\xb5\x2f\xfd",): _zstandard,
}


def is_file(source: Any) -> bool:
    """Whether it is a path, an open file, or the text of a table."""
    return isinstance(source, str | os.PathLike) or hasattr(type(source), "read")


def read_file(source: Any) -> tuple[str, str | pd.DataFrame]:
    """The name by which messages call a file, and its table."""
    name, content = _content(source)
    try:
        table = _table(name, content) if isinstance(content, bytes) else content
    except DcmeError:
        raise
    except Exception as error:  # each library raises many kinds for a damaged file
        raise ModelError(
            f"{name} is damaged or cut short ({str(error)[:200]}). Save the table as CSV, or copy "
            "the file again."
        ) from None
    return name, table.replace("\ufeff", "").rstrip("\x1a\0") if isinstance(table, str) else table


def _content(source: Any) -> tuple[str, str | bytes]:
    if isinstance(source, str) and "\n" in source:
        return "The data", source
    is_path = isinstance(source, str | os.PathLike)
    name = os.fspath(source) if is_path else "The data"
    try:
        return name, Path(os.path.expanduser(name)).read_bytes() if is_path else source.read()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ModelError(f"{name} cannot be read: {cause}. Give the path of a table.") from None


def _table(name: str, content: bytes) -> str | pd.DataFrame:
    for marks, opened in _COMPRESSIONS.items():
        if content.startswith(marks):
            content = _unpacked(name, opened(io.BytesIO(content)))
    if content.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(content))
        _check_size(name, sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" in archive.namelist():
            return _workbook(name, content)
        files = [x for x in archive.namelist() if not x.endswith("/") and "__MACOSX/" not in x]
        if len(files) != 1:
            raise ModelError(
                f"{name} is an archive of {len(files)} files ({listing(files, 3)}). Unpack it and "
                "give one table, or save the table as CSV or .xlsx."
            )
        content = archive.read(files[0])
    if content.startswith(_PARQUET) and content.endswith(_PARQUET):
        return pd.read_parquet(io.BytesIO(content))
    if content.startswith(_PARQUET) and b"\0" in content:
        raise ValueError("the end of the Parquet file is missing")
    if content[257:262] == b"ustar" or content.startswith((_ZIP, *sum(_COMPRESSIONS, ()))):
        raise ModelError(f"{name} is an archive. Unpack it, and give one table.")
    for mark, kind in _UNREAD.items():
        if content.startswith(mark):
            raise ModelError(f"{name} is {kind}.")
    return decoded(content)


def _unpacked(name: str, stream: Any) -> bytes:
    whole = io.BytesIO()
    with stream:
        while part := stream.read(1 << 24):
            whole.write(part)
            _check_size(name, whole.tell())
    return whole.getvalue()


def _check_size(name: str, size: int) -> None:
    if size * _MEMORY_PER_BYTE > usable_memory():
        raise ModelError(
            f"{name} unpacks to {size / 1e6:,.0f} MB or more, which is too much to read in the "
            "memory that is free. Give fewer cells or genes at a time."
        )


def _workbook(name: str, content: bytes) -> str:
    """The first sheet that has numbers, as text with tabs."""
    sheets = _sheets(name, content, formulas=False)
    filled = [
        title
        for title, rows in sheets.items()
        if any(isinstance(cell, int | float) for row in rows for cell in row)
    ]
    title = next(iter(filled or sheets))
    if filled[1:]:
        warn(
            f"{name}: only the sheet {title!r} is read, not {listing(map(repr, filled[1:]))}. For "
            "another one, pass pandas.read_excel(file, sheet_name=...) or save it by itself.",
            ModelWarning,
        )
    rows = sheets[title]
    if any(None in row for row in rows):
        _refuse_unknown_results(name, rows, _sheets(name, content, formulas=True)[title])
    text = io.StringIO()
    width = max(map(len, rows), default=0)
    for row in rows:
        cells = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        csv.writer(text, delimiter="\t").writerow(any(cells) * (cells + [""] * (width - len(row))))
    return text.getvalue()


def _sheets(name: str, content: bytes, formulas: bool) -> dict[str, list[list[Any]]]:
    """The cells of each sheet, with formulas or with their results. An empty result is text."""
    try:
        import openpyxl
    except ImportError:
        raise ModelError(
            f'{name} is a workbook, which needs openpyxl: pip install "sbml-dcme[excel]". Or save '
            "the table as CSV."
        ) from None
    sheets = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it could not write
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            sheets[sheet.title] = [
                ["" if x.value is None and x.data_type == "str" else x.value for x in row]
                for row in sheet.iter_rows()
            ]
    return sheets


def _refuse_unknown_results(name: str, results: list[list[Any]], written: list[list[Any]]) -> None:
    """A formula that no spreadsheet has yet worked out would pass for a missing count."""
    for number, pair in enumerate(zip(results, written, strict=True), 1):
        if any(result is None and cell is not None for result, cell in zip(*pair, strict=True)):
            raise ModelError(
                f"{name}, row {number}: a formula has no result yet. Open the workbook in a "
                "spreadsheet program and save it."
            )
