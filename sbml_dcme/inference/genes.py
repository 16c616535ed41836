"""One model, fitted to each gene of a count matrix.

The genes share the experiment and the state spaces. Nothing of a gene is kept but its row.
"""

import math
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import (
    AccuracyWarning,
    DcmeError,
    ModelError,
    ModelWarning,
    collecting,
    listing,
    warn,
)
from sbml_dcme.executors import as_executor, completed, gathered, thread_memory
from sbml_dcme.importer.model import Model, load, network_of
from sbml_dcme.inference.cells import Cells, read_cells
from sbml_dcme.inference.experiment import Design, Experiment
from sbml_dcme.inference.information import Information
from sbml_dcme.inference.layers import measured_layers, opened, read_layers
from sbml_dcme.inference.likelihood import Likelihood
from sbml_dcme.inference.matrices import Matrix
from sbml_dcme.inference.maximum import Maximum, climb, flatness
from sbml_dcme.inference.optimiser import Limits
from sbml_dcme.inference.profiles import Quantity, quantities
from sbml_dcme.inference.start import limits_of, scattered
from sbml_dcme.inference.states import Chains
from sbml_dcme.inference.unused import warn_of_traces
from sbml_dcme.options import check_max_states, check_tol, random_numbers
from sbml_dcme.progress import showing, stage
from sbml_dcme.results.fit import labelled
from sbml_dcme.results.names import distinct

_OUR_COLUMNS = {
    "log_likelihood": float,
    "cells": np.int64,
    "converged": bool,
    "ridge": object,
    "failure": object,
    "warnings": object,
}
_LEVEL = 0.95

Row = tuple[Any, ...]
"""The numbers that were asked for, our own columns, and the method of solving."""


