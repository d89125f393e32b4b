"""Writes buildings, readings and forecasts, and updates the data derived from them.

This keeps each repository independent of its consumers. A function with a session runs in the
caller's transaction, and the building's row must be locked.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date, datetime, timedelta
from functools import partial
from itertools import batched, starmap

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from building_models.documents import Building
from building_models.documents.tariff import Tariff
from building_models.forecasts.posted import ForecastSeries, SeriesKey
from service.buildings.repository import (
    find_building,
    get_last_reading_time,
    load_document,
    load_site,
    save_building,
)
from service.buildings.schemas import TariffChange
from service.buildings.tables import BuildingRow
from service.buildings.tariff_history import correct_rate, record_tariff_change
from service.controls.service import start_simulated_clock
from service.db.database import Database
from service.faults.spans import mark_unexamined
from service.forecasts.repository import ForecastChange, build_post, build_withdrawal, save_change
from service.measurements.demand import update_demand
from service.measurements.layers import save_posted_readings
from service.measurements.packing import PackedReading, Values, pack_posted_reading
from service.measurements.repository import split_at_long_gaps
from service.measurements.tables import DemandRow, MeasurementRow
from service.plans.tables import PlanRow
from service.reports.staleness import (
    invalidate_all_days,
    invalidate_for_forecasts,
    invalidate_for_readings,
)
from service.setpoints.tables import SetpointsRow

MAX_BILLING_PERIOD = timedelta(days=32)
_READINGS_PER_QUERY = 500
_ROWS_PER_DELETION = 2000


def ingest_building(
    session: Session,
    building_id: str,
    building: Building,
    now: datetime,
    change: TariffChange | None = None,
) -> BuildingRow:
    """Add a version, creating the building if it is new, and return its locked row."""
    row = save_building(session, building_id, building, now)
    if record_tariff_change(session, row, building, change or TariffChange(), now):
        invalidate_all_days(session, row)
    if row.measured_at:  # The demand interval may have changed.
        for count in range(1 + _count_stale_months(session, row, building.tariff)):
            last = get_last_reading_time(row, now) - count * MAX_BILLING_PERIOD
            update_demand(session, row.pk, building, last - MAX_BILLING_PERIOD, last)
    return row


def delete_history(database: Database, building_id: str) -> None:
    """Delete most of a long history in short transactions, before the building is deleted.

    It deletes the oldest rows first, and leaves the last batch.
    """
    with database.read() as session:
        building_pk = find_building(session, building_id).pk
    for time in (MeasurementRow.time, SetpointsRow.time, PlanRow.start, DemandRow.start):
        is_owned = time.class_.building_pk == building_pk
        oldest = select(time).where(is_owned).order_by(time).offset(_ROWS_PER_DELETION).limit(1)
        while True:
            with database.write_in_turn() as session:
                end = session.scalar(oldest)
                deletion = delete(time.class_).where(is_owned, time < end) if end else None
                if deletion is None or not session.connection().execute(deletion).rowcount:
                    break


def ingest_tariff_correction(
    session: Session, row: BuildingRow, day: date, tariff: Tariff, now: datetime
) -> None:
    """Replace the rate in force on `day`, and keep every rate's dates."""
    if correct_rate(session, row, day, tariff, now):
        invalidate_all_days(session, row)
        return
    document = load_document(session, row, row.version) | {"tariff": tariff.dump_input()}
    change = TariffChange(tariff_change="correction")
    ingest_building(session, row.id, Building.model_validate(document), now, change)


def _count_stale_months(session: Session, row: BuildingRow, tariff: Tariff) -> int:
    """Return the ratchets' lookback if the stored demand may use another interval, else 0."""
    if not tariff.ratchets or row.version == 1:
        return 0
    previous = load_site(session, row, row.version - 1).building.tariff
    minutes = tariff.demand_interval_minutes
    if (previous.ratchets, previous.demand_interval_minutes) == (tariff.ratchets, minutes):
        return 0
    return max(ratchet.lookback_months for ratchet in tariff.ratchets)


def ingest_readings(session: Session, row: BuildingRow, readings: Mapping[datetime, Values]) -> int:
    """Store `readings` and return the number of timestamps with new or changed values."""
    packed = starmap(partial(pack_posted_reading, load_site(session, row)), readings.items())
    return ingest_packed_readings(session, row, packed, bool(readings))


def ingest_packed_readings(
    session: Session, row: BuildingRow, readings: Iterable[PackedReading], live: bool
) -> int:
    """Store packed readings. `live` means that they are a live feed, so more are expected."""
    row.reads_live = row.reads_live or live
    times: list[datetime] = []
    has_power = False
    for batch in batched(readings, _READINGS_PER_QUERY, strict=False):
        times += save_posted_readings(session, row, batch)
        has_power = has_power or any(reading.powers_kw for reading in batch)
    times.sort()
    if times:
        record_new_readings(session, row, times[-1])
        refresh_for_readings(session, row, times, has_power)
    return len(times)


def record_new_readings(session: Session, row: BuildingRow, latest: datetime) -> None:
    had_no_time = row.simulated and row.measured_at is None
    row.measured_at = max(latest, row.measured_at or latest)
    if had_no_time:
        start_simulated_clock(session, row, latest)


def refresh_for_readings(
    session: Session, row: BuildingRow, times: Sequence[datetime], has_power: bool = True
) -> None:
    """Update what is derived from the readings at the sorted `times`, which have changed."""
    row.revision += 1
    for first, last in split_at_long_gaps(times):
        if has_power:
            update_demand(session, row.pk, load_site(session, row).building, first, last)
        invalidate_for_readings(session, row, first, last)
        mark_unexamined(row, first.timestamp(), last.timestamp())


def ingest_forecasts(
    session: Session, row: BuildingRow, posted: ForecastSeries, now: datetime
) -> None:
    ingest_forecast_change(session, row, build_post(session, row, posted), now)


def ingest_withdrawal(
    session: Session,
    row: BuildingRow,
    keys: Collection[SeriesKey],
    span: tuple[datetime | None, datetime | None],
    now: datetime,
) -> None:
    ingest_forecast_change(session, row, build_withdrawal(session, row, keys, span), now)


def ingest_forecast_change(
    session: Session, row: BuildingRow, change: ForecastChange | None, now: datetime
) -> None:
    if change is None:
        return
    save_change(session, row, change, now)
    start_s, end_s = change.log_entry["start_s"], change.log_entry["end_s"]
    invalidate_for_forecasts(session, row, start_s, end_s)
    if row.measured_at and start_s < row.measured_at.timestamp():
        mark_unexamined(row, max(start_s, 0), min(end_s, row.measured_at.timestamp()))
