"""What every result has: it can be saved, opened again and reported on."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from sbml_dcme.importer.model import Model
from sbml_dcme.network.network import Network
from sbml_dcme.results.folders import as_path, write_all
from sbml_dcme.results.records import RUN, Record, writers_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Picture = Callable[["Figure"], object]


class Result(ABC):
    """The base of all results. Each kind gives `_record` and `_from_record`, and fills its page."""

    _model: Model | None = None
    _tol: float | None = None
    _warnings: tuple[str, ...] = ()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables and `run.json`, for `read` to open. A failure changes nothing."""
        place = as_path(folder, "folder")
        writers = writers_of(self._whole_record(), place)
        landscapes = {place / "landscape.csv", place / "landscape.parquet"}
        if landscapes & writers.keys() and (place / RUN).exists():
            # An earlier landscape in the other format is replaced by nothing.
            writers |= {old: lambda _: None for old in landscapes - writers.keys() if old.exists()}
        write_all(writers)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the model, the error, the tables and the plots."""
        from sbml_dcme.results.page import page_of, page_path

        target = page_path(path)
        write_all({target: page_of(self).write})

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

    def _whole_record(self) -> Record:
        record = self._record()
        record.model, record.kind = record.model or self._model, record.kind or type(self).__name__
        notes = record.model.notes if record.model else []
        record.figures = {"tol": self._tol, **record.figures, "notes": notes}
        record.figures["warnings"] = list(self._warnings)
        return record


Kind = TypeVar("Kind", bound=Result)


def made_from(result: Kind, model: Model | None, tol: float | None = None) -> Kind:
    """The result, which now knows its model and the tolerance that it was asked for."""
    result._model, result._tol = model, tol
    return result


def network_in(record: Record, species: Any) -> Network:
    """A record's network or, if it has none, one that only names these species."""
    names = tuple(map(str, species))
    bare = Network(names, (0,) * len(names), (), name=record.name)
    return record.details.get("network", bare)
