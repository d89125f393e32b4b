"""Local dates, holidays and occupancy schedules on a grid.

Days and minutes are counted from 1970 on the local clock.
"""

from datetime import date, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from building_models.arrays import Array, Indices, Mask, freeze_array
from building_models.documents.operation import (
    WEEKDAYS,
    OccupiedPeriod,
    Schedule,
    matches_date_rule,
)
from building_models.times import DAY_S, Grid, compute_week_seconds, get_utc_offsets_s

DAY_MINUTES = 1440
DAY_NAMES = (*WEEKDAYS, "holiday")
HOLIDAY = DAY_NAMES.index("holiday")
_FIRST_DAY = date(1970, 1, 1)
OFFICE_HOURS = (
    OccupiedPeriod(days=("mon", "tue", "wed", "thu", "fri"), start="07:00", end="19:00"),
)


def compute_local_minutes(grid: Grid, timezone: ZoneInfo) -> Indices:
    """Return each local minute of each step, shaped (steps, minutes in a step), read-only."""
    days, steps = grid.widen_to_days()
    return _compute_local_minutes(days, timezone)[steps]


@lru_cache(maxsize=32)
def _compute_local_minutes(grid: Grid, timezone: ZoneInfo) -> Indices:
    utc_s = grid.starts_s[:, None] + 60.0 * np.arange(max(round(grid.step_s / 60), 1))
    edges_s = get_utc_offsets_s(np.append(grid.starts_s, grid.end_s), timezone)
    local_s = utc_s + edges_s[:-1, None]
    for step in np.flatnonzero(np.diff(edges_s)):  # The clocks change within it, or at its end.
        local_s[step] = utc_s[step] + get_utc_offsets_s(utc_s[step], timezone)
    return freeze_array(local_s.astype(np.int64) // 60)


def match_dates(dates: tuple[str, ...], days: Indices) -> Mask:
    """Return which `days` match any of the date rules `dates`."""
    if not dates:
        return np.zeros(days.shape, np.bool_)
    first = int(days.min())
    matches = np.array([_matches_any_rule(dates, day) for day in range(first, int(days.max()) + 1)])
    mask: Mask = matches[days - first]
    return mask


def classify_days(days: Indices, holidays: tuple[str, ...]) -> Indices:
    """Return each day's index in DAY_NAMES. A holiday is not also a day of the week."""
    weekday = (compute_week_seconds(days.astype(np.float64) * DAY_S) // DAY_S).astype(np.int64)
    return np.where(match_dates(holidays, days), HOLIDAY, weekday)


def parse_minute_span(start: str, end: str) -> tuple[int, int]:
    """Return clock times as minutes from midnight. An `end` before `start` is on the next day."""
    first, last = (60 * int(time[:-3]) + int(time[-2:]) for time in (start, end))
    return first, last if last > first else last + DAY_MINUTES


@lru_cache(maxsize=4096)
def _matches_any_rule(dates: tuple[str, ...], day: int) -> bool:
    return any(matches_date_rule(rule, _FIRST_DAY + timedelta(days=day)) for rule in dates)


def compute_schedule_fractions(
    schedules: tuple[Schedule, ...], grid: Grid, timezone: ZoneInfo, holidays: tuple[str, ...]
) -> Array:
    """Return the mean share of design occupancy in each step, shaped (schedules, steps)."""
    days, steps = grid.widen_to_days()
    today, overnight = (rows[steps] for rows in _compute_minute_indices(days, timezone, holidays))
    tables = map(_build_minute_table, schedules)
    return np.array([np.maximum(t.take(today), t.take(overnight)).mean(axis=1) for t in tables])


@lru_cache(maxsize=128)  # A day's runs and polls ask for a few grids in each time zone.
def _compute_minute_indices(
    grid: Grid, timezone: ZoneInfo, holidays: tuple[str, ...]
) -> tuple[Indices, Indices]:
    """Return each minute's indices in `_build_minute_table`: for its day and the day before."""
    day, minute = np.divmod(_compute_local_minutes(grid, timezone), DAY_MINUTES)
    first = day.min() - 1
    rows = 2 * DAY_MINUTES * classify_days(np.arange(first, day.max() + 1), holidays)
    return rows[day - first] + minute, rows[day - first - 1] + DAY_MINUTES + minute


def compute_weekday_hours(schedules: tuple[Schedule, ...]) -> Array:
    """Return each weekday's equivalent hours at design occupancy, shaped (schedules, 7)."""
    return np.array([_build_minute_table(schedule)[:7].sum(axis=1) / 60 for schedule in schedules])


@lru_cache(maxsize=128)
def _build_minute_table(schedule: Schedule) -> Array:
    """Return each day type's occupancy share by minute, over that day and the next.

    Where periods overlap, the larger share applies.
    """
    shares = np.zeros((len(DAY_NAMES), 2 * DAY_MINUTES))
    for period in schedule:
        start, end = parse_minute_span(period.start, period.end)
        for day in period.days:
            span = shares[DAY_NAMES.index(day), start:end]
            np.maximum(span, period.fraction, out=span)
    return shares
