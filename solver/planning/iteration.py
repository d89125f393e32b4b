"""One iteration of regulated ADMM, and the adaptation of its penalties for each zone and step.

The order is network (x), air handler prices, boxes (z), multipliers (y), peak adders.
docs/design/solver.md gives the equations.
"""

from solver.compiled import clip, formula, kernel, larger, stage, step
from solver.planning import air_handler, capacity, drift, terminal_boxes, ventilation
from solver.planning.air_handler import get_handler_zones, update_cooling_price, update_flow_price
from solver.planning.blocks import Block, unpack_block
from solver.planning.dynamics import (
    NetworkState,
    apply_neighbour_moves,
    factorize_network,
    subtract_neighbours,
    update_heat_gradient,
    update_network,
)
from solver.planning.iterate import (
    ANCHOR_INTERVAL,
    COOLING_KW_PER_KG_S,
    TYPICAL_LIFT_K,
    Iterate,
    Scales,
    Span,
    Split,
    ThreadPartition,
    Tuning,
)
from solver.planning.model import Boxes, Model
from solver.planning.peak import add_reheat_power, has_power_price, set_handler_power, update_adders
from solver.planning.prices import fill_smoothing_gradient
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP
from solver.planning.problem import Array


@formula
def _relax_split(split: Split, zone: int, t: int, relaxation: float) -> None:
    box = split.box[zone, t]
    split.multiplier[zone, t] += box + relaxation * (split.network[zone, t] - box)


@step
def _compute_box_targets(
    state: Iterate, zone: int, handler: int, relaxation: float, flow_target: Array
) -> None:
    """Write the box's targets v = y + z + alpha (x - z) over the multipliers y.

    For the flow, x = z - y - flow price / penalty; `flow_target` adds the smoothing gradient step.
    """
    flow = state.flow
    fill_smoothing_gradient(state.flow_smoothing, flow.box, zone, flow_target)
    for t in range(flow.box.shape[1]):
        _relax_split(state.temp, zone, t, relaxation)
        _relax_split(state.heat, zone, t, relaxation)
        sensitivity, multiplier = 1.0 / flow.penalty[zone, t], flow.multiplier[zone, t]
        toward_network = -multiplier - state.air.flow_price[handler, t] * sensitivity
        flow.multiplier[zone, t] = multiplier + flow.box[zone, t] + relaxation * toward_network
        flow_target[t] = flow.multiplier[zone, t] - flow_target[t] * sensitivity


@formula
def _update_multiplier(split: Split, zone: int, t: int, retention: float) -> None:
    anchor = split.anchor[zone, t]
    deviation = split.multiplier[zone, t] - split.box[zone, t] - anchor
    split.multiplier[zone, t] = anchor + retention * deviation


@step
def _accumulate_handler_sums(state: Iterate, zone: int, handler: int, t: int) -> None:
    """Update a zone's heat gradient, and add its flow and cooling to its air handler's sums."""
    air, flow = state.air, state.flow
    update_heat_gradient(state.heat, state.factors.heat_gradient, zone, t)
    air.cooling_kw[handler, t] += state.reheat_kw[zone, t] - state.heat.box[zone, t]
    air.flow_kg_s[handler, t] += flow.box[zone, t]
    air.target_flow_kg_s[handler, t] += flow.box[zone, t] - flow.multiplier[zone, t]


@step
def _update_multipliers(state: Iterate, zone: int, handler: int, retention: float) -> None:
    """Set u = h - cp m (T - Ts), and then y <- anchor + retention (v - z - anchor).

    With `retention` = 1, reset the anchor to y.
    """
    temp, heat, flow = state.temp, state.heat, state.flow
    for t in range(flow.box.shape[1]):
        lift_k = temp.box[zone, t] - state.air.supply_temp_c[handler, t]
        heat.box[zone, t] = state.reheat_kw[zone, t] - CP * flow.box[zone, t] * lift_k
        _update_multiplier(temp, zone, t, retention)
        _update_multiplier(heat, zone, t, retention)
        _update_multiplier(flow, zone, t, retention)
        _accumulate_handler_sums(state, zone, handler, t)
    if retention == 1.0:
        for t in range(flow.box.shape[1]):
            temp.anchor[zone, t] = temp.multiplier[zone, t]
            heat.anchor[zone, t] = heat.multiplier[zone, t]
            flow.anchor[zone, t] = flow.multiplier[zone, t]


