"""Cold and warm starts of the iterate."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from solver.compiled import allocate_aligned, clip, formula, kernel, step
from solver.planning.blocks import Allocator, Block, Layout, unpack_block
from solver.planning.derivation import BuiltModel
from solver.planning.dynamics import compute_required_heat
from solver.planning.iterate import (
    BoilerState,
    DriftState,
    Factors,
    HandlerState,
    Iterate,
    PeakState,
    Smoothing,
    Split,
    Tuning,
)
from solver.planning.model import Model
from solver.planning.prices import fill_smoothings
from solver.planning.pricing import Trajectory
from solver.planning.problem import Array
from solver.planning.result import WarmStart
from solver.planning.validation import CACHED_LAYOUTS

MAX_WEATHER_CHANGE_K = 3.0
FLOAT32_EPSILON = 2.0**-23


class _IterateLayout(NamedTuple):
    layout: Layout[Iterate]
    size: int
    required: dict[str, Any]  # these two: the slots that a warm start holds, by its keys
    optional: dict[str, Any]


def create_iterate(
    model: BuiltModel, start: Trajectory, warm_start: WarmStart | None, tuning: Tuning
) -> tuple[Block[Iterate], bool]:
    """Return the first iterate, and whether it is from `warm_start`, rather than from `start`."""
    layout, size, *_ = _build_iterate_layout(model.layout)
    state = layout.bind_memory(allocate_aligned(size))
    is_warm = warm_start is not None and _load_warm_start(model, state, warm_start)
    _complete_iterate(model.fields, model.planning, state, tuning, start, is_warm)
    return state, is_warm


@lru_cache(CACHED_LAYOUTS)
def _build_iterate_layout(model_layout: Layout[Model]) -> _IterateLayout:
    model, allocator = model_layout.slots, Allocator()
    (zones, steps), handlers = model.boxes.min_flow_kg_s.shape, len(model.plant.max_flow_kg_s)
    reserve_slot, lags = allocator.reserve_slot, len(model.drift.limits_k)
    drift_zones = zones if lags else 0

    def reserve_tuple(tuple_type: Any, *shape: int) -> Any:
        return tuple_type(*allocator.reserve_slots(len(tuple_type._fields), *shape))

    def reserve_smoothing(rows: int) -> Smoothing:
        per_row = reserve_slot(rows), reserve_slot(rows), reserve_slot(rows)
        return Smoothing(*per_row, reserve_slot(rows, steps), reserve_slot(steps))

    state = Iterate(
        temp=reserve_tuple(Split, zones, steps),
        heat=reserve_tuple(Split, zones, steps),
        flow=reserve_tuple(Split, zones, steps),
        reheat_kw=reserve_slot(zones, steps),
        factors=reserve_tuple(Factors, zones, steps),
        air=reserve_tuple(HandlerState, handlers, steps),
        peak=reserve_tuple(PeakState, steps)._replace(
            part_per_kwh=reserve_slot(*model.prices.applies.shape)
        ),
        flow_smoothing=reserve_smoothing(zones),
        supply_smoothing=reserve_smoothing(handlers),
        ventilation_price=reserve_slot(zones, steps),
        drift=DriftState(
            gradient=reserve_slot(zones, steps),
            reference_c=reserve_slot(drift_zones, steps),
            excursion_k=reserve_slot(drift_zones, steps),
            multiplier=reserve_slot(drift_zones, lags, steps),
            active_pairs=reserve_slot(drift_zones, lags * steps, 2, dtype=np.int64),
            active_count=reserve_slot(drift_zones, dtype=np.int64),
        ),
        boiler=reserve_tuple(BoilerState, steps),
    )
    warm_slots = _get_warm_start_arrays(state), _get_optional_arrays(model, state)
    return _IterateLayout(Layout(state), allocator.size, *warm_slots)


def get_box_trajectory(model: BuiltModel, state: Block[Iterate]) -> Trajectory:
    """Return views of the boxes' copy, which may violate the heat balance."""
    slots = _build_iterate_layout(model.layout).layout.slots
    series = slots.air.supply_temp_c, slots.flow.box, slots.reheat_kw, *[slots.temp.box] * 2
    return Trajectory(*map(state.get_view, series))


