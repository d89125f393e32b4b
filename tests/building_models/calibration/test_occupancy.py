"""Occupancy patterns that are learned from motion, counts or CO2."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from building_models.calibration.occupancy import learn_occupancy
from building_models.documents.measurement import READING_FIELDS
from building_models.forecasts.filling import forecast_occupancy, forecast_presence
from building_models.measurements.readings import count_sensors
from building_models.site.site import CalibratedParameters
from building_models.times import Grid
from tests.building_models.builders import (
    MONDAY,
    make_constant_series,
    make_forecasts,
    make_site,
)

GRID = Grid.from_time(MONDAY, timedelta(minutes=15), 3 * 7 * 96)
HOUR, DAY = np.arange(GRID.steps) // 4 % 24, np.arange(GRID.steps) // 96
PEOPLE = 4.0 * ((HOUR >= 9) & (HOUR < 13) & (DAY % 7 < 5))
MORNING, AFTERNOON = 4 * (24 + 11), 4 * (24 + 16)
STANDBY = {"standby_c": [19, 26]}
FLOW_KG_S = 0.1


def simulate_co2_ppm():
    """Integrate the zone's balance exactly, with all outdoor air and a sensor offset of 40 ppm."""
    excess_ppm, retention, series = 0, np.exp(-FLOW_KG_S * GRID.step_s / 324), []
    for count in PEOPLE:
        excess_ppm = retention * excess_ppm + (1 - retention) * count * 5.76 / FLOW_KG_S
        series.append(460 + excess_ppm)
    return np.array(series)


def learn_site(field, **fields):
    site = make_site(handler={"return_air_fraction": 0}, ids=["east"], **fields)
    signals = {n: np.full((count_sensors(site, n), GRID.steps), np.nan) for n in READING_FIELDS}
    values = {"occupancy": PEOPLE, "occupied": 1.0 * (PEOPLE > 0), "co2_ppm": simulate_co2_ppm()}
    signals[field][0], signals["flow_kg_s"][0] = values[field], FLOW_KG_S
    _, people, presence = learn_occupancy(site, signals, {}, GRID)
    learned = CalibratedParameters(people_by_hour=people, presence_by_hour=presence)
    return replace(site, learned=learned)


@pytest.mark.parametrize(
    ("field", "counts", "probabilities"),
    [("occupancy", [4, 0], [1, 0]), ("occupied", [5, 0], [1, 0]), ("co2_ppm", [4, 1], [1, 0.4])],
)
def test_forecast_occupancy_follows_learned_pattern(field, counts, probabilities):
    site, steps = learn_site(field, comfort=STANDBY), [MORNING, AFTERNOON]
    assert forecast_occupancy(site, {}, GRID)[0][0, steps] == pytest.approx(counts, abs=0.2)
    assert forecast_presence(site, {}, GRID)[0, steps] == pytest.approx(probabilities)


def test_forecast_occupancy_posted_counts_and_holidays_take_precedence():
    site = learn_site("occupancy", comfort=STANDBY, holidays=["07-07"])
    assert forecast_occupancy(site, {}, GRID)[0][0, [MORNING, MORNING + 7 * 96]].tolist() == [0, 4]
    posted = make_forecasts(site, zones={"east": {"occupancy": make_constant_series(2)}})
    assert forecast_occupancy(site, posted, GRID)[0][0, AFTERNOON] == 2


def test_forecast_occupancy_without_standby_keeps_schedule():
    assert forecast_occupancy(learn_site("occupancy"), {}, GRID)[0][0, AFTERNOON] == 5
