"""A GET changes nothing and sends nothing. Only a BMS's poll is logged."""

from datetime import timedelta

import pytest
from sqlalchemy import delete, select

from service.alerts.service import update_alerts
from service.alerts.webhook import deliver_batch
from service.buildings.poll_log import PollLog
from service.buildings.repository import find_building
from service.calibrations.repository import queue_calibration
from service.db.database import Base
from service.measurements.tables import MeasurementRow
from service.settings import Settings
from tests.service.faults.trends import build_readings
from tests.service.jobs.support import set_periods


@pytest.fixture
def settings(settings, hook, monkeypatch):
    set_periods(monkeypatch, evaluate_alerts=3600, deliver_notices=3600, examine_faults=3600)
    url = f"http://127.0.0.1:{hook.server_port}/"
    return Settings(**settings.model_dump() | {"alert_webhook_url": url, "feed_hosts": "127.0.0.1"})


@pytest.fixture
def office_with_pending_work(office, context, clock, hook):
    """An office with unprocessed days, setpoints, alerts and notices that a GET could trigger."""
    office.plan()
    office.call("PUT", "/imports/mappings/trend", json={"columns": {"P": {"series": "site_kw"}}})
    office.put(location={"latitude": 41.9, "longitude": -87.6})
    office.call(
        "PUT", "/feeds/trend", json={"preset": "nws", "url": f"http://127.0.0.1:{hook.server_port}"}
    )
    clock.advance(minutes=31)
    update_alerts(context)
    with context.database.write() as session:
        queue_calibration(session, find_building(session, "office", lock=True), clock())
    office.call(
        "POST", "/measurements", json=build_readings(range(2), ["east", "core"], handler="ahu-1")
    )
    office.call("GET", "/faults?wait=true")
    with context.database.write() as session:  # With them, a GET would cache the expected saving.
        session.execute(delete(MeasurementRow).where(MeasurementRow.time < clock() - timedelta(30)))
    office.measure(clock() - timedelta(days=1))
    clock.advance(hours=20)
    return office


def dump_tables(context):
    context.get_shared(PollLog).flush(context.database)
    with context.database.read() as session:
        return {
            name: session.execute(select(table).order_by(*table.primary_key)).all()
            for name, table in Base.metadata.tables.items()
        }


def test_get_routes_write_nothing_and_call_no_webhook(
    office_with_pending_work, client, context, hook
):
    before = dump_tables(context)
    ids = {"building_id": "office", "name": "trend", "fault_id": before["faults"][0].id}
    ids |= {"plan_id": before["plans"][0].id, "calibration_id": before["calibrations"][0].id}
    paths = [
        path for path, item in client.get("/openapi.json").json()["paths"].items() if "get" in item
    ]
    assert {"/v1/alerts", "/metrics", "/v1/buildings/{building_id}/reports"} <= set(paths)
    for path in paths:
        # The header marks a poll as not from a BMS. Other routes ignore it.
        response = client.get(path.format(**ids), headers={"Zoneflow-Client": "dashboard"})
        assert response.status_code == 200, path
        assert dump_tables(context) == before, path
    assert hook.bodies == []
    alert_kinds = {
        alert["kind"] for alert in office_with_pending_work.call("GET", "/alerts")["items"]
    }
    assert {"plan_overdue", "readings_stopped"} <= alert_kinds
    deliver_batch(context)  # A notice was waiting all along.
    assert len(hook.bodies) == 1


def test_poll_writes_only_poll_time_and_setpoints(office_with_pending_work, context, clock, hook):
    before = dump_tables(context)
    office_with_pending_work.poll()
    after = dump_tables(context)
    assert {name for name in after if after[name] != before[name]} == {
        "buildings",
        "setpoints",
        "poll_responses",
    }
    assert after["buildings"][0]._asdict() == before["buildings"][0]._asdict() | {
        "polled_at": clock()
    }
    assert [row.time for row in after["setpoints"] if row not in before["setpoints"]] == [clock()]
    assert hook.bodies == []
