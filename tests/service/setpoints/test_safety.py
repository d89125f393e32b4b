"""Nothing outside the safety envelope is served, whatever is sent or was stored."""

from datetime import timedelta
from itertools import count

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sqlalchemy import update

from building_models.control.setpoints import clamp_to_envelope
from building_models.documents import Building
from building_models.site.envelope import SETPOINTS
from service.alerts.service import update_alerts
from service.buildings.repository import save_building
from service.controls.tables import EventRow, OverrideRow
from service.setpoints import payload, service
from tests.building_models.builders import has_warning
from tests.service.conftest import DOCUMENT

pytestmark = pytest.mark.sqlite_only

EAST, CORE = DOCUMENT["zones"]
DEFAULT = {"heating_setpoint_c": [7, 28], "cooling_setpoint_c": [16, 40], "deadband_k": 0.5}
HOLD = {"zone": "east", "until": "PT2H"}
EVENT = {"start": "PT0S", "end": "PT2H", "power_cap_kw": 50}


@pytest.fixture
def office(make_office):
    office = make_office(horizon_hours=2)
    office.forecast(outdoor_c=-15)
    office.measure(temp_c=21)
    return office


def get_band(office, zone="east"):
    setpoints = office.poll()["zones"][zone]
    return setpoints["heating_setpoint_c"], setpoints["cooling_setpoint_c"]


def store_unchecked(office, **changes):
    """Store the document without validation, as a release with no envelope did."""
    with office.client.app.state.context.database.write() as session:
        building = Building.model_validate(DOCUMENT | {"horizon_hours": 2} | changes)
        save_building(session, office.name, building, office.clock())


@pytest.mark.parametrize(
    ("route", "body", "field", "remedy"),
    [
        ("/overrides", HOLD | {"cooling_setpoint_f": 23}, "cooling_setpoint_f", "23 is in Celsius"),
        ("/overrides", HOLD | {"heating_setpoint_c": 45}, "heating_setpoint_c", "45 is in Fahr"),
        ("/overrides", HOLD | {"heating_setpoint_c": 29}, "heating_setpoint_c", "Check its unit"),
        ("/events", EVENT | {"comfort_f": [20, 26]}, "comfort_f", "20 is in Celsius"),
        ("", DOCUMENT | {"comfort": {"occupied_f": [21, 24]}}, "comfort.occupied_f", "Celsius"),
        (
            "",
            DOCUMENT | {"zones": [EAST, CORE | {"comfort": {"unoccupied_c": [15, 45]}}]},
            "zones[1].comfort.unoccupied_c",
            "safety.cooling_setpoint_c",
        ),
    ],
)
def test_value_outside_envelope_is_rejected(office, client, route, body, field, remedy):
    before = office.poll()
    response = client.request("POST" if route else "PUT", office.url + route, json=body)
    problem = response.json()
    assert (response.status_code, problem["field"]) == (422, field)
    assert remedy in problem["remedy"]
    assert "widen safety." in problem["remedy"]
    assert office.poll() == before


@pytest.mark.parametrize(
    "safety",
    [
        {"heating_setpoint_c": [20, 10]},
        {"heating_setpoint_c": [25, 28], "cooling_setpoint_c": [16, 25.2]},
        {"deadband_k": 0.2},
    ],
)
def test_infeasible_envelope_is_rejected(office, client, safety):
    response = client.put(office.url, json=DOCUMENT | {"zones": [EAST | {"safety": safety}]})
    assert response.status_code == 422
    assert response.json()["field"].startswith("zones[0].safety")


