"""The compiled loops: run a program over a block of states, search for new states, fill rows.

`program.py` defines programs and registers, `packing.py` keys and fields, and `rules.py` jumps.
Output j of the program is the rate of jump j, which adds `steps[j]` to a key. A `table` is an
open-addressing hash set of row numbers of `keys`, plus one so that 0 is an empty slot.
"""

# ruff: noqa: E701

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.compiling import kernel, lean_kernel, subroutine
from sbml_dcme.network.operators import CANCELLATION
from sbml_dcme.pointers import Pointer, at, pointers
from sbml_dcme.statespace.program import BLOCK

Indices = NDArray[np.int32]

# The order is that of network.operators.OPERATORS.
(ADD, SUB, MUL, DIV, POW, MIN, MAX, REM, LT, LE, GT, GE, EQ, NE, AND, OR, XOR, IF, NOT, NEG, ABS,
 FLOOR, CEIL, TRUNC, FACTORIAL, EXP, LN, LOG10, SIN, COS, TAN, ARCSIN, ARCCOS, ARCTAN, SINH, COSH,
 TANH, ARCSINH, ARCCOSH, ARCTANH) = range(40)  # fmt: skip
_C_FUNCTIONS = {
    POW: "pow", REM: "fmod", ABS: "fabs", FLOOR: "floor", CEIL: "ceil", TRUNC: "trunc", EXP: "exp",
    LN: "log", LOG10: "log10", SIN: "sin", COS: "cos", TAN: "tan", ARCSIN: "asin", ARCCOS: "acos",
    ARCTAN: "atan", SINH: "sinh", COSH: "cosh", TANH: "tanh", ARCSINH: "asinh", ARCCOSH: "acosh",
    ARCTANH: "atanh",
}  # fmt: skip

HEAD, TAIL, COUNT, WAITING = range(4)
_FAINTEST = 1e-305
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@intrinsic
def _c_function(_: Any, code: Any, x: Any, y: Any) -> Any:
    """One of `_C_FUNCTIONS`. As branches in Python, they would take far longer to compile."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = cgutils.alloca_once_value(builder, values[1])
        end = builder.append_basic_block()
        switch = builder.switch(values[0], end)
        for case, name in _C_FUNCTIONS.items():
            arguments = values[1:] if case in (POW, REM) else values[1:2]
            kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * len(arguments))
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(case, builder.block)
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            builder.store(builder.call(function, arguments), result)
            builder.branch(end)
        builder.position_at_end(end)
        return builder.load(result)

    return types.float64(types.int64, types.float64, types.float64), generate


@subroutine
def rare_operator(code: int, x: float, y: float) -> float:
    """The operators that are too rare or too slow to deserve a vectorised loop."""
    # fmt: off
    if code == MIN: return x if (x < y) | (x != x) else y
    if code == MAX: return x if (x > y) | (x != x) else y
    if code == LT: return 1.0 * (x < y)
    if code == LE: return 1.0 * (x <= y)
    if code == GT: return 1.0 * (x > y)
    if code == EQ: return 1.0 * (x == y)
    if code == NE: return 1.0 * (x != y)
    if code == AND: return 1.0 * ((x != 0.0) & (y != 0.0))
    if code == OR: return 1.0 * ((x != 0.0) | (y != 0.0))
    if code == XOR: return 1.0 * ((x != 0.0) != (y != 0.0))
    if code == NOT: return 1.0 * (x == 0.0)
    if code == NEG: return -x
    if code == FACTORIAL: return math.gamma(x + 1.0) if x >= 0.0 else math.nan
    return _c_function(code, x, y)
    # fmt: on


@subroutine
def _run(
    instructions: Integers, fields: Integers, keys: Pointer, words: int, size: int, values: Pointer
) -> None:
    """Unpack `size` keys into the registers `values`, and run the program."""
    for species in range(len(fields)):
        field, out = at(fields, 3 * species), at(values, BLOCK * species)
        source, shift, mask = at(keys, field[0]), field[1], field[2]
        for i in range(size):
            out[i] = (source[i * words] >> shift) & mask
    for index in range(len(instructions)):
        line = at(instructions, 5 * index)
        code, out = line[0], at(values, BLOCK * line[1])
        x, y = at(values, BLOCK * line[2]), at(values, BLOCK * line[3])
        if code == MUL:
            for i in range(size):
                out[i] = x[i] * y[i]
        elif code == ADD:
            for i in range(size):
                out[i] = x[i] + y[i]
        elif code == GE:
            for i in range(size):
                out[i] = x[i] >= y[i]
        elif code == IF:
            z = at(values, BLOCK * line[4])
            for i in range(size):
                then, otherwise = y[i], z[i]
                out[i] = then if x[i] != 0.0 else otherwise
        elif code == DIV:
            for i in range(size):
                out[i] = x[i] / y[i]
        elif code == SUB:
            for i in range(size):
                gap = x[i] - y[i]
                out[i] = 0.0 if abs(gap) < CANCELLATION * abs(x[i]) else gap
        else:
            for i in range(size):
                out[i] = rare_operator(code, x[i], y[i])


@subroutine
def _slot(table: Indices, keys: Pointer, words: int, key: Pointer) -> Pointer:
    """The slot that holds a key, or the empty one where it belongs."""
    mixed = np.uint64(0)
    for word in range(words):
        mixed = (mixed ^ np.uint64(key[word])) * _MIXER
        mixed = (mixed ^ (mixed >> np.uint64(32))) * _MIXER
    place = np.int64(mixed >> np.uint64(32))
    while True:
        slot = at(table, place & (len(table) - 1))
        if slot[0] == 0:
            return slot
        difference = 0
        for word in range(words):
            difference |= keys[(slot[0] - 1) * words + word] ^ key[word]
        if difference == 0:
            return slot
        place += 1


@lean_kernel
def insert(table: Indices, keys: Integers, count: int, found: Integers, size: int) -> int:
    """Append the new ones among the first `size` of `found` to the `count` keys; the new count."""
    words = keys.shape[1]
    for row in range(size):
        key, last = at(found, row * words), at(keys, count * words)
        slot = _slot(table, at(keys, 0), words, key)
        if slot[0] == 0:
            for word in range(words):
                last[word] = key[word]
            count += 1
            slot[0] = count
    return count


@lean_kernel
def follow_jumps(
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

    If `growing`, new keys are appended and followed in turn, while there is room. If not, they
    go to `found`, with repeats. Returns the new head, the new count, the rows of `found` in use,
    and the jumps followed.
    """
    used = followed = 0
    words = keys.shape[1]
    while head < min(stop, count) and not (growing and count + BLOCK * len(steps) > len(keys)):
        size, sources = min(BLOCK, min(stop, count) - head), at(keys, head * words)
        _run(instructions, fields, sources, words, size, at(values, 0))
        for jump in range(len(steps)):
            rates, step = at(values, BLOCK * outputs[jump]), at(steps, jump * words)
            for i in range(size):
                if rates[i] > 0.0:
                    followed += 1
                    key = at(keys, count * words) if growing else at(found, used * words)
                    for word in range(words):
                        key[word] = sources[i * words + word] + step[word]
                    slot = _slot(table, at(keys, 0), words, key)
                    if slot[0] == 0:
                        if growing:
                            count += 1
                            slot[0] = count
                        else:
                            used += 1
        head += size
    return head, count, used, followed


