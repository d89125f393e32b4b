"""Authentication by bearer key, and authorization by role and building."""

import sys
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPBearer
from sqlalchemy import Connection

from service.auth.repository import find_key
from service.context import Context
from service.core.errors import ForbiddenError, NotFoundError, UnauthenticatedError
from service.core.roles import ApiKey, Role

type Prefetch = Callable[[Context, str, Connection], object]

_bearer = HTTPBearer(auto_error=False)


async def _authenticate(request: Request, prefetch: Prefetch | None) -> None:
    """Set `request.state.key`. The key is not cached, so revocation is immediate."""
    credentials = await _bearer(request)
    if credentials is None:
        raise UnauthenticatedError(
            "The request has no key.",
            remedy="Send the header `Authorization: Bearer KEY`.",
            field="Authorization",
        )
    context: Context = request.app.state.context
    building_id = request.path_params.get("building_id")

    def look_up_key(connection: Connection) -> None:
        key = _require_valid_key(find_key(connection, credentials.credentials), context.clock())
        # The request log names it, even if it is rate-limited.
        request.state.key = key.select_role(building_id)
        context.limits.check_key_rate(key)
        request.state.prefetched = None
        # The id is not validated yet, and PostgreSQL rejects a NUL.
        if prefetch and building_id and building_id.isprintable() and key.can_access(building_id):
            with suppress(NotFoundError):
                request.state.prefetched = prefetch(context, building_id, connection)

    try:
        await context.database.run_lookup(look_up_key)
    except UnauthenticatedError:
        context.limits.count_failure(request.client.host if request.client else None)
        raise


async def get_caller(request: Request) -> ApiKey:
    key: ApiKey = request.state.key
    return key


def _require_valid_key(key: ApiKey | None, now: datetime) -> ApiKey:
    if key is None or key.revoked_at:
        raise UnauthenticatedError(
            "The key is unknown or has been revoked.",
            remedy="Ask an admin for a key, or run `zoneflow keys create` on the server.",
            field="Authorization",
        )
    if key.expires_at and key.expires_at <= now:
        raise UnauthenticatedError(
            "The session has expired.", remedy="Sign in again.", field="Authorization"
        )
    return key


class Permission:
    """Allows `roles`, and only for the buildings that the key covers. `GuardedRoute` calls it.

    `prefetch(context, building_id, connection)` shares the key's lookup, which on PostgreSQL saves
    a transaction. Its result is `request.state.prefetched`, which is None for an unknown building.
    """

    max_body_bytes = sys.maxsize

    def __init__(
        self, *roles: Role, all_buildings: bool = False, prefetch: Prefetch | None = None
    ) -> None:
        self.roles = roles
        self.all_buildings = all_buildings
        self._prefetch = prefetch

    async def __call__(self, request: Request) -> None:
        await _authenticate(request, self._prefetch)
        key = await get_caller(request)
        if key.role not in self.roles:
            raise ForbiddenError(
                f"The {key.role} role may not do this.",
                remedy=f"Use a key with the role {' or '.join(self.roles)}.",
                field="Authorization",
            )
        if self.all_buildings and key.buildings is not None:
            raise ForbiddenError(
                "A key that is limited to named buildings may not do this.",
                remedy="Use a key that covers every building.",
                field="Authorization",
            )
        if (building_id := request.path_params.get("building_id")) is not None:
            require_building_access(key, building_id, "building_id")


class PublicPermission(Permission):
    """Allows a request with no key, and so only a small body."""

    max_body_bytes = 2**14

    async def __call__(self, request: Request) -> None:
        return None


def require_building_access(key: ApiKey, building_id: str, field: str) -> None:
    if not key.can_access(building_id):
        raise ForbiddenError(
            f"This key does not cover the building {building_id!r}.",
            remedy="Check the id, or ask an admin for a key that names this building.",
            field=field,
        )


Caller = Annotated[ApiKey, Depends(get_caller)]

NEEDS_NO_KEY = Depends(PublicPermission())
CAN_POLL = Depends(Permission(*Role))
CAN_READ = Depends(Permission(Role.VIEWER, Role.OPERATOR, Role.ADMIN))
MEASURING_ROLES = Role.BMS, Role.OPERATOR, Role.ADMIN
CAN_MEASURE = Depends(Permission(*MEASURING_ROLES))
CAN_OPERATE = Depends(Permission(Role.OPERATOR, Role.ADMIN))
CAN_ADMINISTER = Depends(Permission(Role.ADMIN))
CAN_MANAGE_KEYS = Depends(Permission(Role.ADMIN, all_buildings=True))
