"""ASHRAE 62.1's multiple-zone procedure, as a constraint in the air handlers' x-update.

A zone with outdoor air requirement n needs airflow m >= s n. The flow ratio s follows from the
intake I, the supply airflow M and the uncorrected outdoor airflow V:

    1 / s = 1 + V / M - V / I

Economizer air holds the mixed air at Ts, so with cooling Q it gives 1 / s = 1 - V cp (Ts - To) / Q.
That applies only above the maximum intake. Below it, the preheat multiplier prices the same kink.
An s below 1 leaves the constraint inactive, since the boxes keep m >= n.
"""

from typing import NamedTuple

import numpy as np

from solver.compiled import clip, formula, larger, smaller, stage, step
from solver.planning.air_handler import (
    FLOW_EPSILON_KG_S,
    Cell,
    OperatingPoint,
    compute_coil_price,
    compute_preheat_price,
    get_handler_zones,
    get_operating_point,
)
from solver.planning.iterate import HandlerState, Iterate, Tuning
from solver.planning.model import Model, Plant, Ventilation
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP
from solver.planning.problem import Array

NEWTON_STEPS = 2  # With one, s overshoots whenever no zone is at its minimum, and never settles.
MAX_RATIO_FALL, MAX_RATIO_RISE = 1.25, 1.1  # factors in one Newton step
KINK_WIDTH = 2.0  # times the airflow's response to the jump in its price
MAX_ECONOMIZER_SHARE = 2.0  # bounds n / m as Q approaches 0; any value above 1 is inactive
_EPSILON = 1e-9


class _RatioTerms(NamedTuple):
    """The problem in s of one air handler. Shaped (steps,)."""

    slope: Array  # these two: derivatives of the zones' cost
    curvature: Array
    intake_price: Array
    at_max_intake: Array  # these two: s at each end of the intake's range
    at_min_intake: Array


@formula
def _clip_flow_ratio(
    ventilation: Ventilation, terms: _RatioTerms, cell: Cell, ratio: float
) -> float:
    """Clip s to the intake's range and, within that, between 1 and a fully open box."""
    ratio = clip(ratio, 1.0, ventilation.saturation_ratio[cell])
    return clip(ratio, terms.at_max_intake[cell[1]], terms.at_min_intake[cell[1]])


@formula
def get_min_flow_kg_s(ventilation: Ventilation, zone: int, t: int, ratio: float) -> float:
    return smaller(ratio * ventilation.required_kg_s[zone, t], ventilation.max_flow_kg_s[zone, t])


@formula
def _compute_required_intake_kg_s(uncorrected: float, flow_kg_s: float, share: float) -> float:
    """Return V / (1 + V / M - Z), where `share` is Z, the highest n / m."""
    efficiency = 1.0 + uncorrected / larger(flow_kg_s, FLOW_EPSILON_KG_S) - share
    return uncorrected / larger(efficiency, _EPSILON)


@formula
def compute_intake_kg_s(model: Model, cell: Cell, flow_kg_s: float, share: float) -> float:
    """Return the least intake within its range for `share`, the highest n / m."""
    intake = 0.0
    if len(model.ventilation.uncorrected_kg_s):
        uncorrected = model.ventilation.uncorrected_kg_s[cell]
        intake = _compute_required_intake_kg_s(uncorrected, flow_kg_s, share)
    return clip(intake, model.plant.intake_min_kg_s[cell], model.plant.intake_max_kg_s[cell])


@formula
def _compute_intake_share(model: Model, cell: Cell, flow_kg_s: float, intake_kg_s: float) -> float:
    """Return the highest n / m that `intake_kg_s` allows, or 0 if the maximum intake is below V.

    In that case s V > M for every M, so multipliers would diverge at any s below `max_ratio`.
    """
    uncorrected = model.ventilation.uncorrected_kg_s[cell]
    per_flow = 1.0 / larger(flow_kg_s, FLOW_EPSILON_KG_S)
    share = 1.0 + uncorrected * (per_flow - 1.0 / larger(intake_kg_s, FLOW_EPSILON_KG_S))
    return 0.0 if model.plant.intake_max_kg_s[cell] < uncorrected else share


@formula
def _to_flow_ratio(model: Model, cell: Cell, share: float) -> float:
    return smaller(1.0 / larger(share, _EPSILON), model.ventilation.max_ratio[cell])


@formula
def _compute_economizer_share(model: Model, cell: Cell, point: OperatingPoint) -> float:
    """Return the highest n / m that economizer air allows; at most 0 if it is off."""
    lift_k = point.supply_temp_c - model.plant.outdoor_temp_c[cell[1]]
    load_kw = model.ventilation.uncorrected_kg_s[cell] * CP * lift_k
    share = 1.0 - load_kw / larger(point.cooling_kw, _EPSILON)
    counts = (model.ventilation.counts_economizer > 0.0) & (model.plant.recirculating[cell] == 0.0)
    return smaller(share, MAX_ECONOMIZER_SHARE) if counts else 0.0


@formula
def _is_economizer_ratio(model: Model, cell: Cell, point: OperatingPoint, ratio: float) -> bool:
    """Return whether economizer air alone allows an s of `ratio`."""
    return _compute_economizer_share(model, cell, point) * ratio > 1.0 - _EPSILON


