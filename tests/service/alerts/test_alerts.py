"""Alerts open and clear immediately in responses, and the periodic job stores the same."""

import logging
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import pytest
from sqlalchemy import event, update

from building_models.documents.example_office import build_example_forecasts
from building_models.simulation.simulator import SimulatedBuilding
from service.alerts import service
from service.buildings.poll_log import PollLog
from service.plans.tables import PlanRow
from tests.service.conftest import DOCUMENT

DASHBOARD = {"Zoneflow-Client": "dashboard"}


def get_alerts_by_kind(office, **query):
    return {alert["kind"]: alert for alert in office.call("GET", "/alerts", params=query)["items"]}


def update_and_get_alerts(office, **query):
    """Run the job and return the stored alerts. Assert that only ids differ from before it."""
    before = get_alerts_by_kind(office, **query)
    service.update_alerts(office.client.app.state.context)
    after = get_alerts_by_kind(office, **query)
    assert all(alert["id"] > 0 for alert in after.values())
    assert before.keys() == after.keys()
    for kind, alert in before.items():
        assert alert == after[kind] | ({"id": alert["id"]} if alert["id"] < 0 else {})
    return after


def parse_since(alert):
    return datetime.fromisoformat(alert["since"])


def run_steps(office, steps, east=lambda setpoints: {}, poll=True, plan=True):
    """Run 15-minute steps with zones between their setpoints. `east` overrides one reading."""
    for _ in range(steps):
        setpoints = office.call("GET", "/setpoints", headers={} if poll else DASHBOARD)["zones"]
        office.clock.advance(minutes=15)
        noise_k = office.clock().minute / 1000
        readings = {
            name: {"temp_c": zone["cooling_setpoint_c"] - noise_k}
            for name, zone in setpoints.items()
        }
        office.measure(core=readings["core"], **readings["east"] | east(setpoints["east"]))
        if plan:
            office.plan()


def make_hot_reading(office, **fields):
    return lambda setpoints: {"temp_c": 29 + office.clock().minute / 1000} | fields


@pytest.mark.parametrize("applies_flows", [False, True])
@pytest.mark.sqlite_only
def test_alerts_healthy_building_has_none_overnight(make_office, clock, applies_flows):
    clock.now = clock().replace(hour=7, minute=0)
    office = make_office(step_minutes=30, horizon_hours=6, clock="simulated")
    forecasts = build_example_forecasts(clock(), 2)
    simulation = SimulatedBuilding(office.call("GET"), forecasts, clock())
    office.call("POST", "/measurements", json=simulation.get_measurement())
    office.call("POST", "/forecasts", json=forecasts)
    for _ in range(20):
        setpoints = office.poll()
        reading = simulation.advance(setpoints, simulation.time + timedelta(minutes=30))
        for name, zone in reading["zones"].items() if applies_flows else ():
            # Flows are applied as commanded, in a building far warmer than its model.
            zone |= {field: setpoints["zones"][name][field] for field in ("flow_kg_s", "reheat_kw")}
            zone["temp_c"] += 4
        office.call("POST", "/measurements", json=reading)
        office.plan()
        assert update_and_get_alerts(office, state="all") == {}


def test_alerts_new_building_has_none(make_office):
    assert update_and_get_alerts(make_office()) == {}


def test_plan_overdue_opens_and_is_stored_after_clearing(office, clock, client):
    office.plan()
    clock.advance(minutes=29)
    assert update_and_get_alerts(office) == {}
    clock.advance(minutes=1)
    alert = update_and_get_alerts(office)["plan_overdue"]
    assert (alert["severity"], parse_since(alert)) == ("critical", clock() - timedelta(minutes=15))
    gauge = 'zoneflow_alert{building="office",kind="plan_overdue",severity="critical"} 1.0'
    assert gauge in client.get("/metrics").text
    office.plan()
    assert "zoneflow_alert{" not in client.get("/metrics").text
    cleared = update_and_get_alerts(office, state="cleared")["plan_overdue"]
    assert (cleared["id"], datetime.fromisoformat(cleared["cleared_at"])) == (alert["id"], clock())


