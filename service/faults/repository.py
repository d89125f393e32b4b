"""Tracks unexamined readings, and stores faults and their evidence.

Every function that writes needs the building's row to be locked.
"""

from collections.abc import Collection, Iterable, Sequence
from datetime import date, datetime, timedelta
from typing import Any

from sqlalchemy import ColumnElement, delete, insert, or_, select, tuple_
from sqlalchemy.orm import Session

from building_models.diagnostics import KINDS, MAX_HISTORY_DAYS, DayEvidence, Fault
from building_models.messages import Message, describe_parts
from building_models.site.faults import ZoneFaults
from service.buildings.repository import request_replan
from service.buildings.tables import BuildingRow
from service.core.errors import NotFoundError
from service.faults.schemas import FaultState
from service.faults.tables import ExaminationRow, FaultDayRow, FaultRow

MAX_CLOSED_FAULTS = 2000  # for each building
EXAMINATION_INTERVAL = timedelta(hours=1)
_DEAD_COIL_KINDS = ("reheat_failed", "reheat_supply_failed")
_ROGUE_KINDS = ("rogue_zone", "damper_stuck", "airflow_starved", "setpoint_outlier")
_STATE_CONDITIONS: dict[FaultState, tuple[ColumnElement[bool], ...]] = {
    "open": (FaultRow.closed_at.is_(None), FaultRow.dismissal.is_(None)),
    "dismissed": (FaultRow.closed_at.is_(None), FaultRow.dismissal.is_not(None)),
    "closed": (FaultRow.closed_at.is_not(None),),
}


def has_current_model(building: BuildingRow, examination: ExaminationRow | None) -> bool:
    model = building.digest, building.fit_digest
    return examination is not None and (examination.digest, examination.fit_digest) == model


def is_pending(building: BuildingRow, examination: ExaminationRow | None) -> bool:
    if examination is None:
        return building.measured_at is not None
    has_spans = building.unexamined_spans_s or examination.claimed_spans_s
    return bool(has_spans) or not has_current_model(building, examination)


def list_due_building_ids(session: Session, now: datetime) -> list[str]:
    """Live readings, and a run that failed, wait for EXAMINATION_INTERVAL."""
    query = select(BuildingRow, ExaminationRow).outerjoin(ExaminationRow)
    query = query.where(or_(BuildingRow.measured_at.is_not(None), ExaminationRow.digest != ""))

    def is_due(building: BuildingRow, examination: ExaminationRow | None) -> bool:
        if examination is None or abs(now - examination.started_at) >= EXAMINATION_INTERVAL:
            return True
        length_s = sum(last - first for first, last in building.unexamined_spans_s or ())
        return examination.failure is None and (
            length_s >= EXAMINATION_INTERVAL.total_seconds()
            or examination.claimed_spans_s is not None
            or not has_current_model(building, examination)
        )

    rows = session.execute(query.order_by(ExaminationRow.started_at.nulls_first()))
    return [row[0].id for row in rows if is_pending(*row) and is_due(*row)]


def replace_days(
    session: Session, building_pk: int, span: tuple[date, date], days: Iterable[DayEvidence]
) -> None:
    """Make `days` the only evidence within `span`, and retain the latest MAX_HISTORY_DAYS."""
    is_own = FaultDayRow.building_pk == building_pk
    session.execute(delete(FaultDayRow).where(is_own, FaultDayRow.day.between(*span)))
    rows = [{"building_pk": building_pk, "day": day.day, "packed": day.to_bytes()} for day in days]
    if rows:
        session.execute(insert(FaultDayRow), rows)
    latest_first = select(FaultDayRow.day).where(is_own).order_by(FaultDayRow.day.desc())
    if expired_day := session.scalar(latest_first.offset(MAX_HISTORY_DAYS).limit(1)):
        session.execute(delete(FaultDayRow).where(is_own, FaultDayRow.day <= expired_day))


def load_days(session: Session, building_pk: int) -> list[DayEvidence]:
    query = select(FaultDayRow.packed).filter_by(building_pk=building_pk).order_by(FaultDayRow.day)
    return [*map(DayEvidence.from_bytes, session.scalars(query))]


def load_fault_rows(session: Session, building_pk: int, since: datetime | None) -> list[FaultRow]:
    """Return the faults that are not closed or that closed after `since`, oldest first."""
    is_current = FaultRow.closed_at.is_(None)
    query = select(FaultRow).filter_by(building_pk=building_pk).order_by(FaultRow.id)
    return list(
        session.scalars(
            query.where(is_current | (FaultRow.closed_at > since) if since else is_current)
        )
    )


def load_faults(session: Session, building_pk: int, since: datetime | None = None) -> list[Fault]:
    """Return the open faults, and those repaired after `since`. Dismissed ones are omitted."""
    return [
        Fault.model_validate(row.document)
        for row in load_fault_rows(session, building_pk, since)
        if not row.dismissal and (not row.closed_at or row.document["repaired_at"])
    ]


def load_faulty_spans(
    session: Session, building_pk: int, since: datetime
) -> dict[str, list[tuple[datetime, datetime]]]:
    """Return, by zone id, the times in which a fault distorts its logs."""
    spans: dict[str, list[tuple[datetime, datetime]]] = {}
    for fault in load_faults(session, building_pk, since):
        for zone in fault.affected_zones:
            spans.setdefault(zone, []).extend(fault.stretches)
    return spans


