"""`zoneflow bacnet-client` between a real service and controllers on the second stack."""

import os
import re
import signal
from contextlib import ExitStack
from datetime import timedelta

import pytest

from service.cli import main
from tests.bacnet_js.controllers import build_air_handler_objects
from tests.ports import reserve_port
from tests.processes import ZONEFLOW, run_process
from tests.service.bacnet.conftest import wait_until

HEADER = "device,object,access,field,zone,air_handler,unit"
CFM_PER_KG_S = 1765.7
SETPOINTS = {"HTG-SP", "CLG-SP", "MIN-FLOW-SP"}


def to_fahrenheit(temp_c):
    return temp_c * 1.8 + 32


def to_celsius(temp_f):
    return (temp_f - 32) / 1.8


def build_rows(box, zone):
    return [
        f"{box.address},analog-input:1,read,temp_c,{zone},,degF",
        f"{box.address},analog-input:2,read,flow_kg_s,{zone},,",
        f"{box.address},analog-value:2,write,heating_setpoint_c,{zone},,degF",
        f"{box.address},analog-value:3,write,cooling_setpoint_c,{zone},,degF",
        f"{box.address},analog-value:4,write,min_flow_kg_s,{zone},,cfm",
    ]


class Site:
    """Two boxes and an air handler, and their points file."""

    def __init__(self, controllers, directory):
        self.boxes = {zone: controllers.add(zone) for zone in ("east", "west")}
        self.east, self.west = self.boxes.values()
        for box in self.boxes.values():
            box.set("MIN-FLOW-SP", 10)  # Below the served minimum, so that one is safe to write.
        self.ahu = controllers.add("ahu-1", build_air_handler_objects())
        self.file = directory / "points.csv"
        self.write_rows(
            *build_rows(self.east, "east"),
            *build_rows(self.west, "west"),
            f"{self.ahu.address},analog-input:2,read,outdoor_temp_c,,,",
            f"{self.ahu.address},analog-value:1,write,supply_temp_c,,ahu-1,",
        )

    def write_rows(self, *rows, header=HEADER):
        self.file.write_text("\n".join([header, *rows]) + "\n")

    def build_arguments(self, *options):
        address = f"127.0.0.1:{reserve_port()}"
        return [
            "bacnet-client",
            "office",
            "--points",
            str(self.file),
            "--address",
            address,
            *options,
        ]

    def is_held(self):
        return (
            all(set(box.get_held()) == SETPOINTS for box in self.boxes.values())
            and self.ahu.get_held()
        )

    def is_released(self):
        return not any(controller.get_held() for controller in (self.east, self.west, self.ahu))


@pytest.fixture
def site(controllers, tmp_path):
    return Site(controllers, tmp_path)


@pytest.fixture
def client(service, site):
    with ExitStack() as stack:

        def start_client(*options):
            fast_options = ("--poll-seconds", "0.2", "--timeout-seconds", "0.3")
            command = [*ZONEFLOW, *site.build_arguments(*fast_options, *options)]
            process = stack.enter_context(run_process(command, env=os.environ))
            process.wait_for(re.compile("The BACnet client is on"))
            return process

        yield start_client


