"""Schedules each air handler's unoccupied operation. Masks are (handlers, steps).

The solver lets a fan deliver any small flow at any time. From its first solution, each fan gets an
on/off schedule that weighs the useful work against the costs of running and starting.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from building_models.arrays import (
    Array,
    Column,
    Mask,
    MaskColumn,
    MaskTable,
    OutputMask,
    OutputMasks,
    OutputTable,
    OutputTables,
    Table,
    compute_latch,
    expand_array,
    fill_nan,
)
from building_models.compiled import checked_kernel
from building_models.control.plan import Fan
from building_models.control.setpoints import (
    ACTIVE_SHARE,
    compute_running_flow_kg_s,
    is_heating_zone,
)
from building_models.documents.defaults import BOX_FAN_KW_PER_KG_S
from building_models.planning.build_problem import Horizon
from building_models.site.records import HandlerRecords, ZoneRecords
from building_models.site.site import Site, cache_on_site
from building_models.times import HOUR_S
from solver.compiled import clip, larger
from solver.planning import Problem, Schedule
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

# These two are priced as the fan's rated power at the mean price.
START_HOURS = 0.15
RUNNING_SHARE = 0.05
MIN_RUN_H = 1.0
_BENEFIT_SHARE = 0.25  # What early heating or cooling saves, as a share of what it costs.
_NEGLIGIBLE_FLOW_SHARE = 0.005  # of a box's maximum airflow
_EDGE_TOLERANCE_K = 0.1
_TAIL_SHARE = 0.85  # of the airflow in the step before
_FORCING_COST = 1e9
_COST_TOLERANCE = 0.05  # of the energy cost; a later pass's minimum airflows add about this much


def choose_fans(
    site: Site, horizon: Horizon, first: Schedule, last: Schedule | None = None
) -> Mask:
    """Return the least-cost schedule.

    With `last`, a fan also runs where `first` preconditions, and where `last` leaves the band.
    """
    problem, use = horizon.problem, _summarize_fan_use(site, horizon, horizon.problem, first)
    needed = use.occupied | use.holding
    if last is not None:
        series = problem.zone_series
        is_hot = last.temp_c > np.asarray(series.comfort_max_c) + _EDGE_TOLERANCE_K
        is_cold = last.temp_c < np.asarray(series.comfort_min_c) - _EDGE_TOLERANCE_K
        needed |= use.ahead | (site.sum_by_handler(is_hot | is_cold & _find_air_coils(site)) > 0)
    price = _get_mean_price(problem)
    rated_cost_h = price * np.maximum(site.plant.fan_kw_at_max_flow, 1e-6)
    # The power that each step's heating and cooling would take at another time.
    shiftable_kw = use.heating_kw + use.cooling_kw / np.asarray(problem.handler_series.cooling_cop)
    box_fan_cost_h = price * BOX_FAN_KW_PER_KG_S * site.sum_by_handler(site.boxes.series_fan_kg_s)
    running_cost_h = _get_running_share(site) * rated_cost_h + box_fan_cost_h
    net_cost = problem.step_h * (running_cost_h[:, None] - _BENEFIT_SHARE * price * shiftable_kw)
    # A fan that has just started or stopped stays so for a while, unless it is needed.
    was_on, _, since_s = horizon.fans_before
    settling = horizon.grid.starts_s < since_s[:, None] + MIN_RUN_H * HOUR_S
    on, min_steps = np.empty(needed.shape, np.bool_), max(math.ceil(MIN_RUN_H / problem.step_h), 2)
    _optimize_on_off(on, net_cost, START_HOURS * rated_cost_h, was_on, needed, settling)
    _remove_short_cycles(on, was_on, use.occupied, min_steps)
    return on


def revise_fans(site: Site, horizon: Horizon, on: Mask, first: Schedule, last: Schedule) -> Mask:
    """Return `on`, or restore the fans of `first` if stopping them cost `last` more than it saved.

    The objective shows that cost as discomfort, or as conditioning at a worse time to avoid it.
    """
    rise = last.objective - first.objective - _COST_TOLERANCE * abs(first.energy_cost)
    if rise <= 0:
        return on
    restored = on | choose_fans(site, horizon, first, last)
    extra_steps = (restored & ~on).sum(axis=1)
    extra_h = _get_running_share(site) * horizon.problem.step_h * extra_steps
    extra_h += START_HOURS * (extra_steps > 0)
    saving = extra_h @ site.plant.fan_kw_at_max_flow * _get_mean_price(horizon.problem)
    return restored if extra_steps.any() and rise > saving else on


def apply_fan_schedule(site: Site, problem: Problem, on: Mask) -> Problem:
    """Hold airflow at 0 where a fan is off, and at a small minimum where it is `on`."""
    series, off = problem.zone_series, ~on[site.boxes.handler]
    min_flow = np.asarray(series.min_flow_kg_s)

    def merge_holds(held: object, stopped: Mask) -> Array | None:
        at_zero = np.where(stopped, 0.0, np.nan)
        merged = at_zero if held is None else fill_nan(np.asarray(held), at_zero)
        return None if np.isnan(merged).all() else merged

    series = replace(
        series,
        min_flow_kg_s=compute_running_flow_kg_s(site, on, min_flow),
        held_flow_kg_s=merge_holds(series.held_flow_kg_s, off),
        held_reheat_kw=merge_holds(series.held_reheat_kw, off & _find_air_coils(site)),
    )
    handlers = replace(problem.handler_series, ventilating=site.sum_by_handler(min_flow) > 0)
    return replace(problem, zone_series=series, handler_series=handlers)


def matches_schedule(site: Site, schedule: Schedule, on: Mask) -> bool:
    """Return whether `schedule` already uses its fans at exactly the steps `on`."""
    if ((schedule.handler_flow_kg_s > 0) != on).any():
        return False
    is_heated = schedule.reheat_kw > ACTIVE_SHARE * site.boxes.reheat_max_kw[:, None]
    return not (is_heated & _find_air_coils(site) & ~on[site.boxes.handler]).any()


def classify_fan_steps(
    site: Site, horizon: Horizon, solved: Problem, schedule: Schedule, on: Mask | None
) -> Array:
    """Return `Fan` values. A fan that starts early stays EARLY until it stops or people arrive."""
    in_use, ahead, holding, *_ = _summarize_fan_use(site, horizon, solved, schedule)
    on = in_use | ahead | holding if on is None else on
    empty = on & ~in_use
    ahead[:, 0] |= horizon.fans_before.early
    reasons = np.where(on, float(Fan.SETBACK), float(Fan.OFF))
    reasons[compute_latch(empty & ahead, ends=~empty)] = Fan.EARLY.value
    reasons[in_use] = Fan.OCCUPIED.value
    return reasons


@cache_on_site
def _get_running_share(site: Site) -> Array:
    """Return the share of its rated power that a fan takes beyond the solver's curve."""
    return np.asarray(np.maximum(site.plant.fan_no_load_share, RUNNING_SHARE))


