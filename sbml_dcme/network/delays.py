"""How long delays are, and what events do to the molecules that are under way."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sbml_dcme.errors import ModelError, Remedy
from sbml_dcme.network.algebra import linear_terms
from sbml_dcme.network.draws import draws_in
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import ONE, Expr, apply, fold, symbol, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.network.variation import value_at

USE_RUNS = Remedy('Only exact runs can: use simulate, or method="simulation".')
"""The advice where a task has no method that follows a delay."""

_LONG = 2.0
"""The score of a draw that only one in forty exceeds."""


def duration_at(label: str, duration: Expr, values: Mapping[str, Any], scores: Any) -> Any:
    """A delay where its draws have these scores, one each; see `variation.py`."""
    draws, known = draws_in(duration), dict(values)

    def drawn(node: Expr, args: list[Expr]) -> Expr:
        own = apply(node.op, *args) if args else node
        if node not in draws:
            return own
        name = f"draw {draws.index(node)}"
        known[name] = value_at(label, own, known, scores[draws.index(node)])
        return symbol(name)

    return evaluate(fold(duration, drawn), known)


def usual_memory(network: Network, states: Any) -> float:
    """The sum of long values of all delays at rows of counts. So long can a firing go unseen."""
    counts, total = dict(zip(network.species, states.T.astype(float), strict=True)), 0.0
    for delay in network.delays.values():
        lengths = [0.0]
        for score in (-_LONG, _LONG):
            scores = [score] * len(draws_in(delay.duration))
            try:
                lengths.extend(np.ravel(duration_at("", delay.duration, counts, scores)))
            except ModelError:  # If the channel can fire at these counts, a run will say so.
                continue
        total += max(filter(np.isfinite, lengths))
    return float(total)


def kept_share(network: Network, channel: int, event: str, name: str, formula: Expr) -> Expr:
    """The chance that a molecule under way outlasts an event that sets its species to a formula.

    It does if the event only sets the count or adds to it, and shares the fate of the others in a
    binomial division. Anything else has no meaning for one molecule, and raises `ModelError`.
    """
    terms = linear_terms(network.bind(formula))
    if not (own := [term for term in terms if name in symbols(term)]):
        return ONE
    if len(own) == 1 and math.isclose(terms[own[0]], 1):  # Units may have left a rounding error.
        if own[0] is symbol(name):
            return ONE
        is_made = network.late_changes[channel, network.species.index(name)] >= 0
        if is_made and own[0].op == "binomial":
            trials, chance, _ = own[0].args
            if not (symbols(chance) or draws_in(chance)):
                return chance * kept_share(network, channel, event, name, trials)
    raise unclear_division(network, channel, event, name)


def unclear_division(network: Network, channel: int, event: str, name: str) -> ModelError:
    """The error for an event whose effect on the molecules under way is not defined."""
    return ModelError(
        f"Event {event} works {name} out from its own count, as in a division. It is not clear "
        f"what that does to the molecules that reaction {network.channels[channel].reaction} has "
        "under way in its delay.",
        remedies=[
            Remedy(f"Divide at set times, with {name} = binomial({name}, 0.5)."),
            Remedy("Or write the delay as a chain of stages, and let the event divide those too."),
        ],
    )
