"""The table of zones, an air handler's page, zooming, and how warnings are worded."""

from datetime import timedelta

from playwright.sync_api import expect

from building_models.messages import encode_message
from tests.building_models.test_messages import MESSAGES
from tests.service.dashboard.browser.actions import click_button


def test_zones_table_sorts_and_shows_setpoints(page, server, add_building):
    building = add_building("tabled")
    temps = dict(zip(building.zones, (22, 26, 20.8), strict=True))
    zones = {zone: {"temp_c": temp_c} for zone, temp_c in temps.items()}
    reading = {"time": server.now.isoformat(), "zones": zones}
    server.api.post(f"{building.path}/measurements", json=reading)
    page.goto(f"{building.link}/zones")
    table = page.get_by_role("table", name="Zones")
    click_button(table, "Temperature, °C")
    expect(table.get_by_role("link")).to_have_text(sorted(temps, key=temps.get, reverse=True))
    click_button(table, "Temperature, °C")
    expect(table.get_by_role("link")).to_have_text(sorted(temps, key=temps.get))

    setpoints = server.api.get(f"{building.path}/setpoints").json()["zones"]["east"]
    expect(table.get_by_role("row", name="east")).to_contain_text(
        f"{setpoints['heating_setpoint_c']:.1f} to {setpoints['cooling_setpoint_c']:.1f}"
    )
    expect(table.locator(".badge")).to_have_text(["2.0\xa0K too warm"])
    page.goto(building.link)
    expect(page.locator(".stat", has_text="Zones in their band")).to_contain_text("2 of 3")
    page.goto("/")
    expect(page.get_by_role("row", name="tabled")).to_contain_text("1 too warm")


def test_zone_views_show_only_current_values(open_page, server, add_building):
    zone = {"air_handler": "ahu", "area_m2": 100, "max_flow_kg_s": 0.7}
    building = add_building(
        "present",
        clock="simulated",
        air_handlers=[{"id": "ahu", "max_flow_kg_s": 2}],
        zones=[zone | {"id": "dead"}, zone | {"id": "z2", "name": "Board room"}],
    )

    def post_reading(minutes, supply_c, **zones):
        reading = {
            "time": (server.now + timedelta(minutes=minutes)).isoformat(),
            "zones": {name: {"temp_c": c, "flow_kg_s": supply_c / 50} for name, c in zones.items()},
            "air_handlers": {"ahu": {"supply_temp_c": supply_c}},
        }
        server.api.post(f"{building.path}/measurements", json=reading).raise_for_status()

    post_reading(5, 13.1, dead=27, z2=23)
    post_reading(240, 13.1, z2=24.1)
    server.api.post(f"{building.path}/plans").raise_for_status()
    post_reading(250, 19.5, z2=25.4)
    page = open_page("viewer", "phone")
    page.goto(f"{building.link}/zones")
    table = page.get_by_role("table", name="Zones")
    click_button(table, "Temperature, °C")
    rows = table.locator("tbody tr")
    expect(rows).to_contain_text(["Board room", "No readinglast 27.0\xa0°C, 4 h"])
    assert table.evaluate("(table) => table.getBoundingClientRect().right <= innerWidth")
    table.get_by_role("link", name="z2").click()
    expect(page.locator(".reason")).to_contain_text("Too warm")
    expect(page.locator(".stat", has_text="Airflow").first).to_contain_text("0.39")
    page.go_back()
    expect(table.get_by_role("link")).to_have_text(["z2", "dead"])
    page.goto(f"{building.link}/handler/ahu")
    expect(page.locator(".stat", has_text="Supply air").first).to_contain_text("19.5")
    page.goto(building.link)
    page.get_by_label("Find a zone").fill("board")
    expect(page.get_by_text("1 of 2 zones")).to_be_visible()


def test_zone_view_compares_temperature_with_overridden_band(page, server, add_building):
    building = add_building("overridden")
    reading = {"time": server.now.isoformat(), "zones": {"east": {"temp_c": 25.4}}}
    server.api.post(f"{building.path}/measurements", json=reading).raise_for_status()
    start = server.now
    try:
        server.now += timedelta(minutes=2)
        until = (server.now + timedelta(hours=1)).isoformat()
        override = {"zone": "east", "cooling_setpoint_c": 22, "until": until}
        server.api.post(f"{building.path}/overrides", json=override).raise_for_status()
        page.goto(f"{building.link}/zone/east")
        expect(page.locator(".stat", has_text="Comfort band")).to_contain_text("3.4\xa0K too warm")
        overview = {item["id"]: item for item in server.api.get("/v1/overview").json()["items"]}
        assert overview["overridden"]["comfort"]["worst_k"] == 3.4
    finally:
        server.now = start


def test_air_handler_page_shows_hours_and_syncs_zoom(page, office):
    page.goto(f"{office.link}/zones")
    page.get_by_role("link", name=office.handler).click()
    expect(page.locator("section", has_text="Hours of running")).to_contain_text("Running from")
    plots = page.locator(".u-over")

    def get_leftmost_time():
        plots.last.hover(position={"x": 2, "y": 9})
        return page.locator(".u-legend").last.locator(".u-value").first.inner_text()

    unzoomed_time = get_leftmost_time()
    edges = {"source_position": {"x": 500, "y": 9}, "target_position": {"x": 700, "y": 9}}
    plots.first.drag_to(plots.first, **edges)
    expect(page.get_by_role("button", name="Reset zoom")).to_have_count(3)
    assert get_leftmost_time() != unzoomed_time
    page.get_by_role("button", name="Reset zoom").first.click()
    expect(page.get_by_role("button", name="Reset zoom")).to_have_count(0)
    assert get_leftmost_time() == unzoomed_time


def test_format_message_matches_command_line(page):
    page.goto("/")
    click_button(page, "US")
    texts = page.evaluate(
        """async (details) => {
          const { formatMessage } = await import("/static/lib/messages.js");
          return details.map((detail) => formatMessage(detail, "America/Chicago"));
        }""",
        [encode_message(message) for message, _, _ in MESSAGES],
    )
    normalized = [text.replace("\xa0", " ").replace("°", "") for text in texts]
    assert normalized == [displayed for _, _, displayed in MESSAGES]
