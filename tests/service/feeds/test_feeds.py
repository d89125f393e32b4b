"""Feeds against a loopback server. With SAMPLE_DATA, it also serves recorded responses."""

import json
import logging
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from httpx import Response

from service.feeds import download
from service.feeds import download as response_cache
from service.feeds.tasks import FETCH_FEED
from service.imports.limits import FEED_ROWS
from tests.service.jobs.support import run_due
from tests.service.stored import (
    OFFICE,
    assert_error,
    assert_ok,
    get_history,
    post_measurements,
    put_building,
)

WEATHER = Path(os.environ.get("SAMPLE_DATA", "")) / "weather"
SECRET = "s3cret-t0ken"
PRICES = b"time,price (USD/kWh)\n2026-07-01T14:00Z,0.11\n2026-07-01T15:00Z,0.25\n"
NEW_YORK = {"latitude": 40.78858, "longitude": -73.9661}
FEED = f"{OFFICE}/feeds/one"
needs_sample_data = pytest.mark.skipif(not WEATHER.is_dir(), reason="SAMPLE_DATA has no weather")


@pytest.fixture
def settings(settings, web):
    hosts = tuple(f"{host}:{web.server_port}" for host in ("127.0.0.1", "localhost"))
    return settings.model_copy(update={"feed_hosts": hosts})


@pytest.fixture
def set_feed(client, web):
    put_building(client, clock="real", location=NEW_YORK)
    web.pages["/prices.csv"] = PRICES

    def set_feed(path="/prices.csv", **fields):
        options = {} if "preset" in fields else {"options": {"series": "price_per_kwh"}}
        return assert_ok(client.put(FEED, json={"url": web.url + path} | options | fields))

    return set_feed


def get_stored_points(client, series):
    items = get_history(client, "forecasts", start="2025-01-01T00:00Z", end="2027-01-01T00:00Z")
    return [item for item in items if item["series"] == series]


def get_alerts_by_kind(client):
    return {alert["kind"]: alert for alert in assert_ok(client.get(f"{OFFICE}/alerts"))["items"]}


def fetch_feed(client):
    """Fetch the feed, and return its state afterwards."""
    client.post(f"{FEED}/fetch")
    return assert_ok(client.get(FEED))


def list_hours(start, count):
    first = datetime.fromisoformat(start).replace(tzinfo=UTC)
    return [(first + timedelta(hours=index)).isoformat() for index in range(count)]


def make_price_csv(start, prices):
    rows = map("{},{}\n".format, list_hours(start, len(prices)), prices, strict=True)
    return "".join(["start,price (USD/MWh)\n", *rows]).encode()


def make_open_meteo_json(start, hour_count=2, temp_c=3):
    values = {"temperature_2m": temp_c, "dew_point_2m": 1, "shortwave_radiation_instant": 40}
    hourly = {name: [value] * hour_count for name, value in values.items()}
    hourly["time"] = [time[:16] for time in list_hours(start, hour_count)]
    units = dict(zip(values, ("°C", "°C", "W/m²"), strict=True))
    page = {"utc_offset_seconds": 0, "timezone": "GMT", "hourly_units": units, "hourly": hourly}
    return json.dumps(page).encode()


def serve_nws(web, issued_at="2026-07-01T12:00Z", temp_c=25):
    hours = list_hours("2026-07-01T16:00", 13)
    period = {"temperature": temp_c, "temperatureUnit": "C", "icon": "/icons/land/day/wind_bkn"}
    periods = [period | {"startTime": hours[i], "endTime": hours[i + 1]} for i in range(12)]
    sky_cover = [
        {"validTime": "2026-06-30T16:00:00+00:00/P1DT1H", "value": 0},
        {"validTime": "2026-07-01T17:00:00+00:00/PT11H", "value": 100},
    ]
    links = {"forecastHourly": f"{web.url}/hourly", "forecastGridData": f"{web.url}/grid"}
    for path, properties in {
        "/points/40.7886,-73.9661": links,
        "/hourly": {"updateTime": issued_at, "periods": periods},
        "/grid": {"skyCover": {"values": sky_cover}},
    }.items():
        web.pages[path] = json.dumps({"properties": properties}).encode()


