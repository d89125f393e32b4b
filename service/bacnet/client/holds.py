"""Tracks the points held at one controller: sends requests, reads back, and verifies releases."""

import asyncio
import sqlite3
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import batched

from service.bacnet.client import point_state
from service.bacnet.client.controller import Controller
from service.bacnet.client.point_state import Phase, PointState
from service.bacnet.client.points_file import COOLING, FLOORS, HEATING, PointBinding
from service.bacnet.client.scales import is_close
from service.bacnet.client.state_file import NO_PRIORITY, Hold, StateFile, read_clock_s
from service.bacnet.client.targets import TOLERANCE

_RELEASE_ATTEMPTS = 2
_BATCH_SIZE = 8
_FIRST_REREAD_DELAY_S = 0.1
OUTWARDS = {HEATING: -1, COOLING: 1}
OTHER_SETPOINT = {HEATING: COOLING, COOLING: HEATING}


@dataclass(frozen=True, kw_only=True)
class WriteOptions:
    priority: int
    allow_no_priority_array: bool = False
    # A dry run's substitute for each write: called with the hold, present value and new value.
    on_dry_run_write: Callable[[Hold, float | None, float | None], None] | None = None


class HoldTracker:
    """A point is in the state file from before its first write until its release is verified."""

    def __init__(
        self,
        controller: Controller,
        write_options: WriteOptions,
        state: StateFile,
        holds: Collection[Hold],
    ) -> None:
        self._controller, self._options, self._state = controller, write_options, state
        self.bindings = [binding for binding in controller.bindings if binding.writes]
        self._listed = {binding: PointState(binding.object, binding) for binding in self.bindings}
        self._points = list(self._listed.values())
        for hold in holds:
            self._find_or_add_point(hold).restore_hold(hold)

    @property
    def is_dry_run(self) -> bool:
        return self._options.on_dry_run_write is not None

    @property
    def holds(self) -> list[Hold]:
        return [point.hold for point in self._points if point.hold]

    def mark_all_suspected(self) -> None:
        """Treat any value at the client's priority in a listed point as the client's."""
        for binding, point in self._listed.items():
            if point.phase is Phase.RELEASED:
                point.mark_suspected(self._build_hold(binding, self._options.priority))

    async def _send_requests(
        self, writes: Mapping[PointState, float | None], is_active: Callable[[], bool]
    ) -> dict[PointState, str]:
        """Send `writes` one by one, or _BATCH_SIZE at once to a gateway with many points."""
        errors: dict[PointState, str] = {}
        for batch in batched(writes, _BATCH_SIZE if len(writes) > _BATCH_SIZE else 1, strict=False):
            if not is_active():
                break
            jobs = (self._send_one(point, writes[point]) for point in batch)
            outcomes = await asyncio.gather(*jobs, return_exceptions=True)
            for point, outcome in zip(batch, outcomes, strict=True):
                if isinstance(outcome, BaseException):
                    raise outcome
                errors[point] = outcome
        return errors

    async def _send_one(self, point: PointState, value: float | None) -> str:
        hold, status = point.hold, point.status
        assert hold is not None
        if self._options.on_dry_run_write:
            self._options.on_dry_run_write(hold, status.value, value)
            point.status = status.simulate_write(value, hold.priority)
            return ""
        if point.phase is Phase.RELEASING:
            return await self._controller.write_value(hold.object, value, hold.priority)
        started_s, error = read_clock_s(), None
        try:
            error = await self._controller.write_value(hold.object, value, hold.priority)
        finally:
            point.finish_write(started_s, has_response=error is not None)
        if error:
            point.mark_rejected()
        return error

    async def _refresh_statuses(self, points: Collection[PointState], *properties: str) -> None:
        """Read each point's status, and take the transitions that it shows."""
        requests = {}
        for point in points:
            has_floor = properties and point.binding and point.binding.field in FLOORS
            requests[point.object] = properties + (("relinquish-default",) if has_floor else ())
        read_s = read_clock_s()
        is_simulated = self.is_dry_run and not properties
        statuses = {} if is_simulated else await self._controller.read_statuses(requests)
        for point in points:
            old, status = point.status, statuses.get(point.object, point.status)
            point.status, point.read_s = status, read_s
            if not properties:
                point.status = replace(status, flags=old.flags, default=old.default)
            if point.phase is Phase.SENT:
                if point.written is not None and is_close(point.slot_value, point.written):
                    point.mark_held()
            elif point.phase is Phase.RELEASED and point.binding and status.slots:
                is_late = point.has_sent(status.get_slot(self._options.priority))
                if is_late and point.binding not in self._controller.mismatches:
                    point.mark_suspected(self._build_hold(point.binding, self._options.priority))
                    self._try_record_hold(point)

    async def _read_until(
        self, points: Collection[PointState], is_done: Callable[[PointState], bool]
    ) -> list[PointState]:
        """Reread with backoff for APPLY_TIMEOUT_S. Return the points that are not yet done."""
        pending, delay_s = list(points), _FIRST_REREAD_DELAY_S
        deadline_s = read_clock_s() + point_state.APPLY_TIMEOUT_S
        while pending:
            read_s = read_clock_s()
            await self._refresh_statuses(pending)
            pending = [point for point in pending if not is_done(point)]
            if not pending or read_s >= deadline_s:
                break
            await asyncio.sleep(min(delay_s, deadline_s - read_clock_s() + TOLERANCE))
            delay_s *= 2
        return pending

    async def _release_points(self, points: Sequence[PointState]) -> None:
        if not points:
            return
        await self._controller.verify_objects(point.object for point in points)
        points = await self._resolve_renumbering(points)
        await self._refresh_statuses(points, "status-flags", "relinquish-default")
        narrowing = [point for point in points if self._is_narrowed_by_release(point)]
        await self._send_releases([point for point in points if point not in narrowing])
        for point in list(narrowing):
            if self._is_crossed_by_release(point, deferred=narrowing):
                narrowing.remove(point)
                point.mark_stuck(
                    "It is kept, or it would cross the box's other setpoint, which is stuck."
                )
        await self._send_releases(narrowing)

    async def _resolve_renumbering(self, points: Sequence[PointState]) -> list[PointState]:
        """Return `points`, plus the new object of each whose name has moved to another number.

        The client's value may have stayed with the number or moved with the name, so both are
        suspected, and each is released only if its slot holds that value.
        """
        followed = list(points)
        for point in points:
            hold, name = point.hold, self._controller.names.get(point.object, "")
            assert hold is not None
            if not hold.name or self._controller.has_name(hold.object, hold.name):
                continue
            if new_object := await self._controller.find_object(hold.name):
                moved = PointState(new_object, None, recent_values=point.recent_values)
                moved.mark_suspected(replace(hold, object=new_object))
                self._points.append(moved)
                self._try_record_hold(moved)
                followed.append(moved)
            if hold.priority == NO_PRIORITY:  # Its old value belongs to the other object.
                self._drop_holds([point])
                followed.remove(point)
            else:
                point.mark_suspected(replace(hold, name=name))
        return followed

    def _get_own_value(self, point: PointState) -> float | None:
        """Return the value that a held point would take on release."""
        assert point.hold is not None
        value = point.status.get_lower_value(point.hold.priority) if point.status.slots else None
        return point.hold.before if value is None else value

    def _is_narrowed_by_release(self, point: PointState) -> bool:
        assert point.hold is not None
        outwards, own = OUTWARDS.get(point.hold.field, 0), self._get_own_value(point)
        if not outwards or point.slot_value is None:
            return False
        return own is None or outwards * (own - point.slot_value) < 0

    def _is_crossed_by_release(self, point: PointState, deferred: Collection[PointState]) -> bool:
        """Whether its own value lies beyond the other setpoint, which could not be released."""
        hold, own = point.hold, self._get_own_value(point)
        assert hold is not None
        return own is not None and any(
            OUTWARDS[hold.field] * (own - other.status.value) <= 0
            for other in self._points
            if other.phase is Phase.STUCK and other not in deferred
            if other.hold and other.status.value is not None
            if (other.hold.zone, other.hold.field) == (hold.zone, OTHER_SETPOINT[hold.field])
        )

    async def _send_releases(self, points: Sequence[PointState]) -> None:
        """A release is verified by an empty slot, read after every sent write has settled."""
        errors: dict[PointState, str] = {}

        def is_done(point: PointState) -> bool:
            is_refused = bool(errors.get(point)) and point.needs_release()
            return is_refused or point.is_verified_released()

        for _ in range(_RELEASE_ATTEMPTS):  # A late write may overtake the first release.
            self._drop_holds([point for point in points if point.is_verified_released()])
            points = [point for point in points if point.hold]
            releases = {}
            for point in points:
                assert point.hold is not None
                has_array = point.hold.priority != NO_PRIORITY
                if point.needs_release() or (has_array and point.phase is Phase.SENT):
                    releases[point] = None if has_array else point.hold.before
                    point.start_release()
            errors = await self._send_requests(releases, lambda: True)
            pending = await self._read_until(points, is_done)
            self._drop_holds([p for p in points if p.is_verified_released()])
            for point in points:
                if point.hold and point not in pending:
                    point.mark_stuck(f"The release gives {errors[point]}.")
            points = pending
        for point in points:
            point.mark_stuck("It still holds its value.")

    def _build_hold(
        self, binding: PointBinding, priority: int, before: float | None = None
    ) -> Hold:
        identity = self._controller.instance, self._controller.expected_names.get(binding, "")
        use = binding.field, binding.zone, binding.air_handler
        return Hold(binding.device, binding.object, priority, *use, before, *identity)

    def _find_or_add_point(self, hold: Hold) -> PointState:
        """Return the listed point that `hold` belongs to, or a new point with no link."""
        for binding, point in self._listed.items():
            if binding.object != hold.object or point.hold:
                continue
            priority = hold.priority and self._options.priority
            expected = self._build_hold(binding, priority, hold.before)
            if hold == replace(expected, instance=hold.instance, name=hold.name and expected.name):
                return point
        self._points.append(PointState(hold.object))
        return self._points[-1]

    def _try_record_hold(self, point: PointState) -> None:
        with suppress(sqlite3.Error):  # A disk fault must not prevent the release.
            self._state.add_holds([point.hold] if point.hold else [])

    def _drop_holds(self, points: Collection[PointState]) -> None:
        self._state.remove_holds([point.hold for point in points if point.hold])
        for point in points:
            point.mark_released()
            if point.binding is None:
                self._points.remove(point)
