"""Large and numerous requests leave the API process's threads and the write lock to others."""

import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from service.buildings.service import delete_history
from service.forecasts import routes as forecasts
from service.forecasts.repository import ALL_TIME_S, find_blocks, join_blocks
from service.http import routing
from service.imports import storage
from service.measurements import layers, posts
from tests.service.jobs.support import TIMEOUT_S, wait_until


def count_runs(context, queue_name):
    labels = {"job_name": queue_name, "outcome": "done"}
    return context.metrics.registry.get_sample_value("zoneflow_job_runs_total", labels)


def list_readings(office):
    return office.call("GET", "/history/measurements")["items"]


@pytest.mark.sqlite_only
@pytest.mark.parametrize(("padding", "queue_name"), [(2**15, "medium_body"), (2**20, "large_body")])
def test_large_body_gets_same_response_from_child(office, client, context, padding, queue_name):
    cases = [
        ("/measurements", '{"time": "2026-07-01T13:02Z", "zones": {"east": {"temp_c": 23}}}', 200),
        ("/measurements", '{"time": "2026-07-01T13:02Z", "zones": {"west": {}}}', 422),
        ("/measurements", '{"time": 1e9, "site_kw": "x"}', 422),
        ("/measurements", "{", 400),
        ("/forecasts?plan=false", "{}", 200),
    ]
    for route, body, status in cases:
        inline, forwarded = (
            client.post(office.url + route, content="\n" * count + body) for count in (0, padding)
        )
        assert inline.status_code == forwarded.status_code == status
        assert status == 400 or (inline.content, inline.headers) == (
            forwarded.content,
            forwarded.headers,
        )
    assert office.call("POST", "/forecasts", content=" " * padding + "{}")["id"]
    assert (count_runs(context, queue_name), count_runs(context, "request")) == (len(cases) + 1, 1)


@pytest.mark.sqlite_only
def test_one_key_cannot_take_every_thread(office, make_office, monkeypatch):
    other, released, entered = make_office("other"), threading.Event(), []
    monkeypatch.setattr(
        "service.buildings.routes.list_historical_parts",
        lambda *_: entered.append(1) or (released.wait(TIMEOUT_S) and []),
    )
    with ThreadPoolExecutor(45) as pool:
        futures = [pool.submit(office.call, "GET", "/parts") for _ in range(45)]
        try:
            wait_until(lambda: len(entered) >= routing.MAX_REQUESTS_PER_BUILDING)
            office.measure(temp_c=21)
            assert (other.poll()["mode"], other.call("GET", "/mode")["active"]) == (
                "fallback",
                True,
            )
            assert len(entered) == routing.MAX_REQUESTS_PER_BUILDING
        finally:
            released.set()
    assert [future.result() for future in futures] == [{"items": []}] * 45


def test_long_list_is_stored_atomically_in_several_transactions(office, clock, monkeypatch):
    monkeypatch.setattr(posts, "MAX_TRANSACTION_TIMES", 4)
    monkeypatch.setattr(posts, "TIMES_PER_TRANSACTION", 2)
    readings = [
        {
            "time": (clock() - timedelta(minutes=5 * n)).isoformat(),
            "zones": {"east": {"temp_c": 20 + n}},
        }
        for n in range(5)
    ]
    before, visible, insert_block = list_readings(office), [], layers.insert_block

    def fail_last_block(*arguments):
        visible.append(list_readings(office))
        if len(visible) == 3:
            raise RuntimeError("injected")
        insert_block(*arguments)

    monkeypatch.setattr(layers, "insert_block", fail_last_block)
    with pytest.raises(RuntimeError, match="injected"):
        office.call("POST", "/measurements", json=readings)
    receipts = [office.call("POST", "/measurements", json=readings) for _ in range(2)]
    assert visible[:6] == [before] * 6
    assert [(item["stored"], item["unchanged"]) for item in receipts] == [(5, 0), (0, 5)]
    stored = list_readings(office)
    assert [item["zones"]["east"]["temp_c"] for item in stored] == [24, 23, 22, 21, 20]
    assert stored[-1]["zones"]["core"] == {"temp_c": 23}
    assert [item["file_name"] for item in office.call("GET", "/imports")["items"]] == [
        posts.FILE_NAME
    ]


def test_post_forecasts_rebuilds_change_after_concurrent_post(office, monkeypatch, context):
    build_post = forecasts.build_post

    def build_then_post_other(*arguments, **options):
        monkeypatch.setattr(forecasts, "build_post", build_post)
        change = build_post(*arguments, **options)
        if not built:
            built.append(change)
            office.forecast(outdoor_c=10)
        return change

    built = []
    monkeypatch.setattr(forecasts, "build_post", build_then_post_other)
    office.call("POST", "/forecasts?plan=false", json={"outdoor_temp_c": office.series([20] * 3)})
    with context.database.read() as session:
        [block] = find_blocks(session, 1, ALL_TIME_S)["outdoor_temp_c", None]
    assert join_blocks([block]).segments[2, [0, -1]].tolist() == [20, 10]


def test_delete_building_deletes_history_in_batches(
    office, make_office, context, clock, monkeypatch
):
    monkeypatch.setattr("service.buildings.service._ROWS_PER_DELETION", 2)
    other = make_office("other")
    for minutes in range(1, 5):
        for target in (office, other):
            target.measure(clock() - timedelta(minutes=minutes))
    latest = list_readings(office)[-1]
    delete_history(context.database, "office")
    assert list_readings(office) == [latest]
    office.call("DELETE")
    assert len(list_readings(other)) == 4


def test_sparse_list_updates_derived_data_one_year_at_a_time(office, monkeypatch):
    spans, refresh = [], storage.refresh_for_readings
    monkeypatch.setattr(
        storage,
        "refresh_for_readings",
        lambda *a: spans.append({t.year for t in a[2]}) or refresh(*a),
    )
    readings = [{"time": f"{year}-01-01T00:00Z", "site_kw": 5} for year in (2001, 2011, 2021)]
    assert office.call("POST", "/measurements", json=readings)["stored"] == 3
    assert spans == [{2021}, {2011}, {2001}]
