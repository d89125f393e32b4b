"""Routes for file imports and saved mappings. Uploads are spooled to disk."""

import os
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from multiprocessing.reduction import DupFd
from tempfile import TemporaryFile
from typing import Annotated, Any

from fastapi import Path, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import ValidationError
from python_multipart.exceptions import FormParserError
from sqlalchemy import select
from starlette.datastructures import FormData, UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect

from building_models.documents.base import Document, Id
from service.auth.audit_log import record_audit_entry
from service.auth.guard import CAN_OPERATE, CAN_READ, Caller
from service.buildings.repository import find_building
from service.context import Context
from service.core.errors import TooLargeError, UnreadableError
from service.core.roles import ApiKey
from service.db.database import MAX_ID
from service.http.pages import read_page
from service.http.parameters import DEFAULT_LIMIT, BuildingId, IdCursor, IfMatch, Limit
from service.http.routing import ContextDep, create_api_router
from service.imports.formats.upload import Upload
from service.imports.mappings import ColumnMapping, find_mapping, list_mapping_names, save_mapping
from service.imports.preview import (
    ImportResponse,
    MappingNames,
    TariffImportResponse,
    TrendImportResponse,
    ZoneListResponse,
)
from service.imports.schemas import (
    MAX_BOX_MATCHES,
    ImportOptions,
    ImportPage,
    ImportRecord,
    TariffOptions,
    TrendOptions,
    ZoneListOptions,
)
from service.imports.service import add_plan, run_import
from service.imports.storage import undo_import
from service.imports.tables import ImportRow, ImportStatus
from service.imports.tasks import IMPORT_QUEUE
from service.imports.trends.service import import_trends
from service.imports.urdb.service import import_tariff
from service.imports.zone_lists.service import import_zone_list
from service.jobs.executor import run_in_child
from service.settings import Settings

_MAX_FIELDS = MAX_BOX_MATCHES + 200
_WRITE_BYTES = 2**20
_ONE_FILE_REMEDY = "Send one file, as with curl -F file=@prices.csv."


