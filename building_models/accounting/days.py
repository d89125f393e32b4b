"""Computes the energy, cost and comfort of one local day, excluding stuck meter readings."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike

from building_models.accounting.metered import GriddedReadings
from building_models.accounting.paired_simulation import Scenario
from building_models.accounting.saving import (
    ControlRecord,
    ModelledDay,
    SentByStep,
    find_setpoint_mismatches,
    simulate_day_pair,
)
from building_models.accounting.simulated_bill import BillingTerms
from building_models.arrays import Array, Mask
from building_models.control.overrides import apply_event_bands
from building_models.documents.measurement import READING_FIELDS
from building_models.documents.tariff import Tariff
from building_models.forecasts.filling import forecast_occupancy, resample_zone_series
from building_models.forecasts.posted import ForecastSeries
from building_models.measurements.measured_series import build_measured_series, overlay_series
from building_models.measurements.readings import Reading, ReadingTable, merge_occupancy
from building_models.measurements.stuck_meters import MIN_RUN_S, ConstantRun, remove_runs
from building_models.site.site import Site
from building_models.stored_keys import store_as
from building_models.tariffs.bill import PeriodToDate
from building_models.tariffs.demand import (
    ANY_TIME,
    WindowPeaks,
    compute_interval_demand,
    compute_window_peaks_kw,
)
from building_models.thermal.comfort_and_ventilation import (
    clamp_comfort_band,
    compute_band_deviation_k,
    compute_zone_requirements,
    widen_vacant_bands,
)
from building_models.times import HOUR_S, Grid, to_utc
from building_models.timeseries import (
    Resampled,
    Series,
    StepMeans,
    build_series,
    compute_step_means,
)

HEATING_BELOW_C = 5.0
_MIN_LOAD_S = 2 * HOUR_S
# The share of the boxes' rating that a working meter must register.
_MIN_LOAD_SHARE = {"electric_kw": 0.2, "gas_kw": 0.05}
_WARM_UP = timedelta(days=1)
# A day's account uses the readings from LOOKBACK before it until LOOKAHEAD after it.
LOOKAHEAD = timedelta(hours=2)
LOOKBACK = _WARM_UP + LOOKAHEAD
_MAX_STEP_S = 900  # Every time zone's midnight lies on this grid.


def select_stuck_runs(
    site: Site,
    meter: str,
    runs: Sequence[ConstantRun],
    metered: GriddedReadings,
    grid: Grid,
    in_day: Mask,
    is_occupied: Mask,
    outdoor_c: Array,
) -> Iterator[ConstantRun]:
    """Yield the runs of `electric_kw` or `gas_kw` that are faults. Arrays are (steps,).

    A run at base load is a fault if the zones report airflow or gas reheat that it does not show.
    Without such readings it must be anomalous, while the building is occupied and, for gas, cold.
    """
    for run in runs:
        if not run.is_idle:
            if run.is_anomalous:
                yield run
            continue
        if run.end_s - run.start_s < MIN_RUN_S:
            continue
        steps = in_day & (grid.starts_s >= run.start_s) & (grid.starts_s + grid.step_s <= run.end_s)
        load_share = _compute_load_share(site, meter, metered)[steps]
        if len(load_share := load_share[~np.isnan(load_share)]):
            idle_share = load_share.min() if run.power_kw else 0.0
            has_load = load_share > idle_share + _MIN_LOAD_SHARE[meter]
        else:
            is_cold = outdoor_c < HEATING_BELOW_C
            has_load = (is_occupied & (is_cold | (meter != "gas_kw")))[steps] & run.is_anomalous
        if has_load.sum() * grid.step_s >= _MIN_LOAD_S:
            yield run


def _compute_load_share(site: Site, meter: str, metered: GriddedReadings) -> Array:
    """Return the reporting boxes' output as a share of their rating, or NaN, for each step."""
    field, rating = "flow_kg_s", site.boxes.max_flow_kg_s
    if meter == "gas_kw":
        field, rating = "reheat_kw", site.boxes.reheat_max_kw * site.boxes.burns_gas
    output = metered.resample_field(field).mean[rating > 0]
    total_rating = rating[rating > 0] @ ~np.isnan(output)
    return np.asarray(np.nansum(output, axis=0) / np.where(total_rating > 0, total_rating, np.nan))


@dataclass(frozen=True)
class Day:
    """From one local midnight to the next: 23 or 25 hours when the clocks change."""

    local_date: date
    start: datetime
    end: datetime

    @classmethod
    def from_date(cls, day: date, timezone: ZoneInfo) -> Day:
        midnights = (
            datetime.combine(local_date, time()) for local_date in (day, day + timedelta(days=1))
        )
        return cls(day, *(to_utc(midnight, timezone) for midnight in midnights))

    def get_elapsed_hours(self, now: datetime) -> float:
        return (min(self.end, now) - self.start).total_seconds() / HOUR_S

    def build_grid(self, site: Site, now: datetime) -> Grid:
        """Return a grid over the day up to `now`, preceded by a warm-up day for the model."""
        step_s = math.gcd(int(site.step.total_seconds()), _MAX_STEP_S)
        start = self.start - _WARM_UP
        steps = math.ceil((min(self.end, now) - start).total_seconds() / step_s)
        return Grid(start.timestamp(), step_s, steps)


