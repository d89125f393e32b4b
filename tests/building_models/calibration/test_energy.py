"""Fits that must get the energy right: disturbed zones, meters, radiators and other seasons."""

from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pytest

from building_models.calibration import Fit, calibrate, calibrated
from building_models.calibration.meter_fit import compute_logged_loads, fit_plant
from building_models.calibration.prediction import add_load_estimates
from building_models.calibration.run import add_served_setpoints
from building_models.calibration.trend_logs import resample_trend_logs
from building_models.measurements.setpoint_tracking import SentSetpoints
from building_models.thermal.hvac_power import compute_electric_kw
from tests.building_models.builders import has_warning, make_regular_series, make_site, make_time
from tests.building_models.calibration.simulated_logs import (
    BOX,
    COIL,
    DOCUMENTED,
    PLANT,
    RATING_KW,
    SHARED,
    SPAN,
    TRUE,
    TRUE_THERMAL,
    WINTER,
    calibrate_summer,
    get_summer_logs,
    get_winter_logs,
    rewrite_readings,
    simulate_logs,
)

GAS_COIL = COIL | {"reheat": "gas"}
EMPTY_FIT = Fit(zone_ids=(), zones={}, wall_ids=(), wall_kw_k=np.empty(0))
CONDUCTANCE = "outdoor_conductance_kw_k"


def restore(site, result):
    return calibrated(site, Fit.from_parts(*result.fit.to_parts()))


@cache
def get_gas_logs():
    site = make_site(GAS_COIL | {"thermal": TRUE_THERMAL}, PLANT, **SHARED)
    return simulate_logs(site, 11, colder_k=18)


def calibrate_valves(output, gas_factor=1.0, base_kw=0.0):
    """The true coils give `output` times their documented rating at full valve."""
    posted, readings = get_gas_logs()
    readings = rewrite_readings(
        readings,
        ["reheat_kw"],
        zones=lambda reading: {"reheat_percent": 100 * reading.zones["reheat_kw"] / RATING_KW},
        meters=lambda reading: {"gas_kw": gas_factor * reading.meters["gas_kw"] + base_kw},
    )
    coil = GAS_COIL | {"reheat_max_kw": RATING_KW / output}
    site = make_site(coil, {"max_flow_kg_s": 2.4}, **SHARED)
    return site, calibrate(site, site, readings, posted, SPAN)


def test_calibrate_under_tight_thermostat_with_unlogged_gains():
    """Temperature errors alone are least with a huge capacity and no conductance."""
    band = {"occupied_c": [21, 22], "unoccupied_c": [21, 22]}
    true_site = make_site(COIL | {"thermal": TRUE_THERMAL}, PLANT, comfort=band, **SHARED)
    rng = np.random.default_rng(0)
    gains = {
        zone: {
            "extra_gain_kw": make_regular_series(
                rng.uniform(0, 1.5, 70).tolist(), make_time(-24), 300
            )
        }
        for zone in true_site.zone_ids
    }
    posted, readings = simulate_logs(true_site, 12, colder_k=18, zones=gains)
    weather = {key: series for key, series in posted.items() if key[1] is None}
    result = calibrate(WINTER, WINTER, readings, weather, SPAN)
    assert not result.fit.zones["at_bound"].any()
    assert (result.fit.zones["air_capacity_kj_k"] < 5 * true_site.thermal.air_capacity_kj_k).all()
    assert result.fit.zones[CONDUCTANCE] == pytest.approx(0.2, rel=0.35)
    errors_kw = result.report["closed_loop_error"]["reheat_kw"]
    assert errors_kw["fit"] < errors_kw["same_as_yesterday"]


def test_add_load_estimates_removes_constant_gain_error():
    posted, readings = get_summer_logs()
    logs = resample_trend_logs(TRUE, readings, posted, SPAN)
    wrong = replace(TRUE, thermal=replace(TRUE.thermal, base_gain_kw=TRUE.thermal.base_gain_kw - 1))
    load_kw = add_load_estimates(wrong, logs).exposure.extra_kw
    assert not load_kw[:, logs.day == logs.day[0]].any()
    assert load_kw[:, -1] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("output", [0.4, 1.6])
