"""The queue of import requests, and the job that finishes an import whose process died."""

from sqlalchemy import select

from service.context import Context
from service.imports.storage import ABANDONED_AFTER, finish_import
from service.imports.tables import ImportRow
from service.jobs.job import Job, RequestQueue
from service.jobs.leases import Lease

IMPORT_QUEUE = RequestQueue("import", timeout_s=3600)


def _find_abandoned_imports(context: Context) -> list[str]:
    is_abandoned = ImportRow.updated_at < context.clock() - ABANDONED_AFTER
    query = select(ImportRow.id).filter_by(is_pending=True).where(is_abandoned)
    with context.database.read() as session:
        return [*map(str, session.scalars(query))]


def _finish_abandoned_import(context: Context, lease: Lease) -> None:
    finish_import(context, int(lease.key))


FINISH_IMPORT = Job(
    name="finish_import",
    period_s=60,
    find_due=_find_abandoned_imports,
    handler=_finish_abandoned_import,
    timeout_s=3600,
)
