"""The air handlers' power model, and their ADMM updates: prices, supply temperature and preheat.

M is the supply airflow in kg/s, Q the zones' cooling in kW, and Ts and To the supply and outdoor
temperatures in °C. Arrays are (handlers, steps) or (zones, steps).
"""

import math
from typing import NamedTuple

from solver.compiled import clip, formula, larger, smaller, stage, step
from solver.planning.iterate import COOLING_KW_PER_KG_S, HandlerState, Iterate, Tuning, adapt_gain
from solver.planning.model import UNLIMITED_DISCHARGE_C, Model, Plant
from solver.planning.prices import fill_smoothing_gradient
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP
from solver.planning.problem import Array, Indices
from solver.planning.terminal_boxes import compute_reheat_price

type Cell = tuple[int, int]  # a zone or an air handler, and a step

FLOW_EPSILON_KG_S = 1e-12  # keeps ratios finite with the fan off
_AT_LIMIT = 1.0 - 1e-9


class OperatingPoint(NamedTuple):
    """One air handler at one step."""

    flow_kg_s: float
    cooling_kw: float  # heat that the supply air takes from the zones: sum of cp m (T - Ts)
    supply_temp_c: float
    intake_kg_s: float


@step
def get_handler_zones(plant: Plant, handler: int) -> Indices:
    return plant.member[plant.first_member[handler] : plant.first_member[handler + 1]]


@formula
def compute_outdoor_fraction(
    plant: Plant, handler: int, point: OperatingPoint
) -> tuple[float, float]:
    """Return the minimum outdoor air fraction f of the supply flow M, and d(f M)/dM.

    With an intake Mo, f = (1 + (M / Mo)^8)^(-1/8), a smoothed min(1, Mo / M).
    """
    fraction = plant.outdoor_fraction[handler]
    if fraction > 0.0 or point.intake_kg_s <= 0.0:
        return fraction, fraction
    ratio = point.flow_kg_s / point.intake_kg_s
    fourth = (ratio * ratio) * (ratio * ratio)
    inverse = 1.0 / (1.0 + fourth * fourth)
    share = math.sqrt(math.sqrt(math.sqrt(inverse)))
    return share, share * inverse


@formula
def compute_preheat_load_kw(plant: Plant, t: int, point: OperatingPoint, share: float) -> float:
    """Return cp M (Ts - mixed air temperature) = f cp M (Ts - To) - (1 - f) Q, of either sign."""
    outdoor_kw = CP * point.flow_kg_s * (point.supply_temp_c - plant.outdoor_temp_c[t])
    return float(share * outdoor_kw - (1.0 - share) * point.cooling_kw)


@formula
def compute_coil_load_kw(plant: Plant, cell: Cell, point: OperatingPoint, share: float) -> float:
    """Return (1 - r) cp M max(To - Ts, 0) + r Q, where r is the return air's share."""
    returned = plant.recirculating[cell] * (1.0 - share)
    lift_k = larger(plant.outdoor_temp_c[cell[1]] - point.supply_temp_c, 0.0)
    return float((1.0 - returned) * CP * point.flow_kg_s * lift_k + returned * point.cooling_kw)


@formula
def compute_handler_power_kw(
    plant: Plant, cell: Cell, point: OperatingPoint, share: float
) -> tuple[float, float]:
    """Return electric and gas kW."""
    (handler, t), flow = cell, point.flow_kg_s
    coil_kw = compute_coil_load_kw(plant, cell, point, share)
    fan_kw = flow * (plant.fan_linear[handler] + plant.fan_square[handler] * flow)
    preheat_kw = larger(compute_preheat_load_kw(plant, t, point, share), 0.0)
    electric_kw = coil_kw * plant.electric_per_cooling[cell] + fan_kw
    electric_kw += preheat_kw * plant.electric_per_preheat[handler]
    return electric_kw, preheat_kw * plant.gas_per_preheat[handler]


@step
def get_operating_point(state: Iterate, cell: Cell) -> OperatingPoint:
    air = state.air
    return OperatingPoint(
        air.flow_kg_s[cell], air.cooling_kw[cell], air.supply_temp_c[cell], air.intake_kg_s[cell]
    )


