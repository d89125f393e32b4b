"""Calls every documented route with every role."""

import re
from datetime import timedelta

import pytest
from fastapi.testclient import TestClient

from service.alerts.service import update_alerts
from service.app import ROUTERS
from service.dashboard import routes as dashboard
from service.http.routing import create_api_router

BUILDING = "/v1/buildings/{building_id}"
PUBLIC_ROUTES = {
    ("get", "/healthz"): 200,
    ("head", "/healthz"): 200,
    ("get", "/readyz"): 200,
    ("head", "/readyz"): 200,
    ("get", "/v1/sign-in"): 200,
    ("post", "/v1/sign-in"): 400,
    ("post", "/v1/session"): 400,
}
ROLES = ["admin", "operator", "bms", "viewer"]


def get_allowed_roles(method, path):
    """The table in docs/operate/settings.md."""
    if path.startswith("/v1/keys") or (method, path) == ("delete", BUILDING):
        return {"admin"}
    if "/feeds/" in path and method in ("put", "delete"):
        return {"admin"}
    if path in (f"{BUILDING}/setpoints", f"{BUILDING}/parts", "/v1/me"):
        return {"admin", "operator", "bms", "viewer"}
    if path in (f"{BUILDING}/measurements", f"{BUILDING}/client-status"):
        return {"admin", "operator", "bms"}
    is_reading = method == "get" or path == "/v1/session"
    return {"admin", "operator", "viewer"} if is_reading else {"admin", "operator"}


@pytest.fixture
def routes(app):
    paths = app.openapi()["paths"]
    operations = [
        (method, path)
        for path in paths
        for method in paths[path]
        if (method, path) not in PUBLIC_ROUTES
    ]
    assert ("get", f"{BUILDING}/setpoints") in operations
    return operations


def build_url(path):
    return re.sub(r"\{\w+\}", "1", path.replace("{building_id}", "office"))


def get_status(client, method, path):
    """Send an invalid body, to show that the key is checked before the body is read."""
    return client.request(method, build_url(path), content=b"{").status_code


@pytest.mark.sqlite_only
def test_routes_require_key(app, client, routes):
    anonymous = TestClient(app)
    assert {get_status(anonymous, *route) for route in routes} == {401}
    assert {route: get_status(anonymous, *route) for route in PUBLIC_ROUTES} == PUBLIC_ROUTES


@pytest.mark.sqlite_only
def test_openapi_lists_every_api_route(routes):
    served = {
        (method.lower(), route.path_format)
        for router in ROUTERS
        if router is not dashboard.router
        for route in router.routes
        for method in route.methods
    }
    assert served == {*routes, *PUBLIC_ROUTES}


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.sqlite_only
def test_role_can_access_only_its_routes(client_for, routes, role):
    caller = client_for(role)
    accessible = [route for route in routes if get_status(caller, *route) not in (401, 403)]
    assert accessible == [route for route in routes if role in get_allowed_roles(*route)]


@pytest.mark.sqlite_only
@pytest.mark.parametrize("role", ROLES)
def test_scoped_key_can_access_only_its_building(client_for, routes, role):
    own, other = client_for(role, ["office"]), client_for(role, ["office-2", "off", "Office"])
    for method, path in routes:
        allowed = role in get_allowed_roles(method, path) and not path.startswith("/v1/keys")
        assert (get_status(own, method, path) != 403) == allowed, path
        allowed_elsewhere = allowed and not path.startswith(BUILDING)
        assert (get_status(other, method, path) != 403) == allowed_elsewhere, path


def populate_building(client, clock, name):
    """Create a building with an item in every list, each containing the building's name."""
    url, zone, until = f"/v1/buildings/{name}", f"{name}-zone", clock() + timedelta(hours=2)
    document = {
        "timezone": "UTC",
        "horizon_hours": 2,
        "air_handlers": [{"id": "ahu", "max_flow_kg_s": 1}],
        "zones": [{"id": zone, "air_handler": "ahu", "area_m2": 90, "max_flow_kg_s": 1}],
    }
    override = {"zone": zone, "cooling_setpoint_c": 25, "until": until.isoformat()}
    reading = {"time": clock().isoformat(), "zones": {zone: {"temp_c": 23}}}
    assert client.put(url, json=document).is_success
    for part, body in {"measurements": reading, "overrides": override, "plans": None}.items():
        assert client.post(f"{url}/{part}", json=body).is_success
    assert client.post("/v1/keys", json={"role": "bms", "buildings": [name]}).is_success


def test_scoped_key_responses_omit_other_buildings(client, client_for, clock, context, routes):
    for name in ("private", "office"):  # In this order, so that the ids of 1 below are private.
        populate_building(client, clock, name)
        clock.advance(minutes=45)  # Its plan is overdue, which raises an alert.
        update_alerts(context)
    own, revealing_paths = client_for("admin", ["office"]), set()
    for path in [path for method, path in routes if method == "get"]:
        assert "private" not in own.get(build_url(path)).text, path
        if "private" in client.get(build_url(path)).text:
            revealing_paths.add(path)
    assert revealing_paths >= {"/v1/buildings", "/v1/alerts", "/v1/audit", "/v1/keys", "/metrics"}
    assert all(not path.startswith(BUILDING) for path in revealing_paths)
    for method, path in routes:
        if path.startswith(BUILDING) and path.count("_id}") > 1 and "{zone_id}" not in path:
            body = {"reason": "None"} if path.endswith("/dismissal") else {}
            response = own.request(method, build_url(path), json=body if method == "post" else None)
            assert response.status_code in (400, 404), path
    assert "private-zone" in client.get("/v1/buildings/private/overrides").text


@pytest.mark.sqlite_only
def test_api_router_rejects_route_without_permission(app):
    def add_route():
        router = create_api_router("/v1/open", "Open")
        router.get("")(lambda: None)
        app.include_router(router)

    with pytest.raises(TypeError, match="needs a permission"):
        add_route()
