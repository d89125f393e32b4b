"""Serves the dashboard's files. They hold no data, so they need no key."""

import json
from pathlib import Path

from fastapi import APIRouter, Request, Response
from fastapi.staticfiles import StaticFiles

from building_models.documents.measurement import READING_FIELDS
from building_models.message_texts import FIELD_LABELS, TEMPLATES
from building_models.units import DISPLAY_UNITS

CONTENT_SECURITY_POLICY = {
    "default-src": "'none'",
    "script-src": "'self'",
    "style-src": "'self'",
    "img-src": "'self'",
    "connect-src": "'self'",
    "base-uri": "'none'",
    "form-action": "'none'",
    "frame-ancestors": "'none'",
    # With no Trusted Types policy, the browser rejects every string assigned as HTML.
    "require-trusted-types-for": "'script'",
    "trusted-types": "'none'",
}
HEADERS = {
    "Content-Security-Policy": "; ".join(
        f"{name} {value}" for name, value in CONTENT_SECURITY_POLICY.items()
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    # Revalidate on each load, so that an upgrade never mixes old and new modules.
    "Cache-Control": "no-cache",
}
# The host's MIME type table can be wrong, and browsers then reject the module.
MEDIA_TYPES = {".js": "text/javascript; charset=utf-8", ".css": "text/css; charset=utf-8"}

router = APIRouter(include_in_schema=False)
_files = StaticFiles(directory=Path(__file__).parent / "static")


@router.api_route("/", methods=["GET", "HEAD"])
async def get_dashboard(request: Request) -> Response:
    return await get_static_file("index.html", request)


@router.api_route("/static/reading_fields.js", methods=["GET", "HEAD"])
async def get_reading_fields_module() -> Response:
    """Serve the tables of fields, messages and units as a module for the dashboard."""
    table = {
        name: {"label": row.label, "owner": row.owner, "unit": row.unit, "averaging": row.averaging}
        for name, row in READING_FIELDS.items()
    }
    tables = {
        "READING_FIELDS": table,
        "FIELD_LABELS": FIELD_LABELS,
        "TEMPLATES": TEMPLATES,
        "DISPLAY_UNITS": DISPLAY_UNITS,
    }
    module = "".join(
        f"export const {name} = {json.dumps(value, default=vars)};\n"
        for name, value in tables.items()
    )
    return Response(module, headers=HEADERS, media_type=MEDIA_TYPES[".js"])


@router.api_route("/static/{path:path}", methods=["GET", "HEAD"])
async def get_static_file(path: str, request: Request) -> Response:
    response = await _files.get_response(path, request.scope)
    response.headers.update(HEADERS)
    if media_type := MEDIA_TYPES.get(Path(path).suffix):
        response.headers["Content-Type"] = media_type
    return response
