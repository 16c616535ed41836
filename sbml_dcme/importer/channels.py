"""From the file's reactions to one-way channels that move whole molecules."""

import math
from collections import defaultdict
from dataclasses import replace

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.combinatorial import with_falling_factorials
from sbml_dcme.importer.counting import Scale, whole
from sbml_dcme.importer.description import Reaction
from sbml_dcme.importer.ordering import in_order
from sbml_dcme.importer.remarks import Remarks
from sbml_dcme.importer.scope import Scope, times
from sbml_dcme.importer.splitting import Directions, Splitter
from sbml_dcme.network.expression import Expr, number, substitute, symbol, symbols, walk
from sbml_dcme.network.network import Channel

_LARGEST_JUMP = 10**9

Side = tuple[tuple[str, int], ...]


def build_channels(scope: Scope, scale: Scale, remarks: Remarks) -> tuple[Channel, ...]:
    """The channels of all reactions, in the file's order."""
    builder = _Builder(scope, scale, remarks)
    reactions = scope.description.reactions
    channels = [
        one for name, reaction in reactions.items() for one in builder.channels(name, reaction)
    ]
    if scope.options.kinetics == "combinatorial":
        channels = _combinatorial(channels, scope, remarks)
    return tuple(channels)


class _Builder:
    def __init__(self, scope: Scope, scale: Scale, remarks: Remarks) -> None:
        self.scope, self.scale, self.remarks = scope, scale, remarks
        self.changing = set(scope.state) | (scope.rules.keys() & scope.description.species.keys())
        self.written_out: dict[str, Expr] = {}
        self.consumers: dict[str, set[str]] = defaultdict(set)
        for name, reaction in scope.description.reactions.items():
            for species in _names(reaction.reactants):
                self.consumers[species].add(name)

    def channels(self, name: str, reaction: Reaction) -> list[Channel]:
        label = f"the law of reaction {name}"
        law = self.scope.complete(reaction.law, label)
        reactants, products, factor = self._sides(name, reaction)
        directions = self._directions(name, reaction) if _has_minus(law) else None
        if directions is None:
            if self.scope.options.split.get(name):
                raise ModelError(
                    f"Reaction {name} cannot be split: its law is not one term minus another. "
                    "Remove it from `split`, or write it as two reactions."
                )
            return [Channel(name, name, reactants, products, times(law, factor))]
        forward, backward = (times(self.scope.resolve(part, label), factor) for part in directions)
        self.remarks.note(f"Reaction {name} has a net rate, and is split into its two directions.")
        return [
            Channel(f"{name}.forward", name, reactants, products, forward),
            Channel(f"{name}.backward", name, products, reactants, backward),
        ]

    def _directions(self, name: str, reaction: Reaction) -> Directions | None:
        """The two directions of a reaction that is to be split."""
        asked = self.scope.options.split.get(name)
        if asked is False:
            return None
        reactants, products = _names(reaction.reactants), _names(reaction.products)
        splitter = Splitter(reactants, products, self.changing)
        law = self._write_out(reaction.law)
        if asked:
            return splitter.any_difference(law)
        directions = splitter.net_rate(law)
        if not reaction.reversible:
            if directions:
                self.remarks.warn(
                    f"Reaction {name} is irreversible, but its law looks like a net rate. It runs "
                    f'one way, which loses noise; use split={{"{name}": True}} for both ways.'
                )
            return None
        removed_elsewhere = any(self.consumers[species] - {name} for species in products)
        if not directions and splitter.saw_pool:
            (self.remarks.note if removed_elsewhere else self.remarks.warn)(
                f"The law of reaction {name} is read as the room left in a pool, and runs one way. "
                f'If it is a net rate, use split={{"{name}": True}}.'
            )
        if directions and removed_elsewhere and not symbols(law) & reactants:
            self.remarks.warn(
                f"The law of reaction {name} is read as production minus removal, though another "
                f'reaction removes its product too. If it runs one way, use split={{"{name}": False}}.'
            )
        return directions

    def _write_out(self, law: Expr) -> Expr:
        """A law with the rules for parameters put in, since a rule may hold the net rate."""
        formulas, species = self.scope.formulas, self.scope.description.species

        def needs(formula: Expr) -> list[str]:
            return [name for name in symbols(formula) if name in formulas and name not in species]

        for name in in_order(needs(law), lambda name: needs(formulas[name]), self.written_out):
            self.written_out[name] = substitute(formulas[name], self.written_out)
        return substitute(law, self.written_out)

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
        events = number(self.scale.events)
        moved = [{s: value * factors[s] for s, value in side.items()} for side in sides]
        if not all(map(_is_whole, moved)) and all(map(_is_whole, sides)):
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


def _names(side: tuple[tuple[str, Expr], ...]) -> set[str]:
    return {species for species, _ in side}


def _has_minus(law: Expr) -> bool:
    return any(node.op in ("sub", "neg") or node.value < 0 for node in walk(law))


def _is_whole(side: dict[str, float]) -> bool:
    return all(whole(value) is not None for value in side.values())


def _counted(side: dict[str, float], reaction: str) -> Side:
    for species, value in side.items():
        if whole(value) is None or value > _LARGEST_JUMP:
            raise ModelError(
                f"Fractional or huge stoichiometry is not supported, and reaction {reaction} moves "
                f"{value:.10g} molecules of {species}. Use whole numbers up to {_LARGEST_JUMP:.0e}, "
                "and scale the law to match."
            )
    return tuple((species, round(value)) for species, value in side.items() if value)


def _combinatorial(channels: list[Channel], scope: Scope, remarks: Remarks) -> list[Channel]:
    rewritten = []
    for channel in channels:
        reactants = {scope.resolve(symbol(name), name): name for name, _ in channel.reactants}
        rewritten.append(replace(channel, law=with_falling_factorials(channel.law, reactants)))
    pairs = list(zip(channels, rewritten, strict=True))
    if changed := [old.name for old, new in pairs if old.law is not new.law]:
        remarks.note(f"Powers of reactants are falling factorials in {listing(changed)}.")
    if left := [
        old.name
        for old, new in pairs
        if old.law is new.law and not _has_minus(old.law) and any(n > 1 for _, n in old.reactants)
    ]:
        remarks.warn(
            f'kinetics="combinatorial" found no whole power of a reactant in {listing(left)}, '
            "which stays as written. Write X*(X - 1) in the law if you mean it."
        )
    return rewritten
