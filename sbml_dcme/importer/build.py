"""From a description and options to a network. Pure, and quick enough to call in a loop."""

from collections.abc import Callable, Container
from dataclasses import replace
from typing import NamedTuple

from sbml_dcme.errors import OneStateWarning, listing
from sbml_dcme.importer.bursts import with_bursts
from sbml_dcme.importer.channels import build_channels
from sbml_dcme.importer.combinatorial import warn_of_powers
from sbml_dcme.importer.counting import Scale, choose_scale, initial_counts
from sbml_dcme.importer.delays import with_delays
from sbml_dcme.importer.description import Description, Remarks
from sbml_dcme.importer.events import build_events
from sbml_dcme.importer.formulas import names_in
from sbml_dcme.importer.integration import integrate
from sbml_dcme.importer.options import Options
from sbml_dcme.importer.rate_rules import with_rate_rules
from sbml_dcme.importer.scope import Scope
from sbml_dcme.importer.switching import with_switches
from sbml_dcme.importer.variation import with_variation
from sbml_dcme.importer.volumes import doubt_about_volumes, in_counts
from sbml_dcme.network.draws import draws_in
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import Expr, depends_on_time, substitute, symbol
from sbml_dcme.network.network import Channel, Network
from sbml_dcme.network.thresholds import with_exact_thresholds


class Reading(NamedTuple):
    """A network, the choices made on the way to it, and the values to show as its parameters."""

    network: Network
    remarks: Remarks
    parameters: dict[str, float]


def build(description: Description, options: Options, warned: Container[str] = ()) -> Reading:
    """Read a description as the options say. `warned` has the warnings of an earlier reading."""
    remarks, own_values = description.remarks(), description.values
    description = with_rate_rules(description, options, remarks)
    if "counts" in options.kinetics:
        description, scale = in_counts(description, options, remarks)
    else:
        scale = choose_scale(description, options, remarks)
    scope = Scope(description, options, scale.molecules)
    state_events, timed_events = build_events(scope, scale, remarks)
    curves = integrate(scope, timed_events, remarks)
    channels = build_channels(scope, scale, curves.ranges, remarks)
    is_settled = options.kinetics & {"counts", "as_written", "ode"}
    if doubt := "" if is_settled else doubt_about_volumes(scope):
        remarks.warn(doubt)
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
        integrated=curves.formulas,
        last_time=curves.last_time,
        units=_units(scope, scale),
    )
    if any(unit != (1, "") for unit in network.units.values()):
        network = _rewritten(
            network, lambda f: with_exact_thresholds(f, scope.constants, scope.state)
        )
    if curves.formulas:
        network = _rewritten(network, lambda formula: substitute(formula, curves.formulas))
    if any(factor != 1 for factor in scale.molecules.values()):
        remarks.note(
            "In a question, a species' name means its molecules, and all other names keep the "
            "model's units. [X] is the species X in the model's units."
        )
    constants = {name for name, formula in network.definitions.items() if not scope.varies(formula)}
    shown = {
        name: scope.start_value(symbol(name)) if name in constants else network.parameters[name]
        for name in own_values
        if name in constants or name in network.parameters
    }
    network = with_switches(with_bursts(network, options.bursts, remarks), scope, remarks)
    network = with_delays(network, scope, remarks)
    network = with_variation(network, scope, scale.rounds, remarks)
    _warn_if_stuck(network, "ode" in options.kinetics, remarks)
    if not options.kinetics & {"combinatorial", "as_written", "ode"}:
        warn_of_powers(network, scope, remarks, warned)
    if remarks.noise_choices:
        remarks.warn(
            "The model's equations fix the mean rates of change, but not the reactions behind "
            "them, so part of its noise is a guess. The model's `notes` give each choice, as does "
            "--describe. Write the reactions out to be sure."
        )
    counts = set(network.species)
    return Reading(network, remarks, {n: v for n, v in shown.items() if n not in counts})


def _units(scope: Scope, scale: Scale) -> dict[str, tuple[float, str]]:
    return {name: (factor, scope.size(name).name) for name, factor in scale.molecules.items()}


