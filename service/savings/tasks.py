"""The job that computes a requested expected saving. Its key is `<building pk>:<days>`."""

import logging
from collections.abc import Callable
from datetime import datetime, timedelta
from hashlib import sha256
from importlib.metadata import version

from sqlalchemy import func, select, update
from sqlalchemy.orm import Session

from building_models.accounting.days import Day
from building_models.calibration import TooLittleData
from building_models.simulation.expected_saving import WARM_UP, estimate_expected_saving
from building_models.site.site import Site
from service.buildings.repository import find_building, get_last_reading_time
from service.buildings.tables import BuildingRow
from service.calibrations.repository import load_calibrated_site, load_fit
from service.calibrations.service import load_historical_series
from service.context import Context
from service.core.errors import UnavailableError
from service.jobs.executor import get_executor
from service.jobs.job import (
    AbortReason,
    Job,
    Priority,
    RunAbortedError,
    RunCancelledError,
    create_progress_callback,
)
from service.jobs.leases import Lease, is_lease_active, select_lease_expiry
from service.measurements.repository import (
    find_first_reading_time,
    find_last_zone_reading_time,
    stream_readings,
)
from service.reports.tables import ReportDayRow
from service.savings.schemas import CostSaving, ExpectedSaving, SavingEstimate
from service.savings.tables import ExpectedSavingRow
from service.setpoints.tables import SetpointsRow

DEFAULT_DAYS = 7
_DAY, _MIDNIGHT_TOLERANCE = timedelta(days=1), timedelta(hours=1)
_NO_DAYS_MESSAGE = "No whole day of the BMS's own control is logged. Import a trend export."

type Span = tuple[datetime, datetime]

_RELEASE = version("zoneflow"), *CostSaving.model_fields  # A stored result must fit the schema.
_RUNNING = "running"

logger = logging.getLogger(__name__)


def find_bms_days(
    session: Session, building: BuildingRow, site: Site, now: datetime, days: int
) -> Span:
    """Return the span of the latest whole local days logged under BMS control, at most `days`."""
    if (first := find_first_reading_time(session, building.pk)) is None:
        raise TooLittleData([_NO_DAYS_MESSAGE])
    last = find_last_zone_reading_time(session, building.pk, get_last_reading_time(building, now))
    active_span_query = select(func.min(SetpointsRow.time), func.max(SetpointsRow.time)).where(
        SetpointsRow.building_pk == building.pk, SetpointsRow.active, SetpointsRow.time <= last
    )
    first_active_at, last_active_at = session.execute(active_span_query).one()

    def floor_to_midnight(time: datetime) -> datetime:
        return Day.from_date(time.astimezone(site.timezone).date(), site.timezone).start

    candidate_spans = [(first, last)]
    if first_active_at:
        candidate_spans = [(max(first, last_active_at), last), (first, first_active_at)]
    for since, until in candidate_spans:
        end = floor_to_midnight(until + _MIDNIGHT_TOLERANCE)
        start = max(
            floor_to_midnight(end - days * _DAY + _MIDNIGHT_TOLERANCE),
            floor_to_midnight(since + _DAY - _MIDNIGHT_TOLERANCE),
        )
        if start < end:
            return start, end
    raise TooLittleData([_NO_DAYS_MESSAGE])


def compute_estimate(
    context: Context,
    building: BuildingRow,
    site: Site,
    span: Span,
    progress: Callable[[float], None] = lambda _: None,
) -> SavingEstimate:
    """Compute the expected saving over `span` from stored inputs. Raises TooLittleData."""
    padded_span = span[0] - WARM_UP, span[1]
    forecasts = load_historical_series(context.database, building, site, padded_span)
    if not forecasts.get(("outdoor_temp_c", None)):
        raise TooLittleData(["No outdoor temperature is stored for the logged days. Import it."])
    with context.database.read() as session:
        fit = load_fit(session, building.calibration_id)
    readings = stream_readings(context.database, building.pk, site, padded_span)
    result = estimate_expected_saving(site, fit, forecasts, readings, span, progress)
    return SavingEstimate(
        **result, calibration_id=building.calibration_id, currency=site.building.tariff.currency
    )


def request_saving(context: Context, building_id: str, days: int, wait: bool) -> ExpectedSaving:
    """Return the stored estimate if its inputs are unchanged, and otherwise queue a new one.

    With `wait`, a failed estimate is queued again too.
    """
    with context.database.read() as session:
        building = find_building(session, building_id)
        try:
            span = find_bms_days(
                session, building, load_calibrated_site(session, building), context.clock(), days
            )
        except TooLittleData as error:
            return ExpectedSaving(status="too_little_data", missing=error.missing)
        digest = _hash_inputs(session, building, span)
        is_stale = _is_stale(session.get(ExpectedSavingRow, (building.pk, days)), digest, wait)
    if is_stale:
        with context.database.write() as session:
            pk = find_building(session, building_id, lock=True).pk
            if _is_stale(session.get(ExpectedSavingRow, (pk, days)), digest, wait):
                row = ExpectedSavingRow(building_pk=pk, days=days, input_digest=digest)
                row.status, row.progress, row.document = _RUNNING, 0.0, None
                session.merge(row)
    return poll_saving(context, building_id, days, wait)


