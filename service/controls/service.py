"""Creates and cancels overrides and events, and sets the mode. Each change is audited."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, delete, func, select
from sqlalchemy.orm import Session

from building_models.control.overrides import Override
from building_models.site.site import Site
from building_models.times import format_iso
from service.auth.audit_log import Actor, record_audit_entry
from service.buildings.repository import get_building_time, load_site, request_replan
from service.buildings.tables import BuildingRow
from service.buildings.validation import require_safe_band
from service.controls.repository import (
    create_trial,
    find_last_mode_change,
    find_trial,
    load_upcoming_controls,
    move_trial_start,
    select_unfinished,
)
from service.controls.schemas import (
    MAX_LEAD_TIME,
    ControlMode,
    EventRequest,
    OverrideRequest,
    StartingMode,
    serialize_terms,
)
from service.controls.tables import EventRow, ModeRow, OverrideRow, TimedRow
from service.controls.validation import (
    require_within_envelope,
    require_within_equipment,
    resolve_time,
    validate_end,
)
from service.core.errors import ConflictError, InvalidError, NotFoundError

MAX_UNFINISHED: dict[type[TimedRow], int] = {OverrideRow: 5000, EventRow: 500}
_KINDS: dict[type[TimedRow], str] = {OverrideRow: "override", EventRow: "event"}


@dataclass(frozen=True)
class Change:
    """One transaction on a locked building."""

    session: Session
    building: BuildingRow
    actor: Actor
    acted_at: datetime  # on the service's clock

    @property
    def now(self) -> datetime:
        """The building's time, to the second."""
        return get_building_time(self.building, self.acted_at.replace(microsecond=0))

    def record_audit(self, action: str, detail: dict[str, Any]) -> None:
        record_audit_entry(
            self.session, self.actor, action, self.building.id, detail, self.acted_at
        )


def add_override(change: Change, request: OverrideRequest) -> OverrideRow:
    session, building, now = change.session, change.building, change.now
    site = load_site(session, building)
    end = resolve_time(request.until, site, now)
    validate_end("until", now, end, now)
    terms: dict[str, Any] = {"zone": request.zone, "air_handler": request.air_handler}
    terms |= {"held": request.held, "start": now, "end": end}
    active_controls = load_upcoming_controls(session, building, now, now)
    require_within_equipment(site, active_controls, Override(id=0, **terms))
    require_within_envelope(site, request)
    row = OverrideRow(note=request.note, **terms)
    _insert_control(change, row)
    return row


def add_event(change: Change, request: EventRequest) -> EventRow:
    """Add an event, or return an identical unfinished one, so that a retry is idempotent."""
    now = change.now
    row = build_event(load_site(change.session, change.building), request, now)
    query = select_unfinished(EventRow, change.building, now).filter_by(
        end=row.end,
        power_cap_kw=row.power_cap_kw,
        comfort_min_c=row.comfort_min_c,
        comfort_max_c=row.comfort_max_c,
        note=row.note,
    )
    for stored in change.session.scalars(query).all():
        if max(stored.start, now) == row.start:
            return stored
    _insert_control(change, row)
    return row


def build_event(site: Site, request: EventRequest, now: datetime) -> EventRow:
    """Validate `request` and return its row, which is not stored."""
    start = max(resolve_time(request.start, site, now), now)
    end = resolve_time(request.end, site, now)
    if start > now + MAX_LEAD_TIME:
        raise InvalidError(
            f"{format_iso(start)} is more than a year after the building's time, "
            f"{format_iso(now)}.",
            remedy="Check the year, or add the event nearer its time.",
            field="start",
            code="too_far_ahead",
            params={"now": format_iso(now)},
        )
    validate_end("end", start, end, now)
    if request.comfort_c is not None:
        require_safe_band(
            request.get_submitted_name("comfort_c"), request.comfort_c, site.envelope, slice(None)
        )
    row = EventRow(start=start, end=end, power_cap_kw=request.power_cap_kw, note=request.note)
    row.comfort_min_c, row.comfort_max_c = request.comfort_c or (None, None)
    return row


