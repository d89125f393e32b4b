"""Concurrent and unsaved edits, versions, and errors beside their fields."""

import json

import numpy as np
import pytest
from playwright.sync_api import expect

from building_models.calibration import Fit
from service.buildings.repository import find_building
from service.calibrations.repository import activate_calibration
from service.calibrations.tables import CalibrationRow, CalibrationStatus
from service.db.array_codec import pack_arrays
from tests.service.dashboard.browser.actions import (
    click_button,
    find_control,
    get_field_error,
    has_no_horizontal_overflow,
    save_settings,
)

HANDLER = {"id": "ahu", "max_flow_kg_s": 3}
ZONE = {"air_handler": "ahu", "area_m2": 100, "max_flow_kg_s": 0.7}
DOCUMENT = {
    "timezone": "America/Chicago",
    "tariff": {"currency": "USD"},
    "comfort": {"occupied_c": [20, 23]},
    "air_handlers": [HANDLER],
    "zones": [
        ZONE | {"id": "a", "min_flow_kg_s": 0.1, "estimated": ["min_flow_kg_s"]},
        ZONE | {"id": "b", "min_flow_kg_s": 0.2, "comfort": {"occupied_c": [19, 25]}},
    ],
}


class StoredBuilding:
    """A building with no readings or plans."""

    def __init__(self, server, building_id):
        self.api, self.id = server.api, building_id
        self.path, self.link = f"/v1/buildings/{building_id}", f"/#/b/{building_id}"
        assert self.api.put(self.path, json=DOCUMENT).is_success

    def get_document(self):
        return self.api.get(self.path).json()

    def edit_zone(self, index, **fields):
        document = self.get_document()
        document["zones"][index] |= fields
        assert self.api.put(self.path, json=document).is_success

    def get_zone_values(self, name):
        return [zone.get(name) for zone in self.get_document()["zones"]]


@pytest.fixture
def building(server, request):
    return StoredBuilding(server, request.node.name)


def test_settings_merges_concurrent_edits_and_resolves_conflicts(page, building):
    page.goto(f"{building.link}/settings/zones")
    find_control(page, "Choose a").check()
    find_control(page, "Area, m²").fill("110")
    building.edit_zone(0, max_flow_kg_s=0.8)
    click_button(page, "Save")
    dialog = page.get_by_role("dialog")
    expect(dialog.get_by_role("row").last).to_have_text("Zone aArea100 m²110 m²")
    building.edit_zone(1, area_m2=120)  # After the preview, so the first PUT gets 412.
    click_button(dialog, "Save changes")
    expect(page.get_by_text("The new version was saved.")).to_be_visible()
    assert building.get_zone_values("area_m2") == [110, 120]
    assert building.get_zone_values("max_flow_kg_s") == [0.8, 0.7]

    expect(find_control(page, "Maximum airflow, kg/s")).to_have_value("0.8")
    find_control(page, "Area, m²").fill("130")
    find_control(page, "Name").fill("<b>Mine")
    building.edit_zone(0, area_m2=140)
    click_button(page, "Save")
    expect(dialog).to_contain_text("Someone else has changed the same settings")
    expect(dialog.get_by_role("row", name="Area")).to_contain_text("140 m²130 m²")
    click_button(dialog, "Keep theirs")
    click_button(dialog, "Save changes")
    expect(find_control(page, "Area, m²")).to_have_value("140")
    assert building.get_zone_values("name") == ["<b>Mine", None]


def test_file_upload_keeps_later_edits_and_version_restores(open_page, building):
    page = open_page("operator", "phone")
    page.goto(f"{building.link}/settings/file")
    with page.expect_download() as download:
        click_button(page, "Download the description")
    document = json.loads(download.value.path().read_text())
    document["zones"][0]["area_m2"] = 90
    building.edit_zone(1, area_m2=120)
    page.get_by_text("Load a new version").click()
    file = {
        "name": "a.json",
        "mimeType": "application/json",
        "buffer": json.dumps(document).encode(),
    }
    find_control(page, "File").set_input_files(file)
    click_button(page, "Preview")
    expect(page.get_by_text("Other changes saved since version 1 are kept.")).to_be_visible()
    click_button(page, "Save as a new version")
    expect(page.get_by_text("The new version was saved.")).to_be_visible()
    assert building.get_zone_values("area_m2") == [90, 120]

    page.get_by_role("link", name="Versions").click()
    latest = page.get_by_role("region", name="Version 3")
    expect(latest).to_contain_text("1 Jul 2026 10:00 · <u>operator")
    expect(latest.get_by_role("table")).to_contain_text("Zone aArea100 m²90 m²")
    assert has_no_horizontal_overflow(page)
    click_button(page, "Restore version 1")
    click_button(page, "Save changes")
    expect(page.get_by_role("region", name="Version 4")).to_contain_text("2 changes")
    assert building.get_document() == DOCUMENT


