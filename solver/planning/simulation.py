"""Simulate the building under zone control loops.

m is a zone's airflow in kg/s, h its reheat in kW, and T and Ts its air and supply temperatures in
°C.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from solver.compiled import clip, formula, kernel, larger, smaller, stage, step
from solver.planning.air_handler import (
    OperatingPoint,
    compute_coil_load_kw,
    compute_handler_power_kw,
    compute_outdoor_fraction,
    get_handler_zones,
    limit_supply_rate,
)
from solver.planning.blocks import Allocator, Block, Layout, unpack_block
from solver.planning.capacity import CAPACITY_TOLERANCE, compute_overload_kw
from solver.planning.derivation import BuiltModel, build_model
from solver.planning.drift import get_drift_range
from solver.planning.iterate import Iterate
from solver.planning.model import UNLIMITED_DISCHARGE_C, Model, Network
from solver.planning.pricing import Trajectory, allocate_meters, build_schedule
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP
from solver.planning.problem import Array, Problem
from solver.planning.result import Schedule
from solver.planning.validation import CACHED_LAYOUTS, broadcast_field
from solver.planning.ventilation import compute_flow_ratio, compute_intake_kg_s, get_min_flow_kg_s

SWEEP_TOLERANCE_K = 1e-6
MAX_SWEEPS = 2000
NEWTON_SWEEPS = 4  # Later ones are plain, since a sequence of active sets can cycle.
MAX_LIMIT_PASSES = 60  # for one step
VENTILATION_TOLERANCE = 1e-5  # of a minimum airflow


class LoopTargets(NamedTuple):
    """Each zone keeps its flow and reheat unless that would take it outside low_c to high_c."""

    flow_kg_s: Array
    reheat_kw: Array
    low_c: Array
    high_c: Array
    supply_temp_c: Array  # (handlers, steps)
    expected_c: Array  # a guess at the temperatures, which saves sweeps
    tolerance_k: float = SWEEP_TOLERANCE_K  # on the last sweep's change of temperature


class _StepState(NamedTuple):
    """Each zone at the step being solved."""

    temp_c: Array
    mass_temp_c: Array
    known_kw: Array  # the terms of the heat balance that this step's temperatures do not change
    flow_kg_s: Array
    reheat_kw: Array
    min_flow_kg_s: Array
    max_flow_kg_s: Array
    max_reheat_kw: Array
    low_c: Array
    high_c: Array
    floor_c: Array  # these two: the range that the drift limits allow
    ceiling_c: Array
    neighbour_kw: Array  # the neighbours' term of the heat balance, as of the last sweep
    response_k_kw: Array  # temperature per kW of that term: 0 while a setpoint is held
    reference_c: Array  # (zones, steps): the trajectory that obeys drift limits, if there are any


@lru_cache(CACHED_LAYOUTS)
def _build_step_state_layout(model_layout: Layout[Model]) -> tuple[Layout[_StepState], int]:
    """Return the layout and its buffer's size."""
    model, allocator = model_layout.slots, Allocator()
    slots = allocator.reserve_slots(len(_StepState._fields) - 1, len(model.boxes.max_flow_kg_s))
    slots.append(allocator.reserve_slot(*model.drift.max_lag.shape))
    return Layout(_StepState(*slots)), allocator.size


@kernel
def set_loop_targets(
    model_block: Block[Model], state_block: Block[Iterate], targets: LoopTargets
) -> None:
    """Working boxes track their planned temperature; idle ones float within the band."""
    model, state = unpack_block(model_block), unpack_block(state_block)
    zones, steps = state.reheat_kw.shape
    for zone in range(zones):
        for t in range(steps):
            cell, temp_c = (zone, t), state.temp.box[zone, t]
            at_min_flow = state.flow.box[cell] <= model.boxes.min_flow_kg_s[cell]
            at_min_flow |= state.ventilation_price[cell] > 0.0
            is_idle = at_min_flow & (state.reheat_kw[cell] <= 0.0)
            low_c, high_c = model.drift.low_c[cell], model.drift.high_c[cell]
            targets.low_c[cell] = smaller(temp_c, low_c) if is_idle else temp_c
            targets.high_c[cell] = larger(temp_c, high_c) if is_idle else temp_c
    limit_supply_rate(model.plant, targets.supply_temp_c)


