"""Times oversized and large imports over HTTP, with 4 GB of address space for each process.

    python -m benchmarks.import_limits [PART ...]

Exits with 1 if a request takes over `MAX_CPU_S`, or has an unexpected status.
"""

import json
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread
from zipfile import ZIP_DEFLATED, ZipFile

import httpx
from openpyxl import Workbook

from benchmarks.imports import BUILDING, read_descendant_cpu_s
from benchmarks.report import Report, run_parts
from benchmarks.service import run_service

MAX_CPU_S, MAX_MEMORY_BYTES = 10, 4 * 2**30
TARIFF, FEED = "office/imports/tariff", "office/feeds/meter/fetch"
SERIES = "office/imports?series=site_kw&unit=kW"
CHANGES, TRENDS = f"{SERIES}&logged=changes", "new/imports/trends?timezone=UTC"
CONFIRM = "imports/trends?timezone=UTC&confirm=true"

type Case = tuple[str, str, Callable[[], bytes], int]  # a label, a route, a file and its status


def list_times(count: int, minutes: int = 1, year: int = 2022) -> list[str]:
    start = datetime(year, 1, 1, tzinfo=UTC)
    return [str(start + timedelta(minutes=minutes * index))[:16] for index in range(count)]


def join_lines(header: str, lines: Iterable[str]) -> bytes:
    return "\n".join(chain([header], lines)).encode()


