"""Computes, caches and stores daily accounts. Any number of processes may do so at once.

Only the periodic job stores an account. A request caches its results in its own process.
"""

import logging
import math
import time
from collections.abc import Collection, Hashable, MutableMapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cached_property, partial
from itertools import chain
from typing import Any
from uuid import uuid4

import numpy as np
from cachetools import LRUCache
from sqlalchemy import bindparam, exists, func, select, update
from sqlalchemy.orm import Session

from building_models.accounting import (
    LOOKAHEAD,
    LOOKBACK,
    ControlRecord,
    Day,
    DayAccount,
    MeterInputs,
    ModelledDay,
    SentByStep,
    compute_day_account,
    compute_peaks_without_readings,
)
from building_models.arrays import reindex_rows
from building_models.control.overrides import Controls
from building_models.control.setpoints import OPTIONAL_HANDLER_FIELDS, Setpoints
from building_models.forecasts.posted import ForecastSeries, get_forecast_window
from building_models.measurements.power_limits import METERS
from building_models.measurements.readings import Reading
from building_models.measurements.stuck_meters import ConstantRun
from building_models.site.site import Site
from building_models.stored_keys import dump_fields, load_fields
from building_models.tariffs.bill import compute_period_bill, has_minimum_bill
from building_models.tariffs.demand import MonthlyPeaks, get_billing_period
from building_models.tariffs.energy import has_tiers
from building_models.times import DAY_S, Grid, from_seconds
from building_models.timeseries import MAX_GAP_S, Series
from service.buildings.repository import find_building, load_site
from service.buildings.tables import BuildingRow, VersionRow
from service.buildings.tariff_history import TariffHistory, load_tariff_history
from service.calibrations.repository import load_site_with_fit
from service.context import Context
from service.controls.repository import load_controls
from service.core.cache import Cache
from service.core.errors import NotFoundError
from service.db.array_codec import unpack_arrays
from service.db.database import Database
from service.db.prepared import Prepared
from service.forecasts.repository import clip_forecasts, load_forecasts, round_to_days_s
from service.measurements.demand import (
    BILLED_METERS,
    MeterLoader,
    build_power_series,
    compute_site_power,
    load_constant_runs,
    load_padded_power,
    load_site_power,
)
from service.measurements.repository import find_first_reading_time, stream_readings
from service.measurements.service import load_period_to_date
from service.plans.tables import PlanRow
from service.reports.tables import ReportDayRow
from service.setpoints.repository import SETPOINTS_BETWEEN

REQUEST_BUDGET_S = 2.0
JOB_BUDGET_S = 5.0
# Until then, a new reading can still change the day that has just ended.
FINALIZE_DELAY = LOOKAHEAD + timedelta(hours=1)
RECENT_DAYS = 3
MAX_CACHED_DAYS = 50_000
_MAX_DAY_LENGTH = timedelta(hours=25)
_MAX_PREFETCH = timedelta(days=14)
_MAX_CACHED_SETPOINTS = 600  # two days of 5-minute steps
_SELECT_LAST_MODEL = Prepared(
    select(PlanRow.building_version, PlanRow.calibration_id)
    .where(PlanRow.building_pk == bindparam("pk"))
    .where(PlanRow.start >= bindparam("start"), PlanRow.start < bindparam("end"))
    .order_by(PlanRow.start.desc(), PlanRow.id.desc())
    .limit(1)
)
_SELECT_LAST_VERSION = Prepared(
    select(func.max(VersionRow.number)).where(
        VersionRow.building_pk == bindparam("pk"), VersionRow.created_at < bindparam("end")
    )
)
_SELECT_DAYS = Prepared(
    select(ReportDayRow).where(
        ReportDayRow.building_pk == bindparam("pk"),
        ReportDayRow.start.between(bindparam("since"), bindparam("until")),
    )
)

logger = logging.getLogger(__name__)


