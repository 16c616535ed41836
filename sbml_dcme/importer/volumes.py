"""Laws that are written in counts, inside a compartment whose size is not 1.

In SBML a species' name stands for its concentration, and a law gives an amount per time, so a law
of mass action has the compartment's size as a factor. Several tools write laws in counts all the
same, and declare a volume that their own simulators never use.
"""

import math
import re
from dataclasses import replace

from sbml_dcme.errors import listing
from sbml_dcme.importer.counting import Scale, choose_scale, whole
from sbml_dcme.importer.description import Description, Remarks
from sbml_dcme.importer.formulas import factors, names_in, signed_terms
from sbml_dcme.importer.options import Options
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.algebra import times
from sbml_dcme.network.expression import ONE, Expr, number, symbol, symbols

_NOTICEABLE = 0.01
_VOLUME = re.compile(r"v(?!_?m(ax|$))|omega|size", re.IGNORECASE)
"""How the name of a parameter that repeats a compartment's size begins. Vmax and Vm are rates."""


def in_counts(
    description: Description, options: Options, remarks: Remarks
) -> tuple[Description, Scale]:
    """The description in which each species' name stands for its count, and its scale of 1."""
    choice = Remarks()
    scale = choose_scale(description, options, choice)
    remarks.notes += [note for note in choice.notes if note not in choice.warnings]
    remarks.note("Each species in a formula stands for its count.")
    is_literal = not scale.rounds and _starts_as_counts(description)
    if is_literal:
        remarks.note("Initial concentrations are read as counts, since they give no whole amounts.")
    species = {
        name: replace(one, reads_amount=True, starts_as_amount=one.starts_as_amount or is_literal)
        for name, one in description.species.items()
    }
    per_unit = scale.molecules
    counted = replace(
        description,
        species=species,
        values={name: value * per_unit.get(name, 1) for name, value in description.values.items()},
        initial_assignments={
            name: times(formula, number(per_unit.get(name, 1)))
            if species.keys().isdisjoint(names_in(formula))
            else formula
            for name, formula in description.initial_assignments.items()
        },
    )
    return counted, Scale(dict.fromkeys(species, 1.0), 1.0, scale.rounds)


def _starts_as_counts(description: Description) -> bool:
    """Whether the file's initial concentrations are whole numbers and the amounts are not."""
    scope = Scope.of_file(description)
    sizes = {
        name: scope.start_value(symbol(one.compartment))
        for name, one in description.species.items()
        if one.compartment and not one.starts_as_amount and name not in description.rules
    }
    amounts = {name: scope.start_amount(name) for name in sizes if sizes[name] > 0}
    amounts = {name: amount for name, amount in amounts.items() if not math.isnan(amount)}
    return any(whole(amount) is None for amount in amounts.values()) and all(
        whole(amount / sizes[name]) is not None for name, amount in amounts.items()
    )


def doubt_about_volumes(scope: Scope) -> str:
    """A warning if laws read concentrations and none has a volume as a factor, or else ""."""
    description = scope.description
    holders = description.compartments
    sizes = {name: scope.start_value(symbol(name)) for name in holders}
    odd = {name: size for name, size in sizes.items() if abs(size - 1) > _NOTICEABLE}
    if not odd:
        return ""
    odd_sizes = set(odd.values())
    alike = (name for name, value in scope.parameters.items() if value in odd_sizes)
    volumes = holders | {name for name in alike if _VOLUME.match(name.rpartition(".")[2])}
    lacking: dict[str, str] = {}
    for name, reaction in description.reactions.items():
        law = scope.written_out(reaction.law)
        sized = (scope.size(n) for n in names_in(law) if n in description.species)
        if not (read := [size.name for size in sized if size is not ONE and size.name in odd]):
            continue
        if any(_multipliers(term, scope) & volumes for _, term in signed_terms(law)):
            return ""
        lacking[name] = read[0]
    if not lacking:
        return ""
    compartment = next(iter(lacking.values()))
    return (
        f"The laws of {listing(lacking, 3)} read concentrations in compartment {compartment}, of "
        f"size {odd[compartment]:g}, but lack that size as a factor. If they are written in "
        'counts, as BioCRNpyler and GillesPy2 write them, use kinetics="counts"'
        + ("" if _starts_as_counts(description) else _about_starts(scope))
        + '; kinetics="as_written" keeps this reading.'
    )


def _multipliers(term: Expr, scope: Scope) -> set[str]:
    """The names, other than species, that a term is multiplied and not also divided by."""
    product = factors(term)
    names = symbols(*product.above) - scope.description.species.keys()
    behind = symbols(*(scope.resolve(symbol(name), name) for name in sorted(names)))
    return set(names | behind) - {factor.name for factor in product.below}


def _about_starts(scope: Scope) -> str:
    species = scope.description.species
    scaled = [name for name in scope.state if not species[name].starts_as_amount]
    if not any(scope.start_amount(name) for name in scaled if name not in scope.options.initial):
        return ""
    return ", with `initial` for concentrations that are meant as counts"
