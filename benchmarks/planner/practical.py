"""A practical plan beside IPOPT's, which takes the drift limits as true constraints.

IPOPT cannot choose whether a fan is on or off, so it is given our plan's fan schedule.
"""

import time
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks.planner import core_case
from benchmarks.planner.admm import to_problem
from benchmarks.planner.limit_cases import build_drift_limits
from benchmarks.planner.over_http import START, build_document
from benchmarks.planner.plant_case import (
    Controls,
    MovePrice,
    PlantCase,
    PracticalTerms,
    make_full_case,
    score_controls,
)
from benchmarks.planner.plant_program import Program
from benchmarks.report import Report
from building_models.control.overrides import NO_CONTROLS
from building_models.control.plan import Fan, Plan
from building_models.control.setpoints import compute_running_flow_kg_s
from building_models.documents import Building
from building_models.planning.build_problem import PRACTICAL_MOVE_WEIGHT, Horizon
from building_models.planning.fan_schedule import RUNNING_SHARE, START_HOURS
from building_models.planning.solve_plan import solve_plan
from building_models.site.site import Site, resolve
from building_models.times import Grid
from solver.planning import Settings
from solver.planning.iterate import Tuning
from solver.planning.prices import MAX_SMOOTHING_STEP_H, SUPPLY_RANGE_K

GAP_TARGET_PERCENT = 0.5
MAX_DRIFT_EXCESS_K = 0.1  # The limits that are planned to are this far within ASHRAE 55's.
SEEDS = range(100, 106)


class CaseResult(NamedTuple):
    gap_percent: float
    drift_excess_k: float
    breach: float
    seconds: float  # these two: CPU time
    ipopt_seconds: float

    @property
    def is_met(self) -> bool:
        is_valid = self.breach < 1e-5 and self.drift_excess_k <= MAX_DRIFT_EXCESS_K
        return is_valid and self.gap_percent <= GAP_TARGET_PERCENT


def make_humid_day(zones: int, steps: int, season: str, seed: int) -> PlantCase:
    """With every feature. Every other pair of seeds has a demand charge."""
    core = core_case.make_case(zones, steps, season, seed, 0.6 * (seed // 2 % 2))
    return replace(make_full_case(core, seed), latent=np.clip(core.outdoor - 20, 0, 12))


def evaluate_case(case: PlantCase) -> CaseResult:
    site, plan, seconds = _solve_practical_plan(case)
    case = _add_practical_terms(case, site, plan)
    controls = Controls(plan.flow_kg_s.T, plan.reheat_kw.T, plan.supply_temp_c.T)
    scores = score_controls(case, controls)
    # IPOPT's own start can end at a worse local optimum, so it also starts from our plan.
    solutions = [Program(case).solve(start) for start in (None, controls)]
    ipopt_cost = min(score_controls(case, solution)["objective"] for solution, _ in solutions)
    gap_percent = 100 * (scores["objective"] / ipopt_cost - 1)
    return CaseResult(
        gap_percent, scores["drift_excess_k"], scores["breach"], seconds, solutions[0][1]
    )


def compare_with_ipopt(report: Report) -> None:
    columns = "Cost above IPOPT", "Drift over its limit, K", "Ours, ms", "Speedup"
    report.start_table("Practical plans, 10 zones, 96 steps", "Case", *columns)
    for seed in SEEDS:
        season = list(core_case.SEASONS)[seed % 3]
        result = evaluate_case(make_humid_day(10, 96, season, seed))
        figures = f"{result.gap_percent:.3f}%", f"{result.drift_excess_k:.3f}"
        report.add_row(
            f"{season}, seed {seed}",
            *figures,
            f"{1e3 * result.seconds:.1f}",
            f"{result.ipopt_seconds / result.seconds:.0f}",
            met=result.is_met,
        )


def _solve_practical_plan(case: PlantCase) -> tuple[Site, Plan, float]:
    core, document = case.core, build_document(case.core)
    document["plan_style"] = "practical"
    for zone in document["zones"]:
        zone["max_discharge_temp_c"] = case.discharge_limit
    site = resolve(Building.model_validate(document))
    grid = Grid.from_time(START, site.step, len(core.price))
    problem = to_problem(replace(case, drift=build_drift_limits(core)))
    problem = replace(problem, calm=PRACTICAL_MOVE_WEIGHT)
    band_c, no_cap_kw = (core.comfort_low.T, core.comfort_high.T), np.full(grid.steps, np.inf)
    horizon = Horizon(grid, problem, [], band_c, no_cap_kw, NO_CONTROLS)
    seconds = []
    for _repeat in range(5):  # The first also loads kernels.
        started_s = time.process_time()
        plan, _ = solve_plan(site, horizon, Settings())
        seconds.append(time.process_time() - started_s)
    return site, plan, median(seconds)


def _add_practical_terms(case: PlantCase, site: Site, plan: Plan) -> PlantCase:
    """The price of moves is a share of the energy cost, for which our plan's serves both."""
    assert plan.fans is not None
    core, tuning, on = case.core, Tuning(), plan.fans > Fan.OFF
    running = on.T.astype(np.float64)
    starts = (np.diff(running, axis=0, prepend=0) > 0).sum(axis=0)
    rated_hours = START_HOURS * starts + RUNNING_SHARE * core.step_h * running.sum(axis=0)
    smoothing_cost = PRACTICAL_MOVE_WEIGHT * plan.summary["cost"]["energy"] / len(core.price)
    smoothing_cost *= min(1.0, MAX_SMOOTHING_STEP_H / core.step_h)
    zone_max_flow, handler_max_flow = core.flow_max, core.handler_flow_max
    terms = PracticalTerms(
        running=running,
        fan_cost=float(core.price.mean() * site.plant.fan_kw_at_max_flow @ rated_hours),
        flow_moves=MovePrice(
            smoothing_cost * tuning.flow_smoothing / (zone_max_flow * zone_max_flow.sum()),
            tuning.small_move * zone_max_flow,
        ),
        supply_moves=MovePrice(
            smoothing_cost
            * tuning.supply_smoothing
            / SUPPLY_RANGE_K**2
            * handler_max_flow
            / handler_max_flow.sum(),
            np.full(len(handler_max_flow), tuning.small_move * SUPPLY_RANGE_K),
        ),
    )
    return replace(
        case,
        core=replace(core, flow_min=compute_running_flow_kg_s(site, on, core.flow_min.T).T),
        ventilating=np.sign(core.flow_min @ case.serves),
        practical=terms,
        drift=build_drift_limits(core),
    )