@store_as(
    "electric_hours gas_hours site_hours temp_hours price_hours electric_kwh gas_kwh site_kwh "
    "electric_cost gas_cost site_cost site_billed_cost discomfort_kh model other_setpoint_hours "
    "outdoor_hours outdoor_temp_c expected_people peaks_kw ratchet_floor_kw stuck_meters "
    "expires_at_s"
)
@dataclass(frozen=True, kw_only=True)
class DayAccount:
    """A day's totals. None means no data, and each `*_hours` is the time that has data."""

    electric_hours: float = 0.0
    gas_hours: float = 0.0
    site_hours: float = 0.0
    temp_hours: float = 0.0  # of the mean zone
    price_hours: float = 0.0
    electric_kwh: float | None = None
    gas_kwh: float | None = None
    site_kwh: float | None = None
    # At the marginal prices of a tariff with tiers.
    electric_cost: float | None = None
    gas_cost: float | None = None
    site_cost: float | None = None
    site_billed_cost: float | None = None  # what the day adds to the energy charge of its bill
    discomfort_kh: float | None = None
    model: ModelledDay | None = None
    other_setpoint_hours: float = 0.0  # in which the mean box reported other setpoints
    outdoor_hours: float = 0.0
    outdoor_temp_c: float | None = None  # the mean, as measured or else as forecast
    expected_people: float | None = None  # the mean, by schedules and forecasts
    peaks_kw: Mapping[str, WindowPeaks] = field(default_factory=dict)  # by meter, if it was read
    ratchet_floor_kw: float = 0.0
    stuck_meters: Sequence[str] = ()
    # Readings after this time may show that a meter was stuck on this day.
    expires_at_s: float | None = None

    def get_peak_kw(self, meter: str) -> float | None:
        return self.peaks_kw.get(meter, {}).get(ANY_TIME)


class MeterInputs(NamedTuple):
    """The meter data that depends on readings outside the day."""

    power_kw: Mapping[str, Series]  # by meter, without spikes; `site_kw` as it is billed
    constant_runs: Mapping[str, Sequence[ConstantRun]]  # by meter
    # The power from which each meter's demand is computed, and the tariffs whose hours it is for.
    demand_kw: Mapping[str, Series]
    tariffs: Sequence[Tariff]


