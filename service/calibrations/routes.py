"""Routes that calibrate, read past calibrations, and choose the one in use."""

import asyncio
from functools import partial
from typing import Annotated, Any

from fastapi import Path, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from service.auth.audit_log import record_audit_entry
from service.auth.guard import CAN_OPERATE, CAN_READ, Caller
from service.buildings.repository import find_building
from service.buildings.tables import BuildingRow
from service.calibrations import repository
from service.calibrations.repository import activate_calibration
from service.calibrations.schemas import (
    CalibrationDocument,
    CalibrationPage,
    ModelChoice,
    ModelInUse,
)
from service.calibrations.service import (
    STATUS_POLL_INTERVAL_S,
    read_calibration,
    require_fit,
    summarize_calibration,
)
from service.calibrations.tables import UNFINISHED
from service.calibrations.tasks import request_calibration
from service.db.database import MAX_ID
from service.http.pages import read_page
from service.http.parameters import BuildingId, IdCursor, Limit, QueryTime
from service.http.routing import ContextDep, create_api_router

router = create_api_router("/v1/buildings/{building_id}/calibrations", "Calibrations")

CalibrationId = Annotated[int, Path(ge=1, le=MAX_ID, openapi_examples={"first": {"value": 1}})]
Wait = Annotated[bool, Query(description="`true` answers when the calibration is done.")]
Start = Annotated[QueryTime | None, Query(description="Default: 42 logged days before `end`.")]
End = Annotated[QueryTime | None, Query(description="Default: the last zone temperature.")]
WAIT_RESPONSES: dict[int | str, dict[str, Any]] = {
    200: {"model": CalibrationDocument, "description": "With `wait=true`: it is done."}
}


@router.post("", status_code=202, dependencies=[CAN_OPERATE], responses=WAIT_RESPONSES)
async def calibrate(
    building_id: BuildingId,
    response: Response,
    caller: Caller,
    context: ContextDep,
    wait: Wait = False,
    start: Start = None,
    end: End = None,
) -> CalibrationDocument:
    """Fit the model to the stored readings, in the background. Follow `link` for its progress.

    The fit is put in use only if it beats the model in use on days that were left out of it.
    """
    calibration_id = await run_in_threadpool(
        request_calibration, context, building_id, caller, wait, (start, end)
    )
    document = await run_in_threadpool(read_calibration, context, building_id, calibration_id)
    response.headers["Location"] = document.link
    if not wait:
        return document
    while document.status in UNFINISHED:
        await asyncio.sleep(STATUS_POLL_INTERVAL_S)
        document = await run_in_threadpool(read_calibration, context, building_id, calibration_id)
    response.status_code = 200
    return require_fit(document)


@router.get("", dependencies=[CAN_READ])
def list_calibrations(
    building_id: BuildingId,
    request: Request,
    context: ContextDep,
    limit: Limit = 100,
    cursor: IdCursor = None,
) -> CalibrationPage:
    """Calibrations without their reports, latest first."""
    with context.database.read() as session:
        building = find_building(session, building_id)
        read = partial(repository.list_calibrations, session, building, cursor)
        page = read_page(read, limit, lambda row: row.id)
    now = context.clock()
    items = [summarize_calibration(building, row, now) for row in page.rows]
    return CalibrationPage(items=items, next=page.build_next_link(request))


@router.get("/in-use", dependencies=[CAN_READ])
def get_model_in_use(building_id: BuildingId, context: ContextDep) -> ModelInUse:
    """The calibration that plans are made with."""
    with context.database.read() as session:
        return _get_model_in_use(find_building(session, building_id))


@router.put("/in-use", dependencies=[CAN_OPERATE])
def choose_model(
    building_id: BuildingId, choice: ModelChoice, caller: Caller, context: ContextDep
) -> ModelInUse:
    """Use the fit of any calibration that is done, or none. The next plan is made with it."""
    with context.database.write() as session:
        building = find_building(session, building_id, lock=True)
        before, now = _get_model_in_use(building), context.clock()
        if choice.calibration_id is not None:
            repository.find_calibration(session, building, choice.calibration_id)
        if "calibration_id" in choice.model_fields_set:
            activate_calibration(session, building, choice.calibration_id)
        building.pinned_at = now if choice.pinned else None
        if (after := _get_model_in_use(building)) != before:
            detail = after.model_dump() | {"previous_calibration_id": before.calibration_id}
            record_audit_entry(session, caller, "calibration.choose", building_id, detail, now)
    return after


@router.get("/{calibration_id}", dependencies=[CAN_READ])
def get_calibration(
    building_id: BuildingId, calibration_id: CalibrationId, context: ContextDep
) -> CalibrationDocument:
    """A calibration's progress, and once it is done, its report."""
    return read_calibration(context, building_id, calibration_id)


def _get_model_in_use(building: BuildingRow) -> ModelInUse:
    return ModelInUse(calibration_id=building.calibration_id, pinned=building.pinned_at is not None)
