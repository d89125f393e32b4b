"""Tests the gateway's device from an independent BACnet stack."""

import asyncio
import os
import signal
import threading
from operator import itemgetter

import pytest

from service.bacnet.gateway.device import Device
from service.bacnet.gateway.notifications import MAX_IN_FLIGHT
from service.bacnet.points import Part, build_points
from tests.bacnet_js.peer import Peer, PeerError
from tests.ports import reserve_port
from tests.processes import ZONEFLOW, run_process
from tests.service.bacnet.conftest import BOX, OFFICE, READY, wait_until

DEVICE = {"type": 8, "instance": 4711}
TYPES = {"analog-value": 2, "binary-value": 5, "multi-state-value": 19}
REAL = 4
HEADERS_BYTES = 6  # What BACnet/IP puts before an APDU on the local network.
COOLING = "z0.cooling_setpoint_c"


class Bms:
    """Points are addressed by name. `notifications` lists (point, value, fault)."""

    def __init__(self, peer, address, points):
        self.peer, self.to = peer, {"address": address}
        self.ids = {p.name: {"type": TYPES[p.object_type], "instance": p.instance} for p in points}
        self._names = {p.instance: p.name for p in points}
        self.properties = peer.call("enumeration", "PropertyIdentifier")
        self.notifications, self.unacknowledged, self.sends_acks = [], [], True
        peer.on("covNotify", self._confirm_notification)
        peer.on("covNotifyUnconfirmed", self._record_notification)

    def _record_notification(self, message):
        value, flags = (item["value"][0]["value"] for item in message["payload"]["values"])
        name = self._names[message["payload"]["monitoredObjectId"]["instance"]]
        self.notifications.append((name, value, bool(flags["value"][0] & 2)))

    def _confirm_notification(self, message):
        (self.peer.acknowledge if self.sends_acks else self.unacknowledged.append)(message)
        self._record_notification(message)

    def resume_acks(self):
        self.sends_acks = True
        while self.unacknowledged:
            self.peer.acknowledge(self.unacknowledged.pop())

    def get_latest(self):
        return {name: (value, fault) for name, value, fault in list(self.notifications)}

    def read_property(self, point, name, **options):
        target = DEVICE if point is DEVICE else self.ids[point]
        response = self.peer.call("readProperty", self.to, target, self.properties[name], options)
        return [item["value"] for item in response["values"]]

    def write_property(self, point, name, value):
        target, values = self.ids[point], [{"type": REAL, "value": value}]
        self.peer.call("writeProperty", self.to, target, self.properties[name], values, {})

    def subscribe_cov(self, points, confirmed=True):
        for point in points:
            self.peer.call("subscribeCov", self.to, self.ids[point], 1, False, confirmed, 600)
        wait_until(lambda: self.get_latest().keys() >= set(points))

    def cancel_subscription(self, point):
        self.peer.call("subscribeCov", self.to, self.ids[point], 1, True, False, 0)


def build_zone_points(zones):
    parts = [Part("zones", f"z{n}", True) for n in range(zones)]
    return build_points([Part("air_handlers", "ahu-1", True), *parts], "si")


def filter_setpoints(points):
    return [point for point in points if point.group and not point.writable]


@pytest.fixture
def peer():
    with Peer() as peer:
        yield peer


