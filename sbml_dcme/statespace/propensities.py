"""A network's laws and dependency graph, as the tables that `gillespie.py` interprets.

A *register* holds one number: first the counts, then constants and intermediate results. Each law
is a coefficient times two registers, which is all that mass action needs. Other laws first run
some instructions, coded as in `program.py`.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.network.expression import ONE, ZERO, Expr, symbol, symbols, walk
from sbml_dcme.network.network import Network
from sbml_dcme.statespace.program import CODES, unroll_powers

Places = NDArray[np.uint32]
"""Indices without a sign, which Numba follows without a test for negative ones."""


class Propensities(NamedTuple):
    """The tables. A *span* is a first row and the row after the last.

    `terms` has a row per channel: the span of its `instructions`, its two registers, and 0 for
    mass action, 1 if there are instructions, or 2 if its firing may also have to be blocked.
    `triggers` has a span and a register per state event.

    Rows c and c + 1 of `spans` delimit what a firing of channel c does. Column 0 is for the species
    `moved` and their `moves`, 1 for the `readers`, whose laws change, and 2 for the `groups` of
    `width` channels that hold these. One more channel, which never fires, has every law as reader.
    """

    instructions: Places
    presets: Floats
    terms: Places
    coefficients: Floats
    triggers: Places
    spans: Places
    moved: Places
    moves: Floats
    readers: Places
    groups: Places
    width: int


class _Assembler:
    """Gives each node a register of its own, and collects instructions."""

    def __init__(self, species: Sequence[str]) -> None:
        self.register = {symbol(name): index for index, name in enumerate(species)}
        self.instructions: list[list[int]] = []

    def add(self, *roots: Expr) -> list[int]:
        """The span of the instructions that compute the roots, and then each root's register."""
        first = len(self.instructions)
        for node in walk(*roots):
            out = self.register.setdefault(node, len(self.register))
            if node.args:
                arguments = [self.register[arg] for arg in node.args]
                self.instructions.append([CODES[node.op], out, *(arguments * 3)[:3]])
        return [first, len(self.instructions), *(self.register[root] for root in roots)]


def tabulate(network: Network) -> Propensities:
    """The tables for a network's laws and state events."""
    assembler = _Assembler(network.species)
    terms, coefficients, moved, moves = [], [], [], []
    read_by: dict[str, set[int]] = {name: set() for name in network.species}
    for index, (law, change) in enumerate(zip(network.laws, network.changes, strict=True)):
        moved.append(np.flatnonzero(change).tolist())
        moves += change[moved[-1]].tolist()
        coefficient, factors = _factors(unroll_powers(law) if moved[-1] else ZERO)
        needs = {network.species[i]: -int(change[i]) for i in moved[-1] if change[i] < 0}
        may_starve = not all(_vanishes_below(factors, *need) for need in needs.items())
        *rest, last = factors or [ONE]
        row = assembler.add(reduce(Expr.__mul__, rest) if rest else ONE, last)
        terms.append([*row, 2 if may_starve else int(row[1] > row[0])])
        coefficients.append(coefficient)
        for name in symbols(*factors) | set(needs):
            read_by[name].add(index)
    triggers = [assembler.add(network.bind(event.trigger)) for event in network.state_events]
    readers = [sorted(set().union(*(read_by[network.species[i]] for i in row))) for row in moved]
    readers.append(list(range(len(terms))))
    width = max(1, len(terms)) if len(terms) <= 8 else math.isqrt(len(terms))
    groups = [sorted({law // width for law in row}) for row in readers]
    lists = ([*moved, []], readers, groups)
    spans = np.column_stack([np.cumsum([0, *map(len, rows)]) for rows in lists])
    flat = [np.array([item for row in rows for item in row], np.uint32) for rows in lists]
    return Propensities(
        np.array(assembler.instructions, np.uint32).reshape(-1, 5),
        np.array([node.value for node in assembler.register], np.float64),
        np.array(terms, np.uint32).reshape(-1, 5),
        np.array(coefficients, np.float64),
        np.array(triggers, np.uint32).reshape(-1, 3),
        spans.astype(np.uint32),
        flat[0],
        np.array(moves, np.float64),
        flat[1],
        flat[2],
        width,
    )


def _factors(law: Expr, most: int = 32) -> tuple[float, list[Expr]]:
    """A law as a number times other factors. Products are opened `most` times."""
    coefficient, factors, pending = 1.0, [], [law]
    while pending:
        node = pending.pop()
        most -= 1
        if node.op == "number":
            coefficient *= node.value
        elif node.op == "mul" and most > 0:
            pending += node.args
        elif node.op == "div" and node.args[1].value != 0 and most > 0:
            coefficient /= node.args[1].value
            pending.append(node.args[0])
        else:
            factors.append(node)
    return coefficient, factors


def _vanishes_below(factors: list[Expr], name: str, need: int) -> bool:
    """Whether the factors hold X, X - 1 and so on, which makes them 0 wherever X < need."""
    count = symbol(name)
    return all((count - less if less else count) in factors for less in range(need))
