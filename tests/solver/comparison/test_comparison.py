"""The convex form of the planning problem, against the planner's own model."""

import numpy as np
import pytest

from benchmarks.planner.admm import to_problem
from solver import admm
from solver.comparison.benchmark import compare_methods
from solver.comparison.linearised import linearise_model
from solver.planning import solve
from solver.planning.blocks import unpack_block
from solver.planning.derivation import build_model
from tests.solver.planning.cases import make_full_plant, make_office


def evaluate_affine(affine, values):
    return affine.constant + sum(term @ values[name] for name, term in affine.terms.items())


@pytest.mark.parametrize("season", ["summer", "winter"])
def test_linearise_model_is_exact_at_reference_schedule(season):
    problem = to_problem(make_full_plant(season))
    model, reference = unpack_block(build_model(problem).billing), solve(problem).schedule
    program = linearise_model(model, reference)
    values = {
        "temp": reference.temp_c.ravel(),
        "mass": reference.mass_temp_c.ravel(),
        "flow": reference.flow_kg_s.ravel(),
        "reheat": reference.reheat_kw.ravel(),
    } | {name: np.zeros(program.sizes[name]) for name in ("preheat", "peak")}
    air, mass, *_, preheat, peak = program.limits
    values["preheat"] = np.maximum(-evaluate_affine(preheat.value, values), 0)
    values["peak"] += np.maximum(evaluate_affine(peak.value, values) - peak.upper, 0).max()

    assert np.abs(evaluate_affine(air.value, values)).max() < 1e-4
    assert np.abs(evaluate_affine(mass.value, values)).max() < 1e-9
    cost = evaluate_affine(program.cost, values)[0] + np.sum(
        evaluate_affine(program.roots, values) ** 2
    )
    assert cost == pytest.approx(reference.energy_cost + reference.demand_cost, rel=1e-6)


def test_compare_methods_matches_planner_cost_within_limits():
    problem = to_problem(make_office(zone_count=3))
    planner, *others = compare_methods(problem, admm.Stopping(tolerance=2e-4, max_iterations=1200))
    converged = [outcome for outcome in others if outcome.status == "converged"]
    assert {"Gauss-Seidel", "mixed"} <= {outcome.method for outcome in converged}
    for outcome in converged:
        assert outcome.convex_cost == pytest.approx(planner.schedule.objective, rel=5e-3)
    for outcome in others:
        assert outcome.schedule.objective >= planner.schedule.objective * 0.998
        assert (
            outcome.schedule.flow_kg_s
            >= unpack_block(build_model(problem).billing).boxes.min_flow_kg_s
        ).all()
