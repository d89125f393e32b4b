"""`zoneflow import-trends`, from a directory with no database to a second export."""

from pathlib import Path

from service.cli.environment import open_database
from service.cli.settings import read_settings
from tests.service.imports.test_trends import make_export


def test_import_trends_corrected_mapping_is_saved_and_reused(zoneflow):
    for name, day in (("first.csv", "2026-01-13"), ("next.csv", "2026-01-14")):
        Path(name).write_text(make_export(20, day).replace("Zone Temp", "XQ"))
    command = ["import-trends", "annex", "first.csv", "--building-timezone", "America/Chicago"]
    proposed = zoneflow(*command)
    assert "Zones cannot be proposed" in proposed.out
    assert "Calibration needs zone temperatures" in proposed.out
    assert "no database" in proposed.err
    assert "Estimated zones: 20, on AHU-1" in zoneflow(*command, "--correct=VAV-7 XQ=temp_c").out
    assert not list(Path().glob("*.db"))

    with open_database(read_settings()):
        pass
    assert "Imported 61 points" in zoneflow(*command, "--correct=VAV-7 XQ=temp_c", "--confirm").out
    assert zoneflow("import", "annex", "next.csv", "--mapping", "trends").status == 0

    Path("boxes.csv").write_text("Tag,Max CFM\nTU-1,900\nTU-2,900\nTU-30,900\n")
    replaced = zoneflow("import-zones", "boxes.csv", "--building", "annex", "--replace")
    assert "which are removed" in replaced.err
    matched = zoneflow(*command, "--match=VAV-3=TU-30", "--correct=VAV-7 XQ=temp_c").out
    assert "VAV-2 TU-2 proposed VAV-3 TU-30 VAV-4 -" in " ".join(matched.split())
    assert "the first time is Tue 2026-01-13 04:00" in matched
    assert "10:00" in matched.partition("Mean day")[2]
