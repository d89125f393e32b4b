"""Examines a building's new readings for faults, reviews faults, and charts their evidence."""

import logging
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from math import ceil
from typing import Literal

import numpy as np
from sqlalchemy.orm import Session

from building_models.diagnostics import (
    LEAD_IN,
    MAX_HISTORY_DAYS,
    DayEvidence,
    Fault,
    diagnose_faults,
    summarize_days,
)
from building_models.measurements.readings import MAX_AVERAGING_INTERVAL, get_sensor_ids
from building_models.site.site import Site
from building_models.times import Grid, from_seconds, to_utc
from service.alerts.repository import load_sent_setpoints
from service.alerts.schemas import Acknowledgement
from service.auth.audit_log import record_audit_entry
from service.buildings.repository import (
    find_building,
    find_building_or_none,
    get_last_reading_time,
    load_site,
)
from service.buildings.tables import BuildingRow
from service.buildings.tariff_history import apply_tariff_in_force
from service.calibrations.repository import load_calibrated_site
from service.context import Context
from service.core.errors import ConflictError, UnavailableError
from service.core.roles import ApiKey
from service.faults import repository
from service.faults.schemas import FaultChart, FaultDocument, FaultSeries, encode_fault
from service.faults.spans import Spans, merge_spans
from service.faults.tables import ExaminationRow
from service.forecasts.repository import load_forecasts
from service.jobs.job import RunCancelledError
from service.jobs.leases import Lease
from service.measurements.repository import (
    find_first_reading_time,
    find_start_of_logged_days,
    stream_readings,
)
from service.reports.timeline_inputs import MeasuredSeries

JOB_NAME = "examine_faults"
BATCH_DAYS = 28
MAX_CHART_SPAN, MAX_CHART_POINTS = timedelta(days=14), 700
_CHART_STEP = timedelta(minutes=5)
_DAY, _EPOCH = timedelta(days=1), from_seconds(0)

logger = logging.getLogger(__name__)


def try_examination(context: Context, building_id: str) -> bool:
    """Examine the building under the job's lease. Return False if another run holds it."""
    lease = Lease(JOB_NAME, building_id)
    with lease.hold(context) as is_held:
        if is_held:
            try:
                examine_building(context, building_id)
            finally:
                with context.database.write() as session:
                    lease.release(session)
    return is_held


def examine_building(context: Context, building_id: str) -> None:
    """Summarize the days whose inputs changed, and update the faults. The caller holds the lease.

    Raises UnavailableError once a failure has been stored.
    """
    if (claim := _claim_spans(context, building_id)) is None:
        return
    try:
        _examine_spans(context, *claim)
    except RunCancelledError:
        pass  # The spans stay claimed, so the next run repeats them.
    except Exception as error:
        logger.exception("Examining %r for faults failed", building_id)
        cause = f"An internal error ({type(error).__name__}). The service's log has the details."
        store_failure(context, building_id, cause)
        raise UnavailableError(cause, remedy="It is retried in an hour.") from error


def store_failure(context: Context, building_id: str, cause: str) -> None:
    with context.database.write() as session:
        building = find_building_or_none(session, building_id, lock=True)
        if building and (examination := session.get(ExaminationRow, building.pk)):
            examination.failure = cause


def _claim_spans(context: Context, building_id: str) -> tuple[BuildingRow, Spans] | None:
    """Move the unexamined spans to the examination's row. Later posts then start new ones."""
    with context.database.write() as session:
        if (building := find_building_or_none(session, building_id, lock=True)) is None:
            return None
        examination, now = session.get(ExaminationRow, building.pk), context.clock()
        if not repository.is_pending(building, examination):
            return None
        is_current = repository.has_current_model(building, examination)
        spans = merge_spans(
            building.unexamined_spans_s, examination.claimed_spans_s if examination else None
        )
        if not is_current:
            end = get_last_reading_time(building, now)
            start = _find_history_start(session, building, end) + MAX_AVERAGING_INTERVAL
            spans = merge_spans(spans, [[start.timestamp(), end.timestamp()]])
        if examination is None:
            session.add(examination := ExaminationRow(building_pk=building.pk, skipped_checks=[]))
        examination.digest, examination.fit_digest = building.digest, building.fit_digest
        examination.started_at, examination.claimed_spans_s = now, spans
        building.unexamined_spans_s = None
    return building, spans


