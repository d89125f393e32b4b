"""Planning over HTTP, and reading plans back."""

from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import func, select

from building_models.planning import solve_plan
from service.plans.schemas import PlanDocument
from service.plans.tables import PlanRow, WarmStartRow
from service.setpoints.tables import SetpointsRow


def strip_timing(plan):
    return plan | {"solver": plan["solver"] | {"seconds": None}}


def test_get_plan_matches_post_response(office):
    assert office.client.get(f"{office.url}/plans/latest").status_code == 404
    plan = office.plan()
    PlanDocument.model_validate(plan)
    assert set(plan) == set(PlanDocument.model_fields)
    assert (plan["start"], plan["status"]) == ("2026-07-01T13:00:00Z", "converged")
    assert len(plan["zones"]["east"]["flow_kg_s"]) == 96
    assert office.call("GET", "/plans/latest") == office.call("GET", f"/plans/{plan['id']}") == plan


def test_get_plan_of_another_building_is_not_found(office, make_office):
    plan_id, other = office.plan()["id"], make_office("annex")
    assert other.client.get(f"{other.url}/plans/{plan_id}").status_code == 404
    assert other.client.post(f"{other.url}/plans/{plan_id}/reproduction").status_code == 404
    assert other.client.get(f"{other.url}/plans?cursor={plan_id}").status_code == 422


def test_list_plans_pages_latest_first(office, clock):
    ids = []
    for minutes in (0, 1, 15, 15, 1):
        clock.advance(minutes=minutes)
        ids.append(office.plan()["id"])
    listed, link = [], f"{office.url}/plans?limit=2"
    while link:
        page = office.client.get(link).json()
        listed, link = listed + page["items"], page["next"]
    assert [plan["id"] for plan in listed] == ids[::-1]
    span = {"start": "2026-07-01T08:15", "end": "2026-07-01T08:30"}
    assert [plan["id"] for plan in office.call("GET", "/plans", params=span)["items"]] == [ids[2]]


def test_reproduce_plan_is_exact_after_inputs_change(office, clock):
    office.forecast(outdoor_c=33, solar_w_m2=office.series([400] * 30))
    office.call("DELETE", "/forecasts?series=solar_w_m2&start=2026-07-01T14:00")
    plan = office.plan(warm=False)
    office.measure(temp_c=26)
    clock.advance(hours=3)
    office.forecast(outdoor_c=5)
    office.put(step_minutes=30)
    latest = office.plan()
    reproduced = office.call("POST", f"/plans/{plan['id']}/reproduction")
    assert strip_timing(reproduced) == strip_timing(plan)
    assert office.call("GET", "/plans/latest") == latest


def test_reproduce_warm_started_plan_has_same_cost(office, clock):
    office.plan()
    clock.advance(minutes=15)
    plan = office.plan()
    reproduced = office.call("POST", f"/plans/{plan['id']}/reproduction")
    assert reproduced["cost"]["total"] == pytest.approx(plan["cost"]["total"], rel=0.005)


def test_warm_start_uses_shifted_previous_plan(office, clock, monkeypatch):
    original_solve, calls = solve_plan.solve, []

    def record_solve(problem, settings, iterate):
        calls.append((problem.previous, iterate, original_solve(problem, settings, iterate)))
        return calls[-1][2]

    monkeypatch.setattr(solve_plan, "solve", record_solve)

    def plan_and_get_first_solve(warm=True):
        calls.clear()
        return office.plan(warm), calls[0]

    first, (_, _, solved) = plan_and_get_first_solve()
    clock.advance(minutes=30)
    _, (previous, iterate, _) = plan_and_get_first_solve()
    _, cold = plan_and_get_first_solve(warm=False)
    assert iterate.to_bytes() == solved.warm_start.shifted(2).to_bytes()
    assert previous.flow_kg_s[0].tolist() == first["zones"]["east"]["flow_kg_s"][2:]
    assert cold[:2] == (None, None)


def test_warm_start_matches_cold_cost_after_forecast_change(office, clock):
    office.plan()
    clock.advance(minutes=15)
    office.forecast(outdoor_c=38)
    warm, cold = office.plan(), office.plan(warm=False)
    assert warm["cost"]["total"] == pytest.approx(cold["cost"]["total"], rel=0.005)


@pytest.mark.parametrize(
    "eve", [datetime(2026, 3, 8, 0, tzinfo=UTC), datetime(2026, 11, 1, 0, tzinfo=UTC)]
)
def test_plan_across_dst_change_reloads_and_is_served(make_office, clock, eve):
    clock.now = eve
    office = make_office(occupancy_schedule=[])
    flows = [0.2 + 0.01 * hour for hour in range(26)]
    office.forecast(15, zones={"east": {"min_flow_kg_s": office.series(flows)}})
    plan = office.plan()
    assert office.call("GET", "/plans/latest") == plan
    for hour in range(24):
        clock.now = eve + timedelta(hours=hour)
        flow_kg_s = office.poll()["zones"]["east"]["flow_kg_s"]
        assert flow_kg_s == pytest.approx(plan["zones"]["east"]["flow_kg_s"][4 * hour], abs=1e-3)
        assert flow_kg_s >= flows[hour + 1] - 1e-3


def test_plan_does_not_shave_below_metered_peak(make_office, clock):
    costs = {}
    for name, charge, peak_kw in [("free", 0, 0), ("set", 15, 20), ("unset", 15, 0)]:
        office = make_office(name, tariff={"demand_charge_per_kw": charge})
        # Otherwise one would be learned from the meter.
        office.forecast(other_load_kw=office.series([0] * 48))
        for minutes in (47, 32):
            time = clock() - timedelta(minutes=minutes)
            office.call("POST", "/measurements", json={"time": str(time), "site_kw": peak_kw})
        office.measure()
        costs[name] = office.plan()["cost"]
    assert costs["set"]["demand"] == 0 < costs["unset"]["demand"]
    assert costs["set"]["energy"] == pytest.approx(costs["free"]["energy"], rel=0.01)


def test_simulated_building_is_planned_at_latest_reading(make_office):
    office = make_office(clock="simulated")
    office.plan()
    office.measure(datetime(2023, 1, 9, 15, 20, tzinfo=UTC))
    assert office.poll()["mode"] == "fallback"
    assert office.plan()["start"] == "2023-01-09T15:15:00Z"
    setpoints = office.poll()
    assert (setpoints["time"], setpoints["mode"], setpoints["plan_age_s"]) == (
        "2023-01-09T15:20:00Z",
        "plan",
        0,
    )


def test_stored_plan_is_under_half_its_float64_size(office, context):
    plan = office.plan()
    parts = [*plan["zones"].values(), *plan["air_handlers"].values()]
    value_count = sum(len(series) for part in parts for series in part.values())
    with context.database.read() as session:
        row = session.get(PlanRow, plan["id"])
    assert len(row.packed) + len(row.packed_state) < 8 * value_count / 2


def test_delete_building_removes_plans_and_setpoints(office, context):
    def count_rows():
        with context.database.read() as session:
            tables = (PlanRow, WarmStartRow, SetpointsRow)
            return [session.scalar(select(func.count()).select_from(table)) for table in tables]

    office.plan()
    assert count_rows() == [1, 1, 1]
    office.call("DELETE")
    assert count_rows() == [0, 0, 0]
    assert office.put().poll()["mode"] == "fallback"
