"""Alert rules. None reads the database, so evaluating a whole fleet is fast."""

from collections.abc import Collection
from datetime import datetime, timedelta

from building_models.documents.measurement import READING_FIELDS
from building_models.estimation.sensor_faults import format_fault
from building_models.messages import MAX_LISTED, Message, describe_parts
from service.alerts.schemas import (
    AlertKind,
    AlertSeverity,
    DiagnosticsSnapshot,
    Finding,
    ProblemSummary,
    parse_fault_key,
)
from service.buildings.tables import BuildingRow
from service.setpoints.service import FRESH_STEPS

# By then the last poll response has expired, even allowing for the delay in recording a poll.
POLL_TIMEOUT_STEPS, MIN_POLL_TIMEOUT = 2, timedelta(minutes=10)
READING_TIMEOUT = timedelta(hours=1)  # Plus one step, so that hourly readings suffice.
_MINUTE = timedelta(minutes=1)
# These may be posted for daylight or working hours alone.
FORECAST_GRACE = {"solar_w_m2": timedelta(days=1), "occupancy": timedelta(days=4)}
SENSOR_FAULTS = {
    "absent": "has not arrived",
    "missing": "has stopped",
    "absurd": "is not believable",
    "stuck": "is stuck",
}
# Message and remedy, by the client's last `holds_points`. None: no client has reported.
POLLING_STOPPED_TEXTS = {
    None: (
        "The BMS has stopped asking for setpoints, and may still hold the last ones it got.",
        "Check that it is back on its own control. Then check its gateway, network and key.",
    ),
    True: (
        "The BACnet client stopped polling while it held points. If its machine is down, "
        "controllers without a verified heartbeat still hold its last values.",
        "Check its machine, network and key, or run `zoneflow bacnet-client` with --release from "
        "another machine.",
    ),
    False: (
        "The BACnet client has stopped polling. It held no points at its last report.",
        "Check its machine, network and key.",
    ),
}
CLIENT_PROBLEMS = {
    "refused": (
        AlertKind.WRITES_REFUSED,
        "The BACnet client cannot use some points",
        "Check their rows in the points file, and what each controller allows.",
    ),
    "outranked": (
        AlertKind.WRITES_OUTRANKED,
        "Something else commands points ahead of zoneflow",
        "Release the override in the BMS if it is no longer wanted.",
    ),
    "unreachable": (
        AlertKind.CONTROLLERS_UNREACHABLE,
        "Controllers do not answer the BACnet client",
        "Check their power and network, and their addresses in the points file.",
    ),
    "unreleased": (
        AlertKind.POINTS_UNRELEASED,
        "Points may still hold zoneflow's last values",
        "Run `zoneflow bacnet-client` with --release, or release its priority in the BMS.",
    ),
    "mismatched": (
        AlertKind.POINTS_MISMATCHED,
        "Points no longer match the points file, so they are neither read nor written",
        "Run `zoneflow bacnet-client` with --discover and --review, then restart it.",
    ),
}


def evaluate_rules(
    building: BuildingRow, snapshot: DiagnosticsSnapshot, now: datetime
) -> list[Finding]:
    """Return the findings to alert on. In mode `off`, only unreleased points and faults."""
    problems, is_on = find_problems(building, snapshot, now), building.control_mode != "off"
    findings = [item for item in problems if is_on or item.kind == AlertKind.POINTS_UNRELEASED]
    return findings + _check_equipment_faults(building, now)


def find_problems(
    building: BuildingRow, snapshot: DiagnosticsSnapshot, now: datetime
) -> list[Finding]:
    """Return every alert condition that holds, including those that mode `off` suppresses."""
    results = [
        None if building.control_mode == "off" else _check_plans(building, snapshot, now),
        _check_polling(building, snapshot, now),
        _check_forecasts(snapshot, now),
        _check_feeds(building),
        _check_overrides(snapshot, now),
        _check_comfort_band(snapshot),
    ]
    if has_fresh_readings(building, now):
        zone_rules = _check_sensors, _check_tracking, _check_unsafe_zones
        results += [rule(snapshot) for rule in zone_rules]
    else:
        results.append(_check_readings(building))  # Stale readings cannot diagnose the zones.
    return [finding for finding in results if finding] + _check_client_problems(building)


def has_fresh_readings(building: BuildingRow, now: datetime) -> bool:
    timeout = READING_TIMEOUT + _get_step(building)
    return building.measured_at is not None and now - building.measured_at <= timeout


