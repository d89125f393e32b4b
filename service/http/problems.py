"""RFC 9457 problem responses for every error, and the app with offline OpenAPI pages."""

import logging
from collections.abc import Iterable, Mapping
from http import HTTPStatus
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from pydantic import Field
from sqlalchemy.exc import DBAPIError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError
from starlette.exceptions import HTTPException
from starlette.types import Lifespan

from service.core.errors import (
    MAX_ERRORS,
    FieldError,
    ServiceError,
    TooManyRequestsError,
    convert_validation_errors,
    truncate_text,
)
from service.core.storage import DESCRIPTIONS, find_full_location

MEDIA_TYPE = "application/problem+json"
REQUEST_PARTS = {"body", "query", "path", "header"}

logger = logging.getLogger(__name__)


class Problem(FieldError):
    """An RFC 9457 problem document. The members of `FieldError` are the first error's."""

    type: str = "about:blank"
    title: str
    status: int
    errors: list[FieldError] = Field(description=f"Each error that was found, up to {MAX_ERRORS}.")
    choices: list[str] = Field(
        [],
        exclude_if=lambda choices: not choices,
        description="Candidate values of `field`, such as a file's headers. Omitted if unknown.",
    )


PROBLEM_RESPONSES: dict[int | str, dict[str, Any]] = {
    statuses: {
        "description": description,
        "content": {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}},
    }
    for statuses, description in {
        "4XX": "Rejected, and nothing was stored. The response names the cause and the remedy.",
        "5XX": "The service could not do it. Try again later.",
    }.items()
}


def register_error_handlers(app: FastAPI) -> None:
    app.exception_handler(ServiceError)(_handle_service_error)
    app.exception_handler(RequestValidationError)(_handle_validation_error)
    app.exception_handler(HTTPException)(_handle_http_exception)
    for error_class in (DBAPIError, PoolTimeoutError, OSError):
        app.exception_handler(error_class)(_handle_storage_error)
    app.exception_handler(Exception)(_handle_unexpected_error)


def _build_problem_response(
    status: int,
    errors: list[FieldError],
    headers: Mapping[str, str] | None = None,
    choices: Iterable[str] = (),
) -> Response:
    first = errors[0]
    problem = Problem(
        title=HTTPStatus(status).phrase,
        status=status,
        field=first.field,
        detail=first.format_with_field(),
        remedy=first.remedy,
        code=first.code,
        params=first.params,
        errors=errors,
        choices=[truncate_text(choice) for choice in choices],
    )
    return Response(problem.model_dump_json(), status, headers, MEDIA_TYPE)


async def _handle_service_error(_request: Request, error: ServiceError) -> Response:
    headers = {"WWW-Authenticate": "Bearer"} if error.status == HTTPStatus.UNAUTHORIZED else None
    if isinstance(error, TooManyRequestsError):
        headers = {"Retry-After": str(error.retry_after_s)}
    field_error = FieldError.from_text(
        error.field, error.detail, error.remedy, error.code, error.params
    )
    return _build_problem_response(error.status, [field_error], headers, error.choices)


async def _handle_validation_error(_request: Request, error: RequestValidationError) -> Response:
    errors = [
        {**item, "loc": _strip_request_part(item["loc"])} for item in error.errors()[:MAX_ERRORS]
    ]
    return _build_problem_response(
        HTTPStatus.UNPROCESSABLE_ENTITY, convert_validation_errors(errors)
    )


def _strip_request_part(location: tuple[str | int, ...]) -> tuple[str | int, ...]:
    return location[1:] if len(location) > 1 and location[0] in REQUEST_PARTS else location


async def _handle_http_exception(request: Request, error: HTTPException) -> Response:
    detail = f"{error.detail}: {request.method} {request.url.path}."
    field_error = FieldError.from_text(
        None, detail, "The routes and their methods are listed at /docs."
    )
    return _build_problem_response(error.status_code, [field_error], error.headers)


async def _handle_storage_error(request: Request, error: Exception) -> Response:
    if location := find_full_location(error):
        request.app.state.context.database.storage.record_full(location)
        remedy = "Ask an admin to free space on the server, then send it again."
        field_error = FieldError.from_text(None, DESCRIPTIONS[location], remedy, "disk_full")
    elif isinstance(error, OperationalError | PoolTimeoutError):
        field_error = FieldError.from_text(
            None, "The database is not available.", "Try again shortly."
        )
    else:
        raise error
    # No traceback, since every poll fails this way during an outage.
    cause = " ".join(str(getattr(error, "orig", error)).split())
    logger.error("%s failed: %s", "A file" if isinstance(error, OSError) else "The database", cause)
    return _build_problem_response(
        HTTPStatus.SERVICE_UNAVAILABLE, [field_error], {"Retry-After": "5"}
    )


async def _handle_unexpected_error(_request: Request, _error: Exception) -> Response:
    """The server logs the traceback; callers see none of it."""
    field_error = FieldError.from_text(
        None, "The service failed.", "Its log has the cause; please report it."
    )
    return _build_problem_response(HTTPStatus.INTERNAL_SERVER_ERROR, [field_error])


SECURITY_SCHEME = "Key"
DESCRIPTION = """
Supervisory model predictive control for multi-zone VAV buildings.

Press **Authorize** and paste a key. Then put a building, post its forecasts and poll its setpoints.
Field names carry their units. A time with no offset is in the building's time zone, and responses
are in UTC.
"""


def create_documented_app(lifespan: Lifespan[FastAPI]) -> FastAPI:
    app = FastAPIOffline(
        title="zoneflow",
        version=version("zoneflow"),
        description=DESCRIPTION,
        lifespan=lifespan,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"tryItOutEnabled": True, "validatorUrl": None},
    )

    describe_routes = app.openapi

    def describe_routes_and_problems() -> dict[str, Any]:
        # FastAPI would list a response model under application/json, so add the schema here.
        document = describe_routes()
        problem = Problem.model_json_schema(ref_template="#/components/schemas/{model}")
        document["components"]["schemas"].update(problem.pop("$defs"), Problem=problem)
        bearer = {"type": "http", "scheme": "bearer", "description": "A zoneflow key."}
        document["components"]["securitySchemes"] = {SECURITY_SCHEME: bearer}
        return document

    app.openapi = describe_routes_and_problems  # type: ignore[method-assign]
    return app
