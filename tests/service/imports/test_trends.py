"""Proposing a trend export's mapping and zones, and storing them only once confirmed."""

import numpy as np
import pytest

from tests.service.stored import assert_error, assert_ok

NEW = "/v1/buildings/annex"
FLOWS_CFM = [0, 0, 200, 200, 200, 600, 1000, 1000]


def make_export(boxes=3, day="2026-01-13", **extra_columns):
    """A winter day in US units that it does not state. The first box has no coil."""
    columns = {"Outside Air Temp": [20] * 8, "AHU-1 Supply Fan Status": ["Off"] * 2 + ["On"] * 6}
    for box in range(1, boxes + 1):
        columns[f"VAV-{box} Zone Temp"] = [68] * 8
        columns[f"VAV-{box} Airflow"] = FLOWS_CFM
        if box > 1:
            columns[f"VAV-{box} Reheat Valve"] = [0, 0, 1, 1, 0.5, 0, 0, 0]
    columns |= extra_columns
    rows = zip([f"{day} {hour:02}:00" for hour in range(4, 12)], *columns.values(), strict=True)
    return "".join(",".join(map(str, row)) + "\n" for row in [["Time", *columns], *rows])


def post_trends(client, file, **options):
    options = {"building_timezone": "America/Chicago", **options}
    return client.post(f"{NEW}/imports/trends", params=options, content=file)


def summarize_fields(response):
    return {item["field"]: (item["mapped"], item["unit"]) for item in response["patterns"]}


def find_pattern(response, name):
    return next(item for item in response["patterns"] if name in item["examples"])


EXPECTED = {
    "outdoor_temp_c": (1, "degF"),
    "running": (1, None),
    "temp_c": (3, "degF"),
    "flow_kg_s": (3, "cfm"),
    "reheat_percent": (2, "fraction"),
}


def to_long_form(file):
    header, *rows = (line.split(",") for line in file.splitlines())
    lines = [
        f"{row[0]},{header[index]},{row[index]}" for index in range(1, len(header)) for row in rows
    ]
    return "\n".join(["Time,Point Name,Value", *lines])


def add_legend(file):
    header, rest = file.split("\n", 1)
    names = dict(enumerate(header.split(",")[1:], 1))
    key = "".join(f"Point_{index}:,{name},,15 minutes\n" for index, name in names.items())
    return f"{key}\nTime,{','.join(f'Point_{index}' for index in names)}\n{rest}"


@pytest.mark.parametrize("form", [str, to_long_form, add_legend])
def test_import_trends_stores_only_when_confirmed(client, form):
    file = form(make_export(**{"VAV-3 Zone Temp": [68] * 7 + ["Sensor Lost"]}))
    proposal = assert_ok(post_trends(client, file))
    assert summarize_fields(proposal) == EXPECTED
    assert client.get(NEW).status_code == 404

    assert assert_ok(post_trends(client, file, confirm=True))["imported"]["stored"] > 0
    building = assert_ok(client.get(NEW))
    assert building == proposal["building"]
    plain, heated, _ = building["zones"]
    assert (plain["min_flow_cfm"], plain["max_flow_cfm"]) == (200, 1000)
    assert plain["area_ft2"] == pytest.approx(1000, rel=0.01)
    assert assert_ok(client.get(f"{NEW}/mode"))["mode"] == "shadow"
    assert (plain["reheat_max_kw"], heated["reheat"], plain["air_handler"]) == (0, "gas", "AHU-1")
    assert {"area_m2", "max_flow_kg_s"} <= set(plain["estimated"])
    first = assert_ok(client.get(f"{NEW}/history/measurements"))["items"][0]
    assert (first["time"], first["zones"]["VAV-3"]["temp_c"]) == ("2026-01-13T10:00:00Z", 20)
    later = form(make_export(day="2026-01-14"))
    assert (
        len(assert_ok(client.post(f"{NEW}/imports?mapping=trends", content=later))["columns"]) == 10
    )


def test_import_trends_detects_radiator_from_point_name(importer):
    export = make_export(**{"VAV-1 Radiator Valve": [0, 40] * 4})
    zones = assert_ok(post_trends(importer.client, export))["building"]["zones"]
    assert [zone.get("terminal") for zone in zones[:2]] == ["radiator", None]


def test_import_trends_excludes_implausible_values_and_ambiguous_units(importer):
    extra_columns = {f"VAV-{box} Zone Temp": [20] * 8 for box in (1, 2, 3)}
    extra_columns |= {
        "VAV-1 CO2": [3] * 8,
        "VAV-1 Damper": ["On"] * 8,
        "VAV-3 Zone Temp": [900] * 8,
    }
    response = assert_ok(post_trends(importer.client, make_export(**extra_columns)))
    fields = summarize_fields(response)
    assert [fields[field][0] for field in ("co2_ppm", "damper_percent", "flow_kg_s")] == [0, 0, 0]
    assert "Left out: 'VAV-3 Zone Temp'" in find_pattern(response, "VAV-1 Zone Temp")["notes"][0]
    assert "L/s or m3/h" in find_pattern(response, "VAV-1 Airflow")["notes"][0]
    assert response["building"] is None
    response = assert_ok(
        post_trends(
            importer.client, make_export(**extra_columns), correct="VAV-2 Airflow=flow_kg_s,L/s"
        )
    )
    assert [zone["max_flow_kg_s"] for zone in response["building"]["zones"]] == [1.2] * 3


