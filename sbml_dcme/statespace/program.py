"""Expressions as a list of instructions, so that one compiled kernel serves every model.

A *register* holds one value for each state of a block. The first registers hold the species'
counts, the next the constants, and the rest are reused for intermediate results.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.network.expression import Expr, apply, fold, walk
from sbml_dcme.network.operators import OPERATORS

BLOCK = 128
CODES = {op: code for code, op in enumerate(OPERATORS)}
_LARGEST_UNROLLED_POWER = 16


class Program(NamedTuple):
    """Rows of (code, result, three arguments), and the registers that hold the outputs."""

    instructions: Integers
    outputs: Integers
    presets: Floats

    def registers(self) -> Floats:
        """Working space, with the constants in place."""
        return np.repeat(self.presets[:, None], BLOCK, axis=1)


def compile_program(outputs: Sequence[Expr], species: Sequence[str]) -> Program:
    """The program for expressions in the species alone."""
    column = {name: index for index, name in enumerate(species)}
    nodes = list(walk(*outputs))
    register = {node: column[node.name] for node in nodes if node.op == "symbol"}
    presets = [0.0] * len(species)
    for node in nodes:
        if node.op == "number":
            register[node] = len(presets)
            presets.append(node.value)
    last_user = {arg: node for node in nodes for arg in node.args}
    kept = set(outputs)
    free: list[int] = []
    instructions = []
    for node in nodes:
        if not node.args:
            continue
        if not free:
            free.append(len(presets))
            presets.append(0.0)
        register[node] = free.pop()
        arguments = [register[arg] for arg in node.args]
        instructions.append([CODES[node.op], register[node], *(arguments * 3)[:3]])
        spent = [arg for arg in dict.fromkeys(node.args) if arg.args and last_user[arg] is node]
        free.extend(register[arg] for arg in spent if arg not in kept)
    return Program(
        np.array(instructions, np.int64).reshape(-1, 5),
        np.array([register[output] for output in outputs], np.int64),
        np.array(presets),
    )


def unroll_powers(root: Expr) -> Expr:
    """Write small whole powers as products, which are many times faster."""

    def rewrite(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "pow" and args[1].op == "number":
            exponent = args[1].value
            if exponent.is_integer() and 1 <= exponent <= _LARGEST_UNROLLED_POWER:
                return _power(args[0], int(exponent))
        return apply(node.op, *args) if args else node

    return fold(root, rewrite)


def _power(base: Expr, exponent: int) -> Expr:
    if exponent == 1:
        return base
    half = _power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half
