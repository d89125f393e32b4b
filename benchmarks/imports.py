"""Time and memory of `zoneflow import` as a wide trend export grows, and polls during an upload."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.report import Report, run_parts
from benchmarks.service import build_tree_environment, run_service

ZONES = [f"VAV-{number}" for number in range(100)]
POINTS = {
    "ZN-T": ("temp_c", "degF", 72),
    "SA-F": ("flow_kg_s", "cfm", 600),
    "RH": ("reheat_kw", "W", 900),
}
MAPPING = {
    "columns": {
        f"{{zone}} {name}": {"series": series, "unit": unit}
        for name, (series, unit, _) in POINTS.items()
    }
}
BUILDING = {
    "timezone": "UTC",
    "air_handlers": [{"id": "ahu", "max_flow_kg_s": 60}],
    "zones": [
        {"id": name, "air_handler": "ahu", "area_m2": 100, "max_flow_kg_s": 1} for name in ZONES
    ],
}
# Run by the version that imports, since an older one cannot open a newer database.
_STORE_SCRIPT = """
import datetime, pathlib, sys
from building_models.documents import Building
try:
    from service.buildings.repository import save_building
except ImportError:  # The base commit's module.
    from service.buildings.store import save_building
from service.cli.environment import open_database
from service.settings import Settings
building = Building.model_validate_json(pathlib.Path(sys.argv[2]).read_text())
with open_database(Settings(database_url=sys.argv[1])) as database, database.write() as session:
    save_building(session, "office", building, datetime.datetime.now(datetime.UTC))
"""
MAX_POST_MS = 1000
MAX_GROWTH_RATIO = 1.5  # of the time a day, and of the memory, over the smallest file's


def write_export(file: Path, days: int) -> None:
    random, start = np.random.default_rng(0), datetime(2024, 1, 1, tzinfo=UTC)
    typical = np.tile([point[2] for point in POINTS.values()], len(ZONES))
    texts = (typical * random.uniform(0.95, 1.05, (1009, len(typical)))).round(2).astype(str)
    lines = [",".join(row) for row in texts]
    with file.open("w") as out:
        print("Time", *(f"{zone} {name}" for zone in ZONES for name in POINTS), sep=",", file=out)
        for row in range(288 * days):
            print(
                f"{start + timedelta(minutes=5 * row):%m/%d/%Y %H:%M}",
                lines[row % len(lines)],
                sep=",",
                file=out,
            )


def import_once(days: int, tree: Path | None = None) -> tuple[float, float, float]:
    """Return the file's size in MB, and the import's CPU seconds and peak memory in MB."""
    with tempfile.TemporaryDirectory() as name:
        directory, url = Path(name), f"sqlite:///{name}/db"
        write_export(directory / "trends.csv", days)
        (directory / "mapping.json").write_text(json.dumps(MAPPING))
        environment = build_tree_environment(tree) | {"ZONEFLOW_DATABASE_URL": url}
        (directory / "building.json").write_text(json.dumps(BUILDING))
        store = [sys.executable, "-c", _STORE_SCRIPT, url, f"{name}/building.json"]
        subprocess.run(store, cwd=tree, env=environment, check=True)
        arguments = [
            "import",
            "office",
            f"{name}/trends.csv",
            "--mapping-file",
            f"{name}/mapping.json",
        ]
        command = [sys.executable, "-m", "service", *arguments]
        process = subprocess.Popen(command, cwd=tree, env=environment, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise RuntimeError("The import failed.")
        return (
            (directory / "trends.csv").stat().st_size / 1e6,
            usage.ru_utime + usage.ru_stime,
            usage.ru_maxrss / 1e3,
        )


def read_descendant_cpu_s(pid: int) -> float:
    """Return the CPU seconds of the descendants of `pid`, including those that have exited."""
    total_s = 0.0
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        for child in map(int, children.read_text().split()):
            ticks = Path(f"/proc/{child}/stat").read_text().rpartition(")")[2].split()[11:15]
            total_s += sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK") + read_descendant_cpu_s(
                child
            )
    return total_s


def time_uploads(tree: Path | None, days: int = 365, repeats: int = 3) -> Iterator[float]:
    """Yield the service's CPU seconds for each upload of `days`, after one of a day."""
    os.environ["ZONEFLOW_SCHEDULER"] = "false"  # Its jobs would start on each imported year.
    with run_service(tree) as http, tempfile.TemporaryDirectory() as name:
        del os.environ["ZONEFLOW_SCHEDULER"]
        for index, day_count in enumerate([1, *[days] * repeats]):
            write_export(file := Path(name) / "trends.csv", day_count)
            http.put(path := f"/v1/buildings/upload-{index}", json=BUILDING).raise_for_status()
            http.put(f"{path}/imports/mappings/bms", json=MAPPING).raise_for_status()
            start_s = read_descendant_cpu_s(os.getpid())
            with file.open("rb") as body:
                http.post(f"{path}/imports?mapping=bms", content=body).raise_for_status()
            if index:
                yield read_descendant_cpu_s(os.getpid()) - start_s


