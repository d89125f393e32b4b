"""Loads metered power without spikes and stuck runs, and maintains the demand intervals."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import product
from typing import NamedTuple

import numpy as np
from sqlalchemy import bindparam, delete, func, insert, or_, select
from sqlalchemy.orm import Session

from building_models.arrays import Array, Mask
from building_models.documents import Building
from building_models.measurements.power_limits import (
    METERS,
    compute_startup_kw,
    find_power_spikes,
)
from building_models.measurements.readings import (
    MAX_AVERAGING_INTERVAL,
)
from building_models.measurements.stuck_meters import (
    MAX_THRESHOLD_S,
    MIN_REFERENCE_RUNS,
    MIN_RUN_S,
    REFERENCE_S,
    ConstantRun,
    find_constant_runs,
    remove_runs,
)
from building_models.tariffs.demand import compute_interval_demand
from building_models.times import from_seconds
from building_models.timeseries import MAX_GAP_S, Series
from service.db.prepared import Prepared
from service.measurements.repository import select_power, select_visible
from service.measurements.tables import DemandRow, MeasurementRow

_MAX_PAGES = 3  # on each side, so that consecutive faults are skipped

BILLED_METERS = ("electric_kw", "site_kw")  # The later one wins.
# How far to look back for the readings before a repeated value, and how many to load.
_MAX_REPEAT_DURATION, _REFERENCE_READING_COUNT = timedelta(days=32), 240
_MAX_STUCK_VALUES = 3  # distinct values in two hours, at which a meter may be stuck
_SPIKE_WINDOW = timedelta(hours=3)  # Readings this far away can confirm that a step was real.
_SELECT_PEAK = Prepared(
    select(func.max(DemandRow.mean_kw)).where(
        DemandRow.building_pk == bindparam("building_pk"),
        DemandRow.start >= bindparam("start"),
        DemandRow.start < bindparam("end"),
    )
)
_DELETE_INTERVALS = Prepared(
    delete(DemandRow).where(
        DemandRow.building_pk == bindparam("building_pk"),
        DemandRow.start >= bindparam("since"),
        DemandRow.start < bindparam("until"),
    )
)
_INSERT_INTERVAL = Prepared(insert(DemandRow))
# NumPy parses the driver's times in one call, where a column type would convert each row.
_SELECT_POWERS = Prepared(
    select_visible(bindparam("building_pk"), MeasurementRow.time)
    .add_columns(*(getattr(MeasurementRow, meter) for meter in METERS))
    .where(MeasurementRow.time.between(bindparam("since"), bindparam("until")))
    .where(or_(*(getattr(MeasurementRow, meter).is_not(None) for meter in METERS)))
    .order_by(MeasurementRow.time, MeasurementRow.layer)
)
_NO_POWERS = [()] * (1 + len(METERS))


def _build_change_query(meter: str, sign: int) -> Prepared:
    """Select the time of the nearest reading that differs from `kw`, on one side of `edge`."""
    time, edge = MeasurementRow.time, bindparam("edge", type_=MeasurementRow.time.type)
    beyond, order = (time > edge, time.asc()) if sign > 0 else (time < edge, time.desc())
    differs = getattr(MeasurementRow, meter) != bindparam("kw")
    query = select_power(bindparam("building_pk"), meter).where(beyond, differs)
    return Prepared(query.order_by(order).limit(1))


_SELECT_CHANGE = {key: _build_change_query(*key) for key in product(METERS, (-1, 1))}


class MeterLog(NamedTuple):
    """One meter's readings, oldest first."""

    times_s: Array
    power_kw: Array

    def select(self, mask: Mask | slice) -> MeterLog:
        return MeterLog(self.times_s[mask], self.power_kw[mask])

    def find_span(self, since: datetime, until: datetime) -> slice:
        first = self.times_s.searchsorted(since.timestamp())
        return slice(first, self.times_s.searchsorted(until.timestamp(), "right"))


class FlaggedLog(NamedTuple):
    log: MeterLog
    is_spike: Mask

    def drop_spikes(self) -> MeterLog:
        return self.log.select(~self.is_spike)


