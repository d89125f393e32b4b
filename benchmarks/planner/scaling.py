"""Time and memory as the building grows, each size in a process of its own."""

import multiprocessing
import resource
import time
from typing import NamedTuple

from benchmarks.planner.admm import to_problem
from benchmarks.planner.core_case import make_case
from benchmarks.planner.plant_case import make_plain_case
from benchmarks.report import Report
from solver.planning import Settings, compile_kernels, solve

SIZES = (100, 1000, 10_000)
LONG_RUN = Settings(tolerance=0, max_iterations=300, time_limit_s=3600)
MAX_MEMORY_MB, MAX_GAP_PERCENT = 2000, 0.1


class Figures(NamedTuple):
    iterations: int
    seconds: float
    idle_mb: float
    peak_mb: float
    gap_percent: float


def _get_peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _measure_solve(zones: int) -> Figures:
    compile_kernels()
    idle_mb, problem = _get_peak_mb(), to_problem(make_plain_case(make_case(zones)))
    times_s = []
    for _ in range(3):
        started_s = time.process_time()
        solution = solve(problem, Settings(threads=1))
        times_s.append(time.process_time() - started_s)
    peak_mb = _get_peak_mb()
    gap = 100 * (solution.schedule.objective / solve(problem, LONG_RUN).schedule.objective - 1)
    return Figures(solution.iterations, min(times_s), idle_mb, peak_mb, gap)


def measure_scaling(report: Report) -> None:
    columns = "Iterations", "CPU time, ms", "Process, MB", "Above idle, MB"
    report.start_table("Summer, 96 steps", "Zones", *columns, "Cost above a long run")
    for zones in SIZES:
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            figures = pool.apply(_measure_solve, (zones,))
        sizes = 1e3 * figures.seconds, figures.peak_mb
        report.add_row(
            zones,
            figures.iterations,
            *(f"{value:.0f}" for value in (*sizes, figures.peak_mb - figures.idle_mb)),
            f"{figures.gap_percent:.3f}%",
            met=figures.peak_mb < MAX_MEMORY_MB and figures.gap_percent <= MAX_GAP_PERCENT,
        )
