"""What the form of the laws proves about where a network can go.

Counts stay in a box that no channel or event leaves. They also stay on the *lattice* of the whole
combinations of the channels' changes, which holds every conservation law and parity. A burst
counts as its least change, and any number of its units.
"""

from collections.abc import Iterable
from itertools import compress, product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.linear_programs import minimum
from sbml_dcme.meg.caps import species_ceilings
from sbml_dcme.meg.groups import Groups
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.network.algebra import linear_terms, simplify
from sbml_dcme.network.draws import enclose_drawn
from sbml_dcme.network.expression import ONE, ZERO, Expr, apply, symbol
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.lattice import hermite_form
from sbml_dcme.network.network import Network
from sbml_dcme.statespace.events import starting_state

_CLEAR_WEIGHT = 1e-6
_MOST_CASES = 64
_OPPOSITES = {"lt": "ge", "le": "gt", "gt": "le", "ge": "lt", "eq": "ne", "ne": "eq"}


def is_impossible(network: Network, condition: Expr) -> bool:
    """Whether a condition is proved never to hold, from the initial state on."""
    origin = starting_state(network)[None]
    return is_ruled_out(network, find_groups(network), condition, origin)


def is_ruled_out(
    network: Network, groups: Groups, condition: Expr, origins: NDArray[Any], reached: bool = True
) -> bool:
    """Whether the laws prove that no path from the rows of counts `origins` meets a condition.

    `reached` says that the network can get to them from its initial state.
    """
    changed = {name for event in network.timed_events for name, _ in event.assignments}
    if changed - set(network.species):
        network = network.with_laws([ONE] * len(network.channels))
    else:
        condition = network.bind(condition)
    low, high, moves = _enclosure(network, groups, origins.astype(np.int64), reached)
    box = dict.fromkeys(network.parameters, (-np.inf, np.inf))
    box |= dict(zip(network.species, zip(low, high, strict=True), strict=True))
    if enclose(apply("ne", condition, ZERO), box).high == 0:
        return True
    moves = hermite_form(np.vstack([moves, origins.astype(np.int64) - origins[0]])).astype(np.int64)
    return not any(
        all(enclose(atom, box).high > 0 for atom in case)
        and _is_feasible(network, case, origins[0].astype(np.int64), moves, low, high)
        for case in cases(condition)
    )


