"""From documents to the problem and the plan."""

from dataclasses import replace

import numpy as np
import pytest

from building_models.control.plan import Plan
from tests.building_models.builders import (
    has_warning,
    make_constant_series,
    make_horizon,
    make_plan_for_site,
    make_reading,
    make_regular_series,
    make_site,
    make_time,
)

NOON = 48
RANGE = {"supply_temp_range_c": [12, 18]}


@pytest.mark.parametrize(
    ("zone", "handler", "expected_kg_s"),
    [
        ({}, {}, 0.255),  # 5 people and 100 m2 need 42.5 L/s, a fifth of the supply
        ({}, {"min_outdoor_air_kg_s": 0.6}, 0.051),  # at so low a flow, it is all outdoor air
        ({"min_flow_kg_s": 0.3}, {}, 0.3),
        ({"ventilation": {"per_m2_l_s": 0}}, {}, 0.075),
        ({"min_flow_kg_s": 0.1}, {"return_air_fraction": 1}, 0.1),
    ],
)
def test_build_horizon_min_flow_follows_occupancy(zone, handler, expected_kg_s):
    horizon = make_horizon(make_site(zone, handler))
    assert horizon.min_flow_kg_s[0, [0, NOON]] == pytest.approx([0, expected_kg_s])
    assert horizon.band_c[0][0, [0, NOON]].tolist() == [15, 21]


def test_build_horizon_limits_ventilation_to_capacity_with_warning():
    site = make_site({"design_occupancy": 60}, {"max_flow_kg_s": 1})
    horizon = make_horizon(site)
    assert horizon.problem.zone_series.min_flow_kg_s[:, NOON] == pytest.approx([0.5, 0.5])
    assert has_warning(horizon.warnings, "'east'", "ventilation")
    assert has_warning(horizon.warnings, "'ahu'", "ventilation")


def test_build_horizon_posted_series_override_occupancy():
    east = {"comfort_min_c": make_constant_series(26), "min_flow_kg_s": make_constant_series(0.05)}
    west = {"comfort_min_c": make_constant_series(25), "comfort_max_c": make_constant_series(21)}
    horizon = make_horizon(make_site(), zones={"east": east, "west": west})
    series = horizon.problem.zone_series
    assert series.min_flow_kg_s[0, NOON] == 0.05
    assert horizon.band_c[0][:, NOON] == pytest.approx([26, 22.75])
    assert horizon.band_c[1][:, NOON] == pytest.approx([26.5, 23.25])
    assert has_warning(horizon.warnings, "above comfort_max_c in zone 'west'")


def test_build_horizon_sums_heat_gains():
    site = make_site({"thermal": {"solar_mass_fraction": 0.25}})
    east = {"occupancy": make_constant_series(3), "extra_gain_kw": make_constant_series(1)}
    series = make_horizon(
        site, solar_w_m2=make_constant_series(500), zones={"east": east}
    ).problem.zone_series
    assert series.gain_kw[0, 0] == pytest.approx(0.4 + 0.6 + 0.75 + 1)
    assert series.mass_gain_kw[0, 0] == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("handler", "weather", "warmest_c"),
    [
        (RANGE, {"outdoor_temp_c": 15}, 18),
        (RANGE, {"outdoor_temp_c": 25}, 12),
        (RANGE, {"outdoor_temp_c": 25, "dew_point_c": 5}, 18),
        (RANGE, {"outdoor_temp_c": 25, "dew_point_c": 19}, 12),
        (RANGE, {"outdoor_temp_c": -9}, 15),
        (RANGE | {"preheat": "gas"}, {"outdoor_temp_c": -9}, 18),
        ({}, {"outdoor_temp_c": -40}, 13),
    ],
)
def test_build_horizon_limits_supply_by_humidity_and_mixed_air(handler, weather, warmest_c):
    series = {name: make_constant_series(value) for name, value in weather.items()}
    problem = make_horizon(make_site({}, handler), **series).problem
    assert problem.handler_series.supply_max_c[0, 0] == pytest.approx(warmest_c)


