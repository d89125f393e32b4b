"""Routes that list, read, put and delete buildings."""

from datetime import date, datetime
from typing import Annotated, Any, Literal

import orjson
from fastapi import Body, Path, Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field
from sqlalchemy import select

from building_models.documents import Building
from building_models.documents.base import Id
from building_models.documents.tariff import Tariff
from service.admin.service import summarize_version
from service.auth.audit_log import record_audit_entry
from service.auth.guard import CAN_ADMINISTER, CAN_OPERATE, CAN_POLL, CAN_READ, Caller
from service.auth.repository import remove_building_from_keys
from service.buildings.repository import (
    BuildingPartList,
    find_building,
    find_building_or_none,
    list_historical_parts,
    load_document,
)
from service.buildings.schemas import (
    BuildingVersion,
    CalibratedValues,
    ChangeKind,
    EffectiveDate,
    MergePreview,
    TariffChange,
)
from service.buildings.service import delete_history, ingest_building, ingest_tariff_correction
from service.buildings.tables import BuildingRow, VersionRow
from service.buildings.tariff_history import load_tariff_history
from service.buildings.validation import require_safe_bands
from service.buildings.versions import (
    describe_versions,
    format_etag,
    load_calibrated_values,
    load_etag,
    preview_merge,
    require_effective_edits,
    require_preconditions,
)
from service.controls.schemas import ControlMode, StartingMode
from service.controls.service import Change, set_initial_mode
from service.db.database import collate_by_code_point
from service.http.pages import NextLink, read_page
from service.http.parameters import DEFAULT_LIMIT, BuildingId, IfMatch, IfNoneMatch, Limit
from service.http.routing import ContextDep, create_api_router, runs_in_child

router = create_api_router("/v1/buildings", "Buildings")


class BuildingSummary(BaseModel):
    id: str
    name: str | None
    version: int = Field(description="Counts the times that the building has been put.")
    clock: Literal["real", "simulated"]
    mode: ControlMode = Field(description="Whether the BMS is to follow the setpoints.")
    measured_at: datetime | None = Field(description="The time of the latest reading.")
    planned_at: datetime | None = Field(description="When the latest plan was made.")

    @classmethod
    def from_row(cls, row: BuildingRow) -> BuildingSummary:
        return cls(
            id=row.id,
            name=row.name,
            version=row.version,
            clock="simulated" if row.simulated else "real",
            mode=ControlMode(row.control_mode),
            measured_at=row.measured_at,
            planned_at=row.planned_at,
        )


class BuildingPage(BaseModel):
    items: list[BuildingSummary]
    next: NextLink


class BuildingVersionPage(BaseModel):
    items: list[BuildingVersion]
    next: NextLink


class TariffVersion(BaseModel):
    effective_date: date | None = Field(description="`null`: it applies to all earlier days.")
    end_date: date | None = Field(description="The next tariff's `effective_date`.")
    version: int = Field(description="Of the building.")
    tariff: dict[str, Any]


class TariffVersions(BaseModel):
    items: list[TariffVersion] = Field(description="Oldest first. The last is in the document.")


CREATED_RESPONSES: dict[int | str, dict[str, Any]] = {
    201: {"model": BuildingSummary, "description": "The building is new."}
}


@router.get("", dependencies=[CAN_READ])
def list_buildings(
    request: Request,
    caller: Caller,
    context: ContextDep,
    limit: Limit = DEFAULT_LIMIT,
    cursor: Annotated[Id | None, Query(description="Set by `next`.")] = None,
) -> BuildingPage:
    """The buildings that the key covers, in order of id."""
    with context.database.read() as session:
        ordered_id = collate_by_code_point(session, BuildingRow.id)
        query = select(BuildingRow).order_by(ordered_id)
        if cursor is not None:
            query = query.where(ordered_id > cursor)
        if caller.buildings is not None:
            query = query.where(BuildingRow.id.in_(caller.buildings))
        page = read_page(lambda count: session.scalars(query.limit(count)), limit, lambda r: r.id)
    items = [BuildingSummary.from_row(row) for row in page.rows]
    return BuildingPage(items=items, next=page.build_next_link(request))


@router.put("/{building_id}", dependencies=[CAN_OPERATE], responses=CREATED_RESPONSES)
def put_building(
    building_id: BuildingId,
    building: Building,
    caller: Caller,
    context: ContextDep,
    response: Response,
    mode: Annotated[
        StartingMode, Query(description="Of a new building. An existing one keeps its mode.")
    ] = "shadow",
    tariff_change: Annotated[ChangeKind, Query()] = None,
    effective_date: Annotated[EffectiveDate, Query()] = None,
    if_match: IfMatch = None,
    if_none_match: IfNoneMatch = None,
) -> BuildingSummary:
    """Create a building, or a new version of it. Forecasts, readings and plans are kept."""
    require_safe_bands(building)
    change = TariffChange(tariff_change=tariff_change, effective_date=effective_date)
    with context.database.write() as session:
        now, stored = context.clock(), find_building_or_none(session, building_id, lock=True)
        # A downloaded file may also create a building, where its `etag` has nothing to match.
        file_etag = building.etag if stored else None
        require_preconditions(stored, file_etag if if_match is None else if_match, if_none_match)
        if stored:
            require_effective_edits(session, stored, building)
        row = ingest_building(session, building_id, building, now, change)
        detail = summarize_version(session, row) | change.describe_change()
        record_audit_entry(session, caller, "building.put", building_id, detail, now)
        set_initial_mode(Change(session, row, caller, now), mode)
    response.status_code = 201 if row.version == 1 else 200
    response.headers["ETag"] = format_etag(row.version, row.digest)
    return BuildingSummary.from_row(row)


