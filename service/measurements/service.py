"""Validates posted readings and their timestamps, and loads a billing period's demand."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
from sqlalchemy import bindparam, func, select
from sqlalchemy.orm import Session

from building_models.documents import Measurement
from building_models.site.site import Site
from building_models.tariffs.bill import (
    RECENT_WINDOW,
    PeriodToDate,
    compute_period_to_date,
    has_minimum_bill,
    needs_only_peak,
)
from building_models.tariffs.demand import (
    DemandIntervals,
    get_billing_period,
    list_lookback_periods,
)
from building_models.times import HOUR_S, format_iso, get_fold_instants, to_utc, to_utc_in_order
from service.buildings.schemas import require_part
from service.buildings.tables import BuildingRow
from service.core.errors import InvalidError
from service.db.prepared import Prepared
from service.measurements.demand import load_peak_kw
from service.measurements.packing import Values, merge_values
from service.measurements.repository import select_power, select_visible
from service.measurements.tables import DemandRow, MeasurementRow

CLOCK_SKEW_TOLERANCE = timedelta(minutes=5)
# A wrong time zone cannot cause a larger offset, so the date itself must be wrong.
MAX_FUTURE_OFFSET = timedelta(days=1)
MAX_SIMULATED_JUMP = timedelta(days=1000)
DST_SHIFT = timedelta(hours=1)

_SELECT_INTERVALS = Prepared(
    select(DemandRow.start, DemandRow.mean_kw)
    .where(DemandRow.building_pk == bindparam("building_pk"))
    .where(DemandRow.start >= bindparam("start"), DemandRow.start < bindparam("end"))
    .order_by(DemandRow.start)
)


def validate_readings(
    site: Site, row: BuildingRow, posted: Measurement | list[Measurement], now: datetime
) -> tuple[dict[datetime, Values], list[str]]:
    """Validate `posted` against the building. Return its values by UTC time, and warnings."""
    batch: list[Measurement] = posted if isinstance(posted, list) else [posted]
    submitted_times = [measurement.time for measurement in batch]
    times = _convert_times_to_utc(submitted_times, site.timezone, _estimate_earliest_time(row, now))
    if row.simulated:
        _reject_clock_jump(times, row.measured_at)
    readings: dict[datetime, Values] = {}
    for index, (time, measurement) in enumerate(zip(times, batch, strict=True)):
        prefix = f"[{index}]." if isinstance(posted, list) else ""
        for name in measurement.zones:
            require_part(f"{prefix}zones.{name}", "zone", name, site.zone_index)
        for name in measurement.air_handlers:
            require_part(f"{prefix}air_handlers.{name}", "air handler", name, site.handler_index)
        if not row.simulated:
            _reject_future_time(f"{prefix}time", time, now)
        values = _drop_empty_parts(measurement.model_dump(exclude={"time"}, exclude_none=True))
        readings[time] = merge_values(readings[time], values) if time in readings else values
    return readings, [
        *_iter_clock_warnings(row, times, now),
        *_iter_dst_warnings(site, submitted_times),
    ]


def validate_import_times(row: BuildingRow, times: Sequence[datetime], now: datetime) -> list[str]:
    """Validate imported timestamps by the rules for posted ones, and return warnings."""
    if row.simulated:
        _reject_clock_jump(times, row.measured_at)
    else:
        _reject_future_time("time", max(times), now)
    return list(_iter_clock_warnings(row, times, now))


def _estimate_earliest_time(row: BuildingRow, now: datetime) -> datetime | None:
    """Return a likely lower bound on a new reading's time, to resolve a repeated DST hour."""
    if row.simulated:
        return row.measured_at and row.measured_at - timedelta.resolution
    return now - DST_SHIFT / 2


def _convert_times_to_utc(
    times: Sequence[datetime], zone: ZoneInfo, earliest: datetime | None
) -> list[datetime]:
    """Convert `times`, which may be ascending or descending."""
    if times and to_utc(times[0], zone) - to_utc(times[-1], zone) > DST_SHIFT:
        return to_utc_in_order(reversed(times), zone, earliest)[::-1]
    return to_utc_in_order(times, zone, earliest)


