"""Validate a `Problem`, and broadcast its fields to their full shapes in one buffer."""

import math
from collections import namedtuple
from collections.abc import Iterable, Sequence
from dataclasses import fields as get_dataclass_fields
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from solver.compiled import formula, kernel
from solver.planning.blocks import Allocator, Block, Layout, Slot, unpack_block
from solver.planning.problem import (
    Array,
    DemandCharge,
    Handlers,
    HandlerSeries,
    Indices,
    Problem,
    Tariff,
    Walls,
    Zones,
    ZoneSeries,
)

CACHED_LAYOUTS = 256  # problem shapes; a layout depends on nothing else
_MAX_FLOAT = float(np.finfo(np.float64).max)
_FINITE = (-_MAX_FLOAT, _MAX_FLOAT, "finite")
_NON_NEGATIVE = (0.0, _MAX_FLOAT, "finite and at least 0")
_POSITIVE = (1e-300, _MAX_FLOAT, "finite and above 0")
_SHARE = (0.0, 1.0, "between 0 and 1")
_LIMIT = (0.0, math.inf, "at least 0, or infinity for no limit")
_RANGES = {  # any other field must be at least zero
    "max_discharge_temp_c": (-_MAX_FLOAT, math.inf, "a temperature, or infinity for no limit"),
    **dict.fromkeys(("air_capacity_kj_k", "max_flow_kg_s", "cooling_cop", "step_h"), _POSITIVE),
    "peak_weight": _POSITIVE,
    **dict.fromkeys(("demand_share", "share"), _SHARE),
    **dict.fromkeys(
        ("applies", "drift_limited", "economizer_ventilates"), (0.0, 1.0, "true or false")
    ),
    **dict.fromkeys(("max_cooling_kw", "max_gas_kw"), _LIMIT),
    **dict.fromkeys(("supply_max_change_k", "drift_limits_k"), _LIMIT),
    "power_cap_kw": (-_MAX_FLOAT, math.inf, "a power, or infinity for no cap"),
    **dict.fromkeys(("fan_linear_share", "return_air_fraction", "economizing"), _SHARE),
    **dict.fromkeys(("start_temp_c", "start_mass_temp_c", "outdoor_temp_c"), _FINITE),
    **dict.fromkeys(("comfort_min_c", "comfort_max_c", "supply_min_c", "supply_max_c"), _FINITE),
    **dict.fromkeys(("gain_kw", "mass_gain_kw", "other_load_kw", "free_peak_kw"), _FINITE),
    **dict.fromkeys(("price_per_kwh", "gas_price_per_kwh", "supply_temp_c"), _FINITE),
    **dict.fromkeys(("flow_kg_s", "reheat_kw"), _FINITE),
}
_GROUPS: dict[str, type] = {
    "zones": Zones,
    "walls": Walls,
    "handlers": Handlers,
    "zone_series": ZoneSeries,
    "handler_series": HandlerSeries,
    "tariff": Tariff,
}
_GROUP_FIELDS = {
    f"{group}.{field.name}": field
    for group, group_type in _GROUPS.items()
    for field in get_dataclass_fields(group_type)
    if field.name != "demand_charges"
}
_NUMBERS = ("step_h", "calm", "demand_share", "economizer_ventilates")
_TARIFF_NUMBERS = ("demand_charge_per_kw", "peak_margin_kw", "over_cap_price_per_kwh")
_SERIES = ("outdoor_temp_c", "latent_kj_kg", "max_gas_kw")
_NAMES = (*_NUMBERS, *_SERIES, "drift_limits_k", *_GROUP_FIELDS)
_PREVIOUS_NAMES = ("previous.flow_kg_s", "previous.supply_temp_c")
_CHARGE_NAMES = tuple(field.name for field in get_dataclass_fields(DemandCharge))
_OPTIONAL_NAMES = {"max_gas_kw"} | {name for name, f in _GROUP_FIELDS.items() if f.default is None}
_get_field_values, _get_charge_values = attrgetter(*_NAMES), attrgetter(*_CHARGE_NAMES)
_RELATION_ERRORS = (  # in the order of `_find_invalid_relation`
    "tariff.billing_period must count up from 0",
    "zones.handler must hold whole numbers from 0 to {last_handler}",
    "walls.first_zone must hold whole numbers from 0 to {last_zone}",
    "walls.second_zone must hold whole numbers from 0 to {last_zone}",
    "walls must join two different zones",
    "zone_series.comfort_min_c must not be above zone_series.comfort_max_c",
    "handler_series.supply_min_c must not be above handler_series.supply_max_c",
    "handler_series.intake_min_kg_s must not be above intake_max_kg_s",
    "zones.max_discharge_temp_c must be above the supply temperature",
)

# Every field of a `Problem`, with "_" for ".". One that is None has no rows, and each field of the
# listed demand charges has a row for each charge.
Fields = cast(Any, namedtuple)(
    "Fields",
    [name.replace(".", "_") for name in (*_NAMES, *_PREVIOUS_NAMES)]
    + [f"charges_{name}" for name in _CHARGE_NAMES],
)


