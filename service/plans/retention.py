"""The job that thins old plans: it deletes their series and keeps their rows and summaries.

Rows stay because lists, cursors, reports and the setpoint history refer to them.
"""

import logging
import math
import time
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Row, delete, func, insert, select, tuple_
from sqlalchemy.orm import Session, aliased

from service.buildings.repository import find_building_or_none, get_building_time, load_site
from service.buildings.tables import BuildingRow
from service.context import Context
from service.jobs.job import SINGLETON_KEY, Job
from service.jobs.leases import Lease
from service.plans.tables import PlanRow

BATCH_SIZE = 50
TIME_BUDGET_S = 5.0
# Expired plans accumulate for this long, so that they are thinned in batches.
BATCHING_DELAY = timedelta(hours=6)
CLEARED_COLUMNS = {"packed": b"", "packed_state": b"", "period_to_date": None, "zone_faults": None}

logger = logging.getLogger(__name__)


def thin_history(context: Context) -> int:
    """Thin expired plans for up to TIME_BUDGET_S and return their count.

    The next call resumes where this one stopped. Several processes may run it concurrently.
    """
    if not context.settings.keep_plans_days:
        return 0
    deadline, total = time.monotonic() + TIME_BUDGET_S, 0
    for building_id in _find_due_buildings(context):
        try:
            while (thinned_count := _thin_batch(context, building_id)) is not None:
                total += thinned_count
                context.metrics.record("thinned_plans", thinned_count)
                if time.monotonic() >= deadline:
                    return total
        except Exception:
            logger.exception("The plans of %r could not be thinned", building_id)
    return total


def _find_due_buildings(context: Context) -> list[str]:
    """Return the ids of buildings that may have unthinned expired plans. Takes no row locks."""
    age = timedelta(days=context.settings.keep_plans_days) + BATCHING_DELAY
    last_visited = aliased(PlanRow)
    first_start = select(func.min(PlanRow.start)).where(PlanRow.building_pk == BuildingRow.pk)
    query = select(
        BuildingRow, func.coalesce(last_visited.start, first_start.scalar_subquery())
    ).outerjoin(last_visited, last_visited.id == BuildingRow.thinned_through_id)
    due_ids = []
    with context.database.read() as session:
        for building, cursor_start in session.execute(query).all():
            now = get_building_time(building, context.clock())
            if cursor_start and not now - age <= cursor_start <= now:
                _, plans = _find_expired_plans(context, session, building, count=2)
                due_ids += [building.id] if len(plans) == 2 else []
    return due_ids


def _thin_batch(context: Context, building_id: str) -> int | None:
    """Thin one batch in one transaction. Return its count, or None if no plans are left."""
    with context.database.write() as session:
        building = find_building_or_none(session, building_id, lock=True)
        if building is None:
            return None
        previous_start, plans = _find_expired_plans(context, session, building, BATCH_SIZE + 1)
        if len(plans) < 2:  # The next plan is needed to tell whether a plan is its day's last.
            return None
        timezone = load_site(session, building).timezone
        starts = [previous_start, *(plan.start for plan in plans)]
        days = [start and start.astimezone(timezone).date() for start in starts]
        previous_id = select(PlanRow.previous_id).where(PlanRow.id == building.plan_id)
        in_use = {building.plan_id, session.scalar(previous_id)}
        # Keep each day's first plan, and the plan before it, which is needed to reproduce it.
        ids = [
            plan.id
            for plan, day_before, day_after in zip(plans, days, days[2:], strict=False)
            if day_before == day_after and plan.id not in in_use and "thinned" not in plan.summary
        ]
        if ids:
            _thin_rows(session, ids)
        building.thinned_through_id = plans[-2].id
    return len(ids)


def _thin_rows(session: Session, ids: list[int]) -> None:
    """Delete and reinsert the rows, because an UPDATE would leave SQLite's pages mostly empty."""
    connection, is_selected = session.connection(), PlanRow.id.in_(ids)
    columns = [column for column in PlanRow.__table__.c if column.name not in CLEARED_COLUMNS]
    rows = connection.execute(select(*columns).where(is_selected).order_by(PlanRow.id)).mappings()
    thinned_rows = [
        {**row, **CLEARED_COLUMNS, "summary": _thin_summary(row["summary"])} for row in rows
    ]
    connection.execute(delete(PlanRow).where(is_selected))
    connection.execute(insert(PlanRow), thinned_rows)


def _thin_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """Drop the two fields that make up most of a summary's size."""
    dropped_fields = {"raised_minimums", "warning_details"}
    fields = {name: value for name, value in summary.items() if name not in dropped_fields}
    return fields | {"thinned": True}


def _find_expired_plans(
    context: Context, session: Session, building: BuildingRow, count: int
) -> tuple[datetime | None, Sequence[Row[int, datetime, dict[str, Any]]]]:
    """Return the start of the last visited plan, and up to `count` expired plans after it."""
    now = get_building_time(building, context.clock())
    retention = timedelta(days=context.settings.keep_plans_days)
    starts = select(PlanRow.start).where(PlanRow.building_pk == building.pk)
    # Retain one plan for each step of the period, so a forward clock jump thins nothing recent.
    steps = math.ceil(retention / timedelta(minutes=building.step_minutes))
    oldest_retained = session.scalar(starts.order_by(PlanRow.start.desc()).offset(steps).limit(1))
    if oldest_retained is None:
        return None, []
    query = select(PlanRow.id, PlanRow.start, PlanRow.summary).where(
        PlanRow.building_pk == building.pk, PlanRow.start <= min(oldest_retained, now - retention)
    )
    cursor_start = session.scalar(starts.where(PlanRow.id == building.thinned_through_id))
    if cursor_start is not None and cursor_start <= now:
        query = query.where(
            tuple_(PlanRow.start, PlanRow.id) > (cursor_start, building.thinned_through_id)
        )
    else:
        cursor_start = None  # If the clock was set back, new plans start before the cursor.
    return cursor_start, session.execute(
        query.order_by(PlanRow.start, PlanRow.id).limit(count)
    ).all()


def _handle_thin_job(context: Context, _lease: Lease) -> None:
    thin_history(context)


THIN_HISTORY = Job(
    name="thin_history",
    period_s=30,
    find_due=lambda _: [SINGLETON_KEY],
    handler=_handle_thin_job,
    timeout_s=600,
    yields_to_plans=True,
)
