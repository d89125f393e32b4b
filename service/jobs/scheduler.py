"""The clock: APScheduler periodically finds each job's due keys and passes them to an executor.

Any number of schedulers may share a database, and one that starts late catches up.
"""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec

from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from service.context import Context
from service.core.errors import InvalidError
from service.core.logs import OutageLogger
from service.jobs.executor import get_executor
from service.jobs.job import Job, Priority
from service.settings import Settings

CLOCK_CHECK_INTERVAL_S = 1.0

logger = logging.getLogger(__name__)

type Submit = Callable[[Context, Job, Sequence[str]], object]


def require_fleet_extra(settings: Settings) -> None:
    if settings.broker_url and not (find_spec("celery") and find_spec("redis")):
        raise InvalidError(
            "A broker needs Celery and its Redis client, which are not installed.",
            remedy="Install zoneflow with its `fleet` extra, or unset this variable.",
            field="ZONEFLOW_BROKER_URL",
        )


@contextmanager
def schedule_jobs(context: Context, jobs: Sequence[Job]) -> Iterator[None]:
    """Dispatch `jobs` until the block ends. With ZONEFLOW_SCHEDULER off, only the local ones."""
    # By default APScheduler skips a tick that is a second late.
    scheduler = BackgroundScheduler(timezone=UTC, job_defaults={"misfire_grace_time": None})
    # It also warns at every tick while the previous one waits for the database.
    logging.getLogger("apscheduler.scheduler").setLevel(logging.ERROR)
    with ExitStack() as stack:
        submit_local: Submit = get_executor(context).submit
        submit_shared = submit_local
        if context.settings.scheduler:
            context.metrics.registry.register(context.backlog)
            stack.callback(context.metrics.registry.unregister, context.backlog)
            if context.settings.broker_url:
                from service.jobs.broker import CeleryExecutor

                submit_shared = stack.enter_context(closing(CeleryExecutor(context))).submit
        for index, job in enumerate(jobs):
            if context.settings.scheduler or job.is_local:
                # Staggered, so that the queries of different jobs do not delay polls together.
                delay_s = 0 if job.priority == Priority.HIGH else job.period_s * (1 + index / 20)
                submit = submit_local if job.is_local else submit_shared
                arguments = (
                    context,
                    job,
                    submit,
                    OutageLogger(logger, f"Scheduling the job {job.name}"),
                )
                scheduler.add_job(_dispatch_job, PeriodicTrigger(job.period_s, delay_s), arguments)
        stack.enter_context(run_scheduler(scheduler))
        yield


def _dispatch_job(context: Context, job: Job, submit: Submit, outage: OutageLogger) -> None:
    try:
        keys = [] if job.is_deferred(context) else job.find_due(context)
        if context.database.storage.full != "database":  # Otherwise no run could take its lease.
            submit(context, job, keys)
    except Exception as error:
        outage.record_failure(error)
    else:
        outage.record_success()


class PeriodicTrigger(BaseTrigger):  # type: ignore[misc]
    """Fires after `delay_s`, then every `period_s`.

    `IntervalTrigger` would enumerate every missed tick after the clock jumps years ahead.
    """

    def __init__(self, period_s: float, delay_s: float) -> None:
        self.period = timedelta(seconds=period_s)
        self.delay = timedelta(seconds=delay_s)

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        if previous_fire_time is None:
            return now + self.delay
        # In phase with the previous time, whether it is past or ahead, so jobs stay staggered.
        return now + self.period - (now - previous_fire_time) % self.period


@contextmanager
def run_scheduler(scheduler: BackgroundScheduler) -> Iterator[None]:
    """Run `scheduler`, which would otherwise sleep for as long as the clock is set back."""
    stopping = threading.Event()

    def follow_clock() -> None:
        while not stopping.wait(CLOCK_CHECK_INTERVAL_S):  # This waits on the monotonic clock.
            reschedule_after_clock_jump(scheduler)
            scheduler.wakeup()

    thread = threading.Thread(target=follow_clock, name="clock-jumps", daemon=True)
    scheduler.start()
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()
        scheduler.shutdown()


def reschedule_after_clock_jump(scheduler: BackgroundScheduler) -> None:
    """A tick is beyond its trigger's period and delay only if the clock was set back."""
    for job in scheduler.get_jobs():
        due, now, trigger = job.next_run_time, datetime.now(UTC), job.trigger
        if due - now > max(trigger.period, trigger.delay):
            job.modify(next_run_time=trigger.get_next_fire_time(due, now))