def is_polled(building: BuildingRow, now: datetime) -> bool:
    timeout = max(POLL_TIMEOUT_STEPS * _get_step(building), MIN_POLL_TIMEOUT)
    return building.polled_at is not None and now - building.polled_at <= timeout


def _check_plans(
    building: BuildingRow, snapshot: DiagnosticsSnapshot, now: datetime
) -> Finding | None:
    last_planned_at = building.planned_at or snapshot.on_since
    if not building.simulated:
        last_planned_at = max(last_planned_at, snapshot.on_since)
    step = _get_step(building)
    is_late, due_at = now - last_planned_at >= FRESH_STEPS * step, min(last_planned_at + step, now)
    if building.failures_in_a_row:
        return Finding(
            AlertKind.PLANS_FAILING,
            _get_severity(snapshot) if is_late else AlertSeverity.WARNING,
            due_at,
            f"Planning is failing: {building.last_failure}.",
            "The BMS is served the last plan, and then the comfort band. Undo the latest change "
            "to the building or its forecasts; the service's log has the details.",
        )
    if is_late and not building.simulated:
        return Finding(
            AlertKind.PLAN_OVERDUE,
            _get_severity(snapshot),
            due_at,
            "No plan has been made for two steps or more.",
            "Check that a zoneflow process runs with ZONEFLOW_SCHEDULER on, and is not overloaded.",
        )
    return None


def _check_polling(
    building: BuildingRow, snapshot: DiagnosticsSnapshot, now: datetime
) -> Finding | None:
    if building.polled_at is None or is_polled(building, now):
        return None
    holds_points = (building.client_state or {}).get("holds_points")
    return Finding(
        AlertKind.POLLING_STOPPED,
        _get_severity(snapshot),
        building.polled_at,
        *POLLING_STOPPED_TEXTS[holds_points],
    )


def _check_readings(building: BuildingRow) -> Finding | None:
    if building.measured_at is None or not building.reads_live:
        return None
    return Finding(
        AlertKind.READINGS_STOPPED,
        AlertSeverity.WARNING,
        building.measured_at,
        "Readings have stopped, so plans rest on the model's estimates alone.",
        "Check the gateway that posts measurements, its key and its clock.",
    )


def _check_forecasts(snapshot: DiagnosticsSnapshot, now: datetime) -> Finding | None:
    ended = {
        name: end
        for name, end in snapshot.forecast_ends.items()
        if now > end + FORECAST_GRACE.get(name, timedelta())
    }
    if not ended:
        return None
    return Finding(
        AlertKind.FORECASTS_STALE,
        AlertSeverity.WARNING,
        min(ended.values()),
        Message("forecasts_ended", fields=list(ended)),
        "Check the feed that posts them, or withdraw a series that is no longer sent.",
    )


def _check_feeds(building: BuildingRow) -> Finding | None:
    if not (failing := building.failing_feeds):
        return None
    return Finding(
        AlertKind.FEEDS_FAILING,
        AlertSeverity.WARNING,
        min(datetime.fromisoformat(failure["since"]) for failure in failing.values()),
        " ".join(f"The feed '{name}' fails. {feed['cause']}" for name, feed in failing.items()),
        "Plans go on with what was last fetched, and it is tried again, less and less often.",
    )


def _check_sensors(snapshot: DiagnosticsSnapshot) -> Finding | None:
    if not (faults := snapshot.sensor_faults):
        return None
    sentences, zones = [], dict[str, datetime]()
    for key, sensors in faults.items():
        if key in SENSOR_FAULTS:
            name = "temp_c"
            text = Message(
                "faulty_temperature", fault=SENSOR_FAULTS[key], zones=_describe_zones(sensors)
            )
        else:
            name, fault = parse_fault_key(key)
            text = Message("faulty_reading", fault=format_fault(name, fault, sensors))
        sentences.append(text)
        if READING_FIELDS[name].owner == "zone":
            zones |= sensors
    remedy = (
        "Check the sensor and its point in the BMS. Meanwhile the model or the forecast stands in."
    )
    if faults.keys() & {"absent", "missing"}:
        remedy += " If a zone has no sensor, set its `has_temp_sensor` to false."
    return Finding(
        AlertKind.BAD_SENSORS,
        AlertSeverity.WARNING,
        min(min(sensors.values()) for sensors in faults.values()),
        Message("sentences", sentences=sentences),
        remedy,
        tuple(zones),
    )


