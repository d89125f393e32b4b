"""The job that plans each real-clock building at its `due_at`, keyed by building id.

A caller that waits for the plan uses `submit_replan`. One that does not wait calls `request_replan`
in its transaction, and the scheduler then submits the run.
"""

import logging
import os
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial

from sqlalchemy import func, or_, select
from sqlalchemy.orm import Session

from building_models.documents import Building, Forecasts
from building_models.documents.example_office import build_example_building, build_example_forecasts
from building_models.planning.controller import plan_once
from building_models.planning.solve_plan import SolveError
from building_models.times import floor_time
from service.buildings.repository import find_building, save_columns, try_lock_building
from service.buildings.tables import BuildingRow
from service.context import Context
from service.controls.repository import (
    find_last_mode_change,
    has_controls_after,
    select_overlapping,
    select_unfinished,
)
from service.controls.tables import EventRow, OverrideRow
from service.core.errors import NotFoundError, UnavailableError
from service.db.prepared import compile_statements
from service.jobs.executor import get_executor
from service.jobs.job import AbortReason, Job, Priority, RunAbortedError
from service.jobs.leases import Lease, is_lease_active, select_lease_expiry
from service.plans.repository import find_latest_plan, find_scheduled_plan_id, has_current_model
from service.plans.service import OnPublish, record_failure, run_plan
from service.plans.tables import PlanRow
from service.setpoints.history import record_current_setpoints
from solver.planning import ProblemError

# A failed run is retried this long after its solver's deadline, or at the next step if sooner.
RETRY_MARGIN = timedelta(seconds=30)
FULL_SCAN_INTERVAL_S = 30
MAX_CONCURRENCY = 2  # SQLite has one write lock, which posts need too.
_ABORT_CAUSES = {
    AbortReason.TIMEOUT: "the run hung, and was given up at its hard time limit",
    AbortReason.PROCESS_DIED: "the process that ran it died",
}

logger = logging.getLogger(__name__)


def submit_replan[Result](
    context: Context, building_id: str, run: Callable[..., Result]
) -> Future[Result]:
    """Queue `run(context, building_id=...)`, a picklable function that is or calls `replan`."""
    return get_executor(context).submit_call(
        context,
        partial(run, building_id=building_id),
        on_abort=partial(record_aborted_run, context, building_id),
    )


def replan(
    context: Context,
    building_id: str,
    *,
    warm_start: bool = True,
    scheduled: bool = False,
    on_publish: OnPublish | None = None,
) -> PlanRow:
    """Run the planner, then record the outcome and the resulting setpoints."""
    start_s = time.monotonic()
    try:
        row = run_plan(
            context, building_id, warm_start=warm_start, scheduled=scheduled, on_publish=on_publish
        )
    except NotFoundError:
        raise
    except Exception as error:
        logger.exception("Planning %r failed", building_id)
        context.metrics.record("runs", 1, "failed")
        cause = _describe_failure(error)
        record_failure(context.database, building_id, cause)
        record_current_setpoints(context, building_id)
        raise UnavailableError(
            f"No plan could be made: {cause}.",
            remedy="What was posted is kept, and polls are served from the last plan or the "
            "fallback. Try again; the service's log has the details.",
        ) from error
    finally:
        context.metrics.record("run_seconds", time.monotonic() - start_s)
    context.metrics.record("runs", 1, row.summary["status"])
    record_current_setpoints(context, building_id)
    return row


def warm_up_process(context: Context) -> None:
    """Plan an example. A new process's first plan otherwise takes twice as long, in page faults."""
    with context.database.read() as session:
        compile_statements(session.connection().dialect)
    start = datetime(2026, 7, 1, tzinfo=UTC)
    building = Building.model_validate(build_example_building() | {"step_minutes": 60})
    plan_once(building, Forecasts.model_validate(build_example_forecasts(start, 2)))


def record_aborted_run(context: Context, building_id: str, error: RunAbortedError) -> None:
    """Store the failure of a run whose process was killed or died."""
    cause = _ABORT_CAUSES[error.reason]
    logger.error("Planning %r failed: %s.", building_id, cause)
    context.metrics.record("runs", 1, "failed")
    try:
        with context.database.read() as session:
            building = find_building(session, building_id)
        if building.planned_at and error.started_at <= building.planned_at <= context.clock():
            return  # It has a newer plan, so it is not failing.
        record_failure(context.database, building_id, cause)
        record_current_setpoints(context, building_id)
    except NotFoundError:
        pass
    except Exception:
        logger.exception("The failure of %r could not be recorded", building_id)


def _describe_failure(error: Exception) -> str:
    """Return a message for API clients. Other errors' text may contain paths or queries."""
    if isinstance(error, SolveError | ProblemError):
        return str(error).rstrip(".")
    return f"an internal error ({type(error).__name__})"


def _is_due(due_at: datetime | None, step_minutes: int, now: datetime) -> bool:
    """A `due_at` more than one step ahead was written before the clock was set back."""
    return due_at is None or not now < due_at <= now + timedelta(minutes=step_minutes)


