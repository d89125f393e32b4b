"""The verdicts on zones and buildings, and the faults in logs that they name."""

import numpy as np
import pytest

from building_models.calibration import Fit, TooLittleData, calibrate, calibrated
from building_models.calibration.verdicts import grade_fit
from building_models.measurements.readings import Reading
from tests.building_models.builders import has_warning, make_site
from tests.building_models.calibration.simulated_logs import (
    BOX,
    DOCUMENTED,
    SHARED,
    SPAN,
    WINTER,
    calibrate_summer,
    get_summer_logs,
    get_winter_logs,
    replace_zone_value,
    rewrite_readings,
    simulate_logs,
)


def get_zone_verdicts(result):
    return [zone["verdict"] for zone in result.report["zones"].values()]


def get_poor_fit_flags(result):
    return calibrated(DOCUMENTED, Fit.from_parts(*result.fit.to_parts())).learned.poor_fit.tolist()


def build_report(*errors_k, plant=True):
    """Each zone is its error and yesterday's, or None if it was not fitted."""
    zones = {
        f"z{n}": {
            "day_ahead_error_k": dict(
                zip(("fit", "same_as_yesterday"), errors or (None, None), strict=True)
            ),
            "thermal": errors and {},
        }
        for n, errors in enumerate(errors_k)
    }
    handlers = {"ahu": {"cooling_cop": 3}} if plant else {}
    return {"days_fitted": 16, "days_held_out": 5, "zones": zones, "air_handlers": handlers}


@pytest.mark.parametrize(
    ("errors_k", "band_k", "verdict", "expected"),
    [
        ((0.7, 1.0), 3, "good", "Nothing"),
        ((0.3, 0.1), 3, "good", "Nothing"),
        ((0.7, 0.3), 3, "usable", "Yesterday"),
        ((0.7, 1.0), 2, "usable", "quarter"),
        ((1.7, 3.0), 3, "usable", "quarter"),
        ((1.7, 1.8), 3, "poor", "too large"),
        ((2.7, 9.0), 20, "poor", "too large"),
        ((0.4, 1.0), 0, "good", "Nothing"),
        ((None, None), 3, "poor", "could not be tested"),
        (None, 3, "not_fitted", "Too little"),
    ],
)
def test_grade_fit_zone_against_band_and_persistence(errors_k, band_k, verdict, expected):
    zone = grade_fit(build_report(errors_k), band_k)["zones"]["z0"]
    assert zone["verdict"] == verdict
    assert expected in zone["next_step"]


GOOD, FAIR, BAD = (0.4, 1), (1, 2), (2.7, 1)


@pytest.mark.parametrize(
    ("report", "verdict", "expected"),
    [
        (build_report(GOOD, GOOD, FAIR), "good", "Nothing"),
        (build_report(GOOD, FAIR, FAIR), "usable", "zones 'z1', 'z2'"),
        (build_report(GOOD, plant=False), "usable", "site_kw"),
        (build_report(*[GOOD] * 9, BAD), "usable", "too large for the comfort band in zone 'z9'"),
        (build_report(*[None] * 12, *[BAD] * 8), "poor", "Too little is logged for zones 'z0'"),
    ],
)
def test_grade_fit_building_from_zones_and_plant(report, verdict, expected):
    graded = grade_fit(report)
    assert graded["verdict"] == verdict
    assert expected in graded["next_step"]
    assert sum(graded["zones_by_verdict"].values()) == len(report["zones"])


def test_calibrate_clean_logs_are_good_after_enough_days():
    truth, readings = get_winter_logs()
    result = calibrate(WINTER, WINTER, readings, truth, SPAN)
    assert (result.report["verdict"], result.report["warnings"]) == ("good", [])
    assert get_poor_fit_flags(result) == [0, 0]
    short_result = calibrate_summer(get_summer_logs()[1][: 48 * 8])
    assert get_zone_verdicts(short_result) == ["usable", "usable"]
    assert "Keep logging" in short_result.report["next_step"]


def test_calibrate_unlogged_heater_is_poor_and_uses_rules():
    by_day_k = np.random.default_rng(3).uniform(-5, 5, 32)
    readings = [
        replace_zone_value(
            reading,
            "temp_c",
            1,
            reading.zones["temp_c"][1]
            + by_day_k[reading.time.day] * np.sin(np.pi * reading.time.hour / 24),
        )
        for reading in get_summer_logs()[1]
    ]
    result = calibrate_summer(readings)
    assert get_zone_verdicts(result) == ["usable", "poor"]
    assert get_poor_fit_flags(result) == [0, 1]
    assert result.report["verdict"] == "poor"


def test_calibrate_constant_temperature_is_not_good():
    truth, readings = get_winter_logs()
    noise = np.random.default_rng(2)
    flat = rewrite_readings(readings, zones=lambda _: {"temp_c": noise.normal(23, 0.02, 2)})
    report = calibrate(WINTER, WINTER, flat, truth, SPAN).report
    assert report["verdict"] == "usable"
    assert "hardly moves" in report["next_step"]


@pytest.mark.parametrize(
    ("late_h", "zones", "expected"),
    [
        (-8, [0, 1], "zones 'east', 'west' are stamped about 8 hours earlier"),
        (5, [1], "zone 'west' are stamped about 5 hours later"),
        (1, [0, 1], "about 1 hour later"),
    ],
)
def test_calibrate_reports_temperature_clock_shift(late_h, zones, expected):
    clean = get_summer_logs()[1]
    result = calibrate_summer(
        replace_zone_value(reading, "temp_c", zones, clean[n - 2 * late_h].zones["temp_c"][zones])
        for n, reading in enumerate(clean)
        if 0 <= n - 2 * late_h < len(clean)
    )
    assert expected in result.report["next_step"]
    assert has_warning(result.report["warnings"], expected, "time zone")
    assert np.flatnonzero(get_poor_fit_flags(result)).tolist() == zones


