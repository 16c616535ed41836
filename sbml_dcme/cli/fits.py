"""The command's fits and likelihoods. Like the tasks of `tasks.py`, each returns a report."""

import re
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import sbml_dcme as dcme
from sbml_dcme.cli import values
from sbml_dcme.cli.common import MOST_FAILURES_SHOWN, finished_rows, once_each, title
from sbml_dcme.cli.flags import with_flags
from sbml_dcme.cli.report import Report
from sbml_dcme.results.fit import Fit, complete_intervals
from sbml_dcme.results.result import findings_of, record_of


def fit(model: dcme.Model, options: Namespace) -> Report:
    """Maximum-likelihood estimates from a table of counts, and what else is asked of them."""
    priors = _priors(options)
    result = dcme.fit(model, options.fit, _free(options), **_search(options))
    report, level = Report(result), 0.95 if options.level is None else options.level
    intervals, profiles = _profiled(result, options, level)
    report.say(title("Fit", model), *map(with_flags, findings_of(result)))
    report.show("Parameters", result.parameters)
    report.data.update(log_likelihood=result.log_likelihood, converged=result.converged)
    report.data.update(aic=result.aic, bic=result.bic, info=result.info)
    report.keep("parameters", result.parameters)
    pictures: list[Callable[..., object]] = [lambda figure: result.plot(figure=figure)]
    if intervals is not None:
        report.show(f"{100 * level:g}% intervals by profile likelihood", intervals)
        report.keep("intervals", intervals)
    if profiles:
        named = [x.iloc[:, :2].set_axis(["value", "log_likelihood"], axis=1) for x in profiles]
        table = pd.concat(named, keys=[x.columns[0] for x in profiles], names=["parameter"])
        report.show("Profiles", table.droplevel(1), digits=8)
        report.keep("profiles", table.droplevel(1))
        pictures.append(partial(result.plot_profiles, *options.profile, level=level))
    for name in report.files.keys() & {"intervals", "profiles"}:  # with all that `read` needs
        report.files[name] = partial(record_of(result).table, name)
    if options.goodness:
        table = result.goodness(options.seed)
        report.show("Goodness of fit", table)
        report.keep("goodness", table)
    if options.posterior is not None:
        draws = result.posterior(options.posterior, priors=priors, seed=options.seed)
        summary = draws.quantile([0.025, 0.5, 0.975]).set_axis(["2.5%", "median", "97.5%"]).T
        report.show("Posterior", summary.rename_axis("parameter"))
        report.keep("posterior", draws)
        pictures.append(partial(result.plot_posterior, draws))

    def draw(ax: Any) -> None:
        figure = ax.figure
        ax.remove()
        pictures[-1](figure=figure)

    report.draw = draw
    return report


def _profiled(
    result: Fit, options: Namespace, level: float
) -> tuple[pd.DataFrame | None, list[pd.DataFrame]]:
    """The intervals and profiles that are asked for, once none of them moves the fit any more."""
    asked = {name: name for name in result.parameters.index if options.intervals}
    asked |= once_each(options.of or [], "--of")
    while True:
        intervals, height = result.intervals(level, asked) if asked else None, result.log_likelihood
        profiles = [result.profile(name) for name in dict.fromkeys(options.profile or ())]
        if options.report is not None:
            complete_intervals(result)
        if result.log_likelihood == height:
            return intervals, profiles


def log_likelihood(model: dcme.Model, options: Namespace) -> Report:
    """The log-likelihood of a table of counts."""
    found: Any = dcme.log_likelihood(model, options.log_likelihood, **_measurement(options))
    report = Report()
    report.say(
        title("Log-likelihood", model),
        f"{found:.6f}, with an estimated error of {found.error:.0e}.",
    )
    report.data.update(log_likelihood=float(found), error_estimate=found.error)
    report.files["log_likelihood"] = partial(pd.DataFrame, dict(report.data), [0])
    return report


