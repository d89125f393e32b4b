"""The declaration of a job, and the errors that end a run early."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum, StrEnum

from sqlalchemy.exc import OperationalError

from service.context import Context
from service.core.errors import UnavailableError
from service.jobs.leases import Lease

# The key of a job whose one run covers every building.
SINGLETON_KEY = "all"
PROGRESS_INTERVAL_S = 0.5

type Handler = Callable[[Context, Lease], object]


class Priority(IntEnum):
    """The niceness of the process that runs a job. Each priority has its own processes."""

    REQUEST = 0  # A solve that a request awaits.
    INTERACTIVE = 1  # Any other work that a user waits for.
    HIGH = 10  # A scheduled plan.
    NORMAL = 13
    LOW = 15

    @property
    def is_solve(self) -> bool:
        """At shutdown, solves may finish, and other runs are killed."""
        return self in (Priority.REQUEST, Priority.HIGH)


class AbortReason(StrEnum):
    """The values are the `outcome` labels of `zoneflow_job_runs_total`."""

    TIMEOUT = "timeout"
    PROCESS_DIED = "process_died"
    SHUTDOWN = "shutdown"


class RunAbortedError(UnavailableError):
    """The run's process ended before it returned a result."""

    def __init__(self, reason: AbortReason, started_at: datetime, timeout_s: float) -> None:
        detail = {
            AbortReason.TIMEOUT: f"The run had not ended after {timeout_s:g} s.",
            AbortReason.PROCESS_DIED: "The process that ran it died.",
            AbortReason.SHUTDOWN: "The service is stopping.",
        }[reason]
        super().__init__(detail, remedy="What was posted is kept. Try again.")
        self.reason, self.started_at = reason, started_at


class RunCancelledError(Exception):
    """Raised by a handler's progress callback when its result is no longer needed."""


@dataclass(frozen=True, eq=False)
class Job:
    """One kind of background work.

    Attributes:
        name: Labels the job's metrics and leases. Its Celery queue is `zoneflow.<name>`.
        period_s: The interval between calls of `find_due`.
        find_due: Returns the keys that need a run, most urgent first. It runs in the API process,
            so it must be a cheap query.
        handler: A module-level function that does the work for `lease.key`, if that is still due.
            It raises `ServiceError` for a failure that it has stored and logged. After any other
            exception, the key is not retried until the lease expires.
        timeout_s: The run's process is killed after this long.
        concurrency: The number of simultaneous runs in one API process's pool.
        is_local: Runs on every API replica, even with a broker or with the scheduler off.
        acquires_lease: The handler calls `lease.acquire` in its first transaction, saving a commit.
        yields_to_plans: No run starts during a short planning backlog, even if it is queued.
        on_abort: Stores the failure of a run whose process was killed or died.
    """

    name: str
    period_s: float
    find_due: Callable[[Context], Sequence[str]]
    handler: Handler
    timeout_s: float | Callable[[Context], float]
    priority: Priority = Priority.LOW
    concurrency: int = 1
    is_local: bool = False
    acquires_lease: bool = False
    yields_to_plans: bool = False
    on_abort: Callable[[Context, str, RunAbortedError], None] = lambda *_: None

    def is_deferred(self, context: Context) -> bool:
        return self.yields_to_plans and context.backlog.is_replanning

    @property
    def queue_name(self) -> str:
        return f"zoneflow.{self.name}"


@dataclass(frozen=True)
class RequestQueue:
    """One kind of work that requests await. It has its own concurrency limit.

    Attributes:
        name: Labels its metrics.
        timeout_s: A call's process is killed after this long. None is the solver's hard limit.
    """

    name: str
    timeout_s: float | None
    concurrency: int = 1
    priority: Priority = Priority.INTERACTIVE


SOLVE_QUEUE = RequestQueue("request", None, concurrency=4, priority=Priority.REQUEST)
# Reads that pages refresh, and that a long report or export must not delay.
VIEW_QUEUE = RequestQueue("view", timeout_s=60, concurrency=2)


def create_progress_callback(
    context: Context, store_progress: Callable[[float], bool]
) -> Callable[[float], None]:
    """Return a callback that passes the completed share to `store_progress` at a limited rate.

    It raises RunCancelledError if `store_progress` returns False or the process is stopping.
    """
    stored_at_s, max_share = time.monotonic(), 0.0

    def report_progress(share: float) -> None:
        nonlocal stored_at_s, max_share
        max_share = max(max_share, min(float(share), 1.0))
        if context.stopping.is_set():
            raise RunCancelledError
        if time.monotonic() - stored_at_s >= PROGRESS_INTERVAL_S:
            with suppress(OperationalError):  # A short database outage must not end a long run.
                if not store_progress(max_share):
                    raise RunCancelledError
            stored_at_s = time.monotonic()

    return report_progress
