"""Transactions and stored times."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from sqlalchemy import event, text

from service.auth.repository import create_key, list_keys
from service.core.roles import KeyRequest
from service.db.database import Database, acquire_advisory_lock
from tests.service.stored import OFFICE, build_document


@pytest.fixture
def database(settings):
    with closing(Database(settings.database_url)) as database:
        yield database


def test_utc_datetime_distinguishes_repeated_dst_hour(database):
    first = datetime(2026, 11, 1, 1, 30, tzinfo=ZoneInfo("America/Chicago"))
    with database.write() as session:
        for time in (first, first.replace(fold=1)):
            create_key(session, KeyRequest(role="bms"), time)
    with database.read() as session:
        stored = [key.created_at for key in list_keys(session)]
    expected = datetime(2026, 11, 1, 6, 30, tzinfo=UTC)
    assert stored == [expected, expected + timedelta(hours=1)]


def test_read_does_not_block_or_see_uncommitted_writes(database, clock):
    with database.write() as writer:
        create_key(writer, KeyRequest(role="bms"), clock())
        writer.flush()
        with database.read() as reader:
            assert list_keys(reader) == []


def test_read_sees_one_snapshot(database, clock):
    for stored in range(2):  # The second time, on a connection that has written.
        with database.read() as reader:
            assert len(list_keys(reader)) == stored
            with database.write() as writer:
                create_key(writer, KeyRequest(role="bms"), clock())
            assert len(list_keys(reader)) == stored


def test_write_from_separate_pools_loses_no_update(blank_url):
    def count_to_twenty(_worker):
        with closing(Database(blank_url)) as worker_database:
            for _ in range(20):
                with worker_database.write() as session:
                    acquire_advisory_lock(session, "counter")
                    total = session.scalar(text("SELECT total FROM counter"))
                    session.execute(text("UPDATE counter SET total = :n"), {"n": total + 1})

    with closing(Database(blank_url)) as database:
        with database.write() as session:
            session.execute(text("CREATE TABLE counter AS SELECT 0 AS total"))
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(count_to_twenty, range(4)))
        with database.read() as session:
            assert session.scalar(text("SELECT total FROM counter")) == 80


@pytest.mark.sqlite_only
def test_sqlite_commits_are_durable(database):
    with database.write() as session:
        names = ("journal_mode", "synchronous", "fullfsync")
        assert [session.scalar(text(f"PRAGMA {name}")) for name in names] == ["wal", 2, 1]


def test_write_relaxes_durability_for_one_transaction(database):
    is_sqlite = database.engine.dialect.name == "sqlite"
    query, levels = text("PRAGMA synchronous" if is_sqlite else "SHOW synchronous_commit"), []
    for durable in (True, False, True):
        with database.write(durable=durable) as session:
            levels.append(session.scalar(query))
    assert levels == ([2, 1, 2] if is_sqlite else ["on", "off", "on"])


@pytest.mark.postgres_only
def test_write_in_turn_is_always_durable_on_postgres(database):
    """An import that outlives a server crash would otherwise be stored without a batch."""
    with database.write_in_turn(durable=False) as session:
        assert session.scalar(text("SHOW synchronous_commit")) == "on"


@pytest.mark.sqlite_only
def test_full_database_returns_503_until_space_is_freed(client, context):
    max_pages = [1]  # SQLite takes that as the present size, and fails as on a full disk.

    @event.listens_for(context.database.engine, "checkout")
    def limit_size(connection, *_):
        connection.execute(f"PRAGMA max_page_count = {max_pages[0]}")

    large = build_document([f"zone {number}" for number in range(200)])
    assert client.put(OFFICE, json=large).status_code == 503
    assert client.get(OFFICE).status_code == 404
    max_pages[0] = 10**6
    assert client.put(OFFICE, json=large).status_code == 201
