"""Finds a poll's response: in this process's cache, in the database, or else by computing it.

A cached or stored copy is served only while its stamp matches the building's row, and until its
`changes_at`.
"""

import asyncio
from contextlib import suppress
from functools import partial

from sqlalchemy import Connection
from sqlalchemy.exc import SQLAlchemyError

from service.buildings.repository import get_building_time, load_detached_building
from service.context import Context
from service.core.cache import Cache
from service.core.errors import ServiceError
from service.http.routing import get_semaphore
from service.setpoints.payload import SetpointsPayload
from service.setpoints.service import (
    CurrentSetpoints,
    find_stored_payload,
    get_current_setpoints,
    get_stamp,
)

MAX_CACHE_BYTES = 64 * 2**20


class _ResponseCache(Cache[SetpointsPayload]):
    def __init__(self) -> None:
        super().__init__(MAX_CACHE_BYTES, lambda payload: payload.size_bytes)
        # The real-clock buildings that were polled since their last `prepare_next_poll`.
        self.polled_ids: set[str] = set()

    def add_setpoints(self, current: CurrentSetpoints) -> CurrentSetpoints:
        self.put(current.building.pk, get_stamp(current.building, current.now), current.payload)
        return current


async def serve_setpoints(
    context: Context, building_id: str, cached: CurrentSetpoints | None
) -> CurrentSetpoints:
    """Return `cached`, the result of `find_cached_setpoints`, or else compute the response."""
    current = cached or await _load_or_compute_setpoints(context, building_id)
    if not current.building.simulated:
        context.get_shared(_ResponseCache).polled_ids.add(building_id)
    return current


async def prepare_next_poll(context: Context, building_id: str) -> None:
    """Cache the response after a new reading, so that polls do not queue for computations.

    It computes at most one response for each poll, however often readings arrive.
    """
    if building_id in (polled_ids := context.get_shared(_ResponseCache).polled_ids):
        polled_ids.discard(building_id)
        with suppress(ServiceError, SQLAlchemyError):  # The next poll reports it.
            await _load_or_compute_setpoints(context, building_id)


async def _load_or_compute_setpoints(context: Context, building_id: str) -> CurrentSetpoints:
    find_cached = partial(find_cached_setpoints, context, building_id)
    # One computation serves a building's concurrent polls, and leaves a thread for others.
    async with get_semaphore(("setpoints", building_id), 1):
        if (current := await context.database.run_lookup(find_cached)) is not None:
            return current
        computed = await asyncio.get_running_loop().run_in_executor(
            context.response_threads, get_current_setpoints, context, building_id
        )
        return context.get_shared(_ResponseCache).add_setpoints(computed)


def find_cached_setpoints(
    context: Context, building_id: str, connection: Connection
) -> CurrentSetpoints | None:
    """Return the cached or stored setpoints, or None. A cache hit reads only the building's row."""
    building = load_detached_building(connection, building_id)
    now = get_building_time(building, context.clock())
    cache = context.get_shared(_ResponseCache)
    payload = cache.get_if_current(building.pk, get_stamp(building, now))
    if payload and payload.is_valid_at(now):
        return CurrentSetpoints(building, now, payload)
    if (payload := find_stored_payload(connection, building, now)) is None:
        return None
    return cache.add_setpoints(CurrentSetpoints(building, now, payload))
