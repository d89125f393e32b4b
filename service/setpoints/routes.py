"""The setpoint poll route and the setpoint history route.

A poll is the only GET that writes: it stores the poll time and any served setpoints that no run has
recorded. Both are written after the response, so a poll never waits for a writer.
"""

from datetime import timedelta
from http import HTTPStatus
from typing import Annotated

from fastapi import BackgroundTasks, Depends, Header, Query, Request, Response

from service.auth.guard import Permission
from service.buildings.poll_log import PollLog
from service.context import Context
from service.core.roles import Role
from service.history.routes import add_history_route
from service.http.parameters import BuildingId, Units, UnitSystem
from service.http.routing import create_api_router, get_context
from service.setpoints.history import SOURCE, PollRecorder
from service.setpoints.polls import find_cached_setpoints, serve_setpoints
from service.setpoints.schemas import SetpointsDocument
from service.setpoints.service import CurrentSetpoints

POLL_LOG_INTERVAL = timedelta(minutes=1)
CLIENT_HEADER = "Zoneflow-Client"

router = create_api_router("/v1/buildings", "Setpoints")

IfNoneMatch = Annotated[str | None, Header(description="The `ETag` of the last response.")]


def record_poll(
    context: Context, request: Request, current: CurrentSetpoints, background_tasks: BackgroundTasks
) -> None:
    """Schedule a poll's writes. Dashboard polls are ignored, or they would mask a dead BMS."""
    if request.headers.get(CLIENT_HEADER) == "dashboard" and request.state.key.role != Role.BMS:
        return
    background_tasks.add_task(context.get_shared(PollRecorder).record, context.database, current)
    building, now = current.building, current.now
    if building.polled_at and abs(now - building.polled_at) < POLL_LOG_INTERVAL:
        return
    if building.simulated and building.measured_at is None:
        return  # Its simulated clock has not started.
    (log := context.get_shared(PollLog)).add(building.pk, now)
    if building.simulated:  # Simulated hours can pass within one flush interval.
        background_tasks.add_task(log.flush, context.database)
    else:
        log.schedule_flush(context.database)


@router.get(
    "/{building_id}/setpoints",
    dependencies=[Depends(Permission(*Role, prefetch=find_cached_setpoints))],
    response_model=SetpointsDocument,
    responses={
        304: {"description": "The last response still applies, with the same `valid_until`."}
    },
)
async def poll_setpoints(
    building_id: BuildingId,
    request: Request,
    background_tasks: BackgroundTasks,
    if_none_match: IfNoneMatch = None,
    units: Units = "si",
    limits: Annotated[bool, Query(description="Add `occupied_limits` to the response.")] = False,
) -> Response:
    """What the BMS should apply now. It never solves, and is safe even before the first plan."""
    context = await get_context(request)
    current = await serve_setpoints(context, building_id, request.state.prefetched)
    record_poll(context, request, current, background_tasks)
    context.metrics.polls.labels(current.payload.mode).inc()
    return _build_response(current, units, limits, if_none_match)


def _build_response(
    current: CurrentSetpoints, units: UnitSystem, limits: bool, if_none_match: str | None
) -> Response:
    payload = current.payload
    etag = payload.digest if units == "si" else f"{payload.digest}-{units}"
    etag += f"-{payload.limits_digest}" if limits else ""
    # The tag is weak because `time` and `plan_age_s` change while it stays the same.
    headers = {"ETag": f'W/"{etag}"', "Cache-Control": "private, no-cache"}
    tags = {tag.strip().removeprefix("W/").strip('"') for tag in (if_none_match or "").split(",")}
    if tags & {etag, "*"}:
        return Response(status_code=HTTPStatus.NOT_MODIFIED, headers=headers)
    body = payload.encode_response(current.now, units, limits)
    return Response(body, media_type="application/json", headers=headers)


add_history_route(router, "setpoints", SOURCE)
