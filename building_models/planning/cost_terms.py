"""The plan's cost terms: energy prices, demand charges, ratchets, minimum bills and discomfort.

A *daily peak* is a day's optimal peak when every kW pays the demand charge. It predicts the rest of
the billing period. Metered peaks do not: they were set by other controls, or by plans that used a
peak that was already paid for.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from building_models.arrays import Array, Mask, fill_nan
from building_models.documents import defaults
from building_models.documents import tariff as documents
from building_models.estimation.meter_errors import Overshoot, compute_peak_weights
from building_models.forecasts.filling import FilledForecasts
from building_models.messages import Message
from building_models.site.calendar import compute_local_minutes
from building_models.site.site import Site
from building_models.tariffs.bill import (
    PeriodToDate,
    compute_fixed_charge,
    compute_minimum_bill,
    has_minimum_bill,
)
from building_models.tariffs.demand import (
    ANY_TIME,
    BillingPeriod,
    WindowPeaks,
    compute_billed_kw,
    compute_marginal_charge_per_kw,
    compute_ratchet_floor_kw,
    compute_total_demand_cost,
    get_billing_period,
    get_ratchet_shares,
    get_window_key,
    is_ratcheted,
    list_demand_charges,
)
from building_models.tariffs.energy import (
    Usage,
    compute_marginal_price,
    compute_mean_price,
    flatten_tiers,
    has_tiers,
    match_hours,
)
from building_models.times import DAY_S, Grid
from solver.planning import DemandCharge, Problem, Tariff
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

PEAK_HISTORY_DAYS = 7  # a whole week of use, in much the same weather
# Underestimating the future peak costs a little energy; overestimating it costs the demand charge.
_OVERESTIMATE_PROBABILITY = 0.1
# Shaving a month's peak by one standard deviation of its daily peaks affects about 3.5 days.
_SIMILAR_DAY_SHARE = 0.08

_PROJECTION_MARGIN = 1.1  # on the projected energy and demand costs
# Each charge adds a peak to the solver's problem and raises the default price of discomfort, so
# the highest thresholds are merged, and those far above the projected peak are dropped.
_MAX_RATCHET_CHARGES, _MAX_THRESHOLD_RATIO = 3, 1.2

_DISCOMFORT_ENERGY_FACTOR = 20.0
_DISCOMFORT_DEMAND_FACTOR = 1.5
_CAP_ENERGY_FACTOR, _CAP_DEMAND_FACTOR = 10.0, 0.4
_MAX_PEAK_MARGIN = 0.25  # of the peak so far


@dataclass(frozen=True)
class Peaks:
    so_far_kw: float = 0.0  # metered in this billing period
    daily_peaks_kw: Sequence[float] = ()  # of the planned days in the last PEAK_HISTORY_DAYS
    # The same two for a tariff with several demand charges, ratchets or tiers.
    to_date: PeriodToDate = field(default_factory=PeriodToDate)
    daily_window_peaks_kw: Sequence[WindowPeaks] = ()

    def replace_daily_peaks(self, days_kw: Sequence[WindowPeaks]) -> Peaks:
        any_time_kw = [day[ANY_TIME] for day in days_kw]
        return replace(self, daily_peaks_kw=any_time_kw, daily_window_peaks_kw=days_kw)


def estimate_future_peaks_kw(site: Site, grid: Grid, daily_peaks_kw: Sequence[float]) -> Array:
    """For this period and the next, return a peak that a day after `grid` will very likely reach.

    Future days are modelled as draws from the last week's, in which an unplanned day counts as 0.
    """
    week_kw = sorted([*[0.0] * PEAK_HISTORY_DAYS, *daily_peaks_kw])[-PEAK_HISTORY_DAYS:]
    start, levels_kw = grid.get_step_start(0), []
    for _ in range(2):
        start = get_billing_period(site, start).end
        days_left = (start.timestamp() - grid.end_s) // DAY_S
        share = _OVERESTIMATE_PROBABILITY ** (1 / days_left) if days_left >= 1 else None
        levels_kw.append(0.0 if share is None else week_kw[int(share * (PEAK_HISTORY_DAYS - 1))])
    return np.array(levels_kw, np.float64)


def compute_demand_share(site: Site, grid: Grid) -> float:
    """Return the share of the demand charge that is attributed to today's peak.

    The charge falls only if every similar day is shaved too, so those days share it.
    """
    days_left = (
        max(get_billing_period(site, grid.get_step_start(0)).end.timestamp() - grid.end_s, 0)
        / DAY_S
    )
    return 1 / (1 + _SIMILAR_DAY_SHARE * days_left)


def remove_free_peak(problem: Problem) -> Problem:
    """Return the problem whose solution gives the daily peak."""
    zero_peaks: dict[str, Any] = {"free_peak_kw": 0.0, "expected_peak_kw": 0.0}
    charges = tuple(replace(charge, **zero_peaks) for charge in problem.tariff.demand_charges)
    tariff = replace(problem.tariff, billing_period=0, demand_charges=charges, **zero_peaks)
    return replace(problem, tariff=tariff, previous=None)


def has_free_peak(problem: Problem) -> bool:
    tariff = problem.tariff
    if any(charge.free_peak_kw or charge.expected_peak_kw for charge in tariff.demand_charges):
        return True
    return any(map(np.any, (tariff.billing_period, tariff.free_peak_kw, tariff.expected_peak_kw)))


def iter_billing_periods(
    site: Site, grid: Grid, to_date: PeriodToDate
) -> Iterator[tuple[BillingPeriod, PeriodToDate, Mask]]:
    """Yield the one or two billing periods that `grid` overlaps, each with its steps."""
    period = get_billing_period(site, grid.get_step_start(0))
    is_first = grid.starts_s < period.end.timestamp()
    yield period, to_date, is_first
    if not is_first.all():
        yield period.get_next(), to_date.advance_period(period), ~is_first


def build_demand_charges(site: Site, grid: Grid, peaks: Peaks) -> tuple[DemandCharge, ...]:
    """Return the tariff's `demand_charges` that overlap `grid`, once for each billing period."""
    tariff, planned = site.building.tariff, []
    for charge, applies in _list_charge_steps(site, grid):
        daily_kw = [day.get(get_window_key(charge), 0.0) for day in peaks.daily_window_peaks_kw]
        periods = iter_billing_periods(site, grid, peaks.to_date)
        for (period, to_date, steps), expected_kw in zip(
            periods, estimate_future_peaks_kw(site, grid, daily_kw), strict=False
        ):
            floor_kw = to_date.compute_floor_kw(tariff, period)
            projected_kw = max(
                compute_billed_kw(charge, to_date.project_peaks_kw(), floor_kw), expected_kw
            )
            per_kw = compute_marginal_charge_per_kw(charge, period, projected_kw)
            # A demand credit is ignored, like a negative price.
            if per_kw > 0 and (applies & steps).any():
                planned.append(
                    DemandCharge(
                        per_kw=per_kw,
                        applies=applies & steps,
                        free_peak_kw=compute_billed_kw(charge, to_date.peaks_kw, floor_kw),
                        expected_peak_kw=float(expected_kw),
                    )
                )
    return tuple(planned)


