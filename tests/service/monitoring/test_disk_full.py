"""A full disk shows in health checks, alerts and the webhook, and clears when space returns."""

from contextlib import contextmanager

import pytest
from sqlalchemy import event, text

from service.alerts import storage
from service.settings import Settings


@pytest.fixture
def settings(settings, hook, monkeypatch):
    monkeypatch.setattr(storage, "CHECK_INTERVAL_S", 3600)
    url = f"http://127.0.0.1:{hook.server_port}/"
    return Settings(**settings.model_dump() | {"alert_webhook_url": url})


@pytest.fixture
def check_storage(context):
    return lambda: context.get_shared(storage.StorageMonitor).check_storage(context)


@contextmanager
def fill_database(database):
    """Stop SQLite from growing, or make PostgreSQL's inserts raise its error for a full disk."""
    if database.engine.dialect.name == "sqlite":
        max_pages = 1  # SQLite raises a lower limit to the current page count.

        @event.listens_for(database.engine, "checkout")
        def limit_pages(connection, *_):
            connection.execute(f"PRAGMA max_page_count = {max_pages}")

        yield
        max_pages = 2**30
        return
    with database.write() as session:
        body = "$$BEGIN RAISE disk_full; END$$ LANGUAGE plpgsql"
        session.execute(text(f"CREATE FUNCTION fail() RETURNS trigger AS {body}"))
        for table in ("measurements", "notices"):
            session.execute(
                text(f"CREATE TRIGGER t BEFORE INSERT ON {table} EXECUTE FUNCTION fail()")
            )
    try:
        yield
    finally:
        with database.write() as session:
            session.execute(text("DROP FUNCTION fail CASCADE"))


def get_status(office):
    health, alerts = office.client.get("/healthz").json(), office.call("GET", "/alerts")["items"]
    severities = [alert["severity"] for alert in alerts if alert["kind"] == "disk_full"]
    return (
        health["status"],
        health["disk_full"],
        office.client.get("/readyz").raise_for_status().json()["status"],
        severities,
    )


def list_events(hook):
    events = [event for body in hook.bodies for event in body["events"]]
    assert {(e["alert"]["kind"], e["alert"]["building_id"]) for e in events} == {("disk_full", "*")}
    return [event["event"] for event in events]


def test_full_database_alerts_until_space_returns(
    office, context, hook, check_storage, monkeypatch
):
    plan_id = office.plan()["id"]
    readings = [{"time": f"2026-06-01T00:00:00.{n:03}Z", "site_kw": n} for n in range(1000)]
    with fill_database(context.database):
        response = office.client.post(f"{office.url}/measurements", json=readings)
        assert (response.status_code, response.json()["code"]) == (503, "disk_full")
        for _ in range(2):
            assert get_status(office) == ("degraded", "database", "degraded", ["critical"])
            check_storage()
        assert office.poll()["plan_id"] == plan_id
    for _ in range(2):
        check_storage()
    assert get_status(office) == ("ok", None, "ready", [])
    assert list_events(hook) == ["opened"]
    monkeypatch.setattr(storage, "CLEAR_DELAY_S", 0)
    check_storage()
    assert list_events(hook) == ["opened", "cleared"]
    assert office.call("POST", "/measurements", json=readings)["stored"] == 1000


@pytest.mark.sqlite_only
def test_full_temporary_directory_fails_imports_only(office, hook, check_storage, monkeypatch):
    monkeypatch.setattr(storage, "CLEAR_DELAY_S", 0)
    hook.status = 500
    with monkeypatch.context() as patch:
        for module in ("service.imports.routes", "service.alerts.storage"):
            patch.setattr(f"{module}.TemporaryFile", lambda mode="wb": open("/dev/full", mode))  # noqa: PTH123, SIM115
        response = office.client.post(f"{office.url}/imports", content=b"time,site_kw\n")
        assert (response.status_code, response.json()["code"]) == (503, "disk_full")
        check_storage()
        assert get_status(office) == ("degraded", "temporary_files", "degraded", ["warning"])
        office.measure(temp_c=22)
    hook.status = 200
    for _ in range(3):
        check_storage()
    assert list_events(hook) == ["opened", "opened", "cleared"]  # The first was rejected.