def test_import_trends_correction_applies_to_pattern(importer):
    file = make_export().replace("Zone Temp", "XQ")
    correct = ["VAV-2 XQ=temp_c", "VAV-2 Reheat Valve=none"]
    response = assert_ok(post_trends(importer.client, file, correct=correct))
    assert summarize_fields(response)["temp_c"] == (3, "degF")
    assert "reheat_percent" not in summarize_fields(response)


@pytest.mark.parametrize(
    ("options", "field"),
    [
        ({"correct": "VAV-1 Airflow"}, "correct"),
        ({"correct": "VAV-9 Airflow=none"}, "correct"),
        ({"correct": "VAV-1 Airflow=wind"}, "correct"),
        ({"correct": "VAV-1 Airflow=flow_kg_s,degF"}, "correct"),
        ({"serves": "AHU-2=FCU-*"}, "serves"),
        ({"building_timezone": "Mars"}, "building_timezone"),
        ({"correct": "VAV-1 Airflow=none"}, "confirm"),
    ],
)
def test_import_trends_error_names_invalid_option(importer, options, field):
    assert (
        assert_error(post_trends(importer.client, make_export(), confirm=True, **options))["field"]
        == field
    )
    assert importer.client.get(NEW).status_code == 404


def test_import_trends_late_error_creates_no_building(importer):
    file = make_export() + make_export().splitlines()[-1].replace(",68,", ",69,")
    assert "is both" in assert_error(post_trends(importer.client, file, confirm=True))["detail"]
    assert importer.client.get(NEW).status_code == 404


def test_import_trends_add_zones_estimates_are_replaced_by_zone_list(client):
    zone = {"id": "vav_01", "air_handler": "ahu1", "area_ft2": 900, "max_flow_cfm": 1100}
    handlers = [{"id": "ahu1", "max_flow_cfm": 5000}]
    assert_ok(client.put(NEW, json={"timezone": "UTC", "air_handlers": handlers, "zones": [zone]}))
    response = assert_ok(post_trends(client, make_export()))
    assert (response["building"], response["unknown_zones"]) == (None, ["VAV-2", "VAV-3"])
    assert response["mapping"]["columns"]["VAV-1 Airflow"]["zone"] == "vav_01"
    assert_ok(post_trends(client, make_export(), add_zones=True, confirm=True))
    assert assert_ok(client.get(NEW))["zones"][0] == zone

    boxes = "Tag,AHU,Area (m2),Max flow (L/s)\nvav_01,ahu1,70,500\nVAV-2,ahu1,80,500\n"
    zones = assert_ok(client.post(f"{NEW}/imports/zones", content=boxes))["building"]["zones"]
    assert [zone["area_m2"] for zone in zones[:2]] == [70, 80]
    assert zones[1]["estimated"] == ["min_flow_kg_s", "reheat_max_kw", "reheat"]
    assert "area_m2" in zones[2]["estimated"]


def make_two_handler_export(feeds):
    """`feeds` says which air handler's air each box discharges, or None for no such sensor."""
    noise = np.random.default_rng(0).normal
    supplies = {number: noise(56, 2, 96) for number in (1, 2)}
    columns = {f"AHU-{number} Supply Air Temp": values for number, values in supplies.items()}
    for box, number in feeds.items():
        columns |= {f"{box} Zone Temp": noise(71, 1, 96), f"{box} Airflow": noise(600, 99, 96)}
        if number:
            valve = noise(60, 9, 96)  # never closed, as in winter
            columns[f"{box} Discharge Air Temp"] = supplies[number] + valve / 3 + noise(2, 1, 96)
            columns[f"{box} Reheat Valve"] = valve
    return format_columns(columns)


def format_columns(columns):
    times = np.arange("2026-01-13", "2026-01-14", 15, "datetime64[m]")
    rows = zip(times, *(values.round(1) for values in columns.values()), strict=True)
    return "".join(",".join(map(str, row)) + "\n" for row in [["Time", *columns], *rows])


@pytest.mark.parametrize(
    ("feeds", "serves", "expected"),
    [
        ({"VAV-1-01": None, "VAV-2-01": None}, [], ["AHU-1", "AHU-2"]),
        ({"VAV-1-01": None, "VAV-3-01": None}, [], ["unassigned"] * 2),
        ({"VAV-1-01": 2, "VAV-2-01": 1, "VAV-2-02": None}, [], ["AHU-2", "AHU-1", "unassigned"]),
        ({"VAV-1-01": 2, "VAV-3-01": 1}, ["AHU-2=vav-3-*"], ["AHU-2", "AHU-2"]),
    ],
)
def test_import_trends_assigns_air_handlers(importer, feeds, serves, expected):
    zones = assert_ok(post_trends(importer.client, make_two_handler_export(feeds), serves=serves))[
        "building"
    ]["zones"]
    assert [zone["air_handler"] for zone in zones] == expected
    assert ("air_handler" in zones[-1]["estimated"]) == (not serves)


