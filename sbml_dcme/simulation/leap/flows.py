"""A network as the tables that a leap reads.

A *flow* adds fixed *moves* to the counts at some rate. Each channel is a flow, and the molecules of
its burst, if it has one, are a second flow. The *extent* of a flow is how often it has fired.

A *formula* is computed as in `propensities.py`: some instructions, and then a coefficient times two
registers. A *margin* is the difference between the two sides of a comparison in a trigger.
"""

from collections.abc import Iterable, Sequence
from itertools import accumulate, chain
from typing import Any, NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.network.algebra import derivative, simplify
from sbml_dcme.network.draws import LAWS, parameters_of
from sbml_dcme.network.expression import (
    ZERO,
    Expr,
    apply,
    depends_on_time,
    substitute,
    symbol,
    symbols,
    walk,
)
from sbml_dcme.network.network import Network
from sbml_dcme.network.operators import COMPARISONS, LOGICAL
from sbml_dcme.simulation.envelope import envelope
from sbml_dcme.simulation.propensities import (
    BURST_CODES,
    PER_INSTRUCTION,
    Assembler,
    Places,
    factors_of,
    in_two,
)
from sbml_dcme.statespace.program import unroll_powers

_MOST_TERMS = 200
_TRIAL = symbol("count on trial")
_KINKS = (*LOGICAL, "floor", "ceil", "trunc", "rem")
"""The operators that bend a law although its derivative does not show it."""

_PER_LEAP, _PER_MOVE, _PER_ENTRY = 700.0, 25.0, 12.0
"""Units of work, as in `propensities.py`."""


class Flows(NamedTuple):
    """The tables. A list of lists is stored flat, with the place where each list starts.

    `formulas` has a span of instructions and two registers for each of: the rate of each flow; the
    margins, up to `first_trigger`; the triggers; what `bursts` and `varying` point to; and the
    reads, from `first_trial`. A read's formula renews one that has just been computed, with the
    count in the register `trial` in place of the species'.

    Each rate and margin has its `reads`, the species in it, and is `curved` in those in which it is
    not linear. A rate is `separable` if it is a product of functions of one species each. Each
    species has its `readers`, the flows whose rates read it.

    A flow's `parent` is its channel. A channel's row of `bursts` has the code of the size's law or
    0, the flow of the molecules, and the first of four formulas: the law's two parameters, its mean
    and its variance. Where a rate depends on time, `varying` has the first of two formulas, for an
    upper bound on it within a window and on its negative. Elsewhere it has 0.

    The matrix of a leap is stored as its diagonal, its entries below the diagonal up to
    `first_upper`, and those above. The slope of a flow in one of its reads adds to an entry for
    each of its moves: those are its `entries`. Elimination takes the species in the order of
    `pivots`, and `updates` has the three entries of each product that it subtracts.

    A network `is_linear` if all its rates are. A leap takes as long as `cost` exact firings.
    """

    species: int
    channels: int
    flows: int
    first_trigger: int
    triggers: int
    first_trial: int
    trial: int
    instructions: tuple[Places]
    """In a tuple, so that it stays a table where the other arrays become pointers."""
    presets: Floats
    formulas: Integers
    coefficients: Floats
    read_start: Integers
    reads: Integers
    curved: Integers
    separable: Integers
    reader_start: Integers
    readers: Integers
    move_start: Integers
    moved: Integers
    moves: Floats
    parent: Integers
    bursts: Integers
    varying: Integers
    entry_start: Integers
    entries: Integers
    first_upper: int
    size: int
    rows: Integers
    columns: Integers
    pivots: Integers
    lower_start: Integers
    upper_start: Integers
    update_start: Integers
    updates: Integers
    is_linear: bool
    cost: int