@pytest.mark.parametrize("comfort", [{}, {"occupied_c": [21, 24]}])
@pytest.mark.parametrize("path", ["", "zones[0]."])
@pytest.mark.parametrize(
    ("safety", "unit"),
    [
        ({"heating_setpoint_f": [7, 28]}, "Celsius"),
        ({"heating_setpoint_c": [45, 48], "cooling_setpoint_c": [16, 50]}, "Fahrenheit"),
    ],
)
def test_envelope_in_wrong_unit_is_rejected(client, comfort, path, safety, unit):
    changes = {"zones": [EAST | {"safety": safety}, CORE]} if path else {"safety": safety}
    response = client.put("/v1/buildings/office", json=DOCUMENT | changes | {"comfort": comfort})
    problem = response.json()
    assert (response.status_code, problem["field"]) == (422, f"{path}safety.{next(iter(safety))}")
    assert unit in problem["remedy"]


def test_zone_envelope_overrides_building_in_either_unit(office, client):
    zone_safety = {"heating_setpoint_f": [35.6, 41], "cooling_setpoint_f": [39.2, 46.4]}
    cold_store = EAST | {"safety": zone_safety, "comfort": {"occupied_c": [4, 8]}}
    office.put(zones=[cold_store, CORE], safety={"deadband_k": 4})
    assert office.call("GET")["zones"][0]["safety"] == zone_safety
    assert (get_band(office), get_band(office, "core")) == ((4, 8), (20.5, 24.5))
    office.call("POST", "/overrides", json=HOLD | {"cooling_setpoint_c": 6})
    assert get_band(office) == (2, 6)
    other = HOLD | {"zone": "core", "cooling_setpoint_c": 6}
    assert client.post(f"{office.url}/overrides", json=other).status_code == 422
    created = office.call("POST", "/events", json=EVENT | {"comfort_c": [18, 27]})
    assert has_warning(created["warnings"], "zone 'east'", "safety envelope")
    assert (get_band(office), get_band(office, "core")) == ((2, 6), (18, 27))


def test_band_narrower_than_deadband_is_widened(office):
    assert get_band(office.put(comfort={"occupied_c": [22, 22.2]})) == (21.85, 22.35)
    both = {"heating_setpoint_c": 20, "cooling_setpoint_c": 20.2}
    assert has_warning(
        office.call("POST", "/overrides", json=HOLD | both)["warnings"], "0.5 K apart"
    )
    assert get_band(office) == (19.85, 20.35)


def test_post_forecast_outside_envelope_is_stored_and_clamped(office):
    zones = {"east": {"comfort_max_c": office.series([0] * 4)}}
    receipt = office.call("POST", "/forecasts?plan=false", json={"zones": zones})
    assert has_warning(receipt["warnings"], "comfort_max_c", "'east'", "safety envelope")
    assert get_band(office) == (15.5, 16)
    plan = office.plan()
    assert has_warning(plan["warnings"], "comfort_max_c", "'east'", "safety envelope")
    assert min(plan["zones"]["east"]["temp_c"]) > 15.4


def test_stored_values_outside_envelope_load_and_are_clamped(office, context):
    office.call("POST", "/overrides", json=HOLD | {"heating_setpoint_c": 22})
    office.call("POST", "/events", json=EVENT | {"comfort_c": [20, 26]})
    with context.database.write() as session:
        session.execute(update(OverrideRow).values(held={"heating_setpoint_c": 45}))
        session.execute(update(EventRow).values(comfort_min_c=-6.7, comfort_max_c=-3.3))
    store_unchecked(office, comfort={"occupied_f": [21, 24]})
    assert office.call("GET")["comfort"] == {"occupied_f": [21, 24]}
    assert (get_band(office), get_band(office, "core")) == ((28, 28.5), (7, 16))
    warnings = office.plan()["warnings"]
    for source in ("building's comfort band", "override 1", "event 1"):
        assert has_warning(warnings, source, "safety envelope")
    assert get_band(office)[0] == 28


