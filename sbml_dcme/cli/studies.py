"""The command's studies of parameters. Like those of `tasks.py`, each returns a report."""

import signal
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pandas as pd

import sbml_dcme as dcme
from sbml_dcme.cli.common import accuracy, check_questions, title
from sbml_dcme.cli.report import Report

_MOST_FAILURES_SHOWN = 10


class SweepReport(Report):
    """`ending` is raised once the report is out, if the sweep was cut short or came to nothing."""

    ending: BaseException | None = None


def sweep(model: dcme.Model, options: Namespace) -> Report:
    """Steady-state means over a grid. After an interruption, the rows that were finished."""
    grid, observe = _once_each(options.sweep, "--sweep"), _observed(model, options)
    report = SweepReport()
    try:
        with _termination_as_interrupt():
            table = dcme.sweep(
                model, grid, observe=observe, method=options.method, **accuracy(options)
            )
    except KeyboardInterrupt as interrupt:
        table = getattr(interrupt, "rows", pd.DataFrame())
        if table.empty:
            raise
        report.ending = KeyboardInterrupt()
    report.say(title("Sweep", model))
    report.show("Means at steady state", table.drop(columns="failure"))
    failed = table[table["failure"].notna()]
    if len(failed):
        report.say(f"{len(failed):,} of {len(table):,} points failed or miss the tolerance.")
        for _, row in failed.head(_MOST_FAILURES_SHOWN).iterrows():
            point = ", ".join(f"{name} = {value:g}" for name, value in zip(grid, row, strict=False))
            report.say(f"At {point}: {row['failure']}")
    if report.ending:
        report.say(f"Interrupted: these are the {len(table):,} points that were finished.")
    elif not table["states"].any():
        report.ending = dcme.DcmeError(f"No point could be solved. {table['failure'].iloc[0]}")
    report.data.update(
        failures=len(failed), interrupted=isinstance(report.ending, KeyboardInterrupt)
    )
    report.keep("sweep", table)
    if options.plot:
        from sbml_dcme.results.sweep_plots import plot_sweep

        means = table.iloc[:, : table.columns.get_loc("error_estimate")]
        report.draw = partial(plot_sweep, means, len(grid))
    return report


def fit(model: dcme.Model, options: Namespace) -> Report:
    """Maximum-likelihood estimates from a table of counts."""
    result = dcme.fit(
        model, options.fit, options.free, tol=options.tol, max_states=options.max_states
    )
    report = Report()
    verdict = "converged" if result.converged else "did NOT converge"
    report.say(
        title("Fit", model),
        f"{result.info['cells']:,} cells, log-likelihood {result.log_likelihood:.4f}. "
        f"The search {verdict}.",
    )
    report.show("Parameters", result.parameters)
    report.data.update(
        log_likelihood=result.log_likelihood, converged=result.converged, info=result.info
    )
    report.keep("parameters", result.parameters)
    report.draw = lambda ax: result.plot(ax=ax)
    return report


def _once_each(pairs: list[tuple[str, Any]], flag: str) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    for name in names:
        if names.count(name) > 1:
            raise dcme.ModelError(f"{flag} names {name} twice. Name it once.")
    return dict(pairs)


def _observed(model: dcme.Model, options: Namespace) -> dict[str, str] | None:
    if not (options.observe or options.probability):
        return None
    check_questions(model, options)
    pairs = options.observe or [(name, name) for name in model.species.index]
    return _once_each(pairs, "--observe") | {
        f"P({text})": text for text in options.probability or ()
    }


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """A batch system ends a job with SIGTERM, which should keep the finished rows like Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