def load_fault_titles(session: Session, building_pk: int) -> dict[str, str]:
    """Return, by zone id, the title of an open fault of its own or one that distorts its logs."""
    return {
        zone: KINDS[fault.kind].title
        for fault in load_faults(session, building_pk)
        if fault.zone or fault.stretches
        for zone in fault.affected_zones
    }


def find_fault(session: Session, building: BuildingRow, fault_id: int) -> FaultRow:
    row = session.get(FaultRow, fault_id)
    if row is None or row.building_pk != building.pk:
        raise NotFoundError(
            f"The building {building.id!r} has no fault {fault_id}.",
            remedy="Take an id from the building's list of faults.",
            field="fault_id",
        )
    return row


def list_faults(
    session: Session,
    building_ids: Collection[str] | None,
    state: FaultState,
    after: tuple[float, int] | None,
    limit: int | None,
) -> list[tuple[FaultRow, BuildingRow]]:
    """Return faults costliest first, or if closed latest first. `after` is a cost and an id."""
    query = select(FaultRow, BuildingRow).join(BuildingRow).where(*_STATE_CONDITIONS[state])
    if building_ids is not None:
        query = query.where(BuildingRow.id.in_(building_ids))
    skipped_count = int(state == "closed")
    columns = (FaultRow.cost_per_day, FaultRow.id)[skipped_count:]
    if after:
        query = query.where(tuple_(*columns) < after[skipped_count:])
    query = query.order_by(*(column.desc() for column in columns)).limit(limit)
    return [(row, building) for row, building in session.execute(query)]


def reconcile_faults(
    session: Session,
    building: BuildingRow,
    faults: Sequence[Fault],
    currency: str | None,
    span: tuple[datetime, datetime],
) -> None:
    """Open, update and close rows to match `faults`, which were diagnosed from `span`."""
    rows = load_fault_rows(session, building.pk, span[0])
    stored = [(row, Fault.model_validate(row.document)) for row in rows]
    latest = {fault.key: (row, fault) for row, fault in stored}
    for fault in faults:
        row, previous = latest.pop(fault.key, (None, None))
        if row and previous and fault.since > previous.last_seen:  # It is a new episode.
            if row.closed_at is None:  # The repair and the recurrence were examined together.
                _store_fault(row, previous.model_copy(update={"repaired_at": previous.last_seen}))
            row = None
        elif previous and previous.repaired_at and fault.repaired_at and previous.since < span[0]:
            continue  # Some of its evidence has expired, so the stored record is the whole one.
        if row is None:
            session.add(row := FaultRow(building_pk=building.pk))
        row.currency = currency
        _store_fault(row, fault)
    for row, previous in latest.values():
        if row.closed_at is None or (previous.repaired_at and previous.since >= span[0]):
            row.document = row.document | {"repaired_at": None}
            row.closed_at = row.closed_at or max(span[1], previous.last_seen)
    session.flush()
    closed_ids = select(FaultRow.id).filter_by(building_pk=building.pk)
    closed_ids = closed_ids.where(*_STATE_CONDITIONS["closed"]).order_by(FaultRow.closed_at.desc())
    session.execute(delete(FaultRow).where(FaultRow.id.in_(closed_ids.offset(MAX_CLOSED_FAULTS))))
    publish_open_faults(session, building)


def _store_fault(row: FaultRow, fault: Fault) -> None:
    row.document, row.cost_per_day = fault.model_dump(mode="json"), fault.cost_per_day
    row.closed_at = fault.repaired_at


def publish_open_faults(session: Session, building: BuildingRow) -> None:
    """Copy what polls, plans and alerts need of the open faults to the building's row."""
    faults = load_faults(session, building.pk)

    def list_zones(selected: Iterable[Fault]) -> list[str]:
        return sorted({zone for fault in selected for zone in fault.affected_zones})

    dead_coils, rogues = (
        list_zones(fault for fault in faults if fault.kind in kinds)
        for kinds in (_DEAD_COIL_KINDS, _ROGUE_KINDS)
    )
    zone_faults = ZoneFaults(dead_coil_zones=dead_coils, rogue_zones=rogues)
    if (document := zone_faults if dead_coils or rogues else None) != building.zone_faults:
        building.zone_faults = document
        request_replan(building)
    alerts: dict[str, Any] = {}
    for threat in sorted({fault.threat for fault in faults if fault.threat}):
        selected = [fault for fault in faults if fault.threat == threat]
        alerts[threat] = {
            "since": min(fault.since for fault in selected).isoformat(),
            "message": _summarize_faults(selected).detail,
            "zones": list_zones(selected),
        }
    building.fault_alerts = alerts or None


def _summarize_faults(faults: Sequence[Fault]) -> Message:
    """Name the equipment that has each kind of fault. Figures would change with every run."""
    ids_by_kind: dict[str, list[str]] = {}
    for fault in faults:
        ids_by_kind.setdefault(fault.kind, []).append(fault.zone or fault.air_handler or "")
    sentences = [
        Message(
            "equipment_fault",
            title=KINDS[kind].title,
            parts=describe_parts(KINDS[kind].owner.replace("_", " "), ids),
        )
        for kind, ids in ids_by_kind.items()
    ]
    return Message("sentences", sentences=sentences)
