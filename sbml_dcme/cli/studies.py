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
from sbml_dcme.cli.report import Report
from sbml_dcme.cli.tasks import _accuracy, _check_questions, _title

_MOST_FAILURES_SHOWN = 10
_MOST_LABELS = 12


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
                model, grid, observe=observe, method=options.method, **_accuracy(options)
            )
    except KeyboardInterrupt as interrupt:
        table = getattr(interrupt, "rows", pd.DataFrame())
        if table.empty:
            raise
        report.ending = KeyboardInterrupt()
    report.say(_title("Sweep", model))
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
    report.draw = partial(
        _draw_sweep, table.iloc[:, : table.columns.get_loc("error_estimate")], len(grid)
    )
    return report


def fit(model: dcme.Model, options: Namespace) -> Report:
    """Maximum-likelihood estimates from a table of counts."""
    result = dcme.fit(
        model, options.fit, options.free, tol=options.tol, max_states=options.max_states
    )
    report = Report()
    verdict = "converged" if result.converged else "did NOT converge"
    report.say(
        _title("Fit", model),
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
    _check_questions(model, options)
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


def _draw_sweep(table: pd.DataFrame, parameters: int, ax: Any) -> None:
    """Each mean against the parameter with the most values; a line per value of the others."""
    from sbml_dcme.results.plots import plain

    names = list(table.columns[:parameters])
    along = max(names, key=lambda name: table[name].nunique())
    others = [name for name in names if name != along]
    for values, rows in table.groupby(others) if others else [((), table)]:
        rows = rows.sort_values(along)
        where = "".join(f", {name} = {at:g}" for name, at in zip(others, values, strict=True))
        for column in table.columns[parameters:]:
            ax.plot(rows[along], rows[column], ".-", label=plain(f" {column}{where}"))
    ax.set(xlabel=plain(along), ylabel="mean at steady state")
    if table[along].max() >= 100 * table[along].min() > 0:
        ax.set_xscale("log")
    if len(ax.lines) <= _MOST_LABELS:
        ax.legend()
