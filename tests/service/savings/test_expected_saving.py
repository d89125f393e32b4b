"""The expected saving and the readiness checks."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from fastapi.testclient import TestClient

from building_models.calibration import TooLittleData
from service.app import create_app
from service.savings import tasks
from tests import logged
from tests.service.jobs.support import wait_until
from tests.service.stored import OFFICE, assert_ok, put_building

SAVING = f"{OFFICE}/expected-saving?wait=true&days=2"


def get_failed_checks(client):
    checks = assert_ok(client.get(f"{OFFICE}/readiness"))["checks"]
    return {item["name"] for item in checks if not item["ready"]}


def test_expected_saving_bms_replay_matches_metered_energy(client):
    assert_ok(client.put(f"{OFFICE}?mode=shadow", json=logged.build_document()))
    logged.store_office(client, thermal=logged.TRUE_THERMAL)
    estimate = assert_ok(client.get(SAVING))["estimate"]

    bms, plan = estimate["bms"], estimate["plan"]
    assert bms["electric_kwh"] == pytest.approx(sum(estimate["metered_electric_kw"]), rel=0.03)
    assert estimate["saving"]["cost"] == pytest.approx(bms["cost"]["total"] - plan["cost"]["total"])
    saving = estimate["saving"]
    assert saving["share_low"] < saving["share"] < saving["share_high"] < 0.5
    assert sum(saving["measures"].values()) == pytest.approx(saving["cost"], abs=1e-5)
    assert saving["cost"] > 0
    assert len(plan["series"]["temp_c"]) == 48
    assert ("estimate" in estimate["basis"], "not calibrated" in estimate["warnings"][0]) == (
        True,
        True,
    )


def test_expected_saving_has_no_percentage_unless_baseline_matches_meter(client):
    assert_ok(client.put(f"{OFFICE}?mode=shadow", json=logged.build_document()))
    logged.store_office(client, air_handlers=[{"id": "ahu", "max_flow_kg_s": 2, "cooling_cop": 5}])
    estimate = assert_ok(client.get(SAVING))["estimate"]
    assert estimate["saving"]["share"] is estimate["saving"]["energy"]["share_high"] is None
    assert any("baseline misses electric_kw" in warning for warning in estimate["warnings"])

    assert_ok(client.post(f"{OFFICE}/calibrations?wait=true"))
    estimate = assert_ok(client.get(SAVING))["estimate"]
    meter = estimate["meters"]["electric_kw"]
    assert meter["modelled_kwh"] == pytest.approx(meter["metered_kwh"], rel=0.1)
    assert estimate["saving"]["share"] > 0


def test_expected_saving_ends_at_last_zone_reading(client, clock):
    logged.store_office(client)
    expected_end = assert_ok(client.get(SAVING))["estimate"]["end"]
    clock.advance(days=200)
    now = clock()
    assert_ok(client.post(f"{OFFICE}/measurements", json={"time": now.isoformat(), "gas_kw": 5}))
    assert assert_ok(client.get(SAVING))["estimate"]["end"] == expected_end
    assert assert_ok(client.post(f"{OFFICE}/calibrations?wait=true"))["status"] == "done"


def test_expected_saving_is_recomputed_after_building_change(client):
    logged.store_office(client)
    before = assert_ok(client.get(SAVING))["estimate"]["bms"]["cost"]
    assert_ok(client.put(OFFICE, json=logged.build_document(tariff={"demand_charge_per_kw": 20})))
    assert assert_ok(client.get(SAVING))["estimate"]["bms"]["cost"]["demand"] > before["demand"]


def test_expected_saving_without_logs_lists_missing_data(client):
    put_building(client)
    response = assert_ok(client.get(SAVING))
    assert (response["status"], response["estimate"]) == ("too_little_data", None)
    assert "trend export" in response["missing"][0]


def test_get_readiness_checks_pass_as_setup_completes(client):
    assert_ok(client.put(f"{OFFICE}?mode=shadow", json=logged.build_document()))
    assert get_failed_checks(client) >= {
        "weather",
        "hours",
        "tariff",
        "calibration",
        "readings",
        "bms",
    }

    hours = [{"days": ["mon", "tue", "wed", "thu", "fri"], "start": "07:00", "end": "19:00"}]
    logged.store_office(client, occupancy_schedule=hours)
    assert_ok(client.post(f"{OFFICE}/calibrations?wait=true"))
    assert_ok(client.post(f"{OFFICE}/plans"))
    assert get_failed_checks(client) == {"bms", "ventilation"}
    assert assert_ok(client.get(f"{OFFICE}/mode"))["mode"] == "shadow"


def test_readings_stopped_is_not_raised_by_import(client, clock):
    def get_alert_kinds():
        return [item["kind"] for item in assert_ok(client.get(f"{OFFICE}/alerts"))["items"]]

    put_building(client, clock="real")
    export = "time,temp\n2026-06-01T10:00Z,21\n2026-06-01T10:15Z,22\n"
    assert_ok(client.post(f"{OFFICE}/imports?series=temp_c&zone=east", content=export))
    assert "readings_stopped" not in get_alert_kinds()

    live = {"time": clock().isoformat(), "zones": {"east": {"temp_c": 22}}}
    assert_ok(client.post(f"{OFFICE}/measurements", json=live))
    clock.advance(hours=6)
    assert "readings_stopped" in get_alert_kinds()


@pytest.fixture
def estimates(monkeypatch):
    """Replaces the computation with one that waits for `release`, and records each span."""
    state = SimpleNamespace(spans=[], release=threading.Event(), error=TooLittleData(["A result."]))

    def estimate(_context, _building, _site, span, progress):
        state.spans.append(span)
        while not state.release.wait(0.01):
            progress(0.5)
        raise state.error

    monkeypatch.setattr(tasks, "compute_estimate", estimate)
    monkeypatch.setattr("service.jobs.job.PROGRESS_INTERVAL_S", 0.01)
    yield state
    state.release.set()


def test_expected_saving_is_stored_by_days_and_shared_by_replicas(
    client, estimates, settings, clock
):
    logged.store_office(client)
    paths = [f"{OFFICE}/expected-saving?days={days}" for days in (3, 2)]
    assert [assert_ok(client.get(path))["status"] for path in paths * 2] == ["running"] * 4
    wait_until(lambda: assert_ok(client.get(paths[0]))["progress"] == 0.5)
    estimates.release.set()
    assert [assert_ok(client.get(f"{path}&wait=true"))["missing"] for path in paths] == [
        ["A result."]
    ] * 2
    with TestClient(create_app(settings, clock), headers=client.headers) as replica:
        assert [assert_ok(replica.get(path))["missing"] for path in paths] == [["A result."]] * 2
    assert [(end - start).days for start, end in estimates.spans] == [3, 2]


@pytest.mark.sqlite_only
def test_expected_saving_waiters_hold_no_threads(client, estimates, monkeypatch):
    logged.store_office(client)
    waiter_count, arrivals = 45, []

    def request_saving(*arguments):
        arrivals.append(arguments)
        return tasks.request_saving(*arguments)

    monkeypatch.setattr("service.savings.routes.request_saving", request_saving)
    with ThreadPoolExecutor(waiter_count) as threads:
        try:
            futures = [threads.submit(client.get, SAVING) for _ in range(waiter_count)]
            wait_until(lambda: len(arrivals) == waiter_count)
            assert client.get("/readyz").is_success
            assert not any(future.done() for future in futures)
        finally:
            estimates.release.set()
    assert {assert_ok(future.result())["status"] for future in futures} == {"too_little_data"}
    assert len(estimates.spans) == 1


def test_expected_saving_restarts_on_changed_input_and_retries_failure_on_wait(client, estimates):
    logged.store_office(client)
    path, estimates.error = SAVING.replace("wait=true&", ""), RuntimeError("a private detail")
    assert_ok(client.get(path))
    wait_until(lambda: estimates.spans)
    assert_ok(client.put(OFFICE, json=logged.build_document(tariff={"demand_charge_per_kw": 20})))
    wait_until(lambda: assert_ok(client.get(path)) and len(estimates.spans) == 2)
    estimates.release.set()
    wait_until(lambda: assert_ok(client.get(path))["status"] == "failed")
    assert len(estimates.spans) == 2
    assert "private" not in assert_ok(client.get(SAVING))["missing"][0]
    assert len(estimates.spans) == 3
