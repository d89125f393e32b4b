"""Standby, outdoor airflow and duct pressure in polls, overrides, the history and the timeline."""

import pytest

from tests.service.conftest import DOCUMENT

pytestmark = pytest.mark.sqlite_only

HANDLER = {"id": "ahu-1", "max_flow_kg_s": 1.7}
RANGES = {"outdoor_air_range_kg_s": [0, 0.6], "duct_pressure_range_pa": [60, 375]}
AREAS_M2 = {zone["id"]: zone["area_m2"] for zone in DOCUMENT["zones"]}


@pytest.fixture
def office(make_office):
    office = make_office(
        horizon_hours=2, air_handlers=[HANDLER | RANGES], comfort={"standby_c": [19, 26]}
    )
    office.forecast(outdoor_c=20)
    return office


def poll_after_reading(office, minutes=1, **fields):
    office.clock.advance(minutes=minutes)
    office.measure(**fields)
    return office.poll()


def get_handler(response):
    return response["air_handlers"]["ahu-1"]


def compute_required_intake_kg_s(response, counts):
    """Return Vou / Ev by ASHRAE 62.1, at the polled airflows."""
    needs = {zone: 1.2e-3 * (2.5 * count + 0.3 * AREAS_M2[zone]) for zone, count in counts.items()}
    flows = {name: zone["flow_kg_s"] for name, zone in response["zones"].items()}
    critical = max(need / flows[zone] for zone, need in needs.items())
    return sum(needs.values()) / min(1 + sum(needs.values()) / sum(flows.values()) - critical, 1)


def add_override(office, **held):
    body = {"air_handler": "ahu-1", "until": "PT2H"} | held
    return office.client.post(f"{office.url}/overrides", json=body)


@pytest.mark.parametrize("plan_age_minutes", [1, 40])
def test_poll_walk_in_gets_band_and_air_without_replanning(office, plan_age_minutes):
    vacant = {"occupancy": 0, "temp_c": 22}
    office.measure(core=vacant, **vacant)
    plan_id = office.plan()["id"]
    before = poll_after_reading(office, plan_age_minutes, core=vacant, **vacant)
    assert not before["zones"]["east"]["occupied"]
    assert before["zones"]["east"]["heating_setpoint_c"] < 20

    after = poll_after_reading(office, core=vacant, occupancy=12, temp_c=22)
    east = after["zones"]["east"]
    assert (after["plan_id"], east["occupied"], get_handler(after)["run"]) == (plan_id, True, True)
    assert 21 <= east["heating_setpoint_c"] < east["cooling_setpoint_c"] <= 24
    required_kg_s = compute_required_intake_kg_s(after, {"east": 12})
    assert required_kg_s - 1e-5 <= get_handler(after)["outdoor_air_kg_s"] < 0.3
    assert get_handler(office.history()[-1]) == get_handler(after)


def test_poll_fallback_leaves_intake_to_bms_and_ventilates(office):
    response = poll_after_reading(office, occupancy=12, core={"occupancy": 0})
    assert (response["mode"], get_handler(response)["outdoor_air_kg_s"]) == ("fallback", None)
    assert compute_required_intake_kg_s(response, {"east": 12}) <= 0.6 + 1e-5


def test_poll_high_co2_overrules_motion_sensor(office):
    vacant = {"occupied": False, "co2_ppm": 450}
    office.measure(core=vacant, **vacant)
    office.plan()
    response = poll_after_reading(office, core=vacant, occupied=False, co2_ppm=1200)
    assert response["zones"]["east"]["occupied"]
    assert get_handler(response)["outdoor_air_kg_s"] >= compute_required_intake_kg_s(
        response, {"east": 6}
    )


def test_poll_standby_starts_after_delay_and_ends_when_sensor_is_lost(office):
    def is_occupied(minutes, **fields):
        return poll_after_reading(office, minutes, **fields)["zones"]["east"]["occupied"]

    assert is_occupied(1, occupied=True)
    assert is_occupied(2, occupied=False)
    assert not is_occupied(4, occupied=False)
    assert is_occupied(65)


