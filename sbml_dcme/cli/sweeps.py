"""The command's sweep."""

import signal
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

import sbml_dcme as dcme
from sbml_dcme.cli.common import accuracy, check_questions, likeliest, title
from sbml_dcme.cli.flags import with_flags
from sbml_dcme.cli.report import Report

_MOST_FAILURES_SHOWN = 10


def sweep(model: dcme.Model, options: Namespace) -> Report:
    """Steady-state means over a grid. After an interruption, the rows that were finished."""
    grid, observe = once_each(options.sweep, "--sweep"), _observed(model, options)
    if options.plot and not _can_be_drawn(options):
        raise dcme.ModelError("--plot of a --marginal needs one species and one swept parameter.")
    asked = {"method": options.method, "marginal": options.marginal and options.marginal[0]}
    report = Report()
    try:
        with termination_as_interrupt():
            table = dcme.sweep(model, grid, observe=observe, **asked, **accuracy(options))
    except KeyboardInterrupt as interrupt:
        table = getattr(interrupt, "rows", pd.DataFrame())
        if table.empty:
            raise
        report.ending = KeyboardInterrupt()
    table["failure"] = [failure and with_flags(failure) for failure in table["failure"]]
    report.say(title("Sweep", model))
    points = table
    if options.marginal:
        points = table[~table[table.attrs["parameters"]].duplicated()]
        marginal = table[[*table.attrs["parameters"], *table.attrs["marginal"], "probability"]]
        report.show(*likeliest("Marginal at steady state", marginal))
        points = points.drop(columns=[*table.attrs["marginal"], "probability"])
    heading = "Errors" if options.marginal and not observe else "Means at steady state"
    report.show(heading, points.drop(columns="failure"))
    failed = points[points["failure"].notna()]
    if len(failed):
        report.say(f"{len(failed):,} of {len(points):,} points failed or miss the tolerance.")
        for _, row in failed.head(_MOST_FAILURES_SHOWN).iterrows():
            point = ", ".join(f"{name} = {value:g}" for name, value in zip(grid, row, strict=False))
            report.say(f"At {point}: {row['failure']}")
    if report.ending:
        report.say(f"Interrupted: these are the {len(points):,} points that were finished.")
    elif not table["states"].any():
        report.ending = dcme.DcmeError(f"No point could be solved. {table['failure'].iloc[0]}")
    report.data.update(
        failures=len(failed), interrupted=isinstance(report.ending, KeyboardInterrupt)
    )
    report.keep("sweep", table)
    report.details = table.attrs
    if table["states"].any() and _can_be_drawn(options):
        report.draw = lambda ax: dcme.plot_sweep(table, ax=ax, log=options.log)
    return report


def _can_be_drawn(options: Namespace) -> bool:
    swept = sum(len(set(values)) > 1 for _, values in options.sweep)
    return not options.marginal or (swept <= 1 and len(options.marginal[0]) == 1)


def once_each(pairs: list[tuple[str, Any]], flag: str) -> dict[str, Any]:
    """The pairs of a flag as a mapping, if no name is repeated."""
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
    return once_each(pairs, "--observe") | {
        f"P({text})": text for text in options.probability or ()
    }


@contextmanager
def termination_as_interrupt() -> Iterator[None]:
    """A batch system ends a job with SIGTERM, which should keep the finished rows like Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
