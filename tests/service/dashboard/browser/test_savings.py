"""A trial is started from the page, and its result is shown and printed."""

import re

from playwright.sync_api import expect

from tests.metered_trial import MeteredTrial
from tests.service.dashboard.browser.actions import click_button


def test_savings_operator_starts_trial_and_sees_schedule(open_page, server, add_building):
    building, page = add_building("<i>trial #1?"), open_page("operator", "phone")
    page.goto(f"{building.link}/savings")
    page.get_by_role("button", name="Start a trial").click()
    expect(page.get_by_text("too few days to tell")).to_be_visible()
    days = server.api.get(f"{building.path}/trial?days=26").json()["items"]  # To a Sunday.
    controllers = ["zoneflow" if day["on"] else "BMS" for day in days]
    schedule_labels = page.get_by_role("list", name="Trial schedule").locator("strong")
    expect(schedule_labels).to_have_text(controllers)
    expect(page.locator(".slot-mode .badge")).to_contain_text(f"{controllers[0]}'s day")
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    page.get_by_role("link", name="Controls").click()
    expect(page.get_by_role("button", name="Trial")).to_have_attribute("aria-pressed", "true")
    expect(schedule_labels).to_have_text(controllers)

    page.get_by_role("link", name="Savings").click()
    click_button(page, "Stop")
    click_button(page, "Stop the trial")
    expect(schedule_labels).to_have_count(0)
    assert server.api.get(f"{building.path}/mode").json()["mode"] == "shadow"
    click_button(page, "Start a new trial")
    click_button(page.get_by_role("dialog"), "Start a new trial")
    page.get_by_role("dialog").get_by_role("button", name="Start the trial").click()
    expect(page.get_by_role("link", name="Trial 2 (running)")).to_be_visible()
    with page.expect_response("**/savings?trial=1"):
        page.get_by_role("link", name="Trial 1").click()
    expect(page.get_by_role("link", name="Trial 1")).to_have_attribute("aria-current", "page")
    expect(schedule_labels).to_have_count(0)


def test_savings_result_is_plotted_and_prints_on_one_page(open_page, server):
    trial = MeteredTrial(server.api, name="<b>Mill & Co")
    trial.run(trial.days[:20] + trial.days[21:])
    savings, page = trial.get_savings(), open_page("viewer")
    page.goto("/#/b/metered/savings")
    expect(page.get_by_text(savings["summary"])).to_be_visible()
    cost = savings["energy_cost"]
    expect(page.locator(".stat").first).to_contain_text(f"{cost['low']:.2f} to {cost['high']:.2f}")
    plot = page.get_by_role("img", name="against outdoor temperature")
    expect(plot.locator("circle")).to_have_count(savings["days_on"])
    expect(plot.locator("path")).to_have_count(savings["days_off"])
    excluded_days_table = page.get_by_role("table", name="Days to know about")
    expect(excluded_days_table.get_by_role("row", name="Gap in a meter")).to_contain_text("25 Oct")

    page.emulate_media(media="print")
    expect(page.get_by_role("heading", name="<b>Mill & Co")).to_be_visible()
    expect(page.get_by_text("demand charge cannot be measured")).to_be_visible()
    expect(page.get_by_role("button").or_(page.get_by_role("link"))).to_have_count(0)
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="Letter"))) == 1
