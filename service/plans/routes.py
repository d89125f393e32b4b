"""Routes that create, read and reproduce plans."""

import asyncio
from functools import partial
from typing import Annotated, Any

import orjson
from fastapi import Path, Query, Request, Response

from service.auth.guard import CAN_OPERATE, CAN_READ
from service.buildings.repository import find_building, load_site
from service.context import Context
from service.core.errors import NotFoundError
from service.db.database import MAX_ID
from service.history.routes import End, Start
from service.http.pages import make_cursor_error, read_page
from service.http.parameters import (
    BuildingId,
    IdCursor,
    Limit,
    Units,
    UnitSystem,
    convert_document_units,
    convert_range_to_utc,
)
from service.http.routing import ContextDep, create_api_router, runs_in_child
from service.jobs.executor import run_in_child
from service.jobs.job import SOLVE_QUEUE
from service.plans import repository
from service.plans.schemas import PlanDocument, PlanPage
from service.plans.service import build_reproduced_plan
from service.plans.tables import PlanRow
from service.plans.tasks import replan, submit_replan

router = create_api_router("/v1/buildings/{building_id}/plans", "Plans")

PlanId = Annotated[int, Path(ge=1, le=MAX_ID, openapi_examples={"first": {"value": 1}})]
WarmStartFlag = Annotated[bool, Query(description="`false` ignores the last plan.")]


def build_json_response(document: dict[str, Any]) -> Response:
    """Encode `document` directly: millions of numbers are too slow through a response model."""
    return Response(orjson.dumps(document), media_type="application/json")


async def plan_and_respond(
    context: Context, building_id: str, warm_start: bool = True, units: UnitSystem = "si"
) -> Response:
    run = partial(_replan_and_encode, warm_start=warm_start, units=units)
    return await asyncio.wrap_future(submit_replan(context, building_id, run))


def _reproduce_and_encode(
    building_id: str, plan_id: int, units: UnitSystem, context: Context
) -> Response:
    return build_json_response(
        convert_document_units(build_reproduced_plan(context, building_id, plan_id), units)
    )


def _replan_and_encode(
    context: Context, building_id: str, warm_start: bool, units: UnitSystem
) -> Response:
    row = replan(context, building_id, warm_start=warm_start)
    return build_json_response(convert_document_units(repository.build_plan_document(row), units))


@router.post("", dependencies=[CAN_OPERATE], response_model=PlanDocument)
async def create_plan(
    building_id: BuildingId,
    context: ContextDep,
    warm_start: WarmStartFlag = True,
    units: Units = "si",
) -> Response:
    """Plan and publish. If a run with newer inputs ends first, that run's plan is returned."""
    return await plan_and_respond(context, building_id, warm_start, units)


@router.get("", dependencies=[CAN_READ], response_model=PlanPage)
@runs_in_child
def list_plans(
    building_id: BuildingId,
    request: Request,
    context: ContextDep,
    start: Start = None,
    end: End = None,
    limit: Limit = 100,
    cursor: IdCursor = None,
    units: Units = "si",
) -> Response:
    """Plans without their series, by their `start`, latest first."""
    with context.database.read() as session:
        building = find_building(session, building_id)
        span = convert_range_to_utc(start, end, load_site(session, building).timezone)
        cursor_row = session.get(PlanRow, cursor) if cursor else None
        if cursor and (cursor_row is None or cursor_row.building_pk != building.pk):
            raise make_cursor_error()
        read_rows = partial(repository.list_plans, session, building, span, cursor_row)
        page = read_page(read_rows, limit, lambda row: row.id)
    items = [
        convert_document_units(repository.get_plan_metadata(row) | row.summary, units)
        for row in page.rows
    ]
    return build_json_response({"items": items, "next": page.build_next_link(request)})


@router.get("/latest", dependencies=[CAN_READ], response_model=PlanDocument)
@runs_in_child
def get_latest_plan(building_id: BuildingId, context: ContextDep, units: Units = "si") -> Response:
    """The plan that was published last."""
    with context.database.read() as session:
        row = repository.find_latest_plan(session, find_building(session, building_id))
    if row is None:
        raise NotFoundError(
            f"The building {building_id!r} has no plan yet.",
            remedy="Post its forecasts, or POST to its plans.",
        )
    return build_json_response(convert_document_units(repository.build_plan_document(row), units))


@router.get("/{plan_id}", dependencies=[CAN_READ], response_model=PlanDocument)
@runs_in_child
def get_plan(
    building_id: BuildingId, plan_id: PlanId, context: ContextDep, units: Units = "si"
) -> Response:
    """A past plan, as it was published. One that has been thinned gets 410."""
    with context.database.read() as session:
        row = repository.find_plan(session, find_building(session, building_id), plan_id)
    return build_json_response(convert_document_units(repository.build_plan_document(row), units))


@router.post("/{plan_id}/reproduction", dependencies=[CAN_OPERATE], response_model=PlanDocument)
async def reproduce_plan(
    building_id: BuildingId, plan_id: PlanId, context: ContextDep, units: Units = "si"
) -> Response:
    """Solve a past plan's problem again, cold, from its stored inputs. Nothing is published.

    A plan that started cold and met no deadline comes out the same; a warm one, at the same cost
    to within the solver's tolerance.
    """
    run = partial(_reproduce_and_encode, building_id, plan_id, units)
    return await run_in_child(context, SOLVE_QUEUE, run)
