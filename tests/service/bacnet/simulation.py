"""The client's real Runner on a virtual clock, with in-memory controllers and service."""

import asyncio
import random
import selectors
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from service.bacnet.addresses import DeviceAddress
from service.bacnet.api_client import PollResponse
from service.bacnet.client.holds import WriteOptions
from service.bacnet.client.network import ANY_DEVICE
from service.bacnet.client.points_file import PointBinding
from service.bacnet.client.properties import NoResponseError, RefusedError
from service.bacnet.client.runner import Runner
from service.bacnet.client.state_file import StateFile
from service.bacnet.client.station import build_stations
from service.bacnet.readings import ReadingBuffer

PRIORITY = 12
ADDRESS, OTHER_ADDRESS = "192.0.2.21:47808", "192.0.2.22:47808"
LIMITS = {"heating_setpoint_c": 21, "cooling_setpoint_c": 24, "min_flow_kg_s": 0}
HANDLER_LIMITS = {"outdoor_air_kg_s": 0.6, "duct_pressure_pa": 375}
FIELDS = {"HTG": "heating_setpoint_c", "CLG": "cooling_setpoint_c", "MIN": "min_flow_kg_s"}


class VirtualTimeLoop(asyncio.SelectorEventLoop):
    """Jumps to the next timer instead of sleeping."""

    def __init__(self):
        self.now_s = 0.0
        loop = self

        class Selector(selectors.SelectSelector):
            def select(self, timeout=None):
                loop.now_s += timeout
                return []

        super().__init__(Selector())

    def time(self):
        return self.now_s


@dataclass
class Point:
    name: str
    default: float
    units: str = "degrees-celsius"
    slots: list = field(default_factory=lambda: [None] * 16)
    step: float = 0  # It ignores a write that is no multiple of this.
    resolution: float | None = None

    @property
    def value(self):
        return next((value for value in self.slots if value is not None), self.default)


class Device:
    def __init__(self, instance=1001, name="VAV-1"):
        self.instance, self.name, self.revision = instance, name, None
        self.watchdog_s, self.watchdog_timer = None, None
        self.points = {
            "analog-input:1": Point("TEMP", 22),
            "analog-value:2": Point("HTG", 20),
            "analog-value:3": Point("CLG", 25),
            "analog-value:4": Point("MIN", 0.1, "kilograms-per-second"),
            "analog-value:7": Point("BEAT", 0, "no-units"),
        }

    def get_held(self):
        slots = {point.name: point.slots[PRIORITY - 1] for point in self.points.values()}
        return {
            name: value for name, value in slots.items() if value is not None and name != "BEAT"
        }

    def clear_slots(self):
        for point in self.points.values():
            point.slots[PRIORITY - 1] = None

    def read_property(self, reference):
        if reference.object in (f"device:{self.instance}", ANY_DEVICE):
            properties = {
                "object-identifier": f"device:{self.instance}",
                "object-name": self.name,
                "object-list": list(self.points),
                "database-revision": self.revision,
            }
        elif point := self.points.get(reference.object):
            properties = {
                "object-name": point.name,
                "present-value": point.value,
                "priority-array": list(point.slots),
                "relinquish-default": point.default,
                "units": point.units,
                "resolution": point.resolution,
            }
        else:
            return RefusedError("unknown-object", "object")
        value = properties.get(reference.name)
        return RefusedError("unknown-property", "property") if value is None else value


