"""Properties of plans other than optimality."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.planner.admm import to_problem
from solver.planning import Previous, simulate, solve, thermostat
from solver.planning.iterate import Tuning
from solver.planning.planner import solve_tuned
from solver.planning.result import Settings
from tests.solver.planning.cases import make_full_plant, make_office, score_solution


def replace_tariff(problem, **changes):
    return replace(problem, tariff=replace(problem.tariff, **changes))


@pytest.mark.parametrize("price", [-0.2, 0.0, np.where(np.arange(24) < 9, -0.3, 0.2)])
def test_solve_non_positive_price_causes_no_reheat(price):
    case = make_office("summer")
    schedule = solve(replace_tariff(to_problem(case), price_per_kwh=price)).schedule
    assert schedule.reheat_kw.max() < 1e-3
    assert schedule.discomfort_kh < 0.01
    assert schedule.energy_cost == pytest.approx((price * schedule.electric_kw).sum())


def test_solve_does_not_shave_below_free_peak():
    problem = to_problem(make_office())
    free = solve(problem).schedule
    charged = replace_tariff(problem, demand_charge_per_kw=15.0)
    assert solve(charged).schedule.energy_cost > 1.02 * free.energy_cost
    already_set = solve(replace_tariff(charged, free_peak_kw=free.peak_kw + 1)).schedule
    assert already_set.demand_cost == 0
    assert already_set.energy_cost == pytest.approx(free.energy_cost, rel=1e-3)


def test_solve_uses_separate_peak_per_billing_period():
    period = (np.arange(24) >= 12).astype(int)
    problem = replace_tariff(
        to_problem(make_office(charge=2.0)), billing_period=period, free_peak_kw=[1000.0, 0.0]
    )
    schedule = solve(problem).schedule
    assert schedule.demand_cost == pytest.approx(2 * schedule.electric_kw[12:].max())
    assert schedule.electric_kw[:12].max() > 1.2 * schedule.electric_kw[12:].max()


def test_solve_shifts_power_away_from_other_load():
    other_kw = np.where(np.arange(24) == 10, 3.0, 0.0)
    problem = to_problem(make_office(charge=2.0))
    alone = solve(problem).schedule
    beside = solve(replace_tariff(problem, other_load_kw=other_kw)).schedule
    assert beside.electric_kw[10] < alone.electric_kw[10] - 1


def test_solve_raises_supply_temp_in_cool_weather():
    case = make_full_plant("winter", charge=0.0)
    fixed = solve(to_problem(replace(case, supply_high=case.supply_low))).schedule
    chosen = solve(to_problem(case)).schedule
    assert chosen.supply_temp_c.max() > 15
    assert chosen.objective < fixed.objective


def test_solve_raises_flow_to_respect_discharge_limit():
    case = make_full_plant("winter")
    schedule = solve(to_problem(case)).schedule
    assert (schedule.reheat_kw > 0.5).any()
    carried_kw = 1.012 * schedule.flow_kg_s * (35 - schedule.supply_temp_c)
    assert (schedule.reheat_kw <= carried_kw + 1e-9).all()
    assert (schedule.flow_kg_s > case.core.flow_min.T + 0.01)[schedule.reheat_kw > 0.5].any()


@pytest.mark.parametrize(
    ("field", "seed", "max_ratio"), [("flow_kg_s", 0, 0.95), ("supply_temp_c", 1, 0.5)]
)
def test_solve_smoothing_reduces_control_moves_at_low_cost(field, seed, max_ratio):
    problem = to_problem(make_full_plant("spring", zone_count=6, steps=96, seed=seed, charge=0.0))
    settings = Settings(tolerance=1e-4)
    smoothed = solve(problem, settings).schedule
    unpriced = Tuning(flow_smoothing=0.0, supply_smoothing=0.0)
    rough = solve_tuned(problem, settings, None, unpriced).schedule
    smoothed_curvature, rough_curvature = (
        abs(np.diff(getattr(s, field), 2)).sum() for s in (smoothed, rough)
    )
    assert smoothed_curvature < max_ratio * rough_curvature
    assert smoothed.objective < 1.003 * rough.objective


def test_solve_stays_near_previous_plan():
    problem = to_problem(make_office(zone_count=6, steps=96))
    first = solve(problem).schedule
    factors = np.random.default_rng(0).uniform(0.97, 1.03, 96)
    perturbed = replace_tariff(problem, price_per_kwh=problem.tariff.price_per_kwh * factors)
    previous = Previous(flow_kg_s=first.flow_kg_s, supply_temp_c=first.supply_temp_c)
    free, held = solve(perturbed).schedule, solve(replace(perturbed, previous=previous)).schedule
    free_move, held_move = (np.abs(s.flow_kg_s - first.flow_kg_s).sum() for s in (free, held))
    assert held_move < free_move
    assert held.objective < 1.001 * free.objective


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    season=st.sampled_from(["summer", "spring", "winter"]),
    zones=st.integers(1, 13),
    steps=st.sampled_from([1, 2, 3, 12, 24]),
    seed=st.integers(0, 1000),
    charge=st.sampled_from([0.0, 0.6, 15.0]),
)
def test_solve_random_case_is_feasible_and_beats_thermostat(season, zones, steps, seed, charge):
    case = make_full_plant(season, zones, steps, seed, charge)
    problem = to_problem(case)
    solution = solve(problem)
    plan = solution.schedule
    simulated = simulate(problem, plan.flow_kg_s, plan.reheat_kw, plan.supply_temp_c)
    assert score_solution(case, solution)["breach"] < 1e-9
    np.testing.assert_allclose(simulated.temp_c, plan.temp_c, atol=1e-4)
    assert plan.objective <= 1.005 * thermostat(problem).objective + 1e-9


def test_solve_peak_weight_shifts_power():
    problem = to_problem(make_office(charge=0.6))
    plain_kw = solve(problem).schedule.electric_kw
    early = np.arange(len(plain_kw)) <= np.argmax(plain_kw > 0.95 * plain_kw.max())
    weighted_kw = solve(replace_tariff(problem, peak_weight=1 + 1.0 * early)).schedule.electric_kw
    assert weighted_kw[early].max() < 0.8 * plain_kw[early].max()


def test_solve_peak_margin_is_kept_as_far_as_ramped_charge_pays():
    problem = to_problem(make_office(charge=0.6))
    free_kw = solve(replace_tariff(problem, demand_charge_per_kw=0.0)).schedule.peak_kw
    margin_kw = (free_kw - solve(problem).schedule.peak_kw) / 2

    def solve_peak_kw(**tariff):
        return solve(replace_tariff(problem, **tariff), Settings(tolerance=1e-6)).schedule.peak_kw

    peak_kw = solve_peak_kw(free_peak_kw=free_kw, peak_margin_kw=margin_kw)
    share = 1 - (free_kw - peak_kw) / margin_kw
    assert 0.05 < share < 0.95
    # A plain charge at the ramp's marginal price gives the same peak.
    assert solve_peak_kw(demand_charge_per_kw=0.6 * share) == pytest.approx(peak_kw, rel=0.01)
    costly_kw = solve_peak_kw(
        demand_charge_per_kw=60.0, free_peak_kw=free_kw, peak_margin_kw=margin_kw
    )
    assert costly_kw == pytest.approx(free_kw - margin_kw, rel=0.01)
