"""The ADMM z-update: each zone and step's temperature T (°C), flow m (kg/s) and reheat h (kW).

It minimises, with u = h - cp m (T - Ts) and q = h - u,
    discomfort(T) + heat price h + cooling price q + sum of penalty/2 (value - target)^2.
While it runs, each multiplier array holds its quantity's target. `flow_target`, shaped (steps,),
also includes the smoothing gradient step.
"""

from solver.compiled import clip, larger, smaller, step
from solver.planning.iterate import Iterate
from solver.planning.model import UNLIMITED_DISCHARGE_C, Model
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP
from solver.planning.problem import Array


@step
def compute_temp_optimum(state: Iterate, zone: int, handler: int, t: int) -> tuple[float, float]:
    """Return the unconstrained optimum of T for fixed m and h, and 1 / the cost's curvature."""
    temp, heat = state.temp, state.heat
    air_kw_k, heat_penalty = CP * state.flow.box[zone, t], heat.penalty[zone, t]
    surplus_kw = state.reheat_kw[zone, t] - heat.multiplier[zone, t]
    surplus_kw += air_kw_k * state.air.supply_temp_c[handler, t]
    rhs = air_kw_k * (heat_penalty * surplus_kw - state.air.cooling_price[handler, t])
    sensitivity = 1.0 / (temp.penalty[zone, t] + heat_penalty * air_kw_k * air_kw_k)
    return (temp.penalty[zone, t] * temp.multiplier[zone, t] + rhs) * sensitivity, sensitivity


@step
def update_temp(model: Model, state: Iterate, zone: int, handler: int) -> None:
    """For fixed m and h, T is the minimum of a quadratic, clipped softly to the band."""
    temp, boxes = state.temp, model.boxes
    discomfort_price = boxes.discomfort_price_per_kh[zone]
    for t in range(temp.box.shape[1]):
        unclipped_c, sensitivity = compute_temp_optimum(state, zone, handler, t)
        clipped_c = clip(unclipped_c, boxes.comfort_min_c[zone, t], boxes.comfort_max_c[zone, t])
        threshold_k = discomfort_price * sensitivity
        temp.box[zone, t] = clip(clipped_c, unclipped_c - threshold_k, unclipped_c + threshold_k)


@step
def compute_reheat_price(model: Model, state: Iterate, zone: int, t: int) -> float:
    electric = model.boxes.electric_per_reheat[zone] * state.peak.price_per_kwh[t]
    return float(electric + model.boxes.gas_per_reheat[zone] * state.boiler.price_per_kwh[t])


@step
def update_flow_and_reheat(
    model: Model, state: Iterate, zone: int, handler: int, flow_target: Array
) -> None:
    """For fixed T, m is the median of its optima with reheat off, free and full; h follows."""
    flow, heat, air = state.flow, state.heat, state.air
    max_flow, max_reheat = model.boxes.max_flow_kg_s[zone], model.boxes.reheat_max_kw[zone]
    for t in range(flow.box.shape[1]):
        cooling = CP * (state.temp.box[zone, t] - air.supply_temp_c[handler, t])
        flow_penalty, heat_penalty = flow.penalty[zone, t], heat.penalty[zone, t]
        reheat_price = compute_reheat_price(model, state, zone, t)
        # These two divisions are independent, so they overlap in the processor.
        sensitivity = 1.0 / (flow_penalty + heat_penalty * cooling * cooling)
        inverse_product = 1.0 / (flow_penalty * heat_penalty)
        heat_price = heat_penalty * heat.multiplier[zone, t] + air.cooling_price[handler, t]
        off = (flow_penalty * flow_target[t] - cooling * heat_price) * sensitivity
        full = off + cooling * heat_penalty * max_reheat * sensitivity
        flow_price = cooling * (reheat_price + air.cooling_price[handler, t])
        free = flow_target[t] - flow_price * heat_penalty * inverse_product
        flow_kg_s = clip(free, smaller(off, full), larger(off, full))
        flow_kg_s = clip(flow_kg_s, model.boxes.min_flow_kg_s[zone, t], max_flow)
        flow.box[zone, t] = flow_kg_s
        target_kw = heat.multiplier[zone, t] - reheat_price * flow_penalty * inverse_product
        state.reheat_kw[zone, t] = clip(target_kw + cooling * flow_kg_s, 0.0, max_reheat)