def simulate_trajectory(
    model: BuiltModel, targets: LoopTargets, *, within_limits: bool = True
) -> Trajectory:
    """Return the trajectory under `targets`. `within_limits=False` applies them unchanged."""
    series = [np.empty(targets.flow_kg_s.shape) for _ in Trajectory._fields[1:]]
    trajectory = Trajectory(targets.supply_temp_c.copy(), *series)
    layout, size = _build_step_state_layout(model.layout)
    _simulate_horizon(
        model.planning, targets, within_limits, layout.bind_memory(np.empty(size)), trajectory
    )
    return trajectory


@step
def _increase_heat(
    max_reheat: float,
    start: tuple[float, float],
    flows: tuple[float, float],
    lift_k: tuple[float, float],
    target_kw: float,
) -> tuple[float, float]:
    """Return flow and reheat that raise h - cp m (T - Ts) to `target_kw`, within limits.

    First less cold air, then more reheat, then more air to carry that heat. A box that already
    reheats uses up its coil first, since its airflow saves preheat or intake.
    """
    (flow, reheat), (min_flow, max_flow), (zone_lift, coil_lift) = start, flows, lift_k
    cooling = CP * zone_lift
    if cooling > 0.0:
        available_kw = max_reheat if reheat > 0.0 else 0.0
        flow = clip((available_kw - target_kw) / cooling, min_flow, flow)
    reheat = smaller(target_kw + cooling * flow, max_reheat)
    max_heat_kj_kg = CP * coil_lift
    if coil_lift < UNLIMITED_DISCHARGE_C / 2 and reheat > max_heat_kj_kg * flow:
        if max_heat_kj_kg > cooling:
            needed = smaller(target_kw / (max_heat_kj_kg - cooling), max_reheat / max_heat_kj_kg)
            flow = clip(needed, flow, max_flow)
        reheat = clip(target_kw + cooling * flow, 0.0, smaller(max_reheat, max_heat_kj_kg * flow))
    if cooling < 0.0:  # the supply air is the warmer, and heats by itself
        flow = clip((reheat - target_kw) / cooling, flow, max_flow)
    return flow, larger(reheat, 0.0)


@step
def _decrease_heat(
    start: tuple[float, float], flows: tuple[float, float], zone_lift_k: float, target_kw: float
) -> tuple[float, float]:
    """Return flow and reheat that lower h - cp m (T - Ts) to `target_kw`, cutting reheat first."""
    flow, cooling = start[0], CP * zone_lift_k
    reheat = target_kw + cooling * flow
    if reheat >= 0.0 or cooling == 0.0:
        return flow, larger(reheat, 0.0)
    return clip(-target_kw / cooling, flows[0], flows[1]), 0.0


@step
def _compute_zone_controls(
    model: Model,
    targets: LoopTargets,
    state: _StepState,
    cell: tuple[int, int],
    supply_c: float,
    known_kw: float,
) -> tuple[float, float]:
    """Return one zone's flow and reheat, for fixed neighbour temperatures."""
    zone, boxes, own = cell[0], model.boxes, model.network.own_total[cell[0]]
    flows = state.min_flow_kg_s[zone], state.max_flow_kg_s[zone]
    flow = clip(targets.flow_kg_s[cell], flows[0], flows[1])
    reheat = clip(targets.reheat_kw[cell], 0.0, state.max_reheat_kw[zone])
    coil_lift_k = boxes.max_discharge_temp_c[zone] - supply_c
    if coil_lift_k < UNLIMITED_DISCHARGE_C / 2:
        reheat = smaller(reheat, CP * coil_lift_k * flow)
    temp_c = (known_kw + reheat + CP * flow * supply_c) / (own + CP * flow)
    low_c, high_c = state.low_c[zone], state.high_c[zone]
    if len(boxes.held_reheat_kw) and boxes.held_reheat_kw[cell] >= 0.0:
        reheat = boxes.held_reheat_kw[cell]
        temp_c = (known_kw + reheat + CP * flow * supply_c) / (own + CP * flow)
        setpoint_c = clip(temp_c, low_c, high_c)
        if (setpoint_c - temp_c) * (setpoint_c - supply_c) != 0.0:
            flow = (known_kw + reheat - own * setpoint_c) / (CP * (setpoint_c - supply_c))
        return clip(flow, flows[0], flows[1]), reheat
    if temp_c < low_c:
        lifts = low_c - supply_c, coil_lift_k
        return _increase_heat(
            state.max_reheat_kw[zone], (flow, reheat), flows, lifts, own * low_c - known_kw
        )
    if temp_c > high_c:
        return _decrease_heat((flow, reheat), flows, high_c - supply_c, own * high_c - known_kw)
    return flow, reheat


