"""Derive a `Model` from a problem's fields, in the same buffer. Some are converted in place."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from solver.compiled import allocate_aligned, clip, formula, kernel, larger, smaller
from solver.planning.blocks import Allocator, Block, Layout, Slot, unpack_block
from solver.planning.model import (
    UNLIMITED_DISCHARGE_C,
    Boxes,
    Capacities,
    Drift,
    Model,
    Network,
    Plant,
    Prices,
    Ventilation,
)
from solver.planning.prices import fill_billing_charges, fill_planning_prices
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP
from solver.planning.problem import Array, Indices, Problem
from solver.planning.validation import CACHED_LAYOUTS, FieldLayout, list_fields

SIMPLIFIED_FLOW_RATIO = 1.5  # airflow / outdoor air requirement, in 62.1's simplified procedure


class BuiltModel(NamedTuple):
    """A problem's blocks, which share one buffer, and the figures that steer its search."""

    fields: Block[Any]
    billing: Block[Model]  # with the tariff's prices
    planning: Block[Model]  # with those that the search uses
    layout: Layout[Model]  # of `planning`
    step_h: float
    mean_price: float  # of a kWh of electricity, for planning
    max_demand_per_kw: float  # the highest sum of the charges that apply to one step
    flow_per_cop_kg_s: float  # sum of each air handler's maximum airflow / its first step's COP
    wall_coupling: float  # typical share of walls in a zone's conductance
    has_preheat: bool  # of a minimum outdoor airflow that is colder than the supply air


class _Features(NamedTuple):
    """Which optional fields have an effect."""

    ventilation: bool = True
    drift: bool = True
    supply_rate: bool = True
    coil: bool = True
    boiler: bool = True
    power_cap: bool = True


class _Outputs(NamedTuple):
    """What `_derive_model` writes."""

    model: Model
    planning_prices: Prices  # with a row for each of the tariff's charges
    steering: Array  # (2, charges): the rate and the free peak that the search assumes
    total_min_flow_kg_s: Array  # (handlers, steps)
    wall_owner: Array  # each wall's first zone, followed by each one's second
    overload_per_kwh: Array  # (1,): the slot of that number in `model.capacities`


def build_model(problem: Problem, *, limits_drift: bool = True) -> BuiltModel:
    """Convert `problem` to kernel arrays. Raises ProblemError, naming the field, if invalid."""
    field_layout, values = list_fields(problem)
    memory = allocate_aligned(_build_output_layout(field_layout, _Features())[1])
    fields = field_layout.fill(memory, values)
    features = _Features(*_detect_features(fields, limits_drift))
    outputs, _ = _build_output_layout(field_layout, features)
    charge_count, *figures = _derive_model(fields, outputs.bind_memory(memory))
    billing, planning = _build_model_layouts(outputs, charge_count)
    blocks = fields, billing.bind_memory(memory), planning.bind_memory(memory)
    return BuiltModel(*blocks, planning, float(problem.step_h), *figures)


@lru_cache(CACHED_LAYOUTS)
def _build_model_layouts(
    outputs: Layout[_Outputs], charge_count: int
) -> tuple[Layout[Model], Layout[Model]]:
    """Return the billing and planning layouts. The latter has `charge_count` demand charges."""
    model, prices = outputs.slots[:2]
    per_charge = ("applies", "demand_per_kw", "free_peak_kw", "ramp_kw")
    prices = prices._replace(
        **{n: getattr(prices, n).truncate_rows(charge_count) for n in per_charge}
    )
    return Layout(model), Layout(model._replace(prices=prices))


