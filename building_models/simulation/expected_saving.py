"""Estimates the saving over a building's logged operation by simulating both on its model."""

from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from building_models.accounting.paired_simulation import PairedSimulation, Trajectory
from building_models.arrays import Array, fill_nan
from building_models.calibration.closed_loop import resample_log
from building_models.calibration.fit import Fit
from building_models.calibration.meter_fit import predict_meter_kw
from building_models.calibration.prediction import compute_mean, compute_rms
from building_models.calibration.trend_logs import Logs, TooLittleData, resample_trend_logs
from building_models.calibration.verdicts import (
    MAX_DAILY_CV_RMSE_PERCENT,
    MAX_HVAC_RATIO,
    MAX_NMBE_PERCENT,
)
from building_models.forecasts.posted import ForecastSeries
from building_models.measurements.power_limits import METERS
from building_models.measurements.readings import Reading
from building_models.messages import Message
from building_models.simulation.backtest import simulate_plans
from building_models.simulation.logged_baseline import LoggedBaseline
from building_models.simulation.saving_analysis import analyze_saving
from building_models.site.site import MeterModel, Site
from building_models.thermal.heat_balance import compute_week_hours
from building_models.times import DAY_S, HOUR_S, Grid, format_iso

BASIS = (
    "This is an estimate, not a measurement. The building's model was run twice through the same "
    "days: once as the logs show the BMS running it, and once under zoneflow. The 90% interval "
    "allows for errors in the model and in forecasts. Other weeks will differ."
)
WARM_UP = timedelta(days=2)
# zoneflow takes over this much earlier. Otherwise it would pay to prepare the building for the day
# after the last, and find it unprepared for the first. Plans then start at 18:00 and 06:00,
# so each sees the whole of the next working day.
LEAD_IN = timedelta(hours=6)
_MIN_COVERAGE, _WARNING_COVERAGE = 0.5, 0.9
_MIN_FUEL_SHARE = 0.1  # A meter that shows less of the HVAC's power is not checked.
_MAX_UNMETERED_SHARE = 0.5  # of the HVAC's energy; with more, no percentage is given
_FUEL_METERS = {"electric_kwh": ["electric_kw", "site_kw"], "gas_kwh": ["gas_kw"]}
_DISCOMFORT_TOLERANCE_KH = 1.0  # Per zone and day. Less is sensor and control noise.


