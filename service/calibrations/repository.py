"""Finds and queues calibrations, and selects and loads the fit that is in use."""

from datetime import datetime
from hashlib import sha256

from sqlalchemy import bindparam, delete, select
from sqlalchemy.orm import Session, defer, with_expression

from building_models.calibration import Fit, calibrated
from building_models.site.site import Site
from service.buildings.repository import MAX_CACHED_ZONES, load_site, request_replan
from service.buildings.tables import BuildingRow
from service.calibrations.tables import (
    UNFINISHED,
    CalibrationRow,
    CalibrationStatus,
    RequestedRange,
)
from service.core.cache import Cache
from service.core.errors import ConflictError, InvalidError, NotFoundError
from service.db.array_codec import unpack_arrays
from service.db.prepared import Prepared
from service.jobs.leases import is_lease_active

INTERRUPTED_OUTCOME = "The process that ran it stopped. The model in use is unchanged."

_site_cache: Cache[Site] = Cache(MAX_CACHED_ZONES, lambda site: len(site.zone_ids))
_SELECT_FIT = Prepared(
    select(CalibrationRow.packed_fit).where(CalibrationRow.id == bindparam("id"))
)


def find_calibration(
    session: Session, building: BuildingRow, calibration_id: int
) -> CalibrationRow:
    row = session.get(CalibrationRow, calibration_id)
    if row is None or row.building_pk != building.pk:
        raise NotFoundError(
            f"The building {building.id!r} has no calibration {calibration_id}.",
            remedy="Take an id from the building's list of calibrations.",
            field="calibration_id",
        )
    return row


def list_calibrations(
    session: Session, building: BuildingRow, before_id: int | None, limit: int
) -> list[CalibrationRow]:
    """Return rows latest first. A report is loaded only if it has no verdict and needs grading."""
    query = select(CalibrationRow).where(CalibrationRow.building_pk == building.pk)
    if before_id is not None:
        query = query.where(CalibrationRow.id < before_id)
    query = query.options(
        defer(CalibrationRow.report),
        with_expression(CalibrationRow.verdict, CalibrationRow.report["verdict"].as_string()),
        with_expression(CalibrationRow.next_step, CalibrationRow.report["next_step"].as_string()),
    )
    rows = list(session.scalars(query.order_by(CalibrationRow.id.desc()).limit(limit)))
    for row in rows:
        if row.status == CalibrationStatus.DONE and row.verdict is None:
            session.refresh(row, ["report"])
    return rows


def list_queued_ids(session: Session) -> list[int]:
    query = select(CalibrationRow.id).where(CalibrationRow.status == CalibrationStatus.QUEUED)
    return list(session.scalars(query.order_by(CalibrationRow.id)))


def is_abandoned(row: CalibrationRow, now: datetime) -> bool:
    """Return whether `row` is marked as running but its lease has expired, as after a kill."""
    return row.status == CalibrationStatus.RUNNING and not is_lease_active(
        row.lease_expires_at, now
    )


def queue_calibration(
    session: Session,
    building: BuildingRow,
    now: datetime,
    requested: RequestedRange = (None, None),
    *,
    scheduled: bool = False,
) -> CalibrationRow:
    """Queue a run, or return the one already queued. The building's row must be locked."""
    if building.measured_at is None:
        raise make_too_little_data_error(
            ["The building has no readings, such as zone temperatures."]
        )
    is_for_building = CalibrationRow.building_pk == building.pk
    unfinished = select(CalibrationRow).where(
        is_for_building, CalibrationRow.status.in_(UNFINISHED)
    )
    if (existing := session.scalar(unfinished.with_for_update())) is not None:
        # It has read no data yet, so it can be reused.
        has_same_range = (existing.requested_start, existing.requested_end) == requested
        if existing.status == CalibrationStatus.QUEUED and (existing.scheduled or has_same_range):
            existing.scheduled &= scheduled
            existing.requested_start, existing.requested_end = requested
            return existing
        _interrupt_running(existing, now, scheduled)
    # Otherwise a building that lacks a sensor would accumulate identical failures.
    lacks_data = CalibrationRow.status == CalibrationStatus.TOO_LITTLE_DATA
    session.execute(
        delete(CalibrationRow).where(is_for_building, lacks_data, CalibrationRow.scheduled)
    )
    row = CalibrationRow(
        building_pk=building.pk,
        scheduled=scheduled,
        status=CalibrationStatus.QUEUED,
        created_at=now,
        alive_at=now,
        building_version=building.version,
        requested_start=requested[0],
        requested_end=requested[1],
    )
    session.add(row)
    session.flush()
    return row


def make_too_little_data_error(missing: list[str]) -> InvalidError:
    return InvalidError(
        f"There is too little data to calibrate. {' '.join(missing)}",
        remedy="Post the missing measurements, and calibrate again.",
    )


def _interrupt_running(running: CalibrationRow, now: datetime, scheduled: bool) -> None:
    if is_abandoned(running, now):
        running.outcome = INTERRUPTED_OUTCOME
    elif running.scheduled and not scheduled:
        running.outcome = "A requested calibration took its place."
    else:
        raise ConflictError(
            f"Calibration {running.id} of this building is {running.status}, "
            f"{running.progress:.0%} done.",
            remedy="Wait for it to end; the building's list of calibrations shows its progress.",
        )
    running.status = CalibrationStatus.INTERRUPTED


def load_calibrated_site(session: Session, building: BuildingRow) -> Site:
    """Return the site with the active fit applied, as plans and polls use it."""
    if building.calibration_id is None:
        return load_site(session, building)
    return _site_cache.get(
        building.pk,
        (building.digest, building.fit_digest),
        lambda: load_site_with_fit(session, building, building.version, building.calibration_id),
    )


def load_site_with_fit(
    session: Session, building: BuildingRow, version: int, calibration_id: int | None
) -> Site:
    site, fit = load_site(session, building, version), load_fit(session, calibration_id)
    return site if fit is None else calibrated(site, fit)


def load_fit(session: Session, calibration_id: int | None) -> Fit | None:
    if calibration_id is None:
        return None
    return Fit.from_parts(*unpack_arrays(_load_packed_fit(session, calibration_id)))


def activate_calibration(
    session: Session, building: BuildingRow, calibration_id: int | None
) -> None:
    """Use `calibration_id` for plans; None reverts to the document. The row must be locked."""
    if calibration_id == building.calibration_id:
        return
    packed = None if calibration_id is None else _load_packed_fit(session, calibration_id)
    building.calibration_id = calibration_id
    building.fit_digest = None if packed is None else sha256(packed).hexdigest()
    request_replan(building)


def _load_packed_fit(session: Session, calibration_id: int) -> bytes:
    session.flush()  # The fit may be new.
    packed: bytes | None = _SELECT_FIT.fetch_scalar(session.connection(), {"id": calibration_id})
    if packed is None:
        raise ConflictError(
            f"Calibration {calibration_id} has no fit.",
            remedy="Choose one whose status is 'done'.",
            field="calibration_id",
        )
    return packed
