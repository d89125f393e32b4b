"""Plans for radiators, fan-powered boxes and fans with a minimum airflow."""

import numpy as np
import pytest

from building_models.control.setpoints import compute_running_flow_kg_s
from building_models.thermal.hvac_power import Operation, compute_electric_kw, compute_loads
from building_models.thermal.ventilation import find_warm_air_zones
from tests.building_models.builders import make_constant_series, make_plan_for_site, make_site


@pytest.mark.parametrize("terminal", ["single_duct", "radiator", "series_fan", "parallel_fan"])
def test_plan_runs_fan_on_cold_night_only_for_single_duct(terminal):
    site = make_site({"terminal": terminal}, comfort={"unoccupied_c": [21, 30]})
    plan = make_plan_for_site(site, outdoor_temp_c=make_constant_series(-15))
    night = slice(8, 16)
    assert plan.reheat_kw[:, night].min() > 0.1
    assert plan.flow_kg_s[:, night].any() == (terminal == "single_duct")


@pytest.mark.parametrize(
    ("terminal", "expected_kw"), [("series_fan", [0, 0.62, 0.62]), ("parallel_fan", [0, 0, 0.62])]
)
def test_compute_electric_kw_includes_box_fans(terminal, expected_kw):
    off_cooling_heating = np.tile([[[0, 0.3, 0]], [[0, 0, 2]]], (1, 2, 1))
    temp_c, supply_c = np.full((2, 3), 22.0), np.full((1, 3), 13.0)
    operation = Operation(temp_c, *off_cooling_heating, temp_c * 0, supply_c, np.full(3, 25.0))
    sites = make_site({"terminal": terminal, "box_fan_flow_kg_s": 0.5}), make_site()
    with_fans, without = (compute_electric_kw(s.plant, compute_loads(s, operation)) for s in sites)
    assert with_fans - without == pytest.approx(expected_kw)


def test_compute_running_flow_keeps_fan_minimum():
    site = make_site(handler={"min_flow_kg_s": 0.4})
    running = np.array([[False, True, True, True]])
    minimums = np.array([[0, 0, 0.3, 0.5], [0, 0, 0, 0.1]])
    flow = compute_running_flow_kg_s(site, running, minimums)
    assert flow.sum(axis=0) == pytest.approx([0, 0.4, 0.4, 0.6])
    assert (flow >= minimums).all()


def test_plan_includes_series_fans_in_power_and_cost():
    site = make_site({"terminal": "series_fan", "box_fan_flow_kg_s": 0.5}, plan_style="least_cost")
    plan, without = map(make_plan_for_site, (site, make_site(plan_style="least_cost")))
    running = (plan.flow_kg_s > 0.1).all(axis=0)
    assert running.any()
    assert (plan.electric_kw - without.electric_kw)[running] == pytest.approx(0.62, abs=0.05)
    assert plan.summary["peak_kw"] == pytest.approx(plan.electric_kw.max(), abs=1e-3)
    assert plan.summary["cost"]["energy"] > 1.1 * without.summary["cost"]["energy"]


def test_find_warm_air_zones_ignores_radiators():
    flow, heat_kw, temp_c = (np.full((2, 1), value) for value in (0.1, 3.0, 21.0))
    coils, radiators = (
        find_warm_air_zones(make_site({"terminal": name}), flow, heat_kw, temp_c, temp_c[:1] - 8)
        for name in ("single_duct", "radiator")
    )
    assert coils.all()
    assert not radiators.any()


def test_plan_charges_demand_on_box_fans():
    tariff = {"price_per_kwh": 0.1, "demand_charge_per_kw": 10}
    box = {"terminal": "series_fan", "box_fan_flow_kg_s": 0.5}
    summary = make_plan_for_site(make_site(box, plan_style="least_cost", tariff=tariff)).summary
    assert summary["cost"]["demand"] == pytest.approx(10 * summary["peak_kw"], rel=0.01)