def time_commands(tree: Path | None, days: int = 365, repeats: int = 3) -> Iterator[float]:
    """Yield the CPU seconds of each `zoneflow import` of `days`, after one of a day."""
    import_once(1, tree)
    for _ in range(repeats):
        yield import_once(days, tree)[1]


def measure_scaling(report: Report, sizes: tuple[int, ...]) -> None:
    report.start_table(
        "100 zones, three points each, every 5 minutes",
        "Days",
        "File, MB",
        "Processor, s",
        "Peak memory, MB",
    )
    results = {days: import_once(days) for days in sizes}
    _, first_s, first_mb = results[sizes[0]]
    for days, (file_mb, seconds, peak_mb) in results.items():
        met = max(seconds / days / (first_s / sizes[0]), peak_mb / first_mb) <= MAX_GROWTH_RATIO
        report.add_row(days, f"{file_mb:.0f}", f"{seconds:.1f}", f"{peak_mb:.0f}", met=met)


def measure_poll_latency(report: Report) -> None:
    path = "/v1/buildings/import-benchmark"
    with (
        run_service() as http,
        tempfile.TemporaryDirectory() as name,
        ThreadPoolExecutor(1) as sender,
    ):

        def time_poll_ms() -> float:
            start = time.perf_counter()
            http.get(f"{path}/setpoints").raise_for_status()
            return 1e3 * (time.perf_counter() - start)

        write_export(file := Path(name) / "trends.csv", 20)
        http.put(path, json=BUILDING).raise_for_status()
        http.put(f"{path}/imports/mappings/bms", json=MAPPING).raise_for_status()
        idle, busy = [time_poll_ms() for _ in range(50)], []
        upload = sender.submit(http.post, f"{path}/imports?mapping=bms", content=file.read_bytes())
        while not upload.done():
            busy.append(time_poll_ms())
        upload.result().raise_for_status()
        http.delete(path)
    report.start_table(
        "Polls of a building while 20 days are uploaded to it", "When", "Median, ms", "Longest, ms"
    )
    for phase, times_ms in {"Before": idle, "During": busy}.items():
        report.add_row(phase, f"{np.median(times_ms):.0f}", f"{max(times_ms):.0f}")


def measure_post_latency(report: Report) -> None:
    """Time another building's posts while a year is imported, a meter added, and both undone."""
    path, other_path = "/v1/buildings/import-benchmark", "/v1/buildings/post-benchmark"
    columns = "Seconds", "Median post, ms", "Longest post, ms"
    report.start_table("Posts to another building", "During", *columns)
    with (
        run_service() as http,
        tempfile.TemporaryDirectory() as name,
        ThreadPoolExecutor(1) as sender,
    ):

        def time_posts(label: str, method: str, route: str, body: Any = None) -> Any:
            start_s, times_ms = time.perf_counter(), []
            request = sender.submit(http.request, method, path + route, content=body, timeout=600)
            while not request.done():
                post_start_s = time.perf_counter()
                reading = {"time": datetime.now(UTC).isoformat(), "outdoor_temp_c": 20}
                http.post(f"{other_path}/measurements", json=reading).raise_for_status()
                times_ms.append(1e3 * (time.perf_counter() - post_start_s))
                time.sleep(0.1)
            figures = time.perf_counter() - start_s, np.median(times_ms), max(times_ms)
            report.add_row(label, *(f"{x:.0f}" for x in figures), met=max(times_ms) < MAX_POST_MS)
            return request.result().raise_for_status()

        write_export(file := Path(name) / "trends.csv", 365)
        times = [line[:16] for line in file.read_text().splitlines()[1:]]
        meter = "".join(f"{text},{200 + index % 37}\n" for index, text in enumerate(times))
        for building_path in (path, other_path):
            http.put(building_path, json=BUILDING).raise_for_status()
        http.put(f"{path}/imports/mappings/bms", json=MAPPING).raise_for_status()
        # One large `bytes` would stall this process's posts while the client copies it.
        chunks = iter(partial(BytesIO(file.read_bytes()).read, 2**16), b"")
        responses = [
            time_posts("A year of 100 zones", "POST", "/imports?mapping=bms", chunks),
            time_posts(
                "Its meter", "POST", "/imports?series=site_kw", f"Time,kW\n{meter}".encode()
            ),
        ]
        for response in responses:
            time_posts("Undo", "DELETE", f"/imports/{response.json()['import_id']}")
        for building_path in (path, other_path):
            http.delete(building_path)


if __name__ == "__main__":
    PARTS = {
        "month": lambda report: measure_scaling(report, (15, 30)),
        "year": lambda report: measure_scaling(report, (30, 365)),
        "polls": measure_poll_latency,
        "posts": measure_post_latency,
    }
    sys.exit(run_parts(__doc__, PARTS))
