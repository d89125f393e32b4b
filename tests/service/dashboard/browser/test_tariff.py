import json

from playwright.sync_api import expect

from tests.service.dashboard.browser.actions import click_button, find_control, save_settings
from tests.service.stored import build_document, format_time

RECORD = {"name": "<b>Flat", "energyratestructure": [[{"rate": 2}]], "demandreactivepowercharge": 1}
RECORD |= {"flatdemandstructure": [[{"rate": 3}]]}


def test_tariff_import_is_previewed_and_billed(open_page, server):
    server.api.put("/v1/buildings/billed", json=build_document()).raise_for_status()
    readings = [{"time": format_time(hours=12, minutes=15 * n), "site_kw": 40} for n in range(4)]
    server.api.post("/v1/buildings/billed/measurements", json=readings).raise_for_status()
    page = open_page("operator", "phone")
    page.goto("/#/b/billed/settings/tariff")
    form = page.locator("section", has_text="Import a utility's rate")
    file = {"name": "r.json", "mimeType": "application/json", "buffer": json.dumps(RECORD).encode()}
    form.get_by_label("File", exact=True).set_input_files(file)
    expect(form).to_contain_text("<b>Flat has 0 time-of-use rates")
    expect(form).to_contain_text("reactive power")
    form.get_by_role("button", name="Use this tariff").click()
    expect(page.get_by_text("in force as version 2")).to_be_visible()
    page.goto("/#/b/billed/history")
    expect(page.get_by_role("table", name="Bills")).to_contain_text("80.00")
    expect(page.get_by_role("table", name="Bills")).to_contain_text("Incomplete.")
    expect(page.get_by_role("table", name="Demand charges")).to_contain_text("120.00")
    with page.expect_download() as download:
        click_button(page, "Bills CSV")
    assert ",Demand,40.0,40.0,120.0" in download.value.path().read_text("utf-8")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    server.api.delete("/v1/buildings/billed")


def test_settings_tariff_fields_survive_import_and_save(page, server, add_building):
    office = add_building("split tariff", tariff={})
    page.goto(f"{office.link}/settings/tariff")
    form = page.locator("section", has_text="Import a utility's rate")
    record = json.dumps(RECORD | {"servicetype": "Delivery"}).encode()
    form.get_by_label("File", exact=True).set_input_files(
        {"name": "r.json", "mimeType": "application/json", "buffer": record}
    )
    expect(form).to_contain_text("Give the option “Supply price per kWh”")
    find_control(form, "Supply price per kWh").fill("0.07")
    click_button(form, "Preview")
    expect(form).to_contain_text("What changes")
    server.api.put(office.path, json=server.api.get(office.path).json() | {"name": "Renamed"})
    click_button(form, "Use this tariff")
    expect(form.get_by_role("alert")).to_contain_text("changed the building since this preview")
    click_button(form, "Preview")
    click_button(form, "Use this tariff")
    supply = page.get_by_role("group", name="Supply", exact=True)
    expect(find_control(supply, "Price per kWh")).to_have_value("0.07")
    expect(find_control(page, "Delivery only")).to_have_value("true")
    imported = server.api.get(office.path).json()["tariff"]

    find_control(supply, "Fuel adjustments per kWh").fill("07: 0.02, 2026-12: -0.01")
    find_control(page, "Minimum billing demand kW").fill("50")
    find_control(page, "Holidays").fill("07-04-observed")
    find_control(page, "Unmodelled charges").fill("Sales tax, Franchise fee")
    save_settings(page)
    adjustments = {"07": 0.02, "2026-12": -0.01}
    assert server.api.get(office.path).json()["tariff"] == imported | {
        "supply": {"price_per_kwh": 0.07, "fuel_adjustments_per_kwh": adjustments},
        "minimum_billing_demand_kw": 50,
        "holidays": ["07-04-observed"],
        "unmodelled_charges": ["Sales tax", "Franchise fee"],
    }


def test_tariff_import_warning_uses_field_label(page, add_building):
    page.goto(f"{add_building('supply record', tariff={}).link}/settings/tariff")
    form = page.locator("section", has_text="Import a utility's rate")
    record = json.dumps(RECORD | {"servicetype": "Energy"}).encode()
    form.get_by_label("File", exact=True).set_input_files(
        {"name": "r.json", "mimeType": "application/json", "buffer": record}
    )
    expect(form).to_contain_text("or set the tariff's price to the delivery price")


def test_settings_tariff_saves_new_rate(page, server, add_building):
    office = add_building("dated tariff")
    page.goto(f"{office.link}/settings/tariff")
    form = page.locator("form.long-form")
    find_control(form, "Currency").fill("CHF")
    click_button(form, "Save")
    form = page.get_by_role("dialog")
    find_control(form, "This change is").select_option("new_rate")
    find_control(form, "New rate's first day").fill("2026-01-15")
    click_button(form, "Save changes")
    expect(page.get_by_role("table", name="Rates")).to_contain_text("2026-01-15")
