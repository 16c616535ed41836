"""The command's tasks but for fits. Each takes the model and the options, and returns a report."""

from argparse import Namespace
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from itertools import chain, count
from typing import Any, cast

import numpy as np
import pandas as pd

import sbml_dcme as dcme
from sbml_dcme.cli.common import (
    MOST_FAILURES_SHOWN,
    accuracy,
    check_questions,
    finished_rows,
    likeliest,
    method_options,
    once_each,
    title,
)
from sbml_dcme.cli.flags import with_flags
from sbml_dcme.cli.report import Report
from sbml_dcme.errors import collecting
from sbml_dcme.importer.model import network_of, shown_tables
from sbml_dcme.network.text import weighted_sum
from sbml_dcme.results.accuracy import MEG_HEADING
from sbml_dcme.results.confidence import Estimate
from sbml_dcme.results.distribution import MODES_HEADING, named_moments
from sbml_dcme.results.names import ids_asked
from sbml_dcme.results.result import findings_of
from sbml_dcme.results.simulation import RUNS_HEADING, with_errors
from sbml_dcme.results.time_course import COUNTS_HEADING, side_by_side

_LONGEST_NAME = 200
_RUN_FIGURES = ["time", "condition", "probability", "standard_error", "lower", "upper"]


def describe(model: dcme.Model, options: Namespace) -> Report:
    """How the model was read."""
    report = Report()
    report.say(title("Description", model))
    tables = {**shown_tables(model), "moieties": _moiety_table(model)}
    for name, table in tables.items():
        report.show(name.capitalize(), table)
        report.keep(name, table)
    report.say("Notes", *(f"- {with_flags(note)}" for note in model.notes or ["none"]))
    return report


def meg_sizes(model: dcme.Model, options: Namespace) -> Report:
    """The MEGs and their a priori sizes."""
    table = dcme.meg_sizes(model, tol=options.tol)
    report = Report()
    report.say(title("MEG sizes", model))
    if len(table):
        report.show(f"Sizes for an error of {options.tol:g}, before any solve", table, digits=3)
        report.say(
            "A size is the most molecules of a group that the solver keeps. Its basis is proved, "
            "conditional on the other sizes, or an estimate. A solve chooses its own sizes."
        )
    else:
        report.say("The network is closed: it has no MEG that needs a size.")
    report.keep("meg_sizes", table)
    return report


def steady_state(model: dcme.Model, options: Namespace) -> Report:
    """The steady state, its error and its moments."""
    check_questions(model, options)
    result = dcme.steady_state(model, keep=options.keep, **accuracy(options))
    report, info, groups = Report(result), result.info, result.representation.accuracy.groups
    report.of_solver = [_how_solved(result)]
    report.say(title("Steady state", model), *report.of_solver)
    report.say(*map(with_flags, findings_of(result)))
    if groups and len(result.errors):
        table = result.errors[["size", "boundary_probability", "tail_estimate", "a_priori_upper"]]
        table.insert(0, "formula", [moiety.formula for moiety in groups.open])
        report.show(MEG_HEADING, table, 3)
    report.show("Molecule counts", named_moments(result))
    report.data.update(
        states=info.get("states"),
        error_bound=result.error_bound,
        error_estimate=result.error_estimate,
        error_note=result.error_note,
        info=info,
    )
    report.keep("errors", result.errors)
    report.keep("moments", result.moments)
    asked: dcme.Distribution = result
    given = ""
    if options.given is not None:
        asked, given = result.given(options.given), f" given {options.given}"
        report.data["given"] = options.given
    _add_marginals(report, model, asked, options, given)
    report.data["probabilities"] = {
        text: asked.probability(text) for text in options.probability or ()
    }
    if options.probability:
        bounds = report.data["bounds"] = {x: _bounds(asked, x, 1e-6) for x in options.probability}
        chances = report.data["probabilities"].items()
        report.say(*(f"P({x}{given}) = {p:.10g}, {_in_words(*bounds[x])}" for x, p in chances))
    shown = options.marginal[0] if options.marginal else ()
    if options.modes:
        report.keep("modes", asked.modes(*shown))
        table = report.data["modes"].rename(columns=network_of(model).label)
        report.show(MODES_HEADING.format(" and ".join(table.columns[:-3]) + given), table)
    looks = {name: getattr(options, name) for name in ("log", "modes", "flux", "by")}
    report.draw = lambda ax: asked.plot(*shown, ax=ax, **looks)
    return report


