"""Converts between a BACnet object's value, in its unit or states, and a field's SI value."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from building_models.units import FRACTION, Unit
from service.bacnet.client.points_file import FLAG, HEARTBEAT, PointBinding, find_unit
from service.imports.formats.headers import normalize_header

METADATA_PROPERTIES = {
    "analog": ("units",),
    "binary": ("inactive-text", "active-text"),
    "multi-state": ("state-text",),
}
# State texts that mean (true, false). A write uses the first that the object has.
_OCCUPIED = ("occupied", "occ", "comfort", "day"), ("unoccupied", "unocc", "vacant", "night")
_ON = ("on", "run", "running", "start", "active", "true", "yes", "enabled", "enable")
_OFF = ("off", "stop", "stopped", "inactive", "false", "no", "disabled", "disable")
_READ_ONLY_STATES = ("bypass", "override", "temporarilyoccupied"), ("standby", "setback", "economy")
_UNITLESS = Unit("none")
_SINGLE_UNIT_QUANTITIES = ("people", "%", "ppm")


class UnusableError(Exception):
    """The object's unit or states cannot be determined."""


@dataclass(frozen=True)
class Scale:
    """An object's conversion. A write uses the first of `true_states` or `false_states`."""

    unit: Unit = _UNITLESS
    true_states: tuple[int, ...] = ()
    false_states: tuple[int, ...] = ()
    is_flag: bool = False
    is_confirmed: bool = True  # The device reports the same unit, or the file forces it.
    unit_warning: str = ""
    resolution: float = 0.0  # The object's own `resolution` property, in its unit; 0 if none.

    def to_si(self, value: object) -> float | None:
        if not isinstance(value, int | float) or not abs(value) < 1e9:
            return None
        if self.true_states:
            is_known = value in self.true_states + self.false_states
            return self.unit.scale * (value in self.true_states) if is_known else None
        return float(value > 0) if self.is_flag else self.unit.scale_to_si(value)

    def from_si(self, value: float) -> float:
        if self.true_states:
            return (self.true_states if value else self.false_states)[0]
        return float(f"{self.unit.scale_from_si(value):.6g}")  # Single precision has 6 digits.


def is_close(first: float | None, second: float | None) -> bool:
    """Return whether the values are equal to single precision, or are both None."""
    if first is None or second is None:
        return first is second
    return math.isclose(first, second, rel_tol=1e-6, abs_tol=1e-9)


def build_scale(binding: PointBinding, properties: Mapping[str, Any]) -> Scale:
    """`properties` has those of METADATA_PROPERTIES that the object supports."""
    if binding.field == HEARTBEAT:
        return Scale()
    if binding.kind != "analog":
        return _build_state_scale(binding, properties)
    if binding.si_unit == FLAG:
        return Scale(is_flag=True)
    reported_name = str(properties.get("units", "no-units"))
    reported_unit = find_unit(reported_name, binding.si_unit)
    unit = binding.unit or reported_unit
    if unit is None:
        if binding.si_unit in _SINGLE_UNIT_QUANTITIES and reported_name == "no-units":
            return Scale()
        raise UnusableError(f"Its unit is {reported_name}. Give `unit` in line {binding.line}.")
    is_consistent = reported_unit is not None and (reported_unit.scale, reported_unit.zero) == (
        unit.scale,
        unit.zero,
    )
    if is_consistent or binding.unit_is_forced:
        return Scale(unit)
    warning = (
        f"The device gives its unit as {reported_name}, but line {binding.line} has "
        f"{unit.name}. Correct the line, or write `{unit.name}!` if the device is wrong."
    )
    return Scale(unit, is_confirmed=False, unit_warning=warning * (reported_name != "no-units"))


def _build_state_scale(binding: PointBinding, properties: Mapping[str, Any]) -> Scale:
    if binding.kind == "binary":
        texts = {0: properties.get("inactive-text"), 1: properties.get("active-text")}
    else:
        texts = dict(enumerate(properties.get("state-text", ()), 1))
    states = {
        re.sub(" |mode$", "", normalize_header(text)): state
        for state, text in texts.items()
        if isinstance(text, str)
    }
    true_words: tuple[str, ...] = _ON
    false_words: tuple[str, ...] = _OFF
    if binding.field == "occupied":
        true_words = _OCCUPIED[0] + _ON + (() if binding.writes else _READ_ONLY_STATES[0])
        false_words = _OCCUPIED[1] + _OFF + (() if binding.writes else _READ_ONLY_STATES[1])
    true_states = binding.true_states or tuple(
        states[w] for w in true_words if w in states and states[w] not in binding.false_states
    )
    false_states = binding.false_states or tuple(
        states[w] for w in false_words if w in states and states[w] not in true_states
    )
    if binding.kind == "binary":
        true_states = true_states or ((0,) if false_states == (1,) else (1,))
        false_states = (1 - true_states[0],)
    elif binding.true_states and not binding.false_states and not binding.writes:
        false_states = tuple(state for state in range(1, 257) if state not in true_states)
    if not true_states or not (false_states or binding.field == "run"):
        raise UnusableError(
            f"Its states' names do not say which is {binding.field}. Give `true_states` and "
            f"`false_states` in line {binding.line}."
        )
    return Scale(FRACTION if binding.si_unit == "%" else _UNITLESS, true_states, false_states)
