"""Finds, loads and saves buildings and their versions."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from hashlib import sha256
from typing import Any, Literal

import orjson
from pydantic import BaseModel, Field
from sqlalchemy import Connection, bindparam, func, select, update
from sqlalchemy.orm import Session

from building_models.documents import Building
from building_models.site.site import Site, resolve
from service.buildings.schemas import require_part
from service.buildings.tables import BuildingRow, VersionRow
from service.core.cache import Cache
from service.core.errors import InvalidError, NotFoundError
from service.db.database import acquire_advisory_lock
from service.db.prepared import Prepared

PartKind = Literal["zone", "air_handler"]
_KINDS: tuple[PartKind, ...] = ("air_handler", "zone")

MAX_CACHED_ZONES = 100_000
_site_cache: Cache[Site] = Cache(MAX_CACHED_ZONES, lambda site: len(site.zone_ids))
# Building a statement takes longer than running it, so those of every poll and run are built once.
_SELECT_BY_ID = select(BuildingRow).where(BuildingRow.id == bindparam("id"))
_SELECT_FOR_UPDATE = _SELECT_BY_ID.with_for_update()
_LOAD_BY_ID, _LOAD_FOR_UPDATE = Prepared(_SELECT_BY_ID), Prepared(_SELECT_FOR_UPDATE)
_LOAD_SKIP_LOCKED = Prepared(_SELECT_BY_ID.with_for_update(skip_locked=True))
_SELECT_DOCUMENT = Prepared(
    select(VersionRow.document).where(
        VersionRow.building_pk == bindparam("pk"), VersionRow.number == bindparam("number")
    )
)
_UPDATE = Prepared(update(BuildingRow).where(BuildingRow.pk == bindparam("building_pk")))


class BuildingPart(BaseModel):
    kind: PartKind
    id: str
    present: bool = Field(description="Whether the latest version has it.")


class BuildingPartList(BaseModel):
    items: list[BuildingPart] = Field(
        description="Oldest first. A later version only adds to the end."
    )


def list_historical_parts(session: Session, row: BuildingRow) -> list[BuildingPart]:
    """Return every zone and air handler that any version of the building has had."""
    distinct_versions = (
        select(func.min(VersionRow.number))
        .where(VersionRow.building_pk == row.pk)
        .group_by(VersionRow.digest)
    )
    versions = (
        select(VersionRow.digest, VersionRow.document)
        .where(VersionRow.building_pk == row.pk, VersionRow.number.in_(distinct_versions))
        .order_by(VersionRow.number)
    )
    present: dict[tuple[PartKind, str], bool] = {}
    for digest, document in session.execute(versions, execution_options={"yield_per": 1}):
        for kind in _KINDS:
            # Sorted, so that the order of a document's lists does not matter.
            for part_id in sorted(part["id"] for part in document[f"{kind}s"]):
                present[kind, part_id] = present.get((kind, part_id)) or digest == row.digest
    return [
        BuildingPart(kind=kind, id=name, present=is_present)
        for (kind, name), is_present in present.items()
    ]


def find_building(session: Session, building_id: str, *, lock: bool = False) -> BuildingRow:
    """Return the building or raise NotFoundError. `lock` blocks other writers until commit."""
    row = find_building_or_none(session, building_id, lock=lock)
    if row is None:
        raise _make_not_found_error(building_id)
    return row


def load_detached_building(
    connection: Connection, building_id: str, *, lock: bool = False
) -> BuildingRow:
    """A faster `find_building` for polls and runs. Save the row's changes with `save_columns`."""
    query = _LOAD_FOR_UPDATE if lock else _LOAD_BY_ID
    row = query.fetch_detached(BuildingRow, connection, {"id": building_id})
    if row is None:
        raise _make_not_found_error(building_id)
    return row


def save_columns(connection: Connection, row: BuildingRow, *names: str) -> None:
    """Write the columns `names` of a detached row. The building must be locked."""
    _UPDATE.execute(connection, {"building_pk": row.pk} | {n: getattr(row, n) for n in names})


