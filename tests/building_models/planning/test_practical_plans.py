"""Practical plans, compared with least-cost plans."""

from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pytest

from building_models.control.plan import Fan
from building_models.control.setpoints import compute_step_setpoints
from building_models.documents import Building
from building_models.documents.example_office import build_example_building, build_example_forecasts
from building_models.planning import solve_plan
from building_models.planning.controller import StepInputs, run_control_step
from building_models.planning.solve_plan import PlanWarmStart
from building_models.simulation.simulator import Simulation
from building_models.site.site import CalibratedParameters, resolve
from solver.planning import Settings, solve
from tests.building_models.builders import (
    has_warning,
    make_constant_series,
    make_forecasts,
    make_horizon,
    make_plan_for_site,
    make_reading,
    make_regular_series,
    make_site,
    make_time,
)

STYLES = ("practical", "least_cost")
ASHRAE_55_K = {1: 1.1, 2: 1.7, 4: 2.2, 8: 2.8, 16: 3.3}  # by steps of 15 minutes
AFTERNOON_PEAK_PRICES = make_regular_series(([0.05] * 12 + [0.5] * 6 + [0.05] * 6) * 2)
HOT = {"outdoor_temp_c": make_constant_series(32), "price_per_kwh": AFTERNOON_PEAK_PRICES}
OCCUPIED = slice(28, 76)
# Prices that invite a fan to run at every other step.
ALTERNATING_PRICES = {
    "outdoor_temp_c": make_constant_series(-10),
    "price_per_kwh": make_regular_series([0.02, 0.4] * 96, minutes=15),
}


@cache
def make_demo_plan(style):
    """From local midnight. The price rises at 13:00."""
    site = resolve(Building.model_validate(build_example_building() | {"plan_style": style}))
    return make_plan_for_site(site, make_time(5), **build_example_forecasts(make_time(5)))


def test_practical_plan_has_no_burst_before_price_rise():
    practical, least_cost = (make_demo_plan(style).electric_kw[44:52] for style in STYLES)
    assert least_cost[-1] > 1.3 * least_cost[-2]
    assert (practical[1:] < 1.15 * practical[:-1]).all()
    costs = [make_demo_plan(style).summary["cost"]["total"] for style in STYLES]
    assert costs[0] < 1.04 * costs[1]


def compute_drift_ratio(plan):
    """Return the highest ratio of occupied drift to ASHRAE 55's limits."""
    temp_c = plan.temp_c[:, OCCUPIED.start - 1 : OCCUPIED.stop]
    moves = (np.abs(temp_c[:, lag:] - temp_c[:, :-lag]).max() / k for lag, k in ASHRAE_55_K.items())
    return max(moves)


def test_practical_plan_obeys_drift_limits():
    wide = {"occupied_c": [20, 26]}
    plans = [
        make_plan_for_site(
            make_site(
                {"max_flow_kg_s": 1.2}, {"max_flow_kg_s": 2.4}, comfort=wide, plan_style=style
            ),
            **HOT,
        )
        for style in STYLES
    ]
    assert compute_drift_ratio(plans[0]) <= 1 < 1.3 < compute_drift_ratio(plans[1])
    assert plans[0].summary["discomfort_kh"] < 0.01


def test_practical_plan_warms_cold_zone_within_drift_limits():
    sites = [make_site({"reheat_max_kw": 12}, plan_style=style) for style in STYLES]
    practical, least_cost = (
        make_plan_for_site(site, outdoor_temp_c=make_constant_series(0)) for site in sites
    )
    assert compute_drift_ratio(practical) <= 1.001 < 1.3 < compute_drift_ratio(least_cost)


def test_practical_plan_warms_hot_water_zones_before_cold_intake_opens():
    def compute_pre_occupancy_c(fuel, outdoor_c, boiler_max_kw=np.inf):
        site = make_site({"reheat": fuel, "reheat_max_kw": 8})
        plant = replace(site.plant, min_outdoor_air_kg_s=np.array([0.3]))
        site = replace(
            site, plant=plant, learned=replace(site.learned, boiler_max_kw=boiler_max_kw)
        )
        plan = make_plan_for_site(site, outdoor_temp_c=make_constant_series(outdoor_c))
        return plan.temp_c[0, OCCUPIED.start - 2]

    assert compute_pre_occupancy_c("gas", -20) > 20.9 > compute_pre_occupancy_c("electric", -20)
    assert compute_pre_occupancy_c("gas", -20, boiler_max_kw=100) < 20.9


