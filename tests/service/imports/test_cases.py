"""Small files that are easily misread, with their expected results."""
# ruff: noqa: E501

import io
import re
from datetime import UTC, datetime
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import pytest

from service.auth.audit_log import AuditOrigin
from service.buildings.repository import find_building
from service.imports import limits, service
from service.imports.formats.upload import Upload
from service.imports.schemas import ImportOptions
from service.imports.service import run_import
from service.measurements.repository import load_readings
from tests.service.imports.conftest import Importer
from tests.service.stored import (
    OFFICE,
    assert_error,
    assert_ok,
    count_rows,
    get_history,
    peak,
    post_measurements,
    put_building,
)

CASES = Path(__file__).parent / "cases"
CFM = 0.000566337


def load_case(name):
    return (CASES / name).read_bytes()


def make_hourly_csv(header, *values, start="2026-06-01"):
    rows = [
        f"{start[:8]}{int(start[8:]) + h // 24:02} {h % 24:02}:00Z,{v}"
        for h, v in enumerate(values)
    ]
    return "\n".join([f"time,{header}", *rows])


def make_zip(**files):
    with ZipFile(packed := io.BytesIO(), "w", ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(f"export/{name}.csv", text)
    return packed.getvalue()


NEM12 = "100,NEM12,202606030000,A,B\n200,NMI1,E1,1,E1,N1,M1,kWh,30,\n300,20260601,{},V,,,\n400,1,46,A,,\n400,47,48,N,,\n900\n"
ZINC = 'ver:"3.0" hisStart:2026-06-12T00:00:00Z UTC dis:"a, b"\nts tz:"Chicago",val unit:"°F" dis:"Room, east"\n{0}10:00:00-05:00 Chicago,68°F\n{0}10:15:00-05:00 Chicago,N\n{0}15:30:00Z UTC,77°F\n'
ENTSOE = load_case("day_ahead_unchanged_points_left_out.xml").decode()
HOURS = ",".join(f"HE{hour:02}" for hour in range(1, 26))
QUARTERS = ",".join(
    f"{h % 12 or 12}:{m:02} {'AP'[h // 12]}M" for h in range(24) for m in (0, 15, 30, 45)
)
EAST = {"zone": "east"}
KW = {"series": "site_kw"}
TEMP = {"series": "temp_c", **EAST}
OUTDOOR = {"series": "outdoor_temp_c"}

# The file, the options, the first point's time, the values, and words of a warning.
READABLE_CASES = {
    "daily reset": (load_case("register_resets_daily.csv"), KW, "2026-12-15T01:00", [20] * 8, "running total"),
    "rollover": (make_hourly_csv("kWh", *(v % 100000 for v in range(99900, 100200, 20))), KW, "2026-06-01T00:00", [20] * 14, "rollover"),
    "one zero": (make_hourly_csv("kWh", 51000, 51020, 0, 51060, 51080), KW, "2026-06-01T00:00", [20] * 3, "running total"),
    "named total": (make_hourly_csv("Cumulative (kWh)", 10, 30, 60), KW, "2026-06-01T00:00", [20, 30], "running total"),
    "no total": (make_hourly_csv("kWh", *[20, 25, 40, 45, 30, 22] * 3), KW, "2026-06-01T00:00", [20, 25, 40, 45, 30, 22] * 3, "end of its"),
    "start and duration": (load_case("start_time_kwh.csv"), KW, "2026-12-14T19:00", [30, 90, 40], ""),
    "mixed lengths": ("Start,kWh\n" + "".join(f"2026-06-01 {t}Z,{v}\n" for t, v in [("01:00", 10), ("01:30", 10), ("02:00", 20), ("03:00", 20), ("04:00", 20)]), KW, "2026-06-01T01:00", [20] * 5, ""),
    "spring end": (load_case("end_after_spring_change.csv"), KW, "2026-03-08T07:30", [20] * 4, ""),
    "autumn 02:00": (load_case("repeated_hour_labelled_0200.csv"), KW | {"date_order": "mdy"}, "2026-11-01T06:00", list(range(20, 53, 4)), ""),
    "02:00 twice": ("time,F\n" + "".join(f"2026-11-01 0{h}:00,68\n" for h in (0, 1, 2, 2, 3)), TEMP, "2026-11-01T05:00", [20] * 5, "repeats an hour"),
    "own times": (load_case("time_column_per_point.csv"), {"series": "flow_kg_s", **EAST}, "2026-09-14T11:00", [0, 400 * CFM, 0], ""),
    "own status": (load_case("status_per_point.csv"), TEMP | {"column": "Room 1"}, "2026-09-14T14:00", [22.2222] * 2, "1 values are missing"),
    "other's status": (load_case("status_per_point.csv"), TEMP | {"column": "Room 2"}, "2026-09-14T14:00", [21.6667] * 3, ""),
    "titled pairs": ("A,,B,\nTime,Value (°F),Time,Value (°F)\n2026-06-01 01:00Z,68,2026-06-01 02:00Z,77\n", TEMP | {"column": "B"}, "2026-06-01T02:00", [25], ""),
    "no header": (load_case("headerless_two_points.csv"), TEMP | {"where": "2:RM12.ZN-T"}, "2026-09-28T17:30", [22.2222, 22.2778], ""),
    "no header, a fault": ("2026-06-01 01:00Z,A,ok,68\n2026-06-01 02:00Z,A,Unreliable,50\n", TEMP, "2026-06-01T01:00", [20], "missing"),
    "preamble": (load_case("preamble_says_utc.csv"), OUTDOOR | {"column": "T2M"}, "2026-07-14T00:00", [29.5, 27.9, 26], ""),
    "offset and mark": ("# Times are UTC-07:00\n# No data = -88\ntime,degC\n2026-06-01 01:00,-88\n2026-06-01 02:00,9\n", OUTDOOR, "2026-06-01T09:00", [9], "UTC-07:00"),
    "station": ('724666,"DENVER",CO,-7.0,39.742,-105.179,1829\nDate,Time,Dry-bulb (C)\n06/21/2026,01:00,9\n06/21/2026,02:00,8\n', OUTDOOR, "2026-06-21T08:00", [9, 8], "UTC-07:00"),
    "sentinel": (make_hourly_csv("kW", 20, -999, 30, 9999), KW, "2026-06-01T00:00", [20, 30], "-999 was taken"),
    "real 999": (make_hourly_csv("kW", 800, 999, 1100), KW, "2026-06-01T00:00", [800, 999, 1100], ""),
    "flag": (load_case("occupied_flag.csv"), {"series": "occupancy", **EAST}, "2026-12-22T06:00", None, "may be a mode"),
    "haystack": (load_case("haystack_times.csv"), TEMP, "2026-06-12T15:00", [22.2778, 22.3889], ""),
    "zinc": (ZINC.format("2026-06-12T"), TEMP | {"column": "Room, east"}, "2026-06-12T15:00", [20, 25], ""),
    "haystack json": ('{"rows":[{"ts":"t:2026-06-12T10:00:00-05:00 Chicago","val":"n:68 °F"}]}', TEMP, "2026-06-12T15:00", [20], ""),
    "a day a row": (load_case("day_per_row.csv"), KW | {"unit": "kWh"}, "2026-09-14T05:00", list(range(20, 44)) * 2, ""),
    "25 hours": (f"Date,Unit,{HOURS},Total\n2026-10-31,kW,{'5,' * 24},120\n2026-11-01,kW,{'6,' * 25}150\n", KW, "2026-10-31T05:00", [5] * 24 + [6] * 25, ""),
    "quarters across": (f"Account,Date,{QUARTERS}\n17,2026-06-01{',2' * 96}\n", KW | {"unit": "kWh"}, "2026-06-01T05:00", [8] * 96, ""),
    "nem12": (NEM12.format(",".join(["1.5"] * 48)), KW, "2026-05-31T14:00", [3] * 46, ""),
    "green button": (load_case("green_button.xml"), KW, "2026-09-14T05:00", [20, 24], ""),
    "other language": (load_case("numbered_periods_other_language.csv"), {"timezone": "Europe/Prague"}, "2026-09-13T22:00", [0.1015 + hour / 1000 for hour in range(24)], ""),
    "one second": (load_case("same_second.csv"), TEMP, "2026-09-14T09:00", [21.6, 21.7], "later value"),
    "unit in words": (load_case("unit_in_words.csv"), KW, "2026-05-20T05:00", [20] * 3, ""),
    "entsoe": (load_case("day_ahead_unchanged_points_left_out.xml"), {}, "2026-06-30T22:00", [0.08, 0.075, 0.075, 0.075, 0.09, 0.12], "EUR"),
    "entsoe, last omitted": (ENTSOE.replace("T04:00Z", "T05:00Z"), {}, "2026-06-30T22:00", [0.08, 0.075, 0.075, 0.075, 0.09, 0.12, 0.12], ""),
    "entsoe, fixed blocks": (ENTSOE.replace("A03", "A01"), {}, "2026-06-30T22:00", [0.08, 0.075, 0.09, 0.12], "2 values are missing"),
    "title date, hours across": (load_case("prices_hours_across_date_in_title.txt"), {"where": "Name:Price south (EUR/MWh)"}, "2026-05-20T05:00", [0.0455 + hour / 1000 for hour in range(24)], ""),
    "title date, quarters across": (f"Fecha Emisión :19/05/2026 - 13:05;;20/05/2026;\n;{';'.join(f'H{h}Q{q}' for h in range(1, 25) for q in range(1, 5))};\nPrecio (EUR/MWh){';  40,50' * 96};\nEnergía (MWh){';9' * 96};", {"where": "Name:Precio (EUR/MWh)"}, "2026-05-20T05:00", [0.0405] * 96, ""),
    "title date, hours down": ("Prices for 20 May 2026\nPublished:,19 May 2026\nHour ending,USD/MWh\n1,40\n2,50\n", {}, "2026-05-20T05:00", [0.04, 0.05], ""),
    "zip of months": (make_zip(june=make_hourly_csv("VAV-1 ZN-T,OAT", "68,1"), july=make_hourly_csv("VAV-1 ZN-T,OAT", "77,1", start="2026-07-01")), TEMP | {"column": "VAV-1 ZN-T"}, "2026-06-01T00:00", [20, 25], ""),
    "zip of air handlers": (make_zip(AHU1=make_hourly_csv("VAV-1 ZN-T", 68), AHU2=make_hourly_csv("VAV-1 ZN-T", 77, start="2026-07-01")), TEMP | {"column": "AHU2 VAV-1 ZN-T"}, "2026-07-01T00:00", [25], ""),
    "zip of named rows, by file": (make_zip(a=make_hourly_csv("Point,Value (°F)", "RM1 Temp,68"), b=make_hourly_csv("Point,Value (°F)", "RM2 Temp,77")), TEMP | {"column": "b (°F)"}, "2026-06-01T00:00", [25], ""),
    "zip": (make_zip(east=make_hourly_csv("Value (°F)", 68, 77), west=make_hourly_csv("Value (°F)", 1)), TEMP | {"column": "east"}, "2026-06-01T00:00", [20, 25], ""),
}  # fmt: skip


@pytest.mark.parametrize(
    ("file", "options", "first", "values", "warning"), READABLE_CASES.values(), ids=READABLE_CASES
)
def test_import_reads_case(importer, file, options, first, values, warning):
    response = importer.import_file(file, **options)
    assert response["points"][0]["time"] == f"{first}:00Z"
    if values:
        assert [point["value"] for point in response["points"]] == pytest.approx(values, rel=1e-4)
    assert warning in " ".join(response["warnings"])


# The file, the options, and the further options that the remedies must ask for.
REMEDY_CASES = {
    "unclear total": (make_hourly_csv("kWh", 10, 20, 35, 40), KW, {"energy": "total"}),
    "several points": (load_case("headerless_two_points.csv"), TEMP, {"where": "column 2 (name):RM12.ZN-T"}),
    "valve": (load_case("reheat_valve_percent.csv"), {"series": "reheat_kw", **EAST}, {"series": "reheat_percent"}),
    "lone quarter": (load_case("quarter_hours_part_of_hour.csv"), {"unit": "USD/MWh", "stamps": "end"}, {"interval_minutes": "15"}),
    "lone price": ("time,USD/MWh\n2026-06-01 14:15Z,30\n", {}, {"interval_minutes": "15"}),
    "total price": (load_case("total_price_not_offered.csv"), {}, {"column": "total_lmp_da", "unit": "USD/kWh"}),
    "many columns": (make_hourly_csv(",".join(f"Room {n} temp (°F)" for n in range(99)), "70," * 98 + "70"), TEMP, {"column": "Room 98 temp (°F)"}),
    "one name twice": (make_hourly_csv("T (°F),T (°F)", "68,77"), TEMP, {"column": "column 3 (T (°F))"}),
    "no such column": (make_hourly_csv("A,B", "68,77"), TEMP | {"column": "C"}, {"column": "B"}),
    "no such row": (make_hourly_csv("Name,F", "a,68"), TEMP | {"where": "Name:b"}, {"where": "Name:a"}),
    "unnamed label": ("t,K,F\n2026-06-01 01:00Z,a,68\n2026-06-01 01:00Z,b,77\n", TEMP | {"column": "F"}, {"where": "K:b"}),
    "two units": (make_hourly_csv("Unit,Value", "kW,5", "W,5000"), KW, {"where": "Unit:W"}),
    "tenths": (make_hourly_csv("TMAX (C)", 151, 172), OUTDOOR, {"unit": "0.1 degC"}),
    "order of dates": ("time,kW\n01/02/2026 10:00,5\n", KW, {"date_order": "mdy"}),
    "a word": (make_hourly_csv("kW", 5, "gone", 6), KW, {"missing": "gone"}),
    "a huge mark": (make_hourly_csv("kW", 5, "3.4e38"), KW, {"missing": "3.4e38"}),
    "thousands": ('time\tkW\n2026-06-01 01:00Z\t1,234\n', KW, {"decimal": "point"}),
    "skipped hour": ("time,kW\n2026-03-08 01:00,5\n2026-03-08 02:00,5\n", KW, {"timezone": "+10:00"}),
    "other clock": ("time,kW\n2026-10-25 00:00,5\n2026-10-25 01:00,5\n2026-10-25 01:00,6\n", KW, {"timezone": "Europe/London"}),
    "hours": ("Date,Hour,kW\n2026-06-01,1,5\n2026-06-01,2,5\n", KW, {"stamps": "end"}),
    "which zone": (make_hourly_csv("F", 68), {"series": "temp_c"}, {"zone": "core"}),
    "a mode": (make_hourly_csv("Occupancy mode", 1, 2, 1), {"series": "occupancy", "kind": "measurement", **EAST}, {"unit": "people"}),
    "which row": (load_case("prices_hours_across_date_in_title.txt"), {}, {"where": "Name:Price north (EUR/MWh)"}),
    "two curves": (re.sub("<TimeSeries>.*</TimeSeries>", lambda series: series[0] + series[0].replace("PT60M", "PT15M"), ENTSOE, flags=re.S), {}, {"where": "Curve:PT15M"}),
    "zip": (make_zip(a=make_hourly_csv("Value", 68), b=make_hourly_csv("Value", 77)), TEMP, {"column": "b"}),
}  # fmt: skip


@pytest.mark.parametrize(
    ("file", "options", "corrections"), REMEDY_CASES.values(), ids=REMEDY_CASES
)
def test_import_succeeds_after_following_remedies(importer, file, options, corrections):
    for option, value in corrections.items():
        error = importer.expect_error(file, **options)
        assert (error["field"], f"`{option}`" in error["remedy"]) == (option, True)
        assert set(re.findall(r"(?<!series )`(\w+)`", error["remedy"])) <= set(
            ImportOptions.model_fields
        )
        if "one of '" in error["remedy"]:
            assert f"'{value}'" in error["remedy"]
        options = options | {option: value}
    assert importer.import_file(file, **options)["points"]


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        (
            load_case("tenths_with_quality_code.csv"),
            OUTDOOR | {"column": "TMP", "unit": "degC"},
            "code",
        ),
        (
            load_case("reheat_valve_percent.csv"),
            {"series": "reheat_kw", "unit": "kW", **EAST},
            "in %",
        ),
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', KW, "XML cannot"),
        ('<?xml version="1.0"?><a/>', KW, "no Green Button"),
        (
            "<Acknowledgement_MarketDocument><Reason><text>No matching data</text></Reason></Acknowledgement_MarketDocument>",
            {},
            "No matching data",
        ),
        ("Prices,20/05/2026,21/05/2026\nHour ending,USD/MWh\n1,40\n2,50\n", {}, "several dates"),
        (NEM12.format("1,2"), KW, "Row 3 is not a whole"),
        (make_zip(a=make_hourly_csv("kW", 1))[:-30], KW, "not a readable"),
        (make_zip(a=make_zip(b="")), KW, "another archive"),
    ],
    ids=range(9),
)
def test_import_error_names_cause(importer, file, options, message):
    assert message in importer.expect_error(file, **options)["detail"]