def _how_solved(result: dcme.SteadyState) -> str:
    info, seconds = result.info, result.info["seconds"]
    seconds = sum(seconds.values()) if isinstance(seconds, dict) else seconds
    ranks = f" on {info['ranks']} MPI rank{'s' * (info['ranks'] != 1)}" if "ranks" in info else ""
    extent = result.representation.extent()
    return (
        f"{extent[0].upper()}{extent[1:]}, solved in {seconds:.2f} s by the {info['method']} "
        f"method{ranks}."
    )


def time_course(model: dcme.Model, options: Namespace) -> Report:
    """Means and standard deviations over time."""
    check_questions(model, options)
    asked = {name: getattr(options, name) for name in ("keep", "preequilibrate")}
    start, end, points = options.time
    result = dcme.time_course(model, start, end, points, **asked, **accuracy(options))
    report = Report(result)
    report.say(title("Time course", model))
    counts = with_errors(result) if isinstance(result, dcme.Simulation) else side_by_side(result)
    report.show(COUNTS_HEADING, counts.join(result.errors))
    for name in ("mean", "sd", "errors"):
        report.keep(name, getattr(result, name))
    _add_marginals(report, model, result, options, " over time")
    if options.probability:
        times = result.mean.index
        rows = [[result.at(t).probability(text) for text in options.probability] for t in times]
        table = pd.DataFrame(rows, index=times, columns=options.probability)
        report.keep("probabilities", table)
        ends = [
            (t, text, chance, *_bounds(result.at(t), text, 1e-3))
            for text, column in zip(options.probability, np.transpose(rows), strict=True)
            for t, chance in zip(times, column, strict=True)
        ]
        bounds = pd.DataFrame(ends, columns=["time", "condition", "probability", "low", "high"])
        report.keep("bounds", bounds)
        proved = bounds["low"].notna()
        if proved.any():
            which = "each" if proved.all() else "all but those with dashes"
            report.show(f"Probabilities, {which} proved to lie between low and high", bounds, 10)
        else:
            report.show("Probabilities, with no proof", bounds.drop(columns=["low", "high"]), 10)
    shown = options.marginal[0] if options.marginal else ()
    report.draw = _drawing_over_time(result, shown, options)
    return report


def _drawing_over_time(result: dcme.TimeCourse, shown: Any, options: Namespace) -> Any:
    look = {"paths": options.paths} if options.paths else {"heatmap": len(shown) == 1}
    if options.paths and not isinstance(result, dcme.Simulation):
        raise dcme.ModelError("--paths needs runs: use --simulate, or --method simulation or leap.")
    return lambda ax: result.plot(*shown, ax=ax, log=options.log, **look)


def first_passage(model: dcme.Model, options: Namespace) -> Report:
    """The time until a condition first holds."""
    times = None
    if options.time:
        start, end, points = options.time
        if not isinstance(points, int) or not 1 <= points <= 10**6:
            raise dcme.ModelError(f"--time takes from 1 to a million points, not {points}.")
        times = np.linspace(start, end, points) if points > 1 else [end]
    result = dcme.first_passage(model, options.first_passage, times=times, **accuracy(options))
    report = Report(result)
    target, *findings = findings_of(result)
    report.say(title("First passage", model), target)
    report.say(*findings)
    for name in ("target", "probability", "mean", "sd", "error_estimate", "error_bound"):
        report.data[name] = getattr(result, name)
    if times is not None:
        report.show("Probability of having arrived", result.cdf, digits=10)
        report.keep("cdf", result.cdf)
    report.draw = lambda ax: result.plot(ax=ax, log=options.log)
    return report


def simulate(model: dcme.Model, options: Namespace) -> Report:
    """Means over independent runs, with their standard errors."""
    check_questions(model, options)
    result = dcme.simulate(model, *options.time, keep=options.keep, **method_options(options))
    report = Report(result, data={"info": result.info})
    report.say(title("Simulation", model), *findings_of(result))
    report.show(RUNS_HEADING, with_errors(result))
    for name in ("mean", "sd", "standard_error"):
        report.keep(name, getattr(result, name))
    _add_marginals(report, model, result, options, " over time, with a 99% band at each time")
    if options.probability:
        with collecting():  # The table has the upper limit of what no run met.
            rows = [
                (time, text, float(p), *cast(Estimate, p).errors)
                for text in options.probability
                for time in result.mean.index
                for p in [result.at(time).probability(text)]
            ]
        table = pd.DataFrame(rows, columns=_RUN_FIGURES)
        report.show("Probabilities, with 99% confidence intervals", table)
        report.keep("probabilities", table)
    shown = options.marginal[0] if options.marginal else ()
    report.draw = _drawing_over_time(result, shown, options)
    return report


