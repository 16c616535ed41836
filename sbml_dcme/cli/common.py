"""What the command's tasks have in common."""

import signal
import threading
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import sbml_dcme as dcme
from sbml_dcme.cli.choice import METHOD_OPTIONS, method_of
from sbml_dcme.cli.report import MOST_ROWS, Report
from sbml_dcme.importer.model import network_of
from sbml_dcme.methods.problem import kept_part
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.listed import Listed

MOST_FAILURES_SHOWN = 10


def title(task: str, model: dcme.Model) -> str:
    """The first line of a report."""
    reactions = model.reactions["reaction"].nunique()
    size = f"{len(model.species)} species, {reactions} reaction{'s' * (reactions != 1)}"
    return f"{task} of {model.name} ({size})"


def accuracy(options: Namespace) -> dict[str, Any]:
    """The method, and the options that go to it."""
    named = {name: getattr(options, name) for name in ("tol", "max_states")}
    return {**named, "sizes": options.meg_sizes, **method_options(options)}


def method_options(options: Namespace) -> dict[str, Any]:
    """The method, and those of its own options that were given."""
    given = {name: getattr(options, name) for name in METHOD_OPTIONS}
    return {"method": method_of(options), **{k: v for k, v in given.items() if v is not None}}


def check_questions(model: dcme.Model, options: Namespace) -> None:
    """Raise for a mistyped species or condition before the solve, not after it."""
    network = kept_part(network_of(model), options.keep)
    states = np.array([network.initial], np.int64)
    start = dcme.Distribution(Listed(network, states, np.ones(1), Accuracy(), time=0.0))
    for species in filter(None, [*(options.marginal or ()), options.by]):
        start.marginal(*species)
    for condition in filter(None, [*(options.probability or ()), options.given]):
        start.probability(condition)
    allowed = {1: "one"} if options.by else {2: "two"} if options.flux else {1: "one", 2: "two"}
    drawn = options.plot and options.marginal and not options.time
    if drawn and len(options.marginal[0]) not in allowed:
        number = " or ".join(allowed.values())
        raise dcme.ModelError(
            f"--plot draws the first --marginal, which must name {number} species."
        )


def likeliest(heading: str, marginal: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """As much of a marginal as is shown, with a heading that says so."""
    if len(marginal) <= MOST_ROWS:
        return heading, marginal
    note = f"the likeliest {MOST_ROWS} of {len(marginal):,} rows; --output or --json has all"
    return f"{heading} ({note})", marginal.nlargest(MOST_ROWS, "probability").sort_index()


def once_each(pairs: list[tuple[str, Any]], flag: str) -> dict[str, Any]:
    """The pairs of a flag as a mapping, if no name is repeated."""
    names = [name for name, _ in pairs]
    for name in names:
        if names.count(name) > 1:
            raise dcme.ModelError(f"{flag} names {name} twice. Name it once.")
    return dict(pairs)


def finished_rows(report: Report, work: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    """The table that `work` makes, or the rows that were finished when it was interrupted.

    A batch system ends a job with SIGTERM, which counts as Ctrl-C here.
    """
    is_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler) if is_main else None
    try:
        table = work()
    except KeyboardInterrupt as interrupt:
        table = getattr(interrupt, "rows", pd.DataFrame())
        if table.empty:
            raise
        report.ending = KeyboardInterrupt()
    finally:
        if is_main:
            signal.signal(signal.SIGTERM, before)
    return table