@router.get("/{building_id}", dependencies=[CAN_READ], response_model=Building)
@runs_in_child
def get_building(
    building_id: BuildingId,
    context: ContextDep,
    version: Annotated[
        int | None, Query(ge=1, lt=2**31, description="Default: the latest.")
    ] = None,
    download: Annotated[bool, Query(description="Indent it, and include `etag`.")] = False,
) -> Response:
    """The document as it was put, ready to edit and put back with `ETag` as `If-Match`.

    `Building-Version` numbers it.
    """
    with context.database.read() as session:
        row = find_building(session, building_id)
        version = version or row.version
        document = load_document(session, row, version)
        etag = load_etag(session, row, version) or ""
    headers = {"Building-Version": str(version), "ETag": etag, "Cache-Control": "no-store"}
    if not download:
        return JSONResponse(document, headers=headers)
    content = orjson.dumps({"etag": etag.strip('"')} | document, option=orjson.OPT_INDENT_2)
    return Response(content, headers=headers, media_type="application/json")


@router.post("/{building_id}/merge", dependencies=[CAN_OPERATE], response_model_exclude_unset=True)
def merge_building(
    building_id: BuildingId,
    building: Building,
    context: ContextDep,
    prefer: Annotated[
        Literal["edited", "stored"], Query(description="Which value a conflicting field takes.")
    ] = "edited",
) -> MergePreview:
    """Apply the edits made since the document's `etag` to the latest version. Nothing is stored."""
    with context.database.read() as session:
        row = find_building(session, building_id)
        return preview_merge(session, row, building, keep_stored=prefer == "stored")


@router.get("/{building_id}/versions", dependencies=[CAN_READ], response_model_exclude_unset=True)
@runs_in_child
def list_versions(
    building_id: BuildingId,
    request: Request,
    context: ContextDep,
    limit: Annotated[int, Query(ge=1, le=50)] = 10,
    cursor: Annotated[int | None, Query(ge=1, lt=2**31, description="Set by `next`.")] = None,
) -> BuildingVersionPage:
    """The versions, latest first. To restore one, get it with `?version=` and put it."""
    with context.database.read() as session:
        row = find_building(session, building_id)
        query = select(VersionRow).filter_by(building_pk=row.pk).order_by(VersionRow.number.desc())
        query = query.where(VersionRow.number < (cursor or row.version + 1))
        page = read_page(
            lambda count: session.scalars(query.limit(count)), limit, lambda r: r.number
        )
        items = describe_versions(session, row, page.rows)
    return BuildingVersionPage(items=items, next=page.build_next_link(request))


@router.get("/{building_id}/calibrated-values", dependencies=[CAN_READ])
def get_calibrated_values(building_id: BuildingId, context: ContextDep) -> CalibratedValues:
    """The fields that the fit in use sets. A PUT that gives one a new value gets 409."""
    with context.database.read() as session:
        return load_calibrated_values(session, find_building(session, building_id))


@router.get("/{building_id}/tariffs", dependencies=[CAN_READ])
def list_tariffs(building_id: BuildingId, context: ContextDep) -> TariffVersions:
    """The tariffs that price bills, reports and trials, each with its effective date."""
    with context.database.read() as session:
        history = load_tariff_history(session, find_building(session, building_id))
    items = [item._asdict() | {"tariff": item.tariff.dump_input()} for item in history.items]
    return TariffVersions.model_validate({"items": items})


@router.put("/{building_id}/tariffs/{day}", dependencies=[CAN_OPERATE])
def put_tariff(
    building_id: BuildingId,
    day: Annotated[date, Path(description="Any local day of the rate.", examples=["2026-07-01"])],
    tariff: Annotated[Tariff, Body(examples=[{"price_per_kwh": 0.11}])],
    caller: Caller,
    context: ContextDep,
    if_match: IfMatch = None,
) -> TariffVersions:
    """Correct the rate in force on `day`. Other rates, and all effective dates, are kept."""
    with context.database.write() as session:
        row, now = find_building(session, building_id, lock=True), context.clock()
        require_preconditions(row, if_match)
        ingest_tariff_correction(session, row, day, tariff, now)
        detail = summarize_version(session, row) | {"tariff_change": "correction", "day": str(day)}
        record_audit_entry(session, caller, "building.put", building_id, detail, now)
    return list_tariffs(building_id, context)


@router.get("/{building_id}/parts", dependencies=[CAN_POLL])
def list_parts(building_id: BuildingId, context: ContextDep) -> BuildingPartList:
    """Each zone and air handler that any version has had, so that a gateway can number them."""
    with context.database.read() as session:
        return BuildingPartList(
            items=list_historical_parts(session, find_building(session, building_id))
        )


@router.delete("/{building_id}", status_code=204, dependencies=[CAN_ADMINISTER])
def delete_building(building_id: BuildingId, caller: Caller, context: ContextDep) -> None:
    """Delete a building with all its versions, forecasts, readings, fits, plans and setpoints.

    Keys that name it lose it, and are revoked if they name no other building.
    """
    delete_history(context.database, building_id)
    with context.database.write() as session:
        row = find_building(session, building_id, lock=True)
        detail = {"name": row.name, "version": row.version}
        record_audit_entry(session, caller, "building.delete", building_id, detail, context.clock())
        remove_building_from_keys(session, building_id, context.clock(), caller)
        session.delete(row)
