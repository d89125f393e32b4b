"""Shared request parameters: the building, preconditions, pagination, time ranges and units."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from fastapi import Header, Path, Query
from pydantic import BeforeValidator

from building_models.documents.base import Id, Time
from building_models.times import format_iso, to_utc
from building_models.units import convert_to_us_units
from service.core.errors import InvalidError
from service.db.database import MAX_ID

DEFAULT_LIMIT = 1000

BuildingId = Annotated[
    Id,
    Path(
        description="Your own name for the building, with no slash in it.",
        openapi_examples={"office": {"value": "office"}},
    ),
]

IfMatch = Annotated[
    str | None, Header(description="An `ETag`. Unless it is the latest, the response is 412.")
]
IfNoneMatch = Annotated[
    str | None, Header(description="With `*`, the response is 412 if it exists already.")
]

Limit = Annotated[int, Query(ge=1, le=10_000, description="The most items that a page may have.")]
IdCursor = Annotated[int | None, Query(ge=1, le=MAX_ID, description="Set by `next`.")]

_SPACE_BEFORE_OFFSET = re.compile(r"(?<=:\d\d)(\.\d+)? (?=\d\d(:?\d\d)?$)")


def _restore_plus(raw_value: object) -> object:
    """Restore a UTC offset's `+`, which is decoded as a space unless it was percent-encoded."""
    return _SPACE_BEFORE_OFFSET.sub(r"\1+", raw_value) if isinstance(raw_value, str) else raw_value


QueryTime = Annotated[Time, BeforeValidator(_restore_plus)]


def convert_range_to_utc(
    start: datetime | None, end: datetime | None, timezone: ZoneInfo
) -> tuple[datetime | None, datetime | None]:
    """Convert and validate a query's `start` and `end`, either of which may be None."""
    start, end = start and to_utc(start, timezone), end and to_utc(end, timezone)
    if start and end and end < start:
        raise InvalidError(
            f"The end, {format_iso(end)}, is before the start, {format_iso(start)}.",
            remedy="Swap them, or leave one out.",
            field="end",
        )
    return start, end


UnitSystem = Literal["si", "ip"]
Units = Annotated[
    UnitSystem,
    Query(description="With `ip`, `_f`, `_cfm` and `_inwc` replace `_c`, `_kg_s` and `_pa`."),
]


def convert_document_units(document: dict[str, Any], units: UnitSystem) -> dict[str, Any]:
    return convert_to_us_units(document) if units == "ip" else document
