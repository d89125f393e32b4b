"""Builds reports: sums daily accounts into periods and allocates the demand charges."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import groupby
from typing import Literal, NamedTuple

from building_models.accounting import Day, DayAccount
from building_models.measurements.readings import MAX_AVERAGING_INTERVAL
from building_models.site.site import Site
from building_models.tariffs.bill import (
    compute_fixed_charge,
    compute_minimum_bill,
    has_minimum_bill,
)
from building_models.tariffs.demand import (
    ANY_TIME,
    BillingPeriod,
    WindowPeaks,
    compute_total_demand_cost,
    list_demand_charges,
)
from building_models.times import HOUR_S
from service.buildings.repository import get_building_time, load_detached_building, load_site
from service.buildings.tariff_history import TariffHistory, load_tariff_history
from service.context import Context
from service.core.errors import InvalidError
from service.http.parameters import convert_range_to_utc
from service.measurements.repository import find_first_reading_time
from service.reports import days
from service.reports.schemas import (
    BASIS,
    ModelledSaving,
    ReportCost,
    ReportCoverage,
    ReportGrouping,
    ReportPeriod,
    ReportResponse,
)
from service.reports.staleness import list_local_days

_DECIMALS = 4
MAX_DAYS = 3660
DEFAULT_DAYS = {"day": 30, "month": 365}
_NAME_FORMATS = {"day": "%Y-%m-%d", "month": "%Y-%m"}


class _PeriodPeaks(NamedTuple):
    """A billing period's energy charge, and its peaks as metered and under each control."""

    period: BillingPeriod
    metered_kw: WindowPeaks
    zoneflow_kw: WindowPeaks
    thermostat_kw: WindowPeaks
    has_bms_days: bool  # days without zoneflow in control
    site_energy_cost: float


def select_meter(site_count: float, hvac_count: float) -> Literal["site_kw", "electric_kw"]:
    """Prefer the site's meter, unless the HVAC's has over twice as many hours or days of data."""
    return "site_kw" if site_count > 0 and 2 * site_count >= hvac_count else "electric_kw"


def _needs_whole_period(history: TariffHistory, days: Iterable[Day]) -> bool:
    """Return whether the cost of any of `days` depends on the rest of its billing period."""
    tariffs = (history.get_tariff(day.start) for day in days)
    return any(list_demand_charges(tariff) or has_minimum_bill(tariff) for tariff in tariffs)