@formula
def _copy_series(source: Array, target: Array) -> None:
    for row in range(len(source)):
        for t in range(source.shape[1]):
            target[row, t] = source[row, t]


@formula
def _snap_to_limit(value: float, limit: float) -> float:
    """Undo float32 rounding, since the penalties depend on which limits are active."""
    return limit if abs(value - limit) <= FLOAT32_EPSILON * abs(limit) else value


@step
def _complete_zones(model: Model, state: Iterate) -> None:
    temp, heat, flow, drift = state.temp, state.heat, state.flow, model.drift
    zones, steps = temp.box.shape
    for zone in range(zones):
        for t in range(steps):
            temp_c = _snap_to_limit(temp.box[zone, t], drift.low_c[zone, t])
            temp_c = _snap_to_limit(temp_c, drift.high_c[zone, t])
            temp.box[zone, t] = temp.network[zone, t] = temp_c
        for t in range(steps):
            low, high = model.boxes.min_flow_kg_s[zone, t], model.boxes.max_flow_kg_s[zone]
            # Ventilation prices divide by the airflow, which must cover the requirement.
            flow_kg_s = clip(flow.box[zone, t], low, high)
            flow.box[zone, t] = _snap_to_limit(_snap_to_limit(flow_kg_s, low), high)
        for t in range(steps):
            temp.penalty[zone, t] = heat.penalty[zone, t] = flow.penalty[zone, t] = 1.0
    compute_required_heat(model.network, temp.network, heat.network)
    for zone in range(zones):
        for t in range(steps):
            heat.box[zone, t] = heat.network[zone, t]
        for t in range(steps if len(drift.limits_k) else 0):
            state.drift.reference_c[zone, t] = temp.box[zone, t]


@kernel
def _complete_iterate(
    fields: Block[Any],
    model_block: Block[Model],
    state_block: Block[Iterate],
    tuning: Tuning,
    start: Trajectory,
    is_warm: bool,
) -> None:
    """Derive the rest of `state` from what a start holds. Penalties are 1 until first adapted."""
    model, state = unpack_block(model_block), unpack_block(state_block)
    if not is_warm:
        _copy_series(start.temp_c, state.temp.box)
        _copy_series(start.flow_kg_s, state.flow.box)
        _copy_series(start.reheat_kw, state.reheat_kw)
        _copy_series(start.supply_temp_c, state.air.supply_temp_c)
    fill_smoothings(state.flow_smoothing, state.supply_smoothing, unpack_block(fields), tuning)
    _complete_zones(model, state)
    plant, prices, air, peak, boiler = (
        model.plant,
        model.prices,
        state.air,
        state.peak,
        state.boiler,
    )
    handlers, steps = air.flow_kg_s.shape
    for t in range(steps):
        for handler in range(handlers):
            cell = handler, t
            air.supply_temp_c[cell] = clip(
                air.supply_temp_c[cell], plant.supply_min_c[cell], plant.supply_max_c[cell]
            )
            air.intake_kg_s[cell] = plant.intake_min_kg_s[cell]
            air.flow_ratio[cell] = air.flow_ratio[cell] if air.flow_ratio[cell] > 0.0 else 1.0
            air.preheat_extrapolated[cell] = air.preheat_weight[cell]
            air.rate_extrapolated[cell] = air.rate_price[cell]
            air.coil_extrapolated[cell] = air.coil_adder_per_kwh[cell]
            air.preheat_gain[cell] = air.supply_sensitivity[cell] = 1.0
        # Only the parts' sum is kept, so the charges may differ. The first iteration splits it.
        is_charged = False
        for charge in range(len(prices.applies)):
            is_charged |= prices.applies[charge, t] > 0.0
        peak.adder_per_kwh[t] *= is_charged
        peak.cap_adder_per_kwh[t] *= prices.cap_kw[t] < np.inf and prices.over_cap_per_kwh > 0.0
        adder = prices.peak_weight[t] * (peak.adder_per_kwh[t] + peak.cap_adder_per_kwh[t])
        peak.price_per_kwh[t] = prices.electric_per_kwh[t] + adder
        boiler.price_per_kwh[t] = prices.gas_per_kwh[t] + boiler.adder_per_kwh[t]
        peak.step_size[t] = boiler.step_size[t] = np.inf
        peak.step_gain[t] = 1.0


