"""From a saved record to its result, whichever release wrote it."""

import math
from importlib import import_module
from typing import Any

import pandas as pd

from sbml_dcme.results.records import Record
from sbml_dcme.results.result import made_from

_MODULES = {
    "Distribution": "distribution",
    "FirstPassage": "first_passage",
    "Fit": "fit",
    "QuasiStationary": "quasi_stationary",
    "Simulation": "simulation",
    "SteadyState": "steady_state",
    "TimeCourse": "time_course",
}
"""Each class of result, and its module here."""

_EARLIER_KINDS = {
    "Conditional": ("Distribution", "listed"),
    "Snapshot": ("Distribution", "listed"),
    "Histogram": ("Distribution", "sample"),
    "TensorSnapshot": ("Distribution", "tensor"),
    "TensorSteadyState": ("SteadyState", "tensor"),
    "TensorTimeCourse": ("TimeCourse", "tensor"),
}
"""Kinds that released folders name, with the class and the representation that open them."""


def migrate(record: Record) -> None:
    """Bring a record of an earlier release into today's form."""
    details = record.details
    record.kind = record.kind or record.task.title().replace("_", "")
    if record.kind in _EARLIER_KINDS:
        record.kind, details["representation"] = _EARLIER_KINDS[record.kind]
        details.setdefault("time", record.figures.get("time"))
    if record.kind == "SteadyState" and "keeps_digits" not in details:
        details["keeps_digits"] = record.figures["info"]["method"] != "petsc"
    if record.representation == "tensor" and record.kind == "SteadyState":
        record.tables.setdefault("errors", pd.DataFrame(index=pd.Index([], name="meg")))
    if trains := details.pop("trains", None):
        if record.kind == "TimeCourse":
            lengths = [sum(map(math.prod, train["shapes"])) for train in trains]
            details.update(snapshots=trains, lengths=lengths, parameters=[{}] * len(trains))
            record.table("cores").insert(0, "time", record.table("errors").index.repeat(lengths))
        else:
            details.update(trains[0])


def result_in(record: Record) -> Any:
    """The result, the table or the tables of a migrated record."""
    if record.task == "describe":
        return record.tables
    if record.task in ("fit_each", "fisher_information", "log_likelihood", "meg_sizes"):
        return record.table(record.task)
    if record.task == "sweep":
        table, options = record.table("sweep"), record.figures.get("options", {})
        table.attrs.update(record.details or {"parameters": list(table)[: len(options["sweep"])]})
        table["failure"] = table["failure"].astype(object).where(table["failure"].notna(), None)
        return table
    kind = str(record.kind)
    result = getattr(import_module(f"{__package__}.{_MODULES[kind]}"), kind)._from_record(record)
    warnings = map(str, record.figures.get("warnings", ()))
    return made_from(result, record.model, record.figures.get("tol"), warnings)
