"""One control step: estimate the state, build the problem, solve it and create the plan.

The service, the back-test and the demo all use it. It reads no clock and stores nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from building_models.control.overrides import NO_CONTROLS, Controls
from building_models.control.plan import Plan
from building_models.documents import Building, Forecasts, InputError, Measurement
from building_models.estimation.estimator import estimate_state
from building_models.estimation.state import State
from building_models.forecasts.filling import get_occupancy_forecast
from building_models.forecasts.posted import ForecastSeries, read_forecasts
from building_models.measurements.readings import Reading, read_measurement
from building_models.planning.build_problem import Horizon, build_horizon
from building_models.planning.cost_terms import (
    Peaks,
    compute_max_charge_per_kw,
    compute_planned_peaks_kw,
    has_free_peak,
    remove_free_peak,
)
from building_models.planning.safety_margins import apply_safety_margins
from building_models.planning.solution_to_plan import add_box_fans, summarize_schedule
from building_models.planning.solve_plan import (
    PlanWarmStart,
    deduct_solve_time,
    limit_iterations,
    solve_plan,
)
from building_models.site.site import Site, resolve
from building_models.tariffs.demand import ANY_TIME, WindowPeaks
from building_models.times import Grid, format_iso, from_seconds
from solver.planning import Settings, Solution, Status, solve, thermostat


@dataclass(frozen=True, kw_only=True)
class StepInputs:
    """The inputs at `now`, including the previous step's results."""

    site: Site
    now: datetime
    posted: ForecastSeries
    readings: Sequence[Reading]  # oldest first
    controls: Controls = NO_CONTROLS  # over the horizon
    past_controls: Controls = NO_CONTROLS  # over the time that the estimator replays
    peaks: Peaks = field(default_factory=Peaks)
    has_daily_peak: bool = False  # an earlier step has found today's
    last_state: State | None = None
    last_plan: Plan | None = None
    # Set only for a warm start: the plan to regularize towards, and its final iterate.
    previous: Plan | None = None
    iterate: PlanWarmStart | None = None


class StepResult(NamedTuple):
    state: State
    plan: Plan
    solution: Solution[PlanWarmStart]
    daily_peaks_kw: WindowPeaks | None  # if this step found them


def run_control_step(inputs: StepInputs, settings: Settings) -> StepResult:
    """Raises SolveError, or ProblemError for an invalid problem."""
    site, posted, now = inputs.site, inputs.posted, inputs.now
    last_state, last_plan, readings = inputs.last_state, inputs.last_plan, inputs.readings
    # One occupancy forecast, which is cached, serves the estimator and the horizon.
    get_occupancy_forecast(site, posted, Grid.from_time(now, site.step, site.building.steps))
    state = estimate_state(site, last_state, readings, posted, now, last_plan, inputs.past_controls)
    horizon = build_horizon(
        site, state, posted, now, inputs.peaks, inputs.previous, inputs.controls
    )
    horizon = apply_safety_margins(
        site, horizon
    )  # The daily peak is computed with the same margins.
    iterate = None
    if inputs.previous is not None and inputs.iterate is not None:
        iterate = inputs.iterate.shifted(inputs.previous.get_step_index(now))
    plan, solution = solve_plan(site, horizon, settings, iterate)
    is_charged = compute_max_charge_per_kw(horizon.problem.tariff) > 0
    # A day with an event is not representative of the daily peak.
    finds_peak = is_charged and not inputs.has_daily_peak and not inputs.controls.events
    daily_kw = _compute_daily_peaks_kw(site, horizon, settings, solution) if finds_peak else None
    return StepResult(state, plan, solution, daily_kw)


def _compute_daily_peaks_kw(
    site: Site, horizon: Horizon, settings: Settings, planned: Solution[PlanWarmStart]
) -> WindowPeaks | None:
    """Return the peaks of a plan with no free peak, or None if the solve fails."""
    solution: Solution[Any] = planned
    if has_free_peak(problem := horizon.problem):
        start = planned.warm_start.passes[0] if planned.warm_start else None
        settings = deduct_solve_time(settings, planned)
        settings = limit_iterations(site, settings, is_warm=start is not None)
        solution = solve(remove_free_peak(problem), settings, start)
    if solution.status not in (Status.CONVERGED, Status.ITERATION_LIMIT):
        return None
    site_kw = solution.schedule.electric_kw + np.asarray(problem.tariff.other_load_kw)
    return compute_planned_peaks_kw(site, horizon.grid, site_kw) | {ANY_TIME: float(site_kw.max())}


def plan_once(
    building: Building,
    forecasts: Forecasts,
    measurement: Measurement | None = None,
    now: datetime | None = None,
) -> dict[str, Any]:
    """Plan a building once, with no service and no database.

    Missing `forecasts` are filled in, with a warning. Without a `measurement`, each zone starts in
    the middle of its occupied band. `now`, the plan's start, needs a time zone. It defaults to the
    measurement's time, or else the start of the forecasts.

    Returns the plan document as the HTTP API gives it in SI units, plus the cost, peak and
    discomfort of thermostat control under "thermostat". Raises InputError if a document names an
    unknown zone, or if its time does not fit.
    """
    site = resolve(building)
    horizon = build_horizon_from_documents(site, forecasts, measurement, now)
    plan, _ = solve_plan(site, horizon, Settings())
    baseline = add_box_fans(site, horizon, thermostat(horizon.problem))
    return plan.to_document() | {"thermostat": summarize_schedule(baseline)}


def build_horizon_from_documents(
    site: Site, forecasts: Forecasts, measurement: Measurement | None, now: datetime | None
) -> Horizon:
    posted = read_forecasts(site, forecasts)
    readings = [read_measurement(site, measurement)] if measurement else []
    now = now or (readings[0].time if readings else find_forecast_start(posted))
    if readings and readings[0].time > now:
        cause = f"The measurement is later than the start, {format_iso(now)}."
        raise InputError("time", cause, "Give an earlier one.")
    return build_horizon(site, estimate_state(site, None, readings, posted, now), posted, now)


def find_forecast_start(posted: ForecastSeries) -> datetime:
    """Return when prices and weather have both started, or without either, the earliest start."""
    starts_s = {key: series.start_s for key, series in posted.items() if series}
    if not starts_s:
        raise InputError(
            "start", "The forecasts hold no values.", "Add some, or give a start time."
        )
    main_s = [starts_s.get((name, None)) for name in ("price_per_kwh", "outdoor_temp_c")]
    begun_s = [start_s for start_s in main_s if start_s is not None]
    return from_seconds(max(begun_s) if begun_s else min(starts_s.values()))
