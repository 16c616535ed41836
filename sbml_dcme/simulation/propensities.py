"""A network's laws and dependency graph, as the tables that `gillespie.py` interprets.

A *register* holds one number: first the counts, then constants and intermediate results. Each law
is a coefficient times two registers, which is all that mass action needs. Other laws first run
some instructions, coded as in `program.py`.
"""

from collections.abc import Container, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.network.draws import parameters_of
from sbml_dcme.network.expression import (
    ONE,
    TIME,
    ZERO,
    Expr,
    depends_on_time,
    symbol,
    symbols,
    walk,
)
from sbml_dcme.network.network import Network
from sbml_dcme.simulation.envelope import WINDOW, envelope
from sbml_dcme.statespace.program import CODES, unroll_powers

Places = NDArray[np.uint32]
"""Indices without a sign, which Numba follows without a test for negative ones."""

MASS_ACTION, GENERAL, BLOCKED = range(3)
"""A channel is mass action if it needs no instruction and no check; `BLOCKED` if it may be."""

BURST_CODES = {"geometric": 1, "poisson": 2, "binomial": 3, "discrete_uniform": 4}
FAN = 8
_LARGEST_COEFFICIENT = 1e250
_PER_FIRING, _PER_LAW, _PER_GENERAL_LAW, PER_INSTRUCTION = 35.0, 2.0, 4.0, 2.0
"""Units of work, fitted to the times that curated models take."""


class Propensities(NamedTuple):
    """The tables. A *span* is a first row and the row after the last.

    `terms` has a row per channel: the span of its `instructions`, its two registers, and its kind.
    If its law depends on time, that row gives the envelope, and its row of `varying` has a span and
    a register for the law itself. Its row of `bursts` has a span, the registers of two parameters
    and the code of their law, or 0. `triggers` has a span and a register per state event.

    The time and the two ends of the window are in the registers from `clock` on. The first
    `window_instructions` compute the parts of the envelopes that read no count.

    Rows c and c + 1 of `spans` delimit what a firing of channel c does. Column 0 is for the species
    `moved` and their `moves`, fixed and per unit of a burst's size; 1 for the `readers`, whose laws
    change; and 2 for the `nodes` above these in the tree of sums. Three more channels move nothing:
    their readers are all laws, those that depend on time, and none.

    Node 1 is the root, node n has the children from `FAN` n on, and channel c is node `leaves` + c.
    """

    instructions: Places
    presets: Floats
    terms: Places
    coefficients: Floats
    varying: Places
    bursts: Places
    triggers: Places
    clock: int
    window_instructions: int
    spans: Places
    moved: Places
    moves: Floats
    readers: Places
    nodes: Places
    leaves: int


class Assembler:
    """Gives each node a register of its own, and collects instructions."""

    def __init__(self, species: Sequence[str]) -> None:
        leaves = [*map(symbol, species), TIME, *WINDOW]
        self.register = {leaf: index for index, leaf in enumerate(leaves)}
        self.instructions: list[list[int]] = []
        self._ready: set[Expr] = set()

    def add(self, *roots: Expr, known: Container[Expr] = ()) -> list[int]:
        """The span of the instructions that compute the roots, and then each root's register.

        The `known` nodes have just been computed whenever the span is run.
        """
        first = len(self.instructions)
        for node in walk(*roots):
            out = self.register.setdefault(node, len(self.register))
            if node.args and node not in self._ready and node not in known:
                arguments = [self.register[arg] for arg in node.args]
                self.instructions.append([CODES[node.op], out, *(arguments * 3)[:3]])
        return [first, len(self.instructions), *(self.register[root] for root in roots)]

    def tables(self) -> tuple[Places, Floats]:
        """The instructions, and the first values of the registers."""
        presets = np.array([node.value for node in self.register], np.float64)
        return np.array(self.instructions, np.uint32).reshape(-1, 5), presets

    def add_window(self, envelopes: Iterable[Expr]) -> int:
        """Compute the parts that read no count once for all later spans; the span's end."""
        timed: dict[Expr, None] = dict.fromkeys(WINDOW)
        for node in walk(*envelopes):
            known = [arg in timed for arg in node.args if arg.op != "number"]
            if known and all(known):
                timed[node] = None
        end = self.add(*timed)[1]
        self._ready.update(timed)
        return end


