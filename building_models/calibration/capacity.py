"""Learn the boiler's and the cooling coils' capacities from the steps in which they saturate.

A high load alone proves nothing. A step is saturated only if the load is near its peak and the
air is then not heated or cooled as the controls request. With no such steps, there is no limit.
"""

from dataclasses import replace

import numpy as np

from building_models.arrays import Array, Mask, fill_nan
from building_models.calibration.fit import Fit
from building_models.calibration.meter_fit import predict_meter_kw
from building_models.calibration.trend_logs import Logs
from building_models.site.site import Site
from building_models.thermal.hvac_power import Loads, compute_coil_kw
from building_models.times import HOUR_S

_NEAR_PEAK_SHARE, _PLATEAU_SHARE = 0.85, 0.98
_MIN_SATURATED_S = 2 * HOUR_S
_MIN_FLOW_SHARE = 0.15  # With less, a supply air sensor reads the duct.
_SUPPLY_ERROR_K = 1.0
_OPEN_PERCENT = 95
_MAX_STARVED_OUTPUT = 0.85  # of the heat that the coil gave at other times with no more airflow
_MIN_STARVED_SHARE = 0.3  # of the gas-heated coils, by rating


def fit_capacities(fit: Fit, site: Site, previous: Site, logs: Logs, loads: Loads) -> Fit:
    """Return `fit` with the capacities. Those of `previous` stay unless the logs exceed them.

    `site` has `fit` applied, and `loads` are its logged loads.
    """
    has_flow = loads.flow_share > _MIN_FLOW_SHARE
    is_steady = has_flow & np.roll(has_flow, 1, axis=1)
    supply_c, setpoint_c = logs.signals["supply_temp_c"], logs.signals["supply_setpoint_c"]
    cooling_kw = np.empty(len(site.handler_ids))
    for handler, load_kw in enumerate(
        np.where(is_steady, compute_coil_kw(site.plant, loads), np.nan)
    ):
        target_c = fill_nan(setpoint_c[handler], _estimate_setpoint_c(supply_c[handler], load_kw))
        is_short = supply_c[handler] > target_c + _SUPPLY_ERROR_K
        is_short &= ~(logs.signals["cooling_percent"][handler] < _OPEN_PERCENT)
        previous_kw = previous.plant.cooling_max_kw[handler]
        cooling_kw[handler] = _estimate_capacity_kw(logs, load_kw, is_short, previous_kw)

    fit = replace(fit, boiler_max_kw=_estimate_boiler_kw(site, previous, logs, loads))
    if np.isinf(cooling_kw).all():
        return fit
    handlers = fit.handlers | {"cooling_max_kw": np.where(np.isinf(cooling_kw), np.nan, cooling_kw)}
    return replace(fit, handler_ids=site.handler_ids, handlers=handlers)


def _estimate_boiler_kw(site: Site, previous: Site, logs: Logs, loads: Loads) -> float:
    """Discharge sensors show starved coils. Valve positions need a gas meter that levels off."""
    heat_kw = loads.gas_heat_kw.sum(axis=0)
    is_short = _compute_starved_share(site, logs) > _MIN_STARVED_SHARE
    if "gas_kw" in site.learned.meters:
        metered_kw, exposure = logs.get_meter_kw("gas_kw"), logs.exposure
        other_kw = predict_meter_kw(
            site, "gas_kw", np.zeros_like(heat_kw), exposure.week_hour, exposure.outdoor_temp_c
        )
        gas_per_heat = site.learned.meters["gas_kw"].hvac_ratio * site.plant.gas_per_heat.mean()
        supplied_kw = (metered_kw - other_kw) / gas_per_heat
        is_level = metered_kw > _PLATEAU_SHARE * _compute_peak_kw(logs, metered_kw)
        is_level &= np.abs(metered_kw - np.roll(metered_kw, 1)) < (1 - _PLATEAU_SHARE) * metered_kw
        is_short |= is_level & (supplied_kw < _MAX_STARVED_OUTPUT * heat_kw)
        heat_kw = np.fmin(heat_kw, supplied_kw)
    return _estimate_capacity_kw(logs, heat_kw, is_short, previous.learned.boiler_max_kw)


def _count_min_steps(logs: Logs) -> int:
    return max(round(_MIN_SATURATED_S / logs.grid.step_s), 3)


def _compute_peak_kw(logs: Logs, load_kw: Array) -> float:
    """Return the load that is reached for long enough to count."""
    return float(np.sort(fill_nan(load_kw, 0.0))[-_count_min_steps(logs) :].min())


def _estimate_capacity_kw(logs: Logs, load_kw: Array, is_short: Mask, previous_kw: float) -> float:
    peak_kw = _compute_peak_kw(logs, load_kw)
    is_saturated = is_short & (load_kw > max(_NEAR_PEAK_SHARE * peak_kw, 0))
    if is_saturated.sum() >= _count_min_steps(logs):
        return float(np.quantile(load_kw[is_saturated], 0.75).round(2))
    return previous_kw if _NEAR_PEAK_SHARE * peak_kw <= previous_kw else np.inf


def _estimate_setpoint_c(supply_c: Array, load_kw: Array) -> float:
    """Return the usual supply temperature at part load, where the coil holds its setpoint."""
    share = load_kw / max(np.quantile(fill_nan(load_kw, 0.0), 0.99), 1e-9)
    held_c = supply_c[(share > 0.4) & (share < 0.75) & ~np.isnan(supply_c)]
    return float(np.median(held_c)) if len(held_c) else np.nan


def _compute_starved_share(site: Site, logs: Logs) -> Array:
    """Return the share of coils that are fully open and give less heat than they have before.

    A coil's heat rises with its airflow and its valve position, so only colder water explains that.
    """
    ratings_kw = site.boxes.reheat_max_kw * (site.boxes.burns_gas & ~logs.valve_only)
    order, heat_kw = np.argsort(logs.flow_kg_s, axis=1), fill_nan(logs.reheat_kw, 0.0)
    sustained_kw = np.minimum(heat_kw, np.roll(heat_kw, 1, axis=1))  # ignores single spikes
    proven_kw = np.empty_like(heat_kw)
    by_flow_kw = np.maximum.accumulate(np.take_along_axis(sustained_kw, order, 1), axis=1)
    np.put_along_axis(proven_kw, order, by_flow_kw, 1)
    is_open = logs.signals["reheat_percent"] >= _OPEN_PERCENT
    is_starved = is_open & np.roll(is_open, 1, axis=1)
    is_starved &= logs.reheat_kw < _MAX_STARVED_OUTPUT * proven_kw
    return np.asarray(ratings_kw @ is_starved / max(ratings_kw.sum(), 1e-9))