def _reject_future_time(field: str, time: datetime, now: datetime) -> None:
    if time > now + MAX_FUTURE_OFFSET:
        raise InvalidError(
            f"{format_iso(time)} is more than a day ahead of the service's clock, "
            f"{format_iso(now)}.",
            remedy='Correct the date. For a simulation, give the building "clock": "simulated".',
            field=field,
        )


def _drop_empty_parts(values: Values) -> Values:
    pruned = values | {
        group: {name: part for name, part in values[group].items() if part}
        for group in ("zones", "air_handlers")
    }
    return {name: value for name, value in pruned.items() if value != {}}


def _iter_clock_warnings(
    row: BuildingRow, times: Sequence[datetime], now: datetime
) -> Iterator[str]:
    latest = max(times, default=now)
    if not row.simulated and latest > now + CLOCK_SKEW_TOLERANCE:
        yield (
            f"The reading at {format_iso(latest)} is in the future, and is not used until then. "
            "Check the sender's clock and time zone."
        )


def _reject_clock_jump(times: Sequence[datetime], measured_at: datetime | None) -> None:
    """A simulated clock never goes back, so one mistyped year would advance it permanently."""
    new = sorted(time for time in times if not measured_at or time > measured_at)
    for earlier, later in pairwise([measured_at, *new] if measured_at else new):
        if later - earlier > MAX_SIMULATED_JUMP:
            raise InvalidError(
                f"{format_iso(later)} is over {MAX_SIMULATED_JUMP.days} days after the "
                "reading before it, "
                f"at {format_iso(earlier)}, and a simulated clock cannot go back.",
                remedy="Correct the year. To leap so far on purpose, post times in between.",
                field="time",
            )


def _iter_dst_warnings(site: Site, times: Sequence[datetime]) -> Iterator[str]:
    for time in times:
        first, second = get_fold_instants(time, site.timezone)
        if first != second:
            yield (
                f"{time.isoformat()} is repeated or skipped by a clock change, so its instant was "
                "inferred. Give times with their offset, or in UTC."
            )
            return


def ignore_future_readings(session: Session, row: BuildingRow, now: datetime) -> None:
    """Reset the locked building's `measured_at` if it is far in the future. No reading is deleted.

    Otherwise its readings would appear fresh until that date, even after they had stopped.
    """
    if not row.simulated and row.measured_at and row.measured_at > now + MAX_FUTURE_OFFSET:
        query = select_visible(row.pk, func.max(MeasurementRow.time))
        row.measured_at = session.scalar(query.where(MeasurementRow.time <= now))


def load_intervals(
    session: Session, building_pk: int, start: datetime, end: datetime
) -> DemandIntervals:
    span = {"building_pk": building_pk, "start": start, "end": end}
    rows = [
        (time.timestamp(), kw)
        for time, kw in _SELECT_INTERVALS.fetch_all(session.connection(), span)
    ]
    return DemandIntervals(*np.reshape(rows, (len(rows), 2)).T)


def load_period_to_date(
    session: Session, building_pk: int, site: Site, now: datetime
) -> PeriodToDate:
    """Return the demand so far in the period of `now`; empty if the tariff needs only the peak."""
    if needs_only_peak(tariff := site.building.tariff):
        return PeriodToDate()
    period = get_billing_period(site, now)
    intervals = load_intervals(session, building_pk, min(period.start, now - RECENT_WINDOW), now)
    earlier_kw = {
        past_period.month: load_peak_kw(session, building_pk, past_period.start, past_period.end)
        for past_period in list_lookback_periods(tariff, period)
    }
    to_date = compute_period_to_date(tariff, period, now, intervals, earlier_kw)
    if has_minimum_bill(tariff):
        return replace(to_date, has_site_week=_has_site_week(session, building_pk, now))
    return to_date


def _has_site_week(session: Session, building_pk: int, now: datetime) -> bool:
    """Return whether `site_kw` has a reading in at least 90% of the hours of the last week."""
    query = select_power(building_pk, "site_kw").where(
        MeasurementRow.time.between(now - RECENT_WINDOW, now)
    )
    hours = {time.timestamp() // HOUR_S for time in session.scalars(query)}
    return len(hours) >= 0.9 * RECENT_WINDOW.total_seconds() / HOUR_S
