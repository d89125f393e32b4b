"""The interface by which a feature serves its records as history, and their CSV export.

The CSV has a row for each zone and air handler, with the building's values repeated.
"""

import csv
import io
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from types import NoneType
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import TypeAdapter, ValidationError
from sqlalchemy import Select
from sqlalchemy.orm import InstrumentedAttribute, Session

from building_models.documents.base import Time
from building_models.times import to_utc
from building_models.units import convert_to_us_units, get_us_field
from service.buildings.tables import BuildingRow
from service.http.pages import make_cursor_error
from service.http.parameters import UnitSystem

type HistoryItem = dict[str, Any]

_UTC = ZoneInfo("UTC")
_TIME: TypeAdapter[datetime] = TypeAdapter(Time)

DecimalMark = Literal["point", "comma"]
# A spreadsheet that expects the other separator starts a cell there, even within quotes. East Asian
# versions also treat the full-width signs as formula prefixes.
_BEFORE_FORMULA = re.compile(r'(?:^|(?<=[,;]))(?=[\s"]*[-=+@\t\r\uff0d\uff1d\uff0b\uff20])')


@dataclass(frozen=True)
class HistoryQuery:
    """A request for up to `limit` items in [start, end) that follow the cursor `after`."""

    start: datetime | None
    end: datetime | None
    zone: str | None
    after: str | None
    limit: int
    units: UnitSystem = "si"


class HistoryEntry(NamedTuple):
    cursor: str
    item: HistoryItem


@dataclass(frozen=True)
class HistorySource:
    """Items hold `time` and `columns`, and may hold `zones` and `air_handlers` by id."""

    description: str
    columns: tuple[str, ...]
    zone_columns: tuple[str, ...]
    handler_columns: tuple[str, ...]
    read: Callable[[Session, BuildingRow, HistoryQuery], list[HistoryEntry]]
    to_us_units: Callable[[HistoryItem], HistoryItem] = convert_to_us_units


def apply_history_query[Query: Select[Any]](
    query: Query, time: InstrumentedAttribute[datetime], window: HistoryQuery
) -> Query:
    """Filter a query of one building's rows, whose `time` is unique and serves as the cursor."""
    if window.start:
        query = query.where(time >= window.start)
    if window.end:
        query = query.where(time < window.end)
    if window.after is not None:
        try:
            query = query.where(time > to_utc(_TIME.validate_python(window.after), _UTC))
        except ValidationError:
            raise make_cursor_error() from None
    return query.order_by(time).limit(window.limit)


def format_csv_header(source: HistorySource, units: UnitSystem, decimal: DecimalMark) -> bytes:
    return format_csv_table(_build_header(source, units), [], decimal).encode()


def format_csv_rows(
    source: HistorySource, units: UnitSystem, decimal: DecimalMark, items: list[HistoryItem]
) -> bytes:
    """`items` must already be in `units`."""
    header, rows = _build_header(source, units), (row for i in items for row in _flatten_item(i))
    return _format_rows((map(row.get, header) for row in rows), decimal).encode()


def format_csv_table(
    header: list[str], rows: Iterable[Iterable[object]], decimal: DecimalMark
) -> str:
    # Without a byte-order mark, Excel reads UTF-8 as a legacy code page.
    return "\ufeff" + _format_rows([header, *rows], decimal)


@lru_cache(2**12)  # An export repeats each time and id many times.
def escape_formula(cell: str) -> str:
    """Insert apostrophes so that spreadsheets do not evaluate `cell` as a formula."""
    return _BEFORE_FORMULA.sub("'", cell)


def _build_header(source: HistorySource, units: UnitSystem) -> list[str]:
    parts = {"zone": source.zone_columns, "air_handler": source.handler_columns}
    ids = [name for name, columns in parts.items() if columns]
    names = ["time", *ids, *source.zone_columns, *source.handler_columns, *source.columns]
    return [get_us_field(name)[0] if units == "ip" else name for name in dict.fromkeys(names)]


def _flatten_item(item: HistoryItem) -> list[HistoryItem]:
    rows = [
        {**item, kind: name, **values}
        for kind in ("zone", "air_handler")
        for name, values in item.get(f"{kind}s", {}).items()
    ]
    return rows or [item]


def _format_cell(value: object, decimal: DecimalMark) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return escape_formula(value)
    if isinstance(value, float) and decimal == "comma":
        return str(value).replace(".", ",")
    return value


def _format_rows(rows: Iterable[Iterable[object]], decimal: DecimalMark) -> str:
    text, verbatim_types = io.StringIO(), {NoneType, int if decimal == "comma" else float}
    csv.writer(text, delimiter=";" if decimal == "comma" else ",").writerows(
        [value if type(value) in verbatim_types else _format_cell(value, decimal) for value in row]
        for row in rows
    )
    return text.getvalue()
