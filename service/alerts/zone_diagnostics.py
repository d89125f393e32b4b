"""Diagnoses sensors, setpoint tracking and comfort from a building's latest readings."""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from sqlalchemy.orm import Session

from building_models.arrays import Array
from building_models.control.override_safety import Suspension
from building_models.control.overrides import apply_event_bands, apply_holds, compute_holds
from building_models.documents.measurement import READING_FIELDS
from building_models.estimation.sensor_checks import check_other_fields, check_temps
from building_models.estimation.sensor_faults import (
    find_persistent_temp_faults,
    get_current_temps_c,
    get_last_sent_times_s,
    iter_field_faults,
)
from building_models.estimation.state import Fault, State
from building_models.forecasts.filling import forecast_occupancy
from building_models.forecasts.posted import ForecastSeries, get_forecast_window
from building_models.measurements.readings import (
    OCCUPANCY_MAX_AGE,
    get_latest_occupancy,
    get_occupancy,
    get_sensor_ids,
    get_valid_values,
)
from building_models.measurements.setpoint_tracking import (
    DEVIATION_RESET_K,
    MIN_DEVIATION_DURATION,
    find_deviation_start_s,
    find_handler_deviation_start_s,
    select_in_force,
)
from building_models.site.envelope import MAX_SAFE_TEMP_C
from building_models.site.site import Site
from building_models.thermal.comfort_and_ventilation import (
    compute_band_deviation_k,
    compute_zone_requirements,
    widen_vacant_bands,
)
from building_models.times import Grid, from_seconds
from service.alerts.repository import load_active_controls, load_planned_state, load_sent_setpoints
from service.alerts.schemas import (
    ComfortSummary,
    DiagnosticsSnapshot,
    SuspendedOverride,
    make_fault_key,
)
from service.buildings.tables import BuildingRow
from service.controls.repository import load_upcoming_controls
from service.forecasts.repository import load_forecasts
from service.measurements.repository import find_first_reading_time, load_readings
from service.setpoints.service import MAX_CLOCK_SKEW

# A meter may have its own gateway, which posts about hourly.
_SENSOR_TIMEOUT = timedelta(minutes=90)
_SENSOR_TIMEOUT_BY_FIELD = {"solar_w_m2": timedelta(days=1)}  # It may be sent in daylight alone.
_REMOVED_AFTER = timedelta(days=7)
# Long enough to detect a stuck sensor without a plan's stored state.
MAX_REPLAY = timedelta(hours=8)
COMFORT_TOLERANCE_K = 0.5
_FIRST_TEMP_TIMEOUT = timedelta(hours=1)  # from the building's first reading
_UNSAFE_HYSTERESIS_K = 0.5
_ONE_SECOND = timedelta(seconds=1)


def find_missing_sensors(
    session: Session,
    building: BuildingRow,
    site: Site,
    state: State,
    until: datetime,
    previous: DiagnosticsSnapshot | None,
) -> dict[str, dict[str, datetime]]:
    """Return the last report time of each sensor that has timed out at `until`.

    The keys are `make_fault_key` and then the sensor id. Zone temperatures are excluded.
    """
    sent_s, missing = get_last_sent_times_s(site, state), {}
    for name in READING_FIELDS:
        # Without a stored plan, only the previous snapshot records a long-missing sensor.
        previous_since = (
            previous.sensor_faults.get(make_fault_key(name, Fault.MISSING), {}) if previous else {}
        )
        times = {
            sensor_id: time
            for sensor_id, time in previous_since.items()
            if sensor_id in get_sensor_ids(site, name)
        }
        times |= {sensor_id: from_seconds(at_s) for sensor_id, at_s in sent_s.get(name, {}).items()}
        timeout = _SENSOR_TIMEOUT_BY_FIELD.get(name, _SENSOR_TIMEOUT)
        if timed_out := {
            sensor: time
            for sensor, time in times.items()
            if timeout < until - time <= _REMOVED_AFTER
        }:
            missing[name] = timed_out
    # The state omits a reading that arrives after a later one was used for a plan.
    for reading in (
        load_readings(session, building, until - _SENSOR_TIMEOUT, until) if missing else ()
    ):
        for name in filter(reading.has_field, missing):
            for index in np.flatnonzero(~np.isnan(reading.get_raw_values(name))):
                missing[name].pop(get_sensor_ids(site, name)[index], None)
    return {make_fault_key(name, Fault.MISSING): sensors for name, sensors in missing.items()}


