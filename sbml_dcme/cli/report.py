"""A task's findings, as text for people and as JSON for programs."""

import json
import math
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.errors import printable

_MOST_ROWS = 250


@dataclass
class Report:
    """Paragraphs to print, `data` for JSON, and what `--output` and `--plot` would write.

    `parts` writes the landscape where MPI ranks hold it between them.
    """

    paragraphs: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)
    files: dict[str, Callable[[], pd.DataFrame]] = field(default_factory=dict)
    parts: Callable[[Any], object] | None = None
    draw: Callable[[Any], object] | None = None

    def say(self, *sentences: str) -> None:
        """Add a paragraph, with each sentence on lines of its own."""
        lines = (textwrap.fill(text, 100, break_on_hyphens=False) for text in sentences if text)
        self.paragraphs.append("\n".join(lines))

    def show(self, heading: str, table: pd.DataFrame, digits: int = 6) -> None:
        """Add a table to the text."""
        self.paragraphs.append(f"{heading}\n{textwrap.indent(_table_text(table, digits), '  ')}")

    def keep(self, name: str, table: pd.DataFrame) -> None:
        """Add a table to the JSON, and to the files as `name`.csv."""
        self.data[name] = table
        self.files[name] = lambda: table

    def text(self) -> str:
        """The paragraphs, without any control character that a model's names could bring."""
        return printable("\n\n".join(self.paragraphs))


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """A table with its named index as ordinary columns."""
    return table.reset_index(allow_duplicates=True) if any(table.index.names) else table


def _table_text(table: pd.DataFrame, digits: int) -> str:
    """Aligned columns: words to the left, numbers to the right, and `-` for what is unknown."""
    if table.empty:
        return "none"
    rows = flat(table.head(_MOST_ROWS))
    columns = []
    for name, column in rows.items():
        cells = [str(name).replace("_", " ") if name in _OUR_HEADINGS else str(name)]
        cells += [_cell(value, digits) for value in column]
        align = str.rjust if pd.api.types.is_numeric_dtype(column) else str.ljust
        width = min(60, max(map(len, cells)))
        columns.append([align(cell, width) for cell in cells])
    lines = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
    if len(table) > len(rows):
        lines.append(f"... and {len(table) - len(rows):,} more rows; --output or --json has all")
    return "\n".join(lines)


_OUR_HEADINGS = {
    "a_priori_lower", "a_priori_upper", "boundary_probability", "error_bound", "error_estimate",
    "standard_error", "tail_bound", "tail_estimate",
}  # fmt: skip


def _cell(value: Any, digits: int) -> str:
    if pd.isna(value):
        return "-"
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def to_json(data: Mapping[str, Any]) -> str:
    """Strict JSON. A table is a list of rows, NaN is null, and infinity is the string "inf"."""
    return json.dumps(_plain(data), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = flat(value).to_dict("records")
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return None if value is pd.NA else value