def test_import_limits_unpacked_archive_size(importer, monkeypatch):
    monkeypatch.setattr(limits.ARCHIVE_BYTES, "max_count", 1000)
    assert "1,000 bytes" in assert_error(importer.post_file(make_zip(a=" " * 2000)), 413)["detail"]


def test_import_single_row_uses_interval_minutes(importer):
    options = {"unit": "USD/MWh", "stamps": "end", "interval_minutes": 15}
    [point] = importer.import_file(load_case("quarter_hours_part_of_hour.csv"), **options)["points"]
    assert (point["time"], point["end"]) == ("2026-09-14T19:15:00Z", "2026-09-14T19:30:00Z")


@pytest.fixture
def december(storer, clock):
    clock.now = datetime(2026, 12, 20, tzinfo=UTC)
    return storer


def get_stored_values(importer, field, zone=None):
    items = get_history(importer.client, "measurements", start="2026-01-01T00:00Z")
    values = {item["time"]: (item["zones"][zone] if zone else item).get(field) for item in items}
    return {time: value for time, value in values.items() if value is not None}


@pytest.mark.parametrize("name", ["start_time_kwh.csv", "register_resets_daily.csv"])
def test_import_dry_run_matches_stored_values(december, name):
    points = december.import_file(load_case(name), "site_kw")["points"]
    december.import_file(load_case(name), "site_kw", dry_run=False)
    assert get_stored_values(december, "site_kw") == {
        point["stored_at"]: point["value"] for point in points
    }
    assert points[0]["stored_at"] in ("2026-12-14T20:00:00Z", "2026-12-15T02:00:00Z")


