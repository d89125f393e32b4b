"""Background calibration runs: progress, errors, failures and restarts."""

from datetime import timedelta

import pytest
from fastapi.testclient import TestClient
from sqlalchemy import func, select, update

from service.app import create_app
from service.buildings.repository import find_building, load_site
from service.calibrations.repository import queue_calibration
from service.calibrations.service import run_calibration
from service.calibrations.tables import CalibrationRow
from service.jobs.leases import Lease
from service.measurements import repository as measurements
from tests import logged
from tests.service.stored import assert_error, assert_ok


def queue_run(context):
    with context.database.write() as session:
        return queue_calibration(session, find_building(session, "office"), context.clock()).id


def test_calibrate_reports_progress_and_blocks_only_other_runs(
    client, office, fit_stub, wait_until
):
    fit_stub.block()
    response = office.post("/calibrations")
    link = response.json()["link"]
    assert (response.status_code, response.headers["Location"]) == (202, link)
    wait_until(lambda: client.get(link).json()["progress"] == 0.25)

    assert "25% done" in assert_error(office.post("/calibrations"), 409)["detail"]
    plan = assert_ok(office.post("/plans"))
    assert office.get("/setpoints")["plan_id"] == plan["id"]
    assert client.get(link).json()["status"] == "running"
    fit_stub.released.set()
    done = office.wait_for_end(response.json()["id"])
    assert (done["status"], done["progress"], done["adopted"]) == ("done", 1, True)


def test_calibrate_uses_requested_range(office):
    start, end = "2026-06-24T00:00:00Z", "2026-06-30T12:00:00Z"
    report = assert_ok(office.post(f"/calibrations?wait=true&start={start}&end={end}"))["report"]
    assert report["start"] == start
    assert report["end"].startswith("2026-06-30T1")


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("start=2026-06-30&end=2026-06-24", "before the start"),
        ("start=2025-06-30&end=2026-06-30", "the limit is 126"),
        ("start=2026-08-01", "No zone temperature is stored"),
        ("end=2026-01-01", "no measurements"),
    ],
)
def test_calibrate_rejects_unusable_range(office, query, expected):
    assert expected in assert_error(office.post(f"/calibrations?wait=true&{query}"))["detail"]


def test_calibrate_conflicts_with_queued_run_of_other_range(office, context):
    queue_run(context)
    assert "is queued" in assert_error(office.post("/calibrations?end=2026-06-30"), 409)["detail"]


def test_calibrate_too_little_data_lists_missing(client):
    assert_ok(client.put("/v1/buildings/new", json=logged.build_document()))
    assert "no readings" in assert_error(client.post("/v1/buildings/new/calibrations"))["detail"]
    url = logged.store_office(client, hours=48) + "/calibrations"
    detail = assert_error(client.post(f"{url}?wait=true"))["detail"]
    [run] = assert_ok(client.get(url))["items"]
    assert run["status"] == "too_little_data"
    assert any("temp_c" in message and "'east'" in message for message in run["missing"])
    assert run["missing"][0] in detail


def test_calibrate_failure_keeps_model_and_hides_details(office, fit_stub):
    fit_stub.error = RuntimeError("a private detail")
    detail = assert_error(office.post("/calibrations?wait=true"), 503)["detail"]
    assert "RuntimeError" in detail
    assert "private" not in detail
    assert (office.list_calibrations()[0]["status"], office.get_active_id()) == ("failed", None)
    fit_stub.error = None
    assert office.calibrate()["adopted"]


def test_calibrate_is_interrupted_by_shutdown(client, office, fit_stub, settings, clock):
    fit_stub.block()
    with TestClient(create_app(settings, clock), headers=client.headers) as stopped:
        assert_ok(stopped.post(f"{office.url}/calibrations"))
        assert fit_stub.entered.wait(60)
    assert office.list_calibrations()[0]["status"] == "interrupted"


def test_calibrate_expired_lease_is_interrupted(context, office, fit_stub, clock):
    with (
        Lease("calibrate", str(queue_run(context))).hold(context),
        context.database.write() as session,
    ):
        session.execute(update(CalibrationRow).values(status="running"))
    assert_error(office.post("/calibrations"), 409)
    clock.advance(seconds=31)
    assert office.list_calibrations()[0]["status"] == "interrupted"
    office.calibrate()
    assert [item["status"] for item in office.list_calibrations()] == ["done", "interrupted"]


def test_calibrate_queued_run_resumes_once_after_restart(
    context, office, fit_stub, settings, clock
):
    queued_id = queue_run(context)
    with TestClient(create_app(settings, clock)):
        done = office.wait_for_end(queued_id)
    fit_stub.entered.clear()
    run_calibration(context, queued_id)
    assert done["status"] == "done"
    assert not fit_stub.entered.is_set()


def test_delete_building_stops_and_deletes_calibration(
    client, context, office, fit_stub, wait_until
):
    fit_stub.block()
    assert_ok(office.post("/calibrations"))
    assert fit_stub.entered.wait(60)
    assert client.delete(office.url).status_code == 204
    wait_until(lambda: 'job_name="calibrate",outcome="done"' in client.get("/metrics").text)
    with context.database.read() as session:
        assert session.scalar(select(func.count(CalibrationRow.id))) == 0


def test_list_calibrations_paginates_and_escapes_links(client, fit_stub):
    url = logged.store_office(client, "B%C3%BCro%20%231") + "/calibrations"
    created = [assert_ok(client.post(f"{url}?wait=true")) for _ in range(3)]
    first = assert_ok(client.get(f"{url}?limit=2"))
    last = assert_ok(client.get(first["next"]))
    listed = [assert_ok(client.get(item["link"])) for item in first["items"] + last["items"]]
    assert [item["id"] for item in listed] == [item["id"] for item in reversed(created)]
    assert last["next"] is None


def test_stream_readings_yields_each_reading_once(context, office, monkeypatch):
    monkeypatch.setattr(measurements, "_MAX_ZONE_RECORDS_PER_PAGE", 16)
    with context.database.read() as session:
        building = find_building(session, "office")
        site = load_site(session, building)
    hours = [logged.START + timedelta(hours=hour) for hour in range(3, 27)]
    readings = measurements.stream_readings(
        context.database, building.pk, site, (hours[0], hours[-1])
    )
    assert [reading.time for reading in readings] == hours


@pytest.mark.sqlite_only
def test_calibrate_uses_readings_before_long_gap(client, clock):
    url = logged.store_office(client)
    clock.advance(days=80)
    later = {"time": clock().isoformat(), "outdoor_temp_c": 20}
    assert client.post(f"{url}/measurements", json=later).is_success
    assert client.post(f"{url}/calibrations?wait=true").json()["adopted"]
