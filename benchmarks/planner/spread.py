"""The cost targets on generated buildings and days."""

from concurrent.futures import ProcessPoolExecutor
from statistics import median
from typing import NamedTuple

from benchmarks.planner.admm import extract_controls, to_problem
from benchmarks.planner.hard_cases import GAP_TARGET_PERCENT, make_hard_case
from benchmarks.planner.plant_case import PlantCase, score_controls
from benchmarks.planner.plant_program import Program
from benchmarks.report import Report
from solver.planning import Status, solve

# The planner's constants were chosen on numbers below 40,000.
NUMBERS = range(40_000, 40_000 + 3 * 39)
PREHEAT_NUMBERS, MAX_PREHEAT_CELLS = range(43_000, 44_000), 400  # zones times steps
MAX_GAP_PERCENT = 1.0
MIN_CONVERGED_SHARE = 0.99


class CaseResult(NamedTuple):
    gap_percent: float
    number: int
    variant: str
    kind: str
    converged: bool
    breach: float


def _compute_ipopt_cost(case: PlantCase | None) -> float:
    return score_controls(case, Program(case).solve()[0])["objective"] if case else 0.0


def evaluate_hard_case(number: int) -> CaseResult:
    """Where the day is free, the gap is a share of its cost at an ordinary price."""
    hard = make_hard_case(number)
    solution, ipopt_cost = solve(to_problem(hard.case)), _compute_ipopt_cost(hard.case)
    scores = score_controls(hard.case, extract_controls(solution))
    gap = (
        100
        * (scores["objective"] - ipopt_cost)
        / max(abs(ipopt_cost), _compute_ipopt_cost(hard.ordinary))
    )
    converged = solution.status is Status.CONVERGED
    return CaseResult(gap, number, hard.variant, hard.kind, converged, scores["breach"])


def compare_hard_days(report: Report) -> None:
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(evaluate_hard_case, NUMBERS))
    columns = (
        "Days",
        "Median cost above IPOPT",
        "Worst",
        "Worst day",
        "Over target",
        "Not converged",
    )
    report.start_table("Hard days", "Case", *columns)
    for kind, target in GAP_TARGET_PERCENT.items():
        days = [result for result in results if result.kind == kind]
        worst, over = max(days), sum(result.gap_percent > target for result in days)
        report.add_row(
            kind,
            len(days),
            f"{median(result.gap_percent for result in days):.3f}%",
            f"{worst.gap_percent:.3f}%",
            f"{worst.variant} ({worst.number})",
            over,
            sum(not result.converged for result in days),
            met=not over and max(result.breach for result in days) < 1e-9,
        )
    share = sum(result.converged for result in results) / len(results)
    report.add_row(
        "all", len(results), *[""] * 4, f"{1 - share:.1%}", met=share >= MIN_CONVERGED_SHARE
    )


def compare_preheat_days(report: Report) -> None:
    """Cool days with every feature and few zones, whose local optima differ the most."""
    cases = {number: make_hard_case(number) for number in PREHEAT_NUMBERS}
    results = [
        evaluate_hard_case(number)
        for number, hard in cases.items()
        if hard.kind == "every feature"
        and hard.case.core.outdoor.mean() < 20
        and hard.case.core.gain.size <= MAX_PREHEAT_CELLS
    ]
    gaps = [result.gap_percent for result in results]
    columns = "Median cost above IPOPT", "Lowest", "Worst", "Worst day", "Not converged"
    report.start_table("Days with preheat", "Days", *columns)
    report.add_row(
        len(results),
        *(f"{gap:.3f}%" for gap in (median(gaps), min(gaps), max(gaps))),
        max(results).number,
        sum(not result.converged for result in results),
        met=max(gaps) <= MAX_GAP_PERCENT,
    )
