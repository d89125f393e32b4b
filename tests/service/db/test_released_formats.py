"""The databases in tests/formats, which every release must open and read as they were written."""

import json
import shutil
import sqlite3
from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest
from fastapi.testclient import TestClient
from sqlalchemy import func, select, text

from building_models.accounting.days import DayAccount
from building_models.accounting.saving import ModelledDay
from building_models.calibration import Fit, calibrated
from building_models.calibration.fit import get_learned_columns, get_thermal_columns
from building_models.documents import Building
from building_models.site.site import resolve
from building_models.stored_keys import get_stored_keys
from building_models.tariffs.bill import PeriodToDate
from service.app import create_app
from service.buildings.tables import VersionRow
from service.calibrations.tables import CalibrationRow
from service.db.array_codec import unpack_arrays
from service.db.database import Base, Database
from service.db.migrations import migrate_database
from service.plans.repository import decode_plan, decode_state
from service.plans.tables import PlanRow
from service.reports.tables import ReportDayRow
from tests.formats.make import FORMATS_DIRECTORY, HEADERS, NOW
from tests.service.stored import OFFICE, assert_ok

FORMAT_PATHS = sorted(FORMATS_DIRECTORY.glob("*.sqlite"))


def count_rows(url):
    with closing(sqlite3.connect(url, uri=True)) as database:
        names = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        return {
            name: database.execute(f"SELECT count(*) FROM {name}").fetchone()[0] for [name] in names
        }


def copy_rows(source, url):
    with (
        closing(Database(url)) as target,
        source.read() as source_session,
        target.write() as target_session,
    ):
        for table in Base.metadata.sorted_tables:
            if rows := source_session.execute(select(table)).mappings().all():
                target_session.execute(table.insert(), rows)
            if (serial := table.autoincrement_column) is not None:
                sequence = func.pg_get_serial_sequence(table.name, serial.name)
                target_session.execute(select(func.setval(sequence, func.max(serial))))


def assert_contains(response, recorded, location):
    """Assert that `response` contains `recorded`. It may have additional fields."""
    if isinstance(recorded, dict):
        for name, value in recorded.items():
            assert_contains(response[name], value, f"{location}.{name}")
    elif isinstance(recorded, list):
        assert len(response) == len(recorded), location
        for index, pair in enumerate(zip(response, recorded, strict=True)):
            assert_contains(*pair, f"{location}[{index}]")
    elif response != recorded:
        assert response == pytest.approx(recorded, rel=1e-9), location


def test_current_format_fixture_has_rows_in_every_table(tmp_path):
    with closing(Database(f"sqlite:///{tmp_path / 'new.db'}")) as database:
        migrate_database(database)
        with database.read() as session:
            revision = session.scalar(text("SELECT version_num FROM alembic_version"))
    assert FORMAT_PATHS[-1].stem == revision, (
        "Run `python -m tests.formats.make` and commit its files."
    )
    row_counts = count_rows(f"{FORMAT_PATHS[-1].as_uri()}?immutable=1")
    assert [name for name in Base.metadata.tables if not row_counts[name]] == []


@pytest.mark.parametrize("format_path", FORMAT_PATHS, ids=lambda format_path: format_path.stem)
def test_stored_database_returns_recorded_responses_and_plans(
    format_path, backend, settings, clock, tmp_path, monkeypatch
):
    monkeypatch.setattr("service.reports.days.REQUEST_BUDGET_S", 1e6)
    copy = shutil.copy(format_path, tmp_path / "copy.db")
    url, before = f"sqlite:///{copy}", count_rows(copy.as_uri())
    with closing(Database(url)) as database:
        migrate_database(database)
        after = count_rows(copy.as_uri())
        assert all(after.get(name, count) >= count for name, count in before.items())
        if backend == "postgres":
            copy_rows(database, url := settings.database_url)

    clock.now = NOW
    settings = settings.model_copy(update={"database_url": url, "admin_key": None})
    recorded = json.loads(format_path.with_suffix(".json").read_text())
    for entry in recorded["/v1/audit"]["items"]:
        if entry["action"] == "feed.put" and (url := entry["detail"]["url"]):
            entry["detail"]["url"] = "/".join(url.split("/")[:3])  # A migration scrubs the rest.
    with TestClient(create_app(settings, clock), headers=HEADERS) as client:
        for route, response in recorded.items():
            assert_contains(assert_ok(client.get(route)), response, route)

        last_plan = recorded[f"{OFFICE}/plans/latest"]
        assert assert_ok(client.get(f"{OFFICE}/setpoints"))["plan_id"] == last_plan["id"]
        reproduced = assert_ok(client.post(f"{OFFICE}/plans/{last_plan['id']}/reproduction"))
        assert reproduced["cost"]["total"] == pytest.approx(last_plan["cost"]["total"], rel=0.02)

        clock.now += timedelta(hours=1)
        plan = assert_ok(client.post(f"{OFFICE}/plans"))
        assert (plan["id"], plan["calibration_id"]) == (last_plan["id"] + 1, 1)
        assert plan["status"] == last_plan["status"]
        setpoints = assert_ok(client.get(f"{OFFICE}/setpoints"))
        assert (setpoints["plan_id"], setpoints["zones"]["east"]["cooling_setpoint_c"]) == (
            plan["id"],
            22,
        )


@pytest.fixture(params=FORMAT_PATHS, ids=lambda path: path.stem)
def migrated_session(request, tmp_path):
    copy = shutil.copy(request.param, tmp_path / "copy.db")
    with closing(Database(f"sqlite:///{copy}")) as database:
        migrate_database(database)
        with database.read() as session:
            yield session


def test_stored_plans_decode_with_every_array(migrated_session):
    rows = [row for row in migrated_session.scalars(select(PlanRow)) if row.packed]
    assert rows
    for row in rows:
        for packed, decoded in (
            (row.packed, decode_plan(row)),
            (row.packed_state, decode_state(row)),
        ):
            arrays, _ = decoded.to_parts()
            for key, stored in unpack_arrays(packed)[0].items():
                np.testing.assert_array_equal(arrays[key][: len(stored)], stored, key)
        assert set(row.period_to_date or ()) <= set(get_stored_keys(PeriodToDate))


def test_stored_fit_applies_every_zone_parameter(migrated_session):
    row = migrated_session.get(CalibrationRow, 1)
    arrays, metadata = unpack_arrays(row.packed_fit)
    query = select(VersionRow.document).filter_by(building_pk=row.building_pk, number=1)
    document = migrated_session.scalar(query)
    site = calibrated(resolve(Building.model_validate(document)), Fit.from_parts(arrays, metadata))
    applied = get_thermal_columns(site.thermal) | get_learned_columns(site)
    indirect = ("covariance", "at_bound", "season_estimates", "has_radiator", "peak_")
    indirect += ("rough_fit",)  # It selected a planning margin that no longer exists.
    zone_keys = [
        key for key in arrays if key.startswith("zones.") and not key[6:].startswith(indirect)
    ]
    assert zone_keys
    for key in zone_keys:
        np.testing.assert_array_equal(applied[key.removeprefix("zones.")], arrays[key], key)


def test_stored_report_days_have_only_known_keys(migrated_session):
    for figures in filter(None, migrated_session.scalars(select(ReportDayRow.figures))):
        assert set(figures) <= set(get_stored_keys(DayAccount))
        assert set(figures["model"] or ()) <= set(get_stored_keys(ModelledDay))