@formula
def clear_row(sums: Array, handler: int) -> None:
    for t in range(sums.shape[1]):
        sums[handler, t] = 0.0


@step
def clear_handler_sums(state: Iterate, handler: int) -> None:
    clear_row(state.air.flow_kg_s, handler)
    clear_row(state.air.cooling_kw, handler)
    clear_row(state.air.target_flow_kg_s, handler)


@step
def _update_outdoor_air(model: Model, state: Iterate, tuning: Tuning, handler: int) -> None:
    if len(model.ventilation.required_kg_s):
        ventilation.update_intake(model.plant, model.ventilation, state.air, handler)
    air_handler.update_outdoor_share(model.plant, state.air, handler, tuning.intake_factor)


@stage
def _update_handler_prices(
    model: Model, state: Iterate, tuning: Tuning, handlers: Span, work: Array
) -> None:
    for handler in range(handlers[0], handlers[1]):
        if len(get_handler_zones(model.plant, handler)):
            if len(model.ventilation.required_kg_s):
                ventilation.update_flow_ratio(model, state, tuning, handler, work)
            update_flow_price(model, state, tuning, handler)
            update_cooling_price(model, state, handler)


@stage
def _update_supply(model: Model, state: Iterate, tuning: Tuning, handler: int, work: Array) -> None:
    limits_rate = len(model.plant.supply_max_change_k) > 0
    if limits_rate:
        air_handler.add_rate_gradient(state, handler)
    air_handler.update_supply_temp(model, state, tuning, handler, work)
    if limits_rate:
        air_handler.update_rate_price(model.plant, state, tuning, handler)
    for zone in get_handler_zones(model.plant, handler):
        air_handler.clamp_reheat_to_supply(model, state, zone, handler)


@stage
def _update_boxes(
    model: Model, state: Iterate, tuning: Tuning, retention: float, handlers: Span, work: Array
) -> None:
    """The z-update, by one pass of coordinate descent: each box's T, its m and h, and then Ts.

    The y-update follows, while an air handler's zones are still in the processor's cache.
    """
    for handler in range(handlers[0], handlers[1]):
        zones = get_handler_zones(model.plant, handler)
        updates_supply = len(zones) > 0 and air_handler.needs_supply_update(model, handler)
        if updates_supply:
            clear_handler_sums(state, handler)
            clear_row(state.air.supply_slope, handler)
            clear_row(state.air.supply_stiffness, handler)
        for zone in zones:
            subtract_neighbours(model.network, zone, state.factors.temp_move_k, state.heat.network)
            relaxation = tuning.relaxation + tuning.extra_relaxation
            _compute_box_targets(state, zone, handler, relaxation, work)
            if len(model.ventilation.required_kg_s):
                ventilation.raise_flow_targets(state, zone, relaxation, work)
            if len(model.drift.limits_k):
                drift.update_temp(model, state, zone, handler, work[state.reheat_kw.shape[1] :])
            else:
                terminal_boxes.update_temp(model, state, zone, handler)
            terminal_boxes.update_flow_and_reheat(model, state, zone, handler, work)
            terminal_boxes.limit_discharge(model, state, zone, handler, work)
            if len(model.boxes.held_flow_kg_s):
                terminal_boxes.apply_holds(model, state, zone, handler, work)
            if updates_supply:
                air_handler.accumulate_supply_gradient(model, state, zone, handler, work)
        if updates_supply:
            _update_outdoor_air(model, state, tuning, handler)
            _update_supply(model, state, tuning, handler, work)
        clear_handler_sums(state, handler)
        for zone in zones:
            _update_multipliers(state, zone, handler, retention)
        if not updates_supply:
            _update_outdoor_air(model, state, tuning, handler)


