"""Guided setup from two US files to shadow mode, counting each click and input.

If SCREENSHOTS names a directory, a screenshot of each step is saved there. If BOXES is set,
generated files with that many boxes replace the examples.
"""

import json
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from playwright.sync_api import expect

from benchmarks.example_files import write_example_files
from tests.service.dashboard.browser.actions import find_control
from tests.service.dashboard.browser.conftest import KEY, NOW

EXAMPLES = Path(__file__).parents[4] / "examples"
MONDAY = datetime(2026, 12, 21, 15, tzinfo=UTC)  # The export is of January, as a reader finds it.
PATH = "/v1/buildings/guided"
TIMEOUT_MS = 90_000 + 2000 * int(os.environ.get("BOXES", 0))


class CountingUser:
    def __init__(self, page):
        self.page, self.actions, self._screenshot_count = page, 0, 0

    def __getattr__(self, name):
        """`fill`, `select_option` or `set_input_files`, on the control with a label."""

        def perform_action(label, value):
            self.actions += 1
            getattr(find_control(self.page, label), name)(value)

        return perform_action

    def click(self, name, role="button"):
        self.actions += 1
        self.page.get_by_role(role, name=name, exact=True).click(timeout=TIMEOUT_MS)

    def expect_text(self, text):
        expect(self.page.get_by_text(text).first).to_be_visible(timeout=TIMEOUT_MS)
        if directory := os.environ.get("SCREENSHOTS"):
            self._screenshot_count += 1
            self.page.wait_for_timeout(500)
            self.page.screenshot(path=f"{directory}/{self._screenshot_count}.png", full_page=True)


@pytest.fixture
def winter(server, web, monkeypatch):
    hours = [(MONDAY + timedelta(hours=hour)).isoformat() for hour in range(49)]
    period = {"temperature": 20, "temperatureUnit": "F"}
    periods = [
        period | {"startTime": hours[index], "endTime": hours[index + 1]} for index in range(48)
    ]
    web.pages["/hourly"] = json.dumps({"properties": {"periods": periods}}).encode()
    point = {"properties": {"forecastHourly": f"{web.url}/hourly"}}
    web.pages["/points/41.88,-87.63"] = json.dumps(point).encode()
    monkeypatch.setattr("service.feeds.presets.NWS", web.url)
    server.now = MONDAY
    yield
    server.now = NOW
    server.api.delete(PATH)


def test_guided_setup_reaches_shadow_mode_from_two_files(open_page, server, winter, tmp_path):
    schedule, export = EXAMPLES / "box_schedule.csv", EXAMPLES / "trend_export.csv"
    if boxes := os.environ.get("BOXES"):
        schedule, export = write_example_files(tmp_path, int(boxes) // 5)
    page = open_page(None)
    page.goto("/")
    user = CountingUser(page)
    user.fill("Key", KEY)
    user.click("Sign in")
    page.get_by_role("navigation", name="Main").get_by_text("Add a building").click()
    user.actions += 1
    user.fill("Id", "guided")
    user.fill("Time zone", "America/Chicago")
    user.set_input_files("File", schedule)
    user.expect_text("47.8\xa0MBH")
    user.click("Add the building")

    page.get_by_text("Export two to four weeks").wait_for()
    user.set_input_files("File", export)
    user.expect_text("points will be imported")
    user.click("Confirm and import")

    page.get_by_text("Readings are examined up to").wait_for(timeout=TIMEOUT_MS)
    user.click("Next: Location and weather", "link")

    page.get_by_text("Plans need a weather forecast").wait_for()
    user.fill("Latitude", "41.88")
    user.fill("Longitude", "-87.63")
    user.expect_text("It is free")
    user.click("Save and go on")

    user.fill("Occupied, °F, to", "75.5")
    user.expect_text("when people are in")
    user.click("Save and go on")

    find_control(page, "Currency").wait_for()
    page.goto("/#/")  # Left, and resumed.
    page.goto("/#/b/guided/setup")
    user.fill("Price per kWh", "0.11")
    user.fill("Demand charge per kW", "14")
    user.fill("Gas price, per therm", "1.10")
    user.expect_text("from a recent bill")
    user.click("Save and go on")

    user.click("Calibrate now")
    user.expect_text("This fit is")
    user.click("Next: Expected saving", "link")
    user.expect_text("As the BMS ran it")
    user.expect_text("The saving's 90% interval")
    user.expect_text("Schedule and setpoints")
    expect(page.get_by_text("This is an estimate")).to_be_visible()
    user.click("Next: Connect the BMS", "link")
    user.click("Make the BMS's key")
    user.expect_text("Copy it now")
    assert user.actions <= 30

    bms = {"Authorization": f"Bearer {find_control(page, 'The new key').input_value()}"}
    assert server.api.get(f"{PATH}/setpoints", headers=bms).json()["active"] is False
    saved = server.api.get(PATH).json()
    assert saved["comfort"]["occupied_f"] == [70, 75.5]
    assert saved["tariff"]["gas_price_per_kwh"] == pytest.approx(1.10 / 29.307, rel=1e-4)
    assert server.api.get(f"{PATH}/expected-saving").json()["estimate"]["saving"]["cost"] > 0
    kinds = [alert["kind"] for alert in server.api.get(f"{PATH}/alerts").json()["items"]]
    assert "readings_stopped" not in kinds

    user.click("Go active…")
    user.expect_text("The building fails")
    expect(page.get_by_role("dialog")).to_contain_text("No readings are arriving")
    user.click("Cancel")
    assert server.api.get(f"{PATH}/mode").json()["mode"] == "shadow"
