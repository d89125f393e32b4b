"""Editing a building's document, and its keys."""

import pytest
from playwright.sync_api import expect

from tests.service.dashboard.browser.actions import (
    click_button,
    find_control,
    has_no_horizontal_overflow,
    save_settings,
)


def test_settings_bulk_edits_zones_in_us_units(page, server, add_building):
    building = add_building("bulk", units="us")
    before = server.api.get(building.path).json()
    page.goto(f"{building.link}/settings/zones")
    click_button(page, "Choose all shown")
    find_control(page, "Choose east").uncheck()
    expect(find_control(page, "Area, ft²")).to_have_value("1076.4")
    find_control(page, "Maximum airflow, cfm").fill("1500")
    find_control(page, "Reheat capacity, MBH").fill("10")
    find_control(page, "Occupied, °F, from").fill("68")
    find_control(page, "Occupied, °F, to").fill("76")
    find_control(page, "No Maximum discharge temperature, °F").check()
    save_settings(page)

    after = server.api.get(building.path).json()
    assert after | {"zones": after["zones"][:1]} == before | {"zones": before["zones"][:1]}
    for old, new in zip(before["zones"][1:], after["zones"][1:], strict=True):
        del old["max_flow_kg_s"]
        assert new == old | {
            "max_flow_cfm": 1500,
            "reheat_max_kw": pytest.approx(2.9307, rel=1e-4),
            "comfort": {"occupied_f": [68, 76]},
            "max_discharge_temp_f": None,
        }


def test_settings_keeps_list_edits_after_validation_error(open_page, server, add_building):
    building = add_building("listed rates")
    page = open_page("operator", "phone")
    page.goto(f"{building.link}/settings/tariff")
    find_control(page, "Past peaks kW").fill("2026-01: 410")
    find_control(page, "Price per kWh").first.fill("0.1")
    page.get_by_role("button", name="Add a rate").first.click()
    rate = page.locator(".list-item")
    find_control(rate, "Price per kWh").fill("0.2")
    find_control(rate, "Mon").check()
    find_control(rate, "Start").fill("lunch")
    assert has_no_horizontal_overflow(page)
    click_button(page, "Save")
    expect(page.get_by_role("alert")).to_contain_text("not a time of day")
    find_control(rate, "Start").fill("12:00")
    renamed = server.api.get(building.path).json() | {"name": "Renamed meanwhile"}
    server.api.put(building.path, json=renamed)
    save_settings(page)

    added = {"time_of_use": [{"price_per_kwh": 0.2, "days": ["mon"], "start": "12:00"}]}
    renamed["tariff"] |= added | {"price_per_kwh": 0.1, "past_peaks_kw": {"2026-01": 410}}
    assert server.api.get(building.path).json() == renamed


def test_settings_does_not_overwrite_concurrent_change(page, server, add_building):
    building = add_building("contested")
    page.goto(f"{building.link}/settings")
    find_control(page, "Name").fill("Mine")
    server.api.put(building.path, json=server.api.get(building.path).json() | {"name": "Theirs"})
    click_button(page, "Save")
    expect(page.get_by_role("dialog").get_by_role("row").last).to_contain_text("NameTheirsMine")
    click_button(page, "Cancel")
    assert server.api.get(building.path).json()["name"] == "Theirs"
    for section, expected_text in [
        ("comfort", "Add hours"),
        ("handlers", "COP"),
        ("walls", "Add a wall"),
    ]:
        page.goto(f"{building.link}/settings/{section}")
        expect(page.get_by_text(expected_text).first).to_be_visible()


def test_settings_creates_and_revokes_key(page, server, office):
    page.goto(f"{office.link}/settings/keys")
    find_control(page, "Who or what holds it").fill("<b>Gateway")
    click_button(page, "Make a key")
    headers = {"Authorization": f"Bearer {find_control(page, 'The new key').input_value()}"}
    assert server.api.get("/v1/me", headers=headers).json()["buildings"] == [office.id]
    click_button(page, "Revoke <b>Gateway")
    click_button(page, "Revoke <b>Gateway for good")
    expect(page.get_by_role("cell", name="<b>Gateway")).to_have_count(0)
    assert server.api.get("/v1/me", headers=headers).status_code == 401


def test_feed_form_sets_feed_and_shows_failure(page, server, add_building, web):
    page.goto(f"{add_building('fed').link}/data")
    page.get_by_text("Set a feed").click()
    click_button(page, "Another address")
    find_control(page, "Address").fill(f"{web.url}/prices.csv?key=hidden-key")
    click_button(page, "Set and fetch")
    feeds = page.get_by_role("table", name="Feeds")
    expect(feeds).to_contain_text("Failing")
    web.pages["/prices.csv"] = b"time,USD/kWh\n2026-07-01T16:00Z,0.1\n2026-07-01T17:00Z,0.2\n"
    click_button(page, "Fetch prices now")
    expect(feeds).to_contain_text("Working")
    expect(feeds).not_to_contain_text("hidden-key")
    click_button(page, "Remove prices")
    click_button(page, "Remove it")
    expect(page.get_by_text("There is no feed.")).to_be_visible()


def test_building_pages_show_open_meteo_attribution(page, server, add_building, web):
    office = add_building("attributed")
    path = f"/v1/buildings/{office.id}"
    location = {"location": {"latitude": 41.88, "longitude": -87.63}}
    server.api.put(path, json=server.api.get(path).json() | location)
    server.api.put(f"{path}/feeds/weather", json={"preset": "open_meteo", "url": web.url})
    for view in ("", "/savings"):
        page.goto(office.link + view)
        link = page.get_by_role("link", name="Weather data by Open-Meteo.com")
        expect(link).to_have_attribute("href", "https://open-meteo.com/")
