"""The network on the nodes of a lattice: a smaller one, which the listing solvers take as it is.

A reaction that moves only axes joins the *pool* of its direction. The pool keeps the sum of its
reactions' *flows* (rate times jump) and *spreads* (rate times squared jump), and moves one node up
or down at the rates of Scharfetter and Gummel. Those keep the flow, and the slope of the stationary
law. They add spread where the flow is strong, so two things are kept out of them:

- Flow that goes round a cycle of directions, as in making A, turning it into B and removing that.
- The skew of a jump of several molecules, which a share of its firings keeps by jumping nodes.

A reaction that also changes a kept species fires as it is, and moves its axes by whole nodes with
the chance that keeps its mean. So does one whose law changes with time, since a pool's rates have
branches, which would switch at another time at each node.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
from scipy.linalg import null_space

from sbml_dcme.arrays import Integers
from sbml_dcme.methods.coarse.lattice import Lattice
from sbml_dcme.methods.coarse.scale import Scale
from sbml_dcme.network.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    chance,
    depends_on_time,
    number,
    substitute,
    symbol,
    walk,
)
from sbml_dcme.network.network import Burst, Channel, Network

SCALABLE_BURSTS = {
    "geometric": lambda mean: (mean, 2 * mean**2, 6 * mean**3),
    "poisson": lambda mean: (mean, mean**2, mean**3),
    "binomial": lambda n, p: (n * p, n * (n - 1) * p**2, n * (n - 1) * (n - 2) * p**3),
}
"""The first three factorial moments of the laws that thinning keeps, by their last parameter."""

_OVERSHOOT = 2
"""A jump of fixed length goes this many nodes too far. With one, the weights of modes suffer."""

_OPPOSITION = 2.0
"""A long jump is pooled in full where its flow is at most this many times that against it."""

_STEEPEST = 60.0
"""The largest logarithm of a ratio of rates up and down, so that no way back is rounded to 0."""

_GENTLEST = 1e-6
_TINY = 1e-100


@dataclass
class _Pool:
    """The reactions of one direction. Of their `flow`, long jumps carry the part `jumped`."""

    flow: Expr = ZERO
    spread: Expr = ZERO
    jumped: Expr = ZERO


class _AsWritten(Network):
    """Its laws are not multiplied out, as they are written so that their differences are exact."""

    @cached_property
    def laws(self) -> tuple[Expr, ...]:
        done: dict[Expr, Expr] = {}
        return tuple(substitute(one.law, self.parameters, done=done) for one in self.channels)


def coarse_network(network: Network, lattice: Lattice, start: Integers) -> Network:
    """The network whose species are the coordinates of a lattice, from the node `start`."""
    builder = _Builder(network, lattice)
    for index in range(len(network.channels)):
        builder.add_reaction(index)
    builder.add_pools()
    return _AsWritten(
        lattice.names,
        tuple(start.tolist()),
        tuple(builder.channels),
        network.parameters,
        state_events=tuple(map(builder.event, network.state_events)),
        timed_events=tuple(map(builder.event, network.timed_events)),
        name=network.name,
        names=network.names,
        last_time=network.last_time,
    )


class _Builder:
    """Collects the `channels` of a coarse network."""

    def __init__(self, network: Network, lattice: Lattice) -> None:
        self.network, self.lattice = network, lattice
        self.channels: list[Channel] = []
        self._counts = {
            name: apply("max", formula, ZERO)
            for name, formula in lattice.formulas().items()
            if name not in lattice.names[: lattice.kept]
        }
        self._pools: dict[tuple[int, ...], _Pool] = defaultdict(_Pool)
        events = (*network.state_events, *network.timed_events)
        drawn = walk(*(value for event in events for _, value in event.assignments))
        self._serial = int(max((node.value for node in drawn if node.op == "chance"), default=0))

    def add_reaction(self, index: int) -> None:
        """Turn one channel of the network into coarse ones, or add it to a pool."""
        network, kept, channel = self.network, self.lattice.kept, self.network.channels[index]
        law, move = self._law(index), self._move(network.least_changes[index])
        size = substitute(channel.burst.size, self._counts) if channel.burst else None
        jump = self._move(network.burst_unit(index)) if size else move
        along = np.where(np.arange(len(move)) < kept, 0, jump)
        if not along.any() or self._step(along) == 1:
            self._add(channel.reaction, law, move, size, jump)
        elif not (move[:kept].any() or depends_on_time(law)):
            self._pool(channel.reaction, law, along, size)
        else:
            self._add_rounded(channel.reaction, law, move if size else move - along, along, size)

    def add_pools(self) -> None:
        """Add a channel up and a channel down for each pool."""
        pools = list(self._pools.values())
        circling = _circling(np.array(list(self._pools)), pools) if pools else []
        for (key, pool), cycle in zip(self._pools.items(), circling, strict=True):
            direction = np.array(key)
            up, down = self._distance(direction, 1), self._distance(direction, -1)
            # With this much of its cycles, a direction keeps its third moment.
            flow, rest = pool.flow - cycle, cycle / (up * down) - pool.jumped
            rise, fall = _fitted(flow, rest, pool.spread, up, down)
            self._add("a step of the lattice", rise / (up * (up + down)), direction)
            self._add("a step of the lattice", fall / (down * (up + down)), -direction)

    def event(self, event: Any) -> Any:
        """An event in terms of nodes. A value between two goes to either, keeping its mean."""
        axes = {self.lattice.names[axis]: scale for axis, scale in self.lattice.axes.items()}
        assignments = []
        for name, formula in event.assignments:
            value = substitute(formula, self._counts)
            if name in axes:
                self._serial += 1
                place = axes[name].index_formula(value)
                below = apply("floor", place)
                value = below + apply("binomial", ONE, place - below, chance(self._serial))
            assignments.append((name, value))
        return replace(event, assignments=tuple(assignments))

    def _law(self, index: int) -> Expr:
        """A channel's law at a node; 0 where it lacks molecules or is no rate."""
        network = self.network
        law = network.channels[index].law if network.timed_events else network.laws[index]
        coarse = substitute(law, self._counts)
        fires = [] if coarse is law or depends_on_time(law) else [apply("gt", coarse, ZERO)]
        for name, change in zip(network.species, network.least_changes[index], strict=True):
            if change < 0 and name in self._counts:
                fires.append(apply("ge", self._counts[name], -float(change)))
        return _only_if(fires, coarse)

    def _move(self, change: Integers) -> Integers:
        return np.rint(change @ self.lattice.to_point).astype(np.int64)

    def _scale(self, along: Integers) -> Scale:
        return self.lattice.axes[int(np.flatnonzero(along)[0])]

    def _step(self, along: Integers) -> int:
        return int(max(self._scale(along).spacings))

    def _distance(self, direction: Integers, nodes: int) -> Expr:
        """How many times a direction is added by moving so many nodes along it."""
        axis = int(np.flatnonzero(direction)[0])
        index = symbol(self.lattice.names[axis])
        return self.lattice.axes[axis].distance(index, nodes * int(np.sign(direction[axis])))

    def _stays_valid(self, move: Integers) -> list[Expr]:
        """The conditions that a move makes no abundant count negative."""
        after, changes = self.lattice.formulas(move), move @ self.lattice.to_counts
        return [
            apply("ge", after[name], ZERO)
            for name, change in zip(self.lattice.species, changes, strict=True)
            if change < 0 and name in self._counts
        ]

    def _add(
        self, reaction: str, law: Expr, move: Integers, size: Any = None, unit: Any = None
    ) -> None:
        def side(counts: Integers) -> tuple[tuple[str, int], ...]:
            return tuple(
                (x, int(n)) for x, n in zip(self.lattice.names, counts, strict=True) if n > 0
            )

        if move.any() or size:
            law, name = _only_if(self._stays_valid(move), law), f"{reaction}.{len(self.channels)}"
            burst = Burst(side(unit), size) if size else None
            self.channels.append(Channel(name, reaction, side(-move), side(move), law, burst))

    def _add_rounded(
        self, reaction: str, law: Expr, kept: Integers, along: Integers, size: Expr | None
    ) -> None:
        """A reaction whose move along the axes is rounded at random to whole nodes."""
        if size:
            self._add(reaction, law, kept, _thinned(size, 1 / self._step(along)), along)
            return
        length = int(np.gcd.reduce(along))
        direction = along // length
        if self._scale(along).is_even:
            near, left = divmod(length, self._step(along))
            far, share = near + 1, number(left / self._step(along))
        else:
            near, far, share = 0, length, length / self._distance(direction, length)
        share = _only_if(self._stays_valid(kept + far * direction), share)
        self._add(reaction, law * share, kept + far * direction)
        self._add(reaction, law * (1 - share), kept + near * direction)

    def _flow_against(self, direction: Integers) -> Expr:
        """How fast reactions undo a direction, as far as its first axis shows."""
        axis = np.flatnonzero(direction)[0]
        moves = self._move(self.network.least_changes)[:, axis] / -direction[axis]
        flows = (self._law(int(index)) * moves[index] for index in np.flatnonzero(moves > 0))
        return _total(flow for flow in flows if not depends_on_time(flow))

    def _pool(self, reaction: str, law: Expr, along: Integers, size: Expr | None) -> None:
        """A long jump goes a little too far, which leaves the pool the spread for its flow."""
        length, step = int(np.gcd.reduce(along)), self._step(along)
        direction, sign = along // length, int(np.sign(along[along != 0][0]))
        pool = self._pools[tuple(sign * direction)]
        true = _moments(size, number(length))
        if size or length > 1:
            # Pooling blurs a long jump, which only pays where there is a flow against it.
            against = _OPPOSITION * self._flow_against(direction)
            pooled = apply("min", law, against / (true[0] + _TINY))
            self._add_rounded(reaction, law - pooled, 0 * along, along, size)
            law = pooled
        pool.flow, pool.spread = pool.flow + sign * law * true[0], pool.spread + law * true[1]
        if size:
            beyond = (step - 1) * true[0] ** 2 / (true[1] + _TINY)
            thinning = (true[0] + beyond) / (step * true[0] + _TINY)
            size = _thinned(size, apply("min", thinning, ONE))
            coarse = _moments(size, number(length * step))
            rate = law * true[2] / (coarse[2] + _TINY)
            self._add(reaction, rate, 0 * along, size, along)
        elif length > 1:
            nodes = length
            if self._scale(along).is_even:
                nodes = min(length, math.ceil((length + _OVERSHOOT * (step - 1)) / step))
            coarse = _moments(None, self._distance(direction, nodes))
            rate = _only_if(self._stays_valid(nodes * direction), law * true[2] / coarse[2])
            self._add(reaction, rate, nodes * direction)
        else:
            return
        pool.jumped += sign * rate * coarse[0]
        pool.spread -= rate * coarse[1]


