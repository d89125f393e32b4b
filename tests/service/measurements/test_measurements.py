from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from service.buildings.repository import find_building, get_building_time
from service.measurements.demand import MeterLoader
from service.measurements.repository import load_readings
from tests.service.stored import (
    OFFICE,
    START,
    assert_error,
    format_time,
    get_history,
    peak,
    post_measurements,
    put_building,
)

READING = {
    "time": format_time(),
    "outdoor_temp_c": 24.1,
    "zones": {"east": {"temp_c": 23.4, "occupancy": 4}},
    "air_handlers": {"ahu": {"supply_temp_c": 13.2}},
}


@pytest.fixture(autouse=True)
def _office(client):
    put_building(client)


def load_building_row(context):
    with context.database.read() as session:
        return find_building(session, "office")


def list_stored_times(client):
    return [item["time"][11:16] for item in get_history(client, "measurements")]


def test_post_measurements_is_idempotent(client, context):
    assert post_measurements(client, READING) == {"stored": 1, "unchanged": 0, "warnings": []}
    revision = load_building_row(context).revision
    same_instant = {**READING, "time": "2026-06-30T19:00"}
    assert post_measurements(client, [READING, same_instant])["stored"] == 0
    assert load_building_row(context).revision == revision
    assert get_history(client, "measurements") == [READING]


def test_post_measurements_merges_by_sensor_and_ignores_null(client):
    post_measurements(client, READING)
    zones = {"east": {"temp_c": 23.0, "occupancy": None}, "core": {"temp_c": 22.0}}
    post_measurements(client, {"time": format_time(), "outdoor_temp_c": None, "zones": zones})
    zones["east"]["occupancy"] = 4
    assert get_history(client, "measurements") == [{**READING, "zones": zones}]


def test_simulated_clock_ignores_late_reading(client, context, clock):
    assert get_building_time(load_building_row(context), clock.now) == clock.now
    post_measurements(client, [{"time": format_time(hours=2)}, {"time": format_time(hours=1)}])
    post_measurements(client, {"time": format_time()})
    assert get_building_time(load_building_row(context), clock.now) == START + timedelta(hours=2)


def test_load_log_returns_the_meter_and_span_after_any_earlier_load(client, context):
    readings = [{"time": format_time(hours=h), "site_kw": h, "gas_kw": h / 2} for h in range(5)]
    post_measurements(client, readings)
    loader = MeterLoader(load_building_row(context).pk)

    def load_kw(meter, *hours):
        with context.database.read() as session:
            log = loader.load_log(session, meter, *(START + timedelta(hours=h) for h in hours))
        return log.power_kw.tolist()

    assert load_kw("gas_kw", 0, 3) == [0, 0.5, 1, 1.5]
    assert load_kw("site_kw", 1, 2) == [1, 2]
    assert load_kw("site_kw", 3, 4) == [3, 4]
    assert load_kw("electric_kw", 0, 4) == []


def test_load_readings_maps_zones_to_new_version(client, context):
    post_measurements(
        client, {"time": format_time(), "zones": {"east": {"temp_c": 21}, "core": {"temp_c": 22}}}
    )
    put_building(client, ["west", "east"])
    with context.database.read() as session:
        (reading,) = load_readings(session, find_building(session, "office"), START, START)
    np.testing.assert_array_equal(reading.zones["temp_c"], [np.nan, 21])


@pytest.mark.parametrize(
    ("invalid_fields", "field", "remedy"),
    [
        ({"zones": {"eats": {"temp_c": 22}}}, "[1].zones.eats", "'east'"),
        ({"air_handlers": {"ahu1": {}}}, "[1].air_handlers.ahu1", "'ahu'"),
        ({"zones": {"east": {"temp": 22}}}, "[1].zones.east.temp", "'temp_c'"),
        ({"zones": {"east": {"temp_c": 72}}}, "[1].zones.east.temp_c", "Fahrenheit"),
        ({"time": "yesterday"}, "[1].time", "ISO 8601"),
    ],
)
def test_post_measurements_invalid_reading_rejects_batch(client, invalid_fields, field, remedy):
    batch = [READING, {"time": format_time(hours=1), **invalid_fields}]
    problem = assert_error(client.post(f"{OFFICE}/measurements", json=batch))
    assert (problem["field"], remedy in problem["remedy"]) == (field, True)
    assert get_history(client, "measurements") == []


@pytest.mark.parametrize("number", ["NaN", "Infinity", "-1e999"])
def test_post_measurements_rejects_non_finite_number(client, number):
    body = f'{{"time": "{format_time()}", "electric_kw": {number}}}'
    assert_error(client.post(f"{OFFICE}/measurements", content=body))
    assert get_history(client, "measurements") == []


def test_post_measurements_warns_of_future_hour_and_rejects_future_date(client):
    put_building(client, clock="real")
    assert post_measurements(client, {"time": format_time(hours=13, minutes=4)})["warnings"] == []
    assert "time zone" in post_measurements(client, {"time": format_time(hours=18)})["warnings"][0]
    problem = assert_error(
        client.post(f"{OFFICE}/measurements", json={"time": format_time(days=365)})
    )
    assert (problem["field"], "simulated" in problem["remedy"]) == ("time", True)


