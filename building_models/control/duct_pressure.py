"""Resets duct static pressure to the lowest that gives every box its airflow.

At a given damper position, a box's airflow is proportional to the square root of the pressure. A
box that passes q at position x and pressure p therefore passes q' at _TARGET_OPENING with about

    p' = p * (q' / q)^2 * (x / _TARGET_OPENING)^2

Real dampers are not linear, but each reading corrects the last error, so the most open damper
settles at _TARGET_OPENING. Arrays are (zones,) or (handlers,).
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from building_models.arrays import Array, Mask, fill_nan
from building_models.control.setpoints import Setpoints
from building_models.measurements.readings import Reading, count_sensors, get_valid_values
from building_models.site.site import Site

ROGUE_WINDOW = timedelta(minutes=90)
MAX_DAMPER_AGE = timedelta(minutes=30)
_TARGET_OPENING, _SATURATED_OPENING = 0.9, 0.95
_CLOSED_SHARE = 0.05  # of a box's rating or its damper's travel; readings below it are noise
_MAX_FALL_PER_H = 1.0  # of the pressure's logarithm: 8% in 5 minutes, and 22% in 15
_STARVED_FLOW_RATIO = 1.15  # the assumed shortfall of a saturated box with no setpoint reading
# A rogue box stays nearly open, and cannot reach this share of its rating at any pressure.
_ROGUE_OPENING, _MIN_ROGUE_DURATION, _ROGUE_FLOW_SHARE = 0.75, timedelta(hours=1), 0.65
_MAX_ROGUE_SHARE = 0.2  # of an air handler's boxes; more indicates a real load or a weak fan


class ServedAirflow(NamedTuple):
    """The setpoints that were in force when the latest reading was taken."""

    flow_kg_s: Array
    duct_pressure_pa: Array  # NaN where none was served


def reset_duct_pressure(
    site: Site,
    setpoints: Setpoints,
    readings: Sequence[Reading],
    served: ServedAirflow | None,
    now: datetime,
) -> Setpoints:
    """Return `setpoints` with a duct pressure for each air handler that has no override of it."""
    flow_kg_s, min_flow_kg_s = setpoints.zones["flow_kg_s"], setpoints.zones["min_flow_kg_s"]
    pressure_pa = compute_duct_pressure_pa(site, flow_kg_s, min_flow_kg_s, readings, served, now)
    held_pa = setpoints.get_optional("duct_pressure_pa")
    return replace(setpoints, duct_pressure_pa=fill_nan(held_pa, pressure_pa))


def compute_duct_pressure_pa(
    site: Site,
    flow_kg_s: Array,
    min_flow_kg_s: Array,
    readings: Sequence[Reading],
    served: ServedAirflow | None,
    now: datetime,
) -> Array:
    """Return each setpoint, or NaN for an air handler with no range or no recent damper reading.

    `flow_kg_s` and `min_flow_kg_s` are the zone setpoints now. `readings` are those of the last
    ROGUE_WINDOW, oldest first.
    """
    handler, max_flow = site.boxes.handler, site.boxes.max_flow_kg_s
    low_pa, high_pa = site.plant.duct_pressure_range_pa.T
    recent = [reading for reading in readings if reading.time >= now - MAX_DAMPER_AGE]
    opening = _get_latest_values(site, recent, "damper_percent") / 100
    measured_flow = _get_latest_values(site, recent, "flow_kg_s")
    pressure_pa = _get_latest_values(site, recent, "duct_pressure_pa")
    pressure_pa = fill_nan(
        pressure_pa, _get_latest_values(site, recent, "duct_pressure_setpoint_pa")
    )
    pressure_pa = fill_nan(pressure_pa, served.duct_pressure_pa if served else np.nan)
    pressure_pa = fill_nan(pressure_pa, high_pa)

    # The plan gives the change in airflow, since its level has the model's error.
    last_planned = fill_nan(served.flow_kg_s, flow_kg_s) if served else flow_kg_s
    flow = fill_nan(measured_flow, last_planned)
    has_flow = flow > _CLOSED_SHARE * max_flow
    is_running = (pressure_pa > low_pa / 2) & (site.sum_by_handler(has_flow) > 0)
    is_saturated = opening >= _SATURATED_OPENING
    flow_setpoint = _get_latest_values(site, recent, "flow_setpoint_kg_s")
    demand = np.fmax(flow, fill_nan(flow_setpoint, _STARVED_FLOW_RATIO * flow) * is_saturated)
    demand = np.maximum(demand + np.maximum(flow_kg_s - last_planned, 0), min_flow_kg_s)
    demand = np.minimum(demand, np.maximum(max_flow, flow))

    # Without a usable reading, assume that the highest pressure gives a box its rated airflow.
    is_flowing = is_running[handler] & (opening > _CLOSED_SHARE) & has_flow
    open_flow = flow * _TARGET_OPENING / np.maximum(opening, _CLOSED_SHARE)
    resistance = np.where(
        is_flowing,
        pressure_pa[handler] / np.maximum(open_flow, 1e-9) ** 2,
        high_pa[handler] / max_flow**2,
    )
    demand = np.where(is_flowing & ~is_saturated, demand, np.maximum(demand, flow_kg_s))
    required_pa = resistance * demand**2

    # A rogue box still gets its minimum airflow, if any pressure in the range can supply it.
    capacity = flow / np.maximum(opening, _CLOSED_SHARE)
    capacity *= np.sqrt(high_pa / np.maximum(pressure_pa, 1.0))[handler]
    is_restricted = (capacity < _ROGUE_FLOW_SHARE * max_flow) | is_saturated & np.isnan(
        measured_flow
    )
    is_restricted |= site.boxes.is_rogue
    is_rogue = is_running[handler] & is_restricted & _find_open_boxes(site, readings, now)
    max_rogue_count = np.maximum(_MAX_ROGUE_SHARE * np.bincount(handler, None, len(low_pa)), 1)
    is_rogue &= (site.sum_by_handler(is_rogue) <= max_rogue_count)[handler]
    minimum_pa = pressure_pa[handler] * (min_flow_kg_s / np.maximum(flow, 1e-9)) ** 2
    required_pa = np.where(is_rogue, minimum_pa * (minimum_pa <= high_pa[handler]), required_pa)

    # The fall is limited by the interval between readings, so that the box loops keep up.
    times = [reading.time for reading in readings if reading.has_field("damper_percent")]
    interval = min(times[-1] - times[-2], site.step) if len(times) > 1 else site.step
    floor_pa = pressure_pa * np.exp(-_MAX_FALL_PER_H * (interval / timedelta(hours=1)))
    floor_pa = np.where(is_running, floor_pa, (low_pa + high_pa) / 2)  # for the fan's next start
    setpoint_pa = np.maximum(site.compute_handler_max(required_pa), floor_pa).round()
    has_dampers = site.sum_by_handler(~np.isnan(opening)) > 0
    return np.where(has_dampers, np.clip(setpoint_pa, low_pa, high_pa), np.nan)


def _get_latest_values(site: Site, readings: Sequence[Reading], name: str) -> Array:
    """Return each sensor's latest valid value of field `name`, or NaN."""
    values = np.full(count_sensors(site, name), np.nan)
    for reading in readings:
        if reading.has_field(name):
            values = fill_nan(get_valid_values(site, reading, name), values)
    return values


def _find_open_boxes(site: Site, readings: Sequence[Reading], now: datetime) -> Mask:
    """Return the boxes whose damper has been above _ROGUE_OPENING for _MIN_ROGUE_DURATION."""
    since_s = np.full(len(site.zone_ids), np.nan)
    for reading in readings:
        if reading.has_field("damper_percent"):
            opening = get_valid_values(site, reading, "damper_percent") / 100
            since_s = np.fmin(
                since_s, np.where(np.isnan(opening), np.nan, reading.time.timestamp())
            )
            since_s[opening < _ROGUE_OPENING] = np.nan
    return since_s <= (now - _MIN_ROGUE_DURATION).timestamp()