@subroutine
def _compare(key: Pointer, source: Pointer, step: Pointer, words: int) -> int:
    """Negative, 0 or positive as a key is below, at or above a source plus a step."""
    for word in range(words):
        difference: int = key[word] - (source[word] + step[word])
        if difference != 0:
            return difference
    return 0


@lean_kernel
def fill_rows(
    instructions: Integers,
    outputs: Integers,
    fields: Integers,
    steps: Integers,
    values: Floats,
    sources: Integers,
    keys: Integers,
    arrays: tuple[Integers, Indices, Indices, Floats, NDArray[np.uint8], Floats],
    used: int,
) -> int:
    """Append the CSR rows of `sources` to the `used` entries; the new number of entries.

    The columns number `keys`. Both they and the sources are sorted.
    A jump keeps the order of keys, so its targets are found by moving its cursor forward; a cursor
    starts at -1. `special` gets the program's last output, and `missing` the rate of the jumps
    whose targets are not listed.
    """
    cursors, ends, columns, rates, special, missing = pointers(arrays)
    words, output = keys.shape[1], at(outputs, 0)
    for state in range(len(sources)):
        source, i = at(sources, state * words), state % BLOCK
        if i == 0:
            size = min(BLOCK, len(sources) - state)
            _run(instructions, fields, source, words, size, at(values, 0))
        own = at(values, i)
        for jump in range(len(steps)):
            rate, step = own[BLOCK * output[jump]], at(steps, jump * words)
            if not rate > 0.0:
                continue
            row = cursors[jump]
            if row < 0:
                row, above = 0, len(keys) - 1
                while row < above:
                    middle = (row + above) >> 1
                    if _compare(at(keys, middle * words), source, step, words) < 0:
                        row = middle + 1
                    else:
                        above = middle
            while True:
                order = _compare(at(keys, row * words), source, step, words)
                if order >= 0 or row + 1 == len(keys):
                    break
                row += 1
            cursors[jump] = row
            if order == 0:
                columns[used], rates[used] = row, rate
                used += 1
            else:
                missing[state] += rate
        ends[state] = used
        special[state] = own[BLOCK * output[len(steps)]] != 0.0
    return used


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
        _run(instructions, fields, at(block, 0), keys.shape[1], size, at(values, 0))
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
                slot = _slot(table, at(keys, 0), keys.shape[1], at(block, BLOCK * keys.shape[1]))
                row = slot[0] - 1
                if row < 0:
                    row = tally[COUNT]
                    for word in range(keys.shape[1]):
                        keys[row, word] = block[BLOCK, word]
                    slot[0], frontier[tally[WAITING]] = row + 1, row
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
