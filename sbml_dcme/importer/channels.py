"""From the file's reactions to one-way channels that move whole molecules."""

import math
from collections import defaultdict
from dataclasses import replace

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.bursts import drawn_stoichiometry
from sbml_dcme.importer.combinatorial import with_falling_factorials
from sbml_dcme.importer.counting import Scale, whole
from sbml_dcme.importer.description import Reaction, Remarks
from sbml_dcme.importer.net_rates import DirectionFinder
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.algebra import times
from sbml_dcme.network.draws import draws_in
from sbml_dcme.network.expression import Expr, number, symbol
from sbml_dcme.network.network import Burst, Channel

_LARGEST_JUMP = 10**9

Side = tuple[tuple[str, int], ...]


def build_channels(scope: Scope, scale: Scale, remarks: Remarks) -> tuple[Channel, ...]:
    """The channels of all reactions, in the file's order."""
    builder = _Builder(scope, scale, remarks)
    reactions = scope.description.reactions
    channels = [
        one for name, reaction in reactions.items() for one in builder.channels(name, reaction)
    ]
    if "combinatorial" in scope.options.kinetics:
        channels = with_falling_factorials(channels, scope, remarks)
    return tuple(channels)


class _Builder:
    def __init__(self, scope: Scope, scale: Scale, remarks: Remarks) -> None:
        self.scope, self.scale, self.remarks = scope, scale, remarks
        self.events = number(scale.events)
        self.finder = DirectionFinder(scope, remarks)

    def channels(self, name: str, reaction: Reaction) -> list[Channel]:
        label = f"the law of reaction {name}"
        law = self.scope.complete(reaction.law, label)
        reaction, burst = self._burst(name, reaction)
        reactants, products, factor = self._sides(name, reaction)
        directions = self.finder.directions(name, reaction)
        if directions is None:
            return [Channel(name, name, reactants, products, times(law, factor), burst)]
        if burst:
            raise ModelError(
                f"Reaction {name} makes random bursts and has a net rate. Write its directions as "
                "two reactions."
            )
        forward, backward = (times(self.scope.resolve(part, label), factor) for part in directions)
        return [
            Channel(f"{name}.forward", name, reactants, products, forward),
            Channel(f"{name}.backward", name, products, reactants, backward),
        ]

    def _burst(self, name: str, reaction: Reaction) -> tuple[Reaction, Burst | None]:
        """The reaction without the random part of its products, and that part."""
        if not self.scope.description.has_draws:
            return reaction, None
        products, sizes = [], set()
        made: dict[str, float] = defaultdict(float)
        for species, formula in reaction.products:
            label = f"the stoichiometry of {species} in reaction {name}"
            if species in self.scope.state and draws_in(own := self.scope.complete(formula, label)):
                least, multiple, size = drawn_stoichiometry(own, self.scope.constants, label)
                made[species] += multiple * self._conversion(species)
                sizes.add(size)
                formula = number(least)
            products.append((species, formula))
        if len(sizes) > 1:
            raise ModelError(
                f"Reaction {name} draws the sizes of several bursts. Let its products share one "
                "draw through an assignment rule, or give each a reaction of its own."
            )
        unit = _counted(made, name)
        return replace(reaction, products=tuple(products)), Burst(unit, *sizes) if unit else None

    def _sides(self, name: str, reaction: Reaction) -> tuple[Side, Side, Expr]:
        """The molecules that one event takes and gives, and the events per unit of the law."""
        sides: tuple[dict[str, float], ...] = (defaultdict(float), defaultdict(float))
        for place, references in enumerate((reaction.reactants, reaction.products)):
            for species, formula in references:
                if species in self.scope.state:
                    value = self._constant(
                        formula, f"the stoichiometry of {species} in reaction {name}"
                    )
                    sides[place if value >= 0 else 1 - place][species] += abs(value)
        factors = {species: self._conversion(species) for side in sides for species in side}
        events = self.events
        moved = [{s: value * factors[s] for s, value in side.items()} for side in sides]
        is_scaled = tuple(moved) != sides
        if is_scaled and not all(map(_is_whole, moved)) and all(map(_is_whole, sides)):
            species, factor = next(iter(factors.items()))
            if all(math.isclose(other, factor) for other in factors.values()):
                moved, events = list(sides), times(self._conversion_formula(species), events)
                self.remarks.warn(
                    f"The conversion factor would make reaction {name} move part of a molecule, so "
                    "it scales the rate instead. The mean change is as the file says."
                )
        return _counted(moved[0], name), _counted(moved[1], name), events

    def _conversion_formula(self, species: str) -> Expr:
        """The molecules of a species that one event moves, for a stoichiometry of 1."""
        factor = self.scope.description.species[species].conversion_factor
        units = number(self.scale.molecules[species] / self.scale.events)
        return times(self.scope.resolve(symbol(factor), factor), units) if factor else units

    def _conversion(self, species: str) -> float:
        factor = self.scope.description.species[species].conversion_factor
        value = (
            self._constant(symbol(factor), f"the conversion factor of {species}") if factor else 1
        )
        if value <= 0:
            raise ModelError(f"The conversion factor of {species} is {value:g}. Make it positive.")
        return value * self.scale.molecules[species] / self.scale.events

    def _constant(self, formula: Expr, label: str) -> float:
        if formula.op == "number":
            return formula.value
        if self.scope.varies(self.scope.complete(formula, label)):
            raise ModelError(
                f"Varying stoichiometry is not supported, and {label} changes with time or the "
                "state. Write a reaction for each of its values."
            )
        return self.scope.start_value(formula)


def _is_whole(side: dict[str, float]) -> bool:
    return all(whole(value) is not None for value in side.values())


def _counted(side: dict[str, float], reaction: str) -> Side:
    for species, value in side.items():
        if whole(value) is None or value > _LARGEST_JUMP:
            raise ModelError(
                f"Fractional or huge stoichiometry is not supported, and reaction {reaction} moves "
                f"{value:.10g} molecules of {species}. Use whole numbers up to "
                f"{_LARGEST_JUMP:.0e}, and scale the law to match."
            )
    return tuple((species, round(value)) for species, value in side.items() if value)