@pytest.fixture
def run_once(site, capsys, monkeypatch):
    """A function that runs the command in process, returning (status, stdout, stderr)."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr("service.bacnet.client.point_state.APPLY_TIMEOUT_S", 0.1)
    monkeypatch.setattr("service.cli.bacnet_client_modes.configure_logging", lambda _: None)

    def run_command(*options):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main(site.build_arguments(*options))
        return stop.value.code, *capsys.readouterr()

    return run_command


def get_alerts(service):
    return {alert["kind"]: alert for alert in service.call("GET", "/alerts")["items"]}


def wait_for_rounds(controller):
    controller.take_requests()
    requests = []
    wait_until(lambda: requests.extend(controller.take_requests()) or len(requests) > 9)


def test_client_writes_only_while_building_is_active(service, site, client, controllers):
    service.call("PUT", "/mode", {"mode": "shadow"})
    site.west.set("ZN-T", 99, fault=True)
    process = client("--priority", "10")
    [zones, *_] = wait_until(
        lambda: [r["zones"] for r in service.get_readings() if len(r.get("zones", {})) == 2]
    )
    assert zones["east"]["temp_c"] == pytest.approx(to_celsius(72), abs=0.01)
    assert zones["east"]["flow_kg_s"] == pytest.approx(400 / CFM_PER_KG_S, rel=0.01)
    assert zones["west"].get("temp_c") is None
    wait_for_rounds(site.east)
    assert controllers.take_writes() == []

    service.call("PUT", "/mode", {"mode": "active"})
    wait_until(site.is_held)
    served_c = service.call("GET", "/setpoints")["zones"]["east"]["cooling_setpoint_c"]
    assert site.east.get_held()["CLG-SP"] == {10: pytest.approx(to_fahrenheit(served_c), abs=0.01)}

    site.east.command("CLG-SP", 77)
    assert wait_until(lambda: get_alerts(service).get("writes_outranked"))["zones"] == ["east"]
    site.east.command("CLG-SP", None)
    wait_until(lambda: "writes_outranked" not in get_alerts(service))

    service.call("PUT", "/mode", {"mode": "off"})
    wait_until(site.is_released)
    service.call("PUT", "/mode", {"mode": "active"})
    wait_until(site.is_held)
    assert process.stop(signal.SIGTERM) == 0
    assert site.is_released()


def test_release_after_crash_uses_state_file(service, site, client, run_once, monkeypatch):
    process = client()
    wait_until(site.is_held)
    status, _, errors = run_once("--release")
    assert (status, "Another client" in errors) == (1, True)
    process.stop(signal.SIGKILL)
    assert site.is_held()

    site.write_rows(f"{site.east.address},analog-value:3,write,no_such_field,east,,")
    site.west.stop()
    status, _, errors = run_once("--priority", "14", "--timeout-seconds", "0.3")
    assert status == 1
    assert "line 2" in errors
    assert f"{site.west.address} analog-value:3 (west cooling_setpoint_c) may still be" in errors

    site.file.unlink()
    site.west.start()
    site.west.command("CLG-SP", 77)
    monkeypatch.delenv("ZONEFLOW_URL")
    assert run_once("--release")[0] == 0
    assert [controller.get_held() for controller in (site.east, site.west, site.ahu)] == [
        {},
        {"CLG-SP": {8: 77}},
        {},
    ]


def test_release_without_state_clears_confirmed_points_at_own_priority(site, run_once):
    site.write_rows(
        f"{site.east.address},analog-value:2,write,heating_setpoint_c,east,,,yes",
        f"{site.east.address},analog-value:4,write,min_flow_kg_s,east,,,no",
        header=HEADER + ",confirmed",
    )
    for name, priority in (("HTG-SP", 12), ("HTG-SP", 15), ("MIN-FLOW-SP", 12)):
        site.east.command(name, 68, priority)
    assert run_once("--release")[0] == 0
    assert site.east.get_held() == {"HTG-SP": {15: 68}, "MIN-FLOW-SP": {12: 68}}


def test_dry_run_prints_writes_without_sending(service, site, run_once, controllers):
    service.call("PUT", "/mode", {"mode": "shadow"})
    served_c = service.call("GET", "/setpoints")["zones"]["west"]["cooling_setpoint_c"]
    status, output, _ = run_once("--dry-run")
    assert status == 0
    assert re.search(
        rf"analog-value:3 +west +cooling_setpoint_c +75 +{to_fahrenheit(served_c):g}", output
    )
    assert re.search(r"analog-input:1 +east +temp_c +22.22", output)
    assert (controllers.take_writes(), service.get_readings()) == ([], [])
    assert not list(site.file.parent.glob("*.state"))


@pytest.mark.parametrize("priority", ["1", "8", "17"])
def test_client_rejects_priority_outside_9_to_16(run_once, priority):
    status, _, errors = run_once("--release", "--priority", priority)
    assert (status, "9 to 16" in errors) == (2, True)


def test_client_unknown_zone_fails_at_start(service, site, run_once, controllers):
    site.write_rows(*build_rows(site.east, "eastt"), *build_rows(site.west, "west"))
    status, _, errors = run_once()
    assert (status, "no zone 'eastt'" in errors, controllers.take_writes()) == (1, True, [])


def test_client_with_watchdog_and_late_writes_sets_back_only_that_box(service, site, client, clock):
    clock.now = clock.now.replace(hour=7) + timedelta(days=1)
    site.write_rows(
        *build_rows(site.east, "east"),
        *build_rows(site.west, "west"),
        f"{site.east.address},analog-value:7,write,heartbeat,,,",
    )
    site.east.configure(watchdog_s=3, apply_delay_s=0.3)
    process = client()
    wait_until(lambda: site.east.get_value("HTG-SP") == pytest.approx(59))
    assert site.west.get_held() == {}

    def get_heartbeats():
        return service.call("GET", "/readiness")["heartbeats"] or {}

    wait_until(lambda: get_heartbeats().get("verified") == ["east"])
    assert get_heartbeats()["missing"] == ["west"]
    assert (process.stop(signal.SIGTERM), site.east.get_held()) == (0, {})
