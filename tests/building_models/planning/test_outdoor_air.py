"""Planned outdoor airflow, standby, cycling boxes and equipment capacity."""

from dataclasses import replace

import numpy as np
import pytest

from building_models.control.setpoints import compute_step_setpoints
from building_models.measurements.readings import get_latest_indoor_air, get_latest_occupancy
from building_models.planning.fan_schedule import revise_fans
from building_models.planning.safety_margins import apply_safety_margins
from building_models.thermal.ventilation import AIR_KG_PER_M2
from solver.planning import solve
from tests.building_models.builders import (
    make_constant_series,
    make_forecasts,
    make_horizon,
    make_plan_for_site,
    make_reading,
    make_regular_series,
    make_site,
    make_time,
)

HANDLER = {"outdoor_air_range_kg_s": [0, 0.6], "preheat": "gas"}
AREA_NEED_KG_S, PERSON_NEED_KG_S = 0.036, 0.006
NOON = 48


def make_controlled_site(zone=None, ventilation=None, **fields):
    return make_site(
        {"design_occupancy": 20} | (zone or {}),
        HANDLER,
        comfort={"standby_c": [19, 26]},
        ventilation={"per_person_l_s": 5} | (ventilation or {}),
        **fields,
    )


def make_bookings(east, west, first_hour=9):
    """Each zone has its count from `first_hour` to 17:00 on each of two days."""
    hours = [first_hour <= hour % 24 < 17 for hour in range(48)]
    return {
        name: {"occupancy": make_regular_series(count * is_in for is_in in hours)}
        for name, count in (("east", east), ("west", west))
    }


def get_requirements(site, hours, zones, **sensed):
    readings = [make_reading(site, hours, **sensed)] if sensed else []
    return make_horizon(site, make_time(hours), readings, zones=zones).requirements


@pytest.mark.parametrize("outdoor_c", [-10, 34])
def test_solve_plan_intake_meets_ashrae_62_1_for_booked_people(outdoor_c):
    site, weather = make_controlled_site(), make_constant_series(outdoor_c)
    plan = make_plan_for_site(site, outdoor_temp_c=weather, zones=make_bookings(10, 4))
    need = AREA_NEED_KG_S + PERSON_NEED_KG_S * np.array([[10], [4]])
    flow, intake = plan.flow_kg_s[:, 36:68], plan.outdoor_air_kg_s[0]
    efficiency = 1 + need.sum() / flow.sum(axis=0) - (need / flow).max(axis=0)
    assert (intake[36:68] * efficiency >= need.sum()).all()
    assert intake[36:68].max() < 0.3  # half the design intake
    assert not intake[:28].any()


@pytest.mark.parametrize(("booked", "extra_people"), [(4, 1.4), (10, 3.5), (16, 1.4), (25, 0)])
def test_compute_zone_requirements_pools_forecast_margins(booked, extra_people):
    air = get_requirements(make_controlled_site(), 0, make_bookings(booked, booked)).air
    need, margin = AREA_NEED_KG_S + booked * PERSON_NEED_KG_S, extra_people * PERSON_NEED_KG_S
    assert air.outdoor_air_kg_s[:, NOON] == pytest.approx(need + margin)
    assert air.total_kg_s[0, NOON] == pytest.approx(2 * need + np.sqrt(2) * margin)


@pytest.mark.parametrize(
    ("booked", "sensed", "expected_people"),
    [
        (8, {"occupied": True}, 8),
        (0, {"occupied": True}, 20),
        (0, {"occupied": True, "co2_ppm": 430}, 10),
        (8, {"occupancy": 3}, 3),
        (8, {"occupied": False}, 0),
        # 12 people exhale 57.6 ppm kg/s into the 0.108 kg/s that they need.
        (4, {"occupied": True, "co2_ppm": 420 + 57.6 / 0.108}, 12),
    ],
)
def test_compute_zone_requirements_corrects_head_count(booked, sensed, expected_people):
    required = get_requirements(make_controlled_site(), 12, make_bookings(booked, 5), east=sensed)
    assert required.people[:, 0] == pytest.approx([expected_people, 5])


@pytest.mark.parametrize("in_standby", [False, True])
def test_compute_zone_requirements_vacancy_fades_into_forecast(in_standby):
    site = make_controlled_site(ventilation={"in_standby": in_standby})
    required = get_requirements(site, 12, make_bookings(8, 5), east={"occupied": False})
    assert required.standby[0, :4].tolist() == [True, True, True, False]
    low_c = required.comfort_min_c[0]
    assert low_c[0] == 19 < low_c[1] < low_c[2] < low_c[3] == 21
    assert required.air.outdoor_air_kg_s[0, 0] == pytest.approx(in_standby * AREA_NEED_KG_S)


def test_solve_plan_leaves_standby_before_people_are_expected():
    site, cold = make_controlled_site(), make_constant_series(-10)
    plan = make_plan_for_site(site, outdoor_temp_c=cold, zones=make_bookings(8, 0, first_hour=12))
    assert plan.temp_c[0, 40] < 20 < 20.95 < plan.temp_c[0, NOON - 1]
    # A posted 0 may be wrong, so the other zone stays inside its standby limit.
    assert plan.temp_c[1, NOON] == pytest.approx(19.4, abs=0.05)


@pytest.mark.parametrize(("counts", "expected_people"), [((8, 2), 3), ((2, 2), 12), ((2, 8), 12)])
def test_compute_zone_requirements_discounts_co2_of_people_who_left(counts, expected_people):
    series = make_regular_series(counts[hour >= 12] for hour in range(48))
    sensed = {"occupied": True, "co2_ppm": 420 + 57.6 / 0.108}
    zones = {"east": {"occupancy": series}}
    required = get_requirements(make_controlled_site(), 12, zones, east=sensed)
    assert required.people[0, 0] == pytest.approx(expected_people)


