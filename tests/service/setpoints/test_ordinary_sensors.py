"""A building with only the sensors that a BMS has: its polls, plans, timeline and reports."""

import csv
from datetime import timedelta

import numpy as np
import pytest

from service.buildings.repository import find_building
from service.plans.repository import decode_plan, decode_state, find_latest_plan
from tests.service.conftest import DOCUMENT

pytestmark = pytest.mark.sqlite_only

BOXES = [zone | {"reheat_max_kw": 4} for zone in DOCUMENT["zones"]]


@pytest.fixture
def night(clock):
    clock.now = clock().replace(hour=7)


def get_flags(setpoints):
    occupied = [setpoints["zones"][zone]["occupied"] for zone in ("east", "core")]
    return [*occupied, setpoints["air_handlers"]["ahu-1"]["run"]]


def post_reading(office, minutes_ago=0, **values):
    time = office.clock() - timedelta(minutes=minutes_ago)
    office.call("POST", "/measurements", json={"time": time.isoformat(), **values})


@pytest.mark.parametrize("planned", [False, True])
@pytest.mark.parametrize("mode", ["active", "shadow", "off"])
def test_run_and_occupied_follow_motion_sensor_in_every_mode(night, office, clock, mode, planned):
    if planned:
        office.plan()
    office.call("PUT", "/mode", json={"mode": mode})
    assert get_flags(office.poll()) == [False, False, None]
    clock.advance(minutes=1)
    office.measure(occupied=True)
    assert get_flags(office.poll()) == [True, False, True]
    assert get_flags(office.call("GET", "/setpoints?units=ip")) == [True, False, True]
    before, after = map(get_flags, office.history()[-2:])
    assert (before, after) == ([False, False, None], [True, False, True])
    assert after[0] is True


def test_flow_override_requests_fan_in_poll_and_csv(night, office):
    office.call("POST", "/overrides", json={"zone": "east", "flow_kg_s": 0.3, "until": "PT1H"})
    assert get_flags(office.poll()) == [False, False, True]
    text = office.client.get(f"{office.url}/history/setpoints?format=csv").text
    east, _, handler = list(csv.DictReader(text.splitlines()))[-3:]
    assert (east["occupied"], handler["run"]) == ("false", "true")


def test_occupied_flag_persists_and_is_not_a_head_count(night, office, clock):
    post_reading(office, 90, zones={"east": {"occupied": True}})
    office.plan()
    assert get_flags(office.poll()) == [True, False, True]
    timeline = office.call("GET", "/timeline?zone=east")
    now, detail = timeline["now_step"], timeline["detail"]
    assert (detail["measured_occupied"][now], timeline["zones"][0]["occupied"]) == (1, True)
    assert set(detail["measured_occupancy"]) == {None}
    assert timeline["bands"][0]["max_c"][now] == 24
    [handler] = timeline["air_handlers"]
    assert [handler[name] for name in ("supply_temp_c", "run", "running")] == [13, True, None]
    clock.advance(minutes=45)
    assert get_flags(office.poll())[0] is False


@pytest.mark.parametrize("planned", [False, True])
def test_co2_and_humidity_affect_polls_for_one_hour(make_office, clock, planned):
    handler = DOCUMENT["air_handlers"][0] | {"supply_temp_range_c": [13, 18]}
    office = make_office(air_handlers=[handler])
    office.forecast(outdoor_c=8)
    office.measure(temp_c=22, core={"temp_c": 22})
    if planned:
        office.plan()
    baseline = office.poll()
    assert not planned or baseline["air_handlers"]["ahu-1"]["supply_temp_c"] > 14
    post_reading(office, 50, zones={"east": {"co2_ppm": 2000, "humidity_percent": 80}})
    setpoints = office.poll()
    assert (
        setpoints["zones"]["east"]["min_flow_kg_s"]
        > baseline["zones"]["east"]["min_flow_kg_s"] + 0.1
    )
    # From the plan's 18 C, the rate limit allows 1 K in this step.
    assert setpoints["air_handlers"]["ahu-1"]["supply_temp_c"] == (17 if planned else 13)
    clock.advance(minutes=15)
    assert (
        office.poll()["zones"]["east"]["min_flow_kg_s"]
        < setpoints["zones"]["east"]["min_flow_kg_s"]
    )


