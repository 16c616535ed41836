"""The compiled loops: run a program over a block of states, search for new states, fill rows.

`program.py` defines programs and registers, `packing.py` keys and fields, and `rules.py` jumps.
Output j of the program is the rate of jump j, which adds `steps[j]` to a key. A `table` is an
open-addressing hash set of row numbers of `keys`, plus one so that 0 is an empty slot.

The kernels share one file because Numba's cache follows changes only within a file.
"""

# ruff: noqa: E701

import math

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.compiling import kernel, subroutine
from sbml_dcme.network.operators import CANCELLATION
from sbml_dcme.statespace.program import BLOCK

Indices = NDArray[np.int32]

# The order is that of network.operators.OPERATORS.
(ADD, SUB, MUL, DIV, POW, MIN, MAX, REM, LT, LE, GT, GE, EQ, NE, AND, OR, XOR, IF, NOT, NEG, ABS,
 FLOOR, CEIL, TRUNC, FACTORIAL, EXP, LN, LOG10, SIN, COS, TAN, ARCSIN, ARCCOS, ARCTAN, SINH, COSH,
 TANH, ARCSINH, ARCCOSH, ARCTANH) = range(40)  # fmt: skip

HEAD, TAIL, COUNT, WAITING = range(4)
_FAINTEST = 1e-305
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@subroutine
def _rare_operator(code: int, x: float, y: float) -> float:
    """The operators that are too rare or too slow to deserve a vectorised loop."""
    # fmt: off
    if code == POW: return x**y
    if code == EXP: return math.exp(x)
    if code == MIN: return x if x < y or x != x else y
    if code == MAX: return x if x > y or x != x else y
    if code == REM: return np.fmod(x, y)
    if code == LT: return 1.0 if x < y else 0.0
    if code == LE: return 1.0 if x <= y else 0.0
    if code == GT: return 1.0 if x > y else 0.0
    if code == EQ: return 1.0 if x == y else 0.0
    if code == NE: return 1.0 if x != y else 0.0
    if code == AND: return 1.0 if x != 0.0 and y != 0.0 else 0.0
    if code == OR: return 1.0 if x != 0.0 or y != 0.0 else 0.0
    if code == XOR: return 1.0 if (x != 0.0) != (y != 0.0) else 0.0
    if code == NOT: return 1.0 if x == 0.0 else 0.0
    if code == NEG: return -x
    if code == ABS: return math.fabs(x)
    if code == FLOOR: return np.floor(x)
    if code == CEIL: return np.ceil(x)
    if code == TRUNC: return np.trunc(x)
    if code == FACTORIAL: return math.gamma(x + 1.0) if x >= 0.0 else math.nan
    if code == LN: return math.log(x)
    if code == LOG10: return math.log10(x)
    if code == SIN: return math.sin(x)
    if code == COS: return math.cos(x)
    if code == TAN: return math.tan(x)
    if code == ARCSIN: return math.asin(x)
    if code == ARCCOS: return math.acos(x)
    if code == ARCTAN: return math.atan(x)
    if code == SINH: return math.sinh(x)
    if code == COSH: return math.cosh(x)
    if code == TANH: return math.tanh(x)
    if code == ARCSINH: return math.asinh(x)
    if code == ARCCOSH: return math.acosh(x)
    return math.atanh(x)
    # fmt: on


@subroutine
def _run(
    instructions: Integers, fields: Integers, keys: Integers, start: int, size: int, values: Floats
) -> None:
    """Unpack `size` keys from `start` on into the registers `values`, and run the program."""
    for species in range(len(fields)):
        word, shift, mask = fields[species, 0], fields[species, 1], fields[species, 2]
        for i in range(size):
            values[species, i] = (keys[start + i, word] >> shift) & mask
    for line in range(len(instructions)):
        code, out = instructions[line, 0], instructions[line, 1]
        x, y, z = instructions[line, 2], instructions[line, 3], instructions[line, 4]
        if code == MUL:
            for i in range(size):
                values[out, i] = values[x, i] * values[y, i]
        elif code == ADD:
            for i in range(size):
                values[out, i] = values[x, i] + values[y, i]
        elif code == GE:
            for i in range(size):
                values[out, i] = 1.0 if values[x, i] >= values[y, i] else 0.0
        elif code == IF:
            for i in range(size):
                then, otherwise = values[y, i], values[z, i]
                values[out, i] = then if values[x, i] != 0.0 else otherwise
        elif code == DIV:
            for i in range(size):
                values[out, i] = values[x, i] / values[y, i]
        elif code == SUB:
            for i in range(size):
                gap = values[x, i] - values[y, i]
                values[out, i] = 0.0 if abs(gap) < CANCELLATION * abs(values[x, i]) else gap
        else:
            for i in range(size):
                values[out, i] = _rare_operator(code, values[x, i], values[y, i])