@lru_cache(2 * CACHED_LAYOUTS)
def _build_output_layout(layout: FieldLayout, features: _Features) -> tuple[Layout[_Outputs], int]:
    """Return the layout and its buffer's size, which is greatest with every feature."""
    fields, allocator = layout.slots, Allocator(layout.size)
    reserve_slot, steps = allocator.reserve_slot, len(fields.outdoor_temp_c)
    charges = len(fields.tariff_free_peak_kw) + len(fields.charges_per_kw)
    zero, overload = reserve_slot(), reserve_slot(1)
    prices = Prices(
        step_h=fields.step_h,
        electric_per_kwh=fields.tariff_price_per_kwh,
        gas_per_kwh=fields.tariff_gas_price_per_kwh,
        other_load_kw=fields.tariff_other_load_kw,
        peak_weight=fields.tariff_peak_weight,
        cap_kw=fields.tariff_power_cap_kw,
        over_cap_per_kwh=fields.tariff_over_cap_price_per_kwh if features.power_cap else zero,
        demand_per_kw=reserve_slot(charges),
        free_peak_kw=reserve_slot(charges),
        ramp_kw=reserve_slot(charges),
        applies=reserve_slot(charges, steps),
    )
    shared = ("step_h", "other_load_kw", "peak_weight", "over_cap_per_kwh")
    planning_prices = prices._replace(
        **{n: reserve_slot(*getattr(prices, n).shape) for n in Prices._fields if n not in shared}
    )
    overload_per_kwh: Any = Slot(overload.offset, ())
    model = Model(
        _reserve_network_slots(fields, allocator),
        _reserve_box_slots(fields, allocator),
        _reserve_plant_slots(fields, allocator, features),
        prices,
        _reserve_ventilation_slots(fields, allocator, features),
        _reserve_drift_slots(fields, allocator, features),
        Capacities(
            _select_slot(features.coil, fields.handler_series_max_cooling_kw),
            _select_slot(features.boiler, fields.max_gas_kw),
            overload_per_kwh,
        ),
    )
    work = reserve_slot(2, charges), reserve_slot(*model.plant.supply_min_c.shape)
    owner = reserve_slot(len(model.network.wall))
    return Layout(_Outputs(model, planning_prices, *work, owner, overload)), allocator.size


def _select_slot(is_used: bool, slot: Slot) -> Any:
    """Return `slot`, or an empty one of the same rank."""
    return slot if is_used else Slot(0, (0,) * len(slot.shape))


def _reserve_network_slots(fields: Any, allocator: Allocator) -> Network:
    zones, wall_ends = len(fields.zones_handler), 2 * len(fields.walls_first_zone)
    return Network(
        air_rate=allocator.reserve_slot(zones),
        to_mass=allocator.reserve_slot(zones),
        mass_memory=allocator.reserve_slot(zones),
        wall_total=allocator.reserve_slot(zones),
        own_total=allocator.reserve_slot(zones),
        start_temp_c=fields.zones_start_temp_c,
        start_mass_temp_c=fields.zones_start_mass_temp_c,
        free_heat_kw=fields.zone_series_gain_kw,
        mass_rise_k=fields.zone_series_mass_gain_kw,
        first_wall=allocator.reserve_slot(zones + 1, dtype=np.int64),
        neighbour=allocator.reserve_slot(wall_ends, dtype=np.int64),
        wall=allocator.reserve_slot(wall_ends),
    )


def _reserve_box_slots(fields: Any, allocator: Allocator) -> Boxes:
    held_flow, held_reheat = fields.zone_series_held_flow_kg_s, fields.zone_series_held_reheat_kw
    return Boxes(
        min_flow_kg_s=fields.zone_series_min_flow_kg_s,
        comfort_min_c=fields.zone_series_comfort_min_c,
        comfort_max_c=fields.zone_series_comfort_max_c,
        max_flow_kg_s=fields.zones_max_flow_kg_s,
        reheat_max_kw=fields.zones_reheat_max_kw,
        max_discharge_temp_c=fields.zones_max_discharge_temp_c,
        electric_per_reheat=fields.zones_electric_per_reheat,
        gas_per_reheat=fields.zones_gas_per_reheat,
        discomfort_price_per_kh=fields.zones_discomfort_price_per_kh,
        held_flow_kg_s=held_flow or allocator.reserve_slot(*held_reheat.shape),
        held_reheat_kw=held_reheat or allocator.reserve_slot(*held_flow.shape),
    )


def _reserve_plant_slots(fields: Any, allocator: Allocator, features: _Features) -> Plant:
    shape = fields.handler_series_supply_min_c.shape
    return Plant(
        first_member=allocator.reserve_slot(shape[0] + 1, dtype=np.int64),
        member=allocator.reserve_slot(len(fields.zones_handler), dtype=np.int64),
        max_flow_kg_s=fields.handlers_max_flow_kg_s,
        fan_linear=fields.handlers_fan_linear_share,
        fan_square=fields.handlers_fan_kw_at_max_flow,
        outdoor_fraction=fields.handlers_return_air_fraction,
        electric_per_preheat=fields.handlers_electric_per_preheat,
        gas_per_preheat=fields.handlers_gas_per_preheat,
        outdoor_temp_c=fields.latent_kj_kg,
        supply_min_c=fields.handler_series_supply_min_c,
        supply_max_c=fields.handler_series_supply_max_c,
        supply_max_change_k=_select_slot(
            features.supply_rate, fields.handler_series_supply_max_change_k
        ),
        intake_min_kg_s=fields.handler_series_intake_min_kg_s or allocator.reserve_slot(*shape),
        intake_max_kg_s=fields.handler_series_intake_max_kg_s or allocator.reserve_slot(*shape),
        electric_per_cooling=fields.handler_series_cooling_cop,
        recirculating=fields.handler_series_economizing,
    )