def _check_tracking(snapshot: DiagnosticsSnapshot) -> Finding | None:
    if not (snapshot.active and (snapshot.straying or snapshot.untracked_handlers)):
        return None
    parts = {"zone": snapshot.straying, "air handler": snapshot.untracked_handlers}
    where = " and ".join(describe_parts(kind, list(ids)) for kind, ids in parts.items() if ids)
    return Finding(
        AlertKind.NOT_FOLLOWING,
        AlertSeverity.WARNING,
        min(since for ids in parts.values() for since in ids.values()),
        f"Setpoints have not been followed for an hour or more in {where}.",
        "Look for a local override in the BMS, a stuck damper or reheat valve, or an air handler "
        "that is off or short of capacity.",
        tuple(snapshot.straying),
    )


def _check_unsafe_zones(snapshot: DiagnosticsSnapshot) -> Finding | None:
    if not (unsafe := snapshot.unsafe):
        return None
    return Finding(
        AlertKind.UNSAFE_TEMPERATURE,
        AlertSeverity.CRITICAL,
        min(min(zones.values()) for zones in unsafe.values()),
        " ".join(
            f"It is dangerously {direction} in {_describe_zones(zones)}."
            for direction, zones in unsafe.items()
        ),
        "Send someone to look. Check the plant, the zone's overrides and its sensor.",
        tuple(zone for zones in unsafe.values() for zone in zones),
    )


def _check_overrides(snapshot: DiagnosticsSnapshot, now: datetime) -> Finding | None:
    suspended = [override for override in snapshot.suspended_overrides if now < override.until]
    if not suspended:
        return None
    sentences = [override.message for override in suspended[:MAX_LISTED]]
    if len(suspended) > MAX_LISTED:
        sentences.append(f"Further overrides suspended: {len(suspended) - MAX_LISTED:,}.")
    return Finding(
        AlertKind.OVERRIDES_SUSPENDED,
        _get_severity(snapshot),
        min(override.since for override in suspended),
        " ".join(sentences),
        "Check the zone, and cancel or change the override. Otherwise it applies again when the "
        "zone has recovered.",
        tuple(dict.fromkeys(zone for override in suspended for zone in override.zones)),
    )


def _check_comfort_band(snapshot: DiagnosticsSnapshot) -> Finding | None:
    if not (zones := snapshot.clamped_band_zones):
        return None
    return Finding(
        AlertKind.BAND_OUTSIDE_ENVELOPE,
        AlertSeverity.WARNING,
        snapshot.checked_at,
        f"The comfort band of {_describe_zones(zones)} is outside the safety envelope, so "
        "other setpoints "
        "are served.",
        "Check the band's unit. If the band is right, give the zone its own ranges in `safety`.",
        tuple(zones),
    )


def _check_client_problems(building: BuildingRow) -> list[Finding]:
    results = []
    for name, document in (building.client_problems or {}).items():
        kind, description, remedy = CLIENT_PROBLEMS[name]
        summary = ProblemSummary.model_validate(document)
        severity = (
            AlertSeverity.CRITICAL if kind == AlertKind.POINTS_UNRELEASED else AlertSeverity.WARNING
        )
        message, zones = f"{description}: {summary.cases}.", tuple(summary.zones)
        results.append(Finding(kind, severity, summary.since, message, remedy, zones))
    return results


def _check_equipment_faults(building: BuildingRow, now: datetime) -> list[Finding]:
    """These are not among `find_problems`, since control is safe to start with a fault open."""
    return [
        Finding(
            AlertKind(f"faults_threaten_{threat}"),
            AlertSeverity.CRITICAL
            if threat == "equipment" and has_fresh_readings(building, now)
            else AlertSeverity.WARNING,
            datetime.fromisoformat(alert["since"]),
            Message(alert["message"]["code"], **alert["message"]["params"]),
            "The building's list of faults has each one's evidence and remedy.",
            tuple(alert["zones"]),
        )
        for threat, alert in (building.fault_alerts or {}).items()
    ]


def _get_severity(snapshot: DiagnosticsSnapshot) -> AlertSeverity:
    return AlertSeverity.CRITICAL if snapshot.active else AlertSeverity.WARNING


def _get_step(building: BuildingRow) -> timedelta:
    return _MINUTE * building.step_minutes  # The constructor is several times slower.


def _describe_zones(zones: Collection[str]) -> str:
    return describe_parts("zone", list(zones))
