"""Examining stored readings, and listing, reviewing and acting on the faults."""

import csv
from datetime import date

import numpy as np
import pytest

from service.faults import repository, service
from service.faults.spans import merge_spans
from service.faults.tasks import EXAMINE_FAULTS
from service.jobs.executor import get_executor
from tests.service.faults.trends import build_readings
from tests.service.stored import (
    OFFICE,
    assert_error,
    assert_ok,
    build_document,
    post_measurements,
    put_building,
)

ZONES = ("=east", "core", "west", "north")
FAULTS = f"{OFFICE}/faults"
sqlite_only = pytest.mark.sqlite_only


def list_faults(client, **query):
    return assert_ok(client.get(FAULTS, params={"wait": True, **query}))["items"]


def list_alert_kinds(client):
    return [alert["kind"] for alert in assert_ok(client.get(f"{OFFICE}/alerts"))["items"]]


@pytest.fixture
def fault(client):
    """The open fault of a dead coil, after readings from Monday to Wednesday."""
    put_building(client, ZONES, step_minutes=60)
    post_measurements(client, build_readings(range(3), ZONES))
    (item,) = list_faults(client)
    return item


@pytest.fixture
def summarized_days(monkeypatch):
    days, summarize_days = [], service.summarize_days

    def record_days(*arguments):
        result = summarize_days(*arguments)
        days.extend(evidence.day for evidence in result)
        return result

    monkeypatch.setattr(service, "summarize_days", record_days)
    return days


def test_fault_opens_closes_on_repair_and_recurs(client, fault):
    assert (fault["kind"], fault["zone"], fault["state"]) == ("reheat_failed", "=east", "open")
    page = assert_ok(client.get(FAULTS))
    assert (page["pending"], page["examined_until"]) == (False, "2026-01-15T05:00:00Z")
    needs = {check["check"]: check["needs"] for check in page["skipped_checks"]}
    assert "mixed_temp_c" in needs["economizer_failed"]
    chart = assert_ok(client.get(f"{FAULTS}/{fault['id']}/chart"))
    valve = next(line for line in chart["series"] if line["field"] == "reheat_percent")
    assert (valve["id"], max(filter(None, valve["values"]))) == ("=east", 100)
    assert_ok(client.put(f"{OFFICE}/mode", json={"mode": "off"}))
    assert list_alert_kinds(client) == ["faults_threaten_comfort"]

    post_measurements(client, build_readings(range(3, 5), ZONES, is_faulty=False))
    assert list_faults(client) == list_alert_kinds(client) == []
    (closed,) = list_faults(client, state="closed")
    assert (closed["id"], closed["repaired_at"]) == (fault["id"], "2026-01-15T06:00:00Z")
    assert_error(client.post(f"{FAULTS}/{fault['id']}/acknowledgement", json={}), 409)

    post_measurements(client, build_readings(range(7, 10), ZONES))
    assert [item["id"] for item in list_faults(client)] == [fault["id"] + 1]
    assert list_faults(client, state="closed") == [closed]


@sqlite_only
def test_examination_repeats_only_changed_days(client, context, clock, fault, summarized_days):
    def run_due_job():
        summarized_days.clear()
        for key in EXAMINE_FAULTS.find_due(context):
            get_executor(context).run(context, EXAMINE_FAULTS, key)
        return sorted(set(summarized_days))

    assert run_due_job() == []
    later = build_readings([21], ZONES)
    post_measurements(client, later[12])
    assert run_due_job() == []
    clock.advance(hours=1)
    assert run_due_job() == [date(2026, 2, 2)]
    post_measurements(client, build_readings([-7], ZONES)[6:20])
    assert run_due_job() == [date(2026, 1, 5)]
    assert list_faults(client)[0]["since"] < fault["since"]
    put_building(client, ZONES, step_minutes=60, name="Renamed")
    assert len(run_due_job()) == 5


@sqlite_only
@pytest.mark.parametrize("is_repaired", [False, True])
def test_examination_covers_readings_older_than_stored_evidence(
    client, monkeypatch, summarized_days, is_repaired
):
    for module in (service, repository):
        monkeypatch.setattr(module, "MAX_HISTORY_DAYS", 3)
    monkeypatch.setattr(service, "BATCH_DAYS", 2)
    put_building(client, ZONES, step_minutes=60)
    readings = build_readings(range(3), ZONES)
    readings += build_readings(range(3, 5), ZONES, is_faulty=not is_repaired)
    summer = build_readings(range(140, 146), ZONES, is_faulty=False)
    for reading in summer:
        unheated = {"reheat_percent": 0, "discharge_temp_c": 15}
        reading["zones"] = {zone: box | unheated for zone, box in reading["zones"].items()}
    post_measurements(client, readings + summer)
    expected = [] if is_repaired else [("reheat_failed", "2026-01-12")]
    assert [(item["kind"], item["since"][:10]) for item in list_faults(client)] == expected

    summarized_days.clear()
    put_building(client, ZONES, step_minutes=60, name="Renamed")
    assert [(item["kind"], item["since"][:10]) for item in list_faults(client)] == expected
    assert min(summarized_days) >= date(2026, 6, 2)


@sqlite_only
@pytest.mark.parametrize("cause", ["corrected readings", "removed zone"])
def test_fault_is_withdrawn_without_its_evidence(client, fault, cause):
    if cause == "removed zone":
        put_building(client, ZONES[1:], step_minutes=60)
    else:
        post_measurements(client, build_readings(range(3), ZONES, is_faulty=False))
    (closed,) = list_faults(client, state="closed")
    assert (list_faults(client), closed["id"], closed["repaired_at"]) == ([], fault["id"], None)