class MeterLoader:
    """Loads one building's meter logs for one request, and keeps them for the spans within them."""

    def __init__(self, building_pk: int) -> None:
        self.building_pk = building_pk
        self._loaded: list[tuple[datetime, datetime, dict[str, MeterLog]]] = []

    def load_log(self, session: Session, meter: str, since: datetime, until: datetime) -> MeterLog:
        """Return the valid readings in [since, until], from the highest layer that has one."""
        for start, end, logs in reversed(self._loaded):
            if start <= since and until <= end:
                return logs[meter].select(logs[meter].find_span(since, until))
        self._loaded.append((since, until, logs := self._load_logs(session, since, until)))
        return logs[meter]

    def _load_logs(self, session: Session, since: datetime, until: datetime) -> dict[str, MeterLog]:
        span = {"building_pk": self.building_pk, "since": since, "until": until}
        times, *columns = _SELECT_POWERS.fetch_columns(session.connection(), span) or _NO_POWERS
        times_s = np.array(times, "datetime64[us]").astype(np.int64) / 1e6
        has_layers, logs = (times_s[1:] == times_s[:-1]).any(), {}
        for meter, power_kw in zip(METERS, np.array(columns, np.float64), strict=True):
            logs[meter] = log = MeterLog(times_s, power_kw).select(~np.isnan(power_kw))
            if has_layers:
                logs[meter] = log.select(log.times_s != np.append(log.times_s, np.inf)[1:])
        return logs


def load_constant_runs(
    session: Session, loader: MeterLoader, meter: str, span: tuple[datetime, datetime]
) -> list[ConstantRun]:
    """Return the meter's runs that overlap `span`. Their classification is independent of it."""
    readings: dict[float, float] = {}

    def load_readings(edge: datetime, seconds: float) -> Array:
        page_span = sorted([edge, edge + timedelta(seconds=seconds)])
        times_s, power_kw = loader.load_log(session, meter, *page_span)
        readings.update(zip(times_s.tolist(), power_kw.tolist(), strict=True))
        return power_kw

    def find_runs() -> list[ConstantRun]:
        rows = np.reshape(sorted(readings.items()), (-1, 2))
        runs = find_constant_runs(*rows.T, can_be_off=meter != "site_kw")
        start_s, end_s = (edge.timestamp() for edge in span)
        return [run for run in runs if run.end_s > start_s and run.start_s < end_s]

    margin_s = 2 * MIN_RUN_S
    start = span[0] - timedelta(seconds=margin_s)
    load_readings(start, (span[1] - start).total_seconds() + margin_s)
    runs = find_runs()
    if all(run.end_s - run.start_s < MIN_RUN_S for run in runs):
        # Without its reference period, only a lower bound of a run's threshold is known.
        return [run._replace(remaining_s=MIN_RUN_S - run.end_s + run.start_s) for run in runs]
    for sign, outermost in ((-1, min), (1, max)):
        for _ in range(_MAX_PAGES):
            edge = from_seconds(edge_s := outermost(readings))
            bounds = {"building_pk": loader.building_pk, "edge": edge, "kw": readings[edge_s]}
            change = _SELECT_CHANGE[meter, sign].fetch_scalar(session.connection(), bounds)
            # The middle of a longer run is not loaded, since it cannot change the result.
            load_readings(edge, sign * 2 * MAX_THRESHOLD_S)
            if change is None:
                break
            load_readings(change, -sign * 2 * MIN_RUN_S)
            if len(set(load_readings(change, sign * REFERENCE_S))) >= MIN_REFERENCE_RUNS:
                break
    return find_runs()


def load_peak_kw(session: Session, building_pk: int, start: datetime, end: datetime) -> float:
    """Return the highest demand of the intervals that begin in [start, end)."""
    span = {"building_pk": building_pk, "start": start, "end": end}
    return max(_SELECT_PEAK.fetch_scalar(session.connection(), span) or 0.0, 0.0)