@stage
def _update_handler_power(model: Model, state: Iterate, tuning: Tuning, handlers: Span) -> None:
    """Sum the loads that have a price or a limit, and update each cooling coil's adder."""
    air, boxes = state.air, model.boxes
    for handler in range(handlers[0], handlers[1]):
        zones = get_handler_zones(model.plant, handler)
        if len(zones) and has_power_price(model.prices):
            set_handler_power(model, state, tuning, handler)
            sums = air.electric_kw[handler], air.electric_sensitivity[handler]
            for zone in zones:
                add_reheat_power(state, zone, boxes.electric_per_reheat[zone], sums[0], sums[1])
        if len(zones) and len(model.capacities.gas_kw):
            capacity.set_preheat_gas(model, state, tuning, handler)
            sums = air.gas_kw[handler], air.gas_sensitivity[handler]
            for zone in zones:
                add_reheat_power(state, zone, boxes.gas_per_reheat[zone], sums[0], sums[1])
        if len(zones) and len(model.capacities.cooling_kw):
            capacity.update_coil_adder(model, state, tuning, handler)


@step
def _fill_penalty_scale(
    model: Model, state: Iterate, tuning: Tuning, zone: int, price_floor: float, scale: Array
) -> None:
    """Set `scale` to heat price / maximum cooling: m T's curvature grows with its multiplier."""
    heat, flow, steps = state.heat, state.flow, state.reheat_kw.shape[1]
    for t in range(steps):
        heat_price = abs(heat.multiplier[zone, t] * heat.penalty[zone, t])
        flow_price = abs(flow.multiplier[zone, t] * flow.penalty[zone, t]) / TYPICAL_LIFT_K
        scale[t] = tuning.multiplier_weight * larger(
            heat_price, tuning.flow_price_weight * flow_price
        )
    earlier = later = 0.0
    for t in range(steps):  # both directions at once, so that their chains overlap
        earlier = scale[t] = larger(scale[t], tuning.multiplier_spread * earlier)
        back = steps - 1 - t
        later = scale[back] = larger(scale[back], tuning.multiplier_spread * later)
    per_kw = 1.0 / (COOLING_KW_PER_KG_S * model.boxes.max_flow_kg_s[zone])
    for t in range(steps):
        scale[t] = per_kw * larger(scale[t], price_floor)


@formula
def _set_penalties(split: Split, tuning: Tuning, zone: int, target: Array) -> None:
    """Move the penalties toward `target`, keeping the unscaled multipliers."""
    for t in range(split.penalty.shape[1]):
        before = split.penalty[zone, t]
        after = clip(target[t], tuning.max_penalty_fall * before, tuning.max_penalty_rise * before)
        split.multiplier[zone, t] *= before / after
        split.anchor[zone, t] = split.multiplier[zone, t]
        split.penalty[zone, t] = after


@step
def _is_flow_at_limit(boxes: Boxes, state: Iterate, zone: int, t: int) -> bool:
    flow_kg_s = state.flow.box[zone, t]
    at_limit = (flow_kg_s <= boxes.min_flow_kg_s[zone, t]) | (
        flow_kg_s >= boxes.max_flow_kg_s[zone]
    )
    return bool(at_limit | (state.ventilation_price[zone, t] > 0.0))


@step
def _is_reheat_modulating(boxes: Boxes, state: Iterate, zone: int, t: int) -> bool:
    reheat_kw = state.reheat_kw[zone, t]
    return bool((reheat_kw > 0.0) & (reheat_kw < boxes.reheat_max_kw[zone]))


@step
def _adapt_zone_penalties(
    model: Model, state: Iterate, tuning: Tuning, zone: int, work: Array
) -> None:
    network, boxes, steps = model.network, model.boxes, state.reheat_kw.shape[1]
    scale, target, box_factor = work[:steps], work[steps : 2 * steps], work[2 * steps :]
    max_flow = boxes.max_flow_kg_s[zone]
    own = network.own_total[zone]
    per_temp = tuning.temp_weight * own * (own - network.air_rate[zone] - network.wall_total[zone])
    per_temp = larger(per_temp, tuning.min_temp_weight * max_flow * max_flow)
    low_c, high_c = model.drift.low_c, model.drift.high_c
    for t in range(steps):
        temp_c = state.temp.box[zone, t]
        at_limit = (temp_c == low_c[zone, t]) | (temp_c == high_c[zone, t])
        is_flow_held = _is_flow_at_limit(boxes, state, zone, t)
        is_box_held = at_limit & is_flow_held & (not _is_reheat_modulating(boxes, state, zone, t))
        box_factor[t] = tuning.held_box if is_box_held else 1.0
        free = tuning.linear_temp if is_flow_held else 1.0
        free = tuning.held_drift if state.drift.gradient[zone, t] != 0.0 else free
        target[t] = scale[t] * per_temp * box_factor[t] * (tuning.held_temp if at_limit else free)
    _set_penalties(state.temp, tuning, zone, target)

    floor = tuning.smoothing_floor * state.flow_smoothing.weight[zone]
    for t in range(steps):
        at_limit = _is_flow_at_limit(boxes, state, zone, t)
        target[t] = larger(scale[t] * tuning.flow_weight, floor) * (
            tuning.held_flow if at_limit else 1.0
        )
        modulating = _is_reheat_modulating(boxes, state, zone, t)
        at_held_flow = tuning.linear_heat if modulating else tuning.held_heat
        scale[t] *= box_factor[t] * (at_held_flow if at_limit else 1.0)
    _set_penalties(state.flow, tuning, zone, target)
    _set_penalties(state.heat, tuning, zone, scale)