def describe_file_body(example: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the OpenAPI request body of a route that calls `_import_upload`."""
    binary = {"type": "string", "format": "binary"}
    content = {
        "multipart/form-data": {"schema": {"type": "object", "properties": {"file": binary}}},
        "application/octet-stream": {"schema": binary},
        "application/json": {"schema": {"examples": [example]}},
    }
    return {"requestBody": {"required": True, "content": content}}


async def _import_upload[OptionsT: Document, Result](
    importer: Callable[[Context, ApiKey, str, Upload, OptionsT], Result],
    context: Context,
    request: Request,
    caller: ApiKey,
    building_id: str,
    options: OptionsT,
) -> Result:
    """Receive the request's file, and run `importer` on it in a child process."""
    async with _receive_upload(request, context.settings, options) as (upload, all_options):
        run = partial(_run_importer, importer, caller, building_id, upload, all_options)
        return await run_in_child(context, IMPORT_QUEUE, run)


def _run_importer[OptionsT: Document, Result](
    importer: Callable[[Context, ApiKey, str, Upload, OptionsT], Result],
    caller: ApiKey,
    building_id: str,
    upload: Upload,
    options: OptionsT,
    context: Context,
) -> Result:
    with upload.file:
        return importer(context, caller, building_id, upload, options)


class _PicklableUpload(Upload):
    """Pickles as a file descriptor, so the file needs no name and cannot outlive a crash."""

    def __reduce__(self) -> tuple[Any, ...]:
        self.file.flush()
        return _open_upload, (DupFd(self.file.fileno()), self.max_in_memory_bytes, self.name)


def _open_upload(descriptor: Any, max_in_memory_bytes: int, name: str | None) -> Upload:
    return Upload(os.fdopen(descriptor.detach(), "rb"), max_in_memory_bytes, name)


@asynccontextmanager
async def _receive_upload[OptionsT: Document](
    request: Request, settings: Settings, options: OptionsT
) -> AsyncIterator[tuple[Upload, OptionsT]]:
    """Yield the raw or multipart upload, and `options` merged with any form fields."""
    chunks = _iter_chunks(request, settings.max_import_bytes)
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        with TemporaryFile() as file:
            pending = bytearray()
            async for chunk in chunks:
                pending += chunk
                if len(pending) >= _WRITE_BYTES:  # A thread switch costs more than a small write.
                    await run_in_threadpool(file.write, pending)
                    pending.clear()
            await run_in_threadpool(file.write, pending)
            file.flush()  # A full disk must fail here, not while the upload is pickled.
            yield _PicklableUpload(file, settings.max_body_bytes), options
        return
    try:
        form = await MultiPartParser(
            request.headers, chunks, max_files=1, max_fields=_MAX_FIELDS, max_part_size=2**14
        ).parse()
    except MultiPartException, FormParserError:
        raise UnreadableError(
            "The form cannot be read.", remedy=_ONE_FILE_REMEDY, field="file"
        ) from None
    try:
        files = [value for _, value in form.multi_items() if isinstance(value, UploadFile)]
        if not files:
            raise UnreadableError("The form has no file.", remedy=_ONE_FILE_REMEDY, field="file")
        yield (
            _PicklableUpload(files[0].file, settings.max_body_bytes, files[0].filename),
            _merge_form_fields(options, form),
        )
    finally:
        await form.close()


def _merge_form_fields[OptionsT: Document](options: OptionsT, form: FormData) -> OptionsT:
    fields = options.model_dump()
    for name, value in form.multi_items():
        if isinstance(value, str) and value:
            fields[name] = [*fields[name], value] if isinstance(fields.get(name), list) else value
    try:
        return options.model_validate(fields)
    except ValidationError as error:
        raise RequestValidationError(error.errors()) from None


async def _iter_chunks(request: Request, max_bytes: int) -> AsyncGenerator[bytes]:
    declared = request.headers.get("content-length", "")
    check_import_size(int(declared) if declared.isdecimal() else 0, max_bytes)
    size = 0
    try:
        async for chunk in request.stream():
            size += len(chunk)
            check_import_size(size, max_bytes)
            yield chunk
    except ClientDisconnect:
        raise UnreadableError("The file was cut short.", remedy="Send it again.") from None


def check_import_size(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise TooLargeError(
            f"The file is larger than the limit of {max_bytes:,} bytes.",
            remedy="Send it in parts, use `zoneflow import`, or raise ZONEFLOW_MAX_IMPORT_BYTES.",
            field="file",
        )


router = create_api_router("/v1/buildings", "Imports")

MappingName = Annotated[
    Id, Path(description="Your own name for it.", openapi_examples={"bms": {"value": "bms"}})
]
_PRICES = [
    {"time": "2026-07-01T00:00-05:00", "USD/MWh": 63.98},
    {"time": "2026-07-01T01:00-05:00", "USD/MWh": 58.1},
]
_RATES = [{"name": "General service", "energyratestructure": [[{"rate": 0.11}]]}]
_TRENDS = [
    {"time": "2026-06-30T08:00-05:00", "VAV-1 Zone Temp": 71.5, "VAV-1 Airflow": 420},
    {"time": "2026-06-30T08:15-05:00", "VAV-1 Zone Temp": 72.1, "VAV-1 Airflow": 650},
]
_BOXES = [{"Zone": "east", "AHU": "ahu-1", "Area (m2)": 120, "Max flow (L/s)": 600}]


@router.post(
    "/{building_id}/imports", dependencies=[CAN_OPERATE], openapi_extra=describe_file_body(_PRICES)
)
async def post_import(
    building_id: BuildingId,
    options: Annotated[ImportOptions, Query()],
    request: Request,
    caller: Caller,
    context: ContextDep,
) -> ImportResponse:
    """Read forecasts or readings from a file, as it was exported. New forecasts lead to a plan."""
    await run_in_threadpool(_require_building, context, building_id)
    response = await _import_upload(run_import, context, request, caller, building_id, options)
    await add_plan(context, building_id, response)
    return response


def _require_building(context: Context, building_id: str) -> None:
    """Raise for an unknown `building_id` before a long upload is received."""
    with context.database.read() as session:
        find_building(session, building_id)


@router.post(
    "/{building_id}/imports/zones",
    dependencies=[CAN_OPERATE],
    openapi_extra=describe_file_body(_BOXES),
)
async def post_zone_list(
    building_id: BuildingId,
    options: Annotated[ZoneListOptions, Query()],
    request: Request,
    caller: Caller,
    context: ContextDep,
    if_match: IfMatch = None,
) -> ZoneListResponse:
    """Make a building from a sheet of boxes, or merge one into its zones or replace them."""
    run = partial(import_zone_list, if_match=if_match)
    return await _import_upload(run, context, request, caller, building_id, options)


@router.post(
    "/{building_id}/imports/trends",
    dependencies=[CAN_OPERATE],
    openapi_extra=describe_file_body(_TRENDS),
)
async def post_trends(
    building_id: BuildingId,
    options: Annotated[TrendOptions, Query()],
    request: Request,
    caller: Caller,
    context: ContextDep,
    if_match: IfMatch = None,
) -> TrendImportResponse:
    """Propose a trend export's mapping, and a new building's zones. Only `confirm` stores them."""
    run = partial(import_trends, if_match=if_match)
    response = await _import_upload(run, context, request, caller, building_id, options)
    await add_plan(context, building_id, response.imported)
    return response


@router.post(
    "/{building_id}/imports/tariff",
    dependencies=[CAN_OPERATE],
    openapi_extra=describe_file_body(_RATES),
)
async def post_tariff(
    building_id: BuildingId,
    options: Annotated[TariffOptions, Query()],
    request: Request,
    caller: Caller,
    context: ContextDep,
    if_match: IfMatch = None,
) -> TariffImportResponse:
    """Read a record of the OpenEI Utility Rate Database into the building's tariff."""
    await run_in_threadpool(_require_building, context, building_id)
    run = partial(import_tariff, if_match=if_match)
    return await _import_upload(run, context, request, caller, building_id, options)


@router.get("/{building_id}/imports", dependencies=[CAN_READ])
def list_imports(
    building_id: BuildingId,
    request: Request,
    context: ContextDep,
    limit: Limit = DEFAULT_LIMIT,
    cursor: IdCursor = None,
) -> ImportPage:
    """The imported files, latest first. Feeds' downloads are not among them."""
    with context.database.read() as session:
        query = select(ImportRow).filter_by(building_pk=find_building(session, building_id).pk)
        query = query.where(ImportRow.status.in_([ImportStatus.STORED, ImportStatus.UNDONE]))
        query = query.where(ImportRow.id < (cursor or MAX_ID)).order_by(ImportRow.id.desc())
        page = read_page(lambda count: session.scalars(query.limit(count)), limit, lambda r: r.id)
    items = [ImportRecord.model_validate(row, from_attributes=True) for row in page.rows]
    return ImportPage(items=items, next=page.build_next_link(request))


@router.delete("/{building_id}/imports/{import_id}", status_code=204, dependencies=[CAN_OPERATE])
async def delete_import(
    building_id: BuildingId,
    import_id: Annotated[int, Path(ge=1, le=MAX_ID, openapi_examples={"first": {"value": 1}})],
    caller: Caller,
    context: ContextDep,
) -> None:
    """Undo an import. What it replaced applies again, and later posts and imports stay."""
    run = partial(undo_import, actor=caller, building_id=building_id, import_id=import_id)
    await run_in_child(context, IMPORT_QUEUE, run)


@router.get("/{building_id}/imports/mappings", dependencies=[CAN_READ])
def list_mappings(building_id: BuildingId, context: ContextDep) -> MappingNames:
    """The names of the saved mappings."""
    with context.database.read() as session:
        return MappingNames(items=list_mapping_names(session, find_building(session, building_id)))


@router.put(
    "/{building_id}/imports/mappings/{name}",
    dependencies=[CAN_OPERATE],
    response_model=ColumnMapping,
)
def put_mapping(
    building_id: BuildingId,
    name: MappingName,
    mapping: ColumnMapping,
    caller: Caller,
    context: ContextDep,
) -> Response:
    """Save a mapping from an export's columns to zones and fields, replacing any of that name."""
    with context.database.write() as session:
        save_mapping(session, building_id, name, mapping, caller, context.clock())
    return JSONResponse(mapping.dump_input())


@router.get(
    "/{building_id}/imports/mappings/{name}", dependencies=[CAN_READ], response_model=ColumnMapping
)
def get_mapping(building_id: BuildingId, name: MappingName, context: ContextDep) -> Response:
    """A mapping as it was put."""
    with context.database.read() as session:
        return JSONResponse(
            find_mapping(session, find_building(session, building_id), name).document
        )


@router.delete(
    "/{building_id}/imports/mappings/{name}", status_code=204, dependencies=[CAN_OPERATE]
)
def delete_mapping(
    building_id: BuildingId, name: MappingName, caller: Caller, context: ContextDep
) -> None:
    """Delete a mapping. Data that was imported with it is kept."""
    with context.database.write() as session:
        session.delete(find_mapping(session, find_building(session, building_id, lock=True), name))
        record_audit_entry(
            session, caller, "mapping.delete", building_id, {"name": name}, context.clock()
        )
