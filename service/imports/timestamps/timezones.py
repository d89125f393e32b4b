"""Detects a file's time zone, and converts local times to UTC across clock changes."""

import re
from collections import Counter
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from itertools import groupby
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from building_models.arrays import Array, Indices, Mask
from building_models.documents import suggest_name
from building_models.times import DAY_S, HOUR_S, get_fold_instants, to_utc_in_order
from service.imports.errors import make_option_error, quote_text
from service.imports.formats.headers import fold_text, normalize_header
from service.imports.formats.sheet import Sheet, drop_blanks

TIMEZONE_HINT = "a name such as Europe/Berlin, or an offset such as +10:00"
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+]?)(\d{1,2})(?::?([0-5]\d)|\.0)?")
_OFFSET_HOURS = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **{"BST": 1, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
    **{"AKDT": -8, "AKST": -9, "HST": -10, "SGT": 8, "HKT": 8, "AWST": 8, "JST": 9, "KST": 9},
    **{"ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
# Names for a region's clock, summer and winter. Europe's markets use CET and EET in that way.
_REGIONS = {
    "Europe/Brussels": ("cet", "cest", "mez", "mesz"),
    "Europe/Athens": ("eet", "eest"),
    "Europe/Lisbon": ("wet",),
    "Europe/London": ("bst",),
    "America/New_York": ("ept", "edt"),
    "America/Chicago": ("cpt", "cdt"),
    "America/Denver": ("mpt", "mdt"),
    "America/Los_Angeles": ("ppt", "pdt"),
}
_WALL_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001


@cache
def _load_zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones() - {"localtime", "Factory"}}


def read_zone(text: str) -> tzinfo | None:
    """Parse a zone name or offset. An unsigned offset is east, since a URL turns + into a space."""
    text = fold_text(text)
    if (offset := _OFFSET.fullmatch(text)) and int(offset[2]) <= 14:
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-size if offset[1] == "-" else size)
    if (name := _load_zone_names().get(text)) and "/" in name:
        return ZoneInfo(name)
    for region, abbreviations in _REGIONS.items():
        if set(text.split("/")) & set(abbreviations):
            return ZoneInfo(region)
    hours = _OFFSET_HOURS.get(text.upper())
    return ZoneInfo(name) if name else None if hours is None else timezone(timedelta(hours=hours))


def require_timezone(text: str) -> tzinfo:
    if zone := read_zone(text):
        return zone
    detail = (
        f"{quote_text(text)} is not a time zone. {suggest_name(text, _load_zone_names().values())}"
    )
    raise make_option_error("timezone", detail, TIMEZONE_HINT)


def find_stated_timezone(
    sheet: Sheet, headers: list[str], local: tzinfo
) -> tuple[tzinfo, str] | None:
    """Return the zone that a time header or the metadata states, and the source text."""
    for header in headers:
        match = re.search(r"(?:UTC|GMT) ?[-+][\d:]+|[A-Za-z]+/[A-Za-z_]+", header)
        names = [
            word
            for word in normalize_header(header).split()
            if 2 < len(word) < 5 and word.isalpha()
        ]
        known = set(map(str.lower, _OFFSET_HOURS)).union(*_REGIONS.values())
        # In 'GMT/BST', the second name implies summer time.
        for text in [*([match[0]] if match else []), *(n for n in reversed(names) if n in known)]:
            if text != "west" and (zone := read_zone(text)):
                return zone, header
    notes = {normalize_header(key.rpartition(".")[2]): value for key, value in sheet.notes.items()}
    seconds = notes.get("utc offset seconds", "")
    if re.fullmatch(r"-?\d{1,5}", seconds) and abs(int(seconds)) <= 14 * HOUR_S:
        return timezone(timedelta(seconds=int(seconds))), f"utc_offset_seconds: {seconds}"
    for key in ("timezone", "time zone", "tz", "zeitzone"):
        if zone := read_zone(notes.get(key, "")):
            return zone, f"{key}: {notes[key]}"
    for cells in sheet.preamble:
        if zone := _parse_station_zone(cells) or _find_zone_in_text(" ".join(cells)[:300], local):
            return zone, " ".join(cells).strip()
    return None


