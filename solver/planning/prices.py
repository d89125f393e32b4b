"""The prices that the search uses in place of the tariff's, and the smoothing cost on controls."""

import math
from typing import Any

import numpy as np

from solver.compiled import clip, formula, kernel, larger, smaller, stage
from solver.planning.blocks import Block, unpack_block
from solver.planning.iterate import Iterate, Smoothing, Tuning
from solver.planning.model import Prices
from solver.planning.problem import Array

PRICE_FLOOR = 0.005  # of the mean price
KWH_PER_KELVIN_HOUR = 50.0  # where all energy is free, this relates its price to comfort's
# Only the next hours are about to be applied, so tracking the rest of a plan only adds cost.
PLAN_TRACKING_DECAY_H = 2.0
SUPPLY_RANGE_K = 5.0
MAX_SMOOTHING_STEP_H = 0.25  # With longer steps, a move costs what it does with this one.


@formula
def fill_billing_charges(out: Prices, fields: Any, steering: Array) -> None:
    """Each billing period of the tariff's plain demand charge is a charge like the listed ones.

    `steering` gets two rows: each charge's share of its rate, and the free peak to assume.
    """
    periods = len(fields.tariff_free_peak_kw)
    for charge in range(len(out.demand_per_kw)):
        row = charge - periods
        if row < 0:
            per_kw, share = fields.tariff_demand_charge_per_kw, 1.0
            free_kw = fields.tariff_free_peak_kw[charge]
            expected_kw = fields.tariff_expected_peak_kw[charge]
            for t in range(out.applies.shape[1]):
                out.applies[charge, t] = int(fields.tariff_billing_period[t]) == charge
        else:
            per_kw, share = fields.charges_per_kw[row], fields.charges_share[row]
            free_kw = fields.charges_free_peak_kw[row]
            expected_kw = fields.charges_expected_peak_kw[row]
            for t in range(out.applies.shape[1]):
                out.applies[charge, t] = fields.charges_applies[row, t]
        out.demand_per_kw[charge], out.free_peak_kw[charge] = per_kw, free_kw
        steering[0, charge] = share * fields.demand_share * per_kw
        steering[1, charge] = larger(free_kw - fields.tariff_peak_margin_kw, expected_kw)


@formula
def _sum_values(values: Array) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total


@formula
def fill_planning_prices(
    out: Prices, prices: Prices, steering: Array, discomfort_per_kh: Array
) -> tuple[int, float, float]:
    """Floor prices above zero, so that no plan wastes energy for profit.

    The cap covers the other load, whose charge no plan can avoid. Return the number of demand
    charges, the mean price of electricity, and the highest sum of charges on one step.
    """
    steps, mean_price, max_demand_per_kw = len(prices.cap_kw), 0.0, 0.0
    for t in range(steps):
        mean_price += abs(prices.electric_per_kwh[t]) / steps
    if mean_price == 0.0:
        mean_price = _sum_values(discomfort_per_kh) / len(discomfort_per_kh) / KWH_PER_KELVIN_HOUR
    floor = PRICE_FLOOR * (mean_price or 1.0)
    charge_count = _fill_planning_charges(out, prices, steering)
    for t in range(steps):
        out.electric_per_kwh[t] = larger(prices.electric_per_kwh[t], floor)
        out.gas_per_kwh[t] = larger(prices.gas_per_kwh[t], floor)
        out.cap_kw[t] = larger(prices.cap_kw[t], prices.other_load_kw[t])
        demand_per_kw = 0.0
        for charge in range(charge_count):
            demand_per_kw += out.demand_per_kw[charge] * out.applies[charge, t]
        max_demand_per_kw = larger(max_demand_per_kw, demand_per_kw)
    return charge_count, _sum_values(out.electric_per_kwh) / steps, max_demand_per_kw


@formula
def _fill_planning_charges(out: Prices, prices: Prices, steering: Array) -> int:
    """Fill the first rows of `out` with the charges that steer, and return their number.

    Charges with the fewest steps come first, since their adders are the most constrained. The free
    peaks cover the other load.
    """
    charges, steps = prices.applies.shape
    for row in range(charges):
        selected, min_count = -1, np.inf
        for charge in range(charges):
            count = _sum_values(prices.applies[charge]) if steering[0, charge] > 0.0 else 0.0
            if 0.0 < count < min_count:
                selected, min_count = charge, count
        if selected < 0:
            return row
        assumed_kw = steering[1, selected]
        for t in range(steps):
            out.applies[row, t] = prices.applies[selected, t]
            if prices.applies[selected, t]:
                assumed_kw = larger(assumed_kw, prices.other_load_kw[t])
        out.demand_per_kw[row], out.free_peak_kw[row] = steering[0, selected], assumed_kw
        out.ramp_kw[row] = larger(prices.free_peak_kw[selected] - assumed_kw, 0.0)
        steering[0, selected] = 0.0
    return int(charges)


