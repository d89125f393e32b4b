"""Cooling coil and boiler capacities, as adders on the price of cooling and of gas.

Each adder takes a projected dual ascent step, up to the overload price.
"""

from solver.compiled import clip, formula, larger, smaller, step
from solver.planning.air_handler import (
    compute_coil_load_kw,
    compute_handler_power_kw,
    get_operating_point,
)
from solver.planning.iterate import TYPICAL_LIFT_K, Iterate, Tuning
from solver.planning.model import Model
from solver.planning.peak import compute_flow_sensitivity
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

CAPACITY_TOLERANCE = 1e-3  # A schedule may exceed a capacity by this share at no cost.


@formula
def compute_overload_kw(load_kw: float, capacity_kw: float) -> float:
    return larger(load_kw - (1.0 + CAPACITY_TOLERANCE) * capacity_kw, 0.0)


@formula
def _move_adder(before: float, move: float, max_price: float, lead: float) -> tuple[float, float]:
    """Return the new adder, and that adder extrapolated by `lead` times its move."""
    adder = clip(before + move, 0.0, max_price)
    return adder, clip(adder + lead * (adder - before), 0.0, max_price)


@step
def update_coil_adder(model: Model, state: Iterate, tuning: Tuning, handler: int) -> None:
    plant, air, capacities = model.plant, state.air, model.capacities
    for t in range(air.flow_kg_s.shape[1]):
        cell, point = (handler, t), get_operating_point(state, (handler, t))
        share = air.outdoor_share[cell]
        excess_kw = compute_coil_load_kw(plant, cell, point, share) - capacities.cooling_kw[cell]
        returned = plant.recirculating[cell] * (1.0 - share)
        outdoor_k = larger(plant.outdoor_temp_c[t] - point.supply_temp_c, 0.0)
        per_flow = CP * ((1.0 - returned) * outdoor_k + returned * TYPICAL_LIFT_K)
        heat_factor = tuning.min_sensitivity
        heat_factor += tuning.supply_sensitivity if air.supply_move_k[cell] != 0.0 else 0.0
        sensitivity = per_flow * per_flow * compute_flow_sensitivity(state, cell)
        sensitivity += heat_factor * air.heat_sensitivity[cell]
        air.coil_adder_per_kwh[cell], air.coil_extrapolated[cell] = _move_adder(
            air.coil_adder_per_kwh[cell],
            tuning.coil_step * excess_kw / sensitivity,
            capacities.overload_per_kwh,
            tuning.capacity_lead,
        )


@step
def set_preheat_gas(model: Model, state: Iterate, tuning: Tuning, handler: int) -> None:
    """Set the air handler's gas use and its sensitivity to those of the preheat coil."""
    plant, air = model.plant, state.air
    for t in range(air.flow_kg_s.shape[1]):
        cell, point = (handler, t), get_operating_point(state, (handler, t))
        share = air.outdoor_share[cell]
        air.gas_kw[cell] = compute_handler_power_kw(plant, cell, point, share)[1]
        per_preheat = plant.gas_per_preheat[handler] * (air.preheat_weight[cell] > 0.0)
        heat_factor = tuning.min_sensitivity + tuning.preheat_gas_sensitivity * per_preheat**2
        air.gas_sensitivity[cell] = heat_factor * air.heat_sensitivity[cell]


@step
def update_boiler_adder(model: Model, state: Iterate, tuning: Tuning) -> None:
    air, boiler, capacities = state.air, state.boiler, model.capacities
    for t in range(len(boiler.gas_kw)):
        gas_kw = sensitivity = 0.0
        for handler in range(len(air.gas_kw)):
            gas_kw += air.gas_kw[handler, t]
            sensitivity += air.gas_sensitivity[handler, t]
        boiler.gas_kw[t] = gas_kw
        boiler.step_size[t] = smaller(
            tuning.boiler_step / sensitivity, boiler.step_size[t] / tuning.peak_step_memory
        )
        boiler.adder_per_kwh[t], extrapolated = _move_adder(
            boiler.adder_per_kwh[t],
            boiler.step_size[t] * (gas_kw - capacities.gas_kw[t]),
            capacities.overload_per_kwh,
            tuning.capacity_lead,
        )
        boiler.price_per_kwh[t] = model.prices.gas_per_kwh[t] + extrapolated


@formula
def _compute_gap(load_kw: float, capacity_kw: float, adder: float, max_price: float) -> float:
    """Return the overload penalty - adder * (load - capacity), which is near 0 at optimality."""
    priced = adder * (load_kw - capacity_kw) if adder > 0.0 else 0.0
    return max_price * compute_overload_kw(load_kw, capacity_kw) - priced


@step
def compute_capacity_residual(model: Model, state: Iterate) -> tuple[float, float]:
    """Return the Lagrangian's capacity terms minus the overload penalty, signed and absolute."""
    air, boiler, capacities = state.air, state.boiler, model.capacities
    signed = magnitude = 0.0
    for t in range(len(capacities.gas_kw)):
        gap = _compute_gap(
            boiler.gas_kw[t],
            capacities.gas_kw[t],
            boiler.adder_per_kwh[t],
            capacities.overload_per_kwh,
        )
        signed -= gap
        magnitude += abs(gap)
    for handler in range(len(capacities.cooling_kw)):
        for t in range(air.flow_kg_s.shape[1]):
            cell, point = (handler, t), get_operating_point(state, (handler, t))
            share = air.outdoor_share[cell]
            gap = _compute_gap(
                compute_coil_load_kw(model.plant, cell, point, share),
                capacities.cooling_kw[cell],
                air.coil_adder_per_kwh[cell],
                capacities.overload_per_kwh,
            )
            signed -= gap
            magnitude += abs(gap)
    return signed, magnitude
