"""The decorators for Numba kernels: cached on disk, free of the GIL, and announced when compiled.

A kernel holds copies of constants and subroutines from other files, but Numba's cache notices a
change only in the kernel's own. So each cached kernel is sealed with a digest of itself and of the
whole package, and one whose seal does not fit is compiled again. `SBML_DCME_CACHE=numba` selects
Numba's own cache, which spares a developer the compilation after each edit.

Variants of Numba's compiler shorten the first run by leaving out work. They name private passes and
methods of Numba. Each variant first checks that all its names are still there, and else leaves the
work to Numba. A cache that cannot be sealed is not used.
"""

import gc
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core import caching, codegen, compiler, cpu, event, serialize

from sbml_dcme.version import __version__

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_PRIVATE_OPTIONS = ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper")
_NOTICE = "sbml-dcme: compiling numerical kernels, once for each solver. This takes under a minute."


def _package_digest(folder: Path) -> bytes:
    digest = hashlib.sha256(f"{__version__} {numba.__version__} {np.__version__}".encode())
    for source in sorted(folder.rglob("*.py")):
        with suppress(OSError):
            digest.update(os.fsencode(source.relative_to(folder)) + source.read_bytes())
    return digest.digest()


_PACKAGE = _package_digest(Path(__file__).parent)


def _has(thing: object, *names: str) -> bool:
    return all(hasattr(thing, name) for name in names)


class _SealedFiles:
    """Stands in for Numba's index and data files: a file per signature, its seal at the start.

    `hits` counts the loads whose seal fitted.
    """

    hits = 0

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self._stem = Path(folder, f"{function.__module__.rpartition('.')[2]}.{function.__name__}")

    def load(self, key: Any) -> Any:
        stored = self._path(key).read_bytes()
        seal, code = stored[: len(_PACKAGE)], stored[len(_PACKAGE) :]
        if seal != self._seal(key, code):
            return None
        self.hits += 1
        return pickle.loads(code)

    def save(self, key: Any, compiled: Any) -> None:
        code, draft = serialize.dumps(compiled), Path(f"{self._stem}.{uuid.uuid4().hex}")
        try:
            draft.write_bytes(self._seal(key, code) + code)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def _seal(self, key: Any, code: bytes) -> bytes:
        return hashlib.sha256(_PACKAGE + repr(key).encode() + code).digest()

    def _path(self, key: Any) -> Path:
        """Named for the signature and the processor, so that new code replaces old."""
        variant = hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:16]
        return Path(f"{self._stem}.{sys.implementation.cache_tag}.{variant}.nbc")


