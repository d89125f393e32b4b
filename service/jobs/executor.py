"""The local executor: a queue for each job, and the one code path that runs a job for a key."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from service.context import Context
from service.core.errors import ServiceError, UnavailableError
from service.core.logs import OutageLogger
from service.jobs.job import (
    SOLVE_QUEUE,
    AbortReason,
    Handler,
    Job,
    Priority,
    RequestQueue,
    RunAbortedError,
)
from service.jobs.leases import Lease, LeaseHeldError
from service.jobs.processes import ProcessPool

# A plan or a request's call that lasts SLOW_RUN_S stops counting towards its queue's concurrency,
# so that it delays no other building. The queue may then grow to OVERFLOW_FACTOR times that.
SLOW_RUN_S = 2.0
OVERFLOW_FACTOR = 4

logger = logging.getLogger(__name__)


def get_executor(context: Context) -> LocalExecutor:
    return context.get_shared(LocalExecutor)


async def run_in_child[Result](
    context: Context, queue: RequestQueue, function: Callable[[Context], Result]
) -> Result:
    """Await the picklable `function` from a route, without holding one of the server's threads."""
    return await asyncio.wrap_future(
        get_executor(context).submit_call(context, function, queue=queue)
    )


class LocalExecutor:
    """Runs jobs in child processes once `start_processes` has been called.

    Until then they run on its threads, with no timeout, which suits commands that serve no polls.
    """

    def __init__(self) -> None:
        self._pool: ProcessPool | None = None
        self._queues: dict[str, _Queue] = {}
        self._outages: dict[str, OutageLogger] = {}
        self._pending: set[tuple[str, str]] = set()
        self._changed = threading.Condition()
        self._running_count = 0
        self._is_closed = False

    def start_processes(self, preload_module: str) -> None:
        self._pool = ProcessPool(preload_module)

    def submit(self, context: Context, job: Job, keys: Sequence[str]) -> list[Future[None]]:
        """Queue a run for each key that has none queued or running. Returns the new futures."""
        futures = []
        with self._changed:
            for key in keys:
                if (job.name, key) not in self._pending and not self._is_closed:
                    queue = self._get_queue(job.name, job.concurrency, job.priority.is_solve)
                    futures.append(queue.submit(partial(self._run_pending, context, job, key)))
                    self._pending.add((job.name, key))
        return futures

    def submit_call[Result](
        self,
        context: Context,
        function: Callable[[Context], Result],
        on_abort: Callable[[RunAbortedError], None] = lambda _: None,
        queue: RequestQueue = SOLVE_QUEUE,
    ) -> Future[Result]:
        """Queue a picklable `function` whose result a request awaits. It takes no lease."""
        timeout_s = queue.timeout_s or context.hard_limit_s

        def run_call() -> Result:
            try:
                with self._track_run(), _measure_run(context, queue.name):
                    return self._call_function(
                        context, function, queue.priority, timeout_s, queue.name
                    )
            except RunAbortedError as error:
                on_abort(error)
                raise

        with self._changed:
            self._require_open()
            return self._get_queue(queue.name, queue.concurrency, can_overflow=True).submit(
                run_call
            )

    def warm_up(self, context: Context, function: Callable[[Context], object]) -> None:
        """Start a process of `SOLVE_QUEUE` and run `function` in it, in the background."""

        def run_function() -> None:
            with self._track_run():
                priority, name = SOLVE_QUEUE.priority, SOLVE_QUEUE.name
                self._call_function(context, function, priority, context.hard_limit_s, name)

        with self._changed:
            queue = self._get_queue(SOLVE_QUEUE.name, SOLVE_QUEUE.concurrency, can_overflow=True)
            queue.submit(run_function)  # A failure only leaves the first request slower.

    def run(self, context: Context, job: Job, key: str) -> None:
        """Run `job` for `key` under its lease, and wait for it. Failures are logged, not raised."""
        outage = self._outages.setdefault(job.name, OutageLogger(logger, f"The job {job.name}"))
        try:
            with self._track_run(), _measure_run(context, job.name):
                self._run_or_abort(context, job, Lease(job.name, key))
        except ServiceError:
            pass  # The handler or `_run_or_abort` has logged it.
        except Exception as error:
            error.add_note(f"The key was {key!r}.")
            outage.record_failure(error)
        else:
            outage.record_success()

    def close(self) -> None:
        """Drop queued runs, wait for solves to end or time out, and kill other runs."""
        with self._changed:
            self._is_closed = True
            if self._pool:
                self._pool.abort_background_calls()
            self._changed.wait_for(lambda: not self._running_count)
        for queue in self._queues.values():
            queue.threads.shutdown(cancel_futures=True)
        if self._pool:
            self._pool.close()

    def _run_pending(self, context: Context, job: Job, key: str) -> None:
        try:
            if not job.is_deferred(context):  # Otherwise the key stays due.
                self.run(context, job, key)
        finally:
            with self._changed:
                self._pending.remove((job.name, key))

    def _run_or_abort(self, context: Context, job: Job, lease: Lease) -> None:
        timeout_s = job.timeout_s(context) if callable(job.timeout_s) else job.timeout_s
        try:
            self._call_function(
                context,
                partial(_run_with_lease, job.handler, job.acquires_lease, lease),
                job.priority,
                timeout_s,
            )
        except RunAbortedError as error:
            level = logging.INFO if error.reason == AbortReason.SHUTDOWN else logging.ERROR
            logger.log(level, "The job %s for %r ended early. %s", job.name, lease.key, error)
            job.on_abort(context, lease.key, error)
            with context.database.write() as session:
                lease.release(session)
            raise

    def _call_function[Result](
        self,
        context: Context,
        function: Callable[[Context], Result],
        priority: Priority,
        timeout_s: float,
        group: str = "",
    ) -> Result:
        if self._pool is None:
            return function(context)
        return self._pool.call(context, function, priority, timeout_s, group)

    def _get_queue(self, name: str, concurrency: int, can_overflow: bool) -> _Queue:
        if name not in self._queues:
            factor = OVERFLOW_FACTOR if can_overflow else 1
            self._queues[name] = _Queue(name, concurrency, factor * concurrency)
        return self._queues[name]

    def _require_open(self) -> None:
        if self._is_closed:
            raise UnavailableError("The service is stopping.", remedy="Try again.")

    @contextmanager
    def _track_run(self) -> Iterator[None]:
        with self._changed:
            self._require_open()
            self._running_count += 1
        try:
            yield
        finally:
            with self._changed:
                self._running_count -= 1
                self._changed.notify_all()


