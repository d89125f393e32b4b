"""Kernels whose arithmetic equals NumPy's, so that they can compare times and round setpoints."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from threading import Lock
from typing import Any, cast

import numba
import numpy as np

from solver.compiled import Kernel, _QuickCache, formula, kernel

_empty_calls: list[Callable[[], object]] = []


def exact_kernel[Function: Callable[..., Any]](*arguments: Any) -> Callable[[Function], Function]:
    """Declare a `kernel` without fast math. `arguments` have its types and leave it no work."""

    def compile_function(function: Function) -> Function:
        compiled = kernel(function)
        if isinstance(compiled, Kernel):
            compiled.dispatcher.targetoptions["fastmath"] = False
        _empty_calls.append(partial(compiled, *arguments))
        return compiled

    return compile_function


class _CheckedKernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        # `Kernel` watches only its own directory for changes to the callees.
        formulas = filter(numba.extending.is_jitted, function.__globals__.values())
        paths = frozenset(inspect.getfile(callee.py_func) for callee in formulas)
        function.__qualname__ += "_" + _hash_files(paths)
        self._dispatcher = Kernel(function).dispatcher
        self._dispatcher.targetoptions.update(fastmath=False, boundscheck=True)
        self._is_compiled, self._lock = False, Lock()
        _empty_calls.append(self._compile)

    def __call__(self, *arguments: Any) -> Any:
        if not self._is_compiled:
            self._compile()
        return self._dispatcher(*arguments)

    def _compile(self) -> None:
        with self._lock:
            if not self._is_compiled:
                function = self._dispatcher.py_func
                parameters = inspect.signature(function).parameters.values()
                self._dispatcher._cache = _QuickCache(function)
                self._dispatcher.compile(tuple(_get_type(item.annotation) for item in parameters))
                self._dispatcher.disable_compile()
                self._is_compiled = True


@cache
def _hash_files(paths: frozenset[str]) -> str:
    return hashlib.sha256(b"".join(Path(p).read_bytes() for p in sorted(paths))).hexdigest()[:8]


def _get_type(annotation: Any) -> Any:
    if annotation in (float, int, bool):
        return numba.typeof(annotation())
    dtype, ndim, is_output = annotation.__metadata__[0]
    element = numba.from_dtype(np.dtype(dtype))
    return numba.types.Array(element, ndim, "C" if is_output else "A", readonly=not is_output)


def checked_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Declare an exact kernel that takes any views, and checks their types and every index.

    Each parameter is annotated as a float, int or bool, or with an `ArrayType`.
    """
    return (
        kernel(function) if numba.config.DISABLE_JIT else cast(Function, _CheckedKernel(function))
    )


def exact_formula[Function: Callable[..., Any]](function: Function) -> Function:
    """Declare a `formula` for a `checked_kernel`."""
    compiled: Any = formula(function)
    if not numba.config.DISABLE_JIT:
        compiled.targetoptions.update(fastmath=False, boundscheck=True)
    return cast(Function, compiled)


@exact_formula
def round_to_scale(value: float, scale: float) -> float:
    """Round to a multiple of 1 / `scale`, as `np.round` does."""
    return float(np.rint(value * scale) / scale)


def compile_exact_kernels() -> None:
    """Compile those of every imported module, or load them from numba's cache."""
    for call in _empty_calls:
        call()


def make_empty(*dimension_counts: int) -> list[np.ndarray]:
    """Return an empty float64 array with each number of dimensions."""
    return [np.empty((0,) * count) for count in dimension_counts]