class _Cache(caching.FunctionCache):
    """A cache that can fail only by making us compile."""

    _sealed: _SealedFiles | None = None

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        if os.environ.get("SBML_DCME_CACHE") != "numba":
            if not _has(self, "_cache_file"):
                raise RuntimeError("This version of Numba keeps its files in another way.")
            self._cache_file = self._sealed = _SealedFiles(self.cache_path, function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        hits = self._sealed.hits if self._sealed else 0
        with suppress(Exception):
            loaded = super().load_overload(sig, target_context)
            if self._sealed is None or self._sealed.hits > hits:
                return loaded
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _Library(codegen.JITCodeLibrary):
    """Code whose functions are not optimised one by one before the whole of it is."""

    def _optimize_functions(self, module: Any) -> None:
        try:
            module.data_layout = str(self.codegen.target_data)
        except AttributeError:
            super()._optimize_functions(module)


class _SubroutineLibrary(_Library):
    """Code that is optimised and made machine code only as part of each kernel that calls it.

    Numba would also do both for the subroutine alone, and again for each subroutine above it.
    """

    _final_module: Any

    def _optimize_final_module(self) -> None:
        whole = self._final_module.clone()
        for function in self.get_defined_functions():
            function.linkage = "internal"  # Nothing calls it here, so the optimiser drops it.
        super()._optimize_final_module()
        self._whole = whole

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        self._final_module = getattr(self, "_whole", self._final_module)
        return super()._get_module_for_linking()


class _Compiler(compiler.Compiler):
    """Seeks no comprehensions or array expressions in code that may not allocate."""

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        with suppress(AttributeError):
            needless = () if self.state.flags.nrt else ("InlineClosureLikes", "NopythonRewrites")
            for pipeline in pipelines:
                pipeline.passes = [
                    one for one in pipeline.passes if one[0].__name__ not in needless
                ]
        return pipelines


class _SubroutineCompiler(_Compiler):
    def define_pipelines(self) -> Any:
        methods = ("_optimize_final_module", "_get_module_for_linking", "_ensure_finalized")
        with suppress(AttributeError):
            state = self.state
            library = _SubroutineLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
            if _has(codegen.JITCodeLibrary, *methods) and _has(library, "_final_module"):
                state.library = library
        return super().define_pipelines()


class _LeanCompiler(_Compiler):
    """Unrolls no loops, which halves LLVM's time and costs loops over short rows nothing."""

    def define_pipelines(self) -> Any:
        with suppress(AttributeError):
            self.state.library = self._lean_library()
        return super().define_pipelines()

    def _lean_library(self) -> Any:
        """Raises AttributeError if Numba or llvmlite lacks one of the names."""
        generator = copy(self.state.targetctx.codegen())
        machine, new_tuning = generator._tm, llvm.create_pipeline_tuning_options
        new_builder, vectorizes = llvm.create_pass_builder, numba.config.LOOP_VECTORIZE

        def pass_builder(opt: int = numba.config.OPT, **options: Any) -> Any:
            tuning = new_tuning()
            tuning.speed_level = opt
            tuning.loop_vectorization = options.get("loop_vectorize", vectorizes)
            tuning.slp_vectorization = tuning.loop_unrolling = tuning.loop_interleaving = False
            return new_builder(machine, tuning)

        generator._pass_builder = pass_builder
        library = _Library(generator, self.state.func_id.func_qualname)
        library.enable_object_caching()
        return library


def _compiled(function: Function, options: dict[str, Any]) -> Any:
    """A function under `numba.njit`, without the private options that this version lacks."""
    known = getattr(cpu, "CPUTargetOptions", None)
    unknown = [name for name in _PRIVATE_OPTIONS if not _has(known, name)]
    return numba.njit(**{k: v for k, v in (_OPTIONS | options).items() if k not in unknown})(
        function
    )


def kernel(function: Function, **options: Any) -> Function:
    """Compile a function that Python calls. Where no folder is writable, it is not cached."""
    compiled = _compiled(function, options)
    if hasattr(compiled, "_cache"):
        with suppress(AttributeError, RuntimeError, OSError):
            compiled._cache = _Cache(function)
    return cast(Function, compiled)


def lean_kernel(function: Function) -> Function:
    """A kernel that compiles quickly and counts no references to its arrays.

    It may not allocate or define functions, and its loops are not unrolled.
    """
    return kernel(function, _nrt=False, pipeline_class=_LeanCompiler)


def subroutine(function: Function, **options: Any) -> Function:
    """Compile a function that only kernels call, which is quicker than compiling a kernel."""
    options |= {"no_cpython_wrapper": True, "pipeline_class": _SubroutineCompiler}
    return cast(Function, _compiled(function, options))


def inlined(function: Function) -> Function:
    """A subroutine that allocates nothing, for where passing its many arrays would cost most."""
    return subroutine(function, forceinline=True, _nrt=False)


def _is_ours(compilation: Any) -> bool:
    module = compilation.data["dispatcher"].py_func.__module__
    return str(module).startswith(f"{__package__}.")


class _Announcer(event.Listener):
    """Says once that the package is compiling. Numba sends no event for a cached kernel."""

    announced = False

    def on_start(self, started: Any) -> None:
        if _is_ours(started) and not self.announced:
            self.announced = True
            print(_NOTICE, file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


class _CollectorPause(event.Listener):
    """Pauses the garbage collector, which would take a tenth of the time to compile a kernel.

    Numba compiles one function at a time, and those that it calls in between.
    """

    def __init__(self) -> None:
        self._paused: list[bool] = []

    def on_start(self, started: Any) -> None:
        self._paused.append(_is_ours(started) and gc.isenabled())
        if self._paused[-1]:
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if self._paused and self._paused.pop():
            gc.enable()


event.register("numba:compile", _Announcer())
event.register("numba:compile", _CollectorPause())