def _get_mean_price(problem: Problem) -> float:
    return float(np.abs(np.asarray(problem.tariff.price_per_kwh)).mean() or 1.0)


class _FanUse(NamedTuple):
    occupied: Mask
    ahead: Mask  # where a fan preconditions some zone
    holding: Mask  # where it holds one at a band's edge
    heating_kw: Array  # by coils that need its air
    cooling_kw: Array  # of the air that may precool


def _summarize_fan_use(
    site: Site, horizon: Horizon, solved: Problem, schedule: Schedule
) -> _FanUse:
    series, shape = solved.zone_series, schedule.temp_c.shape
    masks = np.zeros((3, *schedule.supply_temp_c.shape), np.bool_)
    totals = np.zeros(masks.shape)
    held_kw, *solved_c = (
        expand_array(np.nan if values is None else values, shape)
        for values in (series.held_reheat_kw, series.comfort_min_c, series.comfort_max_c)
    )
    _sum_fan_use(
        masks, totals, *site.records, schedule.flow_kg_s, schedule.min_flow_kg_s,
        schedule.reheat_kw, schedule.temp_c, schedule.supply_temp_c, held_kw, *horizon.band_c,
        solved_c[0], solved_c[1], expand_array(horizon.cools_ahead, shape, np.bool_),
        horizon.occupied | (horizon.min_flow_kg_s > 0),
    )  # fmt: skip
    return _FanUse(masks[0], masks[1], masks[2], totals[0], totals[1])


