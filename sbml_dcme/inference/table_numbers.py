"""From the cells of one column to numbers, whichever way they are spelled."""

import math
import re
from contextlib import suppress
from functools import cached_property
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError
from sbml_dcme.inference.table_text import MISSING_MARKS, RawTable

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_TWO_READINGS = re.compile(r"\+?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,'\u2019\s])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]+)?")
_LARGEST_COUNT = 2**52
MISSING = -1
"""The count of a cell in which it was not measured."""


class Column:
    """One column of a table. Its errors name the row and the column."""

    def __init__(self, table: RawTable, place: int) -> None:
        self._table, self._heading, self._raw = table, table.header[place], table.columns[place]

    @cached_property
    def _cells(self) -> list[Any]:
        return list(map(_bare, self._raw))

    def counts(self) -> Integers:
        """The cells as numbers of molecules, or `MISSING`."""
        values = self._numbers("count", point_is_decimal=False)
        for row in np.flatnonzero(values % 1 > 0)[:1]:
            self._refuse(
                row,
                "is fractional. Give raw counts or, for intensities, their law in `noise`",
            )
        for row in np.flatnonzero(values > _LARGEST_COUNT)[:1]:
            self._refuse(row, "is too large for a count. Correct it or remove the row")
        return np.nan_to_num(values, nan=MISSING).astype(np.int64)

    def values(self, kind: str = "value") -> Floats:
        """The cells as numbers of which none may be missing: times, or values of a parameter."""
        return self._numbers(kind, point_is_decimal=self._table.separator != ";")

    def intensities(self) -> Floats:
        """The cells as any numbers, or NaN where they are missing."""
        return self._numbers("intensity", point_is_decimal=self._table.separator != ";")

    def weights(self) -> Integers:
        """The cells as numbers of cells."""
        values = self._numbers("number of cells", point_is_decimal=False)
        for row in np.flatnonzero((values % 1 > 0) | (values > _LARGEST_COUNT))[:1]:
            self._refuse(
                row,
                "is no whole number of cells. Multiply shares by the number of cells that were "
                "measured, on which the uncertainty depends",
            )
        return values.astype(np.int64)

    def readable(self) -> Floats:
        """Those of the cells that can be read as a number in some way."""
        cells = self._raw if set(map(type, self._raw)) <= {int, float} else self._cells
        numbers = [_parse(x) if isinstance(x, str) else x for x in cells]
        values = pd.to_numeric(pd.Series(numbers), errors="coerce").to_numpy(float)
        return values[np.isfinite(values)]

    def texts(self) -> list[str]:
        """The cells as they are written."""
        return list(map(str, self._raw))

    def levels(self, most: int) -> Integers | None:
        """The number of each cell among the different ones, if there are no more than `most`."""
        if len(set(map(str, self._raw[:: 1 + len(self._raw) // 200]))) > most:
            return None
        levels = pd.factorize(
            np.array(self._raw if set(map(type, self._raw)) <= {int, str} else self.texts(), object)
        )[0]
        return levels if levels.max() < most else None

    def _numbers(self, kind: str, point_is_decimal: bool) -> Floats:
        if set(map(type, self._raw)) <= {int, float}:
            with suppress(OverflowError):
                values = np.array(self._raw, float)
                if ((values >= 0) & (values < math.inf)).all():
                    return values + 0.0
        texts = {cell for cell in self._cells if isinstance(cell, str) and not _is_missing(cell)}
        decimal = {mark for mark in ".," if _is_decimal_mark(mark, texts, kind)}
        decimal |= {"."} if point_is_decimal else set()
        known: dict[Any, float] = {}
        values = np.empty(len(self._cells))
        for row, cell in enumerate(self._cells):
            key = cell if isinstance(cell, str | int | float) else repr(cell)
            if key not in known:
                known[key] = self._number(row, kind, decimal)
            values[row] = known[key]
        for row in np.flatnonzero((values < 0) & (kind not in ("value", "intensity")))[:1]:
            self._refuse(row, f"is negative, which no {kind} can be. Correct it or remove the row")
        return values + 0.0

    def _number(self, row: int, kind: str, decimal: set[str]) -> float:
        cell, value = self._cells[row], math.nan
        if isinstance(cell, str):
            if _is_missing(cell):
                if kind in ("count", "intensity"):
                    return math.nan
                raise ModelError(
                    f"{self._where(row)}: the {kind} is missing. Fill it in or remove the row."
                )
            if (doubt := _TWO_READINGS.fullmatch(cell)) and doubt[1] not in decimal:
                readings = f"{float(cell.replace(',', '.')):g} or {cell.replace(doubt[1], '')}"
                self._refuse(row, f"could mean {readings}. Write the one that you mean")
            value = _parse(cell)
        elif isinstance(cell, Real | np.bool_):
            with suppress(OverflowError):
                value = float(cell)
        if not math.isfinite(value):
            self._refuse(row, f"is not a number. Give the {kind} alone, or remove the row")
        return value

    def _where(self, row: int) -> str:
        return f"{self._table.name}, {self._table.labels[row]}, column {self._heading[:60]}"

    def _refuse(self, row: Any, fault: str) -> NoReturn:
        raise ModelError(f"{self._where(row)}: {str(self._cells[row])[:40]!r} {fault}.")


def _bare(cell: Any) -> Any:
    """A cell without what spreadsheets put around a number. A missing value is empty text."""
    if isinstance(cell, str):
        return cell.strip().removeprefix("=").strip("\"'\u200b").replace("\u2212", "-")
    if isinstance(cell, int | float):
        return "" if cell != cell else cell
    return "" if np.ndim(cell) == 0 and pd.isna(cell) else cell


def _is_missing(text: str) -> bool:
    return text.lower() in MISSING_MARKS


def _is_decimal_mark(mark: str, texts: set[str], kind: str) -> bool:
    """Whether a column shows that its `mark` does not separate thousands."""
    # Times are often round thousands; the counts of all cells are not.
    if kind == "count" and all(text.endswith(f"{mark}000") for text in texts):
        return True
    marked = (text for text in texts if mark in text and _NUMBER.fullmatch(text))
    return any(not _TWO_READINGS.fullmatch(text) for text in marked)


def _parse(text: str) -> float:
    if not _NUMBER.fullmatch(text):
        grouped = _GROUPED.fullmatch(text)
        if not grouped:
            return math.nan
        text = text.replace(grouped[1], "")
    return float(text.replace(",", "."))
