"""Corrects the planned flows between plans, from the latest temperatures."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from building_models.arrays import Array, Mask, fill_nan
from building_models.control.plan import Plan
from building_models.control.setpoints import Setpoints
from building_models.estimation.sensor_checks import check_temps
from building_models.estimation.state import Sensors, State
from building_models.measurements.readings import Reading
from building_models.planning.gain_design import DESIGN_INTERVAL_S, limit_gains
from building_models.site.site import Site
from building_models.thermal.heat_balance import allocate_airflow
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

MAX_READING_AGE_S = 1200.0
_MAX_HOLD_S = 4500.0  # the maximum validity of a setpoints response
_FRESH_INTERVALS = 2
# A zone that the plan lets drift gets extra air only this near the top of its band.
_NEAR_COOLING_K = 1.0
_SCALE = 1e6


class FlowCorrection(NamedTuple):
    setpoints: Setpoints
    until: datetime | None  # when a reading that was used stops being fresh


class _LatestTemps(NamedTuple):
    """Each zone's last reading, if it is valid and newer than the plan; else NaN."""

    temp_c: Array
    time_s: Array
    interval_s: Array  # the longest recent interval between readings


def correct_flows(
    site: Site,
    setpoints: Setpoints,
    gain_kg_s_k: Array,
    planned: tuple[Plan, State],
    readings: Sequence[Reading],
    now: datetime,
) -> FlowCorrection:
    """Return `setpoints` with more air for zones warmer than planned, and less for cooler ones.

    `planned` is the plan and its initial state. `readings` are oldest first.
    """
    plan, state = planned
    latest = _find_latest_temps(site, setpoints, state, readings, now)
    fresh_s = np.minimum(_FRESH_INTERVALS * latest.interval_s, MAX_READING_AGE_S)
    until_s = latest.time_s + fresh_s
    usable = ~np.isnan(latest.temp_c) & (now.timestamp() < until_s) & (gain_kg_s_k > 0)
    if not usable.any():
        return FlowCorrection(setpoints, None)
    planned_c = _interpolate_planned_temp_c(plan, state, fill_nan(latest.time_s, now.timestamp()))
    temp_c = np.where(usable, latest.temp_c, planned_c)
    lift_k = temp_c - setpoints.supply_temp_c[site.boxes.handler]
    gain = limit_gains(site, gain_kg_s_k, latest.interval_s, lift_k)
    flow = _apply_flow_change(
        site, setpoints, gain * _compute_error_k(setpoints, temp_c, planned_c)
    )
    until = datetime.fromtimestamp(until_s[usable].min(), UTC)
    return FlowCorrection(replace(setpoints, zones=setpoints.zones | {"flow_kg_s": flow}), until)


def get_correction_start(state: State, now: datetime) -> datetime:
    """Return the time of the earliest reading that `correct_flows` can use."""
    return max(now - timedelta(seconds=2 * MAX_READING_AGE_S), state.read_until or state.time)


def has_new_temps(state: State, readings: Sequence[Reading], now: datetime) -> bool:
    """Return whether `readings` have a zone temperature that `state` has not used."""
    first = get_correction_start(state, now)
    return any(
        _find_new_temps(state.sensors, reading).any()
        for reading in readings
        if reading.time >= first and "temp_c" in reading.zones
    )


def _find_new_temps(before: Sensors, reading: Reading) -> Mask:
    sent_c = reading.zones["temp_c"]
    is_duplicate = (before.sent_at_s == reading.time.timestamp()) & (before.sent_c == sent_c)
    is_new: Mask = ~np.isnan(sent_c) & ~is_duplicate
    return is_new


def _find_latest_temps(
    site: Site, setpoints: Setpoints, state: State, readings: Sequence[Reading], now: datetime
) -> _LatestTemps:
    """Continue the fault detection of `state`, so that the same faulty sensors are ignored."""
    setpoints_c = (setpoints.zones["heating_setpoint_c"], setpoints.zones["cooling_setpoint_c"])
    temp_c = time_s = np.full(len(site.zone_ids), np.nan)
    interval_s = np.full_like(temp_c, DESIGN_INTERVAL_S)
    recent_s = now.timestamp() - MAX_READING_AGE_S
    first_s = get_correction_start(state, now).timestamp()
    for reading in readings:
        at_s, before = reading.time.timestamp(), state.sensors
        if at_s < first_s or "temp_c" not in reading.zones:
            continue
        valid_c, sensors = check_temps(site, state, reading, setpoints_c)
        state = replace(state, sensors=sensors)
        is_new = _find_new_temps(before, reading)
        temp_c, time_s = np.where(is_new, valid_c, temp_c), np.where(is_new, at_s, time_s)
        if at_s >= recent_s:
            gap_s = np.fmin(at_s - before.valid_at_s, _MAX_HOLD_S)
            interval_s = np.where(is_new, np.maximum(interval_s, gap_s), interval_s)
    return _LatestTemps(temp_c, time_s, interval_s)


def _interpolate_planned_temp_c(plan: Plan, state: State, time_s: Array) -> Array:
    """Interpolate linearly from `state` through the step ends, at each zone's own `time_s`."""
    steps, zones = plan.temp_c.shape[1], np.arange(len(time_s))
    ends_s = plan.start.timestamp() + 60.0 * plan.step_minutes * np.arange(1, steps + 1)
    position = np.interp(time_s, np.append(state.time.timestamp(), ends_s), np.arange(steps + 1))
    step = np.minimum(position.astype(np.int64), steps - 1)
    start_c = np.where(step == 0, state.temp_c, plan.temp_c[zones, step - 1])
    planned_c: Array = start_c + (position - step) * (plan.temp_c[zones, step] - start_c)
    return planned_c


def _compute_error_k(setpoints: Setpoints, temp_c: Array, planned_c: Array) -> Array:
    """Return the deviation from the plan, less any part whose removal would not improve comfort."""
    zones = setpoints.zones
    heat_c, cool_c = zones["heating_setpoint_c"], zones["cooling_setpoint_c"]
    cooling = zones["flow_kg_s"] > zones["min_flow_kg_s"]
    # Cooling air must not oppose the zone's own reheat while the zone is within its band.
    drifts_to_c = np.where(zones["reheat_kw"] > 0, cool_c, cool_c - _NEAR_COOLING_K)
    warmest_c = np.maximum(planned_c, np.where(cooling, heat_c, np.maximum(drifts_to_c, heat_c)))
    return temp_c - np.clip(temp_c, np.minimum(planned_c, cool_c), warmest_c)


def _apply_flow_change(site: Site, setpoints: Setpoints, change_kg_s: Array) -> Array:
    """Apply `change_kg_s` within limits. Extra air comes only from the handler's spare capacity."""
    boxes, flow = site.boxes, setpoints.zones["flow_kg_s"]
    rise_k = np.maximum(boxes.max_discharge_temp_c - setpoints.supply_temp_c[boxes.handler], 1e-9)
    for_reheat = setpoints.zones["reheat_kw"] / (CP * rise_k)
    min_flow = np.minimum(np.maximum(setpoints.zones["min_flow_kg_s"], for_reheat), flow)
    requested = np.clip(flow + change_kg_s, min_flow, np.maximum(boxes.max_flow_kg_s, flow))
    change = allocate_airflow(site, requested, np.minimum(requested, flow)) - flow
    # Round down to respect the upper limits, then restore the lower one.
    return np.maximum((flow + np.floor(change * _SCALE) / _SCALE).round(9), min_flow)
