"""Combines occupancy forecasts with sensors, for standby and demand-controlled ventilation.

Series are (zones, steps), and sensor values (zones,), with NaN where there is no recent reading.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from building_models.arrays import Array, Mask, MaskTable, OutputMask, OutputTables, Table
from building_models.compiled import checked_kernel, exact_formula
from building_models.forecasts.filling import get_occupancy_forecast
from building_models.forecasts.posted import ForecastSeries
from building_models.site.records import ZoneRecords
from building_models.site.site import Site
from building_models.site.zones import AIR_KG_PER_L
from building_models.times import HOUR_S, Grid
from solver.compiled import clip, larger, smaller

SENSOR_HOLD_S = HOUR_S  # how far ahead a plan applies a reading
OCCUPIED_PROBABILITY = 0.5  # From this probability of presence, a zone counts as occupied.
_FORECAST_MISS_RATE = 0.1  # the share of a zone's usual presence that a posted 0 leaves
_VACANCY_TIME_CONSTANT_S = HOUR_S
_FORECAST_MARGIN = 0.35  # of a forecast head count, or of the seats that it leaves if fewer
_OUTDOOR_CO2_PPM = 420.0
# A seated person exhales 0.003 to 0.005 L/s of CO2. A value that is too high under-ventilates.
_CO2_PPM_KG_S = 0.004 * AIR_KG_PER_L * 1e6
_CO2_LAG_S = HOUR_S  # by which the concentration follows the head count
_MAX_CO2_OCCUPANCY = 2.0  # times the design occupancy
_MIN_WALK_IN_SHARE = 0.5  # of the design occupancy, until CO2 has had time to rise


class IndoorAir(NamedTuple):
    """Each zone's latest readings, with NaN where it has no recent one."""

    co2_ppm: Array
    humidity_percent: Array
    occupancy: Array | float = np.nan
    occupied: Array | float = np.nan


class Presence(NamedTuple):
    expected: Array  # the head count
    upper: Array  # with a margin for forecast error
    # How far a vacant zone's band may widen: 0 is the occupied band, and 1 `standby_c`. It is NaN
    # outside standby.
    standby_share: Array
    occupied: Mask


def find_near_term_steps(grid: Grid) -> Mask:
    return grid.starts_s < grid.start_s + SENSOR_HOLD_S


def estimate_presence(
    site: Site, posted: ForecastSeries, grid: Grid, people: Array, indoors: IndoorAir | None
) -> Presence:
    """Correct `people` by the sensors, in the zones that follow occupancy.

    Only a zone with a standby band is treated as vacant while people are forecast. Its share falls
    as the probability of presence at the step's end rises, so that it is back in its occupied band
    when people are expected.
    """
    forecast, step_s = get_occupancy_forecast(site, posted, grid), float(grid.step_s)
    zones, shape = site.records[0], forecast.people.shape
    results, sensors = np.empty((4, *shape)), np.full((4, shape[0]), np.nan)
    results[:2] = people
    if indoors is not None and site.follows_occupancy.any():
        earlier = get_occupancy_forecast(site, posted, Grid(grid.start_s - _CO2_LAG_S, step_s, 1))
        sensors[0], sensors[1] = indoors.occupancy, np.fmax(indoors.occupancy, indoors.occupied)
        sensors[2], sensors[3] = indoors.co2_ppm, earlier.people[:, 0]
    occupied = np.empty(shape, np.bool_)
    _estimate_presence(
        results, occupied, zones, sensors, indoors is not None, step_s, *forecast[:5]
    )
    return Presence(results[0], results[1], results[2], occupied)


@exact_formula
def _estimate_steady_state_count(zone: Any, co2_ppm: float) -> float:
    """Return the head count N whose required outdoor air would hold the zone at `co2_ppm`, or NaN.

        N * generation = (per person * N + for the area) * (co2_ppm - outdoor CO2)

    Ventilating for N is a feedback loop that settles at the zone's true requirement.
    """
    excess_ppm = larger(0.0, co2_ppm - _OUTDOOR_CO2_PPM)
    net_generation = larger(1e-9, _CO2_PPM_KG_S - zone.outdoor_air_per_person_kg_s * excess_ppm)
    count = zone.outdoor_air_for_area_kg_s * excess_ppm / net_generation
    return smaller(_MAX_CO2_OCCUPANCY * zone.design_occupancy, count)