class ZoneDiagnostics(NamedTuple):
    sensor_faults: dict[str, dict[str, datetime]]
    straying: dict[str, datetime]
    untracked_handlers: dict[str, datetime]
    unsafe: dict[str, dict[str, datetime]]
    comfort: ComfortSummary | None
    suspended_overrides: list[SuspendedOverride]


class ZoneConditions(NamedTuple):
    outside_k: Array  # last reading above (+) or below (-) the band; 0 within tolerance
    suspensions: list[Suspension]


def diagnose_zones(
    session: Session,
    building: BuildingRow,
    site: Site,
    snapshot: DiagnosticsSnapshot,
    previous: DiagnosticsSnapshot | None,
) -> ZoneDiagnostics:
    """Diagnose sensors, tracking and comfort at `snapshot.read_until`, independently of plans."""
    until, now = snapshot.read_until, snapshot.checked_at
    assert until is not None
    state, people = _replay_readings(session, building, site, until)
    sensors = state.sensors
    faults = {
        name: _map_zone_times(site, since_s)
        for name, since_s in find_persistent_temp_faults(sensors, until).items()
    }
    # Without a stored plan, only the previous snapshot records a long-missing sensor.
    for zone, since in (previous.sensor_faults.get("missing", {}) if previous else {}).items():
        if zone in site.zone_index and np.isnan(sensors.sent_at_s[site.zone_index[zone]]):
            faults["missing"][zone] = since
    never_sent = np.isnan(sensors.sent_at_s) & ~np.isin(site.zone_ids, list(faults["missing"]))
    has_sensor = {zone.id: zone.has_temp_sensor for zone in site.building.zones}
    faults["missing"] = {zone: at for zone, at in faults["missing"].items() if has_sensor[zone]}
    never_sent &= [has_sensor[zone] for zone in site.zone_ids]
    first_at = find_first_reading_time(session, building.pk) if never_sent.any() else None
    if first_at and until - first_at > _FIRST_TEMP_TIMEOUT:
        faults["absent"] = _map_zone_times(site, np.where(never_sent, first_at.timestamp(), np.nan))
    for name, fault, since_by_sensor in iter_field_faults(site, state, until, lasting=True):
        faults[make_fault_key(name, fault)] = {
            sensor_id: from_seconds(at_s) for sensor_id, at_s in since_by_sensor.items()
        }
    faults |= find_missing_sensors(session, building, site, state, until, previous)
    temp_c = get_current_temps_c(site, sensors, until)
    valid_c = np.where(sensors.valid_at_s == sensors.sent_at_s, temp_c, np.nan)
    gap_k = _compute_comfort_gaps_k(session, building, site, max(until, now), temp_c, people)
    previous_since = previous.straying if previous else {}
    return ZoneDiagnostics(
        {name: zones for name, zones in faults.items() if zones},
        _find_untracked_zones(session, building, site, until, valid_c, previous_since)
        if snapshot.active
        else {},
        _find_untracked_handlers(session, building, site, until, previous)
        if snapshot.active
        else {},
        _find_unsafe_zones(site, sensors.sent_at_s, temp_c, previous),
        None if np.isnan(gap_k).all() else _summarize_comfort(site, until, gap_k),
        [
            SuspendedOverride(
                message=suspension.format_message(site),
                zones=[site.zone_ids[index] for index in np.flatnonzero(suspension.zones)],
                since=max(min(until, now), suspension.override.start),
                until=suspension.override.end,
            )
            for suspension in _find_suspensions(session, building, site, state, now)
        ],
    )


def load_zone_conditions(
    session: Session, building: BuildingRow, site: Site, until: datetime, now: datetime
) -> ZoneConditions:
    """Compare the temperatures at `until` with the bands and overrides in force at `now`."""
    state, people = _replay_readings(session, building, site, until)
    temp_c = get_current_temps_c(site, state.sensors, until)
    gap_k = _compute_comfort_gaps_k(session, building, site, max(until, now), temp_c, people)
    return ZoneConditions(gap_k, _find_suspensions(session, building, site, state, now))


