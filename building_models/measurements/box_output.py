"""Derives each box's airflow and reheat from its sensors.

Zones are the last axis, so the same functions take one reading or a whole log.
"""

from collections.abc import Callable

import numpy as np

from building_models.arrays import Array, clip_array, fill_nan
from building_models.site.site import Site
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

type FieldGetter = Callable[[str], Array]  # returns a reading field's valid values, by name
CLOSED_PERCENT = 0.5
STEADY_FLOW_SHARE = 0.05  # With less, a discharge sensor reads the duct or the room.
_MIN_RISE_K = 1.0  # With no valve position, a smaller rise is sensor error.
_MAX_RATING_MULTIPLE = 5.0  # A rating that was estimated from the airflow can be far too low.
_FAN_OFF_FLOW_MARGIN = 1.25  # A larger reading includes real airflow from before the fan stopped.
HEAT_SUPPLY_KNOTS_C = np.array([-30.0, -15.0, 0.0, 10.0, 18.0])


def fill_fan_status(running: Array, fan_percent: Array) -> Array:
    """Return `running`, or where it is NaN, whether the fan's speed is above zero."""
    return fill_nan(running, np.where(np.isnan(fan_percent), np.nan, fan_percent > CLOSED_PERCENT))


def estimate_airflow_kg_s(site: Site, get_values: FieldGetter) -> Array:
    """Return the measured flow; else 0 with the fan off; else the damper's or a constant flow."""
    running = fill_fan_status(get_values("running"), get_values("fan_percent"))
    boxes, running = site.boxes, running[..., site.boxes.handler]
    measured, max_offset = get_values("flow_kg_s"), site.learned.fan_off_flow_kg_s
    measured = np.where(
        (running == 0) & (measured <= _FAN_OFF_FLOW_MARGIN * max_offset), 0, measured
    )
    if not np.isnan(measured).any():
        return measured
    constant = np.where(boxes.min_flow_kg_s == boxes.max_flow_kg_s, running, np.nan)
    share = fill_nan(get_values("damper_percent") / 100, constant)
    return fill_nan(measured, np.where(running == 0, 0.0, share * boxes.max_flow_kg_s))


def estimate_reheat_kw(
    site: Site, get_values: FieldGetter, assumed_supply_c: Array, outdoor_temp_c: Array | float
) -> Array:
    """Return the metered reheat, or else cp m (T_discharge - T_supply), or else the valve curve.

    `assumed_supply_c` is for air handlers with no sensor. The result is NaN with no usable sensor.
    """
    measured = np.where(site.boxes.reheat_max_kw > 0, get_values("reheat_kw"), 0.0)
    if not np.isnan(measured).any():
        return measured
    boxes, learned, percent = site.boxes, site.learned, get_values("reheat_percent")
    if (
        not (has_valve := ~np.isnan(percent)).any()
        and np.isnan(get_values("discharge_temp_c")).all()
    ):
        return measured
    flow = estimate_airflow_kg_s(site, get_values)
    supply_c = get_values("supply_temp_c")[..., boxes.handler]
    supply_c = np.where(
        has_valve, supply_c, fill_nan(supply_c, assumed_supply_c[..., boxes.handler])
    )
    coil_flow, rise_k = compute_coil_air(site, get_values, supply_c)
    rise_k -= learned.discharge_offset_k
    heating = np.where(has_valve, percent > CLOSED_PERCENT, ~(rise_k < _MIN_RISE_K))
    by_air = clip_array(CP * coil_flow * rise_k, 0, _MAX_RATING_MULTIPLE * boxes.reheat_max_kw)
    by_valve = compute_valve_heat_kw(site, percent, outdoor_temp_c)
    # A valve often stands open with the fan off, and then heats nothing but the duct.
    no_air = (flow == 0) & np.isfinite(boxes.max_discharge_temp_c)
    # A coil that has only a discharge sensor is taken to deliver no heat at very low airflow.
    is_low_flow = ~np.isnan(get_values("discharge_temp_c")) & ~boxes.heats_without_supply_air
    is_low_flow &= flow < STEADY_FLOW_SHARE * boxes.max_flow_kg_s
    by_valve = np.where(np.where(has_valve, no_air, is_low_flow), 0.0, by_valve)
    return fill_nan(measured, np.where(heating, fill_nan(by_air, by_valve), 0.0))


def compute_coil_air(site: Site, get_values: FieldGetter, supply_c: Array) -> tuple[Array, Array]:
    """Return the airflow through each coil in kg/s, and its temperature rise in K.

    A box's fan adds room air upstream of the coil. A series fan tops the primary airflow up to its
    own, and a parallel fan adds its own while the valve is open:

        inlet = (primary * supply_c + induced * room) / (primary + induced)

    The rise is NaN for a radiator, and where too little air flows for the sensor to read it.
    """
    boxes, primary = site.boxes, estimate_airflow_kg_s(site, get_values)
    is_steady = primary >= STEADY_FLOW_SHARE * boxes.max_flow_kg_s
    induced = np.maximum(boxes.series_fan_kg_s - primary, 0)
    induced += boxes.parallel_fan_kg_s * (get_values("reheat_percent") > CLOSED_PERCENT)
    coil_flow = primary + induced
    mixing_k = induced / np.maximum(coil_flow, 1e-9) * (get_values("temp_c") - supply_c)
    rise_k = get_values("discharge_temp_c") - supply_c - np.where(induced > 0, mixing_k, 0.0)
    return coil_flow, np.where(is_steady & ~boxes.has_radiator, rise_k, np.nan)


def compute_valve_heat_kw(site: Site, percent: Array, outdoor_temp_c: Array | float) -> Array:
    """Return rating * valve_scale * heat_supply(outdoor_temp_c) * opening ** valve_exponent."""
    learned = site.learned
    full_kw = site.boxes.reheat_max_kw * learned.valve_scale
    if learned.heat_supply is not None:
        full_kw = full_kw * (compute_knot_weights(outdoor_temp_c) @ learned.heat_supply.T)
    return np.asarray(full_kw * (percent / 100) ** learned.valve_exponent)


def compute_knot_weights(outdoor_temp_c: Array | float) -> Array:
    """Return interpolation weights on HEAT_SUPPLY_KNOTS_C in a new last axis. NaN counts as 0 C."""
    temp_c = fill_nan(np.asarray(outdoor_temp_c), 0.0)
    knots = np.arange(len(HEAT_SUPPLY_KNOTS_C))
    position = np.asarray(np.interp(temp_c, HEAT_SUPPLY_KNOTS_C, knots))
    weights: Array = np.maximum(1 - np.abs(position[..., None] - knots), 0.0)
    return weights
