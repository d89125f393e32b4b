"""Runs calibrations, reports their status, and loads the past data that they use."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from operator import attrgetter
from typing import Any
from urllib.parse import quote

from sqlalchemy import update
from sqlalchemy.orm import Session

from building_models.calibration import Calibration, TooLittleData, calibrate
from building_models.calibration.verdicts import FitVerdict, downgrade_faulty_zones, grade_fit
from building_models.forecasts.posted import ForecastSeries, get_forecast_window
from building_models.measurements.measured_series import build_measured_series, overlay_series
from building_models.measurements.readings import Reading
from building_models.site.site import Site
from service.alerts.repository import load_sent_setpoints
from service.auth.audit_log import AuditOrigin, record_audit_entry
from service.buildings.repository import find_building, get_last_reading_time, load_site
from service.buildings.tables import BuildingRow
from service.calibrations.repository import (
    INTERRUPTED_OUTCOME,
    activate_calibration,
    find_calibration,
    is_abandoned,
    load_calibrated_site,
    make_too_little_data_error,
)
from service.calibrations.schemas import CalibrationDocument, CalibrationSummary, DayAheadError
from service.calibrations.tables import (
    UNFINISHED,
    CalibrationRow,
    CalibrationStatus,
    RequestedRange,
)
from service.context import Context
from service.core.errors import InvalidError, UnavailableError
from service.db.array_codec import pack_arrays
from service.db.database import Database
from service.faults.repository import load_fault_titles, load_faulty_spans
from service.faults.service import try_examination
from service.forecasts.repository import load_forecasts
from service.http.parameters import convert_range_to_utc
from service.jobs.job import RunCancelledError, create_progress_callback
from service.measurements.repository import (
    find_last_zone_reading_time,
    find_start_of_logged_days,
    stream_readings,
)

logger = logging.getLogger(__name__)

_MAX_DAYS, _LOOKBACK = 42, timedelta(days=126)

STATUS_POLL_INTERVAL_S = 0.2


def run_calibration(context: Context, calibration_id: int) -> None:
    """Run a queued calibration and store its outcome. Idempotent.

    Raises UnavailableError after storing an internal error.
    """
    if (started := _mark_running(context, calibration_id)) is None:
        return
    building, (start, end) = started
    latest = get_last_reading_time(building, context.clock())
    end = min(latest, end or (start + _LOOKBACK if start else latest))
    progress = create_progress_callback(
        context, lambda share: _update_if_running(context, calibration_id, progress=share)
    )
    try:
        result = _fit_model(context, building, start, end, progress)
        _store_result(context, calibration_id, building, end, result)
    except TooLittleData as error:
        status = CalibrationStatus.TOO_LITTLE_DATA
        outcome = "There is too little data to calibrate."
        finish_without_fit(context, calibration_id, status, outcome, error.missing)
    except RunCancelledError:
        finish_without_fit(
            context, calibration_id, CalibrationStatus.INTERRUPTED, INTERRUPTED_OUTCOME
        )
    except Exception as error:
        logger.exception("Calibrating %r failed", building.id)
        outcome = f"It met an internal error ({type(error).__name__}). The log has the details."
        finish_without_fit(context, calibration_id, CalibrationStatus.FAILED, outcome)
        raise UnavailableError(outcome, remedy="Try again.") from error


def validate_range(
    session: Session, building: BuildingRow, requested: RequestedRange
) -> RequestedRange:
    """Return `requested` in UTC. Raises InvalidError if it is reversed or too long."""
    start, end = convert_range_to_utc(*requested, load_site(session, building).timezone)
    if start and end and (end - start).days > _LOOKBACK.days:
        raise InvalidError(
            f"The range is {(end - start).days} days long, and the limit is {_LOOKBACK.days}.",
            remedy="Calibrate one season at a time. Each fit pools the adopted ones before it.",
            field="end",
        )
    return start, end


def find_calibration_span(
    session: Session, building: BuildingRow, end: datetime
) -> tuple[datetime, datetime]:
    """Return the range that a calibration uses, which stops at the last zone reading by `end`."""
    end = find_last_zone_reading_time(session, building.pk, end)
    return find_start_of_logged_days(session, building.pk, _MAX_DAYS, (end - _LOOKBACK, end)), end


def _mark_running(
    context: Context, calibration_id: int
) -> tuple[BuildingRow, RequestedRange] | None:
    """Mark a queued run as running and return its building and range; None if it is not queued."""
    with _lock_calibration(context, calibration_id, CalibrationStatus.QUEUED) as locked:
        if locked is None:
            return None
        _, building, row = locked
        row.status, row.building_version = CalibrationStatus.RUNNING, building.version
        return building, (row.requested_start, row.requested_end)


def _fit_model(
    context: Context,
    building: BuildingRow,
    start: datetime | None,
    end: datetime,
    progress: Callable[[float], None],
) -> Calibration:
    # A failed examination is stored, and the fit then uses the faults that were already known.
    with suppress(UnavailableError):
        while not try_examination(context, building.id):
            progress(0)
            time.sleep(STATUS_POLL_INTERVAL_S)
    with context.database.read() as session:
        default_start, end = find_calibration_span(session, building, end)
        if start and start >= end:
            raise TooLittleData(["No zone temperature is stored between start and end."])
        span = start or default_start, end
        base_site, calibrated_site = (
            load_site(session, building),
            load_calibrated_site(session, building),
        )
        posted = load_forecasts(session, building, *span)
        sent_setpoints = load_sent_setpoints(session, building, base_site, *span)
        faulty_spans = load_faulty_spans(session, building.pk, span[0])

    def iter_readings() -> Iterator[Reading]:
        for reading in stream_readings(context.database, building.pk, base_site, span):
            progress(0)
            yield reading

    return calibrate(
        base_site,
        calibrated_site,
        iter_readings(),
        posted,
        span,
        progress,
        sent_setpoints,
        faulty_spans,
    )


def _store_result(
    context: Context, calibration_id: int, initial: BuildingRow, end: datetime, result: Calibration
) -> None:
    packed = pack_arrays(*result.fit.to_parts())
    with _lock_calibration(context, calibration_id, CalibrationStatus.RUNNING) as locked:
        if locked is None:
            return
        session, building, row = locked
        reason = _get_rejection_reason(session, building, initial, result)
        row.status, row.progress, row.read_until = CalibrationStatus.DONE, 1.0, end
        row.report, row.packed_fit = result.report, packed
        row.day_ahead_error_k = result.report["day_ahead_error_k"]
        row.adopted = reason is None
        row.outcome = reason or "Adopted: it beats the model in use on the held-out days."
        if row.adopted:
            detail = {"calibration_id": row.id, "previous_calibration_id": building.calibration_id}
            record_audit_entry(
                session, AuditOrigin.SERVICE, "calibration.adopt", building.id, detail, row.alive_at
            )
            activate_calibration(session, building, row.id)
    logger.info("Calibration %d of %r. %s", calibration_id, initial.id, row.outcome)


def _get_rejection_reason(
    session: Session, building: BuildingRow, initial: BuildingRow, result: Calibration
) -> str | None:
    """Return why the fit must not be adopted, or None."""
    if not result.better:
        return "Not adopted: it does not beat the model in use on the held-out days."
    get_model_identity = attrgetter("digest", "calibration_id", "pinned_at")
    if get_model_identity(building) != get_model_identity(initial):
        return "Not adopted: the building or the choice of its model changed during the run."
    if building.pinned_at is not None:
        return "Not adopted: it beats the model in use, but an operator has pinned that one."
    is_poor = result.report["verdict"] == FitVerdict.POOR
    if is_poor and building.control_mode != "shadow" and building.calibration_id is not None:
        active_report = _get_graded_report(session.get_one(CalibrationRow, building.calibration_id))
        if active_report and active_report["verdict"] != FitVerdict.POOR:
            return "Not adopted: it is poor, and the fit that controls the building is not."
    return None


def finish_without_fit(
    context: Context,
    calibration_id: int,
    status: CalibrationStatus,
    outcome: str,
    missing: Sequence[str] = (),
) -> None:
    _update_if_running(context, calibration_id, status=status, outcome=outcome, missing=[*missing])


def _update_if_running(context: Context, calibration_id: int, **columns: object) -> bool:
    """Return False if the run has ended, was replaced, or was deleted with its building."""
    running = update(CalibrationRow).filter_by(id=calibration_id, status=CalibrationStatus.RUNNING)
    with context.database.write() as session:
        statement = running.values(alive_at=context.clock(), **columns)
        return session.connection().execute(statement).rowcount == 1


@contextmanager
def _lock_calibration(
    context: Context, calibration_id: int, status: CalibrationStatus
) -> Iterator[tuple[Session, BuildingRow, CalibrationRow] | None]:
    """Lock the building, then the run, as every writer does. Yield None unless it has `status`."""
    with context.database.write() as session:
        row = session.get(CalibrationRow, calibration_id)
        building = session.get(BuildingRow, row.building_pk, with_for_update=True) if row else None
        if row and building:
            session.refresh(row, with_for_update=True)
            if row.status == status:
                row.alive_at = context.clock()
                yield session, building, row
                return
        yield None


def summarize_calibration(
    building: BuildingRow, row: CalibrationRow, now: datetime
) -> CalibrationSummary:
    abandoned = is_abandoned(row, now)
    status = CalibrationStatus.INTERRUPTED if abandoned else CalibrationStatus(row.status)
    errors, (verdict, next_step) = row.day_ahead_error_k, _get_verdict(row)
    return CalibrationSummary(
        id=row.id,
        link=f"/v1/buildings/{quote(building.id, safe='')}/calibrations/{row.id}",
        status=status,
        progress=round(row.progress, 3),
        scheduled=row.scheduled,
        created_at=row.created_at,
        ended_at=None if status in UNFINISHED else row.alive_at,
        building_version=row.building_version,
        adopted=row.adopted,
        in_use=row.id == building.calibration_id,
        outcome=INTERRUPTED_OUTCOME if abandoned else row.outcome,
        verdict=verdict,
        next_step=next_step,
        missing=row.missing,
        day_ahead_error_k=DayAheadError.model_validate(errors) if errors else None,
    )


def _get_verdict(row: CalibrationRow) -> tuple[FitVerdict | None, str | None]:
    if row.status == CalibrationStatus.TOO_LITTLE_DATA:
        return FitVerdict.NOT_FITTED, " ".join(row.missing)
    if row.verdict is not None:
        return FitVerdict(row.verdict), row.next_step
    if row.status == CalibrationStatus.DONE and (report := _get_graded_report(row)):
        return FitVerdict(report["verdict"]), report["next_step"]
    return None, None


def _get_graded_report(row: CalibrationRow) -> dict[str, Any] | None:
    """Return the report. One stored without verdicts is graded from its errors alone."""
    return row.report if row.report is None or "verdict" in row.report else grade_fit(row.report)


def read_calibration(
    context: Context, building_id: str, calibration_id: int
) -> CalibrationDocument:
    with context.database.read() as session:
        building = find_building(session, building_id)
        row = find_calibration(session, building, calibration_id)
        fault_titles = load_fault_titles(session, building.pk) if row.report else {}
    fields = dict(summarize_calibration(building, row, context.clock()))
    if (report := _get_graded_report(row)) and fault_titles:
        report = downgrade_faulty_zones(report, fault_titles)
        fields |= {name: report[name] for name in ("verdict", "next_step")}
    return CalibrationDocument(**fields, report=report)


def require_fit(document: CalibrationDocument) -> CalibrationDocument:
    """Return a finished calibration, or raise if it produced no fit."""
    if document.status == CalibrationStatus.TOO_LITTLE_DATA:
        raise make_too_little_data_error(document.missing)
    if document.status != CalibrationStatus.DONE:
        raise UnavailableError(
            f"Calibration {document.id} gave no fit. {document.outcome}", remedy="Try again."
        )
    return document


def load_historical_series(
    database: Database, building: BuildingRow, site: Site, span: tuple[datetime, datetime]
) -> ForecastSeries:
    """Return the input series for plans over `span`: forecasts overlaid with measurements."""
    padded_span = get_forecast_window(site, span[0])[0], get_forecast_window(site, span[1])[1]
    with database.read() as session:
        posted = load_forecasts(session, building, *padded_span)
    readings = stream_readings(database, building.pk, site, padded_span)
    return overlay_series(posted, build_measured_series(site, readings, posted=posted))
