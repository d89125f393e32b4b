"""Routes that create, list and revoke keys, and that read the append-only audit log."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import Path, Query, Request, Response
from pydantic import BaseModel, Field
from sqlalchemy import ColumnElement, select
from sqlalchemy.orm import Session, aliased

from building_models.documents.base import Id
from service.auth import repository
from service.auth.audit_log import AuditOrigin
from service.auth.guard import CAN_MANAGE_KEYS, CAN_POLL, CAN_READ, Caller
from service.auth.tables import AuditRow
from service.buildings.repository import find_building
from service.core.roles import ApiKey, KeyRequest, NewKey, Role
from service.http.pages import NextLink, read_page
from service.http.parameters import BuildingId, IdCursor, Limit
from service.http.routing import ContextDep, create_api_router

router = create_api_router("/v1/keys", "Keys")
caller_router = create_api_router("/v1/me", "Keys")

KeyId = Annotated[Id, Path(description="An `id` from the list of keys.")]


class KeyList(BaseModel):
    items: list[ApiKey]


@caller_router.get("", dependencies=[CAN_POLL])
async def get_own_key(caller: Caller) -> ApiKey:
    """The name, role and buildings of the key that makes this request."""
    return caller


@router.post("", status_code=201, dependencies=[CAN_MANAGE_KEYS])
def create_key(
    request: KeyRequest, caller: Caller, context: ContextDep, response: Response
) -> NewKey:
    """Create a key. Only its digest is stored, so this response is the only copy of the secret."""
    response.headers["Cache-Control"] = "no-store"
    with context.database.write() as session:
        return repository.create_key(session, request, context.clock(), caller)


@router.get("", dependencies=[CAN_MANAGE_KEYS])
def list_keys(context: ContextDep) -> KeyList:
    """Every key, revoked ones too, without its secret."""
    with context.database.read() as session:
        return KeyList(items=repository.list_keys(session))


@router.delete("/{key_id}", status_code=204, dependencies=[CAN_MANAGE_KEYS])
def revoke_key(key_id: KeyId, caller: Caller, context: ContextDep) -> None:
    """Revoke a key, from the next request on. The last admin key is refused."""
    with context.database.write() as session:
        repository.reject_last_admin_key(session, key_id)
        repository.revoke_key(session, key_id, context.clock(), caller)


audit_router = create_api_router("/v1", "Audit")

Action = Annotated[
    str | None,
    Query(pattern=r"^[a-z_.]{1,50}$", description="Only this one, such as `building.put`."),
]


class ActingKey(BaseModel):
    id: str
    name: str = Field(description="The key's name, or that of the person who signed in.")
    role: Role
    subject: str | None = Field(description="The provider's id of that person.")


class AuditEntry(BaseModel):
    id: int
    time: datetime = Field(description="By the service's clock, even for a simulated building.")
    origin: AuditOrigin = Field(description="`service` is what zoneflow did by itself.")
    key: ActingKey | None = Field(description="`null` unless the origin is `key`.")
    action: str = Field(examples=["building.put"])
    building_id: str | None = Field(description="`null` for a change to keys.")
    detail: dict[str, Any] = Field(description="What was changed, in SI units.")

    @classmethod
    def from_row(cls, row: AuditRow) -> AuditEntry:
        key = {"id": row.key_id, "name": row.key_name, "role": row.role, "subject": row.subject}
        return cls.model_validate({**vars(row), "key": key if row.key_id else None})


class AuditPage(BaseModel):
    items: list[AuditEntry]
    next: NextLink


@audit_router.get("/audit", dependencies=[CAN_READ])
def list_all_changes(
    request: Request,
    caller: Caller,
    context: ContextDep,
    action: Action = None,
    limit: Limit = 100,
    cursor: IdCursor = None,
) -> AuditPage:
    """Changes to the key's buildings, latest first; and to keys, if it manages them."""
    filters = _exclude_deleted_buildings(caller)
    if caller.buildings is not None:
        filters.append(AuditRow.building_id.in_(caller.buildings))
    elif caller.role is not Role.ADMIN:
        filters.append(AuditRow.building_id.is_not(None))
    with context.database.read() as session:
        return _load_audit_page(session, request, filters, action, limit, cursor)


@audit_router.get("/buildings/{building_id}/audit", dependencies=[CAN_READ])
def list_changes(
    building_id: BuildingId,
    request: Request,
    caller: Caller,
    context: ContextDep,
    action: Action = None,
    limit: Limit = 100,
    cursor: IdCursor = None,
) -> AuditPage:
    """Changes to the building, latest first. They can still be read after it is deleted."""
    is_for_building = AuditRow.building_id == building_id
    with context.database.read() as session:
        if session.scalar(select(AuditRow.id).where(is_for_building).limit(1)) is None:
            find_building(session, building_id)
        filters = [is_for_building, *_exclude_deleted_buildings(caller)]
        return _load_audit_page(session, request, filters, action, limit, cursor)


def _exclude_deleted_buildings(caller: ApiKey) -> list[ColumnElement[bool]]:
    """A key that names a building must not read the log of an earlier one with the same id."""
    deletion = aliased(AuditRow)
    later_deletions = select(deletion.id).where(
        deletion.building_id == AuditRow.building_id,
        deletion.action == "building.delete",
        deletion.id >= AuditRow.id,
    )
    return [] if caller.buildings is None else [~later_deletions.exists()]


def _load_audit_page(
    session: Session,
    request: Request,
    filters: list[ColumnElement[bool]],
    action: str | None,
    limit: int,
    cursor: int | None,
) -> AuditPage:
    query = select(AuditRow).where(*filters).order_by(AuditRow.id.desc())
    if action is not None:
        query = query.where(AuditRow.action == action)
    if cursor is not None:
        query = query.where(AuditRow.id < cursor)
    page = read_page(lambda count: session.scalars(query.limit(count)), limit, lambda row: row.id)
    return AuditPage(
        items=[AuditEntry.from_row(row) for row in page.rows], next=page.build_next_link(request)
    )