@formula
def _sum_neighbour_kw(network: Network, state: _StepState, zone: int) -> float:
    total = 0.0
    for wall in range(network.first_wall[zone], network.first_wall[zone + 1]):
        total += network.wall[wall] * state.temp_c[network.neighbour[wall]]
    return total


@step
def _solve_linearized_step(network: Network, state: _StepState, tolerance_k: float) -> None:
    """Sweep with each zone's controls fixed, or its temperature if that is at a setpoint."""
    for _ in range(MAX_SWEEPS):
        max_change_k = 0.0
        for zone in range(len(state.temp_c)):
            if state.response_k_kw[zone] > 0.0:
                neighbour_kw = _sum_neighbour_kw(network, state, zone)
                change_k = state.response_k_kw[zone] * (neighbour_kw - state.neighbour_kw[zone])
                state.temp_c[zone] += change_k
                state.neighbour_kw[zone] = neighbour_kw
                max_change_k = larger(max_change_k, abs(change_k))
        if not max_change_k > tolerance_k:
            return


@step
def _solve_step(
    model: Model, targets: LoopTargets, within_limits: bool, state: _StepState, t: int
) -> None:
    """Gauss-Seidel sweeps of (own + cp m) T = known + sum_j Gij Tj + h + cp m Ts."""
    network, plant = model.network, model.plant
    for sweep in range(MAX_SWEEPS):
        max_change_k = 0.0
        for handler in range(len(plant.max_flow_kg_s)):
            supply_c = targets.supply_temp_c[handler, t]
            for zone in get_handler_zones(plant, handler):
                neighbour_kw = state.neighbour_kw[zone] = _sum_neighbour_kw(network, state, zone)
                known_kw = state.known_kw[zone] + neighbour_kw
                flow, reheat = targets.flow_kg_s[zone, t], targets.reheat_kw[zone, t]
                if within_limits:
                    flow, reheat = _compute_zone_controls(
                        model, targets, state, (zone, t), supply_c, known_kw
                    )
                response = 1.0 / (network.own_total[zone] + CP * flow)
                temp_c = (known_kw + reheat + CP * flow * supply_c) * response
                max_change_k = larger(max_change_k, abs(temp_c - state.temp_c[zone]))
                error_k = smaller(abs(temp_c - state.low_c[zone]), abs(temp_c - state.high_c[zone]))
                state.response_k_kw[zone] = response if error_k > 1e-9 else 0.0
                state.temp_c[zone] = temp_c
                state.flow_kg_s[zone], state.reheat_kw[zone] = flow, reheat
        if not (max_change_k > targets.tolerance_k and len(network.wall)):
            return
        if sweep < NEWTON_SWEEPS:
            _solve_linearized_step(network, state, targets.tolerance_k)