@pytest.mark.parametrize("stamps", ["start", None])
def test_import_change_of_value_power_preserves_energy(december, context, stamps):
    december.import_file(
        load_case("change_of_value_power.csv"), "electric_kw", stamps=stamps, dry_run=False
    )
    assert sum(get_stored_values(december, "electric_kw").values()) / 4 == pytest.approx(
        5.17, abs=0.01
    )
    assert peak(context, days=200) == pytest.approx(7.33, abs=0.01)


def test_import_holds_idle_value_but_not_across_outage(december):
    rows = [
        "01 07:00:04,300",
        "01 07:20:31,0",
        "04 07:00:09,400",
        "04 08:41:10,500",
        "07 09:00:02,0",
    ]
    file = "time,cfm\n" + "".join(f"2026-06-{row}\n" for row in rows)
    response = december.import_file(file, "flow_kg_s", zone="east", dry_run=False)
    days = {time[8:10] for time in get_stored_values(december, "flow_kg_s", "east")}
    assert (days, "taken to be down" in str(response["warnings"])) == (
        {"01", "02", "03", "04"},
        True,
    )


@pytest.mark.sqlite_only
def test_import_change_of_value_airflow_allows_calibration(december, client):
    zone = {"id": "east", "air_handler": "ahu", "area_m2": 120, "max_flow_kg_s": 0.7}
    assert_ok(
        client.put(
            OFFICE, json=assert_ok(client.get(OFFICE)) | {"zones": [zone | {"reheat_max_kw": 0}]}
        )
    )
    december.import_file(load_case("change_of_value_flow.csv"), "flow_kg_s", dry_run=False)
    december.import_file(load_case("change_of_value_flow_temps.csv"), None, dry_run=False)
    assert assert_ok(client.post(f"{OFFICE}/calibrations?wait=true"))["status"] == "done"


