"""Fits to what an ordinary BMS logs: valves, dampers, discharge air and the site's meter."""

from dataclasses import replace

import numpy as np
import pytest

from building_models.calibration import Fit, calibrate, calibrated
from building_models.estimation.meter_errors import compute_weather_terms
from tests.building_models.builders import has_warning, make_site, make_time
from tests.building_models.calibration.simulated_logs import (
    BOX,
    COIL,
    DAYS,
    DOCUMENTED,
    RATING_KW,
    SHARED,
    SPAN,
    TRUE,
    TRUE_THERMAL,
    WINTER,
    assert_predicts_well,
    calibrate_summer,
    get_summer_logs,
    get_winter_logs,
    rewrite_readings,
    simulate_logs,
)

CP = 1.006
OFFSETS_K = np.array([0.8, -0.6])


def calibrate_winter(drop=(), **overrides):
    truth, readings = get_winter_logs()
    return calibrate(
        WINTER, WINTER, rewrite_readings(readings, ("reheat_kw", *drop), **overrides), truth, SPAN
    )


def get_learned(result, site=WINTER):
    return calibrated(site, Fit.from_parts(*result.fit.to_parts())).learned


def read_valve(reading):
    """It opens quickly, as most do: half the heat at a quarter of its travel."""
    return {"reheat_percent": 100 * (reading.zones["reheat_kw"] / RATING_KW) ** 2}


def read_discharge(reading):
    flow, heat_kw = reading.zones["flow_kg_s"], reading.zones["reheat_kw"]
    air_c = reading.supply_temp_c + heat_kw / (CP * np.maximum(flow, 1e-3))
    return {"discharge_temp_c": np.where(flow > 0.01, air_c, reading.zones["temp_c"]) + OFFSETS_K}


def read_valve_and_discharge(reading):
    return read_valve(reading) | read_discharge(reading)


def test_calibrate_recovers_offset_and_valve_curve_from_discharge_air():
    result = calibrate_winter(zones=read_valve_and_discharge)
    assert_predicts_well(result)
    assert get_learned(result).discharge_offset_k == pytest.approx(OFFSETS_K, abs=0.1)
    assert get_learned(result).valve_exponent == pytest.approx(0.5, abs=0.1)
    assert get_learned(result).valve_scale == pytest.approx(1, abs=0.15)


def test_calibrate_with_discharge_temperature_only():
    result = calibrate_winter(zones=read_discharge)
    assert_predicts_well(result)
    assert get_learned(result).discharge_offset_k == pytest.approx(OFFSETS_K, abs=0.1)


def test_calibrate_recovers_valve_curve_without_discharge_air():
    result = calibrate_winter(zones=read_valve)
    assert_predicts_well(result)
    assert get_learned(result).valve_exponent == pytest.approx(0.5, abs=0.15)


def test_calibrate_reports_valve_logged_as_fraction():
    full_kw = max(reading.zones["reheat_kw"].max() for reading in get_winter_logs()[1])
    result = calibrate_winter(
        zones=lambda reading: {"reheat_percent": reading.zones["reheat_kw"] / full_kw}
    )
    assert has_warning(
        result.report["warnings"], "reheat_percent never exceeds 1", "Multiply it by 100"
    )


def test_calibrate_with_change_of_value_valve_keeps_all_days():
    last, following = (
        np.full(2, np.nan),
        iter([*get_winter_logs()[1][1:], get_winter_logs()[1][-1]]),
    )

    def read_changed_valve(_):
        percent = read_valve(next(following))["reheat_percent"]  # A move is stamped as it is made.
        moved, last[:] = percent != last, percent
        return {"reheat_percent": np.where(moved, percent, np.nan)}

    result = calibrate_winter(zones=read_changed_valve)
    assert_predicts_well(result)
    assert result.report["days_fitted"] + result.report["days_held_out"] == 11


def test_calibrate_without_coil_signal_fits_unheated_steps():
    result = calibrate_winter()
    assert result.fit.zone_ids == ("east", "west")
    assert result.report["verdict"] != "good"
    assert "Log reheat_percent or discharge_temp_c" in result.report["zones"]["east"]["next_step"]


def test_calibrate_imputes_supply_temperature_from_discharge_air():
    truth, readings = simulate_logs(
        make_site(COIL | {"thermal": TRUE_THERMAL}, {"supply_temp_c": 16}, **SHARED), 6
    )
    readings_without_supply = rewrite_readings(
        readings, ("reheat_kw", "supply_temp_c"), zones=read_valve_and_discharge
    )
    with_sensor, imputed = (
        calibrate(WINTER, WINTER, variant, truth, SPAN)
        for variant in (readings, readings_without_supply)
    )
    assert not has_warning(imputed.report["warnings"], "supply_temp_c")
    name = "outdoor_conductance_kw_k"
    assert imputed.fit.zones[name] == pytest.approx(with_sensor.fit.zones[name], rel=0.05)