class AccountInputs:
    """Loads what the accounts of one building's `days` share, and decodes each row once.

    It lasts for one request. `days` are in order, and are loaded newest first.
    """

    def __init__(self, database: Database, building: BuildingRow, days: Sequence[Day]) -> None:
        self._database, self._building, self._days = database, building, days
        self._sites: dict[tuple[int, int | None], Site] = {}
        self._forecasts: tuple[datetime, datetime, ForecastSeries] | None = None
        self._runs: tuple[datetime, datetime, dict[str, list[ConstantRun]]] | None = None
        self._readings: tuple[Hashable, datetime, datetime, list[Reading]] | None = None
        self.meter_loader = MeterLoader(building.pk)
        self.setpoints: MutableMapping[Hashable, Setpoints] = LRUCache(_MAX_CACHED_SETPOINTS)

    @cached_property
    def history(self) -> TariffHistory:
        with self._database.read() as session:
            return load_tariff_history(session, self._building)

    def load_site(self, session: Session, version: int, calibration_id: int | None) -> Site:
        if (key := (version, calibration_id)) not in self._sites:
            self._sites = {key: load_site_with_fit(session, self._building, *key)}
        return self._sites[key]

    def load_forecasts(self, session: Session, start: datetime, end: datetime) -> ForecastSeries:
        """Return what `load_forecasts` would, from one load for several days."""
        if not (self._forecasts and self._forecasts[0] <= start and end <= self._forecasts[1]):
            since = start - min(end - self._days[0].end, _MAX_PREFETCH)
            self._forecasts = since, end, load_forecasts(session, self._building, since, end)
        return clip_forecasts(self._forecasts[2], round_to_days_s(start, end))

    def load_constant_runs(
        self, session: Session, span: tuple[datetime, datetime]
    ) -> dict[str, list[ConstantRun]]:
        """Return each meter's runs that overlap `span`, from one load for several days."""
        start, end = span
        if not (self._runs and self._runs[0] <= start and end <= self._runs[1]):
            since = max(self._days[0].start, start - _MAX_PREFETCH)
            load_runs = partial(load_constant_runs, session, self.meter_loader)
            runs = {meter: load_runs(meter, (since, end)) for meter in METERS}
            self._runs = since, end, runs
        start_s, end_s = start.timestamp(), end.timestamp()
        return {
            meter: [run for run in runs if run.end_s > start_s and run.start_s < end_s]
            for meter, runs in self._runs[2].items()
        }

    def load_readings(self, site: Site, since: datetime, until: datetime) -> list[Reading]:
        layout, end, later = (site.zone_ids, site.handler_ids), until, []
        if self._readings and self._readings[0] == layout:
            _, last_since, last_until, last_readings = self._readings
            if since < last_since <= until <= last_until:
                end = last_since - timedelta.resolution
                later = [reading for reading in last_readings if reading.time <= until]
        readings = [*stream_readings(self._database, self._building.pk, site, (since, end)), *later]
        self._readings = layout, since, until, readings
        return readings


def compute_account(
    database: Database,
    building: BuildingRow,
    day: Day,
    now: datetime,
    inputs: AccountInputs | None = None,
    needs_only_peaks: bool = False,
) -> tuple[DayAccount, str | None]:
    """Return the day's account, and the building's digest if the current document was used.

    With `needs_only_peaks`, it may hold only what other days' demand and minimum charges need.
    """
    inputs = inputs or AccountInputs(database, building, [day])
    history = inputs.history
    with database.read() as session:
        if not _has_readings(session, building.pk, day):
            return DayAccount(), None
        site, digest = _load_site_for_day(session, building, day, inputs)
        if (tariff := history.get_tariff(day.start)) != site.building.tariff:
            site = replace(site, building=site.building.model_copy(update={"tariff": tariff}))
        grid = day.build_grid(site, now)
        controls = load_controls(session, building, grid.get_step_start(0), day.end)
        sent = _load_setpoints_by_step(session, building.pk, site, grid, controls, inputs.setpoints)
        span = day.start, min(day.end, now)
        meters = _load_meters(session, inputs, site, span)
        expires_at_s = _compute_expiry_s(meters, building.measured_at or now)
        if (
            needs_only_peaks
            and not (any(sent) or has_minimum_bill(tariff))
            and (peaks_kw := compute_peaks_without_readings(site, meters))
        ):
            return DayAccount(peaks_kw=peaks_kw, expires_at_s=expires_at_s), digest
        since = get_forecast_window(site, grid.get_step_start(0))[0]
        forecasts = inputs.load_forecasts(session, since, day.end)
        site_kw = meters.power_kw["site_kw"]
        billed_cost = _compute_billed_cost(session, building, site, day, site_kw, forecasts)
        to_date = load_period_to_date(
            session, building.pk, site, min(day.end - timedelta.resolution, now)
        )
    # The day before matters only to the model, which runs only if zoneflow was active.
    since = day.start - (LOOKBACK if any(sent) else LOOKAHEAD)
    readings = inputs.load_readings(site, since, min(day.end + LOOKAHEAD, now))
    account = compute_day_account(
        site, forecasts, readings, ControlRecord(sent, controls), grid, meters, to_date
    )
    return replace(
        account,
        site_billed_cost=billed_cost,
        ratchet_floor_kw=to_date.compute_floor_kw(tariff, get_billing_period(site, day.start)),
        expires_at_s=expires_at_s,
    ), digest


