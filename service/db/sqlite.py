"""Connections to SQLite whose commits are durable and whose readers never wait."""

import sqlite3
import time

from sqlalchemy import URL, Connection, Engine, create_engine, event, text
from sqlalchemy.orm import Session
from sqlalchemy.pool import ConnectionPoolEntry

from service.db.prepared import Prepared

BUSY_TIMEOUT_S = 30
_SYNC_NORMAL = 1
_BEGIN_IMMEDIATE = Prepared(text("BEGIN IMMEDIATE"))


def create_sqlite_engine(url: URL) -> Engine:
    engine = create_engine(url, pool_size=10, max_overflow=50, hide_parameters=True)
    event.listen(engine, "connect", _configure_connection)
    event.listen(engine, "checkin", _restore_sync_level)
    return engine


def _configure_connection(connection: sqlite3.Connection, _record: object) -> None:
    connection.isolation_level = None  # The driver would begin too late; see _begin_transaction.
    connection.execute(f"PRAGMA busy_timeout = {1000 * BUSY_TIMEOUT_S}")
    _enable_write_ahead_log(connection)
    # With some builds' lower default, a power failure loses acknowledged commits.
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA fullfsync = ON")  # On macOS, fsync stops at the drive's cache.
    connection.execute("PRAGMA foreign_keys = ON")


def _enable_write_ahead_log(connection: sqlite3.Connection) -> None:
    """Retry, since SQLite ignores `busy_timeout` if two processes switch a new file at once."""
    deadline = time.monotonic() + BUSY_TIMEOUT_S
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
        time.sleep(0.01)


class SqliteSession(Session):
    """A session that issues BEGIN, since a listener on the engine would slow every query.

    On a bare connection, each statement is its own transaction.
    """


@event.listens_for(SqliteSession, "after_begin")
def _begin_transaction(_session: Session, _transaction: object, connection: Connection) -> None:
    # A reader that later tries to write fails at once, whatever the timeout, if another wrote
    # in between. So writers take the lock before their first read.
    options = connection.get_execution_options()
    if not options.get("durable", True):  # The next durable commit syncs this one too.
        cursor = connection.connection.cursor()
        cursor.execute("PRAGMA synchronous")
        level = connection.info["sync_level"] = cursor.fetchall()[0][0]
        cursor.execute(f"PRAGMA synchronous = {min(level, _SYNC_NORMAL)}")
    if options.get("writes", False):
        _BEGIN_IMMEDIATE.execute(connection, {})
    else:  # This takes no lock and reads nothing, so it can skip SQLAlchemy's error handling.
        connection.connection.cursor().execute("BEGIN")


def _restore_sync_level(connection: sqlite3.Connection | None, entry: ConnectionPoolEntry) -> None:
    if connection is not None and (level := entry.info.pop("sync_level", None)) is not None:
        connection.execute(f"PRAGMA synchronous = {level}")
