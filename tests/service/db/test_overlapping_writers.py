"""Races that SQLite's single writer prevents, and that need locks on PostgreSQL.

Each test holds a transaction open until a concurrent one blocks on it, and then commits.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import pytest
from pydantic import SecretStr
from sqlalchemy import text

from building_models.documents import Building
from service.auth import repository
from service.auth.audit_log import AuditOrigin
from service.auth.repository import ensure_first_key
from service.buildings.repository import save_building
from service.core.roles import KeyRequest
from tests.service.stored import OFFICE, assert_ok, build_document

pytestmark = pytest.mark.postgres_only
ADMIN = KeyRequest(role="admin")
ZONE_LIST = "Zone,Air handler,Area m2,Max flow kg/s\neast,ahu,100,1\n"


def has_blocked_transaction(database):
    with database.read() as session:
        return session.scalar(text("SELECT count(*) FROM pg_locks WHERE NOT granted"))


@pytest.fixture
def overlap(context):
    """The `with` block writes first. Its list then receives the concurrent call's result."""

    @contextmanager
    def run_concurrently(concurrent_call):
        results = []
        with ThreadPoolExecutor(1) as pool:
            with context.database.write() as session:
                yield session, results
                session.flush()
                future = pool.submit(concurrent_call)
                while not (future.done() or has_blocked_transaction(context.database)):
                    time.sleep(0.005)
            results.append(future.result())

    return run_concurrently


def test_put_building_concurrent_creation_makes_two_versions(client, overlap, clock):
    with overlap(lambda: client.put(OFFICE, json=build_document())) as (session, responses):
        save_building(session, "office", Building.model_validate(build_document()), clock())
    assert assert_ok(responses[0])["version"] == 2


def test_import_zones_conflicts_with_concurrent_creation(client, overlap, clock):
    url = f"{OFFICE}/imports/zones?timezone=UTC"
    with overlap(lambda: client.post(url, content=ZONE_LIST)) as (session, responses):
        save_building(session, "office", Building.model_validate(build_document()), clock())
    assert responses[0].status_code == 409, responses[0].text


def test_revoke_key_concurrently_keeps_one_admin(client, overlap, clock):
    second = assert_ok(client.post("/v1/keys", json={"role": "admin"}))["id"]
    with overlap(lambda: client.delete("/v1/keys/environment")) as (session, responses):
        repository.revoke_key(session, second, clock(), AuditOrigin.SERVICE)
    assert responses[0].status_code == 409


@pytest.mark.parametrize("secret", [None, "a-key-that-every-replica-is-given"])
def test_ensure_first_key_concurrent_replicas_create_one(context, overlap, clock, secret):
    with context.database.write() as session:
        session.execute(text("DELETE FROM keys"))
    settings = context.settings.model_copy(update={"admin_key": secret and SecretStr(secret)})
    with overlap(lambda: ensure_first_key(replace(context, settings=settings))) as (
        session,
        printed_keys,
    ):
        repository.lock_keys(session)
        repository.store_key(
            session, repository.ENVIRONMENT_KEY_ID, secret or "other", ADMIN, clock()
        )
    with context.database.read() as session:
        assert (len(repository.list_keys(session)), printed_keys) == (1, [None])