def sweep(model: dcme.Model, options: Namespace) -> Report:
    """Steady-state means over a grid. After an interruption, the rows that were finished."""
    grid, observe = once_each(options.sweep, "--sweep"), _observed(model, options)
    if options.plot and not _can_be_drawn(options):
        raise dcme.ModelError("--plot of a --marginal needs one species and one swept parameter.")
    asked = {"marginal": options.marginal and options.marginal[0]}
    report = Report()
    asked |= accuracy(options)
    table = finished_rows(report, lambda: dcme.sweep(model, grid, observe=observe, **asked))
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
    is_solved = (table["failure"].isna() | table["error_estimate"].notna()).any()
    failed = points[points["failure"].notna()]
    if len(failed):
        report.say(f"{len(failed):,} of {len(points):,} points failed or miss the tolerance.")
        for _, row in failed.head(MOST_FAILURES_SHOWN).iterrows():
            point = ", ".join(f"{name} = {value:g}" for name, value in zip(grid, row, strict=False))
            report.say(f"At {point}: {row['failure']}")
    if report.ending:
        report.say(f"Interrupted: these are the {len(points):,} points that were finished.")
    elif not is_solved:
        report.ending = dcme.DcmeError(f"No point could be solved. {table['failure'].iloc[0]}")
    report.data.update(
        failures=len(failed), interrupted=isinstance(report.ending, KeyboardInterrupt)
    )
    report.keep("sweep", table)
    report.details = table.attrs
    if is_solved and _can_be_drawn(options):
        report.draw = lambda ax: dcme.plot_sweep(table, ax=ax, log=options.log)
        drawn = "distribution" if options.marginal else "means"
        report.caption = f"The {drawn} at steady state, for each value of the sweep."
    return report


def _can_be_drawn(options: Namespace) -> bool:
    swept = sum(len(set(values)) > 1 for _, values in options.sweep)
    return not options.marginal or (swept <= 1 and len(options.marginal[0]) == 1)


def _observed(model: dcme.Model, options: Namespace) -> dict[str, str] | None:
    if not (options.observe or options.probability):
        return None
    check_questions(model, options)
    pairs = options.observe or [(name, name) for name in model.species.index]
    return once_each(pairs, "--observe") | {
        f"P({text})": text for text in options.probability or ()
    }


def _bounds(result: dcme.Distribution, condition: str, rtol: float) -> tuple[float, float]:
    """Rounded outwards to the digits shown. They speak for themselves, so nothing warns of them."""
    with collecting():
        low, high = result.bounds(condition, rtol=rtol)
    down, up = (Context(10, rounding).create_decimal for rounding in (ROUND_FLOOR, ROUND_CEILING))
    return float(down(low)), float(up(high))


def _in_words(low: float, high: float) -> str:
    return "with no proof" if np.isnan(low) else f"proved to lie in [{low:.10g}, {high:.10g}]"


def _moiety_table(model: dcme.Model) -> pd.DataFrame:
    weights = dcme.moieties(model)
    formulas = [
        weighted_sum(zip(weights.columns, row, strict=True)) for row in weights.to_numpy().tolist()
    ]
    starts = weights.to_numpy() @ model.species["initial"].to_numpy()
    return pd.DataFrame({"formula": formulas, "initial": starts}, index=weights.index)


def _add_marginals(
    report: Report, model: dcme.Model, result: Any, options: Namespace, suffix: str
) -> None:
    report.data["marginals"] = {}
    for species in dict.fromkeys(map(tuple, options.marginal or ())):
        table = report.data["marginals"][",".join(species)] = result.marginal(*species)
        ids = ids_asked(species, network_of(model))
        report.files[_free_name("marginal_" + "_".join(ids), report.files)] = table.copy
        shown = ", ".join(network_of(model).label(name) for name in ids)
        report.show(*likeliest(f"Marginal of {shown}{suffix}", table))


def _free_name(name: str, taken: Iterable[str]) -> str:
    """A file name that differs from the others even where case is ignored. No id has a hyphen."""
    folded, name = {other.casefold() for other in taken}, name[:_LONGEST_NAME]
    names = chain([name], (f"{name}-{number}" for number in count(2)))
    return next(candidate for candidate in names if candidate.casefold() not in folded)
