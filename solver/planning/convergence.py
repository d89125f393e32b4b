"""Primal and dual residuals, in currency per hour, so independent of the ADMM penalties."""

from solver.compiled import kernel, larger, step
from solver.planning.air_handler import (
    compute_flow_cost_derivatives,
    compute_preheat_load_kw,
    compute_preheat_price,
    get_handler_zones,
    get_operating_point,
)
from solver.planning.blocks import Block, unpack_block
from solver.planning.capacity import compute_capacity_residual
from solver.planning.drift import compute_drift_residual
from solver.planning.dynamics import subtract_neighbours
from solver.planning.iterate import Iterate, PeakState, Split
from solver.planning.model import Model, Network, Prices
from solver.planning.peak import compute_demand_cost
from solver.planning.problem import Array
from solver.planning.ventilation import compute_ventilation_residual

# Assumed distances from a nearly converged iterate to the solution; see docs/design/solver.md.
TEMP_RADIUS_K, SUPPLY_RADIUS_K, FLOW_RADIUS = 0.45, 1.0, 0.1


@step
def _compute_split_residual(split: Split, zone: int) -> tuple[float, float]:
    """Return the sums over steps of rho y (x - z) and of its absolute value."""
    signed = magnitude = 0.0
    for t in range(split.box.shape[1]):
        price = split.multiplier[zone, t] * split.penalty[zone, t]
        term = price * (split.network[zone, t] - split.box[zone, t])
        signed += term
        magnitude += abs(term)
    return signed, magnitude


@step
def _compute_consensus_residual(model: Model, state: Iterate) -> tuple[float, float]:
    """Return the signed and absolute sums of price * residual, over splits and airflow limits."""
    signed = magnitude = 0.0
    for zone in range(len(state.reheat_kw)):
        temp_residual, heat_residual = (
            _compute_split_residual(state.temp, zone),
            _compute_split_residual(state.heat, zone),
        )
        signed += temp_residual[0] + heat_residual[0]
        magnitude += temp_residual[1] + heat_residual[1]
    air = state.air
    for handler in range(len(air.flow_kg_s)):
        for t in range(air.flow_kg_s.shape[1]):
            excess = air.flow_kg_s[handler, t] - model.plant.max_flow_kg_s[handler]
            signed += air.capacity_price[handler, t] * excess
            magnitude += air.capacity_price[handler, t] * abs(excess)
    return signed, magnitude


@step
def _compute_temp_gradient_norm(network: Network, state: Iterate) -> float:
    """Return sum |dL/dT| along the heat balance, which bounds the gain from moves of 1 K."""
    heat_price, slope = state.factors.last_move, state.factors.temp_move_k
    zones, steps = slope.shape
    for zone in range(zones):
        for t in range(steps):
            heat_price[zone, t] = state.heat.multiplier[zone, t] * state.heat.penalty[zone, t]
    total = 0.0
    for zone in range(zones):
        for t in range(steps):
            slope[zone, t] = state.temp.multiplier[zone, t] * state.temp.penalty[zone, t]
            slope[zone, t] += network.own_total[zone] * heat_price[zone, t]
        subtract_neighbours(network, zone, heat_price, slope)
        memory, next_price, through_mass = network.mass_memory[zone], 0.0, 0.0
        to_mass = network.to_mass[zone] * (1.0 - memory)
        for t in range(steps - 1, -1, -1):
            through_mass = memory * through_mass + next_price
            later = network.air_rate[zone] * next_price + to_mass * through_mass
            total += abs(slope[zone, t] - later)
            next_price = heat_price[zone, t]
    return total


@step
def _compute_flow_gradient_norm(model: Model, state: Iterate, work: Array) -> float:
    """Return sum |dL/dm| m_max, which bounds the gain from moving flows across their range."""
    flow, boxes, total = state.flow, model.boxes, 0.0
    for handler in range(len(model.plant.max_flow_kg_s)):
        for t in range(flow.box.shape[1]):
            total += abs(state.air.ratio_gradient[handler, t])
            work[t] = (
                compute_flow_cost_derivatives(model, state, (handler, t), 0.0)[0]
                + state.air.capacity_price[handler, t]
            )
        for zone in get_handler_zones(model.plant, handler):
            for t in range(flow.box.shape[1]):
                error = work[t] + flow.multiplier[zone, t] * flow.penalty[zone, t]
                total += abs(error - state.ventilation_price[zone, t]) * boxes.max_flow_kg_s[zone]
    return total


@step
def _compute_supply_gradient_norm(state: Iterate) -> float:
    """Return sum |dL/dTs|, estimated as |last move| / the sensitivity that gave that move."""
    air, total = state.air, 0.0
    for handler in range(len(air.flow_kg_s)):
        for t in range(air.flow_kg_s.shape[1]):
            total += abs(air.supply_move_k[handler, t]) / air.supply_sensitivity[handler, t]
    return total


