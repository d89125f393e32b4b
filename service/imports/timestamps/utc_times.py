"""Resolves a file's date order, time zone and interval lengths once all rows are read."""

from array import array
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property
from math import isnan, nan
from struct import Struct
from typing import Literal

import numpy as np

from building_models.arrays import Array, Indices, Mask
from building_models.documents.base import FIRST_YEAR, LAST_YEAR
from building_models.messages import Message
from building_models.times import DAY_S, HOUR_S
from service.imports.errors import make_file_error, make_option_error, quote_text
from service.imports.formats.headers import normalize_header
from service.imports.formats.sheet import Sheet
from service.imports.formats.time_formats import DATE, TimeOfDay, Timestamp
from service.imports.formats.upload import Upload
from service.imports.schemas import ReadOptions
from service.imports.timestamps.time_columns import ENDING, STARTING, TimeColumns
from service.imports.timestamps.timezones import (
    TIMEZONE_HINT,
    UtcConversion,
    compute_offsets_s,
    convert_to_utc,
    find_stated_timezone,
    is_descending,
    parse_offset_s,
    require_timezone,
    to_wall_time,
)

_JITTER = 0.1
_DAY_RANGE = ((FIRST_YEAR - 1970) * 365, (LAST_YEAR - 1970) * 365)
_TRUE = {"y", "yes", "true", "1", "t", "x", "dst"}
_MIDNIGHT = TimeOfDay(0)
# The day and the length in each date order, the time of day, the UTC offset, the flag of a repeated
# hour, the period, and whether the end is blank.
_TIME, _DAY_SIZE = Struct("9d"), 16
_MAX_CACHED_TIMES = 200_000
_LENGTH_HINT = "the length of each, such as 15"
_STAMPS_HINT = "start or end, for the end of its interval that each time marks"
# The part of its interval that a row's time marks. None may mean an instant.
Marks = Literal["start", "end", "range"] | None


