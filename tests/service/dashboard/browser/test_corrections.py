"""Correcting a box schedule and a trend export, and keeping input across a change of units."""

import os
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.service.dashboard.browser.actions import (
    choose_file,
    click_button,
    find_control,
    has_no_horizontal_overflow,
)
from tests.service.imports.test_corrections import SCHEDULE, WRONG_SCHEDULE
from tests.service.imports.test_trends import make_export

HAS_NO_SCROLLBAR = "(tables) => tables.every((table) => table.scrollWidth <= table.clientWidth)"


def create_building(server, building_id, schedule):
    path = f"/v1/buildings/{building_id}"
    url = f"{path}/imports/zones?timezone=America/Chicago"
    server.api.post(url, content=schedule).raise_for_status()
    return path


def assert_patterns_fit(page):
    assert page.locator(".patterns .scroll").evaluate_all(HAS_NO_SCROLLBAR)
    assert has_no_horizontal_overflow(page)


def test_setup_replaces_schedule_and_matches_boxes(page, server):
    path = create_building(server, "corrected", WRONG_SCHEDULE)
    for url in ("/openapi.json", f"{path}/readiness"):  # A first response can exceed the timeout.
        server.api.get(url).raise_for_status()
    page.goto("/#/b/corrected/setup/files")
    preview = page.get_by_role("group", name="Preview")
    choose_file(page, SCHEDULE + "TU-7,AHU-1,10,4\nTU-8,AHU-1,10,4\n")
    expect(preview).to_contain_text("'X-1', 'X-2', which were kept")
    expect(preview).to_contain_text("not read: 'Inlet size'")
    find_control(page, "Merge or replace").select_option("true")
    expect(preview).to_contain_text("which are removed")
    expect(preview.get_by_role("row", name="AHU-1 Maximum")).to_contain_text("4,610")
    click_button(page, "Save as a new version")

    page.get_by_text("Export two to four weeks").wait_for()
    long_name = "Campus.North.NAE12/FC1.Chilled_Water_Differential_Pressure_Setpoint" * 2
    choose_file(page, make_export(day="2026-06-29", **{long_name: [-123456.7, 1234567.8] * 4}))
    expect(preview).to_contain_text("from 29 Jun 2026 04:00 to 29 Jun 2026 11:00")
    expect(preview).to_contain_text("highest from 10:00 to 11:00")
    expect(preview).to_contain_text("imported for the zones 'TU-7', 'TU-8'")
    expect(find_control(page, "Zone of VAV-2")).to_have_value("TU-2")
    page.get_by_text("1 pattern not imported").click()
    assert_patterns_fit(page)
    find_control(page, "Zone of VAV-3").fill("TU-8")
    page.keyboard.press("Tab")
    expect(preview).to_contain_text("imported for the zones 'TU-7'.")
    click_button(page, "SI")
    expect(preview.locator("figcaption").first).to_contain_text("kg/s")

    server.api.put(path, json=server.api.get(path).json() | {"name": "Renamed"}).raise_for_status()
    click_button(page, "Confirm and import")
    expect(preview.get_by_role("alert")).to_contain_text("Someone else has changed")
    click_button(page, "Confirm and import")
    expect(page.get_by_text("The trends were stored.")).to_be_visible()
    reading = server.api.get(f"{path}/history/measurements").json()["items"][0]
    assert set(reading["zones"]) == {"TU-1", "TU-2", "TU-8"}

    page.goto("/#/b/corrected/data")
    find_control(page, "It holds").select_option("site_kw")
    choose_file(page, "Time (UTC),kW\n2026-06-29 08:00,90\n2026-06-29 09:00,10\n")
    click_button(page, "Preview")
    expect(preview).to_contain_text("highest from 03:00 to 04:00")


def test_setup_keeps_input_across_unit_change(page, server):
    page.goto("/#/add")
    find_control(page, "Id").fill("converted")
    click_button(page, "A form")
    find_control(page, "Zone id").fill("north")
    find_control(page, "Area, m²").fill("100")
    click_button(page, "US")
    expect(find_control(page, "Area, ft²")).to_have_value("1076.4")
    find_control(page, "Maximum airflow, cfm").fill("900")
    click_button(page, "Add the building")

    page.get_by_role("link", name="Hours and comfort").click()
    low_end = page.locator(".view .pair input").first
    expect(low_end).to_have_value("70")
    low_end.fill("68")
    click_button(page, "SI")
    expect(low_end).to_have_value("20")
    click_button(page, "Save and go on")
    find_control(page, "Currency").fill("CAD")
    click_button(page, "US")
    expect(page.get_by_role("button", name="US")).to_have_attribute("aria-pressed", "true")
    click_button(page, "Save and go on")
    page.get_by_role("button", name="Calibrate now").wait_for()
    saved = server.api.get("/v1/buildings/converted").json()
    assert (saved["comfort"]["occupied_f"], saved["tariff"]["currency"]) == ([68, 75], "CAD")


def test_override_list_marks_suspended(page, server, add_building):
    building = add_building("suspended", clock="simulated")
    override = {"zone": "east", "reheat_kw": 3, "until": "PT2H"}
    server.api.post(f"{building.path}/overrides", json=override).raise_for_status()
    for minute, temp_c in enumerate((30, 30.1, 30.2), 1):
        reading = {"time": f"2026-07-01T15:{10 * minute}Z", "zones": {"east": {"temp_c": temp_c}}}
        server.api.post(f"{building.path}/measurements", json=reading).raise_for_status()
    page.goto(f"{building.link}/controls")
    table = page.get_by_role("table", name="Overrides in force")
    expect(table.locator(".badge")).to_have_text("Suspended")
    expect(table).to_contain_text("not sent now")


@pytest.mark.skipif("SAMPLE_DATA" not in os.environ, reason="SAMPLE_DATA is not set.")
def test_patterns_table_fits_real_exports(page):
    names = ["buildings/ottawa_2019_winter.zip", "trends/siemens_insight_report.csv"]
    names += ["faults/SZVAV.csv"]
    page.goto("/#/add")
    find_control(page, "Id").fill("sampled")
    click_button(page, "A trend export")
    find_control(page, "Building's time zone").fill("UTC")
    for name in names:
        find_control(page, "File").set_input_files(Path(os.environ["SAMPLE_DATA"], name))
        if "siemens" in name:
            expect(find_control(page, "Order of dates")).to_be_focused(timeout=120_000)
            find_control(page, "Order of dates").select_option("mdy")
            click_button(page, "Preview")
        page.locator(".patterns").first.wait_for(state="attached", timeout=120_000)
        page.locator(".preview details").evaluate_all("(all) => all.map((e) => (e.open = true))")
        assert_patterns_fit(page)