def test_calibrate_reports_shift_against_weather_and_schedule():
    hours = [{"days": ["mon", "tue", "wed", "thu", "fri"], "start": "08:00", "end": "18:00"}]
    site = make_site(BOX, {"max_flow_kg_s": 2.4}, occupancy_schedule=hours, **SHARED)
    truth, clean = simulate_logs(site, 7)
    assert calibrate(site, site, clean, truth, SPAN).report["warnings"] == []
    late = [
        Reading(b.time, a.meters, a.zones, a.air_handlers)
        for a, b in zip(clean, clean[12:], strict=False)
    ]
    warnings = calibrate(site, site, late, truth, SPAN).report["warnings"]
    assert has_warning(warnings, "outdoor_temp_c is about 6 hours later than the posted")
    assert has_warning(warnings, "hours later than the occupancy schedule")
    assert not has_warning(warnings, "stamped")


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (1766, "like .*cfm.* taken as kg/s"),
        (833, "like .*L/s.* taken as kg/s"),
        (3000, "like .*m3/h.* taken as kg/s"),
        (100 / 1.2, "like percent taken as kg/s.*damper_percent"),
        (1 / 1766, "like kg/s taken as .*cfm"),
        (1.2 / 100, "like kg/s taken as percent"),
        (1e6, "far above the box's rating in zones 'east', 'west'\\. .*max_flow_kg_s"),
    ],
)
def test_calibrate_names_wrong_flow_unit(times, expected):
    scaled = rewrite_readings(
        get_summer_logs()[1],
        zones=lambda reading: {"flow_kg_s": times * reading.zones["flow_kg_s"]},
    )
    with pytest.raises(TooLittleData, match=expected):
        calibrate_summer(scaled)


def test_calibrate_skips_only_zone_with_wrong_flow_unit():
    result = calibrate_summer(
        replace_zone_value(r, "flow_kg_s", 0, 1766 * r.zones["flow_kg_s"][0])
        for r in get_summer_logs()[1]
    )
    assert get_zone_verdicts(result) == ["not_fitted", "usable"]
    assert "cfm" in result.report["zones"]["east"]["next_step"]
    assert sum("cfm" in warning for warning in result.report["warnings"]) == 1
    assert get_poor_fit_flags(result) == [1, 0]


def test_calibrate_outliers_and_noise_are_not_wrong_units():
    readings, noise = list(get_summer_logs()[1]), np.random.default_rng(4)
    readings[::50] = [
        replace_zone_value(reading, "flow_kg_s", 0, 65535) for reading in readings[::50]
    ]
    result = calibrate_summer(
        replace_zone_value(reading, "flow_kg_s", 1, noise.uniform(0, 0.005)) for reading in readings
    )
    assert not has_warning(result.report["warnings"], "The airflow", "rating")
    assert get_zone_verdicts(result) == ["usable", "poor"]
    assert "next to no airflow" in result.report["zones"]["west"]["next_step"]


def build_meter(cv_rmse=10, nmbe=0, hvac_ratio=1.0, graded=True, daily=60, name="gas_kw"):
    errors = {"cv_rmse_percent": cv_rmse, "daily_cv_rmse_percent": daily, "nmbe_percent": nmbe}
    return {"meters": {name: {"fit": errors, "hvac_ratio": hvac_ratio, "graded": graded}}}


@pytest.mark.parametrize(
    ("energy", "verdict", "expected"),
    [
        (build_meter(30, -10), "good", "Nothing"),
        (build_meter(31), "usable", "CV(RMSE) of 31%"),
        (build_meter(nmbe=-11), "usable", "NMBE of -11%"),
        (build_meter(81), "poor", "misses gas_kw"),
        (build_meter(141, daily=12), "usable", "CV(RMSE) of 141%"),
        (build_meter(141, nmbe=26, daily=30), "poor", "NMBE of 26%"),
        (build_meter(81, daily=12, name="electric_kw"), "poor", "misses electric_kw"),
        (build_meter(81, graded=False), "good", "Nothing"),
        (build_meter(hvac_ratio=3), "usable", "3.0 times"),
        ({"plant_at_bound": ["cooling_cop"]}, "usable", "implausible cooling_cop"),
        ({"unmetered_fuels": ["gas"]}, "usable", "Log gas_kw"),
    ],
)
def test_grade_fit_good_needs_energy_too(energy, verdict, expected):
    graded = grade_fit(build_report(GOOD, GOOD) | energy)
    assert graded["verdict"] == verdict
    assert expected in graded["next_step"]


def test_calibrate_leaves_faulty_span_out():
    readings, (zone_id, *_) = get_summer_logs()[1], DOCUMENTED.zone_ids
    start, end = readings[len(readings) // 5].time, readings[len(readings) // 2].time
    # The valve reports heat that a dead coil does not give.
    faulty = [
        replace_zone_value(reading, "reheat_kw", 0, 3.0) if start < reading.time <= end else reading
        for reading in readings
    ]
    distorted, corrected = (
        calibrate_summer(faulty, faulty_spans=spans).report["zones"][zone_id]
        for spans in ({}, {zone_id: [(start, end)]})
    )
    assert corrected["day_ahead_error_k"]["fit"] < distorted["day_ahead_error_k"]["fit"] / 2
    assert (corrected["verdict"], "fault" in corrected["next_step"]) == ("usable", True)
