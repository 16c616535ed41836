"""A task's findings, as text for people and as JSON for programs."""

import json
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from sbml_dcme.errors import printable
from sbml_dcme.results.result import Result
from sbml_dcme.results.tables import column_text, flat, heading_text, plain_data

MOST_ROWS = 250


@dataclass
class Report:
    """Paragraphs to print, `data` for JSON, and what `--output`, `--plot` and `--report` write.

    Those write what the `result` itself does, and the tables in `files` and `shown` beside it.
    A page has what is said `of_solver` with the accuracy, and the `caption` under what is drawn.
    `ending` is raised once the report is out, if the work was cut short or came to nothing.
    """

    result: Result | None = None
    paragraphs: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)
    files: dict[str, Callable[[], pd.DataFrame]] = field(default_factory=dict)
    details: dict[Any, Any] = field(default_factory=dict)
    said: list[str] = field(default_factory=list)
    of_solver: list[str] = field(default_factory=list)
    shown: dict[str, pd.DataFrame] = field(default_factory=dict)
    draw: Callable[[Any], object] | None = None
    caption: str = ""
    ending: BaseException | None = None

    def say(self, *sentences: str) -> None:
        """Add a paragraph, with each sentence on lines of its own."""
        lines = (textwrap.fill(text, 100, break_on_hyphens=False) for text in sentences if text)
        self.paragraphs.append("\n".join(lines))
        self.said += sentences

    def show(self, heading: str, table: pd.DataFrame, digits: int = 6) -> None:
        """Add a table to the text."""
        self.paragraphs.append(f"{heading}\n{textwrap.indent(_table_text(table, digits), '  ')}")
        self.shown[heading] = table

    def keep(self, name: str, table: pd.DataFrame) -> None:
        """Add a table to the JSON, and to the files as `name`.csv."""
        self.data[name] = table
        self.files[name] = lambda: table

    def text(self) -> str:
        """The paragraphs, without any control character that a model's names could bring."""
        return printable("\n\n".join(self.paragraphs))


def _table_text(table: pd.DataFrame, digits: int) -> str:
    """Aligned columns: words to the left and numbers to the right."""
    if table.empty:
        return "none"
    rows = flat(table.head(MOST_ROWS))
    columns = []
    for name, column in rows.items():
        cells = [heading_text(name), *column_text(column, digits)]
        align = str.rjust if pd.api.types.is_numeric_dtype(column) else str.ljust
        width = min(60, max(map(len, cells)))
        columns.append([align(cell, width) for cell in cells])
    lines = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
    if len(table) > len(rows):
        lines.append(f"... and {len(table) - len(rows):,} more rows; --output or --json has all")
    return "\n".join(lines)


def to_json(data: Mapping[str, Any]) -> str:
    """Strict JSON."""
    return json.dumps(plain_data(data), indent=2, allow_nan=False)
