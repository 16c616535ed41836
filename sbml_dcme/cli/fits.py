"""The command's fits and likelihoods. Like the tasks of `tasks.py`, each returns a report."""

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
from sbml_dcme.results.result import findings_of


def fit(model: dcme.Model, options: Namespace) -> Report:
    """Maximum-likelihood estimates from a table of counts, and what else is asked of them."""
    priors = _priors(options)
    result = dcme.fit(model, options.fit, _free(options), **_search(options))
    report, level = Report(result), 0.95 if options.level is None else options.level
    report.say(title("Fit", model), *map(with_flags, findings_of(result)))
    report.show("Parameters", result.parameters)
    report.data.update(log_likelihood=result.log_likelihood, converged=result.converged)
    report.data.update(aic=result.aic, bic=result.bic, info=result.info)
    report.keep("parameters", result.parameters)
    pictures: list[Callable[..., object]] = [lambda figure: result.plot(figure=figure)]
    if options.intervals or options.of:
        asked = {name: name for name in result.parameters.index if options.intervals}
        table = result.intervals(level, asked | once_each(options.of or [], "--of"))
        report.show(f"{100 * level:g}% intervals by profile likelihood", table)
        report.keep("intervals", table)
    if options.profile:
        profiles = {name: result.profile(name).iloc[:, :2] for name in options.profile}
        named = [one.set_axis(["value", "log_likelihood"], axis=1) for one in profiles.values()]
        table = pd.concat(named, keys=list(profiles), names=["parameter"]).droplevel(1)
        report.show("Profiles", table, digits=8)
        report.keep("profiles", table)
        pictures.append(partial(result.plot_profiles, *options.profile, level=level))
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


def log_likelihood(model: dcme.Model, options: Namespace) -> Report:
    """The log-likelihood of a table of counts."""
    found: Any = dcme.log_likelihood(model, options.log_likelihood, **_experiment(options))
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
    }
    work = partial(dcme.fit_each, model, options.fit_each, options.species, free, **own)
    table = finished_rows(report, partial(work, **_search(options)))
    failures = table["failure"].dropna().map(with_flags)
    report.say(title("Fits by gene", model))
    report.show("Estimates", table.drop(columns="failure"))
    if ridges := table["ridge"].count():
        report.say(
            f"{ridges:,} genes lie on a ridge: the estimates that it names mean nothing alone."
        )
    if len(failures):
        shown = (f"{gene}: {text}" for gene, text in failures.head(MOST_FAILURES_SHOWN).items())
        report.say(f"{len(failures):,} of {len(table):,} genes failed or are doubtful.", *shown)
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
    experiment = {k: v for k, v in _experiment(options).items() if k != "observe"}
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
    # A heading may be any text, which --observe does not take for a label.
    pairs = [
        (label, text) if label != text or text.count("=") != 1 else values.assignments(text)[0]
        for label, text in options.observe or ()
    ]
    named = {name: getattr(options, name) for name in ("capture", "preequilibrate", "tol")}
    return {**named, "observe": once_each(pairs, "--observe"), "max_states": options.max_states}


def _search(options: Namespace) -> dict[str, Any]:
    bounds = once_each(options.bounds or [], "--bounds")
    starts = 1 if options.starts is None else options.starts
    return {**_experiment(options), "bounds": bounds, "starts": starts, "seed": options.seed}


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
