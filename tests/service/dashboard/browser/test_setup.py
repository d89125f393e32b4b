"""Adding a building, uploading files and calibrating, as an operator would."""

import json
from pathlib import Path

import pytest
from playwright.sync_api import expect

from service.imports.columns.fields import FIELDS
from service.imports.schemas import ImportOptions
from tests import logged
from tests.service.dashboard.browser.actions import (
    choose_file,
    click_button,
    find_control,
    has_no_horizontal_overflow,
)
from tests.service.imports.test_trends import make_export

EXAMPLE = Path(__file__).parents[4] / "examples" / "building.json"


def test_add_building_form_uses_us_units_and_rejects_duplicate_id(open_page, server, office):
    page = open_page("operator", "phone")
    page.goto("/#/add")
    click_button(page, "US")
    click_button(page, "A form")
    find_control(page, "Area, ft²").wait_for()
    find_control(page, "Id").fill(office.id)
    find_control(page, "Name").fill("<i>Annex")
    click_button(page, "Add a zone")
    for row in page.get_by_role("group", name="zone", exact=True).all():
        row.get_by_label("Zone id").fill("<b>north")
        row.get_by_label("Area").fill("1000")
        row.get_by_label("Maximum airflow").fill("900")
    assert has_no_horizontal_overflow(page)
    click_button(page, "Add the building")
    expect(page.get_by_role("alert")).to_contain_text("already")
    find_control(page, "Id").fill("annex #2")
    click_button(page, "Add the building")
    expect(page.locator(".repeated-row").last.get_by_role("alert")).to_contain_text(
        "'<b>north' is used twice"
    )
    find_control(page, "Zone id").last.fill("south")
    click_button(page, "Add the building")

    expect(page.get_by_role("heading", level=1)).to_have_text("<i>Annex")
    expect(page.get_by_label("To do:")).to_have_count(8)
    assert has_no_horizontal_overflow(page)
    saved = server.api.get("/v1/buildings/annex%20%232").json()
    assert saved["air_handlers"] == [{"id": "ahu-1", "max_flow_cfm": 1800}]
    assert [zone["area_ft2"] for zone in saved["zones"]] == [1000, 1000]
    assert server.api.get("/v1/buildings/annex%20%232/mode").json()["mode"] == "shadow"
    page.get_by_role("link", name="Calibration").click()
    click_button(page, "Calibrate now")
    expect(page.get_by_role("alert")).to_contain_text("readings")


def test_add_building_zone_list_prompts_for_unit_and_previews(page, server):
    page.goto("/#/add")
    find_control(page, "Id").fill("listed")
    choose_file(page, "Tag,AHU,Area (m2),Max flow\n<b>VAV-1,AHU-1,120,500\nVAV-2,AHU-1,80,250\n")
    expect(find_control(page, "Unit of flow")).to_be_focused()
    find_control(page, "Unit of flow").select_option("L/s")
    click_button(page, "Preview")
    expect(page.get_by_role("row", name="<b>VAV-1")).to_contain_text("0.60\xa0kg/s")
    assert server.api.get("/v1/buildings/listed").status_code == 404
    click_button(page, "Add the building")
    expect(page.get_by_role("heading", level=1)).to_have_text("listed")
    assert len(server.api.get("/v1/buildings/listed").json()["zones"]) == 2


def test_add_building_from_trend_export_with_correction(page, server):
    page.goto("/#/add")
    find_control(page, "Id").fill("trended")
    click_button(page, "A trend export")
    choose_file(page, make_export(20, day="2026-06-29").replace("Zone Temp", "<b>XQ"))
    page.get_by_text("1 pattern not imported").click()
    find_control(page, "Meaning of VAV-1 <b>XQ").select_option("temp_c")
    expect(find_control(page, "Unit of VAV-1 <b>XQ")).to_have_value("degF")
    expect(find_control(page, "Unit of VAV-1 Airflow")).to_have_value("cfm")
    expect(page.get_by_text("≈ marks an estimate")).to_be_visible()
    assert server.api.get("/v1/buildings/trended").status_code == 404
    click_button(page, "Confirm and import")
    page.get_by_role("link", name="To do: Box schedule").click()
    expect(page.get_by_text("20 zones on")).to_be_visible()
    readings = server.api.get("/v1/buildings/trended/history/measurements").json()["items"]
    assert readings[0]["zones"]["VAV-20"]["temp_c"] == 20