def compute_planned_peaks_kw(site: Site, grid: Grid, site_kw: Array) -> dict[str, float]:
    return {
        get_window_key(charge): float(site_kw[applies].max(initial=0))
        for charge, applies in _list_charge_steps(site, grid)
    }


def compute_max_charge_per_kw(tariff: Tariff) -> float:
    """Return the most that one kW in any one step could add to the bill."""
    by_step = sum(charge.per_kw * np.asarray(charge.applies) for charge in tariff.demand_charges)
    return tariff.demand_charge_per_kw + float(np.max(by_step))


def _list_charge_steps(site: Site, grid: Grid) -> list[tuple[documents.DemandCharge, Mask]]:
    """Return each demand charge with a mask of the steps that overlap its hours."""
    tariff = site.building.tariff
    if not tariff.demand_charges:
        return []
    minutes = compute_local_minutes(grid, site.timezone)
    return [
        (charge, np.asarray(match_hours(charge.hours, tariff, minutes).any(axis=1)))
        for charge in tariff.demand_charges
    ]


def compute_minimum_bill_headroom(
    site: Site, grid: Grid, to_date: PeriodToDate, price_per_kwh: float
) -> float:
    """Return by how much the projected bill is below the minimum, in every period of `grid`.

    All energy is priced at `price_per_kwh`. The result is 0 without a week of `site_kw`, since the
    HVAC's meter alone understates the bill.
    """
    if not to_date.has_site_week:
        return 0.0
    tariff, headrooms = site.building.tariff, []
    for period, metered, _ in iter_billing_periods(site, grid, to_date):
        peaks_kw, floor_kw = metered.project_peaks_kw(), metered.compute_floor_kw(tariff, period)
        cost = compute_total_demand_cost(list_demand_charges(tariff), period, peaks_kw, floor_kw)
        cost += max(metered.heading_kwh * price_per_kwh, 0.0)
        minimum = compute_minimum_bill(tariff, period) - compute_fixed_charge(tariff, period)
        headrooms.append(minimum - _PROJECTION_MARGIN * cost)
    return max(min(headrooms), 0.0)


