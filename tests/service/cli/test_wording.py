"""Tests that command output uses flag names and the requested units."""

import json
from pathlib import Path

import pytest

from service.cli import COMMANDS as NAMES
from tests import logged

COMMANDS = [[], *([name] for name in NAMES), ["keys", "create"]]


@pytest.mark.parametrize("command", COMMANDS, ids=" ".join)
def test_short_help_omits_flag_types(zoneflow, command):
    status, output, _ = zoneflow(*command, "-h")
    assert (status, "Usage:" in output, "<bool>" in output.lower()) == (0, True, False)


def test_import_remedy_names_flag(zoneflow, office):
    Path("p.csv").write_text("time,price\n01/02/2026 10:00,0.1\n01/02/2026 11:00,0.2\n")
    status, _, error = zoneflow("import", "office", "p.csv", "--series", "price_per_kwh")
    assert (status, "--date-order" in error, "date_order" in error) == (1, True, False)


def test_plan_units_option_selects_units(zoneflow):
    Path("us.json").write_text(json.dumps(logged.build_document(comfort={"occupied_f": [70, 75]})))
    Path("f.json").write_text(json.dumps(logged.build_forecasts()))
    plan = ["plan", "us.json", "f.json", "--start", logged.START.isoformat()]
    assert "cfm" in zoneflow(*plan, "--units", "us").out
    assert "cfm" not in zoneflow(*plan, "--units", "si").out


def test_simulate_against_logs_compares_with_bms(zoneflow, client):
    logged.store_office(client)
    status, output, _ = zoneflow("simulate", "office", "--against-logs", "--days", 1)
    assert (status, "BMS" in output, "estimate" in output) == (0, True, True)
    assert all(text in output for text in ("Load shifting", "90% interval: ", "electric_kw"))
