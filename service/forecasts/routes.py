"""Routes that store and withdraw forecasts, and serve their history."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Annotated, Any

import numpy as np
from fastapi import Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field
from sqlalchemy.orm import Session

from building_models.documents import Forecasts, suggest_name
from building_models.documents.base import Id
from building_models.forecasts.posted import (
    BUILDING_SERIES,
    ZONE_SERIES,
    SeriesKey,
    list_band_warnings,
    list_unit_warnings,
    read_forecasts,
)
from building_models.times import format_iso, from_seconds
from building_models.timeseries import FOREVER_S
from building_models.units import get_us_field
from service.admin.service import summarize_forecasts, summarize_series
from service.auth.audit_log import record_audit_entry
from service.auth.guard import CAN_OPERATE, Caller
from service.buildings.repository import (
    find_building,
    get_building_time,
    load_site,
    require_historical_zone,
)
from service.buildings.schemas import require_part
from service.buildings.service import ingest_forecast_change
from service.buildings.tables import BuildingRow
from service.context import Context
from service.core.errors import InvalidError
from service.core.roles import ApiKey
from service.db.array_codec import unpack_arrays
from service.forecasts.repository import (
    ALL_TIME_S,
    ForecastChange,
    build_post,
    build_withdrawal,
    iter_changes,
)
from service.forecasts.tables import ChangeRow
from service.history.routes import End, Start, add_history_route
from service.history.service import HistoryEntry, HistoryItem, HistoryQuery, HistorySource
from service.http.pages import make_cursor_error
from service.http.parameters import BuildingId, Units, convert_range_to_utc
from service.http.routing import ContextDep, create_api_router, runs_in_child, set_follow_up
from service.plans.routes import plan_and_respond
from service.plans.schemas import PlanDocument

_CURSOR = re.compile(r"([0-9]{1,18})-([0-9]{1,18})")  # A revision, and a position within it.


def _read_history(session: Session, row: BuildingRow, window: HistoryQuery) -> list[HistoryEntry]:
    return list(islice(_iter_entries(session, row, window), window.limit))


def _iter_entries(
    session: Session, row: BuildingRow, window: HistoryQuery
) -> Iterator[HistoryEntry]:
    after = _CURSOR.fullmatch("0-0" if window.after is None else window.after)
    if after is None:
        raise make_cursor_error()
    last_revision, last_position = int(after[1]), int(after[2])
    start_s = window.start.timestamp() if window.start else ALL_TIME_S[0]
    end_s = window.end.timestamp() if window.end else ALL_TIME_S[1]
    revisions = range(last_revision, row.forecast_revision + 1)
    for change in iter_changes(session, row.pk, (start_s, end_s), revisions):
        first = last_position + 1 if change.revision == last_revision else 0
        yield from _iter_change_entries(change, first, (start_s, end_s), window.zone)


def _iter_change_entries(
    change: ChangeRow, first: int, span_s: tuple[float, float], only_zone: str | None
) -> Iterator[HistoryEntry]:
    arrays, listing = unpack_arrays(change.packed)
    segments = arrays["segments"]
    series_indices = np.repeat(np.arange(len(listing)), [length for _, _, length in listing])
    is_included = np.array(
        [only_zone is None or zone in (None, only_zone) for _, zone, _ in listing]
    )
    positions = np.flatnonzero(
        is_included[series_indices] & (segments[1] > span_s[0]) & (segments[0] < span_s[1])
    )
    for position in positions[positions >= first]:
        name, zone, _ = listing[series_indices[position]]
        start_s, end_s, value, end_value = segments[:, position].tolist()
        item = {
            "time": format_iso(from_seconds(start_s)),
            "end": format_iso(from_seconds(end_s)) if end_s < FOREVER_S else None,
            "series": name,
            "zone": zone,
            "value": None if change.withdrawn else value,
            "end_value": None if change.withdrawn else end_value,
            "withdrawn": change.withdrawn,
            "revision": change.revision,
            "posted_at": format_iso(change.posted_at),
        }
        yield HistoryEntry(f"{change.revision}-{position}", item)


def _to_us_units(item: HistoryItem) -> HistoryItem:
    """Convert an item's values, whose unit is given by the name in `series`."""
    name, unit = get_us_field(item["series"])
    if unit is None:
        return item
    return (
        item | {"series": name} | {key: unit.from_si(item[key]) for key in ("value", "end_value")}
    )


HISTORY = HistorySource(
    description="Every posted value and withdrawal that bears on the range, in the order of "
    "posting. An item runs from `value` at `time` to `end_value` at `end`. Where items of one "
    "series overlap, the later one is in force.",
    columns=("end", "series", "zone", "value", "end_value", "withdrawn", "revision", "posted_at"),
    zone_columns=(),
    handler_columns=(),
    read=_read_history,
    to_us_units=_to_us_units,
)