def test_plans_failing_becomes_critical_without_plan_overdue(office, client, clock, break_solver):
    office.plan()
    restore_solver = break_solver()
    client.post(f"{office.url}/plans")
    first = update_and_get_alerts(office)["plans_failing"]
    assert first["severity"] == "warning"
    assert "private" not in first["message"]
    clock.advance(minutes=30)
    assert update_and_get_alerts(office) == {"plans_failing": first | {"severity": "critical"}}
    restore_solver()
    office.plan()
    assert update_and_get_alerts(office) == {}


def test_polling_stopped_ignores_dashboard_polls(office, clock, client_for):
    polled_at = clock()
    office.poll()
    run_steps(office, 2, poll=False)
    assert update_and_get_alerts(office) == {}
    run_steps(office, 1, poll=False)
    assert parse_since(update_and_get_alerts(office)["polling_stopped"]) == polled_at
    client_for("bms").get(f"{office.url}/setpoints", headers=DASHBOARD)
    assert update_and_get_alerts(office) == {}


def test_poll_log_flush_batches_buildings_in_one_write(make_office, context, clock, monkeypatch):
    monkeypatch.setattr("service.buildings.poll_log.FLUSH_INTERVAL_S", 600)
    offices, writes = [make_office(f"b{number}") for number in range(5)], []

    @event.listens_for(context.database.engine, "before_cursor_execute")
    def record_write(_connection, _cursor, statement, parameters, *_):
        if "SET polled_at" in statement:
            writes.append(len(parameters))

    for _ in range(3):
        for office in offices:
            office.poll()
        context.get_shared(PollLog).flush(context.database)
        clock.advance(seconds=20)
    assert writes == [5]


def test_alerts_simulated_building_uses_own_clock(make_office, clock):
    office, start = make_office(clock="simulated"), clock() - timedelta(days=400)
    office.measure(start)
    office.plan()
    office.poll()
    clock.advance(days=3)
    assert update_and_get_alerts(office) == {}
    office.measure(start + timedelta(hours=1), temp_c=23.1)
    assert {kind: parse_since(alert) for kind, alert in update_and_get_alerts(office).items()} == {
        "polling_stopped": start
    }


def test_readings_stopped_makes_comfort_null(office, clock, client):
    read_at = clock()
    clock.advance(minutes=76)
    office.plan()
    assert parse_since(update_and_get_alerts(office)["readings_stopped"]) == read_at
    assert client.get("/v1/overview").json()["items"][0]["comfort"] is None
    office.measure()
    assert update_and_get_alerts(office) == {}


def test_forecasts_stale_clears_when_posted_or_withdrawn(office, clock):
    end = clock().replace(minute=0) + timedelta(hours=47)
    clock.now = end
    assert "forecasts_stale" not in update_and_get_alerts(office)
    clock.advance(days=90)
    alert = update_and_get_alerts(office)["forecasts_stale"]
    assert parse_since(alert) == end
    assert alert["message"].endswith("price_per_kwh, outdoor_temp_c.")
    office.call("POST", "/forecasts?plan=false", json={"price_per_kwh": office.series([0.1] * 9)})
    assert update_and_get_alerts(office)["forecasts_stale"]["message"].endswith(": outdoor_temp_c.")
    office.call("DELETE", "/forecasts?series=outdoor_temp_c")
    assert "forecasts_stale" not in update_and_get_alerts(office)


def test_forecasts_stale_ignores_prices_replaced_by_tariff(make_office, clock):
    office = make_office(tariff={"price_per_kwh": 0.1})
    office.forecast()
    clock.advance(days=3)
    assert "price" not in update_and_get_alerts(office)["forecasts_stale"]["message"]


