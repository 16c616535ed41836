"""The families of functions among which a drift function is sought.

Some networks force a coefficient to be exactly 0, or two to cancel exactly. A linear program cannot
be trusted to hit that, so there are narrower families in which it holds by construction.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Integers
from sbml_dcme.bounds.drift.domain import Domain

_MOST_PRODUCTS = 100
_MOST_QUADRATIC_SPECIES = 4


class Family(NamedTuple):
    """The combinations of `forms`, rows of whole weights on the species, and of some products.

    `products` has a row for each: the numbers of its two forms.
    """

    forms: Integers
    products: NDArray[np.intp]


def families(domain: Domain) -> Iterator[Family]:
    """The families to try, simplest first."""
    changing = np.flatnonzero(domain.network.changes.any(axis=0))
    species = np.eye(len(domain.network.species), dtype=np.int64)[changing]
    no_products = np.zeros((0, 2), np.intp)
    yield Family(species, no_products)
    if (np.count_nonzero(domain.weights[:, domain.free], axis=1) > 1).any():
        yield Family(domain.weights, no_products)  # no conversion changes these, however fast
    if not 1 < len(domain.free) <= _MOST_QUADRATIC_SPECIES:
        return
    saturated = np.flatnonzero(np.isin(changing, _saturated(domain)))
    if len(saturated):
        yield Family(species, np.column_stack([saturated, saturated]))
    quadratic = _quadratic(species, domain.weights)
    if len(quadratic.products) <= _MOST_PRODUCTS:
        yield quadratic


def _saturated(domain: Domain) -> list[int]:
    """The free species that are removed at a limited rate. Only a square makes that count."""
    return [
        species
        for species in domain.free.tolist()
        if not any(
            any(exponents)
            for channel in np.flatnonzero(domain.network.changes[:, species] < 0)
            for term in domain.terms[channel]
            for exponents in term.polynomial
        )
    ]


def _quadratic(species: Integers, weights: Integers) -> Family:
    """Products of monomers and products of MEG levels: a complex enters only through levels."""
    monomers = species[species @ weights.sum(axis=0) <= 1]
    places: dict[tuple[int, ...], int] = {}
    numbers = [
        sorted({places.setdefault(tuple(form), len(places)) for form in kind.tolist()})
        for kind in (species, monomers, weights)
    ]
    products = {pair for kind in numbers[1:] for pair in combinations_with_replacement(kind, 2)}
    return Family(np.array(list(places)), np.array(sorted(products)))
