"""Limits that protect a practical plan from model errors, and ASHRAE 55's drift limits."""

from dataclasses import replace

import numpy as np

from building_models.arrays import Array, Mask, compute_latch
from building_models.control.setpoints import compute_running_flow_kg_s
from building_models.planning.build_problem import Horizon
from building_models.planning.cost_terms import compute_demand_share, compute_max_charge_per_kw
from building_models.planning.faulty_zones import relax_faulty_bands
from building_models.planning.rule_fallback import (
    apply_early_start,
    apply_rule_fallback,
    compute_future_max,
    limit_to_thermostat,
)
from building_models.planning.supply_air import ramp_supply_range
from building_models.site.site import Site
from building_models.thermal.comfort_and_ventilation import DRIFT_LIMITS_K, compute_drift_limit_k
from building_models.thermal.ventilation import AIR_KG_PER_M2
from building_models.times import HOUR_S
from solver.planning import Problem, Schedule, thermostat
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

_SHIFTED_POWER_ERRORS = (0.3, 0.1)  # of the power beyond thermostats': for cooling, and for reheat
_FREE_COOLING_BELOW_C = 16.0
_HIGH_OUTDOOR_FRACTION = 1 / 3  # of an air handler's maximum airflow
_MAX_PRECONDITIONING_K = 3.0  # Logs from thermostat control do not validate the model beyond this.
# Earlier precooling gains least, and depends most on the mass's model and the forecast.
_MAX_PRECOOL_H = 12.0
# Reheat responds faster than its model, so preheating tends to set a new peak.
_PREHEAT_K = 0.1
_WARM_UP_LEAD_H = 1.5
_WARM_UP_RISE_K = 2.5  # A smaller rise of the band ends standby, not setback.
_DRYING_H, _MAX_DRYING_SHARE = 1.0, 0.3  # The share is of a box's maximum airflow.
_SHORTFALL_K = (0.05, 2.0)  # the minimum that counts, and the maximum that is tolerated


def apply_safety_margins(site: Site, horizon: Horizon) -> Horizon:
    """Return the horizon to solve, whose problem has tighter bands than those configured."""
    if (poor := horizon.poor) is None:
        return horizon if site.is_practical else relax_faulty_bands(site, horizon)
    problem, warnings = apply_rule_fallback(site, horizon.problem, poor)
    if horizon.supply is not None:
        problem = ramp_supply_range(problem, horizon.supply)
        problem = _dry_standby_zones(site, horizon, problem, horizon.supply.lockout)
    in_use = _find_steps_in_use(site, problem) & ~poor[:, None]
    baseline = thermostat(problem)
    problem = _hedge_shifted_power(problem, baseline)
    problem = _warm_up_before_ventilation(site, problem, baseline)
    heats_ahead = compute_future_max(in_use.astype(np.float64)) > 0
    cools_ahead = _find_upcoming(in_use, _MAX_PRECOOL_H / problem.step_h)
    cools_ahead &= _find_precooling_allowed(site, problem)
    problem = _limit_preconditioning(site, problem, baseline, heats_ahead, cools_ahead)
    problem = replace(
        _apply_drift_limits(horizon, problem), demand_share=compute_demand_share(site, horizon.grid)
    )
    warnings = horizon.warnings + warnings
    horizon = replace(
        horizon, problem=problem, warnings=warnings, poor=None, cools_ahead=cools_ahead
    )
    return relax_faulty_bands(site, horizon)


def _find_upcoming(mask: Mask, step_count: float) -> Mask:
    """Return where `mask`, shaped (zones, steps), is true now or within `step_count` steps."""
    size = round(step_count) + 1
    counts = np.zeros((len(mask), mask.shape[1] + size), np.int64)
    counts[:, 1 : mask.shape[1] + 1] = mask
    counts = counts.cumsum(axis=1)
    return counts[:, size:] > counts[:, :-size]


