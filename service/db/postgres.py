"""PostgreSQL connections that fail fast during an outage and recover after it.

No server state outlives a transaction, since a pooler may switch connections between them.
"""

import threading
import time
from collections.abc import Generator
from contextlib import suppress
from typing import Any

import psycopg
from sqlalchemy import URL, Connection, Dialect, Engine, create_engine, event
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.exc import DisconnectionError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError
from sqlalchemy.pool import PoolProxiedConnection, QueuePool

POOL_TIMEOUT_S = 5.0
_POOL_RECHECK_S = 0.25
# After this long with no reply, a second connection tells a slow query from a frozen server.
PROBE_AFTER_S = 1.0
# A recovered server accepts a connection within this time.
RECONNECT_TIMEOUT_S = 0.25
# A lookup needs no transaction, which would double its round trips. It begins one only this often
# on each connection, to check that the server is not read-only.
LOOKUP_CHECK_INTERVAL_S = 1.0

# libpq's parameters, which the URL may override. Keepalives notice a host that has vanished.
CONNECTION_DEFAULTS = {
    "application_name": "zoneflow",
    "client_encoding": "utf8",
    "connect_timeout": "2",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "3",
    "tcp_user_timeout": "10000",
}
# A read-only server is rejected for reads too: its setpoints may be stale, and nobody could switch
# them off. The timeouts bound how long a hung process can keep a building locked. Timeouts that the
# server's administrator has set take precedence.
_TRANSACTION_SETUP_SQL = """
DO $$ BEGIN
    IF current_setting('transaction_read_only') = 'on' THEN
        RAISE read_only_sql_transaction
        USING MESSAGE = 'the server is a standby or is set to read-only, and zoneflow must write';
    END IF;
    IF current_setting('lock_timeout') = '0' THEN
        SET LOCAL lock_timeout = '30s';
    END IF;
    IF current_setting('idle_in_transaction_session_timeout') = '0' THEN
        SET LOCAL idle_in_transaction_session_timeout = '60s';
    END IF;
END $$
"""
# psycopg classifies these as programming or internal errors.
_OUTAGE_ERRORS = (
    psycopg.errors.IdleInTransactionSessionTimeout,
    psycopg.errors.ReadOnlySqlTransaction,  # The server is a standby.
    psycopg.errors.UndefinedTable,  # A restore is under way.
)


def create_postgres_engine(url: URL, pool_size: int) -> Engine:
    engine = create_engine(
        url.set(drivername="postgresql+psycopg", query={**CONNECTION_DEFAULTS, **url.query}),
        pool_size=pool_size,
        max_overflow=0,
        poolclass=_Pool,
        pool_timeout=_POOL_RECHECK_S,
        pool_use_lifo=True,
        # The driver must neither begin transactions (`_begin_transaction` does) nor prepare
        # statements.
        connect_args={"autocommit": True, "prepare_threshold": None},
        hide_parameters=True,
        use_native_hstore=False,
    )
    event.listen(engine, "do_connect", _ServerMonitor().connect_for_pool)
    event.listen(engine, "checkout", _replace_if_closed)
    event.listen(engine, "begin", _begin_transaction)
    event.listen(engine, "handle_error", _report_as_outage)
    return engine


def _begin_transaction(connection: Connection) -> None:
    # A read has one snapshot, as on SQLite. A writer that has waited for a lock must see what its
    # holder wrote.
    options, now_s = connection.get_execution_options(), time.monotonic()
    if options.get("is_lookup") and now_s < connection.info.get("check_due_s", 0.0):
        return
    isolation = "READ COMMITTED" if options.get("writes", False) else "REPEATABLE READ"
    sync = "" if options.get("durable", True) else "SET LOCAL synchronous_commit = off;"
    connection.exec_driver_sql(f"BEGIN ISOLATION LEVEL {isolation}; {sync}{_TRANSACTION_SETUP_SQL}")
    connection.info["check_due_s"] = now_s + LOOKUP_CHECK_INTERVAL_S


