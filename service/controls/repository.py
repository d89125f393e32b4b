"""Loads overrides, events and modes, and stores and reads trial schedules."""

import secrets
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import count
from typing import NamedTuple
from zoneinfo import ZoneInfo

from sqlalchemy import Select, bindparam, func, or_, select, union_all
from sqlalchemy.orm import Session

from building_models.accounting import Day
from building_models.accounting.trial_schedule import (
    BLOCK_DAYS,
    ScheduledDay,
    generate_block_schedule,
)
from building_models.control.overrides import NO_CONTROLS, Controls, Event, Override, Span
from service.buildings.repository import load_site
from service.buildings.tables import BuildingRow
from service.controls.schemas import ControlMode
from service.controls.tables import EventRow, ModeRow, OverrideRow, TimedRow, TrialRow
from service.db.prepared import Prepared

# Three years, after which the schedule repeats. It is a whole number of balanced rounds.
STORED_DAYS = 26 * 14 * BLOCK_DAYS
_DAY = timedelta(days=1)

# An open-ended span extends this far past the requested range.
_OPEN_SPAN_MARGIN = timedelta(days=1)
_IS_FOR_BUILDING = ModeRow.building_pk == bindparam("pk")
_SELECT_LAST_MODE = select(ModeRow).where(_IS_FOR_BUILDING).order_by(ModeRow.time.desc()).limit(1)
_START = bindparam("start", type_=ModeRow.time.type)
_LAST_CHANGE_BY_START = (
    select(func.max(ModeRow.time)).where(_IS_FOR_BUILDING, ModeRow.time <= _START).scalar_subquery()
)
_SELECT_MODES = Prepared(
    select(ModeRow.time, ModeRow.mode, ModeRow.trial_number)
    .where(_IS_FOR_BUILDING, ModeRow.time >= func.coalesce(_LAST_CHANGE_BY_START, _START))
    .where(ModeRow.time <= bindparam("end"))
    .order_by(ModeRow.time)
)

# Limits overrides and events, so that the index on `end` bounds a search on both sides.
MAX_CONTROL_DURATION = timedelta(days=31)

_SELECT_ANY_CONTROL = Prepared(
    union_all(
        *(
            select(table.id).where(
                table.building_pk == bindparam("pk"), table.end > bindparam("after")
            )
            for table in (OverrideRow, EventRow)
        )
    ).limit(1)
)


