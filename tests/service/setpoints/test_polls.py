"""Poll responses and the setpoint history."""

import csv
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import event, update

from service.buildings.poll_log import PollLog
from service.measurements.tables import MeasurementRow
from service.setpoints import service
from service.setpoints.schemas import SetpointsDocument

NIGHT = datetime(2026, 7, 2, 4, 2, tzinfo=UTC)


def get_band(setpoints, zone="east"):
    return setpoints["zones"][zone]["heating_setpoint_c"], setpoints["zones"][zone][
        "cooling_setpoint_c"
    ]


def test_poll_without_plan_serves_band_and_ventilation(make_office, break_solver):
    break_solver()
    setpoints = make_office().poll()
    assert set(setpoints) == set(
        SetpointsDocument.model_validate(setpoints).model_dump(exclude_unset=True)
    )
    assert (setpoints["mode"], setpoints["active"], setpoints["plan_id"]) == (
        "fallback",
        True,
        None,
    )
    assert get_band(setpoints) == (21, 24)
    assert (
        0 < setpoints["zones"]["east"]["min_flow_kg_s"] <= setpoints["zones"]["east"]["flow_kg_s"]
    )


def test_poll_follows_plan_and_sets_valid_until(office, clock):
    plan = office.plan()
    clock.advance(seconds=11.5)
    setpoints = office.poll()
    assert (setpoints["mode"], setpoints["plan_id"], setpoints["plan_age_s"]) == (
        "plan",
        plan["id"],
        11,
    )
    assert (setpoints["time"], setpoints["valid_until"]) == (
        "2026-07-01T13:02:11Z",
        "2026-07-01T13:30:00Z",
    )
    for name, zone in setpoints["zones"].items():
        assert zone["flow_kg_s"] == pytest.approx(plan["zones"][name]["flow_kg_s"][0], abs=1e-3)
        assert 21 <= zone["heating_setpoint_c"] < zone["cooling_setpoint_c"] <= 24


def test_poll_goes_stale_then_falls_back_without_new_plan(office, clock):
    office.plan()
    start, observed = clock(), []
    for minutes in (27, 28, 1437, 1438):
        clock.now = start + timedelta(minutes=minutes)
        setpoints = office.poll()
        observed.append((setpoints["mode"], setpoints["plan_age_s"]))
    assert observed == [("plan", 1620), ("stale", 1680), ("stale", 86220), ("fallback", None)]


@pytest.mark.parametrize(("step_minutes", "until"), [(5, "13:10"), (15, "13:30"), (60, "14:15")])
def test_valid_until_ends_soon_after_step(office, step_minutes, until):
    office.put(step_minutes=step_minutes)
    in_fallback = office.poll()["valid_until"]
    office.plan()
    assert in_fallback == office.poll()["valid_until"] == f"2026-07-01T{until}:00Z"


def test_unexpected_occupancy_gets_air_and_comfort_at_once(office, clock):
    clock.now = NIGHT
    office.plan()
    assert office.poll()["zones"]["east"]["min_flow_kg_s"] == 0
    clock.advance(minutes=1)
    office.measure(clock() + timedelta(seconds=20), occupancy=6)  # The BMS's clock is a bit fast.
    setpoints = office.poll()
    assert (
        21 <= get_band(setpoints)[0] < get_band(setpoints)[1] <= 24 < get_band(setpoints, "core")[1]
    )
    assert (
        0 < setpoints["zones"]["east"]["min_flow_kg_s"] <= setpoints["zones"]["east"]["flow_kg_s"]
    )


def test_posted_band_applies_without_replan(office):
    office.plan()
    limits = {"comfort_min_c": office.series([17] * 4), "comfort_max_c": office.series([19] * 4)}
    office.forecast(zones={"east": limits})
    low, high = get_band(office.poll())
    assert 17 <= low < high <= 19


def test_stale_plan_is_clamped_to_new_building_limits(office):
    office.measure(temp_c=27)
    assert office.plan()["zones"]["east"]["flow_kg_s"][0] > 0.5
    zones = [zone | {"max_flow_kg_s": 0.3} for zone in office.call("GET")["zones"]]
    setpoints = office.put(zones=zones).poll()
    assert (setpoints["mode"], setpoints["zones"]["east"]["flow_kg_s"]) == ("stale", 0.3)
    setpoints = office.put(zones=[zones[0], zones[1] | {"id": "west"}]).poll()
    assert (setpoints["mode"], list(setpoints["zones"])) == ("fallback", ["east", "west"])