@stage
def update_outdoor_share(
    plant: Plant, air: HandlerState, handler: int, intake_factor: float
) -> None:
    fraction = plant.outdoor_fraction[handler]
    if fraction > 0.0:  # spares the loop below its square roots
        for t in range(air.flow_kg_s.shape[1]):
            air.outdoor_share[handler, t] = air.marginal_share[handler, t] = fraction
        return
    for t in range(air.flow_kg_s.shape[1]):
        intake_kg_s = intake_factor * air.intake_kg_s[handler, t]
        point = OperatingPoint(air.flow_kg_s[handler, t], 0.0, 0.0, intake_kg_s)
        share, marginal_share = compute_outdoor_fraction(plant, handler, point)
        air.outdoor_share[handler, t], air.marginal_share[handler, t] = share, marginal_share


@step
def compute_coil_price(model: Model, state: Iterate, cell: Cell) -> float:
    electric = state.peak.price_per_kwh[cell[1]] * model.plant.electric_per_cooling[cell]
    return float(electric + state.air.coil_extrapolated[cell])


@step
def compute_preheat_price(model: Model, state: Iterate, cell: Cell) -> float:
    handler, t = cell
    electric = model.plant.electric_per_preheat[handler] * state.peak.price_per_kwh[t]
    return float(electric + model.plant.gas_per_preheat[handler] * state.boiler.price_per_kwh[t])


@step
def compute_flow_cost_derivatives(
    model: Model, state: Iterate, cell: Cell, preheat_relaxation: float
) -> tuple[float, float]:
    """Return the first and second derivatives of the air handler's hourly cost in M, at fixed Q.

    Preheat rises with M up to a fixed outdoor flow and falls beyond it. A positive
    `preheat_relaxation` caps that slope, so that the search can cross the local maximum.
    """
    plant, (handler, t), point = model.plant, cell, get_operating_point(state, cell)
    price, recirculating = state.peak.price_per_kwh[t], plant.recirculating[cell]
    coil_price = compute_coil_price(model, state, cell)
    share, marginal_share = state.air.outdoor_share[cell], state.air.marginal_share[cell]
    per_flow = 1.0 / larger(point.flow_kg_s, FLOW_EPSILON_KG_S)
    from_return = point.cooling_kw * per_flow  # these two: kW per kg/s above the supply air
    from_outdoors = CP * (plant.outdoor_temp_c[t] - point.supply_temp_c)

    coil = (1.0 - recirculating * (1.0 - marginal_share)) * larger(from_outdoors, 0.0)
    coil += recirculating * (share - marginal_share) * from_return
    preheat = (marginal_share - share) * from_return - marginal_share * from_outdoors
    relaxed = (preheat_relaxation > 0.0) & (point.intake_kg_s > 0.0)
    preheat = (
        smaller(preheat, (1.0 - share - preheat_relaxation) * from_return) if relaxed else preheat
    )
    curvature = 2.0 * price * plant.fan_square[handler]
    slope = price * plant.fan_linear[handler] + curvature * point.flow_kg_s + coil_price * coil
    slope += (
        state.air.preheat_extrapolated[cell] * compute_preheat_price(model, state, cell) * preheat
    )
    return slope + state.air.ventilation_flow_price[cell], curvature


@step
def update_flow_price(model: Model, state: Iterate, tuning: Tuning, handler: int) -> None:
    """Update the flow price from M = min(M0 + (R - M0 - S f') / (1 + S f''), M_max).

    M0 is the current flow, R the sum of the flow targets, S the sum of 1 / penalty, f the cost.
    """
    air = state.air
    for t in range(air.flow_kg_s.shape[1]):
        cell = handler, t
        slope, curvature = compute_flow_cost_derivatives(
            model, state, cell, tuning.preheat_relaxation
        )
        target = air.target_flow_kg_s[cell] + air.ventilation_flow_kg_s[cell]
        current, sensitivity = air.flow_kg_s[cell], air.flow_sensitivity[cell]
        unclipped = current + (target - current - slope * sensitivity) / (
            1.0 + curvature * sensitivity
        )
        total = smaller(unclipped, model.plant.max_flow_kg_s[handler])
        air.flow_price[cell] = (target - total) / sensitivity
        air.capacity_price[cell] = (unclipped - total) * (curvature + 1.0 / sensitivity)


@step
def update_cooling_price(model: Model, state: Iterate, handler: int) -> None:
    """Set the price of Q to (1 - f) (cooling coil price if recirculating - preheat price)."""
    plant, air = model.plant, state.air
    for t in range(air.flow_kg_s.shape[1]):
        cell = handler, t
        share, coil = air.outdoor_share[cell], compute_coil_price(model, state, cell)
        preheat_saving = air.preheat_extrapolated[cell] * compute_preheat_price(model, state, cell)
        air.cooling_price[cell] = air.ventilation_cooling_price[cell] + (1.0 - share) * (
            coil * plant.recirculating[cell] - preheat_saving
        )


