"""Detects a table's time columns, and parses each row's time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from building_models.times import DAY_S, HOUR_S
from service.imports.errors import make_file_error, quote_text
from service.imports.formats.headers import is_time_header, normalize_header, strip_brackets
from service.imports.formats.number_formats import is_number
from service.imports.formats.sheet import Sheet, select_data_cells
from service.imports.formats.time_formats import (
    SECONDS_PER_UNIT,
    TimeOfDay,
    Timestamp,
    detect_numeric_format,
    parse_day_fraction_s,
    read_clock,
    read_duration_s,
    read_numeric_time,
    read_range,
)

ENDING = re.compile(r"\b(end|ends|ending|to|until|till|bis|ende|fin|he)\b|end ?(time|date)|hourend")
STARTING = re.compile(r"start|begin|\b(from|von|anfang|hb)\b")
_VALIDITY_END = re.compile(r"(\w+ )?(to|until|till|bis|end)( ?(date|time))?( utc)?")
_METADATA_TIME = re.compile(r"creat|updat|modif|issued|publish|generat|export|sunrise|sunset")
_HOUR = re.compile(r"\b(hours?|hr|he|hb|stunde|heure|hora|ora|uur|hourending)\b")
_PERIOD = re.compile(r"\b(period|periodo|interval|quarter)$")
_DURATION = re.compile(
    r"^(interval |period )?(duration|length|dauer|minutes|seconds)( (in )?[a-z]+)?$"
)
_FLAG = re.compile(r"dst|repeat|daylight|summer ?time")
_DASHED_RANGE = re.compile(r"(\d\d?):(\d\d)-(\d\d?):(\d\d)$")
_UTC_HEADER = re.compile(r"utc|gmt")


@dataclass
class TimeColumns:
    date: int
    form: str | None = None  # for dates that are plain numbers
    month_and_day: tuple[int, int] | None = None  # where `date` has only the year
    clock: int | None = None
    hour: int | None = None
    minute: int | None = None
    period: int | None = None  # counts parts of the hour, or with no `hour`, of the day
    end: int | None = None
    duration: int | None = None
    duration_unit_s: float | None = None
    zone: int | None = None
    flag: int | None = None
    dashed_ranges: bool = False
    optional_end: int | None = None  # A column of ends in which a blank may mean "until replaced".

    @property
    def named(self) -> list[int]:
        """The columns whose headers may say what the times mean."""
        return [
            index for index in (self.clock, self.hour, self.period, self.date) if index is not None
        ]

    @property
    def used(self) -> list[int]:
        rest = [self.minute, self.end, self.duration, self.zone, self.flag]
        rest += self.month_and_day or ()
        return self.named + [index for index in rest if index is not None]

    def read_time(
        self, cells: Sequence[str]
    ) -> tuple[Timestamp, Timestamp | TimeOfDay | None] | None:
        """Return a row's time and its end, if any, or None if it has no valid time."""
        parsed = self._read_date(cells, self.date)
        if not parsed:
            return None
        stamp, end = parsed
        if self.clock is not None:
            start, _, rest = self._normalize_range(cells[self.clock]).partition(" - ")
            if not (clock := _read_time_of_day(start)):
                return None
            stamp, end = stamp._replace(clock=clock), read_clock(rest)
        elif self.hour is not None:
            minute = "0" if self.minute is None else cells[self.minute].strip()
            clock = read_clock(cells[self.hour].strip().upper().removeprefix("HE").strip())
            if not clock or not re.fullmatch(r"[0-5]?\d", minute):
                return None
            stamp = stamp._replace(clock=clock._replace(seconds=clock.seconds + 60 * int(minute)))
        if self.end is not None and (text := cells[self.end].strip()):
            dated = self._read_date(cells, self.end)
            end = dated[0] if dated else read_clock(text)
        elif self.duration is not None and (
            length_s := read_duration_s(cells[self.duration], self.duration_unit_s)
        ):
            end = TimeOfDay((stamp.clock.seconds if stamp.clock else 0) + length_s)
        if self.zone is not None and stamp.clock and not stamp.clock.zone:
            stamp = stamp._replace(clock=stamp.clock._replace(zone=cells[self.zone].strip()))
        return stamp, end

    def _read_date(
        self, cells: Sequence[str], index: int
    ) -> tuple[Timestamp, Timestamp | TimeOfDay | None] | None:
        text = cells[index].strip()
        if self.month_and_day:
            text = "-".join(
                [text, *(cells[part_index].strip() for part_index in self.month_and_day)]
            )
        if self.form and (stamp := read_numeric_time(text, self.form)):
            return stamp, None
        return read_range(self._normalize_range(text))

    def _normalize_range(self, text: str) -> str:
        text = text.replace("\u2013", "-")
        return _DASHED_RANGE.sub(r"\1:\2 - \3:\4", text) if self.dashed_ranges else text


