"""Builds a paired simulation whose baseline is a building's logged operation.

The baseline gets the logged airflow and reheat. The heat that the model then fails to explain is
added to both runs as a gain, so that model error is not counted as a saving.
"""

from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from building_models.accounting.paired_simulation import (
    Commands,
    PairedSimulation,
    Scenario,
    Trajectory,
)
from building_models.accounting.simulated_bill import BillingTerms
from building_models.arrays import Array, Mask, fill_nan
from building_models.calibration.closed_loop import resample_log
from building_models.calibration.trend_logs import Logs, compute_reheat_kw
from building_models.estimation.meter_errors import forecast_other_load_kw
from building_models.forecasts.filling import forecast_occupancy
from building_models.forecasts.posted import ForecastSeries, SeriesKey
from building_models.measurements.box_output import STEADY_FLOW_SHARE
from building_models.measurements.measured_series import overlay_series
from building_models.site.site import MeterModel, Site
from building_models.thermal.heat_balance import compute_unexplained_gain_kw
from building_models.times import Grid
from building_models.timeseries import Series

# Faster errors are sensor noise, or belong to the BMS's own warm-up.
_GAIN_WINDOW = timedelta(hours=3)
_MINIMUM_PERCENTILE = 10
_INTAKE_TOLERANCE = 0.9  # the ratio within which two airflows are equal, given sensor error


class LoggedBaseline(NamedTuple):
    """Arrays are (zones, steps)."""

    pair: PairedSimulation
    forecasts: ForecastSeries  # for plans
    temp_c: Array  # NaN in gaps
    filled_c: Array
    valve_only: Mask  # (zones,): reheat is known only from the valve position

    @classmethod
    def from_logs(
        cls, site: Site, forecasts: ForecastSeries, logs: Logs, grid: Grid, first_step: int
    ) -> LoggedBaseline:
        """Where a box is not logged, a thermostat acts, with its band widened to the reading."""
        resample = partial(resample_log, logs, grid=grid)
        counts, flags = (resample(logs.signals[name]) for name in ("occupancy", "occupied"))
        polled = _overlay_sensed_occupancy(site, forecasts, grid, counts, flags)
        scenario = Scenario.from_series(
            site, polled, grid, ~np.isnan(np.fmax(counts, flags)).all(axis=1)
        )
        temp_c, required = resample(logs.temp_c), scenario.requirements
        filled_c = fill_nan(resample(logs.filled_c), logs.filled_c.mean(axis=1, keepdims=True))
        commands = Commands(
            heating_setpoint_c=np.fmin(required.comfort_min_c, temp_c),
            cooling_setpoint_c=np.fmax(required.comfort_max_c, temp_c),
            min_flow_kg_s=required.min_flow_kg_s,
            flow_kg_s=resample(logs.flow_kg_s),
            reheat_kw=resample(compute_reheat_kw(site, logs)),
            supply_temp_c=fill_nan(
                resample(logs.supply_temp_c), site.plant.design_supply_c[:, None]
            ),
            outdoor_air_kg_s=resample(logs.signals["outdoor_air_kg_s"]),
            duct_pressure_pa=fill_nan(
                resample(logs.duct_pressure_pa), site.plant.fan_reference_pa[:, None]
            ),
        )
        scenario = replace(
            scenario,
            dew_point_c=fill_nan(resample(logs.dew_point_c), scenario.dew_point_c),
            ventilated=scenario.ventilated | (resample(logs.is_ventilated.astype(np.float64)) > 0),
        )
        commands = commands._replace(
            outdoor_air_kg_s=_infer_min_intake(scenario, commands, filled_c)
        )
        terms = BillingTerms(site, forecasts, grid)
        terms.nets_demand = True
        pair = PairedSimulation(
            scenario=scenario,
            terms=terms,
            baseline=commands,
            start=(filled_c[:, 0], filled_c[:, 0]),
            first_step=first_step,
        )
        baseline = cls(pair, polled, temp_c, filled_c, logs.valve_only)
        pair = baseline.build_pair(site, commands)
        undocumented_kw = _compute_undocumented_kw(site, pair.baseline_run)
        load_kw = terms.tariff.other_load_kw
        if not forecasts.get(("other_load_kw", None)):  # The peak is the whole site's.
            load_kw = forecast_other_load_kw(site, None, grid, scenario.exposure.outdoor_temp_c)
        if np.any(load_kw):  # It includes the undocumented HVAC.
            terms.tariff = replace(terms.tariff, other_load_kw=load_kw - undocumented_kw[0])
        scenario = replace(pair.scenario, undocumented_kw=undocumented_kw)
        return baseline._replace(pair=replace(pair, scenario=scenario))

    def build_pair(self, site: Site, commands: Commands) -> PairedSimulation:
        """Return the simulation on the model `site`, with the gain that it leaves unexplained."""
        scenario = replace(self.pair.scenario, site=site, unexplained_kw=0.0)
        drive = scenario.build_drive(commands)
        gain_kw = compute_unexplained_gain_kw(site, self.filled_c, drive, scenario.grid.step_s)
        # A step needs the temperatures at both of its ends.
        is_known = ~np.isnan(gain_kw + np.diff(self.temp_c, prepend=np.nan))
        total_kw, known_share = uniform_filter1d(
            np.array([np.where(is_known, gain_kw, 0.0), is_known]), _GAIN_WINDOW // site.step or 1
        )
        scenario = replace(scenario, unexplained_kw=total_kw / np.maximum(known_share, 0.25))
        return replace(self.pair, scenario=scenario, baseline=commands)

    def build_sequences(self) -> Commands:
        """Return thermostats on zoneflow's hours, with the BMS's airflows and supply air."""
        logged, scenario = self.pair.baseline, self.pair.scenario
        site, required, flow = (
            scenario.site,
            scenario.requirements,
            self.pair.baseline_run.flow_kg_s,
        )
        is_open = flow > STEADY_FLOW_SHARE * site.boxes.max_flow_kg_s[:, None]
        in_use, is_running = (
            site.sum_by_handler(zones) > 0 for zones in (required.min_flow_kg_s > 0, is_open)
        )
        min_flow = np.minimum(flow, _compute_percentiles(flow, is_open, _MINIMUM_PERCENTILE, 0.0))
        # A stopped fan's supply air sensor reads the room.
        usual_c = _compute_percentiles(
            logged.supply_temp_c, is_running, 50, site.plant.design_supply_c[:, None]
        )
        return logged._replace(
            heating_setpoint_c=required.comfort_min_c,
            cooling_setpoint_c=required.comfort_max_c,
            min_flow_kg_s=min_flow * in_use[site.boxes.handler],
            flow_kg_s=np.full_like(flow, np.nan),
            reheat_kw=np.full_like(flow, np.nan),
            supply_temp_c=np.where(is_running, logged.supply_temp_c, usual_c),
        )


