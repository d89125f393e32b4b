"""Calibration on the logs of two measured buildings, scored against their meters and boxes.

DIRECTORY holds `ottawa_*.zip`, each with its `ottawa_*_meters.csv`, and `rooftop_*.zip`.
"""

import argparse
import csv
import io
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from pathlib import Path
from zipfile import ZipFile

import numpy as np

from benchmarks.client import Json
from benchmarks.report import Report
from building_models.arrays import Array
from building_models.calibration import Calibration, calibrate, calibrated
from building_models.documents import Building
from building_models.measurements.readings import Reading
from building_models.site.site import Site, resolve

type Table = dict[datetime, dict[str, str]]

MAX_DAYS = 42  # the service's calibration window
KG_S_PER_L_S, KG_S_PER_CFM = 1.2e-3, 1 / 1766
DESIGN_FLOW_KG_S_M2 = 0.0061  # 1 cfm a square foot, as the trend import assumes
OTTAWA_AHU1_ZONE_COUNT = 17
MAX_NMBE_PERCENT, MAX_CV_RMSE_PERCENT, WEATHER_TOLERANCE_PERCENT = 10, 20, 25
MAX_CONDUCTANCE_DIFFERENCE, MAX_SHARE_AT_BOUND = 0.3, 0.1


@dataclass(frozen=True)
class Dataset:
    name: str
    site: Site
    readings: list[Reading]

    def calibrate(self, in_use: Site | None = None) -> Calibration:
        end = self.readings[-1].time
        span = end - timedelta(days=MAX_DAYS), end
        return calibrate(self.site, in_use or self.site, self.readings, {}, span)


def parse_table(text: str, time_format: str, zone: tzinfo) -> Table:
    """Return the rows of a CSV file, keyed by the time in the first column."""
    header, *rows = csv.reader(io.StringIO(text))
    return {
        datetime.strptime(row[0][:16], time_format).replace(tzinfo=zone): dict(
            zip(header, row, strict=True)
        )
        for row in rows
    }


def read_archive(path: Path, zone: tzinfo) -> dict[str, Table]:
    with ZipFile(path) as archive:
        return {
            Path(name).stem: parse_table(
                archive.read(name).decode("utf-8-sig"), "%Y-%m-%d %H:%M", zone
            )
            for name in archive.namelist()
        }


def stack_column(tables: Iterable[Table], column: str, times: list[datetime]) -> Array:
    """Return one column of each table, shaped (times, tables), with NaN for missing cells."""
    return np.array(
        [[float(table.get(time, {}).get(column) or "nan") for time in times] for table in tables]
    ).T


def build_dataset(
    name: str,
    document: Json,
    times: list[datetime],
    groups: tuple[Mapping[str, Array], Mapping[str, Array], Mapping[str, Array]],
) -> Dataset:
    """Size the boxes from their logged airflows, as the trend import does."""
    meters, zones, handlers = groups
    for zone, flow in zip(document["zones"], zones["flow_kg_s"].T, strict=True):
        peak = float(np.nanpercentile(flow, 99.5))
        zone["max_flow_kg_s"], zone["area_m2"] = peak, peak / DESIGN_FLOW_KG_S_M2
        zone["estimated"] = ["area_m2", "max_flow_kg_s", "min_flow_kg_s", "reheat_max_kw"]
        zone["min_flow_kg_s"] = float(np.percentile(flow[flow > 0.08 * peak], 10))
    for handler in document["air_handlers"]:
        served = [zone for zone in document["zones"] if zone["air_handler"] == handler["id"]]
        handler["max_flow_kg_s"] = sum(zone["max_flow_kg_s"] for zone in served)
    readings = [
        Reading(
            time.astimezone(UTC),
            {field: float(values[index, 0]) for field, values in meters.items()},
            {field: values[index] for field, values in zones.items()},
            {field: values[index] for field, values in handlers.items()},
        )
        for index, time in enumerate(times)
    ]
    return Dataset(name, resolve(Building.model_validate(document)), readings)


def load_ottawa(path: Path) -> Dataset:
    standard_time = timezone(timedelta(hours=-5))
    tables = read_archive(path, standard_time)
    meter_text = path.with_name(f"{path.stem}_meters.csv").read_text("utf-8-sig")
    meter_table = parse_table(meter_text, "%Y-%m-%d %H:%M", standard_time)
    handlers = [tables.pop("ahu1"), tables.pop("ahu2")]
    zone_ids = sorted(tables, key=lambda name: int(name.removeprefix("zone")))
    zones, times = [tables[name] for name in zone_ids], sorted(handlers[0])
    document = {
        "timezone": "America/Toronto",
        "air_handlers": [{"id": "ahu1"}, {"id": "ahu2"}],
        "zones": [
            {
                "id": name,
                "air_handler": "ahu1" if index < OTTAWA_AHU1_ZONE_COUNT else "ahu2",
                "reheat": "gas",
                "terminal": "radiator",
            }
            for index, name in enumerate(zone_ids)
        ],
    }
    groups = (
        {
            "outdoor_temp_c": stack_column(handlers, "tOa", times),
            "site_kw": stack_column([meter_table], "Electricity (kW)", times),
            "gas_kw": stack_column([meter_table], "Heating (kW)", times),
        },
        {
            "temp_c": stack_column(zones, "tIn", times),
            "flow_kg_s": KG_S_PER_L_S * stack_column(zones, "qFlo", times),
            "reheat_percent": stack_column(zones, "sRad", times),
        },
        {
            "supply_temp_c": stack_column(handlers, "tSa", times),
            "running": np.sign(stack_column(handlers, "sFan", times)),
        },
    )
    return build_dataset(path.stem, document, times, groups)


