"""Checks whether a building is ready for zoneflow to control it."""

from datetime import datetime, timedelta

import numpy as np
from sqlalchemy.orm import Session

from building_models.documents import Building
from building_models.measurements.readings import MAX_AVERAGING_INTERVAL, get_valid_values
from building_models.messages import describe_parts
from building_models.site.site import Site
from service.alerts.rules import find_problems, has_fresh_readings, is_polled
from service.alerts.schemas import AlertSeverity, ClientState, HeartbeatStatuses
from service.alerts.service import BuildingAlerts, evaluate_alerts
from service.buildings.repository import find_building, get_building_time, load_site
from service.buildings.tables import BuildingRow
from service.buildings.tariff_history import apply_tariff_in_force
from service.calibrations.repository import load_calibrated_site
from service.calibrations.tables import CalibrationRow
from service.context import Context
from service.measurements.repository import load_readings
from service.savings.schemas import ReadinessCheck, ReadinessResponse

_MIN_FORECAST_SPAN = timedelta(hours=12)
_MAX_LISTED_IDS = 5
_HEARTBEAT_LABELS = {
    "failed": "The heartbeat or its watchdog fails",
    "missing": "There is no heartbeat",
    "unverified": "The heartbeat is yet to be tested in active mode",
    "verified": "The heartbeat is verified",
}


def check_readiness(context: Context, building_id: str) -> ReadinessResponse:
    with context.database.read() as session:
        row = find_building(session, building_id)
        site, calibration_check = load_site(session, row), _check_calibration(session, row)
        site = apply_tariff_in_force(session, row, site, get_building_time(row, context.clock()))
        ventilation_check = _check_ventilation(session, row)
    [status] = evaluate_alerts(context, [building_id])
    heartbeats = ClientState.model_validate(row.client_state or {}).heartbeats
    checks = [
        _check_zones(site.building),
        _check_weather(status),
        _check_hours(site.building),
        ventilation_check,
        _check_tariff(site, status),
        calibration_check,
        _check_readings(status.building, status.now),
        _check_bms(status.building, status.now),
        *([_check_heartbeats(heartbeats)] if heartbeats else []),
        _check_alerts(status),
    ]
    return ReadinessResponse(
        ready=all(check.ready for check in checks), checks=checks, heartbeats=heartbeats
    )


def _check_zones(building: Building) -> ReadinessCheck:
    count = sum("max_flow_kg_s" in zone.estimated for zone in building.zones)
    text = f"The sizes of {count:,} boxes are estimates. Load the box schedule."
    return ReadinessCheck(name="zones", ready=not count, text=text if count else "Boxes are sized.")


def _has_forecast(status: BuildingAlerts, series: str) -> bool:
    end = status.snapshot.forecast_ends.get(series)
    return end is not None and end >= status.now + _MIN_FORECAST_SPAN


def _check_weather(status: BuildingAlerts) -> ReadinessCheck:
    if _has_forecast(status, "outdoor_temp_c"):
        return ReadinessCheck(
            name="weather", ready=True, text="A weather forecast covers the hours ahead."
        )
    text = "No weather forecast covers the next 12 hours. Add a weather feed."
    return ReadinessCheck(name="weather", ready=False, text=text)


def _check_hours(building: Building) -> ReadinessCheck:
    has_schedules = (zone.occupancy_schedule is not None for zone in building.zones)
    if building.occupancy_schedule is not None or all(has_schedules):
        return ReadinessCheck(name="hours", ready=True, text="The occupied hours are set.")
    text = "People are assumed to be in on weekdays from 07:00 to 19:00. Set the real hours."
    return ReadinessCheck(name="hours", ready=False, text=text)


def _check_ventilation(session: Session, building: BuildingRow) -> ReadinessCheck:
    """Minimum airflows that come from the rates depend on the intake. Box minimums do not."""
    site = load_calibrated_site(session, building)
    uses_rates = ~np.broadcast_to(site.use.uses_box_minimum, len(site.zone_ids))
    is_guessed = site.plant.has_default_intake & (site.sum_by_handler(uses_rates) > 0)
    if is_guessed.any() and (until := building.measured_at):
        for reading in load_readings(session, building, until - MAX_AVERAGING_INTERVAL, until):
            is_guessed &= np.isnan(get_valid_values(site, reading, "outdoor_air_kg_s"))
    if not is_guessed.any():
        text = "Ventilation follows the box minimums, or an intake that is given or measured."
        return ReadinessCheck(name="ventilation", ready=True, text=text)
    handlers = describe_parts("air handler", site.handler_ids, is_guessed)
    text = (
        f"Ventilation rests on a guess: the outdoor airflow of {handlers} is neither given nor "
        "measured. Give its minimum outdoor airflow, or send it as a reading."
    )
    return ReadinessCheck(name="ventilation", ready=False, text=text)


