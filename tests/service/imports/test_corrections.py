"""Replacing a box schedule, matching boxes to zones, and previews that reveal mistakes."""

import pytest

from building_models.units import CFM
from tests.service.imports.test_trends import NEW, make_export, post_trends
from tests.service.stored import assert_error, assert_ok

WRONG_SCHEDULE = "Tag,AHU,Max CFM,Min CFM\nTU-1,AHU-1,200,50\nX-1,AHU-1,240,50\nX-2,AHU-9,100,50\n"
SCHEDULE = "Tag,AHU,Max CFM,Inlet size\nTU-1,AHU-1,1590,10\nTU-2,AHU-1,3000,14\n"


def post_schedule(client, file, **options):
    options = {"timezone": "America/Chicago", **options}
    return assert_ok(client.post(f"{NEW}/imports/zones", params=options, content=file))


def create_building(client, zone_ids):
    post_schedule(client, "Tag,Name,Max CFM\n" + "".join(f"{row},1000\n" for row in zone_ids))


def get_sizes_cfm(response):
    handlers = response["building"]["air_handlers"]
    return {item["id"]: round(item["max_flow_kg_s"] / CFM.to_si(1)) for item in handlers}


def get_warning_params(response):
    return {detail["code"]: detail["params"] for detail in response["warning_details"]}


def test_import_zones_merges_or_replaces(client):
    building = post_schedule(client, WRONG_SCHEDULE)["building"]
    wall = {"zones": ["TU-1", "X-1"], "conductance_kw_k": 0.1}
    assert_ok(client.put(NEW, json=building | {"walls": [wall]}))
    merged = post_schedule(client, SCHEDULE, dry_run=True)
    assert get_sizes_cfm(merged) == {"AHU-1": 4830, "AHU-9": 100}
    assert get_warning_params(merged)["columns_not_read"] == {"columns": "'Inlet size'"}

    replaced = post_schedule(client, SCHEDULE, replace=True)
    assert [zone["id"] for zone in replaced["building"]["zones"]] == ["TU-1", "TU-2"]
    assert (get_sizes_cfm(replaced), replaced["building"]["walls"]) == ({"AHU-1": 4590}, [])
    assert post_schedule(client, SCHEDULE, replace=True)["import_id"] is None
    assert client.delete(f"{NEW}/imports/{replaced['import_id']}").status_code == 204
    assert len(assert_ok(client.get(NEW))["zones"]) == 3


def test_import_zones_replace_drops_method_of_removed_minimums(client):
    assert post_schedule(client, WRONG_SCHEDULE)["building"]["ventilation"]
    response = post_schedule(client, "Tag,Max CFM,AHU\nV-1,500,AHU-2\n", replace=True)
    assert (response["building"]["ventilation"], get_sizes_cfm(response)) == ({}, {"AHU-2": 500})


@pytest.mark.parametrize(("edited", "expected_cfm"), [("air_handlers", 1000), ("zones", 4590)])
def test_import_zones_keeps_only_entered_handler_size(client, edited, expected_cfm):
    building = post_schedule(client, WRONG_SCHEDULE)["building"]
    building[edited][0]["max_flow_kg_s"] = CFM.to_si(1000)
    assert_ok(client.put(NEW, json=building))
    response = post_schedule(client, SCHEDULE, replace=True)
    assert get_sizes_cfm(response) == {"AHU-1": expected_cfm}
    assert ("handler_flow_kept" in get_warning_params(response)) == (expected_cfm == 1000)


@pytest.mark.parametrize(
    ("rows", "options", "expected"),
    [
        (["TU-01,", "TU-02,", "TU-03,"], {}, ["TU-01", "TU-02", "TU-03"]),
        (["TU-1,", "FPB-1,", "TU-2A,", "TU-3,"], {}, [None, None, "TU-3"]),
        (["TU-1,vav 2", "TU-2,VAV-1", "east,Room 3"], {}, ["TU-2", "TU-1", "east"]),
        (["TU-1,", "TU-2,"], {"match": ["VAV-3=TU-1", "VAV-2="]}, [None, None, "TU-1"]),
        (["VAV-1,", "VAV-2,"], {"match": "VAV-2=VAV-1"}, [None, "VAV-1", None]),
        (["TU-1,", "TU-2,"], {"add_zones": True}, ["TU-1", "TU-2", None]),
        (["TU-1,", "TU-9,"], {"add_zones": True}, [None, None, None]),
    ],
)
def test_import_trends_matches_boxes(client, rows, options, expected):
    create_building(client, rows)
    response = assert_ok(post_trends(client, make_export(), **options))
    assert [box["zone"] for box in response["boxes"]] == expected
    zone_ids = [row.partition(",")[0] for row in rows]
    assert response["zones_without_points"] == [zone for zone in zone_ids if zone not in expected]
    for number, zone in enumerate(expected, 1):
        default = f"VAV-{number}" if "add_zones" in options else None
        column = response["mapping"]["columns"].get(f"VAV-{number} Zone Temp", {})
        assert column.get("zone") == (zone or default)


def test_import_trends_rejects_invalid_match_and_stale_etag(client):
    create_building(client, ["TU-1,", "TU-2,"])
    for match, text in [
        ("VAV-1", "no '='"),
        ("VAV-9=TU-1", "no box 'VAV-9'"),
        ("VAV-1=TU-9", "no zone 'TU-9'"),
        (["VAV-1=TU-1", "VAV-2=TU-1"], "Two boxes"),
    ]:
        assert text in assert_error(post_trends(client, make_export(), match=match))["detail"]
    headers = {"If-Match": client.get(NEW).headers["ETag"]}
    create_building(client, ["TU-7,"])
    url = f"{NEW}/imports/trends?add_zones=true&confirm=true"
    assert_error(client.post(url, headers=headers, content=make_export()), 412)
    headers = {"If-Match": client.get(NEW).headers["ETag"]}
    response = assert_ok(client.post(url, headers=headers, content=make_export()))
    assert get_sizes_cfm(response)["ahu-1"] == pytest.approx(4000, abs=1)


@pytest.mark.parametrize(("timezone", "peak_hour"), [("America/Chicago", 10), ("UTC", 4)])
def test_previews_show_mean_day_in_building_time(importer, timezone, peak_hour):
    trends = assert_ok(post_trends(importer.client, make_export(), timezone=timezone))
    assert (trends["start"], trends["end"]) == tuple(
        f"2026-01-13T{peak_hour + offset:02}:00:00Z" for offset in (0, 7)
    )
    options = {"column": "VAV-1 Airflow", "unit": "cfm", "zone": "east", "timezone": timezone}
    series = importer.import_file(make_export(), "flow_kg_s", **options)
    for response in (trends, series):
        (profile,) = [item for item in response["profiles"] if item["series"] == "flow_kg_s"]
        expected = [CFM.to_si(600), CFM.to_si(1000), CFM.to_si(1000)]
        assert profile["values"][peak_hour - 1 : peak_hour + 2] == pytest.approx(expected, rel=1e-4)
        assert profile["values"][peak_hour + 2] is None


@pytest.mark.parametrize("building_id", ["%2E", "%2E%2E"])
def test_import_zones_rejects_dot_segment_id(client, building_id):
    url = f"/v1/buildings/{building_id}/imports/zones?timezone=UTC"
    assert "relative path" in assert_error(client.post(url, content=SCHEDULE))["detail"]
