"""Tests the gateway's device from a bacpypes3 client."""

import asyncio
import json
import math
from datetime import datetime, timedelta

import pytest
from bacpypes3.primitivedata import Null
from fastapi.responses import JSONResponse

from tests.service.bacnet.conftest import BOX, OFFICE, wait_until

COOLING = "east.cooling_setpoint_c"


def subscribe_cov(bms, point, confirmed):
    """Return a list to which each notified (property, value) pair is appended."""
    notifications = []

    async def receive_notifications():
        target = bms.objects[point]
        async with bms.app.change_of_value(bms.address, target, None, confirmed, 600) as changes:
            while True:
                name, value = await changes.get_value()
                notifications.append(
                    (str(name), list(value) if str(name) == "status-flags" else value)
                )

    async def start_listener():
        bms.listening = [
            *getattr(bms, "listening", []),
            asyncio.create_task(receive_notifications()),
        ]

    bms.run(start_listener())
    wait_until(lambda: notifications)
    return notifications


def post_override(service, **setpoint):
    service.call("POST", "/overrides", {"zone": "east", "until": "PT1H", **setpoint})


def test_gateway_points_match_list_and_poll(service, gateway, bms, command):
    service.call("POST", "/plans")
    gateway("--device-id", "4711")
    _, listed, _ = command("office", "--list")
    values, payload = bms.read_all(), service.call("GET", "/setpoints")

    assert str(bms.device) == "device,4711"
    assert {name: str(bms.objects[name]) for name in values} == {
        name: f"{row['type']},{row['instance']}" for name, row in listed.items()
    }
    for name, row in listed.items():
        if row["type"] == "analog-value":
            assert str(bms.read(name, "units")) == row["units"]
    for part, setpoints in (payload["zones"] | payload["air_handlers"]).items():
        for field, value in setpoints.items():
            if field in ("occupied", "run"):
                assert str(values[f"{part}.{field}"]) == ("active" if value else "inactive")
            elif value is None:
                assert str(bms.read(f"{part}.{field}", "reliability")) == "communication-failure"
            else:
                assert values[f"{part}.{field}"] == pytest.approx(value, rel=1e-6)
    assert listed[COOLING]["units"] == "degrees-celsius"
    assert listed["east.flow_kg_s"]["units"] == "kilograms-per-second"
    assert bms.read("mode", "state-text")[values["mode"] - 1] == "plan"
    assert str(values["active"]) == "active"

    for point in (
        COOLING,
        "ahu-1.supply_temp_c",
        "ahu-1.run",
        "east.occupied",
        "heartbeat",
        "mode",
        "active",
    ):
        assert bms.write(point, 1, priority=8) == "write-access-denied"
    for point in (COOLING, "east.temp_c", "zoneflow office gateway"):
        assert bms.write(point, "x", "object-name") == "write-access-denied"
    assert bms.write(COOLING, True, "out-of-service") == "write-access-denied"

    service.call("PUT", "/mode", {"mode": "shadow"})
    wait_until(lambda: str(bms.read("active")) == "inactive")
    beat = bms.read("heartbeat")
    wait_until(lambda: bms.read("heartbeat") > beat)
    assert str(bms.read(COOLING, "reliability")) == "no-fault-detected"


def test_gateway_converts_us_units_and_posts_only_written_points(service, gateway, bms, clock):
    gateway("--units", "us")
    assert bms.read("east.cooling_setpoint_f") == pytest.approx(75.2)
    assert str(bms.read("east.flow_cfm", "units")) == "cubic-feet-per-minute"
    assert str(bms.read("east.temp_f", "reliability")) == "no-sensor"

    assert bms.write("east.temp_f", 77.0, priority=12) is None
    assert bms.write("east.measured_flow_cfm", 1000.0) is None
    wait_until(lambda: "flow_kg_s" in json.dumps(service.get_readings()))
    east = {k: v for item in service.get_readings() for k, v in item["zones"]["east"].items()}
    assert east == pytest.approx({"temp_c": 25.0, "flow_kg_s": 0.5663}, rel=1e-3)
    assert str(bms.read("east.temp_f", "reliability")) == "no-fault-detected"

    clock.advance(minutes=5)
    beat = bms.read("heartbeat")
    wait_until(lambda: bms.read("heartbeat") > beat + 1)
    for invalid_value in (math.nan, math.inf, 300.0):
        assert bms.write("east.temp_f", invalid_value) == "value-out-of-range"
    assert bms.write("west.temp_f", Null(()), priority=12) is None
    bms.write("electric_kw", 4.5)
    last = wait_until(lambda: [item for item in service.get_readings() if "electric_kw" in item])[0]
    assert not last.get("zones")
    assert abs(datetime.fromisoformat(last["time"]) - clock.now) < timedelta(seconds=30)