def tabulate_flows(network: Network, work_per_firing: float) -> Flows:
    """The tables for a network's laws and state events."""
    rates, changes, parent = _flows(network)
    triggers = [network.bind(event.trigger) for event in network.state_events]
    sloped = [*rates, *dict.fromkeys(chain.from_iterable(map(_margins, triggers)))]
    formulas = [*sloped, *triggers]
    bursts = np.zeros((len(network.channels), 3), np.int64)
    for flow in range(len(network.channels), len(rates)):
        size = network.bursts[parent[flow]].size
        parameters = parameters_of(size)
        bursts[parent[flow]] = BURST_CODES[size.op], flow, len(formulas)
        formulas += [parameters[0], parameters[-1], *LAWS[size.op].moments(*parameters)]
    varying = np.zeros(len(rates), np.int64)
    for flow, rate in enumerate(rates):
        if depends_on_time(rate):
            varying[flow] = len(formulas)
            formulas += [envelope(rate), envelope(-rate)]

    column = {name: index for index, name in enumerate(network.species)}
    reads = [sorted(column[name] for name in symbols(formula)) for formula in sloped]
    curved = [
        _is_curved(formula, network.species[species])
        for formula, row in zip(sloped, reads, strict=True)
        for species in row
    ]
    readers: list[list[int]] = [[] for _ in network.species]
    for flow in range(len(rates)):
        for species in reads[flow]:
            readers[species].append(flow)
    moved = [np.flatnonzero(change).tolist() for change in changes]
    pairs = [[(to, read) for read in reads[flow] for to in row] for flow, row in enumerate(moved)]
    place, elimination = _eliminate(len(column), chain.from_iterable(pairs))
    trials = [(row, network.species[one]) for row, read in enumerate(reads) for one in read]
    program = _assemble(network.species, formulas, trials)
    lengths = np.diff(program["formulas"][:, :2]).ravel() + 1
    evaluations = 5 * lengths[: len(sloped)].sum() + lengths[len(formulas) :] @ np.where(
        curved, 4, 2
    )
    work = _PER_LEAP + PER_INSTRUCTION * evaluations + _PER_MOVE * np.count_nonzero(changes)
    work += _PER_ENTRY * len(place) + len(elimination["updates"])
    return Flows(
        species=len(column),
        channels=len(network.channels),
        flows=len(rates),
        first_trigger=len(sloped),
        triggers=len(triggers),
        first_trial=len(formulas),
        **program,
        read_start=_starts(reads),
        reads=_flat(reads),
        curved=np.array(curved, np.int64),
        separable=np.array([_is_separable(rate) for rate in rates], np.int64),
        reader_start=_starts(readers),
        readers=_flat(readers),
        move_start=_starts(moved),
        moved=_flat(moved),
        moves=changes[changes != 0].astype(float),
        parent=np.array(parent, np.int64),
        bursts=bursts,
        varying=varying,
        entry_start=_starts(pairs),
        entries=_flat([place[pair] for pair in row] for row in pairs),
        **elimination,
        is_linear=not any(curved) and all(len(row) < 2 for row in reads),
        cost=int(work / work_per_firing) + 2,
    )


def _flows(network: Network) -> tuple[list[Expr], Integers, list[int]]:
    """The rate, the moves and the channel of each flow."""
    changes = network.least_changes
    units = [network.burst_unit(channel) for channel in network.bursts]
    rates = [
        _gated(law, network.species, change) if change.any() or index in network.bursts else ZERO
        for index, (law, change) in enumerate(zip(network.laws, changes, strict=True))
    ]
    rates += [rates[channel] * burst.mean for channel, burst in network.bursts.items()]
    return rates, np.vstack([changes, *units]), [*range(len(changes)), *network.bursts]


def _gated(law: Expr, species: Sequence[str], change: Integers) -> Expr:
    """The law, falling to 0 over the last molecule that a firing needs if it does not by itself."""
    gated = law
    for index in np.flatnonzero(change < 0).tolist():
        name, need = species[index], -int(change[index])
        if any(simplify(substitute(law, {name: few})) is not ZERO for few in range(need)):
            gated *= apply("min", apply("max", symbol(name) - (need - 1), 0), 1)
    return unroll_powers(gated)


