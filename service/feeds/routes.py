"""Routes that set, show and fetch feeds."""

from functools import partial
from typing import Annotated

from fastapi import Path, Response

from building_models.documents.base import Id
from service.auth.guard import CAN_ADMINISTER, CAN_OPERATE, CAN_READ, Caller
from service.buildings.repository import find_building
from service.core.roles import Role
from service.feeds import service
from service.feeds.fetch import fetch_and_import
from service.feeds.schemas import Feed, FeedList, FeedResponse
from service.feeds.tasks import FETCH_QUEUE
from service.http.parameters import BuildingId, IfNoneMatch
from service.http.routing import ContextDep, create_api_router
from service.imports.preview import ImportResponse
from service.imports.service import add_plan
from service.jobs.executor import run_in_child

router = create_api_router("/v1/buildings/{building_id}/feeds", "Imports")

FeedName = Annotated[
    Id,
    Path(description="Your own name for it.", openapi_examples={"weather": {"value": "weather"}}),
]


@router.get("", dependencies=[CAN_READ])
def list_feeds(building_id: BuildingId, caller: Caller, context: ContextDep) -> FeedList:
    """The building's feeds, in order of name."""
    with context.database.read() as session:
        building, is_admin = find_building(session, building_id), caller.role is Role.ADMIN
        rows = service.load_feeds(session, building)
        return FeedList(
            items=[service.serialize_feed(row, is_admin=is_admin) for row in rows],
            attribution=service.get_attribution(session, building),
        )


@router.put("/{name}", dependencies=[CAN_ADMINISTER])
def put_feed(
    building_id: BuildingId,
    name: FeedName,
    feed: Feed,
    caller: Caller,
    context: ContextDep,
    if_none_match: IfNoneMatch = None,
) -> FeedResponse:
    """Set a feed, replacing any of that name. The scheduler fetches it within seconds."""
    with context.database.write() as session:
        building, now = find_building(session, building_id, lock=True), context.clock()
        if if_none_match == "*":
            service.require_unused_name(session, building, name)
        row = service.save_feed(session, building, name, feed, context.settings, now)
        service.record_feed_audit(session, caller, "feed.put", row, building_id, now)
        return service.serialize_feed(row, is_admin=True)


@router.get("/{name}", dependencies=[CAN_READ])
def get_feed(
    building_id: BuildingId, name: FeedName, caller: Caller, context: ContextDep
) -> FeedResponse:
    """Return a feed, with credentials masked, and the outcome of its last fetch."""
    with context.database.read() as session:
        row = service.find_feed(session, find_building(session, building_id), name)
        return service.serialize_feed(row, is_admin=caller.role is Role.ADMIN)


@router.delete("/{name}", status_code=204, dependencies=[CAN_ADMINISTER])
def delete_feed(
    building_id: BuildingId, name: FeedName, caller: Caller, context: ContextDep
) -> Response:
    """Delete a feed. The data that it imported is kept."""
    with context.database.write() as session:
        building = find_building(session, building_id, lock=True)
        row = service.find_feed(session, building, name)
        service.record_feed_audit(session, caller, "feed.delete", row, building_id, context.clock())
        session.delete(row)
        service.update_failing_feeds(session, building)
    return Response(status_code=204)


@router.post("/{name}/fetch", dependencies=[CAN_OPERATE])
async def fetch_feed(
    building_id: BuildingId, name: FeedName, caller: Caller, context: ContextDep
) -> ImportResponse:
    """Fetch the feed now and return the import result. A failure gets 502; unpublished data does
    not.
    """
    run = partial(fetch_and_import, actor=caller, building_id=building_id, name=name)
    response = await run_in_child(context, FETCH_QUEUE, run)
    await add_plan(context, building_id, response)
    return response
