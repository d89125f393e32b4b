"""Replanning time and poll latency for 1,000 buildings."""

import math
import os
import random
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from functools import cache
from itertools import count
from typing import NamedTuple

import orjson
from sqlalchemy import func, select

from benchmarks.load.copying import get_bms_key, get_building_id
from benchmarks.load.deployment import (
    Deployment,
    Process,
    deployed,
    run_empty_server,
    wait_until,
)
from benchmarks.load.office import Office
from benchmarks.load.templates import DUE, READING_INTERVAL, STEP, templates
from benchmarks.load.traffic import encode_request, send_requests
from benchmarks.report import Report
from service.buildings.tables import BuildingRow
from service.setpoints.tasks import PREPARE_AHEAD

# A value below 1 smoke-tests the benchmark, with fewer buildings and cycles and shorter runs.
SCALE = float(os.environ.get("LOAD_SCALE", "1"))
# By default buildings poll in the order in which they are planned and read, which is the worst.
SHUFFLED = os.environ.get("LOAD_SHUFFLED") == "1"
BUILDINGS = round(1000 * SCALE)
KINDS = range(min(20, BUILDINGS))
POLLS_PER_S, MAX_P99_MS, MAX_REPLAN_S = 200, 50, 60
POLLING_S, REPLAN_TIMEOUT_S = max(12 * SCALE, 4), 150
# Polls begin before the step does, as they would never have stopped.
LEAD_IN_S = PREPARE_AHEAD.total_seconds() * SCALE


class PollStatistics(NamedTuple):
    p50_ms: float
    p99_ms: float
    cpu_ms: float
    failed: int


def measure_under_load(layout: str, report: Report) -> None:
    """Polls alone, replanning alone, and then both, on one deployment."""
    with run_empty_server() as (process, port):
        empty = _measure_polls(process, port, _iter_polls(), POLLING_S / 2)
    with deployed(layout, templates(KINDS), BUILDINGS) as service:
        report.start_table(
            f"{layout}, {BUILDINGS:,} buildings of 20 zones, and {POLLS_PER_S:,} polls a second",
            *("Figure", "Value", "Empty route", "Ratio"),
        )
        report.add_row(
            "First poll after a start, CPU ms", f"{_poll_each_once(service):.1f}", "", ""
        )
        _report_polls(service, empty, report)
        _report_replanning(service, report)
        _report_polls_during_replanning(service, report)
        report.add_row(
            "Memory with children (PSS), MB", f"{service.api.get_resident_mb():.0f}", "", ""
        )


def _report_polls(service: Deployment, empty: PollStatistics, report: Report) -> None:
    measured = _measure_polls(service.api, service.port, _iter_traffic(service), POLLING_S)
    for name, value, baseline, met in (
        ("p50 ms", measured.p50_ms, empty.p50_ms, True),
        ("p99 ms", measured.p99_ms, empty.p99_ms, measured.p99_ms < MAX_P99_MS),
        ("CPU ms each", measured.cpu_ms, empty.cpu_ms, True),
    ):
        cells = f"{value:.2f}", f"{baseline:.2f}", f"{value / baseline:.1f}"
        report.add_row(f"Polls, {name}", *cells, met=met)
    report.add_row(
        "Polls that failed or fell back", measured.failed, "", "", met=not measured.failed
    )


def _report_replanning(service: Deployment, report: Report) -> None:
    service.clock.set(DUE)
    planned, seconds = _until_replanned(service, DUE, REPLAN_TIMEOUT_S)
    met = planned == BUILDINGS and seconds < MAX_REPLAN_S
    report.add_row(f"Seconds to replan {planned:,}", f"{seconds:.1f}", "", "", met=met)