def test_zone_form_keeps_differing_and_unsaved_values(page, building):
    page.goto(f"{building.link}/settings/zones")
    find_control(page, "Choose a").check()
    expect(find_control(page, "Occupied, °C, to")).to_have_attribute("placeholder", "23")
    expect(page.get_by_text("Blank: the building's, 20 to 23.")).to_be_visible()
    click_button(page, "Choose all shown")
    unsaved = page.get_by_text("Unsaved changes")
    for label in ("Minimum airflow, kg/s", "Occupied, °C, from"):
        find_control(page, label).press("5")
        expect(unsaved).to_be_visible()
        page.keyboard.press("Backspace")
        expect(unsaved).to_be_hidden()

    click_button(page, "Clear every Minimum airflow, kg/s")
    expect(unsaved).to_be_visible()
    click_button(page, "Discard")
    expect(find_control(page, "Minimum airflow, kg/s")).to_have_attribute("placeholder", "Differs")

    find_control(page, "Occupied, °C, to").fill("26")
    click_button(page, "US")
    expect(find_control(page, "Occupied, °F, to")).to_have_value("78.8")
    page.get_by_role("link", name="General").click()
    find_control(page, "Horizon hours").fill("36")
    save_settings(page)
    assert building.get_document()["horizon_hours"] == 36
    assert building.get_zone_values("comfort") == [
        {"occupied_c": [20, 26]},
        {"occupied_c": [19, 26]},
    ]
    assert building.get_zone_values("min_flow_kg_s") == [0.1, 0.2]
    assert building.get_zone_values("estimated") == [["min_flow_kg_s"], None]


def test_settings_show_errors_beside_fields_and_question_price(page, building):
    page.goto(f"{building.link}/settings/comfort")
    for label, value, expected in [
        ("Occupied, °C, to", "75", "It must be from -20 °C to 50 °C."),
        ("Occupied, °C, to", "45", "keep the cooling setpoint from 16 °C to 40 °C."),
    ]:
        find_control(page, label).fill(value)
        click_button(page, "Save")
        expect(get_field_error(page, label)).to_contain_text(expected)
    find_control(page, "Occupied, °C, to").fill("23")
    click_button(page, "Add hours")
    find_control(page, "Mon").check()
    find_control(page, "Start").fill("7")
    find_control(page, "End").fill("1 PM")
    click_button(page, "Save")
    expect(get_field_error(page, "Start")).to_contain_text("'7' is not a time of day.")
    find_control(page, "Start").fill("7am")

    click_button(page, "US")
    page.get_by_role("link", name="Zones").last.click()
    find_control(page, "Choose b").check()
    find_control(page, "Minimum airflow, cfm").fill("5000")
    click_button(page, "Save")
    expect(get_field_error(page, "Minimum airflow, cfm")).to_contain_text("maximum airflow, 1,236")
    page.get_by_role("link", name="Tariff").click()
    find_control(page, "Price per kWh").first.fill("11")
    click_button(page, "Save")
    expect(page.get_by_role("alert")).to_contain_text("Zone b, Minimum airflow: It must be at most")
    page.go_back()
    find_control(page, "Minimum airflow, cfm").fill("500")
    click_button(page, "Save")
    expect(page.get_by_role("dialog")).to_contain_text("If it is in cents, enter 0.11.")
    click_button(page, "Cancel")
    assert building.get_document() == DOCUMENT
    click_button(page, "Save")
    click_button(page, "Save anyway")
    expect(page.get_by_text("The new version was saved.")).to_be_visible()
    period = {"days": ["mon"], "start": "07:00", "end": "13:00"}
    assert building.get_document()["occupancy_schedule"] == [period]


