"""Builds the snapshot that a building's alert rules read, and decides when it is stale."""

import logging
from datetime import datetime, timedelta

import numpy as np
from sqlalchemy import bindparam, select
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.orm import Session

from building_models.site.site import Site
from building_models.times import from_seconds
from service.alerts.schemas import DiagnosticsSnapshot
from service.alerts.zone_diagnostics import ZoneDiagnostics, diagnose_zones, get_read_until
from service.buildings.repository import get_building_time, load_site
from service.buildings.tables import BuildingRow, VersionRow
from service.buildings.tariff_history import apply_tariff_in_force
from service.controls.repository import get_control_status
from service.controls.tables import ModeRow
from service.db.array_codec import unpack_arrays
from service.db.prepared import Prepared
from service.forecasts.repository import ALL_TIME_S
from service.forecasts.tables import BlockRow

# The series that the planner must extrapolate once they end. The others are optional.
_REQUIRED_SERIES = ("price_per_kwh", "outdoor_temp_c", "solar_w_m2", "other_load_kw", "occupancy")
# In a large fleet, new readings may wait this long. The faults they show develop more slowly.
MAX_REFRESH_DELAY = timedelta(minutes=15)
_SELECT_LAST_MODES = Prepared(
    select(ModeRow.time, ModeRow.mode)
    .where(ModeRow.building_pk == bindparam("pk"))
    .order_by(ModeRow.time.desc())
    .limit(2)
)
_SELECT_CREATED_AT = Prepared(
    select(VersionRow.created_at).filter_by(building_pk=bindparam("pk"), number=1)
)

logger = logging.getLogger(__name__)


def is_current(snapshot: DiagnosticsSnapshot, building: BuildingRow, now: datetime) -> bool:
    snapshot_key = snapshot.revision, snapshot.read_until
    return snapshot_key == (building.revision, get_read_until(building, now)) and _has_same_control(
        snapshot, now
    )


def can_defer_refresh(snapshot: DiagnosticsSnapshot, building: BuildingRow, now: datetime) -> bool:
    """Whether only readings have changed since `snapshot`, within MAX_REFRESH_DELAY."""
    # In trial mode, a new schedule changes nothing else that is compared here.
    recent = abs(now - snapshot.checked_at) < MAX_REFRESH_DELAY and snapshot.switches_at is None
    return (
        _has_same_setup(snapshot, building)
        and _has_same_control(snapshot, now)
        and snapshot.forecast_revision == building.forecast_revision
        and (recent or is_current(snapshot, building, now))
    )


def build_snapshot(
    session: Session,
    building: BuildingRow,
    clock_now: datetime,
    previous: DiagnosticsSnapshot | None,
    *,
    diagnoses: bool = True,
) -> DiagnosticsSnapshot:
    """Unless it `diagnoses`, it reads no readings or forecasts, and copies those findings."""
    site, now = load_site(session, building), get_building_time(building, clock_now)
    reusable = previous if previous and _has_same_setup(previous, building) else None
    same_forecasts = (
        reusable if reusable and reusable.forecast_revision == building.forecast_revision else None
    )
    # `on_since` matters only if the building's plan may be overdue.
    planned = building.planned_at is not None and now - building.planned_at <= site.step
    active, switches_at = get_control_status(session, building, now)
    snapshot = DiagnosticsSnapshot(
        checked_at=now,
        revision=building.revision,
        version=building.version,
        forecast_revision=building.forecast_revision,
        control_mode=building.control_mode,
        active=active,
        switches_at=switches_at,
        read_until=get_read_until(building, now),
        timezone=site.timezone.key,
        zone_count=len(site.zone_ids),
        on_since=reusable.on_since if reusable and planned else _find_enabled_at(session, building),
        forecast_ends=same_forecasts.forecast_ends if same_forecasts else {},
        clamped_band_zones=[
            site.zone_ids[index] for index in np.flatnonzero(site.use.has_unsafe_band)
        ],
    )
    if not diagnoses:
        names = ("forecast_ends", *ZoneDiagnostics._fields) if previous else ()
        return snapshot.model_copy(update={name: getattr(previous, name) for name in names})
    try:
        if same_forecasts is None:
            priced_site = apply_tariff_in_force(session, building, site, now)
            snapshot.forecast_ends = _find_forecast_ends(session, building.pk, priced_site)
        if snapshot.read_until is not None:
            zone_findings = diagnose_zones(session, building, site, snapshot, previous)
            snapshot = snapshot.model_copy(update=zone_findings._asdict())
    except SQLAlchemyError:
        raise
    except Exception:
        # One damaged record must not hide this building's other alerts, or the fleet's.
        logger.exception("The readings and forecasts of %r could not be checked", building.id)
    return snapshot


def _has_same_setup(snapshot: DiagnosticsSnapshot, building: BuildingRow) -> bool:
    return (snapshot.version, snapshot.control_mode) == (building.version, building.control_mode)


def _has_same_control(snapshot: DiagnosticsSnapshot, now: datetime) -> bool:
    return snapshot.active is not None and (not snapshot.switches_at or now < snapshot.switches_at)


def _find_enabled_at(session: Session, building: BuildingRow) -> datetime:
    connection, values = session.connection(), {"pk": building.pk}
    latest = _SELECT_LAST_MODES.fetch_all(connection, values)
    was_off = len(latest) == 2 and latest[1].mode == "off"
    time: datetime = (
        latest[0].time if was_off else _SELECT_CREATED_AT.fetch_scalar(connection, values)
    )
    return time


def _find_forecast_ends(session: Session, building_pk: int, site: Site) -> dict[str, datetime]:
    """Return the end of each posted series that no tariff or schedule replaces."""
    names = set(_REQUIRED_SERIES)
    if not site.building.tariff.needs_posted_prices:
        names.remove("price_per_kwh")
    unscheduled = {site.zone_ids[zone] for zone in np.flatnonzero(~site.use.has_own_schedule)}
    last_blocks = select(BlockRow).where(
        BlockRow.building_pk == building_pk,
        BlockRow.end_s >= ALL_TIME_S[1],
        BlockRow.series.in_(names),
    )
    ends_s: dict[str, float] = {}
    for block in session.scalars(last_blocks):
        needed = block.zone is None or block.zone in unscheduled
        if needed and (end_s := _find_end_s(session, block)) is not None:
            # Occupancy comes from one feed, so it ends with the last zone's series.
            ends_s[block.series] = max(end_s, ends_s.get(block.series, end_s))
    return {name: from_seconds(ends_s[name]) for name in _REQUIRED_SERIES if name in ends_s}


def _find_end_s(session: Session, last_block: BlockRow) -> float | None:
    """Return the series' end, skipping trailing blocks that a withdrawal has emptied."""
    block: BlockRow | None = last_block
    while block is not None:
        if len(ends_s := unpack_arrays(block.packed)[0]["segments"][1]):
            return float(ends_s[-1])
        series_key = {"building_pk": block.building_pk, "series": block.series, "zone": block.zone}
        block = session.scalar(select(BlockRow).filter_by(**series_key, end_s=block.start_s))
    return None
