"""The route that suggests fields for BMS point names."""

from functools import partial

from fastapi import Response

from service.auth.guard import CAN_OPERATE, Caller, require_building_access
from service.buildings.repository import find_building, load_site
from service.context import Context
from service.http.routing import ContextDep, create_api_router
from service.imports.tasks import IMPORT_QUEUE
from service.jobs.executor import run_in_child
from service.plans.routes import build_json_response
from service.points.schemas import PointList, PointSuggestions
from service.points.service import Example, PointName, suggest_point_fields

router = create_api_router("/v1/point-suggestions", "Imports")


@router.post("", dependencies=[CAN_OPERATE], response_model=PointSuggestions)
async def suggest_points(body: PointList, key: Caller, context: ContextDep) -> Response:
    """Propose a field and equipment for each point, in the same order. Nothing is stored."""
    if body.building is not None:
        require_building_access(key, body.building, "building")
    return await run_in_child(context, IMPORT_QUEUE, partial(_build_suggestions, body))


def _build_suggestions(body: PointList, context: Context) -> Response:
    zones, handlers = body.zones, body.air_handlers
    if body.building is not None:
        with context.database.read() as session:
            site = load_site(session, find_building(session, body.building))
        zones, handlers = [*zones, *site.zone_ids], [*handlers, *site.handler_ids]
    points = [PointName(point.name, point.units, point.description) for point in body.points]
    examples = [
        Example(example.name, example.scope, example.field, example.equipment)
        for example in body.examples
    ]
    return build_json_response({"items": suggest_point_fields(points, examples, zones, handlers)})
