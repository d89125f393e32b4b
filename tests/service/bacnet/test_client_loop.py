"""The real client, between the real service and controllers on the second stack."""

import os
import re
import shlex
import signal
import subprocess
from contextlib import ExitStack
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from building_models.documents.example_office import build_example_forecasts
from building_models.simulation.simulator import SimulatedBuilding
from tests.ports import reserve_port
from tests.processes import ZONEFLOW, run_process
from tests.service.bacnet.conftest import OFFICE, wait_until

UNIT = Path(__file__).parents[3] / "deploy" / "zoneflow-bacnet-client@.service"
READY = re.compile(r"The BACnet client is on ")
ROWS = (
    "analog-input:1,read,temp_c",
    "analog-value:2,write,heating_setpoint_c",
    "analog-value:3,write,cooling_setpoint_c",
)


def to_celsius(temp_f):
    return (temp_f - 32) / 1.8


class Site:
    """Two boxes that control a simulated building to their current setpoints."""

    def __init__(self, service, controllers, clock, directory):
        self.service, self.clock, self.folder = service, clock, directory
        self.boxes = {zone: controllers.add(zone) for zone in ("east", "west")}
        rows = [f"{box.address},{r},{zone},,degF" for zone, box in self.boxes.items() for r in ROWS]
        header = "device,object,access,field,zone,air_handler,unit"
        (directory / "office.csv").write_text("\n".join([header, *rows]))
        self._address = f"127.0.0.1:{reserve_port()}"
        clock.now = clock.now.replace(hour=17, minute=0)  # An hour before the price rises.
        forecasts = build_example_forecasts(clock.now, days=3)
        forecasts.pop("zones", None)
        prices = {
            "start": "2026-07-01T17:00Z",
            "step_minutes": 60,
            "values": [0.05, 2] + [0.05] * 46,
        }
        self.forecasts = forecasts | {"price_per_kwh": prices}
        service.call("POST", "/forecasts", self.forecasts)
        self.building = SimulatedBuilding(OFFICE, self.forecasts, clock.now)
        self.temps_c = []
        self._set_sensors(self.building.get_measurement())

    def build_command(self, setting):
        """Return the command line that systemd builds from `setting` in the shipped unit file."""
        [line] = re.findall(rf"^{setting}=\S+ (.*)$", UNIT.read_text(), re.MULTILINE)
        options = f"--address {self._address} --poll-seconds 0.2 --timeout-seconds 1"
        for old, new in {
            "/etc/zoneflow": self.folder,
            "${STATE_DIRECTORY}": self.folder,
            "$OPTIONS": options,
            "${BUILDING}": "office",
            "%i": "office",
        }.items():
            line = line.replace(old, str(new))
        return [*ZONEFLOW, *shlex.split(line)]

    def get_held(self):
        return {zone for zone, box in self.boxes.items() if box.get_held()}

    def plan_and_wait(self, *zones):
        """Plan, and wait until `zones` have posted temperatures and received setpoints."""
        for zone in zones:
            wait_until(lambda zone=zone: self.is_posted(zone))
        self.clock.advance(seconds=59)
        self.service.call("POST", "/plans")  # As the scheduler would.
        wait_until(lambda: all(map(self._has_served_setpoints, zones)))
        self.clock.advance(seconds=-59)

    def advance(self):
        zones = {zone: self._read_setpoints(zone) | {"min_flow_kg_s": 0.1} for zone in self.boxes}
        setpoints = {"zones": zones, "air_handlers": {"ahu-1": {"supply_temp_c": 13}}}
        # Simulate first, or the client could meanwhile post the old values with the new time.
        reading = self.building.advance(setpoints, self.clock.now + timedelta(minutes=15))
        self.clock.advance(minutes=15)
        self._set_sensors(reading)

    def _set_sensors(self, reading):
        self._now_c = {zone: sensors["temp_c"] for zone, sensors in reading["zones"].items()}
        self.temps_c.append(self._now_c["east"])
        for zone, box in self.boxes.items():
            box.set("ZN-T", self._now_c[zone] * 1.8 + 32)

    def _read_setpoints(self, zone):
        values = self.boxes[zone].get_values()
        return {
            "heating_setpoint_c": to_celsius(values["HTG-SP"]),
            "cooling_setpoint_c": to_celsius(values["CLG-SP"]),
        }

    def _has_served_setpoints(self, zone):
        served = self.service.call("GET", "/setpoints")["zones"][zone]
        applied = self._read_setpoints(zone).items()
        return zone in self.get_held() and all(
            abs(served[name] - value) < 0.06 for name, value in applied
        )

    def is_posted(self, zone):
        return any(
            self.clock.now - datetime.fromisoformat(reading["time"]) < timedelta(minutes=1)
            and abs(reading["zones"].get(zone, {}).get("temp_c", 0) - self._now_c[zone]) < 0.01
            for reading in self.service.get_readings()
        )


@pytest.fixture
def site(service, controllers, clock, tmp_path):
    return Site(service, controllers, clock, tmp_path)


@pytest.fixture
def start(site):
    with ExitStack() as stack:

        def start():
            client = stack.enter_context(
                run_process(site.build_command("ExecStart"), env=os.environ)
            )
            client.wait_for(READY)
            return client

        yield start


def test_client_recovers_from_service_controller_and_client_outages(
    site, start, service, controllers
):
    def get_alert_kinds():
        return {alert["kind"] for alert in service.call("GET", "/v1/alerts?state=open")["items"]}

    client = start()
    for _ in range(4):
        site.plan_and_wait("east", "west")
        site.advance()
    precooled_c = site.temps_c[-1]

    service.shorten_responses(2)
    service.stop()
    wait_until(lambda: not site.get_held())
    site.advance()
    service.interceptor = None
    service.start()
    site.plan_and_wait("east", "west")

    site.boxes["west"].stop()
    site.advance()
    site.plan_and_wait("east")
    wait_until(lambda: "controllers_unreachable" in get_alert_kinds())
    site.boxes["west"].reboot()
    site.plan_and_wait("east", "west")
    wait_until(lambda: "controllers_unreachable" not in get_alert_kinds())

    client.stop(signal.SIGKILL)
    assert site.get_held() == {"east", "west"}
    subprocess.run(site.build_command("ExecStopPost"), check=True, timeout=120)
    assert not site.get_held()
    site.advance()

    client = start()
    site.plan_and_wait("east", "west")
    service.call("PUT", "/mode", {"mode": "shadow"})
    wait_until(lambda: not site.get_held())
    writes = controllers.take_writes()
    site.advance()
    wait_until(lambda: site.is_posted("east"))
    assert controllers.take_writes() == []
    service.call("PUT", "/mode", {"mode": "active"})
    site.plan_and_wait("east", "west")
    assert (client.stop(signal.SIGTERM), site.get_held()) == (0, set())

    assert {(write["name"], write["priority"]) for write in writes} == {
        ("HTG-SP", 12),
        ("CLG-SP", 12),
    }
    assert precooled_c < to_celsius(75) - 0.75  # The BMS alone holds 75 F.
    assert all(20.95 <= temp_c <= 24.05 for temp_c in site.temps_c)