def _dry_standby_zones(site: Site, horizon: Horizon, problem: Problem, is_humid: Mask) -> Problem:
    """Give a zone in standby one air change before people arrive, while `is_humid` by air handler.

    With its damper closed, infiltration takes it to the outdoor dew point.
    """
    series, required = problem.zone_series, horizon.requirements
    if required is None or required.standby is None or not is_humid.any():
        return problem
    needs_drying = required.standby & is_humid[site.boxes.handler]
    needs_drying &= _find_upcoming(horizon.occupied, _DRYING_H / problem.step_h)
    if series.held_flow_kg_s is not None:
        needs_drying &= np.isnan(np.asarray(series.held_flow_kg_s))
    flow = AIR_KG_PER_M2 * site.use.area_m2 / (_DRYING_H * HOUR_S)
    flow = np.minimum(flow, _MAX_DRYING_SHARE * site.boxes.max_flow_kg_s)
    min_flow = np.maximum(series.min_flow_kg_s, needs_drying * flow[:, None])
    series = replace(series, min_flow_kg_s=min_flow)
    return replace(problem, zone_series=series)


def _hedge_shifted_power(problem: Problem, baseline: Schedule) -> Problem:
    """Count power beyond the thermostat `baseline`'s extra toward the peak: it is less certain.

    Otherwise a plan fills every cheap step up to its peak, and the largest error sets the charge.
    """
    tariff = problem.tariff
    if not compute_max_charge_per_kw(tariff):
        return problem
    hvac_kw, other_kw = baseline.electric_kw, np.asarray(tariff.other_load_kw)
    peak = (hvac_kw + other_kw).argmax()
    headroom_kw = np.maximum((hvac_kw + other_kw)[peak] - other_kw, 1e-9)
    reheat_kw = (baseline.reheat_kw[:, peak] * np.asarray(problem.zones.electric_per_reheat)).sum()
    error = np.interp(reheat_kw / max(hvac_kw[peak], 1e-9), (0, 1), _SHIFTED_POWER_ERRORS)
    weight = 1 + error * (1 - hvac_kw / headroom_kw)
    return replace(
        problem, tariff=replace(tariff, peak_weight=np.maximum(tariff.peak_weight, weight))
    )


def _warm_up_before_ventilation(site: Site, problem: Problem, baseline: Schedule) -> Problem:
    """Start hot-water zones early where the intake opens cold, unless the boiler's limit is known.

    Heating that air can take the boiler's output just as the zones need it. The start is earlier
    as that load approaches the rating of the air handler's hot-water coils.
    """
    boxes, low_c = site.boxes, np.asarray(problem.zone_series.comfort_min_c)
    if not boxes.burns_gas.any() or np.isfinite(site.learned.boiler_max_kw):
        return problem
    ends_setback = site.sum_by_handler(np.diff(low_c, prepend=low_c[:, :1]) > _WARM_UP_RISE_K) > 0
    flow, plant = baseline.handler_flow_kg_s, site.plant
    intake_kg_s = np.where(
        plant.min_outdoor_air_kg_s[:, None] > 0,
        np.minimum(baseline.intake_kg_s, flow),
        (1 - plant.return_air_fraction[:, None]) * flow,
    )
    lift_k = low_c.max() - np.asarray(problem.outdoor_temp_c)
    load_kw = (CP * intake_kg_s * lift_k * ends_setback).max(axis=1)
    rating_kw = site.sum_by_handler(boxes.reheat_max_kw * boxes.burns_gas)
    share = (load_kw / np.maximum(rating_kw, 1e-9)).clip(0, 1)[boxes.handler] * boxes.burns_gas
    return apply_early_start(problem, share, lead_h=_WARM_UP_LEAD_H)


