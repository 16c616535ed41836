"""What is kept of a result, and the folder that holds it.

A folder has a file per table, and `run.json` with the figures. Its key `format` is the version of
this layout, and `saved` says what kind of result it is, which files belong to it, and the rest that
is needed to open it again. A folder without these keys has the format 0: tables and figures alone.
"""

import json
import math
import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.model import Model
from sbml_dcme.results.encoding import decoded, encoded
from sbml_dcme.results.folders import Writer
from sbml_dcme.results.tables import Table, layout_of, length, plain_data, read_table, write_table
from sbml_dcme.version import __version__

FORMAT = 1
RUN = "run.json"
MOST_CSV_ROWS = 100_000
_STALE_KINDS = ("landscape.csv", "landscape.parquet", "marginal_*.csv")

_TABLES_OF_FORMAT_0: dict[str, dict[str, int]] = {
    "steady_state": {"landscape": 0, "errors": 1, "moments": 1},
    "time_course": {"mean": 1, "sd": 1, "errors": 1},
    "first_passage": {"first_passage": 0},
    "sweep": {"sweep": 0},
    "fit": {"parameters": 1},
    "meg_sizes": {"meg_sizes": 1},
    "describe": {"species": 1, "parameters": 1, "channels": 1, "moieties": 2},
}
"""By task, the tables that were always written and the number of columns that are their index."""


@dataclass
class Record:
    """A result as plain data.

    `name` is the model's. `figures` go into run.json for anyone to read; `details` are kept without
    loss, and may hold networks, models and expressions beside plain data. `kind` names the class
    that opens the record. `parts` writes the landscape where MPI ranks hold it between them.
    """

    task: str
    name: str
    figures: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    model: Model | None = None
    kind: str | None = None
    parts: Writer | None = None

    @property
    def representation(self) -> str:
        """The kind of representation that the distributions in it have."""
        return str(self.details.get("representation", "listed"))

    def number(self, key: str) -> float:
        """A figure that was read, NaN if it is unknown."""
        value = self.figures.get(key)
        return math.nan if value is None else float(value)

    def table(self, name: str) -> pd.DataFrame:
        """A table, whole."""
        table = self.tables[name]
        if isinstance(table, pd.DataFrame):
            return table
        return pd.concat(table.parts(), ignore_index=True)


def writers_of(record: Record, folder: Path) -> dict[Path, Writer]:
    """The files of a record, each with the function that writes it to a path."""
    writers: dict[Path, Writer] = {}
    layouts: dict[str, Any] = {}
    if record.parts:
        writers[folder / "landscape.parquet"] = record.parts
        layouts["landscape.parquet"] = None
    for name, table in record.tables.items():
        large = length(table) > MOST_CSV_ROWS and not isinstance(table, pd.DataFrame)
        file = f"{name}.{'parquet' if large else 'csv'}"
        layouts[file] = layout_of(table)
        writers[folder / file] = partial(write_table, table, layout=layouts[file])
    writers[folder / RUN] = partial(_write_run, record, layouts)
    return writers


def _write_run(record: Record, layouts: dict[str, Any], path: Path) -> None:
    """The part that is for `read` alone takes one line, at the end."""
    about = {"task": record.task, "model": record.name, "version": __version__, "format": FORMAT}
    run = json.dumps(plain_data(about | record.figures), indent=2, allow_nan=False)
    saved = {"kind": record.kind, "files": layouts, "subject": _subject(record)}
    saved |= encoded([record.model, record.details])
    path.write_text(f'{run[:-2]},\n  "saved": {json.dumps(saved, allow_nan=False)}\n}}\n', "utf-8")


def _subject(record: Record) -> str:
    """The same for results of one task on one model."""
    return f"{zlib.crc32(json.dumps([record.task, encoded(record.model)]).encode()):x}"


def overwriting(record: Record, folder: Path, written: Collection[Path]) -> list[str]:
    """Warnings of what writing a record's files would replace in a folder, or leave stale there.

    Solving the same model again and saving over the earlier answer is no cause for one.
    """
    saved: Any = {}
    with suppress(OSError, ValueError, KeyError, TypeError):
        saved = json.loads((folder / RUN).read_text("utf-8-sig"))["saved"]
        saved["files"] = [folder / Path(file).name for file in saved["files"]]
    earlier = {*saved.get("files", ()), *(x for kind in _STALE_KINDS for x in folder.glob(kind))}
    stale = sorted(path.name for path in earlier if path not in written and path.exists())
    replaced = sorted(path.name for path in written if path.parent == folder and path.exists())
    warnings = []
    if replaced and saved.get("subject") != _subject(record):
        warnings.append(f"{folder} held other results: {listing(replaced)} have been replaced.")
    if stale:
        warnings.append(f"{folder} still holds {listing(stale)} from an earlier run.")
    return warnings


def read_record(folder: Path) -> Record:
    """The record in a folder. Damaged content raises whatever error it leads to."""
    run = json.loads((folder / RUN).read_text("utf-8-sig"))
    if (version := run.get("format", 0)) not in range(FORMAT + 1):
        raise ModelError(
            f"{folder} has the format {str(version)[:20]}, and this sbml-dcme reads formats up to "
            f"{FORMAT}. Upgrade sbml-dcme."
        )
    saved = run.pop("saved") if version else None
    record = Record(run["task"], str(run["model"]), run)
    if saved is None:
        record.tables = _tables_of_format_0(folder, run)
    else:
        for file, layout in saved["files"].items():
            if Path(file).name != file:
                raise ValueError(f"{RUN} names a file outside the folder")
            record.tables[Path(file).stem] = read_table(folder / file, layout)
        record.kind, (record.model, record.details) = saved["kind"], decoded(saved)
    for name in record.tables:
        if (table := record.table(name)).index.name == "time":
            record.tables[name] = table.sort_index(kind="stable")
    return record


def _tables_of_format_0(folder: Path, run: Mapping[str, Any]) -> dict[str, Table]:
    """The options say which of the files come from this run, and which from an earlier one."""
    options, indexes = run.get("options", {}), dict(_TABLES_OF_FORMAT_0[run["task"]])
    if run["task"] == "time_course":
        indexes |= {"marginal_" + "_".join(names): 0 for names in options.get("marginal", ())}
    if run["task"] == "first_passage" and options.get("time"):
        indexes["cdf"] = 1
    tables: dict[str, Table] = {}
    for name, levels in indexes.items():
        in_parts = name == "landscape" and options.get("method") == "petsc"
        table = read_table(folder / Path(f"{name}.{'parquet' if in_parts else 'csv'}").name)
        tables[name] = table.set_index(list(table.columns[:levels])) if levels else table
    return tables
