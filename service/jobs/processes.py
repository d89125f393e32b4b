"""A pool of child processes, each of which runs one call at a time and can be killed.

Children come from multiprocessing's fork server, because a threaded process cannot fork safely.
`ProcessPoolExecutor` cannot kill one call, and fails every call when one process dies.
"""

import atexit
import multiprocessing
import os
import signal
import threading
import time
import traceback
from bisect import insort
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing, suppress
from multiprocessing import forkserver
from multiprocessing.connection import Connection, wait
from typing import Any, cast

from service.context import Context
from service.core.clock import Clock
from service.core.logs import configure_logging
from service.core.metrics import BufferedMetrics
from service.db.database import Database
from service.jobs.job import AbortReason, Priority, RunAbortedError
from service.settings import Settings

# Longer than the longest planning step, so that the processes in regular use keep their caches.
IDLE_TIMEOUT_S = 2 * 3600
EXIT_TIMEOUT_S = 10

_multiprocessing = multiprocessing.get_context("forkserver")


class ProcessPool:
    """Starts a process when a call finds none idle. Callers limit their own concurrency."""

    def __init__(self, preload_module: str) -> None:
        """`preload_module` is imported once, by the fork server, for all children to share."""
        _multiprocessing.set_forkserver_preload([preload_module])
        forkserver.ensure_running()
        atexit.register(_kill_children)
        self._idle: defaultdict[Priority, list[_Child]] = defaultdict(list)
        self._lock = threading.Lock()
        self._shutdown_reader, self._shutdown_writer = _multiprocessing.Pipe(duplex=False)

    def call[Result](
        self,
        context: Context,
        function: Callable[[Context], Result],
        priority: Priority,
        timeout_s: float,
        group: str,
    ) -> Result:
        """Run the picklable `function` on a child's own context, and return or raise its result.

        Calls of one `priority` share processes. Those of one `group` prefer the same caches.
        Raises RunAbortedError if the child dies, or is killed at `timeout_s` or at shutdown.
        """
        child = self._take_idle(priority, group) or _Child(context, priority)
        started_at = context.clock()
        events = [child.connection, *([] if priority.is_solve else [self._shutdown_reader])]
        try:
            child.connection.send(function)
            if child.connection not in (ready := wait(events, timeout_s)):
                child.kill()
                reason = AbortReason.SHUTDOWN if ready else AbortReason.TIMEOUT
                raise RunAbortedError(reason, started_at, timeout_s)
            result, error_trace, observations, full_location = child.connection.recv()
        except EOFError, OSError:
            raise RunAbortedError(AbortReason.PROCESS_DIED, started_at, timeout_s) from None
        self._put_idle(child, priority, group)
        context.database.storage.record_full(full_location)
        for observation in observations:
            context.metrics.record(*observation)
        if error_trace:
            result.add_note(f"In the child process:\n{error_trace}")
            raise result
        return cast("Result", result)

    def abort_background_calls(self) -> None:
        """Kill the present and future calls, except solves."""
        self._shutdown_writer.close()

    def close(self) -> None:
        """Wait for the children, so that the parent closes SQLite last and removes its WAL."""
        with self._lock:
            for children in self._idle.values():
                while children:
                    children.pop().connection.close()
        for process in multiprocessing.active_children():
            process.join(EXIT_TIMEOUT_S)

    def _take_idle(self, priority: Priority, group: str) -> _Child | None:
        """Return the oldest idle child that has served `group`, or else the oldest of all."""
        with self._lock:
            while children := self._idle[priority]:
                children.remove(child := min(children, key=lambda item: group not in item.groups))
                if not child.connection.poll():  # Readable means it has died.
                    return child
        return None

    def _put_idle(self, child: _Child, priority: Priority, group: str) -> None:
        with self._lock:
            child.idle_since_s = time.monotonic()
            child.groups.add(group)
            children = self._idle[priority]
            insort(children, child, key=lambda item: item.started_at_s)
            while child.idle_since_s - children[-1].idle_since_s > IDLE_TIMEOUT_S:
                children.pop().connection.close()


def _kill_children() -> None:
    """If a second stop signal interrupts `close`, multiprocessing would join them for ever."""
    for process in multiprocessing.active_children():
        process.kill()


class _Child:
    """A child process. It exits when `connection` is closed."""

    def __init__(self, context: Context, priority: Priority) -> None:
        self.started_at_s = self.idle_since_s = time.monotonic()
        self.groups: set[str] = set()
        self.connection, child_connection = _multiprocessing.Pipe()
        arguments = child_connection, context.settings, context.clock, priority
        self._process = _multiprocessing.Process(target=_serve_calls, args=arguments)
        with child_connection:
            self._process.start()

    def kill(self) -> None:
        # `Process.kill` does nothing once the fork server has died.
        with self.connection, suppress(ProcessLookupError):
            os.kill(cast("int", self._process.pid), signal.SIGKILL)


def _serve_calls(
    connection: Connection, settings: Settings, clock: Clock, priority: Priority
) -> None:
    # Ctrl+C and systemd signal the whole process group, but only the parent may end a run.
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, signal.SIG_IGN)
    os.nice(priority)
    configure_logging(settings)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    metrics = BufferedMetrics()
    with closing(Database(settings.database_url)) as database, suppress(EOFError, ConnectionError):
        context = Context(settings, database, clock, metrics)
        while True:
            outcome = _capture_result(connection.recv(), context)
            full_location, database.storage.full = database.storage.full, None
            connection.send((*outcome, metrics.drain(), full_location))


def _capture_result(function: Callable[[Context], object], context: Context) -> tuple[Any, str]:
    """Return the result and "", or the exception and its traceback, which pickling would drop."""
    try:
        return function(context), ""
    except Exception as error:
        context.database.storage.record_error(error)
        return error, traceback.format_exc()


def _exit_with_parent() -> None:
    """A hung run must not outlive a parent that was killed."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