@formula
def compute_flow_ratio(model: Model, cell: Cell, point: OperatingPoint, intake: float) -> float:
    """Return s for the greater of `intake` and the economizer's air, up to `max_ratio`."""
    share = _compute_intake_share(model, cell, point.flow_kg_s, intake)
    return _to_flow_ratio(model, cell, larger(share, _compute_economizer_share(model, cell, point)))


@step
def _compute_intake_price(model: Model, state: Iterate, cell: Cell) -> float:
    """Return the coils' hourly cost per kg/s of intake, at fixed M, Q and Ts."""
    plant, point = model.plant, get_operating_point(state, cell)
    share, marginal_share = state.air.outdoor_share[cell], state.air.marginal_share[cell]
    smoothing = (share - marginal_share) * point.flow_kg_s / point.intake_kg_s
    from_return = point.cooling_kw / larger(point.flow_kg_s, FLOW_EPSILON_KG_S)
    from_outdoors = CP * (plant.outdoor_temp_c[cell[1]] - point.supply_temp_c)
    coil = plant.recirculating[cell] * (larger(from_outdoors, 0.0) - from_return)
    preheat = state.air.preheat_extrapolated[cell] * (from_return - from_outdoors)
    price = coil * compute_coil_price(model, state, cell)
    price += preheat * compute_preheat_price(model, state, cell)
    return float(price * smoothing if point.intake_kg_s > 0.0 else price)


@step
def _update_zone_prices(
    model: Model, state: Iterate, handler: int, slope: Array, curvature: Array
) -> None:
    """Project each flow target on m >= s n. Sum the cost's first two derivatives in s."""
    air, flow, ventilation = state.air, state.flow, model.ventilation
    for t in range(len(slope)):
        slope[t] = curvature[t] = air.ventilation_flow_kg_s[handler, t] = 0.0
    for zone in get_handler_zones(model.plant, handler):
        for t in range(len(slope)):
            required, penalty = ventilation.required_kg_s[zone, t], flow.penalty[zone, t]
            min_flow = get_min_flow_kg_s(ventilation, zone, t, air.flow_ratio[handler, t])
            target = flow.box[zone, t] - flow.multiplier[zone, t]
            rise = min_flow - target + air.flow_price[handler, t] / penalty
            is_active = (rise > 0.0) & (required > 0.0)
            rise = rise if is_active else 0.0
            state.ventilation_price[zone, t] = penalty * rise
            air.ventilation_flow_kg_s[handler, t] += rise
            follows = is_active & (min_flow < ventilation.max_flow_kg_s[zone, t])
            slope[t] += penalty * required * rise if follows else 0.0
            curvature[t] += penalty * required * required if follows else 0.0


@step
def _move_flow_ratio(
    model: Model, state: Iterate, tuning: Tuning, handler: int, terms: _RatioTerms
) -> None:
    """Take a Newton step. A proximal term on the intake keeps the preheat multiplier stable."""
    air = state.air
    for t in range(len(terms.slope)):
        cell, ratio = (handler, t), air.flow_ratio[handler, t]
        uncorrected = larger(model.ventilation.uncorrected_kg_s[cell], FLOW_EPSILON_KG_S)
        intake = _compute_required_intake_kg_s(uncorrected, air.flow_kg_s[cell], 1.0 / ratio)
        saving = intake * intake / (uncorrected * ratio * ratio)  # -dI/ds
        convexity = 2.0 * saving * (saving / intake + 1.0 / ratio)  # about d2I/ds2
        stiffness = tuning.intake_stiffness / air.flow_sensitivity[cell]
        hessian = terms.curvature[t] + stiffness * saving * saving
        hessian += terms.intake_price[t] * convexity
        moved = ratio + (terms.intake_price[t] * saving - terms.slope[t]) / hessian
        moved = clip(moved, ratio / MAX_RATIO_FALL, ratio * MAX_RATIO_RISE)
        air.flow_ratio[cell] = _clip_flow_ratio(model.ventilation, terms, cell, moved)