@pytest.mark.parametrize(
    ("comfort_c", "start_c", "field"), [([10, 12], 15, "flow_kg_s"), ([32, 34], 31, "reheat_kw")]
)
def test_stale_plan_does_not_drive_zone_outside_envelope(make_office, comfort_c, start_c, field):
    wide = {"heating_setpoint_c": [0, 40], "cooling_setpoint_c": [0, 40]}
    office = make_office(horizon_hours=2, safety=wide, comfort={"occupied_c": comfort_c})
    office.forecast(outdoor_c=20)
    office.measure(temp_c=start_c)
    office.plan()
    driven = office.poll()["zones"]["east"]
    store_unchecked(office, comfort={"occupied_c": comfort_c})
    setpoints = office.poll()
    east = setpoints["zones"]["east"]
    assert setpoints["mode"] == "stale"
    assert (east["flow_kg_s"], east["reheat_kw"]) == (east["min_flow_kg_s"], 0)
    assert east[field] < driven[field] - 0.1


def test_envelope_clamps_invalid_computed_setpoints(office, monkeypatch):
    original = service.compute_step_setpoints

    def corrupt_setpoints(*arguments):
        values = original(*arguments)
        values.zones["heating_setpoint_c"][:] = -5.2, 45
        values.zones["cooling_setpoint_c"][:] = -5, 45.2
        values.zones["flow_kg_s"][0], values.zones["reheat_kw"][1] = 0.7, 3
        return values

    monkeypatch.setattr(service, "compute_step_setpoints", corrupt_setpoints)
    assert (get_band(office), get_band(office, "core")) == ((7, 16), (28, 40))
    zones = office.poll()["zones"]
    assert zones["east"]["flow_kg_s"] == zones["east"]["min_flow_kg_s"] < 0.7
    assert zones["core"]["reheat_kw"] == 0
    assert office.history()[-1]["zones"] == zones


def test_stored_band_outside_envelope_raises_alert(office):
    cold_store = EAST | {"comfort": {"occupied_c": [2, 6], "unoccupied_c": [2, 6]}}
    store_unchecked(office, zones=[cold_store, CORE])
    [alert] = office.call("GET", "/alerts")["items"]
    assert get_band(office) == (7, 16)
    assert (alert["kind"], alert["zones"]) == ("band_outside_envelope", ["east"])
    safety = {"heating_setpoint_c": [1, 5], "cooling_setpoint_c": [4, 8]}
    office.put(zones=[cold_store | {"safety": safety}, CORE])
    assert office.call("GET", "/alerts")["items"] == []


def test_zero_flow_override_returns_warning(office):
    created = office.call("POST", "/overrides", json=HOLD | {"flow_kg_s": 0})
    assert has_warning(created["warnings"], "'east'", "no ventilation")


@pytest.mark.parametrize(("direction", "limit_c", "sign"), [("cold", 5, -1), ("hot", 35, 1)])
def test_unsafe_temperature_raises_alert(make_office, context, direction, limit_c, sign):
    office, alerts_by_step = make_office(), []
    for beyond_k in (-0.1, 0.1, -0.2, -0.6):
        office.clock.advance(minutes=5)
        office.measure(temp_c=limit_c + sign * beyond_k)
        update_alerts(context)
        alerts = office.call("GET", "/alerts")["items"]
        alerts_by_step.append([alert for alert in alerts if alert["kind"] == "unsafe_temperature"])
    before, [opened], [ongoing], after = alerts_by_step
    assert (before, after, ongoing) == ([], [], opened)
    assert (opened["severity"], opened["zones"]) == ("critical", ["east"])
    assert direction in opened["message"]


TEMPS = st.one_of(st.integers(-20, 50), st.floats(5, 42).map(lambda c: round(c, 2)))
PAIRS = st.tuples(TEMPS, TEMPS).map(sorted)
UNITS = st.sampled_from("cccf")
SAFETY = st.fixed_dictionaries(
    {},
    optional={
        "heating_setpoint_c": st.tuples(st.integers(2, 20), st.integers(20, 32)),
        "cooling_setpoint_c": st.tuples(st.integers(12, 25), st.integers(25, 42)),
        "deadband_k": st.sampled_from([0.5, 1.3, 4]),
    },
)
SOME_TEMPS = st.dictionaries(st.sampled_from([0, 1]), TEMPS, min_size=1)
REQUESTS = st.one_of(
    st.tuples(st.just("put"), SAFETY, SAFETY, st.none() | PAIRS, st.booleans()),
    st.tuples(st.just("override"), SOME_TEMPS, UNITS),
    st.tuples(st.just("airflow"), st.sampled_from(["flow_kg_s", "min_flow_kg_s", "reheat_kw"])),
    st.tuples(st.just("event"), PAIRS, UNITS),
    st.tuples(st.just("forecast"), SOME_TEMPS),
    st.tuples(st.just("measure"), TEMPS),
    st.tuples(st.just("mode"), st.sampled_from(["active", "shadow", "off"])),
    st.tuples(st.just("wait"), st.sampled_from([5, 40, 130])),
    st.tuples(st.just("plan")),
)


