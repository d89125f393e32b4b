"""Migrations with concurrent replicas, failures and unknown schema versions."""

import subprocess
import sys
from contextlib import ExitStack, closing
from importlib import import_module

import numpy as np
import pytest
from alembic.autogenerate import compare_metadata
from alembic.operations import Operations
from alembic.runtime.migration import MigrationContext
from fastapi.testclient import TestClient
from sqlalchemy import inspect, text

from service.app import create_app
from service.core.errors import ConflictError
from service.db.array_codec import pack_arrays
from service.db.database import Base, Database
from service.db.migrations import migrate_database
from service.settings import Settings
from tests.service.stored import pack_array_reading

# It reads database URLs from stdin, so that import time does not stagger the migrations.
REPLICA = """
import sys
from service.db.database import Database
from service.db.migrations import migrate_database
print("ready", flush=True)
for url in sys.stdin:
    migrate_database(Database(url.strip()))
    print("migrated", flush=True)
"""


@pytest.fixture(scope="module")
def replicas():
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-c", REPLICA]
        processes = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(3)]
        assert [process.stdout.readline() for process in processes] == ["ready\n"] * 3
        yield processes


@pytest.fixture
def database(blank_url):
    with closing(Database(blank_url)) as database:
        yield database


def test_migrate_concurrent_replicas_build_declared_schema(replicas, blank_url, database):
    for replica in replicas:
        print(blank_url, file=replica.stdin, flush=True)
    assert [process.stdout.readline() for process in replicas] == ["migrated\n"] * 3
    with database.read() as session:
        assert session.scalar(text("SELECT count(*) FROM alembic_version")) == 1
        migration_context = MigrationContext.configure(session.connection())
        assert compare_metadata(migration_context, Base.metadata) == []


def test_migrate_failure_rolls_back(database, monkeypatch):
    monkeypatch.setattr(Operations, "add_column", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        migrate_database(database)
    assert inspect(database.engine).get_table_names() == []


def test_migrate_rejects_later_schema_without_changes(database, blank_url):
    with database.write() as session:
        session.execute(text("CREATE TABLE alembic_version AS SELECT '9999' AS version_num"))
    app = create_app(Settings(database_url=blank_url, scheduler=False))
    with pytest.raises(ConflictError, match="9999"), TestClient(app):
        pass
    assert inspect(database.engine).get_table_names() == ["alembic_version"]


@pytest.mark.parametrize("zone_count", [1, 20], ids=["notes", "array"])
def test_gas_migration_decodes_both_reading_layouts(zone_count):
    migration = import_module("service.db.migrations.versions.0014_tariff_dates_and_gas")
    zone_ids = [f"zone-{number}" for number in range(zone_count)]
    zones = {"zones": {name: {"temp_c": 21.5} for name in zone_ids}}
    rows = [pack_arrays({}, zones | {"gas_kw": 37.25}), pack_arrays({}, zones)]
    if zone_count > 1:
        runs = [[["temp_c"], zone_ids], [["gas_kw"], [None]]]
        rows = [pack_array_reading(runs, [21.5] * zone_count + [kw]) for kw in (37.25, np.nan)]
    decoded_kw = [*map(migration._read_gas_kw, rows)]
    assert decoded_kw == pytest.approx([37.25, np.nan], nan_ok=True)
