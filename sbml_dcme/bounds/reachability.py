"""What the form of the laws proves about where a network can go."""

import math
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.expression import ZERO, Expr, apply, fold
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.network import Network

_CLEAR_WEIGHT = 1e-6


def is_ruled_out(network: Network, groups: Groups, condition: Expr, origins: NDArray[Any]) -> bool:
    """Whether the laws prove that no path from the rows `origins` meets a condition.

    The proof is a box of counts that no channel leaves, or a count's remainder that none changes.
    """
    if network.state_events or network.timed_events:
        return False
    network = network.averaged
    low, high = origins.min(axis=0).astype(float), origins.max(axis=0).astype(float)
    totals = (origins @ groups.closed_weights.T).max(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.where(
            groups.closed_weights > 0, totals[:, None] / groups.closed_weights, np.inf
        )
    ceilings = np.floor(shares.min(axis=0, initial=np.inf))
    while True:
        box = dict(zip(network.species, zip(low, high, strict=True), strict=True))
        fires = np.array([enclose(law, box).high > 0 for law in network.laws], bool)
        changes = network.changes[fires & (network.changes + high >= 0).all(axis=1)]
        lower = np.where((changes < 0).any(axis=0), 0.0, low)
        higher = np.where((changes > 0).any(axis=0), ceilings, high)
        if (lower == low).all() and (higher == high).all():
            break
        low, high = lower, higher
    strides = np.gcd.reduce(np.vstack([changes, origins - origins[0]]), axis=0)
    lattice = dict(zip(network.species, zip(origins[0], strides, strict=True), strict=True))
    return bool(enclose(_on_lattice(condition, lattice), box).high == 0)


def _on_lattice(condition: Expr, lattice: dict[str, tuple[int, int]]) -> Expr:
    """The condition with each test `X == c` that X's origin and stride rule out replaced by 0."""

    def combine(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "eq":
            for count, value in (args, args[::-1]):
                if count.name in lattice and value.op == "number" and math.isfinite(value.value):
                    origin, stride = lattice[count.name]
                    if stride and (value.value - origin) % stride:
                        return ZERO
        return apply(node.op, *args) if args else node

    return fold(condition, combine)


def random_walkers(network: Network, groups: Groups) -> list[str]:
    """The species of a weighted difference of counts that only constant sources change.

    That difference is a random walk, as A - B is where both are made and only pairs removed. So it
    has no steady state, even where its drift is 0.
    """
    if network.state_events or network.depends_on_time:
        return []
    network = network.averaged
    changes = network.changes[[law is not ZERO for law in network.laws]]
    steady = [law.op == "number" and law.value > 0 for law in network.laws if law is not ZERO]
    sources = np.array(steady, bool) & (changes >= 0).all(axis=1)
    if sources.all() or not sources.any():
        return list(compress(network.species, changes[sources].any(axis=0)))
    kept = null_space(changes[~sources].astype(float))
    moved = np.abs(changes[sources] @ kept @ kept.T).max(axis=0) > _CLEAR_WEIGHT
    return list(compress(network.species, moved & ~groups.closed_weights.any(axis=0)))
