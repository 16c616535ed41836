"""From a text file, as people and spreadsheets save it, to a header and rows of cells."""

import csv
import io
import os
import re
from collections.abc import Callable, Iterator
from itertools import chain, dropwhile, islice
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

from sbml_dcme.charsets import decoded
from sbml_dcme.errors import ModelError, ModelWarning, listing, warn

_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_SEPARATORS = "\t;,| "
_MOST_TITLE_ROWS = 200


class Row(NamedTuple):
    """The cells of a row, and the words by which a message names it."""

    label: str
    cells: Any


class RawTable(NamedTuple):
    """A table whose cells are not yet read as numbers. `separator` is empty if it had none.

    `labels` are the words by which a message names each row.
    """

    name: str
    header: list[str]
    labels: list[str]
    columns: list[list[Any]]
    separator: str = ""


def read_table(source: Any, recognised: Callable[[list[str]], int]) -> RawTable:
    """The table in a path or an open file. `recognised` counts the known headings of a row."""
    name, text = _text(source)
    try:
        _, separator, place = max(_candidates(text, recognised), default=((), "", -1))
        if place < 0:
            first = next(_rows(text, ","), Row("", []))
            return RawTable(name, first.cells, [], [[] for _ in first.cells])
        header, *rows = islice(_rows(text, separator), place, None)
        if len(header.cells) == 1:
            separator, label = "", header.label
            header, *rows = dropwhile(lambda row: row.label != label, _rows(text, separator))
    except csv.Error as error:
        raise ModelError(f"{name} is not a CSV table ({error}). Check its quotes.") from None
    if separator == " " and header.cells[0] == "#" and rows:  # as numpy.savetxt writes it
        del header.cells[: len(header.cells) > len(rows[0].cells)]
    rows = [row for row in rows if not is_comment(row.cells[0])]
    for row in rows:
        _check_width(name, header.cells, row, separator)
    _warn_of_short_rows(name, header.cells, rows)
    columns = [
        [cells[place] if place < len(cells) else "" for _, cells in rows]
        for place in range(len(header.cells))
    ]
    return RawTable(name, header.cells, [row.label for row in rows], columns, separator)