def send_request(office, kind, *arguments):
    """Send one generated request. Rejected requests are expected."""

    def request(method, route, body):
        status = office.client.request(method, office.url + route, json=body).status_code
        assert status in (200, 201, 422)

    match kind, *arguments:
        case "put", shared, zone_safety, comfort_c, is_old:
            changes = {"safety": shared, "zones": [EAST | {"safety": zone_safety}, CORE]}
            changes |= {"horizon_hours": 2, "comfort": {"occupied_c": comfort_c}}
            if is_old and comfort_c and comfort_c[1] - comfort_c[0] > 0.3:
                store_unchecked(office, **changes)
            else:
                request("PUT", "", DOCUMENT | changes)
        case "override", temps, unit:
            names = f"heating_setpoint_{unit}", f"cooling_setpoint_{unit}"
            request("POST", "/overrides", HOLD | {names[end]: c for end, c in temps.items()})
        case "airflow", name:
            request("POST", "/overrides", HOLD | {name: 0.6})
        case "event", ends, unit:
            request("POST", "/events", EVENT | {f"comfort_{unit}": ends})
        case "forecast", temps:
            names = "comfort_min_c", "comfort_max_c"
            east = {names[end]: office.series([c] * 4) for end, c in temps.items()}
            office.forecast(outdoor_c=-15, zones={"east": east})
        case "measure", temp_c:
            office.measure(temp_c=temp_c)
        case "mode", mode:
            office.call("PUT", "/mode", json={"mode": mode})
        case "wait", minutes:
            office.clock.now += timedelta(minutes=minutes)
        case _:
            office.plan()


def test_random_requests_never_serve_setpoints_outside_envelope(make_office, monkeypatch):
    numbers, modes, moved_k = count(), set(), []

    def record_clamping(site, setpoints):
        clamped = clamp_to_envelope(site, setpoints)
        moved_k.extend(
            np.abs(clamped.zones[name] - setpoints.zones[name]).max() for name in SETPOINTS
        )
        return clamped

    monkeypatch.setattr(payload, "clamp_to_envelope", record_clamping)

    @settings(derandomize=True, deadline=None, max_examples=25, suppress_health_check=HealthCheck)
    @given(st.booleans(), st.lists(REQUESTS, min_size=6, max_size=10))
    def check_requests(is_planned, requests):
        office = make_office(f"office-{next(numbers)}", horizon_hours=2)
        for request in [("forecast", {}), *[("plan",)] * is_planned, *requests]:
            send_request(office, *request)
            document, setpoints = office.call("GET"), office.poll()
            modes.add(setpoints["mode"])
            for zone in document["zones"]:
                limits = DEFAULT | document.get("safety", {}) | zone.get("safety", {})
                served = setpoints["zones"][zone["id"]]
                for name in ("heating_setpoint_c", "cooling_setpoint_c"):
                    assert served[name] == np.clip(served[name], *limits[name])
                gap_k = served["cooling_setpoint_c"] - served["heating_setpoint_c"]
                assert gap_k >= limits["deadband_k"] - 1e-8

    check_requests()
    assert modes == {"plan", "stale", "fallback"}
    # Back-tests and the estimator use the setpoints from before the final clamp.
    assert max(moved_k) < 1e-8