def test_zone_form_disables_calibrated_values(page, server, building):
    values = {"air_capacity_kj_k": np.array([512.0])}
    fit = Fit(zone_ids=("a",), zones=values, wall_ids=(), wall_kw_k=np.empty(0))
    with server.context.database.write() as session:
        row = find_building(session, building.id, lock=True)
        calibration = CalibrationRow(
            building_pk=row.pk,
            scheduled=False,
            status=CalibrationStatus.DONE,
            created_at=server.now,
            alive_at=server.now,
            building_version=1,
            packed_fit=pack_arrays(*fit.to_parts()),
        )
        session.add(calibration)
        session.flush()
        activate_calibration(session, row, calibration.id)
    page.goto(f"{building.link}/settings/zones")
    find_control(page, "Choose b").check()
    capacity = find_control(page, "Air capacity, kJ/K")
    expect(capacity).to_be_enabled()
    find_control(page, "Choose a").check()
    expect(capacity).to_be_disabled()
    expect(capacity).to_have_value("512")


def test_feed_forms_never_replace_or_remove_silently(page, server, building, web):
    def list_names():
        return [feed["name"] for feed in server.api.get(f"{building.path}/feeds").json()["items"]]

    server.api.put(building.path, json=DOCUMENT | {"location": {"latitude": 42, "longitude": -88}})
    for name, feed in [
        ("prices", {"url": web.url}),
        ("weather", {"preset": "nws", "url": web.url}),
    ]:
        assert server.api.put(f"{building.path}/feeds/{name}", json=feed).is_success
    page.goto(f"{building.link}/data")
    page.get_by_text("Set a feed", exact=True).click()
    find_control(page, "Weather from").select_option("")
    click_button(page, "Set and fetch")
    click_button(page, "Remove it")
    expect(page.get_by_text("The weather was saved.")).to_be_visible()
    assert list_names() == ["prices"]

    web.pages["/b.csv"] = b"time,USD/kWh\n2026-07-01T16:00Z,0.1\n2026-07-01T17:00Z,0.2\n"
    click_button(page, "Another address")
    find_control(page, "Address").fill(f"{web.url}/b.csv")
    click_button(page, "Set and fetch")
    expect(page.get_by_text("The feed was fetched.")).to_be_visible()
    assert list_names() == ["prices", "prices-2"]
    find_control(page, "Name").fill("prices")
    click_button(page, "Set and fetch")
    click_button(page.get_by_role("dialog", name="Replace the feed prices?"), "Cancel")
    assert "b.csv" not in server.api.get(f"{building.path}/feeds/prices").json()["url"]


def test_hand_back_keeps_other_operators_mode_and_times_out(page, server, building):
    page.clock.install()
    server.api.put(f"{building.path}/mode", json={"mode": "active"})
    page.goto(f"{building.link}/settings")
    button = page.get_by_role("button", name="Hand back to the BMS")
    expect(button).to_be_visible()
    page.route("**/v1/**", lambda _route: None)
    button.click()
    page.clock.run_for(16_000)
    expect(page.locator(".slot-mode").get_by_role("alert")).to_contain_text("is not responding")
    expect(button).not_to_have_attribute("aria-disabled", "true")
    page.clock.run_for(40_000)
    expect(page.locator("#poll-error")).to_contain_text("What is shown may be out of date")

    page.unroute_all(behavior="ignoreErrors")
    page.route(
        "**/mode",
        lambda route: route.continue_() if route.request.method == "PUT" else route.abort(),
    )
    server.api.put(f"{building.path}/mode", json={"mode": "off"})
    button.click()
    expect(page.get_by_text("Someone else has set the mode to Off")).to_be_visible()
    assert server.api.get(f"{building.path}/mode").json()["mode"] == "off"


def test_override_list_marks_displaced_and_confirms_cancel(page, server, building):
    for fields in (
        {"cooling_setpoint_c": 25},
        {"heating_setpoint_c": 23},
        {"cooling_setpoint_c": 21},
    ):
        override = {"zone": "a", "until": "PT1H"} | fields
        assert server.api.post(f"{building.path}/overrides", json=override).is_success
    page.goto(f"{building.link}/controls")
    table = page.get_by_role("table", name="Overrides in force")
    expect(table.locator(".badge")).to_have_text(["Displaced", "Displaced", "Holding"])
    expect(table).to_contain_text("20.5 °C is sent")
    click_button(page, "Cancel all overrides")
    click_button(page, "Keep them")
    assert len(server.api.get(f"{building.path}/overrides").json()["items"]) == 3
    click_button(page, "Cancel all overrides")
    click_button(page, "Cancel them all")
    expect(page.get_by_text("No overrides in force.")).to_be_visible()