def _run_with_lease(
    handler: Handler, handler_acquires: bool, lease: Lease, context: Context
) -> None:
    """Call `handler` in this thread, under `lease`."""
    handled_error = None
    if not handler_acquires:
        with context.database.write() as session:
            lease.acquire(session, context.clock())
    with lease.keep_renewed(context):
        try:
            handler(context, lease)
        except ServiceError as error:
            handled_error = error
    if lease.is_held:
        with context.database.write() as session:
            lease.release(session)
    if handled_error:
        raise handled_error


@contextmanager
def _measure_run(context: Context, job_name: str) -> Iterator[None]:
    start_s, outcome = time.monotonic(), "failed"
    try:
        yield
        outcome = "done"
    except LeaseHeldError:
        outcome = "skipped"
        raise
    except RunAbortedError as error:
        outcome = error.reason
        raise
    finally:
        context.metrics.record("job_runs", 1, job_name, outcome)
        context.metrics.record("job_seconds", time.monotonic() - start_s, job_name)


class _Queue:
    """A FIFO queue with `concurrency` runs younger than `SLOW_RUN_S`, and `max_runs` in all."""

    def __init__(self, name: str, concurrency: int, max_runs: int) -> None:
        self.threads = ThreadPoolExecutor(max_runs, name)
        self._concurrency = concurrency
        self._start_times_s: list[float] = []
        self._run_ended = threading.Condition()
        self._turnstile = threading.Lock()  # Stops a thread that just ran from overtaking the rest.

    def submit[Result](self, function: Callable[[], Result]) -> Future[Result]:
        return self.threads.submit(self._run_when_admitted, function)

    def _run_when_admitted[Result](self, function: Callable[[], Result]) -> Result:
        with self._turnstile, self._run_ended:
            while len(self._start_times_s) >= self._concurrency:
                delay_s = self._start_times_s[-self._concurrency] + SLOW_RUN_S - time.monotonic()
                if delay_s <= 0 or not self._run_ended.wait(delay_s):
                    break
            self._start_times_s.append(start_s := time.monotonic())
        try:
            return function()
        finally:
            with self._run_ended:
                self._start_times_s.remove(start_s)
                self._run_ended.notify()