def apply_minimum_bill(costs: Tariff, headroom: float) -> Tariff:
    """Return `costs` with one flat price, and with `headroom` spent on higher free peaks.

    Below the minimum bill, shifting or shaving load saves nothing. The price stays above 0 so that
    the plan still wastes no energy.
    """
    prices = np.asarray(costs.price_per_kwh)
    per_kw = costs.demand_charge_per_kw + sum(charge.per_kw for charge in costs.demand_charges)
    extra_kw = headroom / per_kw if per_kw else 0.0
    return replace(
        costs,
        price_per_kwh=np.full(prices.shape, np.abs(prices).mean()),
        free_peak_kw=np.asarray(costs.free_peak_kw) + extra_kw,
        demand_charges=tuple(
            replace(charge, free_peak_kw=charge.free_peak_kw + extra_kw)
            for charge in costs.demand_charges
        ),
    )


def build_ratchet_charges(
    site: Site, grid: Grid, peaks: Peaks, block_charge_per_kw: float
) -> Iterator[DemandCharge]:
    """Yield what a higher peak within `grid` adds to later periods' bills, as demand charges.

    `block_charge_per_kw` is what blocks in kWh per kW add for each kW of billing demand.
    """
    tariff = site.building.tariff
    if not tariff.ratchets:
        return
    for (period, to_date, steps), expected_kw in zip(
        iter_billing_periods(site, grid, peaks.to_date),
        estimate_future_peaks_kw(site, grid, peaks.daily_peaks_kw).tolist(),
        strict=False,
    ):
        projected_kw = max(to_date.project_peaks_kw().get(ANY_TIME, 0.0), expected_kw)
        terms = np.array(
            sorted(_list_ratchet_terms(tariff, period, to_date, projected_kw, block_charge_per_kw))
        ).reshape(-1, 2)
        thresholds_kw = np.maximum(terms[:, 0], to_date.peaks_kw.get(ANY_TIME, 0.0))
        distinct_kw = np.unique(thresholds_kw)
        for group_kw in np.split(distinct_kw, range(1, _MAX_RATCHET_CHARGES)):
            if (in_group := np.isin(thresholds_kw, group_kw)).any():
                per_kw = terms[in_group, 1]
                yield DemandCharge(
                    per_kw=float(per_kw.sum()),
                    applies=steps,
                    free_peak_kw=float(np.average(thresholds_kw[in_group], weights=per_kw)),
                    expected_peak_kw=expected_kw,
                )


def _list_ratchet_terms(
    tariff: documents.Tariff,
    period: BillingPeriod,
    to_date: PeriodToDate,
    projected_kw: float,
    block_charge_per_kw: float,
) -> Iterator[tuple[float, float]]:
    """Yield (threshold_kw, cost_per_kw) for each later period that `period`'s peak may bind.

    The peak binds once its share exceeds both that period's own peak and its floor from other
    periods. A later peak is projected as that of a year before, or else as `projected_kw`.
    """
    peaks_kw = {**to_date.earlier_peaks_kw, **tariff.past_peaks_kw}
    if period.month in tariff.past_peaks_kw:
        return  # The ratchets use the stated peak, whatever is metered.
    reach_kw = _MAX_THRESHOLD_RATIO * max(projected_kw, peaks_kw.get(_subtract_year(period), 0.0))
    peaks_kw[period.month], later = 0.0, period
    for _ in range(max(ratchet.lookback_months for ratchet in tariff.ratchets)):
        later = later.get_next()
        own_kw = peaks_kw[later.month] = peaks_kw.get(_subtract_year(later)) or projected_kw
        if own_kw and (share := get_ratchet_shares(tariff, later).get(period)):
            billing_kw = max(own_kw, compute_ratchet_floor_kw(tariff, later, peaks_kw))
            per_kw = block_charge_per_kw + sum(
                compute_marginal_charge_per_kw(charge, later, billing_kw)
                for charge in list_demand_charges(tariff)
                if is_ratcheted(charge)
            )
            if per_kw > 0 and (not reach_kw or billing_kw / share <= reach_kw):
                yield billing_kw / share, share * per_kw


def _subtract_year(period: BillingPeriod) -> str:
    return f"{period.first_day.year - 1}-{period.first_day.month:02}"