def _enclosure(
    network: Network, groups: Groups, origins: Integers, reached: bool
) -> tuple[Floats, Floats, Integers]:
    """The lowest and highest counts, and the changes of what can fire between them."""
    low, high = origins.min(axis=0).astype(float), origins.max(axis=0).astype(float)
    totals = (origins @ groups.closed_weights.T).max(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.where(
            groups.closed_weights > 0, totals[:, None] / groups.closed_weights, np.inf
        )
    ceilings = np.floor(shares.min(axis=0, initial=np.inf))
    if reached:
        ceilings = np.minimum(ceilings, species_ceilings(network, groups))
    events: list[Any] = [*network.state_events, *network.timed_events]
    assignments = [
        pair for event in events for pair in event.assignments if pair[0] in network.species
    ]
    while True:
        box = dict.fromkeys(network.parameters, (-np.inf, np.inf))
        box |= dict(zip(network.species, zip(low, high, strict=True), strict=True))
        fires = np.array([enclose(law, box).high > 0 for law in network.laws], bool)
        fires &= (network.least_changes + high >= 0).all(axis=1)
        moves = list(network.least_changes[fires])
        moves += [network.burst_unit(channel) for channel in network.bursts if fires[channel]]
        changes = np.array(moves, np.int64).reshape(-1, len(low))
        falls, rises = changes.min(axis=0, initial=0) < 0, changes.max(axis=0, initial=0) > 0
        for name, value in assignments:
            place = network.species.index(name)
            least, most = enclose_drawn(value, box)
            down, up = enclose_drawn(value - symbol(name), box)
            falls[place] |= down < 0 and least < low[place]
            rises[place] |= up > 0 and most > high[place]
            moves += [np.arange(len(low)) == place] * bool(down < 0 or up > 0)
        lower = np.where(falls, 0.0, low)
        higher = np.where(rises, np.maximum(high, ceilings), high)
        if (lower == low).all() and (higher == high).all():
            return low, high, np.array(moves, np.int64).reshape(-1, len(low))
        low, high = lower, higher


def cases(condition: Expr, holds: bool = True) -> list[list[Expr]]:
    """A condition as alternatives, each a list of parts that must all hold."""
    op, args = condition.op, condition.args
    if op == "not":
        return cases(args[0], not holds)
    if op in ("and", "or"):
        left, right = (cases(arg, holds) for arg in args)
        if len(left) * len(right) <= _MOST_CASES:
            return (
                [a + b for a, b in product(left, right)] if (op == "and") == holds else left + right
            )
    if op in _OPPOSITES:
        op = op if holds else _OPPOSITES[op]
        return [[apply(one, *args)] for one in (("lt", "gt") if op == "ne" else (op,))]
    return [[apply("ne" if holds else "eq", condition, ZERO)]]


def _is_feasible(
    network: Network,
    parts: Iterable[Expr],
    origin: Integers,
    moves: Integers,
    low: Floats,
    high: Floats,
) -> bool:
    """Whether a point of the lattice within the box may meet the parts that are linear."""
    rows, lows, highs = list(np.eye(len(origin))), list(low), list(high)
    counts = [symbol(name) for name in network.species]
    for part in parts:
        terms = linear_terms(part.args[0] - part.args[1])
        limit = -terms.pop(ONE, 0.0)
        is_whole = all(x % 1 == 0 and abs(x) < 1e4 for x in terms.values()) and abs(limit) < 1e9
        if is_whole and part.op != "ne" and terms.keys() <= set(counts):
            rows.append(np.array([terms.get(count, 0.0) for count in counts]))
            below = np.ceil(limit) - 1 if part.op == "lt" else np.floor(limit)
            above = np.floor(limit) + 1 if part.op == "gt" else np.ceil(limit)
            lows.append(-np.inf if part.op in ("lt", "le") else above)
            highs.append(np.inf if part.op in ("gt", "ge") else below)
    matrix = np.array(rows)
    least, most = lows - matrix @ origin, highs - matrix @ origin
    if (least > most).any() or len(rows) == len(origin):
        return not (least > most).any()
    steps = np.vstack([moves, np.zeros(len(origin))])
    program = np.zeros(len(steps)), matrix @ steps.T, least, most
    found = minimum(*program, least=-np.inf, is_whole=True, mip_max_nodes=1000, time_limit=2.0)
    return not found.is_infeasible


def random_walkers(network: Network, groups: Groups) -> list[str]:
    """The species of a weighted difference of counts that only constant sources change.

    That difference is a random walk, as A - B is where both are made and only pairs removed. So it
    has no steady state, even where its drift is 0.
    """
    if network.state_events or network.depends_on_time:
        return []
    rows, is_source = [], []
    for channel, (law, least) in enumerate(zip(network.laws, network.least_changes, strict=True)):
        if law is ZERO:
            continue
        is_steady = law.op == "number" and law.value > 0 and bool((least >= 0).all())
        rows.append(least)
        is_source.append(is_steady)
        if burst := network.bursts.get(channel):
            rows.append(network.burst_unit(channel))
            is_source.append(is_steady and simplify(burst.mean).value > 0)
    changes = np.array(rows, np.int64).reshape(len(rows), len(network.species))
    sources = np.array(is_source, bool)
    if sources.all() or not sources.any():
        return list(compress(network.species, changes[sources].any(axis=0)))
    kept = null_space(changes[~sources].astype(float))
    moved = np.abs(changes[sources] @ kept @ kept.T).max(axis=0) > _CLEAR_WEIGHT
    return list(compress(network.species, moved & ~groups.closed_weights.any(axis=0)))