@contextmanager
def edit_building(session: Session, building_id: str) -> Iterator[BuildingRow]:
    """Yield the locked, detached row, then save the columns that were assigned other values."""
    row = load_detached_building(session.connection(), building_id, lock=True)
    before = dict(vars(row))
    yield row
    if names := [name for name, value in before.items() if vars(row)[name] != value]:
        save_columns(session.connection(), row, *names)


def _make_not_found_error(building_id: str) -> NotFoundError:
    return NotFoundError(
        f"There is no building '{building_id}'.",
        remedy="GET /v1/buildings lists them, and PUT makes one.",
        field="building_id",
    )


def find_building_or_none(session: Session, building_id: str, *, lock: bool) -> BuildingRow | None:
    parameters = {"id": building_id}
    if not lock:
        return session.scalar(_SELECT_BY_ID, parameters)
    if (row := session.scalar(_SELECT_FOR_UPDATE, parameters)) is not None:
        return row
    acquire_advisory_lock(session, f"building {building_id}")  # Another writer may be creating it.
    return session.scalar(_SELECT_FOR_UPDATE, parameters)


def try_lock_building(connection: Connection, building_id: str) -> BuildingRow | None:
    """Lock and return the detached row, or None if it is deleted or already locked."""
    return _LOAD_SKIP_LOCKED.fetch_detached(BuildingRow, connection, {"id": building_id})


def load_site(session: Session, row: BuildingRow, version: int | None = None) -> Site:
    """Return `version` (default: the current one) with defaults resolved and no fit applied."""
    number = version or row.version

    def load() -> Site:
        return resolve(Building.model_validate(load_document(session, row, number)))

    return _site_cache.get(row.pk, row.digest, load) if number == row.version else load()


def load_document(session: Session, row: BuildingRow, version: int) -> dict[str, Any]:
    """Return the document of `version` as it was submitted."""
    session.flush()  # The version may be new.
    document: dict[str, Any] | None = _SELECT_DOCUMENT.fetch_scalar(
        session.connection(), {"pk": row.pk, "number": version}
    )
    if document is None:
        raise NotFoundError(
            f"The building has no version {version}.",
            remedy=f"Ask for one from 1 to {row.version}.",
            field="version",
        )
    return document


def require_historical_zone(session: Session, row: BuildingRow, zone_id: str) -> None:
    """Reject a zone that no version has had. A removed zone's records are retained."""
    current = load_site(session, row).zone_index
    if zone_id not in current and not any(
        (part.kind, part.id) == ("zone", zone_id) for part in list_historical_parts(session, row)
    ):
        require_part("zone", "zone", zone_id, current)


def get_building_time(row: BuildingRow, clock_now: datetime) -> datetime:
    """Return `clock_now`, or for a simulated building the time of its latest reading, if any."""
    return row.measured_at if row.simulated and row.measured_at else clock_now


def get_last_reading_time(row: BuildingRow, clock_now: datetime) -> datetime:
    """Return the latest reading's time, capped at and defaulting to the building's time."""
    now = get_building_time(row, clock_now)
    return min(row.measured_at or now, now)


def request_replan(building: BuildingRow) -> int:
    """Invalidate the locked building's cached polls and schedule a plan. Return the new revision.

    The request commits or rolls back with the change that caused it.
    """
    building.revision += 1
    building.due_at = None
    return building.revision


def save_building(
    session: Session, building_id: str, building: Building, now: datetime
) -> BuildingRow:
    """Add a version, creating the building if it is new. Earlier versions are retained."""
    row = find_building_or_none(session, building_id, lock=True)
    if row is None:
        if building_id in (".", ".."):
            raise InvalidError(
                f"A URL cannot contain the id '{building_id}', which means a relative path.",
                remedy="Choose another id.",
                field="building_id",
            )
        row = BuildingRow(id=building_id, version=0, revision=0)
    document = building.dump_input()
    row.name, row.step_minutes = building.name, building.step_minutes
    row.simulated = building.clock == "simulated"
    row.digest = sha256(orjson.dumps(document)).hexdigest()
    row.version += 1
    request_replan(row)
    session.add(row)
    session.flush()
    session.add(
        VersionRow(
            building_pk=row.pk,
            number=row.version,
            created_at=now,
            digest=row.digest,
            document=document,
        )
    )
    return row