def build_plan_tariff(
    site: Site, filled: FilledForecasts, grid: Grid, peaks: Peaks, overshoot: Overshoot
) -> Tariff:
    """Return the costs that a plan minimizes, given the minimum bill and later ratchet costs."""
    costs = build_marginal_tariff(site, filled, grid, peaks, overshoot)
    tariff = site.building.tariff
    block_charge_per_kw = costs.demand_charge_per_kw - tariff.demand_charge_per_kw
    if has_minimum_bill(tariff):
        # The highest price overstates the bill, so that an error leaves load shifting on.
        usage = peaks.to_date.project_usage(
            tariff, get_billing_period(site, grid.get_step_start(0))
        )
        price = float(filled.compute_prices(flatten_tiers(tariff, usage, compute_mean_price)).max())
        if headroom := compute_minimum_bill_headroom(site, grid, peaks.to_date, price):
            costs = apply_minimum_bill(costs, headroom)
            filled.warnings.append(Message("below_minimum_bill"))
    ratchet_charges = build_ratchet_charges(site, grid, peaks, block_charge_per_kw)
    return replace(costs, demand_charges=(*costs.demand_charges, *ratchet_charges))


def build_marginal_tariff(
    site: Site, filled: FilledForecasts, grid: Grid, peaks: Peaks, overshoot: Overshoot
) -> Tariff:
    """Return the period's own charges, with tiers at the marginal prices of its projected usage."""
    tariff, periods = site.building.tariff, list(iter_billing_periods(site, grid, peaks.to_date))
    usage = peaks.to_date.project_usage(tariff, periods[0][0])
    prices = filled.compute_prices(flatten_tiers(tariff, usage, compute_marginal_price))
    gas_price = tariff.gas_price_per_kwh
    if gas_price is None:
        gas_price = defaults.GAS_SHARE_OF_PRICE * float(np.abs(prices).mean())
    so_far_kw = max(peaks.so_far_kw, 0.0)
    free_kw = np.array([to_date.compute_floor_kw(tariff, period) for period, to_date, _ in periods])
    free_kw[0] = max(free_kw[0], so_far_kw)
    return Tariff(
        price_per_kwh=prices,
        gas_price_per_kwh=gas_price,
        demand_charge_per_kw=tariff.demand_charge_per_kw
        + _compute_block_charge_per_kw(site, filled, usage),
        demand_charges=build_demand_charges(site, grid, peaks),
        other_load_kw=filled.compute_other_load_kw(),
        billing_period=(~periods[0][2]).astype(np.int64),
        free_peak_kw=free_kw,
        peak_weight=compute_peak_weights(site, grid, overshoot.burst),
        peak_margin_kw=min(overshoot.kw, _MAX_PEAK_MARGIN * so_far_kw),
        expected_peak_kw=estimate_future_peaks_kw(site, grid, peaks.daily_peaks_kw)[: len(periods)],
    )


def _compute_block_charge_per_kw(site: Site, filled: FilledForecasts, usage: Usage) -> float:
    """Return the demand charge implied by blocks in kWh per kW, which a higher peak widens."""
    if not has_tiers(tariff := site.building.tariff):
        return 0.0
    base_price, raised_price = (
        filled.compute_prices(flatten_tiers(tariff, scenario, compute_mean_price)).mean()
        for scenario in (usage, usage._replace(billing_kw=usage.billing_kw + 1))
    )
    return max(float(usage.kwh * (raised_price - base_price)), 0.0)


def compute_discomfort_price(site: Site, tariff: Tariff, step_s: float) -> Array:
    default = compute_default_discomfort_price(site, tariff, step_s)
    return fill_nan(site.use.discomfort_price_per_kh, default)


def compute_default_discomfort_price(site: Site, tariff: Tariff, step_s: float) -> Array:
    """Return a price per K h that is well above what a zone could save by leaving its band.

    One kelvin for one step saves at most the zone's conductance, in kW. That is worth the energy
    price for the step, and the whole demand charge if the step sets the peak.
    """
    thermal = site.thermal
    conductance_kw_k = thermal.air_capacity_kj_k / step_s + CP * site.boxes.max_flow_kg_s
    conductance_kw_k += thermal.loss_conductance_kw_k + thermal.mass_conductance_kw_k
    factors = _DISCOMFORT_ENERGY_FACTOR, _DISCOMFORT_DEMAND_FACTOR
    return _compute_penalty_per_kwh(tariff, step_s, *factors) * conductance_kw_k


def compute_over_cap_price(tariff: Tariff, step_s: float) -> float:
    """Return a price per kWh well above energy's, and at most half the default discomfort's."""
    return _compute_penalty_per_kwh(tariff, step_s, _CAP_ENERGY_FACTOR, _CAP_DEMAND_FACTOR)


def _compute_penalty_per_kwh(
    tariff: Tariff, step_s: float, energy_factor: float, demand_factor: float
) -> float:
    highest_price = max(
        np.abs(tariff.price_per_kwh).max(), np.asarray(tariff.gas_price_per_kwh).max()
    )
    per_kwh = energy_factor * (highest_price or defaults.PRICE_PER_KWH)
    return float(per_kwh + demand_factor * compute_max_charge_per_kw(tariff) * 3600 / step_s)
