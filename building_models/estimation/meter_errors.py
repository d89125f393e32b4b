"""Estimates from the meters: the non-HVAC load, and the overshoot of the planned power.

The other load is `site_kw` minus the HVAC's power. Calibration fits it by time of week and weather,
and each reading corrects that fit. With no fit, the corrections are the forecast.
"""

import math
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from building_models.arrays import Array, Indices, fill_nan
from building_models.control.plan import Plan
from building_models.measurements.readings import Reading
from building_models.site.site import Site
from building_models.thermal.heat_balance import compute_week_hours
from building_models.times import HOUR_S, Grid

_HOT_ABOVE_C, _COLD_BELOW_C = 16.0, 12.0
_DAY_TYPE = np.array([0, 0, 0, 0, 0, 1, 2])
_LEARNING_S = 2 * HOUR_S  # of readings at one hour of the day, which is two days' worth
_RESIDUAL_TIME_CONSTANT_S = 1.5 * HOUR_S

_OVERSHOOT_TIME_CONSTANT = timedelta(days=14)  # long enough to span a weekly cycle
_MAX_BURST = 1.0
_MIN_BURST_BASE_SHARE = 0.5  # of the planned peak, since bursts at low load are not representative


class LoadErrors(NamedTuple):
    """The measured other load minus its fit, in kW."""

    usual_kw: Array  # (kinds of day, hours), with NaN for an hour not yet seen
    latest_kw: float  # beyond the usual, at the last reading
    latest_at_s: float


def compute_weather_terms(outdoor_temp_c: Array) -> Array:
    """Return the regressors for the rows of `Learned.other_load`, shaped (3, steps)."""
    hot_k, cold_k = outdoor_temp_c - _HOT_ABOVE_C, _COLD_BELOW_C - outdoor_temp_c
    return np.array([np.ones_like(hot_k), np.maximum(hot_k, 0), np.maximum(cold_k, 0)])


def forecast_other_load_kw(
    site: Site, errors: LoadErrors | None, grid: Grid, outdoor_c: Array
) -> Array:
    if errors is None and site.learned.other_load is None:
        return np.zeros(grid.steps)
    hours = compute_week_hours(site, grid)
    load_kw = compute_fitted_kw(site, hours, outdoor_c)
    if errors is None:
        return load_kw
    since_s = np.maximum(grid.starts_s - errors.latest_at_s, 0)
    load_kw += _fill_unobserved_hours(site, errors.usual_kw)[_DAY_TYPE[hours // 24], hours % 24]
    return load_kw + errors.latest_kw * np.exp(-since_s / _RESIDUAL_TIME_CONSTANT_S)


def update_load_errors(
    site: Site, errors: LoadErrors | None, span: Grid, week_hour: int, error_kw: float
) -> LoadErrors:
    """Update `errors` with `error_kw`, the other load minus its fit over the single step `span`."""
    usual_kw = np.full((3, 24), np.nan) if errors is None else errors.usual_kw.copy()
    slot = _DAY_TYPE[week_hour // 24], week_hour % 24
    first_kw = error_kw if site.learned.other_load is None else 0.0
    before_kw = first_kw if math.isnan(usual_kw[slot]) else usual_kw[slot]
    usual_kw[slot] = error_kw + (before_kw - error_kw) * math.exp(-span.step_s / _LEARNING_S)
    return LoadErrors(usual_kw, float(error_kw - usual_kw[slot]), span.end_s)


def compute_fitted_kw(site: Site, hours: Indices, outdoor_c: Array) -> Array:
    if (fit := site.learned.other_load) is None:
        return np.zeros(len(hours))
    return np.asarray((fit[:, hours] * compute_weather_terms(outdoor_c)).sum(axis=0))


def _fill_unobserved_hours(site: Site, usual_kw: Array) -> Array:
    """With no fit, fill an unobserved hour from other day types, or else with the maximum.

    An overestimate shaves the peak slightly too much, whereas an underestimate shaves nothing.
    """
    if site.learned.other_load is not None:
        return fill_nan(usual_kw, 0.0)
    return fill_nan(fill_nan(usual_kw, np.fmax.reduce(usual_kw)), np.nanmax(usual_kw))


class Overshoot(NamedTuple):
    """How far metered power has recently exceeded the plan. Later plans keep it as a margin."""

    kw: float = 0.0
    burst: float = 0.0  # as a share of the planned power, while idle fans cycle


def update_overshoot(
    site: Site, before: Overshoot, since: datetime, reading: Reading, plan: Plan | None
) -> Overshoot:
    """Decay and update `before`. Only a reading with airflows attributes an excess to the plan."""
    kw, burst = (
        value * math.exp((since - reading.time) / _OVERSHOOT_TIME_CONSTANT) for value in before
    )
    if plan is None or not plan.covers(since) or "flow_kg_s" not in reading.zones:
        return Overshoot(kw, burst)
    last = plan.get_step_index(reading.time - timedelta(seconds=1))
    steps_kw = plan.electric_kw[plan.get_step_index(since) : last + 1]
    if not len(steps_kw):
        return Overshoot(kw, burst)
    planned_kw, metered_kw = float(steps_kw.max()), reading.meters.get("electric_kw", 0.0)
    steady = (
        reading.has_field("running") and plan.get_early_starts(plan.get_step_index(since)).any()
    )
    if not steady and _get_idle_shares(site, Grid.from_time(since, site.step, 1)).any():
        planned_kw = max(planned_kw, _MIN_BURST_BASE_SHARE * float(plan.electric_kw.max()), 1e-9)
        burst = min(max(burst, metered_kw / planned_kw - 1), _MAX_BURST)
        planned_kw *= 1 + burst
    return Overshoot(max(kw, metered_kw - planned_kw), burst)


def compute_peak_weights(site: Site, grid: Grid, burst: float, follows_run: float = 0.0) -> Array:
    """Return each step's ratio of peak to mean power, which exceeds 1 while fans cycle.

    Later steps also allow for the fitted duty cycle, since the fan may have stopped by then. A fan
    that runs on request does not cycle.
    """
    if (profiles := site.thermal.profiles) is None:
        return np.ones(grid.steps)
    by_duty = (1 / profiles.idle_duty - 1)[:, None] * (np.arange(grid.steps) > 0)
    bursts = _get_idle_shares(site, grid) * np.maximum(by_duty, burst) * (1 - follows_run)
    weights: Array = 1 + site.boxes.max_flow_kg_s @ bursts / site.boxes.max_flow_kg_s.sum()
    return weights


def _get_idle_shares(site: Site, grid: Grid) -> Array:
    if (profiles := site.thermal.profiles) is None:
        return np.zeros((len(site.zone_ids), grid.steps))
    return profiles.idle_share[:, compute_week_hours(site, grid)]