def _find_suspensions(
    session: Session, building: BuildingRow, site: Site, state: State, now: datetime
) -> list[Suspension]:
    controls = load_upcoming_controls(session, building, now, now)
    if not controls.overrides:
        return []
    until = max(now, get_read_until(building, now) or now)
    readings = load_readings(session, building, now - OCCUPANCY_MAX_AGE, until)
    return state.suspend_overrides(site, controls, until, readings)[1]


def _replay_readings(
    session: Session, building: BuildingRow, site: Site, until: datetime
) -> tuple[State, Array]:
    """Return the last plan's sensor state advanced to `until`, and each zone's occupant count."""
    state, complete = load_planned_state(session, building, site)
    if state and complete and state.read_until == until:
        return state, _get_sensed_people(state, until)
    since = until - MAX_REPLAY
    if state and state.read_until and state.read_until <= until:
        since = max(since, state.read_until)
    else:
        state = State.create_initial(site, until)
    readings = [
        reading
        for reading in load_readings(session, building, since, until)
        if (reading.time, reading.digest) != (state.read_until, state.read_digest)
    ]
    forecasts: ForecastSeries = {}
    if any(
        reading.has_field("outdoor_temp_c") or reading.has_field("co2_ppm") for reading in readings
    ):
        forecasts = load_forecasts(session, building, *get_forecast_window(site, until))
    state, readings = check_other_fields(site, state, readings, forecasts)
    state = state.update_excursions(site, readings)
    sent_setpoints = (
        load_sent_setpoints(session, building, site, readings[0].time, until) if readings else []
    )
    for reading in readings:
        in_force = select_in_force(sent_setpoints, reading.time - _ONE_SECOND, reading.time)
        if in_force and in_force[-1].active:
            setpoints_c = (
                in_force[-1].zones["heating_setpoint_c"],
                in_force[-1].zones["cooling_setpoint_c"],
            )
        else:
            # The BMS's own setpoints are unknown, so any comfortable value may be one.
            assumed_c = np.clip(get_valid_values(site, reading, "temp_c"), *site.use.occupied_c.T)
            setpoints_c = assumed_c, assumed_c
        state = replace(state, sensors=check_temps(site, state, reading, setpoints_c)[1])
    counted = np.zeros(len(site.zone_ids), bool)
    for reading in readings:
        counted |= ~np.isnan(get_occupancy(site, reading))
    return state, np.where(
        counted, get_latest_occupancy(site, readings, until), _get_sensed_people(state, until)
    )


def _get_sensed_people(state: State, until: datetime) -> Array:
    """Return each zone's recent occupancy, or NaN, so that 0 means sensed to be vacant."""
    is_recent = state.sensors.counted_at_s >= (until - OCCUPANCY_MAX_AGE).timestamp()
    return np.where(is_recent, state.sensors.people, np.nan)


def _find_untracked_zones(
    session: Session,
    building: BuildingRow,
    site: Site,
    until: datetime,
    temp_c: Array,
    previous_since: dict[str, datetime],
) -> dict[str, datetime]:
    """Return since when each zone has not tracked its setpoints. Exits early if all are in band."""
    latest = load_sent_setpoints(session, building, site, until, until)
    if not latest:
        return {}
    band_c = latest[-1].zones["heating_setpoint_c"], latest[-1].zones["cooling_setpoint_c"]
    if not (np.abs(compute_band_deviation_k(temp_c, *band_c)) > DEVIATION_RESET_K).any():
        return {}
    was_straying = np.array([zone in previous_since for zone in site.zone_ids])

    def find_within(span: timedelta) -> dict[str, datetime]:
        readings = load_readings(session, building, until - span, until)
        sent_setpoints = load_sent_setpoints(session, building, site, until - span, until)
        since_s = find_deviation_start_s(site, readings, sent_setpoints, was_straying)
        return _map_zone_times(site, np.where(np.isnan(temp_c), np.nan, since_s))

    untracked = find_within(2 * MIN_DEVIATION_DURATION)
    if untracked.keys() - previous_since.keys():
        untracked = find_within(MAX_REPLAY)  # To find the start time.
    return untracked | {
        zone: previous_since[zone] for zone in untracked.keys() & previous_since.keys()
    }


