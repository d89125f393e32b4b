"""Fault detection: injected faults, labelled and measured logs, and speed. Exits with 1 on a miss.

The parts `labelled` and `measured` read `faults/*.csv` and `buildings/rooftop_*.zip` from the
directory that SAMPLE_DATA names.
"""

import os
import sys
import time
from dataclasses import replace
from itertools import groupby, product
from pathlib import Path

import httpx

from benchmarks.calibration import START, STEP, build_office_document
from benchmarks.client import Json
from benchmarks.energyplus.injected_faults import FaultyBuilding, run_detection
from benchmarks.energyplus.ordinary import KINDS
from benchmarks.energyplus.ordinary_bms import SEASONS
from benchmarks.report import Report, run_parts
from benchmarks.service import run_service
from building_models.calibration import calibrate, calibrated
from building_models.diagnostics import diagnose_faults, summarize_days
from building_models.documents import Building, Forecasts
from building_models.documents.example_office import build_example_forecasts
from building_models.forecasts.posted import read_forecasts
from building_models.simulation.simulator import Simulation
from building_models.site.site import resolve

SEEDS = (0, 1, 2)
MIN_FOUND_SHARE, MAX_FALSE_ALARMS, MAX_COST_ERROR = 0.9, 1, 0.3
MIN_FAULTY_DAY_SHARE, MAX_HEALTHY_DAY_SHARE = 0.8, 0.05
ROOFTOP_FAULTS = {
    ("reheat_failed", "T"),
    ("airflow_starved", "DD"),
    ("setpoint_outlier", "P"),
    ("setpoint_outlier", "R"),
    ("fan_at_full_speed", "RTU_1"),
}
BOX_COUNT, DAY_COUNT = 300, 30


def score_injected_faults(report: Report) -> None:
    columns = "Missed", "False alarms", "When healthy", "Cost over true cost"
    report.start_table("Injected faults, in Chicago", "Building", "Season", "Seed", *columns)
    found_count = injected_count = 0
    with run_service() as http:
        for kind, season, seed in product(KINDS, SEASONS, SEEDS):
            result = run_detection(http, FaultyBuilding(kind, "Chicago"), SEASONS[season], seed)
            found_count += len(result["found"])
            injected_count += len(result["found"]) + len(result["missed"])
            alarms, ratios = (
                (result["false_alarms"], result["false_alarms_when_healthy"]),
                result["cost_ratios"],
            )
            met = max(map(len, alarms)) <= MAX_FALSE_ALARMS
            met &= all(abs(ratio - 1) <= MAX_COST_ERROR for ratio in ratios.values())
            report.add_row(kind, season, seed, result["missed"], *alarms, ratios, met=met)
    met = found_count >= MIN_FOUND_SHARE * injected_count
    report.add_row("Found", "", "", f"{found_count} of {injected_count}", "", "", "", met=met)


def fetch_export_faults(http: httpx.Client, export: bytes, **options: str) -> list[Json]:
    """Import a trend export into a new building, with no corrections, and return its faults."""
    path = "/v1/buildings/export"
    http.delete(path)
    http.post(
        f"{path}/imports/trends", params=options | {"confirm": "true"}, content=export
    ).raise_for_status()
    faults: list[Json] = http.get(f"{path}/faults?wait=true").raise_for_status().json()["items"]
    return faults


def score_labelled_days(report: Report) -> None:
    """Examine each day alone, since each has its own fault. The last column is the label."""
    report.start_table("Labelled days", "File", "Day", "Label", "Faults")
    flags: dict[bool, list[bool]] = {True: [], False: []}
    with run_service() as http:
        for path in sorted(Path(os.environ["SAMPLE_DATA"], "faults").glob("*.csv")):
            header, *lines = path.read_text().splitlines()
            for day, group in groupby(lines, lambda line: line.split()[0]):
                rows = [line.rpartition(",") for line in (header, *group)]
                export = "\n".join(row[0] for row in rows).encode()
                faults = fetch_export_faults(http, export, timezone="UTC", date_order="mdy")
                flags[is_faulty := rows[-1][2] == "1"].append(bool(faults))
                kinds = ", ".join(fault["kind"] for fault in faults)
                report.add_row(path.stem, day, "faulty" if is_faulty else "healthy", kinds)
    faulty, healthy = flags[True], flags[False]
    met = sum(faulty) >= MIN_FAULTY_DAY_SHARE * len(faulty)
    report.add_row("Flagged", "", "faulty", f"{sum(faulty)} of {len(faulty)}", met=met)
    met = sum(healthy) <= MAX_HEALTHY_DAY_SHARE * len(healthy)
    report.add_row("Flagged", "", "healthy", f"{sum(healthy)} of {len(healthy)}", met=met)


def score_rooftop(report: Report) -> None:
    (path,) = Path(os.environ["SAMPLE_DATA"], "buildings").glob("rooftop_*.zip")
    with run_service() as http:
        faults = fetch_export_faults(
            http, path.read_bytes(), timezone="UTC", building_timezone="America/New_York"
        )
    found = {(fault["kind"], fault["zone"] or fault["air_handler"]): fault for fault in faults}
    report.start_table("The rooftop building", "Kind", "Equipment", "Labelled", "Message")
    for key in sorted(found.keys() | ROOFTOP_FAULTS):
        message = found[key]["message"] if key in found else ""
        report.add_row(*key, "yes" if key in ROOFTOP_FAULTS else "no", message, met=key in found)


def measure_speed(report: Report) -> None:
    """Compare CPU times on the same readings, which include each box's sensors."""
    site = resolve(Building.model_validate(build_office_document(BOX_COUNT)))
    weather = Forecasts.model_validate(build_example_forecasts(START, DAY_COUNT + 2))
    posted = read_forecasts(site, weather)
    simulation, readings = Simulation(site, posted, START), []
    for _ in range(96 * DAY_COUNT):
        reading = simulation.advance(None, simulation.time + STEP)
        flow, valve = (
            reading.zones["flow_kg_s"],
            reading.zones["reheat_kw"] / site.boxes.reheat_max_kw,
        )
        sensors = {
            "flow_setpoint_kg_s": flow,
            "damper_percent": 85 * flow / site.boxes.max_flow_kg_s,
            "reheat_percent": 100 * valve,
            "discharge_temp_c": reading.air_handlers["supply_temp_c"] + 20 * valve,
            "heating_setpoint_c": site.use.occupied_c[:, 0],
            "cooling_setpoint_c": site.use.occupied_c[:, 1],
        }
        readings.append(replace(reading, zones={**reading.zones, **sensors}))
    start_s = time.process_time()
    fit = calibrate(site, site, readings, posted, (START, simulation.time)).fit
    calibration_s, site = time.process_time() - start_s, calibrated(site, fit)
    start_s = time.process_time()
    diagnose_faults(site, summarize_days(site, readings, posted))
    detection_s = time.process_time() - start_s
    report.start_table(f"{DAY_COUNT} days of {BOX_COUNT} boxes, CPU s", "Detection", "Calibration")
    report.add_row(f"{detection_s:.1f}", f"{calibration_s:.1f}", met=detection_s < calibration_s)


if __name__ == "__main__":
    parts = {
        "injected": score_injected_faults,
        "labelled": score_labelled_days,
        "measured": score_rooftop,
        "speed": measure_speed,
    }
    sys.exit(run_parts(__doc__, parts))