def _only_if(conditions: list[Expr], value: Expr) -> Expr:
    for condition in conditions:
        value = apply("if", condition, value, ZERO)
    return value


def _thinned(size: Expr, share: Expr | float) -> Expr:
    """The draw that counts each molecule of a burst with this chance."""
    *others, last, serial = size.args
    return apply(size.op, *others, last * share, serial)


def _moments(size: Expr | None, unit: Expr) -> tuple[Expr, Expr, Expr]:
    """The first three moments of a jump of a `unit`, or of a random number of units."""
    if size is None:
        return unit, unit * unit, unit * unit * unit
    one, two, three = SCALABLE_BURSTS[size.op](*size.args[:-1])  # type: ignore[operator]
    return unit * one, unit**2 * (one + two), unit**3 * (one + 3 * two + three)


def _fitted(flow: Expr, rest: Expr, spread: Expr, up: Expr, down: Expr) -> tuple[Expr, Expr]:
    """The rates up and down, each times its distance and the sum of both distances.

    They are Scharfetter and Gummel's for `flow`, with the `rest` of the flow added plainly.
    """
    spread = apply("max", spread, ZERO)
    fitted = apply("min", apply("max", flow, -spread), spread)
    rest, ahead = (flow - fitted) + rest, apply("if", apply("gt", fitted, ZERO), up, down)
    bias = apply("max", apply("abs", fitted) / (spread + _TINY), _GENTLEST)
    exponent = apply("min", 2 * ahead * apply("arctanh", apply("min", bias, 1 - 1e-15)), _STEEPEST)
    excess = 2 * spread * bias * ahead / (apply("exp", exponent) - 1)
    least, excess = apply("abs", fitted) * ahead, _only_if([apply("lt", bias, ONE)], excess)
    rise = (least + fitted * down) + (excess + rest * down)
    fall = (least - fitted * up) + (excess - rest * up)

    def positive(own: Expr, other: Expr) -> Expr:
        """A rate that would be negative becomes one the other way, with the same flow."""
        rate = apply("max", own, ZERO) + apply("max", -other, ZERO)
        return _only_if([apply("gt", spread, ZERO)], rate)

    return positive(rise, fall), positive(fall, rise)


