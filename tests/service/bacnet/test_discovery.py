"""Tests `bacnet-client` --discover, --review and --dry-run."""

import csv
import io

import pytest

from service.bacnet.addresses import DeviceAddress
from service.bacnet.client.discovery import DiscoveredDevice, DiscoveredObject
from service.bacnet.client.points_file import read_points_file
from service.bacnet.client.proposal import propose_rows
from service.cli import main
from tests.bacnet_js.controllers import build_air_handler_objects, build_point, build_vav_objects
from tests.ports import reserve_port
from tests.service.bacnet.conftest import BOX, OFFICE


@pytest.fixture
def points(tmp_path):
    return tmp_path / "points.csv"


@pytest.fixture
def client(service, points, capsys, monkeypatch):
    """A function that runs `zoneflow bacnet-client` in process, returning (status, output)."""
    zones = [BOX | {"id": "vav_2_7"}, BOX | {"id": "east"}]
    service.call("PUT", "", OFFICE | {"zones": zones})
    monkeypatch.setattr("service.cli.bacnet_client_modes.install_stop_handlers", lambda: None)

    def run_command(*options, stdin=""):
        monkeypatch.setattr("sys.stdin", io.StringIO(stdin))
        address = f"127.0.0.1:{reserve_port()}"
        common = ["--points", str(points), "--address", address, "--timeout-seconds", "0.5"]
        with pytest.raises(SystemExit) as stop:
            main(["bacnet-client", "office", *common, "--mstp-requests-per-second=500", *options])
        return stop.value.code or 0, "".join(capsys.readouterr())

    return run_command


def list_bindings(points, writes):
    points_file = read_points_file(points)
    assert not points_file.faults
    return {(k.part, k.field, k.object) for k in points_file.bindings if k.writes == writes}


def test_discover_write_rows_need_confirmation(client, controllers, points):
    router = controllers.add_router()
    small = {"max_apdu": 206, "read_multiple": False, "wildcard": False}
    box = controllers.add("VAV-2-07", router=router, network=7, mac=1, **small)
    controllers.add("VAV-2-08", router=router, network=7, mac=2)
    handler = controllers.add("AHU-01", build_air_handler_objects())

    status, output = client("--discover", f"7:1-2@{router}", "--discover", handler.address)
    assert (status, list_bindings(points, True)) == (0, set())
    assert "no id for 'VAV-2-08'" in output
    assert list_bindings(points, False) >= {
        ("vav_2_7", "temp_c", "analog-input:1"),
        ("vav_2_7", "flow_kg_s", "analog-input:2"),
        ("ahu-1", "running", "binary-input:1"),
        ("", "outdoor_temp_c", "analog-input:2"),
    }

    numbers = " ".join(line.split()[0] for line in output.splitlines() if " write " in line)
    assert client("--review", stdin=f"VAV-2-08 = east\n{numbers} yes\n")[0] == 0
    written = {"heating_setpoint_c": 2, "cooling_setpoint_c": 3, "min_flow_kg_s": 4}
    assert list_bindings(points, True) == {
        ("ahu-1", "supply_temp_c", "analog-value:1"),
        ("ahu-1", "duct_pressure_pa", "analog-value:2"),
        ("", "heartbeat", "analog-value:7"),
    } | {
        (zone, field, f"analog-value:{number}")
        for zone in ("vav_2_7", "east")
        for field, number in written.items()
    }

    status, output = client("--dry-run")
    assert status == 0
    assert any(
        {box.address, "cooling_setpoint_c", "75"} <= set(r.split()) for r in output.split("\n")
    )
    assert controllers.take_writes() == []


