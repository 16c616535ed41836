"""One model, fitted to each gene of a count matrix.

The genes share the experiment and the state spaces. Nothing of a gene is kept but its row.
"""

import math
import threading
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import DcmeError, ModelError, ModelWarning, collecting, warn
from sbml_dcme.executors import as_executor, completed, gathered
from sbml_dcme.importer.model import Model, load, network_of
from sbml_dcme.inference.cells import Cells
from sbml_dcme.inference.experiment import Design, Experiment
from sbml_dcme.inference.fit import best_of, climb, flatness, ridge_of, rivalry, shortfall
from sbml_dcme.inference.information import Information
from sbml_dcme.inference.likelihood import Likelihood
from sbml_dcme.inference.matrices import Matrix, read_matrix
from sbml_dcme.inference.optimiser import Limits
from sbml_dcme.inference.profiles import Profiler, quantities
from sbml_dcme.inference.start import limits_of, scattered
from sbml_dcme.inference.states import Chains
from sbml_dcme.options import check_max_states, check_tol
from sbml_dcme.progress import showing, stage
from sbml_dcme.results.names import distinct

_OUR_COLUMNS = {
    "log_likelihood": float,
    "cells": np.int64,
    "converged": bool,
    "ridge": object,
    "failure": object,
}
_LEVEL = 0.95
_this_thread = threading.local()

Row = tuple[Any, ...]
"""The estimates, the ends of their intervals, and then our own columns."""


