"""Learns each zone's weekly occupancy from its logged counts, motion flags or CO2.

Series are (zones, steps), and NaN is missing.
"""

from collections.abc import Mapping

import numpy as np
from scipy.ndimage import uniform_filter1d

from building_models.arrays import Array, Indices, fill_nan
from building_models.calibration.imputation import average_by_hour
from building_models.forecasts.filling import forecast_occupancy, resample_zone_series
from building_models.forecasts.posted import ForecastSeries
from building_models.site.calendar import DAY_MINUTES, compute_local_minutes, match_dates
from building_models.site.site import Site
from building_models.site.zones import AIR_KG_PER_L
from building_models.thermal.heat_balance import NOMINAL_INDOOR_C, WEEK_HOURS, compute_week_hours
from building_models.times import HOUR_S, Grid

_CO2_PPM_KG_S = 0.0048 * AIR_KG_PER_L * 1e6  # one seated adult exhales 0.0048 L/s
_AIR_KG_PER_M2 = 2.7 * 1.2  # under a 2.7 m ceiling
_BASELINE_QUANTILE = 0.05  # of a sensor's readings: outdoor air, with the sensor's offset
_SMOOTHING_S = 0.75 * HOUR_S
_MIN_PRESENT_COUNT, _MIN_PRESENT_SHARE = 0.5, 0.03  # the noise of a count from CO2
_CO2_WEIGHT = 0.6
_POOLING_DAYS = 2.0  # the weight of similar days against one day of the week's own samples
_MIN_DAYS = 2.0  # of samples at an hour of the day, on similar days


def learn_occupancy(
    site: Site, signals: Mapping[str, Array], posted: ForecastSeries, grid: Grid
) -> tuple[Array, Array, Array]:
    """Return the logged head count, and by hour of the week its mean and the probability of anyone.

    Motion stands for the forecast's count. In the zones of `site.follows_occupancy`, which alone
    get a probability, it stands for at least one person, and CO2 gives the count if none is posted.
    """
    expected, week_hour = forecast_occupancy(site, posted, grid)[0], compute_week_hours(site, grid)
    counts, motion, zones = (
        signals["occupancy"],
        signals["occupied"],
        site.follows_occupancy[:, None],
    )
    people = fill_nan(counts, motion * expected)
    mean_people = average_by_hour(people, week_hour, WEEK_HOURS)
    if not zones.any():
        return people, mean_people, np.full_like(mean_people, np.nan)
    from_co2 = estimate_people_from_co2(site, signals, grid.step_s)
    while_present = np.maximum(fill_nan(from_co2, expected), 1)
    sensed = fill_nan(counts, fill_nan(motion * while_present, from_co2))
    is_posted = resample_zone_series(site, posted, "occupancy", grid).covered
    on_holiday = match_dates(
        site.building.holidays, compute_local_minutes(grid, site.timezone)[:, 0] // DAY_MINUTES
    )
    is_present = np.where(np.isnan(sensed), np.nan, sensed > 0)
    # CO2 is weak evidence of presence, so on its own it only shifts the forecast's.
    blended = _CO2_WEIGHT * is_present + (1 - _CO2_WEIGHT) * (expected > 0)
    is_present = np.where(np.isnan(counts) & np.isnan(motion), blended, is_present)
    pattern, presence = (
        _pool_by_hour(np.where(zones & ~on_holiday, values, np.nan), week_hour, grid.step_s)
        for values in (sensed, is_present)
    )
    return np.where(zones & ~is_posted, sensed, people), fill_nan(pattern, mean_people), presence