def test_calibrate_gas_meter_sets_valve_heat(output):
    site, result = calibrate_valves(output)
    model = restore(site, result)
    assert model.thermal.outdoor_conductance_kw_k == pytest.approx(0.2, rel=0.2)
    assert result.fit.zones["heat_supply"][:, 2] == pytest.approx(output, rel=0.05)
    gas = result.report["meters"]["gas_kw"]
    assert gas["hvac_ratio"] == 1
    assert abs(gas["fit"]["nmbe_percent"]) < 5


def test_calibrate_separates_other_gas_load():
    site, result = calibrate_valves(1.0, base_kw=2.0)
    other_kw, *weather_slopes = restore(site, result).learned.meters["gas_kw"].other_load
    assert other_kw.mean() == pytest.approx(2.0, rel=0.2)
    assert not np.any(weather_slopes)
    series = result.report["meters"]["gas_kw"]["series"]
    assert series["modelled_kw"] == pytest.approx(series["metered_kw"], abs=2.0)


def test_fit_plant_gives_no_base_load_for_noisy_constant_heat():
    """Noise in heat that never nears zero would make a free regression's intercept half the gas."""
    posted, readings = get_gas_logs()
    site = make_site(GAS_COIL, PLANT, **SHARED)
    logs = resample_trend_logs(site, readings, posted, SPAN)
    heat_kw = 5 + np.sin(logs.day)
    logs = replace(logs, signals={**logs.signals, "gas_kw": 2 * 1.25 * heat_kw[None]})
    logged_kw = heat_kw + np.random.default_rng(0).normal(0, 1, (2, len(heat_kw)))
    loads = compute_logged_loads(site, logs, logged_kw)
    fit = fit_plant(EMPTY_FIT, site, site, logs, loads, logs.day > 0).fit
    assert abs(fit.meters["gas_kw"].other_load[0].mean()) < 0.05 * 2.5 * heat_kw.mean()


def test_calibrate_reports_meter_that_serves_more_zones():
    site, result = calibrate_valves(1.0, gas_factor=4.0)
    model = restore(site, result)
    assert model.learned.meters["gas_kw"].hvac_ratio * model.plant.gas_per_heat == pytest.approx(
        4 * 1.25, rel=0.2
    )
    assert model.plant.gas_per_heat == pytest.approx(1.25, rel=0.2)
    assert model.thermal.outdoor_conductance_kw_k == pytest.approx(0.2, rel=0.3)
    assert result.report["verdict"] == "usable"
    assert has_warning(result.report["warnings"], "gas_kw", "probably serves more")


def test_calibrate_open_valves_give_no_heat_with_boiler_off():
    posted, readings = get_summer_logs()
    readings = rewrite_readings(
        readings,
        ["reheat_kw"],
        zones=lambda reading: {"reheat_percent": np.full(2, 60.0 * (reading.time.hour > 7))},
    )
    site = make_site(BOX | {"reheat": "gas"}, {"max_flow_kg_s": 2.4}, **SHARED)
    result = calibrate(site, site, readings, posted, SPAN)
    assert result.report["closed_loop_error"]["reheat_kw"]["mean"] < 0.05
    assert result.fit.zones["heat_supply"][:, 0] == pytest.approx(1, abs=0.3)


def test_calibrate_meter_in_wrong_unit_keeps_documented_plant():
    result = calibrate_summer(
        rewrite_readings(
            get_summer_logs()[1], meters=lambda r: {"electric_kw": r.meters["electric_kw"] / 20}
        )
    )
    assert "cooling_cop" in result.report["plant_at_bound"]
    assert restore(DOCUMENTED, result).plant.cooling_cop == DOCUMENTED.plant.cooling_cop
    assert result.report["verdict"] == "poor"
    assert "misses electric_kw" in result.report["next_step"]


