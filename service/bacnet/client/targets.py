"""Target values from a poll, their safe ranges, and rounding to a controller's resolution."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from service.bacnet.api_client import PollResponse
from service.bacnet.client.points_file import (
    COOLING,
    FLAG,
    FLOORS,
    HEATING,
    SUPPLY,
    PointBinding,
)
from service.bacnet.points import Point

GAP_K = 1.0  # Between a box's two setpoints, unless the service's own gap is smaller.
_SAFE_GAP_K = 0.5  # From the band's far edge, to which the other setpoint may return.
TOLERANCE = 1e-3  # K, or a fraction of a step
_PLANNED_ONLY = ("flow_kg_s", "reheat_kw")  # In fallback these would only ventilate.
_STEPS = (0.1, 0.5, 1.0, 5.0, 10.0)  # Resolutions to try, in the object's unit.


@dataclass(frozen=True)
class Tolerances:
    """In SI."""

    min_change: float = 0.5  # A smaller change of target is not written.
    max_read_back_error: float = 0.0
    max_step: float = 0.0


TOLERANCES = {
    "degC": Tolerances(0.05, 0.3, 1.0),
    "kg/s": Tolerances(0.002, 0.01, 0.02),
    "Pa": Tolerances(2.0, 13.0, 25.0),
    "kW": Tolerances(0.02, 0.1, 1.0),
}


@dataclass(frozen=True)
class Target:
    """In SI. Values from `safe_min` to `safe_max` may be held indefinitely in an occupied zone.

    By default that range is empty.
    """

    value: float
    safe_min: float = math.inf
    safe_max: float = -math.inf

    def is_safe(self, value: float) -> bool:
        margin = abs(value) * 1e-5  # for single precision and unit conversion
        return self.safe_min - margin <= value <= self.safe_max + margin


type Targets = Mapping[PointBinding, Target]


def get_tolerances(binding: PointBinding) -> Tolerances:
    return TOLERANCES.get(binding.si_unit, Tolerances())


def extract_targets(
    response: PollResponse, bindings: Sequence[PointBinding]
) -> dict[PointBinding, Target]:
    """Raise CallError if `response` has no valid value for a zone that it lists."""
    targets = {}
    for binding in bindings:
        if binding.group is None or binding.part not in getattr(response, binding.group):
            continue
        kind = "binary-value" if binding.si_unit == FLAG else "analog-value"
        name = f"{binding.part}.{binding.field}"
        value = response.get_value(
            Point(name, 0, binding.field, binding.group, binding.part, object_type=kind)
        )
        is_left_to_bms = (binding.field == "run" and not value) or (
            binding.field in _PLANNED_ONLY and response.mode == "fallback"
        )
        if value is not None and not is_left_to_bms:
            limits = response.occupied_limits.get(binding.group, {}).get(binding.part, {})
            targets[binding] = build_target(binding, value, limits)
    return targets


def build_target(binding: PointBinding, value: float, limits: Mapping[str, float]) -> Target:
    """`limits` is the zone's or air handler's entry in the poll's `occupied_limits`."""
    if binding.si_unit == FLAG:
        return Target(value, 1, 1)
    if binding.field in (HEATING, COOLING) and limits.keys() >= {HEATING, COOLING}:
        low_c, high_c = limits[HEATING], limits[COOLING]
        gap_k = min(_SAFE_GAP_K, high_c - low_c)
        if binding.field == HEATING:
            return Target(value, low_c, high_c - gap_k)
        return Target(value, low_c + gap_k, high_c)
    if binding.field in FLOORS and binding.field in limits:
        return Target(value, limits[binding.field], math.inf)
    if binding.field == SUPPLY and SUPPLY in limits:  # Warmer air may not carry the peak load.
        return Target(value, -math.inf, limits[SUPPLY])
    return Target(value)


def round_to_step(value: float, step: float, direction: int) -> float:
    """Round up if `direction` is 1, or down if it is -1. A `step` of 0 leaves `value` as it is."""
    if not step:
        return value
    step_count = direction * math.ceil(direction * value / step - TOLERANCE)
    return float(f"{step_count * step:.6g}")


def find_coarser_step(value: float, step: float, max_step: float) -> float | None:
    """Return the finest resolution above `step` that `value` is not a multiple of, if any."""
    for candidate in _STEPS:
        is_multiple = round_to_step(value, candidate, 1) == round_to_step(value, candidate, -1)
        if step < candidate <= max_step + TOLERANCE and not is_multiple:
            return candidate
    return None
