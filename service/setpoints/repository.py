"""Stores poll responses, and reads the served setpoints that the next ones depend on."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np
from sqlalchemy import Connection, bindparam, func, select, text
from sqlalchemy.orm import Session, aliased

from building_models.arrays import Array, reindex_rows
from building_models.control.duct_pressure import ServedAirflow
from building_models.site.site import Site
from building_models.thermal.comfort_and_ventilation import get_max_supply_change_k
from building_models.times import floor_time
from service.buildings.tables import BuildingRow
from service.db.array_codec import unpack_arrays
from service.db.database import UtcDateTime
from service.db.prepared import Prepared
from service.setpoints.tables import PollResponseRow, SetpointsRow

_PK = bindparam("pk", type_=BuildingRow.pk.type)
_SINCE, _UNTIL = bindparam("since", type_=UtcDateTime), bindparam("until", type_=UtcDateTime)
_earlier = aliased(SetpointsRow)
_SELECT_PREVIOUS_TIME = select(func.max(_earlier.time)).where(
    _earlier.building_pk == _PK, _earlier.time < _SINCE
)
# The rows of [since, until], after the last one before `since`.
SETPOINTS_BETWEEN = Prepared(
    select(SetpointsRow.time, SetpointsRow.valid_until, SetpointsRow.active, SetpointsRow.packed)
    .where(SetpointsRow.building_pk == _PK, SetpointsRow.time <= _UNTIL)
    .where(SetpointsRow.time >= func.coalesce(_SELECT_PREVIOUS_TIME.scalar_subquery(), _SINCE))
    .order_by(SetpointsRow.time)
)
_LAST_ROW = (
    select(SetpointsRow.time, SetpointsRow.digest)
    .where(SetpointsRow.building_pk == _PK, SetpointsRow.time <= _UNTIL)
    .order_by(SetpointsRow.time.desc())
    .limit(1)
)
_SELECT_LAST_DIGEST = Prepared(_LAST_ROW)
_SELECT_RESPONSE = Prepared(
    select(PollResponseRow.packed)
    .add_columns(_LAST_ROW.with_only_columns(SetpointsRow.digest).label("last_digest"))
    .where(PollResponseRow.building_pk == _PK, PollResponseRow.stamp == bindparam("stamp"))
)
# SQLAlchemy has no portable upsert, but SQLite and PostgreSQL accept the same SQL.
_UPSERT_RESPONSE = Prepared(
    text("""
    INSERT INTO poll_responses (building_pk, slot, step_start, revision, plan_id, stamp, packed)
    VALUES (:pk, :slot, :step_start, :revision, :plan_id, :stamp, :packed)
    ON CONFLICT (building_pk, slot) DO UPDATE SET step_start = excluded.step_start,
        revision = excluded.revision, plan_id = excluded.plan_id, stamp = excluded.stamp,
        packed = excluded.packed
""").bindparams(bindparam("step_start", type_=UtcDateTime))
)


def find_last_digest(connection: Connection, building_pk: int, until: datetime) -> Any:
    """Return the `time` and `digest` of the last history row up to `until`, or None."""
    return _SELECT_LAST_DIGEST.fetch_first(connection, {"pk": building_pk, "until": until})


def find_response(connection: Connection, building_pk: int, stamp: str, now: datetime) -> Any:
    """Return the `packed` response with `stamp` and the history's `last_digest`, or None."""
    values = {"pk": building_pk, "stamp": stamp, "until": now}
    return _SELECT_RESPONSE.fetch_first(connection, values)


def save_response(
    connection: Connection, building: BuildingRow, now: datetime, stamp: str, packed: bytes
) -> None:
    step = timedelta(minutes=building.step_minutes)
    columns = {
        "pk": building.pk,
        "slot": int(now.timestamp() // step.total_seconds()) % 2,
        "step_start": floor_time(now, step),
        "revision": building.revision,
        "plan_id": building.plan_id,
        "stamp": stamp,
        "packed": packed,
    }
    _UPSERT_RESPONSE.execute(connection, columns)


def load_supply_range_c(
    session: Session, building: BuildingRow, site: Site, now: datetime
) -> tuple[Array, Array] | None:
    """Return each air handler's lowest and highest allowed setpoint, or None for no limit.

    A setpoint stays within one step's change of every value served since the last step ended, so
    replanning within a step cannot add up to a larger move.
    """
    if not site.is_practical or (site.plant.supply_min_c == site.plant.supply_max_c).all():
        return None
    step_start = floor_time(now, site.step)
    span = {"pk": building.pk, "since": step_start, "until": now}
    if not (rows := SETPOINTS_BETWEEN.fetch_all(session.connection(), span)):
        return None
    max_change_k = get_max_supply_change_k(site.building.step_minutes / 60)
    low_c, high_c = site.plant.supply_min_c, site.plant.supply_max_c
    for row in rows:
        arrays, metadata = unpack_arrays(row.packed)
        served_c = reindex_rows(
            arrays["supply_temp_c"], tuple(metadata["air_handlers"]), site.handler_ids
        )
        step_count = max((step_start - floor_time(row.time, site.step)) // site.step, 1)
        low_c = np.fmax(low_c, served_c - step_count * max_change_k)
        high_c = np.fmin(high_c, served_c + step_count * max_change_k)
    # An override may have moved it further than the limit. Staying there is always allowed.
    return np.fmin(low_c, served_c), np.fmax(high_c, served_c)


def load_served_airflow(
    session: Session, building: BuildingRow, site: Site, time: datetime
) -> ServedAirflow | None:
    """Return the setpoints in force just before `time`, or None if the BMS followed none."""
    span = {"pk": building.pk, "since": time, "until": time}
    row = SETPOINTS_BETWEEN.fetch_first(session.connection(), span)
    if row is None or not (row.active and row.time < time <= row.valid_until):
        return None
    arrays, metadata = unpack_arrays(row.packed)
    handler_ids = tuple(metadata["air_handlers"])
    pressure_pa = np.array(metadata.get("duct_pressure_pa", [None] * len(handler_ids)), np.float64)
    return ServedAirflow(
        reindex_rows(arrays["flow_kg_s"], tuple(metadata["zones"]), site.zone_ids),
        reindex_rows(pressure_pa, handler_ids, site.handler_ids),
    )