def _rewritten(network: Network, rewrite: Callable[[Expr], Expr]) -> Network:
    """The network with each law, burst, trigger on the state and derived value rewritten."""
    return replace(
        network,
        channels=tuple(channel.rewritten(rewrite) for channel in network.channels),
        state_events=tuple(replace(e, trigger=rewrite(e.trigger)) for e in network.state_events),
        other_species={name: rewrite(f) for name, f in network.other_species.items()},
        definitions={name: rewrite(f) for name, f in network.definitions.items()},
    )


def _other_species(scope: Scope) -> dict[str, Expr]:
    """The counts of the species outside the state. One without a value is left out."""
    names = [name for name in scope.description.species if name not in scope.state]
    return _known(scope, {name: scope.count(name, symbol(name)) for name in names})


def _definitions(scope: Scope) -> dict[str, Expr]:
    description = scope.description
    plain = description.species.keys() | (scope.parameters.keys() - description.rate_rules.keys())
    names = [name for name in description.values if name not in plain]
    return _known(scope, {name: symbol(name) for name in names})


def _known(scope: Scope, formulas: dict[str, Expr]) -> dict[str, Expr]:
    resolved = {n: scope.resolve(f, f"the definition of {n}") for n, f in formulas.items()}
    if scope.description.has_draws:
        resolved = {name: formula for name, formula in resolved.items() if not draws_in(formula)}
    return {name: formula for name, formula in resolved.items() if not scope.missing(formula)}


def _warn_if_stuck(network: Network, is_ode: bool, remarks: Remarks) -> None:
    """Warn of placeholder species, and of an initial state that nothing can leave."""
    sizes = [channel.burst.size for channel in network.channels if channel.burst]
    laws = [channel.law for channel in network.channels]
    # The backward channel of an equation is our own guess, and no sign of a dummy pool.
    written = [c for c in network.channels if not (is_ode and ".backward" in c.name)]
    if placeholders := _placeholders(
        network, written, {n for f in laws + sizes for n in names_in(f)}
    ):
        remarks.warn(
            f"Reactions use up {listing(placeholders)}, which no law reads. A dummy pool like this "
            "often stands for a source or sink, but as a species it runs out and stops them. To "
            f"make it endless, use fixed={placeholders[:8]}."
        )
    has_events = network.timed_events or any(e.fires_at_start for e in network.state_events)
    values = {**network.parameters, **dict(zip(network.species, network.initial, strict=True))}
    can_move = any(_can_fire(channel, values) for channel in network.channels)
    if not (can_move or has_events or network.variation or depends_on_time(*laws)):
        remarks.warn(
            f"The model has only one state, because {_why_stuck(network)}", OneStateWarning
        )


def _net_change(channel: Channel) -> dict[str, int]:
    change = dict(channel.products)
    for name, count in channel.burst.products if channel.burst else ():
        change[name] = change.get(name, 0) + count
    for name, count in channel.reactants:
        change[name] = change.get(name, 0) - count
    return change


def _placeholders(network: Network, channels: list[Channel], read: set[str]) -> list[str]:
    """The species that no law reads, and that are turned into others."""
    changes = [_net_change(channel) for channel in channels]
    conversions = [change for change in changes if any(by > 0 for by in change.values())]
    used = {name for change in conversions for name, by in change.items() if by < 0}
    return [name for name in network.species if name in used and name not in read]


def _can_fire(channel: Channel, values: dict[str, float]) -> bool:
    change = _net_change(channel)
    moves = any(change.values()) or bool(channel.delay or channel.burst)
    fits = moves and all(values[name] + by >= 0 for name, by in change.items())
    return fits and bool(evaluate(channel.law, values) != 0)


def _why_stuck(network: Network) -> str:
    if not network.species and network.definitions.keys() & network.parameters.keys():
        return (
            "its rate rules change no species. To count what they change, declare it as a species "
            'and load the model with kinetics="ode".'
        )
    if not network.channels:
        return "it has no reactions. Check that this is the model you mean."
    if not network.species:
        return "all its species are held constant or follow rules. Let reactions change one."
    cause = (
        "every count is 0" if not any(network.initial) else "each has rate 0 or lacks a reactant"
    )
    return (
        f"no reaction can fire in its initial state: {cause}. Give counts with `initial`, and hold "
        "a species that stands for a source constant with `fixed`."
    )
