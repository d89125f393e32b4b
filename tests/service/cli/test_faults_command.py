"""`zoneflow faults`, in a directory with no database."""

import json
from pathlib import Path

import pytest

from tests.service.faults.trends import build_readings

ZONES = ("VAV-1", "VAV-2", "VAV-3")
HEADERS = {
    "temp_c": "Zone Temp (C)",
    "flow_kg_s": "Airflow (kg/s)",
    "reheat_percent": "Reheat Valve (%)",
    "discharge_temp_c": "Discharge Temp (C)",
}
TIMEZONE = "--building-timezone=America/Chicago"


@pytest.fixture
def files(zoneflow):
    """A file for each box and one for the air handler, each named for its equipment."""
    readings = build_readings(range(3), ZONES)
    tables = {
        zone: [HEADERS.values(), *(r["zones"][zone].values() for r in readings)] for zone in ZONES
    }
    tables["AHU-1"] = [["Supply Temp (C)", "OA Temp (C)"]]
    tables["AHU-1"] += [[15, reading["outdoor_temp_c"]] for reading in readings]
    times = ["Time", *(reading["time"] for reading in readings)]
    for name, rows in tables.items():
        lines = (",".join(map(str, [time, *row])) for time, row in zip(times, rows, strict=True))
        Path(f"{name}.csv").write_text("\n".join(lines))
    return [f"{name}.csv" for name in tables]


def test_faults_reports_from_several_files_and_stores_nothing(zoneflow, files):
    report = zoneflow("faults", *files, TIMEZONE).out
    assert "1. Failed reheat: VAV-1" in report
    assert "needs mixed_temp_c" in report
    (fault,) = json.loads(zoneflow("faults", *files, TIMEZONE, "--json").out)["items"]
    assert (fault["kind"], fault["zone"]) == ("reheat_failed", "VAV-1")
    assert sorted(path.name for path in Path().iterdir()) == sorted(files)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [(["unknown.csv"], "--correct NAME=FIELD"), (["unknown.csv", "absent.csv"], "Check the path")],
)
def test_faults_names_remedy_for_unusable_file(zoneflow, arguments, expected):
    Path("unknown.csv").write_text("Time,XQ\n2026-01-13 00:00,1\n2026-01-13 01:00,2\n")
    result = zoneflow("faults", *arguments)
    assert result.status == 1
    assert expected in result.err