def _reserve_ventilation_slots(
    fields: Any, allocator: Allocator, features: _Features
) -> Ventilation:
    required = _select_slot(features.ventilation, fields.zone_series_outdoor_air_kg_s)
    shape = fields.handler_series_supply_min_c.shape if required else (0, 0)
    max_flow = allocator.reserve_slot(*required.shape)
    uncorrected, max_ratio, saturation_ratio = allocator.reserve_slots(3, *shape)
    return Ventilation(
        required, max_flow, uncorrected, max_ratio, saturation_ratio, fields.economizer_ventilates
    )


def _reserve_drift_slots(fields: Any, allocator: Allocator, features: _Features) -> Drift:
    low_c, high_c = fields.zone_series_comfort_min_c, fields.zone_series_comfort_max_c
    limits_k = fields.drift_limits_k.truncate_rows(low_c.shape[1] * features.drift)
    if limits_k:
        low_c, high_c = allocator.reserve_slots(2, *low_c.shape)
    max_lag = allocator.reserve_slot(*low_c.shape if limits_k else (0, 0), dtype=np.int64)
    return Drift(low_c, high_c, limits_k, max_lag)


@formula
def _has_finite(values: Array) -> bool:
    count = 0
    for value in values.flat:
        count += int(value < np.inf)
    return count > 0


@kernel
def _detect_features(block: Block[Any], limits_drift: bool) -> tuple[bool, ...]:
    """Return the fields of `_Features`."""
    fields, required_kg_s = unpack_block(block), 0.0
    for value in fields.zone_series_outdoor_air_kg_s.flat:
        required_kg_s += value
    return (
        required_kg_s > 0.0,
        limits_drift and _has_finite(fields.drift_limits_k[: len(fields.outdoor_temp_c)]),
        _has_finite(fields.handler_series_supply_max_change_k),
        _has_finite(fields.handler_series_max_cooling_kw),
        _has_finite(fields.max_gas_kw),
        fields.tariff_over_cap_price_per_kwh > 0.0 and _has_finite(fields.tariff_power_cap_kw),
    )


@kernel
def _derive_model(field_block: Block[Any], block: Block[_Outputs]) -> tuple[Any, ...]:
    """Return the number of demand charges that steer, and `BuiltModel`'s last five fields."""
    fields, out = unpack_block(field_block), unpack_block(block)
    model, total_min_flow = out.model, out.total_min_flow_kg_s
    boxes, plant, handler = model.boxes, model.plant, fields.zones_handler
    _narrow_supply_range(plant.supply_min_c, plant.supply_max_c, plant.supply_max_change_k)
    _complete_boxes(
        boxes, len(fields.zone_series_held_flow_kg_s), len(fields.zone_series_held_reheat_kw)
    )
    required = fields.zone_series_outdoor_air_kg_s
    _fit_min_flows(
        boxes, handler, required, plant.supply_max_c, plant.max_flow_kg_s, total_min_flow
    )
    ventilating = fields.handler_series_ventilating
    ventilating = ventilating if len(ventilating) else total_min_flow
    fixed_kg_s = fields.handlers_min_outdoor_air_kg_s
    _derive_plant(plant, handler, fields.outdoor_temp_c, fixed_kg_s, ventilating)
    _derive_network(model.network, fields, out.wall_owner)
    uncorrected = fields.handler_series_uncorrected_outdoor_air_kg_s
    _derive_ventilation(model.ventilation, boxes, plant, uncorrected, total_min_flow)
    limited = fields.zone_series_drift_limited
    _narrow_drift_band(model.drift, boxes, limited, fields.zones_start_temp_c)
    if len(model.capacities.cooling_kw) or len(model.capacities.gas_kw):
        out.overload_per_kwh[0] = _compute_overload_price(fields)
    fill_billing_charges(model.prices, fields, out.steering)
    prices = fill_planning_prices(
        out.planning_prices, model.prices, out.steering, boxes.discomfort_price_per_kh
    )
    return prices + _summarize_model(model.network, plant)


