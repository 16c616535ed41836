"""Reactions that take time: from the option `delays`, or from a file's annotation."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count, product

import numpy as np

from sbml_dcme.errors import ModelError, Remedy, listing
from sbml_dcme.importer.cell_draws import LAW_NAMES
from sbml_dcme.importer.description import Remarks
from sbml_dcme.importer.distrib import distrib_call
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.delays import duration_at, kept_share, unclear_division
from sbml_dcme.network.draws import draws_in
from sbml_dcme.network.expression import ZERO, Expr, depends_on_time, symbols
from sbml_dcme.network.network import Channel, Delay, Network
from sbml_dcme.network.parser import parse
from sbml_dcme.network.text import to_text
from sbml_dcme.network.variation import FARTHEST_SCORE

_MOST_DRAWS = 6
"""Each is tried at both its extremes, in all combinations."""


def with_delays(network: Network, scope: Scope, remarks: Remarks) -> Network:
    """The network with its delays. One in the file that cannot be followed only gives a warning."""
    stored, given = scope.description.delays, scope.options.delays
    for reaction in {**stored, **given}:
        text = given[reaction] if reaction in given else stored[reaction].duration
        try:
            network = _with_delay(network, reaction, text, scope, remarks)
        except ModelError as error:
            if reaction in given:
                raise
            remarks.warn(
                f"The delay that bioscrape stored for reaction {reaction} is left out, so all of "
                f"it happens at once. {error}"
            )
    return network


def _with_delay(
    network: Network, reaction: str, text: str, scope: Scope, remarks: Remarks
) -> Network:
    duration, channels = _duration(text, reaction, network), list(network.channels)
    if duration is ZERO:
        remarks.note(f"Reaction {reaction} has no delay.")
        return network
    own = [place for place, channel in enumerate(channels) if channel.reaction == reaction]
    if any(".backward" in channels[place].name for place in own):
        raise ModelError(
            f"Reaction {reaction} has a delay, but runs both ways.",
            remedies=[Remedy("Write its directions as two reactions.")],
        )
    for place in own:
        delayed = replace(channels[place], delay=Delay(_late(channels[place], scope), duration))
        channels[place] = delayed if delayed.late_species else channels[place]
    own = [place for place in own if channels[place].delay]
    if not own:
        raise ModelError(
            f"A delay puts off what a reaction makes, but {reaction} makes no species that can "
            "change.",
            remedies=[Remedy("To follow molecules until they are gone, give it a product.")],
        )
    network = replace(network, channels=tuple(channels))
    _check_values(network.bind(duration), reaction, network)
    for warning in [one for place in own for one in _doubts_about_events(network, place)]:
        remarks.warn(warning)
    late = listing(dict.fromkeys(name for place in own for name in channels[place].late_species))
    remarks.note(
        f"Reaction {reaction} changes {late} only after a delay of {to_text(duration)}"
        f"{', drawn anew at each firing' * bool(draws_in(duration))}. All else happens at once, so "
        "a catalyst stays free. Molecules under way are in no count, but are part of any "
        "conservation law."
    )
    return network


def _duration(text: str, reaction: str, network: Network) -> Expr:
    serials, label = count(1), f"the delay of reaction {reaction}"

    def drawing(law: str, args: Sequence[Expr]) -> Expr | None:
        return distrib_call(law, args, next(serials), label) if law in LAW_NAMES else None

    try:
        duration = parse(text, network, drawing)
    except ModelError as error:
        raise ModelError(
            f"In {label}: {error.reason}",
            remedies=[Remedy("A new parameter needs a value in `parameters`.")],
        ) from None
    if depends_on_time(duration):
        raise ModelError(
            f"The delay of reaction {reaction} reads the time, which is not supported.",
            remedies=[Remedy("Let events change it.")],
        )
    if len(draws_in(duration)) > _MOST_DRAWS:
        raise ModelError(f"The delay of reaction {reaction} has more than {_MOST_DRAWS} draws.")
    return duration


def _late(channel: Channel, scope: Scope) -> tuple[tuple[str, int], ...]:
    """The changes that wait: those that the file names, or else all net gains."""
    used, stored = dict(channel.reactants), scope.description.delays.get(channel.reaction)
    if stored is None:
        return tuple((s, n - used.get(s, 0)) for s, n in channel.products if n > used.get(s, 0))
    late = {name: by for name, by in stored.changes if name in scope.state}
    if channel.burst and late == dict(channel.burst.products):
        return ()
    if channel.burst or any(scope.description.species[name].conversion_factor for name in late):
        raise ModelError(
            f"Reaction {channel.reaction} makes only a part of its changes late, which does not "
            "work with bursts or conversion factors."
        )
    return tuple(late.items())


def _check_values(duration: Expr, reaction: str, network: Network) -> None:
    """Refuse a delay that can be negative. One that reads counts is checked as the runs go."""
    if symbols(duration):
        return
    draws, label = len(draws_in(duration)), f"The delay of reaction {reaction}"
    scores = np.array([*product((-FARTHEST_SCORE, FARTHEST_SCORE), repeat=draws)]).T
    for value in np.ravel(duration_at(label, duration, {}, scores)):
        if not 0 <= value < math.inf:
            raise ModelError(
                f"{label}, {to_text(duration)[:80]}, {'can be' if draws else 'is'} "
                f"{'negative' if value < 0 else 'no finite number'}.",
                remedies=[
                    Remedy(
                        "Draw from gamma(shape, scale), or cut it off as in max(0, normal(2, 1))."
                        if draws
                        else "Give a time of 0 or more."
                    )
                ],
            )


def _doubts_about_events(network: Network, channel: int) -> list[str]:
    """Warnings for events that reset a late species. Raises for those that cannot be followed."""
    doubts, own = [], network.channels[channel]
    for events in (network.state_events, network.timed_events):
        for event in events:
            for name, formula in (x for x in event.assignments if x[0] in own.late_species):
                kept_share(network, channel, event.name, name, formula)
                if events is network.state_events and name in symbols(*draws_in(formula)):
                    raise unclear_division(network, channel, event.name, name)
                if name not in symbols(formula):
                    doubts.append(
                        f"Event {event.name} sets {name}, but the firings of reaction "
                        f"{own.reaction} that are under way still end after it."
                    )
    return doubts