def _compute_undocumented_kw(site: Site, run: Trajectory) -> Array:
    """Return the electricity and gas that the meters' `hvac_ratio` shows beyond these zones'."""
    meters = site.learned.meters
    electric = meters.get("electric_kw") or meters.get("site_kw", MeterModel())
    gas = meters.get("gas_kw", MeterModel())
    return np.array(
        [(electric.hvac_ratio - 1) * run.electric_kw, (gas.hvac_ratio - 1) * run.gas_kw]
    )


def _overlay_sensed_occupancy(
    site: Site, forecasts: ForecastSeries, grid: Grid, counts: Array, flags: Array
) -> ForecastSeries:
    """Return `forecasts` with the head counts that polls would take from the logged sensors.

    In operation, each step's plan follows the sensors. The simulation's plans are hours apart, so
    they are told in advance.
    """
    expected, design = forecast_occupancy(site, forecasts, grid)[0], site.use.design_occupancy
    trusts_forecast = site.follows_occupancy[:, None] & (expected > 0)
    flagged = np.ceil(flags) * np.where(trusts_forecast, expected, np.maximum(design, 1)[:, None])
    people = np.maximum(fill_nan(counts, flagged), expected * ~site.use.has_standby[:, None])
    sensed: dict[SeriesKey, Series] = {}
    for zone, row in zip(site.zone_ids, people, strict=True):
        if (known := ~np.isnan(row)).any():
            starts_s, values = grid.starts_s[known], row[known]
            sensed["occupancy", zone] = Series.from_segments(
                starts_s, starts_s + grid.step_s, values, values
            )
    return overlay_series(forecasts, sensed)


def _infer_min_intake(scenario: Scenario, logged: Commands, temp_c: Array) -> Array:
    """Return the BMS's minimum outdoor airflow, or NaN for an air handler that measures none.

    The measured intake is not that minimum while the economizer sets it or the supply airflow
    limits it. Those steps get the median of the others, which also holds at zoneflow's airflows.
    """
    site, intake, outdoor_c = (
        scenario.site,
        logged.outdoor_air_kg_s,
        scenario.exposure.outdoor_temp_c,
    )
    flow = site.sum_by_handler(logged.flow_kg_s)
    return_c = site.sum_by_handler(logged.flow_kg_s * temp_c) / np.maximum(flow, 1e-9)
    mixing_share = (return_c - logged.supply_temp_c) / np.maximum(return_c - outdoor_c, 1e-9)
    economizer_kg_s = (
        flow * mixing_share.clip(0, 1) * (outdoor_c < site.plant.economizer_below_c[:, None])
    )
    is_minimum = (economizer_kg_s <= _INTAKE_TOLERANCE * intake) & (
        intake < _INTAKE_TOLERANCE * flow
    )
    is_open = site.sum_by_handler(scenario.ventilated) > 0
    usual = _compute_percentiles(intake, is_minimum & is_open, 50, np.nan) * is_open
    return np.where(
        is_minimum, intake, np.fmax(usual, np.where(economizer_kg_s > 0, np.nan, intake))
    )


def _compute_percentiles(
    values: Array, used: Mask, percent: float, default: Array | float
) -> Array:
    """Return each row's percentile over its `used` steps, or else `default`, shaped (rows, 1)."""
    rows = zip(values, used, strict=True)
    percentiles = [
        [np.percentile(row[mask], percent) if mask.any() else np.nan] for row, mask in rows
    ]
    return fill_nan(np.array(percentiles), default)
