"""Probability landscapes of SBML and Antimony models, from the chemical master equation.

This file lists the public names; everything else in the package is private. Each name is imported
on first use, so that `sbml-dcme --help` does not wait for Numba or pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sbml_dcme.errors import (
    AccuracyWarning,
    ConvergenceError,
    DcmeError,
    ModelError,
    ModelWarning,
    NoSteadyStateError,
    StateSpaceTooLargeError,
)
from sbml_dcme.version import __version__

if TYPE_CHECKING:
    from sbml_dcme.analysis.first_passage import first_passage
    from sbml_dcme.analysis.megs import meg_sizes, moieties
    from sbml_dcme.analysis.quasi_stationary import quasi_stationary
    from sbml_dcme.analysis.read import read
    from sbml_dcme.analysis.simulate import simulate
    from sbml_dcme.analysis.steady_state import steady_state
    from sbml_dcme.analysis.sweep import sweep
    from sbml_dcme.analysis.time_course import time_course
    from sbml_dcme.importer.model import Model, example, load
    from sbml_dcme.inference.fit import fit
    from sbml_dcme.inference.genes import fit_each
    from sbml_dcme.inference.information import fisher_information
    from sbml_dcme.inference.likelihood import log_likelihood
    from sbml_dcme.results.distribution import Distribution
    from sbml_dcme.results.first_passage import FirstPassage
    from sbml_dcme.results.fit import Fit
    from sbml_dcme.results.quasi_stationary import QuasiStationary
    from sbml_dcme.results.simulation import Simulation
    from sbml_dcme.results.steady_state import SteadyState
    from sbml_dcme.results.sweep_plots import plot_sweep
    from sbml_dcme.results.time_course import TimeCourse

_HOMES: dict[str, str] = {
    "Distribution": "results.distribution",
    "SteadyState": "results.steady_state",
    "steady_state": "analysis.steady_state",
    "Fit": "results.fit",
    "fit": "inference.fit",
    "fit_each": "inference.genes",
    "fisher_information": "inference.information",
    "log_likelihood": "inference.likelihood",
    "sweep": "analysis.sweep",
    "Model": "importer.model",
    "example": "importer.model",
    "load": "importer.model",
    "meg_sizes": "analysis.megs",
    "moieties": "analysis.megs",
    "TimeCourse": "results.time_course",
    "time_course": "analysis.time_course",
    "Simulation": "results.simulation",
    "simulate": "analysis.simulate",
    "FirstPassage": "results.first_passage",
    "first_passage": "analysis.first_passage",
    "QuasiStationary": "results.quasi_stationary",
    "quasi_stationary": "analysis.quasi_stationary",
    "read": "analysis.read",
    "plot_sweep": "results.sweep_plots",
}

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "DcmeError",
    "Distribution",
    "FirstPassage",
    "Fit",
    "Model",
    "ModelError",
    "ModelWarning",
    "NoSteadyStateError",
    "QuasiStationary",
    "Simulation",
    "StateSpaceTooLargeError",
    "SteadyState",
    "TimeCourse",
    "__version__",
    "example",
    "first_passage",
    "fisher_information",
    "fit",
    "fit_each",
    "load",
    "log_likelihood",
    "meg_sizes",
    "moieties",
    "plot_sweep",
    "quasi_stationary",
    "read",
    "simulate",
    "steady_state",
    "sweep",
    "time_course",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
