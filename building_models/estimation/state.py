"""The estimated state of a building, with its sensors' fault history."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from building_models.arrays import Array, Mask, fill_nan, reindex_rows
from building_models.control.override_safety import (
    MissingReadings,
    Suspension,
    suspend_overrides,
    track_excursions,
)
from building_models.control.overrides import Controls
from building_models.documents.measurement import READING_FIELDS
from building_models.estimation.kalman import AIR, MASS, KalmanEstimate, build_initial_covariance
from building_models.estimation.meter_errors import LoadErrors, Overshoot
from building_models.measurements.readings import (
    INDOOR_AIR_MAX_AGE,
    OCCUPANCY_MAX_AGE,
    Reading,
    ReadingTable,
    get_latest_indoor_air,
    get_occupancy,
    get_valid_values,
)
from building_models.site.site import Site
from building_models.stored_keys import dump_fields, load_fields, store_as
from building_models.thermal.presence import IndoorAir
from building_models.times import HOUR_S, format_iso

SENSOR_TIMEOUT_S = HOUR_S
_FORMAT = 1
# Stored by position, so add new ones last.
_SCALARS = ("outdoor_temp_c", "outdoor_at_s", "outdoor_dew_point_c", "follows_run")
_RECORD_PREFIX = "record."  # before a field's name, among the stored arrays
_SENT_AT_PREFIX = "sent_at."
OCCUPANCY_RISE_PPM = 200.0


def _make_nan() -> Array:
    return np.array(np.nan)


@store_as(
    "sent_c rejected unchanged_s unexplained_s sent_at_s believed_at_s:valid_at_s "
    "first_believed_at_s:first_valid_at_s people counted_at_s co2_ppm co2_ppm_at_s "
    "humidity_percent humidity_percent_at_s surprise_k:mean_innovation_k believed_c:valid_c "
    "occupancy occupancy_at_s occupied occupied_at_s"
)
@dataclass(frozen=True, kw_only=True, eq=False)
class Sensors:
    """The record of each zone's sensors. Times are epoch seconds, and NaN is never."""

    sent_c: Array  # the last temperature sent, valid or not
    rejected: Array  # 1 if it was invalid
    unchanged_s: Array  # how long it has stayed exactly the same
    unexplained_s: Array  # the part of that time in which no thermostat was holding it there
    sent_at_s: Array
    valid_at_s: Array
    first_valid_at_s: Array
    people: Array
    counted_at_s: Array
    # These are NaN in states stored by older releases.
    co2_ppm: Array = field(default_factory=_make_nan)
    co2_ppm_at_s: Array = field(default_factory=_make_nan)
    humidity_percent: Array = field(default_factory=_make_nan)
    humidity_percent_at_s: Array = field(default_factory=_make_nan)
    # the moving average of |measured - predicted|
    mean_innovation_k: Array = field(default_factory=_make_nan)
    valid_c: Array = field(default_factory=_make_nan)  # the value at `valid_at_s`
    # `people` merges these two readings.
    occupancy: Array = field(default_factory=_make_nan)
    occupancy_at_s: Array = field(default_factory=_make_nan)
    occupied: Array = field(default_factory=_make_nan)
    occupied_at_s: Array = field(default_factory=_make_nan)

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            if values.shape != self.sent_c.shape:
                vars(self)[name] = np.broadcast_to(values, self.sent_c.shape)

    @property
    def last_valid_c(self) -> Array:
        """The last accepted temperature, also for a stored state that has no `valid_c`."""
        return np.where(self.valid_at_s == self.sent_at_s, self.sent_c, self.valid_c)


class Fault(IntEnum):
    """Why a sensor is suspect. The numbers are stored."""

    NONE = 0
    ABSURD = 1
    SPIKE = 2
    STUCK = 3
    OFF_FORECAST = 4
    HIGH_WHEN_EMPTY = 5
    MISSING = 6


class FieldRecord(NamedTuple):
    """The record of one field's sensors, other than zone temperatures. NaN is never.

    It is stored by position.
    """

    sent: Array  # the last value, valid or not
    sent_at_s: Array
    level: Array  # the last valid value; CO2's steady level; a meter's recent high
    unchanged_s: Array
    unexplained_s: Array  # how long it has contradicted the forecast, the occupancy or its level
    fault: Array
    suspect_since_s: Array
    spiked_at_s: Array  # when a meter last had an outlier that it recovered from

    def matches_fault(self, values: Array) -> Mask:
        """Return which `values` repeat a persistent fault. A further CO2 rise indicates people."""
        high = (self.fault == Fault.HIGH_WHEN_EMPTY) & (values <= self.level + OCCUPANCY_RISE_PPM)
        matches: Mask = high | ((self.fault == Fault.STUCK) & (values == self.sent))
        return matches


