"""Several demand charges, each with its own steps and peak."""

import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.planner.admm import to_problem
from benchmarks.planner.demand_charges import GAP_TARGET_PERCENT, TARIFFS, add_charges
from benchmarks.planner.plant_case import score_controls
from benchmarks.planner.plant_program import Program
from solver.planning import DemandCharge, ProblemError, Settings, Status, solve, thermostat
from tests.solver.planning.cases import make_office, score_solution

HOUR = np.arange(24)


def make_charged_problem(*charges, steps=24, **tariff):
    problem = to_problem(make_office(steps=steps))
    return replace(problem, tariff=replace(problem.tariff, demand_charges=charges, **tariff))


def assert_same_plan(first, second):
    np.testing.assert_allclose(first.schedule.flow_kg_s, second.schedule.flow_kg_s, atol=1e-6)


@pytest.mark.parametrize("tariff", TARIFFS)
@pytest.mark.parametrize(("season", "so_far"), [("summer", False), ("winter", True)])
def test_solve_three_charges_match_ipopt_cost(tariff, season, so_far):
    case = add_charges(make_office(season), tariff, 0.1, peaks_so_far=so_far)
    solution = solve(to_problem(case))
    cost, ipopt_scores = (
        score_solution(case, solution)["objective"],
        score_controls(case, Program(case).solve()[0]),
    )
    assert solution.status is Status.CONVERGED
    assert solution.schedule.objective == pytest.approx(cost, rel=1e-4)
    assert cost == pytest.approx(ipopt_scores["objective"], rel=GAP_TARGET_PERCENT / 100)


def test_demand_cost_sums_full_charges_above_free_peaks():
    problem = make_charged_problem(
        DemandCharge(per_kw=3.0, applies=HOUR % 5 == 0, free_peak_kw=0.5, share=0.1),
        DemandCharge(per_kw=2.0, applies=HOUR < 10, expected_peak_kw=100.0),
        DemandCharge(per_kw=7.0, applies=False, free_peak_kw=-5.0),
        DemandCharge(per_kw=9.0, free_peak_kw=100.0),
        demand_charge_per_kw=1.0,
        other_load_kw=2.0,
    )
    for schedule in solve(problem).schedule, thermostat(problem):
        site_kw = schedule.electric_kw + 2.0
        expected = 3 * (site_kw[::5].max() - 0.5) + 2 * site_kw[:10].max() + site_kw.max()
        assert schedule.demand_cost == pytest.approx(expected)


def test_solve_plain_charge_equals_listed_charge_per_period():
    margins = {"peak_weight": 1 + 0.02 * HOUR, "peak_margin_kw": 0.3}
    peaks = {"free_peak_kw": [2.0, 1.0], "expected_peak_kw": [0.0, 1.5]}
    plain = make_charged_problem(
        demand_charge_per_kw=2.0, billing_period=HOUR >= 12, **peaks, **margins
    )
    listed = make_charged_problem(
        DemandCharge(per_kw=2.0, applies=HOUR < 12, free_peak_kw=2.0),
        DemandCharge(per_kw=2.0, applies=HOUR >= 12, free_peak_kw=1.0, expected_peak_kw=1.5),
        **margins,
    )
    assert_same_plan(solve(plain), solve(listed))


def test_solve_split_charge_equals_single_charge():
    whole = solve(make_charged_problem(DemandCharge(per_kw=3.0)))
    pieces = solve(make_charged_problem(*[DemandCharge(per_kw=0.25)] * 12))
    assert pieces.status is Status.CONVERGED
    assert pieces.schedule.objective == pytest.approx(whole.schedule.objective, rel=1e-3)


def test_solve_multiplies_charge_share_and_demand_share():
    shared = replace(make_charged_problem(DemandCharge(per_kw=8.0, share=0.25)), demand_share=0.5)
    assert_same_plan(solve(shared), solve(make_charged_problem(DemandCharge(per_kw=1.0))))


@pytest.mark.parametrize("idle", [{"per_kw": 0.0}, {"applies": False}, {"share": 0.0}])
def test_solve_ignores_inactive_charge(idle):
    charge = replace(DemandCharge(per_kw=5.0), **idle)
    assert_same_plan(solve(make_charged_problem(charge)), solve(make_charged_problem()))


def test_solve_warm_start_survives_changed_charge_list():
    hour = np.arange(96) / 4
    any_time, peak = DemandCharge(per_kw=1.2), DemandCharge(per_kw=1.5, applies=hour >= 16)
    next_period = DemandCharge(per_kw=1.2, applies=hour > 23.5)
    before = solve(make_charged_problem(any_time, peak, steps=96), Settings(tolerance=2e-4))
    problem = make_charged_problem(
        next_period, peak, replace(any_time, applies=hour <= 23.5), steps=96
    )
    warm, cold = solve(problem, warm_start=before.warm_start), solve(problem)
    assert warm.iterations <= cold.iterations / 2
    assert warm.schedule.objective <= 1.001 * cold.schedule.objective


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("per_kw", -1.0),
        ("per_kw", [1.0, 2.0]),
        ("per_kw", "dear"),
        ("applies", [True] * 23),
        ("applies", 0.5),
        ("applies", HOUR),
        ("applies", None),
        ("free_peak_kw", np.nan),
        ("expected_peak_kw", np.inf),
        ("share", 1.5),
    ],
)
def test_solve_invalid_charge_names_field(field, value):
    good = DemandCharge(per_kw=1.0)
    with pytest.raises(ProblemError, match=re.escape(f"tariff.demand_charges[1].{field} must")):
        solve(make_charged_problem(good, replace(good, **{field: value})))


@pytest.mark.parametrize("charges", [None, DemandCharge(per_kw=1.0), [{"per_kw": 1.0}]])
def test_solve_rejects_demand_charges_of_wrong_type(charges):
    problem = make_charged_problem()
    with pytest.raises(ProblemError, match=r"tariff\.demand_charges.* DemandCharge"):
        solve(replace(problem, tariff=replace(problem.tariff, demand_charges=charges)))