def _find_history_start(session: Session, building: BuildingRow, end: datetime) -> datetime:
    """Return the start of the days whose evidence is stored. Days with no readings do not count."""
    return find_start_of_logged_days(session, building.pk, MAX_HISTORY_DAYS, (_EPOCH, end))


def _examine_spans(context: Context, building: BuildingRow, spans: Spans) -> None:
    end = get_last_reading_time(building, context.clock())
    with context.database.read() as session:
        site = apply_tariff_in_force(
            session, building, load_calibrated_site(session, building), end
        )
        oldest = end - (MAX_HISTORY_DAYS - 1) * _DAY
        if spans[0][0] < oldest.timestamp():
            oldest = _find_history_start(session, building, end)
    for first_s, last_s in spans:
        # A reading affects the interval that it averages, and the lead-in of later days.
        first = from_seconds(max(first_s, 0)) - MAX_AVERAGING_INTERVAL
        last = from_seconds(last_s) + LEAD_IN
        for day_span, days in _summarize_span(
            context, building, site, (first, last), (oldest, end)
        ):
            with context.database.write() as session:
                _lock_building(context, session, building)
                repository.replace_days(session, building.pk, day_span, days)
    with context.database.read() as session:
        days = repository.load_days(session, building.pk)
        open_rows = repository.load_fault_rows(session, building.pk, None)
    # Until evidence has expired, a fault that `days` do not show has lost its readings.
    has_expired = len(days) == MAX_HISTORY_DAYS
    open_faults = [Fault.model_validate(row.document) for row in open_rows if has_expired]
    start = _get_day_start(site, days[0].day) if has_expired else _EPOCH
    if has_expired and (first := from_seconds(max(spans[0][0], 0))) < start:
        open_faults = _replay_history(context, building, site, (first, start), days, open_faults)
    diagnosis = diagnose_faults(site, days, open_faults)
    with context.database.write() as session:
        locked = _lock_building(context, session, building)
        currency = site.building.tariff.currency
        repository.reconcile_faults(session, locked, diagnosis.faults, currency, (start, end))
        examination = session.get_one(ExaminationRow, building.pk)
        examination.claimed_spans_s = examination.failure = None
        examination.examined_until = end if days else None
        examination.skipped_checks = [check._asdict() for check in diagnosis.skipped]


def _replay_history(
    context: Context,
    building: BuildingRow,
    site: Site,
    span: tuple[datetime, datetime],
    stored_days: list[DayEvidence],
    open_faults: list[Fault],
) -> list[Fault]:
    """Examine `span`, which precedes `stored_days`, and return the faults that are still open."""
    faults = [fault for fault in open_faults if fault.since < span[0]]
    window: list[DayEvidence] = []
    for _, days in _summarize_span(context, building, site, span, span):
        if context.stopping.is_set():
            raise RunCancelledError
        window = window[-BATCH_DAYS:] + [day for day in days if day.day < stored_days[0].day]
        faults = [f for f in diagnose_faults(site, window, faults).faults if not f.repaired_at]
    return faults


def _lock_building(context: Context, session: Session, snapshot: BuildingRow) -> BuildingRow:
    """Raise RunCancelledError if the building was deleted or the process is stopping."""
    building = session.get(BuildingRow, snapshot.pk, with_for_update=True)
    if building is None or context.stopping.is_set():
        raise RunCancelledError
    return building