def _circling(directions: Integers, pools: list[_Pool]) -> list[Expr]:
    """The part of each pool's flow that goes round cycles, and so changes no count.

    It is found by least squares, with the inverse spreads as weights. What is left then follows
    the slope of one landscape in all directions.
    """
    circling = [ZERO] * len(pools)
    floor = 1e-12 * _total(pool.spread for pool in pools) + _TINY
    weights = [1 / (pool.spread + floor) for pool in pools]
    basis: list[list[Expr]] = []

    def inner(left: list[Expr], right: list[Expr]) -> Expr:
        terms = zip(left, right, weights, strict=True)
        return _total(a * b * weight for a, b, weight in terms if ZERO not in (a, b))

    def plus(vector: list[Expr], factor: Expr, other: list[Expr]) -> list[Expr]:
        return [a if b is ZERO else a + factor * b for a, b in zip(vector, other, strict=True)]

    for column in null_space(directions.T.astype(float)).T:
        cycle = [number(entry) if abs(entry) > 1e-12 else ZERO for entry in column]
        for earlier in basis:
            cycle = plus(cycle, -inner(cycle, earlier) / inner(earlier, earlier), earlier)
        basis.append(cycle)
        strength = inner([pool.flow for pool in pools], cycle) / inner(cycle, cycle)
        circling = plus(circling, strength, cycle)
    return circling


def _total(terms: Iterable[Expr]) -> Expr:
    return reduce(add, terms, ZERO)
