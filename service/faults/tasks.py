"""The job that examines new readings for faults, keyed by building id."""

from service.context import Context
from service.faults.repository import list_due_building_ids
from service.faults.service import JOB_NAME, examine_building, store_failure
from service.jobs.job import AbortReason, Job, RequestQueue, RunAbortedError
from service.jobs.leases import Lease

TIMEOUT_S = 1800
EXAMINATION_QUEUE = RequestQueue("faults", TIMEOUT_S)


def _find_due_buildings(context: Context) -> list[str]:
    with context.database.read() as session:
        return list_due_building_ids(session, context.clock())


def _handle_examination_job(context: Context, lease: Lease) -> None:
    examine_building(context, lease.key)


def _record_abort(context: Context, building_id: str, error: RunAbortedError) -> None:
    if error.reason != AbortReason.SHUTDOWN:
        store_failure(context, building_id, error.detail)


EXAMINE_FAULTS = Job(
    name=JOB_NAME,
    period_s=30,
    find_due=_find_due_buildings,
    handler=_handle_examination_job,
    timeout_s=TIMEOUT_S,
    yields_to_plans=True,
    on_abort=_record_abort,
)
