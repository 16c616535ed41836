"""The command's task `--simulate`."""

from argparse import Namespace

import pandas as pd

import sbml_dcme as dcme
from sbml_dcme.cli.common import check_questions, title
from sbml_dcme.cli.report import Report
from sbml_dcme.cli.tasks import _add_marginals
from sbml_dcme.errors import collecting
from sbml_dcme.results.simulation import RUNS_HEADING

_FIGURES = ["time", "condition", "probability", "standard_error", "lower", "upper"]


def simulate(model: dcme.Model, options: Namespace) -> Report:
    """Means over independent runs, with their standard errors."""
    check_questions(model, options)
    given = {name: getattr(options, name) for name in ("runs", "seed", "max_firings", "keep")}
    result = dcme.simulate(
        model, *options.time, **{k: v for k, v in given.items() if v is not None}
    )
    report = Report(result, data={"info": result.info})
    report.say(title("Simulation", model), *result._findings())
    report.show(RUNS_HEADING, result._side_by_side())
    for name in ("mean", "sd", "standard_error"):
        report.keep(name, getattr(result, name))
    _add_marginals(report, result, options, " over time, with a 99% band at each time")
    if options.probability:
        with collecting():  # The table has the upper limit of what no run met.
            rows = [
                (time, text, float(p := result.at(time).probability(text)), *p.errors)
                for text in options.probability
                for time in result.mean.index
            ]
        table = pd.DataFrame(rows, columns=_FIGURES)
        report.show("Probabilities, with 99% confidence intervals", table)
        report.keep("probabilities", table)
    shown = options.marginal[0] if options.marginal else ()
    report.draw = lambda ax: result.plot(*shown, ax=ax, heatmap=len(shown) == 1, log=options.log)
    return report