def test_gateway_serves_setpoints_clamped_to_safety_envelope(service, gateway, bms, clock):
    series = {"start": clock.now.isoformat(), "step_minutes": 60}
    zones = {
        "east": {"comfort_max_c": series | {"values": [0, 0]}},
        "west": {"comfort_min_c": series | {"values": [45, 45]}},
    }
    service.call("POST", "/forecasts?plan=false", {"zones": zones})
    gateway("--units", "us")
    assert bms.write("east.cooling_setpoint_f", 23.0) == "write-access-denied"
    payload = bms.read_all()
    assert str(payload["active"]) == "active"
    served_f = [payload[f"{z}.{end}_setpoint_f"] for z in zones for end in ("heating", "cooling")]
    assert served_f == pytest.approx([59.9, 60.8, 82.4, 83.3])


def test_gateway_notifies_changes_faults_and_removed_zones(service, gateway, bms):
    process = gateway()
    cooling, west = subscribe_cov(bms, COOLING, True), subscribe_cov(bms, "west.flow_kg_s", False)
    active, mode = subscribe_cov(bms, "active", False), subscribe_cov(bms, "mode", True)
    post_override(service, cooling_setpoint_c=22.5)
    wait_until(lambda: ("present-value", 22.5) in cooling)

    before, revision = bms.objects, bms.read("zoneflow office gateway", "database-revision")
    service.call("PUT", "", OFFICE | {"zones": [BOX | {"id": "a"}, BOX | {"id": "east"}]})
    wait_until(lambda: west[-1] == ("status-flags", [0, 1, 0, 0]))
    bms.discover()
    assert "a.flow_kg_s" in bms.objects
    assert "west.flow_kg_s" not in bms.objects
    assert all(before.get(name, item) == item for name, item in bms.objects.items())
    assert bms.read("zoneflow office gateway", "database-revision") != revision

    service.stop()
    wait_until(lambda: cooling[-1] == ("status-flags", [0, 1, 0, 0]))
    wait_until(lambda: ("present-value", 0) in active and ("present-value", 4) in mode)
    service.start()
    wait_until(lambda: cooling[-1] == ("status-flags", [0, 0, 0, 0]))
    assert process.stop() == 0
    wait_until(lambda: active[-2] == ("present-value", 0))
    assert "Traceback" not in process.output


def test_gateway_expires_response_despite_clock_skew(service, gateway, bms):
    async def shorten_response(request, response):
        if not request.url.path.endswith("/setpoints"):
            return response
        payload = json.loads(b"".join([chunk async for chunk in response.body_iterator]))
        times = {"time": "2090-01-01T00:00:00Z", "valid_until": "2090-01-01T00:00:03Z"}
        return JSONResponse(payload | times)

    service.interceptor = shorten_response
    process = gateway("--poll-seconds", "300")
    wait_until(lambda: str(bms.read(COOLING, "reliability")) == "communication-failure")
    assert bms.read("heartbeat") == 1
    assert str(bms.read("active")) == "inactive"
    assert "last answer has expired" in process.output


def test_gateway_survives_missing_service_and_invalid_responses(service, gateway, bms):
    service.stop()
    gateway()
    assert (str(bms.read("active")), bms.read("heartbeat")) == ("inactive", 0)
    service.start()
    wait_until(lambda: str(bms.read("active")) == "active")
    bms.discover()
    assert bms.read(COOLING) == 24

    async def send_captive_portal(request, response):
        return JSONResponse({"hello": "Sign in to the network"})

    service.interceptor = send_captive_portal
    wait_until(lambda: str(bms.read("active")) == "inactive")
    bms.write("outdoor_temp_c", 31.5)
    service.interceptor = None
    wait_until(lambda: str(bms.read("active")) == "active")
    assert wait_until(service.get_readings)[0]["outdoor_temp_c"] == 31.5


@pytest.fixture
def night(clock):
    clock.now = clock().replace(hour=7)


def test_gateway_occupancy_write_sets_occupied_and_run(night, service, gateway, bms):
    def read_flags():
        return [str(bms.read(name)) for name in ("east.occupied", "west.occupied", "ahu-1.run")]

    gateway()
    assert read_flags() == ["inactive"] * 3
    assert bms.write("east.measured_occupied", "active") is None
    wait_until(lambda: read_flags() == ["active", "inactive", "active"])
    assert service.get_readings()[0]["zones"]["east"]["occupied"] is True
    service.stop()
    wait_until(lambda: str(bms.read("ahu-1.run", "reliability")) == "communication-failure")
