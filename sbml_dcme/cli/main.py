"""The command's entry point: run a task, and turn every failure into a short message."""

import os
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import sbml_dcme as dcme
from sbml_dcme.cli.arguments import asks_for_petsc, parse_arguments
from sbml_dcme.cli.choice import task_of
from sbml_dcme.cli.flags import with_flags
from sbml_dcme.errors import printable
from sbml_dcme.methods.registry import method_named
from sbml_dcme.progress import showing

if TYPE_CHECKING:
    from sbml_dcme.solvers.petsc.team import Team

_LAUNCHER_RANKS = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_SECONDS_FOR_THE_ROOT = 3
"""Without MPI the ranks cannot meet, and the first to fail may end the job before rank 0 speaks."""


def main(words: Sequence[str] | None = None) -> int:
    """Run the command. The status is 1 after an error, 2 for wrong usage and 130 after Ctrl-C."""
    words = sys.argv[1:] if words is None else words
    if not asks_for_petsc(words):
        return _command(words)
    try:
        from sbml_dcme.solvers.petsc.team import world

        team = world()
    except dcme.DcmeError as error:
        if all(os.environ.get(name, "0") == "0" for name in _LAUNCHER_RANKS):
            _tell(f"error: {error}")
        else:
            time.sleep(_SECONDS_FOR_THE_ROOT)
        return 1
    with team.quiet():
        return _command(words, team)


def _command(words: Sequence[str], team: "Team | None" = None) -> int:
    try:
        with team.together() if team else nullcontext():
            options = parse_arguments(words)
            with warnings.catch_warnings(), showing(None):
                _run(options, _collect_warnings(), team)
    except KeyboardInterrupt:
        _tell("interrupted")
        return 130
    except BrokenPipeError:
        # Python flushes standard output on the way out, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("SBML_DCME_TRACEBACK"):
            raise
        _tell(f"error: {_explain(error)}")
        return 1
    return 0


def _run(options: Namespace, warned: list[str], team: "Team | None") -> None:
    """Of several MPI ranks, all do the task and the first reports on it."""
    from sbml_dcme.cli import files, fits, tasks
    from sbml_dcme.cli.report import to_json
    from sbml_dcme.results.folders import write_all

    files.check_destinations(options)
    model = _load(options)
    _resolve_names(options, {*model.species.index, *model.names})
    task = task_of(options)
    try:
        report = getattr(tasks if hasattr(tasks, task) else fits, task)(model, options)
    except dcme.StateSpaceTooLargeError as refusal:
        files.keep_best(refusal, None if team else options.output)
        raise
    if team and not team.is_root:
        files.assist(report, model, options)
        team.wait()
        return
    tol = None if task == "simulate" else options.tol or method_named(options.method).default_tol
    about = {"task": task, "model": model.name, "version": dcme.__version__, "tol": tol}
    remarks = {"notes": list(map(with_flags, model.notes)), "warnings": warned}
    run = {**about, "options": _given(options), **remarks}
    writers, overwritten = files.writers_for(report, model, run, options)
    write_all(
        writers,
        inputs=list(
            filter(None, (options.model, options.fit, options.fit_each, options.log_likelihood))
        ),
        ready=team.wait if team else None,
    )
    for message in overwritten:
        _tell(f"warning: {message}")
    if model.notes and task != "describe":
        report.say(f"--describe shows {len(model.notes)} note(s) on how the model was read.")
    if writers:
        report.say("Wrote " + ", ".join(map(str, writers)))
    text = to_json({**about, **report.data, **remarks}) if options.json else report.text()
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    if report.ending:
        raise report.ending


def _load(options: Namespace) -> "dcme.Model":
    source = Path(options.model) if options.example is None else dcme.example(options.example)
    # A model whose scale is swept may not load without one.
    swept = dict(options.sweep or ()).get("molecules_per_unit", [None])[0]
    return dcme.load(
        source,
        parameters=dict(options.set or ()),
        initial=dict(options.initial or ()),
        fixed=options.fixed or (),
        volume=options.volume,
        concentration=options.concentration,
        molecules_per_unit=swept
        if options.molecules_per_unit is None
        else options.molecules_per_unit,
        split=dict(options.split or ()),
        bursts=dict(options.bursts or ()),
        delays=dict(options.delays or ()),
        # Even the default reading, if it is named, silences the warnings about other readings.
        **{"kinetics": options.kinetics} if options.kinetics else {},
    )


def _resolve_names(options: Namespace, known: set[str]) -> None:
    """Only the model can tell a display name with a space from two names."""
    if options.marginal:
        options.marginal = [names.among(known) for names in options.marginal]
    if options.keep:
        options.keep = [name for names in options.keep for name in names.among(known)]
    if options.by:
        options.by = options.by.among(known)


def _given(options: Namespace) -> dict[str, Any]:
    given = {name: value for name, value in vars(options).items() if value is not None}
    pairs = {
        name: dict(given[name])
        for name in ("set", "initial", "split", "bursts", "delays", "sweep", "observe")
        if name in given
    }
    return given | pairs


def _collect_warnings() -> list[str]:
    """Print each warning once, as it comes, and keep it in the list returned."""
    warned: list[str] = []

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if (text := with_flags(str(message))) not in warned:
            warned.append(text)
            _tell(f"warning: {text}")

    warnings.simplefilter("always", dcme.ModelWarning)
    warnings.simplefilter("always", dcme.AccuracyWarning)
    warnings.showwarning = show  # type: ignore[assignment]
    return warned


def _explain(error: Exception) -> str:
    if isinstance(error, dcme.DcmeError):
        return with_flags(str(error))
    if isinstance(error, MemoryError):
        return "Memory ran out. Allow a larger --tol, or give smaller --meg-sizes."
    if isinstance(error, OSError):
        return f"A file could not be read or written: {error}"
    return (
        f"An unexpected {type(error).__name__}: {error}. This is a fault in sbml-dcme; "
        "set SBML_DCME_TRACEBACK=1 to see where it arose."
    )


def _tell(message: str) -> None:
    print(f"sbml-dcme: {printable(message)}", file=sys.stderr, flush=True)
