"""An office in three seasons: cost and speed beside peers that are timed in the same run."""

import time
from collections.abc import Iterator
from statistics import median

import numpy as np

from benchmarks.planner import core_case
from benchmarks.planner.admm import extract_controls, to_problem
from benchmarks.planner.core_fatrop import solve_fatrop
from benchmarks.planner.core_ipopt import measure_time_to_cost, solve_ipopt
from benchmarks.planner.core_piqp import solve_piqp
from benchmarks.planner.hard_cases import GAP_TARGET_PERCENT
from benchmarks.planner.over_http import create_building
from benchmarks.planner.plant_case import (
    PlantCase,
    make_full_case,
    make_plain_case,
    score_controls,
)
from benchmarks.planner.plant_program import Program
from benchmarks.planner.receding import iter_warm_and_cold_solutions
from benchmarks.report import Report
from benchmarks.service import run_service
from solver.planning import Solution, Status, solve

SPEED_TARGETS = {
    ("core", 10): 50,
    ("core", 100): 1500,
    ("demand charge", 10): 20,
    ("every feature", 10): 10,
}
MEDIAN_SPEED_TARGETS = {10: 300, 100: 3000}  # by zone count, on the core problem


def generate_offices(kind: str, zones: int) -> Iterator[tuple[str, PlantCase]]:
    for seed, season in enumerate(core_case.SEASONS):
        core = core_case.make_case(zones, 96, season, seed, 0.0 if kind == "core" else 0.6)
        yield (
            season,
            make_full_case(core, seed) if kind == "every feature" else make_plain_case(core),
        )


def measure_solve(case: PlantCase) -> tuple[Solution, float]:
    """Return the solution, and the median CPU seconds of five cold starts."""
    problem, seconds = to_problem(case), []
    for _ in range(5):
        started_s = time.process_time()
        solution = solve(problem)
        seconds.append(time.process_time() - started_s)
    return solution, median(seconds)


def _measure_ipopt(kind: str, case: PlantCase, cost: float) -> tuple[float, float, float | None]:
    """Return IPOPT's cost, its seconds and, without plant features, its seconds to reach `cost`."""
    if kind != "every feature":
        return measure_time_to_cost(case.core, cost)
    controls, seconds = Program(case).solve()
    return score_controls(case, controls)["objective"], seconds, None


def compare_with_ipopt(report: Report) -> None:
    columns = "Cost above IPOPT", "Iterations", "Ours, ms", "IPOPT, ms", "Speedup", "At equal cost"
    report.start_table("Cold starts, 96 steps", "Case", *columns)
    speedups: dict[tuple[str, int], list[float]] = {case: [] for case in SPEED_TARGETS}
    for (kind, zones), speed_target in SPEED_TARGETS.items():
        for season, case in generate_offices(kind, zones):
            solution, seconds = measure_solve(case)
            scores = score_controls(case, extract_controls(solution))
            ipopt_cost, ipopt_s, equal_cost_s = _measure_ipopt(kind, case, scores["objective"])
            gap = 100 * (scores["objective"] / ipopt_cost - 1)
            speedups[kind, zones].append(ipopt_s / seconds)
            is_valid = solution.status is Status.CONVERGED and scores["breach"] < 1e-9
            report.add_row(
                f"{zones} zones, {kind}, {season}",
                f"{gap:.3f}%",
                solution.iterations,
                f"{1e3 * seconds:.2f}",
                f"{1e3 * ipopt_s:.0f}",
                f"{ipopt_s / seconds:.0f}",
                f"{equal_cost_s / seconds:.0f}" if equal_cost_s else "",
                met=is_valid
                and gap <= GAP_TARGET_PERCENT[kind]
                and ipopt_s >= speed_target * seconds,
            )
    for zones, speed_target in MEDIAN_SPEED_TARGETS.items():
        speedup = median(speedups["core", zones])
        cells = *[""] * 4, f"{speedup:.0f}", ""
        report.add_row(f"{zones} zones, core, median", *cells, met=speedup >= speed_target)


def measure_in_service(report: Report) -> None:
    """Time the solves of plan requests, between which the service's other work evicts caches."""
    report.start_table("Cold starts over HTTP", "Zones", "Speedups", "Median", "Target")
    with run_service() as http:
        for zones, target in MEDIAN_SPEED_TARGETS.items():
            speedups = []
            for _, case in generate_offices("core", zones):
                building = create_building(http, case.core)
                plans = [building.call("POST", "/plans?warm_start=false") for _ in range(5)]
                seconds = median(plan["solver"]["seconds"] for plan in plans)
                speedups.append(round(solve_ipopt(case.core)[2] / seconds))
            speedup = median(speedups)
            report.add_row(zones, speedups, speedup, target, met=speedup >= target)


def compare_with_peers(report: Report) -> None:
    report.start_table(
        "Other peers, core problem, 10 zones", "Season", "Peer", "Cost above ours", "Time over ours"
    )
    peers = {"Fatrop": solve_fatrop, "SQP on PIQP": solve_piqp}
    for name, solve_with_peer in peers.items():
        for season, case in generate_offices("core", 10):
            (solution, seconds), (flow, reheat, peer_s) = (
                measure_solve(case),
                solve_with_peer(case.core),
            )
            cost = core_case.score_plan(case.core, flow, reheat)["objective"]
            gap = 100 * (cost / solution.schedule.objective - 1)
            report.add_row(season, name, f"{gap:.2f}%", f"{peer_s / seconds:.0f}")


def measure_warm_starts(report: Report) -> None:
    columns = "Warm iterations", "Cold iterations", "Mean cost above cold", "Worst"
    report.start_table("A day of plans, each a step after the last; 10 zones", "Case", *columns)
    for kind in GAP_TARGET_PERCENT:
        for season, case in generate_offices(kind, 10):
            pairs = list(iter_warm_and_cold_solutions(case, 96))
            warm, cold = np.mean(
                [[solution.iterations for solution in pair] for pair in pairs], axis=0
            )
            gaps = [100 * (w.schedule.objective / c.schedule.objective - 1) for w, c in pairs]
            costs = f"{np.mean(gaps):.3f}%", f"{max(gaps):.3f}%"
            report.add_row(
                f"{kind}, {season}", f"{warm:.0f}", f"{cold:.0f}", *costs, met=warm <= cold / 2
            )