@checked_kernel
def _estimate_presence(results: OutputTables, occupied: OutputMask, zones: ZoneRecords,
                       sensors: Table, uses_sensors: bool, step_s: float, forecast: Table,
                       usual: Table, is_posted: MaskTable, is_scheduled: MaskTable,
                       is_scheduled_use: MaskTable) -> None:  # fmt: skip
    """Fill the tables of `Presence`, whose head counts start as the default. The last is scratch.

    `sensors` has the count, the greater of it and the motion flag, CO2, and the forecast head count
    _CO2_LAG_S ago.
    """
    step_count = forecast.shape[1]
    for z in range(len(zones)):
        zone, count, sensed, co2_ppm = zones[z], sensors[0, z], sensors[1, z], sensors[2, z]
        design, from_co2 = zone.design_occupancy, _estimate_steady_state_count(zone, co2_ppm)
        first_probability = 0.0
        for t in range(step_count):
            people, probability = forecast[z, t], usual[z, t]
            if is_posted[z, t] or math.isnan(probability):
                probability = 1.0 if people > 0 or is_scheduled_use[z, t] else 0.0
            first_probability = first_probability if t else probability
            # A miss is possible even where the forecast is posted.
            miss_rate = _FORECAST_MISS_RATE * (1.0 if math.isnan(usual[z, t]) else usual[z, t])
            results[3, z, t] = larger(probability, miss_rate)
            if not (uses_sensors and zone.follows_occupancy):
                continue
            # CO2 above its limit shows people whom a motion sensor or a schedule has missed.
            is_soon, has_sensor = t * step_s < SENSOR_HOLD_S, not math.isnan(sensed)
            is_present = is_soon and (sensed > 0 or co2_ppm > zone.co2_limit_ppm)
            expected = people if has_sensor else results[0, z, t]
            upper = expected + _FORECAST_MARGIN * larger(smaller(expected, design - expected), 0.0)
            if is_present and people == 0:
                walk_in = larger(
                    design * (1.0 if math.isnan(from_co2) else _MIN_WALK_IN_SHARE), 1.0
                )
                expected = upper = count if count > 0 else walk_in
            minimum = larger(count, 0.0) if is_soon else 0.0
            if is_soon and expected > 0:
                # Those forecast to have left are deducted, unless CO2 contradicts a forecast of 0.
                share = smaller(people / larger(sensors[3, z], 1e-9), 1.0) if people > 0 else 1.0
                minimum = larger(from_co2 * share, minimum)
            if t == 0 and count > 0:
                expected = upper = count
            if zone.has_standby and has_sensor and not is_present:
                error = _decay_forecast_error(first_probability, sensed, t * step_s)
                if probability - error < OCCUPIED_PROBABILITY:
                    expected = upper = minimum = 0.0
            results[0, z, t], results[1, z, t] = larger(expected, minimum), larger(upper, minimum)
        for t in range(step_count):
            occupied[z, t] = is_occupied = results[0, z, t] > 0 or is_scheduled_use[z, t]
            results[2, z, t] = math.nan
            if zone.has_standby and is_scheduled[z, t] and not is_occupied:
                at_end = larger(results[3, z, t], results[3, z, t + (t + 1 < step_count)])
                at_end -= _decay_forecast_error(results[3, z, 0], sensed, t * step_s)
                results[2, z, t] = clip(1 - at_end / OCCUPIED_PROBABILITY, 0.0, 1.0)


@exact_formula
def _decay_forecast_error(first_probability: float, sensed: float, elapsed_s: float) -> float:
    """Return what remains of the first step's probability of presence, if `sensed` refutes it."""
    if sensed != 0:
        return 0.0
    return first_probability * math.exp(-elapsed_s / _VACANCY_TIME_CONSTANT_S)