class Simulation:
    """A fake of both `Network` and `ApiClient`."""

    def __init__(self):
        self.box, self.state = Device(), StateFile(None)
        self.devices = {ADDRESS: self.box}
        self.bindings = [PointBinding(ADDRESS, "analog-input:1", False, "temp_c", "east")] + [
            PointBinding(ADDRESS, key, True, FIELDS[point.name], "east")
            for key, point in self.box.points.items()
            if point.name in FIELDS
        ]
        self.random, self.fault_rate, self.get_delay_s = random.Random(0), 0.0, lambda: 0
        self.on_apply = lambda: None
        self.get_read_delay_s = lambda references: 0
        self.is_active, self.status = True, None
        self.writes, self.posted_temps_c = [], []
        self.set_targets(21, 24, 0.2)
        self.handler_targets = {}

    def add_heartbeat(self, watchdog_s):
        self.bindings.append(PointBinding(ADDRESS, "analog-value:7", True, "heartbeat"))
        self.box.watchdog_s = watchdog_s

    def set_targets(self, *values):
        self.targets = dict(zip(FIELDS.values(), values, strict=True))

    def start(self):
        identities = {r[:4]: r[4:] for r in self.state.sql.execute("SELECT * FROM identities")}
        write_options = WriteOptions(priority=PRIORITY)
        self.stations = build_stations(self, self.bindings, write_options, self.state, identities)
        self._stop = asyncio.Event()
        runner = Runner(self, self.stations, ReadingBuffer(60, 100), 60)
        self._task = asyncio.create_task(runner.run(self._stop, lambda: None))

    async def stop(self):
        """Stop as on SIGTERM. Return whether the client would exit with status 0."""
        self._stop.set()
        await self._task
        return not any(station.writer.holds for station in self.stations)

    async def kill(self):
        self._task.cancel()
        await asyncio.wait([self._task])

    def get_problems(self):
        return {(problem["kind"], problem["object"]) for problem in self.status["problems"]}

    def get_heartbeat_status(self):
        [status] = [status for status, ids in self.status["heartbeats"].items() if ids]
        return status

    # Client

    async def poll_setpoints(self, with_limits):
        now = datetime(2026, 7, 1, tzinfo=UTC)
        now += timedelta(seconds=asyncio.get_running_loop().time())
        return PollResponse(
            time=now,
            valid_until=now + timedelta(minutes=15),
            mode="plan",
            active=self.is_active,
            zones={"east": self.targets},
            air_handlers={"ahu": self.handler_targets},
            occupied_limits={"zones": {"east": LIMITS}, "air_handlers": {"ahu": HANDLER_LIMITS}},
        )

    async def post_readings(self, readings):
        self.posted_temps_c += [reading["zones"]["east"]["temp_c"] for reading in readings]
        return []

    async def report_status(self, status):
        self.status = status

    # Network

    async def _drop_message_at_random(self, is_lost=False):
        await asyncio.sleep(0.02)
        if is_lost or self.random.random() < self.fault_rate / 4:
            await asyncio.sleep(6)
            raise NoResponseError

    async def read_properties(self, address, references):
        await asyncio.sleep(self.get_read_delay_s(references))
        await self._drop_message_at_random(str(address) not in self.devices)
        return [self.devices[str(address)].read_property(reference) for reference in references]

    async def read_property(self, address, reference):
        return (await self.read_properties(address, [reference]))[0]

    async def write_property(self, address, key, value, priority):
        await self._drop_message_at_random(str(address) not in self.devices)
        if self.random.random() < self.fault_rate:
            raise RefusedError(self.random.choice(["write-access-denied", "busy", "other"]))
        device, loop = self.devices[str(address)], asyncio.get_running_loop()
        point = device.points[key]
        self.writes.append((device.name, point.name, value))

        def apply_write():
            if not (point.step and value and value % point.step):
                point.slots[priority - 1] = value
            self.on_apply()

        loop.call_later(self.get_delay_s(), apply_write)
        if point.name == "BEAT" and device.watchdog_s and value is not None:
            if device.watchdog_timer:
                device.watchdog_timer.cancel()
            device.watchdog_timer = loop.call_later(device.watchdog_s, device.clear_slots)
        await self._drop_message_at_random()

    async def find_device(self, instance, candidates=()):
        await asyncio.sleep(6)
        addresses = [key for key, device in self.devices.items() if device.instance == instance]
        return DeviceAddress.parse(addresses[0]) if addresses else None
