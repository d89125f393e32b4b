"""Estimation and control with model errors."""

from dataclasses import replace

import numpy as np
import pytest

from building_models.calibration.fit import Fit, calibrated, get_thermal_columns
from building_models.control.setpoints import compute_step_setpoints
from building_models.estimation.estimator import estimate_state
from building_models.estimation.kalman import forecast_load_kw
from building_models.estimation.meter_errors import (
    Overshoot,
    compute_peak_weights,
    update_overshoot,
)
from building_models.planning.build_problem import build_horizon
from building_models.planning.solution_to_plan import make_plan
from building_models.simulation.simulator import Simulation
from building_models.thermal.heat_balance import WEEK_HOURS
from building_models.thermal.hvac_power import (
    Operation,
    compute_electric_kw,
    compute_gas_kw,
    compute_loads,
)
from building_models.times import Grid
from solver.planning import solve
from tests.building_models.builders import (
    MONDAY,
    make_constant_series,
    make_forecasts,
    make_horizon,
    make_plan_for_site,
    make_reading,
    make_site,
    make_time,
)

SITE = make_site(step_minutes=60)
SERIES = {"outdoor_temp_c": make_constant_series(26)}
POSTED = make_forecasts(SITE, **SERIES)


def build_true_series(extra_kw):
    return make_forecasts(
        SITE, **SERIES, zones={"east": {"extra_gain_kw": make_constant_series(extra_kw)}}
    )


def apply_profiles(site, **profiles):
    zones = get_thermal_columns(site.thermal) | profiles
    empty_fields = {"wall_ids": (), "wall_kw_k": np.zeros(0), "handler_ids": (), "handlers": {}}
    return calibrated(site, Fit(zone_ids=site.zone_ids, zones=zones, **empty_fields))


@pytest.mark.parametrize("extra_kw", [1.0, -0.4])
def test_estimate_unmeasured_load_leaves_no_offset(extra_kw):
    office, state = Simulation(SITE, build_true_series(extra_kw), MONDAY), None
    for hour in range(1, 97):
        state = estimate_state(
            SITE, state, [office.advance(None, make_time(hour))], POSTED, make_time(hour)
        )
    estimated_kw = forecast_load_kw(state.kalman_estimate.mean, np.array([12 * 3600.0]))[:, 0]
    assert estimated_kw == pytest.approx([extra_kw, 0], abs=0.1)
    open_loop = estimate_state(SITE, state, [], POSTED, make_time(102))
    for hour in range(97, 103):
        measured = office.advance(None, make_time(hour))
    assert open_loop.temp_c == pytest.approx(measured.zones["temp_c"], abs=0.2)


@pytest.mark.parametrize("extra_kw", [2.0, -2.0])
def test_setpoints_keep_comfort_with_unmeasured_load(extra_kw):
    office, state, plan = Simulation(SITE, build_true_series(extra_kw), MONDAY), None, None
    measured, occupied_c = office.get_reading(), []
    for hour in range(19):
        state = estimate_state(SITE, state, [measured], POSTED, make_time(hour), plan)
        horizon = build_horizon(SITE, state, POSTED, make_time(hour))
        plan = make_plan(SITE, horizon, solve(horizon.problem))
        measured = office.advance(
            compute_step_setpoints(SITE, POSTED, make_time(hour), None, plan), make_time(hour + 1)
        )
        occupied_c += [measured.zones["temp_c"]] * (hour >= 7)
    assert 20.9 < np.min(occupied_c) <= np.max(occupied_c) < 24.1


def test_hvac_power_matches_planner():
    handler = {"preheat": "gas", "min_outdoor_air_kg_s": 0.3, "cooling_cop_drop_per_k": 0.05}
    site = make_site({}, handler, step_minutes=60)
    for outdoor_c in (-15, 12, 33):
        problem = make_horizon(site, outdoor_temp_c=make_constant_series(outdoor_c)).problem
        planned = solve(problem).schedule
        flows = planned.flow_kg_s, planned.reheat_kw, problem.zone_series.min_flow_kg_s
        operation = Operation(planned.temp_c, *flows, planned.supply_temp_c, problem.outdoor_temp_c)
        loads = compute_loads(site, operation)
        assert compute_electric_kw(site.plant, loads) == pytest.approx(
            planned.electric_kw, abs=1e-6
        )
        assert compute_gas_kw(site.plant, loads) == pytest.approx(planned.gas_kw, abs=1e-6)


def compute_overshoot(site, plan, times_plan, hour=12):
    meters = {"electric_kw": times_plan * plan.electric_kw[hour]}
    measured = make_reading(site, hour + 1, meters, east={"flow_kg_s": 0.1})
    return update_overshoot(site, Overshoot(), make_time(hour), measured, plan)


def test_update_overshoot_records_excess_and_decays():
    plan = make_plan_for_site(SITE, **SERIES)
    assert compute_overshoot(SITE, plan, 0.9) == (0, 0)
    over = compute_overshoot(SITE, plan, 1.5)
    assert over == pytest.approx((0.5 * plan.electric_kw[12], 0))
    assert (
        update_overshoot(SITE, over, make_time(0), make_reading(SITE, 24 * 60), None).kw
        < 0.02 * over.kw
    )


def test_peak_weights_apply_bursts_only_in_idle_hours():
    idle = np.tile(np.arange(WEEK_HOURS) % 24 < 13, (2, 1)) * 1.0
    site = apply_profiles(SITE, idle_share=idle, idle_duty=np.full(2, 0.8))
    plan = replace(make_plan_for_site(SITE, **SERIES), electric_kw=np.full(24, 2.0))
    assert compute_overshoot(site, plan, 1.5) == pytest.approx((0, 0.5))
    assert compute_overshoot(site, plan, 1.5, hour=14) == pytest.approx((1, 0))
    grid = Grid.from_time(make_time(11), SITE.step, 3)
    assert compute_peak_weights(site, grid, 0.0) == pytest.approx([1, 1.25, 1])
    assert compute_peak_weights(site, grid, 0.5) == pytest.approx([1.5, 1.5, 1])


def test_setpoints_give_coil_air_only_near_heating():
    site = apply_profiles(
        make_site({"max_discharge_temp_c": None}), coil_flow_kg_s=np.full(2, 0.06)
    )
    for start_c, flow_kg_s in ((14, 0.06), (15.5, 0), (24, 0)):
        plan = make_plan_for_site(
            site, MONDAY, [make_reading(site, 0, east=start_c, west=start_c)], **SERIES
        )
        setpoints = compute_step_setpoints(site, POSTED, MONDAY, None, plan)
        assert setpoints.zones["min_flow_kg_s"] == pytest.approx(flow_kg_s)
