"""Time helpers. Steps lie on a UTC grid; only schedules, patterns and bills use local time."""

from calendar import monthrange
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cached_property, lru_cache
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from building_models.arrays import Array, Indices, freeze_array

HOUR_S = 3600.0
DAY_S = 24 * HOUR_S
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EPOCH_WEEKDAY = 3

# The value at the reading's time; the mean since the reading before; or a state that holds until
# the next reading.
Averaging = Literal["instant", "mean", "held"]


def to_utc(time: datetime, timezone: ZoneInfo) -> datetime:
    """A time with no offset is on the local clock; in a repeated hour, it is the first."""
    return (time if time.tzinfo else time.replace(tzinfo=timezone)).astimezone(UTC)


def get_fold_instants(time: datetime, timezone: tzinfo) -> tuple[datetime, datetime]:
    """Return `time` in UTC by the offsets before and after a clock change.

    The first is the earlier in a repeated hour and the later in a skipped one. At any other time,
    or if `time` has an offset, they are equal.
    """
    if time.tzinfo:
        return time.astimezone(UTC), time.astimezone(UTC)
    local = time.replace(tzinfo=timezone)
    return local.astimezone(UTC), local.replace(fold=1).astimezone(UTC)


def to_utc_in_order(
    times: Iterable[datetime], timezone: tzinfo, after: datetime | None = None
) -> list[datetime]:
    """Convert `times`, oldest first, to UTC, and disambiguate the hour that repeats in autumn.

    A local time in that hour is its first occurrence, unless the previous time has already reached
    that one but not yet the second. `after` is the time that precedes the list.
    """
    utc_times = []
    for time in times:
        first, second = get_fold_instants(time, timezone)
        after = second if after and first <= after < second else first
        utc_times.append(after)
    return utc_times


def floor_time(time: datetime, interval: timedelta) -> datetime:
    """Return the start of the `interval` that contains `time`, counted from midnight UTC."""
    return _EPOCH + (time - _EPOCH) // interval * interval


def from_seconds(epoch_s: float) -> datetime:
    return _EPOCH + timedelta(seconds=epoch_s)


def format_iso(time: datetime) -> str:
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")


def get_utc_offsets_s(epoch_s: Array, timezone: ZoneInfo) -> Array:
    if len(times_s := epoch_s.tolist()) > 2:
        days = range(int(min(times_s) // DAY_S), int(max(times_s) // DAY_S) + 2)
        if len(days) < len(times_s):  # No clock changes and then changes back within a day.
            offsets_s = {_get_utc_offset_s(day * DAY_S, timezone) for day in days}
            if len(offsets_s) == 1:
                return np.full(len(times_s), offsets_s.pop())
    return np.array([_get_utc_offset_s(time, timezone) for time in times_s])


@lru_cache(maxsize=8192)  # Successive runs query the same steps.
def _get_utc_offset_s(epoch_s: float, timezone: ZoneInfo) -> float:
    offset = datetime.fromtimestamp(epoch_s, timezone).utcoffset()
    return offset.total_seconds() if offset else 0.0


def compute_week_seconds(local_s: Array) -> Array:
    """Return the seconds since Monday 00:00."""
    return (local_s + _EPOCH_WEEKDAY * DAY_S) % (7 * DAY_S)


@lru_cache(maxsize=256)  # A plan asks for its start's several times.
def compute_billing_span(
    time: datetime, timezone: ZoneInfo, billing_day: int
) -> tuple[datetime, datetime]:
    """Return the start and end of the period that contains `time`. Both are local midnights."""

    def get_period_start(months: int) -> datetime:
        year, month = months // 12, months % 12 + 1
        day = min(billing_day, monthrange(year, month)[1])
        return datetime(year, month, day, tzinfo=timezone).astimezone(UTC)

    local = time.astimezone(timezone)
    months = 12 * local.year + local.month - 1
    if time < get_period_start(months):
        months -= 1
    return get_period_start(months), get_period_start(months + 1)


@dataclass(frozen=True)
class Grid:
    """Equal steps from a start."""

    start_s: float
    step_s: float
    steps: int

    @classmethod
    def from_time(cls, now: datetime, step: timedelta, steps: int) -> Grid:
        """Return the grid whose first step contains `now`."""
        return cls(floor_time(now, step).timestamp(), step.total_seconds(), steps)

    @classmethod
    def from_span(cls, start: datetime, end: datetime, step: timedelta) -> Grid:
        """Return the grid whose first step contains `start`, and whose last contains `end`."""
        return cls.from_time(start, step, (end - floor_time(start, step)) // step + 1)

    def find_slice(self, part: Grid) -> slice | None:
        """Return the steps of this grid that `part` consists of, if it does."""
        first, remainder_s = divmod(part.start_s - self.start_s, self.step_s)
        if remainder_s or part.step_s != self.step_s or not 0 <= first <= self.steps - part.steps:
            return None
        return slice(int(first), int(first) + part.steps)

    def widen_to_days(self) -> tuple[Grid, slice]:
        """Return a grid that covers whole UTC days, which a day's plans share, and these steps."""
        before = int(self.start_s % DAY_S // self.step_s)
        after = int(-self.end_s % DAY_S // self.step_s)
        wider = Grid(self.start_s - before * self.step_s, self.step_s, before + self.steps + after)
        return wider, slice(before, before + self.steps)

    def find_steps(self, times_s: Array) -> Indices:
        return ((times_s - self.start_s) // self.step_s).astype(np.int64)

    @property
    def end_s(self) -> float:
        return self.start_s + self.steps * self.step_s

    @cached_property
    def starts_s(self) -> Array:
        return freeze_array(self.start_s + self.step_s * np.arange(self.steps, dtype=np.float64))

    def get_step_start(self, step: int) -> datetime:
        return from_seconds(self.start_s + int(step) * self.step_s)