class _Pool(QueuePool):
    """A failed connect frees a slot without waking waiters, so waiters retry periodically."""

    def connect(self) -> PoolProxiedConnection:
        deadline = time.monotonic() + POOL_TIMEOUT_S
        while time.monotonic() < deadline:
            with suppress(PoolTimeoutError):
                return super().connect()
        raise PoolTimeoutError("Every connection is busy. Raise pool_size in the database's URL.")


class _ServerMonitor:
    """A circuit breaker: while the server is unresponsive, one thread probes and others fail."""

    def __init__(self) -> None:
        self._parameters: dict[str, Any] = {}
        self._is_unresponsive = False
        self._probe_lock = threading.Lock()
        self._probe_started_at = 0.0

    def connect_for_pool(
        self, _dialect: Dialect, _record: object, _arguments: object, parameters: dict[str, Any]
    ) -> _WatchedConnection:
        self._parameters = parameters
        connection = self._connect()
        connection.server = self
        return connection

    def is_responsive(self, info: psycopg.ConnectionInfo) -> bool:
        """Probe the server. A rejection, such as for too many connections, counts as a response."""
        with suppress(psycopg.OperationalError):
            self._connect(host=info.host, hostaddr=info.hostaddr, port=info.port).close()
        return not self._is_unresponsive

    def _connect(self, **address: Any) -> _WatchedConnection:
        if self._is_unresponsive and self._probe_lock.acquire(blocking=False):
            try:
                self._probe_started_at = time.monotonic()
                return self._try_connect(address)
            finally:
                self._probe_lock.release()
        while (
            self._is_unresponsive
            and time.monotonic() < self._probe_started_at + RECONNECT_TIMEOUT_S
        ):
            time.sleep(0.01)
        if self._is_unresponsive:
            raise psycopg.OperationalError("the server does not answer")
        return self._try_connect(address)

    def _try_connect(self, address: dict[str, Any]) -> _WatchedConnection:
        started_at = time.monotonic()
        try:
            connection = _WatchedConnection.connect(**self._parameters | address)
        except psycopg.OperationalError:
            self._is_unresponsive = time.monotonic() - started_at > PROBE_AFTER_S
            raise
        self._is_unresponsive = False
        return connection


class _WatchedConnection(psycopg.Connection[Any]):
    """Detects a frozen server, whose kernel still acknowledges packets so TCP never times out."""

    server: _ServerMonitor

    def wait(self, gen: Generator[Any, Any, Any], *arguments: Any, **options: Any) -> Any:
        return super().wait(self._watch_exchange(gen), *arguments, **options)

    def _watch_exchange(self, exchange: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        """Probe the server during `exchange`. psycopg sends the ready events, or 0 on a timeout."""
        try:
            wait_state, last_activity_at = next(exchange), time.monotonic()
            while True:
                if ready := (yield wait_state):
                    last_activity_at = time.monotonic()
                elif time.monotonic() - last_activity_at > PROBE_AFTER_S:
                    if not self.server.is_responsive(self.info):
                        self.pgconn.finish()
                        raise psycopg.OperationalError("the server has stopped answering")
                    last_activity_at = time.monotonic()
                wait_state = exchange.send(ready)
        except StopIteration as finished:
            return finished.value


def _replace_if_closed(connection: _WatchedConnection, _record: object, _proxy: object) -> None:
    """Detect a connection closed by a server restart, without a ping's round trip."""
    try:
        connection.pgconn.consume_input()  # Reads the server's final message, if any; then EOF.
        connection.pgconn.consume_input()
    except psycopg.OperationalError as error:
        raise DisconnectionError from error


def _report_as_outage(failure: ExceptionContext) -> None:
    error = failure.original_exception
    if isinstance(error, _OUTAGE_ERRORS):
        failure.is_disconnect = True  # A new connection may reach a server that works.
        raise OperationalError(None, None, error, connection_invalidated=True)
