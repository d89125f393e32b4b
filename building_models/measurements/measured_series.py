"""Converts past readings to weather and occupancy series, and removes faulty values offline."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import batched, compress

import numpy as np

from building_models.arrays import Array, Mask
from building_models.documents.measurement import READING_FIELDS
from building_models.forecasts.filling import interpolate_outdoor_forecast_c
from building_models.forecasts.posted import MAX_FORECAST_ERROR_K, ForecastSeries, SeriesKey
from building_models.measurements.power_limits import METERS, find_power_spikes
from building_models.measurements.readings import Reading, ReadingTable
from building_models.site.site import Site
from building_models.times import HOUR_S
from building_models.timeseries import Series, build_series

FILTERED_FIELDS = (*METERS, "outdoor_temp_c")
MAX_UNCONFIRMED_OUTDOOR_C = 55.0  # A larger magnitude is valid only if a forecast confirms it.
_WEATHER = ("outdoor_temp_c", "solar_w_m2")
_READINGS_PER_TABLE = 500  # Bounds memory when readings are streamed.


def mask_suspect_values(
    site: Site, name: str, times_s: Array, values: Array, posted: ForecastSeries
) -> Array:
    """Set suspect `values` to NaN. They are sorted, in range, and of one of `FILTERED_FIELDS`."""
    known, filtered = np.flatnonzero(~np.isnan(values)), values.copy()
    if name in METERS:
        filtered[known[find_power_spikes(site.building, times_s[known], values[known])]] = np.nan
    elif len(known):
        filtered[known[_find_suspect_outdoor_temps(times_s[known], values[known], posted)]] = np.nan
    return filtered


def _find_suspect_outdoor_temps(times_s: Array, temp_c: Array, posted: ForecastSeries) -> Mask:
    """Return a mask of suspect values. A stuck run is suspect from its first value."""
    limits = READING_FIELDS["outdoor_temp_c"].valid_range
    error_k = np.abs(temp_c - interpolate_outdoor_forecast_c(posted, times_s))
    changes, gaps_s = np.diff(temp_c, prepend=np.nan) != 0, np.diff(times_s, prepend=-np.inf)
    run, held_s = np.cumsum(changes) - 1, np.minimum(gaps_s, HOUR_S) * ~changes
    stuck = np.bincount(run, held_s) >= limits.stuck_after_h * HOUR_S
    unexplained_s = np.bincount(run, held_s * (error_k > limits.max_deviation))
    stuck |= unexplained_s >= limits.unexplained_stuck_after_h * HOUR_S
    # With no forecast, a run is a spike if it starts with a jump and the next value does not
    # confirm it.
    far = np.abs(np.diff(temp_c[changes])) > limits.max_jump
    spike = np.append(False, far) & (gaps_s[changes] <= HOUR_S) & np.append(far, True)
    spike[-1] &= not spike[-2:-1].any()  # The return from a spike is not a spike.
    unlikely = np.isnan(error_k) & (spike[run] | (np.abs(temp_c) > MAX_UNCONFIRMED_OUTDOOR_C))
    suspect: Mask = stuck[run] | (error_k > MAX_FORECAST_ERROR_K) | unlikely
    return suspect


def build_measured_series(
    site: Site, readings: Iterable[Reading] | ReadingTable, *, posted: ForecastSeries | None = None
) -> ForecastSeries:
    """Build series from `readings`, oldest first. Long gaps are not filled.

    Outdoor temperatures that spike, stick or are far from the forecast in `posted` are dropped.
    """
    keys: list[SeriesKey] = [(name, None) for name in _WEATHER]
    keys += [("occupancy", zone) for zone in site.zone_ids]
    parts = [np.empty((0, 1 + len(keys)))]
    for table in [readings] if isinstance(readings, ReadingTable) else _iter_tables(site, readings):
        fields = map(table.get_valid_values, (*_WEATHER, "occupancy"))
        parts.append(np.column_stack([table.times_s, *fields]))
    times_s, columns = (rows := np.concatenate(parts).T)[0], rows[1:]
    columns[0] = mask_suspect_values(site, "outdoor_temp_c", times_s, columns[0], posted or {})
    return {
        key: series
        for key, values in compress(zip(keys, columns, strict=True), ~np.isnan(columns).all(axis=1))
        if (series := build_series(times_s, values, READING_FIELDS[key[0]].averaging))
    }


def _iter_tables(site: Site, readings: Iterable[Reading]) -> Iterator[ReadingTable]:
    return map(partial(ReadingTable, site), batched(readings, _READINGS_PER_TABLE, strict=False))


def overlay_series(older: ForecastSeries, newer: ForecastSeries) -> ForecastSeries:
    merged = {
        key: older.get(key, Series.create_empty()).merge_newer(series)
        for key, series in newer.items()
    }
    return {**older, **merged}
