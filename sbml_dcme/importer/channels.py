"""From the file's reactions to one-way channels that move whole molecules."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from sbml_dcme.errors import ModelError, Remedy
from sbml_dcme.importer.bursts import drawn_stoichiometry, guarded_cases
from sbml_dcme.importer.combinatorial import with_falling_factorials
from sbml_dcme.importer.counting import Scale, whole
from sbml_dcme.importer.description import Reaction, Remarks
from sbml_dcme.importer.equations import one_way_reactions, warn_of_shared_terms
from sbml_dcme.importer.net_rates import DirectionFinder, OneWay, has_drawn_products
from sbml_dcme.importer.quotients import without_zero_over_zero
from sbml_dcme.importer.scope import Scope
from sbml_dcme.importer.signs import Signs
from sbml_dcme.importer.stoichiometry import Sides, whole_outcomes
from sbml_dcme.network.algebra import times
from sbml_dcme.network.draws import draws_in
from sbml_dcme.network.expression import ONE, ZERO, Expr, apply, number, symbol
from sbml_dcme.network.network import Burst, Channel

_LARGEST_JUMP = 10**9

Side = tuple[tuple[str, int], ...]


def build_channels(
    scope: Scope, scale: Scale, ranges: Mapping[str, tuple[float, float]], remarks: Remarks
) -> tuple[Channel, ...]:
    """The channels of all reactions, in the file's order. `ranges` are as for `Signs`."""
    reactions, kinetics = scope.description.reactions, scope.options.kinetics
    for name, reaction in reactions.items():
        scope.complete(reaction.law, f"the law of reaction {name}")
    if "ode" in kinetics:
        ways = one_way_reactions(scope, Signs(scope, ranges), remarks)
    else:
        finder = DirectionFinder(scope, remarks)
        ways = [way for name, reaction in reactions.items() for way in finder.ways(name, reaction)]
        if "as_written" not in kinetics:
            warn_of_shared_terms(ways, scope, remarks)
    builder = _Builder(scope, scale, remarks)
    channels = [one for way in ways for one in builder.channels(way)]
    if "combinatorial" in kinetics:
        channels = with_falling_factorials(channels, scope, remarks)
    return tuple(without_zero_over_zero(channel, channels, scope, remarks) for channel in channels)


class _Builder:
    def __init__(self, scope: Scope, scale: Scale, remarks: Remarks) -> None:
        self.scope, self.scale, self.remarks = scope, scale, remarks
        self.events = number(scale.events)

    def channels(self, way: OneWay) -> list[Channel]:
        name = way.reaction
        law = self.scope.resolve(way.own.law, f"the law of reaction {name}")
        if bursts := self._bursts(name, way.own, law):
            return bursts
        (reactants, products, _), factor = self._sides(name, way.own, {})
        law, rounds = times(law, factor), "ode" in self.scope.options.kinetics
        if not rounds or (_is_whole(reactants) and _is_whole(products)):
            return [_channel(way.name, name, (reactants, products), law)]
        self.remarks.choose(
            f"Reaction {name} moves a fraction of a molecule, so each firing moves the whole "
            "number below or above it, at random and with that mean."
        )
        outcomes = whole_outcomes((reactants, products), self._all_sides)
        return [
            _channel(f"{way.name}.{place}", name, sides, times(law, number(chance)))
            for place, (chance, sides) in enumerate(outcomes, 1)
            if sides[0] != sides[1]
        ]

    @cached_property
    def _all_sides(self) -> list[Sides]:
        """The reactants and products of every reaction that makes no bursts."""
        reactions = self.scope.description.reactions.items()
        plain = (pair for pair in reactions if not has_drawn_products(pair[1], self.scope))
        return [(sides[0], sides[1]) for sides, _ in (self._sides(*pair, {}) for pair in plain)]

    def _bursts(self, name: str, reaction: Reaction, law: Expr) -> list[Channel]:
        """If some products are drawn, a channel for each case of the `piecewise` around them."""
        drawn: dict[int, Expr] = {}
        for place, (species, formula) in enumerate(reaction.products):
            if self.scope.description.has_draws and species in self.scope.state:
                own = self.scope.complete(formula, _stoichiometry(species, name))
                drawn |= {place: own} if draws_in(own) else {}
        cases, channels = guarded_cases(list(drawn.values()), name) if drawn else [], []
        for place, (condition, formulas) in enumerate(cases, 1):
            fixed, made, size = self._burst(name, reaction, dict(zip(drawn, formulas, strict=True)))
            sides, factor = self._sides(name, fixed, made)
            reactants, products, unit = (_counted(side, name, is_burst=True) for side in sides)
            channel, rate = name, times(law, factor)
            if condition is not ONE:
                channel, rate = f"{name}.case{place}", apply("if", condition, rate, ZERO)
            burst = Burst(unit, size) if unit and size else None
            channels.append(Channel(channel, name, reactants, products, rate, burst))
        return channels

    def _burst(
        self, name: str, reaction: Reaction, drawn: dict[int, Expr]
    ) -> tuple[Reaction, dict[str, float], Expr | None]:
        """The reaction without its burst, what one unit of the burst makes, and its size."""
        products, sizes = list(reaction.products), set()
        made: dict[str, float] = defaultdict(float)
        for place, formula in drawn.items():
            species = products[place][0]
            label = _stoichiometry(species, name)
            least, multiple, size = drawn_stoichiometry(formula, self.scope.constants, label)
            products[place] = species, number(least)
            made[species] += multiple
            sizes |= {size} if size else set()
        if len(sizes) > 1:
            raise ModelError(
                f"Reaction {name} draws the sizes of several bursts. Let its products share one "
                "draw through an assignment rule, or give each a reaction of its own."
            )
        return replace(reaction, products=tuple(products)), made, next(iter(sizes), None)

    def _sides(
        self, name: str, reaction: Reaction, burst: dict[str, float]
    ) -> tuple[list[dict[str, float]], Expr]:
        """What one event takes, gives, and gives per unit of a burst; and the events per law."""
        sides: tuple[dict[str, float], ...] = (defaultdict(float), defaultdict(float), burst)
        for place, references in enumerate((reaction.reactants, reaction.products)):
            for species, formula in references:
                if species in self.scope.state:
                    value = self._constant(formula, _stoichiometry(species, name))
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
        return moved, events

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


def _channel(name: str, reaction: str, sides: Sides, law: Expr) -> Channel:
    return Channel(name, reaction, _counted(sides[0], reaction), _counted(sides[1], reaction), law)


def _stoichiometry(species: str, reaction: str) -> str:
    return f"the stoichiometry of {species} in reaction {reaction}"


def _is_whole(side: dict[str, float]) -> bool:
    return all(whole(value) is not None for value in side.values())


def _counted(side: Mapping[str, float], reaction: str, is_burst: bool = False) -> Side:
    for species, value in side.items():
        if whole(value) is None or value > _LARGEST_JUMP:
            to_round = 'Or let kinetics="ode" round it up or down at random.'
            can_round = value < _LARGEST_JUMP and not is_burst
            raise ModelError(
                f"Fractional or huge stoichiometry is not supported, and reaction {reaction} moves "
                f"{value:.10g} molecules of {species}. Use whole numbers up to "
                f"{_LARGEST_JUMP:.0e}, and scale the law to match.",
                remedies=[Remedy(to_round, {"kinetics": "ode"})] * can_round,
            )
    return tuple((species, round(value)) for species, value in side.items() if value)