def _get_warm_start_arrays(state: Iterate) -> dict[str, Array]:
    """Return the arrays that a warm start holds. The keys are a stored format."""
    return {
        "temp_c": state.temp.box,
        "flow_kg_s": state.flow.box,
        "reheat_kw": state.reheat_kw,
        "supply_temp_c": state.air.supply_temp_c,
        "preheat_weight": state.air.preheat_weight,
        "adder_per_kwh": state.peak.adder_per_kwh,
        "cap_adder_per_kwh": state.peak.cap_adder_per_kwh,
        "temp_price": state.temp.multiplier,
        "heat_price": state.heat.multiplier,
        "flow_price": state.flow.multiplier,
    }


def _get_optional_arrays(model: Model, state: Iterate) -> dict[str, Array]:
    """Return the arrays of the blocks that `model` uses. A warm start may lack any of them."""
    air, ventilation = state.air, model.ventilation
    arrays = {
        "flow_ratio": (air.flow_ratio, ventilation.required_kg_s),
        "handler_flow_price": (air.flow_price, ventilation.required_kg_s),
        "ventilation_price": (state.ventilation_price, ventilation.required_kg_s),
        "rate_price": (air.rate_price, model.plant.supply_max_change_k),
        "coil_adder_per_kwh": (air.coil_adder_per_kwh, model.capacities.cooling_kw),
        "boiler_adder_per_kwh": (state.boiler.adder_per_kwh, model.capacities.gas_kw),
    }
    return {name: values for name, (values, limits) in arrays.items() if len(limits)}


def to_warm_start(model: BuiltModel, state: Block[Iterate]) -> WarmStart:
    layout, _, required, optional = _build_iterate_layout(model.layout)
    arrays = {name: state.get_view(slot) for name, slot in (required | optional).items()}
    arrays["outdoor_temp_c"] = model.planning.get_view(model.layout.slots.plant.outdoor_temp_c)
    for name, split in zip(("temp", "heat", "flow"), layout.slots[:3], strict=True):
        arrays[f"{name}_price"] = arrays[f"{name}_price"] * state.get_view(split.penalty)
    return WarmStart({name: values.astype(np.float32) for name, values in arrays.items()})


def _load_warm_start(model: BuiltModel, state: Block[Iterate], warm_start: WarmStart) -> bool:
    """Load `warm_start` into `state` if compatible, and return whether it was.

    Its last step is repeated to fill the horizon.
    """
    (*_, required, optional), saved = _build_iterate_layout(model.layout), warm_start._arrays
    slots = {
        name: slot
        for name, slot in (required | optional).items()
        if name in saved and _is_compatible(saved[name], slot.shape)
    }
    outdoor_c = model.planning.get_view(model.layout.slots.plant.outdoor_temp_c)
    is_complete = slots.keys() >= required.keys()
    if not (is_complete and _is_weather_similar(saved.get("outdoor_temp_c"), outdoor_c)):
        return False
    for name, slot in slots.items():
        target, values = state.get_view(slot), saved[name][..., : len(outdoor_c)]
        target[..., : values.shape[-1]] = values
        if values.shape[-1] < len(outdoor_c):
            target[..., values.shape[-1] :] = values[..., -1:]
    return True


def _is_compatible(values: NDArray[np.float32], shape: tuple[int, ...]) -> bool:
    same_rows = values.ndim == len(shape) and values.shape[:-1] == shape[:-1]
    is_long_enough = same_rows and 2 * values.shape[-1] > shape[-1]
    return is_long_enough and math.isfinite(np.add.reduce(values, None))


def _is_weather_similar(before_c: NDArray[np.float32] | None, now_c: Array) -> bool:
    """Compare forecasts: other weather can leave a warm start in a worse local minimum."""
    if before_c is None or not _is_compatible(before_c, now_c.shape):
        return False
    shared = min(len(before_c), len(now_c))
    return bool(np.abs(before_c[:shared] - now_c[:shared]).mean() < MAX_WEATHER_CHANGE_K)
