"""Routes for overrides, demand-response events and the mode."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Annotated, Any

from fastapi import Depends, Path, Query, Request, Response
from fastapi.responses import JSONResponse
from sqlalchemy import ColumnElement
from sqlalchemy.orm import Session

from building_models.control.overrides import Controls, list_envelope_warnings
from building_models.documents.base import Id
from building_models.messages import encode_warnings
from service.auth.audit_log import Actor
from service.auth.guard import CAN_OPERATE, CAN_READ, Caller
from service.buildings.repository import (
    find_building,
    get_building_time,
    load_site,
    require_historical_zone,
)
from service.buildings.schemas import require_part
from service.buildings.tables import BuildingRow
from service.context import Context
from service.controls import schemas, service
from service.controls.effects import compute_event_preview, compute_override_effects
from service.controls.repository import (
    decode_event,
    find_last_mode_change,
    get_control_status,
    select_overlapping,
    select_unfinished,
)
from service.controls.schemas import ControlMode, EventRequest, ModeRequest, OverrideRequest
from service.controls.service import Change
from service.controls.tables import EventRow, OverrideRow, TimedRow
from service.controls.validation import list_override_warnings
from service.core.errors import InvalidError
from service.db.database import MAX_ID
from service.http.pages import read_page
from service.http.parameters import (
    DEFAULT_LIMIT,
    BuildingId,
    IdCursor,
    Limit,
    QueryTime,
    Units,
    UnitSystem,
    convert_document_units,
    convert_range_to_utc,
)
from service.http.routing import ContextDep, create_api_router
from service.jobs.executor import run_in_child
from service.jobs.job import SOLVE_QUEUE
from service.setpoints.history import record_current_setpoints

_RANGE_HELP = "With `start` or `end`, all that overlap the range, whether ended or cancelled."
RangeBound = Annotated[QueryTime | None, Query(description=_RANGE_HELP)]


@dataclass(frozen=True)
class ListQuery:
    request: Request
    start: RangeBound = None
    end: RangeBound = None
    limit: Limit = DEFAULT_LIMIT
    cursor: IdCursor = None
    units: Units = "si"

    def load_page(
        self,
        session: Session,
        building: BuildingRow,
        clock_now: datetime,
        table: type[TimedRow],
        *filters: ColumnElement[bool],
    ) -> dict[str, Any]:
        now = get_building_time(building, clock_now)
        start, end = convert_range_to_utc(
            self.start, self.end, load_site(session, building).timezone
        )
        query = select_unfinished(table, building, now)
        if start or end:
            query = select_overlapping(table, building, start, end)
        if end:
            query = query.where(table.start < end)
        query = query.where(table.id > (self.cursor or 0), *filters)
        page = read_page(
            lambda count: session.scalars(query.limit(count)), self.limit, lambda row: row.id
        )
        items = [schemas.serialize_control(row, now) for row in page.rows]
        if table is OverrideRow:
            effects = compute_override_effects(session, building, now)
            no_effect = {"applied": None, "suspension": None}
            items = [item | effects.get(item["id"], no_effect) for item in items]
        items = [convert_document_units(item, self.units) for item in items]
        return {"items": items, "next": page.build_next_link(self.request)}


ListQueryDep = Annotated[ListQuery, Depends()]

router = create_api_router("/v1/buildings/{building_id}", "Controls")

RowId = Annotated[int, Path(ge=1, le=MAX_ID, openapi_examples={"first": {"value": 1}})]
Zone = Annotated[Id | None, Query(description="Only this zone's.")]
Handler = Annotated[Id | None, Query(description="Only this air handler's own, not its zones'.")]
_CREATE_OPTIONS: dict[str, Any] = {"status_code": 201, "dependencies": [CAN_OPERATE]}
_CANCEL_OPTIONS: dict[str, Any] = {"status_code": 204, "dependencies": [CAN_OPERATE]}


@router.post("/overrides", response_model=schemas.NewOverride, **_CREATE_OPTIONS)
def post_override(
    building_id: BuildingId,
    override: OverrideRequest,
    caller: Caller,
    context: ContextDep,
    units: Units = "si",
) -> Response:
    """Hold setpoints from the next poll until `until`. The newest override wins, by field."""
    with _open_change(context, building_id, caller) as change:
        row = service.add_override(change, override)
        warnings = list_override_warnings(
            load_site(change.session, change.building), row.zone, row.held
        )
    return _build_created_response(change, row, units, warnings)


@router.get("/overrides", dependencies=[CAN_READ], response_model=schemas.OverridePage)
def list_overrides(
    building_id: BuildingId,
    listing: ListQueryDep,
    context: ContextDep,
    zone: Zone = None,
    air_handler: Handler = None,
) -> Response:
    """The overrides in force, oldest first."""
    with context.database.read() as session:
        building = find_building(session, building_id)
        filters = _build_part_filters(session, building, zone, air_handler)
        return JSONResponse(
            listing.load_page(session, building, context.clock(), OverrideRow, *filters)
        )


@router.delete("/overrides", **_CANCEL_OPTIONS)
def cancel_overrides(
    building_id: BuildingId,
    caller: Caller,
    context: ContextDep,
    zone: Zone = None,
    air_handler: Handler = None,
) -> None:
    """Cancel the overrides of a zone or an air handler; with neither, all of them."""
    with _open_change(context, building_id, caller) as change:
        filters = _build_part_filters(change.session, change.building, zone, air_handler)
        service.cancel_matching(change, OverrideRow, *filters)


@router.delete("/overrides/{override_id}", **_CANCEL_OPTIONS)
def cancel_override(
    building_id: BuildingId, override_id: RowId, caller: Caller, context: ContextDep
) -> None:
    """Cancel one override. If it has ended already, nothing changes."""
    with _open_change(context, building_id, caller) as change:
        service.cancel_by_id(change, OverrideRow, override_id)


@router.post("/events", response_model=schemas.NewEvent, **_CREATE_OPTIONS)
def post_event(
    building_id: BuildingId,
    event: EventRequest,
    caller: Caller,
    context: ContextDep,
    units: Units = "si",
) -> Response:
    """Cap site power for a window. Plans prepare for it, and warn if it cannot be met.

    Posting an event that equals an unfinished one returns that one, so a retry adds nothing.
    """
    with _open_change(context, building_id, caller) as change:
        row = service.add_event(change, event)
        site = load_site(change.session, change.building)
        warnings = list_envelope_warnings(site, Controls(events=(decode_event(row),)))
    return _build_created_response(change, row, units, warnings)


@router.post("/events/preview", dependencies=[CAN_OPERATE])
async def preview_event(
    building_id: BuildingId, event: EventRequest, context: ContextDep
) -> schemas.EventPreview:
    """Plan with and without an event, to compare cost and peak. Nothing is stored."""
    run = partial(compute_event_preview, building_id, event)
    return await run_in_child(context, SOLVE_QUEUE, run)


@router.get("/events", dependencies=[CAN_READ], response_model=schemas.EventPage)
def list_events(building_id: BuildingId, listing: ListQueryDep, context: ContextDep) -> Response:
    """The events in force or yet to come, in the order in which they were added."""
    with context.database.read() as session:
        building = find_building(session, building_id)
        return JSONResponse(listing.load_page(session, building, context.clock(), EventRow))


@router.delete("/events", **_CANCEL_OPTIONS)
def cancel_events(building_id: BuildingId, caller: Caller, context: ContextDep) -> None:
    """Cancel every event that has not ended."""
    with _open_change(context, building_id, caller) as change:
        service.cancel_matching(change, EventRow)


@router.delete("/events/{event_id}", **_CANCEL_OPTIONS)
def cancel_event(
    building_id: BuildingId, event_id: RowId, caller: Caller, context: ContextDep
) -> None:
    """Cancel one event. If it has ended already, nothing changes."""
    with _open_change(context, building_id, caller) as change:
        service.cancel_by_id(change, EventRow, event_id)


@router.get("/mode", dependencies=[CAN_READ])
def get_mode(building_id: BuildingId, context: ContextDep) -> schemas.ModeDocument:
    """Whether the building is active, in shadow, off or on trial."""
    with context.database.read() as session:
        building = find_building(session, building_id)
        return _build_mode_document(session, building, get_building_time(building, context.clock()))


@router.put("/mode", dependencies=[CAN_OPERATE])
def put_mode(
    building_id: BuildingId, request: ModeRequest, caller: Caller, context: ContextDep
) -> schemas.ModeDocument:
    """Set the mode. `shadow` and `off` hand the building back to its BMS at its next poll."""
    with _open_change(context, building_id, caller) as change:
        service.require_mode(change.building, request.if_mode)
        service.set_mode(change, request.mode, new_trial=request.new_trial, seed=request.seed)
        return _build_mode_document(change.session, change.building, change.now)


@contextmanager
def _open_change(context: Context, building_id: str, actor: Actor) -> Iterator[Change]:
    """Yield a `Change` of the locked building, then record its setpoints even if nothing polls."""
    with context.database.write() as session:
        building = find_building(session, building_id, lock=True)
        previous_revision = building.revision
        yield Change(session, building, actor, context.clock())
    if building.revision != previous_revision:
        record_current_setpoints(context, building_id)


def _build_mode_document(
    session: Session, building: BuildingRow, now: datetime
) -> schemas.ModeDocument:
    mode, last = ControlMode(building.control_mode), find_last_mode_change(session, building)
    since = last.time if last else None
    active = get_control_status(session, building, now).active
    return schemas.ModeDocument(mode=mode, active=active, since=since)


def _build_created_response(
    change: Change, row: TimedRow, units: UnitSystem, warnings: list[str]
) -> Response:
    mode = change.building.control_mode
    if mode == ControlMode.TRIAL:
        notice = "The building is on trial, so on the BMS's own days it follows nothing set here."
    else:
        notice = f"The building's mode is {mode}, so its BMS follows nothing that is set here."
    if mode != ControlMode.ACTIVE:
        warnings = [notice, *warnings]
    document = convert_document_units(schemas.serialize_control(row, change.now), units)
    return JSONResponse(document | encode_warnings(warnings), status_code=201)


def _build_part_filters(
    session: Session, building: BuildingRow, zone: str | None, handler: str | None
) -> list[ColumnElement[bool]]:
    """Return filters for a zone or air handler. Removed parts are accepted, unknown ones not."""
    if zone is not None and handler is not None:
        raise InvalidError(
            "No override is of both a zone and an air handler.",
            remedy="Give one of the two.",
            field="air_handler",
        )
    if zone is not None:
        require_historical_zone(session, building, zone)
        return [OverrideRow.zone == zone]
    if handler is None:
        return []
    is_for_handler, site = OverrideRow.air_handler == handler, load_site(session, building)
    query = select_overlapping(OverrideRow, building, None, None).where(is_for_handler).limit(1)
    if handler not in site.handler_ids and session.scalar(query) is None:
        require_part("air_handler", "air handler", handler, site.handler_ids)
    return [is_for_handler]
