"""Setpoints implement the plan, and stay within limits for any plan."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from building_models.control.overrides import Controls, Event, Override
from building_models.control.setpoints import compute_setpoint_series, compute_step_setpoints
from building_models.documents import Measurement
from building_models.forecasts.filling import forecast_occupancy
from building_models.measurements.readings import get_latest_occupancy, read_measurement
from building_models.simulation.simulator import SimulatedBuilding
from building_models.thermal.comfort_and_ventilation import compute_zone_requirements
from building_models.times import Grid
from tests.building_models.builders import (
    make_building_document,
    make_constant_series,
    make_forecasts,
    make_plan_for_site,
    make_reading,
    make_regular_series,
    make_site,
    make_time,
)

PARTS = ({}, {"max_flow_kg_s": 1, "supply_temp_range_c": [13, 18]})
SITE = make_site(*PARTS)


@pytest.fixture(scope="module")
def plan():
    return make_plan_for_site(SITE, outdoor_temp_c=make_constant_series(25))


def get_east_zone(setpoints):
    return setpoints.to_document(SITE)["zones"]["east"]


def test_setpoints_without_current_plan_use_band_and_ventilation(plan):
    fallback = {
        "flow_kg_s": 0.255,
        "min_flow_kg_s": 0.255,
        "reheat_kw": 0,
        "heating_setpoint_c": 21,
        "cooling_setpoint_c": 24,
        "occupied": True,
    }
    assert get_east_zone(compute_step_setpoints(SITE, {}, make_time(12), None, None)) == fallback
    assert get_east_zone(compute_step_setpoints(SITE, {}, make_time(36), None, plan)) == fallback


def test_setpoints_unexpected_occupancy_gets_air_and_occupied_band(plan):
    readings = [make_reading(SITE, 2, east={"occupancy": 5}), make_reading(SITE, 2.1, east=23)]
    served = get_east_zone(
        compute_step_setpoints(
            SITE, {}, make_time(2.2), get_latest_occupancy(SITE, readings, make_time(2.2)), plan
        )
    )
    assert served["flow_kg_s"] >= served["min_flow_kg_s"] >= 0.255
    assert 21 <= served["heating_setpoint_c"] < served["cooling_setpoint_c"] <= 24
    assert get_latest_occupancy(SITE, readings, make_time(5)).tolist() == [0, 0]


def test_setpoints_zone_missing_from_plan_falls_back(plan):
    site = make_site(ids=("new", "east"))
    zones = compute_step_setpoints(site, {}, make_time(12), None, plan).to_document(site)["zones"]
    assert zones["new"]["flow_kg_s"] == 0.255
    assert zones["east"]["flow_kg_s"] == pytest.approx(plan.flow_kg_s[0, 48])


def test_setpoints_zero_width_band_keeps_deadband():
    band = {"comfort_min_c": make_constant_series(22), "comfort_max_c": make_constant_series(22)}
    served = get_east_zone(
        compute_step_setpoints(
            SITE, make_forecasts(SITE, zones={"east": band}), make_time(1), None, None
        )
    )
    assert (served["heating_setpoint_c"], served["cooling_setpoint_c"]) == (21.75, 22.25)


@pytest.mark.parametrize(("start_c", "band_c"), [(10, (10, 16)), (35, (28, 35.99))])
def test_setpoints_drift_limit_is_clamped_to_envelope(plan, start_c, band_c):
    site = make_site(comfort={"occupied_c": [10, 38], "unoccupied_c": [10, 38]})
    noon = plan.summary | {"start": make_time(12).isoformat()}
    idle = {name: np.zeros_like(plan.flow_kg_s) for name in ("flow_kg_s", "reheat_kw")}
    plan = replace(plan, summary=noon, start_temp_c=np.full(2, start_c), **idle)
    served = get_east_zone(compute_step_setpoints(site, {}, make_time(12), None, plan))
    assert (served["heating_setpoint_c"], served["cooling_setpoint_c"]) == band_c


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.floats(0, 2), st.floats(0, 20), st.floats(-10, 60), st.floats(0, 40))
def test_setpoints_stay_within_limits_for_any_plan(plan, flow, reheat, temp_c, supply_c):
    values = {"flow_kg_s": flow, "reheat_kw": reheat, "temp_c": temp_c, "supply_temp_c": supply_c}
    extreme_plan = replace(
        plan, **{name: np.full_like(getattr(plan, name), v) for name, v in values.items()}
    )
    setpoints = compute_step_setpoints(
        SITE,
        make_forecasts(SITE, outdoor_temp_c=make_constant_series(25)),
        make_time(12),
        None,
        extreme_plan,
    )
    served = get_east_zone(setpoints)
    assert 21 <= served["heating_setpoint_c"] < served["cooling_setpoint_c"] <= 24
    assert 0.255 <= served["flow_kg_s"] <= 0.5
    # ASHRAE 62.1 holds if this box closes to its minimum and the others deliver their setpoints.
    supply_kg_s = setpoints.zones["flow_kg_s"].sum()
    efficiency = 1 + 0.102 / supply_kg_s - 0.051 / served["min_flow_kg_s"]
    assert 0.2 * supply_kg_s * efficiency >= 0.102 - 1e-5
    assert served["min_flow_kg_s"] <= served["flow_kg_s"]
    assert setpoints.supply_temp_c.tolist() == [13]
    assert served["reheat_kw"] <= 1.012 * served["min_flow_kg_s"] * (35 - 13) + 1e-6


@pytest.mark.parametrize("outdoor_c", [-5, 12, 32])
def test_setpoints_closed_loop_tracks_plan(outdoor_c):
    prices = [0.05] * 12 + [0.5] * 12
    series = {
        "outdoor_temp_c": make_constant_series(outdoor_c),
        "price_per_kwh": make_regular_series(prices),
    }
    building, posted = (
        SimulatedBuilding(make_building_document(*PARTS), series, make_time(0)),
        make_forecasts(SITE, **series),
    )
    first = read_measurement(SITE, Measurement.model_validate(building.get_measurement()))
    plan, cost = make_plan_for_site(SITE, make_time(0), [first], **series), 0.0
    for step in range(96):
        served = compute_step_setpoints(SITE, posted, building.time, None, plan).to_document(SITE)
        measured = building.advance(served, until=make_time((step + 1) / 4))
        assert measured["zones"]["east"]["temp_c"] == pytest.approx(plan.temp_c[0, step], abs=0.25)
        cost += measured["electric_kw"] * prices[step // 4] / 4
    assert cost == pytest.approx(plan.summary["cost"]["total"], rel=0.02)


def test_compute_setpoint_series_matches_each_poll(plan):
    """The times are before, within and after the plan, an override and an event."""
    held = {"cooling_setpoint_c": 22.0, "flow_kg_s": 0.3}
    controls = Controls(
        (Override(id=1, start=make_time(9), end=make_time(11), zone="east", held=held),),
        (Event(id=2, start=make_time(13), end=make_time(15), power_cap_kw=5, comfort_c=(19, 27)),),
    )
    grid = Grid.from_time(make_time(-2), SITE.step, 120)
    limits = compute_zone_requirements(SITE, {}, grid, forecast_occupancy(SITE, {}, grid)[0])
    steps = np.arange(0, grid.steps, 4)
    warmest_c, times = SITE.plant.supply_max_c[:, None], (steps, grid.starts_s[steps])
    series = compute_setpoint_series(SITE, limits, times, warmest_c, plan, controls)
    for index, step in enumerate(steps):
        poll = compute_step_setpoints(SITE, {}, grid.get_step_start(step), None, plan, controls)
        assert series.select_time(index).to_document(SITE) == poll.to_document(SITE)
