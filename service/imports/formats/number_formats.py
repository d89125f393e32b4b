"""Parses cells: numbers with either decimal mark, digit groups and units, and on/off states."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from service.imports.formats.headers import fold_text

_MISSING_MARKS = (
    "|-|--|---|\u2013|\u2014|.|?|??|???|*|**|***|n/a|n.a.|na|n/e|nan|null|none|nil|no data|nodata|"
    "unavailable|unknown|"
    "no value|missing|m|bad|error|err|fault|offline|comm fail|unreliable|not available|k.a.|"
    "#n/a|#na|#nv|#value!|#div/0!|#ref!|#num!|#null!"
)
MISSING = frozenset(_MISSING_MARKS.split("|"))
UNRELIABLE = re.compile(
    r"\b(fault|down|stale|null|disabled|bad|unreliable|offline|invalid|error|fail\w*|missing)\b",
    re.I,
)
RELIABLE = re.compile(r"\b(ok|okay|good|reliable|normal|valid|online|alarm|overridden)\b", re.I)
_STATUS = re.compile(r"\s*\{([\w, ]*)\}(\s*@\s*\w+)?$")
_TRUE = (
    "true|on|yes|y|active|occupied|occ|bypass|running|run|started|enabled|wahr|ein|an|ja|vrai|oui"
)
_FALSE = (
    "false|off|no|n|inactive|unoccupied|unocc|not occupied|vacant|standby|stopped|stop|"
    "not running|disabled|falsch|aus|nein|faux|non"
)
_STATES = dict.fromkeys(_TRUE.split("|"), 1.0) | dict.fromkeys(_FALSE.split("|"), 0.0)
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)\s*(?P<before>[A-Z]{0,2}[$€£¥]|[A-Z]{3} )?\s*(?P<late_sign>-?)"
    r"(?P<digits>[.,]?\d(?:[\d.,]|[ '\u2019](?=\d{3}))*)(?P<power>[eE][-+]?\d+)?"
    r"\s*(?P<after>-|[^\d\s.,:/+-][^\d:]*(?:[23][^\d:]*)?)?",
    re.ASCII,
)
_MAX_NUMBER_LENGTH = 100
_GROUPED = r"\d{1,3}(?:[%s '\u2019]\d{2,3})*[%s '\u2019]\d{3}"
_NUMBER_BY_MARK = {
    ".": re.compile(rf"(?:\d*|(?!0){_GROUPED % (',', ',')})(?:\.\d*)?"),
    ",": re.compile(rf"(?:\d*|(?!0){_GROUPED % ('.', '.')})(?:,\d*)?"),
}


class NumericCell(str):
    """A cell that a workbook or JSON typed as a number, so its decimal mark is known."""

    __slots__ = ()


class NumberParts(NamedTuple):
    negative: bool
    digits: str
    power: str
    unit: str


def is_missing(cell: str) -> bool:
    status = _STATUS.search(cell) if "{" in cell else None
    if status:
        return bool(UNRELIABLE.search(status[1])) or is_missing(cell[: status.start()])
    return fold_text(cell) in MISSING


def _normalize_cell(cell: str) -> str:
    """Normalize digits, spaces and minus signs, and drop a spreadsheet's leading apostrophe."""
    text = unicodedata.normalize("NFKC", cell.replace("º", "°"))
    return re.sub("[\u2212\u2013]", "-", text).strip().removeprefix("'")


def split_number(cell: str) -> NumberParts | None:
    if len(cell) > _MAX_NUMBER_LENGTH:
        return None
    text = _STATUS.sub("", _normalize_cell(cell))
    in_brackets = text.startswith("(") and text.endswith(")")  # as accountants write a debit
    match = _NUMBER.fullmatch(text[1:-1] if in_brackets else text)
    if not match:
        return None
    after = match["after"] or ""
    negative = in_brackets or "-" in (match["sign"], match["late_sign"], after)
    unit = f"{match['before'] or ''} {after.removeprefix('-')}".strip()
    return NumberParts(negative, match["digits"], match["power"] or "", unit)


def find_decimal_marks(cell: str) -> str:
    """Return the decimal marks with which `cell` is a valid number."""
    parts = split_number(cell)
    if not parts:
        return ""
    return "".join(mark for mark, form in _NUMBER_BY_MARK.items() if form.fullmatch(parts.digits))


def is_plain_decimal(cell: str) -> bool:
    return cell.isascii() and cell.replace(".", "", 1).isdecimal()


def is_number(cell: str) -> bool:
    return (len(cell) <= _MAX_NUMBER_LENGTH and is_plain_decimal(cell)) or bool(
        find_decimal_marks(cell)
    )


def is_value(cell: str) -> bool:
    return is_number(cell) or read_state(cell) is not None


@lru_cache(2**10)
def read_state(cell: str) -> float | None:
    """Return 1 or 0 for a state such as On or Unoccupied, or NaN if its status is unreliable."""
    state = _STATES.get(fold_text(_STATUS.sub("", _normalize_cell(cell))))
    return math.nan if state is not None and is_missing(cell) else state


@lru_cache(2**16)
def read_number(cell: str, mark: str) -> tuple[float, str] | None:
    """Return the value (NaN if missing) and the unit in `cell`, or None if it is no number."""
    if is_missing(cell):
        return math.nan, ""
    parts = split_number(cell)
    if not parts or not _NUMBER_BY_MARK[mark].fullmatch(parts.digits):
        return None
    value = float(re.sub(rf"[^\d{mark}]", "", parts.digits).replace(",", ".") + parts.power)
    return -value if parts.negative else value, parts.unit


def infer_decimal_mark(rows: Iterable[Sequence[str]]) -> tuple[str | None, str | None]:
    """Return (mark, None) if a cell determines it, or else (None, any ambiguous cell)."""
    ambiguous = None
    for cells in rows:
        for cell in cells:
            if ("." in cell or "," in cell) and not isinstance(cell, NumericCell):
                marks = find_decimal_marks(cell)
                if len(marks) == 1:
                    return marks, None
                ambiguous = ambiguous or (cell if marks else None)
    return None, ambiguous
