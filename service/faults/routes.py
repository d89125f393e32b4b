"""Routes that list, chart, acknowledge and dismiss equipment faults."""

import asyncio
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from math import isfinite
from typing import Annotated, Any

from fastapi import Depends, Path, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from sqlalchemy.orm import Session

from service.alerts.schemas import AcknowledgementRequest
from service.auth.guard import CAN_OPERATE, CAN_READ, Caller
from service.buildings.repository import find_building, load_site
from service.context import Context
from service.db.database import MAX_ID
from service.faults import repository
from service.faults.schemas import (
    BuildingFaultPage,
    DismissalRequest,
    FaultChart,
    FaultDocument,
    FaultPage,
    FaultState,
    encode_fault,
    encode_skipped_check,
    format_csv_cells,
    list_csv_columns,
)
from service.faults.service import build_fault_chart, review_fault, try_examination
from service.faults.tables import ExaminationRow
from service.faults.tasks import EXAMINATION_QUEUE
from service.history.routes import Decimal, Format
from service.history.service import format_csv_table
from service.http.pages import make_cursor_error, read_page
from service.http.parameters import DEFAULT_LIMIT, BuildingId, Limit, UnitSystem
from service.http.routing import ContextDep, create_api_router
from service.jobs.executor import run_in_child
from service.jobs.job import VIEW_QUEUE

router = create_api_router("/v1", "Faults")

LEASE_POLL_INTERVAL_S = 0.3
_FAULT_PATH = "/buildings/{building_id}/faults/{fault_id}"
_CSV: dict[int | str, dict[str, Any]] = {
    200: {"content": {"text/csv": {"schema": {"type": "string"}}}}
}

FaultId = Annotated[int, Path(ge=1, le=MAX_ID, openapi_examples={"first": {"value": 1}})]


@dataclass
class FaultQuery:
    request: Request
    state: Annotated[FaultState, Query(description="`closed` is the history, latest first.")] = (
        "open"
    )
    limit: Limit = DEFAULT_LIMIT
    cursor: Annotated[str | None, Query(description="Set by `next`.")] = None
    format: Format = None
    decimal: Decimal = "point"
    units: Annotated[UnitSystem, Query(description="For CSV. With `ip`, it is in °F.")] = "si"

    @property
    def is_csv(self) -> bool:
        accepts_csv = "text/csv" in self.request.headers.get("accept", "")
        return self.format == "csv" if self.format else accepts_csv


@router.get("/faults", dependencies=[CAN_READ], response_model=FaultPage, responses=_CSV)
def list_all_faults(
    caller: Caller, context: ContextDep, query: Annotated[FaultQuery, Depends()]
) -> FaultPage | Response:
    """The faults of the buildings that the key covers, costliest first."""
    with context.database.read() as session:
        read = _export_csv if query.is_csv else _read_fault_page
        return read(session, caller.buildings, query)


@router.get(
    "/buildings/{building_id}/faults",
    dependencies=[CAN_READ],
    response_model=BuildingFaultPage,
    responses=_CSV,
)
async def list_faults(
    building_id: BuildingId,
    context: ContextDep,
    query: Annotated[FaultQuery, Depends()],
    wait: Annotated[bool, Query(description="First examine every unexamined reading.")] = False,
) -> BuildingFaultPage | Response:
    """The building's equipment faults, costliest first, and the checks that could not run."""
    while wait and await run_in_threadpool(_is_pending, context, building_id):
        examine = partial(try_examination, building_id=building_id)
        if await run_in_child(context, EXAMINATION_QUEUE, examine):
            break
        await asyncio.sleep(LEASE_POLL_INTERVAL_S)
    return await run_in_threadpool(_read_building_faults, context, building_id, query)


@router.get(_FAULT_PATH, dependencies=[CAN_READ])
def get_fault(building_id: BuildingId, fault_id: FaultId, context: ContextDep) -> FaultDocument:
    """One fault, in any state."""
    with context.database.read() as session:
        row = repository.find_fault(session, find_building(session, building_id), fault_id)
    return encode_fault(row, building_id)


