"""The engine, the base class of all tables, and transactions for reading and for writing."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import UTC, datetime
from hashlib import sha256
from typing import Any, ClassVar

from sqlalchemy import (
    BigInteger,
    ColumnElement,
    Connection,
    DateTime,
    Dialect,
    Integer,
    MetaData,
    TypeDecorator,
    func,
    select,
)
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import DeclarativeBase, InstrumentedAttribute, Session

from service.core.storage import StorageStatus
from service.db.sqlite import SqliteSession
from service.db.url import create_database_engine

# SQLite numbers rows by itself only in a column declared as INTEGER, which there has 64 bits.
Serial = BigInteger().with_variant(Integer(), "sqlite")
MAX_ID = 2**63 - 1
# Ids are cache stamps and appear in history, so those of deleted rows must not be reused.
NEVER_REUSE_IDS = {"sqlite_autoincrement": True}
LOOKUP_THREAD_COUNT = 4  # In a burst of polls, more would only contend for the GIL.


class UtcDateTime(TypeDecorator[datetime]):
    """Stores instants in UTC and returns them with their zone, on any database."""

    impl = DateTime
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        if value is None:
            return None
        if value.tzinfo is None:
            raise ValueError(f"{value} has no time zone, so it names no instant")
        return value.astimezone(UTC).replace(tzinfo=None)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return None if value is None else value.replace(tzinfo=UTC)


class Base(DeclarativeBase):
    # Constraints need predictable names for a later migration to alter them.
    metadata = MetaData(
        naming_convention={
            "pk": "pk_%(table_name)s",
            "fk": "fk_%(table_name)s_%(column_0_N_name)s",
            "uq": "uq_%(table_name)s_%(column_0_N_name)s",
            "ix": "ix_%(table_name)s_%(column_0_N_name)s",
            "ck": "ck_%(table_name)s_%(constraint_name)s",
        }
    )
    type_annotation_map: ClassVar[dict[Any, Any]] = {datetime: UtcDateTime}


class Database:
    """A connection pool that hands out short transactions."""

    def __init__(self, url: str) -> None:
        self.engine = create_database_engine(url)
        self.storage = StorageStatus()
        self._write_engines = {
            durable: self.engine.execution_options(writes=True, durable=durable)
            for durable in (True, False)
        }
        self._lookup_engine = self.engine
        self._lookup_threads = ThreadPoolExecutor(LOOKUP_THREAD_COUNT, "lookups")
        self._write_lock: AbstractContextManager[object] = nullcontext()
        self._next_turn_s = 0.0
        self._session_class: type[Session] = Session
        if self.engine.dialect.name == "sqlite":
            self._session_class = SqliteSession
            # SQLite's blocked writers poll and can starve, so queue this process's on a lock.
            self._write_lock = threading.RLock()
        else:
            self._lookup_engine = self.engine.execution_options(is_lookup=True)

    @contextmanager
    def read(self) -> Iterator[Session]:
        """Yield a snapshot session that never blocks on writers. Rows stay usable afterwards."""
        with self._session_class(self.engine, expire_on_commit=False) as session:
            yield session

    async def run_lookup[Result](self, find: Callable[[Connection], Result]) -> Result:
        """Run `find`, a few indexed queries that need no common snapshot, from the event loop.

        On SQLite it runs inline: it is faster than a thread switch, and readers never block. On
        PostgreSQL it may block, so it runs in a thread.
        """

        def run_query() -> Result:
            with self._lookup_engine.connect() as connection:  # A session costs more.
                return find(connection)

        if self.engine.dialect.name == "sqlite":
            return run_query()
        return await asyncio.get_running_loop().run_in_executor(self._lookup_threads, run_query)

    @contextmanager
    def write(self, *, durable: bool = True) -> Iterator[Session]:
        """A transaction that commits when the block ends and rolls back if it raises.

        On PostgreSQL writers overlap, so each locks a row, or a name, before it reads to decide.
        Unless `durable`, the commit does not wait for the disk, and a power failure may undo it.
        """
        try:
            with (
                self._write_lock,
                self._session_class(
                    self._write_engines[durable], expire_on_commit=False
                ) as session,
                session.begin(),
            ):
                yield session
        except DBAPIError as error:
            self.storage.record_error(error)
            raise

    @contextmanager
    def write_in_turn(self, *, durable: bool = True) -> Iterator[Session]:
        """`write`, for one of a long series of transactions.

        SQLite's writers in other processes poll for the lock. So that they get it, this first
        waits until it has been free for as long as the last such transaction held it.

        `durable=False` applies only to SQLite, where a power failure also ends the series. After a
        crash or failover of PostgreSQL, the series would continue without the lost transaction.
        """
        is_sqlite = self.engine.dialect.name == "sqlite"
        time.sleep(max(self._next_turn_s - time.monotonic(), 0))
        with self.write(durable=durable or not is_sqlite) as session:
            session.connection()  # This takes the lock.
            start_s = time.monotonic()
            yield session
        if is_sqlite:
            self._next_turn_s = 2 * time.monotonic() - start_s

    def close(self) -> None:
        self.engine.dispose()


def acquire_advisory_lock(session: Session, name: str) -> None:
    """Lock `name` until the transaction ends, where there is no row to lock. No-op on SQLite."""
    if session.get_bind().dialect.name == "postgresql":
        lock_id = int.from_bytes(sha256(f"zoneflow {name}".encode()).digest()[:8], signed=True)
        session.execute(select(func.pg_advisory_xact_lock(lock_id)))


def collate_by_code_point(session: Session, text: InstrumentedAttribute[str]) -> ColumnElement[str]:
    """Collate `text` as Python and SQLite do, regardless of the server's locale."""
    return text.collate("C" if session.get_bind().dialect.name == "postgresql" else "BINARY")