def test_gateway_with_300_zones_notifies_failed_poll_and_stops(peer, service):
    zones = [BOX | {"id": f"z{n}"} for n in range(300)]
    handlers = [{"id": "ahu-1", "max_flow_kg_s": 200}]
    service.call(
        "PUT",
        "/v1/buildings/tower?mode=active",
        OFFICE | {"zones": zones, "air_handlers": handlers},
    )
    key = service.call("POST", "/v1/keys", {"role": "bms", "buildings": ["tower"]})["key"]
    address, points = f"127.0.0.1:{reserve_port()}", build_zone_points(300)
    options = ["--address", address, "--device-id", "4711", "--poll-seconds", "2"]
    environment = os.environ | {"ZONEFLOW_KEY": key}
    with run_process([*ZONEFLOW, "bacnet", "tower", *options], env=environment) as process:
        process.wait_for(READY)
        bms, i_ams = Bms(peer, address, points), []
        peer.on("iAm", i_ams.append)
        peer.call("whoIs", bms.to)
        assert wait_until(lambda: i_ams)[0]["payload"]["deviceId"] == 4711
        listed, order = bms.read_property(DEVICE, "OBJECT_LIST"), itemgetter("type", "instance")
        assert sorted(listed, key=order) == sorted([DEVICE, *bms.ids.values()], key=order)
        setpoints = service.call("GET", "/v1/buildings/tower/setpoints")["zones"]["z299"]
        cooling = bms.read_property("z299.cooling_setpoint_c", "PRESENT_VALUE")
        assert cooling == pytest.approx([setpoints["cooling_setpoint_c"]])

        # 600 is well over a peer's 256 invoke ids.
        names = [p.name for p in filter_setpoints(points) if p.field.endswith("setpoint_c")]
        bms.subscribe_cov([*names, "mode", "active"])
        wait_until(lambda: not any(fault for _, fault in bms.get_latest().values()))
        assert bms.get_latest()["active"] == (1, False)
        bms.notifications.clear()
        service.stop()
        wait_until(lambda: len(bms.get_latest()) == len(names) + 2)
        assert bms.notifications[0] == ("active", 0, False)
        assert {name for name, (_, fault) in bms.get_latest().items() if fault} == set(names)

        bms.sends_acks = False  # So that it is stopped with a full queue.
        service.start()
        wait_until(lambda: bms.get_latest()["active"] == (1, False))
        assert process.stop(signal.SIGTERM) == 0
        assert "Traceback" not in process.output


class LocalDevice:
    """A device of three zones with no service, on a thread of its own and with short timeouts."""

    def __init__(self):
        self.address, self.points = (
            f"127.0.0.1:{reserve_port()}",
            build_zone_points(3),
        )
        self.setpoints, self.written, self.errors = filter_setpoints(self.points), [], []
        self._thread = threading.Thread(
            target=asyncio.run, args=[self._serve_device()], daemon=True
        )
        self._thread.start()
        wait_until(lambda: hasattr(self, "device"))

    async def _serve_device(self):
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        self._loop.set_exception_handler(lambda _, error: self.errors.append(error))
        device = Device(self.address, 4711, "gateway", lambda *write: self.written.append(write))
        device._identity.apduSegmentTimeout = 300
        device.set_points(self.points)
        device.publish_setpoints(dict.fromkeys(self.setpoints, 20.0), "plan", active=True)
        await asyncio.sleep(0.05)  # For its socket to open.
        self.device = device
        await self._stop.wait()
        device.close()

    def call_in_loop(self, action, *args):
        async def run_action():
            action(*args)

        asyncio.run_coroutine_threadsafe(run_action(), self._loop).result(60)

    def publish_setpoints(self, value):
        self.call_in_loop(
            self.device.publish_setpoints, dict.fromkeys(self.setpoints, value), "plan", True
        )

    def wait_until_idle(self):
        self.call_in_loop(lambda: None)  # Changes reach the queue in the loop's next turn.
        wait_until(lambda: not self.device.is_notifying)

    def close(self):
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(60)


@pytest.fixture
def local(peer):
    local = LocalDevice()
    yield local
    local.close()
    assert not local.errors


@pytest.fixture
def bms(peer, local):
    return Bms(peer, local.address, local.points)


def list_analog_names(local):
    return [point.name for point in local.setpoints if not point.is_flag]


def test_notifications_slow_peer_blocks_no_other_and_gets_latest_values(local, bms):
    names = list_analog_names(local)
    with Peer() as second:
        other = Bms(second, local.address, local.points)
        bms.subscribe_cov([*names, "active"])
        other.subscribe_cov([*names, "active"], confirmed=False)
        local.wait_until_idle()
        bms.sends_acks = False
        bms.notifications.clear()
        for value in (21.0, 22.0, 23.0):
            local.publish_setpoints(value)
        local.call_in_loop(local.device.publish_fault)
        last = dict.fromkeys(names, (23.0, True)) | {"active": (0, False)}
        wait_until(lambda: other.get_latest() == last and "active" in bms.get_latest())
    assert len({message["invokeId"] for message in bms.unacknowledged}) == MAX_IN_FLIGHT + 1

    bms.cancel_subscription(names[-1])
    del last[names[-1]]
    bms.resume_acks()
    local.wait_until_idle()
    assert bms.get_latest() == last
    assert 22.0 not in {value for _, value, _ in bms.notifications}


