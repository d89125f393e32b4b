"""Time-of-use tariffs and holidays, on the local calendar."""

from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pydantic import ValidationError

from building_models.documents import Building, Forecasts
from building_models.documents.operation import matches_date_rule
from building_models.forecasts.filling import FilledForecasts, forecast_occupancy
from building_models.planning.controller import plan_once
from building_models.site.zones import FittedProfiles
from building_models.thermal.heat_balance import compute_week_hours
from building_models.times import Grid
from tests.building_models.builders import (
    has_warning,
    make_building_document,
    make_constant_series,
    make_forecasts,
    make_horizon,
    make_regular_series,
    make_site,
    make_time,
)

WORKDAYS = ["mon", "tue", "wed", "thu", "fri"]
PEAK = {"price_per_kwh": 0.3, "days": WORKDAYS, "start": "13:00", "end": "19:00"}
TARIFF = {
    "price_per_kwh": 0.1,
    "holidays": ["09-mon-1"],
    "time_of_use": [
        PEAK | {"season": "06-01/09-30"},
        {"price_per_kwh": 0.2, "season": "06-01/09-30", "start": "8:00", "end": "21:00"},
        {"price_per_kwh": 0.05, "season": "12-01/02-29", "days": ["fri"], "start": "22:00"}
        | {"end": "06:00"},
    ],
}


def make_grid(site, local, steps=24):
    start = datetime.fromisoformat(local).replace(tzinfo=site.timezone)
    return Grid.from_time(start, site.step, steps)


def compute_prices(site, local, steps=24, **series):
    return FilledForecasts(
        site, make_forecasts(site, **series), make_grid(site, local, steps)
    ).compute_prices()


def compute_people(site, local, **series):
    return (
        forecast_occupancy(site, make_forecasts(site, **series), make_grid(site, local))[0][0]
        .round(9)
        .tolist()
    )


@pytest.mark.parametrize(
    ("local", "price"),
    [
        ("2026-06-01T13:00", 0.3),  # the first listed of two, on the season's first day
        ("2026-09-30T18:45", 0.3),
        ("2026-09-30T19:00", 0.2),
        ("2026-10-01T14:00", 0.1),
        ("2026-07-11T14:00", 0.2),  # a Saturday
        ("2026-09-07T14:00", 0.2),  # Labor Day
        ("2026-07-06T14:00", 0.3),  # the building's holiday, but not the utility's
        ("2026-12-04T22:00", 0.05),
        ("2027-01-02T05:45", 0.05),  # from Friday night, in a season that spans the new year
        ("2027-01-01T05:45", 0.1),
        ("2027-03-05T23:00", 0.1),
    ],
)
def test_prices_select_rate_in_force(local, price):
    site = make_site(timezone="America/Chicago", tariff=TARIFF, holidays=["07-06"])
    assert compute_prices(site, local, 1) == pytest.approx([price])


@pytest.mark.parametrize("step_minutes", [15, 240])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("America/Chicago", "2026-03-07"),
        ("America/Chicago", "2026-10-31"),
        ("Australia/Lord_Howe", "2026-04-04"),
        ("Asia/Kathmandu", "2026-07-01"),
    ],
)
def test_prices_follow_local_clock_by_minute(zone, day, step_minutes):
    night = {"price_per_kwh": 1, "start": "01:20", "end": "03:10"}
    tariff = {"price_per_kwh": 0, "time_of_use": [night]}
    site = make_site(timezone=zone, step_minutes=step_minutes, tariff=tariff)
    steps = 2880 // step_minutes
    start = make_grid(site, day).get_step_start(0)
    clocks = [(start + timedelta(minutes=m)).astimezone(ZoneInfo(zone)) for m in range(2880)]
    inside = np.array(["01:20" <= f"{clock:%H:%M}" < "03:10" for clock in clocks])
    assert compute_prices(site, day, steps) == pytest.approx(inside.reshape(steps, -1).mean(axis=1))


def test_prices_posted_override_only_their_minutes():
    tariff = {"price_per_kwh": 0.1, "time_of_use": [PEAK | {"start": "13:30"}]}
    site = make_site(step_minutes=60, tariff=tariff)
    posted = make_regular_series([0.9], make_time(13), minutes=30)
    assert compute_prices(site, "2026-07-06T12:00", 3, price_per_kwh=posted) == pytest.approx(
        [0.1, 0.6, 0.3]
    )


def test_plan_once_tariff_matches_posted_prices():
    weather = {"outdoor_temp_c": make_constant_series(32)}
    hourly = make_regular_series([0.1] * 13 + [0.3] * 6 + [0.1] * 5)
    by_tariff, by_posting = (
        plan_once(Building.model_validate(building), Forecasts.model_validate(series))
        for building, series in [
            (make_building_document(tariff={"price_per_kwh": 0.1, "time_of_use": [PEAK]}), weather),
            (make_building_document(), weather | {"price_per_kwh": hourly}),
        ]
    )
    assert by_tariff["cost"]["total"] == pytest.approx(by_posting["cost"]["total"], rel=1e-3)
    assert not has_warning(by_tariff["warnings"], "price_per_kwh")


@pytest.mark.parametrize("currency", [None, " usd ", "USD.", "\uff35\uff33\uff24"])
def test_build_horizon_warns_of_rate_in_cents(currency):
    rates = [PEAK | {"price_per_kwh": 32}]
    tariff = {"currency": currency, "price_per_kwh": 0.1, "time_of_use": rates}
    assert has_warning(make_horizon(make_site(tariff=tariff)).warnings, "cents")