def test_timeline_standby_zone_is_explained_and_within_band(office):
    office.measure(occupied=True)
    office.plan()
    poll_after_reading(office, 6, occupied=False, temp_c=19.5)
    timeline = office.call("GET", "/timeline")
    east, [handler] = timeline["zones"][0], timeline["air_handlers"]
    assert (east["reason"]["cause"], east["outside_k"]) == ("standby", 0)
    assert timeline["bands"][east["band"]]["min_c"][timeline["now_step"]] == 19
    assert "62.1" in handler["reasons"]["outdoor_air"]
    assert "no damper position" in handler["reasons"]["duct_pressure"]


def test_poll_duct_pressure_follows_dampers_once_for_each_reading(office):
    def poll_pressure_pa(percent):
        box = {"flow_kg_s": 0.4, "damper_percent": percent}
        return get_handler(poll_after_reading(office, 15, core=box, **box))["duct_pressure_pa"]

    assert get_handler(poll_after_reading(office))["duct_pressure_pa"] is None
    first_pa, second_pa = poll_pressure_pa(40), poll_pressure_pa(40)
    assert second_pa < first_pa < 375
    office.forecast(outdoor_c=21)  # invalidates the cached response
    assert get_handler(office.poll())["duct_pressure_pa"] == second_pa
    assert poll_pressure_pa(100) > second_pa
    assert get_handler(poll_after_reading(office, 45))["duct_pressure_pa"] is None


@pytest.mark.parametrize(("field", "value"), [("outdoor_air_kg_s", 0.2), ("duct_pressure_pa", 100)])
def test_override_applies_until_co2_is_high(office, field, value):
    office.measure()
    office.plan()
    assert add_override(office, **{field: value}).status_code == 201
    assert get_handler(poll_after_reading(office))[field] == value
    assert get_handler(poll_after_reading(office, co2_ppm=1500))[field] != value


def test_override_outside_range_or_without_one_is_rejected(office):
    response = add_override(office, duct_pressure_inwc=3)
    assert response.status_code == 422
    assert "1.51 in. w.c." in response.text
    office.put(air_handlers=[HANDLER])
    assert "outdoor_air_range_kg_s" in add_override(office, outdoor_air_kg_s=0.2).text


def test_poll_limits_give_design_values_in_us_units(office):
    limits = office.call("GET", "/setpoints?limits=true&units=ip")["occupied_limits"]
    expected = {"supply_temp_f": 55.4, "outdoor_air_cfm": 1059.44, "duct_pressure_inwc": 1.5055}
    assert get_handler(limits) == pytest.approx(expected, rel=1e-4)


def test_readiness_intake_neither_given_nor_measured(office):
    def get_check():
        checks = office.call("GET", "/readiness")["checks"]
        return next(check for check in checks if check["name"] == "ventilation")

    assert get_check()["ready"]
    office.put(air_handlers=[HANDLER])
    assert not get_check()["ready"]
    assert "guess" in get_check()["text"]
    reading = {"air_handlers": {"ahu-1": {"outdoor_air_kg_s": 0.3}}}
    office.call("POST", "/measurements", json={"time": office.clock().isoformat()} | reading)
    assert get_check()["ready"]


@pytest.mark.parametrize(("is_followed", "alert_count"), [(True, 0), (False, 1)])
def test_alerts_air_handler_ignoring_its_intake_setpoint(office, is_followed, alert_count):
    add_override(office, outdoor_air_kg_s=0.5)
    for _ in range(7):
        office.poll()
        office.clock.advance(minutes=15)
        handlers = {"ahu-1": {"outdoor_air_kg_s": 0.5 if is_followed else 0.1}}
        reading = {"time": office.clock().isoformat(), "air_handlers": handlers}
        office.call("POST", "/measurements", json=reading)
    alerts = [
        row for row in office.call("GET", "/alerts")["items"] if row["kind"] == "not_following"
    ]
    assert ["ahu-1" in alert["message"] for alert in alerts] == [True] * alert_count