def test_notifications_are_resent_after_retries_are_exhausted(local, bms):
    bms.subscribe_cov([COOLING])
    local.wait_until_idle()
    local.call_in_loop(setattr, local.device._identity, "apduTimeout", 50)
    bms.peer.call("lose", 1 + bms.read_property(DEVICE, "NUMBER_OF_APDU_RETRIES")[0])
    local.publish_setpoints(21.0)
    wait_until(lambda: bms.get_latest()[COOLING] == (21.0, False))


def test_segmented_response_resends_first_segment_and_respects_max_apdu(bms):
    octets_128 = bms.peer.call("enumeration", "MaxApduLengthAccepted")["OCTETS_128"]
    bms.peer.call("lose", 1)
    assert bms.read_property(DEVICE, "OBJECT_LIST", maxApdu=octets_128) == [
        DEVICE,
        *bms.ids.values(),
    ]
    assert max(bms.peer.call("takeSizes")) == HEADERS_BYTES + 128


def test_get_services_supported_matches_implemented_services(local, bms):
    [bits] = bms.read_property(DEVICE, "PROTOCOL_SERVICES_SUPPORTED")
    claimed = {n for n in range(bits["bitsUsed"]) if bits["value"][n // 8] >> n % 8 & 1}
    services = bms.peer.call("enumeration", "ServicesSupported")
    names = ["READ_PROPERTY", "READ_PROPERTY_MULTIPLE", "WRITE_PROPERTY", "WRITE_PROPERTY_MULTIPLE"]
    names += ["SUBSCRIBE_COV", "WHO_IS", "I_AM", "WHO_HAS", "I_HAVE"]
    assert claimed == {services[name] for name in names}

    def write_multiple(point):
        value = {"property": {"id": bms.properties["PRESENT_VALUE"], "index": 2**32 - 1}}
        value |= {"value": [{"type": REAL, "value": 21.5}], "priority": 8}
        writes = [{"objectId": bms.ids[point], "values": [value]}]
        bms.peer.call("writePropertyMultiple", bms.to, writes)

    write_multiple("z0.temp_c")
    with pytest.raises(PeerError, match="BacnetError"):
        write_multiple(COOLING)
    assert [(point.name, value) for point, value in local.written] == [("z0.temp_c", 21.5)]


def test_object_descriptions_are_unique(bms):
    described = {name: bms.read_property(name, "DESCRIPTION")[0] for name in bms.ids}
    assert len(set(described.values()) - {""}) == len(described)
    assert described[COOLING] == "z0: Zone cooling setpoint"
    assert described["z0.temp_c"] == "z0: Zone temperature, written by the BMS"
    assert "zoneflow" in bms.read_property(DEVICE, "DESCRIPTION")[0]


def test_cov_increment_depends_on_units_and_is_writable(local, bms):
    def collect_notified_values(*values):
        local.wait_until_idle()
        bms.notifications.clear()
        for value in values:
            local.publish_setpoints(value)
            local.wait_until_idle()
        return [value for _, value, _ in bms.notifications]

    bms.subscribe_cov([COOLING])
    assert collect_notified_values(20.01, 20.1, 20.12) == pytest.approx([20.1])
    bms.write_property(COOLING, "COV_INCREMENT", 1.0)
    assert collect_notified_values(20.5, 21.0, 21.5) == [21.5]

    assert bms.read_property("z0.co2_ppm", "COV_INCREMENT") == [25]
    bms.write_property("z0.co2_ppm", "COV_INCREMENT", 50)
    assert bms.read_property("z0.co2_ppm", "COV_INCREMENT") == [50]
    assert not local.written
    for point, increment in ((COOLING, -1), (COOLING, 1e30), ("heartbeat", 2)):
        with pytest.raises(PeerError, match="Code:37"):  # value-out-of-range
            bms.write_property(point, "COV_INCREMENT", increment)
    assert bms.read_property(COOLING, "COV_INCREMENT") == [1]