@dataclass(frozen=True)
class Trial:
    number: int
    seed: int
    drawn_at: datetime
    timezone: ZoneInfo
    first_day: date
    block_days: int
    letters: str  # as in `TrialRow.days`

    def get_scheduled_day(self, day: date) -> ScheduledDay:
        """Return the assignment of `day`. The partial day of the draw is washout for the first."""
        index = (day - self.first_day).days
        letter = self.letters[0].lower() if index == -1 else self.letters[index % len(self.letters)]
        return ScheduledDay(day, letter in "Zz", index // self.block_days, letter.islower())

    def get_day_at(self, time: datetime) -> ScheduledDay:
        return self.get_scheduled_day(time.astimezone(self.timezone).date())

    def find_next_switch(self, after: datetime) -> datetime:
        today = self.get_day_at(after)
        later_days = (self.get_scheduled_day(today.day + offset * _DAY) for offset in count(1))
        return Day.from_date(
            next(day.day for day in later_days if day.on != today.on), self.timezone
        ).start

    def list_off_spans(self, start: datetime, end: datetime) -> list[Span]:
        """Return the spans within [start, end) in which the BMS is in control."""
        spans = []
        while start < end:
            until = min(self.find_next_switch(start), end)
            if not self.get_day_at(start).on:
                spans.append(Span(start=start, end=until))
            start = until
        return spans


def find_trial(session: Session, building: BuildingRow, number: int | None = None) -> Trial | None:
    """Return trial `number`, by default the latest, or None."""
    row = _find_trial_row(session, building, number)
    return _decode_trial(row) if row else None


def create_trial(session: Session, building: BuildingRow, now: datetime, seed: int | None) -> Trial:
    """Draw and store a new trial schedule. The building must be locked."""
    last, timezone = _find_trial_row(session, building, None), load_site(session, building).timezone
    seed = secrets.randbits(32) if seed is None else seed
    first_day = _get_first_whole_day(now, timezone)
    row = TrialRow(
        building_pk=building.pk,
        number=last.number + 1 if last else 1,
        drawn_at=now,
        seed=seed,
        timezone=timezone.key,
        first_day=first_day,
        block_days=BLOCK_DAYS,
        days="".join(map(_encode_day, generate_block_schedule(seed, first_day, STORED_DAYS))),
    )
    session.add(row)
    return _decode_trial(row)


def move_trial_start(session: Session, building: BuildingRow, now: datetime) -> None:
    """Shift the latest trial, if any, as if it had been drawn at `now`."""
    if row := _find_trial_row(session, building, None):
        row.drawn_at, row.first_day = now, _get_first_whole_day(now, ZoneInfo(row.timezone))


def _find_trial_row(session: Session, building: BuildingRow, number: int | None) -> TrialRow | None:
    query = select(TrialRow).where(TrialRow.building_pk == building.pk)
    if number is not None:
        query = query.where(TrialRow.number == number)
    return session.scalar(query.order_by(TrialRow.number.desc()).limit(1))


def _decode_trial(row: TrialRow) -> Trial:
    zone = ZoneInfo(row.timezone)
    return Trial(row.number, row.seed, row.drawn_at, zone, row.first_day, row.block_days, row.days)


def _encode_day(day: ScheduledDay) -> str:
    letter = "Z" if day.on else "B"
    return letter.lower() if day.carry_over else letter


def _get_first_whole_day(now: datetime, timezone: ZoneInfo) -> date:
    today = now.astimezone(timezone).date()
    return today if Day.from_date(today, timezone).start == now else today + _DAY


class ControlStatus(NamedTuple):
    active: bool  # whether the BMS is to follow the setpoints
    until: datetime | None = None  # when a trial next switches


class ModePeriod(NamedTuple):
    """A period in one mode and, in `trial` mode, of one trial."""

    span: Span
    mode: str
    trial_number: int | None


def get_control_status(session: Session, building: BuildingRow, now: datetime) -> ControlStatus:
    """Use the current mode, regardless of the timestamp at which it was set."""
    if building.control_mode != ControlMode.TRIAL:
        return ControlStatus(building.control_mode == ControlMode.ACTIVE)
    trial = _require_trial(session, building, None)
    return ControlStatus(trial.get_day_at(now).on, trial.find_next_switch(now))


def load_standby_spans(
    session: Session, building: BuildingRow, start: datetime, end: datetime
) -> tuple[Span, ...]:
    """Return the spans from `start` to `end` in which the BMS runs its own control."""
    spans: list[Span] = []
    for span, mode, number in load_mode_periods(session, building, start, end):
        if mode == ControlMode.TRIAL:
            since = max(span.start, start - _OPEN_SPAN_MARGIN)
            spans += _require_trial(session, building, number).list_off_spans(since, span.end)
        elif mode != ControlMode.ACTIVE:
            spans.append(span)
    return tuple(spans)


def load_mode_periods(
    session: Session, building: BuildingRow, start: datetime, end: datetime
) -> list[ModePeriod]:
    """Return the periods that overlap the range, oldest first. Earlier times count as active."""
    span = {"pk": building.pk, "start": start, "end": max(start, end)}
    rows = _SELECT_MODES.fetch_all(session.connection(), span)
    ends = [row.time for row in rows[1:]] + [end + _OPEN_SPAN_MARGIN]
    return [
        ModePeriod(Span(start=row.time, end=until), row.mode, row.trial_number)
        for row, until in zip(rows, ends, strict=False)
    ]


def find_last_mode_change(session: Session, building: BuildingRow) -> ModeRow | None:
    return session.scalar(_SELECT_LAST_MODE, {"pk": building.pk})


def _require_trial(session: Session, building: BuildingRow, number: int | None) -> Trial:
    trial = find_trial(session, building, number)
    assert trial is not None  # It is stored with the change of mode.
    return trial


def has_controls_after(session: Session, building: BuildingRow, after: datetime) -> bool:
    """Return whether an override or event ends after `after`. Usually none does, saving queries."""
    values = {"pk": building.pk, "after": after}
    return bool(_SELECT_ANY_CONTROL.fetch_all(session.connection(), values))


def load_controls(
    session: Session, building: BuildingRow, start: datetime, end: datetime
) -> Controls:
    """Return the controls in force from `start` to `end`, truncated at their cancellation."""
    if not has_controls_after(session, building, start):
        return Controls((), (), load_standby_spans(session, building, start, end))
    overrides = session.scalars(select_overlapping(OverrideRow, building, start, end))
    events = session.scalars(select_overlapping(EventRow, building, start, end))
    return Controls(
        tuple(
            _decode_override(row, row.start, row.cancelled_at)
            for row in overrides
            if _was_in_force(row, start)
        ),
        tuple(decode_event(row, row.cancelled_at) for row in events if _was_in_force(row, start)),
        load_standby_spans(session, building, start, end),
    )


def load_upcoming_controls(
    session: Session,
    building: BuildingRow,
    now: datetime,
    end: datetime,
    revision: int | None = None,
) -> Controls:
    """Return the controls for a plan or poll at `now`, as of `revision` (default: the latest).

    Creation and cancellation are compared by revision, since servers' clocks may differ.
    """
    if not has_controls_after(session, building, now):
        return NO_CONTROLS
    revision = building.revision if revision is None else revision

    def select_active[Timed: TimedRow](table: type[Timed]) -> Select[Timed]:
        is_not_cancelled = or_(
            table.cancelled_revision.is_(None), table.cancelled_revision > revision
        )
        query = select_overlapping(table, building, now, None).where(
            table.end <= end + MAX_CONTROL_DURATION
        )
        return query.where(table.revision <= revision, is_not_cancelled)

    overrides = session.scalars(select_active(OverrideRow))
    events = session.scalars(select_active(EventRow).where(EventRow.start < end))
    return Controls(
        tuple(_decode_override(row, min(row.start, now), None) for row in overrides),
        tuple(decode_event(row, None) for row in events),
    )


def select_overlapping[Timed: TimedRow](
    table: type[Timed], building: BuildingRow, start: datetime | None, end: datetime | None
) -> Select[Timed]:
    """Select the rows that overlap the range, including cancelled ones, oldest first."""
    query = select(table).where(table.building_pk == building.pk).order_by(table.id)
    if start is not None:
        query = query.where(table.end > start)
    if end is not None:
        query = query.where(table.start <= end, table.end <= end + MAX_CONTROL_DURATION)
    return query


def select_unfinished[Timed: TimedRow](
    table: type[Timed], building: BuildingRow, now: datetime
) -> Select[Timed]:
    """Select the rows that are in force or scheduled."""
    return select_overlapping(table, building, now, None).where(table.cancelled_at.is_(None))


def _was_in_force(row: TimedRow, since: datetime) -> bool:
    return row.cancelled_at is None or row.cancelled_at > max(row.start, since)


def _decode_override(row: OverrideRow, start: datetime, cancelled_at: datetime | None) -> Override:
    return Override(
        id=row.id,
        start=start,
        end=cancelled_at or row.end,
        zone=row.zone,
        air_handler=row.air_handler,
        held=row.held,
    )


def decode_event(row: EventRow, cancelled_at: datetime | None = None) -> Event:
    low_c, high_c = row.comfort_min_c, row.comfort_max_c
    return Event(
        id=row.id,
        start=row.start,
        end=cancelled_at or row.end,
        power_cap_kw=row.power_cap_kw,
        comfort_c=None if low_c is None or high_c is None else (low_c, high_c),
    )
