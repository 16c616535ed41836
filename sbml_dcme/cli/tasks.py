"""What the command can do. Each task takes the model and the options, and returns a report."""

import math
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import sbml_dcme as dcme
from sbml_dcme.cli.common import accuracy, check_questions, title
from sbml_dcme.cli.report import Report
from sbml_dcme.errors import rounded_up
from sbml_dcme.network.text import weighted_sum


def describe(model: dcme.Model, options: Namespace) -> Report:
    """How the model was read."""
    report = Report()
    report.say(title("Description", model))
    moieties = _moiety_table(model)
    tables = {
        "species": model.species,
        "parameters": model.parameters.to_frame(),
        "channels": model.reactions,
        "moieties": moieties,
    }
    for name, table in tables.items():
        report.show(name.capitalize(), table)
        report.keep(name, table)
    report.say("Notes", *(f"- {note}" for note in model.notes or ["none"]))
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
    result = dcme.steady_state(model, method=options.method, **accuracy(options))
    info = result.info
    ranks = f" on {info['ranks']} MPI rank{'s' * (info['ranks'] != 1)}" if "ranks" in info else ""
    report = Report()
    report.say(
        title("Steady state", model),
        f"{info['states']:,} state{'s' * (info['states'] != 1)}, solved in "
        f"{sum(info['seconds'].values()):.2f} s by the {info['method']} method{ranks}.",
    )
    report.say(*_error_in_words(result, options.tol))
    if info.get("closed_classes", 1) > 1:
        report.say(
            f"The network can end in {info['closed_classes']:,} separate sets of states. Each is "
            "weighted by the chance of ending there from the initial state."
        )
    if len(result.errors):
        table = result.errors[["size", "boundary_probability", "tail_estimate", "a_priori_upper"]]
        formulas = _moiety_table(model).xs("open")["formula"]
        table.insert(0, "formula", formulas)
        report.show("Molecular equivalence groups (MEGs), each cut off at its size", table, 3)
    report.show("Molecule counts", result.moments)
    report.data.update(
        states=info["states"],
        error_bound=result.error_bound,
        error_estimate=result.error_estimate,
        error_note=result.error_note,
        info=info,
    )
    report.parts = getattr(result, "write_landscape", None)
    if report.parts is None:
        report.files["landscape"] = lambda: result.landscape
    report.keep("errors", result.errors)
    report.keep("moments", result.moments)
    _add_marginals(report, result, options, "Marginal of {}")
    report.data["probabilities"] = {
        text: result.probability(text) for text in options.probability or ()
    }
    if options.probability:
        report.say(*(f"P({text}) = {p:.10g}" for text, p in report.data["probabilities"].items()))
    shown = options.marginal[0] if options.marginal else ()
    report.draw = lambda ax: result.plot(*shown, ax=ax, log=options.log)
    return report


def time_course(model: dcme.Model, options: Namespace) -> Report:
    """Means and standard deviations over time."""
    check_questions(model, options)
    result = dcme.time_course(model, *options.time, **accuracy(options))
    report = Report()
    report.say(title("Time course", model))
    parts = {"mean": result.mean, "sd": result.sd}
    columns = {f"{name} {kind}": part[name] for name in result.mean for kind, part in parts.items()}
    report.show(
        "Molecule counts and the error of each landscape",
        result.errors.assign(**columns)[[*columns, *result.errors]],
    )
    for name, table in {**parts, "errors": result.errors}.items():
        report.keep(name, table)
    _add_marginals(report, result, options, "Marginal of {} over time")
    if options.probability:
        times = result.mean.index
        rows = [[result.at(t).probability(text) for text in options.probability] for t in times]
        table = pd.DataFrame(rows, index=times, columns=options.probability)
        report.show("Probabilities", table, digits=10)
        report.keep("probabilities", table)
    shown = options.marginal[0] if options.marginal else ()
    report.draw = lambda ax: result.plot(*shown, ax=ax)
    return report


def first_passage(model: dcme.Model, options: Namespace) -> Report:
    """The time until a condition first holds."""
    times = None
    if options.time:
        start, end, points = options.time
        if not isinstance(points, int) or not 1 <= points <= 10**6:
            raise dcme.ModelError(f"--time takes from 1 to a million points, not {points}.")
        times = np.linspace(start, end, points) if points > 1 else [end]
    result = dcme.first_passage(model, options.first_passage, times=times, **accuracy(options))
    report = Report()
    report.say(title("First passage", model), f"Target: {options.first_passage}")
    values = {"probability": result.probability, "mean": result.mean, "sd": result.sd}
    labels = ("Probability of ever arriving", "Mean time", "Standard deviation of the time")
    report.say(
        *(
            f"{label}: {_in_words(value)}"
            for label, value in zip(labels, values.values(), strict=True)
        )
    )
    report.data.update(target=options.first_passage, **values)
    report.files["first_passage"] = lambda: pd.DataFrame([values])
    if times is not None:
        report.show("Probability of having arrived", result.cdf, digits=10)
        report.keep("cdf", result.cdf)
    report.draw = lambda ax: result.plot(ax=ax)
    return report


def _in_words(value: float) -> str:
    return "infinite" if math.isinf(value) else "unknown" if math.isnan(value) else f"{value:.10g}"


def _error_in_words(result: Any, tol: float) -> list[str]:
    bound, estimate = result.error_bound, result.error_estimate
    verdict = "within" if min(estimate, bound) <= tol else "ABOVE"
    if math.isnan(bound):
        finding = f"Error: about {estimate:.1e}, {verdict} the tolerance of {tol:g}."
    else:
        finding = f"Error: at most {rounded_up(bound)}"
        finding += f" and probably about {estimate:.1e}" if bound else ""
        finding += f", {verdict} the tolerance of {tol:g}."
    return [finding, result.error_note]


def _moiety_table(model: dcme.Model) -> pd.DataFrame:
    weights = dcme.moieties(model)
    formulas = [
        weighted_sum(zip(weights.columns, row, strict=True)) for row in weights.to_numpy().tolist()
    ]
    starts = weights.to_numpy() @ model.species["initial"].to_numpy()
    return pd.DataFrame({"formula": formulas, "initial": starts}, index=weights.index)


def _add_marginals(report: Report, result: Any, options: Namespace, heading: str) -> None:
    report.data["marginals"] = {}
    for species in options.marginal or ():
        table = result.marginal(*species)
        report.data["marginals"][",".join(species)] = table
        report.files["marginal_" + "_".join(species)] = table.copy
        if len(table) > 250:
            likeliest = table.nlargest(250, "probability").sort_index()
            note = f" (the likeliest 250 of {len(table):,} rows; --output or --json has all)"
            report.show(heading.format(", ".join(species)) + note, likeliest)
        else:
            report.show(heading.format(", ".join(species)), table)