def count_min_run_steps(running):
    """Return the length of the shortest run or stop that is wholly within `running`."""
    return np.diff(np.flatnonzero(np.diff(running))).min(initial=len(running))


def test_practical_plan_does_not_cycle_fan():
    plans = [
        make_plan_for_site(make_site(plan_style=style), **ALTERNATING_PRICES) for style in STYLES
    ]
    practical, least_cost = (plan.handler_flow_kg_s[0] > 0.005 for plan in plans)
    assert count_min_run_steps(least_cost) == 1
    assert count_min_run_steps(practical) >= 4
    assert ((plans[0].fans[0] > Fan.OFF) == practical).all()


@pytest.mark.parametrize("series", [ALTERNATING_PRICES, HOT], ids=["jagged prices", "a hot night"])
def test_control_step_successive_plans_do_not_cycle_fan(series):
    site = make_site(horizon_hours=16)
    posted, last, running = make_forecasts(site, **series), None, []
    building = Simulation(site, posted, make_time(0))
    measured = building.get_reading()
    for step in range(1, 32):
        inputs = StepInputs(site=site, now=measured.time, posted=posted, readings=[measured])
        if last:
            plans = {"last_plan": last.plan, "previous": last.plan}
            inputs = replace(
                inputs, last_state=last.state, iterate=last.solution.warm_start, **plans
            )
        last = run_control_step(inputs, Settings())
        running.append(last.plan.fans[0, 0] > Fan.OFF)
        measured = building.advance(
            compute_step_setpoints(site, posted, measured.time, None, last.plan),
            make_time(step / 4),
        )
    assert running[-1]
    assert count_min_run_steps(running) >= 4


def test_practical_plan_early_start_requests_fan_run():
    site = make_site({"reheat_max_kw": 3})
    cold = [make_reading(site, 0, east=17, west=17)]
    plan = make_plan_for_site(site, make_time(0), cold, outdoor_temp_c=make_constant_series(8))
    run = plan.to_document()["air_handlers"]["ahu"]["run"]
    assert (run[26], run[48]) == (True, True)
    assert set(run[OCCUPIED.stop :]) == {None}
    early = compute_step_setpoints(site, {}, make_time(6.5), None, plan).to_document(site)
    assert early["air_handlers"]["ahu"]["run"] is True
    assert early["zones"]["east"]["occupied"] is False
    assert early["zones"]["east"]["heating_setpoint_c"] > 17
    unplanned = compute_step_setpoints(site, {}, make_time(6.5), None, None).to_document(site)
    assert unplanned["air_handlers"]["ahu"]["run"] is None


def make_poor_fit_site(*poor, **fields):
    small = {"min_flow_kg_s": 0.05, "ventilation": {"method": "box_minimums"}}
    site = make_site(small, {"supply_temp_range_c": [13, 18]}, **fields)
    return replace(site, learned=CalibratedParameters(poor_fit=np.array(poor, float)))


def test_practical_plan_does_not_precool_poorly_fitted_zone():
    plan = make_plan_for_site(make_poor_fit_site(1, 0), **HOT)
    east_c, west_c = plan.temp_c[:, 36:48].min(axis=1)
    assert east_c > 23.7
    assert west_c < 22.5
    assert has_warning(plan.summary["warnings"], "model is poor", "'east'")
    assert not has_warning(plan.summary["warnings"], "model is poor", "'west'")


def test_least_cost_plan_ignores_poor_fit():
    plan = make_plan_for_site(make_poor_fit_site(1, 0, plan_style="least_cost"), **HOT)
    assert plan.temp_c[0, 36:48].min() < 22.5
    assert not has_warning(plan.summary["warnings"], "model is poor")


def test_practical_plan_poor_fit_resets_supply_by_weather():
    outdoors = make_regular_series([10] * 8 + [18.5] * 8 + [25] * 32)
    supply_c = make_plan_for_site(make_poor_fit_site(1, 1), outdoor_temp_c=outdoors).supply_temp_c[
        0
    ]
    assert supply_c[16] > supply_c[48] > supply_c[80] == 13


def compute_morning_min_c(site, **forecasts):
    return make_plan_for_site(site, **HOT | forecasts).temp_c[:, 36:48].min(axis=1)


def test_practical_plan_chiller_precools_unless_fit_is_poor():
    poor_c, usable_c = compute_morning_min_c(make_poor_fit_site(1, 0))
    assert poor_c > 23.7
    assert 20.9 < usable_c < 22.5


