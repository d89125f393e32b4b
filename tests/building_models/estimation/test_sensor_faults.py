"""Fault detection for sensors other than zone temperatures."""

import numpy as np
import pytest

from building_models.estimation.estimator import estimate_state
from building_models.estimation.sensor_checks import check_other_fields
from building_models.estimation.sensor_faults import iter_field_faults
from building_models.estimation.state import Fault, State
from building_models.measurements.measured_series import build_measured_series
from tests.building_models.builders import (
    make_constant_series,
    make_forecasts,
    make_reading,
    make_site,
    make_time,
)

SITE = make_site()
ZONES = ("co2_ppm", "humidity_percent", "mass_temp_c", "flow_kg_s")
POSTED = make_forecasts(SITE, outdoor_temp_c=make_constant_series(30))


def detect_faults(name, values, posted=POSTED, first_hour=0, **other_fields):
    """Return the faults after hourly `values`, with the state serialized between readings."""
    state = State.create_initial(SITE, make_time(first_hour))
    for hour, value in enumerate(values, start=first_hour):
        sent = (
            make_reading(SITE, hour, east={name: value} | other_fields) if name in ZONES else None
        )
        sent = sent or make_reading(SITE, hour, {name: value})
        state, [filtered] = check_other_fields(
            SITE, State.from_parts(*state.to_parts()), [sent], posted
        )
    faults = [fault for _, fault, _ in iter_field_faults(SITE, state, sent.time)]
    assert (filtered.has_field(name) and not np.isnan(filtered.get_raw_values(name)[0])) == (
        not faults
    )
    return faults


@pytest.mark.parametrize(
    ("name", "values", "faults"),
    [
        ("outdoor_temp_c", [34] * 24, []),
        ("outdoor_temp_c", [20, 20.1] * 6, []),
        ("outdoor_temp_c", [20] * 7, [Fault.STUCK]),
        ("outdoor_temp_c", [30, 5], [Fault.OFF_FORECAST]),
        ("outdoor_temp_c", [5, 5, 30], []),
        ("solar_w_m2", [0] * 20, []),
        ("solar_w_m2", [400] * 49, [Fault.STUCK]),
        ("site_kw", [40] * 49, [Fault.STUCK]),
        ("gas_kw", [0] * 60, []),
        ("electric_kw", [5, 250], [Fault.SPIKE]),
        ("humidity_percent", [80] * 97, [Fault.STUCK]),
        ("mass_temp_c", [22, 0, 0], [Fault.SPIKE]),
        ("mass_temp_c", [22, 5, 5.5], []),
        ("flow_kg_s", [0.1] * 100, []),
        ("co2_ppm", [1500, 1520, 1490, 1510], [Fault.HIGH_WHEN_EMPTY]),
        ("co2_ppm", [1500, 1440, 1385, 1335, 1290], []),  # airing out with the fan off
        ("co2_ppm", [1500] * 4 + [600], []),
    ],
)
def test_check_other_fields_flags_only_implausible_sequences(name, values, faults):
    assert detect_faults(name, values) == faults


def test_check_other_fields_accepts_high_co2_when_occupied():
    assert detect_faults("co2_ppm", [1500] * 5, first_hour=9) == []
    assert detect_faults("co2_ppm", [1500] * 5, occupied=True) == []


def test_check_other_fields_outdoor_temp_without_forecast():
    assert detect_faults("outdoor_temp_c", [-40, -41], posted={}) == []
    assert detect_faults("outdoor_temp_c", [-63.5], posted={}) == [Fault.ABSURD]
    assert detect_faults("outdoor_temp_c", [25, -63.5, -63.5], posted={}) == [Fault.SPIKE]


def test_estimate_ignores_invalid_power():
    def run_estimator(meters):
        sent = [{"site_kw": 40, "electric_kw": 5}, meters]
        readings = [make_reading(SITE, n / 4, values, east=22) for n, values in enumerate(sent)]
        return estimate_state(SITE, None, readings, POSTED, make_time(0.25))

    with_outlier, without_power = (
        run_estimator({"site_kw": 999, "electric_kw": 1e6}),
        run_estimator({}),
    )
    np.testing.assert_equal(with_outlier.load_errors, without_power.load_errors)


def test_state_records_are_remapped_and_optional():
    state = estimate_state(
        SITE, None, [make_reading(SITE, 0, west={"co2_ppm": 5})], POSTED, make_time(0)
    )
    changed = make_site(ids=("west", "new", "east"))
    [(_, _, zones)] = iter_field_faults(changed, state.remap_to_site(changed), make_time(0))
    assert list(zones) == ["west"]
    arrays, notes = state.to_parts()
    del arrays["record.co2_ppm"], notes["handler_ids"]
    old = State.from_parts(arrays, notes)
    assert estimate_state(SITE, old, [], POSTED, make_time(0)).temp_c == pytest.approx(state.temp_c)


def test_measured_series_drops_sensor_far_from_forecast():
    for outdoor_c, is_valid in [(26, True), (-63.5, False)]:
        readings = [make_reading(SITE, hour, {"outdoor_temp_c": outdoor_c}) for hour in (0, 1)]
        assert bool(build_measured_series(SITE, readings, posted=POSTED)) == is_valid
