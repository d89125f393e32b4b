from dataclasses import replace

import numpy as np
import pytest

from benchmarks.planner.admm import to_problem
from benchmarks.planner.receding import iter_warm_and_cold_solutions
from solver.planning import Settings, Status, WarmStart, solve
from tests.solver.planning.cases import make_full_plant, make_office


@pytest.mark.parametrize("make", [make_office, make_full_plant])
@pytest.mark.parametrize(("before", "after"), [("summer", "winter"), ("winter", "summer")])
def test_warm_start_new_weather_matches_cold_cost(make, before, after):
    stale = solve(to_problem(make(before))).warm_start
    problem = to_problem(make(after))
    warm = solve(problem, warm_start=stale)
    assert warm.status is Status.CONVERGED
    assert warm.schedule.objective <= 1.001 * solve(problem).schedule.objective


@pytest.mark.parametrize("make", [make_office, make_full_plant])
def test_warm_start_revised_forecast_matches_cold_cost(make):
    problem = to_problem(make("spring"))
    revised = replace(problem, outdoor_temp_c=problem.outdoor_temp_c + 2)
    warm = solve(revised, warm_start=solve(problem).warm_start)
    assert warm.schedule.objective <= 1.001 * solve(revised).schedule.objective


def test_warm_start_one_step_later_halves_iterations():
    pairs = list(iter_warm_and_cold_solutions(make_full_plant("summer", steps=96), 6))
    warm, cold = np.array([[solution.iterations for solution in pair] for pair in pairs]).sum(
        axis=0
    )
    assert warm <= cold / 2


def test_warm_start_from_bytes_resumes_iterate():
    problem = to_problem(make_office("winter", steps=96, charge=0.6))
    packed = solve(problem, Settings(tolerance=2e-4)).warm_start.to_bytes()
    warm = solve(problem, warm_start=WarmStart.from_bytes(packed))
    assert warm.iterations <= solve(problem).iterations / 3


def fill_warm_start(warm_start, value):
    arrays = {name: np.full_like(array, value) for name, array in warm_start._arrays.items()}
    return replace(warm_start, _arrays=arrays)


def test_warm_start_diverged_multipliers_give_cold_schedule():
    problem = to_problem(make_office("winter"))
    cold = solve(problem)
    cold.warm_start._arrays["heat_price"][0, 12] = 1e12
    warm = solve(problem, warm_start=cold.warm_start)
    assert warm.iterations == cold.iterations + 10
    np.testing.assert_array_equal(warm.schedule.flow_kg_s, cold.schedule.flow_kg_s)


@pytest.mark.parametrize(
    "corrupt",
    [
        lambda _: solve(to_problem(make_office(zone_count=5))).warm_start,
        lambda good: WarmStart.from_bytes(good.to_bytes()[:100]),
        lambda good: good.shifted(-1),
        lambda good: good.shifted(1000),
        lambda good: fill_warm_start(good, np.nan),
    ],
    ids=["other building", "cut short", "clock set back", "too old", "not a number"],
)
def test_warm_start_incompatible_gives_cold_start(corrupt):
    problem = to_problem(make_office())
    cold = solve(problem)
    warm = solve(problem, warm_start=corrupt(cold.warm_start))
    assert warm.iterations == cold.iterations
    np.testing.assert_array_equal(warm.schedule.flow_kg_s, cold.schedule.flow_kg_s)
