"""The landscape of a model over time."""

from typing import Any

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.model import load, network_of
from sbml_dcme.importer.rest import network_at_rest
from sbml_dcme.methods.listed.course.course import Course
from sbml_dcme.methods.listed.course.start import start_at_rest, start_of
from sbml_dcme.methods.listed.refusal import advising
from sbml_dcme.methods.problem import kept_part
from sbml_dcme.options import Sizes, check_method, check_tol, time_grid
from sbml_dcme.progress import showing
from sbml_dcme.results.time_course import TimeCourse
from sbml_dcme.truncation.limits import check_limits


def time_course(
    source: Any,
    start: float = 0,
    end: float | None = None,
    points: int = 51,
    *,
    times: Any = None,
    tol: float = 1e-9,
    sizes: Sizes = None,
    keep: Any = None,
    method: str = "auto",
    initial_distribution: Any = None,
    preequilibrate: Any = None,
    max_states: int | None = None,
    progress: bool | None = None,
) -> TimeCourse:
    """The probability of every state of a model at several times, each with a proved error bound.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        start, end, points: evenly spaced times to report. The model itself always starts at 0.
        times: the times to report, in increasing order, in place of the three above.
        tol: the total variation distance allowed from the untruncated answer, at each time.
        sizes: MEG sizes by name, or in the order of `meg_sizes`. Missing ones grow as needed.
        keep: the species of interest. Only they and those that bear on them are solved.
        method: "auto" or, for many species, "tensor": `tol` is then the estimated error of any one
            marginal, and nothing is proved.
        initial_distribution: a `Distribution` or a table like its `landscape`, in place of the
            model's initial state.
        preequilibrate: True to start from the steady state of the rates at time 0, before any
            event; or a mapping from parameters to their values before time 0.
        max_states: the most states to use; by default, what fits in memory.
        progress: whether to show long work; by default, at a terminal or in a notebook.

    A bound above `tol`, as from given sizes that are too small, gives an `AccuracyWarning`.
    """
    times, tol, model = time_grid(start, end, points, times), check_tol(tol), load(source)
    if check_method(method, ("auto", "tensor")) == "tensor":
        from sbml_dcme.methods.tensor.solve import tensor_time_course

        others = {"sizes": sizes, "max_states": max_states, "preequilibrate": preequilibrate}
        with showing(progress):
            return tensor_time_course(
                model, times, tol, keep, initial_distribution=initial_distribution, **others
            )
    network = kept_part(network_of(model), keep)
    limits = check_limits(network, sizes, max_states)
    rest = network_at_rest(model, preequilibrate)
    if rest is not None and initial_distribution is not None:
        raise ModelError("Give `preequilibrate` or `initial_distribution`, not both.")
    with showing(progress), advising(network, tensor_tol=1e-4):
        if rest is None:
            origin = start_of(network, initial_distribution, network_of(model))
        else:
            origin = start_at_rest(model, rest, network, limits, tol)
        return Course(model, network, limits, origin, tol, rest).solve(times)