def _load_meters(
    session: Session, inputs: AccountInputs, site: Site, span: tuple[datetime, datetime]
) -> MeterInputs:
    start_s, end_s = (edge.timestamp() for edge in span)
    interval = timedelta(minutes=site.building.tariff.demand_interval_minutes)

    def is_outage(series: Series) -> bool:
        """Whether the day has only the first reading after an outage, which sets it no peak."""
        return len(series) == 1 and series.start_s >= end_s - MAX_GAP_S > start_s

    runs = inputs.load_constant_runs(session, span)
    flagged = load_padded_power(session, inputs.meter_loader, site.building, METERS, span)
    site_power = compute_site_power(site.building, flagged.pop("site_kw"), runs["site_kw"], span)
    power_kw = {"site_kw": site_power.power_kw}
    for meter, item in flagged.items():
        power_kw[meter] = build_power_series(item.drop_spikes(), interval).select_span(
            start_s, end_s
        )
    demand_kw = {
        meter: power_kw[meter] for meter in BILLED_METERS if not is_outage(power_kw[meter])
    }
    return MeterInputs(power_kw, runs, demand_kw, [item.tariff for item in inputs.history.items])


def _compute_billed_cost(
    session: Session,
    building: BuildingRow,
    site: Site,
    day: Day,
    site_kw: Series,
    forecasts: ForecastSeries,
) -> float | None:
    """Return what the day's `site_kw` adds to the bill's energy charge, so that days sum to it."""
    if not site_kw:
        return None
    tariff, period = site.building.tariff, get_billing_period(site, day.start)
    start, earlier_kw = day.start, Series.create_empty()
    peaks_kw: MonthlyPeaks = {}
    if has_tiers(tariff):
        start = period.start
        peaks_kw = load_period_to_date(session, building.pk, site, day.start).earlier_peaks_kw
        span = start, day.start
        earlier_kw = load_site_power(session, building.pk, site.building, span).power_kw
        forecasts = load_forecasts(session, building, start, day.end)
        site_kw = earlier_kw.merge_newer(site_kw)
    else:  # No other day affects its price.
        period = replace(period, start=day.start, end=day.end)
    prices = forecasts.get(("price_per_kwh", None))
    before, after = (
        compute_period_bill(tariff, period, power_kw, peaks_kw, prices).energy if power_kw else 0.0
        for power_kw in (earlier_kw, site_kw)
    )
    return after - before


def _compute_expiry_s(meters: MeterInputs, measured_at: datetime) -> float | None:
    """Return when a constant run that has not ended could first be classified as stuck."""
    delays_s = [
        min(run.remaining_s, DAY_S)
        for run in chain(*meters.constant_runs.values())
        if run.is_last
        and run.end_s >= (measured_at - LOOKBACK).timestamp()
        and not (run.is_anomalous or (run.is_idle and math.isinf(run.remaining_s)))
    ]
    return measured_at.timestamp() + min(delays_s) if delays_s else None


def _has_readings(session: Session, building_pk: int, day: Day) -> bool:
    first_time = find_first_reading_time(session, building_pk, day.start)
    return first_time is not None and first_time <= day.end + LOOKAHEAD


