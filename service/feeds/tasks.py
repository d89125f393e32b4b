"""The job that fetches due feeds. Its key is `<building pk>:<feed name>`."""

from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, or_, select

from service.auth.audit_log import AuditOrigin
from service.buildings.tables import BuildingRow
from service.context import Context
from service.feeds.fetch import fetch_and_import, record_failure
from service.feeds.tables import FeedRow
from service.jobs.job import AbortReason, Job, Priority, RequestQueue, RunAbortedError
from service.jobs.leases import Lease

# A `due_at` further ahead than this was written before the clock was set back.
MAX_INTERVAL = timedelta(days=8)
FETCH_TIMEOUT_S = 300
FETCH_QUEUE = RequestQueue("manual_fetch", FETCH_TIMEOUT_S, concurrency=2)


def _is_due(now: datetime) -> ColumnElement[bool]:
    return or_(FeedRow.due_at <= now, FeedRow.due_at > now + MAX_INTERVAL)


def _find_due_feeds(context: Context) -> list[str]:
    query = select(FeedRow.building_pk, FeedRow.name).where(_is_due(context.clock()))
    with context.database.read() as session:
        return [f"{pk}:{name}" for pk, name in session.execute(query.order_by(FeedRow.due_at))]


def _load_if_due(context: Context, key: str) -> tuple[BuildingRow, FeedRow] | None:
    building_pk, name = key.split(":", 1)
    query = select(BuildingRow, FeedRow).join(FeedRow).where(_is_due(context.clock()))
    query = query.where(BuildingRow.pk == int(building_pk), FeedRow.name == name)
    with context.database.read() as session:
        row = session.execute(query).first()
    return None if row is None else (row[0], row[1])


def _fetch_if_due(context: Context, lease: Lease) -> None:
    if rows := _load_if_due(context, lease.key):
        building, feed = rows
        fetch_and_import(context, AuditOrigin.SERVICE, building.id, feed.name)


def _record_abort(context: Context, key: str, error: RunAbortedError) -> None:
    if error.reason != AbortReason.SHUTDOWN and (rows := _load_if_due(context, key)):
        record_failure(context, *rows, error.detail)


FETCH_FEED = Job(
    name="fetch_feed",
    period_s=5,
    find_due=_find_due_feeds,
    handler=_fetch_if_due,
    timeout_s=FETCH_TIMEOUT_S,
    priority=Priority.NORMAL,
    concurrency=4,
    on_abort=_record_abort,
)