def test_reported_setpoints_are_separate_from_served_setpoints(office):
    office.measure(cooling_setpoint_f=77, occupied=False)
    assert office.poll()["zones"]["east"]["cooling_setpoint_c"] == 24
    day = {"zone": "east", "start": "2026-07-01T08:00", "end": "2026-07-01T09:00"}
    series = office.call("GET", "/history/chart", params=day)["series"]
    names = ("measured_cooling_setpoint_c", "cooling_setpoint_c", "measured_occupied", "occupied")
    assert [series[name][0] for name in (*names, "run")] == [25, 24, 0, 1, 1]


def test_raised_minimums_appear_in_plans_and_timeline(make_office):
    east, core = DOCUMENT["zones"]
    office = make_office(zones=[east | {"min_flow_kg_s": 0.01}, core | {"min_flow_kg_s": 0.9}])
    office.forecast()
    raised = office.plan()["raised_minimums"]["zones"]
    assert list(raised) == ["east"]
    assert raised["east"]["scheduled_kg_s"] == 0.01 < raised["east"]["raised_to_kg_s"]
    in_cfm = {"scheduled_cfm": 17.657, "raised_to_cfm": 1765.7 * raised["east"]["raised_to_kg_s"]}
    latest, listed = (office.call("GET", f"/plans{suffix}?units=ip") for suffix in ("/latest", ""))
    for plan in (latest, listed["items"][0]):
        assert plan["raised_minimums"]["zones"]["east"] == pytest.approx(in_cfm, rel=1e-4)
    rows = office.call("GET", "/timeline")["zones"]
    assert [row["raised_minimum"] for row in rows] == [raised["east"], None]


def test_learned_plan_state_is_stored_and_reproduced(office, context):
    post_reading(office, site_kw=30, air_handlers={"ahu-1": {"running": True}})
    office.measure(co2_ppm=1500)
    published = office.plan()
    with context.database.read() as session:
        row = find_latest_plan(session, find_building(session, "office"))
    plan, state = decode_plan(row), decode_state(row)
    assert plan.fans.shape == plan.supply_temp_c.shape
    assert plan.fan_switched_at_s.shape == (1,)
    np.testing.assert_allclose(plan.start_temp_c, state.temp_c, atol=1e-4)
    np.testing.assert_equal(state.sensors.co2_ppm, [1500, np.nan])
    assert state.follows_run == 1
    assert 20 < np.nanmax(state.load_errors.usual_kw) <= 30
    reproduced = office.call("POST", f"/plans/{published['id']}/reproduction")
    assert reproduced | {"solver": None} == published | {"solver": None}
    assert {*reproduced["air_handlers"]["ahu-1"]["run"]} == {True, None}


def test_peak_shaving_works_with_site_meter_only(make_office):
    plans = {}
    for name, charge in [("free", 0), ("charged", 200)]:
        office = make_office(name, tariff={"demand_charge_per_kw": charge}, plan_style="least_cost")
        office.forecast(outdoor_c=34)
        for minutes in (47, 32, 17, 2):
            post_reading(office, minutes, site_kw=40)
        office.measure()
        plans[name] = office.plan()
    free, charged = (max(plans[name]["electric_kw"]) for name in ("free", "charged"))
    assert charged < 0.9 * free
    assert plans["charged"]["peak_kw"] > charged + 30  # with the other load
    timeline = office.call("GET", "/timeline")
    assert timeline["peak_so_far_kw"] == 40
    assert timeline["site_kw"][timeline["now_step"]] > 30


def test_timeline_and_reports_work_with_valves_and_site_meter(make_office):
    office = make_office(zones=BOXES, tariff={"price_per_kwh": 0.1, "demand_charge_per_kw": 10})
    east = {"temp_c": 21, "flow_kg_s": 0.2, "reheat_percent": 50, "discharge_temp_c": 23}
    zones = {"east": east, "core": {"temp_c": 21, "reheat_percent": 100}}
    for minutes in (122, 62, 2):
        post_reading(
            office, minutes, site_kw=40, zones=zones, air_handlers={"ahu-1": {"supply_temp_c": 13}}
        )
    for zone, expected_kw in [("east", 2.01), ("core", 4)]:
        timeline = office.call("GET", f"/timeline?zone={zone}")
        reheat_kw = timeline["detail"]["reheat_kw"]
        assert reheat_kw[timeline["now_step"] - 1] == pytest.approx(expected_kw, rel=0.01)
        assert reheat_kw[0] is None
    total = office.call("GET", "/reports")["total"]
    assert (total["site_kwh"], total["peak_kw"], total["electric_kwh"]) == (120, 40, None)
    assert total["site_coverage"] == pytest.approx(3 / total["hours"], abs=1e-4)
    assert total["cost"]["energy"] == pytest.approx(12)
    assert total["cost"]["demand"] > 0
