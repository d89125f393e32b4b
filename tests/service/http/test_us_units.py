"""US units in and out. Factors are NIST's: 1 cfm is 4.719474e-4 m3/s, 1 ft2 is 0.09290304 m2."""

import csv
import io

import pytest
from jsonschema_rs import Draft202012Validator

from building_models.documents import Building, Forecasts
from building_models.documents.forecasts import RegularSeries
from tests.service.stored import (
    OFFICE,
    assert_error,
    assert_ok,
    build_hourly_series,
    format_time,
    get_history,
    post_forecasts,
    post_measurements,
    put_building,
)

KG_S_PER_CFM = 1.2 * 4.719474e-4
IDS = ["temp_c", "flow_cfm", "zones"]  # They look like fields, and must never be renamed.


def make_us_building(zone=None, handler=None, **fields):
    box = {"air_handler": "ahu_c", "area_ft2": 1000, "max_flow_cfm": 1200}
    fan = {"id": "ahu_c", "max_flow_cfm": 3600, "supply_temp_range_f": [55, 65]}
    return {
        "timezone": "America/Chicago",
        "clock": "simulated",
        "horizon_hours": 2,
        "comfort": {"occupied_f": [69.8, 75.2]},
        "ventilation": {"per_person_cfm": 5, "per_ft2_cfm": 0.06},
        "air_handlers": [fan | (handler or {})],
        "zones": [{"id": name} | box | (zone or {}) for name in IDS],
    } | fields


READING = {
    "time": format_time(hours=15),
    "outdoor_temp_f": -4,
    "solar_w_m2": 300,
    "zones": {name: {"temp_f": 72.3, "flow_cfm": 512} for name in IDS},
    "air_handlers": {"ahu_c": {"supply_temp_f": 55}},
}


@pytest.fixture
def office(client):
    assert_ok(client.put(OFFICE, json=make_us_building()))
    post_measurements(client, READING)


def assert_equivalent(si, us):
    for kind in ("zones", "air_handlers"):
        assert list(us[kind]) == list(si[kind])
        for name, fields in si[kind].items():
            expected = {}
            for field, value in fields.items():
                value = value[0] if isinstance(value, list) else value
                if field.endswith("_c"):
                    field, value = field[:-1] + "f", value * 9 / 5 + 32
                elif field.endswith("_kg_s"):
                    field, value = field[:-4] + "cfm", value and value / KG_S_PER_CFM
                elif field.endswith("_pa"):
                    field, value = field[:-2] + "inwc", value and value / 249.089
                expected[field] = value
            actual = {k: v[0] if isinstance(v, list) else v for k, v in us[kind][name].items()}
            assert actual == pytest.approx(expected, abs=1e-3)


def assert_documented(client, name, body):
    document = client.get("/openapi.json").json()
    name = next(
        schema_name
        for schema_name in document["components"]["schemas"]
        if schema_name.split("-")[0] == name
    )
    Draft202012Validator(document | {"$ref": f"#/components/schemas/{name}"}).validate(body)


def test_building_converts_us_units_to_si():
    building = Building.model_validate(make_us_building())
    assert building.comfort.occupied_c == (21, 24)
    assert building.zones[0].area_m2 == pytest.approx(92.90304)
    assert building.zones[0].max_flow_kg_s == pytest.approx(1200 * KG_S_PER_CFM)
    assert building.ventilation.per_person_l_s == pytest.approx(2.359737)
    assert building.ventilation.per_m2_l_s == pytest.approx(0.3048)


def test_forecasts_convert_series_instance():
    forecasts = Forecasts.model_validate(
        {"dew_point_f": RegularSeries(**build_hourly_series([50]))}
    )
    assert forecasts.dew_point_c.values == [10]


def test_us_values_round_trip_exactly(client, office):
    assert assert_ok(client.get(OFFICE)) == make_us_building()
    assert_documented(client, "Building", make_us_building())
    assert get_history(client, "measurements", units="ip") == [READING]
    assert_equivalent(get_history(client, "measurements")[0], READING)
    assert post_measurements(client, READING)["unchanged"] == 1


def test_plans_and_setpoints_support_both_unit_systems(client, office):
    weather = {"outdoor_temp_f": build_hourly_series([86] * 24)}
    plan = assert_ok(client.post(f"{OFFICE}/forecasts?units=ip", json=weather))
    assert_equivalent(assert_ok(client.get(f"{OFFICE}/plans/latest")), plan)
    assert_documented(client, "PlanDocument", plan)
    for route in ("latest", plan["id"]):
        assert assert_ok(client.get(f"{OFFICE}/plans/{route}?units=ip")) == plan
    for route in ("plans", f"plans/{plan['id']}/reproduction"):
        assert "temp_f" in assert_ok(client.post(f"{OFFICE}/{route}?units=ip"))["zones"]["temp_c"]
    assert len(assert_ok(client.get(f"{OFFICE}/plans?units=ip"))["items"]) == 2

    si, us = (client.get(f"{OFFICE}/setpoints?units={units}") for units in ("si", "ip"))
    assert_equivalent(assert_ok(si), assert_ok(us))
    assert_documented(client, "SetpointsDocument", assert_ok(us))
    assert get_history(client, "setpoints", units="ip")[-1]["zones"] == assert_ok(us)["zones"]
    for previous, status in ((si, 200), (us, 304)):
        headers = {"If-None-Match": previous.headers["ETag"]}
        assert client.get(f"{OFFICE}/setpoints?units=ip", headers=headers).status_code == status