def test_building_document_add_download_replace_delete(page, server):
    page.goto("/#/add")
    find_control(page, "Id").fill("filed")
    click_button(page, "A JSON file")
    for text, error_text in [("{", "not JSON"), ('{"zones": [null]}', "not a building document")]:
        choose_file(page, text)
        click_button(page, "Preview")
        expect(page.get_by_role("alert")).to_contain_text(error_text)
    choose_file(page, EXAMPLE.read_text())
    click_button(page, "Preview")
    expect(page.get_by_text("10 zones on 2 air handlers")).to_be_visible()
    click_button(page, "Add the building")
    page.get_by_text("Export two to four weeks").wait_for()
    page.goto("/#/b/filed/settings/file")
    with page.expect_download() as download:
        click_button(page, "Download the description")
    downloaded = json.loads(download.value.path().read_text())
    assert downloaded.pop("etag").startswith("1-")
    assert downloaded == json.loads(EXAMPLE.read_text())

    page.get_by_text("Load a new version").click()
    file = find_control(page.locator("details[open]"), "File")
    renamed = EXAMPLE.read_bytes().replace(b"Example office", b"Renamed")
    file.set_input_files({"name": "new.json", "mimeType": "application/json", "buffer": renamed})
    click_button(page.locator("details[open]"), "Preview")
    click_button(page, "Save as a new version")
    expect(page.get_by_role("heading", level=1)).to_have_text("Renamed")

    page.get_by_text("Delete this building").click()
    find_control(page, "Type its id to confirm").fill("file")
    click_button(page, "Delete for good")
    expect(page.get_by_role("alert")).to_contain_text("not this building's id")
    find_control(page, "Type its id to confirm").fill("filed")
    click_button(page, "Delete for good")
    expect(page.get_by_text("The building was deleted.")).to_be_visible()
    assert server.api.get("/v1/buildings/filed").status_code == 404


def test_upload_prompts_for_ambiguous_options_and_stores_preview(page, server, add_building):
    building = add_building("uploads")
    page.goto(f"{building.link}/data")
    choose_file(page, "Date,<b>North,South\n07/08/2026 00:00,50,60\n07/08/2026 01:00,70,80\n")
    options = find_control(page, "It holds").evaluate(
        "(list) => [...list].map((each) => each.value)"
    )
    assert set(options) == {*FIELDS, ""}
    card = page.locator("section", has_text="Upload data")
    field_names = card.locator("form").first.evaluate(
        "(form) => [...form].map((each) => each.name)"
    )
    assert set(ImportOptions.model_fields) - set(field_names) == {"dry_run", "plan"}

    pending_inputs = {"date_order": "mdy", "column": "<b>North", "unit": "USD/MWh"}
    while pending_inputs:
        click_button(page, "Preview")
        expect(page.get_by_role("alert")).to_contain_text("Give the option “")
        focused_input = page.locator(":focus")
        name = focused_input.get_attribute("name")
        if name == "column":
            options = focused_input.evaluate(
                "(box) => [...box.list.options].map((each) => each.value)"
            )
            assert options == ["<b>North", "South"]
        (focused_input.select_option if name == "date_order" else focused_input.fill)(
            pending_inputs.pop(name)
        )
    click_button(page, "Preview")
    preview = page.get_by_role("group", name="Preview")
    expect(preview).to_contain_text("from 8 Jul 2026 00:00 to 8 Jul 2026 01:00")
    expect(preview).to_contain_text("0.0500 USD per kWh")
    find_control(page, "Column of values").fill("South")
    expect(page.get_by_role("button", name="Store it")).to_have_count(0)
    click_button(page, "Preview")
    click_button(page, "Store it")
    expect(preview).to_contain_text("Stored 2 records")
    stored = server.api.get(f"{building.path}/history/forecasts?start=2026-07-08").json()["items"]
    assert [item["value"] for item in stored] == pytest.approx([0.06, 0.08])

    find_control(page, "It holds").select_option("")
    choose_file(page, "Time,east Zone Temp\n2026-06-30 08:00,68\n")
    click_button(page, "Preview")
    expect(page.get_by_role("alert")).to_contain_text("under “A new trend export”")
    click_button(page, "A new trend export")
    find_control(page, "Save the mapping as").fill("<i>bms")
    choose_file(page, "Time,east Zone Temp\n2026-06-30 08:00,68\n")
    click_button(page, "Confirm and import")
    expect(preview).to_contain_text("Stored 1 record from 1 point")
    click_button(page, "A series or a mapped export")
    expect(find_control(page, "Mapping")).to_have_value("<i>bms")
    choose_file(page, "Time,east Zone Temp\n2026-06-30 08:00,68\n2026-06-30 09:00,77\n")
    click_button(page, "Preview")
    click_button(page, "Store it")
    expect(preview).to_contain_text("Stored 1 record.")
    readings = server.api.get(f"{building.path}/history/measurements?end=2026-07-01").json()
    assert [item["zones"]["east"]["temp_c"] for item in readings["items"]] == [20, 25]
    click_button(page, "Calibrate now")
    expect(page.get_by_text("More data is needed")).to_be_visible()


