"""Lists the faults in the sensors' records, and formats their warnings."""

from collections.abc import Collection, Iterator
from datetime import datetime

import numpy as np

from building_models.arrays import Array, Mask, fill_nan
from building_models.documents.measurement import READING_FIELDS
from building_models.estimation.sensor_checks import is_tracked
from building_models.estimation.state import SENSOR_TIMEOUT_S, Fault, Sensors, State
from building_models.measurements.readings import (
    Reading,
    get_sensor_ids,
    get_valid_values,
    mask_invalid_values,
)
from building_models.messages import Message, describe_parts
from building_models.site.site import Site
from building_models.times import HOUR_S

_ROOM_LIMITS = READING_FIELDS["temp_c"].valid_range
_DANGER_CONFIRMED_S = 600.0
_MIN_FAULT_DURATION_S = HOUR_S / 2  # A single invalid value is ignored without an alert.
_MAX_ARRIVAL_SKEW_S = 300.0  # Readings of one round may arrive this far apart.
_FAULT_DESCRIPTIONS = {
    Fault.ABSURD: "is not believable",
    Fault.SPIKE: "has spiked",
    Fault.STUCK: "is stuck",
    Fault.OFF_FORECAST: "is far from the forecast",
    Fault.HIGH_WHEN_EMPTY: "stays high with nobody there",
    Fault.MISSING: "has stopped",
}


def get_current_temps_c(site: Site, sensors: Sensors, now: datetime) -> Array:
    """Return each zone's last valid temperature, or NaN if it is over an hour old.

    A suspected fault never hides a dangerous temperature. One that was accepted stands while the
    sensor keeps sending, and one that was rejected as a spike counts once it has persisted.
    """
    now_s, valid_c = now.timestamp(), sensors.last_valid_c
    sent_c = mask_invalid_values(site, "temp_c", sensors.sent_c)
    persists = site.envelope.is_dangerous(sent_c) & (sensors.unchanged_s >= _DANGER_CONFIRMED_S)
    temp_c = np.where(persists, sent_c, valid_c)
    time_s = np.where(site.envelope.is_dangerous(temp_c), sensors.sent_at_s, sensors.valid_at_s)
    return np.where(now_s - time_s <= SENSOR_TIMEOUT_S, temp_c, np.nan)


def get_last_sent_times_s(site: Site, state: State) -> dict[str, dict[str, float]]:
    """Return each sensor's last report time, by tracked or box field and then by sensor id."""
    tracked = {name: row.sent_at_s for name, row in state.records.items() if is_tracked(name)}
    return {
        name: {
            sensor: at_s
            for sensor, at_s in zip(get_sensor_ids(site, name), times_s.tolist(), strict=True)
            if not np.isnan(at_s)
        }
        for name, times_s in (tracked | dict(state.box_sent_at_s)).items()
    }


def format_fault(name: str, fault: Fault, ids: Collection[str]) -> str:
    """Return text such as "co2_ppm is stuck in zone 'east'"."""
    owner = READING_FIELDS[name].owner
    where = describe_parts(owner.replace("_", " "), list(ids))
    if owner == "building":
        return Message("meter_fault", field=name, fault=_FAULT_DESCRIPTIONS[fault])
    return Message("sensor_fault", field=name, fault=_FAULT_DESCRIPTIONS[fault], parts=where)


def iter_field_faults(
    site: Site, state: State, now: datetime, *, lasting: bool = False
) -> Iterator[tuple[str, Fault, dict[str, float]]]:
    """Yield (field, fault, start time by sensor id) for all fields but `temp_c`.

    A meter's spike affects the bill, so it is reported for an hour after it ends.
    """
    now_s = now.timestamp()
    for name in filter(state.records.__contains__, READING_FIELDS):
        record, ids = state.records[name], get_sensor_ids(site, name)
        if not np.count_nonzero(np.fmax(record.fault, record.spiked_at_s) > 0):
            continue
        present = (record.fault > 0) & (now_s - record.sent_at_s <= SENSOR_TIMEOUT_S)
        if lasting:
            present &= now_s - record.suspect_since_s >= _MIN_FAULT_DURATION_S
        recently_spiked = now_s - record.spiked_at_s <= HOUR_S
        if not (present | recently_spiked).any():
            continue
        faults = np.where(present, record.fault, _encode_fault(recently_spiked, Fault.SPIKE))
        since_s = np.where(present, record.suspect_since_s, record.spiked_at_s)
        for fault in _FAULT_DESCRIPTIONS:
            if len(indices := np.flatnonzero(faults == fault)):
                yield name, fault, {ids[index]: float(since_s[index]) for index in indices}