@pytest.mark.parametrize(
    ("temp_c", "steps", "expected", "plan"),
    [
        (None, 5, "has stopped", True),
        (None, 5, "has stopped", False),
        (-99, 2, "not believable", True),
        (-99, 2, "not believable", False),
        (18.5, 25, "is stuck", False),
    ],
)
@pytest.mark.sqlite_only
def test_bad_sensors_opens_after_fault_persists(office, temp_c, steps, expected, plan):
    run_steps(office, steps - 1, lambda setpoints: {"temp_c": temp_c}, plan=plan)
    assert "bad_sensors" not in update_and_get_alerts(office)
    run_steps(office, 1, lambda setpoints: {"temp_c": temp_c}, plan=plan)
    open_alerts = update_and_get_alerts(office)
    assert expected in open_alerts["bad_sensors"]["message"]
    assert open_alerts["bad_sensors"]["zones"] == ["east"]
    assert "not_following" not in open_alerts
    run_steps(office, 1, plan=plan)
    assert "bad_sensors" not in update_and_get_alerts(office)


def test_not_following_opens_after_one_hour(office, clock):
    started_at = clock() + timedelta(minutes=15)
    office.plan()
    run_steps(office, 4, make_hot_reading(office, flow_kg_s=0))
    assert update_and_get_alerts(office) == {}
    run_steps(office, 1, make_hot_reading(office, flow_kg_s=0))
    alert = update_and_get_alerts(office)["not_following"]
    assert (alert["zones"], parse_since(alert)) == (["east"], started_at)
    run_steps(
        office,
        1,
        lambda setpoints: {"temp_c": setpoints["cooling_setpoint_c"] + 0.8, "flow_kg_s": 0},
    )
    assert update_and_get_alerts(office) == {"not_following": alert}
    run_steps(office, 1)
    assert update_and_get_alerts(office) == {}


@pytest.mark.sqlite_only
def test_not_following_ignores_zone_approaching_setpoint(office):
    temps_c = iter([30, 29.5, 29, 28.5, 28, 27.5])
    run_steps(office, 6, lambda setpoints: {"temp_c": next(temps_c)})
    assert update_and_get_alerts(office) == {}


def test_alerts_are_suppressed_in_shadow_and_off_modes(office, clock):
    office.call("PUT", "/mode", json={"mode": "shadow"})
    run_steps(office, 6, make_hot_reading(office))
    office.call("PUT", "/mode", json={"mode": "active"})
    run_steps(office, 1, make_hot_reading(office))
    assert update_and_get_alerts(office) == {}
    clock.advance(hours=3)
    assert len(update_and_get_alerts(office)) == 3
    office.call("PUT", "/mode", json={"mode": "off"})
    assert update_and_get_alerts(office) == {}
    clock.advance(hours=3)
    office.call("PUT", "/mode", json={"mode": "active"})
    assert "plan_overdue" not in update_and_get_alerts(office)


def test_update_alerts_concurrent_runs_announce_once(office, clock, context, caplog):
    caplog.set_level(logging.INFO, "service.alerts")
    clock.advance(minutes=31)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(service.update_alerts, [context] * 8))
    office.plan()
    service.update_alerts(context)
    lines = [
        record.message[:40] for record in caplog.records if record.name.startswith("service.alerts")
    ]
    assert lines == [
        f"Alert {event_name} for 'office': plan_overdue "[:40]
        for event_name in ("opened", "cleared")
    ]


def test_alerts_damaged_plan_hides_no_other_alert(office, context, clock):
    office.plan()
    with context.database.write() as session:
        session.execute(update(PlanRow).values(packed_state=b"\x01damaged"))
    clock.advance(minutes=31)
    assert "plan_overdue" in update_and_get_alerts(office)


