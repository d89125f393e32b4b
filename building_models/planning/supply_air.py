"""The rate limit and the lockout's hysteresis on a practical plan's supply air temperature.

The solver limits each step's change. The ranges must ramp too, from the last plan's value, since
they prevail over that limit. Arrays are (handlers, steps).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from building_models.arrays import (
    Array,
    Column,
    Mask,
    OutputTables,
    Table,
    compute_latch,
    expand_array,
)
from building_models.compiled import checked_kernel, round_to_scale
from building_models.control.plan import Plan
from building_models.forecasts.filling import Weather
from building_models.site.site import Site
from building_models.thermal.comfort_and_ventilation import (
    find_humidity_lockout,
    get_max_supply_change_k,
)
from building_models.times import Grid
from solver.compiled import larger, smaller
from solver.planning import Problem

_LOCKOUT_HYSTERESIS_K = 1.0


class SupplyConditions(NamedTuple):
    start_c: Array  # (handlers,): the setpoint in the step before the horizon, or NaN
    lockout: Mask
    held_c: Array | float = np.nan  # by overrides, with NaN elsewhere


def get_supply_conditions(
    site: Site, grid: Grid, weather: Weather, previous: Plan | None
) -> SupplyConditions:
    """Continue the setpoint and the humidity lockout of `previous`."""
    start_c, lockout = np.full(len(site.handler_ids), np.nan), find_humidity_lockout(site, weather)
    if not site.is_practical:
        return SupplyConditions(start_c, lockout)
    persists = find_humidity_lockout(site, weather, _LOCKOUT_HYSTERESIS_K)
    if (
        previous
        and previous.handler_ids == site.handler_ids
        and previous.covers(grid.get_step_start(0))
    ):
        step = previous.get_step_index(grid.get_step_start(0))
        start_c = previous.get_prior_supply_c(step)
        if previous.humidity_lockout is not None:
            lockout[:, 0] |= persists[:, 0] & (previous.humidity_lockout[:, max(step - 1, 0)] > 0)
    return SupplyConditions(start_c, compute_latch(lockout, ends=~persists))


def ramp_supply_range(problem: Problem, supply: SupplyConditions) -> Problem:
    """Return `problem` with limits that obey the rate limit, and fall ahead of a lockout.

    An override applies at once, and a ramp follows its end.
    """
    series, max_change_k = problem.handler_series, get_max_supply_change_k(problem.step_h)
    limits_c, shape = np.empty((2, *supply.lockout.shape)), supply.lockout.shape
    limits_c[0], limits_c[1] = series.supply_min_c, series.supply_max_c
    start_c = expand_array(supply.start_c, shape[:1])
    _ramp_limits(limits_c, start_c, expand_array(supply.held_c, shape), max_change_k)
    series = replace(
        series, supply_min_c=limits_c[0], supply_max_c=limits_c[1], supply_max_change_k=max_change_k
    )
    return replace(problem, handler_series=series)


@checked_kernel
def _ramp_limits(limits_c: OutputTables, start_c: Column, held_c: Table, change_k: float) -> None:
    """Take each limit to min over s of (limit[s] + change_k |t - s|), within reach of a setpoint.

    That setpoint is the last one held, or else `start_c`. NaN sets no bound.
    """
    for side in range(2):
        for h in range(len(held_c)):
            limit_c, origin_c, origin_step = limits_c[side, h], start_c[h], -1
            for t in range(len(limit_c) - 2, -1, -1):
                limit_c[t] = smaller(limit_c[t + 1] + change_k, limit_c[t])
            envelope_c = math.inf
            for t in range(len(limit_c)):
                envelope_c = smaller(envelope_c + change_k, limit_c[t])
                if not math.isnan(held_c[h, t]):
                    origin_c, origin_step = held_c[h, t], t
                reach_k = change_k * (t - origin_step)
                raised_c = larger(origin_c - reach_k, round_to_scale(envelope_c, 1e9))
                limit_c[t] = smaller(origin_c + reach_k, raised_c)