@sqlite_only
def test_fault_is_withdrawn_when_its_import_is_undone(client):
    put_building(client, ["east"], step_minutes=60)
    readings = build_readings(range(3), ["east"])
    header = [
        "time",
        "air_handlers.ahu.supply_temp_c",
        *(f"zones.east.{name}" for name in readings[0]["zones"]["east"]),
    ]
    rows = [header, *([item["time"], 15, *item["zones"]["east"].values()] for item in readings)]
    file = "\n".join(",".join(map(str, row)) for row in rows)
    import_id = assert_ok(client.post(f"{OFFICE}/imports", content=file))["import_id"]
    assert [item["kind"] for item in list_faults(client)] == ["reheat_failed"]
    assert client.delete(f"{OFFICE}/imports/{import_id}").is_success
    assert list_faults(client) == []


@sqlite_only
def test_failed_examination_is_reported_and_retried(client, context, clock, monkeypatch):
    put_building(client, ZONES)
    post_measurements(client, build_readings(range(3), ZONES))
    with monkeypatch.context() as patch:
        patch.setattr(service, "diagnose_faults", None)
        assert_error(client.get(f"{FAULTS}?wait=true"), 503)
    assert "TypeError" in assert_ok(client.get(FAULTS))["failure"]
    assert EXAMINE_FAULTS.find_due(context) == []
    clock.advance(hours=1)
    assert EXAMINE_FAULTS.find_due(context) == ["office"]
    assert len(list_faults(client)) == 1


@sqlite_only
def test_review_is_audited_and_survives_examination(client, client_for, fault):
    path = f"{FAULTS}/{fault['id']}"
    assert_error(client_for("viewer").post(f"{path}/dismissal", json={"reason": "No"}), 403)
    assert_error(client.post(f"{path}/dismissal", json={"reason": " "}))
    assert_ok(client.post(f"{path}/acknowledgement", json={"note": "@order 7"}))
    assert_ok(client.post(f"{path}/dismissal", json={"reason": "Capped off"}))
    post_measurements(client, build_readings([3], ZONES))
    assert list_faults(client) == []
    assert "faults_threaten_comfort" not in list_alert_kinds(client)
    assert list_faults(client, state="dismissed")[0]["dismissal"]["note"] == "Capped off"

    assert assert_ok(client.delete(f"{path}/dismissal"))["state"] == "open"
    text = client.get(FAULTS, params={"format": "csv"}).text
    (row,) = csv.DictReader(text.splitlines())
    assert (row["zone"], row["acknowledgement"]) == ("'=east", "'@order 7")
    actions = {entry["action"] for entry in assert_ok(client.get("/v1/audit"))["items"]}
    assert actions >= {"fault.acknowledge", "fault.dismiss", "fault.restore"}


def test_list_all_faults_pages_within_key_scope(client, client_for, fault):
    annex = "/v1/buildings/annex"
    document = build_document(ZONES, step_minutes=60, tariff={"price_per_kwh": 5})
    assert_ok(client.put(annex, json=document))
    readings = build_readings(range(3), ZONES)
    for reading in readings:  # The fan never stops.
        reading["air_handlers"]["ahu"]["running"] = True
        reading["zones"] = {n: zone | {"flow_kg_s": 0.3} for n, zone in reading["zones"].items()}
    assert_ok(client.post(f"{annex}/measurements", json=readings))
    assert_ok(client.get(f"{annex}/faults?wait=true"))
    items, link = [], "/v1/faults?limit=1"
    while link:
        page = assert_ok(client.get(link))
        items, link = items + page["items"], page["next"]
    costs = [item["cost_per_day"] for item in items]
    assert costs == sorted(costs, reverse=True)
    assert costs[0] > costs[-1]
    assert items == assert_ok(client.get("/v1/faults"))["items"]
    limited = client_for("viewer", ["office"])
    assert assert_ok(limited.get("/v1/faults"))["items"] == [fault]
    assert_error(limited.get(f"{FAULTS}/{items[0]['id']}"), 404)
    assert_error(client.get("/v1/faults?cursor=nan_1"))


@sqlite_only
def test_plan_and_poll_work_around_dead_coil(client, fault):
    plan = assert_ok(client.post(f"{OFFICE}/plans"))
    assert not np.any(plan["zones"]["=east"]["reheat_kw"])
    assert np.any(plan["zones"]["core"]["reheat_kw"])
    zones = assert_ok(client.get(f"{OFFICE}/setpoints"))["zones"]
    assert (zones["=east"]["heating_setpoint_c"], zones["core"]["heating_setpoint_c"]) == (10, 15)

    post_measurements(client, build_readings([3], ZONES)[:11])
    assert_ok(client.post(f"{OFFICE}/plans"))
    occupied = assert_ok(client.get(f"{OFFICE}/setpoints"))["zones"]["=east"]
    assert occupied["heating_setpoint_c"] == 21
    assert occupied["reheat_kw"] > 1

    assert_ok(client.post(f"{FAULTS}/{fault['id']}/dismissal", json={"reason": "Repaired"}))
    assert np.any(assert_ok(client.post(f"{OFFICE}/plans"))["zones"]["=east"]["reheat_kw"])


def test_merge_spans_joins_nearby_and_bounds_count():
    assert merge_spans([[0, 10]], None, [[5e5, 6e5], [20, 30]]) == [[0, 30], [5e5, 6e5]]
    merged = merge_spans([[1e6 * index] * 2 for index in range(50)])
    assert (len(merged), merged[0][0], merged[-1][1]) == (20, 0, 49e6)
