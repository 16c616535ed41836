"""Arithmetic for kernels that serve both doubles and extended numbers.

An *extended* number is non-negative and has no limit to its range. It is stored as a complex128:
the value is real * 2**(400 * imag), with the real part 0 or between 2**-200 and 2**200. A kernel
written with these functions is compiled for extended numbers only when a chain needs them.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_BITS = 400
_STEP, _STEP_DOWN = 2.0**_BITS, 2.0**-_BITS
_HIGH, _LOW = 2.0 ** (_BITS // 2), 2.0 ** -(_BITS // 2)
_FUSED = ("contract", "reassoc")
_FOUR = ir.VectorType(ir.DoubleType(), 4)

UNDERFLOW = 2.0**-1021
"""A double below this may have been rounded to 0."""


def to_extended(values: np.ndarray, divisors: np.ndarray | float = 1.0) -> np.ndarray:
    """The quotients of non-negative doubles, as extended numbers."""
    (above, raised), (below, lowered) = np.frexp(values), np.frexp(divisors)
    steps = (raised - lowered + _BITS // 2) // _BITS
    return np.ldexp(above / below, raised - lowered - _BITS * steps) + 1j * steps


def from_extended(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fractions and whole exponents, as `numpy.frexp` gives them."""
    fractions, exponents = np.frexp(numbers.real)
    return fractions, exponents + _BITS * numbers.imag.astype(np.int64)


# These two only choose between values, and never branch, so that loops over them vectorise.
def _extended_sum(a: complex, b: complex) -> complex:
    first = a.imag if a.real != 0 else b.imag
    second = b.imag if b.real != 0 else a.imag
    gap = first - second
    fraction = a.real * (1.0 if gap >= 0 else _STEP_DOWN if gap == -1 else 0.0)
    fraction += b.real * (1.0 if gap <= 0 else _STEP_DOWN if gap == 1 else 0.0)
    steps = (first if gap > 0 else second) + (1.0 if fraction > _HIGH else 0.0)
    return complex(fraction * (_STEP_DOWN if fraction > _HIGH else 1.0), steps)


def _extended_product(a: complex, b: complex) -> complex:
    fraction = a.real * b.real
    carry = 1.0 if fraction > _HIGH else -1.0 if fraction < _LOW else 0.0
    scale = _STEP_DOWN if fraction > _HIGH else _STEP if fraction < _LOW else 1.0
    return complex(fraction * scale, a.imag + b.imag + carry)


def _extended_reciprocal(a: complex) -> complex:
    return complex(1 / a.real, -a.imag)


def _double_reciprocal(a: float) -> float:
    return 1 / max(a, UNDERFLOW)


def _operation(instruction: str, extended: Any) -> Any:
    """A binary operation: on doubles one instruction, free to be fused and reordered."""

    def operation(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if a == types.float64:
                return getattr(builder, instruction)(*values, flags=_FUSED)
            return context.compile_internal(builder, extended, signature, values)

        return a(a, a), generate

    operation.__name__ = instruction
    return intrinsic(operation)


plus = _operation("fadd", _extended_sum)
times = _operation("fmul", _extended_product)


@intrinsic
def reciprocal(_: Any, a: Any) -> Any:
    """1 / a. A double that has underflowed counts as `UNDERFLOW`."""
    function = _double_reciprocal if a == types.float64 else _extended_reciprocal

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.compile_internal(builder, function, signature, values)

    return a(a), generate


def _four(builder: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, _FOUR.as_pointer())


@intrinsic
def add_four_multiples(_: Any, target: Any, factor: Any, source: Any) -> Any:
    """target[:4] += factor * source[:4] in one vector instruction. Only for doubles."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if factor == types.float64:
            factors = ir.Constant(_FOUR, ir.Undefined)
            for lane in range(4):
                factors = builder.insert_element(factors, values[1], ir.IntType(32)(lane))
            old, added = (builder.load(_four(builder, values[k]), align=8) for k in (0, 2))
            new = builder.fadd(old, builder.fmul(factors, added, flags=_FUSED), flags=_FUSED)
            builder.store(new, _four(builder, values[0]), align=8)
        return context.get_dummy_value()

    return types.none(target, factor, source), generate


@intrinsic
def zero(_: Any, like: Any) -> Any:
    """0, of the type that a pointer or an array holds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant_null(like.dtype)

    return like.dtype(like), generate


@intrinsic
def holds_doubles(_: Any, pointer: Any) -> Any:
    """Whether a pointer is to doubles: a constant, so the other branch costs nothing."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant(types.boolean, pointer.dtype == types.float64)

    return types.boolean(pointer), generate
