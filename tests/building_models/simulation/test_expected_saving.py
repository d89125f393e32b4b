"""The expected saving, on logs of an office whose BMS has one known inefficiency."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from building_models.accounting.paired_simulation import Commands, Scenario
from building_models.calibration import Fit
from building_models.calibration.parameters import COVARIANCE_FIELDS
from building_models.documents import Building, Forecasts
from building_models.forecasts.posted import read_forecasts
from building_models.simulation.backtest import backtest
from building_models.simulation.expected_saving import estimate_expected_saving
from building_models.simulation.simulator import Simulation
from building_models.site.site import MeterModel, resolve
from building_models.thermal.heat_balance import compute_unexplained_gain_kw
from building_models.times import Grid
from tests import logged

SPAN = logged.START + timedelta(hours=40), logged.START + timedelta(hours=88)  # Thursday, Friday
HOURS = [{"days": ["mon", "tue", "wed", "thu", "fri"], "start": "07:00", "end": "19:00"}]
HANDLER = {"id": "ahu", "max_flow_kg_s": 2, "min_outdoor_air_kg_s": 0.5}


def build_site(thermal=logged.TRUE_THERMAL, **fields):
    document = logged.build_document(thermal, occupancy_schedule=HOURS, air_handlers=[HANDLER])
    return resolve(Building.model_validate(document | fields))


def read_weather(site):
    return read_forecasts(site, Forecasts.model_validate(logged.build_forecasts()))


def simulate_logs(sequences=lambda commands: commands):
    site = build_site()
    simulation = Simulation(site, read_weather(site), logged.START)
    return list(simulation.replay(sequences, Grid.from_time(logged.START, site.step, 88)))


def estimate_saving(readings, site=None, fit=None):
    site = site or build_site()
    return estimate_expected_saving(site, fit, read_weather(site), readings, SPAN)


def get_warning_codes(estimate):
    return {warning.detail["code"] for warning in estimate["warnings"]}


def test_compute_unexplained_gain_recovers_hidden_gain():
    site = build_site(walls=[{"zones": ["east", "[red]süd"]}])
    scenario = Scenario.from_series(
        site, read_weather(site), Grid.from_time(SPAN[0], site.step, 72)
    )
    commands = Commands.from_setpoints([scenario.compute_setpoints()])
    hidden_kw = np.random.default_rng(0).uniform(-1, 1, (2, 72))
    run = replace(scenario, unexplained_kw=hidden_kw).simulate_commands(
        commands, (np.full(2, 23.0),) * 2
    )
    drive = scenario.build_drive(
        commands._replace(flow_kg_s=run.flow_kg_s, reheat_kw=run.reheat_kw)
    )
    gain_kw = compute_unexplained_gain_kw(site, run.temp_c, drive, 3600)
    np.testing.assert_allclose(gain_kw[:, 48:], hidden_kw[:, 48:], atol=0.005)


@pytest.mark.parametrize(
    ("measure", "change"),
    [
        ("schedule", lambda c: {"cooling_setpoint_c": c.cooling_setpoint_c - 1}),
        ("minimum_airflow", lambda c: {"min_flow_kg_s": 0.9 * (c.min_flow_kg_s > 0)}),
    ],
)
def test_estimate_expected_saving_attributes_inefficiency_to_its_measure(measure, change):
    efficient = estimate_saving(simulate_logs())
    wasteful = estimate_saving(
        simulate_logs(lambda commands: commands._replace(**change(commands)))
    )
    waste = wasteful["bms"]["cost"]["total"] - efficient["bms"]["cost"]["total"]
    measures = wasteful["saving"]["measures"]
    assert waste > 0.05 * efficient["bms"]["cost"]["total"]
    assert measures[measure] - efficient["saving"]["measures"][measure] == pytest.approx(
        waste, rel=0.25
    )
    assert sum(measures.values()) == pytest.approx(wasteful["saving"]["cost"], abs=1e-5)
    assert wasteful["saving"]["ventilation_cost"] == pytest.approx(0, abs=0.01)


def test_estimate_expected_saving_credits_planned_intake():
    site = build_site(air_handlers=[HANDLER | {"outdoor_air_range_kg_s": [0, 0.5]}])
    fixed, planned = (estimate_saving(simulate_logs(), case)["saving"] for case in (None, site))
    assert fixed["measures"]["outdoor_air"] == 0 < planned["measures"]["outdoor_air"]
    assert planned["cost"] > fixed["cost"]


def test_estimate_expected_saving_keeps_measured_intake_without_range():
    readings = simulate_logs(
        lambda c: c._replace(outdoor_air_kg_s=np.full_like(c.supply_temp_c, 0.9))
    )
    for reading in readings:
        reading.air_handlers["outdoor_air_kg_s"] = np.minimum(
            [0.9], reading.zones["flow_kg_s"].sum()
        )
    estimate = estimate_saving(readings)
    assert estimate["saving"]["measures"]["outdoor_air"] == 0
    assert abs(estimate["meters"]["electric_kw"]["nmbe_percent"]) < 2


@pytest.mark.parametrize("has_dampers", [True, False])
def test_estimate_expected_saving_credits_pressure_reset_only_with_dampers(has_dampers):
    site = build_site(air_handlers=[HANDLER | {"duct_pressure_range_pa": [100, 400]}])
    fan = {"fan_reference_pa": np.array([400.0]), "fan_linear_share": np.array([0.4])}
    dampers = {"damper_percent": np.full(2, 50.0)} if has_dampers else {}
    pressure = {"duct_pressure_pa": np.array([400.0])}
    readings = [
        replace(r, zones=r.zones | dampers, air_handlers=r.air_handlers | pressure)
        for r in simulate_logs()
    ]
    estimate = estimate_saving(readings, replace(site, plant=replace(site.plant, **fan)))
    assert np.sign(estimate["saving"]["measures"]["duct_pressure"]) == has_dampers


def test_estimate_expected_saving_prices_missing_ventilation():
    zones = [
        zone | {"min_flow_kg_s": 0.8}
        for zone in logged.build_document(logged.TRUE_THERMAL)["zones"]
    ]
    strict = build_site(zones=zones)
    readings = simulate_logs(lambda c: c._replace(min_flow_kg_s=0 * c.min_flow_kg_s))
    saving = estimate_saving(readings, strict)["saving"]
    assert saving["ventilation_cost"] > 0 > saving["measures"]["minimum_airflow"]


def test_estimate_expected_saving_with_wrong_model_covers_true_saving():
    site = build_site()
    truth = backtest(site, read_weather(site), SPAN)["saving"]["share"]
    exact, wrong = (
        estimate_saving(simulate_logs(), build_site(t)) for t in (logged.TRUE_THERMAL, {})
    )
    assert wrong["bms"]["electric_kwh"] == pytest.approx(exact["bms"]["electric_kwh"], rel=0.02)
    assert wrong["saving"]["share_low"] < truth < wrong["saving"]["share_high"] < 1
    assert wrong["saving"]["margins"]["model"] > 5 * exact["saving"]["margins"]["model"]


def test_estimate_expected_saving_interval_follows_fit_uncertainty():
    site, readings = build_site(), simulate_logs()
    values = {name: getattr(site.thermal, name, np.ones(2)) for name in COVARIANCE_FIELDS}
    variances = np.eye(len(values)) * np.column_stack([*values.values()])[:, None] ** 2
    plant = "fan_kw_at_max_flow", "cooling_cop"

    def compute_margin(zone_sd, plant_sd):
        fit = Fit(
            zone_ids=site.zone_ids,
            zones=values | {"covariance": zone_sd**2 * variances},
            wall_ids=(),
            wall_kw_k=np.empty(0),
            handler_ids=site.handler_ids,
            handler_sd={name: plant_sd * getattr(site.plant, name) for name in plant},
        )
        return estimate_saving(readings, fit=fit)["saving"]["margins"]["parameters"]

    assert 2 * compute_margin(0.01, 0.01) < min(
        compute_margin(0.5, 0.01), compute_margin(0.01, 0.5)
    )
    with np.errstate(over="raise"):
        assert np.isfinite(compute_margin(1e4, 0.01))


def test_estimate_expected_saving_without_meter_has_no_percentage():
    estimate = estimate_saving([replace(reading, meters={}) for reading in simulate_logs()])
    assert estimate["saving"]["share"] is None
    assert "baseline_unmetered" in get_warning_codes(estimate)


def test_estimate_expected_saving_puts_sensed_vacant_zone_in_standby():
    site = build_site(comfort={"standby_c": [19, 27]})
    present, vacant = (
        estimate_saving(
            [
                replace(r, zones=r.zones | {"occupancy": r.zones["occupancy"] * [share, 1]})
                for r in simulate_logs()
            ],
            site,
        )["saving"]
        for share in (1, 0)
    )
    assert vacant["measures"]["schedule"] > present["measures"]["schedule"] + 0.05 * present["cost"]


def test_estimate_expected_saving_with_most_energy_unmetered_has_no_percentage():
    zones = logged.build_document(logged.TRUE_THERMAL)["zones"]
    site = build_site(zones=[zone | {"reheat": "gas", "reheat_max_kw": 20} for zone in zones])
    readings = [
        replace(r, zones=r.zones | {"reheat_kw": np.full(2, 10.0)}) for r in simulate_logs()
    ]
    estimate = estimate_saving(readings, site)
    assert abs(estimate["meters"]["electric_kw"]["nmbe_percent"]) < 10
    assert estimate["saving"]["share"] is None
    assert "baseline_unmetered" in get_warning_codes(estimate)


def test_estimate_expected_saving_adds_undocumented_hvac_to_both_runs():
    site, readings = build_site(), simulate_logs()
    own = estimate_saving(readings)
    learned = replace(site.learned, meters={"electric_kw": MeterModel(hvac_ratio=3.0)})
    tripled = [
        replace(r, meters=r.meters | {"electric_kw": 3 * r.meters["electric_kw"]}) for r in readings
    ]
    estimate = estimate_saving(tripled, replace(site, learned=learned))
    own_kwh, meter = own["bms"]["electric_kwh"], estimate["meters"]["electric_kw"]
    assert estimate["bms"]["electric_kwh"] == pytest.approx(meter["metered_kwh"], rel=0.02)
    assert estimate["plan"]["undocumented_electric_kwh"] == pytest.approx(2 * own_kwh, abs=0.001)
    assert estimate["saving"]["energy"]["cost"] == pytest.approx(
        own["saving"]["energy"]["cost"], rel=0.05
    )
    assert abs(meter["nmbe_percent"]) < 2