router = create_api_router("/v1/buildings", "Forecasts")

SERIES = [*BUILDING_SERIES, *ZONE_SERIES]
_BY_US_NAME = {get_us_field(name)[0]: name for name in SERIES}

SeriesName = Annotated[
    str,
    Query(
        description="The series to withdraw.",
        json_schema_extra={"enum": [*dict.fromkeys([*SERIES, *_BY_US_NAME])]},
        openapi_examples={"price": {"value": "price_per_kwh"}},
    ),
]


class ForecastReceipt(BaseModel):
    """The response with `plan=false`."""

    series: int = Field(description="How many series were stored, counting each zone's apart.")
    warnings: list[str]


@router.post(
    "/{building_id}/forecasts",
    dependencies=[CAN_OPERATE],
    response_model=PlanDocument | ForecastReceipt,
)
def post_forecasts(
    building_id: BuildingId,
    forecasts: Forecasts,
    request: Request,
    caller: Caller,
    context: ContextDep,
    plan: Annotated[bool, Query(description="With `false`, only store them.")] = True,
    units: Units = "si",
) -> Response:
    """Store forecasts, plan, and return the plan. Newer data wins where it overlaps."""
    receipt = _store_forecasts(context, caller, building_id, forecasts)
    if plan:
        set_follow_up(request, partial(plan_and_respond, building_id=building_id, units=units))
    return JSONResponse(receipt.model_dump())


def _store_forecasts(
    context: Context, caller: ApiKey, building_id: str, forecasts: Forecasts
) -> ForecastReceipt:
    with context.database.read() as session:
        site = load_site(session, find_building(session, building_id))
    for zone in forecasts.zones:
        require_part(f"zones.{zone}", "zone", zone, site.zone_index)
    posted = {key: series for key, series in read_forecasts(site, forecasts).items() if len(series)}
    warnings = list_unit_warnings(site, posted) + list_band_warnings(site, posted)
    if posted:
        build, detail = partial(build_post, posted=posted), summarize_forecasts(posted)
        _write_change(context, caller, building_id, build, "forecasts.post", detail)
    return ForecastReceipt(series=len(posted), warnings=warnings)


def _write_change(
    context: Context,
    caller: ApiKey,
    building_id: str,
    build: Callable[[Session, BuildingRow], ForecastChange | None],
    action: str,
    detail: dict[str, Any],
) -> None:
    """Build the change before taking the write lock, and again only if another came first."""
    with context.database.read() as session:
        snapshot = find_building(session, building_id)
        change = build(session, snapshot)
    with context.database.write() as session:
        row, now = find_building(session, building_id, lock=True), context.clock()
        if (row.pk, row.forecast_stamp) != (snapshot.pk, snapshot.forecast_stamp):
            change = build(session, row)
        if change:
            ingest_forecast_change(session, row, change, get_building_time(row, now))
            record_audit_entry(session, caller, action, building_id, detail, now)


@router.delete("/{building_id}/forecasts", status_code=204, dependencies=[CAN_OPERATE])
@runs_in_child
def delete_forecasts(
    building_id: BuildingId,
    series: SeriesName,
    caller: Caller,
    context: ContextDep,
    zone: Annotated[Id | None, Query(description="For a zone's series. Default: all.")] = None,
    start: Start = None,
    end: End = None,
) -> None:
    """Withdraw a series over a range, as if nothing had been posted there. It does not plan."""
    with context.database.read() as session:
        row = find_building(session, building_id)
        keys = _resolve_series_keys(session, row, series, zone)
        span = convert_range_to_utc(start, end, load_site(session, row).timezone)
    build = partial(build_withdrawal, keys=keys, span=span)
    detail = summarize_series(keys) | {"start": span[0], "end": span[1]}
    _write_change(context, caller, building_id, build, "forecasts.withdraw", detail)


def _resolve_series_keys(
    session: Session, row: BuildingRow, series: str, zone: str | None
) -> set[SeriesKey]:
    name = _BY_US_NAME.get(series, series)
    if name not in SERIES:
        raise InvalidError(
            f"There is no series '{series}'.", remedy=suggest_name(series, SERIES), field="series"
        )
    if name in BUILDING_SERIES:
        if zone is not None:
            raise InvalidError(
                f"{series} is for the whole building.", remedy="Leave zone out.", field="zone"
            )
        return {(name, None)}
    if zone is None:
        return {(name, zone_id) for zone_id in load_site(session, row).zone_ids}
    require_historical_zone(session, row, zone)
    return {(name, zone)}


add_history_route(router, "forecasts", HISTORY)