def _find_untracked_handlers(
    session: Session,
    building: BuildingRow,
    site: Site,
    until: datetime,
    previous: DiagnosticsSnapshot | None,
) -> dict[str, datetime]:
    """Return since when each air handler has missed its outdoor airflow or duct pressure."""
    if not (site.plant.controls_outdoor_air | site.plant.controls_duct_pressure).any():
        return {}
    since = until - 3 * MIN_DEVIATION_DURATION
    starts_s = find_handler_deviation_start_s(
        site,
        load_readings(session, building, since, until),
        load_sent_setpoints(session, building, site, since, until),
    )
    previous_since = previous.untracked_handlers if previous else {}
    return {
        name: previous_since.get(name, from_seconds(start_s))
        for name, start_s in zip(site.handler_ids, starts_s.tolist(), strict=True)
        if not np.isnan(start_s)
    }


def _find_unsafe_zones(
    site: Site, sent_at_s: Array, temp_c: Array, previous: DiagnosticsSnapshot | None
) -> dict[str, dict[str, datetime]]:
    """Return since when each zone has been unsafe, by `cold` or `hot`."""
    below_k, above_k = site.envelope.min_safe_temp_c - temp_c, temp_c - MAX_SAFE_TEMP_C
    unsafe_zones = {}
    for direction, beyond_k in ("cold", below_k), ("hot", above_k):
        previous_since = previous.unsafe.get(direction, {}) if previous else {}
        was_unsafe = np.array([zone in previous_since for zone in site.zone_ids])
        unsafe = (beyond_k > 0) | (was_unsafe & (beyond_k > -_UNSAFE_HYSTERESIS_K))
        if zones := _map_zone_times(site, np.where(unsafe, sent_at_s, np.nan)):
            unsafe_zones[direction] = {
                zone: previous_since.get(zone, since) for zone, since in zones.items()
            }
    return unsafe_zones


def _compute_comfort_gaps_k(
    session: Session,
    building: BuildingRow,
    site: Site,
    time: datetime,
    temp_c: Array,
    people: Array,
) -> Array:
    if np.isnan(temp_c).all():
        return temp_c
    forecasts = load_forecasts(session, building, *get_forecast_window(site, time))
    grid = Grid.from_time(time, site.step, 1)
    present = np.fmax(forecast_occupancy(site, forecasts, grid)[0], people[:, None])
    required = compute_zone_requirements(site, forecasts, grid, present)
    required = widen_vacant_bands(site, required, people[:, None] == 0)
    controls, at_s = load_active_controls(session, building, time), np.array([time.timestamp()])
    required = apply_event_bands(required, controls, at_s, at_s)
    if controls.overrides or controls.events:
        supply_c = site.plant.design_supply_c[:, None]
        required = apply_holds(site, required, compute_holds(site, controls, at_s), supply_c)
    gap_k = compute_band_deviation_k(
        temp_c, required.comfort_min_c[:, 0], required.comfort_max_c[:, 0]
    )
    return np.where(np.abs(gap_k) <= COMFORT_TOLERANCE_K, 0.0, gap_k)


def _summarize_comfort(site: Site, until: datetime, gap_k: Array) -> ComfortSummary:
    worst = int(np.nanargmax(np.abs(gap_k)))
    return ComfortSummary(
        time=until,
        zones_read=int((~np.isnan(gap_k)).sum()),
        too_warm=int((gap_k > 0).sum()),
        too_cold=int((gap_k < 0).sum()),
        worst_zone=site.zone_ids[worst] if gap_k[worst] else None,
        worst_k=round(float(gap_k[worst]), 2),
    )


def _map_zone_times(site: Site, since_s: Array) -> dict[str, datetime]:
    zones = np.flatnonzero(~np.isnan(since_s))
    return {site.zone_ids[zone]: from_seconds(float(since_s[zone])) for zone in zones}


def get_read_until(building: BuildingRow, now: datetime) -> datetime | None:
    return building.measured_at and min(building.measured_at, now + MAX_CLOCK_SKEW)
