"""From the file's reactions to one-way channels that move whole molecules."""

import math
from collections import defaultdict
from collections.abc import Container
from dataclasses import replace
from functools import lru_cache

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.bursts import drawn_stoichiometry
from sbml_dcme.importer.combinatorial import with_falling_factorials, would_differ
from sbml_dcme.importer.counting import Scale, whole
from sbml_dcme.importer.description import Reaction
from sbml_dcme.importer.directions import DirectionFinder
from sbml_dcme.importer.remarks import Remarks
from sbml_dcme.importer.scope import Scope
from sbml_dcme.importer.terms import has_minus
from sbml_dcme.network.algebra import simplify, times
from sbml_dcme.network.draws import draws_in
from sbml_dcme.network.expression import ZERO, Expr, number, substitute, symbol
from sbml_dcme.network.network import Burst, Channel, Network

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
        channels = _combinatorial(channels, scope, remarks)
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


def warn_of_powers(network: Network, scope: Scope, remarks: Remarks, given: Container[str]) -> None:
    """Warn of laws like k*X^2 for 2 X, if that matters or the warning was `given` before."""
    channels = network.channels
    laws = [_falling(c, scope) if _ignores_pairs(c, network) else c.law for c in channels]
    if names := [c.name for c, law in zip(channels, laws, strict=True) if law is not c.law]:
        sentence = (
            f"The law of {listing(names)} has a reactant's power, as in X^2, and is used as "
            "written. The simulators of PySB, BioNetGen and COPASI take X*(X - 1), which differs "
            'noticeably here: kinetics="combinatorial" does that, and kinetics="as_written" keeps '
            "this reading."
        )
        if sentence in given or would_differ(network, laws):
            remarks.warn(sentence)


def _ignores_pairs(channel: Channel, network: Network) -> bool:
    """Whether a channel takes several molecules of a species, and its law may be positive at 1."""
    singles = (_at_one(channel.law, name) for name, count in channel.reactants if count > 1)
    return any(law is not ZERO and network.bind(law) is not ZERO for law in singles)


@lru_cache(maxsize=256)
def _at_one(law: Expr, species: str) -> Expr:
    return simplify(substitute(law, {species: 1}))


def _falling(channel: Channel, scope: Scope) -> Expr:
    reactants = {scope.resolve(symbol(name), name): name for name, _ in channel.reactants}
    return with_falling_factorials(channel.law, reactants)


def _combinatorial(channels: list[Channel], scope: Scope, remarks: Remarks) -> list[Channel]:
    rewritten = [replace(channel, law=_falling(channel, scope)) for channel in channels]
    pairs = list(zip(channels, rewritten, strict=True))
    if changed := [old.name for old, new in pairs if old.law is not new.law]:
        remarks.note(f"Powers of reactants are falling factorials in {listing(changed)}.")
    if left := [
        old.name
        for old, new in pairs
        if old.law is new.law and not has_minus(old.law) and any(n > 1 for _, n in old.reactants)
    ]:
        remarks.warn(
            f'kinetics="combinatorial" found no whole power of a reactant in {listing(left)}, '
            "which stays as written. Write X*(X - 1) in the law if you mean it."
        )
    return rewritten
