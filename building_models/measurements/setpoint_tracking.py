"""Finds zones and air handlers that do not follow the setpoints that were sent."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from building_models.arrays import Array, Mask
from building_models.measurements.readings import Reading, get_valid_values
from building_models.site.site import Site
from building_models.thermal.comfort_and_ventilation import compute_band_deviation_k

MIN_DEVIATION_DURATION = timedelta(hours=1)
# The gap between the two limits is the hysteresis.
DEVIATION_TRIP_K, DEVIATION_RESET_K = 1.0, 0.5
_RECOVERING_K = 0.5  # A zone whose deviation falls this much within that duration is recovering.
_HANDLER_TOLERANCE = 0.2  # of the top of the setpoint's range
_APPLIED_TOLERANCE = 0.1  # of the box's rating


class SentSetpoints(NamedTuple):
    """Setpoints that were in force from `time` on, by field over the site's zones."""

    time: datetime
    valid_until: datetime
    active: bool
    zones: Mapping[str, Array]
    air_handlers: Mapping[str, Array] = {}  # `run` is 1 where the fan was requested


def select_in_force(
    history: Sequence[SentSetpoints], start: datetime, end: datetime
) -> list[SentSetpoints]:
    """Return the entries of `history`, sorted by time, that applied from `start` to `end`."""
    before = [setpoints for setpoints in history if setpoints.time < end]
    first = max(sum(setpoints.time <= start for setpoints in before) - 1, 0)
    return before[first:] if before and before[-1].valid_until >= end else []


def find_deviation_start_s(
    site: Site, readings: Sequence[Reading], history: Sequence[SentSetpoints], was_deviating: Mask
) -> Array:
    """Return since when each zone has persistently followed neither flow nor setpoints, or NaN.

    `readings` are oldest first. `was_deviating` is the previous check's result.
    """
    readings = [reading for reading in readings if "temp_c" in reading.zones]
    since_s = last_s = last_k = earlier_k = np.full(len(site.zone_ids), np.nan)
    limit_k = np.where(was_deviating, DEVIATION_RESET_K, DEVIATION_TRIP_K)
    for previous, reading in zip([*readings[:1], *readings], readings, strict=False):
        time_s = reading.time.timestamp()
        in_force = select_in_force(history, previous.time, reading.time)
        deviation_k = _compute_deviation_k(site, reading, in_force)
        has_value = ~np.isnan(deviation_k)
        since_s = np.where(has_value, np.fmin(since_s, time_s), since_s)
        since_s = np.where(deviation_k <= limit_k, np.nan, since_s)
        last_s = np.where(has_value, time_s, last_s)
        last_k = np.where(has_value, deviation_k, last_k)
        if reading.time <= readings[-1].time - MIN_DEVIATION_DURATION:
            earlier_k = last_k
    lasted = last_s - since_s >= MIN_DEVIATION_DURATION.total_seconds()
    recovering = earlier_k - last_k >= _RECOVERING_K
    return np.where(was_deviating | (lasted & ~recovering), since_s, np.nan)


def find_handler_deviation_start_s(
    site: Site, readings: Sequence[Reading], history: Sequence[SentSetpoints]
) -> Array:
    """Return since when each running air handler has persistently missed a setpoint, or NaN.

    An intake above its setpoint is no deviation, since the economizer may add to it.
    """
    plant, starts_s = site.plant, []
    for name, ranges, max_excess in (
        ("outdoor_air_kg_s", plant.outdoor_air_range_kg_s, np.inf),
        ("duct_pressure_pa", plant.duct_pressure_range_pa, _HANDLER_TOLERANCE),
    ):
        since_s = last_s = unknown = np.full(len(site.handler_ids), np.nan)
        measured = [reading for reading in readings if reading.has_field(name)]
        for previous, reading in pairwise(measured):
            in_force = select_in_force(history, previous.time, reading.time)
            served = [sent.air_handlers.get(name, unknown) for sent in in_force if sent.active]
            values = get_valid_values(site, reading, name)
            is_off = np.zeros(len(unknown), np.bool_)
            if served and len(served) == len(in_force):
                is_off = values < np.min(served, axis=0) - _HANDLER_TOLERANCE * ranges[:, 1]
                is_off |= values > np.max(served, axis=0) + max_excess * ranges[:, 1]
            # A stopped fan has neither pressure nor intake, whatever its setpoints.
            is_off &= get_valid_values(site, reading, "running") != 0
            is_off &= ~(
                get_valid_values(site, reading, "duct_pressure_pa")
                < plant.duct_pressure_range_pa[:, 0] / 2
            )
            time_s, has_value = reading.time.timestamp(), ~np.isnan(values)
            since_s = np.where(
                is_off, np.fmin(since_s, time_s), np.where(has_value, np.nan, since_s)
            )
            last_s = np.where(has_value, time_s, last_s)
        lasted = last_s - since_s >= MIN_DEVIATION_DURATION.total_seconds()
        starts_s.append(np.where(lasted, since_s, np.nan))
    return np.fmin(*starts_s)


def _compute_deviation_k(site: Site, reading: Reading, history: Sequence[SentSetpoints]) -> Array:
    """Return how far each zone is outside its setpoints; 0 if it got the requested outputs."""
    if not history or not all(setpoints.active for setpoints in history):
        return np.zeros(len(site.zone_ids))

    def stack_requested(name: str) -> Array:
        return np.array([setpoints.zones[name] for setpoints in history])

    def compute_excess(name: str, rating: Array) -> Array:
        requested, margin = stack_requested(name), _APPLIED_TOLERANCE * rating
        low, high = requested.min(axis=0) - margin, requested.max(axis=0) + margin
        return np.abs(compute_band_deviation_k(get_valid_values(site, reading, name), low, high))

    # Many boxes report no reheat, so only a reading that disagrees counts against it.
    applied = compute_excess("flow_kg_s", site.boxes.max_flow_kg_s) == 0
    applied &= ~(compute_excess("reheat_kw", site.boxes.reheat_max_kw) > 0)
    low_c = stack_requested("heating_setpoint_c").min(axis=0)
    high_c = stack_requested("cooling_setpoint_c").max(axis=0)
    deviation_k = compute_band_deviation_k(get_valid_values(site, reading, "temp_c"), low_c, high_c)
    return np.where(applied, 0.0, np.abs(deviation_k))
