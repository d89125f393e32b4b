"""Score models on the held-out days, and build the calibration's report."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from building_models.arrays import Array, Mask
from building_models.calibration.closed_loop import simulate_closed_loop
from building_models.calibration.fit import Fit
from building_models.calibration.imputation import DAY_TYPE_COUNT
from building_models.calibration.meter_fit import (
    compute_hvac_kw,
    compute_logged_loads,
    predict_meter_kw,
)
from building_models.calibration.parameters import COVARIANCE_FIELDS
from building_models.calibration.prediction import (
    add_load_estimates,
    compute_mean,
    compute_rms,
    predict_day_ahead,
    predict_persistence,
)
from building_models.calibration.trend_logs import Logs, compute_reheat_kw
from building_models.control.plan import group_by_id
from building_models.measurements.power_limits import METERS
from building_models.site.site import Site
from building_models.site.zones import ThermalParameters
from building_models.thermal.hvac_power import Operation, compute_loads
from building_models.times import HOUR_S, format_iso, from_seconds
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

type Json = dict[str, Any]

_PERSISTENCE, _CORRECTED = "same_as_yesterday", "with_load_estimate"
_MIN_FUEL_SHARE = 0.1  # A fuel with less of the HVAC's energy does not affect the verdict.
_MIN_HEAT_KW_M2 = 0.005  # floor on the denominator of a zone's relative heat error
_MIN_HELD_OUT_HOURS = 12
_MIN_LOAD_SHARE = 0.25  # Held-out days with less of the mean load, like a weekend, test nothing.
_MIN_WEATHER_EFFECT = 0.02  # of the metered mean, for one standard deviation of outdoor temperature


def score_models(models: Mapping[str, Site], logs: Logs, held_out: Mask) -> Json:
    """Return the held-out errors of `models`, which has the keys "fit" and "in_use"."""
    known = logs.is_complete.any(axis=0)
    operations = {name: simulate_closed_loop(site, logs, held_out) for name, site in models.items()}
    site, reheat_kw = models["fit"], compute_reheat_kw(models["fit"], logs)
    temps_c = {name: predict_day_ahead(model, logs, held_out) for name, model in models.items()}
    corrected = add_load_estimates(site, logs)
    operations[_CORRECTED] = simulate_closed_loop(site, corrected, held_out)
    temps_c[_CORRECTED] = predict_day_ahead(site, corrected, held_out)
    temps_c[_PERSISTENCE] = predict_persistence(logs.temp_c, logs.steps_per_day)
    included = ~np.isnan(sum(temps_c.values(), logs.temp_c))
    errors_k = {
        name: compute_rms(temp_c - logs.temp_c, included) for name, temp_c in temps_c.items()
    }
    heat_errors = _score_zone_heat(site, logs, operations["fit"], reheat_kw)
    return {
        "start": format_iso(logs.grid.get_step_start(0)),
        "end": format_iso(logs.grid.get_step_start(logs.grid.steps)),
        "days_fitted": round((known & ~held_out).sum() / logs.steps_per_day),
        "days_held_out": round((known & held_out).sum() / logs.steps_per_day),
        "day_ahead_error_k": {name: _round(compute_mean(v)) for name, v in errors_k.items()},
        "closed_loop_error": {
            field: _score_box_total(
                logs, logged, {n: getattr(o, field) for n, o in operations.items()}
            )
            for field, logged in (("flow_kg_s", logs.flow_kg_s), ("reheat_kw", reheat_kw))
        },
        "power_error_kw": _score_plant(models, logs, held_out),
        **_score_meters(models, operations, logs, held_out),
        "zones": {
            zone_id: {
                "day_ahead_error_k": {name: _round(v[zone]) for name, v in errors_k.items()},
                "daily_heat_error_percent": _round(heat_errors[zone], 1),
            }
            for zone, zone_id in enumerate(site.zone_ids)
        },
    }


def describe_fit(scores: Json, fit: Fit) -> Json:
    """Return `scores` with the fitted values, their standard deviations and active bounds."""
    names = [field.name for field in fields(ThermalParameters) if field.name != "profiles"]
    deviations = np.sqrt(np.diagonal(fit.zones["covariance"], axis1=1, axis2=2)).T
    sd_by_name = dict(zip(COVARIANCE_FIELDS, deviations, strict=True))
    thermal, thermal_sd = (
        group_by_id(fit.zone_ids, {name: columns[name].round(5) for name in names})
        for columns in (fit.zones, sd_by_name)
    )
    at_bound = {
        zone_id: np.array(COVARIANCE_FIELDS)[row > 0].tolist()
        for zone_id, row in zip(fit.zone_ids, fit.zones["at_bound"], strict=True)
    }
    handlers, handler_sd = (
        {
            handler_id: {name: _round(values[index], 4) for name, values in columns.items()}
            for index, handler_id in enumerate(fit.handler_ids)
        }
        for columns in (fit.handlers, fit.handler_sd)
    )
    walls = zip(fit.wall_ids, fit.wall_kw_k.round(5).tolist(), strict=True)
    return scores | {
        "zones": {
            zone_id: errors
            | {"thermal": thermal.get(zone_id), "thermal_sd": thermal_sd.get(zone_id)}
            | {"at_bound": at_bound.get(zone_id, [])}
            for zone_id, errors in scores["zones"].items()
        },
        "walls": [{"zones": list(pair), "conductance_kw_k": value} for pair, value in walls],
        "air_handlers": handlers,
        "air_handlers_sd": handler_sd,
        "boiler_max_kw": fit.boiler_max_kw if fit.boiler_max_kw < np.inf else None,
    }


def is_improvement(scores: Json) -> bool:
    """Return whether the fit beats the model in use, with equal weight on temperature and energy.

    The temperature error ratio is multiplied by the geometric mean of the energy error ratios.
    """
    errors_k = scores["day_ahead_error_k"]
    if errors_k["fit"] is None:
        return False
    # The offsets, 1% of the mean, keep two negligible errors from giving an extreme ratio.
    ratios = [
        (row["fit"] + 0.01 * row["mean"]) / (row["in_use"] + 0.01 * row["mean"])
        for row in scores["closed_loop_error"].values()
        if row["mean"]
    ]
    ratios += [
        (row["fit"]["cv_rmse_percent"] + 1) / (row["in_use"]["cv_rmse_percent"] + 1)
        for row in scores["meters"].values()
        if row["graded"]
    ]
    energy_ratio = np.prod(ratios) ** (1 / max(len(ratios), 1))
    return bool(errors_k["fit"] * energy_ratio < errors_k["in_use"])


def _round(value: Array | float, decimals: int = 3) -> float | None:
    return None if np.isnan(value) else round(float(value), decimals)


def _average_groups(values: Array, group: Array, min_count: float) -> Array:
    """Return means over the sorted `group` labels of the last axis; NaN with too few values."""
    starts, known = np.unique(group, return_index=True)[1], ~np.isnan(values)
    counts = np.add.reduceat(known * 1.0, starts, axis=-1)
    totals = np.add.reduceat(np.where(known, values, 0.0), starts, axis=-1)
    return np.asarray(totals / np.where(counts >= min_count, counts, np.nan))


def _average_hourly(logs: Logs, values: Array) -> Array:
    return _average_groups(values, logs.grid.starts_s // HOUR_S, 1)


def _average_daily(logs: Logs, values: Array) -> Array:
    return _average_groups(values, logs.day, logs.steps_per_day / 2)


def _score_box_total(logs: Logs, logged: Array, predictions: dict[str, Array]) -> Json:
    """Return the mean of the boxes' logged total, and each prediction's hourly RMSE on it."""
    predictions = predictions | {_PERSISTENCE: predict_persistence(logged, logs.steps_per_day)}
    included = logs.is_complete & ~np.isnan(sum(predictions.values(), logged))

    def compute_total(values: Array) -> Array:
        total = np.where(included, values, 0.0).sum(axis=0)
        return _average_hourly(logs, np.where(included.any(axis=0), total, np.nan))

    return {"mean": _round(compute_mean(compute_total(logged)))} | {
        name: _round(compute_rms(compute_total(values - logged)))
        for name, values in predictions.items()
    }


def _score_zone_heat(site: Site, logs: Logs, modelled: Operation, reheat_kw: Array) -> Array:
    """Return the RMSE of each box's daily net heat, in percent of its mean heating plus cooling."""
    supply_c = logs.supply_temp_c[site.boxes.handler]
    air_kw = CP * logs.flow_kg_s * (supply_c - logs.temp_c)
    modelled_kw = CP * modelled.flow_kg_s * (supply_c - modelled.temp_c) + modelled.reheat_kw
    error_kw = modelled_kw - air_kw - reheat_kw
    gross_kw = compute_mean(np.abs(air_kw) + reheat_kw, ~np.isnan(error_kw))
    scale_kw = np.maximum(gross_kw, _MIN_HEAT_KW_M2 * site.use.area_m2)
    return 100 * compute_rms(_average_daily(logs, error_kw)) / scale_kw


