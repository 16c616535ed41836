"""What the elimination needs from below Numba: BLAS, and the processor's handling of underflow."""

import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

_BYTE, _INT = ir.IntType(8), ir.IntType(32)
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8040


@intrinsic
def dgemm(_: Any, address: Any, flags: Any, shape: Any, a: Any, b: Any, c: Any) -> Any:
    """C += A B by the column-major BLAS routine at `address`.

    `flags` are the two transposition letters, `shape` is (m, n, k), and each matrix is a pair of a
    pointer and a leading dimension. The address is an argument so that callers can be cached.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def by_reference(value: Any, kind: Any) -> Any:
            return cgutils.alloca_once_value(builder, builder.trunc(value, kind))

        def matrix(pair: Any) -> list[Any]:
            pointer, stride = cgutils.unpack_tuple(builder, pair)
            return [pointer, by_reference(stride, _INT)]

        one = cgutils.alloca_once_value(builder, ir.Constant(ir.DoubleType(), 1.0))
        arguments = [by_reference(v, _BYTE) for v in cgutils.unpack_tuple(builder, values[1])]
        arguments += [by_reference(v, _INT) for v in cgutils.unpack_tuple(builder, values[2])]
        arguments += [one, *matrix(values[3]), *matrix(values[4]), one, *matrix(values[5])]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.none(types.intp, flags, shape, a, b, c), generate


def _control_register(builder: Any, instruction: str, slot: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [_BYTE.as_pointer()])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(slot, _BYTE.as_pointer())])


@intrinsic
def flush_denormals(_: Any) -> Any:
    """Make this thread round denormals, which are slow on x86, to 0. Returns the former mode."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not _IS_X86:
            return _INT(0)
        slot = cgutils.alloca_once(builder, _INT)
        _control_register(builder, "stmxcsr", slot)
        former = builder.load(slot)
        builder.store(builder.or_(former, _INT(_FLUSH_TO_ZERO)), slot)
        _control_register(builder, "ldmxcsr", slot)
        return former

    return types.int32(), generate


@intrinsic
def restore_denormals(_: Any, mode: Any) -> Any:
    """Undo `flush_denormals`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if _IS_X86:
            _control_register(builder, "ldmxcsr", cgutils.alloca_once_value(builder, values[0]))
        return context.get_dummy_value()

    return types.none(types.int32), generate


@cache
def _blas() -> tuple[int, Any]:
    from threadpoolctl import ThreadpoolController

    address = get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
    return address, ThreadpoolController().select(user_api="blas")


_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def serial_blas() -> Iterator[int]:
    """The address of `dgemm`, kept to one thread a call while our own threads use it.

    The limit is the whole process's, so the last caller to leave restores the first one's setting.
    """
    with _lock:
        address, libraries = _blas()
        _limits.append(libraries.limit(limits=1))
    try:
        yield address
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
