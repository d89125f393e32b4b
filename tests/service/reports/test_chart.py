"""Charts of the history."""

from service.reports import chart

ZONES = {"east": {"temp_c": 20, "flow_kg_s": 0.1}, "west": {"temp_c": 24, "flow_kg_s": 0.3}}
DAY = {"start": "2026-06-01T00:00", "end": "2026-06-02T00:00"}


def test_get_chart_outage_is_gap_but_hourly_spacing_is_not(metered_office):
    metered_office.read("2026-06-01T00:00-05:00", 11, zones=ZONES)
    response = metered_office.call("GET", "/history/chart", **DAY)
    assert (response["step_minutes"], response["sampled"]) == (60, False)
    assert response["series"]["temp_c"] == [22] * 12 + [None] * 12
    first_values = {name: values[0] for name, values in response["series"].items()}
    assert first_values == {
        "temp_c": 22,
        "lowest_temp_c": 20,
        "highest_temp_c": 24,
        "flow_kg_s": 0.4,
    }
    assert (
        metered_office.call("GET", "/history/chart", zone="west", **DAY)["series"]["temp_c"][0]
        == 24
    )


def test_get_chart_long_range_reads_bounded_row_count(metered_office, monkeypatch):
    metered_office.read("2026-06-01T00:00-05:00", 24, every_minutes=5, electric_kw=7)
    unpacked, values_of = [], chart.unpack_values
    monkeypatch.setattr(
        chart, "unpack_values", lambda *row: unpacked.append(row) or values_of(*row)
    )
    monkeypatch.setattr(chart, "MAX_ROWS", 50)
    response = metered_office.call("GET", "/history/chart", **DAY)
    assert response["sampled"]
    assert response["series"]["electric_kw"] == [7] * 48
    assert len(unpacked) <= 50
