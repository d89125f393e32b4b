"""The audit log is complete, has no secrets, and commits with the changes that it records."""

import pytest
from fastapi.testclient import TestClient
from typer.testing import CliRunner

from service.cli import keys as key_commands

PRICES = b"time,USD/kWh\n2026-07-01T08:00-05:00,0.4\n2026-07-01T09:00-05:00,0.5\n"
TRENDS = b"time,zones.east.temp_c,price_per_kwh\n2026-07-01T06:00,22,1\n2026-07-01T07:00,23,2\n"


def list_audit_entries(client, path="/v1/audit", **query):
    return client.get(path, params=query).json()["items"][::-1]


def test_get_audit_lists_changes_after_building_is_deleted(office, client):
    office.put(name="Office")
    office.plan()
    office.poll()
    for _ in range(2):  # The second time changes nothing.
        office.call("DELETE", "/forecasts?series=price_per_kwh&start=2026-07-02T00:00")
        office.call("POST", "/imports?series=price_per_kwh&plan=false", content=PRICES)
        office.call("PUT", "/calibrations/in-use", json={"calibration_id": None, "pinned": True})
    office.call("POST", "/imports?dry_run=true", content=TRENDS)
    office.call("PUT", "/imports/mappings/bms", json={"columns": {"P": {"series": "site_kw"}}})
    office.call("DELETE", "/imports/mappings/bms")
    office.call("POST", "/calibrations")
    office.call("DELETE")
    entries = list_audit_entries(client, f"{office.url}/audit")
    assert [item["action"] for item in entries] == [
        "building.put",
        "forecasts.post",
        "building.put",
        "forecasts.withdraw",
        "import.store",
        "calibration.choose",
        "mapping.put",
        "mapping.delete",
        "calibration.request",
        "building.delete",
    ]
    assert entries[0]["key"] == {
        "id": "environment",
        "name": "ZONEFLOW_ADMIN_KEY",
        "role": "admin",
        "subject": None,
    }
    assert entries[2]["detail"] == {"version": 2, "changed": ["name"]}
    withdrawn = {"series": ["price_per_kwh"], "start": "2026-07-02T05:00:00Z", "end": None}
    assert entries[3]["detail"] == withdrawn
    assert client.get("/v1/buildings/never/audit").status_code == 404


def test_audit_multi_transaction_import_is_one_entry(office, client):
    response = office.call("POST", "/imports?plan=false", content=TRENDS)
    (entry,) = list_audit_entries(client, action="import.store")
    assert entry["detail"]["stored"] == response["stored"] == 4
    assert entry["detail"]["series"] == ["price_per_kwh", "temp_c"]


def test_audit_failure_rolls_back_change(office, client, context):
    with context.database.write() as session:
        session.connection().exec_driver_sql("DROP TABLE audit")
    assert client.delete(office.url).status_code >= 500
    assert client.get(office.url).status_code == 200


def test_audit_key_entries_omit_secrets(client, settings, monkeypatch):
    created = client.post("/v1/keys", json={"role": "admin", "name": "Ann"}).json()
    ann = TestClient(client.app, headers={"Authorization": f"Bearer {created['key']}"})
    other = ann.post("/v1/keys", json={"role": "bms"}).json()
    monkeypatch.setenv("ZONEFLOW_DATABASE_URL", settings.database_url)
    for _ in range(2):
        assert CliRunner().invoke(key_commands.app, ["revoke", other["id"]]).exit_code == 0
    entries = [
        (e["action"], e["origin"], e["key"] and e["key"]["name"])
        for e in list_audit_entries(client)
    ]
    assert entries == [
        ("key.create", "service", None),
        ("key.create", "key", "ZONEFLOW_ADMIN_KEY"),
        ("key.create", "key", "Ann"),
        ("key.revoke", "command_line", None),
    ]
    text = client.get("/v1/audit").text
    for secret in (created["key"][-48:], other["key"][-48:], settings.admin_key.get_secret_value()):
        assert secret not in text
    assert "hmac" not in text


@pytest.mark.parametrize(
    ("role", "buildings", "expected_ids"),
    [("admin", None, {"a", "b", None}), ("operator", None, {"a", "b"}), ("admin", ["b"], {"b"})],
)
def test_get_audit_is_limited_to_key_scope(make_office, client_for, role, buildings, expected_ids):
    make_office("a")
    make_office("b")
    assert {
        item["building_id"] for item in list_audit_entries(client_for(role, buildings))
    } == expected_ids


def test_get_audit_pages_keep_filter_during_inserts(office, client):
    office.put()
    office.put()
    first = client.get("/v1/audit?action=building.put&limit=2").json()
    office.put()
    rest = client.get(first["next"]).json()
    assert [item["detail"]["version"] for item in first["items"] + rest["items"]] == [3, 2, 1]
    assert rest["next"] is None
