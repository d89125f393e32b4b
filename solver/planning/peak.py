"""Demand charges, as per-step price adders that add up to them, and the price of a power cap."""

from solver.compiled import formula, larger, smaller, stage, step
from solver.planning.air_handler import (
    Cell,
    compute_handler_power_kw,
    get_operating_point,
)
from solver.planning.iterate import (
    COOLING_KW_PER_KG_S,
    TYPICAL_LIFT_K,
    HandlerState,
    Iterate,
    PeakState,
    Tuning,
    adapt_gain,
)
from solver.planning.model import Model, Prices
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP
from solver.planning.problem import Array


@formula
def has_power_price(prices: Prices) -> bool:
    return len(prices.demand_per_kw) > 0 or prices.over_cap_per_kwh > 0.0


@step
def add_reheat_power(
    state: Iterate, zone: int, per_reheat: float, power_kw: Array, sensitivity: Array
) -> None:
    """Add the box's use of one fuel to `power_kw` and `sensitivity`, which are shaped (steps,)."""
    if per_reheat == 0.0:
        return
    for t in range(len(power_kw)):
        reheat_kw = state.reheat_kw[zone, t]
        power_kw[t] += per_reheat * reheat_kw
        response = per_reheat * per_reheat / state.heat.penalty[zone, t]
        sensitivity[t] += response if reheat_kw > 0.0 else 0.0


@step
def compute_flow_sensitivity(state: Iterate, cell: Cell) -> float:
    """Return an air handler's airflow per unit of its price, under both flow and heat penalties."""
    by_flow, by_heat = state.air.flow_sensitivity[cell], state.air.heat_sensitivity[cell]
    return float(by_flow * by_heat / (by_heat + COOLING_KW_PER_KG_S**2 * by_flow))


@step
def set_handler_power(model: Model, state: Iterate, tuning: Tuning, handler: int) -> None:
    """Set the air handler's own draw, and its sensitivity: (kW per kg/s)^2 times the flow's."""
    plant, air = model.plant, state.air
    preheat_factor = tuning.preheat_peak_sensitivity * plant.electric_per_preheat[handler]
    for t in range(air.flow_kg_s.shape[1]):
        cell = handler, t
        point = get_operating_point(state, cell)
        share = air.outdoor_share[cell]
        air.electric_kw[cell] = compute_handler_power_kw(plant, cell, point, share)[0]
        outdoor_k = plant.outdoor_temp_c[t] - point.supply_temp_c
        returned = plant.recirculating[cell] * (1.0 - share)
        coil_k = (1.0 - returned) * larger(outdoor_k, 0.0) + returned * TYPICAL_LIFT_K
        preheat_k = air.preheat_weight[cell] * share * larger(-outdoor_k, 0.0)
        per_flow = plant.fan_linear[handler] + 2.0 * plant.fan_square[handler] * point.flow_kg_s
        per_flow += CP * coil_k * plant.electric_per_cooling[cell]
        per_flow += CP * preheat_k * plant.electric_per_preheat[handler]
        heat_factor = tuning.min_sensitivity
        heat_factor += preheat_factor if air.preheat_weight[cell] > 0.0 else 0.0
        heat_factor += tuning.supply_sensitivity if air.supply_move_k[cell] != 0.0 else 0.0
        flow_sensitivity = tuning.fan_sensitivity * compute_flow_sensitivity(state, cell)
        air.electric_sensitivity[cell] = (
            per_flow * per_flow * flow_sensitivity + heat_factor * air.heat_sensitivity[cell]
        )


@formula
def _compute_adder_part(
    prices: Prices, peak: PeakState, charge: int, t: int, level_kw: float
) -> float:
    part = peak.part_per_kwh[charge, t] + peak.step_size[t] * (peak.site_kw[t] - level_kw)
    return larger(prices.applies[charge, t] * part, 0.0)


@formula
def compute_demand_cost(prices: Prices, charge: int, above_kw: float) -> float:
    """Return the cost of a peak that is `above_kw` over the free one: quadratic on the ramp."""
    ramp_kw = prices.ramp_kw[charge]
    charged_kw = above_kw**2 / (2 * ramp_kw) if above_kw < ramp_kw else above_kw - ramp_kw / 2
    return float(prices.demand_per_kw[charge] * charged_kw)