@step
def _compute_peak_gap(prices: Prices, peak: PeakState) -> float:
    """Return the demand charges' Fenchel gap per hour; 0 at optimality."""
    total = 0.0
    for charge in range(len(prices.demand_per_kw)):
        highest_kw = marginal = 0.0
        for t in range(len(peak.site_kw)):
            above_kw = prices.applies[charge, t] * (peak.site_kw[t] - prices.free_peak_kw[charge])
            highest_kw = larger(highest_kw, above_kw)
            total -= peak.part_per_kwh[charge, t] * above_kw
            marginal += prices.step_h * peak.part_per_kwh[charge, t]
        conjugate = prices.ramp_kw[charge] * marginal**2 / (2 * prices.demand_per_kw[charge])
        total += (compute_demand_cost(prices, charge, highest_kw) + conjugate) / prices.step_h
    return total


@step
def _compute_cap_gap(prices: Prices, peak: PeakState) -> float:
    """Return sum price * max(power - cap, 0) - adder * (power - cap); 0 at optimality."""
    total = 0.0
    for t in range(len(peak.site_kw)):
        above_kw, adder = peak.site_kw[t] - prices.cap_kw[t], peak.cap_adder_per_kwh[t]
        total += prices.over_cap_per_kwh * larger(above_kw, 0.0)
        total -= adder * above_kw if adder > 0.0 else 0.0
    return total


@step
def _compute_preheat_gap(model: Model, state: Iterate) -> float:
    """Return sum price * (max(load, 0) - multiplier * load) for preheat; 0 at optimality."""
    air, total = state.air, 0.0
    for handler in range(len(air.flow_kg_s)):
        for t in range(air.flow_kg_s.shape[1]):
            cell = handler, t
            point = get_operating_point(state, cell)
            need_kw = compute_preheat_load_kw(model.plant, t, point, air.outdoor_share[cell])
            unpriced_kw = larger(need_kw, 0.0) - air.preheat_weight[cell] * need_kw
            total += compute_preheat_price(model, state, cell) * unpriced_kw
    return total


@step
def _compute_rate_residual(model: Model, state: Iterate) -> tuple[float, float]:
    """Return the signed and absolute sums of price * excess, over the supply rate limits."""
    air, signed, magnitude = state.air, 0.0, 0.0
    for handler in range(len(model.plant.supply_max_change_k)):
        for t in range(1, air.rate_price.shape[1]):
            price = air.rate_price[handler, t]
            if price != 0.0:
                term = price * (air.supply_temp_c[handler, t] - air.supply_temp_c[handler, t - 1])
                term -= abs(price) * model.plant.supply_max_change_k[handler, t]
                signed += term
                magnitude += abs(term)
    return signed, magnitude


@kernel
def compute_primal_residual(
    model_block: Block[Model], state_block: Block[Iterate]
) -> tuple[float, float]:
    """Return the Lagrangian minus the boxes' cost, and the sum of its terms' magnitudes."""
    model, state = unpack_block(model_block), unpack_block(state_block)
    signed, magnitude = _compute_consensus_residual(model, state)
    for block_signed, block_magnitude in (
        compute_ventilation_residual(model, state),
        compute_drift_residual(model.drift, model.boxes, state.drift),
        compute_capacity_residual(model, state),
        _compute_rate_residual(model, state),
    ):
        signed += block_signed
        magnitude += block_magnitude
    gap = _compute_peak_gap(model.prices, state.peak) + _compute_preheat_gap(model, state)
    gap += _compute_cap_gap(model.prices, state.peak)
    return signed - gap, magnitude + gap


@kernel
def compute_dual_residual(
    model_block: Block[Model], state_block: Block[Iterate], work: Array
) -> float:
    """Return the first-order gain from moving T, m and Ts by their radii."""
    model, state = unpack_block(model_block), unpack_block(state_block)
    gain = TEMP_RADIUS_K * _compute_temp_gradient_norm(model.network, state)
    gain += FLOW_RADIUS * _compute_flow_gradient_norm(model, state, work)
    return gain + SUPPLY_RADIUS_K * _compute_supply_gradient_norm(state)


@kernel
def summarize_adders(block: Block[Iterate]) -> tuple[float, bool, bool]:
    """Return the mean adder on electricity, and whether a cooling coil and the boiler have one."""
    state, electric, coil, boiler = unpack_block(block), 0.0, 0.0, 0.0
    handlers, steps = state.air.coil_adder_per_kwh.shape
    for t in range(steps):
        electric += state.peak.adder_per_kwh[t] + state.peak.cap_adder_per_kwh[t]
        boiler += state.boiler.adder_per_kwh[t]
    for handler in range(handlers):
        for t in range(steps):
            coil += state.air.coil_adder_per_kwh[handler, t]
    return electric / steps, coil > 0.0, boiler > 0.0
