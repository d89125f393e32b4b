"""One controller with its commands and its problems, and the status that all of them report."""

import asyncio
import logging
import math
from collections.abc import Coroutine, Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

from service.bacnet.addresses import DeviceAddress
from service.bacnet.api_client import PollResponse
from service.bacnet.client.commands import PointWriter
from service.bacnet.client.controller import Controller, DeviceMismatchError, Problem
from service.bacnet.client.holds import WriteOptions
from service.bacnet.client.network import Network
from service.bacnet.client.points_file import PointBinding
from service.bacnet.client.properties import BacnetError, NoResponseError
from service.bacnet.client.selection import HeartbeatStatus
from service.bacnet.client.state_file import (
    Hold,
    Identities,
    StateFile,
    get_identity_key,
    read_clock_s,
)
from service.bacnet.client.targets import extract_targets

SEARCH_INTERVAL_S = 300
MAX_REPORTED_PROBLEMS = 500  # Of each kind, so that a flood of one hides no other.
_FINAL_RELEASE_ATTEMPTS = 2

logger = logging.getLogger(__name__)


class DeviceLocator:
    """Finds devices by instance, for all stations."""

    def __init__(self, network: Network, addresses: Sequence[DeviceAddress]) -> None:
        self._network, self._addresses = network, addresses
        self.is_busy = False

    async def find_displaced(self, instance: int) -> DeviceAddress | None:
        return await self._network.find_device(instance, self._addresses)

    async def find_silent(self, instance: int) -> DeviceAddress | None:
        """Call it only while not `is_busy`, or an outage would start a search for every device."""
        self.is_busy = True
        try:
            return await self._network.find_device(instance)
        finally:
            self.is_busy = False


class Station:
    """One controller with its point writer and its problems. Each runs in its own task."""

    def __init__(self, controller: Controller, writer: PointWriter, locator: DeviceLocator) -> None:
        self.controller, self.writer, self._locator = controller, writer, locator
        self.wake = asyncio.Event()
        self.problems: list[Problem] = []
        self.heartbeat_status = writer.heartbeat_status
        self.is_shut_down = False
        self._next_search_s = -math.inf
        self._new_address: DeviceAddress | None = None

    async def run_cycle(self, job: Coroutine[Any, Any, None], *, is_releasing: bool) -> None:
        """Run `job` and update `problems`. No error of one controller may stop the others."""
        controller, writer = self.controller, self.writer
        controller.start_cycle()
        try:
            await job
        except Exception as error:
            problems = await self._handle_failure(error, is_releasing)
        else:
            problems = [*controller.get_problems(), *writer.problems]
            self._next_search_s, self._new_address = -math.inf, None
        for problem in problems:
            if problem not in self.problems and not writer.is_dry_run:
                logger.warning("%s", problem)
        if self.problems and not problems:
            logger.info("%s has no more problems.", controller.device)
        self.problems, self.heartbeat_status = problems, writer.heartbeat_status

    async def shutdown(self) -> None:
        """Release every point, for the last time."""
        self._next_search_s = -math.inf
        for _ in range(_FINAL_RELEASE_ATTEMPTS):
            if self.writer.holds:
                await self.run_cycle(self.writer.release_all(), is_releasing=True)
        self.is_shut_down = True

    async def _handle_failure(self, error: Exception, is_releasing: bool) -> list[Problem]:
        controller, device = self.controller, self.controller.device
        is_displaced = isinstance(error, DeviceMismatchError)
        detail = str(error) if is_displaced else "It does not answer."
        if not (is_displaced or isinstance(error, NoResponseError)):
            detail = f"Its answer cannot be used: {type(error).__name__}."
            if not any(problem.detail == detail for problem in self.problems):
                logger.exception("%s failed.", device)
        # It may come back as another device, or with another program.
        controller.invalidate_metadata()
        self.writer.watchdog.cancel_test()
        self.writer.repeat_heartbeat_at_s = math.inf  # So that the watchdog clears stale values.
        await self._release_at_new_address(is_displaced)
        if self._new_address:
            detail += f" Device {controller.instance} is now at {self._new_address}."
        problems = [Problem("unreachable", device, detail)]
        if is_displaced or self._new_address:
            bindings = {binding.part: binding for binding in reversed(controller.bindings)}.values()
            problems = [Problem("mismatched", device, detail, binding) for binding in bindings]
        if is_releasing or is_displaced:
            detail = "It may still be held, since its controller does not answer."
            problems += [Problem("unreleased", device, detail, h) for h in self.writer.holds]
        return problems

    async def _release_at_new_address(self, is_displaced: bool) -> None:
        instance, locator = self.controller.instance, self._locator
        if instance is None or not self.writer.holds:
            return
        try:
            if read_clock_s() >= self._next_search_s and (is_displaced or not locator.is_busy):
                self._next_search_s = read_clock_s() + SEARCH_INTERVAL_S
                find_device = locator.find_displaced if is_displaced else locator.find_silent
                address = await find_device(instance)
                self._new_address = None if address == self.controller.address else address
            if self._new_address:
                with self.controller.use_address(self._new_address):
                    await self.writer.release_all()
        except BacnetError as error:
            logger.warning("Device %d could not be released: %s", instance, error)


