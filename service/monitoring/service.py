"""Each building's planning status, read from the database so that any process can report it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import select

from service.buildings.repository import get_building_time
from service.buildings.tables import BuildingRow, VersionRow
from service.context import Context
from service.setpoints.service import FRESH_STEPS

# Loading whole rows as objects would take several times as long.
_SELECT_BUILDINGS = (
    select(
        BuildingRow.id, BuildingRow.step_minutes, BuildingRow.control_mode, BuildingRow.simulated
    )
    .add_columns(BuildingRow.measured_at, BuildingRow.planned_at, VersionRow.created_at)
    .add_columns(BuildingRow.failures_in_a_row, BuildingRow.last_failure)
    .join(VersionRow)
    .where(VersionRow.number == 1)
)


@dataclass(frozen=True)
class PlanningStatus:
    building_id: str
    plan_age_s: float | None
    failures_in_a_row: int
    last_failure: str | None
    overdue: bool


def load_planning_statuses(context: Context) -> list[PlanningStatus]:
    now = context.clock()
    with context.database.read() as session:
        rows: Sequence[Any] = session.connection().execute(_SELECT_BUILDINGS).all()
    return [_get_planning_status(row, row.created_at, get_building_time(row, now)) for row in rows]


def _get_planning_status(
    building: BuildingRow, created_at: datetime, now: datetime
) -> PlanningStatus:
    since = building.planned_at or created_at
    max_age = FRESH_STEPS * timedelta(minutes=building.step_minutes)
    is_enabled = building.control_mode != "off"  # A building that is off has no failing plans.
    return PlanningStatus(
        building.id,
        (now - building.planned_at).total_seconds() if building.planned_at else None,
        building.failures_in_a_row if is_enabled else 0,
        building.last_failure if is_enabled else None,
        overdue=is_enabled and not building.simulated and now - since >= max_age,
    )