class PeriodAggregator:
    """Sums accounts. `days` must include each billing period's past days, if they affect costs."""

    def __init__(
        self,
        history: TariffHistory,
        days: Sequence[Day],
        accounts: Mapping[Day, DayAccount],
        meter: str,
        now: datetime,
    ) -> None:
        self._history, self._accounts, self._meter, self._now = history, accounts, meter, now
        periods = {day: history.get_period(day.start) for day in days}
        self._demand: dict[Day, _PeriodPeaks] = {}
        for period in set(periods.values()):
            period_days = [day for day in days if period.start <= day.start < period.end]
            known_days = [day for day in period_days if day in accounts]
            if len(known_days) == len(period_days) or not _needs_whole_period(history, known_days):
                demand = _compute_demand([accounts[day] for day in known_days], period, meter)
                self._demand |= {day: demand for day in known_days if periods[day] == period}

    def summarize_period(self, name: str, days: Sequence[Day]) -> ReportPeriod:
        """Amounts of money are None if `days` have several currencies."""
        hours = sum(day.get_elapsed_hours(self._now) for day in days)
        pending = not all(day in self._demand for day in days)
        known_accounts = {} if pending else {day: self._accounts[day] for day in days}
        accounts = known_accounts.values()
        currencies = {self._history.get_tariff(day.start).currency for day in days}
        priced = known_accounts if len(currencies) == 1 else {}
        hvac_energy = _sum_known(
            cost for a in priced.values() for cost in (a.electric_cost, a.gas_cost)
        )
        energy = hvac_energy
        if self._meter == "site_kw":  # A day's gas alone is not the site's cost.
            metered = [a for a in priced.values() if a.site_billed_cost is not None]
            energy = _sum_known(cost for a in metered for cost in (a.site_billed_cost, a.gas_cost))
        demand = _sum_known(map(self._compute_demand_cost, priced))
        peaks_kw = [kw for a in accounts if (kw := a.get_peak_kw(self._meter)) is not None]
        return ReportPeriod(
            period=name,
            start=days[0].start,
            end=days[-1].end,
            hours=round(hours, _DECIMALS),
            pending=pending,
            cost=ReportCost(energy=energy, demand=demand, total=_sum_known([energy, demand])),
            electric_kwh=_sum_known(account.electric_kwh for account in accounts),
            gas_kwh=_sum_known(account.gas_kwh for account in accounts),
            peak_kw=round(max(peaks_kw), _DECIMALS) if peaks_kw else None,
            discomfort_kh=_sum_known(account.discomfort_kh for account in accounts),
            coverage=None if pending else _compute_coverage(list(accounts), hours),
            estimated_saving=self._estimate_saving(priced),
            site_kwh=_sum_known(account.site_kwh for account in accounts),
            site_coverage=None
            if pending
            else _compute_share((a.site_hours for a in accounts), hours),
            scope="site" if self._meter == "site_kw" else "hvac",
            hvac_energy_cost=hvac_energy,
            stuck_meters=sorted({meter for account in accounts for meter in account.stuck_meters}),
            currency=currencies.pop() if len(currencies) == 1 else None,
            fixed_cost=_sum_known(map(self._compute_fixed_cost, priced))
            if self._meter == "site_kw"
            else None,
        )

    def _compute_fixed_cost(self, day: Day) -> float | None:
        """Return the day's share of the fixed charges and of a finished period's minimum bill."""
        if self._accounts[day].site_billed_cost is None:
            return None
        tariff, peaks = self._history.get_tariff(day.start), self._demand[day]
        cost = compute_fixed_charge(tariff, peaks.period)
        hours = (peaks.period.end - peaks.period.start).total_seconds() / HOUR_S
        if has_minimum_bill(tariff) and peaks.period.end <= self._now:
            demand = hours * self._compute_cost_per_h(day, peaks.metered_kw)
            minimum = compute_minimum_bill(tariff, peaks.period)
            cost = max(cost, minimum - peaks.site_energy_cost - demand)
        return cost * day.get_elapsed_hours(self._now) / hours

    def _compute_cost_per_h(self, day: Day, peaks_kw: WindowPeaks) -> float:
        """Return the demand charges of that day's tariff, per hour of its billing period."""
        period, charges = (
            self._demand[day].period,
            list_demand_charges(self._history.get_tariff(day.start)),
        )
        hours = (period.end - period.start).total_seconds() / HOUR_S
        floor_kw = self._accounts[day].ratchet_floor_kw
        return compute_total_demand_cost(charges, period, peaks_kw, floor_kw) / hours

    def _compute_demand_cost(self, day: Day) -> float | None:
        if self._meter not in self._accounts[day].peaks_kw:
            return None
        cost_per_h = self._compute_cost_per_h(day, self._demand[day].metered_kw)
        return cost_per_h * day.get_elapsed_hours(self._now)

    def _estimate_saving(self, accounts: Mapping[Day, DayAccount]) -> ModelledSaving | None:
        models = {day: account.model for day, account in accounts.items() if account.model}
        if not models:
            return None
        demand = baseline = 0.0
        for day, model in models.items():
            peaks = self._demand[day]
            mpc_cost, baseline_cost = (
                model.active_hours * self._compute_cost_per_h(day, peaks_kw)
                for peaks_kw in (peaks.zoneflow_kw, peaks.thermostat_kw)
            )
            # A day under the BMS may have set the period's peak, so only a loss counts then.
            demand += (
                min(baseline_cost - mpc_cost, 0.0)
                if peaks.has_bms_days
                else baseline_cost - mpc_cost
            )
            baseline += baseline_cost + model.thermostat_energy_cost
        results = models.values()
        energy, hours = sum(m.energy_saving for m in results), sum(m.active_hours for m in results)
        return ModelledSaving(
            energy=round(energy, _DECIMALS),
            demand=round(demand, _DECIMALS),
            total=round(energy + demand, _DECIMALS),
            share=round((energy + demand) / baseline, _DECIMALS) if baseline > 0 else None,
            active_hours=round(hours, _DECIMALS),
            followed_share=round(sum(m.followed_hours for m in results) / hours, _DECIMALS),
            discomfort_kh=round(sum(m.discomfort_kh[0] for m in results), _DECIMALS),
            thermostat_discomfort_kh=round(sum(m.discomfort_kh[1] for m in results), _DECIMALS),
        )