def tabulate(network: Network) -> Propensities:
    """The tables for a network's laws and state events. What a delay puts off is not `moved`."""
    changes = network.least_changes - network.late_changes
    units = network.changes - network.least_changes
    touched = [np.flatnonzero(row).tolist() for row in changes | units | network.late_changes]
    units[list(network.delays)] = 0
    moved = [np.flatnonzero(row).tolist() for row in changes | units]
    laws = [
        unroll_powers(law) if row else ZERO for law, row in zip(network.laws, touched, strict=True)
    ]
    envelopes = {index: envelope(law) for index, law in enumerate(laws) if depends_on_time(law)}
    assembler = Assembler(network.species)
    window_instructions = assembler.add_window(envelopes.values())
    terms, coefficients, varying = [], [], []
    read_by: dict[str, set[int]] = {name: set() for name in network.species}
    for index, (law, change) in enumerate(zip(laws, changes, strict=True)):
        needs = {network.species[i]: -int(change[i]) for i in moved[index] if change[i] < 0}
        coefficient, factors = factors_of(law)
        may_starve = not all(_vanishes_below(factors, *need) for need in needs.items())
        if index in envelopes:
            coefficient, factors = 1.0, [envelopes[index]]
        row = assembler.add(*in_two(factors))
        plain = row[0] == row[1] and index not in envelopes
        kind = MASS_ACTION if plain and 0 <= coefficient < _LARGEST_COEFFICIENT else GENERAL
        terms.append([*row, BLOCKED if may_starve else kind])
        coefficients.append(coefficient)
        varying.append(assembler.add(law * ONE) if index in envelopes else [0, 0, 0])
        for name in symbols(law) | set(needs):
            read_by[name].add(index)
    bursts = np.zeros((len(laws), 5), np.uint32)
    for index, burst in network.bursts.items():
        parameters = parameters_of(burst.size)
        bursts[index] = [*assembler.add(parameters[0], parameters[-1]), BURST_CODES[burst.size.op]]
    triggers = [assembler.add(trigger) for trigger in network.triggers]
    readers = [sorted(set().union(*(read_by[network.species[i]] for i in row))) for row in touched]
    readers += [list(range(len(laws))), list(envelopes), []]
    leaves = FAN
    while leaves < len(laws):
        leaves *= FAN
    lists = ([*moved, [], [], []], readers, [_nodes_above(row, leaves) for row in readers])
    spans = np.column_stack([np.cumsum([0, *map(len, rows)]) for rows in lists])
    flat = [np.array([item for row in rows for item in row], np.uint32) for rows in lists]
    return Propensities(
        *assembler.tables(),
        np.array(terms, np.uint32).reshape(-1, 5),
        np.array(coefficients, np.float64),
        np.array(varying, np.uint32).reshape(-1, 3),
        bursts,
        np.array(triggers, np.uint32).reshape(-1, 3),
        len(network.species),
        window_instructions,
        spans.astype(np.uint32),
        flat[0],
        np.column_stack([part[(changes | units) != 0] for part in (changes, units)]).astype(float),
        flat[1],
        flat[2],
        leaves,
    )


def work_per_firing(laws: Propensities) -> float:
    """The work of a firing of the average channel. A unit of work takes about a nanosecond."""
    lengths = laws.terms[:, 1].astype(float) - laws.terms[:, 0]
    each = _PER_LAW + PER_INSTRUCTION * lengths + _PER_GENERAL_LAW * (laws.terms[:, 4] > 0)
    renewed = each[laws.readers[: laws.spans[len(laws.terms), 1]]].sum() / max(1, len(each))
    watched = PER_INSTRUCTION * (laws.triggers[:, 1] - laws.triggers[:, 0]).sum()
    return float(_PER_FIRING + renewed + watched)


def _nodes_above(channels: list[int], leaves: int) -> list[int]:
    """The ancestors of these channels' nodes, children before parents."""
    nodes, level = [], {leaves + channel for channel in channels}
    while level := {node // FAN for node in level if node > 1}:
        nodes += sorted(level)
    return nodes


def factors_of(law: Expr, most: int = 32) -> tuple[float, list[Expr]]:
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


def in_two(factors: list[Expr]) -> tuple[Expr, Expr]:
    """Two factors with the same product."""
    *rest, last = factors or [ONE]
    return reduce(Expr.__mul__, rest) if rest else ONE, last


def _vanishes_below(factors: list[Expr], name: str, need: int) -> bool:
    """Whether the factors hold X, X - 1 and so on, which makes them 0 wherever X < need."""
    count = symbol(name)
    return all((count - less if less else count) in factors for less in range(need))
