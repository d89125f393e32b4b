"""Health and metrics agree with the status that polls report."""

from fastapi.testclient import TestClient
from prometheus_client.parser import text_string_to_metric_families
from sqlalchemy import text


def get_metrics(client):
    families = text_string_to_metric_families(client.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples]
    return {(sample.name, *sample.labels.values()): sample.value for sample in samples}


def test_health_and_metrics_report_failures_until_solve_succeeds(
    office, client, clock, break_solver
):
    office.plan()
    assert client.get("/healthz").json()["status"] == "ok"
    restore_solver = break_solver()
    for _ in range(2):
        clock.advance(minutes=15)
        assert client.post(f"{office.url}/plans").status_code == 503
    assert [item["mode"] for item in office.history()] == ["plan", "stale", "stale"]
    assert office.poll()["plan_age_s"] == 1800
    health = client.get("/healthz")
    assert health.status_code == 200
    assert health.json() == {
        "status": "degraded",
        "failing_buildings": 1,
        "overdue_buildings": 1,
        "broker": "unused",
        "disk_full": None,
    }
    expected = {
        ("zoneflow_runs_total", "failed"): 2,
        ("zoneflow_runs_total", "converged"): 1,
        ("zoneflow_polls_total", "stale"): 1,
        ("zoneflow_failures_in_a_row", "office"): 2,
        ("zoneflow_failure_info", "office", "an internal error (RuntimeError)"): 1,
        ("zoneflow_plan_age_seconds", "office"): 1800,
        ("zoneflow_plan_overdue", "office"): 1,
    }
    assert expected.items() <= get_metrics(client).items()
    restore_solver()
    office.plan()
    assert client.get("/healthz").json()["status"] == "ok"


def test_health_counts_unplanned_real_clock_building_as_overdue(make_office, client, clock):
    make_office()
    make_office("model", clock="simulated")
    assert client.get("/healthz").json()["overdue_buildings"] == 0
    clock.advance(minutes=30)
    assert client.get("/healthz").json()["overdue_buildings"] == 1


def test_health_is_public_and_metrics_are_scoped_to_key(make_office, app, client_for):
    name = 'a "quoted", {braced} name'
    make_office()
    make_office(name)
    assert TestClient(app).get("/healthz").status_code == 200
    assert TestClient(app).head("/healthz").status_code == 200
    assert TestClient(app).get("/metrics").status_code == 401
    samples = get_metrics(client_for("viewer", [name]))
    assert [key[1] for key in samples if key[0] == "zoneflow_plan_overdue"] == [name]


def test_health_returns_503_on_database_error(client, context):
    with context.database.write() as session:
        session.execute(text("ALTER TABLE buildings RENAME TO lost"))
    assert client.get("/healthz").status_code == 503
    assert client.get("/readyz").status_code == 503