@dataclass(frozen=True, kw_only=True, eq=False)
class State:
    zone_ids: tuple[str, ...]
    kalman_estimate: KalmanEstimate
    sensors: Sensors
    reading_estimate: KalmanEstimate | None = None  # just after the last reading's correction
    read_digest: int = 0  # of that reading
    outdoor_temp_c: float = np.nan  # the outdoor sensor's last value, and its time
    outdoor_at_s: float = np.nan
    overshoot: Overshoot = Overshoot()  # noqa: RUF009
    outdoor_dew_point_c: float = np.nan
    follows_run: float = np.nan  # the share of requests to run that fans have lately met
    load_errors: LoadErrors | None = None
    records: Mapping[str, FieldRecord] = field(default_factory=dict)  # by reading field
    handler_ids: tuple[str, ...] = ()
    # By field, when each box's sensor last sent a value. Cheaper than a full record.
    box_sent_at_s: Mapping[str, Array] = field(default_factory=dict)
    excursions: Array | None = None  # see `track_excursions`

    @property
    def time(self) -> datetime:
        return self.kalman_estimate.time

    @property
    def temp_c(self) -> Array:
        return self.kalman_estimate.mean[:, AIR]

    @property
    def mass_temp_c(self) -> Array:
        return self.kalman_estimate.mean[:, MASS]

    @property
    def read_until(self) -> datetime | None:
        return self.reading_estimate.time if self.reading_estimate else None

    @classmethod
    def create_initial(cls, site: Site, time: datetime) -> State:
        """Return a state with every zone in the middle of its occupied band."""
        middle_c = site.use.occupied_c.mean(axis=1)
        nan_fields = {
            sensor_field.name: np.full_like(middle_c, np.nan) for sensor_field in fields(Sensors)
        }
        kalman_estimate = KalmanEstimate(
            time, np.outer(middle_c, [1, 1, 0, 0]), build_initial_covariance(site)
        )
        return cls(
            zone_ids=site.zone_ids,
            handler_ids=site.handler_ids,
            kalman_estimate=kalman_estimate,
            sensors=Sensors(**nan_fields),
        )

    def remap_to_site(self, site: Site) -> State:
        """Reindex for another version of the building. New zones start at the others' mean."""
        if (self.zone_ids, self.handler_ids) == (site.zone_ids, site.handler_ids):
            return self

        def reindex_zones(values: Array) -> Array:
            return reindex_rows(values, self.zone_ids, site.zone_ids)

        def reindex_record(name: str, record: FieldRecord) -> FieldRecord:
            owner = READING_FIELDS[name].owner
            if owner == "air_handler":
                return FieldRecord(
                    *(reindex_rows(v, self.handler_ids, site.handler_ids) for v in record)
                )
            return FieldRecord(*map(reindex_zones, record)) if owner == "zone" else record

        def reindex_estimate(estimate: KalmanEstimate) -> KalmanEstimate:
            mean = fill_nan(reindex_zones(estimate.mean), estimate.mean.mean(axis=0) * [1, 1, 0, 0])
            covariance = fill_nan(
                reindex_zones(estimate.covariance), build_initial_covariance(site)
            )
            return KalmanEstimate(estimate.time, mean, covariance)

        return replace(
            self,
            zone_ids=site.zone_ids,
            handler_ids=site.handler_ids,
            records={name: reindex_record(name, record) for name, record in self.records.items()},
            box_sent_at_s={
                name: reindex_zones(times_s) for name, times_s in self.box_sent_at_s.items()
            },
            excursions=None if self.excursions is None else reindex_zones(self.excursions),
            kalman_estimate=reindex_estimate(self.kalman_estimate),
            reading_estimate=self.reading_estimate and reindex_estimate(self.reading_estimate),
            sensors=Sensors(
                **{name: reindex_zones(values) for name, values in vars(self.sensors).items()}
            ),
        )

    def update_excursions(self, site: Site, readings: Sequence[Reading]) -> State:
        """Apply the readings from `read_until` on, oldest first.

        Any temperature in the valid range counts, even a suspected spike: a needless suspension
        only returns a zone to normal control.
        """
        since = self.read_until
        if not (readings := [r for r in readings if since is None or r.time >= since]):
            return self
        table = ReadingTable(site, readings)
        temp_c, co2_ppm = map(table.get_valid_values, ("temp_c", "co2_ppm"))
        if (co2_record := self.records.get("co2_ppm")) is not None:
            co2_ppm = np.where(co2_record.matches_fault(co2_ppm), np.nan, co2_ppm)
        excursions = track_excursions(site, self.excursions, table.times_s, temp_c, co2_ppm)
        return replace(self, excursions=excursions)

    def suspend_overrides(
        self, site: Site, controls: Controls, now: datetime, readings: Sequence[Reading] = ()
    ) -> tuple[Controls, list[Suspension]]:
        """Return `controls` without the unsafe overrides, and those.

        `readings` are those of the last OCCUPANCY_MAX_AGE, if the state may lack some.
        """
        if not controls.overrides:
            return controls, []
        sensors, people = self.sensors, self.get_people(now)
        valid_at_s = sensors.valid_at_s
        suspect_c = np.where(valid_at_s == sensors.sent_at_s, np.nan, sensors.sent_c)
        for reading in readings:
            people = fill_nan(get_occupancy(site, reading), people)
            temp_c = get_valid_values(site, reading, "temp_c")
            is_valid = ~np.isnan(temp_c) & (temp_c != suspect_c)
            valid_at_s = np.fmax(valid_at_s, np.where(is_valid, reading.time.timestamp(), np.nan))
        latest_air = self.mask_suspect_values(get_latest_indoor_air(site, readings, now))
        co2_ppm = fill_nan(latest_air.co2_ppm, self.get_indoor_air(now).co2_ppm)
        missing = MissingReadings(
            people * np.isnan(co2_ppm), now.timestamp() - valid_at_s > SENSOR_TIMEOUT_S
        )
        excursions = self.update_excursions(site, readings).excursions
        return suspend_overrides(site, controls, excursions, missing)

    def get_people(self, now: datetime) -> Array:
        """Return each zone's latest occupancy, or 0 if it has no recent value."""
        age_s = now.timestamp() - self.sensors.counted_at_s
        return np.where(age_s <= OCCUPANCY_MAX_AGE.total_seconds(), self.sensors.people, 0.0)

    def get_indoor_air(self, now: datetime) -> IndoorAir:
        """Return each zone's latest readings, or NaN if they are stale."""
        oldest_s, values = (now - INDOOR_AIR_MAX_AGE).timestamp(), vars(self.sensors)
        names = IndoorAir._fields
        recent = (np.where(values[f"{n}_at_s"] >= oldest_s, values[n], np.nan) for n in names)
        return self.mask_suspect_values(IndoorAir(*recent))

    def mask_suspect_values(self, air: IndoorAir) -> IndoorAir:
        """Return `air` with NaN for faulty sensors."""
        values = air._asdict()
        for name in values.keys() & self.records.keys():
            values[name] = np.where(
                self.records[name].matches_fault(values[name]), np.nan, values[name]
            )
        return IndoorAir(**values)

    def to_parts(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Serialize to arrays and JSON metadata. `from_parts` is the exact inverse."""
        estimates = [
            self.kalman_estimate,
            *([self.reading_estimate] if self.reading_estimate else []),
        ]
        arrays = {
            "means": np.array([estimate.mean for estimate in estimates]),
            "covariances": np.array([estimate.covariance for estimate in estimates]),
            "scalars": np.array([getattr(self, name) for name in _SCALARS]),
            "overshoot": np.array(self.overshoot),
        }
        if (errors := self.load_errors) is not None:
            arrays["load_errors"] = np.append(errors.usual_kw, errors[1:])
        arrays |= {_RECORD_PREFIX + name: np.array(record) for name, record in self.records.items()}
        arrays |= {_SENT_AT_PREFIX + name: times_s for name, times_s in self.box_sent_at_s.items()}
        if self.excursions is not None:
            arrays["excursions"] = self.excursions
        metadata = {
            "format": _FORMAT,
            "times": [format_iso(estimate.time) for estimate in estimates],
            "zone_ids": self.zone_ids,
            "handler_ids": self.handler_ids,
            "read_digest": self.read_digest,
        }
        return arrays | dump_fields(self.sensors), metadata

    @classmethod
    def from_parts(cls, arrays: Mapping[str, Array], metadata: Mapping[str, Any]) -> State:
        if metadata["format"] != _FORMAT:
            raise ValueError(f"State format {metadata['format']} needs a newer zoneflow.")
        times = map(datetime.fromisoformat, metadata["times"])
        kalman_estimate, *as_read = map(
            KalmanEstimate, times, arrays["means"], arrays["covariances"], strict=False
        )
        errors = None
        if (stored := arrays.get("load_errors")) is not None:
            errors = LoadErrors(stored[:-2].reshape(-1, 24), *stored[-2:].tolist())

        def select_fields(prefix: str) -> list[tuple[str, Array]]:
            names = [name for name in READING_FIELDS if prefix + name in arrays]
            return [(name, arrays[prefix + name]) for name in names]

        return cls(
            zone_ids=tuple(metadata["zone_ids"]),
            kalman_estimate=kalman_estimate,
            reading_estimate=as_read[0] if as_read else None,
            read_digest=metadata["read_digest"],
            overshoot=Overshoot(*arrays["overshoot"].tolist()),
            sensors=load_fields(Sensors, arrays),
            load_errors=errors,
            handler_ids=tuple(metadata.get("handler_ids", ())),
            records={name: FieldRecord(*rows) for name, rows in select_fields(_RECORD_PREFIX)},
            box_sent_at_s=dict(select_fields(_SENT_AT_PREFIX)),
            excursions=arrays.get("excursions"),
            **dict(zip(_SCALARS, arrays["scalars"].tolist(), strict=False)),
        )