def _parse_station_zone(cells: list[str]) -> tzinfo | None:
    """A weather station's line ends with its offset, latitude, longitude and elevation."""
    try:
        hours, latitude, longitude, _ = map(float, drop_blanks(cells)[-4:])
    except ValueError:
        return None
    is_plausible = (
        abs(latitude) <= 90 and abs(longitude) <= 180 and abs(hours - longitude / 15) <= 3
    )
    is_station = is_plausible and len(cells) > 5 and not hours % 0.25
    return timezone(timedelta(hours=hours)) if is_station else None


def _find_zone_in_text(line: str, local: tzinfo) -> tzinfo | None:
    """Return the zone that `line` names, unless the line only gives the export time."""
    if re.search(r"creat|generat|export(ed)? (on|at)|print|download|updat|issued", line, re.I):
        return None
    named = re.search(r"\b(eastern|central|mountain|pacific) (\w+ )?time\b", line, re.I)
    if named and not re.search("europ|austral", line, re.I):
        return read_zone(f"{named[1][0]}pt")
    if re.search(r"\b(LST|(?i:local standard time))\b", line):
        standard = min(
            datetime(2020, month, 15, tzinfo=local).utcoffset() or timedelta() for month in (1, 7)
        )
        return timezone(standard)
    mentions_time = re.search(r"time|zone|dates?\b|stamp|zeit|offset|hours", line, re.I)
    iana_names = re.findall(r"\b[A-Z][a-z]+/[A-Z][A-Za-z_/]+", line)
    marks = re.findall(r"\b(?:UTC|GMT)(?: ?[-+]\d[\d:]*)?", line)
    if mentions_time:
        marks += re.findall(r"\b[A-Z]{2,3}[TZ]\b", line)
        marks[:0] = re.findall(r"(?i:offset|zone)[^\d+-]{0,20}([-+]\d[\d:]*)", line)
    return next(filter(None, map(read_zone, [*iana_names, *marks])), None)


def parse_offset_s(mark: str, local: tzinfo, year: int) -> float | None:
    """Return the UTC offset of `mark`. `local` disambiguates abbreviations such as CST."""
    for month in (1, 7):
        time = datetime(year, month, 15, tzinfo=local)
        if mark.isalpha() and time.tzname() == mark.upper():
            return (time.utcoffset() or timedelta()).total_seconds()
    if mark.upper() in _OFFSET_HOURS:
        return _OFFSET_HOURS[mark.upper()] * HOUR_S
    fixed = (
        (read_zone(mark) or local).utcoffset(None) if _OFFSET.fullmatch(fold_text(mark)) else None
    )
    return fixed.total_seconds() if fixed is not None and read_zone(mark) else None


class UtcConversion(NamedTuple):
    utc_s: Array
    skipped: Mask  # times that the clock never showed
    by_order: bool  # whether row order resolved a repeated hour


def to_wall_time(wall_s: float) -> datetime:
    return _WALL_EPOCH + timedelta(seconds=wall_s)