@pytest.mark.parametrize("status", [True, False], ids=["fan status", "supply air only"])
def test_calibrate_imputes_airflow_from_damper_and_fan_status(status):
    def is_on(reading):
        return reading.zones["flow_kg_s"].any()

    def read_damper(reading):
        return {"damper_percent": np.where(is_on(reading), reading.zones["flow_kg_s"] / 0.012, 100)}

    def read_handler(reading):
        if status:
            return {"running": np.array([float(is_on(reading))])}
        return {"supply_temp_c": np.where(is_on(reading), reading.supply_temp_c, 23)}

    result = calibrate_summer(
        rewrite_readings(
            get_summer_logs()[1], ["flow_kg_s"], zones=read_damper, handlers=read_handler
        )
    )
    assert_predicts_well(result)
    assert "only estimated" in result.report["next_step"]


def test_calibrate_imputes_weather_from_forecast():
    truth, readings = get_summer_logs()
    minimal = rewrite_readings(readings, ["outdoor_temp_c"])
    assert_predicts_well(calibrate(DOCUMENTED, DOCUMENTED, minimal, truth, SPAN))
    every_third_hour = [reading if n % 6 == 0 else minimal[n] for n, reading in enumerate(readings)]
    sun = {key: series for key, series in truth.items() if key[0] == "solar_w_m2"}
    assert_predicts_well(calibrate(DOCUMENTED, DOCUMENTED, every_third_hour, sun, SPAN))


def test_calibrate_accepts_coarse_temperature_sensor():
    site = make_site(BOX, comfort={"occupied_c": [22, 23], "unoccupied_c": [22, 23]}, **SHARED)
    truth, readings = simulate_logs(site, 6, colder_k=12)
    coarse = rewrite_readings(
        readings, zones=lambda reading: {"temp_c": reading.zones["temp_c"].round()}
    )
    result = calibrate(site, site, coarse, truth, SPAN)
    assert not has_warning(result.report["warnings"], "stuck")


def compute_other_load_kw(reading):
    """Lights by the hour on weekdays, and a chiller for the server room."""
    time = reading.time - (make_time(0.25) - make_time(0))
    lights_kw = 12 * (time.weekday() < 5 and 7 <= time.hour < 19)
    return 5 + lights_kw + 0.3 * max(reading.meters["outdoor_temp_c"] - 18, 0)


def read_site_meter(reading):
    return {"site_kw": reading.meters["electric_kw"] + compute_other_load_kw(reading)}


def test_calibrate_separates_hvac_from_site_meter():
    no_load = {"fan_no_load_share": np.array([0.03]), "cooling_no_load_share": np.array([0.12])}
    _, readings = simulate_logs(replace(TRUE, plant=TRUE.plant.apply_fitted_values(no_load)), DAYS)
    result = calibrate_summer(rewrite_readings(readings, ["electric_kw"], meters=read_site_meter))
    separated = calibrated(DOCUMENTED, result.fit)
    # The submeter that the fit never had says how well it knows the HVAC's power.
    errors_kw = [
        calibrate_summer(readings, site).report["power_error_kw"]["electric"]["in_use"]
        for site in (separated, DOCUMENTED)
    ]
    assert errors_kw[0] < errors_kw[1] / 2


def test_calibrate_fits_other_load_by_hour_and_weather():
    table = get_learned(
        calibrate_summer(rewrite_readings(get_summer_logs()[1], meters=read_site_meter)), DOCUMENTED
    ).other_load

    def forecast_kw(day, hour, outdoor_c):
        return table[:, 24 * day + hour] @ compute_weather_terms(np.array([outdoor_c]))[:, 0]

    assert forecast_kw(1, 10, 24.0) == pytest.approx(18.8, abs=1)
    assert forecast_kw(6, 10, 24.0) == pytest.approx(6.8, abs=1)
    assert forecast_kw(1, 10, 32.0) - forecast_kw(1, 10, 22.0) == pytest.approx(3, abs=1.5)


@pytest.mark.parametrize("field", ["occupancy", "occupied"])
def test_calibrate_learns_occupancy_by_hour(field):
    def read_occupancy(reading):
        count = reading.zones["occupancy"] * [1, reading.time.hour < 12]
        return {field: count if field == "occupancy" else (count > 0) * 1.0}

    by_hour = get_learned(
        calibrate_summer(
            rewrite_readings(get_summer_logs()[1], ["occupancy"], zones=read_occupancy)
        ),
        DOCUMENTED,
    ).people_by_hour
    full = DOCUMENTED.use.design_occupancy[0]
    assert by_hour[:, [24 + 10, 24 + 15]] == pytest.approx(np.array([[full, full], [full, 0]]))
