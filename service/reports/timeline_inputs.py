"""Loads a timeline's inputs and resamples its readings and sent setpoints."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from building_models.arrays import Array, fill_nan
from building_models.control.override_safety import Suspension
from building_models.control.overrides import Controls
from building_models.documents.measurement import READING_FIELDS
from building_models.documents.tariff import Tariff
from building_models.forecasts.filling import find_scheduled_use, forecast_occupancy
from building_models.forecasts.posted import ForecastSeries, get_forecast_window
from building_models.measurements.measured_series import FILTERED_FIELDS, mask_suspect_values
from building_models.measurements.readings import Reading, count_sensors, get_valid_values
from building_models.planning.build_problem import build_horizon
from building_models.planning.explanation import PlanAnalysis
from building_models.site.faults import derate_faulty_zones
from building_models.site.site import Site
from building_models.tariffs.demand import get_billing_period
from building_models.tariffs.energy import compute_marginal_price, flatten_tiers, has_tiers
from building_models.times import Averaging, Grid, floor_time
from building_models.timeseries import build_series, compute_step_means, sample_step_ends
from service.alerts.rules import has_fresh_readings
from service.alerts.zone_diagnostics import get_read_until, load_zone_conditions
from service.buildings.repository import find_building, get_building_time, load_site
from service.buildings.tables import BuildingRow
from service.buildings.tariff_history import apply_tariff_in_force
from service.calibrations.repository import load_calibrated_site, load_site_with_fit
from service.controls.repository import get_control_status, load_controls
from service.db.array_codec import unpack_arrays
from service.forecasts.repository import load_forecasts
from service.measurements.demand import load_peak_kw
from service.measurements.service import load_period_to_date
from service.plans.repository import find_latest_plan, has_current_model, try_decode_plan_and_state
from service.plans.service import load_past_inputs
from service.plans.tables import PlanRow
from service.setpoints.tables import SetpointsRow

HISTORY_SPAN = timedelta(days=1)
SETPOINT_FIELDS = ("heating_setpoint_c", "cooling_setpoint_c")


@dataclass(frozen=True, kw_only=True)
class TimelineInputs:
    building: BuildingRow
    site: Site
    now: datetime
    grid: Grid
    now_step: int
    posted: ForecastSeries
    controls: Controls
    active: bool
    billing_period: tuple[datetime, datetime]
    peak_so_far_kw: float
    outside_k: Array  # by zone, as the overview counts them
    suspensions: list[Suspension]
    marginal_tariff: Tariff  # at the tiers that the period's projected usage reaches
    # These two are set only if the latest plan covers now.
    plan_row: PlanRow | None
    analysis: PlanAnalysis | None


def load_inputs(session: Session, building_id: str, clock_now: datetime) -> TimelineInputs:
    building = find_building(session, building_id)
    site, now = load_site(session, building), get_building_time(building, clock_now)
    site = apply_tariff_in_force(session, building, site, now)
    start = floor_time(now - HISTORY_SPAN, site.step)
    now_step = (now - start) // site.step
    grid = Grid(start.timestamp(), site.step.total_seconds(), now_step + site.building.steps)
    period, tariff = get_billing_period(site, now), site.building.tariff
    if has_tiers(tariff):
        usage = load_period_to_date(session, building.pk, site, now).project_usage(tariff, period)
        tariff = flatten_tiers(tariff, usage, compute_marginal_price)
    row = find_latest_plan(session, building)
    analysis = _load_plan_analysis(session, building, row, now) if row else None
    outside_k, suspensions = np.full(len(site.zone_ids), np.nan), list[Suspension]()
    if until := get_read_until(building, now):
        gap_k, suspensions = load_zone_conditions(session, building, site, until, now)
        outside_k = gap_k if has_fresh_readings(building, now) else outside_k
    return TimelineInputs(
        outside_k=outside_k,
        suspensions=suspensions,
        building=building,
        site=site,
        now=now,
        grid=grid,
        now_step=now_step,
        # The same span as polls load, so that their cache entry is reused and not evicted.
        posted=load_forecasts(session, building, *get_forecast_window(site, now)),
        controls=load_controls(session, building, start, grid.get_step_start(grid.steps)),
        active=get_control_status(session, building, now).active,
        billing_period=(period.start, period.end),
        marginal_tariff=tariff,
        peak_so_far_kw=load_peak_kw(session, building.pk, period.start, now),
        plan_row=row if analysis else None,
        analysis=analysis,
    )


def _load_plan_analysis(
    session: Session, building: BuildingRow, row: PlanRow, now: datetime
) -> PlanAnalysis | None:
    """Return the plan with its problem, rebuilt from its original inputs without solving."""
    plan, state = try_decode_plan_and_state(row)
    if plan is None or state is None or not plan.covers(now):
        return None
    if has_current_model(row, building):
        site = load_calibrated_site(session, building)
    else:
        site = load_site_with_fit(session, building, row.building_version, row.calibration_id)
    site = apply_tariff_in_force(session, building, site, row.planned_at, row.building_version)
    site = derate_faulty_zones(site, row.zone_faults)
    forecasts, peaks, controls = load_past_inputs(session, building, site, row)
    horizon = build_horizon(site, state, forecasts, row.planned_at, peaks, None, controls)
    occupied = forecast_occupancy(site, forecasts, horizon.grid)[0] > 0
    occupied |= find_scheduled_use(site, forecasts, horizon.grid)
    occupied[:, plan.get_step_index(now)] |= state.get_people(now) > 0
    return PlanAnalysis(site, plan, horizon.problem, occupied)


class MeasuredSeries:
    """Valid values as (sensors, steps), NaN where missing. `readings` must be oldest first."""

    def __init__(
        self,
        site: Site,
        grid: Grid,
        readings: Iterable[Reading],
        forecasts: ForecastSeries | None = None,
    ) -> None:
        self._site, self._grid = site, grid
        rows: dict[str, dict[float, Array]] = defaultdict(dict)
        for reading in readings:
            for name in filter(reading.has_field, READING_FIELDS):
                rows[name][reading.time.timestamp()] = get_valid_values(site, reading, name)
        self.latest_c, self.latest_at_s = np.full((2, len(site.zone_ids)), np.nan)
        for time_s, temps_c in rows.get("temp_c", {}).items():
            is_known = ~np.isnan(temps_c) & (time_s > grid.start_s)
            self.latest_c[is_known], self.latest_at_s[is_known] = temps_c[is_known], time_s
        self._series = {}
        for name, by_time in rows.items():
            times_s, sensors = np.array(list(by_time)), np.array(list(by_time.values())).T
            if name in FILTERED_FIELDS:
                sensors = mask_suspect_values(site, name, times_s, sensors[0], forecasts or {})[
                    None
                ]
            self._series[name] = _resample(times_s, sensors, grid, READING_FIELDS[name].averaging)

    def __getitem__(self, name: str) -> Array:
        if name not in self._series:
            return np.full((count_sensors(self._site, name), self._grid.steps), np.nan)
        return self._series[name]


def _resample(times_s: Array, sensors: Array, grid: Grid, averaging: Averaging) -> Array:
    """A reading with no neighbour is still shown in its own step."""
    samples = np.array(
        [sample_step_ends(times_s, row, grid, averaging, grid.step_s) for row in sensors]
    )
    if averaging != "mean":
        return samples
    means = compute_step_means([build_series(times_s, row, averaging) for row in sensors], grid)
    return fill_nan(means.mean, samples)


def load_sent_setpoints_c(
    session: Session, inputs: TimelineInputs, zone_id: str
) -> dict[str, Array]:
    """Return each step's last setpoints up to now. Inactive ones have the prefix `shadow_`."""
    grid = inputs.grid
    sent = {
        name: np.full(grid.steps, np.nan)
        for field in SETPOINT_FIELDS
        for name in (field, f"shadow_{field}")
    }
    rows = session.execute(
        select(SetpointsRow.time, SetpointsRow.active, SetpointsRow.packed)
        .where(SetpointsRow.building_pk == inputs.building.pk)
        .where(SetpointsRow.time.between(grid.get_step_start(0), inputs.now))
        .order_by(SetpointsRow.time)
    )
    by_step = {
        math.floor((time.timestamp() - grid.start_s) / grid.step_s): (packed, active)
        for time, active, packed in rows
    }
    for step, (packed, active) in by_step.items():
        arrays, ids = unpack_arrays(packed)
        for name in SETPOINT_FIELDS if zone_id in ids["zones"] else ():
            value_c = arrays[name][ids["zones"].index(zone_id)]
            sent[name if active else f"shadow_{name}"][step] = value_c
    return sent