def build_stations(
    network: Network,
    bindings: Sequence[PointBinding],
    write_options: WriteOptions,
    state: StateFile,
    identities: Identities,
) -> list[Station]:
    """Build one for each address and device instance among `bindings` and the state file's holds.

    `identities` fills in the instances and names that the points file leaves blank.
    """
    bindings = [_fill_identity(binding, identities) for binding in bindings]
    instances = {k.device: k.device_instance for k in bindings if k.device_instance is not None}
    names = {(binding.device, binding.object, binding.field): binding.name for binding in bindings}
    groups: dict[tuple[str, int | None], tuple[list[PointBinding], list[Hold]]] = {}

    def get_group(device: str, instance: int | None) -> tuple[list[PointBinding], list[Hold]]:
        key = device, instances.get(device) if instance is None else instance
        return groups.setdefault(key, ([], []))

    for binding in bindings:
        get_group(binding.device, binding.device_instance)[0].append(binding)
    for hold in state.load_holds():
        name = hold.name or names.get((hold.device, hold.object, hold.field), "")
        get_group(hold.device, hold.instance)[1].append(replace(hold, name=name))
    locator = DeviceLocator(network, sorted({DeviceAddress.parse(device) for device, _ in groups}))
    stations = []
    for (device, instance), (device_bindings, holds) in groups.items():
        controller = Controller(network, device, instance, device_bindings, state)
        writer = PointWriter(controller, write_options, state, holds)
        if state.was_damaged:
            writer.mark_all_suspected()
        stations.append(Station(controller, writer, locator))
    return stations


def _fill_identity(binding: PointBinding, identities: Identities) -> PointBinding:
    instance, name = identities.get(get_identity_key(binding), (None, ""))
    instance = instance if binding.device_instance is None else binding.device_instance
    return replace(binding, device_instance=instance, name=binding.name or name)


def collect_problems(stations: Sequence[Station]) -> list[Problem]:
    return [problem for station in stations for problem in station.problems]


def build_status(stations: Sequence[Station], problems: Sequence[Problem]) -> dict[str, Any]:
    """Return the body of `PUT /client-status`. A part has its worst controller's heartbeat."""
    problems_by_kind: dict[str, list[Problem]] = {}
    for problem in problems:
        problems_by_kind.setdefault(problem.kind, []).append(problem)
    statuses: Sequence[str] = get_args(HeartbeatStatus.__value__)
    part_statuses: Mapping[str, str] = {
        binding.part: station.heartbeat_status
        for station in sorted(stations, key=lambda s: statuses.index(s.heartbeat_status))
        for binding in station.writer.bindings
        if binding.part
    }
    return {
        "problems": [
            problem.to_document()
            for group in problems_by_kind.values()
            for problem in group[:MAX_REPORTED_PROBLEMS]
        ],
        "holds_points": any(station.writer.holds for station in stations),
        "heartbeats": {
            status: [part for part in part_statuses if part_statuses[part] == status]
            for status in statuses
        },
    }


async def shutdown_stations(stations: Sequence[Station]) -> None:
    await asyncio.gather(*(station.shutdown() for station in stations))


async def simulate_round(
    stations: Sequence[Station], response: PollResponse
) -> dict[PointBinding, float]:
    """Run one round on dry-run stations, and return the readings."""
    values: dict[PointBinding, float] = {}

    async def run_round(station: Station) -> None:
        await station.controller.read_metadata()
        values.update(await station.controller.read_values(station.controller.sensors))
        await station.writer.apply_targets(
            extract_targets(response, station.writer.bindings), lambda: True
        )

    await asyncio.gather(*(s.run_cycle(run_round(s), is_releasing=False) for s in stations))
    return values