def test_practical_plan_chiller_does_not_precool_with_outdoor_air():
    small = {"min_flow_kg_s": 0.05, "ventilation": {"method": "box_minimums"}}
    assert compute_morning_min_c(make_site(small, {"return_air_fraction": 0.3})).min() > 23.7


def test_practical_plan_shaves_peak_more_near_period_end():
    def compute_summary(days_left):
        tariff = {
            "demand_charge_per_kw": 10,
            "billing_day": (make_time(0) + timedelta(days_left)).day,
        }
        return make_plan_for_site(
            make_site(tariff=tariff), outdoor_temp_c=make_constant_series(32)
        ).summary

    early, late = compute_summary(27), compute_summary(1)
    assert late["peak_kw"] < 0.98 * early["peak_kw"]
    assert early["cost"]["demand"] == pytest.approx(10 * early["peak_kw"])


def test_practical_plan_shaves_peak_with_site_meter_only():
    def solve_with_charge(charge):
        site = make_site(tariff={"demand_charge_per_kw": charge})
        zone = {"temp_c": 27, "flow_kg_s": 0}  # so the morning has a peak that lasts
        readings = [make_reading(site, h, {"site_kw": 50}, east=zone, west=zone) for h in (0, 0.25)]
        return make_plan_for_site(site, make_time(0.25), readings, 50.0, **HOT)

    free, charged = solve_with_charge(0), solve_with_charge(30)
    assert charged.summary["peak_kw"] == pytest.approx(50 + charged.electric_kw.max(), abs=0.1)
    assert charged.electric_kw.max() < 0.9 * free.electric_kw.max()


def test_run_control_step_resumes_each_pass_from_stored_iterate(monkeypatch):
    site = resolve(Building.model_validate(build_example_building()))
    posted = make_forecasts(site, **build_example_forecasts(make_time(5)))
    inputs = StepInputs(site=site, now=make_time(5), posted=posted, readings=[])
    step = run_control_step(inputs, Settings())
    stored, starts = PlanWarmStart.from_bytes(step.solution.warm_start.to_bytes()), []
    assert stored.to_bytes() == step.solution.warm_start.to_bytes()

    def record_solve(problem, settings, iterate):
        starts.append(iterate.to_bytes())
        return solve(problem, settings, iterate)

    inputs = replace(inputs, now=make_time(5.25), last_state=step.state, previous=step.plan)
    cold = run_control_step(inputs, Settings()).solution
    monkeypatch.setattr(solve_plan, "solve", record_solve)
    warm = run_control_step(replace(inputs, iterate=stored), Settings()).solution
    assert starts[:2] == [part.to_bytes() for part in stored.shifted(1).passes[:2]]
    assert warm.iterations < cold.iterations
    assert warm.schedule.objective == pytest.approx(cold.schedule.objective, rel=5e-3)


def test_solve_plan_finishes_draft_that_needs_no_further_pass(monkeypatch):
    site = resolve(Building.model_validate(build_example_building()))
    horizon = make_horizon(site, make_time(5), **build_example_forecasts(make_time(5)))
    passes, tolerances = solve_plan.solve_plan(site, horizon, Settings())[1].warm_start.passes, []

    def record_solve(problem, settings, iterate):
        tolerances.append(settings.tolerance)
        return solve(problem, settings, iterate)

    monkeypatch.setattr(solve_plan, "solve", record_solve)
    _, solution = solve_plan.solve_plan(
        site, horizon, Settings(), PlanWarmStart((*passes, passes[-1]))
    )
    assert tolerances == [5e-3] * len(passes) + [2e-3]
    assert len(solution.warm_start.passes) == len(passes)


@pytest.mark.parametrize("has_first_length", [False, True])
def test_solve_plan_accepts_warm_start_in_earlier_format(has_first_length):
    site = resolve(Building.model_validate(build_example_building()))
    horizon = make_horizon(site, make_time(5), **build_example_forecasts(make_time(5)))
    _, cold = solve_plan.solve_plan(site, horizon, Settings())
    first, last = (cold.warm_start.passes[index].to_bytes() for index in (0, -1))
    packed = len(first).to_bytes(4) + first + last if has_first_length else first
    _, warm = solve_plan.solve_plan(site, horizon, Settings(), PlanWarmStart.from_bytes(packed))
    assert warm.schedule.objective == pytest.approx(cold.schedule.objective, rel=5e-3)
