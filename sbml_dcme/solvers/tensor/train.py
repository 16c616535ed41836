"""Tensor trains, and the operators that act on them.

A state picks one index at each of d *sites*. A *train* gives it the value
`cores[0][i_0] @ ... @ cores[d-1][i_(d-1)]`, where each core has the shape (size, rank, next rank)
and the outer ranks are 1. A *product* is a function with one factor per site, and a *term* is an
operator with one matrix per site; both name only the sites where they are not the identity.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers

Product = dict[int, Floats]
Term = dict[int, sparse.csr_array]

_NEGLIGIBLE = 1e-14


class Train:
    """A measure on the states. Rounding of its ranks can leave small negative values."""

    def __init__(self, cores: Sequence[Floats]) -> None:
        self.cores = list(cores)

    @classmethod
    def independent(cls, marginals: Iterable[Floats]) -> Train:
        """The product of one distribution per site."""
        return cls([marginal[:, None, None] for marginal in marginals])

    @property
    def ranks(self) -> list[int]:
        """The rank between each site and the next."""
        return [core.shape[2] for core in self.cores[:-1]]

    @cached_property
    def sums(self) -> list[Floats]:
        """Each core summed over its site."""
        return [core.sum(axis=0) for core in self.cores]

    @cached_property
    def before(self) -> list[Floats]:
        """At k, the train summed over the sites before k."""
        vectors = [np.ones(1)]
        for matrix in self.sums:
            vectors.append(vectors[-1] @ matrix)
        return vectors

    @cached_property
    def after(self) -> list[Floats]:
        """At k, the train summed over site k and the later ones."""
        vectors = [np.ones(1)]
        for matrix in self.sums[::-1]:
            vectors.append(matrix @ vectors[-1])
        return vectors[::-1]

    @cached_property
    def marginals(self) -> list[Floats]:
        """The measure of each index of each site."""
        return [core @ self.after[k + 1] @ self.before[k] for k, core in enumerate(self.cores)]

    def mean(self, product: Product) -> float:
        """The sum of a product against this measure."""
        first, last = min(product, default=0), max(product, default=0)
        vector = self.before[first]
        for k in range(first, last + 1):
            vector = (
                product[k] @ (vector @ self.cores[k]) if k in product else vector @ self.sums[k]
            )
        return float(vector @ self.after[last + 1])

    def second_moments(self, features: Sequence[Floats], terms: Iterable[Term] = ({},)) -> Floats:
        """The sum of f g for all pairs of features, against the terms applied to this measure.

        `features` has a column per feature of each site. The constant 1 comes before them all.
        """
        plain = [_tested(core, own) for core, own in zip(self.cores, features, strict=True)]
        moments = np.zeros((1 + sum(own.shape[1] for own in features),) * 2)
        for term in terms:
            tested = list(plain)
            for k, matrix in term.items():
                core = self.cores[k]
                moved = (matrix @ core.reshape(len(core), -1)).reshape(core.shape)
                tested[k] = _tested(moved, features[k])
            moments += _pairs(tested, len(moments))
        return moments + np.triu(moments, 1).T

    def sample(self, count: int, rng: np.random.Generator) -> Integers:
        """Rows of indices, each site drawn given those before it. Negative values count as 0."""
        rows = np.empty((count, len(self.cores)), np.int64)
        block = max(1, 2**22 // max(len(core) for core in self.cores))
        for begin in range(0, count, block):
            part = rows[begin : begin + block]
            vectors = np.ones((len(part), 1))
            for k, core in enumerate(self.cores):
                cumulative = np.maximum(vectors @ (core @ self.after[k + 1]).T, 0).cumsum(axis=1)
                draws = rng.random(len(part)) * cumulative[:, -1]
                part[:, k] = (cumulative[:, :-1] <= draws[:, None]).sum(axis=1)
                following = np.empty((len(part), core.shape[2]))
                for index in np.unique(part[:, k]):
                    chosen = part[:, k] == index
                    following[chosen] = vectors[chosen] @ core[index]
                vectors = following / np.abs(following).max(axis=1, keepdims=True)
        return rows

    def embedded(self, places: Sequence[Integers], sizes: Sequence[int]) -> Train:
        """The same measure on larger sites, where the old indices have the given places."""
        cores = [np.zeros((n, *core.shape[1:])) for n, core in zip(sizes, self.cores, strict=True)]
        for new, place, old in zip(cores, places, self.cores, strict=True):
            new[place] = old
        return Train(cores)


def _tested(core: Floats, features: Floats) -> Floats:
    """A core summed against each product of two of its site's features, 1 being the first."""
    tests = np.column_stack([np.ones(len(core)), features])
    return np.tensordot(tests[:, :, None] * tests[:, None, :], core, (0, 0))


def _pairs(tested: Sequence[Floats], count: int) -> Floats:
    """The upper triangle of the second moments."""
    after = [np.ones(1)]
    for core in tested[:0:-1]:
        after.append(core[0, 0] @ after[-1])
    moments, rows = np.zeros((count, count)), np.ones((1, 1))
    for core, rest in zip(tested, after[::-1], strict=True):
        closed, new = core @ rest, slice(len(rows), len(rows) + len(core) - 1)
        moments[: len(rows), new] = rows @ closed[0, 1:].T
        moments[new, new] = np.triu(closed[1:, 1:] @ rows[0])
        rows = np.vstack([rows @ core[0, 0], rows[0] @ core[0, 1:]])
    moments[0, 0] = rows[0, 0]
    return moments


def split(table: Floats, sites: Sequence[int]) -> list[Product]:
    """A table with an axis per site as a sum of products, exact but for rounding."""
    return _split(table, sites, _NEGLIGIBLE * float(np.linalg.norm(table)))


def _split(table: Floats, sites: Sequence[int], negligible: float) -> list[Product]:
    if len(sites) == 1:
        return [{sites[0]: table}] if np.linalg.norm(table) > negligible else []
    matrix = table.reshape(len(table), -1)
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    # A count at which the table is 0 throughout must keep that 0 exactly.
    factors = left.T[values > negligible] * matrix.any(axis=1)
    return [
        {sites[0]: factor} | rest
        for factor in factors
        for rest in _split((factor @ matrix).reshape(table.shape[1:]), sites[1:], negligible)
    ]


class Operator:
    """A sum of terms: `own` has those of one site added up, and `couplings` the others."""

    def __init__(self, sizes: Sequence[int], terms: Iterable[Mapping[int, sparse.sparray]]) -> None:
        self.own = [sparse.csr_array((size, size)) for size in sizes]
        self.couplings: list[Term] = []
        self.bandwidths = [0] * len(sizes)
        for term in terms:
            matrices = {k: sparse.csr_array(matrix) for k, matrix in term.items()}
            for k, matrix in matrices.items():
                reach = np.abs(rows_of(matrix) - matrix.indices).max(initial=0)
                self.bandwidths[k] = max(self.bandwidths[k], int(reach))
                if len(matrices) == 1:
                    self.own[k] = self.own[k] + matrix
            if len(matrices) > 1:
                self.couplings.append(matrices)

    @property
    def terms(self) -> list[Term]:
        """All of the terms."""
        return [*({k: matrix} for k, matrix in enumerate(self.own)), *self.couplings]


def rows_of(matrix: sparse.csr_array) -> Integers:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
