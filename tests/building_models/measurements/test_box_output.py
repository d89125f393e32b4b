"""A box's airflow and reheat, from whichever sensors it has."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from building_models.measurements.box_output import estimate_airflow_kg_s, estimate_reheat_kw
from building_models.measurements.readings import get_valid_values
from building_models.site.site import CalibratedParameters
from tests.building_models.builders import make_reading, make_site

SITE = make_site({"reheat_max_kw": 6}, ids=("east",))
TEN_K_KW = 1.012 * 0.2 * 10


def make_field_getter(east, **handler):
    sent = make_reading(SITE, 0, {"air_handlers": {"ahu": handler}}, east=east)
    return partial(get_valid_values, SITE, sent)


def compute_reheat(east, site=SITE, **handler):
    return estimate_reheat_kw(
        site, make_field_getter({"flow_kg_s": 0.2} | east, **handler), np.array([13.0]), 5.0
    )[0]


@pytest.mark.parametrize(
    ("east", "kw"),
    [
        ({"discharge_temp_c": 25}, TEN_K_KW),
        ({"reheat_percent": 50}, 3),
        ({"discharge_temp_c": 25, "reheat_percent": 90}, TEN_K_KW),
        ({"discharge_temp_c": 25, "reheat_percent": 90, "reheat_kw": 1.5}, 1.5),
        ({"discharge_temp_c": 17, "reheat_percent": 0}, 0),  # the duct's warmth
        ({"discharge_temp_c": 15.4}, 0),  # the sensor's error
        ({"discharge_temp_c": 40, "reheat_percent": 100, "flow_kg_s": 0}, 0),
        ({}, np.nan),
    ],
)
def test_estimate_reheat_uses_best_available_sensor(east, kw):
    assert compute_reheat(east, supply_temp_c=15) == pytest.approx(kw, nan_ok=True)


@pytest.mark.parametrize(
    ("terminal", "coil_kg_s", "inlet_c"),
    [("series_fan", 0.6, (0.2 * 15 + 0.4 * 21) / 0.6), ("parallel_fan", 0.5, (3 + 0.3 * 21) / 0.5)],
)
def test_estimate_reheat_counts_box_fan_air(terminal, coil_kg_s, inlet_c):
    east = {"discharge_temp_c": 25, "reheat_percent": 50, "temp_c": 21}
    site = make_site({"terminal": terminal})
    expected_kw = 1.012 * coil_kg_s * (25 - inlet_c)
    assert compute_reheat(east, site, supply_temp_c=15) == pytest.approx(expected_kw)
    assert compute_reheat(east | {"flow_kg_s": 0}, site, supply_temp_c=15) == pytest.approx(3)


def test_estimate_reheat_of_radiator_ignores_air_and_follows_heat_supply():
    learned = CalibratedParameters(heat_supply=np.tile([1, 1, 0.8, 0.4, 0], (2, 1)))
    site = replace(make_site({"terminal": "radiator"}), learned=learned)
    east = {"discharge_temp_c": 15, "reheat_percent": 50}
    assert compute_reheat(east, site, supply_temp_c=15) == pytest.approx(0.6 * 3)
    assert compute_reheat(east | {"flow_kg_s": 0}, site) == pytest.approx(0.6 * 3)


def test_estimate_reheat_without_supply_sensor_uses_setpoint():
    assert compute_reheat({"discharge_temp_c": 23}) == pytest.approx(TEN_K_KW)


def test_estimate_reheat_uses_fitted_offset_and_valve_curve():
    learned = CalibratedParameters(discharge_offset_k=2.0, valve_scale=0.8, valve_exponent=0.5)
    site = replace(SITE, learned=learned)
    assert compute_reheat({"discharge_temp_c": 27}, site, supply_temp_c=15) == pytest.approx(
        TEN_K_KW
    )
    assert compute_reheat({"reheat_percent": 25}, site) == pytest.approx(0.8 * 6 * 0.5)


@pytest.mark.parametrize(
    ("east", "running", "kg_s"),
    [
        ({"damper_percent": 50}, True, 0.3),
        ({"damper_percent": 50}, False, 0),
        ({"damper_percent": 50, "flow_kg_s": 0.2}, True, 0.2),
    ],
)
def test_estimate_airflow_from_meter_or_damper_and_fan(east, running, kg_s):
    assert estimate_airflow_kg_s(SITE, make_field_getter(east, running=running))[
        0
    ] == pytest.approx(kg_s)


@pytest.mark.parametrize(("fan_percent", "kg_s"), [(0, 0), (60, 0.1)])
def test_estimate_airflow_ignores_offset_at_zero_fan_speed(fan_percent, kg_s):
    site = replace(SITE, learned=CalibratedParameters(fan_off_flow_kg_s=0.1))
    get_values = make_field_getter({"flow_kg_s": 0.1}, fan_percent=fan_percent)
    assert estimate_airflow_kg_s(site, get_values)[0] == pytest.approx(kg_s)
