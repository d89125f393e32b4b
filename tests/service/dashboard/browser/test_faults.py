"""The Faults pages of a building and of the portfolio."""

from pathlib import Path
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from tests.service.dashboard.browser.actions import (
    click_button,
    find_control,
    has_no_horizontal_overflow,
)
from tests.service.faults.trends import build_readings
from tests.service.stored import build_document

ZONES = ("<svg onload=alert(3)>", "core", "west")
NAME = "<i>faulty #1"
EXAMINATION_TIMEOUT_MS = 180_000  # The first examination may compile kernels.


@pytest.fixture(scope="module")
def link(server):
    """A building with a dead coil, whose readings are not yet examined."""
    path = f"/v1/buildings/{quote(NAME, safe='')}"
    document = build_document(ZONES, step_minutes=60, tariff={"currency": "USD"})
    server.api.put(path, json=document).raise_for_status()
    server.api.post(f"{path}/measurements", json=build_readings(range(3), ZONES)).raise_for_status()
    yield f"/#/b/{quote(NAME, safe='')}"
    server.api.delete(path).raise_for_status()


def test_faults_view_charts_reviews_exports_and_prints(page, link):
    page.goto(f"{link}/faults")
    card = page.locator("article.fault")
    card.wait_for(timeout=EXAMINATION_TIMEOUT_MS)
    expect(card.get_by_role("heading")).to_have_text(f"{ZONES[0]}: Failed reheat")
    expect(page.get_by_role("table", name="Checks that could not run")).to_contain_text("Mixed air")
    card.get_by_text("Chart of the points").click()
    expect(card.locator(".u-legend").get_by_text("Zone reheat valve")).to_be_visible()

    click_button(card, "Acknowledge…")
    find_control(card, "Note").fill("<b>order 7")
    click_button(card, "Acknowledge")
    expect(card).to_contain_text(": <b>order 7")
    with page.expect_download() as download:
        click_button(page, "Download CSV")
    assert "<b>order 7" in Path(download.value.path()).read_text(encoding="utf-8")

    page.emulate_media(media="print")
    expect(page.get_by_role("button")).to_have_count(0)
    expect(card.get_by_text("Remedy:")).to_be_visible()
    page.emulate_media(media="screen")

    click_button(card, "Dismiss…")
    find_control(card, "Reason").fill("Capped off")
    click_button(card, "Dismiss")
    expect(page.get_by_text("No fault is open.")).to_be_visible()
    click_button(page, "Dismissed")
    click_button(card, "Restore")
    expect(page.get_by_text("No fault has been dismissed.")).to_be_visible()


def test_faults_view_is_read_only_in_setup_and_portfolio_on_phone(open_page, link):
    page = open_page("viewer", "phone")
    card = page.locator("article.fault", has_text=ZONES[0])
    page.goto(f"{link}/setup/faults")
    card.wait_for(timeout=EXAMINATION_TIMEOUT_MS)
    assert has_no_horizontal_overflow(page)
    page.goto("/#/faults")
    expect(card.get_by_role("link", name=NAME)).to_be_visible()
    expect(card.get_by_role("button")).to_have_count(0)
    assert has_no_horizontal_overflow(page)