@step
def _limit_handler_flows(model: Model, state: _StepState) -> bool:
    """Scale flows above their minimum down to each air handler's capacity. Return True if so."""
    plant, min_flow = model.plant, state.min_flow_kg_s
    limited = False
    for handler in range(len(plant.max_flow_kg_s)):
        requested = minimum = 0.0
        for zone in get_handler_zones(plant, handler):
            requested += state.flow_kg_s[zone]
            minimum += min_flow[zone]
        capacity = plant.max_flow_kg_s[handler]
        if requested > larger(capacity, minimum) * (1 + 1e-12):
            limited = True
            factor = larger(capacity - minimum, 0.0) / (requested - minimum)
            for zone in get_handler_zones(plant, handler):
                above = state.flow_kg_s[zone] - min_flow[zone]
                state.max_flow_kg_s[zone] = min_flow[zone] + factor * above
    return limited


@step
def _sum_operating_point(
    model: Model, state: _StepState, cell: tuple[int, int], supply_c: float
) -> OperatingPoint:
    flow = cooling_kw = critical_share = 0.0
    for zone in get_handler_zones(model.plant, cell[0]):
        flow += state.flow_kg_s[zone]
        cooling_kw += CP * state.flow_kg_s[zone] * (state.temp_c[zone] - supply_c)
        if len(model.ventilation.required_kg_s):
            share = model.ventilation.required_kg_s[zone, cell[1]] / state.flow_kg_s[zone]
            critical_share = larger(share, critical_share)  # ignores 0 / 0
    intake_kg_s = compute_intake_kg_s(model, cell, flow, critical_share)
    return OperatingPoint(flow, cooling_kw, supply_c, intake_kg_s)


@step
def _raise_min_flows(
    model: Model, state: _StepState, cell: tuple[int, int], point: OperatingPoint
) -> bool:
    """Raise minimum airflows to what the highest intake needs. Return True if a flow must rise."""
    ratio, raised = compute_flow_ratio(model, cell, point, model.plant.intake_max_kg_s[cell]), False
    for zone in get_handler_zones(model.plant, cell[0]):
        min_flow = get_min_flow_kg_s(model.ventilation, zone, cell[1], ratio)
        raised |= state.flow_kg_s[zone] < (1.0 - VENTILATION_TOLERANCE) * min_flow
        state.min_flow_kg_s[zone] = larger(state.min_flow_kg_s[zone], min_flow)
        state.max_flow_kg_s[zone] = larger(state.max_flow_kg_s[zone], min_flow)
    return raised


@step
def _limit_coil_load(
    model: Model, state: _StepState, cell: tuple[int, int], flow_kg_s: float, load_kw: float
) -> bool:
    """Scale flows above their minimum down to the coil's capacity. Return True if so."""
    capacity_kw, spare = model.capacities.cooling_kw[cell], flow_kg_s
    for zone in get_handler_zones(model.plant, cell[0]):
        spare -= state.min_flow_kg_s[zone]
    if not (compute_overload_kw(load_kw, capacity_kw) > 0.0 and spare > 1e-9 * flow_kg_s):
        return False
    cut = flow_kg_s * (1.0 - (1.0 + CAPACITY_TOLERANCE / 2) * capacity_kw / load_kw)
    for zone in get_handler_zones(model.plant, cell[0]):
        above = larger(state.flow_kg_s[zone] - state.min_flow_kg_s[zone], 0.0)
        state.max_flow_kg_s[zone] = state.min_flow_kg_s[zone] + above * larger(1 - cut / spare, 0.0)
    return True


@step
def _limit_boiler_load(model: Model, state: _StepState, t: int, preheat_gas_kw: float) -> bool:
    """Scale gas reheat that is not held down to the boiler's capacity. Return True if so."""
    boxes, capacity_kw = model.boxes, model.capacities.gas_kw[t]
    fixed_kw, free_kw = preheat_gas_kw, 0.0
    for zone in range(len(state.reheat_kw)):
        gas_kw = boxes.gas_per_reheat[zone] * state.reheat_kw[zone]
        if len(boxes.held_reheat_kw) and boxes.held_reheat_kw[zone, t] >= 0.0:
            fixed_kw += gas_kw
        else:
            free_kw += gas_kw
    if not (compute_overload_kw(fixed_kw + free_kw, capacity_kw) > 0.0 and free_kw > 0.0):
        return False
    factor = larger((1.0 + CAPACITY_TOLERANCE / 2) * capacity_kw - fixed_kw, 0.0) / free_kw
    for zone in range(len(state.reheat_kw)):
        if boxes.gas_per_reheat[zone] > 0.0:
            state.max_reheat_kw[zone] = factor * state.reheat_kw[zone]
            if state.reheat_kw[zone] > 0.0:  # Less airflow would add preheat or intake.
                state.min_flow_kg_s[zone] = state.flow_kg_s[zone]
    return True


