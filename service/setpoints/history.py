"""Writes and reads the setpoint history. A write also stores the response, for other processes."""

import asyncio
import logging
import threading
from collections.abc import Sequence
from itertools import batched
from typing import Any

import numpy as np
from fastapi.concurrency import run_in_threadpool
from sqlalchemy import Connection, bindparam, delete, insert, select
from sqlalchemy.orm import Session

from building_models.control.plan import encode_run_requests, group_by_id
from building_models.control.setpoints import OPTIONAL_HANDLER_FIELDS
from building_models.times import format_iso
from service.buildings.tables import BuildingRow
from service.context import Context
from service.core.logs import OutageLogger
from service.db.array_codec import unpack_arrays
from service.db.database import Database
from service.db.prepared import Prepared
from service.history.service import HistoryEntry, HistoryQuery, HistorySource, apply_history_query
from service.setpoints.repository import find_last_digest, save_response
from service.setpoints.schemas import HandlerSetpoints, ZoneSetpoints
from service.setpoints.service import CurrentSetpoints, get_current_setpoints, get_stamp
from service.setpoints.tables import SetpointsRow

BATCH_INTERVAL_S = 0.25
MAX_BATCH_SIZE = 200

logger = logging.getLogger(__name__)

_SELECT_BUILDINGS = select(BuildingRow.pk, BuildingRow.revision, BuildingRow.plan_id)
_LOCK_BUILDING = Prepared(
    _SELECT_BUILDINGS.where(BuildingRow.pk == bindparam("pk")).with_for_update()
)
_LOCK_UNLOCKED_BUILDINGS = _SELECT_BUILDINGS.where(
    BuildingRow.pk.in_(bindparam("pks", expanding=True))
).with_for_update(skip_locked=True)
_MATCHES_BUILDING = SetpointsRow.building_pk == bindparam("building_pk")
_DELETE_ROW = Prepared(
    delete(SetpointsRow).where(_MATCHES_BUILDING, SetpointsRow.time == bindparam("time"))
)
_INSERT_ROW = Prepared(insert(SetpointsRow))


def record_current_setpoints(context: Context, building_id: str) -> None:
    """Record the setpoints even if no BMS polls. Errors are logged, so the run does not fail."""
    try:
        save_setpoints(
            context.database, [get_current_setpoints(context, building_id)], durable=False
        )
    except Exception:
        logger.exception("The setpoints of %r could not be recorded", building_id)


class PollRecorder:
    """Records polled setpoints at once, or in batches while they arrive faster than a commit."""

    def __init__(self) -> None:
        self._pending: list[CurrentSetpoints] = []
        self._is_writing = False
        self._lock = threading.Lock()
        self._outage = OutageLogger(logger, "Recording polled setpoints")

    async def record(self, database: Database, current: CurrentSetpoints) -> None:
        """Queue `current`. If no other call is writing the queue, write it until it is empty."""
        if not current.payload.claim_recording():
            return
        with self._lock:
            self._pending.append(current)
            if self._is_writing:
                return
            self._is_writing = True
        while batch := self._take_pending():
            await run_in_threadpool(self._write_batch, database, batch)
            if self._pending or len(batch) > 1:
                await asyncio.sleep(BATCH_INTERVAL_S)

    def _take_pending(self) -> list[CurrentSetpoints]:
        with self._lock:
            batch, self._pending = self._pending, []
            self._is_writing = bool(batch)
        return batch

    def _write_batch(self, database: Database, batch: list[CurrentSetpoints]) -> None:
        try:
            save_setpoints(database, batch)
        except Exception as error:
            self._outage.record_failure(error)
            for current in batch:
                current.payload.release_recording()
        else:
            self._outage.record_success()


def save_setpoints(
    database: Database,
    items: Sequence[CurrentSetpoints],
    are_served: bool = True,
    *,
    durable: bool = True,
) -> None:
    """Store each response and, if `are_served`, add it to the history.

    Buildings that others have locked are written singly, to avoid deadlocks.
    """
    for batch in batched(items, MAX_BATCH_SIZE, strict=False):
        pks = [current.building.pk for current in batch]
        with database.write(durable=durable) as session:
            connection = session.connection()
            if len(batch) == 1:
                rows = _LOCK_BUILDING.fetch_all(connection, {"pk": pks[0]})
            else:
                rows = list(connection.execute(_LOCK_UNLOCKED_BUILDINGS, {"pks": pks}))
            versions = {pk: (revision, plan_id) for pk, revision, plan_id in rows}
            for current in batch:
                building, payload = current.building, current.payload
                if building.pk not in versions:
                    continue
                is_outdated = versions[building.pk] != (building.revision, building.plan_id)
                if are_served:
                    _insert_if_changed(connection, current, is_outdated)
                if not (is_outdated or payload.is_stored):
                    stamp = get_stamp(building, current.now)
                    save_response(connection, building, current.now, stamp, payload.to_bytes())
        for current in batch:
            if len(batch) > 1 and current.building.pk not in versions:
                save_setpoints(database, [current], are_served, durable=durable)


def _insert_if_changed(
    connection: Connection, current: CurrentSetpoints, is_outdated: bool
) -> None:
    payload, time = current.payload, current.now.replace(microsecond=0)
    primary_key = {"building_pk": current.building.pk, "time": time}
    last_row = find_last_digest(connection, current.building.pk, time)
    if last_row and (last_row.digest == payload.digest or (is_outdated and last_row.time == time)):
        return
    if last_row and last_row.time == time:
        _DELETE_ROW.execute(connection, primary_key)
    row = {
        "valid_until": payload.valid_until,
        "mode": payload.mode.value,
        "active": payload.active,
        "plan_id": payload.plan_id,
        "digest": payload.digest,
        "packed": payload.packed_history,
    }
    _INSERT_ROW.execute(connection, primary_key | row)


def _read_entries(
    session: Session, building: BuildingRow, window: HistoryQuery
) -> list[HistoryEntry]:
    query = select(SetpointsRow).where(SetpointsRow.building_pk == building.pk)
    rows = session.scalars(apply_history_query(query, SetpointsRow.time, window))
    return [HistoryEntry(format_iso(row.time), _decode_item(row)) for row in rows]


def _decode_item(row: SetpointsRow) -> dict[str, Any]:
    arrays, metadata = unpack_arrays(row.packed)
    handler_arrays = {"supply_temp_c": arrays.pop("supply_temp_c")}
    if "run" in metadata:  # Older rows have neither `run` nor `occupied`.
        arrays["occupied"] = np.array(metadata["occupied"])
        handler_arrays["run"] = encode_run_requests(np.array(metadata["run"]))
    for name in OPTIONAL_HANDLER_FIELDS:
        handler_arrays[name] = np.array(metadata.get(name, [None] * len(metadata["air_handlers"])))
    return {
        "time": format_iso(row.time),
        "mode": row.mode,
        "active": row.active,
        "plan_id": row.plan_id,
        "valid_until": format_iso(row.valid_until),
        "zones": group_by_id(metadata["zones"], arrays),
        "air_handlers": group_by_id(metadata["air_handlers"], handler_arrays),
    }


SOURCE = HistorySource(
    description="The setpoints in force: an item for each step, and for each change within one.",
    columns=("mode", "active", "plan_id", "valid_until"),
    zone_columns=tuple(ZoneSetpoints.model_fields),
    handler_columns=tuple(HandlerSetpoints.model_fields),
    read=_read_entries,
)
