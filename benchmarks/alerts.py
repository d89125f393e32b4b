"""CPU time of alert evaluation against planning: python -m benchmarks.alerts [BUILDINGS]."""

import sys
import tempfile
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from statistics import median

from fastapi.testclient import TestClient

from building_models.documents.example_office import build_example_building, build_example_forecasts
from building_models.simulation.simulator import SimulatedBuilding
from service.alerts.service import update_alerts
from service.app import create_app
from service.plans.tasks import replan
from service.settings import Settings

KEY = "a-key-for-this-benchmark-only"
PLANNED_COUNT = 100  # Planning and diagnostics times are averaged over this many buildings.
START = datetime(2026, 7, 1, 15, tzinfo=UTC)


def measure_cpu_ms(function: Callable[[], object], repeats: int = 1) -> float:
    durations_s = []
    for _ in range(repeats):
        start_s = time.process_time()
        function()
        durations_s.append(time.process_time() - start_s)
    return 1000 * median(durations_s)


def run_benchmark(building_count: int, directory: str) -> None:
    now, names = START, [f"office-{number}" for number in range(PLANNED_COUNT)]
    document, forecasts = build_example_building(), build_example_forecasts(now)
    simulated = SimulatedBuilding(document, forecasts, now)
    raw_settings = {
        "database_url": f"sqlite:///{directory}/db",
        "admin_key": KEY,
        "scheduler": False,
    }
    app = create_app(Settings.model_validate(raw_settings), lambda: now)
    context = app.state.context
    with TestClient(app, headers={"Authorization": f"Bearer {KEY}"}) as client:

        def send_to_all(method: str, route: str, body: object = None) -> None:
            for name in names:
                client.request(method, f"/v1/buildings/{name}{route}", json=body).raise_for_status()

        def build_request(path: str) -> Callable[[], object]:
            return lambda: client.get(path).raise_for_status()

        send_to_all("PUT", "?mode=active", document)
        send_to_all("POST", "/forecasts?plan=false", forecasts)
        send_to_all("POST", "/measurements", simulated.get_measurement())
        send_to_all("POST", "/plans")
        update_alerts(context)
        setpoints = client.get(f"/v1/buildings/{names[0]}/setpoints").json()
        now += timedelta(minutes=15)
        send_to_all("POST", "/measurements", simulated.advance(setpoints, now))
        planning_ms = (
            measure_cpu_ms(lambda: [replan(context, name) for name in names]) / PLANNED_COUNT
        )
        diagnostics_ms = measure_cpu_ms(lambda: update_alerts(context)) / PLANNED_COUNT
        names = [f"office-{number}" for number in range(PLANNED_COUNT, building_count)]
        send_to_all("PUT", "?mode=active", document)
        send_to_all("POST", "/measurements", simulated.get_measurement())
        update_alerts(context)
        idle_ms = measure_cpu_ms(lambda: update_alerts(context), 7)
        overview_ms = measure_cpu_ms(build_request("/v1/overview"), 7)
        listing_ms = measure_cpu_ms(build_request("/v1/buildings"), 7)
    zone_count = len(document["zones"])
    print(f"{max(building_count, PLANNED_COUNT)} buildings of {zone_count} zones; CPU time")
    for label, cpu_ms in (
        ("Replanning one", planning_ms),
        ("Diagnosing one", diagnostics_ms),
        ("Evaluating all, none due", idle_ms),
        ("GET /v1/overview", overview_ms),
        ("GET /v1/buildings", listing_ms),
    ):
        print(f"{label:30}{cpu_ms:8.1f} ms{cpu_ms / planning_ms:8.2f} planning runs")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run_benchmark(int(sys.argv[1]) if len(sys.argv) > 1 else 1000, scratch)
