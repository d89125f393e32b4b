"""Computes the current setpoints. It never solves, and falls back on errors."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.orm import Session

from building_models.control.dead_coils import request_dead_coil_heat
from building_models.control.duct_pressure import ROGUE_WINDOW, reset_duct_pressure
from building_models.control.overrides import NO_CONTROLS
from building_models.control.plan import Plan
from building_models.control.setpoints import (
    Setpoints,
    compute_step_setpoints,
    find_correctable_zones,
)
from building_models.estimation.state import State
from building_models.forecasts.posted import ForecastSeries, get_forecast_window
from building_models.measurements.readings import (
    OCCUPANCY_MAX_AGE,
    VACANCY_DELAY,
    Reading,
    get_latest_indoor_air,
    get_latest_occupancy,
)
from building_models.planning.flow_correction import (
    FlowCorrection,
    correct_flows,
    get_correction_start,
    has_new_temps,
)
from building_models.site.faults import mark_faulty_zones
from building_models.site.site import Site
from building_models.times import floor_time
from service.buildings.repository import get_building_time, load_detached_building, load_site
from service.buildings.tables import BuildingRow
from service.calibrations.repository import load_calibrated_site
from service.context import Context
from service.controls.repository import get_control_status, load_upcoming_controls
from service.feedback_gains.repository import load_current_gains
from service.forecasts.repository import load_forecasts
from service.measurements.repository import load_readings
from service.plans.repository import find_latest_plan, has_current_model, try_decode_plan_and_state
from service.plans.tables import PlanRow
from service.setpoints.payload import SetpointsPayload, build_payload
from service.setpoints.repository import find_response, load_served_airflow, load_supply_range_c
from service.setpoints.schemas import SetpointsMode

FRESH_STEPS = 2  # From the plan's start; the second is the time allowed for replanning.
# A response stays valid one step past its own, up to this limit, to leave time for the next poll.
MAX_GRACE_PERIOD = timedelta(minutes=15)
# Occupancy readings from a BMS whose clock is this far ahead still apply at once.
MAX_CLOCK_SKEW = timedelta(minutes=5)

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class CurrentSetpoints:
    building: BuildingRow
    now: datetime
    payload: SetpointsPayload


def get_current_setpoints(context: Context, building_id: str) -> CurrentSetpoints:
    with context.database.read() as session:
        building = load_detached_building(session.connection(), building_id)
        return load_setpoints(session, building, get_building_time(building, context.clock()))


def load_setpoints(session: Session, building: BuildingRow, now: datetime) -> CurrentSetpoints:
    """Return the stored response for `now`, or else compute it."""
    payload = find_stored_payload(session.connection(), building, now)
    return CurrentSetpoints(building, now, payload or compute_setpoints(session, building, now))


def find_stored_payload(
    connection: Connection, building: BuildingRow, now: datetime
) -> SetpointsPayload | None:
    if row := find_response(connection, building.pk, get_stamp(building, now), now):
        with _skip_on_error("stored response", building):
            payload = SetpointsPayload.from_bytes(row.packed)
            if row.last_digest == payload.digest:
                payload.claim_recording()  # It is in the history, so a poll needs no write lock.
            return payload if payload.is_valid_at(now) else None
    return None


def get_stamp(building: BuildingRow, now: datetime) -> str:
    """Return a value that changes with the step, and with every input of a response."""
    inputs = (
        building.revision,
        building.plan_id,
        building.gains_stamp,
        building.failures_in_a_row > 0,
        int(now.timestamp() // (60 * building.step_minutes)),
        _get_readings_cutoff(building, now) == building.measured_at,
    )
    return " ".join(map(str, inputs))


def compute_setpoints(session: Session, building: BuildingRow, now: datetime) -> SetpointsPayload:
    site = load_site(session, building)
    forecasts: ForecastSeries = {}
    occupancy = indoor_state = supply_range_c = None
    readings: list[Reading] = []
    with _skip_on_error("fit", building):
        site = load_calibrated_site(session, building)
    with _skip_on_error("faults", building):
        site = mark_faulty_zones(site, building.zone_faults)
    with _skip_on_error("forecasts", building):
        forecasts = load_forecasts(session, building, *get_forecast_window(site, now))
    row = find_latest_plan(session, building)
    plan, state = try_decode_plan_and_state(row)
    valid_until = floor_time(now, site.step) + site.step + min(site.step, MAX_GRACE_PERIOD)
    # A trial's switch does not cut `valid_until` short: a BMS whose timer runs out raises an alarm.
    controls, (active, switches_at) = NO_CONTROLS, get_control_status(session, building, now)
    with _skip_on_error("overrides and events", building):
        controls = load_upcoming_controls(session, building, now, valid_until)
    with _skip_on_error("readings", building):
        until = _get_readings_cutoff(building, now)
        temps_since = get_correction_start(state, now) if state else until
        if site.use.has_standby.any():
            temps_since = min(temps_since, now - VACANCY_DELAY)
        if site.plant.controls_duct_pressure.any():
            temps_since = min(temps_since, now - ROGUE_WINDOW)
        if controls.overrides:  # Any reading may have started an excursion.
            temps_since = now - OCCUPANCY_MAX_AGE
        readings = load_readings(session, building, now - OCCUPANCY_MAX_AGE, until, temps_since)
        occupancy = get_latest_occupancy(site, readings, max(now, until))
        indoor_state = get_latest_indoor_air(site, readings, max(now, until))
        indoor_state = (
            state.remap_to_site(site).mask_suspect_values(indoor_state) if state else indoor_state
        )
        if controls.overrides:
            last_state = state.remap_to_site(site) if state else State.create_initial(site, now)
            controls, _ = last_state.suspend_overrides(site, controls, max(now, until), readings)
    with _skip_on_error("setpoint history", building):
        supply_range_c = load_supply_range_c(session, building, site, now)
    changes_at = min(filter(None, (controls.find_next_change(now), switches_at)), default=None)

    def add_duct_pressure(values: Setpoints) -> Setpoints:
        times = [reading.time for reading in readings if reading.has_field("damper_percent")]
        if times and site.plant.controls_duct_pressure.any():
            with _skip_on_error("duct pressure reset", building):
                served = load_served_airflow(session, building, site, times[-1])
                return reset_duct_pressure(site, values, readings, served, now)
        return values

    if row is not None and plan is not None and plan.covers(now) and _has_same_layout(plan, site):
        with _skip_on_error("plan", building):
            values = compute_step_setpoints(
                site, forecasts, now, occupancy, plan, controls, indoor_state, supply_range_c
            )
            values = request_dead_coil_heat(site, values, plan, now, controls)
            corrected = FlowCorrection(values, None)
            with _skip_on_error("gains", building):
                if (
                    state is not None
                    and has_current_model(row, building)
                    and has_new_temps(state, readings, now)
                    and (gains := load_current_gains(session, building)) is not None
                ):
                    gains = gains * find_correctable_zones(site, plan, now, controls)
                    corrected = correct_flows(site, values, gains, (plan, state), readings, now)
            mode = _select_mode(building, row, site, now)
            expires_at = min(filter(None, (corrected.until, changes_at)), default=None)
            return build_payload(
                site,
                add_duct_pressure(corrected.setpoints),
                mode,
                valid_until,
                row,
                expires_at,
                active=active,
            )
    values = compute_step_setpoints(
        site, forecasts, now, occupancy, None, controls, indoor_state, supply_range_c
    )
    return build_payload(
        site,
        add_duct_pressure(values),
        SetpointsMode.FALLBACK,
        valid_until,
        None,
        changes_at,
        active=active,
    )


@contextmanager
def _skip_on_error(input_name: str, building: BuildingRow) -> Iterator[None]:
    """Log and suppress errors from bad data. Database errors propagate as an uncached 503."""
    try:
        yield
    except SQLAlchemyError:
        raise
    except Exception:
        logger.exception("Setpoints for %r are made without its %s", building.id, input_name)


def _get_readings_cutoff(building: BuildingRow, now: datetime) -> datetime:
    return min(building.measured_at or now, now + MAX_CLOCK_SKEW)


def _has_same_layout(plan: Plan, site: Site) -> bool:
    layout = (site.zone_ids, site.handler_ids, site.building.step_minutes)
    return (plan.zone_ids, plan.handler_ids, plan.step_minutes) == layout


def _select_mode(building: BuildingRow, plan: PlanRow, site: Site, now: datetime) -> SetpointsMode:
    fresh_steps = 1 if building.failures_in_a_row else FRESH_STEPS
    is_fresh = now < plan.start + fresh_steps * site.step
    return (
        SetpointsMode.PLAN
        if is_fresh and has_current_model(plan, building)
        else SetpointsMode.STALE
    )
