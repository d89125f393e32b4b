"""Each role sees only the controls that it may use."""

from urllib.parse import quote

import pytest

from tests.service.faults.trends import build_readings
from tests.service.stored import build_document

PATH, LINK = "/v1/buildings/roles", "#/b/roles"
ADMIN_CONTROLS = {
    "data": ["Set a feed", "Remove"],
    "settings/file": ["Delete this building"],
    "settings/keys": ["Make a key"],
    "setup/weather": ["Weather from"],
    "setup/bms": ["Make the BMS's key"],
}
COUNT_REQUESTS = """{
  const originalFetch = fetch;
  globalThis.pendingCount = 0;
  globalThis.fetch = (...args) =>
    (pendingCount++, originalFetch(...args).finally(() => pendingCount--));
}"""
# Opens `hash`. With `activate`, it clicks each button, and each that this reveals.
VISIT_PAGE = """async ([hash, activate]) => {
  const main = document.getElementById("main");
  const waitUntilIdle = async () => {
    for (let idleCount = 0; idleCount < 3; ) {
      await new Promise((resolve) => setTimeout(resolve, 10));
      idleCount = pendingCount || main.querySelector(".view[aria-busy]") ? 0 : idleCount + 1;
    }
  };
  await new Promise((resolve) => {
    addEventListener("hashchange", resolve, { once: true });
    location.hash = hash;
  });
  await waitUntilIdle();
  const findAll = (selector) => [...main.querySelectorAll(selector)];
  const [labels, forms, links] = [new Set(), new Set(), findAll("a[href^='#']").map((a) => a.hash)];
  while (true) {
    for (const details of findAll("details")) details.open = true;
    for (const submit of findAll("form button:not([type])")) forms.add(submit.textContent);
    for (const label of findAll("summary, label")) labels.add(label.textContent);
    const buttons = findAll("button:enabled").filter((each) => each.checkVisibility());
    const button = buttons.find((each) => !labels.has(each.textContent));
    if (!button) return { labels: [...labels], forms: [...forms], links };
    labels.add(button.textContent);
    if (activate) await waitUntilIdle(button.click());
  }
}"""


@pytest.fixture(scope="module")
def building(server):
    """A building with something to act on in every list."""
    zones = ("east", "core", "west")
    document = build_document(zones, step_minutes=60, clock="real")
    event = {"start": "2026-07-01T20:00Z", "end": "2026-07-01T21:00Z", "power_cap_kw": 50}
    override = {"zone": "east", "cooling_setpoint_c": 25, "until": "PT1H"}
    feed = {"url": "http://127.0.0.1/prices", "options": {"series": "price_per_kwh"}}
    for method, route, body in [
        ("PUT", "?mode=active", document),
        ("PUT", "", document | {"name": "Roles"}),
        ("POST", "/measurements", build_readings(range(3), zones)),
        ("POST", "/imports?series=site_kw", [{"time": "2026-06-30T10:00Z", "kW": 5}]),
        ("POST", "/events", event),
        ("POST", "/overrides", override),
        ("POST", "/overrides", override | {"zone": "core"}),
        ("PUT", "/feeds/prices", feed),
        ("GET", "/faults?wait=true", None),
    ]:
        response = server.api.request(method, PATH + route, json=body)
        assert response.is_success, response.text
    yield document
    server.api.delete(PATH).raise_for_status()


def open_session(open_page, role):
    """Return a page, and the list that collects its forbidden requests."""
    page, forbidden = open_page(role), []
    page.add_init_script(COUNT_REQUESTS)
    page.on("response", lambda response: response.status == 403 and forbidden.append(response.url))
    page.goto("/#/audit")
    page.get_by_role("heading", level=1).wait_for()
    return page, forbidden


def test_viewer_has_no_forbidden_controls(open_page, building):
    page, forbidden = open_session(open_page, "viewer")
    handler = quote(building["air_handlers"][0]["id"])
    hashes = ["#/", "#/add", "#/faults", LINK, f"{LINK}/zone/east", f"{LINK}/handler/{handler}"]
    forms = {}
    for page_hash in hashes:  # It grows by the links that are found.
        result = page.evaluate(VISIT_PAGE, [page_hash, True])
        assert not forbidden, page_hash
        forms |= dict.fromkeys(result["forms"], page_hash)
        links = [link for link in result["links"] if link.startswith(LINK) and "/zone/" not in link]
        hashes += [link for link in dict.fromkeys(links) if link not in hashes]
    assert {f"{LINK}/{name}" for name in ("faults", "setup/bms", "settings/keys")} <= set(hashes)
    # An empty form sends no request, so clicking does not test it.
    assert forms == {"Show": f"{LINK}/history"}


def test_operator_has_no_admin_controls(open_page, building):
    for role in ("admin", "operator"):
        page, forbidden = open_session(open_page, role)
        for name, controls in ADMIN_CONTROLS.items():
            labels = page.evaluate(VISIT_PAGE, [f"{LINK}/{name}", False])["labels"]
            expected = set(controls) if role == "admin" else set()
            assert set(controls) & set(labels) == expected, labels
        assert not forbidden