def test_discover_preserves_rows_and_reports_unresponsive_device(client, controllers, points):
    unsafe_objects = {
        "analog-value:9": build_point("=HYPERLINK(1)", 1, description="two\nlines \x1b[2J")
    }
    box, dead = (
        controllers.add("east", build_vav_objects() | unsafe_objects),
        controllers.add("VAV-2-07"),
    )
    dead.stop()
    original_text = (
        f"device,object,access,field,zone,note\n{box.address},AI3,read,temp_c,east,rewired\n"
    )
    points.write_text(original_text)
    status, output = client("--discover", box.address, "--discover", dead.address)
    assert status == 1
    assert f"{dead.address} is left out, since it does not answer" in output
    assert {use for use in list_bindings(points, False) if "temp_c" in use} == {
        ("east", "temp_c", "analog-input:3")
    }
    rows = list(csv.DictReader(points.read_text(encoding="utf-8-sig").splitlines()))
    assert (rows[0]["note"], rows[0]["confirmed"]) == ("rewired", "yes")
    assert (rows[-1]["name"], rows[-1]["description"]) == ("'=HYPERLINK(1)", "two lines  [2J")
    assert points.with_name("points.csv.old").read_text() == original_text


@pytest.mark.parametrize(
    ("stdin", "expected"),
    [("99 yes", "no such pattern"), ("1 read tmp", "no field 'tmp'"), ("east = north", "'north'")],
)
def test_review_invalid_decision_leaves_file_unchanged(
    client, controllers, points, stdin, expected
):
    client("--discover", controllers.add("east").address)
    before = points.read_bytes()
    status, output = client("--review", stdin=stdin)
    assert (status, expected in output, points.read_bytes()) == (1, True, before)


def test_discover_unconfirms_changed_rows(client, controllers, points):
    box = controllers.add("east")
    _, output = client("--discover", box.address)
    numbers = " ".join(line.split()[0] for line in output.splitlines() if " write " in line)
    client("--review", stdin=f"{numbers} yes\n")
    box.set("analog-value:2", name="FREEZE-LIMIT")
    box.set("analog-value:5", name="HTG-SP")
    box.set("analog-value:4", name="SPARE")

    _, output = client("--discover", box.address)
    assert f"now updated and unconfirmed: '{box.address} analog-value:5'" in output
    assert f"correct or delete them: '{box.address} analog-value:4'" in output
    assert list_bindings(points, True) == {
        ("east", "cooling_setpoint_c", "analog-value:3"),
        ("", "heartbeat", "analog-value:7"),
    }
    row_count = len(points.read_text().splitlines())
    box.configure(name="CHILLER")
    client("--discover", box.address)
    assert (list_bindings(points, True), len(points.read_text().splitlines())) == (set(), row_count)


def test_discover_proposes_heartbeat_for_unused_row(client, controllers, points):
    timeout = {"analog-value:8": build_point("WATCHDOG-TIME", 300, "no-units")}
    box = controllers.add("east", build_vav_objects() | timeout)
    points.write_text(f"device,object,access,field,confirmed\n{box.address},AV7,read,,yes\n")
    client("--discover", box.address)
    rows = csv.DictReader(points.read_text(encoding="utf-8-sig").splitlines())
    [row] = [row for row in rows if row["field"] == "heartbeat"]
    assert (row["name"], row["access"], row["confirmed"]) == ("WATCHDOG", "write", "no")
    assert row["device_instance"] == "1001"


@pytest.mark.parametrize(
    ("name", "units", "expected"),
    [
        ("Duct Static Pressure Setpoint", "inches-of-water", ["duct_pressure_pa"]),
        ("DSP-SP", "pascals", ["duct_pressure_pa"]),
        ("Min OA Flow Setpoint", "cubic-feet-per-minute", ["outdoor_air_kg_s"]),
        ("OA-FLOW-MIN-SP", "cubic-feet-per-minute", ["outdoor_air_kg_s"]),
        ("Min Duct Static Setpoint", "inches-of-water", []),
        ("Building Static Pressure Setpoint", "inches-of-water", []),
        ("Duct Static Pressure", "inches-of-water", []),
        ("Min OA Damper Setpoint", "percent", []),
    ],
)
def test_propose_rows_air_handler_setpoints(name, units, expected):
    point = DiscoveredObject("analog-value:1", name, "", units, "", 1.0, True)
    device = DiscoveredDevice(DeviceAddress.parse("192.0.2.1"), "device:1", "AHU-1", [point])
    rows = propose_rows([device], {"zone": [], "air_handler": ["AHU-1"]})
    assert [row["field"] for row in rows if row["access"] == "write"] == expected