class _DueBuildings:
    """Finds due buildings by the index on `due_at`, and by a full scan after a clock jump."""

    def __init__(self) -> None:
        self._previous_now: datetime | None = None
        self._next_scan_s = 0.0
        self._due_since: dict[str, datetime] = {}

    def find(self, context: Context) -> list[str]:
        """Return the due buildings with no lease, longest waiting first, and update the backlog."""
        now = context.clock()
        # Also periodically, because it may be another machine's clock that was ahead.
        is_full_scan = now < (self._previous_now or now) or time.monotonic() >= self._next_scan_s
        lease_expiry = select_lease_expiry(PLAN.name, BuildingRow.id)
        query = select(BuildingRow.id, BuildingRow.due_at, BuildingRow.step_minutes, lease_expiry)
        query = query.where(~BuildingRow.simulated, BuildingRow.control_mode != "off")
        if not is_full_scan:
            query = query.where(or_(BuildingRow.due_at.is_(None), BuildingRow.due_at <= now))
        with context.database.read() as session:
            rows = session.execute(query).all()
        self._previous_now = now = context.clock()
        rows = [row for row in rows if _is_due(row.due_at, row.step_minutes, now)]
        if is_full_scan:
            has_future_row = any(row.due_at and row.due_at > now for row in rows)
            self._next_scan_s = 0.0 if has_future_row else time.monotonic() + FULL_SCAN_INTERVAL_S
        # A changed building has no `due_at`, so its wait counts from when it was first found.
        self._due_since = due_since = {
            building_id: min(due_at or self._due_since.get(building_id, now), now)
            for building_id, due_at, _, expires_at in rows
            if not is_lease_active(expires_at, now)
        }
        context.backlog.due_buildings = len(due_since)
        context.backlog.lag_s = (now - min(due_since.values(), default=now)).total_seconds()
        return sorted(due_since, key=due_since.__getitem__)


def _plan_if_due(context: Context, lease: Lease) -> None:
    with context.database.write(durable=False) as session:  # If it is lost, the plan stays due.
        lease.acquire(session, context.clock())
        # A locked building stays due. Waiting for it would block one process after another.
        building, now = try_lock_building(session.connection(), lease.key), context.clock()
        if building is None or building.simulated or building.control_mode == "off":
            return
        if not _is_due(building.due_at, building.step_minutes, now):
            lease.release(session)
            return
        step = timedelta(minutes=building.step_minutes)
        start = floor_time(now, step)

        def schedule_next_run(session: Session, building: BuildingRow) -> None:
            if building.planned_at and building.planned_at > context.clock() + step:
                building.due_at = None  # The clock was set back, so the plan is in the future.
            elif building.due_at is not None:  # None means that it changed during the run.
                building.due_at = _find_override_end(session, building, now, start + step)
            lease.release(session)

        is_first_of_step = find_scheduled_plan_id(session, building.pk, start) is None
        is_current = not is_first_of_step and _has_current_plan(session, building, start, now)
        if is_current or building.due_at is None:
            building.due_at = now
            if is_current:
                schedule_next_run(session, building)
            save_columns(session.connection(), building, "due_at")
    if is_current:
        return
    try:
        with suppress(NotFoundError):
            replan(context, lease.key, scheduled=is_first_of_step, on_publish=schedule_next_run)
    except UnavailableError:
        _schedule_retry(context, lease.key, now)
        raise


def _record_abort(context: Context, building_id: str, error: RunAbortedError) -> None:
    record_aborted_run(context, building_id, error)
    # Retry the first process death at once. A second may be caused by the building.
    max_immediate_retries = 1 if error.reason == AbortReason.PROCESS_DIED else 0
    _schedule_retry(context, building_id, error.started_at, max_immediate_retries)


def _schedule_retry(
    context: Context, building_id: str, started_at: datetime, max_immediate_retries: int = 0
) -> None:
    with context.database.write() as session:
        building = try_lock_building(session.connection(), building_id)
        if building and building.due_at and building.failures_in_a_row > max_immediate_retries:
            step = timedelta(minutes=building.step_minutes)
            deadline = started_at + timedelta(seconds=context.settings.solve_time_limit_s)
            building.due_at = min(deadline + RETRY_MARGIN, floor_time(started_at, step) + step)
            save_columns(session.connection(), building, "due_at")


def _has_current_plan(
    session: Session, building: BuildingRow, start: datetime, now: datetime
) -> bool:
    """Return False if the model or a control has changed, or the clock was set back."""
    latest = find_latest_plan(session, building)
    if latest is None or latest.start != start or not has_current_model(latest, building):
        return False
    return not _has_control_changed(session, building, latest, now)


def _has_control_changed(
    session: Session, building: BuildingRow, plan: PlanRow, now: datetime
) -> bool:
    """Return whether a control was created, cancelled or ended since `plan`'s run began."""
    for table in (OverrideRow, EventRow):
        is_changed = or_(
            table.revision > plan.revision,
            table.cancelled_revision > plan.revision,
            (table.end <= now) & table.cancelled_at.is_(None),
        )
        changed = select_overlapping(table, building, plan.planned_at, None).where(is_changed)
        if session.scalar(select(changed.exists())):
            return True
    mode = find_last_mode_change(session, building)
    return mode is not None and mode.time >= plan.planned_at


def _find_override_end(
    session: Session, building: BuildingRow, after: datetime, latest: datetime
) -> datetime:
    """Return when the next override ends, or `latest` if that is sooner."""
    if not has_controls_after(session, building, after):
        return latest
    query = select_unfinished(OverrideRow, building, after).order_by(None)
    end = session.scalar(query.with_only_columns(func.min(OverrideRow.end)))
    return min(end or latest, latest)


PLAN = Job(
    name="plan",
    period_s=1,
    find_due=lambda context: context.get_shared(_DueBuildings).find(context),
    handler=_plan_if_due,
    timeout_s=lambda context: context.hard_limit_s,
    priority=Priority.HIGH,
    concurrency=min(os.process_cpu_count() or 1, MAX_CONCURRENCY),
    acquires_lease=True,
    on_abort=_record_abort,
)