@step
def needs_supply_update(model: Model, handler: int) -> bool:
    """Whether the air handler has a supply temperature to choose, or a preheat coil to price."""
    plant = model.plant
    indicator = plant.electric_per_preheat[handler] + plant.gas_per_preheat[handler]
    for t in range(plant.supply_min_c.shape[1]):  # a sum, since that is vectorised
        indicator += plant.supply_min_c[handler, t] < plant.supply_max_c[handler, t]
    return bool(indicator > 0.0)


@step
def accumulate_supply_gradient(
    model: Model, state: Iterate, zone: int, handler: int, flow_target: Array
) -> None:
    """Add the box's cost per kelvin of Ts: cp m (heat's marginal cost + the discharge limit's)."""
    flow, heat, air, boxes = state.flow, state.heat, state.air, model.boxes
    discharge_c, max_reheat = boxes.max_discharge_temp_c[zone], boxes.reheat_max_kw[zone]
    for t in range(flow.box.shape[1]):
        air_kw_k, reheat_kw = CP * flow.box[zone, t], state.reheat_kw[zone, t]
        lift_k = state.temp.box[zone, t] - air.supply_temp_c[handler, t]
        marginal = heat.penalty[zone, t] * (
            reheat_kw - air_kw_k * lift_k - heat.multiplier[zone, t]
        )
        max_heat_kj_kg = CP * (discharge_c - air.supply_temp_c[handler, t])
        per_flow = flow.penalty[zone, t] * (flow.box[zone, t] - flow_target[t])
        per_flow += (air.cooling_price[handler, t] - marginal) * CP * lift_k
        limit = -marginal - compute_reheat_price(model, state, zone, t)
        limit = (
            smaller(per_flow / max_heat_kj_kg, limit)
            if reheat_kw > _AT_LIMIT * max_reheat
            else limit
        )
        limit = (
            larger(limit, 0.0)
            if reheat_kw > _AT_LIMIT * max_heat_kj_kg * flow.box[zone, t]
            else 0.0
        )
        air.supply_slope[handler, t] += air_kw_k * (marginal + limit)
        air.supply_stiffness[handler, t] += heat.penalty[zone, t] * air_kw_k * air_kw_k
        air.flow_kg_s[handler, t] += flow.box[zone, t]
        air.cooling_kw[handler, t] += air_kw_k * lift_k


@step
def _compute_preheat_step_size(
    model: Model, state: Iterate, tuning: Tuning, cell: Cell, share: float
) -> float:
    """The step of the preheat price, per kW of need: a share of 1 / the need's sensitivity."""
    air = state.air
    per_flow = share * CP * abs(air.supply_temp_c[cell] - model.plant.outdoor_temp_c[cell[1]])
    per_flow += (1.0 - share) * COOLING_KW_PER_KG_S
    sensitivity = (
        per_flow * per_flow * air.flow_sensitivity[cell]
        + tuning.preheat_sensitivity * air.heat_sensitivity[cell]
    )
    return float(tuning.preheat_step * air.preheat_gain[cell] / sensitivity)


