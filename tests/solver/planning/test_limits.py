"""Ventilation, drift limits, plant capacities and the supply air rate limit."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.planner.admm import to_problem
from benchmarks.planner.limit_cases import LIMITS, make_limit_case
from benchmarks.planner.limits import evaluate_case
from solver.planning import ProblemError, Settings, Status, solve, thermostat
from tests.solver.planning.cases import score_solution

SUMMER, SPRING, WINTER = 0, 1, 5


def make_small_case(limit, seed):
    return make_limit_case(limit, seed, zones=3, steps=24)


def replace_series(problem, group, **changes):
    return replace(problem, **{group: replace(getattr(problem, group), **changes)})


@pytest.mark.parametrize("limit", [limit for limit in LIMITS if limit != "all limits"])
@pytest.mark.parametrize("seed", [SUMMER, SPRING, WINTER])
def test_solve_with_limit_matches_ipopt_cost(limit, seed):
    result = evaluate_case(make_small_case(limit, seed))
    assert result.is_met, result


@pytest.mark.parametrize(
    ("limit", "seed"),
    [("intake range", 200), ("capacities", 12), ("capacities", 89)],
    ids=["preheat at the economizer's limit", "airflow below the intake", "return heat recovery"],
)
def test_solve_with_nonconvex_cost_matches_ipopt_cost(limit, seed):
    result = evaluate_case(make_small_case(limit, seed))
    assert result.is_met, result


def test_solve_with_all_limits_in_winter_matches_ipopt_cost():
    """The boiler is at capacity during warm-up. A much smaller one creates local optima."""
    case = make_small_case("all limits", WINTER)
    result = evaluate_case(replace(case, max_gas=1.3 * case.max_gas))
    assert result.is_met, result


@pytest.mark.parametrize("max_iterations", [0, 10])
@pytest.mark.parametrize("seed", [SUMMER, WINTER])
def test_solve_early_stop_obeys_ventilation_and_capacities(seed, max_iterations):
    case = make_small_case("all limits", seed)
    scores = score_solution(case, solve(to_problem(case), Settings(max_iterations=max_iterations)))
    assert scores["breach"] < 1e-9
    assert scores["ventilation_shortfall"] < 1e-4


@pytest.mark.parametrize("seed", [0, 6, 9, 27, 33])
def test_solve_converges_when_cooling_far_exceeds_ventilation(seed):
    case = make_limit_case("intake range", seed, zones=5)
    core = replace(case.core, flow_min=1e-6 * (case.core.flow_min > 0))
    problem = to_problem(replace(case, core=core, required_air=case.required_air / 4))
    solution = solve(replace(problem, economizer_ventilates=False), Settings(max_iterations=1000))
    assert solution.status == Status.CONVERGED


def test_solve_intake_is_least_that_ventilates():
    case = make_small_case("intake range", SUMMER)
    schedule, required = solve(to_problem(case)).schedule, case.required_air.T
    in_use = required.any(axis=0)
    total, flow = required.sum(axis=0)[in_use], schedule.flow_kg_s[:, in_use]
    efficiency = 1 + total / flow.sum(axis=0) - (required[:, in_use] / (flow + 1e-12)).max(axis=0)
    expected = np.clip(total / efficiency, case.outdoor_air, case.intake_max)
    np.testing.assert_allclose(schedule.intake_kg_s[0, in_use], expected)
    assert not schedule.intake_kg_s[0, ~in_use].any()
    assert (schedule.min_flow_kg_s <= schedule.flow_kg_s + 1e-12).all()
    assert (schedule.min_flow_kg_s[:, in_use] >= required[:, in_use] / 1.0001).all()


def test_thermostat_intake_below_requirement_uses_simplified_procedure():
    case = make_small_case("fixed intake", SUMMER)
    problem = to_problem(replace(case, outdoor_air=0.1 * case.outdoor_air))
    expected = np.maximum(1.5 * case.required_air, case.core.flow_min).T
    np.testing.assert_allclose(thermostat(problem).min_flow_kg_s, expected)


@pytest.mark.parametrize("seed", [SUMMER, SPRING, WINTER])
def test_solve_intake_slightly_below_requirement_converges(seed):
    case = make_small_case("intake range, no economizer air", seed)
    intake_kg_s = 0.95 * case.required_air.sum(axis=1)
    problem = replace_series(
        to_problem(case), "handler_series", intake_min_kg_s=0.0, intake_max_kg_s=intake_kg_s
    )
    solution = solve(problem, Settings(max_iterations=1000))
    assert solution.status is Status.CONVERGED
    assert (solution.schedule.flow_kg_s >= 1.4999 * case.required_air.T).all()


def test_solve_requirement_above_box_maximum_opens_box_and_intake():
    case = make_small_case("intake range", SUMMER)
    required, in_use = case.required_air.T.copy(), case.required_air[:, 0] > 0
    required[0, in_use] = 2 * case.core.flow_max[0]
    problem = replace_series(to_problem(case), "zone_series", outdoor_air_kg_s=required)
    schedule = solve(problem).schedule
    np.testing.assert_allclose(schedule.flow_kg_s[0, in_use], case.core.flow_max[0])
    expected = np.minimum(schedule.handler_flow_kg_s[0, in_use], case.intake_max)
    np.testing.assert_allclose(schedule.intake_kg_s[0, in_use], expected)


def test_thermostat_economizer_air_counts_only_if_enabled():
    case = make_small_case("fixed intake", SPRING)
    problem = to_problem(replace(case, outdoor_air=0.1 * case.outdoor_air))
    counted, ignored = (
        thermostat(replace(problem, economizer_ventilates=enabled)).min_flow_kg_s.sum()
        for enabled in (True, False)
    )
    assert counted < 0.99 * ignored


def test_solve_drift_limits_hold_where_free_plan_exceeds_them():
    case = make_limit_case("drift", SUMMER, zones=3, steps=48)
    case = replace(case, drift=case.drift._replace(limits_k=case.drift.limits_k / 3))
    free, limited = (solve(to_problem(c)) for c in (replace(case, drift=None), case))
    assert score_solution(case, free)["drift_excess_k"] > 0.3
    assert score_solution(case, limited)["drift_excess_k"] <= 0.0101
    assert limited.schedule.drift_cost == 0


def test_solve_drift_limits_do_not_delay_return_to_band():
    case = make_small_case("drift", SUMMER)
    problem = replace_series(
        to_problem(case), "zone_series", comfort_min_c=21, comfort_max_c=24, drift_limited=True
    )
    problem = replace_series(problem, "zones", start_temp_c=10.0)
    schedule = solve(replace(problem, drift_limits_k=[0.5])).schedule
    assert schedule.temp_c[:, 0].min() > 21 - 1e-3


def test_solve_capacities_below_forced_load_report_overload():
    case = make_small_case("capacities", WINTER)
    schedule = solve(to_problem(replace(case, max_gas=0.0)), Settings(max_iterations=200)).schedule
    assert schedule.reheat_kw.max() == 0
    assert schedule.overload_cost > 0


def test_solve_supply_range_prevails_over_rate_limit():
    low_c, high_c = np.full((1, 24), 13.0), np.full((1, 24), 15.0)
    low_c[0, 12] = high_c[0, 12] = 20.0
    problem = replace_series(
        to_problem(make_small_case("supply rate", SPRING)),
        "handler_series",
        supply_min_c=low_c,
        supply_max_c=high_c,
        supply_max_change_k=0.5,
    )
    supply_c = solve(problem).schedule.supply_temp_c[0]
    assert supply_c[11:14].tolist() == [15.0, 20.0, 15.0]
    assert np.delete(np.abs(np.diff(supply_c)), [11, 12]).max() <= 0.5 + 1e-9


def test_solve_warm_start_with_limits_takes_fewer_iterations():
    problem = to_problem(make_small_case("all limits", SUMMER))
    cold = solve(problem)
    warm = solve(problem, warm_start=cold.warm_start)
    assert warm.status is Status.CONVERGED
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize("seed", [SUMMER, SPRING, WINTER])
def test_solve_warm_start_without_airflow_in_occupied_step_converges(seed):
    """Each morning's first occupied step enters the horizon as a copy of an unoccupied one."""
    problem = to_problem(make_small_case("intake range", seed))
    problem = replace_series(problem, "handler_series", intake_min_kg_s=0.0)
    cold = solve(problem)
    first_occupied = np.asarray(problem.zone_series.outdoor_air_kg_s).any(axis=0).argmax()
    arrays = cold.warm_start._arrays
    for values in arrays.values():
        values[..., first_occupied] = values[..., 0]
    arrays["flow_kg_s"][:, first_occupied] = 0.0
    warm = solve(problem, Settings(max_iterations=200), cold.warm_start)
    assert warm.status is Status.CONVERGED
    assert warm.schedule.objective <= 1.001 * cold.schedule.objective


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"intake_min_kg_s": 2.0, "intake_max_kg_s": 1.0}, "intake_min_kg_s must not be above"),
        ({"max_cooling_kw": -1.0}, "max_cooling_kw must be at least 0"),
        ({"supply_max_change_k": np.nan}, "supply_max_change_k must be at least 0"),
    ],
)
def test_solve_invalid_limit_names_field(changes, message):
    problem = to_problem(make_small_case("drift", SUMMER))
    with pytest.raises(ProblemError, match=message):
        solve(replace_series(problem, "handler_series", **changes))
