"""Buffers poll times and writes them in batches every few seconds."""

import logging
import threading
from datetime import datetime
from itertools import batched

from sqlalchemy import bindparam, select, update

from service.buildings.tables import BuildingRow
from service.db.database import Database
from service.db.prepared import Prepared

FLUSH_INTERVAL_S = 5.0
BATCH_SIZE = 2000

logger = logging.getLogger(__name__)

_LOCK_UNLOCKED = (
    select(BuildingRow.pk)
    .where(BuildingRow.pk.in_(bindparam("pks", expanding=True)))
    .with_for_update(skip_locked=True)
)
_SET_POLLED_AT = Prepared(
    update(BuildingRow)
    .where(BuildingRow.pk == bindparam("building_pk"))
    .values(polled_at=bindparam("time"))
)


class PollLog:
    """A killed process loses its buffer, which only makes the last polls appear slightly older."""

    def __init__(self) -> None:
        self._pending: dict[int, datetime] = {}
        self._in_flight: dict[int, datetime] = {}
        self._timer: threading.Timer | None = None
        self._lock = threading.Lock()
        self._write_lock = threading.Lock()

    def add(self, building_pk: int, time: datetime) -> None:
        """Buffer a poll time until the next `flush`."""
        with self._lock:
            self._pending[building_pk] = time

    def schedule_flush(self, database: Database) -> None:
        with self._lock:
            if self._timer is None:
                self._timer = threading.Timer(FLUSH_INTERVAL_S, self.flush, (database,))
                self._timer.daemon = True
                self._timer.start()

    def get_unwritten_times(self) -> dict[int, datetime]:
        """Return the poll times, by building pk, that may not be committed yet."""
        with self._lock:
            return self._in_flight | self._pending

    def flush(self, database: Database) -> None:
        """Commit every poll time that was added before this call."""
        with self._write_lock:
            with self._lock:
                pending, self._pending = self._pending, {}
                self._in_flight = pending
                if self._timer is not None:
                    self._timer.cancel()
                self._timer = None
            if not pending:
                return
            try:
                _store_poll_times(database, pending)
            except Exception:
                logger.exception("The times of %d polls could not be recorded", len(pending))
            self._in_flight = {}


def _store_poll_times(database: Database, times: dict[int, datetime]) -> None:
    """Write in batches. Rows that others have locked are written singly, to avoid deadlocks."""
    for batch in batched(times, BATCH_SIZE, strict=False):
        locked: set[int] = set()
        if len(batch) > 1:
            with database.write(durable=False) as session:
                locked.update(session.scalars(_LOCK_UNLOCKED, {"pks": batch}))
                rows = [{"building_pk": pk, "time": times[pk]} for pk in locked]
                _SET_POLLED_AT.execute_many(session.connection(), rows)
        for pk in set(batch) - locked:
            with database.write(durable=False) as session:
                _SET_POLLED_AT.execute(session.connection(), {"building_pk": pk, "time": times[pk]})
