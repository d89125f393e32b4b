"""Records and reverts the imports that change the building document: zone lists and tariffs."""

from collections.abc import Sequence
from datetime import date, datetime
from itertools import chain

from pydantic import ValidationError
from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from building_models.documents import Building
from service.admin.service import summarize_version
from service.auth.audit_log import Actor, record_audit_entry
from service.buildings.merge import merge_documents
from service.buildings.repository import load_document
from service.buildings.schemas import TariffChange
from service.buildings.service import ingest_building
from service.buildings.tables import BuildingRow, EarlierTariffRow
from service.core.errors import ConflictError
from service.imports.formats.upload import Upload
from service.imports.tables import ImportKind, ImportRow, ImportStatus
from service.reports.staleness import invalidate_all_days


def save_imported_building(
    session: Session,
    actor: Actor,
    building_id: str,
    building: Building,
    upload: Upload,
    now: datetime,
    tariff_change: TariffChange | None = None,
    zone_ids: Sequence[str] = (),
) -> tuple[BuildingRow, int]:
    """Save a version from a tariff if `tariff_change` is given, or else from a zone list.

    Return the building's row and the import's id.
    """
    kind: ImportKind = "tariff" if tariff_change else "zones"
    record = ImportRow.create(kind, actor, upload.name, now)
    record.equipment = list(zone_ids)
    if tariff_change:
        rates = select(EarlierTariffRow).join(BuildingRow).where(BuildingRow.id == building_id)
        record.earlier_tariffs = {
            rate.end_date.isoformat(): rate.version for rate in session.scalars(rates)
        }
    row = ingest_building(session, building_id, building, now, tariff_change)
    record.building_pk, record.version = row.pk, row.version
    session.add(record)
    session.flush()
    detail = summarize_version(session, row)
    detail |= tariff_change.describe_change() if tariff_change else {}
    record_audit_entry(session, actor, f"import.{kind}", building_id, detail, now)
    return row, record.id


def save_unchanged_zone_list(
    session: Session,
    actor: Actor,
    row: BuildingRow,
    upload: Upload,
    now: datetime,
    zone_ids: list[str],
) -> int | None:
    """Record a list whose zones an undo of another list could remove. Return its id, if any."""
    listed_ids = [other.equipment for other in _list_zone_lists(session, row)]
    if zone_ids in listed_ids or set(zone_ids).isdisjoint(chain(*listed_ids)):
        return None
    record = ImportRow.create("zones", actor, upload.name, now)
    record.building_pk, record.equipment = row.pk, zone_ids
    session.add(record)
    session.flush()
    return record.id


def _list_zone_lists(session: Session, row: BuildingRow) -> Sequence[ImportRow]:
    filters = {"building_pk": row.pk, "kind": "zones", "status": ImportStatus.STORED}
    return session.scalars(select(ImportRow).filter_by(**filters)).all()


def revert_document(session: Session, row: BuildingRow, record: ImportRow, now: datetime) -> None:
    """Save a version without the changes of `record`, and with any unrelated later edits."""
    if not record.version or record.version == 1:
        raise ConflictError(
            "This import created the building, so there is no earlier version.",
            remedy="Import another list in its place, or delete the building.",
        )
    imported, previous, stored = (
        load_document(session, row, version)
        for version in (record.version, record.version - 1, row.version)
    )
    document, conflicts = merge_documents(imported, previous, stored, keep_stored=True)
    error = ConflictError(
        "What this import set has been changed since, so nothing was undone.",
        remedy=f"Undo the later imports first, or restore version {record.version - 1}.",
    )
    if conflicts or (record.kind == "tariff" and stored.get("tariff") != imported.get("tariff")):
        raise error
    kept_zones = {zone["id"]: zone for zone in document["zones"]}
    altered_ids = {zone["id"] for zone in stored["zones"] if zone != kept_zones.get(zone["id"])}
    for other in _list_zone_lists(session, row):
        if other.id > record.id and not altered_ids.isdisjoint(other.equipment):
            raise ConflictError(
                f"Import {other.id} lists some of the same zones, so nothing was undone.",
                remedy=error.remedy,
            )
    try:
        ingest_building(session, row.id, Building.model_validate(document), now)
    except ValidationError:  # A later edit refers to a zone that it added.
        raise error from None
    if record.earlier_tariffs is not None:
        session.execute(delete(EarlierTariffRow).filter_by(building_pk=row.pk))
        session.add_all(
            EarlierTariffRow(building_pk=row.pk, end_date=date.fromisoformat(day), version=version)
            for day, version in record.earlier_tariffs.items()
        )
        invalidate_all_days(session, row)
