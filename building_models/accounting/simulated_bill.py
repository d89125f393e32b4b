"""Computes the bill of a simulated run."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from building_models.arrays import Array, Mask
from building_models.estimation.meter_errors import Overshoot
from building_models.forecasts.filling import FilledForecasts, forecast_occupancy
from building_models.forecasts.posted import ForecastSeries, list_unit_warnings
from building_models.planning.cost_terms import Peaks, build_marginal_tariff
from building_models.site.site import Site
from building_models.tariffs.bill import PeriodToDate, compute_period_to_date, needs_only_peak
from building_models.tariffs.demand import (
    BillingPeriod,
    DemandIntervals,
    MonthlyPeaks,
    WindowPeaks,
    compute_interval_demand,
    compute_ratchet_floor_kw,
    compute_total_demand_cost,
    compute_window_peaks_kw,
    get_billing_period,
    list_demand_charges,
)
from building_models.tariffs.energy import Usage, compute_mean_price, flatten_tiers, has_tiers
from building_models.thermal.comfort_and_ventilation import (
    compute_zone_requirements,
)
from building_models.times import HOUR_S, Grid
from solver.planning import Tariff


def compute_energy_cost(tariff: Tariff, electric_kwh: Array, gas_kwh: Array) -> Array:
    """Return electric_kwh * price + gas_kwh * gas price for each step of `tariff`."""
    cost: Array = electric_kwh * np.asarray(tariff.price_per_kwh)
    cost += gas_kwh * np.asarray(tariff.gas_price_per_kwh)
    return cost


class BillingTerms:
    """The prices and billing periods used to evaluate runs on `grid`."""

    nets_demand = False

    def __init__(
        self, site: Site, forecasts: ForecastSeries, grid: Grid, to_date: PeriodToDate | None = None
    ) -> None:
        """`to_date` selects the price tiers."""
        filled, tariff = FilledForecasts(site, forecasts, grid), site.building.tariff
        self.site, self.filled, self.step_h = site, filled, grid.step_s / HOUR_S
        peaks = Peaks(to_date=to_date or PeriodToDate())
        self.tariff = build_marginal_tariff(site, filled, grid, peaks, Overshoot())
        self._forecasts, self._price_warnings = forecasts, list(filled.warnings)
        periods = [get_billing_period(site, grid.get_step_start(0))]
        while periods[-1].end.timestamp() <= grid.starts_s[-1]:
            periods.append(periods[-1].get_next())
        starts_s = np.array([period.start.timestamp() for period in periods])
        indices = starts_s.searchsorted(grid.starts_s, "right") - 1
        self.periods = [periods[index] for index in indices.tolist()]
        self.period_start_s = starts_s[indices]
        self._share_of_period = np.array([site.step / (p.end - p.start) for p in periods])[indices]
        self._grid, self._interval_s = grid, 60.0 * tariff.demand_interval_minutes

    @cached_property
    def warnings(self) -> list[str]:
        site, forecasts, grid = self.site, self._forecasts, self._grid
        people, people_warnings = forecast_occupancy(site, forecasts, grid)
        (weather := FilledForecasts(site, forecasts, grid)).compute_weather()
        warnings = list_unit_warnings(site, forecasts) + weather.warnings
        warnings += self._price_warnings + people_warnings
        return warnings + compute_zone_requirements(site, forecasts, grid, people).warnings

    def compute_demand_intervals(self, electric_kw: Array, steps: Mask) -> DemandIntervals:
        """Return the demand intervals of the HVAC plus the other load within `steps`."""
        starts_s = self._grid.starts_s[steps]
        site_kw = (electric_kw + np.asarray(self.tariff.other_load_kw))[steps]
        return compute_interval_demand(
            starts_s, starts_s + self._grid.step_s, site_kw, self._interval_s
        )

    def compute_peak_kw(self, electric_kw: Array, steps: Mask) -> float:
        return float(self.compute_demand_intervals(electric_kw, steps).mean_kw.max(initial=0))

    def compute_window_peaks_kw(self, electric_kw: Array, steps: Mask) -> WindowPeaks:
        intervals = self.compute_demand_intervals(electric_kw, steps)
        return compute_window_peaks_kw(self.site.building.tariff, self.site.timezone, intervals)

    def compute_peaks(self, electric_kw: Array, metered: slice) -> Peaks:
        """Return what a plan at the end of the `metered` steps knows of its billing period."""
        tariff, period, starts_s = (
            self.site.building.tariff,
            self.periods[metered.stop],
            self.period_start_s,
        )
        steps = np.zeros(len(starts_s), np.bool_)
        steps[metered] = True
        so_far_kw = self.compute_peak_kw(electric_kw, steps & (starts_s == starts_s[metered.stop]))
        if needs_only_peak(tariff):
            return Peaks(so_far_kw)
        # This period and the one before hold the recent days.
        is_recent = starts_s >= next(period.iter_previous(1)).start.timestamp()
        intervals = self.compute_demand_intervals(electric_kw, steps & is_recent)
        now, monthly_kw = (
            self._grid.get_step_start(metered.stop),
            self._compute_monthly_peaks_kw(electric_kw, steps),
        )
        return Peaks(
            so_far_kw, to_date=compute_period_to_date(tariff, period, now, intervals, monthly_kw)
        )

    def compute_totals(self, electric_kw: Array, gas_kw: Array, billed: Mask) -> dict[str, Any]:
        """Return the cost, energy and peak of the `billed` steps.

        The energy cost is what the HVAC adds to the other load's, and so is the demand cost if
        `nets_demand` is set. Demand charges and tiers are prorated. Fixed charges are excluded.
        """
        no_hvac_kw = np.zeros_like(electric_kw)
        charges = self._compute_charges(electric_kw, billed)
        charges -= self._compute_charges(no_hvac_kw, billed) * (1, self.nets_demand)
        charges[0] += (
            compute_energy_cost(self.tariff, no_hvac_kw, gas_kw)[billed].sum() * self.step_h
        )
        energy, demand = charges.round(6).tolist()
        return {
            "cost": {"energy": energy, "demand": demand, "total": round(energy + demand, 6)},
            "electric_kwh": round(float(electric_kw[billed].sum() * self.step_h), 6),
            "gas_kwh": round(float(gas_kw[billed].sum() * self.step_h), 6),
            "peak_kw": round(self.compute_peak_kw(electric_kw, billed), 6),
        }

    def _compute_charges(self, electric_kw: Array, billed: Mask) -> Array:
        """Return the site's energy and demand charges for electricity."""
        tariff, charges = self.site.building.tariff, np.zeros(2)
        monthly_kw = self._compute_monthly_peaks_kw(electric_kw, billed)
        site_kwh = (electric_kw + np.asarray(self.tariff.other_load_kw)) * self.step_h
        for period, steps in self._iter_periods(billed):
            floor_kw = compute_ratchet_floor_kw(tariff, period, monthly_kw)
            share, prices = (
                float(self._share_of_period[steps].sum()),
                np.asarray(self.tariff.price_per_kwh),
            )
            if has_tiers(tariff):
                billing_kw = max(monthly_kw[period.month], floor_kw)
                usage = Usage(float(site_kwh[steps].sum()) / share, billing_kw, len(period.days))
                prices = self.filled.compute_prices(
                    flatten_tiers(tariff, usage, compute_mean_price)
                )
            peaks_kw = self.compute_window_peaks_kw(electric_kw, steps)
            demand = compute_total_demand_cost(
                list_demand_charges(tariff), period, peaks_kw, floor_kw
            )
            charges += site_kwh[steps] @ prices[steps], share * demand
        return charges

    def _iter_periods(self, steps: Mask) -> Iterator[tuple[BillingPeriod, Mask]]:
        """Yield each billing period that has some of `steps`, with the mask of those."""
        for start_s in np.unique(self.period_start_s[steps]):
            in_period = steps & (self.period_start_s == start_s)
            yield self.periods[in_period.argmax()], in_period

    def _compute_monthly_peaks_kw(self, electric_kw: Array, steps: Mask) -> MonthlyPeaks:
        return {
            period.month: self.compute_peak_kw(electric_kw, in_period)
            for period, in_period in self._iter_periods(steps)
        }
