"""Learned occupancy against the counts of a measured room, from each kind of sensor alone.

Each day is forecast by a pattern learned from the other days, and scored on the true counts.
"""

import argparse
import csv
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from benchmarks.calibration import KG_S_PER_M3_H
from benchmarks.report import Report
from building_models.arrays import Array, fill_nan
from building_models.calibration.occupancy import learn_occupancy
from building_models.documents import Building
from building_models.documents.measurement import READING_FIELDS
from building_models.forecasts.filling import forecast_occupancy, forecast_presence
from building_models.site.site import CalibratedParameters, Site, resolve
from building_models.times import Grid

STEP = timedelta(minutes=15)
STEPS_PER_DAY = timedelta(days=1) // STEP
COLUMNS = {
    "occupancy": "occupant_count",
    "occupied": "occupant_presence",
    "co2_ppm": "indoor_co2",
    "flow_kg_s": "supply_air_flow",
}


def read_room(path: Path, lag_h: float) -> tuple[Grid, dict[str, Array]]:
    """Return a ROBOD room's step means by reading field. `lag_h` is added to the CO2's times."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    times = [datetime.fromisoformat(row["timestamp"].replace(" +", "+")) for row in rows]
    steps = np.array([(time - times[0]) // STEP for time in times])
    grid, series = Grid.from_time(times[0], STEP, steps[-1] + 1), {}
    for name, column in COLUMNS.items():
        values = np.array([row.get(column) or np.nan for row in rows], np.float64)
        is_known = ~np.isnan(values)
        counts = np.bincount(steps, is_known)
        series[name] = np.bincount(steps, fill_nan(values, 0.0)) / np.where(counts, counts, np.nan)
    series["co2_ppm"] = np.roll(series["co2_ppm"], timedelta(hours=lag_h) // STEP)
    series["flow_kg_s"] *= KG_S_PER_M3_H
    return grid, series


def build_site(area_m2: float, design_count: float) -> Site:
    zone = {"id": "room", "air_handler": "ahu", "area_m2": area_m2, "max_flow_kg_s": 1}
    document = {
        "timezone": "Asia/Singapore",
        "comfort": {"standby_c": [19, 26]},
        "air_handlers": [{"id": "ahu", "max_flow_kg_s": 1}],
        "zones": [zone | {"design_occupancy": design_count}],
    }
    return resolve(Building.model_validate(document))


def score_sensor(site: Site, grid: Grid, series: dict[str, Array], sensor: str | None) -> Array:
    """Return the Brier score of presence, and the RMS error of the mean count."""
    truth, day = series["occupancy"], np.arange(grid.steps) // STEPS_PER_DAY
    errors = []
    for held_out in np.unique(day[~np.isnan(truth)]):
        signals = dict.fromkeys(READING_FIELDS, np.full((1, grid.steps), np.nan))
        for name in filter(None, (sensor, "flow_kg_s")):
            signals[name] = np.where(day == held_out, np.nan, series[name])[None]
        _, people, presence = learn_occupancy(site, signals, {}, grid)
        learned = CalibratedParameters(people_by_hour=people, presence_by_hour=presence)
        fitted = replace(site, learned=learned)
        count = forecast_occupancy(fitted, {}, grid)[0][0]
        probability = fill_nan(forecast_presence(fitted, {}, grid)[0], 1.0 * (count > 0))
        is_scored = (day == held_out) & ~np.isnan(truth)
        errors.append(
            np.array([probability - (truth > 0), probability * count - truth])[:, is_scored]
        )
    brier, count_variance = (np.hstack(errors) ** 2).mean(axis=1)
    return np.array([brier, np.sqrt(count_variance)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("robod", type=Path, help="a room's CSV from the ROBOD set")
    parser.add_argument("--area-m2", type=float, default=100)
    parser.add_argument("--lag-h", type=float, default=0, help="to add to the CO2 sensor's times")
    options, report = parser.parse_args(), Report()
    room_grid, room = read_room(options.robod, options.lag_h)
    room_site = build_site(options.area_m2, float(np.nanmax(room["occupancy"])))
    report.start_table("Held-out days", "Sensor", "Brier score", "Count error")
    for field in (None, "occupancy", "occupied", "co2_ppm"):
        scores = score_sensor(room_site, room_grid, room, field)
        report.add_row(field or "None: office hours", *(f"{score:.3f}" for score in scores))