def estimate_people_from_co2(site: Site, signals: Mapping[str, Array], step_s: float) -> Array:
    """Solve each zone's CO2 balance for its head count.

        air mass * dC/dt = people * generation + airflow * (supply C - C)

    The supply air carries the CO2 of the recirculated air. A zone with no airflow reading is
    assumed to get its design ventilation.
    """
    co2_ppm, use = signals["co2_ppm"], site.use
    excess_ppm = np.full(co2_ppm.shape, np.nan)
    if not (zones := ~np.isnan(co2_ppm).all(axis=1)).any() or co2_ppm.shape[1] < 2:
        return excess_ppm
    baseline_ppm = np.nanquantile(co2_ppm[zones], _BASELINE_QUANTILE, axis=1, keepdims=True)
    excess_ppm[zones] = co2_ppm[zones] - baseline_ppm
    flow = signals["flow_kg_s"]
    sensed_flow = np.where(np.isnan(excess_ppm), 0.0, fill_nan(flow, 0.0))
    return_ppm = site.sum_by_handler(sensed_flow * fill_nan(excess_ppm, 0.0)) / np.maximum(
        site.sum_by_handler(sensed_flow), 1e-9
    )
    supply_ppm = ((1 - _estimate_outdoor_fraction(site, signals)) * return_ppm)[site.boxes.handler]
    design_kg_s = use.outdoor_air_per_person_kg_s * use.design_occupancy
    design_kg_s = (design_kg_s + use.outdoor_air_for_area_kg_s)[:, None]
    removed = fill_nan(flow * (excess_ppm - supply_ppm), design_kg_s * excess_ppm)
    stored = _AIR_KG_PER_M2 * use.area_m2[:, None] * np.gradient(excess_ppm, step_s, axis=1)
    people = (removed + stored) / _CO2_PPM_KG_S
    is_known, width = ~np.isnan(people), max(round(_SMOOTHING_S / step_s), 1)
    total, weight = (
        uniform_filter1d(values, width) for values in (fill_nan(people, 0.0), is_known * 1.0)
    )
    people = np.where(is_known, total / np.maximum(weight, 1e-9), np.nan)
    noise = np.maximum(_MIN_PRESENT_COUNT, _MIN_PRESENT_SHARE * use.design_occupancy)[:, None]
    return np.where(people < noise, 0.0, people)


def _estimate_outdoor_fraction(site: Site, signals: Mapping[str, Array]) -> Array:
    """Return (handlers, steps): the measured fraction, or else the economizer's or the minimum.

    It is 1 where the intake is a guess, since assumed recirculation would hide people.
    """
    plant, outdoor_c = site.plant, signals["outdoor_temp_c"]
    flow = np.maximum(site.sum_by_handler(fill_nan(signals["flow_kg_s"], 0.0)), 1e-9)
    minimum = np.maximum(
        plant.min_outdoor_air_kg_s[:, None] / flow, plant.outdoor_fraction[:, None]
    )
    minimum[plant.has_default_intake] = 1
    supply_c = fill_nan(signals["supply_temp_c"], plant.design_supply_c[:, None])
    mixing = (NOMINAL_INDOOR_C - supply_c) / np.maximum(NOMINAL_INDOOR_C - outdoor_c, 1e-9)
    modelled = np.maximum(
        minimum, np.where(outdoor_c < plant.economizer_below_c[:, None], mixing, 0)
    )
    return np.clip(fill_nan(signals["outdoor_air_kg_s"] / flow, modelled), 0, 1)


def _pool_by_hour(values: Array, week_hour: Indices, step_s: float) -> Array:
    """Return the mean by hour of the week.

    A few weeks give each hour only a few samples, so each is shrunk towards the same hour on the
    other weekdays, or weekend days. It is NaN where those have under _MIN_DAYS of samples.
    """
    indicator = np.eye(WEEK_HOURS)[week_hour] * step_s / HOUR_S
    is_weekend = np.arange(7) >= 5
    similar = np.kron(is_weekend[:, None] == is_weekend, np.eye(24))
    day_count, total = ~np.isnan(values) @ indicator, fill_nan(values, 0.0) @ indicator
    pooled_count = day_count @ similar
    pooled_mean = total @ similar / np.where(pooled_count > _MIN_DAYS - 1e-9, pooled_count, np.nan)
    return np.asarray((total + _POOLING_DAYS * pooled_mean) / (day_count + _POOLING_DAYS))
