"""Small files that would take an import minutes or gigabytes."""

import io
import json
from datetime import date, timedelta
from zipfile import ZIP_DEFLATED, ZipFile

import pytest

from service.imports import limits
from tests.service.imports.test_forms import SAME_PRICES, TWO_PRICES
from tests.service.stored import OFFICE, assert_error


def insert_workbook_xml(marker, xml):
    """Return a valid workbook with `xml` inserted before each `marker`."""
    file = io.BytesIO()
    with (
        ZipFile(io.BytesIO(SAME_PRICES["date cells"])) as source,
        ZipFile(file, "w", ZIP_DEFLATED, compresslevel=1) as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(marker, xml + marker, 1))
    return file.getvalue()


@pytest.mark.parametrize(
    ("marker", "element", "count", "message"),
    [
        (b"</row>", b"<c/>", 1_000_001, "1,000,000 empty cells"),
        (b"</row>", b'<c s="0"></c>', 1_000_001, "1,000,000 empty cells"),
        (b"</cellXfs>", b"<xf/>", 200_001, "200,000 XML elements in its styles"),
        (b"</workbook>", b"<a/>", 5_000_001, "5,000,000 XML elements"),
    ],
)
def test_import_limits_workbook_elements(importer, marker, element, count, message):
    file = insert_workbook_xml(marker, element * count)
    assert message in assert_error(importer.post_file(file), 413)["detail"]


def test_import_workbook_with_some_empty_cells(importer):
    assert importer.read_points(insert_workbook_xml(b"</row>", b"<c/>" * 100)) == TWO_PRICES


def test_import_workbook_rejects_entity_declarations(importer):
    file = insert_workbook_xml(b"<worksheet", b'<!DOCTYPE worksheet [<!ENTITY a "b">]>')
    assert "not a readable xlsx" in assert_error(importer.post_file(file), 422)["detail"]


def test_import_limits_held_steps(importer):
    rows = [f"{date(1971, 1, 1) + timedelta(4 * index)} 06:00,0" for index in range(5000)]
    file = "\n".join(["Time,kW", *rows])
    response = importer.post_file(file, "site_kw", logged="changes", timezone="UTC")
    assert "430,000 steps" in assert_error(response, 413)["detail"]


@pytest.mark.parametrize(
    ("route", "count", "message"),
    [
        ("imports/tariff", 2_000_001, "2,000,000 JSON objects"),
        ("imports/tariff", 100_001, "100,000 records"),
        ("imports?series=price_per_kwh", 2_000_001, "2,000,000 JSON objects"),
    ],
)
def test_import_limits_json_objects(importer, route, count, message):
    response = importer.client.post(f"{OFFICE}/{route}", content=f"[{'{},' * count}{{}}]")
    assert message in assert_error(response, 413)["detail"]


def test_import_trends_limits_points(importer):
    header = ",".join(f"VAV-{index} ZN-T" for index in range(20_001))
    file = f"Time,{header}\n2026-01-01 00:00{',70' * 20_001}"
    response = importer.client.post(f"{OFFICE}/imports/trends", content=file)
    assert "20,000 points" in assert_error(response, 413)["detail"]


def pack_archive(*files):
    with ZipFile(file := io.BytesIO(), "w") as archive:
        for index, content in enumerate(files):
            archive.writestr(f"VAV-{index} ZN-T", content)
    return file.getvalue()


def build_long_table(row_count):
    rows = (f"2026-01-01 00:{minute:02},A,1\n" for minute in range(row_count))
    return "".join(["Time,Name,Value\n", *rows])


TABLE = "Time,A,B,C\n2026-01-01 00:00,1,2,3\n2026-01-01 01:00,1,2,3\n"
ZONE_LIST = "Zone,AHU,Max flow (L/s)\n" + "".join(f"V{n},A,50\n" for n in range(40))
WIDE_HEADER = ",".join(["Time", *(f"VAV-{index} ZN-T" for index in range(99))])


@pytest.mark.parametrize(
    ("name", "route", "file"),
    [
        ("LINES", "trends", TABLE + "\n" * 30),
        ("LINES", "trends", (TABLE + "\n" * 30).replace("\n", "\r")),
        ("LINES", "trends", pack_archive(*[TABLE] * 11)),
        ("UNTIMED_ROWS", "trends", TABLE + "note\n" * 31),
        ("ABSENT_CELLS", "trends", f"{WIDE_HEADER}\n2026-01-01 00:00,1"),
        ("ABSENT_CELLS", "trends", WIDE_HEADER + "\n2026-01-01 00:00,1" * 30),
        ("ROWS", "trends", f'{{"time": {[1] * 31}}}'),
        # The rows are counted before any is parsed, so the invalid last time is never reached.
        ("ROWS", "trends", build_long_table(31) + "2026-13-45 00:00,A,1"),
        ("ROWS", "trends", pack_archive(*[build_long_table(16) + "2026-13-45 00:00,A,1"] * 2)),
        ("POINTS", "trends", json.dumps([dict.fromkeys(WIDE_HEADER.split(","), 1)])),
        ("XML_ELEMENTS", "trends", f"<feed>{'<a/>' * 30}</feed>"),
        ("ARCHIVE_WORKBOOK_BYTES", "trends", pack_archive(SAME_PRICES["date cells"])),
        ("POINTS", "zones", f"{ZONE_LIST}{'x,' * 31}x"),
        ("ZONE_LIST_ROWS", "zones", ZONE_LIST),
        ("ZONE_LIST_CELLS", "zones", ZONE_LIST),
    ],
    ids=lambda value: value if len(value) < 25 else "",
)
def test_import_applies_limit(importer, monkeypatch, name, route, file):
    monkeypatch.setattr(limit := getattr(limits, name), "max_count", 30)
    response = importer.client.post(f"{OFFICE}/imports/{route}", content=file)
    assert f"30 {limit.noun}" in assert_error(response, 413)["detail"]