def _compute_demand(
    accounts: Sequence[DayAccount], period: BillingPeriod, meter: str
) -> _PeriodPeaks:
    metered_kw = _merge_peaks(account.peaks_kw.get(meter, {}) for account in accounts)
    models = [account.model for account in accounts if account.model]
    mpc_kw, baseline_kw = (
        _merge_peaks({ANY_TIME: m.peak_kw[side], **m.window_peaks_kw[side]} for m in models)
        for side in (0, 1)
    )
    has_bms_days = any(not a.model and (a.temp_hours or a.peaks_kw) for a in accounts)
    energy_cost = sum(account.site_billed_cost or 0.0 for account in accounts)
    return _PeriodPeaks(period, metered_kw, mpc_kw, baseline_kw, has_bms_days, energy_cost)


def _merge_peaks(daily_peaks_kw: Iterable[WindowPeaks]) -> WindowPeaks:
    merged_kw: dict[str, float] = defaultdict(float)
    for peaks_kw in daily_peaks_kw:
        for window, kw in peaks_kw.items():
            merged_kw[window] = max(merged_kw[window], kw)
    return merged_kw


def _compute_coverage(accounts: Sequence[DayAccount], hours: float) -> ReportCoverage:
    return ReportCoverage(
        electric=_compute_share((account.electric_hours for account in accounts), hours),
        gas=_compute_share((account.gas_hours for account in accounts), hours),
        temperature=_compute_share((account.temp_hours for account in accounts), hours),
        price=_compute_share((account.price_hours for account in accounts), hours),
    )


def _compute_share(covered_hours: Iterable[float], hours: float) -> float:
    return round(min(sum(covered_hours) / hours, 1.0), _DECIMALS)


def _sum_known(values: Iterable[float | None]) -> float | None:
    known_values = [value for value in values if value is not None]
    return round(sum(known_values), _DECIMALS) if known_values else None


def build_report(
    context: Context,
    building_id: str,
    start: datetime | None,
    end: datetime | None,
    by: ReportGrouping,
) -> ReportResponse:
    with context.database.read() as session:
        building = load_detached_building(session.connection(), building_id)
        site, now = load_site(session, building), get_building_time(building, context.clock())
        first_read_at = find_first_reading_time(session, building.pk)
        history = load_tariff_history(session, building)
    start, end = convert_range_to_utc(start, end, site.timezone)
    end = min(end or now, now)
    start = start or max(_get_default_start(site, end, by), first_read_at or end)
    if end - start > timedelta(days=MAX_DAYS):
        raise InvalidError(
            f"A report covers at most {MAX_DAYS:,} days.",
            remedy="Give a later start, or ask for the range in parts.",
            field="start",
        )
    report_days = list_local_days(site, start, end)
    # The charge on a day depends on the peak of its whole billing period.
    billing_days = report_days and list_local_days(
        site, *_get_billing_span(history, report_days, now)
    )
    since = (first_read_at or now) - MAX_AVERAGING_INTERVAL
    until = (building.measured_at or now) + MAX_AVERAGING_INTERVAL
    days_with_data = [day for day in billing_days if since < day.end and day.start < until]
    accounts = dict.fromkeys(set(billing_days) - set(days_with_data), DayAccount())
    if not _needs_whole_period(history, report_days):
        days_with_data = sorted(set(days_with_data) & set(report_days), key=lambda day: day.start)
    peak_days = set(days_with_data) - set(report_days)
    accounts |= days.load_accounts(context, building, days_with_data, now, peak_days)
    in_range = [accounts[day] for day in report_days if day in accounts]
    meter = select_meter(
        sum(account.site_hours for account in in_range),
        sum(account.electric_hours for account in in_range),
    )
    periods = PeriodAggregator(history, billing_days, accounts, meter, now)

    def get_group_key(day: Day) -> tuple[str, str | None]:
        return day.local_date.strftime(_NAME_FORMATS[by]), history.get_tariff(day.start).currency

    total = periods.summarize_period("total", report_days) if report_days else None
    return ReportResponse(
        time=now,
        by=by,
        timezone=site.building.timezone,
        currency=total.currency if total else site.building.tariff.currency,
        basis=BASIS,
        pending_days=sum(day not in accounts for day in days_with_data),
        items=[
            periods.summarize_period(key[0], list(days))
            for key, days in groupby(report_days, get_group_key)
        ],
        total=total,
    )


def _get_default_start(site: Site, end: datetime, by: ReportGrouping) -> datetime:
    first = (end - timedelta(days=DEFAULT_DAYS[by])).astimezone(site.timezone).date()
    return Day.from_date(first.replace(day=1) if by == "month" else first, site.timezone).start


def _get_billing_span(
    history: TariffHistory, days: list[Day], now: datetime
) -> tuple[datetime, datetime]:
    periods = {history.get_period(day.start) for day in days}
    return min(period.start for period in periods), min(max(period.end for period in periods), now)
