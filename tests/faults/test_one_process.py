"""Faults of the default layout: `zoneflow serve` on SQLite."""

import os
import re
import resource
import signal
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import pytest

from tests.faults.building_client import is_unavailable
from tests.faults.harness import Harness, is_running, wait_until
from tests.faults.scenarios import CommonFaultTests
from tests.service.jobs.support import list_live_processes

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc")


@pytest.fixture(scope="module")
def harness(launch, tmp_path_factory):
    directory = tmp_path_factory.mktemp("one-process")
    with Harness(
        launch, directory, database_url=f"sqlite:///{directory / 'zoneflow.db'}"
    ) as harness:
        yield harness


@pytest.fixture(scope="module")
def api(harness):
    return harness.start_api().wait_until_ready()


@pytest.fixture
def planner(api):
    return api


@pytest.fixture(autouse=True)
def _check_database_integrity(harness, buildings):
    yield
    with closing(sqlite3.connect(harness.directory / "zoneflow.db")) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


class TestOneProcess(CommonFaultTests):
    pass


def list_job_processes(api):
    """Return the pids of the children of the fork server, which is a child of the API."""
    parent_ids = list_live_processes(api.pid)
    return [pid for pid, parent_id in parent_ids.items() if parent_ids.get(parent_id) == api.pid]


def get_run_count(api):
    return float(re.search(r"zoneflow_run_seconds_count (.+)", api.client.get("/metrics").text)[1])


@linux_only
def test_job_process_runs_scheduled_plans_and_reports_metrics(
    api, clock, target_building, assert_recovered
):
    before = get_run_count(api)
    with api.inject_fault("nan"):
        clock.advance_step()
        pid = api.wait_until_triggered("nan")
    assert pid in list_job_processes(api)
    assert os.getpriority(os.PRIO_PROCESS, pid) > os.getpriority(os.PRIO_PROCESS, api.pid)
    wait_until(lambda: get_run_count(api) >= before + 2, "the child's runs to be counted")
    assert "zoneflow_due_buildings " in api.client.get("/metrics").text
    clock.advance_step()
    assert_recovered()


@linux_only
def test_job_processes_and_fork_server_are_replaced_when_killed(
    api, clock, target_building, assert_recovered
):
    with ThreadPoolExecutor(1) as thread, api.inject_fault("hang"):
        response = thread.submit(target_building.request_plan)
        pid = api.wait_until_triggered("hang")
        fork_server_pid = list_live_processes(api.pid)[pid]
        for child_pid in [*list_job_processes(api), fork_server_pid]:
            os.kill(child_pid, signal.SIGKILL)
        assert is_unavailable(response.result())
    clock.advance_step()
    assert_recovered()
    assert target_building.request_plan().is_success


@linux_only
@pytest.mark.parametrize("stop_signal", [signal.SIGKILL, signal.SIGTERM], ids=["killed", "stopped"])
def test_job_processes_exit_with_api_during_hung_solve(
    harness, api, clock, assert_recovered, stop_signal
):
    with api.inject_fault("hang"):
        clock.advance_step()
        api.wait_until_triggered("hang")
        os.kill(api.pid, stop_signal)
        wait_until(
            lambda: not list_live_processes(api.pid) and not is_running(api.pid), "all to end"
        )
    harness.restart_dead()
    clock.skip_retry_delay()
    assert_recovered()


@contextmanager
def block_file_writes(api):
    """Make every file write of the API and its job processes fail, including log writes."""

    def set_limits(limits):
        for _ in range(2):  # The second pass covers a process that was forked during the first.
            for pid in list_live_processes(api.pid):
                with suppress(ProcessLookupError):
                    resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)

    original_limits = resource.prlimit(api.pid, resource.RLIMIT_FSIZE)
    set_limits((0, original_limits[1]))
    try:
        yield
    finally:
        set_limits(original_limits)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux sets limits on a running process")
def test_disk_rejects_all_writes(api, clock, target_building, assert_recovered):
    last_plan_id = target_building.poll_setpoints()["plan_id"]
    with target_building.run_traffic() as counts, block_file_writes(api):
        assert is_unavailable(target_building.post_readings())
        assert is_unavailable(target_building.request_plan())
        assert api.list_triggered_pids("SQLITE_IOERR_WRITE")
        upload = target_building.send("POST", "/imports", content=b"time,site_kw\n")
        assert (upload.status_code, upload.json()["code"]) == (503, "disk_full")
        assert api.get_health()["disk_full"] == "database"
        assert api.client.get("/readyz").json() == {"status": "degraded"}
        for minutes, mode, plan_id in [
            (15, "plan", last_plan_id),
            (15, "stale", last_plan_id),
            (420, "fallback", None),
        ]:
            clock.jump(minutes=minutes)
            setpoints = target_building.poll_setpoints()
            assert (setpoints["mode"], setpoints["plan_id"]) == (mode, plan_id)
    assert counts["unavailable"] == 0
    assert_recovered()


def test_disk_fills_during_write(api, clock, target_building, assert_recovered):
    with target_building.run_traffic() as counts, api.inject_fault("full"):
        wait_until(
            lambda: is_unavailable(target_building.post_readings(1000)), "readings to be rejected"
        )
        assert api.list_triggered_pids("SQLITE_FULL")
        wait_until(lambda: is_unavailable(target_building.request_plan()), "a plan to be rejected")
        clock.advance_step()
        assert target_building.poll_setpoints()["plan_id"]
    assert counts["unavailable"] == 0
    assert "disk is full" in api.output
    clock.skip_retry_delay()
    assert_recovered()
