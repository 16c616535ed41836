"""Opening a result that was saved."""

import os
from functools import partial
from typing import Any

from sbml_dcme.errors import DcmeError, ModelError
from sbml_dcme.methods.mixture import tasks
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.registry import method_named, methods_for
from sbml_dcme.results.folders import as_path
from sbml_dcme.results.records import RUN, Record, read_record
from sbml_dcme.results.reopening import migrate, result_in
from sbml_dcme.results.representation import Representation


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
    migrate(record)
    if record.representation not in Representation.kinds or record.representation == "mixture":
        methods_for()  # a method's own representation is known once the method is loaded
    result = result_in(record)
    if record.model and (saved := record.details.get("solve")):
        network, tol = record.details["network"], record.number("tol")
        problem = Problem(record.task, record.model, network, {}, tol, tol)
        method = method_named(saved["method"])
        (partial(tasks.reopen, method) if network.variation else method.reopen)(
            result, problem, saved
        )
    return result
