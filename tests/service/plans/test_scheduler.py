"""Real-clock buildings are planned once a step, despite scheduler faults."""

import time
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import closing
from dataclasses import replace

import pytest
from fastapi.testclient import TestClient
from sqlalchemy import event, update
from sqlalchemy.exc import IntegrityError

from service.app import create_app
from service.context import Context
from service.db.database import Database
from service.jobs import executor
from service.plans.retention import THIN_HISTORY
from service.plans.service import run_plan
from service.plans.tables import PlanRow
from service.plans.tasks import PLAN
from service.reports.tasks import FINISH_DAYS
from tests.service.jobs.support import submit_due


@pytest.fixture
def tick(context):
    return lambda: wait(submit_due(context, PLAN))


def list_plan_starts(office):
    return [plan["start"][11:16] for plan in reversed(office.plans())]


def test_scheduler_plans_and_records_each_step_without_polls(office, clock, tick):
    for _ in range(8):
        tick()
        clock.advance(minutes=5)
    assert list_plan_starts(office) == ["13:00", "13:15", "13:30"]
    assert all(plan["scheduled"] for plan in office.plans())
    assert [item["plan_id"] for item in office.history()] == [1, 2, 3]


@pytest.mark.sqlite_only
def test_scheduled_plan_takes_write_lock_three_times(office, context, tick):
    """To take the lease and check the building, to publish, and to record the setpoints."""
    statements = []
    event.listen(
        context.database.engine, "before_cursor_execute", lambda *call: statements.append(call[2])
    )
    tick()
    assert statements.count("BEGIN IMMEDIATE") == 3


def test_scheduler_skips_simulated_building(make_office, tick):
    office = make_office(clock="simulated")
    tick()
    assert office.plans() == []


def test_scheduler_replans_changed_building_within_step(office, tick):
    tick()
    office.put(name="Renamed")
    tick()
    tick()
    versions = [(plan["building_version"], plan["scheduled"]) for plan in office.plans()]
    assert versions == [(2, False), (1, True)]


def test_scheduler_replans_change_made_during_run(office, context, tick, hold_solves):
    gate = hold_solves()
    futures = submit_due(context, PLAN)
    gate.wait_for_one()
    office.put(name="Renamed")
    gate.release()
    wait(futures)
    tick()
    assert office.plans()[0]["building_version"] == 2


@pytest.mark.parametrize(("lag_s", "is_due"), [(0, True), (5, False), (600, True)])
def test_maintenance_is_deferred_during_a_short_planning_backlog(context, lag_s, is_due):
    context.backlog.lag_s = lag_s
    assert [job.is_deferred(context) for job in (FINISH_DAYS, THIN_HISTORY)] == [not is_due] * 2


def test_submit_drops_queued_maintenance_once_planning_starts(context):
    keys = []

    def start_backlog(_context, lease):
        keys.append(lease.key)
        context.backlog.lag_s = 5

    job = replace(FINISH_DAYS, handler=start_backlog)
    wait(executor.get_executor(context).submit(context, job, ["first", "second"]))
    assert keys == ["first"]


def test_concurrent_schedulers_make_one_plan_per_step(office, settings, clock):
    contexts = [Context(settings, Database(settings.database_url), clock) for _ in range(3)]
    for _ in range(3):
        wait([future for context in contexts for future in submit_due(context, PLAN)])
        clock.advance(minutes=15)
    for context in contexts:
        executor.get_executor(context).close()
        context.database.close()
    assert list_plan_starts(office) == ["13:00", "13:15", "13:30"]


def test_database_allows_one_scheduled_plan_per_step(office, context):
    first, second = (run_plan(context, "office", scheduled=True) for _ in range(2))
    assert first.id == second.id
    office.plan()
    with pytest.raises(IntegrityError), context.database.write() as session:
        session.execute(update(PlanRow).values(scheduled_for=first.start))


def test_hung_solve_does_not_block_others_and_is_taken_over(
    make_office, context, clock, hold_solves, monkeypatch
):
    monkeypatch.setattr(executor, "SLOW_RUN_S", 0.05)
    monkeypatch.setattr("service.jobs.leases.RENEWAL_INTERVAL_S", 3600)
    offices = [make_office(f"office-{number}") for number in range(6)]
    gate = hold_solves()
    futures = set(submit_due(context, PLAN))
    while len(futures) > 1:
        futures = wait(futures, return_when=FIRST_COMPLETED).not_done
    assert sorted(len(office.plans()) for office in offices) == [0, 1, 1, 1, 1, 1]
    clock.advance(minutes=1)
    assert submit_due(context, PLAN) == []
    with closing(executor.LocalExecutor()) as other_executor:
        wait(other_executor.submit(context, PLAN, PLAN.find_due(context)))
    assert [len(office.plans()) for office in offices] == [1] * 6
    gate.release()
    wait(futures)
    assert [len(office.plans()) for office in offices] == [1] * 6


def test_failed_run_is_retried_after_delay(office, clock, tick, break_solver):
    restore_solver = break_solver()
    tick()
    restore_solver()
    tick()
    assert office.plans() == []
    clock.advance(minutes=1)
    tick()
    assert list_plan_starts(office) == ["13:00"]


def test_scheduler_follows_clock_set_back(office, clock, tick):
    for minutes in (0, 15, 15, -30, 15):
        clock.advance(minutes=minutes)
        tick()
        assert office.poll()["mode"] == "plan"
    assert sum(plan["scheduled"] for plan in office.plans()) == 3


def test_restarted_service_plans_current_and_next_step(office, settings, clock):
    def wait_for_plans(count):
        deadline = time.monotonic() + 60
        while len(office.plans()) < count and time.monotonic() < deadline:
            time.sleep(0.02)

    office.plan()
    clock.advance(hours=5, minutes=7)
    with TestClient(create_app(settings.model_copy(update={"scheduler": True}), clock)):
        wait_for_plans(2)
        clock.advance(minutes=15)
        wait_for_plans(3)
    assert list_plan_starts(office) == ["13:00", "18:00", "18:15"]
