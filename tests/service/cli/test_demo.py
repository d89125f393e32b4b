"""`zoneflow demo` as a real process, and its simulated office over a night."""

import io
import os
import re
import shlex
from datetime import UTC, datetime, timedelta
from unittest.mock import Mock

import httpx
import pytest

from building_models.control.setpoints import OPTIONAL_HANDLER_FIELDS
from service.cli.demo import _build_office_thread
from service.demo.service import ROUTE, LiveOffice, simulate_history
from tests.processes import DEMO_READY, ZONEFLOW, extract_curl_commands, run_process


def test_demo_prints_working_requests_and_leaves_no_files(tmp_path):
    own_database = {"ZONEFLOW_DATABASE_URL": f"sqlite:///{tmp_path}/real.db"}
    environment = os.environ | own_database | {"TMPDIR": str(tmp_path)}
    with run_process([*ZONEFLOW, "demo", "--port", "0"], env=environment) as demo:
        demo.wait_for(DEMO_READY)
        setpoints, history, plan = map(run_curl_line, extract_curl_commands(demo.output))
        demo.wait_for(re.compile(r"Plan +BMS.*estimate", re.DOTALL))
        page = httpx.get(re.search(r"Dashboard: (\S+)", demo.output)[1], trust_env=False)
        first_line = extract_curl_commands(demo.output)[0]
        for _ in range(5):  # Each request finishes one of its four days at least.
            report = run_curl_line(first_line.replace("/setpoints", "/reports"))
            if not report["pending_days"]:
                break
        assert demo.stop() == 0
        assert "Traceback" not in demo.output

    assert (setpoints["mode"], len(setpoints["zones"])) == ("plan", 10)
    assert history["items"]
    assert None not in [
        setpoints["air_handlers"]["AHU-1"][name] for name in OPTIONAL_HANDLER_FIELDS
    ]
    assert "<title>zoneflow" in page.text
    assert report["total"]["estimated_saving"]["active_hours"] >= 48
    assert plan["status"] == "converged"
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("error", "message"),
    [(TimeoutError(), "will be printed later"), (OSError("reset"), "is not available: reset")],
)
def test_build_office_thread_prints_ready_line_after_failed_request(
    settings, monkeypatch, capsys, error, message
):
    monkeypatch.setattr("service.demo.service.simulate_history", lambda *_, **__: None)
    monkeypatch.setattr("service.demo.service.LiveOffice", office_class := Mock())
    monkeypatch.setattr("service.cli.demo.show_comparison", show_comparison := Mock())
    office_class().fetch_expected_saving.side_effect = [error, {}]
    stopped = Mock(**{"wait.side_effect": [False, False, True]})
    _build_office_thread(settings, "http://127.0.0.1", stopped).run()
    output = capsys.readouterr()
    assert DEMO_READY.search(output.out)
    assert message in output.err
    assert show_comparison.call_count == isinstance(error, TimeoutError)


def run_curl_line(curl_line):
    arguments = shlex.split(curl_line)
    header = tuple(arguments[arguments.index("-H") + 1].split(": "))
    method = "POST" if "POST" in arguments else "GET"
    # A report is computed within its request, which is slow on a busy machine.
    return httpx.request(
        method, arguments[-1], headers=[header], trust_env=False, timeout=60
    ).json()


def test_simulate_history_follows_service_and_continues_live(
    client, context, clock, settings, monkeypatch
):
    def open_in_process(_opener, request, timeout):
        response = client.request(request.method, request.full_url, content=request.data)
        return io.BytesIO(response.raise_for_status().content)

    monkeypatch.setattr("urllib.request.OpenerDirector.open", open_in_process)
    clock.now = datetime(2026, 7, 1, 23, 50, tzinfo=UTC)
    past_office = simulate_history(
        settings, context.database, clock, timedelta(hours=3), has_faults=True
    )
    sent = client.get(f"{ROUTE}/history/setpoints").json()["items"]
    readings = client.get(f"{ROUTE}/history/measurements?start=2026-07-01T20:00Z").json()["items"]
    assert (past_office.time, {item["mode"] for item in sent}) == (clock(), {"plan"})
    measured_c = [item["air_handlers"]["AHU-1"]["supply_temp_c"] for item in readings[-12:]]
    served_c = [
        item["air_handlers"]["AHU-1"]["supply_temp_c"] for item in sent[-len(measured_c) - 1 : -1]
    ]
    assert measured_c == pytest.approx(served_c, abs=0.06)

    faults = client.get(f"{ROUTE}/faults?wait=true").json()["items"]
    assert {(fault["kind"], fault["zone"]) for fault in faults} == {
        ("damper_stuck", "VAV-2-01"),
        ("setpoint_outlier", "VAV-1-04"),
    }
    zone = client.get(f"{ROUTE}/calibrations/1").json()["report"]["zones"]["VAV-2-01"]
    assert (zone["verdict"], "stuck damper" in zone["next_step"]) == ("usable", True)

    key = settings.admin_key.get_secret_value()
    office = LiveOffice("http://testserver", key, key, past_office)
    for _ in range(4):
        clock.advance(days=1)
        office.run_until(clock())

    readings = client.get(f"{ROUTE}/history/measurements?start=2026-07-02T00:00Z").json()["items"]
    assert len({reading["time"] for reading in readings}) == 4
    warnings = client.post(f"{ROUTE}/plans").json()["warnings"]
    assert not [warning for warning in warnings if "extended" in warning]