def test_import_trends_assigns_air_handlers_by_fan(importer):
    rng = np.random.default_rng(0)
    fans = {number: 1 * (rng.random(96) < 0.7) for number in (1, 2)}
    columns = {f"AHU-{number} Supply Fan Status": status for number, status in fans.items()}
    for box, status in (("VAV-7", fans[2]), ("VAV-8", fans[1]), ("VAV-9", 1)):
        columns[f"{box} Zone Temp"] = rng.normal(71, 1, 96)
        columns[f"{box} Airflow"] = 400 * status + rng.normal(200, 50, 96)
    zones = assert_ok(post_trends(importer.client, format_columns(columns)))["building"]["zones"]
    assert [zone["air_handler"] for zone in zones] == ["AHU-2", "AHU-1", "unassigned"]


@pytest.mark.parametrize(("supply_f", "expected"), [(55, None), (62, [13, 17]), (70, [13, 18])])
def test_import_trends_estimates_supply_range(importer, supply_f, expected):
    noise = np.random.default_rng(0).normal
    columns = {"VAV-1 Zone Temp": noise(71, 1, 96), "VAV-1 Airflow": noise(600, 99, 96)}
    columns["AHU-1 Supply Air Temp"] = noise(supply_f, 1, 96)
    building = assert_ok(post_trends(importer.client, format_columns(columns)))["building"]
    assert building["air_handlers"][0].get("supply_temp_range_c") == expected


def test_import_trends_detects_fan_powered_boxes(importer):
    noise, valve = np.random.default_rng(0).normal, np.repeat([0, 50], 48)
    columns = {"VAV-1 Fan Cmd": np.ones(96), "VAV-2 Fan Cmd": valve / 50}
    for box in ("VAV-1", "VAV-2", "VAV-3"):
        columns |= {f"{box} Zone Temp": noise(71, 1, 96), f"{box} Airflow": noise(600, 99, 96)}
        columns[f"{box} Reheat Valve"] = valve
    zones = assert_ok(post_trends(importer.client, format_columns(columns)))["building"]["zones"]
    assert [zone.get("terminal") for zone in zones] == ["series_fan", "parallel_fan", None]


def test_import_without_mapping_suggests_import_trends(importer):
    assert "import-trends" in importer.expect_error(make_export(), series=None)["remedy"]


@pytest.mark.parametrize(("off", "on", "unit"), [(1, 2, "1 off 2 on"), (2, 1, "1 on 2 off")])
def test_import_trends_infers_multi_state_status_from_fan_speed(client, off, on, unit):
    columns = {
        "AHU-1 Supply Fan Status": [off] * 2 + [on] * 6,
        "AHU-1 Supply Fan Speed": [0] * 2 + [60] * 6,
    }
    response = assert_ok(post_trends(client, make_export(**columns), confirm=True))
    assert summarize_fields(response)["running"] == (1, unit)
    readings = assert_ok(client.get(f"{NEW}/history/measurements"))["items"]
    states = [reading["air_handlers"]["AHU-1"].get("running") for reading in readings]
    assert states[:8] == [False] * 2 + [True] * 6


@pytest.mark.parametrize(
    ("full_scale", "heating", "unit"), [(1, 0, "fraction"), (100, 0, "%"), (100, 0.8, "%")]
)
def test_import_trends_air_handler_without_boxes(client, full_scale, heating, unit):
    header = "Time,AHU-1 SAT,AHU-1 Fan Speed,AHU-1 Heating Valve,AHU-1 Duct Static\n"
    rows = [f"2026-01-13 0{hour}:00,55,{0.6 * full_scale},{heating},1.5\n" for hour in range(8)]
    response = assert_ok(post_trends(client, header + "".join(rows), confirm=True))
    assert summarize_fields(response) == {
        "supply_temp_c": (1, "degF"),
        "fan_percent": (1, unit),
        "heating_percent": (1, unit),
        "duct_pressure_pa": (1, "inwc"),
    }
    (zone,) = response["building"]["zones"]
    assert (zone["air_handler"], zone["estimated"]) == ("AHU-1", ["area_m2", "max_flow_kg_s"])


def test_import_trends_infers_unit_of_valve_that_opens_once(client):
    columns = {
        "AHU-1 Supply Fan Speed": [0, 0, 0.4, 0.4, 0.5, 0.6, 0.9, 0.9],
        "AHU-1 Cooling Coil Valve": [0] * 7 + [0.1],
    }
    fields = summarize_fields(assert_ok(post_trends(client, make_export(**columns))))
    assert fields["cooling_percent"] == (1, "fraction")