def load_rooftop(path: Path) -> Dataset:
    tables = read_archive(path, UTC)
    handlers = [tables.pop(name) for name in list(tables) if name.startswith("RTU")]
    times = sorted(handlers[0])

    def stack_celsius(sources: Iterable[Table], column: str) -> Array:
        return (stack_column(sources, column, times) - 32) / 1.8

    document = {
        "timezone": "America/New_York",
        "air_handlers": [{"id": "rtu"}],
        "zones": [
            {"id": name, "air_handler": "rtu"}
            | ({"terminal": "series_fan"} if "SuplFanCmd" in table[min(table)] else {})
            for name, table in tables.items()
        ],
    }
    groups = (
        {"outdoor_temp_c": stack_celsius(handlers, "OutAirTemp")},
        {
            "temp_c": stack_celsius(tables.values(), "RmTemp"),
            "flow_kg_s": KG_S_PER_CFM * stack_column(tables.values(), "AirFlow", times),
            "reheat_percent": stack_column(tables.values(), "HtgPct", times),
            "discharge_temp_c": stack_celsius(tables.values(), "DschAirTemp"),
        },
        {"supply_temp_c": stack_celsius(handlers, "SuplAirTemp")},
    )
    return build_dataset(path.stem, document, times, groups)


def report_zones(report: Report, results: Mapping[str, Calibration]) -> None:
    columns = "Verdict", "Zones at a bound", "Outdoor conductance, kW/K", "Day-ahead error, K"
    report.start_table("Zones", "Logs", *columns, "With load estimates, K", "Same as yesterday, K")
    for name, result in results.items():
        at_bound, errors_k = result.fit.zones["at_bound"].any(1), result.report["day_ahead_error_k"]
        report.add_row(
            name,
            result.report["verdict"],
            f"{at_bound.sum()} of {len(at_bound)}",
            f"{sum_conductance(result):.2f}",
            f"{errors_k['fit']:.2f}",
            f"{errors_k['with_load_estimate']:.2f}",
            f"{errors_k['same_as_yesterday']:.2f}",
            met=float(at_bound.mean()) < MAX_SHARE_AT_BOUND,
        )


def sum_conductance(result: Calibration) -> float:
    return float(result.fit.zones["outdoor_conductance_kw_k"].sum())


def report_meters(report: Report, results: Mapping[str, Calibration]) -> None:
    """Score the meter with the most energy. Its HVAC term must also carry the weather."""
    columns = "Meter", "NMBE", "Daily CV(RMSE)", "Hourly CV(RMSE)", "HVAC ratio"
    report.start_table("Meters on the held-out week", "Logs", *columns, "Weather explained by HVAC")
    for name, result in results.items():
        if not (meters := result.report["meters"]):
            continue
        field = max(meters, key=lambda key: sum(filter(None, meters[key]["series"]["metered_kw"])))
        meter, errors = meters[field], meters[field]["fit"]
        explained = meter["weather_explained_percent"] or 0
        report.add_row(
            name,
            field,
            *(f"{errors[f'{key}_percent']}%" for key in ("nmbe", "daily_cv_rmse", "cv_rmse")),
            f"{meter['hvac_ratio']:.1f}",
            f"{explained:.0f}%",
            met=abs(errors["nmbe_percent"]) <= MAX_NMBE_PERCENT
            and errors["daily_cv_rmse_percent"] < MAX_CV_RMSE_PERCENT
            and abs(explained - 100) <= WEATHER_TOLERANCE_PERCENT,
        )


def report_closed_loop(report: Report, results: Mapping[str, Calibration]) -> None:
    columns = (
        "Total of the boxes",
        "Mean",
        "Hourly RMSE",
        "With load estimates",
        "Same as yesterday",
    )
    report.start_table("Closed loop on the held-out week", "Logs", *columns)
    for name, result in results.items():
        for field, row in result.report["closed_loop_error"].items():
            figures = (
                f"{row[key]:.2f}"
                for key in ("mean", "fit", "with_load_estimate", "same_as_yesterday")
            )
            report.add_row(name, field, *figures, met=row["fit"] < row["same_as_yesterday"])


def report_seasons(report: Report, datasets: list[Dataset], fits: list[Calibration]) -> None:
    """Compare independent fits, and then fits that each pool the season before."""
    pooled = fits[:1]
    for dataset in datasets[1:]:
        pooled.append(dataset.calibrate(calibrated(dataset.site, pooled[-1].fit)))
    names = (dataset.name for dataset in datasets)
    report.start_table("Outdoor conductance, kW/K", "Seasons fitted", *names, "Difference")
    for label, results in (("Independently", fits), ("In turn, pooled", pooled)):
        totals = [sum_conductance(result) for result in results]
        difference = max(totals) / min(totals) - 1
        cells = *(f"{total:.2f}" for total in totals), f"{difference:.0%}"
        report.add_row(label, *cells, met=difference <= MAX_CONDUCTANCE_DIFFERENCE)


def run_benchmark(directory: Path) -> int:
    ottawa = [load_ottawa(path) for path in directory.glob("ottawa_*.zip")]
    ottawa.sort(key=lambda dataset: dataset.readings[0].time)
    rooftop = [load_rooftop(path) for path in sorted(directory.glob("rooftop_*.zip"))]
    if not ottawa + rooftop:
        raise SystemExit(f"{directory} has no ottawa_*.zip or rooftop_*.zip.")
    report = Report()
    results = {dataset.name: dataset.calibrate() for dataset in ottawa + rooftop}
    report_zones(report, results)
    report_meters(report, results)
    report_closed_loop(report, results)
    if len(ottawa) > 1:
        report_seasons(report, ottawa, [results[dataset.name] for dataset in ottawa])
    return report.get_exit_status()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, metavar="DIRECTORY")
    sys.exit(run_benchmark(parser.parse_args().directory))