def fit_each(model: dcme.Model, options: Namespace) -> Report:
    """Estimates for each gene of a matrix. After an interruption, the rows that were finished."""
    report, free = Report(), _free(options)
    own: dict[str, Any] = {
        "genes": options.genes or "columns",
        "intervals": bool(options.intervals),
        "of": once_each(options.of or [], "--of"),
        "goodness": bool(options.goodness),
    }
    work = partial(dcme.fit_each, model, options.fit_each, _layers(options.species), free, **own)
    table = finished_rows(report, partial(work, **_search(options)))
    failures = table["failure"].dropna().map(with_flags)
    report.say(title("Gene-by-gene fits", model))
    report.show("Estimates", table.drop(columns=["failure", "warnings"]))
    if ridges := table["ridge"].count():
        report.say(
            f"{ridges:,} genes lie on a ridge: the estimates that it names mean nothing alone."
        )
    if len(failures):
        shown = (f"{gene}: {text}" for gene, text in failures.head(MOST_FAILURES_SHOWN).items())
        report.say(f"{len(failures):,} of {len(table):,} genes failed or are doubtful.", *shown)
    if len(warned := table.loc[table["failure"].isna(), "warnings"].dropna().map(with_flags)):
        shown = (f"{gene}: {text}" for gene, text in warned.head(MOST_FAILURES_SHOWN).items())
        report.say(
            f"{len(warned):,} genes have warnings; --output and --json keep them all.", *shown
        )
    if report.ending:
        report.say(f"Interrupted: these are the {len(table):,} genes that were finished.")
    elif table["log_likelihood"].isna().all():
        report.ending = dcme.DcmeError(f"No gene could be fitted. {failures.iloc[0]}")
    report.data.update(
        failures=len(failures), interrupted=isinstance(report.ending, KeyboardInterrupt)
    )
    report.keep("fit_each", table)
    return report


def fisher_information(model: dcme.Model, options: Namespace) -> Report:
    """The information in one cell, at steady state or at each time."""
    start, end, points = options.time or (0, 0, 1)
    if not (isinstance(points, int) and 1 <= points <= 10_000):
        raise dcme.ModelError("--time takes a whole number of points, from 1 to 10,000.")
    experiment = _experiment(options)
    table = dcme.fisher_information(
        model,
        _free(options),
        measured=once_each(options.measured, "--measured"),
        times=np.linspace(start, end, points) if options.time else None,
        **experiment,
    )
    report = Report()
    report.say(title("Fisher information", model))
    report.show("Per cell", table)
    report.keep("fisher_information", table)
    return report


def _experiment(options: Namespace) -> dict[str, Any]:
    names = ("capture", "preequilibrate", "tol", "max_states")
    return {name: getattr(options, name) for name in names}


def _measurement(options: Namespace) -> dict[str, Any]:
    """The experiment, with what the options say of its table."""
    time = "time" if options.time_column is None else options.time_column
    return {
        **_experiment(options),
        "observe": _by_heading(options.observe, "--observe"),
        "noise": _by_heading(options.noise, "--noise"),
        "weights": options.weights,
        "columns": options.columns and list(options.columns),
        "time": None if time.lower() == "none" else time,
    }


def _by_heading(pairs: Any, flag: str) -> dict[str, str]:
    # A heading may be any text, which the flag's reader does not take for a label.
    pairs = [
        (label, text) if label != text or text.count("=") != 1 else values.assignments(text)[0]
        for label, text in pairs or ()
    ]
    return once_each(pairs, flag)


def _layers(text: str) -> str | dict[str, str]:
    """What the counts measure, or from `unspliced=U,spliced=S` what each layer does."""
    if re.match(r"[^=()<>!]+=(?!=)", text):
        return _by_heading(values.observations(text), "--species")
    return text


def _search(options: Namespace) -> dict[str, Any]:
    bounds = once_each(options.bounds or [], "--bounds")
    starts = 1 if options.starts is None else options.starts
    return {**_measurement(options), "bounds": bounds, "starts": starts, "seed": options.seed}


def _free(options: Namespace) -> list[str] | dict[str, float | None]:
    """The names, or if some come as `k=2`, their starts."""
    parts = [word.partition("=") for word in options.free]
    if not any(equals for _, equals, _ in parts):
        return list(options.free)
    try:
        starts = [(name, values.number(text) if equals else None) for name, equals, text in parts]
    except ArgumentTypeError as error:
        raise dcme.ModelError(f"--free: {error}.") from None
    return once_each(starts, "--free")


def _priors(options: Namespace) -> dict[str, Any]:
    pairs = []
    for name, law, arguments, keywords in options.priors or ():
        from scipy import stats

        if not isinstance(family := getattr(stats, law, None), stats.rv_continuous):
            raise dcme.ModelError(f"--priors: SciPy has no continuous distribution {law}.")
        try:
            pairs.append((name, family(*arguments, **keywords)))
        except TypeError:
            takes = ", ".join(filter(None, (family.shapes, "loc", "scale")))
            raise dcme.ModelError(f"--priors: {law} takes {takes}.") from None
    return once_each(pairs, "--priors")
