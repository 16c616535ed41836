"""Which parameters can be varied smoothly.

A parameter is *independent* if it has a value of its own, and not a formula. Counts are whole
numbers, so a parameter that sets one has no derivative that way: an initial count is *held* at its
value, and a parameter that sets a stoichiometry or acts through an event is *discrete*. So is one
that a numerical solution of rate rules has absorbed.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property

from sbml_dcme.errors import listing
from sbml_dcme.importer.model import Model, network_of
from sbml_dcme.network.expression import ZERO, Expr, fold, symbols

_SMOOTH_LAWS = ("geometric", "exponential", "poisson", "binomial")
"""Their chances are smooth in their last parameter."""


class Roles:
    """What the independent parameters of a model set."""

    def __init__(self, model: Model) -> None:
        self._description, self._options = model._description, model._options
        self._network = network_of(model)

    @cached_property
    def in_laws(self) -> set[str]:
        """The names that some rate or burst reads."""
        return symbols(*(part for channel in self._network.channels for part in channel.formulas))

    @cached_property
    def compartments(self) -> set[str]:
        """The compartments that hold a species."""
        return self._description.compartments

    def held_species(self, name: str) -> list[str]:
        """The species whose initial count a parameter sets."""
        return [species for species, reads in self._initial_reads.items() if name in reads]

    def objection(self, name: str, also_read: Iterable[str] = ()) -> str | None:
        """Why a parameter is discrete, or None. `also_read` names what matters beside the laws."""
        if name in self._discrete:
            return f"it sets {self._discrete[name]}"
        if (held := self.held_species(name)) and name not in (*self.in_laws, *also_read):
            return f"it sets only the initial count of {listing(held)}, a whole number"
        return None

    @cached_property
    def _initial_reads(self) -> Mapping[str, set[str]]:
        reads = {}
        for name, count in zip(self._network.species, self._network.initial, strict=True):
            if name in self._options.initial or name not in self._description.species:
                continue
            species = self._description.species[name]
            direct = symbols(self._description.initial_assignments.get(name, ZERO))
            if count and species.compartment and not species.starts_as_amount:
                direct.add(species.compartment)
            reads[name] = self._behind(direct)
        return reads

    @cached_property
    def _discrete(self) -> Mapping[str, str]:
        roles: dict[str, str] = {}
        for name, reaction in self._description.reactions.items():
            for species, formula in (*reaction.reactants, *reaction.products):
                factor = self._description.species[species].conversion_factor
                direct = _rigid_symbols(formula) | ({factor} if factor else set())
                if direct and species in self._network.species:
                    role = f"how many molecules reaction {name} moves, a whole number"
                    roles |= dict.fromkeys(self._behind(direct), role)
        if self._network.integrated:
            role = f"the course of {listing(self._network.integrated)}, which has no closed form"
            roles |= dict.fromkeys(self._behind_courses(), role)
        for event in self._network.state_events:
            read = symbols(event.trigger, *(formula for _, formula in event.assignments))
            roles |= dict.fromkeys(read, f"when or how event {event.name} fires, in whole counts")
        return roles

    def _behind_courses(self) -> set[str]:
        """The names that the numerically integrated rate rules read, also by way of events."""
        description, found, size = self._description, set(self._network.integrated), 0
        while len(found) > size:
            size = len(found)
            formulas = [rule for name, rule in description.rate_rules.items() if name in found]
            for event in description.events:
                if values := [value for name, value in event.assignments if name in found]:
                    formulas += [*values, event.trigger, event.delay or ZERO]
            found = self._behind(found | symbols(*formulas))
        return found

    def _behind(self, names: set[str]) -> set[str]:
        """These names, and all that their values at time 0 are worked out from."""
        description = self._description
        given = self._options.parameters.keys() | self._options.initial.keys()
        formulas = {name: reaction.law for name, reaction in description.reactions.items()}
        formulas |= {**description.initial_assignments, **description.rules}
        found, pending = set(), list(names)
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += _rigid_symbols(ZERO if name in given else formulas.get(name, ZERO))
                species = description.species.get(name)
                if species and species.compartment:
                    converted = species.reads_amount != species.starts_as_amount
                    pending += [species.compartment] * converted
        return found


def _rigid_symbols(formula: Expr) -> set[str]:
    """The symbols of a formula, but for those that only shift the chances of a draw."""

    def read(node: Expr, args: list[set[str]]) -> set[str]:
        if node.op == "symbol":
            return {node.name}
        return set().union(*(args[:-2] if node.op in _SMOOTH_LAWS else args))

    return fold(formula, read)
