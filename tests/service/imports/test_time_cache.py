"""Cached times, compared with those that are parsed row by row."""

from datetime import datetime, timedelta

import pytest

from service.imports.timestamps import utc_times

START = datetime.fromisoformat("2026-01-08")


@pytest.mark.parametrize(
    ("header", "template"),
    [
        ("Time", "{0.month}/{0.day}/{0:%Y} {0.hour}:00"),
        ("Time", "{0:%Y-%m-%dT%H:%M}+0{0.month}:00"),
        ("Time", "{0:%d %b %y  %I %p}"),
        ("Time", "{0:%Y%m%d%H%M}"),
        ("Time", "{0:%Y-%m-%d %H:%M} - {1:%Y-%m-%d %H:%M}"),
        ("Start,End", "{0:%Y-%m-%d %H:%M},{1:%Y-%m-%d %H:%M}"),
        ("Date,Time", "{0.day}.{0.month}.{0:%Y},{0:%H:%M}"),
        ("Year,Month,Day,Hour", "{0.year},{0.month},{0.day},{0.hour}"),
    ],
)
def test_import_times_do_not_depend_on_cache(importer, monkeypatch, header, template):
    times = [START + timedelta(hours=6 * index) for index in range(120)]
    rows = [f"{template.format(time, time + timedelta(hours=6))},{time.day}" for time in times]
    file = "\n".join([f"{header},kW", *rows])
    cached = importer.import_file(file, "site_kw")
    assert len(cached["points"]) == len(times)
    monkeypatch.setattr(utc_times, "_MAX_CACHED_TIMES", -1)
    assert importer.import_file(file, "site_kw") == cached