def read_wide_table(source: Any) -> tuple[RawTable, Iterator[Row]]:
    """A table with unknown headings, and its rows one by one, since they may be many.

    The header is the first row that is about as wide as those below. R leaves out its first cell.
    """
    name, text = _text(source)
    try:
        shapes = []
        for separator in _SEPARATORS:
            rows = (row for row in _rows(text, separator) if not is_comment(row.cells[0]))
            first = list(islice(rows, _MOST_TITLE_ROWS // 4))
            widths = [len(row.cells) for row in first if _has_number(row.cells)] or [1]
            shapes.append((mode(widths), separator, first, rows))
        width, separator, first, rows = next((one for one in shapes if one[0] > 1), shapes[2])
        width = mode(len(_trimmed(row.cells)) for row in first[len(first) // 2 :] or [Row("", [])])
        heads = (
            at
            for at, row in enumerate(first)
            if len(_trimmed(row.cells)) >= max(width - 1, min(width, 2))
        )
        place = next(heads, None)
        if place is None or place + 1 == len(first):
            raise ModelError(f"{name} has no cells. Give a header, and a row of counts below it.")
    except csv.Error as error:
        raise ModelError(f"{name} is not a CSV table ({error}). Check its quotes.") from None
    header = _trimmed(first[place].cells)
    header = [""] * (len(header) == width - 1) + header

    def checked() -> Iterator[Row]:
        try:
            for row in chain(first[place + 1 :], rows):
                _check_width(name, header, row, separator if len(row.cells) >= len(header) else " ")
                yield Row(row.label, row.cells[: len(header)])
        except csv.Error as error:
            raise ModelError(f"{name} is not a CSV table ({error}). Check its quotes.") from None

    return RawTable(name, header, [], [], separator), checked()


def _trimmed(cells: list[str]) -> list[str]:
    return list(dropwhile(lambda cell: not cell, reversed(cells)))[::-1]


def _text(source: Any) -> tuple[str, str]:
    name, content = _content(source)
    if isinstance(content, bytes) and content.startswith(_PACKED):
        raise ModelError(f"{name} is a workbook or an archive. Save the table as CSV.")
    text = content if isinstance(content, str) else decoded(content)
    return name, text.replace("\ufeff", "").rstrip("\x1a\0")


def _content(source: Any) -> tuple[str, str | bytes]:
    if isinstance(source, str) and "\n" in source:
        return "The data", source
    is_path = isinstance(source, str | os.PathLike)
    name = os.fspath(source) if is_path else "The data"
    try:
        return name, Path(os.path.expanduser(name)).read_bytes() if is_path else source.read()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ModelError(f"{name} cannot be read: {cause}. Give the path of a CSV file.") from None


def _rows(text: str, separator: str) -> Iterator[Row]:
    """The rows that hold something. With no separator, each line is one cell."""
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+(?=\r?$)", "", text).replace("\t", " ")
    lines = io.StringIO(text, newline=None).readlines()
    reader = csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True)
    for raw in reader:
        cells = [cell.strip() for cell in raw]
        # A lone "" is how a missing value of a single column is written.
        is_missing = not separator and lines[reader.line_num - 1].strip() == '""'
        if is_missing or re.search(r"[^\s,;|]", "".join(cells)):
            yield Row(f"row {reader.line_num}", cells)


def _candidates(
    text: str, recognised: Callable[[list[str]], int]
) -> Iterator[tuple[tuple[int, ...], str, int]]:
    """Each row that could be the header, with its merit, its separator and its place.

    A title may name a species too, but no row of numbers of the same width follows it.
    """
    for order, separator in enumerate(_SEPARATORS):
        rows = [row.cells for row in islice(_rows(text, separator), _MOST_TITLE_ROWS)]
        headers = [place for place, cells in enumerate(rows) if recognised(cells)]
        for place in headers:
            below = [cells for cells in rows[place + 1 : place + 6] if not is_comment(cells)]
            first = below[0] if below else []
            has_numbers = _has_number(first) and not recognised(first)
            has_numbers &= not any(recognised(cells) and not _has_number(cells) for cells in below)
            fits = len(first) == len(rows[place]) or len(rows[place]) == 1
            yield (
                (has_numbers, -place * has_numbers, recognised(rows[place]), fits, -order),
                separator,
                place,
            )


def _has_number(cells: list[str]) -> bool:
    return any(re.fullmatch(r"[-+]?\d[\d.,]*([eE][-+]?\d+)?", cell) for cell in cells)


def is_comment(first: Any) -> bool:
    """Whether a row's first cell opens a remark, as `# second plate` does and `#12` does not."""
    return isinstance(first, str) and bool(re.match(r"#+(\s|$)", first))


def _check_width(name: str, header: list[str], row: Row, separator: str) -> None:
    too_long = any(row.cells[len(header) :])
    too_short = separator == " " and len(row.cells) < len(header)
    if too_long or too_short:
        raise ModelError(
            f"{name}, {row.label}: it has {len(row.cells)} values, but the header has "
            f"{len(header)} columns, so it is unclear which is which. Give each column a heading "
            "and a value, and use no decimal commas between commas."
        )


def _warn_of_short_rows(name: str, header: list[str], rows: list[Row]) -> None:
    """A row may leave off a last column of remarks. Where that has numbers, any may be lost."""
    widest = max((len(row.cells) for row in rows if _has_number(row.cells[-1:])), default=0)
    if short := [row for row in rows if len(row.cells) < widest]:
        warn(
            f"{name}, {listing((row.label for row in short), 3)}: too few values for the "
            f"{len(header)} columns. They are read from the left, which is wrong if one is missing "
            "before the end. Keep the separator of a missing value.",
            ModelWarning,
        )