def _report_polls_during_replanning(service: Deployment, report: Report) -> None:
    """Time polls from the step's start, when every cached response expires."""
    due = DUE + STEP
    _poll_each_once(service)
    service.clock.set(due - timedelta(seconds=LEAD_IN_S))
    with ThreadPoolExecutor(1) as watcher:
        replan_future = watcher.submit(_until_replanned, service, due, LEAD_IN_S + REPLAN_TIMEOUT_S)
        outcome = send_requests(
            service.port, _iter_traffic(service), POLLS_PER_S, lambda _: replan_future.done()
        )
    planned, seconds = replan_future.result()
    for name, percentile in (("p50", 50), ("p99", 99)):
        latency_ms = outcome.compute_percentile_ms(percentile, until_s=LEAD_IN_S)
        report.add_row(f"Polls just before the step, {name} ms", f"{latency_ms:.1f}", "", "")
    for name, percentile in (("p50", 50), ("p99", 99), ("worst", 100)):
        latency_ms = outcome.compute_percentile_ms(percentile, since_s=LEAD_IN_S)
        met = name != "p99" or latency_ms < MAX_P99_MS
        report.add_row(f"Polls while replanning, {name} ms", f"{latency_ms:.1f}", "", "", met=met)
    failed = outcome.failures + outcome.fallbacks
    report.add_row("Of those, failed or fell back", failed, "", "", met=not failed)
    report.add_row("Plans a second meanwhile", f"{planned / seconds:.1f}", "", "", met=planned > 0)


def count_planned_since(service: Deployment, start: datetime) -> int:
    with service.database.read() as session:
        return session.scalar(select(func.count()).where(BuildingRow.planned_at >= start)) or 0


def _until_replanned(service: Deployment, due: datetime, timeout_s: float) -> tuple[int, float]:
    """Wait for replanning. Return the count of replanned buildings and the seconds since `due`."""
    wait_until(lambda: count_planned_since(service, due) == BUILDINGS, timeout_s, 0.25)
    return count_planned_since(service, due), (service.clock() - due).total_seconds()


def build_poll_request(number: int) -> bytes:
    return encode_request(
        "GET", f"/v1/buildings/{get_building_id(number)}/setpoints", get_bms_key(number)
    )


def build_reading_request(number: int, now: datetime, kinds: Sequence[int] = KINDS) -> bytes:
    body = orjson.dumps(_get_office(kinds[number % len(kinds)]).build_reading(now))
    return encode_request(
        "POST", f"/v1/buildings/{get_building_id(number)}/measurements", get_bms_key(number), body
    )


_get_office = cache(Office)


def _iter_polls() -> Iterator[bytes]:
    poll_requests = [build_poll_request(number) for number in range(BUILDINGS)]
    if SHUFFLED:
        random.Random(0).shuffle(poll_requests)
    return (poll_requests[number % BUILDINGS] for number in count())


def _iter_traffic(service: Deployment) -> Iterator[bytes]:
    """Polls, and among them each building's reading every five minutes."""
    polls_per_reading = round(POLLS_PER_S * READING_INTERVAL.total_seconds() / BUILDINGS)
    for number, poll in enumerate(_iter_polls()):
        yield poll
        if number % polls_per_reading == 0:
            yield build_reading_request(number // polls_per_reading % BUILDINGS, service.clock())


def _poll_each_once(service: Deployment) -> float:
    """Poll each building once, and return the mean CPU time in ms."""
    before_s = service.api.get_cpu_s()
    send_requests(
        service.port,
        map(build_poll_request, range(BUILDINGS)),
        math.inf,
        lambda _: False,
        connections=1,
    )
    return 1000 * (service.api.get_cpu_s() - before_s) / BUILDINGS


def _measure_polls(
    server: Process, port: int, requests: Iterator[bytes], seconds: float
) -> PollStatistics:
    before_s = server.get_cpu_s()
    outcome = send_requests(port, requests, POLLS_PER_S, lambda elapsed_s: elapsed_s > seconds)
    cpu_ms = 1000 * (server.get_cpu_s() - before_s) / len(outcome.due_s)
    failed = outcome.failures + outcome.fallbacks
    return PollStatistics(
        outcome.compute_percentile_ms(50), outcome.compute_percentile_ms(99), cpu_ms, failed
    )