@subroutine
def _slot(table: Indices, keys: Integers, source: Integers, row: int) -> int:
    """The slot that holds key `row` of `source`, or the empty one where it belongs."""
    mixed = np.uint64(0)
    for word in range(keys.shape[1]):
        mixed = (mixed ^ np.uint64(source[row, word])) * _MIXER
        mixed = (mixed ^ (mixed >> np.uint64(32))) * _MIXER
    last = len(table) - 1
    slot = np.int64(mixed >> np.uint64(32)) & last
    while table[slot] != 0:
        difference = 0
        for word in range(keys.shape[1]):
            difference |= keys[table[slot] - 1, word] ^ source[row, word]
        if difference == 0:
            break
        slot = (slot + 1) & last
    return slot  # type: ignore[return-value]


@kernel
def insert(table: Indices, keys: Integers, count: int, found: Integers, size: int) -> int:
    """Append the new ones among the first `size` of `found` to the `count` keys; the new count."""
    for row in range(size):
        slot = _slot(table, keys, found, row)
        if table[slot] == 0:
            for word in range(keys.shape[1]):
                keys[count, word] = found[row, word]
            count += 1
            table[slot] = count
    return count


@kernel
def explore(
    instructions: Integers,
    outputs: Integers,
    fields: Integers,
    steps: Integers,
    values: Floats,
    table: Indices,
    keys: Integers,
    head: int,
    stop: int,
    count: int,
    found: Integers,
    growing: bool,
) -> tuple[int, int, int, int]:
    """Follow every jump from the keys `head` to `stop`, of the `count` listed so far.

    If `growing`, new keys are appended and followed in turn. If not, nothing shared is written, so
    threads can run side by side: the keys missing from the table go to `found`, with repeats.
    Returns the new head, the new count, the rows of `found` in use, and the jumps followed.
    """
    used = followed = 0
    while head < min(stop, count):
        size = min(BLOCK, stop - head, count - head)
        _run(instructions, fields, keys, head, size, values)
        for jump in range(len(steps)):
            for i in range(size):
                if values[outputs[jump], i] > 0.0:
                    followed += 1
                    for word in range(keys.shape[1]):
                        found[used, word] = keys[head + i, word] + steps[jump, word]
                    if growing or table[_slot(table, keys, found, used)] == 0:
                        used += 1
        head += size
        if growing:
            count = insert(table, keys, count, found, used)
            used = 0
    return head, count, used, followed


@subroutine
def _compare(keys: Integers, row: int, sources: Integers, at: int, steps: Integers, j: int) -> int:
    """Negative, 0 or positive as key `row` is below, at or above source `at` plus step `j`."""
    for word in range(keys.shape[1]):
        difference = keys[row, word] - (sources[at, word] + steps[j, word])
        if difference != 0:
            return difference
    return 0


@kernel
def fill_rows(
    instructions: Integers,
    outputs: Integers,
    fields: Integers,
    steps: Integers,
    values: Floats,
    sources: Integers,
    keys: Integers,
    cursors: Integers,
    ends: Indices,
    columns: Indices,
    rates: Floats,
    special: Flags,
    missing: Floats,
) -> None:
    """Write the CSR rows of `sources`, with columns that number `keys`; both are sorted.

    A jump keeps the order of keys, so its targets are found by moving its cursor forward; a cursor
    starts at -1. `special` gets the program's last output, and `missing` the rate of the jumps
    whose targets are not listed.
    """
    used = 0
    for start in range(0, len(sources), BLOCK):
        size = min(BLOCK, len(sources) - start)
        _run(instructions, fields, sources, start, size, values)
        for i in range(size):
            at = start + i
            for jump in range(len(steps)):
                rate = values[outputs[jump], i]
                if not rate > 0.0:
                    continue
                row = cursors[jump]
                if row < 0:
                    row, above = 0, len(keys) - 1
                    while row < above:
                        middle = (row + above) >> 1
                        if _compare(keys, middle, sources, at, steps, jump) < 0:
                            row = middle + 1
                        else:
                            above = middle
                order = _compare(keys, row, sources, at, steps, jump)
                while order < 0 and row + 1 < len(keys):
                    row += 1
                    order = _compare(keys, row, sources, at, steps, jump)
                cursors[jump] = row
                if order == 0:
                    columns[used] = row
                    rates[used] = rate
                    used += 1
                else:
                    missing[at] += rate
            ends[at] = used
            special[at] = values[outputs[len(steps)], i] != 0.0


