"""What the tests run on each rank. Starting MPI is slow, so one launch does many cases."""

import io
import pickle
import sys
import warnings
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from mpi4py import MPI

import sbml_dcme as dcme
from sbml_dcme.cli.main import main
from sbml_dcme.solvers.petsc.libraries import PETSc

RANK = MPI.COMM_WORLD.rank


def solve_all(cases):
    """By name, the outcome of each `(model, options)`. `petsc` holds options for PETSc."""
    return {name: solve(model, **options) for name, (model, options) in cases.items()}


def solve(model, petsc=(), ask=(), **options):
    for name, value in dict(petsc).items():
        PETSc.Options()[name] = value
    if isinstance(model, list):
        model = model[RANK]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = attempt(dcme.steady_state, model, method="petsc", **options)
    for name in dict(petsc):
        del PETSc.Options()[name]
    if isinstance(result, Exception):
        return result
    names = ("local_landscape", "moments", "errors", "info")
    names += ("error_estimate", "error_bound", "error_note")
    return SimpleNamespace(
        **{name: getattr(result, name) for name in names},
        warnings=[warning.message for warning in caught],
        answers=[attempt(answer, result, *question) for question in ask],
    )


def answer(result, name, *arguments):
    found = getattr(result, name)
    return found(*arguments) if callable(found) else found


def attempt(function, *arguments, **options):
    try:
        return function(*arguments, **options)
    except Exception as error:
        return error


def run_all(cases):
    """By name, the status, output and messages of each `(words, fault)` of the command."""
    return {name: run(*case) for name, case in cases.items()}


def run(words, fault=None):
    """`fault` is `(rank, dotted name of a function, the error that it raises there)`."""
    output, messages = io.StringIO(), io.StringIO()
    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(output))
        stack.enter_context(redirect_stderr(messages))
        if fault and fault[0] == RANK:
            stack.enter_context(mock.patch(fault[1], side_effect=fault[2]))
        try:
            status = main([*map(str, words), "--method", "petsc"])
        except SystemExit as exit_:
            status = exit_.code
    return SimpleNamespace(status=status, output=output.getvalue(), messages=messages.getvalue())


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    function, arguments = pickle.loads((folder / "call").read_bytes())
    (folder / str(RANK)).write_bytes(pickle.dumps(globals()[function](*arguments)))
