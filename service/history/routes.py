"""The history route, which is registered once for each `HistorySource`."""

from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Literal, NamedTuple

import orjson
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel
from sqlalchemy.orm import Session

from building_models.documents.base import Id
from service.auth.guard import CAN_READ
from service.buildings.repository import find_building, load_site, require_historical_zone
from service.buildings.tables import BuildingRow
from service.context import Context
from service.history.service import (
    DecimalMark,
    HistoryItem,
    HistoryQuery,
    HistorySource,
    format_csv_header,
    format_csv_rows,
)
from service.http.pages import NextLink, Page, read_page
from service.http.parameters import (
    DEFAULT_LIMIT,
    BuildingId,
    Limit,
    QueryTime,
    Units,
    convert_range_to_utc,
)
from service.http.routing import ContextDep, hold_slot
from service.jobs.executor import run_in_child
from service.jobs.job import RequestQueue

# Bounds the memory that one page takes, however large the building.
MAX_ZONE_RECORDS_PER_PAGE = 100_000
HISTORY_QUEUE = RequestQueue("history", timeout_s=300)

Start = Annotated[QueryTime | None, Query(description="From this time on.")]
End = Annotated[QueryTime | None, Query(description="Up to this time, which is left out.")]
Zone = Annotated[Id | None, Query(description="Leaves out the other zones.")]
Cursor = Annotated[str | None, Query(max_length=100, description="Set by `next`.")]
Format = Annotated[
    Literal["json", "csv"] | None,
    Query(description="CSV holds the whole range. `Accept: text/csv` asks for it too."),
]
Decimal = Annotated[
    DecimalMark, Query(description="For CSV. With `comma`, semicolons separate the cells.")
]


class EncodedPage(NamedTuple):
    content: bytes  # a JSON list, or CSV rows
    cursor: str | None


class HistoryPage(BaseModel):
    items: list[HistoryItem]
    next: NextLink


def add_history_route(router: APIRouter, name: str, source: HistorySource) -> None:
    """Serve `source` at /{building_id}/history/`name` below the router's prefix."""

    @router.get(
        f"/{{building_id}}/history/{name}",
        name=f"{name}_history",
        description=source.description,
        dependencies=[CAN_READ],
        response_model=HistoryPage,
        responses={200: {"content": {"text/csv": {"schema": {"type": "string"}}}}},
    )
    async def get_history(
        building_id: BuildingId,
        request: Request,
        context: ContextDep,
        start: Start = None,
        end: End = None,
        zone: Zone = None,
        limit: Limit = DEFAULT_LIMIT,
        cursor: Cursor = None,
        format: Format = None,
        decimal: Decimal = "point",
        units: Units = "si",
    ) -> Response:
        requested = HistoryQuery(start, end, zone, cursor, limit, units)
        is_csv = format == "csv" or (not format and "text/csv" in request.headers.get("accept", ""))
        encode = partial(format_csv_rows, source, units, decimal) if is_csv else _encode_items

        async def load_page(after: str | None) -> EncodedPage:
            window = replace(requested, after=after)
            run = partial(_build_page, building_id, source, window, encode)
            async with hold_slot(request, HISTORY_QUEUE.name):
                return await run_in_child(context, HISTORY_QUEUE, run)

        async def iter_csv_chunks(page: EncodedPage) -> AsyncIterator[bytes]:
            """Each page has its own transaction, so that a slow download blocks nothing."""
            yield format_csv_header(source, units, decimal) + page.content
            while page.cursor is not None:
                yield (page := await load_page(page.cursor)).content

        page = await load_page(cursor)
        if is_csv:
            return StreamingResponse(
                iter_csv_chunks(page),
                media_type="text/csv",
                headers={"Content-Disposition": f'attachment; filename="{name}.csv"'},
            )
        next_link = Page([], page.cursor).build_next_link(request)
        body = orjson.dumps({"items": orjson.Fragment(page.content), "next": next_link})
        return Response(body, media_type="application/json")


def _encode_items(items: list[HistoryItem]) -> bytes:
    return orjson.dumps(items, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_UTC_Z)


def _build_page(
    building_id: str,
    source: HistorySource,
    requested: HistoryQuery,
    encode: Callable[[list[HistoryItem]], bytes],
    context: Context,
) -> EncodedPage:
    with context.database.read() as session:
        row = find_building(session, building_id)
        page = _load_page(session, row, source, _validate_window(session, row, source, requested))
    return EncodedPage(encode(page.rows), page.cursor)


def _validate_window(
    session: Session, row: BuildingRow, source: HistorySource, requested: HistoryQuery
) -> HistoryQuery:
    site = load_site(session, row)
    if requested.zone is not None:
        require_historical_zone(session, row, requested.zone)
    start, end = convert_range_to_utc(requested.start, requested.end, site.timezone)
    zones_per_item = len(site.zone_ids) if source.zone_columns else 1
    limit = min(requested.limit, MAX_ZONE_RECORDS_PER_PAGE // zones_per_item)
    return replace(requested, start=start, end=end, limit=limit)


def _load_page(
    session: Session, row: BuildingRow, source: HistorySource, window: HistoryQuery
) -> Page[HistoryItem]:
    entries = read_page(
        lambda count: source.read(session, row, replace(window, limit=count)),
        window.limit,
        lambda entry: entry.cursor,
    )
    items = [_filter_zone(entry.item, window.zone) for entry in entries.rows]
    if window.units == "ip":
        items = [source.to_us_units(item) for item in items]
    return Page(items, entries.cursor)


def _filter_zone(item: HistoryItem, zone: str | None) -> HistoryItem:
    if zone is None or "zones" not in item:
        return item
    return {**item, "zones": {zone: item["zones"][zone]} if zone in item["zones"] else {}}