@step
def limit_discharge(
    model: Model, state: Iterate, zone: int, handler: int, flow_target: Array
) -> None:
    """Where h > cp m (Tmax - Ts), the optimum lies on that line; find it there."""
    flow, heat, air, boxes = state.flow, state.heat, state.air, model.boxes
    discharge_c = boxes.max_discharge_temp_c[zone]
    max_flow, max_reheat = boxes.max_flow_kg_s[zone], boxes.reheat_max_kw[zone]
    if discharge_c >= UNLIMITED_DISCHARGE_C or max_reheat == 0.0:
        return
    for t in range(flow.box.shape[1]):
        max_heat_kj_kg = CP * (discharge_c - air.supply_temp_c[handler, t])
        warming = CP * (discharge_c - state.temp.box[zone, t])
        rhs = flow.penalty[zone, t] * flow_target[t]
        rhs += warming * heat.penalty[zone, t] * heat.multiplier[zone, t]
        rhs -= max_heat_kj_kg * compute_reheat_price(model, state, zone, t)
        rhs -= (max_heat_kj_kg - warming) * air.cooling_price[handler, t]
        flow_kg_s = rhs / (flow.penalty[zone, t] + heat.penalty[zone, t] * warming * warming)
        flow_kg_s = clip(
            flow_kg_s, boxes.min_flow_kg_s[zone, t], smaller(max_flow, max_reheat / max_heat_kj_kg)
        )
        exceeds_limit = state.reheat_kw[zone, t] > max_heat_kj_kg * flow.box[zone, t]
        flow.box[zone, t] = flow_kg_s if exceeds_limit else flow.box[zone, t]
        state.reheat_kw[zone, t] = (
            max_heat_kj_kg * flow_kg_s if exceeds_limit else state.reheat_kw[zone, t]
        )


@step
def apply_holds(model: Model, state: Iterate, zone: int, handler: int, flow_target: Array) -> None:
    """Where m or h is held, the other takes its optimum for that value."""
    flow, heat, air, boxes = state.flow, state.heat, state.air, model.boxes
    for t in range(flow.box.shape[1]):
        flow_kg_s, reheat_kw = boxes.held_flow_kg_s[zone, t], boxes.held_reheat_kw[zone, t]
        if not (flow_kg_s >= 0.0 or reheat_kw >= 0.0):
            continue
        cooling = CP * (state.temp.box[zone, t] - air.supply_temp_c[handler, t])
        heat_sensitivity = 1.0 / heat.penalty[zone, t]
        if not flow_kg_s >= 0.0:
            stiffness = flow.penalty[zone, t] * heat_sensitivity
            target_kw = heat.multiplier[zone, t] + air.cooling_price[handler, t] * heat_sensitivity
            flow_kg_s = stiffness * flow_target[t] + cooling * (reheat_kw - target_kw)
            flow_kg_s /= stiffness + cooling * cooling
            flow_kg_s = clip(flow_kg_s, boxes.min_flow_kg_s[zone, t], boxes.max_flow_kg_s[zone])
        elif not reheat_kw >= 0.0:
            reheat_kw = heat.multiplier[zone, t] + cooling * flow_kg_s
            reheat_kw -= compute_reheat_price(model, state, zone, t) * heat_sensitivity
            reheat_kw = clip(reheat_kw, 0.0, boxes.reheat_max_kw[zone])
            coil_lift_k = boxes.max_discharge_temp_c[zone] - air.supply_temp_c[handler, t]
            if coil_lift_k < UNLIMITED_DISCHARGE_C / 2:
                reheat_kw = smaller(reheat_kw, CP * coil_lift_k * flow_kg_s)
        flow.box[zone, t], state.reheat_kw[zone, t] = flow_kg_s, reheat_kw