def test_import_trends_zip_of_one_file_per_point(client):
    values = {"ZN-T": ("Value (°F)", 70, 71), "SA-F": ("Value (cfm)", 300, 900)}
    files = {
        f"VAV-{n} {point}": make_hourly_csv(*columns)
        for n in (1, 2)
        for point, columns in values.items()
    }
    query = {"timezone": "America/Chicago", "confirm": True}
    response = assert_ok(
        client.post(f"{OFFICE}/imports/trends", params=query, content=make_zip(**files))
    )
    assert [zone["id"] for zone in response["building"]["zones"]] == ["VAV-1", "VAV-2"]
    assert response["imported"]["stored"] == 2


@pytest.mark.parametrize("name", ["boxes_hot_water.csv", "boxes_two_header_rows.csv"])
def test_import_zones_detects_hot_water_coil(client, name):
    query = {"timezone": "America/Chicago", "dry_run": True}
    building = assert_ok(
        client.post(f"{OFFICE}/imports/zones", params=query, content=load_case(name))
    )["building"]
    first = building["zones"][0]
    assert (first["reheat"], first["reheat_max_kw"]) == ("gas", pytest.approx(4.103, abs=1e-3))
    assert building["ventilation"] == {"method": "box_minimums"}


SCHEDULE = "Tag,Serves,Max CFM,Min CFM,HW Coil MBH\nV-1,Lobby,800,240,{}\nV-2,Office,400,120,{}\n"