def test_calibrate_parameter_at_bound_is_poor():
    site = make_site(BOX | {"area_m2": 8}, {"max_flow_kg_s": 2.4}, **SHARED)
    posted, readings = get_summer_logs()
    result = calibrate(site, site, readings, posted, SPAN)
    assert CONDUCTANCE in result.report["zones"]["east"]["at_bound"]
    assert result.report["zones"]["east"]["verdict"] == "poor"
    assert has_warning(result.report["warnings"], CONDUCTANCE, "physical limit", "floor area")


@pytest.mark.parametrize("terminal", ["radiator", "single_duct"])
def test_calibrate_detects_radiators(terminal):
    box = BOX | {"min_flow_kg_s": 0.3, "reheat_max_kw": RATING_KW, "thermal": TRUE_THERMAL}
    comfort = {"unoccupied_c": [19, 30]}
    true_site = make_site(box | {"terminal": terminal}, PLANT, comfort=comfort, **SHARED)
    posted, readings = simulate_logs(true_site, 6, colder_k=22)

    def read_zones(reading):
        """A reheat valve stands wide open while it has no air."""
        flow, percent = reading.zones["flow_kg_s"], 100 * reading.zones["reheat_kw"] / RATING_KW
        if terminal == "single_duct":
            return {
                "reheat_percent": np.where(flow < 0.3, 100, percent),
                "flow_kg_s": flow * (flow >= 0.3),
            }
        return {"reheat_percent": percent}

    readings = rewrite_readings(readings, ["reheat_kw"], zones=read_zones)
    model = restore(WINTER, calibrate(WINTER, WINTER, readings, posted, SPAN))
    is_radiator = terminal == "radiator"
    assert (np.isinf(model.boxes.max_discharge_temp_c) == is_radiator).all()
    assert ((model.thermal.profiles.coil_flow_kg_s == 0) == is_radiator).all()


def test_resample_trend_logs_zeroes_airflow_read_with_fan_off():
    posted, readings = get_summer_logs()

    def is_running(reading):
        return reading.zones["flow_kg_s"].any()

    offset = rewrite_readings(
        readings,
        zones=lambda r: {"flow_kg_s": np.where(is_running(r), r.zones["flow_kg_s"], [0.05, 0])},
        handlers=lambda r: {"running": np.array([float(is_running(r))])},
    )
    expected, actual = (
        resample_trend_logs(DOCUMENTED, r, posted, SPAN) for r in (readings, offset)
    )
    assert actual.learned.fan_off_flow_kg_s == pytest.approx([0.05, 0])
    np.testing.assert_allclose(actual.flow_kg_s, expected.flow_kg_s, atol=1e-6)


def test_calibrate_pools_conductance_from_another_season():
    """With the outdoor air near room temperature all the time, only winter can tell."""
    posted, readings = get_winter_logs()
    offset = timedelta(days=182)
    earlier = [replace(reading, time=reading.time - offset) for reading in readings]
    winter = calibrate(WINTER, WINTER, earlier, {}, (SPAN[0] - offset, SPAN[0]))
    true_site = make_site(COIL | {"thermal": TRUE_THERMAL}, PLANT, **SHARED)
    constant = make_regular_series([23.0] * 240, make_time(-24))
    posted, readings = simulate_logs(true_site, 6, outdoor_temp_c=constant)
    readings = rewrite_readings(readings, ["outdoor_temp_c"])
    alone, pooled = (
        calibrate(WINTER, in_use, readings, posted, SPAN).report["zones"]["east"]
        for in_use in (WINTER, restore(WINTER, winter))
    )
    pooled_sd, alone_sd = (
        z["thermal_sd"][CONDUCTANCE] / z["thermal"][CONDUCTANCE] for z in (pooled, alone)
    )
    assert pooled_sd < alone_sd
    assert abs(pooled["thermal"][CONDUCTANCE] - 0.2) < abs(alone["thermal"][CONDUCTANCE] - 0.2)


