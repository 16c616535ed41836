"""What a method is asked to solve."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError, NoSteadyStateError, Remedy, listing
from sbml_dcme.importer.model import Model, load, network_of
from sbml_dcme.network.expression import depends_on_time, symbol, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.network.reduction import bearing_on
from sbml_dcme.options import check_tol

_SETTLED = {"steady_state": "steady state", "quasi_stationary": "quasi-stationary distribution"}


@dataclass(frozen=True)
class Problem:
    """A `task`, named after its public function, with the model and all that the user asked.

    `network` is the model's, less what `keep` leaves out. `asked_tol` is the user's `tol` or None,
    and `tol` is that or else the method's default. `options` holds the other keywords, but only
    those that were given. `times` are those to report, and `target` is a passage's condition.

    In a sweep, `hint` is what `Method.hints` gave for this point, and `memory` is the method's own
    for whatever one point can leave for the next.
    """

    task: str
    model: Model
    network: Network
    options: Mapping[str, Any]
    asked_tol: float | None = None
    tol: float = 0.0
    times: Floats = field(default_factory=lambda: np.zeros(0))
    target: str = ""
    hint: Any = None
    memory: dict[Any, Any] | None = None

    @classmethod
    def of(
        cls,
        task: str,
        source: Any,
        asked_tol: Any,
        keep: Any,
        options: Mapping[str, Any],
        **parts: Any,
    ) -> "Problem":
        """The problem of a call, as the user made it."""
        tol, model = None if asked_tol is None else check_tol(asked_tol), load(source)
        network = kept_part(network_of(model), keep)
        given = {k: v for k, v in options.items() if v is not None and v is not False}
        if task in _SETTLED and network.depends_on_time and "period" not in given:
            raise _never_settling(task, network)
        return cls(task, model, network, given, tol, **parts)


def _never_settling(task: str, network: Network) -> NoSteadyStateError:
    from sbml_dcme.statespace.cycles import likely_period

    remedies = [Remedy("Use time_course (--time), or make it constant.")]
    if task == "steady_state" and not network.delays and (period := likely_period(network)):
        text = f"It repeats itself, and period={period!r} gives the cycle that it settles into."
        remedies.insert(0, Remedy(text, {"period": period}))
    reason = f"There is no {_SETTLED[task]}, because {timed_part(network)} depends on time."
    return NoSteadyStateError(reason, remedies=remedies)


def timed_part(network: Network) -> str:
    """In words, the first part of a network that depends on time."""
    for channel, law in zip(network.channels, network.laws, strict=True):
        if depends_on_time(law):
            return f"the rate of reaction {channel.reaction}"
    return f"event {network.timed_events[0].name}" if network.timed_events else "a burst"


def kept_part(network: Network, keep: Any) -> Network:
    """The network of the species that `keep` names and of those that bear on them."""
    if keep is None:
        return network
    words = [keep] if isinstance(keep, str) else list(keep) if isinstance(keep, Iterable) else []
    if not words:
        raise ModelError(f'`keep` must name at least one species, as in keep=["X"], not {keep!r}.')
    formulas = {name: symbol(name) for name in network.species}
    formulas |= {**network.other_species, **network.definitions}
    names = symbols(*(formulas[network.id_of(word, formulas, "species")] for word in words))
    if not names & set(network.species):
        raise ModelError(
            f"`keep` names only {listing(map(str, words))}, which no reaction changes. Name a "
            "species that varies."
        )
    return bearing_on(network, names)