def test_import_list_undoes_import(page, server, add_building):
    building = add_building("undone")
    file = ("<i>meter.csv", "time,kW\n2026-06-30 10:00,40\n2026-06-30 11:00,50\n")
    imported = server.api.post(f"{building.path}/imports?series=site_kw", files={"file": file})
    history = f"{building.path}/history/measurements?end=2026-07-01T00:00Z"
    assert len(server.api.get(history).json()["items"]) == 2
    page.goto(f"{building.link}/data")
    row = page.get_by_role("table", name="Imports").get_by_role("row", name="<i>meter.csv")
    expect(row).to_contain_text("30 Jun 2026 10:00 to 30 Jun 2026 11:00")
    click_button(row, f"Undo import {imported.json()['import_id']}")
    click_button(page, "Undo the import")
    expect(row).to_contain_text("Undone")
    assert server.api.get(history).json()["items"] == []


def test_calibration_shows_zone_errors_and_can_be_reverted(open_page, server):
    path = logged.store_office(server.api, "logged")
    page = open_page("operator")
    page.goto("/#/b/logged/data")
    find_control(page, "First day").fill("2026-06-24")
    click_button(page, "Calibrate now")
    expect(page.get_by_role("progressbar")).to_be_visible()
    expect(page.get_by_role("heading", name=", in use")).to_be_visible(timeout=120_000)
    fit = server.api.get(f"{path}/calibrations/in-use").json()["calibration_id"]
    zones = server.api.get(f"{path}/calibrations/{fit}").json()["report"]["zones"]
    expect(page.get_by_text("readings between 24 Jun 2026 and")).to_be_visible()
    for zone, report in zones.items():
        cells = page.get_by_role("row", name=zone).get_by_role("cell").all_inner_texts()
        expected = [report["day_ahead_error_k"][model] for model in ("fit", "in_use")]
        assert [float(cell.split()[0]) for cell in cells[1:3]] == pytest.approx(expected, abs=0.006)
        assert report["next_step"] in cells[-1]
    expect(page.get_by_text("This fit is usable. Zones: 2 usable.")).to_be_visible()

    click_button(page, "Use no fit")
    expect(page.get_by_text("description and defaults")).to_be_visible()
    click_button(page, f"Use fit {fit}")
    expect(page.get_by_text(f"Plans are made with fit {fit}.")).to_be_visible()
    click_button(page, "Allow new fits")
    expect(page.get_by_text("chosen by hand")).to_have_count(0)
    in_use = server.api.get(f"{path}/calibrations/in-use").json()
    assert in_use == {"calibration_id": fit, "pinned": False}

    find_control(page, "First day").fill("2026-07-01")
    click_button(page, "Calibrate now")
    expect(page.get_by_text("More data is needed")).to_be_visible()
    expect(page.get_by_role("heading", name=f"Fit {fit}")).to_be_hidden()

    viewer = open_page("viewer", "phone")
    viewer.goto("/#/b/logged/data")
    options = viewer.locator(".view").get_by_role("button")
    expect(options).to_have_text([f"See fit {fit}"])
    assert has_no_horizontal_overflow(viewer)
