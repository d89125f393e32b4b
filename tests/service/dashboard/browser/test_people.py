"""Sign-in through OpenID Connect, roles by building, and acknowledgements."""

from datetime import timedelta

import pytest
from playwright.sync_api import expect

from service.settings import Settings
from tests.oidc_js.provider import run_provider


@pytest.fixture
def issuer(server, monkeypatch):
    with run_provider(f"{server.url}/") as values:
        settings = Settings(**dict(server.context.settings) | values)
        monkeypatch.setitem(vars(server.context), "settings", settings)
        yield values["oidc_issuer"]


def sign_in_as(page, subject):
    page.context.clear_cookies()  # The provider's own session.
    page.get_by_role("button", name="Sign in with your account").click()
    page.get_by_label("Account").fill(subject)
    page.get_by_role("button", name="Continue").click()


def test_person_signs_in_acknowledges_alert_and_signs_out(
    open_page, server, add_building, office, issuer
):
    building = add_building("north", clock="simulated")
    time = (server.now + timedelta(hours=3)).isoformat()
    reading = {"time": time, "zones": {zone: {"temp_c": 23} for zone in building.zones}}
    server.api.post(f"{building.path}/measurements", json=reading).raise_for_status()
    page = open_page(None, other_origins=[issuer])
    page.goto(f"{building.link}/audit")
    sign_in_as(page, "guest")
    expect(page.get_by_text("guest is in no group that has a role here")).to_be_visible()
    sign_in_as(page, "north")
    expect(page.locator(".caller")).to_have_text("<b>N. Operator (north) (operator)")
    expect(page).to_have_url(f"{building.link}/audit")

    alert = page.get_by_role("list", name="Alerts").get_by_role("listitem")
    alert = alert.filter(has_text="BMS not polling")
    alert.get_by_role("button", name="Acknowledge…").click()
    alert.get_by_label("Note").fill("<i>Gateway is being replaced")
    alert.get_by_role("button", name="Acknowledge", exact=True).click()
    expect(alert).to_contain_text(
        "Acknowledged by <b>N. Operator (north), 1 Jul 2026 10:00: <i>Gateway is being replaced"
    )
    page.reload()
    row = page.get_by_role("table", name="Changes").locator("tbody tr").first
    for text in ("Acknowledged an alert", "<b>N. Operator (north)"):
        expect(row).to_contain_text(text)

    page.goto(office.link)
    expect(page.locator(".caller")).to_contain_text("(viewer)")
    with page.expect_response("**/v1/session") as revocation:
        page.get_by_role("button", name="Sign out").click()
    assert revocation.value.status == 204


def test_redirect_from_another_sign_in_is_rejected(open_page):
    page = open_page(None)
    page.goto("/?code=a-code&state=a-state")
    expect(page.get_by_text("That sign-in was not started in this tab")).to_be_visible()
    expect(page).to_have_url("/")
