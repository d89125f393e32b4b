"""Plans under ventilation, drift, capacity and supply rate limits, beside IPOPT's."""

from statistics import median
from typing import NamedTuple

from benchmarks.planner.admm import extract_controls, to_problem
from benchmarks.planner.limit_cases import LIMITS, make_limit_case
from benchmarks.planner.plant_case import PlantCase, score_controls
from benchmarks.planner.plant_program import Program
from benchmarks.report import Report
from solver.planning import Status, solve

GAP_TARGET_PERCENT = 0.3
MAX_VENTILATION_SHORTFALL = 1e-4  # of a box's maximum airflow
SEEDS = range(400, 406)  # Lower ones are for trying changes to the planner.


class CaseResult(NamedTuple):
    gap_percent: float
    iterations: int
    converged: bool
    breach: float
    ventilation_shortfall: float

    @property
    def is_met(self) -> bool:
        is_valid = self.breach < 1e-9 and self.ventilation_shortfall < MAX_VENTILATION_SHORTFALL
        return is_valid and self.gap_percent <= GAP_TARGET_PERCENT


def evaluate_case(case: PlantCase) -> CaseResult:
    solution = solve(to_problem(case))
    scores = score_controls(case, extract_controls(solution))
    ipopt_cost = score_controls(case, Program(case).solve()[0])["objective"]
    gap_percent = 100 * (scores["objective"] / ipopt_cost - 1)
    return CaseResult(
        gap_percent,
        solution.iterations,
        solution.status is Status.CONVERGED,
        scores["breach"],
        scores["ventilation_shortfall"],
    )


def compare_with_ipopt(report: Report) -> None:
    columns = "Median cost above IPOPT", "Worst", "Median iterations", "Not converged"
    report.start_table(f"{len(SEEDS)} days of 6 zones and 96 steps", "Limit", *columns)
    for limit in LIMITS:
        results = [evaluate_case(make_limit_case(limit, seed)) for seed in SEEDS]
        gaps = [result.gap_percent for result in results]
        report.add_row(
            limit,
            f"{median(gaps):.3f}%",
            f"{max(gaps):.3f}%",
            f"{median(result.iterations for result in results):.0f}",
            sum(not result.converged for result in results),
            met=all(result.is_met for result in results),
        )
