"""Every method, by the name that users give it, in the order in which they are advised."""

from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from sbml_dcme.errors import ModelError, Remedy, listing, unknown_name

if TYPE_CHECKING:
    from sbml_dcme.methods.contract import Method

METHODS = {
    "auto": "sbml_dcme.methods.listed.method:Listing",
    "direct": "sbml_dcme.methods.listed.method:WithSolver",
    "multilevel": "sbml_dcme.methods.listed.method:WithSolver",
    "best": "sbml_dcme.methods.best:Best",
    "petsc": "sbml_dcme.methods.cluster.method:Cluster",
    "tensor": "sbml_dcme.methods.tensor.method:Tensor",
    "coarse": "sbml_dcme.methods.coarse.method:CoarseLattice",
    "simulation": "sbml_dcme.methods.simulation.method:ExactRuns",
    "leap": "sbml_dcme.methods.simulation.method:Leaps",
    "lna": "sbml_dcme.methods.lna.method:LinearNoise",
}


def method_named(name: Any, task: str | None = None) -> "Method":
    """The method of a name, which must be able to do a task if one is given."""
    if not isinstance(name, str) or name not in METHODS:
        raise unknown_name("method", name, [method.name for method in methods_for(task)])
    method = _loaded(name, METHODS[name])
    if task and not method.can_do(task):
        names = [other.name for other in methods_for(task)]
        raise ModelError(
            f'method="{name}" cannot do this kind of analysis.',
            remedies=[Remedy(f"Choose from: {listing(names, 20)}.", {"method": names[0]})],
        )
    return method


def methods_for(task: str | None = None) -> list["Method"]:
    """The methods that can do a task; by default, all."""
    methods = [_loaded(*entry) for entry in METHODS.items()]
    return [method for method in methods if task is None or method.can_do(task)]


@cache
def _loaded(name: str, place: str) -> "Method":
    module, _, kind = place.partition(":")
    method: Method = getattr(import_module(module), kind)(name)
    return method
