"""Writes one controller's points and its heartbeat.

A box's two setpoints never cross on the way, because moves that widen the band go first.
"""

import asyncio
import math
import sqlite3
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext

from service.bacnet.client.controller import Controller, Problem
from service.bacnet.client.holds import OUTWARDS, WriteOptions
from service.bacnet.client.point_state import (
    TEST_TIMEOUT_S,
    Phase,
    PointState,
    WatchdogPhase,
    WriteRejection,
)
from service.bacnet.client.scales import is_close
from service.bacnet.client.selection import Values, ValueSelector
from service.bacnet.client.state_file import NO_PRIORITY, Hold, StateFile, read_clock_s
from service.bacnet.client.targets import (
    TOLERANCE,
    Targets,
    find_coarser_step,
    get_tolerances,
)

RETRY_REJECTED_S = 300
_MAX_WRITE_PASSES = 8  # Enough to try each resolution, and then to release what is refused.
REPEAT_HEARTBEAT_S = 90  # Leaves time to verify the point on a slow trunk, within five minutes.
_HEARTBEAT_MODULUS = 100
_VALUE_ERRORS = ("value-out-of-range", "parameter-out-of-range", "invalid-data-type", "other")


class PointWriter(ValueSelector):
    """Writes the selected values, keeps the heartbeat, and handles rejected writes."""

    def __init__(
        self,
        controller: Controller,
        write_options: WriteOptions,
        state: StateFile,
        holds: Collection[Hold],
    ) -> None:
        super().__init__(controller, write_options, state, holds)
        self._program_change_count = 0
        self.repeat_heartbeat_at_s = math.inf
        self._heartbeat_lock = asyncio.Lock()  # A repeated beat must not follow a release.

    @property
    def problems(self) -> list[Problem]:
        return [
            Problem(kind, self._controller.device, detail, point.binding or point.hold)
            for point in self._points
            for kind, detail in point.problems.items()
        ]

    async def release_all(self) -> None:
        self.watchdog.cancel_test()
        for point in self._points:
            point.target, point.rejection = None, None
            point.problems.clear()
            if point.phase is Phase.YIELDED:
                point.mark_released()
        await self._release_points([point for point in self._points if point.hold])

    async def check_points(self) -> None:
        """Record what would prevent writing. Writes only to release a write applied late."""
        await self._refresh_statuses(self._points)
        for binding, point in self._listed.items():
            priority = self._options.priority
            if binding in self._controller.mismatches:
                continue
            if blocker := self._find_write_blocker(binding):
                point.problems["refused"] = blocker
            elif (
                point.status.slots
                and point.status.get_slot(priority) is not None
                and not point.hold
            ):
                point.problems["unreleased"] = (
                    f"Priority {priority} holds a value that is not on this client's record. "
                    "Clear it with --release, or choose a --priority that nothing else uses."
                )
        await self._release_points(
            [point for point in self._points if point.phase is Phase.SUSPECTED]
        )

    async def apply_targets(self, targets: Targets, is_active: Callable[[], bool]) -> None:
        """Write `targets` and release the other points. Stop early once `is_active` is false."""
        debounced = self._debounce_targets(targets)
        for point in self._points:
            point.problems.clear()
            point.target = debounced.get(point.binding) if point.binding else None
            is_same_target = point.target is None or (
                point.rejection and point.rejection.target_value == point.target.value
            )
            if point.rejection and not (
                is_same_target and read_clock_s() < point.rejection.retry_s
            ):
                point.rejection = None
        await self._refresh_statuses(self._points, "status-flags")
        partners = {partner for binding in self.bindings for partner in self._get_partners(binding)}
        self._sensed_setpoints = await self._controller.read_values(partners - self._listed.keys())
        await self._send_heartbeats(is_active)
        ignored_writes: set[PointState] = set()
        for _ in range(_MAX_WRITE_PASSES):
            values = self._select_values()
            if await self._release_unselected(values):
                values = self._select_values()
            if await self._write_values(values, ignored_writes, is_active) or not is_active():
                break
        for point in values:
            self._report_outranked(point)

    # The heartbeat

    async def repeat_heartbeat(self, is_active: Callable[[], bool]) -> None:
        """Send a beat during a cycle, which on a slow trunk can outlast the watchdog's timeout."""

        def can_beat(point: PointState) -> bool:
            return (
                point.phase in (Phase.SENT, Phase.HELD)
                and self.watchdog.phase in (WatchdogPhase.ARMING, WatchdogPhase.VERIFIED)
                and point.binding not in self._controller.mismatches
                and is_active()
            )

        async with self._heartbeat_lock:
            if read_clock_s() < self.repeat_heartbeat_at_s:
                return
            self.repeat_heartbeat_at_s = read_clock_s() + REPEAT_HEARTBEAT_S
            for point in filter(can_beat, self._heartbeats):
                assert point.binding is not None
                if await self._controller.has_identity(point.binding) and can_beat(point):
                    await self._send_writes({point: _get_next_beat(point)}, is_active)

    async def _release_points(self, points: Sequence[PointState]) -> None:
        has_heartbeat = any(point in self._heartbeats for point in points)
        async with self._heartbeat_lock if has_heartbeat else nullcontext():
            await super()._release_points(points)

    async def _send_heartbeats(self, is_active: Callable[[], bool]) -> None:
        """Advance the watchdog test, then change each heartbeat point unless a test pauses it."""
        if not self._heartbeats:
            return
        if self._program_change_count != self._controller.program_change_count:
            self._program_change_count = self._controller.program_change_count
            self.watchdog.reset()
        held = [point for point in self._points if point.phase is Phase.HELD and point.status.slots]
        probes = [point for point in held if point not in self._heartbeats] or held
        lost_objects = {point.object for point in probes if point.is_lost}
        read_s = min(point.read_s for point in self._heartbeats)
        self.watchdog.update({point.object for point in probes}, lost_objects, read_s)
        if self.watchdog.phase is not WatchdogPhase.TESTING:
            await self._controller.verify_objects(point.object for point in self._heartbeats)
        beating = []
        for point in self._heartbeats:
            assert point.binding is not None
            if point.binding in self._controller.mismatches or point.phase is Phase.SUSPECTED:
                continue
            self._report_outranked(point)
            if detail := self._find_write_blocker(point.binding):
                point.problems["refused"] = detail
            elif self.watchdog.phase is not WatchdogPhase.TESTING:
                beating.append(point)
        async with self._heartbeat_lock:
            # An acknowledgement suffices: a watchdog may reset the point before it is read back.
            beats = {point: _get_next_beat(point) for point in beating}
            errors = await self._send_writes(beats, is_active)
            self.repeat_heartbeat_at_s = read_clock_s() + REPEAT_HEARTBEAT_S if beats else math.inf
        for point, error in errors.items():
            if error:
                point.problems["refused"] = f"The write gives {error}."
        if not self._is_beating():
            self.watchdog.cancel_test()
        elif errors:
            self.watchdog.count_beat()
        if self.watchdog.phase is WatchdogPhase.FAILED:
            self._heartbeats[0].problems["refused"] = (
                f"The controller did not clear priority {self._options.priority} when the "
                f"heartbeat stopped for {TEST_TIMEOUT_S // 60} minutes. Check its watchdog program."
            )

    # Writing

    async def _write_values(
        self, values: Values, ignored_writes: set[PointState], is_active: Callable[[], bool]
    ) -> bool:
        """Return False if a result calls for the values to be selected again."""
        widening = [p for p in values if self._get_outward_move_k(p, values[p]) > TOLERANCE]
        narrowing = [point for point in values if point not in widening]
        movable = {point for point in values if not self._is_outranked(point)}
        for points, pending in ((widening, movable), (narrowing, set())):
            writes = {}
            for point in points:
                limited = self._limit_by_partners(point, values, pending)
                if limited is None:
                    continue
                if limited != values[point]:
                    point.problems["outranked"] = "It is held clear of the box's other setpoint."
                if not self._is_allowed(point, limited):
                    await self._release_points([point] if point.hold else [])
                elif self._needs_write(point, limited, is_limited=limited != values[point]):
                    writes[point] = self._get_scale(point).from_si(limited)
            if not writes:
                continue
            await self._controller.verify_objects(point.object for point in values)
            if any(point.binding not in self._controller.scales for point in values):
                return False
            if not await self._write_and_read_back(writes, ignored_writes, is_active):
                return False
        return True

    async def _write_and_read_back(
        self, writes: Values, ignored_writes: set[PointState], is_active: Callable[[], bool]
    ) -> bool:
        """Return whether every write was read back as it was sent."""
        previous = {point: point.status.get_slot(self._options.priority) for point in writes}
        errors = await self._send_writes(writes, is_active)

        def has_response(point: PointState) -> bool:
            is_applied = point.phase is Phase.HELD or not is_close(
                point.slot_value, previous[point]
            )
            return is_applied or bool(errors[point])

        await self._read_until(errors, lambda point: has_response(point) or not is_active())
        failed = [point for point in errors if point.phase is not Phase.HELD]
        for point in failed if is_active() else ():
            if has_response(point) or point in ignored_writes:
                self._handle_failed_write(point, writes[point], errors[point])
            else:
                # Retry once: a tripped watchdog may have cleared it.
                ignored_writes.add(point)
        return not failed

    def _needs_write(self, point: PointState, value: float, *, is_limited: bool) -> bool:
        scale = self._get_scale(point)
        raw_value = scale.from_si(value)
        if point.phase is Phase.HELD and point.written is not None:
            if is_close(point.slot_value, point.read_back):
                jitter = (
                    get_tolerances(point.binding).min_change / scale.unit.scale
                    if point.binding
                    else 0
                )
                return abs(raw_value - point.written) > jitter * is_limited
            if point.slot_value is not None:
                point.problems["outranked"] = "Something else writes to it at the same priority."
        elif point.hold and point.is_restored and is_close(point.slot_value, raw_value):
            point.start_write(point.hold, raw_value)  # An earlier process wrote the same value.
            point.mark_held()
            return False
        return True

    def _handle_failed_write(self, point: PointState, value: float, error: str) -> None:
        """Try a coarser resolution, accept a small rounding, or give up for RETRY_REJECTED_S."""
        assert point.binding is not None
        assert point.target is not None
        size, tolerances = self._get_scale(point).unit.scale, get_tolerances(point.binding)
        deviation = math.inf
        if not error and point.slot_value is not None:
            deviation = abs(point.slot_value - value) * size
        step = find_coarser_step(value, self._get_step(point.binding), tolerances.max_step / size)
        if deviation <= tolerances.min_change / 100 or (
            step is None and deviation <= tolerances.max_read_back_error
        ):
            point.mark_held()
        elif step is not None and (not error or error in _VALUE_ERRORS):
            point.step = step
        else:
            detail = f"The write gives {error}." if error else "The write does not read back."
            point.step = 0.0
            point.rejection = WriteRejection(
                point.target.value, read_clock_s() + RETRY_REJECTED_S, detail
            )
            point.problems["refused"] = detail
            if error and point.is_verified_released():
                self._drop_holds([point])

    async def _send_writes(
        self, writes: Values, is_active: Callable[[], bool]
    ) -> dict[PointState, str]:
        """Record and send `writes`. Return each sent write's error code, or "" if acknowledged."""
        holds = {}
        for point in writes:
            assert point.binding is not None
            priority = NO_PRIORITY if point.status.has_no_array else self._options.priority
            holds[point] = point.hold or self._build_hold(
                point.binding, priority, point.status.value
            )
        if not is_active():
            return {}
        try:
            self._state.add_holds([hold for point, hold in holds.items() if not point.hold])
        except sqlite3.Error as error:
            for point in writes:
                point.problems["refused"] = f"A write could not be put on record: {error}."
            return {}
        for point, value in writes.items():
            point.start_write(holds[point], value)
        return await self._send_requests(writes, is_active)

    async def _release_unselected(self, values: Values) -> bool:
        """Half a pair could cross the other half on release, so the two are released together."""
        held = {point: point.hold for point in self._points if point.hold}
        unselected = [
            point
            for point in held
            if point not in values
            and not (
                point in self._heartbeats
                and point.phase is not Phase.SUSPECTED
                and point.binding not in self._controller.mismatches
            )
        ]
        zones = {
            held[point].zone
            for point in unselected
            if held[point].field in OUTWARDS and point.phase is not Phase.STUCK
        }
        pairs = [p for p, hold in held.items() if hold.field in OUTWARDS and hold.zone in zones]
        await self._release_points(list(dict.fromkeys(unselected + pairs)))
        return bool(unselected)


def _get_next_beat(point: PointState) -> float:
    assert point.binding is not None
    last = point.status.value if point.written is None else point.written
    modulus = _HEARTBEAT_MODULUS if point.binding.kind == "analog" else 2
    lowest = 0 if point.binding.kind == "binary" else 1
    return float(lowest + (round(last or 0) - lowest + 1) % modulus)