def fit_each(
    source: Any,
    matrix: Any,
    species: str | Mapping[str, str],
    parameters: Any,
    *,
    genes: str = "columns",
    intervals: bool = False,
    of: Any = None,
    goodness: bool = False,
    observe: Any = None,
    capture: Any = None,
    preequilibrate: Any = None,
    noise: Any = None,
    weights: str | None = None,
    columns: Any = None,
    time: str | None = "time",
    bounds: Any = None,
    starts: int = 1,
    seed: Any = None,
    executor: Any = None,
    tol: float = 1e-9,
    max_states: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Maximum-likelihood estimates for each gene of a count matrix.

    Arguments that are not listed here are as for `fit`.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        matrix: a DataFrame, an array, a file with a table, a mapping of those, an AnnData or an
            .h5ad file. Beside the genes it may have `time`, values of parameters and the columns
            that options name; an AnnData has those in `obs`.
        species: what the counts measure: a species, an expression, or a key of `observe` or of
            `noise`. Or a mapping from layers to what they measure, as in {"unspliced": "U",
            "spliced": "S"}, where "X" and "raw" name those parts of an AnnData.
        genes: whether the genes are the "columns" or the "rows".
        intervals: whether to add 95% profile intervals, as `<name>_lower` and `<name>_upper`.
        of: further quantities to give beside the parameters, as in {"burst": "ks/koff"}.
        goodness: whether to add the `p_value` of the fit. With several times or conditions it is
            the smallest of theirs, times their number.
        executor: a `concurrent.futures` executor or a `dask.distributed.Client` for the genes.

    Returns:
        A row per gene: the estimates, `log_likelihood`, `cells`, `converged`, `ridge`, `failure`
        and `warnings`. `ridge` names estimates that head for 0 or infinity, `failure` says why the
        row has no answer or a doubtful one, and `warnings` has all that `fit` would have warned of.
        Each is None where there is nothing to say. `attrs["method"]` lists the ways of solving that
        were used. The `KeyboardInterrupt` of Ctrl-C has the finished genes as its `rows`.
    """
    model = load(source)
    design = Design(observe, capture, preequilibrate, noise, weights, columns, time)
    tol, max_states = check_tol(tol), check_max_states(max_states)
    design = replace(design, observe=measured_layers(species, design.layout.observe))
    layers, cells = _read(opened(matrix), isinstance(species, Mapping), genes, model, design)
    experiment = Experiment(model, cells, _without_intensities(design), parameters)
    names = experiment.require_names()
    limits, start = limits_of(experiment, bounds, given=hasattr(parameters, "items"))
    origins = scattered(start, limits, starts, seed)
    further = {k: v for k, v in labelled(of, ()).items() if not (k == v and k in names)}
    labels = distinct([*names, *distinct(map(str, further), names)], [*_OUR_COLUMNS, "p_value"])
    asked = quantities(experiment, dict(zip(labels, [*names, *further.values()], strict=True)))
    if goodness and not isinstance(seed, Integral):
        seed = int(random_numbers(seed).integers(2**63))
    job = _Job(experiment, limits, origins, asked, intervals, goodness, seed, tol, max_states)
    _warn_of_model(job, start)
    tabulated = partial(_table, layers[0].genes, job.columns)
    with showing(progress):
        fitting = stage("Fitting", len(layers[0].genes), "genes")
        table = tabulated(gathered(_fitted(job, layers, executor), fitting, tabulated))
    _warn_of_failures(table)
    return table


@dataclass(frozen=True)
class _Job:
    """What the genes have in common. Each thread keeps the chains of its latest job."""

    experiment: Experiment
    limits: Limits
    origins: list[Floats]
    asked: dict[Any, Quantity]
    intervals: bool
    goodness: bool
    seed: Any
    tol: float
    max_states: int | None
    token: Any = field(default_factory=uuid4)

    @property
    def columns(self) -> list[str]:
        """The names of the numbers that were asked for."""
        ends = [f"{x}_{end}" for x in self.asked for end in ("lower", "upper") if self.intervals]
        return [*self.asked, *distinct(ends, self.asked), *["p_value"] * bool(self.goodness)]

    def __call__(self, entries: Any) -> Row:
        """The row of a gene, from its entries or their refusal. Only an interruption is raised."""
        if isinstance(entries, Exception):
            return self.failed(entries)
        memory = thread_memory("genes")
        if memory.get("token") != self.token:
            memory.update(token=self.token, chains=Chains(self.max_states))
        try:
            with showing(False):
                return self._fit(entries, memory["chains"])
        except Exception as error:
            return self.failed(error)

    def failed(self, error: Exception) -> Row:
        """The row of a gene that has no answer."""
        cause = str(error) if isinstance(error, DcmeError) else f"{type(error).__name__}: {error}"
        return (*[math.nan] * (len(self.columns) + 1), 0, False, None, cause, None, None)

    def _fit(self, entries: Any, chains: Chains) -> Row:
        experiment = self.experiment.with_entries(entries)
        if not experiment.size:
            raise ModelError("Every count is missing.")
        likelihood, ends = Likelihood(experiment, self.tol, chains), []
        with collecting() as caught:
            climbs = [climb(likelihood, self.limits, origin) for origin in self.origins]
            maximum = Maximum(likelihood, self.limits, climbs)
            if self.intervals:
                table = maximum.intervals(self.asked, _LEVEL)
                ends = table[["lower", "upper"]].to_numpy().ravel().tolist()
        optimum = maximum.optimum
        numbers = [one.value(one.level(optimum.position)[0]) for one in self.asked.values()] + ends
        if self.goodness:
            p_values = maximum.goodness(self.seed)["p_value"]
            numbers.append(min(1.0, len(p_values) * p_values.min()))
        failures = [maximum.shortfall()] * (not optimum.converged) + maximum.rivalry()
        failures += [str(one) for one in caught if isinstance(one, AccuracyWarning)]
        warned = dict.fromkeys(map(str, [*maximum.doubts, *caught]))
        verdict = (optimum.converged, maximum.ridge, " ".join(failures) or None)
        remarks = (" ".join(warned) or None, maximum.method)
        return (*numbers, optimum.value, experiment.size, *verdict, *remarks)


def _read(
    source: Any, are_named: bool, genes: Any, model: Model, design: Design
) -> tuple[list[Matrix], Cells]:
    """The layers, with those of counts first, and their cells as yet with no molecule."""
    layout, labels = design.layout, list(design.observe)
    for label in set(layout.intensities) - set(labels):
        raise ModelError(f"`noise` names {label!r}, but `species` only {listing(labels)}.")
    labels = [*(x for x in labels if x not in layout.intensities), *layout.intensities]
    known = {*design.names, *model.parameters.index} - {*network_of(model).species, *labels}
    layers = read_layers(source, labels, are_named, genes, layout, known)
    index = layers[0].cells
    blank = {label: int(label in layout.intensities) for label in labels}
    frame = layers[0].covariates.set_axis(index.to_flat_index().rename(None)).assign(**blank)
    cells = read_cells(frame, model, replace(layout, columns=None, ignoring_species=True))
    if cells.times is not None:
        warn_of_traces(layers[0].name, index.name, index.tolist(), cells.times.tolist())
    return layers, cells


def _without_intensities(design: Design) -> Design:
    """An intensity that is named only by its column has no formula but its law."""
    bright = design.layout.intensities
    return replace(
        design, observe={k: v for k, v in design.observe.items() if k != v or k not in bright}
    )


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


def _fitted(
    job: _Job, layers: list[Matrix], executor: Any
) -> Generator[tuple[int, Row], None, None]:
    counted = len(job.experiment.cells.measured)

    def genes() -> Iterator[Any]:
        for gene in range(len(layers[0].genes)):
            try:
                counts = [layer.counts(gene) for layer in layers[:counted]]
                intensities = [layer.entries(gene).intensities() for layer in layers[counted:]]
                yield np.column_stack([*counts, *intensities])
            except ModelError as error:
                yield error

    if executor is None:
        try:
            yield from enumerate(map(job, genes()))
        finally:
            thread_memory("genes").clear()
        return
    with closing(completed(as_executor(executor), job, genes())) as results:
        for gene, row in results:
            yield gene, job.failed(row) if isinstance(row, Exception) else row


def _table(names: pd.Index, columns: list[str], finished: dict[int, Row]) -> pd.DataFrame:
    genes = sorted(finished)
    index = names[genes].to_flat_index().rename("gene")
    table = pd.DataFrame(
        [finished[gene][:-1] for gene in genes], index, [*columns, *_OUR_COLUMNS], object
    )
    table.attrs["method"] = sorted({row[-1] for row in finished.values()} - {None})
    return table.astype(dict.fromkeys(columns, float) | _OUR_COLUMNS)


def _warn_of_failures(table: pd.DataFrame) -> None:
    if len(failures := table.loc[~table["converged"], "failure"]):
        warn(
            f"{len(failures):,} of {len(table):,} genes could not be fitted, or did not converge: "
            f"{listing(map(str, failures.index), 5)}. The column `failure` says why. For the "
            f"first: {failures.iloc[0]}",
            ModelWarning,
        )
