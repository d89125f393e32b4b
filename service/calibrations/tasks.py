"""The calibration jobs: one runs queued calibrations, and one queues a refit when it is due."""

from dataclasses import replace
from datetime import datetime, timedelta

from sqlalchemy import Select, and_, exists, or_, select

from service.auth.audit_log import Actor, record_audit_entry
from service.buildings.repository import find_building
from service.buildings.tables import BuildingRow
from service.calibrations.repository import (
    INTERRUPTED_OUTCOME,
    is_abandoned,
    list_queued_ids,
    queue_calibration,
)
from service.calibrations.service import finish_without_fit, run_calibration, validate_range
from service.calibrations.tables import (
    CALIBRATE_JOB_NAME,
    CalibrationRow,
    CalibrationStatus,
    RequestedRange,
)
from service.context import Context
from service.jobs.executor import get_executor
from service.jobs.job import AbortReason, Job, Priority, RunAbortedError
from service.jobs.leases import Lease

# After a run that gave no fit, such as one with too little data.
RETRY_AFTER = timedelta(hours=6)


def request_calibration(
    context: Context, building_id: str, actor: Actor, wait: bool, requested: RequestedRange
) -> int:
    """Queue a calibration and return its id.

    With a broker the run is left to workers, unless the caller will `wait` for it.
    """
    with context.database.write() as session:
        building, now = find_building(session, building_id, lock=True), context.clock()
        row = queue_calibration(
            session, building, now, validate_range(session, building, requested)
        )
        record_audit_entry(
            session, actor, "calibration.request", building_id, {"calibration_id": row.id}, now
        )
    if wait or context.settings.broker_url is None:
        job = replace(CALIBRATE, priority=Priority.INTERACTIVE) if wait else CALIBRATE
        get_executor(context).submit(context, job, [str(row.id)])
    return row.id


def _find_queued(context: Context) -> list[str]:
    with context.database.read() as session:
        return list(map(str, list_queued_ids(session)))


def _handle_calibration(context: Context, lease: Lease) -> None:
    run_calibration(context, int(lease.key))


def _record_abort(context: Context, key: str, error: RunAbortedError) -> None:
    if error.reason == AbortReason.TIMEOUT:
        finish_without_fit(context, int(key), CalibrationStatus.FAILED, error.detail)
    else:
        finish_without_fit(context, int(key), CalibrationStatus.INTERRUPTED, INTERRUPTED_OUTCOME)


def _find_refit(context: Context) -> list[str]:
    """Return at most one building's id, so that a request never waits behind many refits."""
    if not context.settings.refit_days:
        return []
    now = context.clock()
    running = select(CalibrationRow).filter_by(status=CalibrationStatus.RUNNING)
    with context.database.read() as session:
        is_running = any(not is_abandoned(row, now) for row in session.scalars(running))
        if list_queued_ids(session) or (is_running and context.settings.broker_url is None):
            return []
        query = _select_due_refits(context, now).with_only_columns(BuildingRow.id)
        return list(session.scalars(query.limit(1)))


def _queue_refit(context: Context, lease: Lease) -> None:
    now = context.clock()
    query = _select_due_refits(context, now).where(BuildingRow.id == lease.key)
    with context.database.write() as session:
        if building := session.scalar(query.with_for_update()):
            queue_calibration(session, building, now, scheduled=True)


def _select_due_refits(context: Context, now: datetime) -> Select[BuildingRow]:
    interval = timedelta(days=context.settings.refit_days)
    run = CalibrationRow
    recently_attempted = run.created_at.between(now - min(RETRY_AFTER, interval), now)
    # A run dated in the future predates a clock correction, so it does not count.
    has_no_new_readings = and_(run.read_until >= BuildingRow.measured_at, run.created_at <= now)
    up_to_date = and_(
        run.status == CalibrationStatus.DONE,
        or_(run.created_at.between(now - interval, now), has_no_new_readings),
    )
    return select(BuildingRow).where(
        ~BuildingRow.simulated,
        BuildingRow.measured_at.is_not(None),
        ~exists().where(run.building_pk == BuildingRow.pk, or_(recently_attempted, up_to_date)),
    )


CALIBRATE = Job(
    name=CALIBRATE_JOB_NAME,
    period_s=1,
    find_due=_find_queued,
    handler=_handle_calibration,
    timeout_s=4 * 3600,
    on_abort=_record_abort,
)
QUEUE_REFIT = Job(
    name="queue_refit",
    period_s=30,
    find_due=_find_refit,
    handler=_queue_refit,
    timeout_s=60,
    priority=Priority.NORMAL,
)
