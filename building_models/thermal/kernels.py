"""Compiles every kernel ahead of its first use."""

from building_models.compiled import compile_exact_kernels
from building_models.thermal import heat_balance
from solver import planning


def compile_kernels() -> None:
    """Compile the solver's kernels and the model's, or load them from numba's cache."""
    planning.compile_kernels()
    compile_model_kernels()


def compile_model_kernels() -> None:
    heat_balance.compile_kernel()
    compile_exact_kernels()