def test_build_horizon_passes_fuels_and_cop():
    site = make_site({"reheat": "gas"}, {"preheat": "electric", "cooling_cop_drop_per_k": 0.1})
    problem = make_horizon(
        site, outdoor_temp_c=make_constant_series(35), price_per_kwh=make_constant_series(0.3)
    ).problem
    assert (problem.zones.electric_per_reheat[0], problem.zones.gas_per_reheat[0]) == (0, 1.25)
    assert (problem.handlers.electric_per_preheat[0], problem.handlers.gas_per_preheat[0]) == (1, 0)
    assert problem.handler_series.cooling_cop[0, 0] == pytest.approx(2.7)
    assert problem.tariff.gas_price_per_kwh == pytest.approx(0.1)


@pytest.mark.parametrize("outdoor_c", [-5, 32])
@pytest.mark.parametrize(("price", "demand"), [(0.1, 0), (0.1, 15), (30, 1800), (0, 0), (-0.05, 0)])
def test_solve_plan_default_building_keeps_comfort_at_any_price(outdoor_c, price, demand):
    site = make_site(tariff={"demand_charge_per_kw": demand})
    plan = make_plan_for_site(
        site,
        price_per_kwh=make_constant_series(price),
        outdoor_temp_c=make_constant_series(outdoor_c),
    )
    assert plan.summary["discomfort_kh"] < 0.1


def test_solve_plan_reports_cost_at_negative_price():
    free, paid = (
        make_plan_for_site(make_site(), price_per_kwh=make_constant_series(price))
        for price in (0, -0.1)
    )
    assert paid.summary["cost"]["energy"] < free.summary["cost"]["energy"] == 0


def test_solve_plan_undersized_plant_warns_with_zones_and_times():
    site = make_site()
    zones = {"west": {"extra_gain_kw": make_regular_series([30], make_time(12))}}
    warnings = make_plan_for_site(
        site, make_time(0), [make_reading(site, 0, east=22, west=22)], zones=zones
    ).summary["warnings"]
    assert has_warning(warnings, "'west'", "comfort band", "2026-07-06T")
    assert not has_warning(warnings, "'east'", "comfort band")


def test_solve_plan_respects_limits_and_round_trips():
    site = make_site({"max_flow_kg_s": 2 / 3}, {"max_flow_kg_s": 5 / 7})
    series = {"outdoor_temp_c": make_constant_series(45), "solar_w_m2": make_constant_series(900)}
    plan, min_flow = (
        make_plan_for_site(site, **series),
        make_horizon(site, **series).problem.zone_series.min_flow_kg_s,
    )
    assert np.all(plan.flow_kg_s >= min_flow)
    assert 5 / 7 - 1e-5 < plan.flow_kg_s.sum(axis=0).max() <= 5 / 7 + 1e-12
    assert Plan.from_parts(*plan.to_parts()).to_document() == plan.to_document()


def test_build_horizon_ten_thousand_zones():
    site = make_site(ids=[f"z{index}" for index in range(10_000)])
    horizon = make_horizon(site, make_time(1), [make_reading(site, 0, z7=25)])
    assert horizon.problem.zone_series.gain_kw.shape == (10_000, 96)
    assert max(map(len, horizon.warnings)) < 300


def test_build_horizon_lowers_cop_while_unoccupied():
    site = make_site({}, {"cooling_cop": 3.0})
    plant = site.plant.apply_fitted_values({"cooling_no_load_share": np.array([0.15])})
    horizon = make_horizon(replace(site, plant=plant))
    cop, occupied = horizon.problem.handler_series.cooling_cop[0], horizon.occupied.any(axis=0)
    assert cop[occupied] == pytest.approx(3 / 1.1)
    assert cop[~occupied] == pytest.approx(3 / 1.6)