@subroutine
def _next_wave(
    flows: Floats, listed: Flags, frontier: Indices, queue: Indices, tally: Integers, most: int
) -> None:
    """Queue the candidates with nearly the largest flow, rescaled so that theirs is 1 or more."""
    waiting, largest = 0, 0.0
    for place in range(tally[WAITING]):
        if not listed[frontier[place]]:
            frontier[waiting] = frontier[place]
            largest = max(largest, flows[frontier[place]])
            waiting += 1
    tally[WAITING] = waiting
    for place in range(waiting):
        row = frontier[place]
        flows[row] = max(2 * (flows[row] / largest), _FAINTEST)
        if flows[row] >= 1 and tally[TAIL] < most:
            listed[row] = True
            queue[tally[TAIL]] = row
            tally[TAIL] += 1


@kernel
def expand(
    instructions: Integers,
    outputs: Integers,
    fields: Integers,
    steps: Integers,
    values: Floats,
    table: Indices,
    keys: Integers,
    flows: Floats,
    listed: Flags,
    frontier: Indices,
    queue: Indices,
    tally: Integers,
    seeds: int,
    most: int,
    discount: float,
    least_share: float,
) -> bool:
    """List up to `most` keys in `queue`, those with the largest inflow first. True when done.

    The first `seeds` keys are queued already, and `flows` has the time spent in each. Any later key
    is a *candidate* until it is listed, and `flows` sums its inflow. It passes that on in
    proportion to its rates, at least `least_share` to each jump, and loses some at the rate
    `discount`. `tally` keeps the place, so that a call can return for want of room and be resumed.
    """
    block = np.empty((BLOCK + 1, keys.shape[1]), np.int64)
    while tally[TAIL] < most:
        head, size = tally[HEAD], min(BLOCK, tally[TAIL] - tally[HEAD])
        if size == 0:
            _next_wave(flows, listed, frontier, queue, tally, most)
            if tally[WAITING] == 0:
                return True
            continue
        if tally[COUNT] + size * len(steps) > len(keys):
            return False
        for i in range(size):
            for word in range(keys.shape[1]):
                block[i, word] = keys[queue[head + i], word]
        _run(instructions, fields, block, 0, size, values)
        for i in range(size):
            source, total = queue[head + i], 0.0
            for jump in range(len(steps)):
                total += values[outputs[jump], i]
            for jump in range(len(steps)):
                rate = values[outputs[jump], i]
                if not rate > 0.0:
                    continue
                for word in range(keys.shape[1]):
                    block[BLOCK, word] = block[i, word] + steps[jump, word]
                slot = _slot(table, keys, block, BLOCK)
                row = table[slot] - 1
                if row < 0:
                    row = tally[COUNT]
                    for word in range(keys.shape[1]):
                        keys[row, word] = block[BLOCK, word]
                    table[slot], frontier[tally[WAITING]] = row + 1, row
                    flows[row] = _FAINTEST
                    tally[COUNT] += 1
                    tally[WAITING] += 1
                if listed[row]:
                    continue
                if source >= seeds:
                    rate = max(rate, least_share * total) / (total + discount)
                if flows[source] * rate < 1 / _FAINTEST:
                    flows[row] += flows[source] * rate
                if source >= seeds and flows[row] >= 1 and tally[TAIL] < most:
                    listed[row] = True
                    queue[tally[TAIL]] = row
                    tally[TAIL] += 1
        tally[HEAD] += size
    return True
