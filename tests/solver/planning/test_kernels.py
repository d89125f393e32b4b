"""The compiled kernels: determinism across threads, GIL release, caching and vectorisation."""

import subprocess
import sys
import threading
from typing import NamedTuple

import numba
import numpy as np
import pytest

from benchmarks.planner.admm import to_problem
from solver import compiled
from solver.planning import Settings, compile_kernels, search, solve
from solver.planning.blocks import Allocator, Layout, unpack_block
from solver.planning.derivation import build_model
from solver.planning.initialization import create_iterate
from solver.planning.iterate import Tuning
from solver.planning.iteration import _update_boxes
from solver.planning.planner import build_minimal_problem
from solver.planning.simulation import simulate_thermostats
from tests.solver.planning.cases import make_full_plant, make_office


@pytest.mark.parametrize("threads", [2, 5])
def test_solve_is_independent_of_thread_count(monkeypatch, threads):
    problem = to_problem(make_full_plant(zone_count=33))
    alone = solve(problem, Settings(threads=1))
    monkeypatch.setattr(search, "CELLS_PER_THREAD", 1)
    shared = solve(problem, Settings(threads=threads))
    assert shared.iterations == alone.iterations
    np.testing.assert_allclose(shared.schedule.flow_kg_s, alone.schedule.flow_kg_s, atol=1e-9)


def test_solve_with_cached_kernels_does_not_load_compiler():
    compile_kernels()
    script = (
        "import sys; from solver.planning import solve; "
        f"from solver.planning.planner import {build_minimal_problem.__name__} as build; "
        "print(solve(build()).status, 'numba.np.linalg' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.split() == ["converged", "False"]


def test_solve_is_thread_safe():
    problems = [to_problem(make_full_plant(seed=seed)) for seed in range(4)]
    expected, actual = [solve(problem).schedule.objective for problem in problems], {}

    def solve_problem(index):
        actual[index] = solve(problems[index]).schedule.objective

    threads = [threading.Thread(target=solve_problem, args=(index,)) for index in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [actual[index] for index in range(4)] == expected


@pytest.mark.parametrize(
    "case",
    [make_office(zone_count=1, steps=1), make_office(zone_count=1), make_full_plant(zone_count=12)],
)
def test_kernel_arguments_match_compiled_signature(monkeypatch, case):
    compile_kernels()
    call, called = compiled.Kernel.__call__, set()

    def call_with_checks(kernel, *arguments):
        assert kernel.dispatcher.signatures == [tuple(map(numba.typeof, arguments))]
        assert kernel.dispatcher.targetoptions["nogil"]
        called.add(kernel)
        return call(kernel, *arguments)

    monkeypatch.setattr(compiled.Kernel, "__call__", call_with_checks)
    problem = to_problem(case)
    solve(problem, warm_start=solve(problem).warm_start)
    assert len(called) >= 8


def test_kernel_links_own_vectorised_copy_of_stage(monkeypatch, tmp_path):
    """The stage's own copy is not vectorised, and a shared symbol would resolve to it."""

    def run_box_update(model, state, tuning, work):  # the one stage that is too large to be inlined
        _update_boxes(unpack_block(model), unpack_block(state), tuning, 1.0, (0, 1), work)

    model = build_model(build_minimal_problem())
    state, _ = create_iterate(model, simulate_thermostats(model), None, Tuning())
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    kernel = compiled.Kernel(run_box_update)
    # Kernels check no bounds, so the scratch array must have the size that the solver gives it.
    kernel(model.planning, state, Tuning(), search.RoundRunner(model, 1)._partitions[0].work)
    (code,) = kernel.dispatcher.inspect_llvm().values()
    assert "x double>" in code
    assert "define linkonce_odr" not in code


class Inner(NamedTuple):
    number: float
    indices: np.ndarray


class Outer(NamedTuple):
    table: np.ndarray
    inner: Inner


def test_unpack_in_kernel_matches_python_views(monkeypatch, tmp_path):
    def fill_block(block):
        content = unpack_block(block)
        content.table[1, 2] = content.inner.number
        content.inner.indices[1, 2, 3] = content.table.size

    allocator = Allocator()
    table, number = allocator.reserve_slot(2, 5), allocator.reserve_slot()
    layout = Layout(Outer(table, Inner(number, allocator.reserve_slot(2, 3, 5, dtype=np.int64))))
    block = layout.bind_memory(np.zeros(allocator.size))
    block.get_view(number)[...] = 1.5
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled.Kernel(fill_block)(block)
    content = unpack_block(block)
    assert (content.table[1, 2], content.inner.indices[1, 2, 3]) == (1.5, 10)
    assert np.count_nonzero(block.memory) == 3