def post_schedule(client, file, **options):
    query = {"timezone": "UTC", "dry_run": True, **options}
    return client.post(f"{OFFICE}/imports/zones", params=query, content=file)


@pytest.mark.parametrize(
    "file",
    [
        load_case("schedule_with_notes_row.csv"),
        SCHEDULE.format(9, 6) + "NOTES:\nA,Provide hangers,seals,doors,liner,and more\n",
        SCHEDULE.format(9, 6) + '"Notes\n1. Provide a, b, c, d, e\n2. See M-501",,x\n',
        SCHEDULE.format(9, 6) + "1.,Provide a disconnect,By others\n",
        SCHEDULE.format(9, 6) + SCHEDULE.splitlines()[0],
    ],
    ids=range(5),
)
def test_import_zones_skips_notes(importer, file):
    zones = assert_ok(post_schedule(importer.client, file))["building"]["zones"]
    assert [zone["id"] for zone in zones if zone["id"] not in ("east", "core")] == ["V-1", "V-2"]


@pytest.mark.parametrize("second_line", ["floor 1", "101, 102"])
def test_import_zones_joins_wrapped_cells(importer, second_line):
    file = load_case("schedule_wrapped_room_name.csv").decode().replace("floor 1", second_line)
    zones = assert_ok(post_schedule(importer.client, file))["building"]["zones"]
    assert [zone["name"] for zone in zones[-2:]] == [f"North offices {second_line}", "Office"]