@pytest.mark.parametrize(
    ("dates", "days"),
    [
        ("11-thu-4", ["11-26"]),
        ("05-mon-last", ["05-25"]),
        ("12-31/01-02", ["01-01", "01-02", "12-31"]),
        ("2025-12-30/2026-01-01", ["01-01"]),
        ("2027-07-04", []),
        ("02-29", []),
    ],
)
def test_matches_date_rule_days_of_2026(dates, days):
    year = [date(2026, 1, 1) + timedelta(days=day) for day in range(365)]
    assert [f"{day:%m-%d}" for day in year if matches_date_rule(dates, day)] == days


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"holidays": ["25-12"]}, "month before the day"),
        ({"holidays": ["12/25"]}, "'12-25'"),
        ({"holidays": ["2026-12-24/01-02"]}, "not a day or a range"),
        ({"holidays": ["2026-12-24/2026-01-02"]}, "earlier date first"),
        ({"tariff": {"time_of_use": [PEAK]}}, "no rate covers"),
        ({"tariff": TARIFF | {"time_of_use": [PEAK | {"end": "13:00"}]}}, "equals start"),
    ],
)
def test_building_invalid_calendar_is_rejected(fields, message):
    with pytest.raises(ValidationError, match=message):
        make_site(**fields)


def test_occupancy_on_holiday_is_zero_unless_scheduled_or_posted():
    closed = {"step_minutes": 60, "holidays": ["07-06"], "timezone": "Asia/Tokyo"}
    assert compute_people(make_site(**closed), "2026-07-06") == [0] * 24
    assert compute_people(make_site(**closed), "2026-07-07") == [0] * 7 + [5] * 12 + [0] * 5
    schedule = [
        {"days": ["sun", "mon"], "start": "22:00", "end": "02:00"},
        {"days": ["holiday"], "start": "10:00", "end": "12:00", "fraction": 0.2},
    ]
    site = make_site(**closed, occupancy_schedule=schedule)
    assert compute_people(site, "2026-07-06") == [5] * 2 + [0] * 8 + [1] * 2 + [0] * 12
    party = {"east": {"occupancy": make_regular_series([30], datetime(2026, 7, 6, 9, tzinfo=UTC))}}
    assert compute_people(site, "2026-07-06", zones=party)[18] == 30


@pytest.mark.parametrize(
    ("holidays", "day", "expected"),
    [
        ([], "2026-07-13", 10),
        (["07-06"], "2026-07-13", 14),  # Friday, not the holiday a week ago
        (["07-13"], "2026-07-13", 16),  # Sunday
        (["07-08", "07-13"], "2026-07-13", 12),  # the last holiday
    ],
)
def test_repeat_pattern_separates_holidays_and_workdays(holidays, day, expected):
    site, week = make_site(holidays=holidays), make_regular_series(range(10, 17), minutes=1440)
    assert compute_people(site, day, zones={"east": {"occupancy": week}}) == [expected] * 24
    outlook = FilledForecasts(site, make_forecasts(site, other_load_kw=week), make_grid(site, day))
    assert outlook.compute_other_load_kw() == pytest.approx([expected] * 24)


def test_extend_series_does_not_shift_holiday_to_workday():
    site = make_site(holidays=["2026-07-07"])
    posted = make_forecasts(site, other_load_kw=make_regular_series([50, 5], minutes=1440))
    outlook = FilledForecasts(site, posted, make_grid(site, "2026-07-28T20:00", 17))
    assert outlook.compute_other_load_kw()[0] == 50


def test_occupancy_workday_does_not_fill_holiday():
    monday = {"east": {"occupancy": make_regular_series([9], minutes=1440)}}
    assert compute_people(make_site(holidays=["07-07"]), "2026-07-07", zones=monday) == [0] * 24


def test_week_hours_map_holiday_to_least_occupied_day():
    site = make_site(step_minutes=60, holidays=["07-07"])
    grid = make_grid(site, "2026-07-06", 48)
    assert compute_week_hours(site, grid).tolist() == [*range(24), *range(144, 168)]
    closed_on_friday = np.tile(np.repeat([1.0, 1, 1, 1, 0, 0.5, 1], 24), (2, 1))
    profiles = dict.fromkeys(FittedProfiles.__annotations__, np.zeros((2, 168)))
    thermal = replace(
        site.thermal, profiles=FittedProfiles(**profiles | {"weekly_gain_kw": closed_on_friday})
    )
    assert compute_week_hours(replace(site, thermal=thermal), grid).tolist() == [
        *range(24),
        *range(96, 120),
    ]


def test_forecast_occupancy_cached_slices_match_and_follow_new_posts():
    site = make_site()
    posted = make_forecasts(site, zones={"east": {"occupancy": make_regular_series(range(12))}})
    forecast_occupancy(site, posted, Grid.from_time(make_time(0), site.step, 96))
    for hour, step_count in (2, 4), (11, 8), (23, 8), (-2, 12):
        grid = Grid.from_time(make_time(hour), site.step, step_count)
        people, warnings = forecast_occupancy(site, posted, grid)
        expected = forecast_occupancy(replace(site), posted, grid)  # Another site is a cache miss.
        assert (people.tolist(), warnings) == (expected[0].tolist(), expected[1])
    posted |= make_forecasts(site, zones={"east": {"occupancy": make_regular_series([7])}})
    assert forecast_occupancy(site, posted, grid)[0][0, -1] == 7
