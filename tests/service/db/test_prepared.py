"""Prepared statements behave as `Connection.execute` does, on each database."""

from contextlib import closing

import pytest
from sqlalchemy import bindparam, insert, select, update
from sqlalchemy.exc import IntegrityError

from service.auth.tables import AuditRow
from service.db import prepared
from service.db.database import Database
from service.db.prepared import Prepared
from service.plans.tasks import warm_up_process

INSERT = Prepared(insert(AuditRow).returning(AuditRow.id))
SELECT = select(AuditRow).where(AuditRow.time >= bindparam("since")).order_by(AuditRow.id).limit(2)


@pytest.fixture
def database(settings):
    with closing(Database(settings.database_url)) as database:
        yield database


@pytest.fixture
def entry(clock):
    return {"time": clock(), "action": "100%", "origin": "service", "detail": {"kw": [1.5, None]}}


def test_fetch_all_equals_connection_execute(database, entry):
    with database.write() as session:
        ids = [INSERT.fetch_scalar(session.connection(), entry) for _ in range(3)]
    with database.read() as session:
        connection, values = session.connection(), {"since": entry["time"]}
        rows = Prepared(SELECT).fetch_all(connection, values)
        expected = connection.execute(SELECT, values).all()
    assert [row._asdict() for row in rows] == [row._asdict() for row in expected]
    assert [(row.id, row.time, row.detail) for row in rows] == [
        (row_id, entry["time"], entry["detail"]) for row_id in ids[:2]
    ]


def test_execute_sets_only_the_named_columns(database, entry):
    statement = Prepared(update(AuditRow).where(AuditRow.id == bindparam("row_id")))
    with database.write() as session:
        row_id = INSERT.fetch_scalar(connection := session.connection(), entry)
        assert statement.execute(connection, {"row_id": row_id, "action": "changed"}) == 1
        assert statement.execute(connection, {"row_id": row_id, "key_name": "named"}) == 1
        assert statement.execute(connection, {"row_id": row_id + 1, "action": "absent"}) == 0
        row = session.get(AuditRow, row_id)
        assert (row.action, row.key_name) == ("changed", "named")


def test_warm_up_process_compiles_every_statement_and_plans(context):
    warm_up_process(context)
    assert all(item._compiled for item in prepared._instances if not item._sets_columns)


def test_execute_wraps_driver_errors_and_rolls_back(database, entry):
    def insert_twice():
        with database.write() as session:
            for _ in range(2):
                INSERT.execute(session.connection(), entry | {"id": 7})

    with pytest.raises(IntegrityError) as caught:
        insert_twice()
    assert entry["action"] not in str(caught.value)  # Parameters may be secret.
    with database.read() as session:
        assert session.get(AuditRow, 7) is None


@pytest.mark.parametrize("row_count", [0, 1, 2])
def test_execute_many_converts_each_row(database, entry, row_count):
    with database.write() as session:
        Prepared(insert(AuditRow)).execute_many(session.connection(), [entry] * row_count)
        rows = session.execute(select(AuditRow.time, AuditRow.detail)).all()
    assert rows == [(entry["time"], entry["detail"])] * row_count
