"""The job that stores the next step's poll responses.

Every response expires at its step's end, so otherwise all polls would queue for a computation then.
A key is a block of `BLOCK_SIZE` consecutive building pks.
"""

import logging
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, and_, exists, false, or_, select
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.orm import Session

from building_models.times import floor_time
from service.buildings.tables import BuildingRow
from service.context import Context
from service.jobs.job import Job, Priority
from service.jobs.leases import Lease
from service.setpoints.history import save_setpoints
from service.setpoints.service import CurrentSetpoints, load_setpoints
from service.setpoints.tables import PollResponseRow

PREPARE_AHEAD = timedelta(seconds=60)
MAX_POLL_AGE = timedelta(hours=1)
BLOCK_SIZE = 50

logger = logging.getLogger(__name__)


def _get_next_step(step_minutes: int, now: datetime) -> datetime:
    step = timedelta(minutes=step_minutes)
    return floor_time(now, step) + step


def _build_due_condition(session: Session, now: datetime) -> ColumnElement[bool]:
    """Select the polled buildings whose step is ending, and whose next response is not current."""
    conditions = [
        and_(
            BuildingRow.step_minutes == step_minutes,
            ~exists().where(
                PollResponseRow.building_pk == BuildingRow.pk,
                PollResponseRow.step_start == next_step,
                PollResponseRow.revision == BuildingRow.revision,
                PollResponseRow.plan_id.is_not_distinct_from(BuildingRow.plan_id),
            ),
        )
        for step_minutes in session.scalars(select(BuildingRow.step_minutes).distinct())
        if (next_step := _get_next_step(step_minutes, now)) - now <= PREPARE_AHEAD
    ]
    is_polled = BuildingRow.polled_at > now - MAX_POLL_AGE
    return and_(or_(false(), *conditions), ~BuildingRow.simulated, is_polled)


def _find_due_blocks(context: Context) -> list[str]:
    with context.database.read() as session:
        query = select(BuildingRow.pk // BLOCK_SIZE).distinct()
        is_due = _build_due_condition(session, context.clock())
        return [str(block) for block in session.scalars(query.where(is_due))]


def _prepare_block(context: Context, lease: Lease) -> None:
    first_pk, now = int(lease.key) * BLOCK_SIZE, context.clock()
    is_in_block = BuildingRow.pk.between(first_pk, first_pk + BLOCK_SIZE - 1)
    # The current setpoints are recorded first, since they limit the next supply temperature.
    for is_next in (False, True):
        batch: list[CurrentSetpoints] = []
        with context.database.read() as session:
            query = select(BuildingRow).where(is_in_block, _build_due_condition(session, now))
            for building in session.scalars(query).all():
                time = _get_next_step(building.step_minutes, now) if is_next else now
                try:
                    batch.append(load_setpoints(session, building, time))
                except SQLAlchemyError:
                    raise
                except Exception:
                    logger.exception("The setpoints of %r could not be prepared", building.id)
        save_setpoints(context.database, batch, are_served=not is_next)


PREPARE_SETPOINTS = Job(
    name="prepare_setpoints",
    period_s=2,
    find_due=_find_due_blocks,
    handler=_prepare_block,
    timeout_s=PREPARE_AHEAD.total_seconds(),
    priority=Priority.HIGH,  # It shares the plan job's processes, and so their cached models.
)
