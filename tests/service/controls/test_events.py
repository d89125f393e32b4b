"""Demand-response events: in the plan, in the poll, and in closed loop."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from building_models.documents.example_office import build_example_building, build_example_forecasts
from building_models.simulation.simulator import SimulatedBuilding

WINDOW = {"start": "2026-07-01T14:00", "end": "2026-07-01T16:00"}
STEPS = slice(12, 16)
OTHER_KW = 10
BAND = [20, 25]
STEP = timedelta(minutes=30)


def build_example(charge=15, **changes):
    timing = {"step_minutes": 30, "horizon_hours": 10}
    return (
        build_example_building() | timing | {"tariff": {"demand_charge_per_kw": charge}} | changes
    )


def create_office(make_office, document):
    office = make_office(**document)
    forecasts = build_example_forecasts(office.clock())
    office.forecast(**forecasts, other_load_kw=office.series([OTHER_KW] * 48))
    return office


def add_event(office, hvac_kw, **fields):
    event = WINDOW | {"power_cap_kw": OTHER_KW + hvac_kw, "comfort_c": BAND} | fields
    return office.call("POST", "/events", json=event)


def get_temps_c(plan):
    return np.array([zone["temp_c"] for zone in plan["zones"].values()])


@pytest.mark.parametrize("charge", [0, 15])
def test_plan_precools_to_meet_power_cap(make_office, charge):
    office = create_office(make_office, build_example(charge))
    add_event(office, 1000)
    band_alone = office.plan()
    cap_kw = 0.92 * max(band_alone["electric_kw"][STEPS])
    add_event(office, cap_kw)
    plan = office.plan()
    assert max(plan["electric_kw"][STEPS]) <= cap_kw
    assert get_temps_c(plan)[:, :12].mean() < get_temps_c(band_alone)[:, :12].mean() - 0.2
    assert 24.5 < get_temps_c(plan)[:, STEPS].max() <= 25.01
    assert get_temps_c(plan)[:, [11, 16]].max() <= 24.01
    assert any(warning.startswith("Event 2 caps site power") for warning in plan["warnings"])
    assert not any("cannot be met" in warning for warning in plan["warnings"])


def test_plan_infeasible_cap_warns_and_keeps_comfort(make_office):
    office = create_office(make_office, build_example(comfort={"discomfort_price_per_kh": 0.01}))
    add_event(office, 0)
    plan = office.plan()
    over_kw = max(plan["electric_kw"][STEPS])
    assert get_temps_c(plan)[:, STEPS].max() <= 25.01
    assert plan["discomfort_kh"] < 0.02
    assert (
        f"The power cap of 10 kW cannot be met: site power is up to {over_kw:.2f} kW above it "
        "from 2026-07-01T19:00:00Z to 2026-07-01T21:00:00Z."
    ) in plan["warnings"]


def test_poll_event_only_widens_band_within_window(office, clock):
    office.measure(occupancy=2, core={"occupancy": 2})
    created = add_event(
        office, 1, start="2026-07-01T08:05", end="2026-07-01T08:10", comfort_c=[22, 27]
    )
    office.call(
        "POST", "/overrides", json={"zone": "core", "cooling_setpoint_c": 23, "until": "PT1H"}
    )
    assert created["status"] == "scheduled"
    for seconds, high_c in ((179, 24), (1, 27), (299, 27), (1, 24)):
        clock.advance(seconds=seconds)
        east, core = office.poll()["zones"].values()
        assert (east["heating_setpoint_c"], east["cooling_setpoint_c"]) == (21, high_c)
        assert core["cooling_setpoint_c"] == 23


def test_post_event_invalid_names_field(office, client):
    for field, body in [
        ("end", {"end": "2026-07-01T11:00"}),
        ("end", {"start": "2026-06-01T11:00", "end": "2026-06-01T12:00"}),
        ("end", {"end": "P40D"}),
        ("start", {"start": "2062-07-01T11:00", "end": "2062-07-01T12:00"}),
        ("power_cap_kw", {"power_cap_kw": -1}),
        ("comfort_f", {"comfort_f": [80, 70]}),
    ]:
        response = client.post(f"{office.url}/events", json=WINDOW | {"power_cap_kw": 5} | body)
        assert (response.status_code, response.json()["field"]) == (422, field)
    assert office.call("GET", "/events")["items"] == []


@pytest.mark.sqlite_only
def test_event_cap_holds_in_closed_loop(make_office, clock):
    document, start = build_example(clock="simulated"), clock().replace(minute=0)
    office = create_office(make_office, document)
    end = datetime.fromisoformat(WINDOW["end"] + "-05:00")

    def simulate_window(setpoints):
        building = SimulatedBuilding(document, build_example_forecasts(start), start)
        readings = [building.get_measurement()]
        while building.time < end:
            readings.append(building.advance(setpoints(readings[-1]), building.time + STEP))
        zones = [zone for reading in readings[-4:] for zone in reading["zones"].values()]
        return max(reading["electric_kw"] for reading in readings[-4:]), max(
            z["temp_c"] for z in zones
        )

    def get_setpoints(reading):
        office.call("POST", "/measurements", json=reading)
        office.plan()
        return office.poll()

    cap_kw = 0.75 * simulate_window(lambda _: None)[0]
    add_event(office, cap_kw)
    peak_kw, warmest_c = simulate_window(get_setpoints)
    assert peak_kw <= cap_kw
    assert warmest_c <= BAND[1]


def test_post_event_is_idempotent(make_office):
    office = create_office(make_office, build_example())
    first = add_event(office, 3, start="2026-06-30T14:00")
    office.clock.advance(minutes=1)
    assert add_event(office, 3, start="2026-06-30T14:00")["id"] == first["id"]
    assert add_event(office, 3)["id"] != first["id"]
    assert len(office.call("GET", "/events")["items"]) == 2


@pytest.mark.sqlite_only
def test_preview_event_matches_plans_and_stores_nothing(make_office):
    office = create_office(make_office, build_example(horizon_hours=12))
    event = WINDOW | {"power_cap_kw": OTHER_KW + 4, "comfort_c": BAND}
    preview = office.call("POST", "/events/preview", json=event)
    assert office.call("GET", "/events")["items"] == []
    plans = {"without_event": office.plan()}
    add_event(office, 4)
    plans["with_event"] = office.plan()
    for name, plan in plans.items():
        assert preview[name]["cost"] == pytest.approx(plan["cost"]["total"], rel=0.02)
        assert preview[name]["peak_kw"] == pytest.approx(plan["peak_kw"], rel=0.02)

    later = event | {"start": "2026-07-09T14:00", "end": "2026-07-09T16:00"}
    preview = office.call("POST", "/events/preview", json=later)
    assert preview["start"] < "2026-07-09T19:00" < "2026-07-10T01:00" <= preview["end"]
    assert preview["with_event"]["event_peak_kw"] < preview["without_event"]["event_peak_kw"]