def compute_offsets_s(wall_s: Array, zone: tzinfo, fold: int = 0) -> Array:
    def get_offsets_s(times_s: Array) -> Array:
        times = (
            to_wall_time(time_s).replace(tzinfo=zone, fold=fold) for time_s in times_s.tolist()
        )
        return np.array([(time.utcoffset() or timedelta()).total_seconds() for time in times])

    days, day = np.unique(wall_s // DAY_S, return_inverse=True)
    result_s = get_offsets_s(DAY_S * days)[day]
    changing = result_s != get_offsets_s(DAY_S * (days + 1))[day]
    # No clock changes other than on a quarter hour.
    quarters, inverse = np.unique(wall_s[changing] // 900, return_inverse=True)
    result_s[changing] = get_offsets_s(900 * quarters)[inverse]
    return result_s


def convert_to_utc(wall_s: Array, own_offset_s: Array, flags: Array, zone: tzinfo) -> UtcConversion:
    """Convert `wall_s`, in file order, to UTC. Rows whose `own_offset_s` is NaN use `zone`."""
    earlier_s, later_s = compute_offsets_s(wall_s, zone), compute_offsets_s(wall_s, zone, fold=1)
    local = np.isnan(own_offset_s)
    repeated, skipped = local & (earlier_s > later_s), local & (earlier_s < later_s)
    folds, by_order = skipped.copy(), False
    in_order = np.arange(len(wall_s))[:: -1 if is_descending(wall_s) else 1]
    rows = in_order[repeated[in_order]]
    nights = (wall_s[rows] + 12 * HOUR_S) // (24 * HOUR_S)
    for night in np.unique(nights):
        group = rows[nights == night]
        before = np.flatnonzero(~repeated & (wall_s < wall_s[group].min()))
        if len(before) and len(set(flags[group]) | {flags[before[wall_s[before].argmax()]]}) > 1:
            # Some flag summer time and others the repeat. Either way, the first hour's flag is
            # that of the hour before it.
            folds[group] = flags[group] != flags[before[wall_s[before].argmax()]]
        else:
            folds[group], by_order = _infer_folds(wall_s[group].tolist(), zone), True
    offset_s = np.where(local, np.where(folds, later_s, earlier_s), own_offset_s)
    by_order |= _correct_late_fallback(wall_s, in_order[local[in_order]], offset_s, zone)
    return UtcConversion(wall_s - offset_s, skipped, by_order)


def is_descending(times_s: Array) -> bool:
    steps = np.diff(times_s)
    return bool((steps < 0).sum() > (steps > 0).sum())


def _correct_late_fallback(wall_s: Array, rows: Indices, offset_s: Array, zone: tzinfo) -> bool:
    """Correct `offset_s` in place for files whose clock goes back only after showing 02:00.

    Return whether any offset changed.
    """
    old_s = compute_offsets_s(wall_s[rows] - HOUR_S, zone)
    new_s = compute_offsets_s(wall_s[rows], zone, fold=1)
    is_near, is_corrected = old_s > new_s, False
    rows, old_s, new_s = rows[is_near], old_s[is_near], new_s[is_near]
    nights = (wall_s[rows] + 12 * HOUR_S) // DAY_S
    for night in (nights == number for number in np.unique(nights)):
        group = rows[night]
        reversals = np.flatnonzero(np.diff(wall_s[group]) <= 0)
        if (
            len(reversals) == 1
            and compute_offsets_s(wall_s[group[reversals]], zone)[0] == new_s[night][0]
        ):
            own_s = np.where(np.arange(len(group)) <= reversals[0], old_s[night], new_s[night])
            if (np.diff(wall_s[group] - own_s) > 0).all():
                offset_s[group], is_corrected = own_s, True
    return is_corrected


def _infer_folds(times_s: list[float], zone: tzinfo) -> list[bool]:
    """Return whether each row of one night's repeated hour is its second occurrence.

    A file may be sorted by local time, or have several rows per time. So for a repeated time, the
    later half of its rows are the second occurrence.
    """
    counts, occurrences = Counter(times_s), Counter[float]()
    distinct_s = [time_s for time_s, _ in groupby(times_s)]
    is_after_fallback, by_order = False, {}
    instants = to_utc_in_order(map(to_wall_time, distinct_s), zone)
    for time_s, instant in zip(distinct_s, instants, strict=True):
        is_after_fallback |= instant != get_fold_instants(to_wall_time(time_s), zone)[0]
        by_order[time_s] = is_after_fallback
    folds = []
    for time_s in times_s:
        folds.append(
            2 * occurrences[time_s] >= counts[time_s] if counts[time_s] > 1 else by_order[time_s]
        )
        occurrences[time_s] += 1
    return folds
