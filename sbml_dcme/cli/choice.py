"""Which task the options ask for, and which of them do not go together."""

import argparse

from sbml_dcme.cli.fit_options import TASKS, fit_conflict, tasks_asked


def task_of(options: argparse.Namespace) -> str:
    """What the options ask for: the name of a function in `tasks`, `sweeps` or `studies`."""
    return next(iter(_tasks(options)), "steady_state")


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
        **tasks_asked(options),
    }
    return dict(task for task, wanted in asked.items() if wanted)


_NOT_FOR = {
    "describe": ("meg_sizes", "marginal", "probability", "plot", "method"),
    "meg_sizes": ("marginal", "probability", "plot", "method"),
    "first_passage": ("marginal", "probability", "method"),
    "simulate": ("meg_sizes", "method", "max_states"),
}
"""The options that a task would ignore."""

_FOR_STEADY_STATES = ("given", "modes", "flux", "by")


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
        for name in (*_NOT_FOR.get(task, ()), *_FOR_STEADY_STATES):
            if getattr(options, name) not in (None, False, "auto"):
                return f"--{name.replace('_', '-')} cannot be combined with {flag}"
        if options.keep and task not in ("time_course", "simulate"):
            return f"--keep cannot be combined with {flag}"
    if problem := fit_conflict(options, task_of(options)):
        return problem
    if task_of(options) == "time_course" and options.method not in ("auto", "tensor"):
        return f"--method {options.method} cannot be combined with --time"
    if options.simulate and not options.time:
        return "--simulate needs --time, as in --simulate --time 0 50 51"
    if options.simulate and options.tol != 1e-9:
        return "--tol cannot be combined with --simulate, whose error falls with --runs"
    if not options.simulate and (options.runs, options.max_firings) != (None, None):
        return "--runs and --max-firings need --simulate"
    if options.seed is not None and task_of(options) not in ("simulate", "fit", "fit_each"):
        return "--seed needs --simulate, --fit or --fit-each"
    if options.observe and task_of(options) not in ("sweep", *TASKS):
        return "--observe needs --sweep, or cells to compare with"
    if options.given is not None and not (options.marginal or options.probability):
        return "--given needs --marginal or --probability"
    if options.flux and (
        options.given is not None or options.by or options.method in ("petsc", "tensor")
    ):
        return "--flux cannot be combined with --given, --by, or --method petsc or tensor"
    if options.sweep and len(options.marginal or ()) > 1:
        return "--sweep takes one --marginal"
    for name in ("log", "flux", "by"):
        if getattr(options, name) and not options.plot:
            return f"--{name} needs --plot"
    if options.plot and options.first_passage is not None and not options.time:
        return "--plot of a first passage needs --time"
    return None
