"""Unpivots a table with a row per day and a column per interval into a row per interval."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise

from service.imports.errors import format_list, make_file_error
from service.imports.formats.headers import BRACKETED, normalize_header, strip_brackets
from service.imports.formats.number_formats import is_number
from service.imports.formats.sheet import Row, Rows, Sheet, drop_blanks
from service.imports.formats.time_formats import DATE, is_date_like, read_clock
from service.imports.formats.unit_spellings import is_unit

_MIN_SLOTS = 23
_TIME = r"\d\d?(?::\d\d){0,2} ?[ap]\.?m\.?|\d\d?(?::\d\d){1,2}"
_SLOT = re.compile(
    rf"(?P<before>\D*?)(?:(?P<clock>{_TIME})(?: ?(?:-|\u2013|to) ?(?P<end>{_TIME}))?"
    r"|(?P<number>\d{1,4}))(?P<again> ?[*xXbB]| ?\(?dst\)?)?(?P<after>(?:[ _(\[]\D*)?)",
    re.I,
)
_QUARTER = re.compile(r"^H(\d\d?)Q([1-4])$")
_HOUR_HEADER = re.compile(r"(hours?|hora|heure|stunde|time|period\w*|he)\b")
_ISSUED = re.compile(r"issu|emisi|creat|updat|publi|generat|export|print|erstellt", re.I)
_MAX_TITLE_ROWS = 30
_ENDING = re.compile(r"\b(he|end|ending|ends)\b")
_TIME_WORDS = re.compile(
    r"\b(h|he|hb|hr|hour|hours|ending|beginning|interval|int|period|p|t|v|value|usage|read|reading)\b"
)


def add_title_date(rows: Rows) -> Rows | None:
    """Return the rows with a date column, if a table of hours has its date only in a title."""
    top = [cells for _, cells in islice(rows(), _MAX_TITLE_ROWS)]
    start = next((index for index, cells in enumerate(top) if _is_hours_header(cells)), 0)
    dates = {
        date
        for cells in top[:start]
        for previous, cell in pairwise(["", *cells])
        for date in _find_dates(f"{previous} {cell}" if _is_issue_label(previous) else cell)
    }
    if len(dates) > 1:
        detail = f"The title has several dates: {format_list(sorted(dates))}."
        raise make_file_error(detail, "Keep only the date of the values, or add a column of dates.")
    if not dates:
        return None
    header = [_QUARTER.sub(lambda q: str(4 * int(q[1]) - 4 + int(q[2])), x) for x in top[start]]
    header[0] = header[0].strip() or "Name"
    # With the hours across, each row's label may have its own unit.
    has_units = len(header) >= _MIN_SLOTS and any(BRACKETED.search(x[0]) for x in top[start + 1 :])

    def iter_dated_rows() -> Iterator[Row]:
        for index, (row, cells) in enumerate(rows()):
            if index < start:
                yield row, [" ".join(drop_blanks(cells))]
            elif index == start:
                yield row, ["Date", *["Unit"] * has_units, *header]
            else:
                unit = "".join(BRACKETED.findall(cells[0])[-1:])
                yield row, [*dates, *[unit] * has_units, *cells]

    return iter_dated_rows


def _is_hours_header(cells: list[str]) -> bool:
    slot_count = sum(bool(_SLOT.fullmatch(x[:60]) or _QUARTER.fullmatch(x)) for x in cells)
    is_vertical = len(drop_blanks(cells)) > 1 and _HOUR_HEADER.match(normalize_header(cells[0]))
    return slot_count >= _MIN_SLOTS or bool(is_vertical and not any(map(is_date_like, cells)))


def _is_issue_label(cell: str) -> bool:
    return bool(_ISSUED.search(cell)) and not re.search(r"\d", cell)


def _find_dates(text: str) -> Iterator[str]:
    """Yield the dates in `text`, except one that says when the file was issued."""
    end = 0
    for match in DATE.finditer(re.sub(r"[()]", " ", text[:300])):
        if not _ISSUED.search(text[end : match.start()]):
            yield re.sub(r"(?: at| -|[ T_,:])+$", "", match[0])
        end = match.end()


def unpivot_day_rows(sheet: Sheet) -> Sheet:
    """Return `sheet` with a row per interval. Return any other kind of table unchanged."""
    matches = {
        index: slot
        for index, name in enumerate(sheet.header)
        if (slot := _SLOT.fullmatch(name[:60]))
    }
    texts = [(slot["before"].strip(), slot["after"].strip()) for slot in matches.values()]
    common_text = Counter(texts).most_common(1)[0][0] if len(texts) >= _MIN_SLOTS else None
    slots = {
        index: slot
        for (index, slot), text in zip(matches.items(), texts, strict=True)
        if text == common_text
    }
    if len(slots) < _MIN_SLOTS or not common_text or _has_times_of_day(sheet):
        return sheet
    slot_text = " ".join(common_text)
    rest = " ".join(_TIME_WORDS.sub("", normalize_header(strip_brackets(slot_text))).split())
    if rest and not is_unit(rest) and not any(slot["clock"] for slot in slots.values()):
        return sheet  # They are points, such as Room 1 to Room 24.
    name, times = _parse_slot_times(list(slots.values()), normalize_header(slot_text))
    # Columns after the intervals are totals if numeric, and otherwise row labels.
    label_indices = [
        index
        for index in range(len(sheet.header))
        if index not in slots
        and (index < min(slots) or not any(is_number(r[index]) for r in sheet.sample))
    ]

    def iter_rows() -> Iterator[Row]:
        for row, cells in sheet.iter_padded_rows():
            if not any(
                re.search(r"\d", cells[index]) for index in label_indices
            ):  # a row of totals
                continue
            for index, time in zip(slots, times, strict=True):
                if cells[index].strip():
                    yield row, [*(cells[label] for label in label_indices), time, cells[index]]

    unit = "".join(BRACKETED.findall(slot_text)) or rest
    header = [sheet.header[index] for index in label_indices]
    header += [name, f"Value ({unit})" if unit else "Value"]
    return replace(sheet, header=header, rows=iter_rows, aliases={}, value_index=len(header) - 1)


def _has_times_of_day(sheet: Sheet) -> bool:
    """Return whether the rows are times of day rather than days."""
    timed = re.compile(r"(?<![\d:+-])(?!0?0:00(?::00)?\b|12:00(?::00)? ?am)\d\d?:\d\d", re.I)
    cells = [cell for row in sheet.sample for cell in row[:6]]
    days = [tuple(cell for cell in row[:6] if not is_number(cell)) for row in sheet.sample]
    is_stamped = len({match[0] for cell in cells if (match := timed.search(cell))}) > 1
    return is_stamped or len(set(days)) < len(days) / 2


def _parse_slot_times(slots: list[re.Match[str]], slot_text: str) -> tuple[str, list[str]]:
    """Return a header that states which end of the interval the times mark, and the times."""
    marks = ["*" if slot["again"] else "" for slot in slots]
    numbers = [slot["number"] or "" for slot in slots]
    if all(numbers) and max(map(int, numbers)) <= 300:
        first = min(map(int, numbers))
        if len(slots) > 26:
            return "Period", [str(int(number) + 1 - first) for number in numbers]
        name = "Hour ending" if first else "Hour beginning"
        return name, [number + mark for number, mark in zip(numbers, marks, strict=True)]
    times = [slot["clock"] or f"{slot['number'][:-2] or 0}:{slot['number'][-2:]}" for slot in slots]
    if all(slot["end"] for slot in slots):
        return "Time", [f"{slot['clock']} - {slot['end']}" for slot in slots]
    first_s, last_s = (getattr(read_clock(times[index]), "seconds", None) for index in (0, -1))
    if first_s and last_s == 0:
        times[-1] = "24:00"
    name = "Time ending" if first_s or _ENDING.search(slot_text) else "Start time"
    return name, [time + mark for time, mark in zip(times, marks, strict=True)]