@formula
def _copy_previous(out: Smoothing, values: Array, first_share: float, step_h: float) -> None:
    share, decay = first_share, math.exp(-step_h / PLAN_TRACKING_DECAY_H)
    for t in range(min(values.shape[1], len(out.previous_share))):
        out.previous_share[t], share = share, share * decay
        for row in range(len(values)):
            out.previous[row, t] = values[row, t]


@formula
def fill_smoothings(flow: Smoothing, supply: Smoothing, fields: Any, tuning: Tuning) -> None:
    """Set the smoothing terms for flows and supply temperatures, weighted by design flow."""
    zone_flow, handler_flow = fields.zones_max_flow_kg_s, fields.handlers_max_flow_kg_s
    calm = fields.calm * smaller(1.0, MAX_SMOOTHING_STEP_H / fields.step_h)
    weight = calm * tuning.flow_smoothing / _sum_values(zone_flow)
    for zone in range(len(zone_flow)):
        flow.unit_weight[zone] = weight / zone_flow[zone]
        flow.huber_threshold[zone] = tuning.small_move * zone_flow[zone]
    weight = calm * tuning.supply_smoothing / SUPPLY_RANGE_K**2 / _sum_values(handler_flow)
    for handler in range(len(handler_flow)):
        supply.unit_weight[handler] = weight * handler_flow[handler]
        supply.huber_threshold[handler] = tuning.small_move * SUPPLY_RANGE_K
    _copy_previous(flow, fields.previous_flow_kg_s, tuning.plan_smoothing, fields.step_h)
    _copy_previous(supply, fields.previous_supply_temp_c, tuning.plan_smoothing, fields.step_h)


@formula
def fill_smoothing_gradient(smoothing: Smoothing, values: Array, row: int, out: Array) -> None:
    """The gradient of weight [huber(x[t] - x[t-1]) + share huber(x[t] - previous[t])]."""
    weight, threshold, steps = (
        smoothing.weight[row],
        smoothing.huber_threshold[row],
        values.shape[1],
    )
    now, later = values[row, :-1], values[row, 1:]
    moves = out[steps:]  # one longer than the horizon, with no move at either end
    moves[0] = moves[steps] = 0.0
    for t in range(steps - 1):
        moves[t + 1] = clip(later[t] - now[t], -threshold, threshold)
    for t in range(steps):
        from_plan = clip(values[row, t] - smoothing.previous[row, t], -threshold, threshold)
        out[t] = weight * (moves[t] - moves[t + 1] + smoothing.previous_share[t] * from_plan)


@formula
def _compute_huber(move: float, threshold: float) -> float:
    capped = clip(move, -threshold, threshold)
    return capped * (move - 0.5 * capped)


@stage
def _compute_move_cost(smoothing: Smoothing, values: Array) -> float:
    """Return the sum of unit weight [huber(x[t] - x[t-1]) + share huber(x[t] - previous[t])]."""
    total = 0.0
    for row in range(len(values)):
        loss, threshold, now, later = (
            0.0,
            smoothing.huber_threshold[row],
            values[row, :-1],
            values[row, 1:],
        )
        for t in range(len(now)):
            loss += _compute_huber(later[t] - now[t], threshold)
        for t in range(values.shape[1]):
            from_plan = values[row, t] - smoothing.previous[row, t]
            loss += smoothing.previous_share[t] * _compute_huber(from_plan, threshold)
        total += smoothing.unit_weight[row] * loss
    return total


@kernel
def compute_smoothing_cost(block: Block[Iterate], flow_kg_s: Array, supply_temp_c: Array) -> float:
    """Return the sum over steps of both controls' hourly cost, for an energy cost of 1 an hour."""
    state = unpack_block(block)
    cost = _compute_move_cost(state.flow_smoothing, flow_kg_s)
    return cost + _compute_move_cost(state.supply_smoothing, supply_temp_c)
