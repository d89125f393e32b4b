"""Parses the date and time in a cell, before any date order or time zone is applied."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from functools import lru_cache
from math import nan
from typing import NamedTuple

from dateutil import parser

from building_models.times import DAY_S, HOUR_S

_UNIX_DAY = date(1970, 1, 1).toordinal()
_NUMERIC_TIME = re.compile(r"\d{5,19}([.,]\d+)?")
_UNIX_SERIAL = 25569  # 1970-01-01 as spreadsheets count days
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    r"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *)?(?:"
    r"(?P<a>\d{4}|\d{1,2})(?P<mark>[-/.]) ?(?P<b>\d{1,2})(?P=mark) ?(?P<c>\d{4}|\d{1,2})(?!\d)\.?"
    rf"|(?P<named>\d{{1,2}}(?:st|nd|rd|th|\.)?[- /]?{_MONTH}[-, /]*(?:\d{{4}}|\d\d)"
    rf"|{_MONTH}[- /]?\d{{1,2}}(?:st|nd|rd|th)?[-, /]+(?:\d{{4}}|\d\d)"
    rf"|\d{{4}}[- /]{_MONTH}[- /]\d{{1,2}})(?![\d:])"
    r"|(?P<compact>(?:19|20)\d\d[01]\d[0-3]\d)(?=[T :_]\d|$)"
    r")(?:[ T_,:]+(?:at |- (?=\d\d?:))?|$)",
    re.I,
)
_CLOCK = re.compile(
    r"(?P<hour>\d{1,2})(?P<twin>[AB](?=:))?"
    r"(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r" *(?:(?P<half>[ap])\.? ?m\b\.?|uhr)? *(?P<again>\*|x$|dst$)?"
    r" *\(?(?P<zone>(?:utc|gmt)? ?[-+]\d{1,2}(?::?\d\d)?|[a-z]{1,5})?\)?(?:\[[\w/+-]+\])?"
    r"(?:(?:(?<=[-+]\d\d:\d\d)|(?<=\dZ)) [a-z][\w/+-]+)?",  # Haystack names the zone as well.
    re.I,
)
_RANGE = re.compile(r" (?:-|to|bis) |\s*\u2013\s*|/(?=P|\d{4}-)")
_DURATION = re.compile(r"P(?:(\d{1,4})D)?T?(?:(\d{1,4})H)?(?:(\d{1,4})M)?")
SECONDS_PER_UNIT: dict[str, float] = {"s": 1, "m": 60, "h": HOUR_S}


class TimeOfDay(NamedTuple):
    seconds: float  # since midnight; a day may run to 24:00 and beyond
    zone: str = ""
    is_repeat: bool = False  # marked as the second of a repeated hour


class Timestamp(NamedTuple):
    """Days since 1970, parsed day first and month first. NaN means an invalid date."""

    day_dmy: float
    day_mdy: float
    clock: TimeOfDay | None
    dotted: bool = False


def is_date_like(cell: str) -> bool:
    return len(cell) < 120 and _starts_with_date(cell)


@lru_cache(2**12)  # The files of a zip mostly have the same times.
def _starts_with_date(cell: str) -> bool:
    return bool(DATE.match(_collapse_spaces(cell)))


def _collapse_spaces(cell: str) -> str:
    return " ".join(cell.split())


@lru_cache(2**12)
def read_range(cell: str) -> tuple[Timestamp, Timestamp | TimeOfDay | None] | None:
    """Return the timestamp in `cell` and the end of its range, if any, or None."""
    text = _collapse_spaces(cell)
    if stamp := read_stamp(text):
        return stamp, None
    for separator in _RANGE.finditer(text[:120]):
        start, rest = read_stamp(text[: separator.start()]), text[separator.end() :]
        if start and start.clock and rest[:1] == "P" and (length_s := read_duration_s(rest, None)):
            return start, start.clock._replace(seconds=start.clock.seconds + length_s)
        if start and (end := read_stamp(rest) or read_clock(rest)):
            return start, end
    return None


def read_stamp(text: str) -> Timestamp | None:
    match = DATE.match(text)
    if not match:
        return None
    rest = text[match.end() :]
    clock = read_clock(rest) if rest else None
    if rest and not clock:
        return None
    days = _parse_day_numbers(*match.group("a", "b", "c", "named", "compact"))
    return Timestamp(*days, clock, match["mark"] == ".")


@lru_cache(4096)
def _parse_day_numbers(
    a: str, b: str, c: str, named: str | None, compact: str | None
) -> tuple[float, float]:
    if named or compact:
        try:
            day = float(parser.parse(named or compact or "").toordinal() - _UNIX_DAY)
        except ValueError, OverflowError:
            day = nan
        return day, day
    if len(a) == 4:
        return (_to_day_number(int(a), int(b), int(c)),) * 2
    year = int(c) if len(c) == 4 else int(c) + (2000 if int(c) < 70 else 1900)
    return _to_day_number(year, int(b), int(a)), _to_day_number(year, int(a), int(b))


def _to_day_number(year: int, month: int, day: int) -> float:
    with suppress(ValueError):
        return date(year, month, day).toordinal() - _UNIX_DAY
    return nan


def read_duration_s(cell: str, unit_s: float | None) -> float | None:
    """Parse PT15M, 0:15 or 15 as seconds. With no unit, infer one from the magnitude."""
    text = cell.strip().replace(",", ".")
    if len(text) > 1 and (match := _DURATION.fullmatch(text)):
        days, hours, minutes = (int(part or 0) for part in match.groups())
        return days * DAY_S + hours * HOUR_S + minutes * 60
    if ":" in text:
        return clock.seconds if (clock := read_clock(text)) else None
    if not (match := re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([smh]?)[a-z]*", text, re.I)):
        return None
    count, unit_s = float(match[1]), SECONDS_PER_UNIT.get(match[2].lower(), unit_s)
    return count * (unit_s or (HOUR_S if count <= 1 else 60 if count < 300 or count == 1440 else 1))


@lru_cache(4096)
def read_clock(text: str) -> TimeOfDay | None:
    match = _CLOCK.fullmatch(_collapse_spaces(text))
    if not match or (hour := int(match["hour"])) > (12 if match["half"] else 25):
        return None
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    second = float((match["second"] or "0").replace(",", "."))
    is_repeat = bool(match["again"]) or (match["twin"] or "").upper() == "B"
    seconds = hour * HOUR_S + int(match["minute"] or 0) * 60 + second
    return TimeOfDay(seconds, (match["zone"] or "").upper(), is_repeat)


def detect_numeric_format(cells: Sequence[str]) -> str | None:
    """Return the numeric time format of `cells`: "digits", "serial", "epoch" or None."""
    if not cells or not all(_NUMERIC_TIME.fullmatch(cell) for cell in cells):
        return None
    forms = ("digits", "serial", "epoch")
    return next(
        (form for form in forms if all(read_numeric_time(cell, form) for cell in cells)), None
    )


def read_numeric_time(cell: str, form: str) -> Timestamp | None:
    """Parse digits (202607011300), a serial (46204.5417) or epoch time (1782910800)."""
    if form == "digits":
        return read_stamp(f"{cell[:8]} {cell[8:]}".strip()) if _is_digit_date(cell) else None
    if not _NUMERIC_TIME.fullmatch(cell):
        return None
    count = float(cell.replace(",", "."))
    if form == "serial":
        day: float = int(count) - _UNIX_SERIAL
        return (
            Timestamp(day, day, TimeOfDay(parse_day_fraction_s(cell))) if 0 < day < 84_000 else None
        )
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 < count / per_second < 7e9:
            day, seconds = divmod(count / per_second, DAY_S)
            return Timestamp(day, day, TimeOfDay(seconds, "UTC"))
    return None


def _is_digit_date(cell: str) -> bool:
    parts = map(_parse_int, (cell[:4], cell[4:6], cell[6:8]))
    return len(cell) in (8, 10, 12, 14) and _to_day_number(*parts) > 0


def _parse_int(text: str) -> int:
    return int(text) if text.isdecimal() else 0


def parse_day_fraction_s(cell: str) -> float:
    """Return a serial's time of day, rounded to a minute if within its precision."""
    decimals = cell.replace(",", ".").partition(".")[2]
    seconds = float(f"0.{decimals}") * DAY_S
    minute_s = round(seconds / 60) * 60
    return minute_s if abs(seconds - minute_s) <= DAY_S * 0.1 ** len(decimals) else round(seconds)