def _summarize_span(
    context: Context,
    building: BuildingRow,
    site: Site,
    span: tuple[datetime, datetime],
    history: tuple[datetime, datetime],
) -> Iterator[tuple[tuple[date, date], list[DayEvidence]]]:
    """Yield ranges of local days that cover `span`, with their evidence from within `history`."""
    next_day, last_day = (moment.astimezone(site.timezone).date() for moment in span)
    while next_day <= last_day:
        since = _get_day_start(site, max(next_day, history[0].astimezone(site.timezone).date()))
        with context.database.read() as session:
            first_read_at = find_first_reading_time(session, building.pk, since)
            if first_read_at is None or first_read_at >= _get_day_start(site, last_day + _DAY):
                break
            first_day = first_read_at.astimezone(site.timezone).date()
            batch_last_day = min(first_day + (BATCH_DAYS - 1) * _DAY, last_day)
            start = _get_day_start(site, first_day) - LEAD_IN
            end = min(
                _get_day_start(site, batch_last_day + _DAY) + MAX_AVERAGING_INTERVAL, history[1]
            )
            posted = load_forecasts(session, building, start, end)
            sent_setpoints = load_sent_setpoints(session, building, site, start, end)
        readings = stream_readings(context.database, building.pk, site, (start, end))
        days = summarize_days(site, readings, posted, first_day, sent_setpoints)
        yield (next_day, batch_last_day), [day for day in days if day.day <= batch_last_day]
        next_day = batch_last_day + _DAY
    if next_day <= last_day:
        yield (next_day, last_day), []


def _get_day_start(site: Site, day: date) -> datetime:
    return to_utc(datetime.combine(day, time()), site.timezone)


def review_fault(
    context: Context,
    caller: ApiKey,
    building_id: str,
    fault_id: int,
    column: Literal["acknowledgement", "dismissal"],
    note: str | None,
) -> FaultDocument:
    """Set the review `column`, or with no `note` remove it, and record that in the audit log."""
    with context.database.write() as session:
        building, now = find_building(session, building_id, lock=True), context.clock()
        row = repository.find_fault(session, building, fault_id)
        if row.closed_at:
            raise ConflictError(
                f"Fault {fault_id} has closed.", remedy="Nothing needs doing.", field="fault_id"
            )
        if note is not None or getattr(row, column):
            review = (
                None
                if note is None
                else Acknowledgement(note=note, by=caller.name or caller.id, time=now)
            )
            setattr(row, column, review and review.model_dump(mode="json"))
            verb = (
                "acknowledge" if column == "acknowledgement" else "dismiss" if review else "restore"
            )
            detail = {name: row.document[name] for name in ("kind", "zone", "air_handler")}
            detail |= {"fault_id": fault_id, "note": note}
            record_audit_entry(session, caller, f"fault.{verb}", building_id, detail, now)
            session.flush()
            repository.publish_open_faults(session, building)
        return encode_fault(row, building_id)


def build_fault_chart(building_id: str, fault_id: int, context: Context) -> FaultChart:
    with context.database.read() as session:
        building = find_building(session, building_id)
        row, site = repository.find_fault(session, building, fault_id), load_site(session, building)
    evidence = Fault.model_validate(row.document).evidence
    start = max(evidence.start, evidence.end - MAX_CHART_SPAN)
    step = _CHART_STEP * max(ceil((evidence.end - start) / _CHART_STEP / MAX_CHART_POINTS), 1)
    step = max(step, min(site.step, 3 * _CHART_STEP))
    grid = Grid.from_time(start, step, max(ceil((evidence.end - start) / step), 1))
    span = start - MAX_AVERAGING_INTERVAL, evidence.end + MAX_AVERAGING_INTERVAL
    measured = MeasuredSeries(
        site, grid, stream_readings(context.database, building.pk, site, span)
    )
    series = []
    for point in evidence.points:
        ids = get_sensor_ids(site, point.field)
        if (point.id or "") in ids:
            values = measured[point.field][ids.index(point.id or "")].round(4)
            if not np.isnan(values).all():
                known = [None if np.isnan(value) else value for value in values.tolist()]
                series.append(FaultSeries(field=point.field, id=point.id, values=known))
    step_minutes = step // timedelta(minutes=1)
    return FaultChart(start=grid.get_step_start(0), step_minutes=step_minutes, series=series)