@formula
def _summarize_model(network: Network, plant: Plant) -> tuple[float, float, bool]:
    flow_per_cop_kg_s = coupling = preheat = 0.0
    for zone in range(len(network.own_total)):
        coupling += (network.wall_total[zone] / network.own_total[zone]) ** 4
    for row in range(len(plant.max_flow_kg_s)):
        flow_per_cop_kg_s += plant.max_flow_kg_s[row] * plant.electric_per_cooling[row, 0]
        fuel = plant.electric_per_preheat[row] + plant.gas_per_preheat[row]
        for t in range(len(plant.outdoor_temp_c)):
            is_cold = plant.outdoor_temp_c[t] < plant.supply_max_c[row, t]
            preheat += fuel * plant.intake_max_kg_s[row, t] * is_cold
    return flow_per_cop_kg_s, (coupling / len(network.own_total)) ** 0.25, preheat > 0.0


@formula
def _sort_by_group(group: Array, first: Indices, order: Indices) -> None:
    """A stable counting sort: group g gets order[first[g] : first[g + 1]]. `first` starts at 0."""
    for index in range(len(group)):
        first[int(group[index])] += 1
    for index in range(1, len(first)):
        first[index] += first[index - 1]
    for index in range(len(group) - 1, -1, -1):
        first[int(group[index])] -= 1
        order[first[int(group[index])]] = index


@formula
def _derive_network(out: Network, fields: Any, owner: Array) -> None:
    """Fill in `out`, whose `free_heat_kw` and `mass_rise_k` hold the gains on the air and mass."""
    air_kj_k, mass_kj_k = fields.zones_air_capacity_kj_k, fields.zones_mass_capacity_kj_k
    outdoor_kw_k = fields.zones_outdoor_conductance_kw_k
    mass_kw_k, wall_kw_k = fields.zones_mass_conductance_kw_k, fields.walls_conductance_kw_k
    outdoor_c, step_s = fields.outdoor_temp_c, 3600.0 * fields.step_h
    for wall in range(len(wall_kw_k)):
        owner[wall] = fields.walls_first_zone[wall]
        owner[len(wall_kw_k) + wall] = fields.walls_second_zone[wall]
    _sort_by_group(owner, out.first_wall, out.neighbour)
    for index in range(len(owner)):
        end = out.neighbour[index]
        out.neighbour[index] = int(owner[(end + len(wall_kw_k)) % len(owner)])
        out.wall[index] = wall_kw_k[end % len(wall_kw_k)]
        out.wall_total[int(owner[end])] += out.wall[index]
    for zone in range(len(air_kj_k)):
        mass_rate, has_mass = (
            mass_kj_k[zone] / step_s,
            smaller(mass_kj_k[zone], mass_kw_k[zone]) > 0,
        )
        per_kw = 1.0 / (mass_rate + mass_kw_k[zone]) if has_mass else 0.0
        memory = out.mass_memory[zone] = mass_rate * per_kw
        out.air_rate[zone], out.to_mass[zone] = air_kj_k[zone] / step_s, mass_kw_k[zone] * memory
        out.own_total[zone] = (
            out.air_rate[zone] + outdoor_kw_k[zone] + out.to_mass[zone] + out.wall_total[zone]
        )
        for t in range(len(outdoor_c)):
            out.free_heat_kw[zone, t] += outdoor_kw_k[zone] * outdoor_c[t]
            out.free_heat_kw[zone, t] += (1.0 - memory) * out.mass_rise_k[zone, t]
            out.mass_rise_k[zone, t] *= per_kw


@formula
def _complete_boxes(boxes: Boxes, held_flow_rows: int, held_reheat_rows: int) -> None:
    """Make the discharge limits finite, and set the hold that the problem omits to NaN."""
    for zone in range(len(boxes.max_discharge_temp_c)):
        discharge_c = boxes.max_discharge_temp_c[zone]
        boxes.max_discharge_temp_c[zone] = smaller(discharge_c, UNLIMITED_DISCHARGE_C)
    omitted = boxes.held_reheat_kw if held_flow_rows else boxes.held_flow_kg_s
    for zone in range(abs(held_flow_rows - held_reheat_rows)):
        for t in range(omitted.shape[1]):
            omitted[zone, t] = np.nan