@pytest.mark.parametrize(
    ("file", "detail"),
    [
        (load_case("schedule_error_cell.csv"), "Row 2 has '#REF!' under 'HW Coil MBH'"),
        (SCHEDULE.format("#N/A", "#N/A"), "Row 2 has '#N/A'"),
        (SCHEDULE.format(9, "?"), "Row 3 has '?'"),
        (SCHEDULE.format(9, 6).replace("V-2", "#BEZUG!"), "Row 3 has '#BEZUG!' under 'Tag'"),
        (SCHEDULE.format(9, 6) + "V-3,Store,TBD,TBD,TBD\n", "Row 4 has 'TBD'"),
        (SCHEDULE.format(9, 6).replace("Lobby", '"Lobby'), "Row 2 runs on"),
    ],
    ids=range(6),
)
def test_import_zones_names_invalid_cell(importer, file, detail):
    assert detail in assert_error(post_schedule(importer.client, file))["detail"]


def test_import_zones_accepts_error_cell_given_as_missing(importer):
    response = post_schedule(importer.client, load_case("schedule_error_cell.csv"), missing="#REF!")
    assert assert_ok(response)["building"]["zones"][-2]["reheat_max_kw"] == 0


@pytest.mark.parametrize("name", ["zip_of_named_rows.zip", "zip_of_keyed_reports.zip"])
def test_import_trends_zip_uses_names_inside_files(client, name):
    put_building(client, ["RM101", "RM102"], clock="real")
    assert_ok(client.post(f"{OFFICE}/imports/trends?confirm=true", content=load_case(name)))
    zones = get_history(client, "measurements", start="2026-05-01T00:00Z")[0]["zones"]
    assert {zone: values["temp_c"] for zone, values in zones.items()} == {"RM101": 22, "RM102": 22}