def pack_files(files: Mapping[str, bytes]) -> bytes:
    with ZipFile(file := BytesIO(), "w", ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def build_zipped(build_file: Callable[[], bytes]) -> Callable[[], bytes]:
    return lambda: pack_files({"export": build_file()})


def build_json_list(item: str, count: int) -> bytes:
    return f"[{','.join([item] * count)}]".encode()


def build_meter_csv(count: int, minutes: int = 1, year: int = 2022) -> bytes:
    return join_lines("Time,kW", (f"{text},0" for text in list_times(count, minutes, year)))


def build_meter_json(count: int, minutes: int = 1, year: int = 2022) -> bytes:
    records = [{"time": text, "kW": 0} for text in list_times(count, minutes, year)]
    return json.dumps(records, separators=(",", ":")).encode()


def build_workbook(marker: str, xml: str, header: Iterable[str] = ("Time", "kW")) -> bytes:
    """Return a workbook with `header` and one row, and with `xml` before the first `marker`."""
    book = Workbook()
    book.worksheets[0].append(list(header))
    book.worksheets[0].append([datetime.fromisoformat("2021-12-31 23:55"), 70])
    book.save(file := BytesIO())
    with ZipFile(file) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    old, new = marker.encode(), (xml + marker).encode()
    return pack_files({name: part.replace(old, new, 1) for name, part in parts.items()})


def list_point_names(count: int) -> list[str]:
    return [f"VAV-{index // 2} {('ZN-T', 'SA-F')[index % 2]}" for index in range(count)]


def format_value(point: int, row: int) -> str:
    return f"{(70, 600)[point % 2] + (point + row) % 47 / 10:.1f}"


def build_trend_workbook(point_count: int, row_count: int) -> bytes:
    rows = (
        f'<row><c s="1"><v>{44562 + row / 288}</v></c>'
        + "".join(f"<c><v>{format_value(point, row)}</v></c>" for point in range(point_count))
        + "</row>"
        for row in range(row_count)
    )
    return build_workbook("</sheetData>", "".join(rows), ["Time", *list_point_names(point_count)])


def build_wide_csv(point_count: int) -> bytes:
    rows = (
        ",".join([text, *(format_value(point, row) for point in range(point_count))])
        for row, text in enumerate(list_times(12, 5))
    )
    return join_lines(",".join(["Time", *list_point_names(point_count)]), rows)


def build_wide_json(point_count: int) -> bytes:
    header, *rows = (line.split(",") for line in build_wide_csv(point_count).decode().split("\n"))
    return json.dumps([dict(zip(header, row, strict=True)) for row in rows]).encode()


def build_long_csv(point_count: int, row_count: int = 12) -> bytes:
    names = list_point_names(point_count)
    rows = (
        f"{text},{name},{format_value(point, row)}"
        for row, text in enumerate(list_times(row_count, 5))
        for point, name in enumerate(names)
    )
    return join_lines("Time,Name,Value", rows)


def build_point_archive(point_count: int, row_count: int) -> bytes:
    times = list_times(row_count, 5)
    files = {
        f"{name}.csv": join_lines(
            "Time,Value", (f"{text},{format_value(point, row)}" for row, text in enumerate(times))
        )
        for point, name in enumerate(list_point_names(point_count))
    }
    return pack_files(files)


EMPTY_OBJECTS = partial(build_json_list, "{}", 15_000_000)
UNTIMED_RECORDS = partial(build_json_list, '{"a":1,"b":"x"}', 1_900_000)
EMPTY_CELLS = lambda: build_workbook("</row>", "<c/>" * 15_000_000)  # noqa: E731
STYLES = lambda: build_workbook("</cellXfs>", "<xf/>" * 1_000_000)  # noqa: E731
SPARSE_CSV = partial(build_meter_csv, 5000, 4 * 1440, 1971)
SPARSE_JSON = partial(build_meter_json, 5000, 4 * 1440, 1971)
MONTH_FILES = cache(partial(build_point_archive, 250, 8640))
LONG_FILE = cache(partial(build_long_csv, 250, 8640))
DAY_FILES = cache(partial(build_point_archive, 5000, 288))
CASES: dict[str, list[Case]] = {
    "json": [
        ("A tariff of 15 million `{}`", TARIFF, EMPTY_OBJECTS, 413),
        ("The same as a series", SERIES, EMPTY_OBJECTS, 413),
        ("The same in a zip", SERIES, build_zipped(EMPTY_OBJECTS), 413),
        ("A feed of 5 million `{}`", FEED, partial(build_json_list, "{}", 5_000_000), 502),
        ("A tariff of 30 million numbers", TARIFF, partial(build_json_list, "1", 30_000_000), 422),
        ("A series of 30 million numbers", SERIES, partial(build_json_list, "1", 30_000_000), 413),
        ("1.9 million records as a tariff", TARIFF, UNTIMED_RECORDS, 413),
        ("The same as a series, with no times", SERIES, UNTIMED_RECORDS, 422),
        ("The same in a zip", SERIES, build_zipped(UNTIMED_RECORDS), 422),
        ("The same as a zone list", "office/imports/zones", UNTIMED_RECORDS, 422),
        ("1.9 million lists", SERIES, partial(build_json_list, "[1,2]", 1_900_000), 422),
    ],
    "workbooks": [
        ("15 million empty cells in a row", SERIES, EMPTY_CELLS, 413),
        ("The same in a zip", SERIES, build_zipped(EMPTY_CELLS), 413),
        ("The same as a feed", FEED, EMPTY_CELLS, 502),
        ("A million styles", SERIES, STYLES, 413),
        ("The same in a zip", SERIES, build_zipped(STYLES), 413),
        ("The same as a zone list", "office/imports/zones", STYLES, 413),
        ("A proposal for a million cells", TRENDS, partial(build_trend_workbook, 100, 10_000), 200),
    ],
    "holds": [
        ("5,000 rows, four days apart, as changes", CHANGES, SPARSE_CSV, 413),
        ("The same in a zip", CHANGES, build_zipped(SPARSE_CSV), 413),
        ("The same in JSON", CHANGES, SPARSE_JSON, 413),
    ],
    "rows": [
        ("A feed of 880,000 rows", FEED, partial(build_meter_csv, 880_000), 502),
        ("900,000 in a zip", FEED, build_zipped(partial(build_meter_csv, 900_000)), 502),
        ("900,000 in zipped JSON", FEED, build_zipped(partial(build_meter_json, 900_000)), 502),
        ("A file of 2.3 million rows", SERIES, partial(build_meter_csv, 2_300_000), 413),
    ],
    "points": [
        ("A proposal for 25,000 boxes", TRENDS, partial(build_wide_csv, 50_000), 413),
        ("The same in JSON", TRENDS, partial(build_wide_json, 50_000), 413),
        ("The same in long format", TRENDS, partial(build_long_csv, 50_000), 413),
        ("The same as a file per point", TRENDS, partial(build_point_archive, 50_000, 2), 413),
        ("A long-format proposal for 2,000 points", TRENDS, partial(build_long_csv, 2000), 200),
        ("For 20,000", TRENDS, partial(build_long_csv, 20_000), 200),
    ],
    "zips": [
        ("A proposal for 250 files of a month", TRENDS, MONTH_FILES, 200),
        ("Its confirmation", f"files/{CONFIRM}", MONTH_FILES, 200),
        ("The same in one long file", TRENDS, LONG_FILE, 200),
        ("Its confirmation", f"long/{CONFIRM}", LONG_FILE, 200),
    ],
    "files": [
        ("A proposal for 5,000 files of a day", TRENDS, DAY_FILES, 200),
        ("Its confirmation", f"days/{CONFIRM}", DAY_FILES, 200),
    ],
}


def run_cases(cases: list[Case], http: httpx.Client, feed_file: Path, report: Report) -> None:
    report.start_table("Imports", "Input", "MB", "Status", "CPU, s", "Wall, s", "Message")
    for label, route, build_file, expected_status in cases:
        feed_file.write_bytes(content := build_file())
        start_cpu_s, start_s = read_descendant_cpu_s(os.getpid()), time.perf_counter()
        response = http.post(f"/v1/buildings/{route}", content=None if route == FEED else content)
        cpu_s = read_descendant_cpu_s(os.getpid()) - start_cpu_s
        times = f"{cpu_s:.1f}", f"{time.perf_counter() - start_s:.1f}"
        message = response.json().get("detail") or ""
        met = response.status_code == expected_status and cpu_s <= MAX_CPU_S
        size = f"{len(content) / 1e6:.2f}"
        report.add_row(label, size, response.status_code, *times, message[:90], met=met)


def main() -> int:
    resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))
    os.environ.update(ZONEFLOW_SCHEDULER="false", ZONEFLOW_FEED_HOSTS="127.0.0.1")
    with run_service() as http, TemporaryDirectory() as directory:
        handler = partial(SimpleHTTPRequestHandler, directory=directory)
        server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
        Thread(target=server.serve_forever, daemon=True).start()
        feed = {
            "url": f"http://127.0.0.1:{server.server_port}/meter",
            "options": {"series": "site_kw", "unit": "kW"},
        }
        http.put("/v1/buildings/office", json=BUILDING).raise_for_status()
        http.put("/v1/buildings/office/feeds/meter", json=feed).raise_for_status()
        (feed_file := Path(directory, "meter")).write_bytes(build_meter_csv(2))
        for route in (SERIES, FEED):  # These start the child processes.
            http.post(f"/v1/buildings/{route}", content=feed_file.read_bytes())
        parts = {name: partial(run_cases, cases, http, feed_file) for name, cases in CASES.items()}
        return run_parts(__doc__, parts)


if __name__ == "__main__":
    sys.exit(main())
