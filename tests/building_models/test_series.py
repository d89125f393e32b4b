"""Merging and resampling, against a minute-by-minute reference."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from building_models.documents import InputError
from building_models.times import Grid, get_utc_offsets_s
from building_models.timeseries import Resampled, Series, build_series
from tests.building_models.builders import (
    MONDAY,
    make_forecasts,
    make_point_series,
    make_regular_series,
    make_site,
    make_time,
)

SITE = make_site()
VALUES = st.lists(st.none() | st.integers(-9, 9), min_size=1, max_size=8)
POSTS = st.lists(st.tuples(st.integers(0, 100), st.integers(1, 40), VALUES), min_size=1, max_size=4)


def resample_series(series, minutes, steps):
    return Resampled([series], Grid(MONDAY.timestamp(), 60 * minutes, steps))


@settings(derandomize=True, deadline=None, max_examples=200)
@given(POSTS, st.integers(0, 200), st.integers(0, 200))
def test_series_merge_and_resample_match_reference(posts, cut_from, cut_to):
    merged, minutes = Series.create_empty(), np.full(450, np.nan)
    for start, step, values in posts:
        posted = make_forecasts(
            SITE, price_per_kwh=make_regular_series(values, make_time(start / 60), step)
        )
        merged = merged.merge_newer(posted["price_per_kwh", None])
        for index, value in enumerate(values):
            if value is not None:
                minutes[start + index * step :][:step] = value
    merged = merged.remove_span(
        make_time(cut_from / 60).timestamp(), make_time(cut_to / 60).timestamp()
    )
    minutes[cut_from:cut_to] = np.nan

    steps, resampled = (
        np.nan_to_num(minutes, nan=3).reshape(30, 15),
        resample_series(merged, 15, 30),
    )
    assert resampled.compute_mean(3)[0] == pytest.approx(steps.mean(axis=1))
    assert resampled.compute_max(3)[0] == pytest.approx(steps.max(axis=1))
    assert resampled.compute_min(3)[0] == pytest.approx(steps.min(axis=1))


def test_weather_points_are_interpolated_after_cut():
    [series] = make_forecasts(SITE, outdoor_temp_c=make_point_series({0: 10, 4: 18})).values()
    series = series.remove_span(make_time(1).timestamp(), make_time(2).timestamp())
    assert resample_series(series, 60, 4).compute_mean(0)[0] == pytest.approx([11, 0, 15, 17])


def test_price_points_hold_in_any_order():
    [series] = make_forecasts(
        SITE, price_per_kwh=make_point_series({3: 0.3, 0: 0.1, 4: 0.2})
    ).values()
    assert resample_series(series, 60, 5).compute_mean()[0] == pytest.approx(
        [0.1, 0.1, 0.1, 0.3, 0.2]
    )


def test_read_forecasts_repeated_local_hour():
    times = [f"2026-11-01T0{hour}:00" for hour in (0, 1, 1, 2)]
    prices = [{"time": time, "value": index} for index, time in enumerate(times)]
    [series] = make_forecasts(make_site(timezone="America/Chicago"), price_per_kwh=prices).values()
    first_s = datetime.fromisoformat("2026-11-01T05:00Z").timestamp()
    assert series.segments[0].tolist() == [first_s + 3600 * hour for hour in range(4)]


def test_read_forecasts_unknown_zone_suggests_name():
    with pytest.raises(InputError, match=r"zones\.eats.*Did you mean 'east'"):
        make_forecasts(SITE, zones={"eats": {}})


@pytest.mark.parametrize(
    ("span_s", "expected"),
    [
        ((-5, 99), [[0, 10, 1, 3], [20, 30, 5, 4], [30, 40, 7, 7]]),
        ((2, 7), [[2, 7, 1.4, 2.4]]),
        ((5, 25), [[5, 10, 2, 3], [20, 25, 5, 4.5]]),
        *((span_s, []) for span_s in [(10, 20), (12, 18), (8, 8), (35, 3), (40, 50)]),
    ],
)
def test_select_span_interpolates_at_edges(span_s, expected):
    series = Series(np.array([[0, 20, 30], [10, 30, 40], [1, 5, 7], [3, 4, 7]]))
    np.testing.assert_allclose(
        series.select_span(*span_s).segments.T, np.reshape(expected, (-1, 4))
    )


@pytest.mark.parametrize("first_day", [5, 7, 8, 9])  # The clocks change on 8 March.
def test_get_utc_offsets_s_follows_a_clock_change(first_day):
    timezone, start = ZoneInfo("America/Chicago"), datetime(2026, 3, first_day, 3, tzinfo=UTC)
    times = [(start + timedelta(hours=hour)).astimezone(timezone) for hour in range(40)]
    offsets_s = get_utc_offsets_s(np.array([time.timestamp() for time in times]), timezone)
    assert offsets_s.tolist() == [time.utcoffset().total_seconds() for time in times]


@pytest.mark.parametrize(
    ("averaging", "first", "last"),
    [
        ("mean", [2, 3, 5], [2, 3, 5]),
        ("held", [1, 9, 4], [1, 9, 4]),
        ("instant", [1, 9, 4], [2, 3, 5]),
    ],
)
def test_build_series_skips_missing_values_repeated_times_and_outages(averaging, first, last):
    times_s = np.array([0.0, 100, 300, 300, 600, 9000, 9300])
    series = build_series(times_s, np.array([1, np.nan, 2, 9, 3, 4, 5]), averaging)
    assert series.segments.tolist() == [[0, 300, 9000], [300, 600, 9300], first, last]
    assert not build_series(times_s[:0], times_s[:0], averaging)