def test_import_trends_zip_of_one_file_per_box(client, monkeypatch):
    monkeypatch.setattr(limits.ROWS, "max_count", 10)  # There are 10 rows and 42 values.
    header = "RmTemp,AirFlow,EffOcc,RmSp"
    files = {
        box: make_hourly_csv(header, "70,300,0,72", "71,900,0,72") for box in ("N", "P", "S", "SS")
    }
    files["RTU_1"] = make_hourly_csv(
        "RmTemp,SuplAirTemp,OutAirTemp,SuplFanStatus,EconEna", *["70,55,31,1,0"] * 2
    )
    query = {"timezone": "UTC", "confirm": True}
    assert_ok(client.post(f"{OFFICE}/imports/trends", params=query, content=make_zip(**files)))
    reading = get_history(client, "measurements", start="2026-05-01T00:00Z")[0]
    assert {zone: sorted(values) for zone, values in reading["zones"].items()} == {
        box: ["flow_kg_s", "temp_c"] for box in ("N", "P", "S", "SS")
    }
    assert reading["air_handlers"] == {
        "RTU_1": {"supply_temp_c": pytest.approx(12.78, abs=0.01), "running": True}
    }


def test_import_trends_serves_list_leaves_rest_to_last_air_handler(importer):
    files = {f"zone{n}": make_hourly_csv("tIn,qFlo (L/s)", "21,100") for n in (1, 2, 10, 11)}
    files |= {f"ahu{n}": make_hourly_csv("tSa", 15) for n in (1, 2)}
    query = {"timezone": "UTC", "serves": "ahu1=zone?,zone10"}
    response = importer.client.post(
        "/v1/buildings/new/imports/trends", params=query, content=make_zip(**files)
    )
    assert [zone["air_handler"] for zone in assert_ok(response)["building"]["zones"]] == [
        "ahu1"
    ] * 3 + ["ahu2"]


def test_import_trends_warns_of_unrecognized_zone(importer):
    file = make_hourly_csv("East RmTemp,West RmTemp,Main RmTemp", "70,70,70")
    warnings = assert_ok(importer.client.post(f"{OFFICE}/imports/trends", content=file))["warnings"]
    assert any(warning.startswith("'Main RmTemp': no zone") for warning in warnings)


def test_import_zones_estimates_areas_and_ignores_noise_column(client):
    schedule = "Tag,Cooling CFM,Max NC,GPM\nV-1,900,30,1.5\nV-2,500,25,\n"
    query = {"timezone": "America/Chicago", "dry_run": True}
    one, two = assert_ok(client.post(f"{OFFICE}/imports/zones", params=query, content=schedule))[
        "building"
    ]["zones"]
    assert one["max_flow_kg_s"] == pytest.approx(900 * CFM, rel=1e-4)
    assert (one["reheat"], one["estimated"], two["reheat_max_kw"]) == ("gas", ["area_m2"], 0)