def _predict_meter(site: Site, name: str, logs: Logs, hvac_kw: Array) -> Array:
    exposure = logs.exposure
    return predict_meter_kw(site, name, hvac_kw, exposure.week_hour, exposure.outdoor_temp_c)


def _score_plant(models: Mapping[str, Site], logs: Logs, held_out: Mask) -> Json:
    """Return each HVAC meter's RMSE in kW under the logged airflow and reheat."""
    errors: Json = {"electric": {}, "gas": {}}
    for model, site in models.items():
        loads = compute_logged_loads(site, logs)
        for fuel, name in (("electric", "electric_kw"), ("gas", "gas_kw")):
            modelled_kw = _predict_meter(site, name, logs, compute_hvac_kw(name, site.plant, loads))
            errors[fuel][model] = _round(
                compute_rms(modelled_kw - logs.get_meter_kw(name), held_out)
            )
    return errors


def _score_meters(
    models: Mapping[str, Site], operations: Mapping[str, Operation], logs: Logs, held_out: Mask
) -> Json:
    """Compare each meter with the closed-loop simulations, as ASHRAE Guideline 14 does."""
    site = models["fit"]
    loads = {model: compute_loads(models[model], operations[model]) for model in models}
    meters, fuel_kw = {}, dict[str, float]()
    for name in METERS:
        hvac_kw = {m: compute_hvac_kw(name, models[m].plant, loads[m]) for m in models}
        modelled_kw = {m: _predict_meter(models[m], name, logs, hvac_kw[m]) for m in models}
        metered_kw = logs.get_meter_kw(name)
        metered_kw = np.where(held_out & ~np.isnan(modelled_kw["fit"]), metered_kw, np.nan)
        fuel = "gas" if name == "gas_kw" else "electricity"
        ratio = site.learned.meters[name].hvac_ratio if name in site.learned.meters else 1.0
        modelled_hvac_kw = ratio * float(np.nan_to_num(compute_mean(hvac_kw["fit"], held_out)))
        fuel_kw[fuel] = max(fuel_kw.get(fuel, 0.0), modelled_hvac_kw)
        hours = (~np.isnan(metered_kw)).sum() * logs.grid.step_s / HOUR_S
        mean_kw, min_kw = (
            compute_mean(metered_kw),
            _MIN_LOAD_SHARE * compute_mean(logs.get_meter_kw(name)),
        )
        if hours < _MIN_HELD_OUT_HOURS or mean_kw <= np.maximum(min_kw, 0):
            continue
        if name != "site_kw":
            fuel_kw[fuel] = max(fuel_kw[fuel], float(mean_kw))
        series = {
            "metered_kw": metered_kw,
            "modelled_kw": modelled_kw["fit"],
            "hvac_kw": hvac_kw["fit"],
        }
        meters[name] = {
            "fuel": fuel,
            "hvac_ratio": ratio,
            "weather_explained_percent": _compute_weather_share(site, name, ratio, logs),
            **{m: _compute_errors(logs, values, metered_kw) for m, values in modelled_kw.items()},
            "series": _build_series(logs, held_out, series),
        }
    total_kw = sum(fuel_kw.values())
    significant = [fuel for fuel, kw in fuel_kw.items() if kw > _MIN_FUEL_SHARE * total_kw]
    metered_fuels = {meter["fuel"] for meter in meters.values()}
    return {
        "meters": {n: row | {"graded": row["fuel"] in significant} for n, row in meters.items()},
        "unmetered_fuels": [fuel for fuel in significant if fuel not in metered_fuels],
    }


