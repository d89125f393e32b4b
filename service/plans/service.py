"""Loads a planning run's inputs, solves, and publishes the plan. Also reproduces past plans.

No transaction is open during a solve. `tasks.replan` starts a run and records its outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import bindparam, delete, insert, select, update
from sqlalchemy.orm import Session

from building_models.control.overrides import Controls
from building_models.control.plan import Plan
from building_models.estimation.estimator import get_replay_start
from building_models.estimation.state import State
from building_models.forecasts.posted import ForecastSeries, get_forecast_window
from building_models.planning.build_problem import build_horizon
from building_models.planning.controller import StepInputs, run_control_step
from building_models.planning.cost_terms import Peaks
from building_models.planning.solve_plan import PlanWarmStart, SolveError, solve_plan
from building_models.site.faults import derate_faulty_zones
from building_models.site.site import Site
from building_models.stored_keys import dump_fields, load_fields
from building_models.tariffs.bill import PeriodToDate
from building_models.tariffs.demand import get_billing_period
from building_models.times import floor_time
from service.buildings.repository import (
    find_building,
    get_building_time,
    load_detached_building,
    save_columns,
)
from service.buildings.tables import BuildingRow
from service.buildings.tariff_history import apply_tariff_in_force
from service.calibrations.repository import load_calibrated_site, load_site_with_fit
from service.context import Context
from service.controls.repository import load_controls, load_upcoming_controls
from service.core.errors import NotFoundError, UnavailableError
from service.db.database import Database
from service.db.prepared import Prepared
from service.forecasts.repository import load_forecasts
from service.measurements.demand import load_peak_kw
from service.measurements.repository import load_readings
from service.measurements.service import ignore_future_readings, load_period_to_date
from service.plans.repository import (
    add_daily_peak_if_absent,
    add_previous_days,
    build_daily_peak_row,
    decode_plan,
    decode_state,
    encode_plan_and_state,
    find_latest_plan,
    find_plan,
    find_scheduled_plan_id,
    get_local_date,
    get_plan_metadata,
    has_current_model,
    load_daily_peaks_kw,
    require_unthinned,
    try_decode_plan_and_state,
)
from service.plans.tables import DailyPeakRow, PlanRow, WarmStartRow
from solver.planning import Settings

# May change the locked building's `due_at`, to be committed with the plan.
type OnPublish = Callable[[Session, BuildingRow], None]

_PUBLISHED_COLUMNS = ("plan_id", "planned_at", "failures_in_a_row", "last_failure")
_INSERT_PLAN = Prepared(insert(PlanRow).returning(PlanRow.id))
_PLAN_COLUMNS = [name for name, column in PlanRow.__table__.c.items() if not column.primary_key]
_MATCHES_BUILDING = WarmStartRow.building_pk == bindparam("pk")
_SELECT_ITERATE = Prepared(select(WarmStartRow.packed).where(_MATCHES_BUILDING))
_DELETE_ITERATE = Prepared(delete(WarmStartRow).where(_MATCHES_BUILDING))
_UPDATE_ITERATE = Prepared(update(WarmStartRow).where(_MATCHES_BUILDING))
_INSERT_ITERATE = Prepared(insert(WarmStartRow))


@dataclass(frozen=True, kw_only=True)
class RunInputs(StepInputs):
    building: BuildingRow  # A snapshot from the start of the run.


def load_inputs(
    session: Session, building_id: str, clock_now: datetime, warm_start: bool
) -> RunInputs:
    connection = session.connection()
    building = load_detached_building(connection, building_id)
    site, now = load_calibrated_site(session, building), get_building_time(building, clock_now)
    site = apply_tariff_in_force(session, building, site, now)
    site = derate_faulty_zones(site, building.zone_faults)
    last_row = find_latest_plan(session, building)
    if last_row is not None and last_row.planned_at > now:
        last_row = None  # The clock was set back, so that plan's state is from the future.
    last_plan, last_state = try_decode_plan_and_state(last_row)
    if last_row is not None and last_row.calibration_id != building.calibration_id:
        # Its mass temperatures and unmeasured loads offset another model's errors.
        last_state = None
    has_same_model = last_row is not None and has_current_model(last_row, building)
    can_resume = warm_start and has_same_model and last_plan is not None and last_plan.covers(now)
    packed = _SELECT_ITERATE.fetch_scalar(connection, {"pk": building.pk}) if can_resume else None
    since, today = get_replay_start(last_state, now), get_local_date(site, now)
    so_far_kw = load_peak_kw(session, building.pk, get_billing_period(site, now).start, now)
    daily_kw = load_daily_peaks_kw(session, building.pk, today)
    metered = Peaks(so_far_kw, to_date=load_period_to_date(session, building.pk, site, now))
    return RunInputs(
        building=building,
        site=site,
        now=now,
        posted=load_forecasts(session, building, *get_forecast_window(site, now)),
        readings=load_readings(session, building, since, now),
        controls=load_upcoming_controls(session, building, now, get_horizon_end(site, now)),
        past_controls=load_controls(session, building, since, now),
        peaks=add_previous_days(today, daily_kw, metered),
        has_daily_peak=today in daily_kw,
        last_state=last_state,
        last_plan=last_plan,
        previous=last_plan if can_resume else None,
        iterate=None if packed is None else PlanWarmStart.from_bytes(packed),
    )


def get_horizon_end(site: Site, now: datetime) -> datetime:
    return floor_time(now, site.step) + site.building.steps * site.step


def build_plan_row(inputs: RunInputs, state: State, plan: Plan, scheduled: bool) -> PlanRow:
    building, to_date = inputs.building, inputs.peaks.to_date
    row = PlanRow(
        building_pk=building.pk,
        start=plan.start,
        scheduled_for=plan.start if scheduled else None,
        revision=building.revision,
        planned_at=inputs.now,
        building_version=building.version,
        calibration_id=building.calibration_id,
        forecast_revision=building.forecast_revision,
        peak_so_far_kw=inputs.peaks.so_far_kw,
        period_to_date=dump_fields(to_date) if to_date.peaks_kw else None,
        zone_faults=building.zone_faults,
        previous_id=None if inputs.previous is None else building.plan_id,
        summary=plan.summary,
    )
    encode_plan_and_state(row, plan, state)
    return row


def publish_plan(
    database: Database,
    snapshot: BuildingRow,
    row: PlanRow,
    iterate: PlanWarmStart | None,
    daily_peak: DailyPeakRow | None,
    on_publish: OnPublish | None = None,
) -> PlanRow:
    """Store `row` as the current plan and return it, or return the plan that supersedes it.

    The scheduler's commit, which has `on_publish`, does not wait for the disk. If a power failure
    undoes it, the building is due again.
    """
    packed_iterate = None if iterate is None else iterate.to_bytes()
    with database.write(durable=on_publish is None) as session:
        building = load_detached_building(session.connection(), snapshot.id, lock=True)
        if building.pk != snapshot.pk:
            raise NotFoundError(
                f"The building {snapshot.id!r} was deleted while it was being planned.",
                remedy="Plan the building that now has this id.",
                field="building_id",
            )
        if (superseding_row := _find_superseding_plan(session, building, snapshot, row)) is None:
            columns = {name: getattr(row, name) for name in _PLAN_COLUMNS}
            row.id = _INSERT_PLAN.fetch_scalar(session.connection(), columns)
            if daily_peak is not None:
                add_daily_peak_if_absent(session, daily_peak)
            ignore_future_readings(session, building, row.planned_at)
            building.plan_id, building.planned_at = row.id, row.planned_at
            building.failures_in_a_row, building.last_failure = 0, None
            _store_iterate(session, building.pk, packed_iterate)
        if on_publish is not None:
            on_publish(session, building)
        save_columns(session.connection(), building, *_PUBLISHED_COLUMNS, "measured_at", "due_at")
    return superseding_row or row


def record_failure(database: Database, building_id: str, cause: str) -> None:
    """Count the failure, and delete the warm start iterate in case it was the cause."""
    with database.write() as session:
        building = find_building(session, building_id, lock=True)
        building.failures_in_a_row += 1
        building.last_failure = cause
        _store_iterate(session, building.pk, None)


def _find_superseding_plan(
    session: Session, building: BuildingRow, snapshot: BuildingRow, row: PlanRow
) -> PlanRow | None:
    """Return a newer plan from a concurrent run, or the scheduled plan of the same step."""
    # A plan that existed when this run began is older, even if the clock has jumped since.
    if building.plan_id != snapshot.plan_id:
        latest = find_latest_plan(session, building)
        if latest and (latest.revision, latest.planned_at) > (row.revision, row.planned_at):
            return latest
    plan_id = row.scheduled_for and find_scheduled_plan_id(session, building.pk, row.scheduled_for)
    return find_plan(session, building, plan_id) if plan_id else None


def _store_iterate(session: Session, building_pk: int, packed: bytes | None) -> None:
    connection = session.connection()
    if packed is None:
        _DELETE_ITERATE.execute(connection, {"pk": building_pk})
    elif not _UPDATE_ITERATE.execute(connection, {"pk": building_pk, "packed": packed}):
        _INSERT_ITERATE.execute(connection, {"building_pk": building_pk, "packed": packed})


def run_plan(
    context: Context,
    building_id: str,
    *,
    warm_start: bool = True,
    scheduled: bool = False,
    on_publish: OnPublish | None = None,
) -> PlanRow:
    """Load inputs, estimate the state, solve and publish. Return the current plan."""
    with context.database.read() as session:
        inputs = load_inputs(session, building_id, context.clock(), warm_start)
    step = run_control_step(inputs, build_solver_settings(context))
    context.metrics.record("solve_seconds", step.solution.seconds)
    row, daily_peak = build_plan_row(inputs, step.state, step.plan, scheduled), None
    if step.daily_peaks_kw is not None:
        day = get_local_date(inputs.site, inputs.now)
        daily_peak = build_daily_peak_row(inputs.building.pk, day, step.daily_peaks_kw)
    iterate = step.solution.warm_start
    return publish_plan(context.database, inputs.building, row, iterate, daily_peak, on_publish)


def build_solver_settings(context: Context) -> Settings:
    return Settings(time_limit_s=context.settings.solve_time_limit_s)


def load_past_inputs(
    session: Session, building: BuildingRow, site: Site, row: PlanRow
) -> tuple[ForecastSeries, Peaks, Controls]:
    """Return the forecasts, peaks and controls as of the time when `row` was planned."""
    now, day = row.planned_at, get_local_date(site, row.planned_at)
    metered = Peaks(row.peak_so_far_kw, to_date=load_fields(PeriodToDate, row.period_to_date or {}))
    return (
        load_forecasts(session, building, *get_forecast_window(site, now), row.forecast_revision),
        add_previous_days(day, load_daily_peaks_kw(session, building.pk, day), metered),
        load_upcoming_controls(session, building, now, get_horizon_end(site, now), row.revision),
    )


def build_reproduced_plan(context: Context, building_id: str, plan_id: int) -> dict[str, Any]:
    """Return the plan document from a cold solve of the same problem. Stores nothing."""
    with context.database.read() as session:
        building = find_building(session, building_id)
        row = require_unthinned(find_plan(session, building, plan_id))
        site = load_site_with_fit(session, building, row.building_version, row.calibration_id)
        site = apply_tariff_in_force(session, building, site, row.planned_at, row.building_version)
        site = derate_faulty_zones(site, row.zone_faults)
        previous_row = find_plan(session, building, row.previous_id) if row.previous_id else None
        previous = (
            decode_plan(require_unthinned(previous_row, successor=row)) if previous_row else None
        )
        forecasts, peaks, controls = load_past_inputs(session, building, site, row)
    state = decode_state(row)
    horizon = build_horizon(site, state, forecasts, row.planned_at, peaks, previous, controls)
    try:
        plan, _ = solve_plan(site, horizon, build_solver_settings(context))
    except SolveError as error:
        raise UnavailableError(
            f"Plan {plan_id} could not be made again: {error}.", remedy="Please report it."
        ) from error
    return get_plan_metadata(row) | plan.to_document()