def _read_time_of_day(text: str) -> TimeOfDay | None:
    if re.fullmatch(r"0|0[.,](\d|\d{3,}|25|75)", text.strip()):
        return TimeOfDay(parse_day_fraction_s(text.strip()))
    return read_clock(text)


def _sample_cells(sheet: Sheet, index: int) -> list[str]:
    return select_data_cells(sheet.sample_columns[index])


def _is_majority(flags: Sequence[object]) -> bool:
    return 2 * sum(map(bool, flags)) > len(flags)


def _get_column_name(sheet: Sheet, index: int) -> str:
    """Return the normalized header, without the JSON path that all columns share."""
    return normalize_header(strip_brackets(sheet.header[index]).removeprefix(f"{sheet.name}."))


def find_time_candidates(sheet: Sheet) -> list[TimeColumns]:
    candidates = []
    for index, form in sheet.date_forms.items():
        name = _get_column_name(sheet, index)
        is_named = is_time_header(name) or ENDING.search(name)
        if not form or is_named or (index == 0 and form != "serial"):
            candidates.append(TimeColumns(index, form))
    if candidates:
        return candidates
    by_name = {_get_column_name(sheet, index): index for index in range(len(sheet.header))}
    for year, month, day in (
        ("year", "month", "day"),
        ("year", "mo", "dy"),
        ("jahr", "monat", "tag"),
    ):
        if {year, month, day} <= by_name.keys():
            return [TimeColumns(by_name[year], None, (by_name[month], by_name[day]))]
    return []


def find_time_columns(sheet: Sheet, header: str | None) -> TimeColumns:
    candidates = find_time_candidates(sheet)
    dates = [candidate.date for candidate in candidates]
    ends = [index for index in dates if ENDING.search(_get_column_name(sheet, index))]
    if header:
        index = sheet.find_column(header, "time_column")
        columns = TimeColumns(index, detect_numeric_format(_sample_cells(sheet, index)))
    elif len(candidates) == 1:
        [columns] = candidates
    else:
        columns = max(candidates, key=lambda candidate: _rank_candidate(sheet, candidate, ends))
    others = [index for index in range(len(sheet.header)) if index not in dates]
    if _has_clock(sheet, columns):
        is_utc = _is_utc_column(sheet, columns.date)
        end_indices = [index for index in ends if _is_utc_column(sheet, index) == is_utc]
        columns.end = None if columns.date in ends else next(iter(end_indices), None)
    else:
        _add_time_of_day(sheet, columns, others)
    for index in others:
        name = _get_column_name(sheet, index)
        if name in ("time zone", "timezone", "tz", "utc offset"):
            columns.zone = index
        elif _FLAG.search(name) and len(set(_sample_cells(sheet, index))) <= 3:
            columns.flag = index
        elif (
            _DURATION.search(name)
            and index not in columns.used
            and not _has_end_header(sheet, columns)
        ):
            unit = re.search(
                r"\b(s|sec\w*|min\w*|h|hrs?|hours?)$", normalize_header(sheet.header[index])
            )
            columns.duration, columns.duration_unit_s = index, unit and SECONDS_PER_UNIT[unit[1][0]]
    for index in range(len(sheet.header)):
        if index != columns.date and _VALIDITY_END.fullmatch(_get_column_name(sheet, index)):
            columns.optional_end = index
    columns.dashed_ranges = _has_dashed_ranges(_sample_cells(sheet, columns.named[0]))
    return columns


def find_point_time_columns(sheet: Sheet) -> list[int]:
    """Return the indices of the time columns, if each point has its own."""
    candidates = find_time_candidates(sheet)
    names = [_get_column_name(sheet, candidate.date) for candidate in candidates]
    if len(candidates) < 2 or any(ENDING.search(n) or _METADATA_TIME.search(n) for n in names):
        return []
    are_alike = len({_is_utc_column(sheet, candidate.date) for candidate in candidates}) == 1
    return [
        candidate.date for candidate in candidates if are_alike and _has_clock(sheet, candidate)
    ]


