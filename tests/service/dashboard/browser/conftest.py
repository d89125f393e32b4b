"""Fixtures: one real server and one Chromium, and pages that fail on CSP violations."""

import shutil
import socket
import threading
import time
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from urllib.parse import quote

import httpx
import pytest
import uvicorn
from playwright.sync_api import expect, sync_playwright

from building_models.documents.example_office import build_example_forecasts
from building_models.simulation.simulator import SimulatedBuilding
from service.app import create_app
from service.settings import Settings
from tests.required import skip_missing_dependency

KEY = "an-admin-key-for-browser-tests"
NOW = datetime(2026, 7, 1, 15, tzinfo=UTC)  # A Wednesday, 10:00 in Chicago.
NAME = '<img src=x onerror="alert(1)"> & Söhne'
HANDLER = "<b>ahu #1"
ZONES = ("east", "<svg onload=alert(2)>", '=1+1 "süd" 50%?')
SCREENS = {"desktop": {"width": 1280, "height": 800}, "phone": {"width": 375, "height": 720}}
CHROMIUM_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-sync",
    "--no-first-run",
    # Messages between processes take a seventh of a page load's CPU time.
    "--in-process-gpu",
    "--enable-features=NetworkServiceInProcess2",
    "--disable-software-rasterizer",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
REPORT_VIOLATIONS = """addEventListener("securitypolicyviolation", (event) =>
  reportError(new Error(`CSP: ${event.violatedDirective} in ${event.sourceFile}`)))"""

expect.set_options(timeout=20_000)


@pytest.fixture(scope="session")
def chromium_path():
    names = ("chromium-headless-shell", "chromium", "chromium-browser")  # The first is the fastest.
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        skip_missing_dependency(
            "Chromium is not on PATH. On Debian: apt-get install chromium-headless-shell"
        )
    return path


@pytest.fixture(scope="package")
def chromium(chromium_path):
    """Not for the session: while Playwright is open, no other test can run an event loop."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium_path, args=CHROMIUM_FLAGS)
        yield browser
        browser.close()


@pytest.fixture(scope="session")
def server(chromium_path, tmp_path_factory):
    """A namespace with `url`, `api` (an admin client), `context`, and `now` (its frozen clock)."""
    database = tmp_path_factory.mktemp("browser") / "zoneflow.db"
    settings = Settings(
        database_url=f"sqlite:///{database}", admin_key=KEY, scheduler=False, feed_hosts="127.0.0.1"
    )
    server_state = SimpleNamespace(now=NOW)
    app = create_app(settings, lambda: server_state.now)
    runner = uvicorn.Server(uvicorn.Config(app, log_config=None, timeout_keep_alive=600))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server_state.url, server_state.context = (
            f"http://127.0.0.1:{listener.getsockname()[1]}",
            app.state.context,
        )
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        thread = threading.Thread(target=runner.run, args=([listener],), daemon=True)
        thread.start()
        while not runner.started:
            assert thread.is_alive(), "The server did not start."
            time.sleep(0.02)
        headers = {"Authorization": f"Bearer {KEY}"}
        with httpx.Client(
            base_url=server_state.url, headers=headers, timeout=60, trust_env=False
        ) as api:
            server_state.api = api
            yield server_state
        runner.should_exit = True
        thread.join(30)


@pytest.fixture(scope="session")
def add_building(server):
    """A factory of planned buildings with markup in their names and `hours` of history.

    Each has `id`, `name`, `zones`, `handler`, `path` (in the API) and `link` (in the dashboard).
    """

    def create_building(building_id, hours=0, **fields):
        zone = {"air_handler": HANDLER, "area_m2": 100, "max_flow_kg_s": 0.7}
        document = {
            "name": NAME,
            "timezone": "America/Chicago",
            "step_minutes": 60,
            "tariff": {"currency": "USD", "demand_charge_per_kw": 12},
            "air_handlers": [{"id": HANDLER, "max_flow_kg_s": 2, "supply_temp_range_c": [13, 18]}],
            "zones": [zone | {"id": zone_id} for zone_id in ZONES],
            **fields,
        }
        quoted_id = quote(building_id, safe="")
        _simulate_history(server, f"/v1/buildings/{quoted_id}", document, hours)
        return SimpleNamespace(
            id=building_id,
            name=document["name"],
            zones=[zone_document["id"] for zone_document in document["zones"]],
            handler=HANDLER,
            path=f"/v1/buildings/{quoted_id}",
            link=f"/#/b/{quoted_id}",
        )

    return create_building


def _simulate_history(server, path, document, hours):
    def call_api(method, route, body=None):
        response = server.api.request(method, path + route, json=body)
        assert response.is_success, response.text
        return response.json()

    server.now = NOW - timedelta(hours=hours)
    forecasts = build_example_forecasts(server.now, hours // 24 + 3)
    simulated = SimulatedBuilding(document, forecasts, server.now)
    call_api("PUT", "?mode=active", document)
    call_api("POST", "/measurements", simulated.get_measurement())
    call_api("POST", "/forecasts", forecasts)
    setpoints = call_api("GET", "/setpoints")
    for _ in range(hours):
        server.now += timedelta(hours=1)
        call_api("POST", "/measurements", simulated.advance(setpoints, server.now))
        call_api("POST", "/plans")
        setpoints = call_api("GET", "/setpoints")


@pytest.fixture(scope="session")
def office(add_building):
    """A shared building with a day of history. Tests that modify a building add their own."""
    return add_building("<i>head office #1?", hours=26)


@pytest.fixture
def open_page(chromium, server):
    """Opens a page that is signed in with a role, or with None is not, on a desktop or a phone.

    The test fails on a CSP violation, a script's error, a dialog or a request to another origin.
    The browser is in Tokyo, so that a time shown in its zone and not the building's stands out.
    """
    contexts, errors, origins = [], [], [server.url]

    def check_origin(request):
        if not request.url.removeprefix("blob:").startswith(tuple(f"{url}/" for url in origins)):
            errors.append(f"A request to {request.url}")

    def create_page(role="admin", screen="desktop", other_origins=()):
        origins.extend(other_origins)
        context = chromium.new_context(
            base_url=server.url, viewport=SCREENS[screen], timezone_id="Asia/Tokyo", locale="en-US"
        )
        contexts.append(context)
        context.add_init_script(REPORT_VIOLATIONS)
        if role:
            api_key = server.api.post("/v1/keys", json={"role": role, "name": f"<u>{role}"}).json()
            context.add_init_script(f"sessionStorage.setItem('zoneflow.key', '{api_key['key']}')")
        page = context.new_page()
        page.on("pageerror", lambda error: errors.append(error.stack or error.message))
        page.on("dialog", lambda dialog: (errors.append(dialog.message), dialog.dismiss()))
        page.on("request", check_origin)
        return page

    yield create_page
    for context in contexts:
        context.close()
    assert not errors


@pytest.fixture
def page(open_page):
    """An admin's page on a desktop, yet to be opened: `page.goto(office.link)`."""
    return open_page()