@stage
def _apply_plant_limits(model: Model, supply_temp_c: Array, state: _StepState, t: int) -> bool:
    """Narrow the boxes' limits for ventilation and capacities. Return True if any changed."""
    plant, changed, preheat_gas_kw = model.plant, False, 0.0
    for handler in range(len(plant.max_flow_kg_s)):
        cell = handler, t
        point = _sum_operating_point(model, state, cell, supply_temp_c[cell])
        share, _ = compute_outdoor_fraction(plant, handler, point)
        preheat_gas_kw += compute_handler_power_kw(plant, cell, point, share)[1]
        if len(model.ventilation.required_kg_s) and _raise_min_flows(model, state, cell, point):
            changed = True
        elif len(model.capacities.cooling_kw):
            load_kw = compute_coil_load_kw(plant, cell, point, share)
            changed |= _limit_coil_load(model, state, cell, point.flow_kg_s, load_kw)
    if len(model.capacities.gas_kw) and not changed:
        return _limit_boiler_load(model, state, t, preheat_gas_kw)
    return changed


@kernel
def _simulate_horizon(
    model_block: Block[Model],
    targets: LoopTargets,
    within_limits: bool,
    state_block: Block[_StepState],
    out: Trajectory,
) -> None:
    model, state = unpack_block(model_block), unpack_block(state_block)
    has_plant_limits = len(model.ventilation.required_kg_s) or model.capacities.overload_per_kwh
    network, reference_c = model.network, state.reference_c
    zones, steps = out.temp_c.shape
    for zone in range(zones):
        state.temp_c[zone] = network.start_temp_c[zone]
        state.mass_temp_c[zone] = network.start_mass_temp_c[zone]
    for t in range(steps):
        for zone in range(zones):
            stored_kw = network.air_rate[zone] * state.temp_c[zone]
            stored_kw += network.to_mass[zone] * state.mass_temp_c[zone]
            state.known_kw[zone] = stored_kw + network.free_heat_kw[zone, t]
            state.min_flow_kg_s[zone] = model.boxes.min_flow_kg_s[zone, t]
            state.max_flow_kg_s[zone] = model.boxes.max_flow_kg_s[zone]
            state.max_reheat_kw[zone] = model.boxes.reheat_max_kw[zone]
            low_c, high_c = targets.low_c[zone, t], targets.high_c[zone, t]
            if len(reference_c):
                floor_c, ceiling_c = get_drift_range(model.drift, reference_c[zone], zone, t)
                state.floor_c[zone], state.ceiling_c[zone] = floor_c, ceiling_c
                # A target outside the band is planned discomfort, which drift limits leave alone.
                floor_c = floor_c if low_c >= model.drift.low_c[zone, t] else -np.inf
                ceiling_c = ceiling_c if high_c <= model.drift.high_c[zone, t] else np.inf
                low_c, high_c = clip(low_c, floor_c, ceiling_c), clip(high_c, floor_c, ceiling_c)
            state.low_c[zone], state.high_c[zone] = low_c, high_c
            if len(model.boxes.held_flow_kg_s) and model.boxes.held_flow_kg_s[zone, t] >= 0.0:
                state.max_flow_kg_s[zone] = model.boxes.held_flow_kg_s[zone, t]
            guess_error_k = state.temp_c[zone] - targets.expected_c[zone, t - 1] if t else 0.0
            state.temp_c[zone] = clip(targets.expected_c[zone, t] + guess_error_k, low_c, high_c)
        for count in range(MAX_LIMIT_PASSES + len(model.plant.max_flow_kg_s) + 1):
            _solve_step(model, targets, within_limits, state, t)
            changed = within_limits and _limit_handler_flows(model, state)
            if within_limits and has_plant_limits and not changed and count < MAX_LIMIT_PASSES:
                changed = _apply_plant_limits(model, targets.supply_temp_c, state, t)
            if not changed:
                break
        for zone in range(zones):
            if len(reference_c):
                floor_c, ceiling_c = state.floor_c[zone], state.ceiling_c[zone]
                reference_c[zone, t] = clip(state.temp_c[zone], floor_c, ceiling_c)
            memory = network.mass_memory[zone]
            mass_c = memory * state.mass_temp_c[zone] + (1.0 - memory) * state.temp_c[zone]
            state.mass_temp_c[zone] = out.mass_temp_c[zone, t] = (
                mass_c + network.mass_rise_k[zone, t]
            )
            out.temp_c[zone, t] = state.temp_c[zone]
            out.flow_kg_s[zone, t] = state.flow_kg_s[zone]
            out.reheat_kw[zone, t] = state.reheat_kw[zone]