def test_simulated_clock_rejects_mistyped_year(client, context):
    post_measurements(client, [{"time": format_time()}, {"time": format_time(days=400)}])
    problem = assert_error(client.post(f"{OFFICE}/measurements", json={"time": "2062-07-01T00:00"}))
    assert "year" in problem["remedy"]
    assert load_building_row(context).measured_at == START + timedelta(days=400)


NIGHT = ["00:30", "01:00", "01:30", "01:00", "01:30", "02:00"]
NIGHT_IN_UTC = ["05:30", "06:00", "06:30", "07:00", "07:30", "08:00"]


@pytest.mark.parametrize("order", [1, -1])
def test_post_measurements_batch_keeps_repeated_dst_hour(client, order):
    log = [{"time": f"2026-11-01T{time}", "gas_kw": n} for n, time in enumerate(NIGHT)][::order]
    assert "clock change" in post_measurements(client, log)["warnings"][0]
    assert post_measurements(client, log)["stored"] == 0
    assert list_stored_times(client) == NIGHT_IN_UTC
    assert [item["gas_kw"] for item in get_history(client, "measurements")] == list(range(6))


@pytest.mark.parametrize("kind", ["real", "simulated"])
def test_post_measurements_live_keeps_repeated_dst_hour(client, clock, kind):
    put_building(client, clock=kind)
    clock.now = datetime(2026, 11, 1, 5, 30, 5, tzinfo=UTC)
    for time in NIGHT:
        assert [
            post_measurements(client, {"time": f"2026-11-01T{time}"})["stored"] for _ in "ab"
        ] == [1, 0]
        clock.advance(minutes=30)
    assert list_stored_times(client) == NIGHT_IN_UTC


def make_power_readings(values, meter="electric_kw", step_minutes=5):
    return [
        {"time": format_time(minutes=step_minutes * n), meter: kw}
        for n, kw in enumerate(values, start=1)
    ]


def test_peak_is_mean_over_demand_interval(client, context):
    post_measurements(client, make_power_readings([10, 70, 10, 20, 20, 20]))
    assert peak(context) == pytest.approx(30)
    put_building(client, tariff={"demand_interval_minutes": 30})
    assert peak(context) == pytest.approx(25)


def test_peak_ignores_spike_in_incomplete_interval(client, context):
    post_measurements(client, make_power_readings([10, 10, 10, 24]))
    assert peak(context) == pytest.approx(10)


def test_peak_prefers_site_meter(client, context):
    post_measurements(
        client,
        make_power_readings([50] * 6) + make_power_readings([30, 40], "site_kw", step_minutes=15),
    )
    assert peak(context) == pytest.approx(40)


def test_peak_decreases_after_correction(client, context):
    post_measurements(client, make_power_readings([90, 20], step_minutes=15))
    post_measurements(client, make_power_readings([10], step_minutes=15))
    assert peak(context) == pytest.approx(20)


def test_peak_counts_distant_readings_in_their_periods(client, context):
    post_measurements(
        client, [{"time": format_time(days=day), "electric_kw": day} for day in (70, 1, 40)]
    )
    assert [peak(context, START + timedelta(days=day)) for day in (0, 30, 60)] == [1, 40, 70]


def test_peak_excludes_power_before_period(client, context):
    post_measurements(
        client,
        [{"time": format_time(), "electric_kw": 90}, *make_power_readings([20], step_minutes=15)],
    )
    assert peak(context) == pytest.approx(20)


def test_peak_excludes_stored_invalid_power(client, context):
    assert (
        "watts"
        in post_measurements(client, make_power_readings([20, 65535, 20], step_minutes=15))[
            "warnings"
        ][0]
    )
    assert get_history(client, "measurements")[1]["electric_kw"] == 65535
    assert peak(context) == pytest.approx(20)


def test_peak_is_independent_of_arrival_order(client, context):
    random = np.random.default_rng(1)
    minutes = np.cumsum(random.choice([1, 7, 20, 55, 130], 30)).tolist()
    log = [
        {"time": format_time(minutes=minute), "electric_kw": random.uniform(5, 50)}
        for minute in minutes
    ]

    def list_peaks():
        return [peak(context, START + timedelta(hours=hour), 1 / 24) for hour in range(30)]

    post_measurements(client, log)
    batch_peaks = list_peaks()
    client.delete(OFFICE)
    put_building(client)
    for index in random.permutation(len(log)):
        post_measurements(client, log[index])
    assert max(batch_peaks) > 5
    assert list_peaks() == pytest.approx(batch_peaks)


def test_post_measurements_warns_when_a_recorded_spike_repeats(client, clock):
    def post_temp(temp_c):
        clock.advance(minutes=5)
        reading = {"time": clock().isoformat(), "zones": {"east": {"temp_c": temp_c}}}
        warnings = post_measurements(client, reading)["warnings"]
        assert client.post("/v1/buildings/office/plans").is_success
        return warnings

    assert [post_temp(temp_c) for temp_c in (22.0, 22.1, 42.0)] == [[], [], []]
    [warning] = post_temp(42.0)
    assert "has spiked in zone 'east'" in warning
