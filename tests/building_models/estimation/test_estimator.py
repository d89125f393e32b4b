"""State estimation between readings and with faulty sensors."""

import numba
import numpy as np
import pytest

from building_models.compiled import compile_exact_kernels
from building_models.estimation.estimator import estimate_state
from building_models.estimation.sensor_faults import list_sensor_warnings
from building_models.estimation.state import State
from building_models.planning.build_problem import build_horizon
from solver import compiled
from solver.planning import simulate
from tests.building_models.builders import (
    has_warning,
    make_constant_series,
    make_forecasts,
    make_plan_for_site,
    make_reading,
    make_regular_series,
    make_site,
    make_time,
)

WALLS = [{"zones": ["east", "west"], "conductance_kw_k": 0.3}]
SITE = make_site({"thermal": {"solar_mass_fraction": 0.5}}, walls=WALLS)
SERIES = {"outdoor_temp_c": make_constant_series(30), "solar_w_m2": make_constant_series(300)}
POSTED = make_forecasts(SITE, **SERIES)
FIRST = make_reading(SITE, 0, east=22, west=26)


def run_estimator(readings, hours, state=None, plan=None):
    return estimate_state(SITE, state, readings, POSTED, make_time(hours), plan)


def list_warnings(state):
    return list_sensor_warnings(SITE, state, state.time)


def test_estimate_first_reading_sets_state():
    state = run_estimator([make_reading(SITE, 0, east={"temp_c": 3, "mass_temp_c": 5}, west=41)], 0)
    assert (state.temp_c.tolist(), state.mass_temp_c.tolist()) == ([3, 41], [5, 41])
    assert list_warnings(state) == []


def test_estimate_with_measured_flows_matches_planner_model():
    start = run_estimator([FIRST], 0)
    problem = build_horizon(SITE, start, POSTED, make_time(0)).problem
    expected = simulate(problem, [[0.3], [0.1]], [[0], [1.5]], 13)
    boxes = {
        "east": {"flow_kg_s": 0.3, "reheat_kw": 0},
        "west": {"flow_kg_s": 0.1, "reheat_kw": 1.5},
    }
    state = run_estimator([make_reading(SITE, 2, **boxes)], 2, start)
    assert state.temp_c == pytest.approx(expected.temp_c[:, 7], abs=1e-4)
    assert state.mass_temp_c == pytest.approx(expected.mass_temp_c[:, 7], abs=1e-4)


def test_estimate_without_readings_follows_plan():
    prices = make_regular_series([0.02] * 8 + [0.6] * 16)
    plan = make_plan_for_site(SITE, make_time(0), [FIRST], price_per_kwh=prices, **SERIES)
    state = run_estimator([FIRST], 6, plan=plan)
    assert state.temp_c == pytest.approx(plan.temp_c[:, 23], abs=0.05)
    assert state.temp_c.max() < run_estimator([FIRST], 6).temp_c.min() - 1


def test_estimate_incremental_matches_batch():
    readings = [make_reading(SITE, step / 4, east=22 + step / 10) for step in range(12)]
    state = None
    for step in range(12):
        state = State.from_parts(*run_estimator(readings, step / 4, state).to_parts())
    whole = run_estimator(readings, 11 / 4)
    assert state.temp_c == pytest.approx(whole.temp_c)
    assert state.mass_temp_c == pytest.approx(whole.mass_temp_c)
    assert state.kalman_estimate.covariance == pytest.approx(whole.kalman_estimate.covariance)


