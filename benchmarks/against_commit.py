"""Compares user-facing latencies with those of an earlier commit, in one run.

    python -m benchmarks.against_commit [PART ...]

BASE names the commit. Both versions run from a copy, on the packages that are installed here.
Commit 094ce73 also needs pyarrow.
An import by 094ce73 also needs pyarrow.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from functools import cache, partial
from pathlib import Path
from statistics import median

from benchmarks import calibration, imports
from benchmarks.client import Building
from benchmarks.report import Report, run_parts
from benchmarks.service import build_tree_environment, run_service
from building_models.documents.example_office import build_example_forecasts
from building_models.simulation.simulator import SimulatedBuilding

BASE = os.environ.get("BASE", "9b316ec")
PLAN_ARGUMENTS = ("plan", "examples/building.json", "examples/forecasts.json")
# Runs against each version's own load benchmark, so it uses only names that both have.
REPLAN_SCRIPT = """
from benchmarks.load import portfolio as p
with p.deployed("SQLite", p.templates(p.KINDS), p.BUILDINGS) as service:
    p._poll_each_once(service)
    for due in p.DUE, p.DUE + p.STEP:
        service.clock.set(due)
        planned, seconds = p._until_replanned(service, due, 600)
        assert planned == p.BUILDINGS
        print(seconds)
"""

type Measure = Callable[[Path], Iterable[float]]  # a version's times, in seconds


def time_command(tree: Path, *arguments: str, repeats: int = 15) -> Iterator[float]:
    for _ in range(repeats):
        start_s, command = time.perf_counter(), [sys.executable, "-m", "service", *arguments]
        subprocess.run(
            command, cwd=tree, env=build_tree_environment(tree), capture_output=True, check=True
        )
        yield time.perf_counter() - start_s


def time_calibration(tree: Path) -> list[float]:
    weather = build_example_forecasts(calibration.START, calibration.DAYS + 2)
    with run_service(tree) as http:  # The first fit compiles the kernels.
        fits = [calibration.calibrate_simulated_office(http, zones, weather) for zones in (2, 60)]
    print(f"(a day ahead, its error is {fits[-1][0]['day_ahead_error_k']['fit']} K)")
    return [fits[-1][1]]


def time_plan_requests(tree: Path) -> Iterator[float]:
    """Yield the seconds that each of 96 successive plan requests takes beyond its solve."""
    document = calibration.build_office_document(20) | {"tariff": {"demand_charge_per_kw": 12}}
    weather = build_example_forecasts(calibration.START, 3)
    simulated = SimulatedBuilding(document, weather, calibration.START)
    with run_service(tree) as http:
        building = Building(http, "request", document)
        building.call("POST", "/measurements", json=simulated.get_measurement())
        building.call("POST", "/forecasts", json=weather)
        for _ in range(96):
            setpoints = building.call("GET", "/setpoints")
            step = [
                simulated.advance(setpoints, simulated.time + timedelta(minutes=5))
                for _ in range(3)
            ]
            building.call("POST", "/measurements", json=step)
            start_s = time.perf_counter()
            plan = building.call("POST", "/plans")
            yield time.perf_counter() - start_s - plan["solver"]["seconds"]


@cache
def time_replans(tree: Path) -> list[float]:
    """Return the seconds to replan the portfolio at the first and second steps after a start."""
    output = subprocess.check_output(
        [sys.executable, "-c", REPLAN_SCRIPT], cwd=tree, env=build_tree_environment(tree)
    )
    return list(map(float, output.split()))


def compare_versions(
    trees: list[Path], label: str, measure: Measure, target: float, report: Report
) -> None:
    """Alternate between the versions, because a shared machine's speed varies over minutes."""
    paired_times_s = list(zip(*map(measure, trees), strict=True))
    before_s, now_s = map(median, zip(*paired_times_s, strict=True))
    ratio = before_s / now_s
    report.add_row(
        label, f"{before_s:.3g}", f"{now_s:.3g}", f"{ratio:.2f}", target, met=ratio >= target
    )


def main() -> int:
    with tempfile.TemporaryDirectory() as directory:
        trees = [Path(directory, name) for name in ("before", "now")]
        for tree, commit in zip(trees, (BASE, "HEAD"), strict=True):
            archive = subprocess.check_output(["git", "archive", f"--prefix={tree.name}/", commit])
            subprocess.run(["tar", "-x", "-C", directory], input=archive, check=True)
        report = Report()
        report.start_table("Seconds", "What", BASE, "HEAD", "Times faster", "Target")
        compare_versions(
            trees,
            "First start",
            lambda tree: time_command(tree, *PLAN_ARGUMENTS, repeats=1),
            2,
            report,
        )
        parts: dict[str, tuple[str, Measure, float]] = {
            "help": ("`zoneflow --help`", lambda tree: time_command(tree, "--help"), 5),
            "plan": ("`zoneflow plan`", lambda tree: time_command(tree, *PLAN_ARGUMENTS), 2),
            "request": ("A plan request, beyond the solve", time_plan_requests, 2.5),
            "first-replan": ("Replanning after a start", lambda tree: time_replans(tree)[:1], 2.5),
            "replan": ("Replanning a step later", lambda tree: time_replans(tree)[1:], 2.5),
            "calibration": ("Calibrating 60 zones", time_calibration, 5),
            "import": ("Importing a year", imports.time_commands, 3),
            "upload": ("Uploading a year", imports.time_uploads, 3),
        }
        status = run_parts(
            __doc__, {name: partial(compare_versions, trees, *part) for name, part in parts.items()}
        )
        return max(status, report.get_exit_status())


if __name__ == "__main__":
    sys.exit(main())