def _load_site_for_day(
    session: Session, building: BuildingRow, day: Day, inputs: AccountInputs
) -> tuple[Site, str | None]:
    """Return the site in force at the day's end, and the digest if it is the current document."""
    connection, span = session.connection(), {"pk": building.pk, "start": day.start, "end": day.end}
    if plan_row := _SELECT_LAST_MODEL.fetch_first(connection, span):
        return inputs.load_site(session, *plan_row), None
    # Versions are dated by the real clock.
    if not building.simulated and (version := _SELECT_LAST_VERSION.fetch_scalar(connection, span)):
        return inputs.load_site(session, version, None), None
    return load_site(session, building), building.digest


def _load_setpoints_by_step(
    session: Session,
    building_pk: int,
    site: Site,
    grid: Grid,
    controls: Controls,
    decoded: MutableMapping[Hashable, Setpoints],
) -> SentByStep:
    """Return the active setpoints at the midpoint of each step, or None where there were none."""
    span = {
        "pk": building_pk,
        "since": grid.get_step_start(0),
        "until": grid.get_step_start(grid.steps),
    }
    rows = SETPOINTS_BETWEEN.fetch_all(session.connection(), span)
    middles_s = grid.starts_s + grid.step_s / 2
    counts = np.searchsorted([row.time.timestamp() for row in rows], middles_s, side="right")
    layout_hash = hash((site.zone_ids, site.handler_ids))
    sent: list[Setpoints | None] = [None] * grid.steps
    ends_s = np.array([-np.inf, *(row.valid_until.timestamp() for row in rows)])[counts]
    for step in np.flatnonzero(middles_s < ends_s).tolist():
        _, _, active, packed = rows[counts[step] - 1]
        if active and controls.is_followed_at(from_seconds(middles_s[step])):
            if (setpoints := decoded.get((layout_hash, packed))) is None:
                decoded[layout_hash, packed] = setpoints = _decode_setpoints(site, packed)
            sent[step] = setpoints
    return sent


def _decode_setpoints(site: Site, packed: bytes) -> Setpoints:
    """Decode a row, with NaN for zones and air handlers that did not exist at its time."""
    arrays, ids = unpack_arrays(packed)
    supply_c = reindex_rows(
        arrays.pop("supply_temp_c"), tuple(ids["air_handlers"]), site.handler_ids
    )
    zone_ids = tuple(ids["zones"])
    zones = {name: reindex_rows(values, zone_ids, site.zone_ids) for name, values in arrays.items()}
    optional: dict[str, Any] = {
        name: reindex_rows(np.array(ids[name], float), tuple(ids["air_handlers"]), site.handler_ids)
        for name in ids.keys() & OPTIONAL_HANDLER_FIELDS
    }
    return Setpoints(zones, supply_c, **optional)


def load_accounts(
    context: Context,
    building: BuildingRow,
    days: Sequence[Day],
    now: datetime,
    peak_days: Collection[Day] = (),
) -> dict[Day, DayAccount]:
    """Return stored and cached accounts, and compute others, newest first, for REQUEST_BUDGET_S.

    Each call computes at least one missing day, so repeated calls complete the range.
    Of `peak_days`, only the peaks are needed.
    """
    deadline, cache = time.monotonic() + REQUEST_BUDGET_S, context.get_shared(_create_day_cache)
    accounts, claims = _load_stored_accounts(context.database, building, days)
    has_time, inputs = True, AccountInputs(context.database, building, days)
    for day in reversed(days):
        if day in accounts:
            continue
        is_peak_day = day in peak_days
        arguments = context.database, building, day, now, inputs, is_peak_day
        cache_version = building.version, _get_claim(day, claims)
        cached = cache.get_if_current((building.pk, day.start, False), cache_version)
        cache_key = building.pk, day.start, is_peak_day
        if not (cached and _is_current(cached, building)):
            cached = cache.get_if_current(cache_key, cache_version)
        if day.end > now:
            accounts[day], _ = compute_account(*arguments)
        elif cached and _is_current(cached, building):
            accounts[day] = cached
        elif has_time:
            accounts[day], _ = compute_account(*arguments)
            cache.put(cache_key, cache_version, accounts[day])
            has_time = time.monotonic() < deadline
    return accounts