class ProblemError(ValueError):
    """The problem or the settings are invalid. The message names the field."""


class _Sizes(NamedTuple):
    steps: int
    zones: int
    handlers: int
    walls: int
    periods: int
    lags: int
    charges: int
    previous_steps: tuple[int, ...]  # of each field of `previous`; empty if that is None
    omitted: tuple[bool, ...]  # for each of `_NAMES`, whether it is None


class _FieldWriter:
    """Copies values to named slots, and checks each against the range for its name."""

    def __init__(self, slots: dict[str, Slot]) -> None:
        spans = [(slot.offset, slot.offset + math.prod(slot.shape)) for slot in slots.values()]
        shapes = [slot.shape for slot in slots.values()]
        self._entries = list(zip(slots, [slice(*span) for span in spans], shapes, strict=True))
        self._spans = np.array(spans, np.int64)
        self._ranges = np.array([(*_get_range(name)[:2], ".held_" in name) for name in slots])

    def write(self, memory: Array, values: Iterable[Any]) -> None:
        try:
            for (name, span, shape), value in zip(self._entries, values, strict=True):  # noqa: B007
                if len(shape) == 1 or type(value) is float:
                    memory[span] = value
                else:
                    memory[span].reshape(shape)[...] = value
        except (TypeError, ValueError) as error:
            message = f"{name} must be numbers that fit the shape {shape}: {error}"
            raise ProblemError(message) from None
        if (row := _find_invalid_span(memory, self._spans, self._ranges)) >= 0:
            name, span, _ = self._entries[row]
            field = memory[span]
            numbers = field[~np.isnan(field)] if ".held_" in name else field  # NaN: not held
            raise ProblemError(
                f"{name} must be {_get_range(name)[2]}, "
                f"but spans {numbers.min():g} to {numbers.max():g}"
            )


@kernel
def _find_invalid_span(values: Array, spans: Indices, ranges: Array) -> int:
    """Return the first span with a value outside its range, or -1.

    A row of `ranges` has the lowest value, the highest, and 1 if NaN is valid.
    """
    for row in range(len(spans)):
        part, low, high = values[spans[row, 0] : spans[row, 1]], ranges[row, 0], ranges[row, 1]
        outside_count = nan_count = 0
        for index in range(len(part)):
            outside_count += (part[index] < low) | (part[index] > high)
            nan_count += part[index] != part[index]
        if outside_count or (nan_count and not ranges[row, 2]):
            return row
    return -1


def _get_range(name: str) -> tuple[float, float, str]:
    return _RANGES.get(name.rpartition(".")[2], _NON_NEGATIVE)


