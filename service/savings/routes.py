"""Routes for the expected saving, readiness, and a trial's schedule and result."""

import asyncio
from functools import partial
from typing import Annotated

from fastapi import Query, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse

from service.auth.guard import CAN_READ
from service.buildings.repository import find_building, get_building_time
from service.context import Context
from service.http.parameters import BuildingId, Units, UnitSystem, convert_document_units
from service.http.routing import ContextDep, create_api_router
from service.jobs.executor import run_in_child
from service.jobs.job import VIEW_QUEUE
from service.reports.tasks import REPORT_QUEUE
from service.savings.readiness import check_readiness
from service.savings.schemas import (
    ExpectedSaving,
    ReadinessResponse,
    SavingsResponse,
    TrialScheduleResponse,
)
from service.savings.service import build_schedule, compute_savings
from service.savings.tasks import DEFAULT_DAYS, poll_saving, request_saving

POLL_INTERVAL_S = 0.2

router = create_api_router("/v1/buildings/{building_id}", "Reports")


@router.get("/expected-saving", dependencies=[CAN_READ], response_model=ExpectedSaving)
async def get_expected_saving(
    building_id: BuildingId,
    context: ContextDep,
    days: Annotated[int, Query(ge=1, le=31, description="The maximum to use.")] = DEFAULT_DAYS,
    wait: Annotated[bool, Query(description="Respond only when it is computed.")] = False,
    units: Units = "si",
) -> Response:
    """Estimate the saving over the BMS's logged operation. Poll while `status` is `running`."""
    saving = await run_in_threadpool(request_saving, context, building_id, days, wait)
    while wait and saving.status == "running":
        await asyncio.sleep(POLL_INTERVAL_S)
        saving = await run_in_threadpool(poll_saving, context, building_id, days, wait)
    document = await run_in_threadpool(
        convert_document_units, saving.model_dump(mode="json"), units
    )
    return JSONResponse(document)


@router.get("/readiness", dependencies=[CAN_READ])
async def get_readiness(building_id: BuildingId, context: ContextDep) -> ReadinessResponse:
    """Check whether the building is ready for `active` mode. The result is advisory."""
    run = partial(check_readiness, building_id=building_id)
    return await run_in_child(context, VIEW_QUEUE, run)


@router.get("/trial", dependencies=[CAN_READ])
def get_trial(
    building_id: BuildingId,
    context: ContextDep,
    days: Annotated[int, Query(ge=1, le=366, description="How many, from today.")] = 42,
) -> TrialScheduleResponse:
    """The days ahead on which zoneflow controls in `trial` mode, and those left to the BMS."""
    with context.database.read() as session:
        building = find_building(session, building_id)
        return build_schedule(session, building, get_building_time(building, context.clock()), days)


@router.get("/savings", dependencies=[CAN_READ], response_model=SavingsResponse)
async def get_savings(
    building_id: BuildingId,
    context: ContextDep,
    trial: Annotated[int | None, Query(ge=1, lt=2**31, description="Default: the latest.")] = None,
    units: Units = "si",
) -> Response:
    """Compare a trial's metered on and off days, adjusted for weather and day of the week."""
    run = partial(_build_savings_response, building_id, trial, units)
    return await run_in_child(context, REPORT_QUEUE, run)


def _build_savings_response(
    building_id: str, trial: int | None, units: UnitSystem, context: Context
) -> Response:
    savings = compute_savings(context, building_id, trial)
    return JSONResponse(convert_document_units(savings.model_dump(mode="json"), units))
