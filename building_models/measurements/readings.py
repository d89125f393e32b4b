"""Measurements as arrays, and their valid values."""

import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property, partial
from operator import attrgetter

import numpy as np

from building_models.arrays import Array, Mask, clip_array, fill_nan
from building_models.compiled import exact_kernel, make_empty
from building_models.documents.base import require_known
from building_models.documents.measurement import (
    READING_FIELDS,
    Measurement,
    Owner,
    Rating,
    get_reading_fields,
)
from building_models.measurements.power_limits import METERS, compute_meter_limits_kw
from building_models.site.site import Site, cache_on_site
from building_models.site.zones import extract_column
from building_models.thermal.presence import IndoorAir
from building_models.times import to_utc

OCCUPANCY_MAX_AGE = timedelta(hours=2)  # so that a stale count does not keep a zone occupied
INDOOR_AIR_MAX_AGE = timedelta(hours=1)
VACANCY_DELAY = timedelta(minutes=5)  # Motion holds this long, since people sit still.
# A reading is the mean since the previous one, but does not cover an outage longer than this.
MAX_AVERAGING_INTERVAL = timedelta(hours=1)
_SUPPLY = "supply_temp_c"


@dataclass(frozen=True)
class Reading:
    """What the sensors showed at one time, as sent. NaN is a missing value, and true is 1.

    Each mapping is keyed by the name of a reading field.
    """

    time: datetime
    meters: Mapping[str, float] = field(default_factory=dict)  # the building's own fields
    zones: Mapping[str, Array] = field(default_factory=dict)  # over the site's zones
    air_handlers: Mapping[str, Array] = field(default_factory=dict)  # over its air handlers

    @property
    def supply_temp_c(self) -> Array | None:
        return self.air_handlers.get(_SUPPLY)

    @cached_property
    def digest(self) -> int:
        """Changes when a value is added or replaced.

        The supply temperature is left out, because stored digests were made without it.
        """
        arrays = [
            item for item in (*self.zones.items(), *self.air_handlers.items()) if item[0] != _SUPPLY
        ]
        parts = b"".join(name.encode() + values.tobytes() for name, values in arrays)
        return zlib.crc32(parts + repr(self.meters).encode())

    def has_field(self, name: str) -> bool:
        """Return whether the reading has a value of field `name` for any sensor."""
        return name in self.zones or name in self.meters or name in self.air_handlers

    @property
    def has_occupancy(self) -> bool:
        return self.has_field("occupancy") or self.has_field("occupied")

    def get_raw_values(self, name: str) -> Array:
        """Return the unvalidated values of field `name` as an array. The field must be present."""
        if name in self.meters:
            return np.array([self.meters[name]], np.float64)
        return self.zones[name] if name in self.zones else self.air_handlers[name]

    def drop_values(self, suspect: Mapping[str, Mask]) -> Reading:
        """Return this reading without the sensors that `suspect` masks, by field."""
        if not suspect:
            return self

        def mask_fields(fields: Mapping[str, Array]) -> dict[str, Array]:
            return {n: np.where(suspect.get(n, False), np.nan, v) for n, v in fields.items()}

        meters = {n: v for n, v in self.meters.items() if not np.any(suspect.get(n, False))}
        return Reading(
            self.time, meters, mask_fields(self.zones), air_handlers=mask_fields(self.air_handlers)
        )


class ReadingTable:
    """Readings as one (readings, sensors) array per field, built on first use. NaN is missing."""

    def __init__(self, site: Site, readings: Sequence[Reading]) -> None:
        self.site, self.readings = site, readings
        self.times_s = np.array([reading.time.timestamp() for reading in readings])
        self.fields = {name for r in readings for name in (*r.meters, *r.zones, *r.air_handlers)}
        self._raw: dict[str, Array] = {}
        self._valid: dict[str, Array] = {}

    def get_raw_values(self, name: str) -> Array:
        if name not in self._raw:
            shape = len(self.readings), count_sensors(self.site, name)
            if name in self.fields:
                group = READING_FIELDS[name].group
                missing = np.full(shape[1], np.nan) if group else np.nan
                mappings = map(attrgetter(group or "meters"), self.readings)
                rows = [mapping.get(name, missing) for mapping in mappings]
                self._raw[name] = np.array(rows, np.float64).reshape(shape)
            else:
                self._raw[name] = np.full(shape, np.nan)
        return self._raw[name]

    def get_valid_values(self, name: str) -> Array:
        if name not in self.fields:
            return self.get_raw_values(name)
        if name not in self._valid:
            self._valid[name] = mask_invalid_values(self.site, name, self.get_raw_values(name))
        return self._valid[name]


def read_measurement(site: Site, measurement: Measurement) -> Reading:
    """Convert `measurement` to arrays. Raises InputError for an unknown zone or air handler."""
    require_known("zones", "zone", measurement.zones, site.zone_index)
    require_known("air_handlers", "air handler", measurement.air_handlers, site.handler_index)
    meters = {name: getattr(measurement, name) for name in get_reading_fields("building")}
    air_handlers = [measurement.air_handlers.get(name) for name in site.handler_ids]
    return Reading(
        to_utc(measurement.time, site.timezone),
        {name: value for name, value in meters.items() if value is not None},
        _collect_columns([measurement.zones.get(name) for name in site.zone_ids], "zone"),
        air_handlers=_collect_columns(air_handlers, "air_handler"),
    )


