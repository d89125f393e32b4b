"""Converts a forecasts document to series, and warns of values that are likely mistakes."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from unicodedata import normalize
from zoneinfo import ZoneInfo

import numpy as np

from building_models.arrays import Array, fill_nan
from building_models.documents.base import format_fahrenheit_hint, require_known
from building_models.documents.forecasts import Forecasts, RegularSeries, SeriesPoint, ZoneForecasts
from building_models.forecasts.persistence import PATTERN_DAYS
from building_models.messages import Message, describe_parts
from building_models.site.envelope import TEMP_TOLERANCE_K
from building_models.site.site import Site
from building_models.times import DAY_S, HOUR_S, floor_time, to_utc, to_utc_in_order
from building_models.timeseries import FOREVER_S, Series
from building_models.units import FAHRENHEIT

type SeriesKey = tuple[str, str | None]  # the field, and the zone if it is a zone's
type ForecastSeries = Mapping[SeriesKey, Series]

BUILDING_SERIES = tuple(name for name in Forecasts.model_fields if name != "zones")
ZONE_SERIES = tuple(ZoneForecasts.model_fields)
_WEATHER = ("outdoor_temp_c", "solar_w_m2", "dew_point_c")
_ONE_OFF = tuple(name for name in ZONE_SERIES if name != "occupancy")

# Currencies in which a kilowatt-hour costs well under one unit.
_LARGE_UNIT_CURRENCIES = {"USD", "EUR", "GBP", "CHF", "CAD", "AUD", "NZD", "SGD", "$", "€", "£"}
MAX_PLAUSIBLE_PRICE = 3.0
_MAX_TARIFF_MULTIPLE = 30.0
_MAX_PLAUSIBLE_C = {"outdoor_temp_c": 48.0, "dew_point_c": 32.0}
MAX_FORECAST_ERROR_K = 15.0


def read_forecasts(site: Site, forecasts: Forecasts) -> dict[SeriesKey, Series]:
    """Return every series in `forecasts`. Raises InputError for an unknown zone."""
    require_known("zones", "zone", forecasts.zones, site.zone_index)
    inputs: dict[SeriesKey, RegularSeries | list[SeriesPoint] | None] = {
        (name, None): getattr(forecasts, name) for name in BUILDING_SERIES
    }
    for zone, fields in forecasts.zones.items():
        inputs |= {(name, zone): getattr(fields, name) for name in ZONE_SERIES}
    return {
        key: _convert_regular(form, site.timezone)
        if isinstance(form, RegularSeries)
        else _convert_points(key[0], form, site.timezone)
        for key, form in inputs.items()
        if form is not None
    }


def get_forecast_window(site: Site, now: datetime) -> tuple[datetime, datetime]:
    """Return the span of posted series that a plan or a poll at `now` needs."""
    start = floor_time(now, site.step)
    return start - timedelta(days=PATTERN_DAYS + 1), start + site.building.steps * site.step


def _convert_regular(regular: RegularSeries, timezone: ZoneInfo) -> Series:
    values = np.array(regular.values, np.float64)
    start_s = to_utc(regular.start, timezone).timestamp()
    edges_s = start_s + 60.0 * regular.step_minutes * np.arange(len(values) + 1, dtype=np.float64)
    return Series.from_segments(edges_s[:-1], edges_s[1:], values, values)


def _convert_points(name: str, points: list[SeriesPoint], timezone: ZoneInfo) -> Series:
    times = to_utc_in_order((point.time for point in points), timezone)
    point_times_s = np.array([time.timestamp() for time in times])
    # Of two points at one time, the one listed later counts.
    times_s, from_end = np.unique(point_times_s[::-1], return_index=True)
    values = np.array([point.value for point in points], np.float64)[::-1][from_end]
    ends_s = np.append(times_s[1:], _compute_last_end_s(name, times_s))
    following = np.append(values[1:], np.nan) if name in _WEATHER else values
    return Series.from_segments(times_s, ends_s, values, fill_nan(following, values))


def _compute_last_end_s(name: str, times_s: Array) -> float:
    """Return when the last point ends: after the median spacing, up to a limit."""
    if name in _ONE_OFF:
        return FOREVER_S
    max_s = HOUR_S if name in _WEATHER else DAY_S
    median_s = np.median(np.diff(times_s)) if len(times_s) > 1 else max_s
    return float(times_s[-1] + min(median_s, max_s))


def list_unit_warnings(site: Site, posted: ForecastSeries) -> list[str]:
    """Warn of prices that look per MWh, weather that looks Fahrenheit, and unbounded series."""
    warnings = _list_price_warnings(site, _get_values(posted.get(("price_per_kwh", None))))
    for name, limit_c in _MAX_PLAUSIBLE_C.items():
        max_c = _get_values(posted.get((name, None))).max(initial=-np.inf)
        if max_c > limit_c:
            warnings.append(
                Message(
                    "forecast_too_hot",
                    field=name,
                    value=max_c,
                    remedy=format_fahrenheit_hint(max_c),
                )
            )
    return warnings + _list_unbounded_series_warnings(site, posted)


def list_band_warnings(site: Site, posted: ForecastSeries) -> list[str]:
    """Warn of posted comfort limits that are outside the safety envelope at any time."""
    warnings, envelope = list[str](), site.envelope
    ranges_c = {"comfort_min_c": envelope.heating_c, "comfort_max_c": envelope.cooling_c}
    for name, range_c in ranges_c.items():
        unsafe = np.zeros(len(site.zone_ids), np.bool_)
        for index, zone in enumerate(site.zone_ids):
            if len(temp_c := _get_values(posted.get((name, zone)))):
                unsafe[index] = (
                    np.abs(temp_c - np.clip(temp_c, *range_c[index])).max() > TEMP_TOLERANCE_K
                )
        if unsafe.any():
            zones = describe_parts("zone", site.zone_ids, unsafe)
            warnings.append(Message("band_end_clamped", field=name, zones=zones))
    return warnings


def list_forecast_mismatch_warnings(forecast_c: float, measured_c: float) -> list[str]:
    """Warn if `forecast_c` is far from `measured_c`, which is NaN with no outdoor sensor."""
    if not abs(forecast_c - measured_c) > MAX_FORECAST_ERROR_K:
        return []
    colder_c, warmer_c = sorted((forecast_c, measured_c))
    in_fahrenheit = abs(FAHRENHEIT.scale_to_si(warmer_c) - colder_c) < MAX_FORECAST_ERROR_K / 3
    remedy = format_fahrenheit_hint(warmer_c) if in_fahrenheit else "Check the feed and the sensor."
    return [
        Message(
            "forecast_far_from_sensor", forecast_c=forecast_c, measured_c=measured_c, remedy=remedy
        )
    ]


def _get_values(series: Series | None) -> Array:
    return series.segments[2] if series else np.empty(0)


def has_large_currency_unit(currency: str | None) -> bool:
    """Return whether MAX_PLAUSIBLE_PRICE applies. It does if `currency` is not given."""
    code = normalize("NFKC", currency or "").strip(" .").upper()
    return not code or code in _LARGE_UNIT_CURRENCIES


def _list_price_warnings(site: Site, prices: Array) -> list[str]:
    tariff = site.building.tariff
    parts = (tariff, tariff.fallback_prices)
    rates = [rate.price_per_kwh or 0.0 for part in parts for rate in (part, *part.time_of_use)]
    highest_price = max(map(abs, rates))
    magnitudes = np.abs(prices) if len(prices) else np.array([highest_price])
    limit = MAX_PLAUSIBLE_PRICE
    if not has_large_currency_unit(tariff.currency):
        limit = _MAX_TARIFF_MULTIPLE * highest_price or np.inf
    if magnitudes.max() <= limit or (typical := np.median(magnitudes)) <= limit:
        return []
    remedy = "" if tariff.currency else Message("set_currency")
    return [Message("price_too_high", price=typical, remedy=remedy)]


def _list_unbounded_series_warnings(site: Site, posted: ForecastSeries) -> list[str]:
    unbounded: dict[str, set[str]] = {}
    for (name, zone), series in posted.items():
        if zone and zone in site.zone_index and len(series) and series.end_s == FOREVER_S:
            unbounded.setdefault(name, set()).add(zone)
    return [
        Message(
            "series_without_end",
            field=name,
            zones=describe_parts("zone", sorted(zones, key=site.zone_index.__getitem__)),
        )
        for name, zones in unbounded.items()
    ]