def _has_end_header(sheet: Sheet, columns: TimeColumns) -> bool:
    return any(ENDING.search(_get_column_name(sheet, index)) for index in columns.named)


def _iter_timestamps(sheet: Sheet, columns: TimeColumns) -> Iterator[Timestamp]:
    rows = zip(*sheet.sample_columns, strict=True)
    return (parsed[0] for row in rows if (parsed := columns.read_time(row)))


def _has_clock(sheet: Sheet, columns: TimeColumns) -> bool:
    """Return whether any time is not midnight, which workbooks give to plain dates."""
    clocks = (stamp.clock for stamp in _iter_timestamps(sheet, columns))
    return any(clock and (clock.seconds or clock.zone) for clock in clocks)


def _is_utc_column(sheet: Sheet, index: int) -> bool:
    return bool(_UTC_HEADER.search(normalize_header(sheet.header[index])))


def _rank_candidate(sheet: Sheet, columns: TimeColumns, ends: Sequence[int]) -> tuple[int, ...]:
    stamps, name = [*_iter_timestamps(sheet, columns)], _get_column_name(sheet, columns.date)
    zoned = _is_utc_column(sheet, columns.date) or any(
        stamp.clock and stamp.clock.zone for stamp in stamps
    )
    distinct = len({repr(stamp) for stamp in stamps})
    return not _METADATA_TIME.search(name), distinct > 1, columns.date not in ends, zoned, distinct


def _add_time_of_day(sheet: Sheet, columns: TimeColumns, others: Sequence[int]) -> None:
    for index in others:
        cells, name = _sample_cells(sheet, index), _get_column_name(sheet, index)
        clocks = _is_majority(
            [re.match(r"\d\d?[AB]?:\d\d|\d\d? ?[ap]m", cell, re.I) for cell in cells]
        )
        counts = _is_majority([re.fullmatch(r"(HE ?)?\d{1,3} ?[*xX]?", cell) for cell in cells])
        if clocks or (
            name in ("time", "uhrzeit", "time of day") and _is_majority([*map(is_number, cells)])
        ):
            if columns.clock is None:
                columns.clock = index
            elif ENDING.search(name):
                columns.end = index
        elif counts and _HOUR.search(name) and columns.hour is None:
            columns.hour = index
        elif counts and name in ("minute", "min"):
            columns.minute = index
        elif counts and _PERIOD.search(name) and set(cells) != {"0"}:
            columns.period = index
        elif _HOUR.search(name) and len(name.split()) == 1:
            detail = (
                f"The column {quote_text(sheet.header[index])} has neither hours nor times of day."
            )
            raise make_file_error(detail, "Write them as 13 or 13:00, or rename the column.")
    if columns.clock is not None:
        columns.hour = columns.minute = columns.period = None
    elif len(columns.named) == 1:
        for index in [index for index in others if _is_period_counter(sheet, columns.date, index)][
            :1
        ]:
            setattr(columns, "hour" if "0" in _sample_cells(sheet, index) else "period", index)


def _is_period_counter(sheet: Sheet, date_index: int, index: int) -> bool:
    """Return whether column `index` counts up by one within each date, whatever its header."""
    rows = [row for row in sheet.sample if row[date_index][:1].isdigit()]
    if not all(re.fullmatch(r"\d{1,3}", row[index], re.ASCII) for row in rows):
        return False
    steps = [
        (a[date_index] == b[date_index], int(b[index]) - int(a[index])) for a, b in pairwise(rows)
    ]
    moves = [step for same_day, step in steps if same_day and step]
    restarts_daily = all(abs(step) > 1 for same_day, step in steps if not same_day)
    return restarts_daily and len(moves) > 2 and _is_majority([abs(step) == 1 for step in moves])


def _has_dashed_ranges(cells: Sequence[str]) -> bool:
    """'01:00-02:00' is a range if its length is about constant, and otherwise a UTC offset."""
    lengths_s = set()
    for cell in cells:
        if not (match := _DASHED_RANGE.search(cell)):
            return False
        hour, minute, end_hour, end_minute = map(int, match.groups())
        lengths_s.add(((end_hour - hour) * HOUR_S + (end_minute - minute) * 60) % DAY_S)
    return len(set(cells)) > 1 and max(lengths_s) <= 2 * HOUR_S and len(lengths_s) <= 3
