"""An override is suspended, with an alert, while it would keep a zone unsafe."""

import pytest

from tests.building_models.builders import has_warning

pytestmark = pytest.mark.sqlite_only

HANDLERS = [{"id": "ahu-1", "max_flow_kg_s": 1.7, "supply_temp_range_c": [13, 18]}]


@pytest.fixture
def office(make_office):
    office = make_office(horizon_hours=2, air_handlers=HANDLERS)
    office.forecast(outdoor_c=10)
    office.measure()
    return office


def add_override(office, **held):
    target = {"air_handler": "ahu-1"} if "supply_temp_c" in held else {"zone": "east"}
    office.call("POST", "/overrides", json=target | held | {"until": "PT6H"})


def poll_after_reading(office, **fields):
    office.clock.advance(minutes=1)
    office.measure(**fields)
    response = office.poll()
    return response["zones"]["east"] | response["air_handlers"]["ahu-1"]


def get_alert(office):
    alerts = office.call("GET", "/alerts")["items"]
    return next((alert for alert in alerts if alert["kind"] == "overrides_suspended"), None)


@pytest.mark.parametrize("has_plan", [False, True])
@pytest.mark.parametrize(
    ("field", "value", "reading", "hazard"),
    [
        ("reheat_kw", 5, {"temp_c": 47}, "too hot"),
        ("reheat_kw", 5, {"temp_c": 29}, "too hot"),
        ("flow_kg_s", 0, {"temp_c": 36}, "too hot"),
        ("flow_kg_s", 0.7, {"temp_c": 13}, "too cold"),
        ("min_flow_kg_s", 0, {"co2_ppm": 3760, "occupancy": 12}, "CO2"),
        ("flow_kg_s", 0.05, {"co2_ppm": 1300}, "CO2"),
    ],
)
def test_poll_suspends_conflicting_override(office, has_plan, field, value, reading, hazard):
    add_override(office, **{field: value})
    if has_plan:
        office.plan()
    assert poll_after_reading(office)[field] == value
    assert get_alert(office) is None

    assert abs(poll_after_reading(office, **reading)[field] - value) > 0.1
    alert = get_alert(office)
    assert (alert["severity"], alert["zones"]) == ("critical", ["east"])
    assert hazard in alert["message"]

    assert poll_after_reading(office, co2_ppm=600)[field] == value
    assert get_alert(office) is None


@pytest.mark.parametrize(
    ("field", "value", "temp_c"), [("reheat_kw", 0, 6), ("supply_temp_c", 18, 36)]
)
def test_plan_omits_suspended_override(office, field, value, temp_c):
    add_override(office, **{field: value})
    office.plan()
    for offset_k in (0.1, 0):
        poll_after_reading(office, temp_c=temp_c + offset_k)
    assert has_warning(office.plan()["warnings"], "Override 1 is suspended", "'east'")
    assert abs(poll_after_reading(office, temp_c=temp_c)[field] - value) > 0.5


@pytest.mark.parametrize(
    ("field", "value", "reading"),
    [
        ("flow_kg_s", 0.7, {"temp_c": 36, "co2_ppm": 3760}),
        ("reheat_kw", 0, {"temp_c": 36}),
        ("reheat_kw", 5, {"temp_c": 12}),
        ("reheat_kw", 5, {"temp_c": 999}),
        ("reheat_kw", 5, {"core": {"temp_c": 36}}),
        ("cooling_setpoint_c", 26, {"temp_c": 36}),
    ],
)
def test_poll_keeps_override_without_conflict(office, field, value, reading):
    add_override(office, **{field: value})
    assert poll_after_reading(office, **reading)[field] == value
    assert get_alert(office) is None


def test_suspension_lasts_until_reset_limit(office):
    add_override(office, reheat_kw=5)
    assert poll_after_reading(office, temp_c=28.4)["reheat_kw"] == 5
    for temp_c in (29, 27, None, 26.1):
        assert poll_after_reading(office, temp_c=temp_c)["reheat_kw"] == 0
        office.plan()
        office.clock.advance(hours=1)
    assert office.call("GET", "/timeline")["zones"][0]["reason"]["cause"] == "suspended"
    (listed,) = office.call("GET", "/overrides")["items"]
    assert (listed["applied"], "'east'" in listed["suspension"]) == ({"reheat_kw": None}, True)
    assert poll_after_reading(office, temp_c=26)["reheat_kw"] == 5


def test_suspension_alert_clears_when_override_ends(office):
    poll_after_reading(office, temp_c=30)
    add_override(office, reheat_kw=5)
    assert get_alert(office)
    office.clock.advance(hours=6)
    assert get_alert(office) is None


@pytest.mark.parametrize("has_plan", [False, True])
@pytest.mark.parametrize(("field", "value"), [("min_flow_kg_s", 0), ("flow_kg_s", 0.02)])
def test_poll_suspends_low_airflow_for_people_without_co2(office, has_plan, field, value):
    add_override(office, **{field: value})
    assert poll_after_reading(office, occupancy=12, co2_ppm=600)[field] == value
    if has_plan:
        office.plan()
    office.clock.advance(minutes=61)
    assert poll_after_reading(office, occupancy=12)[field] > 0.08
    assert "insufficient for the people in zone 'east'" in get_alert(office)["message"]
    if has_plan:
        assert has_warning(office.plan()["warnings"], "Override 1 is suspended")
    assert poll_after_reading(office, occupancy=0)[field] == value
    assert get_alert(office) is None


def test_poll_keeps_sufficient_airflow_for_people_without_co2(office):
    add_override(office, flow_kg_s=0.1)
    assert poll_after_reading(office, occupancy=12)["flow_kg_s"] == 0.1


@pytest.mark.parametrize("temp_c", [None, 999])
def test_poll_suspends_reheat_after_temperature_is_lost(office, temp_c):
    add_override(office, reheat_kw=5)
    office.plan()
    office.clock.advance(minutes=50)
    assert poll_after_reading(office, temp_c=temp_c)["reheat_kw"] == 5
    office.clock.advance(minutes=10)
    assert poll_after_reading(office, temp_c=temp_c)["reheat_kw"] == 0
    assert "of unknown temperature in zone 'east'" in get_alert(office)["message"]
    assert has_warning(office.plan()["warnings"], "Override 1 is suspended")
    assert poll_after_reading(office, temp_c=24)["reheat_kw"] == 5
    assert get_alert(office) is None


def test_poll_ventilates_for_co2_under_held_setpoints(office):
    add_override(office, heating_setpoint_c=22, cooling_setpoint_c=26)
    zone = poll_after_reading(office, co2_ppm=3760, occupancy=12)
    assert (zone["min_flow_kg_s"], zone["heating_setpoint_c"]) == (0.7, 22)
