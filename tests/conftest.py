"""Fixtures that give a test its own service, database and clock."""

import gc
import os
import re
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from fastapi import FastAPI
from fastapi.testclient import TestClient
from xdist.scheduler import LoadFileScheduling

from service.app import create_app
from service.plans.repository import UNREADABLE_PLAN_MESSAGE
from service.settings import Settings
from tests.databases import FastEngineFactory, PostgresDatabases, SqliteDatabases
from tests.required import skip_missing_dependency
from tests.servers import Nginx, PgBouncer, Postgres, Redis, get_missing_reason

ADMIN_KEY = "an-admin-key-for-tests-only"
BOTH_BACKENDS_PREFIX = "tests/service/"
# These start servers of their own, or spend their time outside the database.
SQLITE_ONLY_PATTERN = re.compile(
    r"/(bacnet|browser|cli|jobs)/|/imports/(?!test_storing|test_undo)"
    r"|/test_(refits|verdicts|tariffs|expected_peak|override_safety|safety|against_pysam)\.py"
)
# One xdist worker runs each of these directories, so that its shared processes start only once.
SINGLE_WORKER_DIRECTORIES = (
    "tests/service/dashboard/browser/",
    "tests/faults/",
    "tests/service/jobs/",
)
# These run first, so that no core is idle while the last worker finishes a slow file.
SLOW_PATH_PREFIXES = (
    *SINGLE_WORKER_DIRECTORIES,
    "tests/benchmarks/",
    "tests/service/bacnet/",
    "tests/service/http/",
    "tests/service/cli/",
    "tests/solver/",
    "tests/test_readme.py",
)


class DirectoryScheduling(LoadFileScheduling):
    def _split_scope(self, nodeid):
        matches = filter(nodeid.startswith, SINGLE_WORKER_DIRECTORIES)
        return next(matches, None) or super()._split_scope(nodeid)


def pytest_xdist_make_scheduler(config, log):
    return DirectoryScheduling(config, log)


def pytest_configure():
    gc.set_threshold(50_000)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [not item.nodeid.startswith(path) for path in SLOW_PATH_PREFIXES])


def pytest_report_header():
    reasons = map(get_missing_reason, (Postgres, PgBouncer, Redis, Nginx))
    return [f"Tests that need it cannot run: {reason}" for reason in reasons if reason]


def pytest_generate_tests(metafunc):
    """Run service tests on both backends, unless marked `sqlite_only` or `postgres_only`."""
    test = metafunc.definition
    if "backend" not in metafunc.fixturenames or test.get_closest_marker("sqlite_only"):
        return
    if test.get_closest_marker("postgres_only"):
        metafunc.parametrize("backend", ["postgres"])
    elif test.nodeid.startswith(BOTH_BACKENDS_PREFIX) and not SQLITE_ONLY_PATTERN.search(
        test.nodeid
    ):
        metafunc.parametrize("backend", ["sqlite", "postgres"])


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection would traverse every module and test.


class ManualClock:
    def __init__(self, now):
        self.now = now

    def __call__(self):
        return self.now

    def advance(self, **duration):
        self.now += timedelta(**duration)


@pytest.fixture(scope="session", autouse=True)
def _no_outside_settings():
    """A developer's own ZONEFLOW_DATABASE_URL must never reach a test."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("ZONEFLOW_")]:
            patch.delenv(name)
        yield


@pytest.fixture(scope="session", autouse=True)
def _no_weather_services():
    """Point the feed presets at an invalid host, so that no test calls a real service."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("OPEN_METEO", "OPEN_METEO_ARCHIVE", "NWS"):
            patch.setattr(f"service.feeds.presets.{name}", "https://weather.invalid")
        yield


@pytest.fixture(scope="session", autouse=True)
def _share_routes():
    """Routes hold no state, and FastAPI takes longer to build them than most tests take to run."""
    include_router, routes = FastAPI.include_router, {}

    def include_cached_router(app, router):
        if id(router) in routes:
            app.router.routes.append(routes[id(router)])
        else:
            include_router(app, router)
            routes[id(router)] = app.router.routes[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FastAPI, "include_router", include_cached_router)
        yield


@pytest.fixture(autouse=True)
def _fail_on_unreadable_plan(request, caplog):
    """The service treats an unreadable plan as absent, which would hide a format change."""
    yield
    if "damaged" not in request.node.name:
        records = caplog.get_records("call")
        assert [r.getMessage() for r in records if r.msg == UNREADABLE_PLAN_MESSAGE] == []


def _run_server(server_class):
    if reason := get_missing_reason(server_class):
        skip_missing_dependency(reason)
    with server_class() as server:
        yield server


@pytest.fixture(scope="session")
def postgres():
    """Shared by the session. A test that stops it must start it again."""
    yield from _run_server(Postgres)


@pytest.fixture(scope="session")
def redis():
    yield from _run_server(Redis)


@pytest.fixture
def clock():
    return ManualClock(datetime(2026, 7, 1, 13, 2, tzinfo=UTC))


@pytest.fixture(scope="session")
def sqlite_databases(tmp_path_factory):
    return SqliteDatabases(tmp_path_factory.mktemp("template"))


@pytest.fixture(scope="session")
def postgres_databases(postgres):
    with closing(PostgresDatabases(postgres)) as databases:
        yield databases


@pytest.fixture
def backend():
    return "sqlite"


@pytest.fixture
def settings(request, backend, tmp_path):
    """Settings with a migrated, empty database."""
    url = request.getfixturevalue(f"{backend}_databases").create_migrated(tmp_path)
    return Settings(database_url=url, admin_key=ADMIN_KEY, scheduler=False)


@pytest.fixture
def blank_url(request, backend, tmp_path):
    """The URL of a new database with no tables."""
    return request.getfixturevalue(f"{backend}_databases").create_blank(tmp_path)


@pytest.fixture(scope="session")
def create_fast_app():
    """Like `create_app`, but the apps share compiled SQL and the OpenAPI document."""
    engine_factory, cache = FastEngineFactory(), {}

    def create_cached_app(settings, clock):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("service.db.database.create_database_engine", engine_factory)
            app = create_app(settings, clock)
        app.openapi = cache.setdefault("openapi", app.openapi)
        return app

    return create_cached_app


@pytest.fixture
def app(settings, clock, create_fast_app):
    return create_fast_app(settings, clock)


@pytest.fixture
def client(app):
    """A started service, called with the admin key."""
    with TestClient(app, headers={"Authorization": f"Bearer {ADMIN_KEY}"}) as client:
        yield client


@pytest.fixture
def context(app, client):
    return app.state.context


@pytest.fixture
def client_for(app, client):
    """A factory of clients for the same service, each with a new key."""

    def create_client(role, buildings=None):
        key = client.post("/v1/keys", json={"role": role, "buildings": buildings}).json()["key"]
        return TestClient(app, headers={"Authorization": f"Bearer {key}"})

    return create_client