def test_get_overview_comfort_uses_band_in_force(office, clock, client):
    office.plan()
    office.poll()
    clock.advance(minutes=5)
    office.measure(temp_c=26.5, occupancy=3)
    (row,) = client.get("/v1/overview").json()["items"]
    assert (row["mode"], row["zone_count"], row["alerts"]) == ("active", 2, [])
    assert (row["plan_age_s"], row["reading_age_s"], row["poll_age_s"]) == (300, 0, 300)
    comfort = row["comfort"]
    assert (comfort["too_warm"], comfort["worst_zone"], comfort["worst_k"]) == (1, "east", 2.5)
    until = (clock() + timedelta(hours=1)).isoformat()
    office.call(
        "POST", "/overrides", json={"zone": "east", "cooling_setpoint_c": 27, "until": until}
    )
    assert client.get("/v1/overview").json()["items"][0]["comfort"]["too_warm"] == 0


def test_get_overview_defers_refresh_at_most_15_minutes(
    make_office, client, context, clock, monkeypatch
):
    monkeypatch.setattr(service, "MAX_EARLY_REFRESHES", 1)
    offices = [make_office(f"b{number}") for number in range(4)]
    service.update_alerts(context)
    for office in offices:
        office.measure()

    def count_refreshed():
        return sum(bool(item["comfort"]) for item in client.get("/v1/overview").json()["items"])

    assert count_refreshed() == 1
    clock.advance(minutes=15)
    assert count_refreshed() == 4


def test_get_overview_leaves_excess_diagnoses_to_the_job(make_office, client, context, monkeypatch):
    monkeypatch.setattr(service, "MAX_DIAGNOSES_PER_REQUEST", 1)
    offices = [make_office(name) for name in "ab"]

    def find_diagnosed():
        items = client.get("/v1/overview").json()["items"]
        assert [(item["zone_count"], item["active"]) for item in items] == [(2, True)] * 2
        return [item["comfort"] is not None for item in items]

    for office in offices:
        office.measure()
    assert find_diagnosed() == [True, False]
    service.update_alerts(context)
    for office in offices:
        office.forecast()  # Both snapshots are now due, and the second keeps its stored findings.
    assert find_diagnosed() == [True, True]


def test_list_alerts_is_paginated_and_scoped_to_key(make_office, client, client_for, clock):
    for name in "abc":
        make_office(name)
    clock.advance(hours=1)
    limited = client_for("viewer", ["b"])
    assert [item["id"] for item in limited.get("/v1/overview").json()["items"]] == ["b"]
    first = client.get("/v1/alerts?limit=2").json()
    rest = client.get(first["next"]).json()
    assert sorted(alert["building_id"] for alert in first["items"] + rest["items"]) == [
        "a",
        "b",
        "c",
    ]
    assert [alert["building_id"] for alert in limited.get("/v1/alerts").json()["items"]] == ["b"]
    assert limited.get("/metrics").text.count("zoneflow_alert{") == 1
    client.delete("/v1/buildings/b")
    assert limited.get("/v1/alerts?state=all").status_code == 401  # Its only building is gone.
    assert client.get("/v1/buildings/b/alerts").status_code == 404


def test_list_alerts_pages_include_each_alert_once(make_office, client, context, clock):
    offices = {name: make_office(name) for name in "ab"}
    clock.advance(hours=1)
    service.update_alerts(context)
    offices["a"].plan()
    service.update_alerts(context)
    offices["b"].plan()
    make_office("c")
    clock.advance(hours=1)
    service.update_alerts(context)
    offices["b"].plan()
    for name in "de":
        make_office(name)
    clock.advance(minutes=30)
    offices["b"].plan()
    items, link = [], "/v1/alerts?state=all&limit=1"
    for _ in range(6):
        page = client.get(link).json()
        items, link = items + page["items"], page["next"]
    assert link is None
    assert [
        (alert["building_id"], alert["id"] > 0, not alert["cleared_at"]) for alert in items
    ] == [
        ("e", False, True),
        ("d", False, True),
        ("c", True, True),
        ("a", True, True),
        ("b", True, False),
        ("a", True, False),
    ]


