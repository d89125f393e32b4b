"""The slowest post, poll and health check of one building, beside the largest other requests."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from typing import NamedTuple

import httpx
import numpy as np
import orjson

from benchmarks.client import Json
from benchmarks.load.deployment import SQLITE, Deployment, deployed
from benchmarks.load.portfolio import SCALE, build_poll_request, build_reading_request
from benchmarks.load.templates import LAST_READING, READING_INTERVAL, templates
from benchmarks.load.traffic import encode_request, send_requests
from benchmarks.report import Report
from building_models.documents.base import MAX_SERIES_LENGTH, MAX_ZONES

MAX_LATENCY_MS = 1000
KINDS = range(1)
REQUEST_COUNT = 60  # more than the server has threads


class Case(NamedTuple):
    name: str
    method: str
    route: str
    body: object = None
    copies: int = 1


def _build_document(zone_count: int) -> Json:
    zone = {"area_m2": 100, "max_flow_kg_s": 0.6}
    return {
        "timezone": "UTC",
        "air_handlers": [{"id": f"a{n}", "max_flow_kg_s": 10} for n in range(0, zone_count, 20)],
        "zones": [
            zone | {"id": f"z{n}", "air_handler": f"a{n // 20 * 20}"} for n in range(zone_count)
        ],
    }


def _build_readings(time_count: int, zone_count: int, interval: timedelta) -> list[Json]:
    values = np.random.default_rng(time_count).uniform(20, 24, (time_count, zone_count)).round(2)
    return [
        {
            "time": LAST_READING - index * interval,
            "site_kw": row[0],
            "zones": {f"z{n}": {"temp_c": value} for n, value in enumerate(row)},
        }
        for index, row in enumerate(values.tolist())
    ]


def _iter_cases() -> Iterator[Case]:
    length, zone_count = round(MAX_SERIES_LENGTH * SCALE), round(MAX_ZONES * SCALE)
    yield Case("A building of 100 zones", "PUT", "wide", _build_document(100))
    readings = _build_readings(length, 15, READING_INTERVAL)
    yield Case("The longest list of readings", "POST", "wide/measurements", readings)
    readings = _build_readings(round(2400 * SCALE), 1, timedelta(days=8))
    yield Case("Readings 8 days apart", "POST", "wide/measurements", readings)
    readings = _build_readings(40, 100, READING_INTERVAL)
    yield Case("Lists of 100 kB", "POST", "wide/measurements", readings, REQUEST_COUNT)
    series = {"start": LAST_READING - length * READING_INTERVAL, "step_minutes": 5}
    values = np.random.default_rng(0).integers(0, 10, (100, length)).tolist()
    zones = {f"z{n}": {"occupancy": series | {"values": row}} for n, row in enumerate(values)}
    yield Case("The longest forecasts", "POST", "wide/forecasts?plan=false", {"zones": zones})
    yield Case("Withdrawing them", "DELETE", "wide/forecasts?series=occupancy")
    yield Case("A year as CSV", "GET", "wide/history/measurements?format=csv&zone=z1")
    yield Case("Pages of history", "GET", "wide/history/measurements", None, REQUEST_COUNT)
    yield Case("Deleting that building", "DELETE", "wide")
    yield Case("The largest building", "PUT", "huge", _build_document(zone_count))
    yield Case("Replacing it", "PUT", "huge", _build_document(zone_count - 1))
    readings = _build_readings(1, zone_count - 1, READING_INTERVAL)
    yield Case("Its reading", "POST", "huge/measurements", readings)
    yield Case("Its setpoints", "GET", "huge/setpoints", None, 10)
    yield Case("Its mode", "PUT", "huge/mode", {"mode": "off"})
    yield Case("Its document", "GET", "huge", None, REQUEST_COUNT)
    yield Case("Its versions", "GET", "huge/versions", None, 4)


def _iter_probes() -> Iterator[bytes]:
    while True:
        # New values for one time, since readings 0.2 s apart would slow the building's own polls.
        yield build_reading_request(0, LAST_READING, KINDS)
        yield build_poll_request(0)
        yield encode_request("GET", "/healthz", "none")


def measure_isolation(report: Report) -> None:
    report.start_table("Beside other requests", "Requests", "Their seconds", "Slowest probe, ms")
    with deployed(SQLITE, templates(KINDS), 1, scheduler=False) as service:
        for case in _iter_cases():
            seconds, latency_ms, has_failed = _run_case(service, case)
            name = case.name if case.copies == 1 else f"{case.name}, {case.copies} at once"
            met = latency_ms < MAX_LATENCY_MS and not has_failed
            report.add_row(name, f"{seconds:.1f}", f"{latency_ms:.0f}", met=met)


def _run_case(service: Deployment, case: Case) -> tuple[float, float, bool]:
    url = f"/v1/buildings/{case.route}"
    content = None if case.body is None else orjson.dumps(case.body)

    def send_request() -> httpx.Response:
        return service.http.request(case.method, url, content=content, timeout=600)

    start_s = time.monotonic()
    with ThreadPoolExecutor(case.copies) as pool:
        futures = [pool.submit(send_request) for _ in range(case.copies)]
        outcome = send_requests(
            service.port,
            _iter_probes(),
            15,
            lambda s: s > 0.2 and all(f.done() for f in futures),
            15,
        )
    for future in futures:
        future.result().raise_for_status()
    return time.monotonic() - start_s, 1000 * outcome.max_latency_s, bool(outcome.failures)
