"""API routers, which check the key and the query, then parse a size-limited JSON body.

No request may delay the polls and posts of others. So each key has a few of the server's threads,
and a request with a large body or a large response runs in a child process.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Hashable
from contextlib import asynccontextmanager
from functools import partial
from inspect import iscoroutinefunction
from typing import Annotated, Any
from weakref import WeakValueDictionary

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.dependencies.utils import get_flat_params
from fastapi.params import Header, Path
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect
from starlette.types import Message, Scope

from building_models.documents import suggest_name
from service.auth.guard import MEASURING_ROLES, Permission, PublicPermission
from service.context import Context
from service.core.errors import InvalidError, TooLargeError, UnreadableError
from service.core.json_reader import read_json
from service.http.problems import PROBLEM_RESPONSES, SECURITY_SCHEME, register_error_handlers
from service.jobs.executor import run_in_child
from service.jobs.job import VIEW_QUEUE, RequestQueue

CACHE_BUSTER = "_"  # Some HTTP clients add this parameter to every poll.
# A megabyte takes about 0.3 s, so a large building's reading never queues behind a long backfill.
MAX_INLINE_BODY_BYTES, MAX_MEDIUM_BODY_BYTES = 2**15, 2**20
MEDIUM_BODY_QUEUE = RequestQueue("medium_body", timeout_s=3600, concurrency=4)
LARGE_BODY_QUEUE = RequestQueue("large_body", timeout_s=3600)
MAX_REQUESTS_PER_BUILDING, MAX_REQUESTS_PER_KEY = 2, 4
_COPIED_SCOPE_KEYS = ("type", "method", "path", "query_string", "headers", "client", "state")

type FollowUp = Callable[[Context], Awaitable[Response]]

_routes_by_name: dict[str, GuardedRoute] = {}
_child_endpoints: set[Callable[..., Any]] = set()
_semaphores: WeakValueDictionary[Hashable, asyncio.Semaphore] = WeakValueDictionary()


def runs_in_child[Endpoint: Callable[..., Any]](endpoint: Endpoint) -> Endpoint:
    """Mark an endpoint with no body, whose work grows with the building."""
    _child_endpoints.add(endpoint)
    return endpoint


def set_follow_up(request: Request, follow_up: FollowUp) -> None:
    """Respond with the picklable `follow_up` instead, which the API process then awaits."""
    request.state.follow_up = follow_up


class ParsedRequest(Request):
    """Gives FastAPI a body that has already been read and validated."""

    def __init__(self, request: Request, raw: bytes, document: Any) -> None:
        # `curl -d` labels JSON as a form. Keys are sent in a header, never a cookie, so ignoring
        # Content-Type does not enable CSRF.
        headers = [pair for pair in request.scope["headers"] if pair[0] != b"content-type"]
        request.scope["headers"] = [*headers, (b"content-type", b"application/json")]
        super().__init__(request.scope, request.receive)
        self._raw = raw
        self._document = document

    async def body(self) -> bytes:
        return self._raw

    async def json(self) -> Any:
        return self._document


async def _iter_body(request: Request, max_bytes: int) -> AsyncIterator[bytes]:
    """Raise TooLargeError once Content-Length or the data exceeds `max_bytes`."""
    content_length, size = request.headers.get("content-length", ""), 0
    if content_length.isdecimal():
        _check_size(int(content_length), max_bytes)
    try:
        async for chunk in request.stream():
            _check_size(size := size + len(chunk), max_bytes)
            yield chunk
    except ClientDisconnect:
        raise UnreadableError("The body was cut short.", remedy="Send it again.") from None


def _check_size(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise TooLargeError(
            f"The body is larger than the limit of {max_bytes:,} bytes.",
            remedy="Send it in parts, or raise ZONEFLOW_MAX_BODY_BYTES on the server.",
            field="body",
        )


def create_api_router(prefix: str, tag: str) -> APIRouter:
    """Return a router whose routes check the key, then read their body as bounded, strict JSON."""
    return APIRouter(
        prefix=prefix, tags=[tag], route_class=GuardedRoute, responses=PROBLEM_RESPONSES
    )


async def get_context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


ContextDep = Annotated[Context, Depends(get_context)]


class GuardedRoute(APIRoute):
    """FastAPI reads a body before it runs dependencies; this checks permission before both."""

    def __init__(
        self, path: str, endpoint: Callable[..., Any], *, dependencies: Any, **options: Any
    ) -> None:
        """Take the permission out of `dependencies`, so that FastAPI does not resolve it again."""
        if [isinstance(item.dependency, Permission) for item in dependencies] != [True]:
            raise TypeError(f"{path} needs a permission alone, as in dependencies=[CAN_READ]")
        self._permission: Permission = dependencies[0].dependency
        if not isinstance(self._permission, PublicPermission):
            security: Any = {"security": [{SECURITY_SCHEME: []}]}
            options["openapi_extra"] = security | (options.get("openapi_extra") or {})
        super().__init__(path, endpoint, **options)

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()
        permission = self._permission
        parameters = get_flat_params(self.dependant)
        # A query model's fields are flattened without their location, so exclude other kinds.
        query_names = [
            parameter.alias
            for parameter in parameters
            if not isinstance(parameter.field_info, Path | Header)
        ]
        has_keyed_body = self.body_field and not isinstance(permission, PublicPermission)
        needs_slot = has_keyed_body or not iscoroutinefunction(self.endpoint)
        # Posts have their own slots, so that they never wait for the same key's other requests.
        slot_group = "post" if permission.roles == MEASURING_ROLES else "thread"
        _routes_by_name[self.unique_id] = self

        async def handle_parsed(request: Request, raw: bytes) -> Response:
            if self.body_field is not None:
                request = ParsedRequest(request, raw, read_json(raw) if raw else None)
            return await handle(request)

        async def dispatch_request(request: Request, context: Context) -> Response:
            if self.endpoint in _child_endpoints:
                async with hold_slot(request, VIEW_QUEUE.name):
                    return await self._forward_to_child(request, VIEW_QUEUE, b"")
            body = bytearray()
            if self.body_field is not None:
                max_bytes = min(context.settings.max_body_bytes, permission.max_body_bytes)
                async for chunk in (chunks := _iter_body(request, max_bytes)):
                    body += chunk
                    if len(body) > MAX_INLINE_BODY_BYTES:
                        # The rest stays in the socket until then, which bounds memory.
                        async with hold_slot(request, LARGE_BODY_QUEUE.name):
                            raw = b"".join([body, *[chunk async for chunk in chunks]])
                            is_large = len(raw) > MAX_MEDIUM_BODY_BYTES
                            queue = LARGE_BODY_QUEUE if is_large else MEDIUM_BODY_QUEUE
                            return await self._forward_to_child(request, queue, raw)
            if not needs_slot:
                return await handle_parsed(request, bytes(body))
            async with hold_slot(request, slot_group):
                return await handle_parsed(request, bytes(body))

        async def handle_request(request: Request) -> Response:
            if (forwarded_body := request.scope.get("forwarded_body")) is not None:
                return await handle_parsed(request, forwarded_body)
            await permission(request)
            _reject_unknown_query(request, query_names)
            context = await get_context(request)
            response = await dispatch_request(request, context)
            follow_up: FollowUp | None = request.scope.get("state", {}).get("follow_up")
            return await follow_up(context) if follow_up else response

        return handle_request

    async def _forward_to_child(
        self, request: Request, queue: RequestQueue, raw: bytes
    ) -> Response:
        request.state.prefetched = None  # It may be outdated when the queue reaches this request.
        scope = {name: request.scope.get(name) for name in _COPIED_SCOPE_KEYS}
        run = partial(_serve_forwarded, self.unique_id, scope | {"forwarded_body": raw})
        response, follow_up = await run_in_child(await get_context(request), queue, run)
        request.state.follow_up = follow_up
        return response


def _serve_forwarded(
    route_name: str, scope: Scope, context: Context
) -> tuple[Response, FollowUp | None]:
    """Run an authenticated request through its route, in this process."""
    app = FastAPI(routes=[_routes_by_name[route_name]], openapi_url=None)
    app.state.context = context
    register_error_handlers(app)
    response = Response()

    async def receive() -> Message:
        return {"type": "http.disconnect"}

    async def send(message: Message) -> None:
        if message["type"] == "http.response.start":
            response.status_code, response.raw_headers = message["status"], message["headers"]
        else:
            response.body = bytes(response.body) + message.get("body", b"")

    asyncio.run(app(scope, receive, send))
    return response, scope["state"].get("follow_up")


@asynccontextmanager
async def hold_slot(request: Request, group: str) -> AsyncIterator[None]:
    """Limit the key's running requests of `group`, in all and for one building."""
    owner = request.state.key.id, group
    async with (
        get_semaphore((*owner, request.path_params.get("building_id")), MAX_REQUESTS_PER_BUILDING),
        get_semaphore(owner, MAX_REQUESTS_PER_KEY),
    ):
        yield


def get_semaphore(name: Hashable, limit: int) -> asyncio.Semaphore:
    """Return this event loop's semaphore for `name`. It exists only while it is in use."""
    return _semaphores.setdefault((asyncio.get_running_loop(), name), asyncio.Semaphore(limit))


def _reject_unknown_query(request: Request, valid_names: list[str]) -> None:
    """A mistyped filter must not widen a request, especially a DELETE."""
    for name in request.query_params:
        if name not in valid_names and name != CACHE_BUSTER:
            raise InvalidError(
                f"This route has no query parameter {name!r}.",
                remedy=suggest_name(name, valid_names) if valid_names else "Leave it out.",
                field=name,
            )