@stage
def _adapt_penalties(
    model: Model, state: Iterate, tuning: Tuning, scales: Scales, partition: ThreadPartition
) -> None:
    """Set the smoothing weights and penalties, and renew the sums that depend on them."""
    air, work = state.air, partition.work
    flow_smoothing, supply_smoothing = state.flow_smoothing, state.supply_smoothing
    for handler in range(*partition.handlers):
        supply_smoothing.weight[handler] = scales.cost_per_h * supply_smoothing.unit_weight[handler]
        clear_handler_sums(state, handler)
        clear_row(air.flow_sensitivity, handler)
        clear_row(air.heat_sensitivity, handler)
        for zone in get_handler_zones(model.plant, handler):
            if len(model.drift.limits_k):
                drift.select_active_pairs(model.drift, state.drift, zone, work)
            flow_smoothing.weight[zone] = scales.cost_per_h * flow_smoothing.unit_weight[zone]
            _fill_penalty_scale(model, state, tuning, zone, scales.price_floor, work)
            _adapt_zone_penalties(model, state, tuning, zone, work)
            for t in range(air.flow_sensitivity.shape[1]):
                _accumulate_handler_sums(state, zone, handler, t)
                air.flow_sensitivity[handler, t] += 1.0 / state.flow.penalty[zone, t]
                air.heat_sensitivity[handler, t] += 1.0 / state.heat.penalty[zone, t]
        _update_outdoor_air(model, state, tuning, handler)


@kernel
def run_stages(
    model_block: Block[Model],
    state_block: Block[Iterate],
    tuning: Tuning,
    scales: Scales,
    stages: Span,
    partition: ThreadPartition,
) -> None:
    """Run one thread's part of `stages`. Threads must synchronise after each stage.

    Stages -2 and -1 adapt the penalties and factorise.
    An iteration has 2 sweeps + 1 stages: sweeps with exchanges between, the boxes, the peak.
    """
    model, state = unpack_block(model_block), unpack_block(state_block)
    network_state = NetworkState(state.temp, state.heat, state.factors)
    for count in range(stages[0], stages[1]):
        iteration, stage_index = divmod(count, 2 * tuning.sweeps + 1)
        if count == -2:
            _adapt_penalties(model, state, tuning, scales, partition)
        elif count == -1:
            factorize_network(model.network, network_state, tuning, partition.zones)
        elif stage_index == 2 * tuning.sweeps:
            if partition.zones[0] == 0 and has_power_price(model.prices):
                update_adders(model.prices, state.peak, state.air, tuning)
            if partition.zones[0] == 0 and len(model.capacities.gas_kw):
                capacity.update_boiler_adder(model, state, tuning)
        elif stage_index == 2 * tuning.sweeps - 1:
            retention = 1.0 if (iteration + 1) % ANCHOR_INTERVAL == 0 else 1.0 - tuning.regulation
            _update_handler_prices(model, state, tuning, partition.handlers, partition.work)
            _update_boxes(model, state, tuning, retention, partition.handlers, partition.work)
            _update_handler_power(model, state, tuning, partition.handlers)
        elif stage_index % 2:
            apply_neighbour_moves(model.network, network_state, partition.zones)
        else:
            update_network(model.network, network_state, tuning, stage_index // 2, partition.zones)
