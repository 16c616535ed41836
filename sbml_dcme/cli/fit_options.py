"""The flags of fits and likelihoods: their values, and which of them go together."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace

from sbml_dcme.cli import study_values, values

TASKS = {
    "fit": "--fit",
    "fit_each": "--fit-each",
    "log_likelihood": "--log-likelihood",
    "fisher_information": "--fisher-information",
}

_FITS = ("fit", "fit_each")
_ONLY_FOR = {
    "free": (*_FITS, "fisher_information"),
    "capture": tuple(TASKS),
    "species": ("fit_each",),
    "genes": ("fit_each",),
    "measured": ("fisher_information",),
    **dict.fromkeys(("bounds", "starts", "intervals"), _FITS),
    **dict.fromkeys(("level", "of", "profile", "goodness", "posterior", "priors"), ("fit",)),
}
_PRIOR = re.compile(r"\s*(.+?)\s*=\s*(\w+)\(([^()]*)\)\s*")


# fmt: off
def add_fit_options(parser: ArgumentParser) -> None:
    """Add the flags to the command's parser."""
    add = parser.add_argument_group("experiments").add_argument
    add("--fit", metavar="DATA.csv",
        help="fit the model to counts, with a row per cell and a column per species")
    add("--free", type=values.names, action="extend", metavar="k1,k2[=START]",
        help="the parameters to estimate")
    add("--log-likelihood", metavar="DATA.csv",
        help="the log-likelihood of such counts, with no fit")
    add("--fit-each", metavar="MATRIX",
        help="fit every gene of a text table or an .h5ad file")
    add("--species", metavar="M",
        help="with --fit-each: what the counts measure")
    add("--genes", choices=("columns", "rows"),
        help="with --fit-each: where the genes are (default columns)")
    add("--fisher-information", action="store_true",
        help="what one cell tells of the --free parameters, at steady state or at each --time")
    add("--measured", type=study_values.observations, action="extend", metavar="M,P",
        help="with --fisher-information: what is counted in each cell")
    add("--capture", type=captures, metavar="[M=]CHANCE",
        help="the chance that a molecule is detected: a number, a column or a parameter")
    add("--preequilibrate", type=rest, metavar="[k=k0,dose=0]",
        help="start from the steady state, with these values in force before time 0")
    add("--bounds", type=bounds, action="extend", metavar="k=LOW:HIGH",
        help="limits of the search")
    add("--starts", type=values.count, metavar="N",
        help="the number of starting points")
    add("--intervals", action="store_true", default=None,
        help="add intervals by profile likelihood")
    add("--level", type=values.number, metavar="0.95",
        help="the level of the intervals")
    add("--of", type=study_values.observations, action="extend", metavar="[NAME=]ks/koff",
        help="add intervals of these quantities too")
    add("--profile", type=values.names, action="extend", metavar="k1,k2",
        help="add the profiles of these; --plot then draws them")
    add("--goodness", action="store_true", default=None,
        help="test the fit at each time and condition")
    add("--posterior", type=values.count, metavar="DRAWS",
        help="add draws from the posterior; --plot then draws their corner plot")
    add("--priors", type=prior, action="append", metavar="k=lognorm(1,scale=10)",
        help="with --posterior: a SciPy distribution as the prior of one parameter")
# fmt: on


def tasks_asked(options: Namespace) -> dict[tuple[str, str], bool]:
    """Whether each of these tasks, with its flag, is asked for."""
    return {pair: getattr(options, pair[0]) not in (None, False) for pair in TASKS.items()}


def fit_conflict(options: Namespace, task: str) -> str | None:
    """What is wrong with these flags for a task, if anything is."""
    if task in _ONLY_FOR["free"] and options.free is None:
        return f"{TASKS[task]} and --free go together, as in --free k1,k2"
    for name, tasks in _ONLY_FOR.items():
        if getattr(options, name) is not None and task not in tasks:
            return f"--{name} needs {' or '.join(TASKS[one] for one in tasks)}"
    for name, tasks in (("species", ("fit_each",)), ("measured", ("fisher_information",))):
        if task in tasks and getattr(options, name) is None:
            return f"{TASKS[task]} needs --{name}"
    if task in TASKS:
        unusable = ["meg_sizes", "marginal", "probability", "method", "log"]
        unusable += ["plot"] * (task != "fit") + ["observe"] * (task == "fisher_information")
        for name in unusable:
            if getattr(options, name) not in (None, False, "auto"):
                return f"--{name.replace('_', '-')} cannot be combined with {TASKS[task]}"
    if options.preequilibrate is not None and task not in (*TASKS, "time_course"):
        return "--preequilibrate needs --time, or cells to compare with"
    if options.level is not None and not (options.intervals or options.of or options.profile):
        return "--level needs --intervals"
    if options.priors and options.posterior is None:
        return "--priors needs --posterior"
    if options.plot and options.profile and options.posterior is not None:
        return "--plot draws either --profile or --posterior; --report shows both"
    return None


def captures(text: str) -> float | str | dict[str, float | str]:
    """`0.3`, a name, or `M=0.3,P=eff`."""
    return rest(text) if "=" in text else _number_or_name(text)  # type: ignore[return-value]


def rest(text: str) -> bool | dict[str, float | str]:
    """True, or the values of `k=k0,dose=0`."""
    if not text.strip():
        return True
    pairs = values.assignments(text)
    if len(dict(pairs)) < len(pairs):
        raise ArgumentTypeError("a name is given two values")
    return {name: _number_or_name(value) for name, value in pairs}


def _number_or_name(text: str) -> float | str:
    return values.number(text) if re.fullmatch(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*", text) else text


def bounds(text: str) -> list[tuple[str, tuple[float | None, ...]]]:
    """The limits of `a=0.1:10,b=:5`."""
    pairs = []
    for name, value in values.assignments(text):
        if value.count(":") != 1:
            raise ArgumentTypeError(f"{value!r} is not of the form LOW:HIGH")
        ends = (None if end in ("", "inf") else values.number(end) for end in value.split(":"))
        pairs.append((name, tuple(ends)))
    return pairs


def prior(text: str) -> tuple[str, str, list[float], dict[str, float]]:
    """The parameter, the distribution's name and its arguments in `k=gamma(2,scale=3)`."""
    if not (match := _PRIOR.fullmatch(text)):
        raise ArgumentTypeError(f"{text!r} is not of the form k=lognorm(1,scale=10)")
    parts = [part.rpartition("=") for part in match[3].split(",") if part.strip()]
    plain = [values.number(value) for name, _, value in parts if not name]
    return match[1], match[2], plain, {k.strip(): values.number(v) for k, _, v in parts if k}