@step
def _update_handler_prices(model: Model, state: Iterate, handler: int, terms: _RatioTerms) -> None:
    """Set the intake, and the derivatives in M, Q and Ts of the cost of ventilation.

    Within its range the intake follows M at fixed s. At either end, or on economizer air, s does.
    """
    air, plant, ventilation = state.air, model.plant, model.ventilation
    for t in range(len(terms.slope)):
        cell, point = (handler, t), get_operating_point(state, (handler, t))
        ratio, flow = air.flow_ratio[cell], larger(point.flow_kg_s, FLOW_EPSILON_KG_S)
        uncorrected = larger(ventilation.uncorrected_kg_s[cell], FLOW_EPSILON_KG_S)
        intake = _compute_required_intake_kg_s(uncorrected, flow, 1.0 / ratio)
        air.intake_kg_s[cell] = clip(
            intake, plant.intake_min_kg_s[cell], plant.intake_max_kg_s[cell]
        )
        # These two are derivatives in 1 / s, times V.
        zone_saving = terms.slope[t] * ratio * ratio * uncorrected
        intake_cost = terms.intake_price[t] * intake * intake
        lowest = _clip_flow_ratio(ventilation, terms, cell, 0.0)
        is_free = (lowest < ratio) & (ratio < _clip_flow_ratio(ventilation, terms, cell, np.inf))
        gradient = (zone_saving - intake_cost) / (uncorrected * ratio)
        air.ratio_gradient[cell] = gradient if is_free else 0.0

        is_capped = ratio >= ventilation.max_ratio[cell]
        follows = (terms.at_max_intake[t] < ratio) & ((ratio < terms.at_min_intake[t]) | is_capped)
        # Where s is at 1 and the intake reaches its maximum, the cost has a kink in M. Its Moreau
        # envelope spreads the jump in the multiplier over the airflow's response to that jump.
        width = KINK_WIDTH * air.flow_sensitivity[cell] * ratio * ratio * uncorrected
        slack = (ratio - terms.at_max_intake[t]) * (flow * flow) * (flow * flow) / width
        multiplier = intake_cost if is_capped else larger(zone_saving - slack, intake_cost)
        multiplier = multiplier if follows else 0.0 if is_capped else zone_saving
        by_economizer = _is_economizer_ratio(model, cell, point, terms.at_max_intake[t])
        per_kw = 1.0 / larger(point.cooling_kw, _EPSILON)
        per_kelvin = multiplier * CP * per_kw if by_economizer else 0.0
        lift_k = point.supply_temp_c - plant.outdoor_temp_c[t]
        air.ventilation_flow_price[cell] = 0.0 if by_economizer else multiplier / (flow * flow)
        air.ventilation_supply_price[cell] = per_kelvin
        air.ventilation_cooling_price[cell] = -per_kelvin * lift_k * per_kw


@stage
def update_flow_ratio(
    model: Model, state: Iterate, tuning: Tuning, handler: int, work: Array
) -> None:
    """Minimise the intake's cost plus the zones' distance from m >= s n, by Newton steps in s."""
    air, plant, steps = state.air, model.plant, state.reheat_kw.shape[1]
    terms = _RatioTerms(
        work[:steps],
        work[steps : 2 * steps],
        work[2 * steps : 3 * steps],
        work[3 * steps : 4 * steps],
        work[4 * steps : 5 * steps],
    )
    for t in range(steps):
        cell, point = (handler, t), get_operating_point(state, (handler, t))
        lowest = compute_flow_ratio(model, cell, point, plant.intake_max_kg_s[cell])
        share = _compute_intake_share(model, cell, point.flow_kg_s, plant.intake_min_kg_s[cell])
        is_fixed = _is_economizer_ratio(model, cell, point, lowest)
        terms.at_max_intake[t] = lowest
        terms.at_min_intake[t] = lowest if is_fixed else _to_flow_ratio(model, cell, share)
        terms.intake_price[t] = larger(_compute_intake_price(model, state, cell), 0.0)
        ratio = _clip_flow_ratio(model.ventilation, terms, cell, air.flow_ratio[cell])
        air.flow_ratio[cell] = ratio
    for count in range(NEWTON_STEPS + 1):
        _update_zone_prices(model, state, handler, terms.slope, terms.curvature)
        if count < NEWTON_STEPS:
            _move_flow_ratio(model, state, tuning, handler, terms)
    _update_handler_prices(model, state, handler, terms)


@stage
def update_intake(plant: Plant, ventilation: Ventilation, air: HandlerState, handler: int) -> None:
    """Set the intake for the new M at fixed s. A lag would make the preheat price oscillate."""
    for t in range(air.flow_kg_s.shape[1]):
        cell = handler, t
        intake = _compute_required_intake_kg_s(
            ventilation.uncorrected_kg_s[cell],
            air.flow_kg_s[cell],
            1.0 / air.flow_ratio[cell],
        )
        air.intake_kg_s[cell] = clip(
            intake, plant.intake_min_kg_s[cell], plant.intake_max_kg_s[cell]
        )


@step
def raise_flow_targets(state: Iterate, zone: int, relaxation: float, flow_target: Array) -> None:
    """Add the ventilation price's part of the air handler's copy to the box's flow targets."""
    for t in range(state.reheat_kw.shape[1]):
        rise = relaxation * state.ventilation_price[zone, t] / state.flow.penalty[zone, t]
        state.flow.multiplier[zone, t] += rise
        flow_target[t] += rise


@step
def compute_ventilation_residual(model: Model, state: Iterate) -> tuple[float, float]:
    """Return the signed and absolute sums of price * (s n - m)."""
    signed = magnitude = 0.0
    for handler in range(len(model.ventilation.uncorrected_kg_s)):
        for zone in get_handler_zones(model.plant, handler):
            for t in range(state.reheat_kw.shape[1]):
                ratio = state.air.flow_ratio[handler, t]
                min_flow = get_min_flow_kg_s(model.ventilation, zone, t, ratio)
                term = state.ventilation_price[zone, t] * (min_flow - state.flow.box[zone, t])
                signed += term
                magnitude += abs(term)
    return signed, magnitude