def _margins(trigger: Expr) -> list[Expr]:
    compared = [node.args[0] - node.args[1] for node in walk(trigger) if node.op in COMPARISONS]
    return compared or [trigger]


def _is_curved(formula: Expr, name: str) -> bool:
    if any(node.op in _KINKS and name in symbols(node) for node in walk(formula)):
        return True
    return name in symbols(derivative(formula, name))


def _is_separable(rate: Expr) -> bool:
    if len(symbols(rate)) < 2:
        return True
    if rate.op in ("mul", "div") and rate.terms < _MOST_TERMS:
        return all(map(_is_separable, rate.args))
    return False


def _assemble(
    species: Sequence[str], formulas: list[Expr], trials: list[tuple[int, str]]
) -> dict[str, Any]:
    """The tables of the formulas, and of each trial: a formula's row and the species to vary."""
    assembler, products = Assembler(species), [factors_of(formula) for formula in formulas]
    trial, pairs = assembler.add(_TRIAL)[2], [in_two(factors) for _, factors in products]
    rows, coefficients = [assembler.add(*pair) for pair in pairs], [one[0] for one in products]
    for row, name in trials:
        varied = [substitute(factor, {name: _TRIAL}) for factor in pairs[row]]
        rows.append(assembler.add(*varied, known=set(walk(*pairs[row]))))
        coefficients.append(coefficients[row])
    instructions, presets = assembler.tables()
    return {
        "instructions": (instructions,),
        "presets": presets,
        "trial": trial,
        "formulas": np.array(rows, np.int64).reshape(-1, 4),
        "coefficients": np.array(coefficients, np.float64),
    }


def _eliminate(
    species: int, pairs: Iterable[tuple[int, int]]
) -> tuple[dict[tuple[int, int], int], dict[str, Any]]:
    """Plan Gaussian elimination on a pattern of (row, column), in Markowitz's order.

    Returns the place of each entry, those that fill in too, and the tables.
    """
    right: list[set[int]] = [set() for _ in range(species)]
    below: list[set[int]] = [set() for _ in range(species)]
    for row, column in pairs:
        if row != column:
            right[row].add(column)
            below[column].add(row)
    left, pivots = dict.fromkeys(range(species)), []
    while left:
        pivot = min(left, key=lambda one: len(right[one]) * len(below[one]))
        del left[pivot]
        pivots.append(pivot)
        for row in below[pivot]:
            right[row] = (right[row] | right[pivot]) - {row, pivot}
        for column in right[pivot]:
            below[column] = (below[column] | below[pivot]) - {column, pivot}
    lower = [[(row, pivot) for row in sorted(below[pivot])] for pivot in pivots]
    upper = [[(pivot, column) for column in sorted(right[pivot])] for pivot in pivots]
    stored = [*((one, one) for one in range(species)), *chain(*lower), *chain(*upper)]
    place = {pair: index for index, pair in enumerate(stored)}
    updates = [
        [(place[low[0], up[1]], place[low], place[up]) for low in lows for up in ups]
        for lows, ups in zip(lower, upper, strict=True)
    ]
    first_upper = species + sum(map(len, lower))
    return place, {
        "first_upper": first_upper,
        "size": len(stored),
        "rows": np.array([row for row, _ in stored], np.int64),
        "columns": np.array([column for _, column in stored], np.int64),
        "pivots": np.array(pivots, np.int64),
        "lower_start": species + _starts(lower),
        "upper_start": first_upper + _starts(upper),
        "update_start": _starts(updates),
        "updates": _flat(chain.from_iterable(updates)),
    }


def _starts(lists: Sequence[Sequence[Any]]) -> Integers:
    return np.array([0, *accumulate(map(len, lists))], np.int64)


def _flat(lists: Iterable[Iterable[int]]) -> Integers:
    return np.fromiter(chain.from_iterable(lists), np.int64)