def _get_claim(day: Day, claims: dict[datetime, str]) -> Hashable:
    """Return the day's claims. A trial's day has its own time zone and may span two stored days."""
    if day.start in claims:
        return claims[day.start]
    return frozenset(
        claim for start, claim in claims.items() if abs(start - day.start) <= _MAX_DAY_LENGTH
    )


def _create_day_cache() -> Cache[DayAccount]:
    return Cache(MAX_CACHED_DAYS, lambda _: 1)


def _load_stored_accounts(
    database: Database, building: BuildingRow, days: Sequence[Day]
) -> tuple[dict[Day, DayAccount], dict[datetime, str]]:
    """Return the stored accounts that are still valid, and each day's claim by its start."""
    if not days:
        return {}, {}
    since, until = days[0].start - _MAX_DAY_LENGTH, days[-1].start + _MAX_DAY_LENGTH
    with database.read() as session:
        span = {"pk": building.pk, "since": since, "until": until}
        rows = _SELECT_DAYS.fetch_all(session.connection(), span)
    figures = {row.start: row.figures for row in rows if row.digest in (None, building.digest)}
    accounts = {day: _decode_account(fields) for day in days if (fields := figures.get(day.start))}
    accounts = {day: account for day, account in accounts.items() if _is_current(account, building)}
    return accounts, {row.start: row.claim for row in rows}


def _is_current(account: DayAccount, building: BuildingRow) -> bool:
    if account.expires_at_s is None or building.measured_at is None:
        return True
    return building.measured_at.timestamp() < account.expires_at_s


def _decode_account(figures: dict[str, Any]) -> DayAccount:
    model = load_fields(ModelledDay, figures["model"]) if figures["model"] else None
    return load_fields(DayAccount, figures | {"model": model})


def _store_account(database: Database, building_id: str, day: Day, now: datetime) -> None:
    with database.write() as session:
        building = find_building(session, building_id, lock=True)
        row = session.get(ReportDayRow, (building.pk, day.start))
        if row is None:
            session.add(row := ReportDayRow(building_pk=building.pk, start=day.start))
            row.claim = uuid4().hex
        claim = row.claim
    account, digest = compute_account(database, building, day, now)
    figures = dump_fields(account) | {"model": account.model and dump_fields(account.model)}
    with database.write() as session:
        statement = update(ReportDayRow).values(digest=digest, figures=figures)
        session.execute(statement.filter_by(building_pk=building.pk, start=day.start, claim=claim))


def store_due_accounts(context: Context) -> None:
    """Store each live building's last RECENT_DAYS accounts ahead of report requests."""
    deadline, cutoff = time.monotonic() + JOB_BUDGET_S, context.clock() - FINALIZE_DELAY
    has_yesterday = exists().where(
        ReportDayRow.building_pk == BuildingRow.pk,
        ReportDayRow.start > cutoff - timedelta(days=2),
        ReportDayRow.figures.is_not(None),
    )
    is_live = BuildingRow.measured_at > cutoff - timedelta(days=RECENT_DAYS)
    with context.database.read() as session:
        query = select(BuildingRow.id).where(~BuildingRow.simulated, is_live, ~has_yesterday)
        due_ids = session.scalars(query).all()
    for building_id in due_ids:
        try:
            with suppress(NotFoundError):
                store_recent_accounts(context, building_id)
        except Exception:
            logger.exception("The daily accounts of %r could not be computed", building_id)
        if time.monotonic() >= deadline:
            return


def store_recent_accounts(context: Context, building_id: str) -> None:
    with context.database.read() as session:
        building = find_building(session, building_id)
        timezone = load_site(session, building).timezone
    now = context.clock()
    today = (now - FINALIZE_DELAY).astimezone(timezone).date()
    days = [
        Day.from_date(today - timedelta(days=age), timezone) for age in range(RECENT_DAYS, 0, -1)
    ]
    deadline = time.monotonic() + JOB_BUDGET_S
    stored_accounts, _ = _load_stored_accounts(context.database, building, days)
    for day in reversed([day for day in days if day not in stored_accounts]):
        _store_account(context.database, building_id, day, now)
        if time.monotonic() >= deadline:
            return