def test_run_import_interrupted_stores_nothing(client, context, monkeypatch):
    def raise_interrupt(*_):
        raise KeyboardInterrupt

    put_building(client, clock="real")
    before, file = count_rows(context), make_hourly_csv("site_kw", *[5, 6] * 300).encode()
    monkeypatch.setattr(
        service, "record_audit_entry", raise_interrupt
    )  # It comes after all the readings.
    upload = Upload(io.BytesIO(file), len(file))
    with pytest.raises(KeyboardInterrupt):
        run_import(context, AuditOrigin.SERVICE, "office", upload, ImportOptions(series="site_kw"))
    assert count_rows(context) == before


@pytest.mark.parametrize("odd_row", ["", "Total,1\n", '\n"a\nnote"\n'])
def test_import_wide_export_stores_all_readings(client, context, odd_row):
    zones = [f"z{number}" for number in range(20)]
    put_building(client, zones, clock="real")
    header = [f"zones.{zone}.{name}" for zone in zones for name in ("temp_c", "occupied")]
    rows = [",".join(['"21.5",On'] * 20), ",".join([",Off", "22 degC,"] * 10), "23" + "," * 39]
    file = (
        make_hourly_csv(",".join(["site_kw", *header]), *(f"5 kW,{row}" for row in rows))
        + "\n"
        + odd_row
    )
    importer = Importer(client)
    assert [importer.import_file(file, None, dry_run=False)["stored"] for _ in range(2)] == [3, 0]
    post_measurements(client, {"time": "2026-06-01T00:00Z", "zones": {"z0": {"temp_c": 20}}})

    first, second, third = get_history(client, "measurements", start="2026-06-01T00:00Z")
    assert first["zones"] == {
        zone: {"temp_c": 20 if zone == "z0" else 21.5, "occupied": True} for zone in zones
    }
    assert [second["zones"][zone] for zone in zones[:2]] == [{"occupied": False}, {"temp_c": 22}]
    assert (third["zones"], peak(context, datetime(2026, 6, 1, tzinfo=UTC))) == (
        {"z0": {"temp_c": 23}},
        5,
    )
    put_building(client, ["new", "z1"], clock="real")
    with context.database.read() as session:
        at = datetime(2026, 6, 1, 1, tzinfo=UTC)
        [reading] = load_readings(session, find_building(session, "office"), at, at)
    assert (reading.meters, str(reading.zones)) == ({"site_kw": 5}, "{'temp_c': array([nan, 22.])}")


def test_import_remedies_name_options_of_their_route(storer, client):
    schedule, query = "Tag,Max CFM,MBH\nV-1,900,TBD\nV-2,500,9\n", {"dry_run": True}
    error = assert_error(client.post(f"{OFFICE}/imports/zones", params=query, content=schedule))
    query[error["field"]] = "TBD"
    assert_ok(client.post(f"{OFFICE}/imports/zones", params=query, content=schedule))

    assert_ok(client.put(f"{OFFICE}/imports/mappings/m", json={"columns": {"P": KW}}))
    assert (
        "in a mapping, its `unit`"
        in storer.expect_error(make_hourly_csv("P", 5), None, mapping="m")["remedy"]
    )


def test_import_trends_detects_running_total(storer, client):
    export = make_hourly_csv(
        "east Zone Temp,Main Meter (kWh)", *(f"7{h % 3},{51000 + 20 * h}" for h in range(30))
    )
    query = {"confirm": True, "correct": "Main Meter (kWh)=site_kw"}
    response = assert_ok(client.post(f"{OFFICE}/imports/trends", params=query, content=export))
    assert "running total" in str(response["imported"]["warnings"])
    assert set(get_stored_values(storer, "site_kw").values()) == {20}
