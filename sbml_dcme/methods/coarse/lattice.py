"""The coordinates of a coarse lattice, and their meaning in molecules.

A *kept* species has its own count as a coordinate. An *axis* is named after an abundant species,
and counts it together with what kept species hold of it, so that binding moves no axis. The other
abundant species follow by conservation. A *point* has the kept counts and then a value on each
axis; a *node* has the axes' indices in place of their values.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers, distinct_rows
from sbml_dcme.methods.coarse.scale import Scale
from sbml_dcme.network.expression import Expr, apply, number, symbol


@dataclass(frozen=True, eq=False)
class Lattice:
    """`names` are those of the coordinates, of which the last have the `scales`.

    A point is `(counts - origin) @ to_point`, and counts are `origin + point @ to_counts`.
    """

    species: tuple[str, ...]
    names: tuple[str, ...]
    origin: Floats
    to_point: Floats
    to_counts: Floats
    scales: tuple[Scale, ...]

    @property
    def kept(self) -> int:
        """The number of kept species."""
        return len(self.names) - len(self.scales)

    @cached_property
    def axes(self) -> dict[int, Scale]:
        """The scale of each axis, by its place among the coordinates."""
        return dict(enumerate(self.scales, self.kept))

    def points(self, nodes: Any) -> Integers:
        """The points of rows of nodes."""
        points = np.array(nodes, np.int64)
        for axis, scale in self.axes.items():
            points[:, axis] = scale.values(points[:, axis])
        return points

    def counts(self, points: Any) -> Integers:
        """The counts at points. Past the limit of a conservation law, some are negative."""
        return np.rint(self.origin + points @ self.to_counts).astype(np.int64)

    def places(self, counts: Any) -> Floats:
        """Where rows of counts lie among the nodes, in indices with a fraction."""
        places = np.rint((counts - self.origin) @ self.to_point).clip(0)
        for axis, scale in self.axes.items():
            places[:, axis] = scale.indices(places[:, axis])
        return np.asarray(places)

    def nearest(self, counts: Any) -> Integers:
        """The nodes nearest to rows of counts."""
        return np.rint(self.places(counts)).astype(np.int64)

    def gathered(self, counts: Integers, chances: Floats) -> tuple[Integers, Floats]:
        """A distribution of counts, shared among the nodes around them so as to keep its mean."""
        places = self.places(counts)
        for axis in self.axes:
            above = places[:, axis] % 1
            places[:, axis] //= 1
            places = np.vstack([places, places + np.eye(len(self.names))[axis]])
            chances = np.concatenate([chances * (1 - above), chances * above])
            places, chances = places[chances > 0], chances[chances > 0]
        return summed(places.astype(np.int64), chances)

    def refined(self, nodes: Integers, chances: Floats, to: "Lattice") -> tuple[Integers, Floats]:
        """A distribution on our nodes, spread over those of a finer lattice with the same axes."""
        for axis, scale in self.axes.items():
            if scale != to.axes[axis]:
                indices = np.unique(nodes[:, axis])
                shares = scale.spreading(indices, to.axes[axis])
                nodes, chances = spread(nodes, chances, axis, indices, shares)
        return nodes, chances

    def formulas(self, move: Any = None) -> dict[str, Expr]:
        """Each species' count in terms of a node, or of the one that a `move` leads to."""
        move = np.zeros(len(self.names), int) if move is None else move
        point = [
            symbol(name) + int(by) if by else symbol(name)
            for name, by in zip(self.names, move, strict=True)
        ]
        for axis, scale in self.axes.items():
            point[axis] = scale.value_formula(point[axis])
        formulas = dict(zip(self.names[: self.kept], point, strict=False))
        for name, origin, column in zip(self.species, self.origin, self.to_counts.T, strict=True):
            count = number(origin)
            for factor, value in zip(column, point, strict=True):
                count = count + factor * value if factor else count
            is_whole = not (column % 1).any()
            formulas.setdefault(name, count if is_whole else apply("floor", count + 0.5))
        return formulas

    def as_data(self) -> dict[str, Any]:
        """What `from_data` needs, to be saved."""
        arrays = {x: getattr(self, x).tolist() for x in ("origin", "to_point", "to_counts")}
        scales = [[list(scale.starts), list(scale.spacings)] for scale in self.scales]
        return {"names": list(self.names), "scales": scales, **arrays}

    @classmethod
    def from_data(cls, species: tuple[str, ...], data: dict[str, Any]) -> "Lattice":
        """The lattice that was saved."""
        origin, to_point, to_counts = (
            np.array(data[name], float) for name in ("origin", "to_point", "to_counts")
        )
        scales = tuple(Scale(*map(tuple, scale)) for scale in data["scales"])
        return cls(species, tuple(data["names"]), origin, to_point, to_counts, scales)


def summed(rows: Integers, weights: Floats) -> tuple[Integers, Floats]:
    """The distinct rows, sorted, each with its total weight."""
    firsts, kinds = distinct_rows(rows)
    return rows[firsts], np.bincount(kinds, weights).astype(float)


def spread(
    rows: Integers, weights: Floats, axis: int, indices: Integers, shares: sparse.csr_array
) -> tuple[Integers, Floats]:
    """Weighted rows after the `indices` in one column are shared out among new ones."""
    firsts, lines = distinct_rows(np.delete(rows, axis, 1))
    places = lines, np.searchsorted(indices, rows[:, axis])
    lowest = int(shares.indices.min())
    found = (sparse.csr_array((weights, places)) @ shares[:, lowest:]).tocoo()
    rows = rows[firsts[found.row]]
    rows[:, axis] = found.col.astype(np.int64) + lowest
    return rows, found.data