def simulate(
    problem: Problem, flow_kg_s: ArrayLike, reheat_kw: ArrayLike, supply_temp_c: ArrayLike
) -> Schedule:
    """Return the temperatures, power and costs of these controls, even beyond equipment limits.

    Args:
        flow_kg_s: Each zone's airflow, kg/s, shaped (zones, steps). A negative one counts as 0.
        reheat_kw: Each zone's reheat, kW of heat, shaped (zones, steps).
        supply_temp_c: Each air handler's supply air temperature, °C, shaped (handlers, steps).

    Raises:
        ProblemError: The problem or a control is invalid. The message names the field.
    """
    model = build_model(problem)
    slots = model.layout.slots
    shape = slots.boxes.min_flow_kg_s.shape
    supply = broadcast_field("supply_temp_c", supply_temp_c, slots.plant.supply_min_c.shape)
    flow = np.maximum(broadcast_field("flow_kg_s", flow_kg_s, shape), 0.0)
    reheat = broadcast_field("reheat_kw", reheat_kw, shape)
    low_c, high_c = map(
        model.billing.get_view, (slots.boxes.comfort_min_c, slots.boxes.comfort_max_c)
    )
    targets = LoopTargets(flow, reheat, low_c, high_c, supply, 0 * flow)
    trajectory = simulate_trajectory(model, targets, within_limits=False)
    return build_schedule(model, trajectory, allocate_meters(model))


def thermostat(problem: Problem, supply_temp_c: ArrayLike | None = None) -> Schedule:
    """Return the schedule and costs under plain thermostats, as a baseline for a plan.

    Zones float at their minimum airflow and are held at the band's edges, with no look-ahead.
    Ventilation and capacities apply, but drift limits do not.

    Args:
        supply_temp_c: Each air handler's supply air temperature, °C, shaped (handlers, steps). By
            default it is the low end of its range.

    Raises:
        ProblemError: The problem is invalid. The message names the field.
    """
    model, supply = build_model(problem, limits_drift=False), None
    if supply_temp_c is not None:
        shape = model.layout.slots.plant.supply_min_c.shape
        supply = broadcast_field("supply_temp_c", supply_temp_c, shape)
    return build_schedule(model, simulate_thermostats(model, supply), allocate_meters(model))


def simulate_thermostats(
    model: BuiltModel, supply_temp_c: Array | None = None, *, is_exact: bool = True
) -> Trajectory:
    """Unless `is_exact`, each step gets one sweep, so neighbours' temperatures may lag."""
    slots, get_view = model.layout.slots, model.planning.get_view
    supply = get_view(slots.plant.supply_min_c) if supply_temp_c is None else supply_temp_c
    low_c, high_c = get_view(slots.drift.low_c), get_view(slots.drift.high_c)
    zeros, tolerance_k = np.zeros(low_c.shape), SWEEP_TOLERANCE_K if is_exact else np.inf
    targets = LoopTargets(zeros, zeros, low_c, high_c, supply, zeros, tolerance_k)
    return simulate_trajectory(model, targets)
