"""Which reactions run both ways, and what the user is told about each choice."""

from collections import defaultdict

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.description import Reaction
from sbml_dcme.importer.remarks import Remarks
from sbml_dcme.importer.scope import Scope
from sbml_dcme.importer.splitting import Directions, Splitter
from sbml_dcme.importer.terms import has_minus
from sbml_dcme.network.expression import Expr, symbol, symbols


class DirectionFinder:
    """Decides for each reaction of a model whether its law is split."""

    def __init__(self, scope: Scope, remarks: Remarks) -> None:
        self._scope, self._remarks = scope, remarks
        self._derived = scope.rules.keys() & scope.description.species.keys()
        self._changing = self._derived | scope.state.keys()
        self._consumers: dict[str, set[str]] = defaultdict(set)
        self._producers: dict[str, set[str]] = defaultdict(set)
        for name, reaction in scope.description.reactions.items():
            for species, _ in reaction.reactants:
                self._consumers[species].add(name)
            for species, _ in reaction.products:
                self._producers[species].add(name)

    def directions(self, name: str, reaction: Reaction) -> Directions | None:
        """The two directions of a reaction that is to be split, in the file's names."""
        asked = self._scope.options.split.get(name)
        law = self._scope.written_out(reaction.law)
        if asked is False or not (asked or has_minus(law)):
            return None
        splitter = self._splitter(reaction, law)
        directions = splitter.any_difference(law) if asked else splitter.net_rate(law)
        if asked and not directions:
            raise ModelError(
                f"Reaction {name} cannot be split: its law is not one term minus another. "
                "Remove it from `split`, or write it as two reactions."
            )
        if directions and not (asked or reaction.reversible):
            self._remarks.warn(
                f"Reaction {name} is irreversible, but its law looks like a net rate. It runs "
                f'one way, which loses noise; use split={{"{name}": True}} for both ways.'
            )
            return None
        if directions:
            self._remark_on_split(name, directions, splitter, asked)
        elif reaction.reversible and splitter.saw_pool:
            is_clear = _others(self._consumers, splitter.products, name)
            (self._remarks.note if is_clear else self._remarks.warn)(
                f"The law of reaction {name} is read as the room left in a pool, and runs one way. "
                f'If it is a net rate, use split={{"{name}": True}}.'
            )
        return directions

    def _remark_on_split(
        self, name: str, directions: Directions, splitter: Splitter, asked: bool | None
    ) -> None:
        """A constant term is a doubtful direction where another reaction already does its work."""
        forward, backward = (symbols(part) for part in directions)
        sentence = f"Reaction {name} has a net rate, and is split into its two directions."
        is_source, is_sink = not forward & splitter.reactants, not backward & splitter.products
        if not asked and (
            (is_source and _others(self._consumers, splitter.products, name))
            or (is_sink and _others(self._producers, splitter.reactants, name))
        ):
            sentence += f' If it is meant to run one way, use split={{"{name}": False}}.'
            self._remarks.warn(sentence)
        else:
            self._remarks.note(sentence)

    def _splitter(self, reaction: Reaction, law: Expr) -> Splitter:
        """A species that a rule derives from one side alone counts as part of that side."""
        reactants, products = ({s for s, _ in x} for x in (reaction.reactants, reaction.products))
        for name in sorted(symbols(law) & self._derived - reactants - products):
            reads = symbols(self._scope.resolve(symbol(name), name))
            if bool(reads & reactants) != bool(reads & products):
                (reactants if reads & reactants else products).add(name)
        return Splitter(reactants, products, self._changing)


def _others(reactions_of: dict[str, set[str]], species: set[str], reaction: str) -> bool:
    return any(len(reactions_of[one]) > (reaction in reactions_of[one]) for one in species)
