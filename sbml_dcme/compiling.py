"""The decorator for Numba kernels: cached on disk, free of the GIL, and announced when compiled.

Numba's cache notices a change only in a kernel's own file. After editing a kernel that kernels in
other files call, delete the `__pycache__` folders.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_NOTICE = "sbml-dcme: compiling numerical kernels, once for each solver. This takes under a minute."


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Where no folder is writable, it is not cached."""
    compiled = numba.njit(**_OPTIONS)(function)
    if hasattr(compiled, "enable_caching"):
        with suppress(RuntimeError):
            compiled.enable_caching()
    return cast(Function, compiled)


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call, which is quicker than compiling a kernel."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


class _Announcer(event.Listener):
    """Says once that the package is compiling. Numba sends no event for a cached kernel."""

    announced = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith(f"{__package__}.")
        if ours and not self.announced:
            self.announced = True
            print(_NOTICE, file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