def list_sensor_warnings(site: Site, state: State, now: datetime) -> list[str]:
    """Return a warning for each field and fault, naming the affected sensors."""
    return _list_temp_warnings(site, state, now) + [
        Message("sensor_ignored", fault=format_fault(name, fault, sensors))
        for name, fault, sensors in iter_field_faults(site, state, now)
    ]


def has_recorded_faults(state: State) -> bool:
    """Return False only if `iter_repeated_fault_warnings` has none for any reading."""
    faults = [record.fault for record in state.records.values()]
    is_flagged = np.concatenate([state.sensors.rejected, *faults]) > 0
    return bool(is_flagged.any() or _is_stuck(state.sensors).any())


def iter_repeated_fault_warnings(site: Site, state: State, reading: Reading) -> Iterator[str]:
    """Yield a warning for the values of a new `reading` that repeat a recorded fault."""
    sensors, candidates = state.sensors, []
    stuck, rejected = _is_stuck(sensors), sensors.rejected == 1
    if reading.has_field("temp_c") and (stuck | rejected).any():
        same = get_valid_values(site, reading, "temp_c") == sensors.sent_c
        candidates.append(("temp_c", Fault.STUCK, same & stuck))
        candidates.append(("temp_c", Fault.SPIKE, same & ~stuck & rejected))
    for name in filter(reading.has_field, state.records):
        if not ((record := state.records[name]).fault > 0).any():
            continue
        repeats = record.matches_fault(reading.get_raw_values(name))
        candidates += [
            (name, fault, repeats & (record.fault == fault)) for fault in _FAULT_DESCRIPTIONS
        ]
    for name, fault, mask in candidates:
        if ids := [get_sensor_ids(site, name)[index] for index in np.flatnonzero(mask)]:
            yield (
                f"{format_fault(name, fault, ids)}, so it is stored but not used. Check the sensor."
            )


def _list_temp_warnings(site: Site, state: State, now: datetime) -> list[str]:
    sensors = state.sensors
    never = np.isnan(sensors.sent_at_s)
    if never.all():
        return [Message("no_temperatures")]
    latest_s = np.fmax.reduce(sensors.sent_at_s)
    oldest_s = max(now.timestamp() - SENSOR_TIMEOUT_S, latest_s - _MAX_ARRIVAL_SKEW_S)
    missing = never | (sensors.sent_at_s <= oldest_s)
    invalid = ~missing & (sensors.rejected == 1)
    stuck = ~missing & ~invalid & _is_stuck(sensors)
    faults = {"missing": missing, "absurd": invalid, "stuck": stuck}
    return [
        Message(
            "temperature_estimated", fault=fault, zones=describe_parts("zone", site.zone_ids, zones)
        )
        for fault, zones in faults.items()
        if zones.any()
    ]


def find_persistent_temp_faults(sensors: Sensors, last_read: datetime) -> dict[str, Array]:
    """Return each zone's start time of each fault, or NaN. A zone that never reported has none."""
    read_s = last_read.timestamp()
    missing = read_s - sensors.sent_at_s > SENSOR_TIMEOUT_S
    rejected = ~missing & (sensors.rejected == 1)
    invalid = rejected & ~(read_s - sensors.valid_at_s < _MIN_FAULT_DURATION_S)
    stuck = ~missing & ~rejected & _is_stuck(sensors)
    return {
        "missing": np.where(missing, sensors.sent_at_s, np.nan),
        "absurd": np.where(invalid, fill_nan(sensors.valid_at_s, sensors.sent_at_s), np.nan),
        "stuck": np.where(stuck, sensors.sent_at_s - sensors.unchanged_s, np.nan),
    }


def _is_stuck(sensors: Sensors) -> Mask:
    is_unexplained = sensors.unexplained_s >= HOUR_S * _ROOM_LIMITS.unexplained_stuck_after_h
    return is_unexplained | (sensors.unchanged_s >= HOUR_S * _ROOM_LIMITS.stuck_after_h)


def _encode_fault(mask: Mask, fault: Fault) -> Array:
    return np.where(mask, float(fault), 0.0)