def get_values(client, series="price_per_kwh"):
    return [item["value"] for item in get_stored_points(client, series)]


def test_fetch_job_follows_interval(client, context, clock, web, set_feed):
    set_feed(every_minutes=30)
    for _ in range(4):
        run_due(context, FETCH_FEED)
        clock.advance(minutes=10)
    assert len(web.asked) == 2
    assert [item["value"] for item in get_stored_points(client, "price_per_kwh")] == [0.11, 0.25]

    assert client.delete(FEED).status_code == 204
    clock.advance(days=1)
    run_due(context, FETCH_FEED)
    assert (len(web.asked), len(get_stored_points(client, "price_per_kwh"))) == (2, 2)


def test_fetch_failure_backs_off_keeps_data_and_alerts(client, context, clock, web, set_feed):
    set_feed()
    run_due(context, FETCH_FEED)
    web.pages.clear()
    delays_minutes = []
    for _ in range(8):
        clock.now = datetime.fromisoformat(assert_ok(client.get(FEED))["next_fetch_at"])
        run_due(context, FETCH_FEED)
        due = datetime.fromisoformat(assert_ok(client.get(FEED))["next_fetch_at"])
        delays_minutes.append((due - clock()) // timedelta(minutes=1))
    assert delays_minutes == [5, 10, 20, 40, 80, 160, 240, 240]
    assert "answered 503" in get_alerts_by_kind(client)["feeds_failing"]["message"]
    assert len(get_stored_points(client, "price_per_kwh")) == 2

    web.pages["/prices.csv"] = make_price_csv("2026-07-02", [90] * 24)
    assert_ok(client.post(f"{FEED}/fetch"))
    assert "feeds_failing" not in get_alerts_by_kind(client)


def test_put_feed_requires_admin_and_listed_host(client, client_for, web, set_feed):
    set_feed()
    operator = client_for("operator")
    assert_error(operator.put(FEED, json={"preset": "nws"}), 403)
    assert_error(operator.delete(FEED), 403)
    assert_ok(operator.post(f"{FEED}/fetch"))
    unlisted = {"url": "https://prices.invalid/", "options": {"series": "price_per_kwh"}}
    assert "ZONEFLOW_FEED_HOSTS" in str(assert_error(client.put(FEED, json=unlisted)))


def test_fetch_redirect_is_validated_and_drops_headers(client, web, set_feed):
    set_feed("/moved", headers={"X-Key": SECRET})
    web.pages["/moved"] = f"http://localhost:{web.server_port}/prices.csv"
    assert_ok(client.post(f"{FEED}/fetch"))
    assert [headers["X-Key"] for _, headers in web.asked] == [SECRET, None]

    for target, expected in [
        ("https://prices.invalid/", "may not reach"),
        ("/moved", "more than 5"),
    ]:
        web.pages["/moved"] = target
        assert expected in assert_error(client.post(f"{FEED}/fetch"), 502)["detail"]


@pytest.mark.parametrize(("page", "expected"), [(b"x" * 2000, "larger than"), (100, "took over")])
def test_fetch_enforces_size_limit_and_timeout(client, web, set_feed, monkeypatch, page, expected):
    monkeypatch.setattr(download, "MAX_BYTES", 1000)
    monkeypatch.setattr(download, "TIMEOUT_S", 1 if page == 100 else 30)
    set_feed()
    web.pages["/prices.csv"] = page
    assert expected in assert_error(client.post(f"{FEED}/fetch"), 502)["detail"]


def test_fetch_enforces_row_limit(client, web, set_feed, monkeypatch):
    monkeypatch.setattr(FEED_ROWS, "max_count", 1)
    set_feed()
    web.pages["/prices.csv"] = PRICES
    assert "more than 1 rows" in assert_error(client.post(f"{FEED}/fetch"), 502)["detail"]


def test_fetch_redacts_credentials_echoed_in_response(client, web, set_feed, caplog):
    caplog.set_level(logging.DEBUG)
    web.pages["/prices.csv"] = PRICES + f"2026-07-01T16:00Z,bad key {SECRET}\n".encode()
    responses = [
        set_feed(f"/prices.csv?key={SECRET}", headers={"Authorization": f"Bearer {SECRET}"})
    ]
    responses.append(assert_error(client.post(f"{FEED}/fetch"), 502))
    responses += [assert_ok(client.get(url)) for url in (FEED, f"{OFFICE}/alerts", "/v1/audit")]
    assert web.asked[0][0].params["key"] == SECRET
    assert "bad key ***" in caplog.text
    assert SECRET not in json.dumps(responses) + caplog.text


def test_put_feed_preset_requires_location(client):
    put_building(client)
    assert "location" in str(assert_error(client.put(FEED, json={"preset": "nws"})))


@pytest.mark.parametrize("key", ["k3y", "onlyletters", "eyJhbGciOi.eyJzdWIi.c2ln", "a-b" * 40])
def test_feed_path_key_is_shown_only_to_admins(client, client_for, web, set_feed, caplog, key):
    path = f"/v1/{key}/prices.csv"
    web.pages[path] = PRICES + f"2026-07-01T16:00Z,denied {path}\n".encode()
    set_feed(path)
    operator = client_for("operator")
    responses = [
        assert_error(operator.post(f"{FEED}/fetch"), 502),
        assert_ok(client.get("/v1/audit")),
    ]
    responses += [
        assert_ok(operator.get(url)) for url in (f"{OFFICE}/feeds", f"{OFFICE}/alerts", FEED)
    ]
    assert "denied" in responses[0]["detail"]
    assert key[:8] not in json.dumps(responses) + caplog.text
    assert responses[-1]["url"] == web.url
    assert assert_ok(client.get(FEED))["url"] == web.url + path


@pytest.mark.parametrize(
    "body",
    [
        PRICES + b"2026-07-01T16:00Z,/ZQXKEY/PRICES\n",
        PRICES + b"2026-07-01T16:00Z,%2Fzqxkey%2fprices\n",
        b"time,price /zqxkey/prices\n2026-07-01T14:00Z,0.1\n2026-07-01T15:00Z,0.2\n",
    ],
)
@pytest.mark.sqlite_only
def test_fetch_redacts_altered_echo_of_path_key(client_for, web, set_feed, body):
    web.pages["/zqxkey/prices"] = body
    set_feed("/zqxkey/prices")
    text = client_for("operator").post(f"{FEED}/fetch").text
    assert "***" in text
    assert "zqxkey" not in text.lower()


@pytest.mark.parametrize(
    "unpublished_page",
    [Response(404), Response(204), Response(403), b'{"data": []}', b"<html>Not yet</html>"],
)
def test_fetch_tomorrow_unpublished_is_waiting(client, clock, web, set_feed, unpublished_page):
    web.pages["/20260701.csv"] = make_price_csv("2026-07-01T05:00", [90] * 24)
    web.pages["/20260702.csv"] = unpublished_page
    set_feed("/{tomorrow:%Y%m%d}.csv")
    for _ in range(3):
        feed = fetch_feed(client)
        assert (feed["status"], feed["failures_in_a_row"]) == ("waiting", 0)
        assert datetime.fromisoformat(feed["next_fetch_at"]) == clock() + timedelta(minutes=15)
        clock.advance(hours=4)
    web.pages["/20260702.csv"] = make_price_csv("2026-07-02T05:00", [70] * 24)
    assert fetch_feed(client)["status"] == "working"
    assert get_values(client) == [0.09] * 24 + [0.07] * 24


def test_fetch_tomorrow_never_published_fails_at_midnight(client, clock, web, set_feed):
    web.pages["/2026-07-01"] = make_price_csv("2026-07-01T05:00", [90] * 24)
    web.pages["/2026-07-02"] = web.pages["/2026-07-03"] = Response(404)
    set_feed("/{tomorrow}")
    clock.now = datetime(2026, 7, 2, 4, 50, tzinfo=UTC)  # 23:50 in Chicago.
    assert fetch_feed(client)["status"] == "waiting"
    assert "feeds_failing" not in get_alerts_by_kind(client)
    clock.advance(minutes=15)
    assert fetch_feed(client)["status"] == "failing"
    assert "no new data since" in get_alerts_by_kind(client)["feeds_failing"]["message"]


@pytest.mark.parametrize(("status", "expected"), [(404, "waiting"), (401, "failing")])
def test_fetch_tomorrow_and_today_both_unavailable(client, web, set_feed, status, expected):
    web.pages["/2026-07-01"] = web.pages["/2026-07-02"] = Response(status)
    set_feed("/{tomorrow}")
    assert fetch_feed(client)["status"] == expected


@pytest.mark.parametrize(
    ("prices", "stored_count"),
    [([90] * 24 + [0] * 24, 24), ([0] * 24, 0), ([90] + [0] * 22, 23), ([0] * 24 + [-5], 25)],
)
def test_fetch_trailing_day_of_zeros_is_unpublished(client, web, set_feed, prices, stored_count):
    web.pages["/prices.csv"] = make_price_csv("2026-07-01", prices)
    set_feed()
    assert fetch_feed(client)["status"] == ("waiting" if stored_count < len(prices) else "working")
    assert len(get_values(client)) == stored_count


@pytest.mark.parametrize("row_count", [1, 2])
def test_fetch_price_without_end_holds_until_replaced(client, web, set_feed, row_count):
    rows = [
        {"value_inc_vat": 25.2, "valid_from": "2026-10-01T00:00:00Z", "valid_to": None},
        {
            "value_inc_vat": 23.1,
            "valid_from": "2026-07-01T00:00:00Z",
            "valid_to": "2026-10-01T00:00:00Z",
        },
    ]
    web.pages["/rates"] = json.dumps({"next": None, "results": rows[:row_count]}).encode()
    options = {"series": "price_per_kwh", "column": "value_inc_vat", "unit": "p/kWh"}
    set_feed("/rates", options=options)
    assert fetch_feed(client)["status"] == "working"
    last = get_stored_points(client, "price_per_kwh")[-1]
    assert (last["time"], last["value"], last["end"]) == ("2026-10-01T00:00:00Z", 0.252, None)


@pytest.mark.parametrize(
    ("last_start", "expected_end"),
    [("2026-07-01T15:00Z", "2026-07-01T16:00:00Z"), ("2026-08-01T14:00Z", None)],
)
def test_fetch_blank_end_is_open_only_for_daily_or_longer_rows(
    client, web, set_feed, last_start, expected_end
):
    rows = f"from,to,USD/kWh\n2026-07-01T14:00Z,{last_start},0.1\n{last_start},,0.2\n"
    web.pages["/prices.csv"] = rows.encode()
    set_feed()
    assert assert_ok(client.post(f"{FEED}/fetch"))["points"][-1]["end"] == expected_end


def test_fetch_only_old_data_is_failing(client, web, set_feed):
    web.pages["/prices.csv"] = make_price_csv("2026-06-30", [90] * 24)
    set_feed()
    assert fetch_feed(client)["status"] == "failing"
    assert "ends at 2026-07-01T00:00:00Z" in get_alerts_by_kind(client)["feeds_failing"]["message"]


def test_fetch_older_response_keeps_stored_forecast(client, web, set_feed):
    set_feed()
    for start, price, status in [("2026-07-01", 90, "working"), ("2026-06-27", 10, "waiting")]:
        web.pages["/prices.csv"] = make_price_csv(start, [price] * 156)
        assert fetch_feed(client)["status"] == status
    assert set(get_values(client)) == {0.09}


@pytest.mark.parametrize("preset", ["nws", "open_meteo"])
def test_fetch_preset_89_hours_old_is_rejected(client, web, set_feed, preset):
    serve_nws(web, issued_at="2026-06-27T20:00Z")
    web.pages["/v1/forecast"] = make_open_meteo_json("2026-06-27", 192)
    set_feed("", preset=preset)
    assert "out of date" in fetch_feed(client)["last_failure"]
    assert get_values(client, "outdoor_temp_c") == []


def test_fetch_reads_every_json_page(client, web, set_feed):
    hours = list_hours("2026-07-01T14:00", 3)
    links = [{"next": "/1"}, {"links": {"next": f"http://localhost:{web.server_port}/2"}}, {}]
    for index, link in enumerate(links):
        results = [{"time": hours[index], "price": index + 1}]
        web.pages[f"/{index}"] = json.dumps(link | {"results": results}).encode()
    set_feed("/0", options={"series": "price_per_kwh", "unit": "USD/kWh"}, headers={"X-Key": "k"})
    last_page, web.pages["/2"] = web.pages["/2"], Response(404)
    assert (fetch_feed(client)["status"], get_values(client)) == ("failing", [])
    web.pages["/2"] = last_page
    assert (fetch_feed(client)["status"], get_values(client)) == ("working", [1, 2, 3])
    assert [headers["X-Key"] for _, headers in web.asked[:3]] == ["k", "k", None]


def test_fetch_follows_link_header_up_to_page_limit(client, web, set_feed, monkeypatch):
    monkeypatch.setattr(download, "MAX_PAGES", 2)
    for index in range(3):
        body = make_price_csv(f"2026-07-0{index + 1}", [90] * 24)
        headers = {"Link": f'</{index + 1}>; rel="next"'}
        web.pages[f"/{index}"] = Response(200, headers=headers, content=body)
    set_feed("/0")
    assert "after page 2 were not read" in str(fetch_feed(client)["warnings"])
    assert len(get_values(client)) == 48


@pytest.mark.parametrize(("has_grid", "expected_w_m2"), [(True, [978, 340]), (False, [539, 536])])
def test_fetch_nws_estimates_irradiance(client, web, set_feed, has_grid, expected_w_m2):
    serve_nws(web)
    if not has_grid:
        del web.pages["/grid"]
    set_feed("", preset="nws")
    assert fetch_feed(client)["warnings"] == []
    irradiances = get_values(client, "solar_w_m2")
    assert irradiances[:2] == pytest.approx(expected_w_m2, rel=0.02)
    assert irradiances[-3:] == [0, 0, 0]


def test_fetch_open_meteo_retries_archive_until_it_succeeds(client, web, set_feed):
    web.pages["/v1/forecast"] = make_open_meteo_json("2026-07-01T13:00")
    set_feed("", preset="open_meteo", api_key=SECRET)
    post_measurements(client, {"time": "2026-01-10T00:00Z", "zones": {"east": {"temp_c": 20}}})
    assert "Past weather was not fetched" in str(fetch_feed(client)["warnings"])
    web.pages["/v1/archive"] = make_open_meteo_json("2026-01-10")
    for _ in range(2):
        assert fetch_feed(client)["warnings"] == []

    queries = [url.params for url, _ in web.asked]
    assert [query.get("past_days") for query in queries] == ["0", "92", None, "0", None, "0"]
    assert queries[4]["start_date"] < "2026-01-10" < queries[4]["end_date"]
    assert (queries[0]["apikey"], queries[0]["latitude"]) == (SECRET, "40.78858")
    for series in ("outdoor_temp_c", "dew_point_c", "solar_w_m2"):
        assert len(get_stored_points(client, series)) == 4


def test_fetch_open_meteo_shares_calls_by_location(client, clock, web, make_office):
    web.pages["/v1/forecast"] = make_open_meteo_json("2026-07-01", 48)
    feed = {"preset": "open_meteo", "url": web.url, "options": {"plan": False}}
    latitudes = {"first": 40.7885, "neighbor": 40.789, "distant": 41.5}
    offices = [make_office(name) for name in latitudes]
    for office, latitude in zip(offices, latitudes.values(), strict=True):
        office.put(location=NEW_YORK | {"latitude": latitude})
        office.call("PUT", "/feeds/weather", json=feed)
        assert office.call("POST", "/feeds/weather/fetch")["stored"] == 3 * 48
    assert [url.params["latitude"] for url, _ in web.asked] == ["40.7885", "41.5"]

    offices[0].call("POST", "/feeds/weather/fetch")
    clock.advance(minutes=60)
    offices[1].call("POST", "/feeds/weather/fetch")
    assert len(web.asked) == 4


def test_get_shared_response_concurrent_callers_download_once(client, context, monkeypatch):
    is_polling = threading.Event()
    download_count = 0

    def download_body():
        nonlocal download_count
        download_count += 1
        assert is_polling.wait(30)
        return b"forecast"

    def get_response(building_pk):
        max_age = timedelta(hours=1)
        return response_cache.get_shared_response(context, "a", building_pk, max_age, download_body)

    monkeypatch.setattr(response_cache, "sleep", lambda _: is_polling.set())
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(get_response, (1, 2))) == [b"forecast"] * 2
    assert download_count == 1