@checked_kernel
def _sum_fan_use(masks: OutputMasks, totals: OutputTables, zones: ZoneRecords,
                 handlers: HandlerRecords, flow: Table, min_flow: Table, reheat_kw: Table,
                 temp_c: Table, supply_c: Table, held_kw: Table, band_min_c: Table,
                 band_max_c: Table, solved_min_c: Table, solved_max_c: Table,
                 cools_ahead: MaskTable, occupied: MaskTable) -> None:  # fmt: skip
    """Fill the tables of `_FanUse`, which start at 0. The last of `totals` is the extra airflow."""
    for z in range(len(zones)):
        for t in range(flow.shape[1]):
            totals[2, zones[z].handler, t] += flow[z, t] - min_flow[z, t]
    for z in range(len(zones)):
        zone, h = zones[z], zones[z].handler
        for t in range(flow.shape[1]):
            zone_c, zone_flow, zone_kw = temp_c[z, t], flow[z, t], reheat_kw[z, t]
            has_heat = is_heating_zone(zone, zone_kw)
            is_heated = has_heat & zone.coil_needs_air
            is_cooled = zone_flow - min_flow[z, t] > _NEGLIGIBLE_FLOW_SHARE * zone.max_flow_kg_s
            is_cooled &= not (is_heated | has_heat & zone.heats_without_supply_air)
            is_at_top = zone_c > band_max_c[z, t] - _EDGE_TOLERANCE_K
            # One small box's trickle starts a large fan only to hold the configured band.
            is_trickle = totals[2, h, t] < _NEGLIGIBLE_FLOW_SHARE * handlers[h].max_flow_kg_s
            is_cooled &= is_at_top | (not is_trickle)
            # Airflow may only be tailing off because of the move penalty.
            may_precool = cools_ahead[z, t] & (zone_flow >= _TAIL_SHARE * flow[z, t - (t > 0)])
            is_at_edge = is_heated & (zone_c < band_min_c[z, t] + _EDGE_TOLERANCE_K)
            is_at_edge |= is_cooled & is_at_top
            is_held = (zone_c < solved_min_c[z, t] + _EDGE_TOLERANCE_K) | (held_kw[z, t] > 0)
            masks[0, h, t] |= occupied[z, t]
            masks[1, h, t] |= (is_heated | is_cooled & may_precool) & (not is_at_edge)
            masks[2, h, t] |= is_heated & is_held | is_cooled & (
                zone_c > solved_max_c[z, t] - _EDGE_TOLERANCE_K
            )
            totals[0, h, t] += zone_kw * zone.coil_needs_air
            totals[1, h, t] += CP * zone_flow * may_precool * larger(zone_c - supply_c[h, t], 0.0)


def _find_air_coils(site: Site) -> Mask:
    return np.asarray(site.records[0]["coil_needs_air"][:, None])


@checked_kernel
def _optimize_on_off(on: OutputMask, costs: OutputTable, start_costs: Column, was_on: MaskColumn,
                     needed: MaskTable, settling: MaskTable) -> None:  # fmt: skip
    """Solve by backward dynamic programming on each step's cost-to-go of on minus off.

    That overwrites `costs`, each step's net cost of running.
    """
    for h in range(len(on)):
        difference, is_on = 0.0, was_on[h]
        for t in range(on.shape[1] - 1, -1, -1):
            cost = _FORCING_COST if settling[h, t] else costs[h, t]
            cost = -_FORCING_COST if needed[h, t] | settling[h, t] & is_on else cost
            costs[h, t] = difference = cost + clip(difference, -start_costs[h], 0.0)
        for t in range(on.shape[1]):
            on[h, t] = is_on = costs[h, t] < (0.0 if is_on else -start_costs[h])


@checked_kernel
def _remove_short_cycles(on: OutputMask, was_on: MaskColumn, in_use: MaskTable,
                         min_steps: int) -> None:  # fmt: skip
    """Extend unoccupied runs to `min_steps`, and fill stops that are shorter than that."""
    step_count = on.shape[1]
    for h in range(len(on)):
        is_used = False
        for start in range(step_count - 1, -1, -1):  # So an extension does not join the next run.
            is_used = on[h, start] & (is_used | in_use[h, start])
            continues = on[h, start - 1] if start else was_on[h]
            if on[h, start] and not (continues or is_used):
                for t in range(start, step_count):
                    on[h, t] |= t < start + min_steps
        last_on = -1 if was_on[h] else -1 - min_steps
        for end in range(step_count):
            if on[h, end]:
                if end - last_on <= min_steps:
                    for t in range(last_on + 1, end):
                        on[h, t] = True
                last_on = end