@pytest.mark.parametrize(
    ("temps_c", "count_field"),
    [
        ([21.6 - 2 * hour for hour in range(11)] + [1.6] * 7, "too_cold"),
        ([23 + 4 * hour for hour in range(11)], "too_warm"),  # ends above the valid range
        ([2, 2, 2], "too_cold"),  # too sudden to tell from a failed sensor
    ],
)
@pytest.mark.sqlite_only
def test_unsafe_temperature_is_not_classified_as_sensor_fault(
    make_office, client, clock, temps_c, count_field
):
    office = make_office(horizon_hours=2)
    office.forecast(outdoor_c=0)
    office.measure()
    is_gradual = abs(temps_c[0] - 23) < 12
    for index, temp_c in enumerate(temps_c):
        clock.advance(hours=1)
        office.measure(temp_c=temp_c, core={"temp_c": 23 + index / 100})
        warnings = office.plan()["warnings"]
        if is_gradual and temp_c <= 55:
            assert not any("temperature reading" in warning for warning in warnings)
        if (is_gradual or index) and not 5 <= temp_c <= 35:
            assert update_and_get_alerts(office)["unsafe_temperature"]["zones"] == ["east"]
            assert client.get("/v1/overview").json()["items"][0]["comfort"][count_field] == 1
    assert office.call("GET", "/timeline")["zones"][0]["reason"]["text"].startswith("Too ")


@pytest.mark.sqlite_only
def test_single_spike_raises_no_unsafe_temperature(office):
    run_steps(office, 1, lambda _: {"temp_c": 0})
    assert update_and_get_alerts(office) == {}


@pytest.mark.sqlite_only
def test_bad_sensors_names_zone_temperature_that_never_arrived(make_office, clock):
    office = make_office()
    office.measure(temp_c=None)
    run_steps(office, 4, lambda _: {"temp_c": None}, plan=False)
    assert "bad_sensors" not in update_and_get_alerts(office)
    run_steps(office, 1, lambda _: {"temp_c": None})
    assert (
        "has not arrived in zone 'east'" in update_and_get_alerts(office)["bad_sensors"]["message"]
    )
    run_steps(office, 1)
    assert update_and_get_alerts(office) == {}


@pytest.mark.parametrize("first_temp_c", [None, 23])
@pytest.mark.sqlite_only
def test_bad_sensors_skips_zone_without_temp_sensor(make_office, first_temp_c):
    office = make_office()
    office.measure(temp_c=first_temp_c)
    run_steps(office, 5, lambda _: {"temp_c": None}, plan=False)
    assert "has_temp_sensor" in update_and_get_alerts(office)["bad_sensors"]["remedy"]
    east, core = DOCUMENT["zones"]
    office.put(zones=[east | {"has_temp_sensor": False}, core])
    assert "bad_sensors" not in update_and_get_alerts(office)


@pytest.mark.parametrize(("field", "plan"), [("flow_kg_s", True), ("reheat_percent", False)])
@pytest.mark.sqlite_only
def test_bad_sensors_names_silent_box_sensor(office, field, plan):
    run_steps(office, 1, lambda _: {field: 0.3}, plan=plan)
    run_steps(office, 6, plan=plan)
    assert "bad_sensors" not in update_and_get_alerts(office)
    run_steps(office, 1, plan=plan)
    assert (
        f"{field} has stopped in zone 'east'."
        in update_and_get_alerts(office)["bad_sensors"]["message"]
    )
    run_steps(office, 1, lambda _: {field: 0.3}, plan=plan)
    assert "bad_sensors" not in update_and_get_alerts(office)


@pytest.mark.sqlite_only
def test_readiness_reports_conditions_while_off(make_office, clock):
    office = make_office()
    office.call("PUT", "/mode", json={"mode": "off"})
    clock.advance(hours=2)
    office.measure(temp_c=2)
    check = next(
        row for row in office.call("GET", "/readiness")["checks"] if row["name"] == "alerts"
    )
    assert update_and_get_alerts(office) == {}
    assert (check["ready"], check["text"]) == (False, "It is dangerously cold in zone 'east'.")
