"""Invalidates the daily accounts that new data affects. Callers must hold the building's lock.

Each such day loses its figures and gets a new claim, which also invalidates every process's cache.
"""

from datetime import datetime, timedelta
from uuid import uuid4

from sqlalchemy import bindparam, delete, insert, update
from sqlalchemy.orm import Session

from building_models.accounting import LOOKAHEAD, LOOKBACK, Day
from building_models.forecasts.persistence import PATTERN_DAYS
from building_models.measurements.readings import MAX_AVERAGING_INTERVAL
from building_models.measurements.stuck_meters import REFERENCE_S
from building_models.site.site import Site
from building_models.times import from_seconds
from service.buildings.repository import load_site
from service.buildings.tables import BuildingRow
from service.db.prepared import Prepared
from service.measurements.repository import find_first_reading_time
from service.reports.tables import ReportDayRow

_MAX_DAY_LENGTH = timedelta(hours=25)
_MAX_BILLING_PERIOD = timedelta(days=31)
_DELETE_DAYS = Prepared(
    delete(ReportDayRow).where(
        ReportDayRow.building_pk == bindparam("building_pk"),
        ReportDayRow.start > bindparam("after"),
        ReportDayRow.start <= bindparam("until"),
    )
)
_INSERT_DAYS = Prepared(insert(ReportDayRow))


def list_local_days(site: Site, start: datetime, end: datetime) -> list[Day]:
    """Return the local days that overlap [start, end)."""
    if start >= end:
        return []
    first, last = (time.astimezone(site.timezone).date() for time in (start, end))
    dates = (first + timedelta(days=count) for count in range((last - first).days + 1))
    days = (Day.from_date(local_date, site.timezone) for local_date in dates)
    return [day for day in days if day.start < min(day.end, end)]


def invalidate_for_readings(
    session: Session, building: BuildingRow, first: datetime, last: datetime
) -> None:
    if building.measured_at and first < building.measured_at - LOOKBACK:
        # Late readings can reclassify a meter's constant runs, and shift later days' price tiers.
        first, last = first - timedelta(seconds=REFERENCE_S), last + _MAX_BILLING_PERIOD
    _invalidate_days(session, building, first - LOOKAHEAD - _MAX_DAY_LENGTH, last + LOOKBACK)


def invalidate_all_days(session: Session, building: BuildingRow) -> None:
    statement = update(ReportDayRow).where(ReportDayRow.building_pk == building.pk)
    session.execute(statement.values(figures=None, claim=uuid4().hex))


def invalidate_for_forecasts(
    session: Session, building: BuildingRow, start_s: float, end_s: float
) -> None:
    """Invalidate the following days too, since a series that ends is extrapolated."""
    margin = LOOKBACK + timedelta(days=PATTERN_DAYS + 1)
    after, until = from_seconds(start_s) - _MAX_DAY_LENGTH, from_seconds(end_s) + margin
    _invalidate_days(session, building, after, until)


def _invalidate_days(
    session: Session, building: BuildingRow, after: datetime, until: datetime
) -> None:
    """Invalidate the days that start in (after, until]. Only days with readings need a claim."""
    span = {"building_pk": building.pk, "after": after, "until": until}
    _DELETE_DAYS.execute(session.connection(), span)
    first_read_at = find_first_reading_time(session, building.pk)
    if first_read_at is None or building.measured_at is None:
        return
    end = min(until, building.measured_at + MAX_AVERAGING_INTERVAL) + timedelta.resolution
    days = list_local_days(load_site(session, building), max(after, first_read_at), end)
    rows = [
        {"building_pk": building.pk, "start": day.start, "claim": uuid4().hex}
        for day in days
        if day.start > after
    ]
    _INSERT_DAYS.execute_many(session.connection(), rows)
