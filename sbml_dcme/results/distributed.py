"""A steady state whose states are spread over MPI ranks.

Whatever sums over the states is a *collective*: every rank must ask for it, in the same order, and
each gets the same answer. The other attributes can be read on one rank alone.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError
from sbml_dcme.network.expression import Expr
from sbml_dcme.network.network import Network
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.folders import (
    PARTS,
    as_path,
    check_replaceable,
    hidden_folder,
    move_into_place,
    write_all,
)
from sbml_dcme.results.questions import StoredErrors
from sbml_dcme.results.records import Record, writers_of
from sbml_dcme.results.steady_state import NoSolve, SteadyState
from sbml_dcme.results.tally import tally
from sbml_dcme.solvers.petsc.libraries import pa, parquet
from sbml_dcme.solvers.petsc.team import Team

_ROWS_AT_ONCE = 1 << 20
_LONGEST_MARGINAL = 5_000_000
_NO_CHAIN = (
    'A result of the method "petsc" has no {}, since no rank holds the whole chain. '
    "Solve with another method, at sizes that fit one machine."
)


class DistributedSteadyState(SteadyState):
    """A `SteadyState` of which each rank holds a part. Its error is small in total only."""

    _keeps_digits = False

    def __init__(
        self,
        team: Team,
        network: Network,
        states: NDArray[Any],
        probabilities: Floats,
        accuracy: Accuracy,
        info: dict[str, Any],
    ) -> None:
        solve = NoSolve(_NO_CHAIN)
        super().__init__(
            network, states, probabilities, accuracy, info, solve, checker=StoredErrors()
        )
        self._team = team
        self.moments = super().moments

    @property
    def landscape(self) -> NoReturn:
        """Not available: no rank has every state."""
        raise ModelError(
            'With the method "petsc" no rank holds the whole landscape. Use `local_landscape` for '
            "this rank's part, `write_landscape(folder)` for all parts, or `marginal`."
        )

    @property
    def local_landscape(self) -> pd.DataFrame:
        """This rank's rows of the landscape. In the order of the ranks, they make up the whole."""
        return self._rows(slice(None))

    def write_landscape(self, folder: str | os.PathLike[str]) -> None:
        """Write one Parquet part per rank into the folder that rank 0 names. A collective.

        The folder appears whole or not at all, and replaces one that holds only such parts.
        """
        team = self._team
        with team.together():
            target = team.on_root(lambda: check_replaceable(Path(folder).resolve()))
        hidden = None
        try:
            with team.together():
                if team.is_root:
                    hidden = hidden_folder(target)
                    (hidden / "new").mkdir()
                draft = Path(team.on_root(lambda: str(hidden)), "new")
                self._write_part(draft / PARTS.replace("*", f"{team.rank:05}"))
            with team.together():
                team.on_root(lambda: move_into_place({target: draft}))
        finally:
            if hidden:
                shutil.rmtree(hidden, ignore_errors=True)

    def marginal(self, *species: str) -> pd.DataFrame:
        """The landscape of these species alone, on every rank. A collective."""
        with self._team.together():
            return super().marginal(*species)

    def probability(self, condition: str) -> float:
        """The probability that a condition holds. A collective."""
        with self._team.together():
            return super().probability(condition)

    def expectation(self, expression: str) -> float:
        """The mean of an expression. A collective."""
        with self._team.together():
            return super().expectation(expression)

    def given(self, condition: str) -> NoReturn:
        """Not available: it would hold the states of one rank."""
        raise ModelError(_NO_CHAIN.format("conditional distribution"))

    def sample(self, cells: int, seed: Any = None) -> NoReturn:
        """Not available: it would draw from the states of one rank."""
        raise ModelError(_NO_CHAIN.format("sample"))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result into the folder that rank 0 names, for `read`. A collective."""
        with self._team.together():
            if self._team.is_root:
                writers = writers_of(self._whole_record(), as_path(folder, "folder"))
                write_all(writers, ready=self._team.wait)
            else:
                self.write_landscape(folder)
                self._team.wait()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the page to the file that rank 0 names. A collective."""
        from sbml_dcme.results.page import page_of, page_path

        with self._team.together():
            page = page_of(self)
            self._team.on_root(lambda: write_all({page_path(path): page.write}))

    def _span(self, expression: Expr) -> float:
        return float(self._team.max(super()._span(expression)))

    def _average(self, values: Floats) -> float:
        return self._team.sum(super()._average(values))

    def _tally(self, columns: Sequence[NDArray[Any]]) -> tuple[list[NDArray[Any]], Floats]:
        """Each rank adds up some of the distinct rows, so that none gathers a row twice."""
        team = self._team
        whole = np.all(team.gather([column.dtype.kind == "i" for column in columns]), axis=0)
        rows = _tallied(columns, self._probabilities)
        owners = pd.util.hash_array(rows[:, 0] + 0.0) % np.uint64(team.size)
        rows = team.route(rows, owners.astype(np.intp))
        rows = _tallied(list(rows.T[:-1]), rows[:, -1])
        length = team.sum(len(rows))
        if length > _LONGEST_MARGINAL:
            raise ModelError(
                f"This marginal has {length:,} rows, too many to copy to every rank. Name fewer "
                "species, or sum the parts that --output or `write_landscape` writes."
            )
        rows = np.concatenate(team.gather(rows))
        *values, sums = rows[np.lexsort(rows.T[-2::-1])].T
        return [x.astype(np.int64) if w else x for x, w in zip(values, whole, strict=True)], sums

    def _record(self) -> Record:
        record = super()._record()
        del record.tables["landscape"]
        record.kind, record.parts = "SteadyState", self.write_landscape
        return record

    def _write_part(self, path: Path) -> None:
        schema = pa.Schema.from_pandas(self._rows(slice(0)), preserve_index=False)
        with parquet.ParquetWriter(path, schema) as writer:
            for start in range(0, len(self._probabilities), _ROWS_AT_ONCE):
                rows = self._rows(slice(start, start + _ROWS_AT_ONCE))
                writer.write_table(pa.Table.from_pandas(rows, schema, preserve_index=False))


def _tallied(columns: Sequence[NDArray[Any]], weights: Floats) -> Floats:
    """`tally` as one array, with the sums last. A rank may have no rows."""
    if len(weights):
        columns, weights = tally(columns, weights)
    return np.column_stack([*columns, weights])
