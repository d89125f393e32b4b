"""How kernels are compiled: cached on disk, free of the GIL, and open to vector instructions.

With NUMBA_DISABLE_JIT=1 they stay plain Python, so that a debugger can step through them.

Two things use numba's private names, so `pyproject.toml` bounds its version: `_Compiler`, without
which compiling takes a quarter longer and a solve a tenth, and `_QuickCache`, without which loading
the kernels takes half as long again.
"""

import ctypes
import hashlib
import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.compiler import Compiler
from numpy.typing import NDArray


def _optimize_module(library: Any, is_kernel: bool) -> None:
    """Run the LLVM passes. A callee gets level 1; its loops are vectorised in the caller."""
    module, machine = library._final_module, library.codegen._tm
    for function in module.functions:
        if function.linkage == llvm.Linkage.linkonce_odr:  # or the callee's own copy would run
            function.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(speed_level=3 if is_kernel else 1)
    options.loop_vectorization = is_kernel and bool(numba.config.LOOP_VECTORIZE)
    options.loop_interleaving = options.loop_unrolling = False  # a horizon is too short to gain
    # Value numbering drops the copies of our nested tuples, which the usual passes are slow to do.
    numbering = llvm.create_new_module_pass_manager()
    numbering.add_new_gvn_pass()
    numbering.run(module, llvm.create_pass_builder(machine, options))
    builder = llvm.create_pass_builder(machine, options)  # each serves for one run
    builder.getModulePassManager().run(module, builder)


class _Compiler(Compiler):  # type: ignore[misc]
    """Numba optimises a function three times, and twice more in each caller. Once is enough."""

    def define_pipelines(self) -> Any:
        state = self.state
        library = state.targetctx.codegen().create_library(state.func_id.func_qualname)
        library.enable_object_caching()
        library._optimize_functions = lambda _module: None
        is_kernel = not state.flags.no_cpython_wrapper
        library._optimize_final_module = partial(_optimize_module, library, is_kernel)
        state.library = library
        return super().define_pipelines()


_ORDERED_FASTMATH = {"contract", "nsz", "arcp"}  # NaN and infinity keep their meaning
_OPTIONS = {
    "pipeline_class": _Compiler,
    "nogil": True,
    "error_model": "numpy",  # a test for division by zero would stop loops vectorising
    "fastmath": _ORDERED_FASTMATH | {"reassoc"},  # or no sum could be vectorised
    "_nrt": False,  # kernels never allocate, so they need no reference counts
    "no_cfunc_wrapper": True,
}


@cache
def _hash_sources(directory: Path) -> str:
    sources = [Path(__file__), *sorted(directory.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Skips `context.refresh()`, which imports all that numba could compile."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


class Kernel:
    """A compiled function that Python calls, always with the types of its first call.

    Numba's own dispatch takes 40 microseconds over our nested tuples; this takes 2. It checks no
    types, so kernels get only arrays that this package made: contiguous, and float64 or int64.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        # Numba watches only the function's own file, and would serve stale copies of its callees.
        function.__qualname__ += "_" + _hash_sources(Path(function.__code__.co_filename).parent)
        self.dispatcher = numba.njit(**_OPTIONS)(function)
        self._entry: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._entry is None:
            try:
                self.dispatcher._cache = _QuickCache(self.dispatcher.py_func)
            except RuntimeError as error:
                error.add_note("Set NUMBA_CACHE_DIR to a writable directory.")
                raise
            self._entry = self.dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return self._entry(*arguments)


def kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function that Python calls. Compiled or not, it divides by zero in silence."""
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)
    return cast(Function, Kernel(function))


def step[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function that only kernels call. It is inlined, so tuple arguments cost nothing."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


class _NoAliasCompiler(_Compiler):
    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


def stage[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a large kernel-only function separately. Its array arguments must not overlap.

    That spares each loop an aliasing check of every pair of arrays, and a scalar fallback copy.
    """
    options = _OPTIONS | {"pipeline_class": _NoAliasCompiler, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def formula[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a small kernel-only function with many callers, which LLVM inlines more cheaply.

    Its arithmetic is not reassociated, so a recurrence keeps its written dependency chain.
    """
    options = _OPTIONS | {
        "forceinline": True,
        "no_cpython_wrapper": True,
        "fastmath": _ORDERED_FASTMATH,
    }
    return cast(Function, numba.njit(**options)(function))


def allocate_aligned(*shape: int) -> NDArray[np.float64]:
    """Return zeros aligned to a 64-byte cache line, so that no vector load straddles two lines."""
    buffer = np.zeros(math.prod(shape) + 8)
    offset = -ctypes.addressof(ctypes.c_char.from_buffer(buffer)) % 64 // 8
    return buffer[offset : offset + len(buffer) - 8].reshape(shape)


@formula
def larger(first: float, second: float) -> float:
    """max() as one vector instruction."""
    return first if first > second else second


@formula
def smaller(first: float, second: float) -> float:
    """min() as one vector instruction."""
    return first if first < second else second


@formula
def clip(value: float, low: float, high: float) -> float:
    return smaller(larger(value, low), high)