@step
def update_supply_temp(
    model: Model, state: Iterate, tuning: Tuning, handler: int, work: Array
) -> None:
    """A proximal gradient step on Ts, exact in the kinks where either coil comes on."""
    plant, air, smoothing = model.plant, state.air, state.supply_smoothing
    fill_smoothing_gradient(smoothing, air.supply_temp_c, handler, work)
    for t in range(air.flow_kg_s.shape[1]):
        cell = handler, t
        point, max_price = (
            get_operating_point(state, cell),
            compute_preheat_price(model, state, cell),
        )
        share = air.outdoor_share[cell]
        air_kw_k = CP * larger(point.flow_kg_s, FLOW_EPSILON_KG_S)
        coil = compute_coil_price(model, state, cell) * air_kw_k
        returned = plant.recirculating[cell] * (1.0 - share)
        stiffness = air.supply_stiffness[cell] / tuning.supply_step + tuning.supply_drag * coil
        sensitivity = 1.0 / (
            stiffness + (4.0 + smoothing.previous_share[t]) * smoothing.weight[handler]
        )
        air.supply_sensitivity[cell] = sensitivity
        slope = air.supply_slope[cell] + air.ventilation_supply_price[cell] + work[t]
        unclipped_c = point.supply_temp_c - (slope - returned * coil) * sensitivity
        unclipped_c = clip(
            plant.outdoor_temp_c[t],
            unclipped_c,
            unclipped_c + (1.0 - returned) * coil * sensitivity,
        )

        step_size, before = (
            _compute_preheat_step_size(model, state, tuning, cell, share),
            air.preheat_weight[cell],
        )
        price_now = before * max_price + step_size * compute_preheat_load_kw(plant, t, point, share)
        price = price_now + step_size * air_kw_k * (unclipped_c - point.supply_temp_c)
        price = clip(price / (1.0 + step_size * air_kw_k * air_kw_k * sensitivity), 0.0, max_price)
        best_c = clip(
            unclipped_c - price * air_kw_k * sensitivity,
            plant.supply_min_c[cell],
            plant.supply_max_c[cell],
        )
        air.supply_move_k[cell], air.supply_temp_c[cell] = best_c - point.supply_temp_c, best_c

        price = price_now + step_size * air_kw_k * air.supply_move_k[cell]
        weight = clip(price / max_price, 0.0, 1.0) if max_price > 0.0 else 0.0
        last_move = air.preheat_extrapolated[cell] - before
        air.preheat_gain[cell] = adapt_gain(
            tuning.preheat_gain, air.preheat_gain[cell], weight - before, last_move
        )
        air.preheat_weight[cell] = weight
        air.preheat_extrapolated[cell] = clip(
            weight + tuning.preheat_lead * (weight - before), 0.0, 1.0
        )


@step
def add_rate_gradient(state: Iterate, handler: int) -> None:
    """Add the rate limit's multipliers to the cost per kelvin of Ts."""
    air = state.air
    for t in range(1, air.supply_slope.shape[1]):
        air.supply_slope[handler, t] += air.rate_extrapolated[handler, t]
        air.supply_slope[handler, t - 1] -= air.rate_extrapolated[handler, t]


@step
def update_rate_price(plant: Plant, state: Iterate, tuning: Tuning, handler: int) -> None:
    """Take a dual ascent step on |Ts[t] - Ts[t - 1]| <= `supply_max_change_k`."""
    air = state.air
    for t in range(1, air.supply_slope.shape[1]):
        cell, last = (handler, t), (handler, t - 1)
        step_size = tuning.rate_step / (air.supply_sensitivity[cell] + air.supply_sensitivity[last])
        before, limit_k = air.rate_price[cell], plant.supply_max_change_k[cell]
        change_k = air.supply_temp_c[cell] - air.supply_temp_c[last] + before / step_size
        air.rate_price[cell] = step_size * (change_k - clip(change_k, -limit_k, limit_k))
        air.rate_extrapolated[cell] = 2.0 * air.rate_price[cell] - before


@step
def limit_supply_rate(plant: Plant, supply_c: Array) -> None:
    """Clip each step of `supply_c` to the rate limit, in place."""
    for handler in range(len(plant.supply_max_change_k)):
        for t in range(1, supply_c.shape[1]):
            before_c, limit_k = supply_c[handler, t - 1], plant.supply_max_change_k[handler, t]
            supply_c[handler, t] = clip(
                clip(supply_c[handler, t], before_c - limit_k, before_c + limit_k),
                plant.supply_min_c[handler, t],
                plant.supply_max_c[handler, t],
            )


@step
def clamp_reheat_to_supply(model: Model, state: Iterate, zone: int, handler: int) -> None:
    """Update reheat after Ts moves: h <= cp m (Tmax - Ts), and an active limit stays active."""
    air, boxes = state.air, model.boxes
    discharge_c, max_reheat = boxes.max_discharge_temp_c[zone], boxes.reheat_max_kw[zone]
    if discharge_c >= UNLIMITED_DISCHARGE_C:
        return
    for t in range(air.flow_kg_s.shape[1]):
        air_kw_k, reheat_kw = CP * state.flow.box[zone, t], state.reheat_kw[zone, t]
        limit_kw = air_kw_k * (discharge_c - air.supply_temp_c[handler, t])
        previous_limit_kw = limit_kw + air_kw_k * air.supply_move_k[handler, t]
        reheat_kw = max_reheat if reheat_kw > _AT_LIMIT * previous_limit_kw else reheat_kw
        state.reheat_kw[zone, t] = smaller(reheat_kw, limit_kw)