def test_list_feeds_attribution_outlasts_open_meteo_feed(client, set_feed):
    set_feed("", preset="nws")
    assert assert_ok(client.get(f"{OFFICE}/feeds"))["attribution"] is None
    set_feed("", preset="open_meteo")
    client.delete(FEED)
    assert (
        assert_ok(client.get(f"{OFFICE}/feeds"))["attribution"]["url"] == "https://open-meteo.com/"
    )


@needs_sample_data
def test_fetch_open_meteo_recorded_response(client, clock, web, set_feed):
    clock.now = datetime(2026, 2, 6, 21, tzinfo=UTC)
    web.pages["/v1/forecast"] = (WEATHER / "open_meteo_forecast_new_york.json").read_bytes()
    set_feed("", preset="open_meteo")
    assert_ok(client.post(f"{FEED}/fetch"))
    first, *rest = get_stored_points(client, "outdoor_temp_c")
    assert (first["time"], first["value"], len(rest)) == ("2026-02-06T05:00:00Z", -7.1, 167)


@needs_sample_data
def test_fetch_nws_recorded_response(client, clock, web, set_feed):
    clock.now = datetime(2026, 2, 6, 21, tzinfo=UTC)
    point = {"properties": {"forecastHourly": f"{web.url}/hourly"}}
    web.pages["/points/40.7886,-73.9661"] = json.dumps(point).encode()
    web.pages["/hourly"] = (WEATHER / "nws_hourly_washington.json").read_bytes()
    set_feed("", preset="nws")
    assert_ok(client.post(f"{FEED}/fetch"))
    temp, dew = (
        get_stored_points(client, series)[0] for series in ("outdoor_temp_c", "dew_point_c")
    )
    assert (temp["time"], temp["value"]) == ("2026-02-06T21:00:00Z", 1)
    assert dew["value"] == pytest.approx(-3.889, abs=1e-3)
    assert len(irradiances := get_values(client, "solar_w_m2")) == 156
    assert 450 < max(irradiances) < 600
    assert web.asked[0][1]["User-Agent"].startswith("zoneflow/")


def test_fetch_warning_keeps_its_code(client, web, set_feed):
    set_feed(options={"series": "price_per_kwh", "unit": "USD/kWh"})
    web.pages["/prices.csv"] = make_price_csv("2026-07-01T14:00", [80, 90])
    fetched, feed = assert_ok(client.post(f"{FEED}/fetch")), assert_ok(client.get(FEED))
    assert [detail["code"] for detail in feed["warning_details"]] == [
        "unit_overridden",
        "price_too_high",
    ]
    for name in ("warnings", "warning_details"):
        assert feed[name] == fetched[name]
