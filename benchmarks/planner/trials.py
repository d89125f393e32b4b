"""Ablations of the planner's iteration, counted in iterations."""

import math
from statistics import geometric_mean
from unittest.mock import patch

from benchmarks.planner.admm import to_problem
from benchmarks.planner.hard_cases import make_hard_case
from benchmarks.report import Report
from solver.planning import Settings, Status, planner, search
from solver.planning.iterate import GainRule, Tuning

NUMBERS = range(2028, 2028 + 156)
SETTINGS = Settings(max_iterations=4000)
_FIXED_GAIN = GainRule(growth=1.0, decay=1.0, min_gain=1.0, max_gain=1.0)
# Each variant's tuning, and its threshold for a stall.
VARIANTS = {
    "Default": (Tuning(), search.STALL_RATIO),
    "No aggressive phase": (Tuning().to_damped(), search.STALL_RATIO),
    "No adaptive step sizes": (
        Tuning(peak_gain=_FIXED_GAIN, preheat_gain=_FIXED_GAIN),
        search.STALL_RATIO,
    ),
    "No regulation": (Tuning(regulation=0.0), search.STALL_RATIO),
    "No backtracking": (Tuning(), math.inf),
    "No backtracking or regulation": (Tuning(regulation=0.0), math.inf),
}


def compare_variants(report: Report) -> None:
    title = f"{len(NUMBERS)} hard days, stopped at {SETTINGS.max_iterations} iterations"
    report.start_table(title, "Variant", "Iterations, geometric mean", "Not converged")
    problems = [to_problem(make_hard_case(number).case) for number in NUMBERS]
    for name, (tuning, stall_ratio) in VARIANTS.items():
        with patch.object(search, "STALL_RATIO", stall_ratio):
            solutions = [planner.solve_tuned(p, SETTINGS, None, tuning) for p in problems]
        failure_count = sum(solution.status is not Status.CONVERGED for solution in solutions)
        report.add_row(name, round(geometric_mean(s.iterations for s in solutions)), failure_count)