@router.get(f"{_FAULT_PATH}/chart", dependencies=[CAN_READ])
async def get_fault_chart(
    building_id: BuildingId, fault_id: FaultId, context: ContextDep
) -> FaultChart:
    """The readings of the points that show the fault, over its evidence's period."""
    build = partial(build_fault_chart, building_id, fault_id)
    return await run_in_child(context, VIEW_QUEUE, build)


@router.post(f"{_FAULT_PATH}/acknowledgement", dependencies=[CAN_OPERATE])
def acknowledge_fault(
    building_id: BuildingId,
    fault_id: FaultId,
    body: AcknowledgementRequest,
    caller: Caller,
    context: ContextDep,
) -> FaultDocument:
    """Record that someone is dealing with the fault. It stays open until readings show a repair."""
    return review_fault(context, caller, building_id, fault_id, "acknowledgement", body.note)


@router.post(f"{_FAULT_PATH}/dismissal", dependencies=[CAN_OPERATE])
def dismiss_fault(
    building_id: BuildingId,
    fault_id: FaultId,
    body: DismissalRequest,
    caller: Caller,
    context: ContextDep,
) -> FaultDocument:
    """Declare that this is no fault. Alerts, plans and calibrations then ignore it."""
    return review_fault(context, caller, building_id, fault_id, "dismissal", body.reason)


@router.delete(f"{_FAULT_PATH}/dismissal", dependencies=[CAN_OPERATE])
def restore_fault(
    building_id: BuildingId, fault_id: FaultId, caller: Caller, context: ContextDep
) -> FaultDocument:
    """Undo a dismissal."""
    return review_fault(context, caller, building_id, fault_id, "dismissal", None)


def _is_pending(context: Context, building_id: str) -> bool:
    with context.database.read() as session:
        building = find_building(session, building_id)
        return repository.is_pending(building, session.get(ExaminationRow, building.pk))


def _read_building_faults(
    context: Context, building_id: str, query: FaultQuery
) -> BuildingFaultPage | Response:
    with context.database.read() as session:
        building = find_building(session, building_id)
        if query.is_csv:
            return _export_csv(session, [building_id], query)
        examination = session.get(ExaminationRow, building.pk)
        page = _read_fault_page(session, [building_id], query)
    skipped_checks = examination.skipped_checks if examination else []
    return BuildingFaultPage(
        **dict(page),
        examined_until=examination.examined_until if examination else None,
        pending=repository.is_pending(building, examination),
        failure=examination.failure if examination else None,
        skipped_checks=[*map(encode_skipped_check, skipped_checks)],
    )


def _read_fault_page(
    session: Session, building_ids: Collection[str] | None, query: FaultQuery
) -> FaultPage:
    after = None if query.cursor is None else _parse_cursor(query.cursor)
    read = partial(repository.list_faults, session, building_ids, query.state, after)
    page = read_page(read, query.limit, lambda pair: f"{pair[0].cost_per_day!r}_{pair[0].id}")
    items = [encode_fault(row, building.id) for row, building in page.rows]
    return FaultPage(items=items, next=page.build_next_link(query.request))


def _parse_cursor(cursor: str) -> tuple[float, int]:
    cost_text, _, id_text = cursor.partition("_")
    try:
        cost, fault_id = float(cost_text), int(id_text)
    except ValueError:
        raise make_cursor_error() from None
    if not (isfinite(cost) and 0 < fault_id <= MAX_ID):
        raise make_cursor_error()
    return cost, fault_id


def _export_csv(
    session: Session, building_ids: Collection[str] | None, query: FaultQuery
) -> Response:
    is_us, rows = query.units == "ip", []
    for row, building in repository.list_faults(session, building_ids, query.state, None, None):
        fault, timezone = encode_fault(row, building.id), load_site(session, building).timezone
        notes = [review and review.note for review in (fault.acknowledgement, fault.dismissal)]
        rows.append([building.id, row.id, *format_csv_cells(fault, timezone, is_us), *notes])
    header = ["building_id", "id", *list_csv_columns(is_us), "acknowledgement", "dismissal"]
    return Response(
        format_csv_table(header, rows, query.decimal),
        media_type="text/csv",
        headers={"Content-Disposition": 'attachment; filename="faults.csv"'},
    )
