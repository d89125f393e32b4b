"""The planner's cost beside IPOPT's, both replayed by a model written apart from ours."""

import numpy as np
import pytest

from benchmarks.planner import core_case, practical
from benchmarks.planner.admm import extract_controls, to_problem
from benchmarks.planner.core_fatrop import solve_fatrop
from benchmarks.planner.core_ipopt import measure_time_to_cost, solve_ipopt
from benchmarks.planner.core_piqp import solve_piqp
from benchmarks.planner.hard_cases import GAP_TARGET_PERCENT, make_hard_case
from benchmarks.planner.limit_cases import make_limit_case
from benchmarks.planner.over_http import score_cold_plan
from benchmarks.planner.plant_case import score_controls, simulate_temperatures
from benchmarks.planner.plant_program import Program
from benchmarks.planner.spread import evaluate_hard_case
from solver.planning import solve
from tests.solver.planning.cases import make_full_plant, make_office, score_solution
from tests.solver.planning.ipopt_costs import get_ipopt_cost


def compute_ipopt_cost(case):
    return score_controls(case, Program(case).solve()[0])["objective"]


@pytest.fixture
def _recorded_ipopt_costs(monkeypatch):
    monkeypatch.setattr("benchmarks.planner.spread._compute_ipopt_cost", get_ipopt_cost)


def select_smallest_hard_cases():
    numbers = sorted(range(156), key=lambda number: -make_hard_case(number).case.core.gain.size)
    return sorted({number % 39: number for number in numbers}.values())


@pytest.mark.usefixtures("_recorded_ipopt_costs")
@pytest.mark.parametrize("number", select_smallest_hard_cases())
def test_solve_hard_days_match_ipopt_cost(number):
    result = evaluate_hard_case(number)
    assert result.converged
    assert result.breach < 1e-9
    assert result.gap_percent <= GAP_TARGET_PERCENT[result.kind]


@pytest.mark.usefixtures("_recorded_ipopt_costs")
@pytest.mark.parametrize("number", [1937, 2870, 20285])
def test_solve_preheat_day_finds_low_airflow_optimum(number):
    """A search from high airflows alone ends over 1% above IPOPT on these days."""
    assert evaluate_hard_case(number).gap_percent <= 0.3


@pytest.mark.parametrize(
    ("case", "ipopt_cost", "max_gap"),
    [
        pytest.param(make_hard_case(20264).case, 0.56896, 0.01, id="airflow above intake"),
        pytest.param(make_limit_case("drift", 100), 2.85728, 0.003, id="same with drift limits"),
        pytest.param(make_limit_case("all limits", 104), 21.4918, 0.015, id="saturated boiler"),
    ],
)
def test_solve_reaches_narrow_local_optimum(case, ipopt_cost, max_gap):
    """The next local optima cost 4.4%, 0.5% and 5.9% more. IPOPT's costs take 20 s to compute."""
    scores = score_solution(case, solve(to_problem(case)))
    assert scores["objective"] <= (1 + max_gap) * ipopt_cost


@pytest.mark.parametrize(("peer", "tolerance"), [(solve_fatrop, 1e-3), (solve_piqp, 0.02)])
def test_peer_solvers_match_ipopt_cost(peer, tolerance):
    case = make_office("winter")
    flow, reheat, _ = peer(case.core)
    cost = core_case.score_plan(case.core, flow, reheat)["objective"]
    assert cost == pytest.approx(compute_ipopt_cost(case), rel=tolerance)


def test_measure_time_to_cost_is_shorter_for_higher_cost():
    case = make_office("winter")
    ipopt_cost = compute_ipopt_cost(case)
    final_cost, seconds, partial_s = measure_time_to_cost(case.core, 1.5 * ipopt_cost)
    assert final_cost == pytest.approx(ipopt_cost, rel=1e-4)
    assert partial_s < seconds
    _, seconds, unreached_s = measure_time_to_cost(case.core, 0.5 * ipopt_cost)
    assert unreached_s == seconds


@pytest.mark.parametrize(("season", "charge"), [("summer", 0), ("winter", 0), ("spring", 0.6)])
def test_post_plans_matches_ipopt_cost(client, season, charge):
    case = make_office(season, charge=charge)
    scores = score_cold_plan(client, case.core)
    assert scores["breach"] < 1e-9
    assert scores["objective"] <= 1.001 * compute_ipopt_cost(case)


@pytest.mark.parametrize("season", ["summer", "winter"])
def test_ipopt_models_agree_on_core_case(season):
    case = make_office(season, charge=0.6)
    flow, reheat, _ = solve_ipopt(case.core)
    core_cost = core_case.score_plan(case.core, flow, reheat)["objective"]
    assert compute_ipopt_cost(case) == pytest.approx(core_cost, rel=1e-4)


@pytest.mark.parametrize(("season", "seed"), [("summer", 0), ("spring", 1), ("winter", 3)])
def test_solve_temperatures_and_cost_match_independent_model(season, seed):
    case = make_full_plant(season, zone_count=12, seed=seed)
    solution = solve(to_problem(case))
    replayed = simulate_temperatures(case, extract_controls(solution))
    np.testing.assert_allclose(solution.schedule.temp_c.T, replayed, atol=1e-4)
    assert solution.schedule.objective == pytest.approx(
        score_solution(case, solution)["objective"], 1e-4
    )


@pytest.mark.parametrize(("season", "seed"), [("summer", 0), ("winter", 3)])
def test_solve_plan_practical_matches_ipopt_cost(season, seed):
    result = practical.evaluate_case(practical.make_humid_day(3, 48, season, seed))
    assert result.is_met, result
    assert result.gap_percent > -0.1  # Much below IPOPT would mean that the problems differ.