def _find_precooling_allowed(site: Site, problem: Problem) -> Mask:
    """Return a (zones, steps) mask. Economizer cooling is cheap, so it is always allowed.

    The chiller needs an air handler that recirculates: otherwise much of the extra air is hot
    outdoor air, and a small model error cancels the saving.
    """
    recirculates = site.plant.outdoor_fraction < _HIGH_OUTDOOR_FRACTION
    by_chiller = recirculates[site.boxes.handler] | _is_capped(problem)
    is_cool = np.asarray(problem.outdoor_temp_c) < _FREE_COOLING_BELOW_C
    is_free = is_cool & np.asarray(problem.handler_series.economizing)[site.boxes.handler]
    return np.asarray(by_chiller[:, None] | is_free)


def _limit_preconditioning(
    site: Site, problem: Problem, baseline: Schedule, heats_ahead: Mask, cools_ahead: Mask
) -> Problem:
    """Narrow the bands to bound preheating and precooling."""
    series = problem.zone_series
    bottom_c = compute_future_max(np.asarray(series.comfort_min_c))
    top_c = -compute_future_max(-np.asarray(series.comfort_max_c))
    preheat_k = _MAX_PRECONDITIONING_K if _is_capped(problem) else _PREHEAT_K
    setpoints_c = (
        np.where(cools_ahead, top_c - _MAX_PRECONDITIONING_K, np.inf),
        np.where(heats_ahead, bottom_c + preheat_k, -np.inf),
    )
    # A running fan's minimum flow also cools a zone, and that must not cause reheat.
    running = np.ones((len(site.handler_ids), 1), np.bool_)
    running_kg_s = compute_running_flow_kg_s(site, running, np.asarray(series.min_flow_kg_s))
    problem = _relax_undersized_zones(problem, baseline)
    return limit_to_thermostat(problem, True, True, setpoints_c, running_kg_s)


def _is_capped(problem: Problem) -> bool:
    """Return whether there is a power cap, which justifies more risk than a price does."""
    return bool(np.isfinite(problem.tariff.power_cap_kw).any())


def _find_steps_in_use(site: Site, problem: Problem) -> Mask:
    """Return where a zone has occupancy or a tighter band."""
    series = problem.zone_series
    low_c, high_c = site.envelope.enforce_limits(
        site.use.unoccupied_c[:, :1], site.use.unoccupied_c[:, 1:]
    )
    in_use: Array = np.asarray(series.min_flow_kg_s) + (np.asarray(series.comfort_min_c) > low_c)
    in_use = in_use + (np.asarray(series.comfort_max_c) < high_c)
    return np.asarray(in_use > 0)


def _relax_undersized_zones(problem: Problem, baseline: Schedule) -> Problem:
    """Relax the band of a slightly undersized box, so that other zones are not overcooled for it.

    Its setpoint stays within the real band, so its damper is modelled as fully open.
    """
    series = problem.zone_series
    high_c, min_flow = np.asarray(series.comfort_max_c), np.asarray(series.min_flow_kg_s)
    short = (baseline.temp_c > high_c + _SHORTFALL_K[0]) & (min_flow > 0)
    if not short.any():
        return problem
    # A room that is still being pulled down to a tighter band needs an early start instead.
    tightens = np.diff(high_c, prepend=high_c[:, :1]) < 0
    short &= ~compute_latch(tightens, ends=~np.roll(short, 1, axis=1))
    series = replace(
        series,
        comfort_max_c=np.where(
            short, np.minimum(baseline.temp_c, high_c + _SHORTFALL_K[1]), high_c
        ),
        min_flow_kg_s=np.where(short, baseline.flow_kg_s, min_flow),
    )
    return replace(problem, zone_series=series)


def _apply_drift_limits(horizon: Horizon, problem: Problem) -> Problem:
    """Limit occupied steps, except those in or next to a power cap, which takes priority."""
    near_cap = np.convolve(np.isfinite(horizon.cap_kw), np.ones(3))[1:-1] > 0
    lags = range(1, int(max(DRIFT_LIMITS_K) / problem.step_h) + 1)
    return replace(
        problem,
        drift_limits_k=[compute_drift_limit_k(lag * problem.step_h) for lag in lags],
        zone_series=replace(problem.zone_series, drift_limited=horizon.occupied & ~near_cap),
    )
