"""The command's options."""

import argparse
import os
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NoReturn

from sbml_dcme.cli import values
from sbml_dcme.cli.choice import conflict, method_of
from sbml_dcme.methods.registry import METHODS
from sbml_dcme.version import __version__

_VALUE = re.compile(r"[-+]?[\d.,][\d.,eE+-]*|[^\W\d][\w.]*=[^/\\]*|-?(?:inf|nan)")
_TAKING_ANY = ("--meg-sizes", "--preequilibrate")
_TAKING_SEVERAL = (
    *_TAKING_ANY, "--time", "--set", "--initial", "--sweep", "--bursts", "--delays", "--bounds"
)  # fmt: skip
_WITH_TABLES = ("--fit", "--fit-each", "--log-likelihood")
_DEFAULT_TOL = 1e-9
_EXAMPLES = """\
examples:
  sbml-dcme --example toggle_switch --probability "A > B" --plot landscape.png
  sbml-dcme model.xml --meg-sizes
  sbml-dcme model.xml --meg-sizes A=120,B=80 --output results
  sbml-dcme model.ant --set k=2 --time 0 50 51
  sbml-dcme model.xml --sweep k=1,2,4 --observe "A*B" --output results
  sbml-dcme model.xml --fit cells.csv --free kon,koff --plot fit.png
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    """The options; wrong usage ends the program with status 2."""
    parser = build_parser()
    options = parser.parse_args(_gather_values(_with_time_column(words)))
    if problem := conflict(options):
        parser.error(problem)
    if options.tol is None and method_of(options) == "auto":
        options.tol = _DEFAULT_TOL
    return options


def build_parser() -> argparse.ArgumentParser:
    """The parser of all options."""
    parser = _Parser(
        prog="sbml-dcme",
        usage="%(prog)s (MODEL | --example NAME) [options]",
        description="Solve the chemical master equation of an SBML or Antimony model.\n"
        "By default, report its steady state and the error of that answer.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "model", nargs="?", metavar="MODEL", help="an SBML, Antimony or COMBINE file"
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    for add_group in (
        _add_model_options,
        _add_tasks,
        _add_fit_options,
        _add_accuracy_options,
        _add_method_options,
        _add_output_options,
    ):
        add_group(parser)
    return parser


# fmt: off
def _add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--example", metavar="NAME",
        help="birth_death, bursty_gene, dividing_cell, gene_expression, phage_lambda or "
        "toggle_switch")
    add("--set", type=values.numbers_or_draws, action="extend", metavar="k=2",
        help="change parameters, or draw one per cell, as in 'k=gamma(4,5)'")
    add("--initial", type=values.numbers_or_draws, action="extend", metavar="X=40",
        help="change initial counts, or draw one per cell, as in 'X=poisson(12)'")
    add("--fixed", type=values.names, action="extend", metavar="X,Y",
        help="hold species constant")
    add("--volume", metavar="SIZE",
        help="the real size of the largest compartment, such as 1fL; implies --kinetics ode")
    add("--concentration", metavar="UNIT",
        help="with --volume, what a concentration of 1 means, such as nM")
    add("--molecules-per-unit", type=values.number, metavar="N",
        help="the molecules in one unit of amount")
    add("--kinetics", type=values.kinetics, metavar="HOW",
        help="ode supplies the noise that differential equations leave open; combinatorial reads "
        "a reactant's X^2 as X*(X - 1); counts reads each species in a law as its count; several "
        "may be given, with commas")
    add("--bursts", type=values.assignments, action="extend", metavar="J=b",
        help="make a reaction's products come in geometric bursts of this mean")
    add("--delays", type=values.assignments, action="extend", metavar="J=2",
        help="make a reaction's products appear this much later, as in J=tau or 'J=gamma(4,0.5)'")
    add("--split", type=values.splits, action="extend", metavar="J[=false]",
        help="run a net rate as two reactions, or do not")


def _add_tasks(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("instead of the steady state").add_argument
    add("--describe", action="store_true",
        help="show how the model was read; no solve")
    add("--time", type=values.time_span, metavar="START END POINTS",
        help="the landscape over time; with a table of cells: the column of their times, or none "
        "to take them as at steady state")
    add("--time-column", help=argparse.SUPPRESS)
    add("--simulate", action="store_true",
        help="with --time: exact stochastic runs, for a model with too many states to list")
    add("--first-passage", metavar="CONDITION",
        help="the time until a condition first holds; with --time, its distribution too")
    add("--sweep", type=values.axes, action="extend", metavar="k=1,2,4",
        help="steady-state means at these values; also k=START:END:POINTS[:log]; several "
        "parameters make a grid")
    add("--observe", type=values.observations, action="extend", metavar="[NAME=]A*B",
        help="with --sweep: the expressions to take means of (default: each species); with cells: "
        "what their columns measure")


def _add_fit_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("experiments").add_argument
    add("--fit", metavar="DATA.csv",
        help="fit the model to counts, with a row per cell and a column per species")
    add("--free", type=values.names, action="extend", metavar="k1,k2[=START]",
        help="the parameters to estimate")
    add("--log-likelihood", metavar="DATA.csv",
        help="the log-likelihood of such counts, with no fit")
    add("--fit-each", metavar="MATRIX",
        help="fit every gene of a table or an .h5ad file")
    add("--species", metavar="[LAYER=]M",
        help="with --fit-each: what the counts measure, or each layer, as in unspliced=U,spliced=S")
    add("--genes", choices=("columns", "rows"),
        help="with --fit-each: where the genes are (default columns)")
    add("--fisher-information", action="store_true",
        help="what one cell tells of the --free parameters, at steady state or at each --time")
    add("--measured", type=values.observations, action="extend", metavar="M,P",
        help="with --fisher-information: what is counted in each cell")
    add("--capture", type=values.captures, metavar="[M=]CHANCE",
        help="the chance that a molecule is detected: a number, a column or a parameter")
    add("--noise", type=values.observations, action="extend", metavar="COLUMN=LAW",
        help="false counts, as in R=poisson(0.5), or the law of an intensity, as in "
        "GFP=normal(gain*P+offset,sd)")
    add("--weights", metavar="COLUMN",
        help="the column that says how many cells each row stands for, as in a histogram")
    add("--columns", type=values.names, metavar="cells,R",
        help="the names of the columns of a file that has no header")
    add("--preequilibrate", type=values.resting_values, metavar="[k=k0,dose=0]",
        help="start from the steady state, with these values in force before time 0")
    add("--bounds", type=values.bounds, action="extend", metavar="k=LOW:HIGH",
        help="limits of the search")
    add("--starts", type=values.count, metavar="N",
        help="the number of starting points")
    add("--intervals", action="store_true", default=None,
        help="add intervals by profile likelihood")
    add("--level", type=values.number, metavar="0.95",
        help="the level of the intervals")
    add("--of", type=values.observations, action="extend", metavar="[NAME=]ks/koff",
        help="add intervals of these quantities too")
    add("--profile", type=values.names, action="extend", metavar="k1,k2",
        help="add the profiles of these; --plot then draws them")
    add("--goodness", action="store_true", default=None,
        help="test the fit at each time and condition")
    add("--posterior", type=values.count, metavar="DRAWS",
        help="add draws from the posterior; --plot then draws their corner plot")
    add("--priors", type=values.prior, action="append", metavar="k=lognorm(1,scale=10)",
        help="with --posterior: a SciPy distribution as the prior of one parameter")


def _add_accuracy_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("accuracy").add_argument
    add("--meg-sizes", type=values.sizes, metavar="[A=120,B=80]",
        help="alone: show the MEGs and their a priori sizes; with values: solve at these sizes")
    add("--keep", type=values.names, action="append", metavar="A,B",
        help="solve only these species and those that bear on them")
    add("--tol", type=values.number,
        help="the error allowed (default 1e-9; a method that approximates has its own)")
    add("--method", choices=tuple(METHODS), default="auto",
        help="how to solve (default auto, which lists the states and proves its error)")
    add("--max-states", type=values.count, metavar="N",
        help="the most states to use (default: what fits in memory)")


def _add_method_options(parser: argparse.ArgumentParser) -> None:
    """Each is passed on by its name, and must be listed in `choice.METHOD_OPTIONS`."""
    add = parser.add_argument_group("options of some methods").add_argument
    add("--period", type=values.number, metavar="T",
        help="solve for the cycle of a model that repeats itself every T")
    add("--sampling", choices=("lineage", "population"),
        help="with --period: weight the phases alike (default), or as in a growing culture")
    add("--effort", type=values.number, metavar="1",
        help="the most work to spend; 1 is about half a minute on two cores")
    add("--steps", type=values.steps, metavar="P=100",
        help="with --method coarse, the molecules that a step of each species stands for")
    add("--runs", type=values.count, metavar="N",
        help="the number of runs (with --simulate, 10,000 by default)")
    add("--seed", type=int, metavar="N",
        help="the seed of the random numbers, also in a fit")
    add("--max-firings", type=values.count, metavar="N",
        help="the most firings of one run (default 1e9)")


def _add_output_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--marginal", type=values.names, action="append", metavar="A,B",
        help="show the landscape of these species alone")
    add("--probability", action="append", metavar="CONDITION",
        help='show the probability of a condition, such as "A > B"')
    add("--given", metavar="CONDITION",
        help="make each --marginal and --probability, and the --plot, conditional on this")
    add("--modes", action="store_true",
        help="show the steady state's modes (of the first --marginal, if any), and mark them")
    add("--output", metavar="DIR",
        help="write the tables and run.json, for sbml_dcme.read to open")
    add("--report", metavar="FILE",
        help="write the model, the error, the tables and the plots as one .html page")
    add("--plot", metavar="FILE",
        help="draw the result (of the first --marginal, if any) as .png, .pdf or .svg")
    add("--log", action="store_true",
        help="draw the --plot on a logarithmic scale")
    add("--flux", action="store_true",
        help="draw a steady state's flux as streamlines in the --plot")
    add("--paths", type=values.count, metavar="N",
        help="draw so many single runs in the --plot over time, instead of their mean")
    add("--by", type=values.names, metavar="On",
        help="split the --plot of one species by the counts of these")
    add("--json", action="store_true",
        help="print the report as one JSON object")
# fmt: on


def _with_time_column(words: Sequence[str]) -> list[str]:
    """With a table of cells, --time names a column and not a span of time."""
    if {word.partition("=")[0] for word in words}.isdisjoint(_WITH_TABLES):
        return list(words)
    followed = pairwise([*words, ""])
    return [
        re.sub(r"^--time(?==|$)", "--time-column", word)
        if not _is_value(word.partition("=")[2] or value)
        else word
        for word, value in followed
    ]


def _gather_values(words: Sequence[str]) -> list[str]:
    """Join an option that takes any number of values to them, so that it cannot take the file."""
    gathered: list[str] = []
    remaining = list(words)
    while remaining:
        word = remaining.pop(0)
        if word in _TAKING_SEVERAL:
            taken = []
            while remaining and _is_value(remaining[0]):
                taken.append(remaining.pop(0))
            if taken or word in _TAKING_ANY:
                word += "=" + " ".join(taken)
        gathered.append(word)
    return gathered


def _is_value(word: str) -> bool:
    return all(map(_VALUE.fullmatch, word.split())) and not os.path.isfile(word)


def asks_for_petsc(words: Sequence[str]) -> bool:
    """Whether this is a run on MPI ranks. Even wrong usage is then reported by one rank only."""
    words = [word.lower() for word in words]
    return "--method=petsc" in words or ("--method", "petsc") in pairwise(words)