def test_poll_falls_back_when_plan_gives_nan(office, clock, monkeypatch):
    office.plan()
    original = service.compute_step_setpoints

    def inject_nan(site, forecasts, now, people, plan, *arguments):
        values = original(site, forecasts, now, people, plan, *arguments)
        if plan:
            values.zones["flow_kg_s"][0] = float("nan")
        return values

    monkeypatch.setattr(service, "compute_step_setpoints", inject_nan)
    clock.advance(minutes=15)
    assert office.poll()["mode"] == "fallback"


def test_poll_ignores_damaged_reading(office, context, clock):
    office.plan()
    with context.database.write() as session:
        session.execute(update(MeasurementRow).values(packed=b"\x01torn"))
    clock.advance(minutes=15)
    assert office.poll()["mode"] == "plan"


def test_etag_changes_only_with_setpoints_or_validity(office, clock):
    def get_status(tag):
        url = f"{office.url}/setpoints"
        return office.client.get(url, headers={"If-None-Match": tag}).status_code

    office.plan()
    tag = office.client.get(f"{office.url}/setpoints").headers["ETag"]
    clock.advance(minutes=5)
    office.measure()
    assert [get_status(tag), get_status(f'"other", {tag[2:]}'), get_status('"other"')] == [
        304,
        304,
        200,
    ]
    clock.advance(minutes=10)
    assert get_status(tag) == 200


def test_cached_poll_reads_only_key_and_building(office, context, clock):
    office.plan()
    office.poll()
    statements = []
    context.get_shared(PollLog).flush(
        context.database
    )  # Or its timer might write during the count.
    event.listen(
        context.database.engine, "before_cursor_execute", lambda *call: statements.append(call[2])
    )
    clock.advance(minutes=1)
    office.poll()
    queries = [text for text in statements if not text.startswith("BEGIN")]
    tables = [text.split("FROM ")[1].split()[0] for text in queries]
    assert "buildings" in tables
    assert set(tables) <= {"keys", "buildings"}


@pytest.mark.sqlite_only
def test_run_and_poll_queries_do_not_scan_tables(office, context, clock):
    office.plan()
    clock.advance(minutes=15)
    engine, queries = context.database.engine, []
    event.listen(engine, "before_cursor_execute", lambda *call: queries.append(call[2:4]))
    office.poll()
    office.plan()
    office.plans()
    reads = [query for query in queries if query[0].startswith("SELECT")]
    assert len(reads) > 10
    with engine.connect() as connection:
        for text, values in reads:
            steps = connection.exec_driver_sql(f"EXPLAIN QUERY PLAN {text}", values).all()
            assert not any(step.detail.startswith("SCAN") for step in steps), text


def test_polls_get_no_lock_error_during_writes(office, clock):
    def write_steps():
        for _ in range(10):
            clock.advance(minutes=5)
            office.measure()
            office.plan()

    office.plan()
    with ThreadPoolExecutor(4) as pool:
        writer = pool.submit(write_steps)
        polls = list(pool.map(lambda _: office.poll(), range(100)))
        writer.result()
    assert {setpoints["mode"] for setpoints in polls} == {"plan"}


def test_history_records_each_step_and_change_once(office, clock):
    responses = [office.poll()]
    clock.advance(minutes=1)
    office.plan()
    responses.append(office.poll())
    clock.advance(minutes=1)
    office.measure()
    office.poll()
    clock.advance(minutes=15)
    responses.append(office.poll())
    for response in responses:
        del response["plan_age_s"]
    assert office.history() == responses
    assert office.history(start="2026-07-01T08:15", zone="core") == [
        responses[2] | {"zones": {"core": responses[2]["zones"]["core"]}}
    ]


def test_history_csv_keeps_removed_zones(office, clock):
    office.plan()
    clock.advance(minutes=15)
    office.put(zones=office.call("GET")["zones"][:1]).plan()
    text = office.client.get(f"{office.url}/history/setpoints?format=csv").text
    rows = [row for row in csv.DictReader(text.lstrip("\ufeff").splitlines()) if row["zone"]]
    assert [row["zone"] for row in rows] == ["east", "core", "east"]
    assert float(rows[2]["flow_kg_s"]) == office.poll()["zones"]["east"]["flow_kg_s"]