def test_forecast_history_supports_both_unit_systems(client, office):
    points = [
        {"time": format_time(hours=0), "value": 500},
        {"time": format_time(hours=1), "value": None},
    ]
    zones = {"temp_c": {"min_flow_cfm": points}}
    post_forecasts(
        client,
        outdoor_temp_f=build_hourly_series([86, None]),
        solar_w_m2=build_hourly_series([9]),
        zones=zones,
    )
    assert client.delete(f"{OFFICE}/forecasts?series=outdoor_temp_f").status_code == 204
    si, us = (get_history(client, "forecasts", units=units, limit=2) for units in ("si", "ip"))
    assert [item["value"] for item in si[:3]] == pytest.approx([30, 9, 500 * KG_S_PER_CFM])
    assert [(item["series"], item["zone"], item["end_value"]) for item in us] == [
        ("outdoor_temp_f", None, 86),
        ("solar_w_m2", None, 9),
        ("min_flow_cfm", "temp_c", 500),
        ("outdoor_temp_f", None, None),
    ]


@pytest.mark.parametrize(
    ("building", "field", "expected_text"),
    [
        (make_us_building({"area_m2": 90}), "zones[0].area_ft2", "only one"),
        (make_us_building({"area_ft2": 0.5}), "zones[0].area_ft2", "1.0764 ft2"),
        (make_us_building({"area_ft2": -7}), "zones[0].area_ft2", "-7 is not allowed"),
        (make_us_building({"area_ft2": "900"}), "zones[0].area_ft2", "is text"),
        (make_us_building({"area_ft2": True}), "zones[0].area_ft2", "true"),
        (make_us_building({"area_ft2": 10**400}), "zones[0].area_ft2", "number"),
        (make_us_building({"area_sqft": 900}), "zones[0].area_sqft", "'area_ft2'"),
        (
            make_us_building({"min_flow_cfm": 1300}),
            "zones[0].min_flow_cfm",
            "max_flow_cfm, 1200 cfm",
        ),
        (make_us_building({"min_flow_kg_s": 1}), "zones[0].min_flow_kg_s", "max_flow_cfm, 0.6796"),
        (
            make_us_building(None, {"supply_temp_f": 50}),
            "air_handlers[0].supply_temp_f",
            "55 to 65 F",
        ),
        (make_us_building(None, {"supply_temp_f": 13}), "air_handlers[0].supply_temp_f", "Celsius"),
        (make_us_building(comfort={"occupied_f": [70, 170]}), "comfort.occupied_f[1]", "-4 to 122"),
        (make_us_building(comfort={"occupied_f": [75, 70]}), "comfort.occupied_f", "0.36 F"),
        (
            make_us_building({"max_discharge_temp_f": 70}, {"supply_temp_range_f": [55, 75]}),
            "zones[0].max_discharge_temp_f",
            "75 F already",
        ),
    ],
)
@pytest.mark.sqlite_only
def test_put_building_error_uses_submitted_units(client, building, field, expected_text):
    problem = assert_error(client.put(OFFICE, json=building))
    assert problem["field"] == field
    assert expected_text in problem["detail"] + problem["remedy"]


def test_forecast_and_measurement_errors_use_submitted_units(client, office):
    flows = {"zones": {"temp_c": {"min_flow_cfm": build_hourly_series([5, -20])}}}
    problem = assert_error(client.post(f"{OFFICE}/forecasts", json=flows))
    assert problem["detail"].startswith("zones.temp_c.min_flow_cfm.values[1]: -20 is not")
    hot = {"time": format_time(), "zones": {"temp_c": {"temp_f": 162}}}  # 72 F, converted twice
    problem = assert_error(client.post(f"{OFFICE}/measurements", json=[READING, hot]))
    assert problem["detail"].startswith("[1].zones.temp_c.temp_f: 162 F is not")
    assert assert_error(client.get(f"{OFFICE}/setpoints?units=us"))["field"] == "units"


@pytest.mark.parametrize(
    ("decimal", "separator", "numbers"),
    [("point", ",", ["72.3", "-4.0"]), ("comma", ";", ["72,3", "-4,0"])],
)
def test_history_csv_formats_numbers_and_escapes_names(client, decimal, separator, numbers):
    names = {"東館": "東館", "-1": "'-1", "\uff1d1": "'\uff1d1", "a;=1": "a;'=1", "b-2": "b-2"}
    put_building(client, names)
    zones = {name: {"temp_f": 72.3} for name in names}
    post_measurements(
        client,
        [{"time": format_time(hours=h), "outdoor_temp_f": -4, "zones": zones} for h in (0, 1)],
    )
    query = f"format=csv&units=ip&limit=1&decimal={decimal}"
    raw = client.get(f"{OFFICE}/history/measurements?{query}").content
    assert raw.startswith(b"\xef\xbb\xbf")
    rows = list(csv.DictReader(io.StringIO(raw.decode("utf-8-sig")), delimiter=separator))
    assert [row["zone"] for row in rows] == [*names.values()] * 2
    assert all([row["temp_f"], row["outdoor_temp_f"]] == numbers for row in rows)