def poll_saving(context: Context, building_id: str, days: int, wait: bool) -> ExpectedSaving:
    """Return the state of a requested estimate, and start its run if no process has it.

    With a broker the run is left to workers, unless the caller will `wait` for it.
    """
    with context.database.read() as session:
        pk = find_building(session, building_id).pk
        row = session.get(ExpectedSavingRow, (pk, days))
        if row is None:
            return ExpectedSaving(status="failed", missing=["The building was replaced."])
        if row.document is not None:
            return ExpectedSaving.model_validate_json(row.document)
        key = f"{pk}:{days}"
        expires_at = session.scalar(select(select_lease_expiry(ESTIMATE_SAVING.name, key)))
    is_local = wait or context.settings.broker_url is None
    if is_local and not is_lease_active(expires_at, context.clock()):
        get_executor(context).submit(context, ESTIMATE_SAVING, [key])
    return ExpectedSaving(status="running", progress=round(row.progress, 3))


def _is_stale(row: ExpectedSavingRow | None, digest: str, retry_failure: bool) -> bool:
    return row is None or row.input_digest != digest or (retry_failure and row.status == "failed")


def _hash_inputs(session: Session, building: BuildingRow, span: Span) -> str:
    """A report day gets a new claim whenever a reading or a forecast that affects it changes."""
    claims = select(ReportDayRow.claim).where(
        ReportDayRow.building_pk == building.pk,
        ReportDayRow.start >= span[0] - WARM_UP,
        ReportDayRow.start < span[1],
    )
    inputs = _RELEASE, building.digest, building.fit_digest, *span, *sorted(session.scalars(claims))
    return sha256(" ".join(map(str, inputs)).encode()).hexdigest()


def _find_requested(context: Context) -> list[str]:
    query = select(ExpectedSavingRow.building_pk, ExpectedSavingRow.days).filter_by(status=_RUNNING)
    with context.database.read() as session:
        return [f"{pk}:{days}" for pk, days in session.execute(query)]


def _load_if_running(session: Session, key: str) -> ExpectedSavingRow | None:
    row = session.get(ExpectedSavingRow, tuple(map(int, key.split(":"))))
    return row if row is not None and row.status == _RUNNING else None


def _estimate_saving(context: Context, lease: Lease) -> None:
    with context.database.read() as session:
        if (row := _load_if_running(session, lease.key)) is None:
            return
        building = session.get_one(BuildingRow, row.building_pk)
    progress = create_progress_callback(
        context, lambda share: _update_request(context, row, progress=share)
    )
    try:
        with context.database.read() as session:
            site = load_calibrated_site(session, building)
            span = find_bms_days(session, building, site, context.clock(), row.days)
        estimate = compute_estimate(context, building, site, span, progress)
        _store_result(context, row, ExpectedSaving(status="done", progress=1, estimate=estimate))
    except TooLittleData as error:
        _store_result(context, row, ExpectedSaving(status="too_little_data", missing=error.missing))
    except RunCancelledError:
        pass
    except Exception as error:
        logger.exception("The expected saving of %r could not be computed", building.id)
        cause = f"An internal error occurred ({type(error).__name__}). The log has the details."
        _store_result(context, row, ExpectedSaving(status="failed", missing=[cause]))
        raise UnavailableError(cause, remedy="Try again.") from error


def _record_abort(context: Context, key: str, error: RunAbortedError) -> None:
    with context.database.read() as session:
        row = _load_if_running(session, key)
    if row is not None and error.reason != AbortReason.SHUTDOWN:
        _store_result(context, row, ExpectedSaving(status="failed", missing=[error.detail]))


def _store_result(context: Context, row: ExpectedSavingRow, result: ExpectedSaving) -> None:
    _update_request(context, row, status=result.status, document=result.model_dump_json())


def _update_request(context: Context, row: ExpectedSavingRow, **columns: object) -> bool:
    """Return False, and change nothing, if the request in `row` was replaced or deleted."""
    statement = update(ExpectedSavingRow).filter_by(
        building_pk=row.building_pk, days=row.days, input_digest=row.input_digest
    )
    with context.database.write() as session:
        return session.connection().execute(statement.values(columns)).rowcount == 1


ESTIMATE_SAVING = Job(
    name="estimate_saving",
    period_s=1,
    find_due=_find_requested,
    handler=_estimate_saving,
    timeout_s=3600,
    priority=Priority.INTERACTIVE,
    on_abort=_record_abort,
)
