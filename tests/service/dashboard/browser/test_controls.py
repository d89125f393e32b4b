"""The controls page: operators can override the plan, and viewers cannot."""

import pytest
from playwright.sync_api import expect

from tests.service.dashboard.browser.actions import click_button, get_field_error


@pytest.fixture(scope="module")
def building(add_building):
    return add_building("<i>controls #1?")


def poll_setpoints(server, building):
    return server.api.get(f"{building.path}/setpoints").json()


def test_controls_operator_sets_override_event_and_mode(open_page, server, building):
    page, zone = open_page("operator"), building.zones[1]
    page.add_init_script("localStorage.setItem('zoneflow.units', 'us')")
    page.goto(f"{building.link}/controls")
    override_form = page.locator("form", has_text="Hold for")
    override_form.get_by_label("Zone").select_option(zone)
    override_form.get_by_label("Value (°F)").fill("71.6")
    override_form.get_by_label("Note").fill("<script>alert(3)</script>")
    page.keyboard.press("Enter")
    overrides_table = page.get_by_role("table", name="Overrides in force")
    for text in (zone, "71.6\u00a0°F", "Wed 1 Jul 12:00", "<script>alert(3)"):
        expect(overrides_table).to_contain_text(text)
    assert poll_setpoints(server, building)["zones"][zone]["cooling_setpoint_c"] == 22

    override_form.get_by_label("Setpoint").select_option("Supply temperature")
    override_form.get_by_label("Value (°F)").fill("70")
    page.keyboard.press("Enter")
    expect(get_field_error(page, "Value (°F)")).to_contain_text("from 55.4 °F to 64.4 °F")
    overrides_table.get_by_role("button", name="Cancel").click()
    expect(page.get_by_text("No overrides in force.")).to_be_visible()

    event = page.locator("form", has_text="Site power cap")
    event.get_by_label("From").fill("2026-07-01T14:00")
    event.get_by_label("To", exact=True).fill("2026-07-01T09:00")
    event.get_by_label("Agreed lowest").fill("68")
    event.get_by_label("Agreed highest").fill("77")
    event.get_by_label("Site power cap").fill("2")
    page.keyboard.press("Enter")
    expect(get_field_error(page, "To")).to_contain_text("later than now, Wed 1 Jul 10:00")
    event.get_by_label("To", exact=True).fill("2026-07-01T16:00")
    with page.expect_response("**/events/preview") as response_info:
        page.keyboard.press("Enter")
    planned, dialog = response_info.value.json()["with_event"], page.get_by_role("dialog")
    expect(dialog.get_by_role("row", name="Total cost")).to_contain_text(f"{planned['cost']:.2f}")
    expect(dialog).to_contain_text("The site's peak")
    assert server.api.get(f"{building.path}/events").json()["items"] == []
    # The first response is lost after the service has stored the event.
    page.route("**/events", lambda route: (route.fetch(), route.abort()), times=1)
    click_button(dialog, "Add event")
    expect(dialog.get_by_role("alert")).to_contain_text("may or may not have taken effect")
    click_button(dialog, "Add event")
    expect(page.get_by_role("table", name="Events")).to_contain_text("Wed 1 Jul 14:00")
    (created_event,) = server.api.get(f"{building.path}/events").json()["items"]
    assert (created_event["start"], created_event["comfort_c"]) == (
        "2026-07-01T19:00:00Z",
        [20, 25],
    )

    page.get_by_role("button", name="Hand back to the BMS").click()
    expect(page.get_by_role("button", name="Shadow")).to_have_attribute("aria-pressed", "true")
    assert poll_setpoints(server, building)["active"] is False
    page.get_by_role("button", name="Active").click()
    page.get_by_role("dialog").get_by_role("button", name="Go active").click()
    expect(page.get_by_role("button", name="Hand back to the BMS")).to_be_visible()


def test_controls_viewer_on_phone_has_no_buttons(open_page, server, building):
    override = {"air_handler": building.handler, "supply_temp_c": 15, "until": "PT1H"}
    assert server.api.post(f"{building.path}/overrides", json=override).is_success
    page = open_page("viewer", "phone")
    page.goto(f"{building.link}/controls")
    expect(page.get_by_role("table", name="Overrides in force")).to_contain_text(building.handler)
    expect(page.get_by_text("The BMS follows")).to_be_visible()
    expect(page.locator("main").get_by_role("button")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
