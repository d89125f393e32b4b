"""Fits that use an air handler's duct pressure and outdoor airflow sensors."""

import numpy as np
import pytest

from building_models.calibration import Fit, calibrated
from building_models.thermal.hvac_power import compute_fan_kw, get_fan_curve
from tests.building_models.builders import make_site
from tests.building_models.calibration.simulated_logs import (
    BOX,
    DOCUMENTED,
    SHARED,
    calibrate_summer,
    get_summer_logs,
    rewrite_readings,
)


def get_pressure_pa(reading):
    return 100.0 if reading.time.day % 3 == 0 else 375.0


def compute_true_fan_kw(flow_share, pressure_pa):
    return 4 * flow_share * (0.4 * pressure_pa / 375 + 0.6 * flow_share)


def test_calibrate_fits_fan_power_to_airflow_and_pressure():
    def read_meter(reading):
        share = reading.zones["flow_kg_s"].sum() / 2.4
        change_kw = compute_true_fan_kw(share, get_pressure_pa(reading)) - 4 * share**2
        return {"electric_kw": reading.meters["electric_kw"] + change_kw}

    readings = rewrite_readings(
        get_summer_logs()[1],
        meters=read_meter,
        handlers=lambda reading: {
            "duct_pressure_setpoint_pa": np.array([get_pressure_pa(reading)])
        },
    )
    fit = Fit.from_parts(*calibrate_summer(readings).fit.to_parts())
    site = make_site(BOX, {"max_flow_kg_s": 2.4, "duct_pressure_range_pa": [100, 375]}, **SHARED)
    plant = calibrated(site, fit).plant
    pressures_pa = np.array([[100.0, 375.0]])
    low_kw, high_kw = compute_fan_kw(plant, np.array([[0.5]]), pressures_pa)[0]
    assert high_kw - low_kw == pytest.approx(
        np.ptp(compute_true_fan_kw(0.5, pressures_pa)), rel=0.3
    )
    assert get_fan_curve(plant)[1] < 0.4 * plant.fan_linear_share


def test_calibrate_measured_intake_replaces_only_the_default():
    readings = rewrite_readings(
        get_summer_logs()[1], handlers=lambda _: {"outdoor_air_kg_s": np.array([0.15])}
    )
    fit = calibrate_summer(readings).fit
    plant = calibrated(DOCUMENTED, fit).plant
    assert plant.min_outdoor_air_kg_s == pytest.approx([0.15])
    assert not plant.has_default_intake.any()
    given = make_site(BOX, {"max_flow_kg_s": 2.4, "min_outdoor_air_kg_s": 0.3}, **SHARED)
    assert calibrated(given, fit).plant.min_outdoor_air_kg_s == pytest.approx([0.3])
