"""A result as one HTML page that needs no other file and runs no script."""

from __future__ import annotations

import base64
import io
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from sbml_dcme.errors import ModelError, printable
from sbml_dcme.importer.model import Model, shown_tables
from sbml_dcme.results.folders import as_path
from sbml_dcme.results.legends import legend_of
from sbml_dcme.results.tables import column_text, flat, heading_text
from sbml_dcme.version import __version__

_MOST_ROWS = 500
_ROWS_IN_VIEW = 15
_DOTS_PER_INCH, _CSS_PIXELS_PER_INCH = 140, 96
_INFINITE = {"inf": "∞", "-inf": "-∞"}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2329; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccd3da }
h3 { font-size: 1rem; margin-bottom: .3rem } p { margin: .3rem 0 }
.table { overflow: auto } .long { max-height: 28rem }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .8rem; text-align: left; overflow-wrap: normal }
th { position: sticky; top: 0; background: #e8edf2 } tr:nth-child(even) td { background: #f6f8fa }
.number { text-align: right; white-space: nowrap }
.warning { border-left: 4px solid #c77700; background: #fff6e5; padding: .4rem .8rem }
figure { margin: 1.2rem 0 } img { max-width: 100% } figcaption, .legend, footer { color: #56616c }
figcaption, .legend { font-size: .9rem } h3 { margin-top: 1.6rem }
footer { margin-top: 3rem; font-size: .85rem }
@media print { .long { max-height: none } }
"""


@dataclass
class Page:
    """The parts of a page. Tables and pictures are by their headings, and all text is plain.

    It opens with the `findings` and `warnings`. What is said of the `accuracy` follows the
    pictures, or the tables if those are the result and so come first.
    """

    title: str
    model: Model | None
    findings: list[str]
    tables: dict[str, pd.DataFrame]
    pictures: dict[str, bytes]
    warnings: list[str] = field(default_factory=list)
    accuracy: list[str] = field(default_factory=list)
    tables_first: bool = False

    def write(self, path: Path) -> None:
        """Write the page."""
        plots = _section("Plots", [_figure(*picture) for picture in self.pictures.items()])
        tables = _section("Tables", _tables(self.tables))
        first, second = (tables, plots) if self.tables_first else (plots, tables)
        parts = [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{_text(self.title)}</title><style>{_STYLE}</style></head><body>",
            f"<h1>{_text(self.title)}</h1>",
            *_paragraphs(self.findings),
            *(f'<p class="warning">Warning: {_sentence(text)}</p>' for text in self.warnings),
            *first,
            *_section("How accurate is this?", _paragraphs(self.accuracy)),
            *second,
            *_section("The model as it was read", _model(self.model) if self.model else []),
            f"<footer>Written by sbml-dcme {__version__}.</footer></body></html>\n",
        ]
        path.write_text("\n".join(parts), "utf-8")


def page_path(given: Any) -> Path:
    """The user's name for a page."""
    path = as_path(given, "report")
    if path.suffix.lower() not in (".html", ".htm"):
        raise ModelError(f"A report is a web page: end its name in .html, unlike {path.name!r}.")
    return path


def rendered(pictures: Mapping[str, Callable[[Figure], object]]) -> dict[str, bytes]:
    """Each picture as PNG."""
    images = {}
    for caption, draw in pictures.items():
        figure, image = Figure(figsize=(10, 4.2), layout="constrained"), io.BytesIO()
        draw(figure)
        figure.savefig(image, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
        images[caption] = image.getvalue()
    return images


def _text(text: str) -> str:
    return escape(printable(text))


def _sentence(text: str) -> str:
    """A message, in which backticks mark the names of options."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", _text(text))


def _paragraphs(sentences: list[str]) -> list[str]:
    return [f"<p>{_sentence(text)}</p>" for text in sentences if text]


def _section(heading: str, parts: list[str]) -> list[str]:
    return [f"<h2>{heading}</h2>", *parts] if parts else []


def _figure(caption: str, image: bytes) -> str:
    source = "data:image/png;base64," + base64.b64encode(image).decode()
    dots = int.from_bytes(image[16:20], "big")  # where a PNG file has its width
    width = dots * _CSS_PIXELS_PER_INCH // _DOTS_PER_INCH  # so that all have letters of one size
    return (
        f'<figure><img src="{source}" width="{width}" alt="{_text(caption)}">'
        f"<figcaption>{_text(caption)}</figcaption></figure>"
    )


def _model(model: Model) -> list[str]:
    tables = {name.capitalize(): table for name, table in shown_tables(model).items()}
    notes = "".join(f"<li>{_sentence(note)}</li>" for note in model.notes)
    return [*_tables(tables, 10), f"<h3>Notes</h3><ul>{notes}</ul>" if notes else ""]


def _tables(tables: Mapping[str, pd.DataFrame], digits: int = 6) -> list[str]:
    return [
        f"<h3>{_text(heading)}</h3>{_table(table, digits)}" for heading, table in tables.items()
    ]


def _table(table: pd.DataFrame, digits: int) -> str:
    if table.empty:
        return "<p>None.</p>"
    rows = flat(table.head(_MOST_ROWS))
    digits = 10 if {"low", "high"} <= set(rows) else digits  # bounds are rounded outwards to these
    kinds = [' class="number"' * pd.api.types.is_numeric_dtype(kind) for kind in rows.dtypes]

    def row(tag: str, cells: Iterable[str]) -> str:
        pairs = zip(kinds, cells, strict=True)
        return f"<tr>{''.join(f'<{tag}{kind}>{_text(cell)}</{tag}>' for kind, cell in pairs)}</tr>"

    lines = [row("th", map(heading_text, rows.columns))]
    columns = [
        [_INFINITE.get(cell, cell) if kind else cell for cell in column_text(column, digits)]
        for kind, (_, column) in zip(kinds, rows.items(), strict=True)
    ]
    lines += [row("td", cells) for cells in zip(*columns, strict=True)]
    rest, legend = len(table) - len(rows), legend_of(rows)
    return (
        f'<div class="table{" long" * (len(rows) > _ROWS_IN_VIEW)}"><table>{"".join(lines)}</table>'
        f"</div>{f'<p>And {rest:,} more rows.</p>' if rest else ''}"
        + (f'<p class="legend">{legend}</p>' if legend else "")
    )
