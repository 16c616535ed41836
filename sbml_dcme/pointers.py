"""Pointers for Numba kernels.

A pointer is indexed like an array, but has no length, no negative indices and no reference count,
so loops over it compile and run faster.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Pointer = Any


@intrinsic
def at(_: Any, base: Any, offset: Any) -> Any:
    """The pointer `offset` items into a C-contiguous array, or past another pointer."""
    if isinstance(base, types.Array) and base.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = values[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [values[1]])

    return types.CPointer(base.dtype)(base, types.intp), generate


@intrinsic
def pointers(_: Any, arrays: Any) -> Any:
    """A tuple, named or not, with each of its contiguous arrays replaced by a pointer."""
    kinds = [types.CPointer(one.dtype) if isinstance(one, types.Array) else one for one in arrays]
    result = types.BaseTuple.from_types(kinds, getattr(arrays, "instance_class", None))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        members = zip(arrays, cgutils.unpack_tuple(builder, values[0]), strict=True)
        data = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in members
        ]
        return context.make_tuple(builder, result, data)

    return result(arrays), generate


@intrinsic
def at_address(_: Any, address: Any, like: Any) -> Any:
    """The pointer with this address, to items of the same type as those of `like`."""
    pointer = types.CPointer(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(pointer))

    return pointer(types.intp, like), generate