@step
def _solve_peak_level_kw(prices: Prices, peak: PeakState, charge: int) -> float:
    """Return the lowest level from the free peak up with sum(part) * step_h <= the marginal charge.

    The sum is convex and decreasing in the level, and the marginal charge is concave, so Newton's
    method converges from below.
    """
    free_kw, ramp_kw = prices.free_peak_kw[charge], prices.ramp_kw[charge]
    level_kw, budget = free_kw, prices.demand_per_kw[charge] / prices.step_h
    for _ in range(len(peak.site_kw) + 1):
        excess, slope = -budget, 0.0
        if level_kw - free_kw < ramp_kw:
            slope = budget / ramp_kw
            excess = -slope * (level_kw - free_kw)
        for t in range(len(peak.site_kw)):
            part = _compute_adder_part(prices, peak, charge, t, level_kw)
            excess += part
            slope += peak.step_size[t] if part > 0.0 else 0.0
        if not excess > 1e-9 * budget:
            break
        level_kw += excess / slope
    return float(level_kw)


@stage
def update_adders(prices: Prices, peak: PeakState, air: HandlerState, tuning: Tuning) -> None:
    """adder <- max(adder + step size * (site power - level), 0): projected dual ascent."""
    handlers, steps = air.electric_kw.shape
    sensitivity = peak.price_per_kwh
    for t in range(steps):
        peak.site_kw[t], sensitivity[t] = prices.other_load_kw[t], 0.0
    for handler in range(handlers):
        for t in range(steps):
            weight = prices.peak_weight[t]
            peak.site_kw[t] += weight * air.electric_kw[handler, t]
            sensitivity[t] += weight * weight * air.electric_sensitivity[handler, t]
    for t in range(steps):
        step_size = tuning.peak_step * peak.step_gain[t] / sensitivity[t]
        peak.step_size[t] = smaller(step_size, peak.step_size[t] / tuning.peak_step_memory)
    _update_adder_parts(prices, peak)
    _update_electric_price(prices, peak, tuning)


@step
def _update_adder_parts(prices: Prices, peak: PeakState) -> None:
    """Update each charge's part of the adder in turn, from the remainder of the last adder.

    Power responds only to the parts' sum, so overlapping charges share one step.
    """
    part, remainder = peak.part_per_kwh, peak.price_per_kwh
    charges, steps = part.shape
    for t in range(steps):
        remainder[t] = peak.adder_per_kwh[t]
    for charge in range(charges):
        for t in range(steps):
            remainder[t] -= part[charge, t]
    for charge in range(charges):
        for t in range(steps):
            part[charge, t] += remainder[t]
        level_kw = _solve_peak_level_kw(prices, peak, charge)
        for t in range(steps):
            moved = _compute_adder_part(prices, peak, charge, t, level_kw)
            remainder[t] = part[charge, t] - moved
            part[charge, t] = moved


@step
def _update_electric_price(prices: Prices, peak: PeakState, tuning: Tuning) -> None:
    """Sum the adder's parts. The cap's adder takes a step with the cap as its level."""
    total = peak.price_per_kwh
    for t in range(len(total)):
        total[t] = 0.0
    for charge in range(len(peak.part_per_kwh)):
        for t in range(len(total)):
            total[t] += peak.part_per_kwh[charge, t]
    for t in range(len(total)):
        adder, before = total[t], peak.cap_adder_per_kwh[t]
        cap_move = peak.step_size[t] * (peak.site_kw[t] - prices.cap_kw[t])
        cap_adder = smaller(larger(before + cap_move, 0.0), prices.over_cap_per_kwh)
        move = (adder - peak.adder_per_kwh[t]) + (cap_adder - before)
        peak.step_gain[t] = adapt_gain(
            tuning.peak_gain, peak.step_gain[t], move, peak.adder_move[t]
        )
        peak.adder_per_kwh[t], peak.cap_adder_per_kwh[t] = adder, cap_adder
        peak.adder_move[t] = move
        # Extrapolating the price along its last move damps oscillation between price and power.
        extrapolated = larger(adder + cap_adder + tuning.peak_lead * move, 0.0)
        peak.price_per_kwh[t] = prices.electric_per_kwh[t] + prices.peak_weight[t] * extrapolated