def update_demand(
    session: Session, building_pk: int, building: Building, first: datetime, last: datetime
) -> None:
    """Recompute the demand intervals that readings from `first` to `last` can affect."""
    interval = timedelta(minutes=building.tariff.demand_interval_minutes)
    margin = _SPIKE_WINDOW + max(MAX_AVERAGING_INTERVAL, interval)
    start, end = first - margin, last + margin
    span = start - 2 * MAX_AVERAGING_INTERVAL, end + margin
    loader = MeterLoader(building_pk)
    flagged = load_flagged_power(session, loader, building, BILLED_METERS, span)
    logs = {meter: item.drop_spikes() for meter, item in flagged.items()}
    means_kw: dict[float, float] = {}
    for log in logs.values():
        if len(log.times_s):
            from_s, to_s, power_kw, _ = build_power_series(log, interval).segments
            intervals = compute_interval_demand(from_s, to_s, power_kw, interval.total_seconds())
            means_kw |= zip(intervals.starts_s.tolist(), intervals.mean_kw.tolist(), strict=True)
    connection, start_s, end_s = session.connection(), start.timestamp(), end.timestamp()
    owner = {"building_pk": building_pk}
    _DELETE_INTERVALS.execute(
        connection, owner | {"since": start, "until": end + timedelta.resolution}
    )
    rows = [
        {"building_pk": building_pk, "start": from_seconds(time_s), "mean_kw": mean_kw}
        for time_s, mean_kw in means_kw.items()
        if start_s <= time_s <= end_s
    ]
    _INSERT_INTERVAL.execute_many(connection, rows)
    if _has_constant_run(logs["site_kw"]):
        for run in load_constant_runs(session, loader, "site_kw", (start, end)):
            if run.is_anomalous:  # It must set no peak for plans and ratchets.
                since, until = from_seconds(run.start_s), from_seconds(run.end_s)
                _DELETE_INTERVALS.execute(connection, owner | {"since": since, "until": until})


def _has_constant_run(log: MeterLog) -> bool:
    """Return whether a value lasts for `_SPIKE_WINDOW`, which spares most posts a query."""
    is_first = np.append(True, log.power_kw[1:] != log.power_kw[:-1])
    run_starts_s = np.maximum.accumulate(np.where(is_first, log.times_s, -np.inf))
    return bool((log.times_s - run_starts_s >= _SPIKE_WINDOW.total_seconds()).any())


class SitePower(NamedTuple):
    power_kw: Series  # without spikes and stuck runs
    spike_times: list[datetime]
    constant_runs: list[ConstantRun]  # The anomalous ones are stuck.


def load_padded_power(
    session: Session,
    loader: MeterLoader,
    building: Building,
    meters: Sequence[str],
    span: tuple[datetime, datetime],
) -> dict[str, FlaggedLog]:
    """Return `load_flagged_power` of every reading that affects the power over `span`."""
    interval = timedelta(minutes=building.tariff.demand_interval_minutes)
    start = span[0] - 2 * MAX_AVERAGING_INTERVAL
    end = span[1] + 2 * max(MAX_AVERAGING_INTERVAL, interval)
    return load_flagged_power(session, loader, building, meters, (start, end))


def load_site_power(
    session: Session, building_pk: int, building: Building, span: tuple[datetime, datetime]
) -> SitePower:
    loader = MeterLoader(building_pk)
    runs = load_constant_runs(session, loader, "site_kw", span)
    flagged = load_padded_power(session, loader, building, ["site_kw"], span)["site_kw"]
    runs = runs if len(flagged.is_spike) else []
    return compute_site_power(building, flagged, runs, span)


