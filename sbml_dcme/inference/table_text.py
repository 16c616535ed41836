"""From a text file, as people and spreadsheets save it, to a header and rows of cells."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, dropwhile, islice
from statistics import mode
from typing import Any, NamedTuple

from sbml_dcme.errors import ModelError, ModelWarning, Remedy, listing, warn

_SEPARATORS = "\t;,| "
_MOST_TITLE_ROWS, _SAMPLED_ROWS = 200, 50
MISSING_MARKS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?")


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


def read_table(
    name: str, text: str, recognised: Callable[[list[str]], int], headings: list[str] | None
) -> RawTable:
    """The table in a text. `recognised` counts the known headings of a row.

    `headings` are those of a table that has none of its own.
    """
    with _as_csv(name):
        found = _headed(text, recognised) if headings is None else _bare(name, text, headings)
        separator, header, below = found
        rows = list(without_remarks(name, below, len(header), separator))
    for row in rows:
        _check_width(name, header, row, separator)
    _warn_of_short_rows(name, header, rows)
    columns = [
        [cells[place] if place < len(cells) else "" for _, cells in rows]
        for place in range(len(header))
    ]
    return RawTable(name, header, [row.label for row in rows], columns, separator)


def _headed(
    text: str, recognised: Callable[[list[str]], int]
) -> tuple[str, list[str], Iterable[Row]]:
    """The separator, the header and the rows below it."""
    _, separator, place = max(_candidates(text, recognised), default=((), "", -1))
    if place < 0:
        return "", next(_rows(text, ","), Row("", [])).cells, []
    header, *rows = islice(_rows(text, separator), place, None)
    if len(header.cells) == 1:
        separator, label = "", header.label
        header, *rows = dropwhile(lambda row: row.label != label, _rows(text, separator))
    if separator == " " and header.cells[0] == "#" and rows:  # as numpy.savetxt writes it
        del header.cells[: len(header.cells) > len(rows[0].cells)]
    return separator, header.cells, rows


def _bare(name: str, text: str, headings: list[str]) -> tuple[str, list[str], Iterable[Row]]:
    """The same for a table without a header."""
    widths = {separator: _width(text, separator) for separator in _SEPARATORS}
    separator = next((one for one, width in widths.items() if width == len(headings) > 1), "")
    found = next((width for width in widths.values() if width > 1), 1)
    # A single column may have decimal commas, and spaces between its thousands.
    if not separator and (len(headings) > 1 or max(widths[one] for one in "\t;|") > 1):
        raise ModelError(
            f"`columns` has {len(headings)} names, but the rows of {name} have {found} values. "
            "Name each column."
        )
    rows = _rows(text, separator)
    for row in rows:
        cells = _trimmed(row.cells)
        if _has_number(cells) or all(cell.lower() in MISSING_MARKS for cell in cells):
            return separator, headings, chain([row], rows)
        if len(cells) == len(headings) and cells != headings and not is_comment(cells[0]):
            raise ModelError(
                f"`columns` is for a table without a header, but {row.label} of {name} looks like "
                f"one: {listing(cell[:30] for cell in cells)}.",
                remedies=[Remedy("Drop `columns`, or remove that row.", {"columns": None})],
            )
    return separator, headings, []


def _width(text: str, separator: str) -> int:
    """The usual number of cells in the first rows that have a number."""
    rows = islice((row.cells for row in _rows(text, separator)), _MOST_TITLE_ROWS)
    numeric = [cells for cells in rows if _has_number(cells)]
    numeric = [cells for cells in numeric if not is_comment(cells[0])] or numeric
    usual = mode(map(len, numeric)) if numeric else 1
    return max((len(_trimmed(cells)) for cells in numeric if len(cells) == usual), default=1)


def read_wide_table(
    name: str, text: str, headings: list[str] | None
) -> tuple[RawTable, Iterator[Row]]:
    """A table with unknown headings, and its rows one by one, since they may be many.

    Without `headings`, the header is the first row that is about as wide as those below. It may yet
    turn out to be data.
    """
    with _as_csv(name):
        found = _wide(name, text) if headings is None else _bare(name, text, headings)
    separator, header, below = found

    def checked() -> Iterator[Row]:
        with _as_csv(name):
            for row in without_remarks(name, below, len(header), separator):
                _check_width(name, header, row, separator if len(row.cells) >= len(header) else " ")
                yield Row(row.label, row.cells[: len(header)])

    return RawTable(name, header, [], [], separator), checked()


def _wide(name: str, text: str) -> tuple[str, list[str], Iterable[Row]]:
    separator = next((one for one in _SEPARATORS if _width(text, one) > 1), ",")
    rows = _rows(text, separator)
    first = list(islice(rows, _MOST_TITLE_ROWS))
    plain = [at for at, row in enumerate(first) if not _is_remark(row.cells, 2, separator)]
    widths = [len(_trimmed(first[at].cells)) for at in plain[:_SAMPLED_ROWS]]
    width = mode(widths[len(widths) // 2 :] or [0])
    enough = max(width - 1, min(width, 2))
    place = next((at for at, own in zip(plain, widths, strict=False) if own >= enough), None)
    if place is None:
        raise ModelError(f"{name} has no cells. Give a header, and a row of counts below it.")
    header = _trimmed(first[place].cells)
    if place and is_comment(first[place - 1].cells[0]) and all(map(is_number, header)):
        remark = _trimmed(first[place - 1].cells)  # numpy.savetxt writes its header as one
        remark = _trimmed([remark[0].lstrip("# "), *remark[1:]])[separator == " " :]
        if len(remark) == len(header):
            return separator, remark, chain(first[place:], rows)
    # R leaves out the heading of the labels.
    return separator, [""] * (len(header) == width - 1) + header, chain(first[place + 1 :], rows)


@contextmanager
def _as_csv(name: str) -> Iterator[None]:
    try:
        yield
    except csv.Error as error:
        raise ModelError(f"{name} is not a CSV table ({error}). Check its quotes.") from None


def without_remarks(name: str, rows: Iterable[Row], width: int, separator: str) -> Iterator[Row]:
    """The rows that hold data.

    One that begins with `# ` and has numbers may be a cell with such a label, or a cell that was
    put aside. It is kept if the first column holds labels, and either way a warning names it.
    """
    rows = (row for row in rows if not _is_remark(row.cells, width, separator))
    first = list(islice(rows, _SAMPLED_ROWS))
    others = [row.cells[0] for row in first if not is_comment(row.cells[0])]
    is_kept, marked, unmarked = not _has_number(others), [], False
    for row in chain(first, rows):
        if is_marked := is_comment(row.cells[0]):
            marked.append(row.label)
        unmarked |= not is_marked
        if is_kept or not is_marked:
            yield row
    if marked and unmarked:
        fate = "read as data. Delete a row" if is_kept else "skipped. Remove the # from a row"
        warn(
            f"{name}, {listing(marked, 3)}: a row that begins with # but has numbers is {fate} "
            f"that should {'not ' * is_kept}count.",
            ModelWarning,
        )


def _is_remark(cells: list[Any], width: int, separator: str) -> bool:
    if not is_comment(cells[0]):
        return False
    if separator == " ":
        return len(cells) != width or not all(map(is_number, cells[1:]))
    return len(cells) < width or not _has_number(cells[1:])


def _trimmed(cells: list[str]) -> list[str]:
    return list(dropwhile(lambda cell: not cell, reversed(cells)))[::-1]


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
            below = rows[place + 1 : place + 6]
            below = [x for x in below if not _is_remark(x, len(rows[place]), separator)]
            first = below[0] if below else []
            has_numbers = _has_number(first) and not recognised(first)
            has_numbers &= not any(recognised(cells) and not _has_number(cells) for cells in below)
            fits = len(first) == len(rows[place]) or len(rows[place]) == 1
            yield (
                (has_numbers, -place * has_numbers, recognised(rows[place]), fits, -order),
                separator,
                place,
            )


def is_number(cell: Any) -> bool:
    """Whether a cell is plainly a number, however it may have to be read."""
    return bool(re.fullmatch(r"[-+]?\d[\d.,]*([eE][-+]?\d+)?", str(cell)))


def _has_number(cells: list[Any]) -> bool:
    return any(map(is_number, cells))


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
