"""Selects the values that are safe to write to one controller's points.

A move that narrows a box's band is limited by what its other setpoint has been read to be. Without
a verified watchdog, only values inside a target's safe range are selected.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Literal

from building_models.documents.measurement import READING_FIELDS
from service.bacnet.client.controller import Controller
from service.bacnet.client.holds import OTHER_SETPOINT, OUTWARDS, HoldTracker, WriteOptions
from service.bacnet.client.point_state import (
    Phase,
    PointState,
    Watchdog,
    WatchdogPhase,
)
from service.bacnet.client.points_file import (
    COOLING,
    FLOORS,
    HEARTBEAT,
    HEATING,
    SUPPLY,
    PointBinding,
)
from service.bacnet.client.scales import Scale
from service.bacnet.client.state_file import Hold, StateFile
from service.bacnet.client.targets import (
    GAP_K,
    TOLERANCE,
    Target,
    Targets,
    get_tolerances,
    round_to_step,
)

_SETPOINT_RANGE_C = (7.0, 40.0)

# From best to worst.
type HeartbeatStatus = Literal["verified", "unverified", "failed", "missing"]
type Values = Mapping[PointState, float]


class ValueSelector(HoldTracker):
    """Selects values from the targets and the points' last statuses. It sends no requests."""

    def __init__(
        self,
        controller: Controller,
        write_options: WriteOptions,
        state: StateFile,
        holds: Collection[Hold],
    ) -> None:
        super().__init__(controller, write_options, state, holds)
        self._heartbeats = [
            self._listed[binding] for binding in self.bindings if binding.field == HEARTBEAT
        ]
        self.watchdog = Watchdog()
        self._sensed_setpoints: dict[PointBinding, float] = {}
        self._setpoint_bindings: dict[tuple[str, str], list[PointBinding]] = {}
        for binding in sorted(controller.bindings, key=lambda binding: not binding.writes):
            bindings = self._setpoint_bindings.setdefault((binding.zone, binding.field), [])
            if binding.field in OUTWARDS and (binding.writes or not bindings):
                bindings.append(binding)

    @property
    def heartbeat_status(self) -> HeartbeatStatus:
        if not self._heartbeats:
            return "missing"
        if self.watchdog.phase is WatchdogPhase.FAILED or not self._is_beating():
            return "failed"
        return "verified" if self.watchdog.phase is WatchdogPhase.VERIFIED else "unverified"

    def has_changes(self, targets: Targets) -> bool:
        current = {binding: point.target for binding, point in self._listed.items() if point.target}
        return self._debounce_targets(targets) != current

    def _is_beating(self) -> bool:
        return not any(
            point.problems or point.binding in self._controller.mismatches
            for point in self._heartbeats
        )

    def _debounce_targets(self, targets: Targets) -> dict[PointBinding, Target]:
        """Ignore small changes. A pair of setpoints moves together, to keep its gap."""

        def is_changed(binding: PointBinding, new: Target) -> bool:
            old = self._listed[binding].target
            return (
                old is None
                or abs(new.value - old.value) >= get_tolerances(binding).min_change
                or replace(new, value=old.value) != old
                or new.is_safe(new.value) != new.is_safe(old.value)
            )

        changed = {binding for binding, target in targets.items() if is_changed(binding, target)}
        changed.update([partner for binding in changed for partner in self._get_partners(binding)])
        return {
            binding: target if binding in changed else self._listed[binding].target or target
            for binding, target in targets.items()
        }

    def _select_values(self) -> dict[PointState, float]:
        """Return the SI value, at the point's resolution, of each point that may be written."""
        blocked_objects = {
            point.object for point in self._points if point.hold and not point.binding
        }
        values = {}
        for binding, point in self._listed.items():
            if point.target is None or binding in self._controller.mismatches:
                continue
            if point.status.has_no_array and point.is_changed_externally:
                self._state.remove_holds([point.hold] if point.hold else [])
                point.mark_yielded()  # With no priorities, this is how a person overrides.
            if detail := self._find_write_blocker(binding) or (
                point.rejection and point.rejection.detail
            ):
                point.problems["refused"] = detail
            elif point.phase is Phase.YIELDED:
                point.problems["outranked"] = "Something else has changed it, so it is left alone."
            elif point.phase is not Phase.SUSPECTED and point.object not in blocked_objects:
                value = self._choose_value(binding, point.target)
                if value is not None:
                    values[point] = value
        self._restore_gaps(values)
        for point in list(values):
            limited = self._limit_by_partners(point, values, ())
            if limited is None:
                detail = "It is left to the BMS, since it might cross the box's other setpoint."
                point.problems["refused"] = detail
            if limited is None or not self._is_allowed(point, values[point]):
                del values[point]
        return values

    def _choose_value(self, binding: PointBinding, target: Target) -> float | None:
        """Return the target rounded into the band, a safe value to test with, or None."""
        point = self._listed[binding]
        direction = -1 if binding.field in (COOLING, SUPPLY) else 1
        value = self._round_value(binding, target.value, direction)
        if self._is_allowed(point, value):
            return value
        if self.heartbeat_status != "unverified" or point.status.has_no_array:
            return None
        safe = self._get_safe_range(binding, target)
        value = safe.safe_max if direction < 0 else safe.safe_min
        return self._round_value(binding, value, direction) if math.isfinite(value) else None

    def _is_allowed(self, point: PointState, value: float) -> bool:
        assert point.binding is not None
        assert point.target is not None
        status = self.heartbeat_status
        is_verified = status == "verified" or (self.is_dry_run and status == "unverified")
        if is_verified and not point.status.has_no_array:
            return True
        return self._get_safe_range(point.binding, point.target).is_safe(value)

    def _get_safe_range(self, binding: PointBinding, target: Target) -> Target:
        """Raise the safe range of one of FLOORS to the controller's own value, if it is known."""
        if binding.field not in FLOORS:
            return target
        point, scale = self._listed[binding], self._controller.scales[binding]
        default = point.status.default
        if default is None:
            default = point.hold.before if point.hold else point.status.value
        own_values = (default, point.status.get_lower_value(self._options.priority))
        safe_min = max(target.safe_min, *(scale.to_si(value) or 0 for value in own_values))
        return replace(target, safe_min=safe_min if safe_min > 0 else math.inf)

    def _get_step(self, binding: PointBinding) -> float:
        """Return the resolution to write at. A stated one that is implausibly coarse is ignored."""
        scale = self._controller.scales[binding]
        is_plausible = scale.resolution * scale.unit.scale <= get_tolerances(binding).max_step
        return max(self._listed[binding].step, scale.resolution * is_plausible)

    def _round_value(self, binding: PointBinding, value: float, direction: int) -> float:
        scale, step = self._controller.scales[binding], self._get_step(binding)
        if not step:
            return value
        return scale.unit.scale_to_si(round_to_step(scale.from_si(value), step, direction))

    def _restore_gaps(self, values: dict[PointState, float]) -> None:
        """Where rounding has closed a pair's gap, move one setpoint back out.

        Prefer the move that stays in the safe range, and then the one nearest its target.
        """
        for binding in (binding for binding in self.bindings if binding.field == HEATING):
            for partner_binding in self._get_partners(binding):
                pair = [self._listed.get(binding), self._listed.get(partner_binding)]
                targets = {p: p.target for p in pair if p and p.target and p in values}
                if len(targets) < 2:
                    continue
                heating, cooling = targets
                gap_k = min(GAP_K, targets[cooling].value - targets[heating].value)
                if values[cooling] - values[heating] >= gap_k - TOLERANCE:
                    continue
                moves = {
                    heating: self._round_value(binding, values[cooling] - gap_k, -1),
                    cooling: self._round_value(partner_binding, values[heating] + gap_k, 1),
                }
                costs = {
                    point: (not targets[point].is_safe(value), abs(value - targets[point].value))
                    for point, value in moves.items()
                }
                point = min(costs, key=costs.__getitem__)
                values[point] = moves[point]

    def _limit_by_partners(
        self, point: PointState, values: Values, pending: Collection[PointState]
    ) -> float | None:
        """Return the value nearest `values[point]` that keeps clear of the other setpoint.

        Partners in `pending` have yet to move, and set no limit. None means no value is safe.
        """
        binding, value = point.binding, values[point]
        assert binding is not None
        outwards, limited = OUTWARDS.get(binding.field, 0), value
        for partner_binding in self._get_partners(binding):
            partner = self._listed.get(partner_binding)
            if partner in pending:
                continue
            partner_value = values.get(partner, math.inf) if partner else math.inf
            gap_k = min(GAP_K, abs(partner_value - value))
            temps_c = self._get_possible_temps(partner_binding)
            if not temps_c and self._get_outward_move_k(point, value) < -self._get_slack_k(point):
                return None
            for temp_c in temps_c:
                bound_c = temp_c + outwards * gap_k
                if outwards * (bound_c - limited) > self._get_slack_k(partner):
                    limited = self._round_value(binding, bound_c, outwards)
        is_in_range = _SETPOINT_RANGE_C[0] <= limited <= _SETPOINT_RANGE_C[1]
        return limited if limited == value or is_in_range else None

    def _get_partners(self, binding: PointBinding) -> list[PointBinding]:
        """Return the rows that write the box's other setpoint, or else the one that reads it."""
        return self._setpoint_bindings.get(
            (binding.zone, OTHER_SETPOINT.get(binding.field, "")), []
        )

    def _get_possible_temps(self, binding: PointBinding) -> list[float]:
        """Return a setpoint's present value, its slot's value, and writes that may yet apply."""
        if not binding.writes:
            return [self._sensed_setpoints[binding]] if binding in self._sensed_setpoints else []
        point, scale = self._listed[binding], self._controller.scales.get(binding)
        if scale is None or (not scale.is_confirmed and self._is_implausible(binding)):
            return []
        values = [point.status.value, point.status.get_slot(self._options.priority)]
        if point.phase is Phase.SENT:
            values.append(point.written)
        return [temp_c for temp_c in map(scale.to_si, values) if temp_c is not None]

    def _get_slack_k(self, point: PointState | None) -> float:
        """Return the tolerance, plus the controller's own rounding of the held value."""
        if point is None or point.written is None or point.read_back is None:
            return TOLERANCE
        scale = self._controller.scales.get(point.binding) if point.binding else None
        if scale is None or self._is_outranked(point):
            return TOLERANCE
        return TOLERANCE + abs(point.written - point.read_back) * scale.unit.scale

    def _get_outward_move_k(self, point: PointState, value: float) -> float:
        assert point.binding is not None
        present = self._get_scale(point).to_si(point.status.value)
        outwards = OUTWARDS.get(point.binding.field, 0)
        return -math.inf if present is None else outwards * (value - present)

    def _get_scale(self, point: PointState) -> Scale:
        assert point.binding is not None
        return self._controller.scales[point.binding]

    def _find_write_blocker(self, binding: PointBinding) -> str:
        status, scale = self._listed[binding].status, self._controller.scales.get(binding)
        if scale is None:
            return self._controller.unusable.get(binding, "Its unit is not known.")
        if status.has_no_array:
            if not self._options.allow_no_priority_array and binding.field != HEARTBEAT:
                return (
                    "It has no priority array, so a write could not be released. Choose another "
                    "object, or give --allow-no-priority-array."
                )
        elif status.error:
            return f"Reading it gives {status.error}."
        if scale.is_confirmed:
            return ""
        # Fahrenheit and Celsius can be told apart by the value, and airflows cannot.
        if binding.si_unit != "degC" or not status.value:
            return scale.unit_warning
        if not self._is_implausible(binding):
            return ""
        return (
            scale.unit_warning
            or f"Its value of {status.value:g} does not fit line {binding.line}'s unit."
        )

    def _is_implausible(self, binding: PointBinding) -> bool:
        temp_c = self._controller.scales[binding].to_si(self._listed[binding].status.value)
        valid_range = READING_FIELDS[binding.field].valid_range
        return temp_c is None or not valid_range.low <= temp_c <= valid_range.high

    def _is_outranked(self, point: PointState) -> bool:
        flags = point.status.flags
        return bool(
            point.status.find_higher_priority(self._options.priority)
            or (flags and flags.overridden)
        )

    def _report_outranked(self, point: PointState) -> None:
        if priority := point.status.find_higher_priority(self._options.priority):
            point.problems["outranked"] = f"Priority {priority} holds it."
        elif self._is_outranked(point):
            point.problems["outranked"] = "It is overridden at the controller."