def _insert_control(change: Change, row: TimedRow) -> None:
    session, table, kind = change.session, type(row), _KINDS[type(row)]
    unfinished_rows = select_unfinished(table, change.building, change.now).subquery()
    if (
        session.scalars(select(func.count()).select_from(unfinished_rows)).one()
        >= MAX_UNFINISHED[table]
    ):
        raise ConflictError(
            f"The building already has {MAX_UNFINISHED[table]:,} {kind}s that have not ended.",
            remedy="Cancel some of them first.",
        )
    row.building_pk, row.revision = change.building.pk, request_replan(change.building)
    session.add(row)
    session.flush()
    change.record_audit(f"{kind}.create", serialize_terms(row))


def cancel_matching(change: Change, table: type[TimedRow], *filters: ColumnElement[bool]) -> None:
    """Cancel the unfinished rows that match `filters`. The rows are retained."""
    query = select_unfinished(table, change.building, change.now).where(*filters)
    for row in change.session.scalars(query).all():
        row.cancelled_at, row.cancelled_revision = change.now, request_replan(change.building)
        change.record_audit(f"{_KINDS[table]}.cancel", serialize_terms(row))


def cancel_by_id(change: Change, table: type[TimedRow], row_id: int) -> None:
    row, kind = change.session.get(table, row_id), _KINDS[table]
    if row is None or row.building_pk != change.building.pk:
        raise NotFoundError(
            f"The building {change.building.id!r} has no {kind} {row_id}.",
            remedy=f"Take an id from the building's list of {kind}s.",
            field=f"{kind}_id",
        )
    cancel_matching(change, table, table.id == row_id)


def set_mode(
    change: Change, mode: ControlMode, *, new_trial: bool = False, seed: int | None = None
) -> None:
    session, building = change.session, change.building
    time = get_building_time(building, change.acted_at)
    detail: dict[str, Any] = {"from": building.control_mode, "to": mode}
    trial = None
    if mode == ControlMode.TRIAL:
        trial = find_trial(session, building)
        if trial is None or new_trial:
            trial, new_trial = create_trial(session, building, time, seed), True
        elif seed not in (None, trial.seed):
            raise ConflictError(
                f"The building's trial already has a schedule, drawn with the seed {trial.seed}.",
                remedy="Leave out the seed to go on with it, or add `new_trial: true`.",
                field="seed",
            )
        detail["trial"] = trial.number
    if mode == building.control_mode and not new_trial:
        return
    change.record_audit("mode.set", detail)
    # If the clock was set back, the last row must still be the current mode.
    session.execute(delete(ModeRow).where(ModeRow.building_pk == building.pk, ModeRow.time >= time))
    number = trial.number if trial else None
    session.add(ModeRow(building_pk=building.pk, time=time, mode=mode, trial_number=number))
    building.control_mode = mode
    if mode == ControlMode.OFF:  # No scheduled run will come to clear these.
        building.failures_in_a_row, building.last_failure = 0, None
    request_replan(building)


def require_mode(building: BuildingRow, expected: list[ControlMode] | None) -> None:
    """Raise ConflictError unless the building's mode is in `expected`. None allows any."""
    if expected is not None and building.control_mode not in expected:
        raise ConflictError(
            f"The mode is now {building.control_mode}, so it was not changed.",
            remedy="Check why it was set, and ask again if you still need to.",
            field="if_mode",
            code="mode_changed",
            params={"mode": building.control_mode},
        )


def set_initial_mode(change: Change, mode: StartingMode) -> None:
    """Set the mode of a just-saved building, if this is its first version."""
    if change.building.version == 1:
        set_mode(change, ControlMode(mode))


def start_simulated_clock(session: Session, building: BuildingRow, now: datetime) -> None:
    """Move the last mode change, which was dated by the real clock, to the first reading's time."""
    if (last := find_last_mode_change(session, building)) is None:
        return
    earlier = delete(ModeRow).where(ModeRow.building_pk == building.pk, ModeRow.time < last.time)
    session.execute(earlier)
    last.time = now
    move_trial_start(session, building, now)
