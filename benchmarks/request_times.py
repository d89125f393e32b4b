"""Times what users wait for over HTTP, in IPOPT solves of the ten-zone reference case.

The calibrated EnergyPlus office replays a winter and a summer week of its as-built logs, with
default settings and a demand charge. Exits with 1 on a miss.
"""

import argparse
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, median
from typing import Any

import httpx
import orjson

from benchmarks.client import Building, Json
from benchmarks.planner.core_case import make_case
from benchmarks.planner.core_ipopt import solve_ipopt
from benchmarks.report import Report
from benchmarks.service import run_service

SEASONS = ("winter", "summer")
STEPS_PER_DAY, LEAD_IN_DAYS, DAY_COUNT = 96, 21, 7
FIRST_INDEX = LEAD_IN_DAYS * STEPS_PER_DAY - 1  # of the reading at the first plan
FORECAST_STEPS = 24  # between two posts
TARGETS = {
    "A plan request": 0.08,
    "Posting one reading": 0.015,
    "A poll after a plan": None,
    "A week's report, the first time": 0.3,
    "The expected saving for a week": 5,
}
MAX_SLOWEST_PLAN_RATIO = 4


def simulate_inputs(season: str) -> Json:
    """Return the building document, its readings, and its forecasts by reading index."""
    from benchmarks.energyplus import guideline36, ordinary_bms
    from benchmarks.energyplus.attendance import AttendedBuilding
    from benchmarks.energyplus.closed_loop import Period

    site = AttendedBuilding("office", "Chicago")
    log = Period(ordinary_bms.SEASONS[season]).run(site, DAY_COUNT + 3)
    end = FIRST_INDEX + DAY_COUNT * STEPS_PER_DAY + 1
    indices = *range(0, FIRST_INDEX, STEPS_PER_DAY), *range(FIRST_INDEX, end, FORECAST_STEPS)
    return {
        "document": guideline36.build_document(site, log[FIRST_INDEX : end - 1], ()),
        "readings": [site.build_measurement(reading) for reading in log[:end]],
        "forecasts": {
            str(index): guideline36.build_forecasts(site, log[index:][: 2 * STEPS_PER_DAY + 1])
            for index in indices
        },
    }


def load_inputs(season: str, directory: Path | None) -> Json:
    if directory is None:
        return simulate_inputs(season)
    if not (path := directory / f"office_{season}.json").exists():
        path.write_bytes(orjson.dumps(simulate_inputs(season)))
    inputs: Json = orjson.loads(path.read_bytes())
    return inputs


def replicate_inputs(inputs: Json, copy_count: int) -> Json:
    """Return the inputs of `copy_count` such offices behind one meter."""
    suffixes = ["", *(f"-{number}" for number in range(1, copy_count))]

    def replicate_parts(body: Json) -> Json:
        copies: Json = {
            group: {name + suffix: part for suffix in suffixes for name, part in parts.items()}
            for group in ("zones", "air_handlers")
            if (parts := body.get(group))
        }
        return body | copies | {key: copy_count * body[key] for key in body.keys() & {"site_kw"}}

    document = inputs["document"] | {
        group: [
            part | {key: part[key] + suffix for key in part.keys() & {"id", "air_handler"}}
            for suffix in suffixes
            for part in inputs["document"][group]
        ]
        for group in ("zones", "air_handlers")
    }
    return {
        "document": document,
        "readings": list(map(replicate_parts, inputs["readings"])),
        "forecasts": {key: replicate_parts(body) for key, body in inputs["forecasts"].items()},
    }


def time_requests(http: httpx.Client, inputs: Json) -> Iterator[tuple[str, float]]:
    """Calibrate, plan each step of one day, and log the rest of the week. Yield (row, seconds)."""
    building, readings = Building(http, "timed", inputs["document"]), inputs["readings"]

    def time_request(method: str, route: str, **options: Any) -> float:
        start_s = time.perf_counter()
        building.send(method, route, **options).raise_for_status()
        return time.perf_counter() - start_s

    def post_history(start: int, end: int) -> None:
        for index in range(start, end, STEPS_PER_DAY):
            batch = readings[index : min(index + STEPS_PER_DAY, end)]
            building.call("POST", "/measurements", json=batch)
            post_forecasts(index)

    def post_forecasts(index: int) -> None:
        if forecasts := inputs["forecasts"].get(str(index)):
            building.call("POST", "/forecasts?plan=false", json=forecasts)

    post_history(0, FIRST_INDEX)
    building.call("POST", "/calibrations?wait=true")
    for index in range(FIRST_INDEX, FIRST_INDEX + STEPS_PER_DAY):
        yield "Posting one reading", time_request("POST", "/measurements", json=readings[index])
        post_forecasts(index)
        yield "A plan request", time_request("POST", "/plans")
        yield "A poll after a plan", time_request("GET", "/setpoints")
    post_history(FIRST_INDEX + STEPS_PER_DAY, len(readings))
    week = {"start": readings[FIRST_INDEX]["time"], "end": readings[-1]["time"]}
    yield "A week's report, the first time", time_request("GET", "/reports", params=week)
    route = f"/expected-saving?wait=true&days={DAY_COUNT}"
    yield "The expected saving for a week", time_request("GET", route)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--copies", type=int, default=1, help="of the office's 15 zones; targets apply to one")
    add("--cache", type=Path, metavar="DIRECTORY", help="keeps the EnergyPlus logs between runs")
    add("--tree", type=Path, metavar="DIRECTORY", help="another checkout, whose service is timed")
    options, report = parser.parse_args(), Report()
    times_s, ipopt_times_s = defaultdict[str, list[float]](list), []
    with run_service(options.tree) as http:
        for season in SEASONS:
            inputs = replicate_inputs(load_inputs(season, options.cache), options.copies)
            ipopt_times_s.append(solve_ipopt(make_case(10))[2])
            for name, seconds in time_requests(http, inputs):
                times_s[name].append(seconds)
            ipopt_times_s.append(solve_ipopt(make_case(10))[2])
    unit_s, has_targets = median(ipopt_times_s), options.copies == 1
    title = f"{15 * options.copies} zones. One IPOPT solve takes {unit_s:.2f} s"
    report.start_table(title, "What", "Mean, ms", "IPOPT solves", "Target", "Slowest / mean")
    for name, target in TARGETS.items():
        mean_s = fmean(times_s[name])
        ratio, spread = mean_s / unit_s, max(times_s[name]) / mean_s
        is_met = target is None or ratio <= target
        is_met &= name != "A plan request" or spread <= MAX_SLOWEST_PLAN_RATIO
        cells = f"{1000 * mean_s:.1f}", f"{ratio:.3g}", target or "", f"{spread:.1f}"
        report.add_row(name, *cells, met=is_met or not has_targets)
    return report.get_exit_status()


if __name__ == "__main__":
    sys.exit(main())
