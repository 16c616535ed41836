"""A network within sizes, as a program for the kernels.

A *jump* is a distinct non-zero change of the state; its rate is the sum of its channels' laws. A
firing is *ordinary* if it leaves no count negative, passes no size and sets off no event. The
kernels follow only ordinary firings. They mark a state as *special* where another firing has a
positive rate or a law is not a valid rate, and `special.py` deals with those few states.
Bursts are left to `bursts.py`.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Integers
from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import ONE, TIME, ZERO, Expr, apply, fold, symbol
from sbml_dcme.network.network import Network
from sbml_dcme.statespace.events import sets_off_event
from sbml_dcme.statespace.packing import Packing
from sbml_dcme.statespace.program import Program, compile_program, unroll_powers

_LARGEST_COUNT = 2**52
_LARGEST_RATE = 1e300


class Rules:
    """What the kernels need to know of a network, its sizes and the conserved totals of `seeds`."""

    def __init__(
        self, network: Network, groups: Groups, sizes: Sequence[int], seeds: Integers
    ) -> None:
        self.network, self.groups, self.sizes = network, groups, tuple(map(int, sizes))
        exact = seeds.astype(object) if seeds.max(initial=0) >= 2**31 else seeds
        totals = (exact @ groups.closed_weights.T).max(axis=0)
        self.ceilings = [*self.sizes, *map(int, totals)]
        self.moieties = (*groups.open, *groups.closed)
        if max(self.ceilings, default=0) > _LARGEST_COUNT:
            name = self.moieties[self.ceilings.index(max(self.ceilings))].name
            raise StateSpaceTooLargeError(
                f"{name} would count {max(self.ceilings):.3g} molecules, far too many states to "
                "list. Lower its size, or its counts with `initial` or `molecules_per_unit`."
            )
        self.packing = Packing([min(self.limits(i))[0] for i in range(len(network.species))])
        channels: dict[tuple[int, ...], list[int]] = {}
        for index, change in enumerate(network.changes.tolist()):
            channels.setdefault(tuple(change), []).append(index)
        self.jumps = {change: channels[change] for change in sorted(channels) if any(change)}
        changes = np.array(list(self.jumps), np.int64)
        self.changes = changes.reshape(len(self.jumps), len(network.species))
        self.steps = self.packing.pack(self.changes)

    def limits(self, species: int) -> list[tuple[int, int]]:
        """For each moiety that holds a species: the highest count it allows, and its index."""
        return [
            (ceiling // moiety.weights[species], index)
            for index, (moiety, ceiling) in enumerate(
                zip(self.moieties, self.ceilings, strict=True)
            )
            if moiety.weights[species]
        ]

    def passed(self, counts: NDArray[Any]) -> Flags:
        """Whether each row of counts is above the size of each MEG."""
        return counts @ self.groups.open_weights.T > np.array(self.sizes, np.int64)

    def is_ordinary(self, network: Network, counts: NDArray[Any], change: Integers) -> Flags:
        """Whether a firing with this change is ordinary at each row of counts."""
        used = np.flatnonzero(change < 0)
        ordinary = np.asarray((counts[:, used] >= -change[used]).all(axis=1))
        for weights, size in zip(self.groups.open_weights, self.sizes, strict=True):
            if (rise := weights @ change) > 0:
                ordinary &= weighted_counts(counts, weights) <= size - rise
        if network.state_events:
            turns = sets_off_event(network, change.tolist())
            ordinary &= evaluate_on_states(turns, network.species, counts) == 0
        return ordinary

    def program(self, network: Network, laws: Sequence[Expr]) -> Program:
        """A program whose outputs are each jump's ordinary rate, then whether a state is special.

        `network` has our channels and gives the events; `laws` are its laws without the time.
        """
        laws = [unroll_powers(law) for law in laws]
        outputs, withheld = [], []
        for (change, channels), ordinary in zip(self.jumps.items(), self._inside, strict=True):
            rate = _chain("add", [laws[c] for c in channels if c not in network.bursts])
            if network.state_events:
                ordinary = ordinary * apply("not", sets_off_event(network, change))
            outputs.append(apply("if", ordinary, rate, ZERO))
            withheld.append(apply("if", ordinary, ZERO, rate))
        tests = [apply("ge", law, ZERO) for law in laws]
        tests.append(apply("ge", _LARGEST_RATE, _chain("add", laws)))
        tests.append(apply("ge", ZERO, _chain("add", withheld)))
        special = apply("if", _chain("mul", tests), ZERO, ONE)
        return compile_program([*outputs, special], network.species)

    @cached_property
    def _inside(self) -> list[Expr]:
        """For each jump, the condition that it leaves no count negative and passes no size."""
        counts = [symbol(name) for name in self.network.species]
        levels = [
            _chain("add", [x if w == 1 else w * x for x, w in zip(counts, row, strict=True) if w])
            for row in self.groups.open_weights.tolist()
        ]
        conditions = []
        rises = (self.changes @ self.groups.open_weights.T).tolist()
        for change, rise in zip(self.jumps, rises, strict=True):
            tests = [apply("ge", x, -by) for x, by in zip(counts, change, strict=True) if by < 0]
            for level, size, by in zip(levels, self.sizes, rise, strict=True):
                if by > 0:
                    tests.append(apply("ge", size - by, level))
            conditions.append(_chain("mul", tests))
        return conditions


def weighted_counts(states: NDArray[Any], weights: Integers) -> Integers:
    """`states @ weights` without a wide copy of the states."""
    total = np.zeros(len(states), np.int64)
    for column in np.flatnonzero(weights):
        counts = states[:, column]
        total += counts if weights[column] == 1 else counts * weights[column]
    return total


def _chain(op: str, terms: Sequence[Expr]) -> Expr:
    """A sum or a product. The product of conditions is their conjunction, and is vectorised."""
    if not terms:
        return ZERO if op == "add" else ONE
    return reduce(lambda left, right: apply(op, left, right), terms)


def without_time(law: Expr) -> Expr:
    """The law itself, or if it depends on time, 1 wherever it may at some time be other than 0."""

    def combine(node: Expr, args: list[tuple[bool, Expr]]) -> tuple[bool, Expr]:
        if node is not TIME and not any(timed for timed, _ in args):
            return False, node
        support = [part if timed else apply("ne", part, ZERO) for timed, part in args]
        if node.op == "mul":
            return True, apply("and", *support)
        if node.op in ("add", "sub", "min", "max"):
            return True, apply("or", *support)
        if node.op == "if":
            timed, condition = args[0]
            return True, apply("or", *support[1:]) if timed else apply(
                "if", condition, *support[1:]
            )
        positive_power = node.op == "pow" and node.args[1].value > 0
        return True, support[0] if positive_power or node.op in ("div", "neg", "abs") else ONE

    return fold(law, combine)[1]
