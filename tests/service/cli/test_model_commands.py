"""`zoneflow calibrate` and `zoneflow simulate`, beside a running service."""

import json
from pathlib import Path

import pytest

from tests import logged


@pytest.fixture
def stored(client, settings, monkeypatch):
    monkeypatch.setenv("ZONEFLOW_DATABASE_URL", settings.database_url)
    return lambda **options: logged.store_office(client, clock="simulated", **options)


@pytest.fixture
def files(zoneflow):
    building = logged.build_document(logged.TRUE_THERMAL, tariff={"currency": "EUR"})
    Path("building.json").write_text(json.dumps(building))
    Path("forecasts.json").write_text(json.dumps(logged.build_forecasts()))
    return "building.json", "forecasts.json"


def parse_row(report, name):
    [line] = [line for line in report.splitlines() if line.startswith(name)]
    return [float(cell) for cell in line.removeprefix(name).split()]


def test_calibrate_prints_zone_errors_and_adopts_fit(zoneflow, client, stored):
    url = stored()
    assert client.post(f"{url}/plans").json()["calibration_id"] is None
    outcome = zoneflow("calibrate", "office")
    assert outcome.status == 0
    assert "100%" in outcome.err
    assert "Same as yesterday" in outcome.out
    assert "Calibration 1. Adopted" in outcome.out
    assert "Usable: east, [red]süd\n  The fit rests on under 10 days" in outcome.out
    assert "Verdict: usable. Zones: 2 usable.\nNext: " in outcome.out
    zone = client.get(f"{url}/calibrations/1").json()["report"]["zones"]["[red]süd"]
    expected = [zone["day_ahead_error_k"][key] for key in ("fit", "in_use", "same_as_yesterday")]
    assert parse_row(outcome.out, "[red]süd") == pytest.approx(expected, abs=0.006)
    assert client.post(f"{url}/plans").json()["calibration_id"] == 1


def test_calibrate_reports_missing_data_or_building(zoneflow, stored):
    stored(hours=24)
    short, unknown = zoneflow("calibrate", "office"), zoneflow("calibrate", "shop")
    assert (short.status, short.out, unknown.status) == (1, "", 1)
    assert "temp_c" in short.err
    assert "no building 'shop'" in unknown.err
    assert "--end" in zoneflow("calibrate", "office", "--end", "soon").err
    assert "between start and end" in zoneflow("calibrate", "office", "--start", "2027-01-01").err


@pytest.mark.parametrize("command", ["calibrate", "simulate"])
def test_command_missing_database_is_not_created(zoneflow, tmp_path, command):
    assert "There is no database" in zoneflow(command, "office").err
    assert list(tmp_path.iterdir()) == []


def test_simulate_labels_its_saving_as_an_estimate(zoneflow, files):
    options = ("simulate", *files, "--start", "2026-06-24", "--days", 1)
    result, report = json.loads(zoneflow(*options, "--json").out), zoneflow(*options).out
    assert (result["start"], result["end"]) == ("2026-06-24T05:00:00Z", "2026-06-25T05:00:00Z")
    totals = [result[key]["cost"]["total"] for key in ("plan", "thermostat")]
    assert parse_row(report, "Total, EUR") == pytest.approx(totals, abs=0.006)
    assert f"{result['saving']['share']:.1%} less" in report
    assert "a model's estimate" in report
    assert "not calibrated" in report


def test_simulate_reports_missing_or_invalid_arguments(zoneflow, files):
    assert "Name a forecasts file" in zoneflow("simulate", files[0]).err
    assert "absent.json: No such file" in zoneflow("simulate", "absent.json", files[1]).err
    assert "--start" in zoneflow("simulate", *files, "--start", "soon").err


def test_simulate_calibrated_building_matches_metered_energy(zoneflow, stored):
    stored()
    metered_kwh = sum(reading["electric_kw"] for reading in logged.simulate_readings()[-48:])

    def run_backtest():
        result = json.loads(zoneflow("simulate", "office", "--days", 2, "--json").out)
        assert result["end"] == logged.simulate_readings()[-1]["time"]
        return result["calibration_id"], result["thermostat"]["electric_kwh"] / metered_kwh

    assert run_backtest()[1] < 0.8
    assert json.loads(zoneflow("calibrate", "office", "--json").out)["adopted"]
    assert run_backtest() == (1, pytest.approx(1, abs=0.15))
    assert "No outdoor_temp_c" in zoneflow("simulate", "office", "--start", "2020-01-01").err


def test_simulate_without_forecasts_uses_logged_weather_and_span(zoneflow, client, stored):
    url = stored(hours=30)
    assert client.delete(f"{url}/forecasts?series=outdoor_temp_c").is_success
    result = json.loads(zoneflow("simulate", "office", "--json").out)
    times = [reading["time"] for reading in logged.simulate_readings()]
    assert (result["start"], result["end"]) == (times[0], times[29])
    assert not any("outdoor_temp_c" in warning for warning in result["warnings"])