@pytest.mark.parametrize(("dew_point_c", "air_changes"), [(20, 1), (5, 0)])
def test_solve_plan_dries_standby_zone_in_humid_weather(dew_point_c, air_changes):
    site, zones = make_controlled_site(), make_bookings(8, 0, first_hour=12)
    weather = {"outdoor_temp_c": 21, "dew_point_c": dew_point_c}
    series = {name: make_constant_series(value) for name, value in weather.items()}
    horizon = apply_safety_margins(site, make_horizon(site, zones=zones, **series))
    air_kg = 900 * horizon.min_flow_kg_s[:, :NOON].sum(axis=1)
    assert air_kg == pytest.approx([air_changes * 100 * AIR_KG_PER_M2, 0])


def test_apply_safety_margins_precools_only_twelve_hours_ahead():
    site, hot = make_site(), make_constant_series(30)
    horizon = make_horizon(site, make_time(-14), outdoor_temp_c=hot)
    first_in_use = horizon.occupied[0].argmax()
    assert apply_safety_margins(site, horizon).cools_ahead[0].argmax() == first_in_use - 48 > 0


def poll_hour(site, plan, zones, readings=()):
    posted = make_forecasts(site, zones=zones)
    times = [make_time(12 + quarter / 4) for quarter in range(4)]
    people = get_latest_occupancy(site, readings, times[0])
    indoors = get_latest_indoor_air(site, readings, times[0])
    return [compute_step_setpoints(site, posted, t, people, plan, indoors=indoors) for t in times]


def test_compute_step_setpoints_leaves_intake_to_bms_without_zones():
    handlers = [{"id": name, "max_flow_kg_s": 1.2} | HANDLER for name in ("ahu", "unused")]
    site, zones = make_controlled_site(air_handlers=handlers), make_bookings(10, 0)
    plan = make_plan_for_site(site, outdoor_temp_c=make_constant_series(-10), zones=zones)
    intake = poll_hour(site, plan, zones)[0].outdoor_air_kg_s
    assert np.isnan(intake).tolist() == [False, True]


def test_compute_step_setpoints_intake_covers_all_served_air():
    """Air to a vacant zone lowers the ventilation efficiency, though no plan asked for it."""
    site, zones = make_controlled_site(), make_bookings(10, 0)
    plan = make_plan_for_site(site, outdoor_temp_c=make_constant_series(15), zones=zones)
    site = replace(site, plant=replace(site.plant, min_flow_kg_s=np.array([0.5])))
    setpoints = poll_hour(site, plan, zones)[0]
    flow = setpoints.zones["flow_kg_s"]
    assert flow.sum() >= 0.5 - 1e-6
    efficiency = 1 + 0.117 / flow.sum() - 0.117 / flow[0]
    assert setpoints.outdoor_air_kg_s[0] * efficiency >= 0.117 - 1e-6


def test_compute_step_setpoints_cycles_boxes_below_controllable_flow():
    site = make_controlled_site(ventilation={"min_controllable_percent": 25})
    zones = make_bookings(2, 2)
    polls = poll_hour(site, None, zones)
    flows = np.array([setpoints.zones["min_flow_kg_s"] for setpoints in polls])
    assert set(flows.ravel().round(6)) == {0, 0.15}
    assert flows.mean(axis=0) == pytest.approx(0.075)  # two steps in four, for a need of 0.052
    assert flows.sum(axis=1) == pytest.approx(0.15)  # staggered


def test_solve_plan_starts_early_for_small_boiler():
    site = make_site({"reheat": "gas"}, tariff={"gas_price_per_kwh": 0.04})
    site = replace(site, learned=replace(site.learned, boiler_max_kw=1000.0))
    cold = make_constant_series(-5)
    free_kw = make_plan_for_site(site, outdoor_temp_c=cold).reheat_kw.sum(axis=0)
    limit_kw = 0.87 * free_kw.max()
    site = replace(site, learned=replace(site.learned, boiler_max_kw=limit_kw))
    plan = make_plan_for_site(site, outdoor_temp_c=cold)
    assert plan.reheat_kw.sum(axis=0).max() <= 1.001 * limit_kw
    assert plan.reheat_kw[:, :28].sum() > free_kw[:28].sum() + 0.5
    assert plan.summary["discomfort_kh"] < 0.1


@pytest.mark.parametrize(("per_person_l_s", "expected_high_c"), [(0, 30), (5, 24)])
def test_compute_zone_requirements_unscheduled_corridor_gets_only_air(
    per_person_l_s, expected_high_c
):
    site = make_controlled_site({"occupancy_schedule": []}, {"per_person_l_s": per_person_l_s})
    required = get_requirements(site, 12, make_bookings(8, 8))
    assert required.comfort_max_c[0, 0] == expected_high_c
    assert required.min_flow_kg_s[0, 0] >= AREA_NEED_KG_S


@pytest.mark.parametrize(("added_cost", "is_restored"), [(0.0, False), (50.0, True)])
def test_revise_fans_restores_fans_that_cost_less_than_stopping(added_cost, is_restored):
    site = make_site()
    prices = make_regular_series([0.02] * 7 + [0.5] * 17)
    horizon = make_horizon(site, outdoor_temp_c=make_constant_series(32), price_per_kwh=prices)
    first = solve(horizon.problem).schedule
    occupied = horizon.occupied[:1]
    last = replace(first, energy_cost=first.energy_cost + added_cost)
    assert revise_fans(site, horizon, occupied, first, last)[0, :28].any() == is_restored