def broadcast_field(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return a copy of `value` broadcast to `shape`, and check the range of the field `name`."""
    memory = np.empty(math.prod(shape))
    _FieldWriter({name: Slot(0, shape)}).write(memory, [value])
    return memory.reshape(shape)


class FieldLayout(Layout[Any]):
    """The slots of `Fields` for one problem shape. They take the first `size` items of a buffer."""

    def __init__(self, sizes: _Sizes) -> None:
        steps, zones, handlers, allocator = sizes.steps, sizes.zones, sizes.handlers, Allocator()
        shapes: dict[str, tuple[int, ...]] = {
            "zones": (zones,),
            "walls": (sizes.walls,),
            "handlers": (handlers,),
            "zone_series": (zones, steps),
            "handler_series": (handlers, steps),
            "drift_limits_k": (sizes.lags,),
            "tariff.free_peak_kw": (sizes.periods,),
            "tariff.expected_peak_kw": (sizes.periods,),
        } | dict.fromkeys([*_NUMBERS, *(f"tariff.{name}" for name in _TARIFF_NUMBERS)], ())
        slots, written = [], {}
        for name, is_none in zip(_NAMES, sizes.omitted, strict=True):
            shape = shapes.get(name, shapes.get(name.partition(".")[0], (steps,)))
            if is_none and name not in _OPTIONAL_NAMES:
                raise ProblemError(f"{name} must be {_get_range(name)[2]}, not None")
            slots.append(allocator.reserve_slot(*[0] * len(shape) if is_none else shape))
            if not is_none:
                written[name] = slots[-1]
        previous_steps = sizes.previous_steps or (0, 0)
        previous = list(map(allocator.reserve_slot, (zones, handlers), previous_steps, strict=True))
        written |= zip(_PREVIOUS_NAMES, previous if sizes.previous_steps else (), strict=False)
        charges = {
            name: allocator.reserve_slot(sizes.charges, *[steps] * (name == "applies"))
            for name in _CHARGE_NAMES
        }
        for row in range(sizes.charges):
            for name, slot in charges.items():
                offset = slot.offset + row * math.prod(slot.shape[1:])
                written[f"tariff.demand_charges[{row}].{name}"] = Slot(offset, slot.shape[1:])
        super().__init__(Fields(*slots, *previous, *charges.values()))
        self.size, self._sizes, self._writer = allocator.size, sizes, _FieldWriter(written)

    def fill(self, memory: Array, values: list[Any]) -> Block[Any]:
        """Validate the `values` of `list_fields`, copy them to `memory`, and return the block."""
        self._writer.write(memory, values)
        block, sizes = self.bind_memory(memory), self._sizes
        if (index := _find_invalid_relation(block)) < 0:
            return block
        if (row := index - len(_RELATION_ERRORS)) >= 0:
            message = f"tariff.demand_charges[{row}].applies must be true or false in each step"
            raise ProblemError(message)
        limits = {"last_handler": sizes.handlers - 1, "last_zone": sizes.zones - 1}
        raise ProblemError(_RELATION_ERRORS[index].format_map(limits))


_build_field_layout = lru_cache(CACHED_LAYOUTS)(FieldLayout)


def list_fields(problem: Problem) -> tuple[FieldLayout, list[Any]]:
    """Return the layout for the shape of `problem`, and its values that are not None."""
    steps, zones = np.size(problem.outdoor_temp_c), np.size(problem.zones.handler)
    handlers, walls = np.size(problem.handlers.max_flow_kg_s), np.size(problem.walls.first_zone)
    if not (steps and zones and handlers):
        raise ProblemError("a problem needs at least one step, one zone and one air handler")
    values, charges = _get_field_values(problem), problem.tariff.demand_charges
    if not isinstance(charges, (list, tuple, Sequence)):
        raise ProblemError("tariff.demand_charges must be a list or tuple of DemandCharge")
    plan = problem.previous
    previous = (plan.flow_kg_s, plan.supply_temp_c) if plan else ()
    sizes = _Sizes(
        steps,
        zones,
        handlers,
        walls,
        max(_count_periods(problem.tariff, steps), np.size(problem.tariff.free_peak_kw)),
        np.size(problem.drift_limits_k),
        len(charges),
        tuple([(steps, *np.shape(series))[-1] for series in previous]),
        tuple([value is None for value in values]),
    )
    given = [*[value for value in values if value is not None], *previous]
    for row, charge in enumerate(charges):
        if not isinstance(charge, DemandCharge):
            name, actual = f"tariff.demand_charges[{row}]", type(charge).__name__
            raise ProblemError(f"{name} must be a DemandCharge, not {actual}")
        given += _get_charge_values(charge)
    return _build_field_layout(sizes), given


def _count_periods(tariff: Tariff, steps: int) -> int:
    """Return 1 for an invalid `billing_period`, which `FieldLayout.fill` then reports."""
    try:
        last_period = float(np.asarray(tariff.billing_period).item(-1))
    except TypeError, ValueError, IndexError:
        return 1
    return int(last_period) + 1 if 0 <= last_period <= steps else 1


@formula
def _has_non_index(values: Array, size: int) -> bool:
    """Return whether one of the non-negative `values` is not a whole number below `size`."""
    count = 0
    for index in range(len(values)):
        count += values[index] >= size or values[index] != int(values[index])
    return count > 0


@formula
def _has_inverted_range(low: Array, high: Array) -> bool:
    """Return whether `low` is anywhere above `high`, which counts as 0 if it has no rows."""
    count = 0
    for row in range(len(low)):
        for t in range(low.shape[1]):
            count += low[row, t] > (high[row, t] if len(high) else 0.0)
    return count > 0


@kernel
def _find_invalid_relation(block: Block[Any]) -> int:
    """Return an index of `_RELATION_ERRORS`, their count plus a demand charge's index, or -1."""
    fields = unpack_block(block)
    period, supply_max_c = fields.tariff_billing_period, fields.handler_series_supply_max_c
    (handlers, steps), zones = supply_max_c.shape, len(fields.zones_handler)
    is_period_invalid, has_loop, is_discharge_invalid = period[steps - 1] > steps, False, False
    for t in range(1, steps):
        is_period_invalid |= period[t] < period[t - 1]
    for wall in range(len(fields.walls_first_zone)):
        has_loop |= fields.walls_first_zone[wall] == fields.walls_second_zone[wall]
    is_handler_invalid = _has_non_index(fields.zones_handler, handlers)
    for zone in range(0 if is_handler_invalid else zones):
        row, discharge_c = int(fields.zones_handler[zone]), fields.zones_max_discharge_temp_c[zone]
        for t in range(steps):
            is_discharge_invalid |= discharge_c <= supply_max_c[row, t]
    violations = (
        is_period_invalid,
        is_handler_invalid,
        _has_non_index(fields.walls_first_zone, zones),
        _has_non_index(fields.walls_second_zone, zones),
        has_loop,
        _has_inverted_range(fields.zone_series_comfort_min_c, fields.zone_series_comfort_max_c),
        _has_inverted_range(fields.handler_series_supply_min_c, supply_max_c),
        _has_inverted_range(
            fields.handler_series_intake_min_kg_s, fields.handler_series_intake_max_kg_s
        ),
        is_discharge_invalid,
    )
    for index in range(len(violations)):
        if violations[index]:
            return index
    for charge in range(len(fields.charges_applies)):
        if _has_non_index(fields.charges_applies[charge], 2):
            return len(violations) + charge
    return -1