@formula
def _fit_min_flows(
    boxes: Boxes,
    handler: Array,
    required_kg_s: Array,
    supply_max_c: Array,
    capacity_kg_s: Array,
    total_kg_s: Array,
) -> None:
    """Fit minimum airflows and holds to the equipment, and sum the former for each air handler.

    A minimum covers the outdoor air requirement, and the air that carries held reheat at any
    supply temperature. A held flow replaces it.
    """
    min_flow, held_flow, held_kw = boxes.min_flow_kg_s, boxes.held_flow_kg_s, boxes.held_reheat_kw
    zones, steps = min_flow.shape
    for zone in range(zones):
        row, discharge_c = int(handler[zone]), boxes.max_discharge_temp_c[zone]
        for t in range(steps):
            flow = min_flow[zone, t]
            if len(required_kg_s):
                flow = larger(flow, required_kg_s[zone, t])
            if len(held_kw):  # `smaller` and `larger` return their second argument for a NaN
                held_kw[zone, t] = smaller(boxes.reheat_max_kw[zone], held_kw[zone, t])
                flow = larger(held_kw[zone, t] / (CP * (discharge_c - supply_max_c[row, t])), flow)
                flow = held_flow[zone, t] if held_flow[zone, t] >= 0.0 else flow
            min_flow[zone, t] = smaller(flow, boxes.max_flow_kg_s[zone])
            total_kg_s[row, t] += min_flow[zone, t]
    for zone in range(zones):
        row, discharge_c = int(handler[zone]), boxes.max_discharge_temp_c[zone]
        for t in range(steps):
            if total_kg_s[row, t] > capacity_kg_s[row]:
                min_flow[zone, t] *= capacity_kg_s[row] / total_kg_s[row, t]
        for t in range(held_kw.shape[1] if len(held_kw) else 0):
            if held_flow[zone, t] >= 0.0:
                held_flow[zone, t] = min_flow[zone, t]
            if discharge_c < UNLIMITED_DISCHARGE_C:
                carried_kw = CP * (discharge_c - supply_max_c[row, t]) * min_flow[zone, t]
                held_kw[zone, t] = smaller(carried_kw, held_kw[zone, t])


@formula
def _derive_plant(
    out: Plant, handler: Array, outdoor_c: Array, fixed_intake_kg_s: Array, ventilating: Array
) -> None:
    """Convert in place the fields whose slots `out` shares."""
    _sort_by_group(handler, out.first_member, out.member)
    for t in range(len(outdoor_c)):
        out.outdoor_temp_c[t] = outdoor_c[t] + out.outdoor_temp_c[t] / CP
    for row in range(len(out.max_flow_kg_s)):
        per_flow = out.fan_square[row] / out.max_flow_kg_s[row]
        out.fan_square[row] = per_flow * (1.0 - out.fan_linear[row]) / out.max_flow_kg_s[row]
        out.fan_linear[row] *= per_flow
        has_range = False
        for t in range(len(outdoor_c)):
            has_range |= out.intake_max_kg_s[row, t] > 0.0
            out.electric_per_cooling[row, t] = 1.0 / out.electric_per_cooling[row, t]
            out.recirculating[row, t] = 1.0 - out.recirculating[row, t]
        for t in range(0 if has_range else len(outdoor_c)):
            intake_kg_s = fixed_intake_kg_s[row] if ventilating[row, t] > 0.0 else 0.0
            out.intake_min_kg_s[row, t] = out.intake_max_kg_s[row, t] = intake_kg_s
        has_intake = has_range or fixed_intake_kg_s[row] > 0.0
        out.outdoor_fraction[row] = 0.0 if has_intake else 1.0 - out.outdoor_fraction[row]


@formula
def _narrow_supply_range(low_c: Array, high_c: Array, max_change_k: Array) -> None:
    """Narrow each range to the feasible values. Raise `max_change_k` where there would be none."""
    handlers, steps = max_change_k.shape
    for handler in range(handlers):
        low, high, change = low_c[handler], high_c[handler], max_change_k[handler]
        for t in range(1, steps):
            change[t] = larger(change[t], larger(low[t] - high[t - 1], low[t - 1] - high[t]))
            low[t] = clip(low[t - 1] - change[t], low[t], high[t])
            high[t] = clip(high[t - 1] + change[t], low[t], high[t])
        for t in range(steps - 1, 0, -1):
            low[t - 1] = clip(low[t] - change[t], low[t - 1], high[t - 1])
            high[t - 1] = clip(high[t] + change[t], low[t - 1], high[t - 1])


