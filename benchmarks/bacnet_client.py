"""Measures the BACnet client on IP, and on MS/TP trunks with simulated baud rates.

    python -m benchmarks.bacnet_client [CASE_INDEX ...]

The controllers are those of the tests, on a second stack, so run `make test` once first.
"""

import os
import re
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import httpx

from benchmarks.client import Building
from benchmarks.report import Report
from benchmarks.service import run_service
from tests.bacnet_js.controllers import Controller, Controllers
from tests.ports import reserve_port
from tests.processes import ZONEFLOW, run_process

BOXES_PER_TRUNK, RESPONSE_DELAY_S, MAX_UTILIZATION = 32, 0.05, 0.5
READ_BACK_S, TIMEOUT_S = 10, 1800
READ_FIELDS = {
    "analog-input:1": "temp_c",
    "analog-input:2": "flow_kg_s",
    "analog-input:3": "discharge_temp_c",
    "analog-output:2": "reheat_percent",
}
WRITE_FIELDS = {
    "analog-value:2": "heating_setpoint_c",
    "analog-value:3": "cooling_setpoint_c",
    "analog-value:4": "min_flow_kg_s",
}


@dataclass(frozen=True)
class Case:
    label: str
    box_count: int
    baud: int | None = None
    target_s: float = 900  # For the first round: one control step.
    read_multiple: bool = True

    @property
    def networks(self) -> range:
        return range(1, 2 + (self.box_count - 1) // BOXES_PER_TRUNK) if self.baud else range(0)


CASES = (
    Case("300 on IP", 300, target_s=60),
    Case("300 on ten trunks at 76,800 baud", 300, 76_800, target_s=60),
    Case("32 at 38,400 baud", 32, 38_400),
    Case("32 at 38,400 baud, no ReadPropertyMultiple", 32, 38_400, read_multiple=False),
    Case("32 at 19,200 baud", 32, 19_200),
    Case("32 at 9,600 baud", 32, 9_600),
)


@dataclass(frozen=True)
class Result:
    request_count: int
    round_s: float
    release_s: float
    utilization: float  # The maximum over trunks, and over the round and the release.
    unreachable_count: int


def add_box(controllers: Controllers, router: str, case: Case, index: int) -> Controller:
    trunk, mac = divmod(index, BOXES_PER_TRUNK)
    settings = {"router": router, "network": 1 + trunk, "mac": mac} if case.baud else {}
    if not case.read_multiple:
        settings |= {"max_apdu": 206, "read_multiple": False}
    box = controllers.add(f"VAV-{index}", delay_s=RESPONSE_DELAY_S, **settings)
    box.set("MIN-FLOW-SP", 10)  # With no heartbeat, only a higher minimum than this is written.
    return box


def create_building(http: httpx.Client, box_count: int) -> str:
    """Create the active building `tower`, and return a key for its BMS."""
    zones = [
        {"id": f"VAV-{index}", "air_handler": "ahu", "area_m2": 50, "max_flow_kg_s": 0.4}
        for index in range(box_count)
    ]
    handlers = [{"id": "ahu", "max_flow_kg_s": 100}]
    # Always occupied, because a box with no heartbeat is not sent setbacks.
    days = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
    schedule = [{"days": days, "start": "00:00", "end": "24:00"}]
    document = {"timezone": "UTC", "air_handlers": handlers, "zones": zones}
    Building(http, "tower", document | {"occupancy_schedule": schedule})
    return str(http.post("/v1/keys", json={"role": "bms", "buildings": ["tower"]}).json()["key"])


def run_case(http: httpx.Client, case: Case, directory: Path) -> Result:
    """Time the first write to every point of every box but a dead one, and then the release."""
    key = create_building(http, case.box_count)
    with Controllers() as controllers:
        router = controllers.add_router()
        boxes = [add_box(controllers, router, case, index) for index in range(case.box_count)]
        boxes[0].stop()
        for network in case.networks:
            controllers.add_trunk(router, network, case.baud, BOXES_PER_TRUNK)

        def take_utilization() -> float:
            trunks = [controllers.take_trunk_statistics(router, n) for n in case.networks]
            return max((float(trunk["utilization"]) for trunk in trunks), default=0)

        rows = ["device,object,access,field,zone"] + [
            f"{box.address},{name},{access},{field},VAV-{index}"
            for index, box in enumerate(boxes)
            for access, fields in (("read", READ_FIELDS), ("write", WRITE_FIELDS))
            for name, field in fields.items()
        ]
        (directory / "points.csv").write_text("\n".join(rows))
        address = f"127.0.0.1:{reserve_port()}"
        command = ["bacnet-client", "tower", "--points", str(directory / "points.csv")]
        settings = {"ZONEFLOW_URL": str(http.base_url), "ZONEFLOW_KEY": key}
        with run_process(
            [*ZONEFLOW, *command, "--address", address], env=os.environ | settings
        ) as run:
            run.wait_for(re.compile("The BACnet client is on"))
            take_utilization()
            start_s, written = time.monotonic(), set[tuple[str, str]]()
            while len(written) < len(WRITE_FIELDS) * (case.box_count - 1):
                if time.monotonic() - start_s > TIMEOUT_S:
                    raise RuntimeError(run.output)
                time.sleep(0.2)
                written |= {(item["device"], item["object"]) for item in controllers.take_writes()}
            round_s, utilization = time.monotonic() - start_s, take_utilization()
            request_count = sum(len(box.take_requests()) for box in boxes)
            time.sleep(READ_BACK_S)
            take_utilization()
            start_s = time.monotonic()
            run.process.terminate()
            run.process.wait(TIMEOUT_S)
            release_s = time.monotonic() - start_s
            utilization, log = max(utilization, take_utilization()), run.output
        if held := {box.address: points for box in boxes if (points := box.get_held())}:
            raise RuntimeError(f"Points are still held: {held}\n{log}")
    unreachable_count = sum(f"{box.address}: It does not answer" in log for box in boxes)
    return Result(request_count, round_s, release_s, utilization, unreachable_count)


def main() -> int:
    report = Report()
    columns = ("Requests", "First round, s", "Release, s", "Trunk utilization", "Unreachable")
    report.start_table("One box is dead", "Boxes", *columns)
    with run_service() as http:
        for case in [CASES[int(index)] for index in sys.argv[1:]] or CASES:
            with tempfile.TemporaryDirectory() as directory:
                result = run_case(http, case, Path(directory))
            report.add_row(
                case.label,
                f"{result.request_count:,}",
                f"{result.round_s:.0f}",
                f"{result.release_s:.0f}",
                f"{result.utilization:.0%}" if case.baud else "",
                str(result.unreachable_count),
                met=result.round_s < case.target_s
                and result.utilization < MAX_UTILIZATION
                and result.unreachable_count <= 1,
            )
    return report.get_exit_status()


if __name__ == "__main__":
    sys.exit(main())
