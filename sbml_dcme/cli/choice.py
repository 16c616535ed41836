"""Which task the options ask for, and which of them do not go together."""

import argparse

from sbml_dcme.errors import listing
from sbml_dcme.methods.registry import method_named, methods_for

METHOD_OPTIONS = ("period", "sampling", "effort", "steps", "runs", "seed", "max_firings")
"""The flags that only some methods take."""

_FITS = ("fit", "fit_each")
_WITH_CELLS = (*_FITS, "log_likelihood", "fisher_information")
_ONLY_FOR_STEADY_STATES = ("given", "modes", "flux", "by")
_NOT_WITH_CELLS = ("meg_sizes", "marginal", "probability", "method", "log")

_NOT_FOR = {
    "describe": ("meg_sizes", "marginal", "probability", "plot", "method"),
    "meg_sizes": ("marginal", "probability", "plot", "method"),
    "first_passage": ("marginal", "probability"),
    "simulate": ("meg_sizes", "max_states"),
    "fit": _NOT_WITH_CELLS,
    "fit_each": (*_NOT_WITH_CELLS, "plot"),
    "log_likelihood": (*_NOT_WITH_CELLS, "plot"),
    "fisher_information": (*_NOT_WITH_CELLS, "plot", "observe"),
}
"""The options that a task would ignore."""

_ONLY_FOR = {
    "free": (*_FITS, "fisher_information"),
    "capture": _WITH_CELLS,
    "species": ("fit_each",),
    "genes": ("fit_each",),
    "measured": ("fisher_information",),
    **dict.fromkeys(("noise", "weights", "columns", "time_column"), (*_FITS, "log_likelihood")),
    **dict.fromkeys(("bounds", "starts", "intervals", "of", "goodness"), _FITS),
    **dict.fromkeys(("level", "profile", "posterior", "priors"), ("fit",)),
}
"""The tasks that use an option."""


def task_of(options: argparse.Namespace) -> str:
    """What the options ask for: the name of a function in `tasks` or `fits`."""
    return next(iter(_tasks(options)), "steady_state")


def method_of(options: argparse.Namespace) -> str:
    """The name of the method to use."""
    return "simulation" if options.simulate and options.method == "auto" else options.method


def _tasks(options: argparse.Namespace) -> dict[str, str]:
    """The tasks asked for, with their flags."""
    passage = options.first_passage is not None
    timed = options.simulate or options.fisher_information
    asked = {
        ("describe", "--describe"): options.describe,
        ("meg_sizes", "--meg-sizes without values"): options.meg_sizes == [],
        ("first_passage", "--first-passage"): passage,
        ("time_course", "--time"): options.time and not (passage or timed),
        ("simulate", "--simulate"): options.simulate,
        ("sweep", "--sweep"): options.sweep,
        **{(one, _flag(one)): getattr(options, one) not in (None, False) for one in _WITH_CELLS},
    }
    return dict(task for task, wanted in asked.items() if wanted)


def conflict(options: argparse.Namespace) -> str | None:
    """What is wrong with the options as a whole, if anything is."""
    if (options.model is None) == (options.example is None):
        return "give one model: a file, or --example NAME"
    tasks = _tasks(options)
    if len(tasks) > 1:
        return " and ".join(tasks.values()) + " cannot be combined"
    if options.given is not None and options.time and options.first_passage is None:
        return (
            "--given cannot be combined with --time: ask for the --probability of both "
            'conditions, as in "M > 20 and On == 1", and divide by that of the given one'
        )
    for task, flag in tasks.items():
        for name in (*_NOT_FOR.get(task, ()), *_ONLY_FOR_STEADY_STATES):
            if _is_given(options, name):
                return f"{_flag(name)} cannot be combined with {flag}"
        if options.keep and task not in ("time_course", "simulate"):
            return f"--keep cannot be combined with {flag}"
    task = task_of(options)
    if problem := _fit_conflict(options, task) or _method_conflict(options, task, tasks.get(task)):
        return problem
    if options.simulate and not options.time:
        return "--simulate needs --time, as in --simulate --time 0 50 51"
    if options.simulate and options.tol not in (None, 1e-9):
        return "--tol cannot be combined with --simulate, whose error falls with --runs"
    if options.observe and task_of(options) not in ("sweep", *_WITH_CELLS):
        return "--observe needs --sweep, or cells to compare with"
    if options.given is not None and not (options.marginal or options.probability):
        return "--given needs --marginal or --probability"
    if options.flux and (options.given is not None or options.by):
        return "--flux cannot be combined with --given or --by"
    if options.sweep and len(options.marginal or ()) > 1:
        return "--sweep takes one --marginal"
    for name in ("log", "flux", "by", "paths"):
        if getattr(options, name) and not options.plot:
            return f"--{name} needs --plot"
    if options.paths and task not in ("time_course", "simulate"):
        return "--paths needs --time"
    if options.plot and options.first_passage is not None and not options.time:
        return "--plot of a first passage needs --time"
    return None


def _method_conflict(options: argparse.Namespace, task: str, flag: str | None) -> str | None:
    given = [name for name in METHOD_OPTIONS if getattr(options, name) is not None]
    given = [name for name in given if not (name == "seed" and task in _FITS)]
    if options.method == "auto" and not given:
        return None  # and no method need be loaded yet
    method, asked = method_named(method_of(options)), "steady_state" if task == "sweep" else task
    if options.method != "auto" and not method.can_do(task):
        return f"--method {options.method} cannot be combined with {flag or 'a steady state'}"
    if options.flux and not method.has_flux:
        return f"--flux cannot be combined with --method {options.method}"
    for name in given:
        if name not in method.options.get(asked, ()):
            takers = [one.name for one in methods_for(task) if name in one.options.get(asked, ())]
            ways = f"--method {listing(takers)}" if takers else "--simulate"
            return f"{_flag(name)} needs {ways}"
    return None


def _fit_conflict(options: argparse.Namespace, task: str) -> str | None:
    if task in _ONLY_FOR["free"] and options.free is None:
        return f"{_flag(task)} and --free go together, as in --free k1,k2"
    for name, tasks in _ONLY_FOR.items():
        if getattr(options, name) is not None and task not in tasks:
            return f"{_flag(name)} needs {' or '.join(map(_flag, tasks))}"
    for name in ("species", "measured"):
        if task in _ONLY_FOR[name] and getattr(options, name) is None:
            return f"{_flag(task)} needs --{name}"
    if options.preequilibrate is not None and task not in (*_WITH_CELLS, "time_course"):
        return "--preequilibrate needs --time, or cells to compare with"
    if options.level is not None and not (options.intervals or options.of or options.profile):
        return "--level needs --intervals"
    if options.priors and options.posterior is None:
        return "--priors needs --posterior"
    if options.plot and options.profile and options.posterior is not None:
        return "--plot draws either --profile or --posterior; --report shows both"
    return None


def _is_given(options: argparse.Namespace, name: str) -> bool:
    return getattr(options, name) not in (None, False, "auto")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