def _collect_columns(parts: Sequence[object], owner: Owner) -> dict[str, Array]:
    columns = {name: extract_column(parts, name) for name in get_reading_fields(owner)}
    return {name: values for name, values in columns.items() if not np.isnan(values).all()}


def get_sensor_ids(site: Site, name: str) -> tuple[str, ...]:
    """Return the ids of the zones or air handlers for field `name`, or ("",) for the building."""
    owner = READING_FIELDS[name].owner
    if owner == "building":
        return ("",)
    return site.zone_ids if owner == "zone" else site.handler_ids


def count_sensors(site: Site, name: str) -> int:
    return len(get_sensor_ids(site, name))


@cache_on_site
def get_valid_range(site: Site, name: str) -> tuple[Array | float, Array | float]:
    """Return the minimum and maximum valid value of each sensor of field `name`."""
    if name in METERS:
        max_kw = compute_meter_limits_kw(site.building)[name]
        return -max_kw, max_kw
    limits = READING_FIELDS[name].valid_range
    scale = _get_rating(site, limits.rating) if limits.rating else 1.0
    return limits.low * scale, limits.high * scale + limits.headroom


def get_valid_values(site: Site, reading: Reading, name: str) -> Array:
    """Return field `name` for each sensor, with NaN where it is missing or out of range."""
    if not reading.has_field(name):
        return np.full(count_sensors(site, name), np.nan)
    return mask_invalid_values(site, name, reading.get_raw_values(name))


def mask_invalid_values(site: Site, name: str, raw_values: Array) -> Array:
    """Set out-of-range `raw_values` to NaN and clip the rest. The last axis is sensors."""
    values = _mask_outside_range(raw_values, *get_valid_range(site, name))
    clip = READING_FIELDS[name].valid_range.clip
    return clip_array(values, *clip) if clip else values


def get_valid_weather(reading: Reading, name: str) -> float:
    """Return the building-level field `name`, or NaN if it is missing or out of range."""
    limits = READING_FIELDS[name].valid_range
    value = float(reading.meters.get(name, np.nan))
    if not limits.low <= value <= limits.high:
        return np.nan
    return float(np.clip(value, *limits.clip)) if limits.clip else value


def _get_rating(site: Site, rating: Rating) -> Array:
    values: Array = getattr(site.use if rating == "design_occupancy" else site.boxes, rating)
    return values


def get_occupancy(site: Site, reading: Reading) -> Array:
    """Return each zone's count, or else its design occupancy if flagged occupied, or else NaN."""
    return merge_occupancy(site, partial(get_valid_values, site, reading))


def merge_occupancy(site: Site, get_values: Callable[[str], Array]) -> Array:
    by_flag = get_values("occupied") * np.maximum(site.use.design_occupancy, 1)
    return fill_nan(get_values("occupancy"), by_flag)


def get_latest_occupancy(site: Site, readings: Sequence[Reading], now: datetime) -> Array:
    """Return each zone's latest recent count, or 0. `readings` are oldest first."""
    recent = [r for r in readings if now - OCCUPANCY_MAX_AGE <= r.time <= now and r.has_occupancy]
    if not recent:
        return np.zeros(len(site.zone_ids))
    table = ReadingTable(site, recent)
    counts = merge_occupancy(site, table.get_valid_values)
    return np.asarray(select_latest(counts, table.times_s, 0.0)[0])


def get_latest_indoor_air(site: Site, readings: Sequence[Reading], now: datetime) -> IndoorAir:
    """Return each zone's latest recent values, or NaN. `readings` are oldest first."""
    table = ReadingTable(site, [r for r in readings if now - INDOOR_AIR_MAX_AGE <= r.time <= now])
    latest = {name: np.full(len(site.zone_ids), np.nan) for name in IndoorAir._fields}
    for name in table.fields.intersection(latest):
        latest[name] = select_latest(table.get_valid_values(name), table.times_s)[0]
    if "occupied" in table.fields:
        is_held = table.times_s > (now - VACANCY_DELAY).timestamp()
        latest["occupied"][(table.get_valid_values("occupied")[is_held] > 0).any(axis=0)] = 1
    return IndoorAir(**latest)


def select_latest(
    values: Array, times_s: Array, prior: Array | float = np.nan, prior_s: Array | float = np.nan
) -> Array:
    """Return two rows: each column's last value that is not NaN and its time, or the prior's."""
    latest = np.empty((2, values.shape[1]))
    latest[0], latest[1] = prior, prior_s
    _select_latest(latest, np.ascontiguousarray(values), times_s)
    return latest


@exact_kernel(*make_empty(2, 2, 1))
def _select_latest(latest: Array, values: Array, times_s: Array) -> None:
    for row in range(len(values)):
        for column in range(values.shape[1]):
            if not math.isnan(values[row, column]):
                latest[0, column], latest[1, column] = values[row, column], times_s[row]


def _mask_outside_range(values: Array, low: Array | float, high: Array | float) -> Array:
    return np.where((low <= values) & (values <= high), values, np.nan)