def test_calibrate_keeps_summer_cop_in_winter():
    summer = restore(WINTER, calibrate_summer())
    posted, readings = get_winter_logs()
    winter = restore(WINTER, calibrate(WINTER, summer, readings, posted, SPAN))
    assert winter.plant.cooling_cop == pytest.approx(PLANT["cooling_cop"], rel=0.05)


def test_calibrate_weights_served_setpoint_moves():
    posted, readings = get_winter_logs()
    served = [
        SentSetpoints(
            make_time(hour),
            make_time(hour + 14),
            active=True,
            zones={
                "heating_setpoint_c": np.full(2, heating_c),
                "cooling_setpoint_c": np.full(2, 30.0),
            },
        )
        for day in range(10)
        for hour, heating_c in ((24 * day + 8, 21.0), (24 * day + 18, 15.0))
    ]
    plain, excited = (
        calibrate(WINTER, WINTER, readings, posted, SPAN, served_setpoints=s) for s in ((), served)
    )
    assert (plain.report["setpoint_moves"], excited.report["setpoint_moves"]) == (0, 2 * 19)
    plain_sd, excited_sd = (r.report["zones"]["east"]["thermal_sd"] for r in (plain, excited))
    assert excited_sd["air_capacity_kj_k"] < plain_sd["air_capacity_kj_k"]


def test_add_served_setpoints_fills_outdoor_airflow_while_active():
    posted, readings = get_summer_logs()
    logs, intake = resample_trend_logs(TRUE, readings, posted, SPAN), np.array([0.2])
    served = [
        SentSetpoints(make_time(hour), make_time(99), active, {}, {"outdoor_air_kg_s": intake})
        for hour, active in ((24, True), (48, False))
    ]
    filled = add_served_setpoints(logs, served).signals["outdoor_air_kg_s"]
    assert filled[~np.isnan(filled)].tolist() == [0.2] * logs.steps_per_day


def test_calibrated_accepts_fit_without_newer_fields():
    arrays, metadata = calibrate_summer().fit.to_parts()
    newer = ("covariance", "at_bound", "season_", "heat_supply", "fan_off", "radiator", "peak_")
    arrays = {
        name: values
        for name, values in arrays.items()
        if not any(part in name for part in (*newer, "handler_sd", "meters"))
    }
    del metadata["hvac_ratios"]
    model = calibrated(DOCUMENTED, Fit.from_parts(arrays, metadata))
    assert model.thermal.outdoor_conductance_kw_k == pytest.approx(arrays[f"zones.{CONDUCTANCE}"])
    assert model.boxes.reheat_max_kw == pytest.approx(DOCUMENTED.boxes.reheat_max_kw)
    assert (
        calibrate_summer(in_use=model).report["meters"]["electric_kw"]["in_use"]["cv_rmse_percent"]
        < 30
    )


def test_fit_plant_recovers_no_load_shares_and_latent_weight():
    posted, readings = get_summer_logs()
    logs = resample_trend_logs(DOCUMENTED, readings, posted, SPAN)
    logs = replace(logs, dew_point_c=np.where(logs.day % 2, 20.0, 5.0))
    loads = compute_logged_loads(DOCUMENTED, logs)
    expected = {"fan_no_load_share": 0.1, "cooling_no_load_share": 0.2, "latent_weight": 0.3}
    plant = TRUE.plant.apply_fitted_values({k: np.array([v]) for k, v in expected.items()})
    metered = {"electric_kw": compute_electric_kw(plant, loads)[None]}
    logs = replace(logs, signals={**logs.signals, **metered})
    fit = fit_plant(EMPTY_FIT, DOCUMENTED, DOCUMENTED, logs, loads, logs.day > 0).fit
    assert {name: fit.handlers[name][0] for name in expected} == pytest.approx(expected, abs=0.04)
