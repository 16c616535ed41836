"""What every result has: it can be saved, opened again and reported on."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from sbml_dcme.errors import ModelWarning, collecting, warn
from sbml_dcme.importer.model import Model
from sbml_dcme.network.network import Network
from sbml_dcme.ranks import Ranks
from sbml_dcme.results.folders import as_path, write_all
from sbml_dcme.results.records import RUN, Record, overwriting, writers_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sbml_dcme.results.page import Page

Picture = Callable[["Figure"], object]


class Result(ABC):
    """The base of all results. Each kind gives `_record` and `_from_record`, and fills its page."""

    _model: Model | None = None
    _tol: float | None = None
    _warnings: tuple[str, ...] = ()
    _ranks = Ranks()
    _tables_first = False

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables and `run.json`, for `read` to open. A failure changes nothing.

        It warns if that replaces other results, or leaves some of them in the folder.
        """
        with self._ranks.together():
            record = record_of(self)
            if not self._ranks.is_root:
                assert record.parts
                record.parts(Path(folder))
                self._ranks.wait()
                return
            place = as_path(folder, "folder")
            writers = writers_of(record, place)
            landscapes = {place / "landscape.csv", place / "landscape.parquet"}
            if landscapes & writers.keys() and (place / RUN).exists():
                # An earlier landscape in the other format is replaced by nothing.
                others = landscapes - writers.keys()
                writers |= {old: lambda _: None for old in others if old.exists()}
            warnings = overwriting(record, place, writers)
            write_all(writers, ready=self._ranks.wait)
            for message in warnings:
                warn(message, ModelWarning)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the model, the error, the tables and the plots."""
        from sbml_dcme.results.page import page_path

        with self._ranks.together():
            target = self._ranks.on_root(lambda: page_path(path))
            page = page_of(self)
            self._ranks.on_root(lambda: write_all({target: page.write}))

    @abstractmethod
    def _record(self) -> Record:
        """The result as plain data."""

    @classmethod
    @abstractmethod
    def _from_record(cls, record: Record) -> Result:
        """The result again, from a record whose tables are all DataFrames."""

    def _findings(self) -> list[str]:
        """For the page: what was found and how wrong it can be, in plain sentences."""
        return []

    def _accuracy_findings(self) -> list[str]:
        """Those of the findings that say how wrong it can be, which a page does not open with."""
        return []

    def _subject(self, task: str) -> str:
        """For the page's title: what this is, given its record's task."""
        return task.replace("_", " ").capitalize()

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        """For the page: tables by their headings."""
        tables = self._record().tables.items()
        return {
            name.replace("_", " ").capitalize(): table
            for name, table in tables
            if isinstance(table, pd.DataFrame)
        }

    def _pictures(self) -> dict[str, Picture]:
        """For the page: by its caption, what draws each picture on an empty figure."""
        return {}


Kind = TypeVar("Kind", bound=Result)


def made_from(
    result: Kind, model: Model | None, tol: float | None = None, warnings: Iterable[str] = ()
) -> Kind:
    """The result, which now knows its model, the `tol` asked for, and `warnings` to keep."""
    result._model, result._tol = model or result._model, tol or result._tol
    result._warnings = (*result._warnings, *warnings)
    return result


def findings_of(result: Result) -> list[str]:
    """What was found and how wrong it can be, in plain sentences."""
    return result._findings()


def record_of(result: Result) -> Record:
    """All that is saved of a result."""
    record = result._record()
    record.model, record.kind = record.model or result._model, record.kind or type(result).__name__
    notes = record.model.notes if record.model else []
    record.figures = {"tol": result._tol, **record.figures, "notes": notes}
    record.figures["warnings"] = list(result._warnings)
    return record


def page_of(result: Result) -> Page:
    """The page of a result, with the warnings that making it gave."""
    from sbml_dcme.results.page import Page, rendered

    record = record_of(result)
    with collecting() as caught:
        tables, pictures = result._page_tables(), rendered(result._pictures())
    has_name = record.name not in ("", Network.name)
    title = result._subject(record.task) + f" of {record.name}" * has_name
    warnings = list(dict.fromkeys([*result._warnings, *map(str, caught)]))
    accuracy = result._accuracy_findings()
    findings = [text for text in result._findings() if text not in accuracy]
    parts = findings, tables, pictures, warnings, accuracy
    return Page(title, record.model, *parts, result._tables_first)


def network_in(record: Record, species: Any) -> Network:
    """A record's network or, if it has none, one that only names these species."""
    names = tuple(map(str, species))
    bare = Network(names, (0,) * len(names), (), name=record.name)
    return record.details.get("network", bare)