def estimate_expected_saving(
    site: Site,
    fit: Fit | None,
    forecasts: ForecastSeries,
    readings: Iterable[Reading],
    span: tuple[datetime, datetime],
    progress: Callable[[float], None] = lambda _: None,
) -> dict[str, Any]:
    """Return a result like `backtest`'s, with "bms" for "thermostat" and each run's "series".

    `site` has `fit` applied, and the interval uses the fit's uncertainty. `readings` start up to
    WARM_UP before `span`, and set both runs' initial state. Raises TooLittleData.
    """
    start, end = span
    logs = resample_trend_logs(site, readings, forecasts, (start - WARM_UP, end))
    grid = Grid.from_time(start, site.step, max(round((end - start) / site.step), 1))
    first_step = WARM_UP // site.step
    full_grid = Grid(grid.start_s - first_step * grid.step_s, grid.step_s, first_step + grid.steps)
    coverage = float((~np.isnan(resample_log(logs, logs.temp_c + logs.flow_kg_s, grid))).mean())
    if coverage < _MIN_COVERAGE:
        detail = f"Zone temperatures and airflows are logged for only {coverage:.0%} of these days."
        raise TooLittleData([f"{detail} Import a trend export that has both."])
    baseline = LoggedBaseline.from_logs(site, forecasts, logs, full_grid, first_step)
    pair = baseline.pair
    planned = simulate_plans(pair, baseline.forecasts, first_step - LEAD_IN // site.step, progress)
    # The BMS keeps what polls leave to it. They reset duct pressure only from damper positions.
    planned.outdoor_air_kg_s[:] = fill_nan(planned.outdoor_air_kg_s, pair.baseline.outdoor_air_kg_s)
    has_dampers = site.sum_by_handler(~np.isnan(logs.signals["damper_percent"])).any(axis=1)
    is_left = ~(site.plant.controls_duct_pressure & has_dampers)
    planned.duct_pressure_pa[is_left] = pair.baseline.duct_pressure_pa[is_left]
    logged_run = pair.baseline_run._replace(
        temp_c=fill_nan(baseline.temp_c, pair.baseline_run.temp_c)
    )
    bms, plan = (_describe_run(pair, run) for run in (logged_run, pair.simulate_commands(planned)))
    meters = _compare_meters(site, logs, grid, bms["series"])
    other_gas_kw = gas.modelled_kw - bms["series"]["gas_kw"] if (gas := meters.get("gas_kw")) else 0
    bms["other_gas_kwh"] = plan["other_gas_kwh"] = round(
        float(np.nansum(other_gas_kw)) * pair.terms.step_h, 3
    )
    saving = analyze_saving(baseline, planned, fit)
    saving["discomfort_change_kh"] = round(plan["discomfort_kh"] - bms["discomfort_kh"], 6)
    warnings, is_reconciled = _check_meters(meters, bms)
    if not is_reconciled:
        for interval in (saving, saving["energy"]):
            interval |= dict.fromkeys(("share", "share_low", "share_high"))
    if fit is None:
        warnings.insert(0, Message("baseline_uncalibrated"))
    warnings += pair.terms.warnings
    if coverage < _WARNING_COVERAGE:
        warnings.append(Message("baseline_partly_logged", percent=100 * coverage))
    has_hours = site.use.has_own_schedule | [
        bool(forecasts.get(("occupancy", zone))) for zone in site.zone_ids
    ]
    if not has_hours.all():
        warnings.append(Message("baseline_hours_assumed"))
    zone_days = len(site.zone_ids) * (end - start) / timedelta(days=1)
    if -saving["discomfort_change_kh"] > _DISCOMFORT_TOLERANCE_KH * zone_days:
        warnings.append(Message("baseline_uncomfortable"))
    return {
        "basis": BASIS,
        "start": format_iso(grid.get_step_start(0)),
        "end": format_iso(grid.get_step_start(grid.steps)),
        "step_minutes": site.building.step_minutes,
        "plan": plan,
        "bms": bms,
        "saving": saving,
        "meters": {name: meter.summarize(grid.step_s) for name, meter in meters.items()},
        "metered_electric_kw": _serialize_series(
            resample_log(logs, logs.get_meter_kw("electric_kw"), grid)
        ),
        "warnings": warnings,
    }


def _describe_run(pair: PairedSimulation, run: Trajectory) -> dict[str, Any]:
    series = {
        "electric_kw": run.electric_kw,
        "gas_kw": run.gas_kw,
        "temp_c": run.temp_c.mean(axis=0),
        "flow_kg_s": run.flow_kg_s.sum(axis=0),
        "supply_temp_c": run.supply_temp_c.mean(axis=0),
    }
    billed = {name: _serialize_series(values[pair.billed]) for name, values in series.items()}
    # A BMS's night cycle lets empty rooms leave their band, which is no discomfort.
    occupied_kh = pair.compute_discomfort_kh(run, pair.billed & (pair.scenario.people > 0))
    totals = pair.compute_totals(run) | {"discomfort_kh": round(occupied_kh, 6), "series": billed}
    if (undocumented_kw := pair.scenario.undocumented_kw) is not None:
        energies_kwh = (undocumented_kw @ pair.billed * pair.terms.step_h).round(3).tolist()
        totals |= zip(
            ("undocumented_electric_kwh", "undocumented_gas_kwh"), energies_kwh, strict=True
        )
    return totals


class _MeterComparison(NamedTuple):
    """A meter beside the baseline's model of it. Series are (steps,), with NaN in gaps."""

    metered_kw: Array
    modelled_kw: Array
    hvac_ratio: float
    nmbe_percent: float
    daily_cv_rmse_percent: float

    def summarize(self, step_s: float) -> dict[str, float]:
        is_known = ~np.isnan(self.metered_kw)
        return {
            "metered_kwh": round(float(self.metered_kw[is_known].sum()) * step_s / HOUR_S, 1),
            "modelled_kwh": round(float(self.modelled_kw[is_known].sum()) * step_s / HOUR_S, 1),
            "hvac_ratio": self.hvac_ratio,
            "nmbe_percent": round(self.nmbe_percent, 1),
            "daily_cv_rmse_percent": round(self.daily_cv_rmse_percent, 1),
        }


def _compare_meters(
    site: Site, logs: Logs, grid: Grid, bms_series: dict[str, list[float]]
) -> dict[str, _MeterComparison]:
    """Return each meter that covers enough of `grid`. The site's needs a fitted other load."""
    week_hour, meters = compute_week_hours(site, grid), {}
    outdoor_c = resample_log(logs, logs.filled_exposure.outdoor_temp_c, grid)
    day = (grid.starts_s - grid.start_s) // DAY_S
    for name in METERS:
        hvac_kw = np.array(bms_series["gas_kw" if name == "gas_kw" else "electric_kw"])
        ratio = site.learned.meters.get(name, MeterModel()).hvac_ratio  # `hvac_kw` includes it.
        modelled_kw = predict_meter_kw(site, name, hvac_kw / ratio, week_hour, outdoor_c)
        metered_kw = resample_log(logs, logs.get_meter_kw(name), grid)
        if np.isnan(metered_kw).mean() > 1 - _MIN_COVERAGE or np.nanmean(metered_kw) <= 0:
            continue
        if name == "site_kw" and site.learned.other_load is None:
            continue
        error = 100 * (metered_kw - modelled_kw) / np.nanmean(metered_kw)
        daily_errors = compute_mean(error, day == np.unique(day)[:, None])
        meters[name] = _MeterComparison(
            metered_kw,
            modelled_kw,
            ratio,
            float(np.nanmean(error)),
            float(compute_rms(daily_errors)),
        )
    return meters


def _check_meters(
    meters: dict[str, _MeterComparison], bms: dict[str, Any]
) -> tuple[list[str], bool]:
    """Return warnings, and whether the baseline reproduces the meters of its main fuels."""
    hvac_kwh = max(bms["electric_kwh"] + bms["gas_kwh"], 1e-9)
    hvac_kw = np.mean(bms["series"]["electric_kw"]) + np.mean(bms["series"]["gas_kw"])
    min_kw = _MIN_FUEL_SHARE * hvac_kw
    main_meters = {
        name: meter
        for name, meter in meters.items()
        if max(np.nanmean(meter.metered_kw), np.nanmean(meter.modelled_kw)) >= min_kw
    }
    warnings: list[str] = []
    for name, meter in main_meters.items():
        total, daily = abs(meter.nmbe_percent), meter.daily_cv_rmse_percent
        if meter.hvac_ratio > MAX_HVAC_RATIO:
            warnings.append(Message("baseline_meter_too_large", field=name, ratio=meter.hvac_ratio))
        elif total > MAX_NMBE_PERCENT or daily > MAX_DAILY_CV_RMSE_PERCENT:
            warnings.append(
                Message(
                    "baseline_misses_meter", field=name, total_percent=total, daily_percent=daily
                )
            )
    is_reconciled = bool(main_meters) and not warnings
    for fuel, fields in _FUEL_METERS.items():
        share = bms[fuel] / hvac_kwh
        if share >= _MIN_FUEL_SHARE and meters.keys().isdisjoint(fields):
            is_blocking = share > _MAX_UNMETERED_SHARE or not main_meters
            code = "baseline_unmetered" if is_blocking else "baseline_fuel_unmetered"
            is_reconciled &= not is_blocking
            warnings.append(Message(code, percent=100 * share, fields=fields))
    return warnings, is_reconciled


def _serialize_series(values: Array) -> list[float | None]:
    return [None if np.isnan(value) else value for value in values.round(3).tolist()]
