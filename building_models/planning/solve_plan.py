"""Solves a horizon, and again with the choices that the solver cannot make.

A fan is either on or off, and a box's air either warmer than its zone or not. With a fixed return
air fraction, the intake follows the airflows. Each further pass fixes these from the one before,
and warm-starts from it or from the last plan.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from building_models.arrays import Array, Mask, is_near
from building_models.control.plan import Plan
from building_models.control.setpoints import find_envelope_violations
from building_models.planning import fan_schedule
from building_models.planning.build_problem import Horizon
from building_models.planning.rule_fallback import limit_to_thermostat
from building_models.planning.safety_margins import (
    apply_safety_margins,
)
from building_models.planning.solution_to_plan import make_plan
from building_models.site.site import Site
from building_models.thermal.comfort_and_ventilation import update_min_airflows
from building_models.thermal.hvac_power import compute_box_fan_kw
from building_models.thermal.ventilation import CEILING_HEATING_EFFECTIVENESS, find_warm_air_zones
from solver.planning import (
    Problem,
    Schedule,
    Settings,
    Solution,
    Status,
    WarmStart,
    solve,
    thermostat,
)

_MAX_PASSES = 4
# A pass that has not converged by then has stalled, and its cost hardly falls after.
_MAX_PRACTICAL_ITERATIONS = 2000
_MAX_WARM_ITERATIONS = 300  # The next plan resumes from this one's iterate.
_PRACTICAL_TOLERANCE = 2e-3  # A forecast's error is worth more than the rest.
_DRAFT_TOLERANCE = 5e-3  # for a pass that only informs the choices of the next
_FLOW_TOLERANCE = 0.01  # of a minimum airflow; a poll makes up the rest


class SolveError(Exception):
    """The solver returned no usable solution."""


@dataclass(frozen=True)
class PlanWarmStart:
    """Each pass's iterate, in order.

    A pass resumes from the same pass of the last plan, which had much the same fans and minimum
    airflows. From the pass before it, it takes several times the iterations.
    """

    passes: tuple[WarmStart, ...]

    def shifted(self, steps: int) -> PlanWarmStart:
        return PlanWarmStart(tuple(iterate.shifted(steps) for iterate in self.passes))

    def to_bytes(self) -> bytes:
        parts = [iterate.to_bytes() for iterate in self.passes]
        return b"".join(chunk for part in parts for chunk in (len(part).to_bytes(4), part))

    @classmethod
    def from_bytes(cls, packed: bytes) -> PlanWarmStart:
        """Decode `packed`. An invalid part gives its pass a cold start."""
        passes: list[WarmStart] = []
        while packed and len(passes) < _MAX_PASSES:
            end = 4 + int.from_bytes(packed[:4])
            passes.append(WarmStart.from_bytes(packed[4:end]))
            packed = packed[end:]
        return cls(tuple(passes))


def solve_plan(
    site: Site, horizon: Horizon, settings: Settings, iterate: PlanWarmStart | None = None
) -> tuple[Plan, Solution[PlanWarmStart]]:
    """Return the plan, and its solution with the total time and iterations of all passes."""
    horizon = apply_safety_margins(site, horizon)
    resumed = iterate.passes if iterate else ()
    settings = limit_iterations(site, settings, is_warm=bool(resumed))
    # Passes are drafts, up to the one that was final in the last plan.
    draft_count = max(len(resumed) - 1, 0)
    draft_settings = replace(settings, tolerance=max(settings.tolerance, _DRAFT_TOLERANCE))
    first_settings = draft_settings if draft_count else settings
    first_min_flow = _compute_min_flow(site, horizon, 0.0, False)
    has_box_fans = site.boxes.series_fan_kg_s.any() or site.boxes.parallel_fan_kg_s.any()
    baseline = thermostat(horizon.problem) if has_box_fans else None
    problem = _build_pass(site, horizon, baseline, first_min_flow)
    first = solve_with_retry(problem, first_settings, resumed[0] if resumed else None)
    if first.status != Status.TIME_LIMIT and _exceeds_envelope(site, first.schedule):
        limits_c = site.envelope.cooling_c[:, :1], site.envelope.heating_c[:, 1:]
        horizon = replace(
            horizon, problem=limit_to_thermostat(horizon.problem, True, True, limits_c)
        )
        problem = _build_pass(site, horizon, baseline, first_min_flow)
        first = _solve_next_pass(problem, first_settings, first, None)
    last, warm_air = first, _find_warm_air_zones(site, horizon, first.schedule)
    # Air that only meets a minimum is ignored, since that minimum may fall.
    is_extra = first.schedule.flow_kg_s > (1 + _FLOW_TOLERANCE) * horizon.min_flow_kg_s
    min_flow = _compute_min_flow(site, horizon, first.schedule.flow_kg_s * is_extra, warm_air)
    on = fan_schedule.choose_fans(site, horizon, first.schedule) if site.is_practical else None
    is_done = not warm_air.any() and bool(is_near(min_flow, first_min_flow, _FLOW_TOLERANCE).all())
    is_done = is_done and (on is None or fan_schedule.matches_schedule(site, first.schedule, on))
    solved_on, iterates = on, [first.warm_start]
    for index in range(1, _MAX_PASSES):
        if (is_done and index > draft_count) or last.status == Status.TIME_LIMIT:
            break
        if is_done:  # The draft needs no further choices, so this pass finishes and replaces it.
            draft_count, start = 0, iterates.pop()
        elif index < len(resumed) and draft_count:
            start = resumed[index]
        else:  # A pass with too few fans has very large multipliers.
            start = last.warm_start if on is solved_on else first.warm_start
        problem, solved_on = _build_pass(site, horizon, baseline, min_flow, warm_air, on), on
        pass_settings = draft_settings if index < draft_count else settings
        pass_settings = limit_iterations(site, pass_settings, is_warm=True)
        last = _solve_next_pass(problem, pass_settings, last, start)
        iterates.append(last.warm_start)
        flow, added = last.schedule.flow_kg_s, _find_warm_air_zones(site, horizon, last.schedule)
        added &= ~warm_air
        warm_air = warm_air | added
        min_flow = np.maximum(min_flow, _compute_min_flow(site, horizon, flow, warm_air))
        # A practical plan is replaced after a step or two, and each poll checks its ventilation.
        is_done = not added[:, : 1 if site.is_practical else None].any()
        is_done = is_done and bool((flow >= (1 - _FLOW_TOLERANCE) * min_flow).all())
        if on is not None:
            on = fan_schedule.revise_fans(site, horizon, on, first.schedule, last.schedule)
            is_done = is_done and on is solved_on
    plan = make_plan(site, horizon, last, fans_on=solved_on, solved=problem)
    passes = tuple(filter(None, iterates[: None if site.is_practical else 1]))
    solution: Solution[Any] = last
    return plan, replace(solution, warm_start=PlanWarmStart(passes) if passes else None)


def limit_iterations(site: Site, settings: Settings, *, is_warm: bool) -> Settings:
    if not site.is_practical:
        return settings
    limit = _MAX_WARM_ITERATIONS if is_warm else _MAX_PRACTICAL_ITERATIONS
    return replace(
        settings,
        max_iterations=min(settings.max_iterations, limit),
        tolerance=max(settings.tolerance, _PRACTICAL_TOLERANCE),
    )


def solve_with_retry(problem: Problem, settings: Settings, iterate: WarmStart | None) -> Solution:
    """Solve within the time limit. After a numerical error, retry without `iterate`."""
    solution = solve(problem, settings, iterate)
    if _is_valid_solution(solution):
        return solution
    if iterate is None:
        raise SolveError("the solver met a numerical error")
    return solve_with_retry(problem, deduct_solve_time(settings, solution), None)


def deduct_solve_time(settings: Settings, spent: Solution[Any]) -> Settings:
    return replace(settings, time_limit_s=max(settings.time_limit_s - spent.seconds, 0.0))


def _solve_next_pass(
    problem: Problem, settings: Settings, last: Solution, iterate: WarmStart | None
) -> Solution:
    solution = solve_with_retry(
        problem, deduct_solve_time(settings, last), iterate or last.warm_start
    )
    return replace(
        solution,
        iterations=last.iterations + solution.iterations,
        seconds=last.seconds + solution.seconds,
    )


def _exceeds_envelope(site: Site, schedule: Schedule) -> bool:
    """Return whether a zone is cooled or heated past the safety envelope, even within its band."""
    too_cold, too_hot = find_envelope_violations(
        site, schedule.reheat_kw, schedule.temp_c, schedule.supply_temp_c
    )
    spare_kg_s = _FLOW_TOLERANCE * site.boxes.max_flow_kg_s[:, None]
    above_minimum = schedule.flow_kg_s > schedule.min_flow_kg_s + spare_kg_s
    return bool((too_cold & above_minimum | too_hot).any())


def _compute_min_flow(
    site: Site, horizon: Horizon, flow_kg_s: Array | float, warm_air: Mask | bool
) -> Array:
    """Return the minimum airflows for the next pass. Overridden minimums are unchanged.

    Where the solver has a zone's outdoor air need, it raises that minimum itself.
    """
    if (required := horizon.requirements) is None or required.air is None:
        return horizon.min_flow_kg_s
    min_flow, need = required.min_flow_kg_s, horizon.problem.zone_series.outdoor_air_kg_s
    # `required` already has the minimums for no airflow and no warm air.
    if not site.plant.min_outdoor_air_kg_s.all() and (np.any(flow_kg_s) or np.any(warm_air)):
        min_flow = update_min_airflows(site, required, flow_kg_s, warm_air).min_flow_kg_s
    if need is not None:
        floor = np.minimum(np.maximum(required.air.floor_kg_s, need), required.min_flow_kg_s)
        min_flow = np.where(np.asarray(need) > 0, floor, min_flow)
    is_held = ~is_near(horizon.min_flow_kg_s, required.min_flow_kg_s)
    return np.where(is_held, horizon.min_flow_kg_s, min_flow)


def _build_pass(
    site: Site,
    horizon: Horizon,
    baseline: Schedule | None,
    min_flow: Array,
    warm_air: Mask | bool = False,
    on: Mask | None = None,
) -> Problem:
    series = replace(horizon.problem.zone_series, min_flow_kg_s=min_flow)
    if (need := series.outdoor_air_kg_s) is not None:
        effectiveness = np.where(warm_air, CEILING_HEATING_EFFECTIVENESS, 1.0)
        series = replace(series, outdoor_air_kg_s=np.asarray(need) / effectiveness)
    problem = replace(horizon.problem, zone_series=series)
    problem = problem if on is None else fan_schedule.apply_fan_schedule(site, problem, on)
    return problem if baseline is None else _reserve_box_fan_power(site, problem, baseline)


def _reserve_box_fan_power(site: Site, problem: Problem, baseline: Schedule) -> Problem:
    """Add box fans to the other load, for peaks and caps.

    A plan may move heating and cooling, so a fan counts in every step if it ever runs in the
    thermostats' `baseline`, or for a minimum airflow.
    """
    flow_kg_s = np.maximum(baseline.flow_kg_s, problem.zone_series.min_flow_kg_s)
    fan_kw = compute_box_fan_kw(
        site, *(values.max(axis=1, keepdims=True) for values in (flow_kg_s, baseline.reheat_kw))
    )
    other_kw = np.asarray(problem.tariff.other_load_kw) + fan_kw
    return replace(problem, tariff=replace(problem.tariff, other_load_kw=other_kw))


def _find_warm_air_zones(site: Site, horizon: Horizon, schedule: Schedule) -> Mask:
    """Return where warm air raises a zone's outdoor air need."""
    warm_air = find_warm_air_zones(
        site, schedule.flow_kg_s, schedule.reheat_kw, schedule.temp_c, schedule.supply_temp_c
    )
    air = horizon.requirements and horizon.requirements.air
    return warm_air & (air.by_rates if air else False)


def _is_valid_solution(solution: Solution) -> bool:
    finite = bool(np.isfinite(np.concatenate([*vars(solution.schedule).values()], axis=None)).all())
    return finite and solution.status != Status.NUMERICAL_ERROR