def fit_each(
    source: Any,
    matrix: Any,
    species: str,
    parameters: Any,
    *,
    genes: str = "columns",
    intervals: bool = False,
    observe: Any = None,
    capture: Any = None,
    preequilibrate: Any = None,
    bounds: Any = None,
    starts: int = 1,
    seed: Any = None,
    executor: Any = None,
    tol: float = 1e-9,
    max_states: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Maximum-likelihood estimates for each gene of a count matrix.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        matrix: a DataFrame, a text table, an AnnData or an .h5ad file. Beside the genes it may have
            `time`, values of parameters and what `capture` names; an AnnData has those in `obs`.
        species: what the counts measure: a species, an expression, or a key of `observe`.
        genes: whether the genes are the "columns" or the "rows".
        intervals: whether to add 95% profile intervals, as `<name>_lower` and `<name>_upper`.
        executor: a `concurrent.futures` executor or a `dask.distributed.Client` for the genes.
        parameters, observe, capture, preequilibrate, bounds, starts, seed, tol, max_states,
            progress: as for `fit`.

    Returns:
        A row per gene: the estimates, `log_likelihood`, `cells`, `converged`, `ridge` and
        `failure`. `ridge` is None, or names estimates that head for 0 or infinity. `failure` is
        None, or says why the row has no answer or a doubtful one. The `KeyboardInterrupt` of Ctrl-C
        has the finished ones as its `rows`.
    """
    model, design = load(source), Design(observe, capture, preequilibrate)
    tol, max_states = check_tol(tol), check_max_states(max_states)
    table = read_matrix(matrix, genes, {*design.names, *model.parameters.index})
    experiment = Experiment(model, _cells(table, model, species, design), design, parameters)
    names = experiment.require_names()
    limits, start = limits_of(experiment, bounds, given=hasattr(parameters, "items"))
    job = _Job(
        experiment, limits, scattered(start, limits, starts, seed), intervals, tol, max_states
    )
    _warn_of_model(job, start)
    columns = distinct(names, _OUR_COLUMNS)
    columns += [f"{name}_{end}" for name in names for end in ("lower", "upper") if intervals]
    tabulated = partial(_table, table, columns)
    with showing(progress):
        fitting = stage("Fitting", len(table.genes), "genes")
        return tabulated(gathered(_fitted(job, table, executor), fitting, tabulated))


@dataclass(frozen=True)
class _Job:
    """What the genes have in common. Each thread keeps the chains of its latest job."""

    experiment: Experiment
    limits: Limits
    origins: list[Floats]
    intervals: bool
    tol: float
    max_states: int | None
    token: Any = field(default_factory=uuid4)

    def __call__(self, counts: Integers | Exception) -> Row:
        """A gene's row. Only an interruption is raised."""
        if isinstance(counts, Exception):
            return self.failed(counts)
        if getattr(_this_thread, "token", None) != self.token:
            _this_thread.token, _this_thread.chains = self.token, Chains(self.max_states)
        try:
            with showing(False):
                return self._fit(counts, _this_thread.chains)
        except Exception as error:
            return self.failed(error)

    def failed(self, error: Exception) -> Row:
        """The row of a gene that has no answer."""
        cause = str(error) if isinstance(error, DcmeError) else f"{type(error).__name__}: {error}"
        numbers = len(self.experiment.names) * (3 if self.intervals else 1) + 1
        return (*[math.nan] * numbers, 0, False, None, cause)

    def _fit(self, counts: Integers, chains: Chains) -> Row:
        experiment = self.experiment.with_entries(counts[:, None])
        if not experiment.size:
            raise ModelError("Every count is missing.")
        likelihood, ends = Likelihood(experiment, self.tol, chains), []
        climbs = [climb(likelihood, self.limits, origin) for origin in self.origins]
        summit = best_of(climbs)
        with collecting() as caught:
            if self.intervals:
                found = likelihood.best_at(summit.position)
                likelihood.add_curvature(found)
                assert found.curvature is not None
                profiler = Profiler(likelihood, self.limits, summit, found.curvature)
                table = profiler.intervals(quantities(experiment, None), _LEVEL)
                ends = table[["lower", "upper"]].to_numpy().ravel().tolist()
        doubts = [shortfall(summit)] * (not summit.converged) + [str(one) for one in caught]
        doubts += rivalry(likelihood, summit, climbs)
        ridge, estimates = ridge_of(experiment.names, summit), np.exp(summit.position).tolist()
        verdict = (summit.converged, ridge, " ".join(doubts) or None)
        return (*estimates, *ends, summit.value, experiment.size, *verdict)


def _cells(table: Matrix, model: Model, species: Any, design: Design) -> Cells:
    """The cells of the matrix, as yet with no molecule."""
    if not isinstance(species, str):
        raise ModelError(f"`species` must name what the counts measure, not {repr(species)[:60]}.")
    frame = table.covariates.drop(columns=list(network_of(model).species), errors="ignore")
    frame = frame.set_axis(table.cells.rename(None).to_flat_index()).assign(**{species: 0})
    return replace(design, observe=design.observe or {species: species}).read(frame, model)


def _warn_of_model(job: _Job, start: Floats) -> None:
    """What is true of every gene: how the model reads, and what no counts can determine."""
    likelihood = Likelihood(job.experiment.without_counts(), job.tol, Chains(job.max_states))
    names = likelihood.names
    with suppress(DcmeError):  # a start that cannot be solved is a failure of each gene
        found = likelihood.evaluate(start, 1e-4)
        likelihood.issue_warnings(found)
        tallies = [
            one for part in found.solutions for group in part.tallies(names) for one in group
        ]
        if (flat := Information(tallies, len(names)).undetermined).any():
            warn(flatness(np.array(names)[flat]), ModelWarning)


def _fitted(job: _Job, table: Matrix, executor: Any) -> Generator[tuple[int, Row], None, None]:
    def genes() -> Iterator[Integers | Exception]:
        for gene in range(len(table.genes)):
            try:
                yield table.counts(gene)
            except ModelError as error:
                yield error

    if executor is None:
        try:
            yield from enumerate(map(job, genes()))
        finally:
            vars(_this_thread).clear()
        return
    with closing(completed(as_executor(executor), job, genes())) as results:
        for gene, row in results:
            yield gene, job.failed(row) if isinstance(row, Exception) else row


def _table(matrix: Matrix, columns: list[str], finished: dict[int, Row]) -> pd.DataFrame:
    genes = sorted(finished)
    index = matrix.genes[genes].to_flat_index().rename("gene")
    table = pd.DataFrame(
        [finished[gene] for gene in genes], index, [*columns, *_OUR_COLUMNS], object
    )
    return table.astype(dict.fromkeys(columns, float) | _OUR_COLUMNS)