def compute_site_power(
    building: Building,
    flagged: FlaggedLog,
    runs: list[ConstantRun],
    span: tuple[datetime, datetime],
) -> SitePower:
    """Return the site meter's power over `span` as it is billed, and what was excluded from it."""
    interval = timedelta(minutes=building.tariff.demand_interval_minutes)
    (start, end), (log, is_spike) = span, flagged
    # A spike within the site's normal range was probably real, so it is billed.
    max_valid_kw = log.power_kw[~is_spike].max(initial=0.0)
    is_outlier = is_spike & ((log.power_kw < 0) | (log.power_kw > max_valid_kw))
    power_kw = build_power_series(log.select(~is_outlier), interval).select_span(
        start.timestamp(), end.timestamp()
    )
    outlier_times = map(from_seconds, log.times_s[is_outlier].tolist())
    return SitePower(
        remove_runs(power_kw, (run for run in runs if run.is_anomalous)),
        [time for time in outlier_times if start < time <= end],
        runs,
    )


def iter_spikes(
    session: Session, building_pk: int, building: Building, first: datetime, last: datetime
) -> Iterator[tuple[str, datetime, float]]:
    """Yield (meter, time, kW) for each spike from `first` to `last`. Spikes set no peak."""
    loader = MeterLoader(building_pk)
    flagged = load_flagged_power(session, loader, building, BILLED_METERS, (first, last))
    for meter, (log, is_spike) in flagged.items():
        for time_s, kw in np.transpose(log.select(is_spike)).tolist():
            yield meter, from_seconds(time_s), kw


def load_flagged_power(
    session: Session,
    loader: MeterLoader,
    building: Building,
    meters: Sequence[str],
    span: tuple[datetime, datetime],
) -> dict[str, FlaggedLog]:
    """Return the valid readings of each of `meters` over `span`, with a mask of its spikes."""
    since, flagged = span[0] - _SPIKE_WINDOW, {}
    for meter in meters:
        times_s, power_kw = log = loader.load_log(session, meter, since, span[1] + _SPIKE_WINDOW)
        if not len(times_s):
            flagged[meter] = FlaggedLog(log, np.zeros(0, np.bool_))
            continue
        if _may_be_stuck(building, log, since):  # Then compare it with earlier readings.
            time, power = MeasurementRow.time, getattr(MeasurementRow, meter)
            query = select_power(loader.building_pk, meter).order_by(time.desc())
            query = query.where(time.between(since - _MAX_REPEAT_DURATION, since))
            query = query.where(power != float(power_kw[0])).limit(_REFERENCE_READING_COUNT)
            rows = session.execute(query).all()[::-1]
            ages_s = [(rows[-1].time - row.time).total_seconds() for row in rows]
            times_s = np.append(times_s[0] - ages_s, times_s)
            power_kw = np.append([kw for _, kw in rows], power_kw)
        is_spike = find_power_spikes(building, times_s, power_kw)[len(times_s) - len(log.times_s) :]
        in_span = log.find_span(*span)
        flagged[meter] = FlaggedLog(log.select(in_span), is_spike[in_span])
    return flagged


def _may_be_stuck(building: Building, log: MeterLog, since: datetime) -> bool:
    """Return whether `log` begins with hours of a few large values."""
    times_s, power_kw = log
    if abs(power_kw[0]) <= compute_startup_kw(building):
        return False
    initial_kw = power_kw[times_s <= (since + 2 * MAX_AVERAGING_INTERVAL).timestamp()]
    has_few_values = len(set(initial_kw.tolist())) <= _MAX_STUCK_VALUES
    return has_few_values and len(set(power_kw.tolist())) < len(power_kw)


def build_power_series(log: MeterLog, interval: timedelta) -> Series:
    """Return a step series in which each reading covers its averaging period.

    That is the previous gap, or after an outage the next. An isolated reading covers `interval`.
    """
    ends_s, power_kw = log
    padded_s = np.concatenate([[-np.inf], ends_s, [np.inf]])
    before_s, after_s = ends_s - padded_s[:-2], padded_s[2:] - ends_s
    next_gap_s = np.where(after_s <= MAX_GAP_S, after_s, interval.total_seconds())
    starts_s = np.where(before_s <= MAX_GAP_S, -np.inf, ends_s - next_gap_s)
    return Series.from_segments(np.maximum(starts_s, padded_s[:-2]), ends_s, power_kw, power_kw)
