"""Restricts the plan to rule-based control where the model is poor.

The rules follow the style of ASHRAE Guideline 36: thermostats, an early start before occupancy, and
a supply air temperature that is reset by the weather and lowered for warm zones.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from building_models.arrays import Array, Mask, clip_array
from building_models.estimation.state import State
from building_models.messages import Message, describe_parts
from building_models.site.site import Site
from solver.planning import Problem, thermostat

_AT_SETPOINT_K, _FLOATING_MARGIN_K = 0.05, 0.25
_MAX_MEAN_INNOVATION_K = 0.6  # of the prediction from one reading to the next
_RECOVERY_K_H = 1.5
_RESET_OUTDOORS_C = (16.0, 21.0)  # The supply air goes from its warmest to its coldest.
_RESET_RANGE_K = 0.3  # above the band, by when the supply air is at its coldest


def find_poorly_modelled_zones(site: Site, state: State) -> Mask:
    """Return the zones with a poor fit or none, or with large prediction errors."""
    return np.asarray(
        (site.learned.poor_fit > 0) | (state.sensors.mean_innovation_k > _MAX_MEAN_INNOVATION_K)
    )


def apply_rule_fallback(site: Site, problem: Problem, poor: Mask) -> tuple[Problem, list[str]]:
    """Start `poor` zones early, and reset by rule the air handlers that mostly serve them."""
    if not poor.any():
        return problem, []
    flow = site.boxes.max_flow_kg_s
    handlers = site.sum_by_handler(flow * poor) > site.sum_by_handler(flow) / 2
    problem = _apply_supply_reset(site, problem, handlers)
    problem = apply_early_start(problem, poor.astype(np.float64), poor)
    warning = Message("poor_model", zones=describe_parts("zone", site.zone_ids, poor))
    return problem, [warning]


def limit_to_thermostat(
    problem: Problem,
    cools: Mask | bool,
    heats: Mask | bool,
    setpoints_c: tuple[Array | float, Array | float] = (np.inf, -np.inf),
    min_flow_kg_s: Array | None = None,
) -> Problem:
    """Keep zones from being cooled, or heated, further than their thermostats would take them.

    The thermostats' cooling and heating `setpoints_c` are held within the band. `min_flow_kg_s`
    is the most air that a zone may be given unasked, if that is more than the problem's minimum.
    """
    series = problem.zone_series
    low_c, high_c = np.asarray(series.comfort_min_c), np.asarray(series.comfort_max_c)
    cooling_c, heating_c = (clip_array(setpoint_c, low_c, high_c) for setpoint_c in setpoints_c)

    def simulate_temp_c(supply_c: ArrayLike, **changes: Any) -> Array:
        return thermostat(replace(problem, zone_series=replace(series, **changes)), supply_c).temp_c

    # Each edge allows for the supply air that would take a floating zone furthest that way.
    floor_c, ceiling_c, supply = low_c, high_c, problem.handler_series
    if np.any(cools):
        flow = series.min_flow_kg_s if min_flow_kg_s is None else min_flow_kg_s
        temp_c = simulate_temp_c(supply.supply_min_c, comfort_max_c=cooling_c, min_flow_kg_s=flow)
        top_c = cooling_c - _AT_SETPOINT_K
        floor_c = np.where(temp_c > top_c, top_c, temp_c - _FLOATING_MARGIN_K)
        floor_c = np.where(cools, np.maximum(low_c, floor_c), low_c)
    if np.any(heats):
        temp_c = simulate_temp_c(supply.supply_max_c, comfort_min_c=heating_c)
        bottom_c = heating_c + _AT_SETPOINT_K
        ceiling_c = np.where(temp_c < bottom_c, bottom_c, temp_c + _FLOATING_MARGIN_K)
        ceiling_c = np.where(heats, clip_array(ceiling_c, floor_c, high_c), high_c)
    narrowed = replace(series, comfort_min_c=floor_c, comfort_max_c=ceiling_c)
    return replace(problem, zone_series=narrowed)


def apply_early_start(
    problem: Problem, heating_share: Array, cools: Mask | bool = False, lead_h: float = 0.0
) -> Problem:
    """Ramp each zone's band toward the next tighter one.

    The bottom's ramp ends `lead_h` early. A zone's `heating_share` scales that and its duration.
    """
    series, share = problem.zone_series, heating_share[:, None]
    low_c, high_c = np.asarray(series.comfort_min_c), np.asarray(series.comfort_max_c)
    steps = np.arange(low_c.shape[1])
    ramp_k = _RECOVERY_K_H * problem.step_h * steps
    leading = np.minimum(steps + np.rint(share * lead_h / problem.step_h).astype(int), steps[-1])
    early_c = np.maximum(low_c, np.take_along_axis(low_c, leading, axis=1))
    heating_ramp_k = ramp_k / np.maximum(share, 1e-3)
    raised_c = compute_future_max(early_c - heating_ramp_k) + heating_ramp_k
    raised_c = np.clip(raised_c, low_c, np.maximum(high_c - _FLOATING_MARGIN_K, low_c))
    lowered_c = -compute_future_max(-high_c - ramp_k) - ramp_k
    lowered_c = np.clip(lowered_c, raised_c + _AT_SETPOINT_K, high_c)
    series = replace(
        series,
        comfort_min_c=np.where(share > 0, raised_c, low_c),
        comfort_max_c=np.where(np.reshape(cools, (-1, 1)), lowered_c, high_c),
    )
    return replace(problem, zone_series=series)


def compute_future_max(values: Array) -> Array:
    """Return the maximum of `values`, shaped (zones, steps), from each step onward."""
    return np.asarray(np.maximum.accumulate(values[:, ::-1], axis=1)[:, ::-1])


def _apply_supply_reset(site: Site, problem: Problem, handlers: Mask) -> Problem:
    series, top_c = problem.handler_series, np.asarray(problem.zone_series.comfort_max_c)[:, 0]
    coldest_c, warmest_c = np.asarray(series.supply_min_c), np.asarray(series.supply_max_c)
    by_weather = np.interp(np.asarray(problem.outdoor_temp_c), _RESET_OUTDOORS_C, (1, 0))
    excess_k = np.asarray(problem.zones.start_temp_c) - top_c
    too_warm_k = site.compute_handler_max(np.where(site.boxes.is_rogue, 0.0, excess_k))
    share = by_weather * np.maximum(1 - too_warm_k / _RESET_RANGE_K, 0)[:, None]
    reset_c = coldest_c + share * (warmest_c - coldest_c)
    series = replace(
        series,
        supply_min_c=np.where(handlers[:, None], reset_c, coldest_c),
        supply_max_c=np.where(handlers[:, None], reset_c, warmest_c),
    )
    return replace(problem, handler_series=series)
