"""How the cells of a model differ, in the network's symbols, and whether all of them are valid."""

from dataclasses import replace

import numpy as np

from sbml_dcme.errors import ModelError, Remedy, listing
from sbml_dcme.importer.cell_draws import dependents, owner_of
from sbml_dcme.importer.description import Remarks
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.draws import LAWS, parameters_of
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import Expr, apply, symbol, symbols, walk
from sbml_dcme.network.network import Network, Variation
from sbml_dcme.network.operators import COMPARISONS
from sbml_dcme.network.text import to_text
from sbml_dcme.network.variation import FARTHEST_SCORE, cells_at, initial_counts

_ROUGH = (*COMPARISONS, "floor", "ceil", "trunc", "rem", "min", "max", "abs")
_PROBES = (1 / np.pi, 1.0, FARTHEST_SCORE)
"""Scores at which a draw is tried. The first gives no round number by accident."""


def with_variation(network: Network, scope: Scope, rounds: bool, remarks: Remarks) -> Network:
    """The network with its `variation`. `rounds` says whether initial counts are rounded."""
    if not scope.draws:
        return network
    description, draws = scope.description, scope.draws
    given = scope.options.parameters.keys() | scope.options.initial.keys()
    starts = {name: scope.at_start(scope.count(name, symbol(name))) for name in scope.state}
    counts = {
        name: apply("floor", start + 0.5) if rounds else start
        for name, start in starts.items()
        if symbols(start) & draws.keys()
    }
    continuous = {name for name, draw in draws.items() if draw.op not in LAWS}
    graded = dependents(description, continuous, given)
    steps = (node for node in walk(*description.formulas()) if node.op in _ROUGH)
    is_smooth = not (symbols(*steps) & graded or symbols(*counts.values()) & continuous)
    differing = dependents(description, draws, given)
    switches = scope.set_by_events.difference(network.parameters, network.species)
    drawn_switches = symbols(*(scope.at_start(symbol(name)) for name in switches)) & draws.keys()
    if drawn_switches or differing & network.integrated.keys():  # they hold the median's numbers

        def shared(formulas: dict[str, Expr]) -> dict[str, Expr]:
            return {name: one for name, one in formulas.items() if name not in differing}

        others, rules = shared(dict(network.other_species)), shared(dict(network.definitions))
        network = replace(network, other_species=others, definitions=rules)
    variation = Variation(
        draws, counts, frozenset(differing & network.parameters.keys()), is_smooth
    )
    network = replace(network, variation=variation)
    for place, (name, draw) in enumerate(draws.items()):
        _check_extremes(network, place, name)
        subject = name if name == owner_of(name) else f"{name}, in the value of {owner_of(name)},"
        remarks.note(
            f"Each cell draws {subject} once, from {to_text(draw)}. The model's tables show the "
            "median."
        )
    return network


def _check_extremes(network: Network, place: int, name: str) -> None:
    """Refuse a draw that can make a count invalid, or a rate negative.

    A rate that is 0 at the start for want of molecules is also tried with one of each. That is not
    done for a whole number, which may well limit the counts.
    """
    draw = network.variation.draws[name]
    scores = np.zeros((1 + 2 * len(_PROBES), len(network.variation.draws)))
    scores[1:, place] = np.outer(_PROBES, (-1, 1)).ravel()
    drawn = cells_at(network, scores)
    counts = initial_counts(network, drawn)
    for states in (counts,) if draw.op in LAWS else (counts, np.maximum(counts, 1)):
        values = {
            **network.parameters,
            **drawn,
            **dict(zip(network.species, states.T, strict=True)),
        }
        for channel in network.channels:
            for formula in (
                channel.law,
                *(parameters_of(channel.burst.size) if channel.burst else ()),
            ):
                rates = np.broadcast_to(evaluate(formula, values), len(states))
                for cell in np.flatnonzero((rates < 0) & (rates[0] >= 0))[:1]:
                    raise ModelError(
                        f"The draw of {owner_of(name)} from {to_text(draw)} can make the rate of "
                        f"reaction {channel.reaction} negative, as where it comes to "
                        f"{drawn[name][cell]:.3g}.",
                        remedies=[
                            Remedy(
                                "Draw from a law that keeps it positive, such as gamma(shape, "
                                "scale), lognormal(mean, sd) or uniform(low, high)."
                            )
                        ],
                    )


def only_for_one_cell(network: Network, asked: str) -> ModelError:
    """The refusal of something that is not worked out for cells that differ."""
    names = listing(dict.fromkeys(map(owner_of, network.variation.draws)))
    return ModelError(
        f"{asked} needs cells that are all alike, but each cell draws its own {names}.",
        remedies=[Remedy(f"Ask it of one kind of cell: load the model with a number for {names}.")],
    )
