"""Creates a small database in the current format, and records what the API reads from it.

Every later release must open it and read the same. So after adding a migration, run
`python -m tests.formats.make` once, and never make a released format's files again.
"""

import json
import sqlite3
import tempfile
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
from fastapi.testclient import TestClient

from service.alerts.service import update_alerts
from service.app import create_app
from service.auth.audit_log import AuditOrigin
from service.core.roles import Grant
from service.feedback_gains.tasks import design_gains
from service.feeds.download import get_shared_response
from service.imports.storage import StagedImport
from service.imports.tables import ImportRow
from service.jobs.leases import Lease
from service.measurements.packing import ReadingBlock, pack_reading
from service.plans.retention import thin_history
from service.sessions.service import create_session
from service.settings import Settings
from tests import logged
from tests.service.faults.trends import build_readings
from tests.service.stored import OFFICE, assert_ok, build_document

FORMATS_DIRECTORY = Path(__file__).parent
ADMIN_KEY = "the-admin-key-of-the-kept-databases"
HEADERS = {"Authorization": f"Bearer {ADMIN_KEY}"}
NOW = logged.START + timedelta(days=logged.DAYS, minutes=2)
SEED = 0  # With this seed, the trial's first days are under zoneflow's control.
FAULTY, ZONES = "/v1/buildings/faulty", ["east", "west"]
TARIFF = {
    "currency": "USD",
    "demand_charge_per_kw": 12,
    "demand_charges": [{"charge_per_kw": 9, "hours": [{"start": "14:00", "end": "18:00"}]}],
    "ratchets": [{"percent": 50}],
    "past_peaks_kw": {"2026-01": 4},
}
# Enough sensors for an import to store its reading as an array.
WIDE_READING = dict.fromkeys(
    ("temp_c", "discharge_temp_c", "heating_setpoint_c", "cooling_setpoint_c"), "72 F"
)
WIDE_READING |= dict.fromkeys(("damper_percent", "humidity_percent"), "40 %")
WIDE_READING |= {"flow_kg_s": "300 cfm", "occupied": "on"}
FULL_RANGE = "start=2026-06-01T00:00Z&end=2026-08-01T00:00Z"
REPORT = "/reports?start=2026-06-28T00:00&end=2026-06-30T00:00"
OFFICE_ROUTES = [
    *(
        "",
        "?version=1",
        "/mode",
        "/trial",
        "/savings",
        "/gains",
        "/feeds",
        "/imports/mappings/bms",
        "/plans",
        "/alerts?state=all",
    ),
    *("/calibrations", "/calibrations/1", "/calibrations/in-use", REPORT),
    *(f"/{name}?{FULL_RANGE}" for name in ("overrides", "events")),
    *(f"/history/{name}?limit=10000" for name in ("forecasts", "measurements", "setpoints")),
]


def populate_database(client, context, clock):
    def send_request(method, route, body=None):
        response = client.request(method, OFFICE + route, json=body)
        assert response.is_success, response.text

    assert_ok(client.post("/v1/keys", json={"role": "bms", "name": "Süd", "buildings": ["office"]}))
    revoked = assert_ok(client.post("/v1/keys", json={"role": "viewer"}))
    assert client.delete(f"/v1/keys/{revoked['id']}").is_success
    assert_ok(
        client.put("/v1/buildings/Unplanned", json=build_document(clock="real"))
    )  # It raises an alert.
    logged.store_office(client, hours=-36)
    send_request("PUT", "", logged.build_document(name="Büro <1>", tariff=TARIFF))
    tariff = TARIFF | {"demand_charge_per_kw": 13}
    send_request(
        "PUT", "?effective_date=2026-06-20", logged.build_document(name="Büro <1>", tariff=tariff)
    )
    column = {"series": "temp_c", "zone": "east", "unit": "degF"}
    send_request("PUT", "/imports/mappings/bms", {"columns": {"East temp": column}})
    wide_mapping = {"columns": {f"{{zone}} {name}": {"series": name} for name in WIDE_READING}}
    send_request("PUT", "/imports/mappings/wide", wide_mapping)
    headers = [f"{zone} {name}" for zone in ("east", "[red]süd") for name in WIDE_READING]
    row = dict(zip(headers, 2 * [*WIDE_READING.values()], strict=True))
    send_request("POST", "/imports?mapping=wide", [{"time": "2026-06-23T13:00Z", **row}])
    prices = {"url": "https://prices.example.com/{today}.csv?key=abc", "every_minutes": 30}
    send_request("PUT", "/feeds/prices", prices | {"options": {"unit": "USD/MWh"}})
    for hours_ago in range(36, 0, -1):
        clock[0] = NOW - timedelta(hours=hours_ago)
        send_request("POST", "/plans")
        clock[0] += timedelta(minutes=59)
        send_request("POST", "/measurements", logged.simulate_readings()[-hours_ago])
    short_retention = context.settings.model_copy(update={"keep_plans_days": 1})
    assert thin_history(replace(context, settings=short_retention))
    send_request("POST", "/calibrations?wait=true")
    design_gains(context, "office")
    send_request("PUT", "/mode", {"mode": "shadow"})
    send_request("DELETE", "/forecasts?series=price_per_kwh&start=2026-07-04T00:00Z")
    send_request("POST", "/overrides", {"zone": "east", "cooling_setpoint_c": 22, "until": "PT5H"})
    send_request(
        "POST", "/events", {"start": "PT4H", "end": "PT6H", "power_cap_kw": 9, "note": "Grid"}
    )
    send_request("POST", "/events", {"start": "PT8H", "end": "PT9H", "power_cap_kw": 5})
    send_request("DELETE", "/events/2")
    clock[0] = NOW
    send_request("PUT", "/mode", {"mode": "trial", "seed": SEED})
    send_request("POST", "/plans")
    send_request("GET", "/setpoints")
    send_request("GET", REPORT)
    send_request("GET", "/expected-saving?days=1&wait=true")
    send_request("PUT", "/client-status", {"problems": [], "holds_points": True})
    get_shared_response(context, "weather", 1, timedelta(hours=1), lambda: b"{}")
    with Lease("plan", "deleted").hold(context):
        pass  # The row stays, as after a killed run.
    # This queues notices. Nothing here sends them.
    webhook_settings = context.settings.model_copy(update={"alert_webhook_url": "set"})
    add_faulty_building(client)
    update_alerts(replace(context, settings=webhook_settings))
    alert_id = assert_ok(client.get(f"{FAULTY}/alerts"))["items"][0]["id"]
    assert_ok(client.post(f"{FAULTY}/alerts/{alert_id}/acknowledgement", json={"note": "Seen"}))
    groups = {"staff": Grant(role="viewer"), "west": Grant(role="admin", buildings=["office"])}
    oidc_settings = context.settings.model_copy(update={"oidc_groups": groups})
    create_session(replace(context, settings=oidc_settings), {"sub": "1", "groups": [*groups]})
    stage_abandoned_import(context)