def compute_median_step_s(times_s: Array) -> float:
    gaps_s = np.sort(np.diff(np.sort(times_s)))
    gaps_s = gaps_s[gaps_s > 0]
    return float(gaps_s[(len(gaps_s) - 1) // 2]) if len(gaps_s) else HOUR_S


def find_regular_gaps(gaps_s: Array) -> Mask:
    """Return a mask of the gaps that are within `_JITTER` of an adjacent gap."""
    alike = np.abs(np.diff(gaps_s)) <= _JITTER * gaps_s[1:]
    return np.asarray(np.append(False, alike) | np.append(alike, False))[: len(gaps_s)]


def infer_lengths_s(times_s: Array, are_ends: bool, default_s: float = HOUR_S) -> Array:
    """Return interval lengths for sorted, distinct `times_s`.

    The step may change. A gap longer than the nearby regular steps is missing data.
    """
    gaps_s = np.diff(times_s)
    if not len(gaps_s):
        return np.full(len(times_s), default_s)
    steady = np.flatnonzero(find_regular_gaps(gaps_s))
    if len(steady):
        after = np.searchsorted(steady, np.arange(len(gaps_s)))
        nearby_s = (gaps_s[steady[(after - back).clip(0, len(steady) - 1)]] for back in (0, 1))
        gaps_s = np.minimum(gaps_s, np.maximum(*nearby_s))
    else:
        gaps_s = np.minimum(
            gaps_s, compute_median_step_s(times_s) if gaps_s.max() > HOUR_S else HOUR_S
        )
    return np.append(gaps_s[0], gaps_s) if are_ends else np.append(gaps_s, gaps_s[-1])


def compute_elapsed_s(wall_s: Array, start_s: Array, length_s: Array, zone: tzinfo) -> Array:
    """Return the time from `start_s` until the local clock next shows `wall_s + length_s`.

    A length of an hour or less is unchanged, since its end may be a skipped local time.
    """
    indices = np.flatnonzero((length_s <= 0) | (length_s > HOUR_S))
    end_s = (wall_s + length_s)[indices]
    may_be_earlier = abs(length_s[indices] - DAY_S + 1800) <= 1800
    # An end that is earlier than its start is on the next day, or after the clock went back.
    ends_s = (end_s, end_s - DAY_S * (may_be_earlier & (length_s[indices] < DAY_S)))
    candidates_s = np.array(
        [e - compute_offsets_s(e, zone, f) - start_s[indices] for e in ends_s for f in (0, 1)]
    )
    min_length_s = np.where(candidates_s > 0, candidates_s, np.inf).min(axis=0)
    length_s = length_s.copy()
    length_s[indices] = np.where(np.isfinite(min_length_s), min_length_s, 0)
    return length_s


@dataclass(frozen=True)
class Times:
    """Resolved times. The first three arrays have a value per row, in file order."""

    exact_s: Array  # in UTC; of an interval, its start
    rows: Array  # their numbers in the file
    impossible: Mask
    order: Indices  # the possible rows, from the earliest to the latest
    first_indices: Indices  # where each whole second's rows begin in that order
    start_s: Array  # those seconds
    length_s: Array
    marks: Marks
    are_local: bool
    fill_days: bool  # from a midnight to one step before another
    is_length_assumed: bool

    @cached_property
    def is_ordered(self) -> bool:
        """Whether `order` selects every row in file order."""
        return np.array_equal(self.order, np.arange(len(self.rows)))


class TimeCache:
    """Encoded times by their text. Days and times of day are cached apart, since each repeats."""

    def __init__(self, columns: TimeColumns) -> None:
        self._date_index, self._end_index = columns.date, columns.optional_end
        self._other_indices = [index for index in columns.used if index != columns.date]
        self._is_splittable = not (columns.form or columns.month_and_day)
        self._days, self._remainders = dict[str, bytes](), dict[object, bytes]()
        self._day_length = 0  # in the last added row, or 0 if its time was cached whole

    def get_time(self, cells: list[str]) -> bytes:
        """Return the result of `TimeLog.encode_time`, or b"" if it is not cached."""
        day = self._days.get(cells[self._date_index][: self._day_length])
        remainder = self._remainders.get(self._build_key(cells))
        return b"" if day is None or remainder is None else day + remainder

    def add_time(self, cells: list[str], end: Timestamp | TimeOfDay | None, encoded: bytes) -> None:
        if len(self._days) + len(self._remainders) > _MAX_CACHED_TIMES:
            return
        text = cells[self._date_index]
        is_split = (
            self._is_splittable
            and not isinstance(end, Timestamp)
            and text == " ".join(text.split())
        )
        match = DATE.match(text) if is_split and text.isascii() else None
        self._day_length, day_size = (match.end(), _DAY_SIZE) if match else (0, 0)
        self._days[text[: self._day_length]] = encoded[:day_size]
        self._remainders[self._build_key(cells)] = encoded[day_size:]

    def _build_key(self, cells: list[str]) -> object:
        text, length = cells[self._date_index], self._day_length
        # The day's last character shows whether a separator precedes the remainder.
        key = text[length - 1 :] if length else (text,)
        if self._end_index is not None:
            return key, *cells[self._end_index :][:1], *map(cells.__getitem__, self._other_indices)
        return (key, *map(cells.__getitem__, self._other_indices)) if self._other_indices else key


class TimeLog:
    """Stores each row's time compactly."""

    def __init__(
        self,
        upload: Upload,
        sheet: Sheet,
        columns: TimeColumns,
        options: ReadOptions,
        local: tzinfo,
        for_intervals: bool = False,
    ) -> None:
        """`for_intervals` says that the values hold for intervals, as prices do."""
        self._for_intervals = for_intervals
        self._upload, self._columns, self._options = upload, columns, options
        self._headers = [sheet.header[column] for column in columns.named]
        self._names = " ".join(
            normalize_header(header.removeprefix(f"{sheet.name}.")) for header in self._headers
        )
        self._stated_zone = find_stated_timezone(sheet, self._headers, local)
        self._option_zone = require_timezone(options.timezone) if options.timezone else None
        self._zone = self._option_zone or (self._stated_zone[0] if self._stated_zone else local)
        self._offsets_s: dict[str, float] = {"": nan}
        self._rows, self._times = array("q"), bytearray()
        self._dotted = False
        self._last_times: tuple[bytes, Times] | None = None  # with the numbers that gave them

    def __len__(self) -> int:
        return len(self._rows)

    def add_rows(self, rows: list[int], times: bytes) -> None:
        """Add `rows`, whose concatenated `times` are from `encode_time`."""
        self._rows.fromlist(rows)
        self._times += times

    def encode_time(
        self, row: int, cells: list[str], stamp: Timestamp, end: Timestamp | TimeOfDay | None
    ) -> bytes:
        clock = stamp.clock or _MIDNIGHT
        own_s = self._get_offset_s(row, clock.zone)
        ends = (nan, nan)
        if isinstance(end, TimeOfDay):
            length_s = end.seconds - clock.seconds
            ends = (length_s + DAY_S * (length_s < 0),) * 2
        elif end:
            last = end.clock or TimeOfDay(0)
            shift_s = own_s - self._get_offset_s(row, last.zone)
            rest_s = last.seconds - clock.seconds + (0 if isnan(shift_s) else shift_s)
            days = (end.day_dmy - stamp.day_dmy, end.day_mdy - stamp.day_mdy)
            ends = (days[0] * DAY_S + rest_s, days[1] * DAY_S + rest_s)
        flag_index, period_index = self._columns.flag, self._columns.period
        flag = clock.is_repeat or (
            flag_index is not None and cells[flag_index].strip().lower() in _TRUE
        )
        period = 1 if period_index is None else _parse_period(row, cells[period_index].strip())
        self._dotted |= stamp.dotted
        index = self._columns.optional_end if self._for_intervals else None
        has_blank_end = index is not None and index < len(cells) and not cells[index].strip()
        days = stamp.day_dmy, stamp.day_mdy
        return _TIME.pack(*days, *ends, clock.seconds, own_s, flag, period, has_blank_end)

    def _get_offset_s(self, row: int, mark: str) -> float:
        if mark not in self._offsets_s:
            parsed_s = parse_offset_s(mark, self._zone, 2020)
            if parsed_s is None and not (self._option_zone and mark.replace("/", "").isalpha()):
                detail = f"Row {row} has the time zone {quote_text(mark)}, which is not clear."
                raise make_option_error("timezone", detail, TIMEZONE_HINT)
            self._offsets_s[mark] = nan if parsed_s is None else parsed_s
        return self._offsets_s[mark]

    def get_times(self, indices: Indices | None = None) -> Times:
        """Return the times of the rows at `indices`, or of all. No rows may be added later."""
        if indices is None:
            return self._all_times
        # Points logged at the same times differ only in their row numbers.
        numbers = self._resolved[0][:, indices]
        key = numbers[1:].tobytes()
        if not self._last_times or self._last_times[0] != key:
            self._last_times = key, self._build_times(indices)
        return replace(self._last_times[1], rows=numbers[0])

    def is_open_ended(self, times: Times) -> bool:
        """Whether the latest row's end is blank, and the rows are a day or more apart."""
        is_sparse = len(times.start_s) == 1 or compute_median_step_s(times.start_s) >= DAY_S
        has_blank_end = np.frombuffer(self._times).reshape(len(self), -1)[:, -1] > 0
        return is_sparse and times.rows[times.order[-1]] in np.asarray(self._rows)[has_blank_end]

    def require_length(self, times: Times) -> None:
        """Warn or raise if the interval length of a single row had to be assumed."""
        if times.is_length_assumed:
            if (times.start_s[0] + compute_offsets_s(times.start_s, self._zone)[0]) % HOUR_S:
                raise make_option_error(
                    "interval_minutes", "One row does not tell its length.", _LENGTH_HINT
                )
            self._upload.warn(Message("single_row_interval"))

    @cached_property
    def _all_times(self) -> Times:
        return self._build_times(slice(None))

    @cached_property
    def _resolved(self) -> tuple[Array, Marks, float | None]:
        """The per-row numbers, the part of the interval that times mark, and any known step."""
        rows, numbers = (
            np.asarray(self._rows),
            np.frombuffer(self._times).reshape(len(self), -1).T,
        )
        *_, clock_s, own_s, flags, periods, _ = numbers
        order = self._infer_date_order(rows, numbers[:2], clock_s)
        midnight_s, length_s = numbers[order] * DAY_S, numbers[2 + order]
        is_invalid = ~((_DAY_RANGE[0] <= numbers[order]) & (numbers[order] <= _DAY_RANGE[1]))
        if is_invalid.any():
            detail = (
                f"The date in row {rows[is_invalid][0]:.0f} is not in {FIRST_YEAR} to {LAST_YEAR}."
            )
            raise make_file_error(detail, "Correct it. For an EPW file, give the option `year`.")
        if np.isnan(own_s).any():
            self._warn_of_timezone(midnight_s + clock_s)
        marks = self._infer_marks(midnight_s, clock_s) if np.isnan(length_s).all() else "range"
        step_s = self._options.interval_minutes and 60 * self._options.interval_minutes
        if self._columns.period is not None:
            step_s = step_s or self._infer_period_s(midnight_s + clock_s, periods)
            from_s = clock_s - HOUR_S * (marks == "end") if self._columns.hour is not None else 0
            clock_s, marks = from_s + periods * step_s, "end"
        elif self._columns.hour is not None and self._columns.minute is None and len(rows) == 1:
            step_s = step_s or HOUR_S
        if marks == "end" and (self._columns.hour, self._columns.period) != (None, None):
            typical_s = step_s or compute_median_step_s(midnight_s + clock_s)
            own_s = self._count_from_midnight(midnight_s, clock_s, own_s, typical_s)
        return np.array([rows, midnight_s, clock_s, length_s, own_s, flags]), marks, step_s

    def _build_times(self, indices: Indices | slice) -> Times:
        numbers, marks, step_s = self._resolved
        rows, midnight_s, clock_s, length_s, own_s, flags = numbers[:, indices]
        wall_s, local = (midnight_s + clock_s).round(), np.isnan(own_s)
        typical_s = step_s or compute_median_step_s(wall_s)
        conversion = convert_to_utc(wall_s, own_s, flags, self._zone)
        if marks == "end":
            labelled = convert_to_utc(wall_s - typical_s, own_s, flags, self._zone)
            conversion, length_s = _convert_ends_to_starts(
                conversion, labelled, typical_s, is_fixed=bool(step_s)
            )
        elif marks == "range":
            length_s = np.where(
                local, compute_elapsed_s(wall_s, conversion.utc_s, length_s, self._zone), length_s
            )
            length_s = np.where(length_s > 0, length_s, typical_s).round()
            length_s += np.where(-length_s % 300 <= 60, -length_s % 300, 0)  # an end such as 00:59
        if conversion.by_order:
            self._upload.warn(Message("repeated_hour"))
        impossible = conversion.skipped | ((clock_s > DAY_S) & local)
        exact_s = conversion.utc_s + (midnight_s + clock_s - wall_s)
        order = np.flatnonzero(~impossible)[:: -1 if is_descending(wall_s) else 1]
        order = order[np.argsort(exact_s[order], kind="stable")]
        start_s, firsts = np.unique(conversion.utc_s[order], return_index=True)
        if marks in ("end", "range"):
            length_s = length_s[order[firsts]]
        else:
            length_s = np.full(len(start_s), step_s) if step_s else infer_lengths_s(start_s, False)
        edges_s = np.array([wall_s.min(), wall_s.max() + typical_s] if len(wall_s) else [1])
        is_assumed = len(start_s) == 1 and not step_s and marks != "range"
        facts = (bool(local.any()), not (edges_s % DAY_S).any(), is_assumed)
        return Times(exact_s, rows, impossible, order, firsts, start_s, length_s, marks, *facts)

    def _infer_date_order(self, rows: Array, days: Array, clock_s: Array) -> int:
        """Return 0 for day first, or 1 for month first."""
        option, is_invalid = self._options.date_order, np.isnan(days)
        if is_invalid.all(axis=0).any():
            raise make_file_error(
                f"Row {rows[is_invalid.all(axis=0)][0]:.0f} has no such date.", "Correct it."
            )
        possible = [order for order in (0, 1) if not is_invalid[order].any()]
        if option:
            possible = [order for order in possible if ("dmy", "mdy")[order] == option]
        if not possible:
            day_first, month_first = (
                f"row {rows[mask][0]:.0f}" if mask.any() else "" for mask in is_invalid
            )
            faults = [f"{day_first} is not day first"] * bool(day_first)
            faults += [f"{month_first} is not month first"] * bool(month_first)
            hint = "the order that all dates have; correct any that differ"
            raise make_option_error("date_order", f"The date in {', and '.join(faults)}.", hint)
        if len(possible) == 1 or np.array_equal(*days):
            return possible[0]
        gaps_s = [
            np.diff(np.unique(day_numbers * DAY_S + clock_s)).max(initial=0) for day_numbers in days
        ]
        order = int(gaps_s[1] < gaps_s[0])
        if gaps_s[order] <= DAY_S / 2 and gaps_s[1 - order] > 20 * DAY_S:
            reason = "as only then do the days follow one another"
        elif self._dotted:
            order, reason = 0, "as dates with dots are"
        else:
            index = int(np.argmax(days[0] != days[1]))
            either = " or ".join(f"{to_wall_time(day * DAY_S):%d %B %Y}" for day in days[:, index])
            detail = f"The date in row {rows[index]:.0f} may be {either}."
            raise make_option_error(
                "date_order", detail, "dmy for day first, or mdy for month first"
            )
        self._upload.warn(
            Message("date_order_inferred", first_part=("day", "month")[order], reason=reason)
        )
        return order

    def _warn_of_timezone(self, wall_s: Array) -> None:
        if not self._stated_zone:
            if not self._option_zone:
                self._upload.warn(Message("timezone_from_building", timezone=str(self._zone)))
            return
        zone, source = self._stated_zone
        if not self._option_zone and str(zone) != "UTC":
            self._upload.warn(
                Message("timezone_from_file", timezone=str(zone), source=quote_text(source))
            )
        elif not np.array_equal(
            compute_offsets_s(wall_s, zone), compute_offsets_s(wall_s, self._zone)
        ):
            self._upload.warn(
                Message("timezone_overridden", source=quote_text(source), timezone=str(self._zone))
            )

    def _infer_marks(self, midnight_s: Array, clock_s: Array) -> Marks:
        if self._options.stamps:
            return self._options.stamps
        if ENDING.search(self._names) or STARTING.search(self._names):
            return "start" if STARTING.search(self._names) else "end"
        if clock_s.max() >= DAY_S and clock_s.min() > 0:
            self._upload.warn(Message("hours_ending"))
            return "end"
        if self._columns.hour is not None and self._columns.minute is None and clock_s.min() > 0:
            raise make_option_error("stamps", "The hours may count from 0 or from 1.", _STAMPS_HINT)
        wall_s = midnight_s + clock_s
        if self._for_intervals and wall_s.min() % DAY_S and self._columns.period is None:
            if wall_s.min() % DAY_S == compute_median_step_s(wall_s) and wall_s.max() % DAY_S == 0:
                detail = (
                    "The times run from just after midnight to midnight, as ends of intervals do."
                )
                raise make_option_error("stamps", detail, _STAMPS_HINT)
            if isnan(_TIME.unpack_from(self._times)[5]):
                self._upload.warn(Message("times_as_starts"))
        return None

    def _infer_period_s(self, hours_s: Array, periods: Array) -> float:
        """Periods count through each hour if there is a column of hours, or else the day."""
        max_period = periods.max()
        is_whole = max_period in (4, 12) or (max_period in (1, 2) and len(np.unique(hours_s)) > 1)
        if self._columns.hour is not None and is_whole:
            return float(HOUR_S / max_period)
        for per_hour in (1, 2, 4, 12) if self._columns.hour is None else ():
            if 23 * per_hour <= max_period <= 25 * per_hour:
                return HOUR_S / per_hour
        detail = f"Periods run to {max_period:.0f}, which does not tell their length."
        raise make_option_error("interval_minutes", detail, _LENGTH_HINT)

    def _count_from_midnight(
        self, midnight_s: Array, ends_s: Array, own_s: Array, step_s: float
    ) -> Array:
        """Return offsets that fix a 23- or 25-hour day numbered through the clock change."""
        first_s, next_s = (
            compute_offsets_s(midnight_s + shift_s, self._zone) for shift_s in (0, DAY_S)
        )
        own_s = own_s.copy()
        for day_s in np.unique(midnight_s[first_s != next_s]):
            day = midnight_s == day_s
            length_s = DAY_S + (first_s - next_s)[day][0]
            if ends_s[day].max() == length_s and len(set(ends_s[day])) == length_s / step_s:
                own_s[day] = first_s[day]
                self._upload.warn(
                    Message("periods_across_clock_change", date=f"{to_wall_time(day_s):%Y-%m-%d}")
                )
        return own_s


def _parse_period(row: int, text: str) -> int:
    if not (text.isdecimal() and len(text) < 4 and int(text)):
        detail = f"Row {row} has the period {quote_text(text)}."
        raise make_file_error(detail, "Number them from 1.")
    return int(text)


def _convert_ends_to_starts(
    ends: UtcConversion, labelled: UtcConversion, step_s: float, is_fixed: bool
) -> tuple[UtcConversion, Array]:
    """Return interval starts and lengths. An end is a clock time, or its start plus a step."""

    def count_conflicts(conversion: UtcConversion) -> int:
        return int(conversion.skipped.sum()) - len(np.unique(conversion.utc_s[~conversion.skipped]))

    length_s = np.full(len(ends.utc_s), step_s)
    if count_conflicts(labelled) < count_conflicts(ends):
        return labelled, length_s
    if not is_fixed:
        times_s, inverse = np.unique(ends.utc_s, return_inverse=True)
        length_s = infer_lengths_s(times_s, are_ends=True)[inverse]
    return ends._replace(utc_s=ends.utc_s - length_s), length_s