def _check_tariff(site: Site, status: BuildingAlerts) -> ReadinessCheck:
    tariff = site.building.tariff
    if tariff.lacks_delivery_price:
        text = "Only part of the price is known. Add the delivery price to the tariff."
    elif not tariff.needs_posted_prices or _has_forecast(status, "price_per_kwh"):
        return ReadinessCheck(name="tariff", ready=True, text="Prices are known.")
    elif tariff.has_separate_supply:
        text = "The tariff covers only delivery. Set its supply price, or add a price feed."
    else:
        text = "No electricity price is known. Set the tariff, or add a price feed."
    return ReadinessCheck(name="tariff", ready=False, text=text)


def _check_calibration(session: Session, building: BuildingRow) -> ReadinessCheck:
    if building.calibration_id is None:
        text = "The model is guessed from floor areas. Calibrate it on a week or more of trends."
        return ReadinessCheck(name="calibration", ready=False, text=text)
    verdict = (session.get_one(CalibrationRow, building.calibration_id).report or {}).get("verdict")
    if verdict in ("poor", "not_fitted"):
        text = "The model predicts poorly. Follow the calibration's advice, and calibrate again."
        return ReadinessCheck(name="calibration", ready=False, text=text)
    return ReadinessCheck(name="calibration", ready=True, text="The model is calibrated.")


def _check_readings(building: BuildingRow, now: datetime) -> ReadinessCheck:
    if building.reads_live and has_fresh_readings(building, now):
        return ReadinessCheck(name="readings", ready=True, text="Readings are arriving.")
    text = "No readings are arriving, so plans cannot know the zones' state. Connect the BMS."
    return ReadinessCheck(name="readings", ready=False, text=text)


def _check_bms(building: BuildingRow, now: datetime) -> ReadinessCheck:
    if is_polled(building, now):
        return ReadinessCheck(name="bms", ready=True, text="The BMS is asking for setpoints.")
    text = "Nothing is asking for setpoints, so none would be applied. Connect the BMS."
    return ReadinessCheck(name="bms", ready=False, text=text)


def _check_heartbeats(heartbeats: HeartbeatStatuses) -> ReadinessCheck:
    """A missing heartbeat is safe and only limits the saving, so it does not fail the check."""
    sentences, part_count = [], sum(len(part_ids) for _, part_ids in heartbeats)
    for status, label in _HEARTBEAT_LABELS.items():
        if part_ids := getattr(heartbeats, status):
            extra_count = len(part_ids) - _MAX_LISTED_IDS
            suffix = f" and {extra_count:,} more" if extra_count > 0 else ""
            listed_ids = ", ".join(part_ids[:_MAX_LISTED_IDS])
            sentences.append(
                f"{label} for {len(part_ids):,} of {part_count:,}: {listed_ids}{suffix}."
            )
    if heartbeats.unverified or heartbeats.failed or heartbeats.missing:
        sentences.append(
            "Without a verified heartbeat, zoneflow writes only values that are safe if it stops. "
            "Setback, lower airflows and duct pressure, warmer supply air and direct flows stay "
            "with the BMS."
        )
    text = " ".join(sentences) or "The BACnet client has no confirmed point to write."
    return ReadinessCheck(
        name="heartbeats", ready=bool(sentences) and not heartbeats.failed, text=text
    )


def _check_alerts(status: BuildingAlerts) -> ReadinessCheck:
    """Evaluate the conditions themselves, since mode `off` suppresses their alerts."""
    problems = find_problems(status.building, status.snapshot, status.now)
    problems.sort(key=lambda problem: problem.severity != AlertSeverity.CRITICAL)
    messages = " ".join(problem.message for problem in problems)
    return ReadinessCheck(name="alerts", ready=not messages, text=messages or "No alert is open.")
