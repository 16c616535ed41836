"""Opening a result that was saved."""

import os
from importlib import import_module
from typing import Any

from sbml_dcme.errors import DcmeError, ModelError
from sbml_dcme.results.folders import as_path
from sbml_dcme.results.questions import StoredErrors
from sbml_dcme.results.records import RUN, Record, read_record
from sbml_dcme.results.result import made_from

_MODULES = {
    "Conditional": "distribution",
    "Distribution": "distribution",
    "FirstPassage": "first_passage",
    "Fit": "fit",
    "Histogram": "simulation",
    "QuasiStationary": "quasi_stationary",
    "Simulation": "simulation",
    "Snapshot": "time_course",
    "SteadyState": "steady_state",
    "TensorSnapshot": "tensor",
    "TensorSteadyState": "tensor",
    "TensorTimeCourse": "tensor",
    "TimeCourse": "time_course",
}
"""Each kind of result, and its module in `results`."""


def read(folder: str | os.PathLike[str]) -> Any:
    """The result in a folder that `save` or the command's `--output` wrote.

    A sweep or MEG sizes come back as their table, and a model's description as a dict of tables.
    Nothing in the folder is run. One from version 0.1 lacks the model and a time course's
    landscapes, so what needs those raises `ModelError`.
    """
    path = as_path(folder, "folder")
    if path.name == RUN and path.is_file():
        path = path.parent
    if not (path / RUN).is_file():
        cause = f"has no {RUN}" if path.is_dir() else "is not a folder"
        raise ModelError(f"{path} {cause}. Name a folder that `save` or --output wrote.")
    try:
        return _result(read_record(path))
    except DcmeError:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        OSError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise ModelError(
            f"The result in {path} is damaged: {cause[:200].strip()}. Save it again."
        ) from error


def _result(record: Record) -> Any:
    if record.task == "describe":
        return record.tables
    if record.task in ("fit_each", "fisher_information", "log_likelihood"):
        return record.table(record.task)
    if record.task in ("sweep", "meg_sizes"):
        table, options = record.table(record.task), record.figures.get("options", {})
        if record.task == "sweep":
            table.attrs.update(
                record.details or {"parameters": list(table)[: len(options["sweep"])]}
            )
            table["failure"] = table["failure"].astype(object).where(table["failure"].notna(), None)
        return table
    kind = record.kind or record.task.title().replace("_", "")
    result = getattr(import_module(f"sbml_dcme.results.{_MODULES[kind]}"), kind)._from_record(
        record
    )
    result._warnings = tuple(map(str, record.figures.get("warnings", ())))
    if record.model and "solve" in record.details:
        from sbml_dcme.methods.listed.steady.result import ReopenedSolve

        result._solve = ReopenedSolve(
            result, record.model, record.number("tol"), record.details["solve"]
        )
        result._checker = StoredErrors(result._solve.checker)
    return made_from(result, record.model, record.figures.get("tol"))