@pytest.mark.parametrize("batch_cells", [2, 10])
def test_estimate_state_stored_arrays_are_independent_of_batching(monkeypatch, batch_cells):
    """The readings include a spike, a stuck meter, a dangerous room and high CO2."""
    readings = [
        make_reading(
            SITE,
            step / 4,
            {"site_kw": 4000 if step in (5, 6) else 20 + step, "outdoor_temp_c": 30 + step / 10},
            east={"temp_c": 40 if step == 3 else 22 + step / 10, "flow_kg_s": 0.2, "co2_ppm": 1500},
            west={"temp_c": 30 + step / 2, "occupancy": step % 3},
        )
        for step in range(16)
    ]
    expected = run_estimator(readings, 4).to_parts()[0]
    monkeypatch.setattr("building_models.estimation.estimator._MAX_BATCH_CELLS", batch_cells)
    actual = run_estimator(readings, 4).to_parts()[0]
    assert actual.keys() == expected.keys() >= {"excursions", "load_errors", "record.co2_ppm"}
    for name in expected:
        np.testing.assert_allclose(actual[name], expected[name], atol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    ("west_c", "fault"), [(None, "missing"), (999, "absurd"), (-40, "absurd"), (0, "absurd")]
)
def test_estimate_faulty_sensor_is_estimated_and_reported(west_c, fault):
    later = [make_reading(SITE, step / 4, east=22 + step / 10, west=west_c) for step in range(1, 9)]
    state = run_estimator([FIRST, *later], 2)
    assert state.temp_c == pytest.approx([22.8, 26], abs=1)
    assert state.temp_c[0] == pytest.approx(22.8, abs=0.01)
    [warning] = list_warnings(state)
    assert has_warning([warning], fault, "zone 'west'")


def test_estimate_accepts_jump_confirmed_by_second_reading():
    readings = [
        FIRST,
        make_reading(SITE, 0.25, east=22, west=8),
        make_reading(SITE, 0.5, east=22, west=7.6),
    ]
    assert run_estimator(readings, 0.5).temp_c[1] == pytest.approx(7.6, abs=0.01)


def test_estimate_detects_stuck_sensor_unless_at_setpoint():
    readings = [make_reading(SITE, 7 + step / 4, east=24, west=22.7) for step in range(33)]
    state = run_estimator(readings, 15)
    [warning] = list_warnings(state)
    assert has_warning([warning], "stuck", "zone 'west'")
    assert state.temp_c[1] != 22.7
    assert (
        list_warnings(run_estimator([make_reading(SITE, 15.25, east=24, west=23)], 15.25, state))
        == []
    )


def test_estimate_uses_late_reading():
    ran = run_estimator([FIRST], 0.25)
    readings = [FIRST, make_reading(SITE, 0.24, east=25, west=26)]
    state = run_estimator(readings, 0.25, ran)
    assert state.temp_c[0] == pytest.approx(25, abs=0.2)
    assert state.mass_temp_c == pytest.approx(run_estimator(readings, 0.25).mass_temp_c)


def test_estimate_added_zone_keeps_other_zones_state():
    changed = make_site(ids=("new", "west"))
    state = estimate_state(changed, run_estimator([FIRST], 0), [], {}, make_time(0))
    assert state.temp_c.tolist() == [24, 26]
    assert has_warning(list_sensor_warnings(changed, state, make_time(0)), "missing", "zone 'new'")


@pytest.mark.parametrize("hours", [-5, 24 * 365])
def test_estimate_survives_clock_jump(hours):
    state = run_estimator([], hours, run_estimator([FIRST], 0))
    assert state.time == make_time(hours)
    assert np.all((state.temp_c > 15) & (state.temp_c < 30.01))


def test_estimate_state_kernel_arguments_match_compiled_signatures(monkeypatch):
    compile_exact_kernels()
    call, called = compiled.Kernel.__call__, set()

    def call_with_checks(kernel, *arguments):
        result = call(kernel, *arguments)
        assert kernel.dispatcher.signatures == [tuple(map(numba.typeof, arguments))]
        called.add(kernel)
        return result

    monkeypatch.setattr(compiled.Kernel, "__call__", call_with_checks)
    east = {"temp_c": 22, "mass_temp_c": 21, "flow_kg_s": 0.2, "co2_ppm": 1500, "occupancy": 2}
    readings = [make_reading(SITE, hour, {"site_kw": 20}, east=east, west=23) for hour in range(3)]
    run_estimator(readings, 2.1, State.from_parts(*run_estimator(readings, 0).to_parts()))
    assert len(called) >= 7