def add_faulty_building(client):
    assert_ok(client.put(FAULTY, json=build_document(ZONES, step_minutes=60)))
    assert_ok(client.post(f"{FAULTY}/measurements", json=build_readings(range(3), ZONES)))
    for power_kw in (40, 50):  # Two layers above the posted one, of which one is undone.
        rows = [{"time": f"2026-01-12T1{hour}:00Z", "kW": power_kw + hour} for hour in range(3)]
        imported = assert_ok(client.post(f"{FAULTY}/imports?series=site_kw", json=rows))
    assert client.delete(f"{FAULTY}/imports/{imported['import_id']}").is_success
    assert assert_ok(client.get(f"{FAULTY}/faults?wait=true"))["items"]


def stage_abandoned_import(context):
    """Leave a hidden reading, as a killed import does."""
    record = ImportRow.create("series", AuditOrigin.COMMAND_LINE, "killed.csv", NOW)
    record.start = record.end = logged.START
    times_s = np.array([logged.START.timestamp()])
    staged = StagedImport(context, "office", record, times_s, lambda _: None)
    _, packed, _ = pack_reading(logged.START, {"site_kw": 7.0})
    staged.add_readings(
        ReadingBlock([("site_kw", None)], times_s, [packed], {"site_kw": np.array([7.0])})
    )


def record_responses(client):
    plans = assert_ok(client.get(f"{OFFICE}/plans"))["items"]
    ids = sorted(plan["id"] for plan in plans)
    routes = ["/v1/keys", "/v1/buildings", "/v1/audit", "/v1/alerts?state=all"]
    routes += [OFFICE + route for route in (*OFFICE_ROUTES, f"/plans/{ids[0]}", "/plans/latest")]
    routes += [f"{FAULTY}/{route}" for route in ("faults", "imports", "history/measurements")]
    return {route: assert_ok(client.get(route)) for route in routes}


def main():
    with tempfile.TemporaryDirectory() as directory:
        file, clock = Path(directory, "zoneflow.db"), [NOW - timedelta(hours=36)]
        settings = Settings(database_url=f"sqlite:///{file}", admin_key=ADMIN_KEY, scheduler=False)
        settings = settings.model_copy(update={"feed_hosts": ("prices.example.com",)})
        app = create_app(settings, lambda: clock[0])
        with TestClient(app, headers=HEADERS) as client:
            populate_database(client, app.state.context, clock)
            responses = record_responses(client)
        with closing(sqlite3.connect(file)) as database:
            [revision] = database.execute("SELECT version_num FROM alembic_version").fetchone()
            database.execute("PRAGMA page_size = 1024")
            database.execute("VACUUM INTO ?", [str(FORMATS_DIRECTORY / f"{revision}.sqlite")])
    lines = (
        f"{json.dumps(route)}: {json.dumps(response)}" for route, response in responses.items()
    )
    (FORMATS_DIRECTORY / f"{revision}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
