"""The local executor with real child processes, and the leases that it takes."""

import os
import signal
import threading
import time
from concurrent.futures import wait
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest

from service.core.errors import InvalidError
from service.jobs import executor as executor_module
from service.jobs import leases
from service.jobs.executor import LocalExecutor
from service.jobs.job import AbortReason, Job, Priority, RequestQueue, RunAbortedError
from service.jobs.leases import Lease
from tests.service.jobs.support import TIMEOUT_S, wait_until


def create_job(handler, timeout_s=TIMEOUT_S, **options):
    return Job("test", 1, lambda _: [], handler, timeout_s, **options)


def count_runs(context, outcome):
    labels = {"job_name": "test", "outcome": outcome}
    return context.metrics.registry.get_sample_value("zoneflow_job_runs_total", labels) or 0


def can_acquire(context, key):
    with Lease("test", key).hold(context) as is_acquired:
        return is_acquired


def get_pid(context):
    context.metrics.record("runs", 1, "converged")
    return os.getpid()


def raise_invalid(_context):
    raise InvalidError("The detail.", remedy="The remedy.", field="days")


def exit_process(_context):
    os._exit(1)


def sleep_until_timeout(_context):
    time.sleep(TIMEOUT_S)


def hang(_context, lease):
    Path(lease.key).write_text(str(os.getpid()))
    time.sleep(TIMEOUT_S)


def block_until_deleted(path, _context):
    path.write_text(str(os.getpid()))
    wait_until(lambda: not path.exists())


def read_pid(path):
    return int(wait_until(lambda: path.exists() and path.read_text()))


@pytest.fixture
def executor():
    with closing(LocalExecutor()) as executor:
        yield executor


@pytest.fixture
def process_executor(executor, context):
    executor.start_processes(__name__)
    executor.submit_call(context, get_pid).result()  # Waits for the fork server.
    return executor


def test_submit_call_reuses_a_child_and_returns_its_metrics_and_errors(process_executor, context):
    submit = partial(process_executor.submit_call, context)
    pid = submit(get_pid).result()
    error = submit(raise_invalid).exception()
    assert (type(error), error.remedy, error.field) == (InvalidError, "The remedy.", "days")
    assert "in raise_invalid" in error.__notes__[0]
    assert submit(get_pid).result() == pid != os.getpid()
    assert (
        context.metrics.registry.get_sample_value("zoneflow_runs_total", {"outcome": "converged"})
        == 3
    )


def test_submit_call_replaces_a_child_that_died(process_executor, context):
    submit = partial(process_executor.submit_call, context)
    error = submit(exit_process).exception()
    assert (type(error), error.reason) == (RunAbortedError, AbortReason.PROCESS_DIED)
    os.kill(idle_pid := submit(get_pid).result(), signal.SIGKILL)
    wait_until(lambda: not Path(f"/proc/{idle_pid}").exists())
    assert submit(get_pid).result() != idle_pid


def test_submit_call_shares_idle_processes_and_prefers_its_own(process_executor, context, tmp_path):
    submit, path = partial(process_executor.submit_call, context), tmp_path / "pid"
    queue = RequestQueue("test", TIMEOUT_S, priority=Priority.REQUEST)
    blocked = submit(partial(block_until_deleted, path))
    first_pid, second_pid = read_pid(path), submit(get_pid, queue=queue).result()
    path.unlink()
    blocked.result()
    assert submit(get_pid, queue=queue).result() == second_pid != first_pid
    assert submit(get_pid, queue=replace(queue, name="new")).result() == first_pid


def test_submit_call_applies_its_queue_timeout(process_executor, context):
    submit = partial(process_executor.submit_call, context)
    error = submit(sleep_until_timeout, queue=RequestQueue("test", 0.1)).exception()
    assert (error.reason, count_runs(context, "timeout")) == (AbortReason.TIMEOUT, 1)


def test_submit_call_full_queue_delays_no_solve(executor, context, monkeypatch):
    monkeypatch.setattr(executor_module, "SLOW_RUN_S", 0)
    release, queue = threading.Event(), RequestQueue("test", TIMEOUT_S)
    blocked = [
        executor.submit_call(context, lambda _: release.wait(TIMEOUT_S), queue=queue)
        for _ in range(20)
    ]
    executor.submit_call(context, get_pid).result(TIMEOUT_S)
    assert not any(future.done() for future in blocked)
    release.set()


@pytest.mark.parametrize("reason", [AbortReason.TIMEOUT, AbortReason.SHUTDOWN])
def test_run_is_killed_and_its_lease_is_released(process_executor, context, tmp_path, reason):
    path, reasons = tmp_path / "pid", []
    job = create_job(
        hang,
        timeout_s=3 if reason == AbortReason.TIMEOUT else TIMEOUT_S,
        on_abort=lambda _context, _key, error: reasons.append(error.reason),
        priority=Priority.REQUEST if reason == AbortReason.TIMEOUT else Priority.INTERACTIVE,
    )
    futures = process_executor.submit(context, job, [str(path)])
    pid = read_pid(path)
    assert os.getpriority(os.PRIO_PROCESS, pid) == min(os.nice(0) + job.priority, 19)
    if reason == AbortReason.SHUTDOWN:
        process_executor.close()
    wait(futures)
    wait_until(lambda: not Path(f"/proc/{pid}").exists())
    assert (reasons, count_runs(context, reason)) == ([reason], 1)
    assert can_acquire(context, str(path))


def test_run_after_unhandled_error_waits_for_the_lease_to_expire(executor, context, clock, caplog):
    job = create_job(lambda *_: 1 / 0)
    for seconds in (0, 29, 1):
        clock.advance(seconds=seconds)
        executor.run(context, job, "key")
    assert (count_runs(context, "failed"), count_runs(context, "skipped")) == (2, 1)
    assert caplog.text.count("The job test fails") == 1


def test_submit_starts_more_runs_while_others_are_slow(executor, context, monkeypatch):
    monkeypatch.setattr(executor_module, "SLOW_RUN_S", 0.02)
    release = threading.Event()
    job = create_job(
        lambda _, lease: lease.key == "fast" or release.wait(TIMEOUT_S), priority=Priority.HIGH
    )
    *slow, fast = executor.submit(context, job, ["slow-1", "slow-2", "slow-1", "fast"])
    fast.result(TIMEOUT_S)
    assert [future.done() for future in slow] == [False, False]
    release.set()


def test_lease_is_renewed_while_it_is_held(context, clock, monkeypatch):
    def get_expiry():
        with context.database.read() as session:
            return session.get_one(leases.LeaseRow, ("test", "key")).expires_at

    monkeypatch.setattr(leases, "RENEWAL_INTERVAL_S", 0.01)
    with Lease("test", "key").hold(context):
        clock.advance(hours=1)
        wait_until(lambda: get_expiry() > clock())
        assert not can_acquire(context, "key")


@pytest.mark.parametrize("hours", [1, -1])
def test_lease_taken_over_after_clock_jump_ignores_its_first_holder(context, clock, hours):
    with (first := Lease("test", "key")).hold(context):
        pass
    clock.advance(hours=hours)
    assert can_acquire(context, "key")
    with context.database.write() as session:
        first.release(session)
    assert not can_acquire(context, "key")
