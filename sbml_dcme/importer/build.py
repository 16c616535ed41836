"""From a description and options to a network. Pure, and quick enough to call in a loop."""

from collections.abc import Container
from typing import NamedTuple

from sbml_dcme.importer.bursts import with_bursts
from sbml_dcme.importer.channels import build_channels, warn_of_powers
from sbml_dcme.importer.counting import choose_scale, initial_counts
from sbml_dcme.importer.description import Description
from sbml_dcme.importer.diagnosis import diagnose
from sbml_dcme.importer.events import build_events
from sbml_dcme.importer.options import Options
from sbml_dcme.importer.remarks import Remarks
from sbml_dcme.importer.scope import Scope
from sbml_dcme.importer.switching import with_switches
from sbml_dcme.importer.volumes import doubt_about_volumes, in_counts
from sbml_dcme.network.draws import draws_in
from sbml_dcme.network.expression import Expr, symbol
from sbml_dcme.network.network import Network


class Reading(NamedTuple):
    """A network, the choices made on the way to it, and the values to show as its parameters."""

    network: Network
    remarks: Remarks
    parameters: dict[str, float]


def build(description: Description, options: Options, warned: Container[str] = ()) -> Reading:
    """Read a description as the options say. `warned` has the warnings of an earlier reading."""
    remarks = Remarks(list(description.notes), list(description.warnings))
    if "counts" in options.kinetics:
        description, scale = in_counts(description, options, remarks)
    else:
        scale = choose_scale(description, options, remarks)
    scope = Scope(description, options, scale.molecules)
    channels = build_channels(scope, scale, remarks)
    doubt = "" if options.kinetics & {"counts", "as_written"} else doubt_about_volumes(scope)
    if doubt:
        remarks.warn(doubt)
    state_events, timed_events = build_events(scope, scale, remarks)
    network = Network(
        species=tuple(scope.state),
        initial=initial_counts(scope, scale, remarks, doubt),
        channels=channels,
        parameters={n: scope.parameters[n] for n in description.values if n in scope.parameters},
        other_species=_other_species(scope),
        definitions=_definitions(scope),
        state_events=state_events,
        timed_events=timed_events,
        name=description.name,
        names=description.names,
    )
    constants = {name for name, formula in network.definitions.items() if not scope.varies(formula)}
    shown = {
        name: scope.start_value(symbol(name)) if name in constants else network.parameters[name]
        for name in description.values
        if name in constants or name in network.parameters
    }
    network = with_switches(with_bursts(network, options.bursts, remarks), scope, remarks)
    diagnose(network, remarks)
    if not options.kinetics & {"combinatorial", "as_written"}:
        warn_of_powers(network, scope, remarks, warned)
    return Reading(network, remarks, {n: v for n, v in shown.items() if n not in network.species})


def _other_species(scope: Scope) -> dict[str, Expr]:
    """The counts of the species outside the state. One without a value is left out."""
    names = [name for name in scope.description.species if name not in scope.state]
    return _known(scope, {name: scope.count(name, symbol(name)) for name in names})


def _definitions(scope: Scope) -> dict[str, Expr]:
    species = scope.description.species
    names = [n for n in scope.description.values if n not in species and n not in scope.parameters]
    return _known(scope, {name: symbol(name) for name in names})


def _known(scope: Scope, formulas: dict[str, Expr]) -> dict[str, Expr]:
    resolved = {n: scope.resolve(f, f"the definition of {n}") for n, f in formulas.items()}
    if scope.description.has_draws:
        resolved = {name: formula for name, formula in resolved.items() if not draws_in(formula)}
    return {name: formula for name, formula in resolved.items() if not scope.missing(formula)}