def compute_day_account(
    site: Site,
    forecasts: ForecastSeries,
    readings: Sequence[Reading],
    record: ControlRecord,
    grid: Grid,
    meters: MeterInputs,
    to_date: PeriodToDate,
) -> DayAccount:
    """Return the account of the day on `grid`, which comes from `Day.build_grid`."""
    first_step = round(_WARM_UP.total_seconds() / grid.step_s)
    table = ReadingTable(site, readings)
    actuals = overlay_series(forecasts, build_measured_series(site, table, posted=forecasts))
    terms = BillingTerms(site, actuals, grid, to_date)
    metered = GriddedReadings(table, grid)
    # As in a poll, a zone is occupied if people were either expected or sensed.
    expected, _ = forecast_occupancy(site, forecasts, grid)
    people = np.maximum(expected, forecast_occupancy(site, actuals, grid)[0])
    if "occupied" in table.fields:  # A flag counts as design occupancy.
        counts = merge_occupancy(site, table.get_valid_values)
        averaging = READING_FIELDS["occupancy"].averaging
        sensed = Resampled(
            [build_series(table.times_s, zone, averaging) for zone in counts.T], grid
        )
    else:
        sensed = resample_zone_series(site, actuals, "occupancy", grid)
    people = np.maximum(people, sensed.compute_mean(0.0))
    spans_s = grid.starts_s, grid.starts_s + grid.step_s
    requirements = compute_zone_requirements(site, forecasts, grid, people)
    requirements = widen_vacant_bands(site, requirements, sensed.compute_mean() == 0)
    requirements = apply_event_bands(requirements, record.controls, *spans_s)
    requirements = clamp_comfort_band(site, requirements)

    def sum_hours(share: Array) -> float:
        return float(share[:, first_step:].mean(axis=0).sum() * terms.step_h)

    def integrate_day(means: StepMeans, weights: ArrayLike = 1.0) -> float | None:
        """Sum value * covered hours * `weights` over sensors and steps. None without data."""
        by_step = np.nansum(means.mean * means.share, axis=0) * terms.step_h * np.asarray(weights)
        return float(by_step[first_step:].sum()) if sum_hours(means.share) else None

    outdoor = Resampled([actuals.get(("outdoor_temp_c", None))], grid)
    conditions = np.arange(grid.steps) >= first_step, people.any(axis=0), outdoor.compute_mean()[0]
    stuck_runs = {"site_kw": [run for run in meters.constant_runs["site_kw"] if run.is_anomalous]}
    powers_kw = {"site_kw": meters.power_kw["site_kw"]}
    for meter in ("electric_kw", "gas_kw"):
        runs = meters.constant_runs[meter]
        stuck_runs[meter] = [*select_stuck_runs(site, meter, runs, metered, grid, *conditions)]
        powers_kw[meter] = remove_runs(meters.power_kw[meter], stuck_runs[meter])
    site_kw, electric_kw, gas_kw = (
        compute_step_means([series], grid) for series in powers_kw.values()
    )
    temp_c, tariff = metered.temp_c.mean, site.building.tariff
    discomfort_k = np.abs(
        compute_band_deviation_k(temp_c, requirements.comfort_min_c, requirements.comfort_max_c)
    )
    price_coverage = Resampled([forecasts.get(("price_per_kwh", None))], grid).coverage
    price_coverage = price_coverage if tariff.needs_posted_prices else np.ones_like(price_coverage)
    record = record._replace(sent=_mask_unobserved_steps(record.sent, actuals, metered, grid))
    outdoor_h = sum_hours(outdoor.coverage)
    degree_h = float(outdoor.compute_mean(0.0)[0, first_step:].sum() * terms.step_h)
    model = None
    if any(setpoints is not None for setpoints in record.sent[first_step:]):
        scenario = replace(Scenario.from_series(site, actuals, grid), requirements=requirements)
        model = simulate_day_pair(scenario, terms, metered, record, first_step)
    mismatches = find_setpoint_mismatches(site, record.sent, metered)
    return DayAccount(
        site_cost=integrate_day(site_kw, terms.tariff.price_per_kwh),
        electric_cost=integrate_day(electric_kw, terms.tariff.price_per_kwh),
        gas_cost=integrate_day(gas_kw, terms.tariff.gas_price_per_kwh),
        other_setpoint_hours=sum_hours(mismatches.astype(float)),
        outdoor_hours=outdoor_h,
        outdoor_temp_c=degree_h / outdoor_h if outdoor_h else None,
        expected_people=float(expected[:, first_step:].sum(axis=0).mean()),
        electric_hours=sum_hours(electric_kw.share),
        gas_hours=sum_hours(gas_kw.share),
        temp_hours=sum_hours(metered.temp_c.share),
        price_hours=0.0 if tariff.lacks_delivery_price else sum_hours(price_coverage),
        electric_kwh=integrate_day(electric_kw),
        gas_kwh=integrate_day(gas_kw),
        site_hours=sum_hours(site_kw.share),
        site_kwh=integrate_day(site_kw),
        discomfort_kh=integrate_day(StepMeans(discomfort_k, metered.temp_c.share)),
        peaks_kw=_compute_meter_peaks_kw(site, meters, stuck_runs),
        stuck_meters=sorted(meter for meter, runs in stuck_runs.items() if runs),
        model=model,
    )


def compute_peaks_without_readings(site: Site, meters: MeterInputs) -> dict[str, WindowPeaks]:
    """Return the account's `peaks_kw`, or {} if only zones' readings can classify a run."""
    runs = meters.constant_runs
    if any(run.is_idle and run.end_s - run.start_s >= MIN_RUN_S for run in runs["electric_kw"]):
        return {}
    stuck_runs = {meter: [run for run in runs[meter] if run.is_anomalous] for meter in runs}
    return _compute_meter_peaks_kw(site, meters, stuck_runs)


def _compute_meter_peaks_kw(
    site: Site, meters: MeterInputs, stuck_runs: Mapping[str, Sequence[ConstantRun]]
) -> dict[str, WindowPeaks]:
    return {
        meter: peaks_kw
        for meter, series in meters.demand_kw.items()
        if (
            peaks_kw := _compute_peaks_kw(
                site, remove_runs(series, stuck_runs[meter]), meters.tariffs
            )
        )
    }


def _compute_peaks_kw(site: Site, power_kw: Series, tariffs: Sequence[Tariff]) -> WindowPeaks:
    """Return the peak in every window of `tariffs`, since a billing period may span several."""
    if not power_kw:
        return {}
    starts_s, ends_s, values_kw, _ = power_kw.segments
    peaks_kw: dict[str, float] = {}
    for tariff in (*(t for t in tariffs if t is not site.building.tariff), site.building.tariff):
        interval_s = 60.0 * tariff.demand_interval_minutes
        intervals = compute_interval_demand(starts_s, ends_s, values_kw, interval_s)
        peaks_kw |= compute_window_peaks_kw(tariff, site.timezone, intervals)
    return peaks_kw


def _mask_unobserved_steps(
    sent: SentByStep, actuals: ForecastSeries, metered: GriddedReadings, grid: Grid
) -> SentByStep:
    """Replace `sent` with None at steps without a zone temperature or an outdoor temperature."""
    has_weather = Resampled([actuals.get(("outdoor_temp_c", None))], grid).touched[0]
    is_observed = has_weather & metered.temp_c.share.any(axis=0)
    return [setpoints if is_observed[step] else None for step, setpoints in enumerate(sent)]
