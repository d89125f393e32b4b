"""Statuses say exactly why the search ended, and every ending leaves a usable schedule."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.planner.admm import to_problem
from solver.planning import ProblemError, Settings, Status, convergence, search, solve, thermostat
from solver.planning.iterate import Tuning
from solver.planning.planner import solve_tuned
from tests.solver.planning.cases import make_full_plant, make_office, score_solution


@pytest.mark.parametrize(
    ("settings", "status", "iterations"),
    [
        (Settings(max_iterations=0), Status.ITERATION_LIMIT, 0),
        (Settings(max_iterations=25), Status.ITERATION_LIMIT, 20),
        (Settings(max_iterations=300, tolerance=0), Status.ITERATION_LIMIT, 300),
        (Settings(time_limit_s=0), Status.TIME_LIMIT, 0),
    ],
)
def test_solve_at_limit_reports_status_and_is_feasible(settings, status, iterations):
    case = make_full_plant("winter")
    solution = solve(to_problem(case), settings)
    scores = score_solution(case, solution)
    assert (solution.status, solution.iterations) == (status, iterations)
    assert scores["breach"] < 1e-9
    assert scores["objective"] <= thermostat(to_problem(case)).objective * (1 + 1e-4)


def test_solve_stops_at_time_limit():
    endless = Settings(time_limit_s=0.05, max_iterations=10**9, tolerance=0)
    assert solve(to_problem(make_full_plant()), endless).status is Status.TIME_LIMIT


@pytest.mark.parametrize(
    "case", [make_office(), make_office("winter", charge=2.0), make_full_plant()]
)
def test_solve_converged_is_within_twice_tolerance_of_long_run(case):
    problem, settings = to_problem(case), Settings()
    stopped = solve(problem, settings)
    long_run = solve(problem, Settings(tolerance=0, max_iterations=5000))
    assert stopped.status is Status.CONVERGED
    assert stopped.dual_residual <= settings.tolerance
    assert stopped.schedule.objective <= long_run.schedule.objective * (1 + 2 * settings.tolerance)


def test_solve_stagnation_terminates_within_tolerance(monkeypatch):
    """The dual residual stays large, as it can near a kink."""
    problem, settings = to_problem(make_office("winter", charge=2.0)), Settings()
    monkeypatch.setattr(search.Search, "compute_dual_residual", lambda _: 0.01)
    stopped = solve(problem, settings)
    monkeypatch.setattr(search, "STAGNATION_ITERATIONS", settings.max_iterations)
    long_run = solve(problem, settings)
    assert stopped.status is Status.CONVERGED
    assert stopped.iterations < long_run.iterations
    assert stopped.schedule.objective <= long_run.schedule.objective * (1 + settings.tolerance)


def test_solve_warm_start_plateau_terminates_within_twice_tolerance(monkeypatch):
    problem, settings = to_problem(make_office("winter", charge=2.0)), Settings(max_iterations=1000)
    warm_start = solve(problem, Settings(max_iterations=10)).warm_start
    monkeypatch.setattr(search.Search, "compute_dual_residual", lambda _: 0.01)
    stopped = solve(problem, settings, warm_start)
    monkeypatch.setattr(search, "PLATEAU_SHARE", 0.0)
    long_run = solve(problem, settings, warm_start)
    assert (stopped.status, long_run.status) == (Status.CONVERGED, Status.ITERATION_LIMIT)
    assert stopped.schedule.objective <= long_run.schedule.objective * (1 + 2 * settings.tolerance)


@pytest.mark.parametrize("rounding_error", [-1e-17, 0.0])
def test_solve_residuals_rounded_to_zero_or_below_converge(monkeypatch, rounding_error):
    """The contraction divides one round's residuals by those of the round before."""
    monkeypatch.setattr(convergence, "compute_primal_residual", lambda *_: (0.0, rounding_error))
    monkeypatch.setattr(convergence, "compute_dual_residual", lambda *_: rounding_error)
    solution = solve(to_problem(make_office()))
    assert solution.status is Status.CONVERGED
    assert solution.primal_residual == 0


def test_solve_without_iterations_returns_exact_thermostat_schedule():
    problem = to_problem(make_office("winter", steps=96))
    schedule = solve(problem, Settings(max_iterations=0)).schedule
    np.testing.assert_allclose(schedule.temp_c, thermostat(problem).temp_c, atol=1e-9)


def test_solve_aggressive_steps_reduce_winter_iterations():
    problem = to_problem(make_office("winter", zone_count=8, steps=96, seed=7))
    aggressive, damped = (
        solve_tuned(problem, Settings(tolerance=2e-4), None, t)
        for t in (Tuning(), Tuning().to_damped())
    )
    assert aggressive.status is damped.status is Status.CONVERGED
    assert aggressive.iterations <= 0.75 * damped.iterations
    assert aggressive.schedule.objective <= damped.schedule.objective * (1 + 1e-4)


def test_solve_overflow_is_numerical_error_without_warm_start():
    problem = to_problem(make_office())
    huge = replace(problem, tariff=replace(problem.tariff, price_per_kwh=1e306))
    solution = solve(huge)
    assert solution.status is Status.NUMERICAL_ERROR
    assert solution.warm_start is None
    assert np.isfinite(solution.schedule.flow_kg_s).all()


@pytest.mark.parametrize(
    "bad", [{"time_limit_s": np.nan}, {"max_iterations": 1.5}, {"tolerance": -1}, {"threads": 0}]
)
def test_settings_invalid_value_names_field(bad):
    with pytest.raises(ProblemError, match=next(iter(bad))):
        Settings(**bad)


@pytest.mark.parametrize(
    ("group", "field", "value"),
    [
        ("zones", "air_capacity_kj_k", 0.0),
        ("zones", "handler", [0, 0, 0, 7]),
        ("zones", "start_temp_c", np.nan),
        ("walls", "first_zone", [0, 1, 99]),
        ("zone_series", "gain_kw", np.zeros((3, 5))),
        ("zone_series", "comfort_min_c", 40.0),
        ("handler_series", "cooling_cop", 0.0),
        ("handler_series", "intake_min_kg_s", 0.1),
        ("zones", "max_discharge_temp_c", 10.0),
        ("zones", "max_flow_kg_s", None),
        ("zone_series", "held_flow_kg_s", [[np.nan], [-1.0], [0.0], [0.0]]),
        ("tariff", "billing_period", np.arange(24)[::-1]),
        ("tariff", "billing_period", np.nan),
        ("tariff", "price_per_kwh", np.inf),
    ],
)
def test_solve_invalid_problem_names_field(group, field, value):
    problem = to_problem(make_office())
    broken = replace(problem, **{group: replace(getattr(problem, group), **{field: value})})
    with pytest.raises(ProblemError, match=field):
        solve(broken)