@formula
def _derive_ventilation(
    out: Ventilation, boxes: Boxes, plant: Plant, uncorrected_kg_s: Array, total_min_flow: Array
) -> None:
    """Fill in `out`. Requirements are cut to minimum airflows, which equipment limits have cut."""
    handlers, steps = out.max_ratio.shape
    for handler in range(handlers):
        total, max_share = out.uncorrected_kg_s[handler], out.saturation_ratio[handler]
        for zone in plant.member[plant.first_member[handler] : plant.first_member[handler + 1]]:
            for t in range(steps):
                required = smaller(out.required_kg_s[zone, t], boxes.min_flow_kg_s[zone, t])
                max_flow = boxes.max_flow_kg_s[zone]
                if len(boxes.held_flow_kg_s):
                    max_flow = smaller(boxes.held_flow_kg_s[zone, t], max_flow)
                out.required_kg_s[zone, t], out.max_flow_kg_s[zone, t] = required, max_flow
                total[t] += required
                max_share[t] = larger(max_share[t], required / larger(max_flow, 1e-12))
        for t in range(steps):
            out.saturation_ratio[handler, t] = 1.0 / larger(max_share[t], 1e-6)
            # Up to this ratio, the zones' minimum airflows fit the air handler.
            spare_kg_s = larger(plant.max_flow_kg_s[handler] - total_min_flow[handler, t], 0.0)
            max_ratio = 1.0 + spare_kg_s / larger(total[t], 1e-6)
            if len(uncorrected_kg_s) and total[t] > 0.0:
                out.uncorrected_kg_s[handler, t] = uncorrected_kg_s[handler, t]
            if plant.intake_max_kg_s[handler, t] < out.uncorrected_kg_s[handler, t]:
                max_ratio = smaller(max_ratio, SIMPLIFIED_FLOW_RATIO)
            out.max_ratio[handler, t] = max_ratio


@formula
def _narrow_drift_band(drift: Drift, boxes: Boxes, limited: Array, start_temp_c: Array) -> None:
    """Fill in `drift`, with the band that the start and other steps' bands allow."""
    zones, steps = drift.max_lag.shape
    for zone in range(zones):
        low, high, max_lag = drift.low_c[zone], drift.high_c[zone], drift.max_lag[zone]
        for t in range(steps):
            low[t], high[t] = boxes.comfort_min_c[zone, t], boxes.comfort_max_c[zone, t]
        start_c, count = clip(start_temp_c[zone], low[0], high[0]), 0
        for t in range(steps):
            is_limited = not len(limited) or limited[zone, t] > 0.0
            count = min(count + 1, len(drift.limits_k)) if is_limited else 0
            max_lag[t] = min(count, t)
            floor_c, ceiling_c = -np.inf, np.inf
            if count > t:
                floor_c, ceiling_c = start_c - drift.limits_k[t], start_c + drift.limits_k[t]
            for lag in range(1, max_lag[t] + 1):
                floor_c = larger(floor_c, low[t - lag] - drift.limits_k[lag - 1])
                ceiling_c = smaller(ceiling_c, high[t - lag] + drift.limits_k[lag - 1])
            low[t] = clip(floor_c, low[t], high[t])
            high[t] = clip(ceiling_c, low[t], high[t])
        for t in range(steps - 1, 0, -1):
            for lag in range(1, max_lag[t] + 1):
                first, limit_k = t - lag, drift.limits_k[lag - 1]
                low[first] = clip(low[t] - limit_k, low[first], high[first])
                high[first] = clip(high[t] + limit_k, low[first], high[first])


@formula
def _compute_overload_price(fields: Any) -> float:
    """Return twice the most discomfort that a kWh of heat can prevent."""
    seconds, price = 3600 * fields.step_h * len(fields.outdoor_temp_c), 0.0
    for zone in range(len(fields.zones_handler)):
        capacity = fields.zones_air_capacity_kj_k[zone] + fields.zones_mass_capacity_kj_k[zone]
        conductance = fields.zones_outdoor_conductance_kw_k[zone] + capacity / seconds
        price = larger(price, 2 * fields.zones_discomfort_price_per_kh[zone] / conductance)
    return price