def _compute_weather_share(site: Site, name: str, ratio: float, logs: Logs) -> float | None:
    """Return the HVAC term's slope on daily outdoor temperature, in percent of the meter's slope.

    It covers all days, with an intercept for each day type. None if the meter has no such slope.
    """
    hvac_kw = ratio * compute_hvac_kw(name, site.plant, compute_logged_loads(site, logs))
    day_type = np.eye(DAY_TYPE_COUNT)[:, logs.day_type[logs.exposure.week_hour // 24]]
    series = np.vstack([hvac_kw, logs.get_meter_kw(name), logs.exposure.outdoor_temp_c, day_type])
    daily = _average_daily(logs, np.where(np.isnan(series).any(axis=0), np.nan, series))
    daily = daily[:, ~np.isnan(daily[0])]
    hvac_slope, meter_slope = np.linalg.lstsq(daily[2:].T, daily[:2].T)[0][0]
    if not daily.size or abs(meter_slope) * daily[2].std() <= _MIN_WEATHER_EFFECT * daily[1].mean():
        return None
    return _round(100 * hvac_slope / meter_slope, 0)


def _compute_errors(logs: Logs, modelled_kw: Array, metered_kw: Array) -> Json:
    """Return errors in percent of the metered mean. A positive NMBE is a model that is too low."""
    error = 100 * (metered_kw - modelled_kw) / compute_mean(metered_kw)
    return {
        "cv_rmse_percent": _round(compute_rms(_average_hourly(logs, error)), 1),
        "daily_cv_rmse_percent": _round(compute_rms(_average_daily(logs, error)), 1),
        "nmbe_percent": _round(compute_mean(error), 1),
    }


def _build_series(logs: Logs, held_out: Mask, series: Mapping[str, Array]) -> Json:
    hour = logs.grid.starts_s[held_out] // HOUR_S
    return {"start": format_iso(from_seconds(hour[0] * HOUR_S)), "step_minutes": 60} | {
        name: [_round(value, 2) for value in _average_groups(values[held_out], hour, 1)]
        for name, values in series.items()
    }
