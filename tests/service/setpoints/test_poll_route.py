"""The poll route's authorization, parameters and cache invalidation."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from fastapi.testclient import TestClient
from sqlalchemy import delete, update

from service.app import create_app
from service.buildings.poll_log import PollLog
from service.buildings.repository import find_building
from service.measurements.repository import load_readings
from service.setpoints import history, service
from service.setpoints.tables import PollResponseRow
from service.setpoints.tasks import PREPARE_SETPOINTS
from tests.service.jobs.support import run_due


@pytest.fixture
def replica(settings, clock, client):
    """A second service on the same database, with a cache of its own."""
    with TestClient(create_app(settings, clock), headers=client.headers) as target:
        yield target


def create_key(client, role="bms", buildings=None):
    api_key = client.post("/v1/keys", json={"role": role, "buildings": buildings}).json()
    return api_key["id"], {"Authorization": f"Bearer {api_key['key']}"}


def test_replicas_return_identical_responses_and_errors(office, client, replica, clock):
    def get_from_both(url=f"{office.url}/setpoints", headers=None):
        first, second = client.get(url, headers=headers), replica.get(url, headers=headers)
        assert (first.status_code, first.content) == (second.status_code, second.content)
        assert first.headers.raw == second.headers.raw
        return first

    responses = [get_from_both()]
    override = {"zone": "east", "cooling_setpoint_c": 22.2, "until": "2026-07-01T13:20Z"}
    for change in (
        office.plan,
        lambda: office.call("POST", "/overrides", json=override),
        lambda: clock.advance(minutes=14),
        lambda: clock.advance(minutes=5),
        lambda: office.measure(occupancy=40),
        lambda: clock.advance(days=2),
    ):
        change()
        responses.append(get_from_both())
        assert (
            get_from_both(headers={"If-None-Match": responses[-1].headers["ETag"]}).status_code
            == 304
        )
    assert len({response.headers["ETag"] for response in responses}) == len(responses)
    assert responses[2].json()["zones"]["east"]["cooling_setpoint_c"] == 22.2

    for suffix in ("/", "?units=ip", "?units=si", "?_=1.5", "?units=ip&_=7", "?_=7&units=ip"):
        assert get_from_both(f"{office.url}/setpoints{suffix}").status_code == 200
    for suffix in ("?units=us", "?unit=ip", "?units=ip_=1"):
        assert get_from_both(f"{office.url}/setpoints{suffix}").status_code == 422
    assert get_from_both("/v1/buildings/nowhere/setpoints").status_code == 404
    assert get_from_both("/v1/buildings/a%00b/setpoints").status_code == 422
    for role in ("viewer", "operator", "bms"):
        key_id, key_headers = create_key(client, role, ["office"])
        assert get_from_both(headers=key_headers).status_code == 200
    assert get_from_both(headers=create_key(client, "bms", ["another"])[1]).status_code == 403
    client.delete(f"/v1/keys/{key_id}")
    for authorization in (key_headers["Authorization"], "Bearer wrong", "Bearer", "Basic abc"):
        assert get_from_both(headers={"Authorization": authorization}).status_code == 401

    def get_poll_metrics(replica_client):
        lines = replica_client.get("/metrics").text.splitlines()
        return sorted(line for line in lines if line.startswith("zoneflow_polls_total"))

    assert get_poll_metrics(client) == get_poll_metrics(replica) != []


def test_poll_counts_once_against_rate_limit(office, client, settings, clock):
    app = create_app(settings.model_copy(update={"key_requests_per_minute": 3}), clock)
    with TestClient(app, headers=create_key(client)[1]) as bms:
        suffixes = ("", "?_=1&units=ip", "", "", "?_=1&units=ip")
        responses = [bms.get(f"{office.url}/setpoints{suffix}") for suffix in suffixes]
    assert [response.status_code for response in responses] == [200, 200, 200, 429, 429]
    assert responses[3].headers.keys() == responses[4].headers.keys() >= {"retry-after"}


def test_concurrent_polls_use_their_own_keys(make_office, client):
    names = ["north", "south"]
    for minutes, name in zip((5, 60), names, strict=True):
        make_office(name, step_minutes=minutes)
    keys = {name: create_key(client, "bms", [name])[1]["Authorization"].encode() for name in names}

    async def poll_setpoints(holder, name):
        messages = []
        scope = {"type": "http", "method": "GET", "query_string": b""}
        scope |= {"path": f"/v1/buildings/{name}/setpoints"}

        async def send(message):
            messages.append(message)

        await client.app(scope | {"headers": [(b"authorization", keys[holder])]}, None, send)
        return messages[0]["status"], b"T14:15:00Z" in messages[1]["body"]

    async def poll_concurrently():
        return await asyncio.gather(
            *(poll_setpoints(holder, target) for holder in names * 5 for target in names)
        )

    assert (
        asyncio.run(poll_concurrently())
        == [(200, False), (403, False), (403, False), (200, True)] * 5
    )


@pytest.fixture
def computed(monkeypatch):
    """The arguments of each call of `compute_setpoints`."""
    calls, compute = [], service.compute_setpoints
    monkeypatch.setattr(
        service,
        "compute_setpoints",
        lambda *arguments: calls.append(arguments) or compute(*arguments),
    )
    return calls


def delete_stored_responses(context):
    with context.database.write() as session:
        session.execute(delete(PollResponseRow))


@pytest.mark.parametrize("query", ["", "?units=ip&limits=true"])
def test_poll_serves_response_stored_by_plan(office, client, replica, context, computed, query):
    office.plan()
    computed.clear()
    stored = client.get(f"{office.url}/setpoints{query}")
    assert (stored.json()["mode"], computed) == ("plan", [])
    delete_stored_responses(context)
    recomputed = replica.get(f"{office.url}/setpoints{query}")
    assert len(computed) == 1
    assert (recomputed.content, recomputed.headers) == (stored.content, stored.headers)


def test_concurrent_polls_share_one_computation(office, computed):
    with ThreadPoolExecutor(8) as pool:
        responses = list(pool.map(lambda _: office.poll(), range(8)))
    assert (responses, len(computed)) == (responses[:1] * 8, 1)


def test_post_reading_prepares_one_response_per_poll(office, clock, computed):
    office.plan()
    office.poll()
    computed.clear()
    clock.advance(minutes=1)
    office.measure(occupancy=40)
    assert len(computed) == 1
    assert (office.poll()["mode"], len(computed)) == ("plan", 1)
    for occupancy in (1, 2, 3):
        office.measure(occupancy=occupancy)
    assert len(computed) == 2
    assert (office.poll()["mode"], len(computed)) == ("plan", 3)


@pytest.mark.parametrize(("building_id", "status"), [("absent", 404), ("a%00b", 422)])
def test_poll_unknown_or_invalid_id(client, building_id, status):
    assert client.get(f"/v1/buildings/{building_id}/setpoints").status_code == status


def test_poll_ignores_damaged_stored_response(office, context):
    office.plan()
    with context.database.write() as session:
        session.execute(update(PollResponseRow).values(packed=b"torn"))
    assert office.poll()["mode"] == "plan"


@pytest.mark.parametrize("changed", [False, True])
def test_next_step_is_prepared_unless_inputs_change(
    office, make_office, replica, context, clock, computed, changed
):
    make_office("unpolled")
    office.plan()
    last = office.poll()
    context.get_shared(PollLog).flush(context.database)
    assert PREPARE_SETPOINTS.find_due(context) == []
    clock.advance(minutes=12, seconds=15)
    for _ in range(2):
        office.measure()
        assert PREPARE_SETPOINTS.find_due(context) == ["0"]
        run_due(context, PREPARE_SETPOINTS)
        assert PREPARE_SETPOINTS.find_due(context) == []
        clock.advance(seconds=15)
    assert {building.id for _, building, _ in computed} == {"office"}
    assert (office.poll()["zones"], len(office.history())) == (last["zones"], 1)
    if changed:
        office.measure(occupancy=40)
    clock.advance(seconds=20)
    computed.clear()
    setpoints = office.poll()
    assert office.poll() == setpoints
    assert len(computed) == changed
    delete_stored_responses(context)
    assert setpoints == replica.get(f"{office.url}/setpoints").json()
    assert setpoints["valid_until"] > last["valid_until"]
    assert office.history()[-1]["time"] == setpoints["time"]


def test_poll_recorder_batches_concurrent_polls(make_office, context, monkeypatch):
    offices = [make_office(name) for name in ("north", "east", "south")]
    snapshots = [service.get_current_setpoints(context, office.name) for office in offices]
    batch_sizes, save = [], history.save_setpoints
    monkeypatch.setattr(history, "BATCH_INTERVAL_S", 0)
    monkeypatch.setattr(
        history,
        "save_setpoints",
        lambda db, batch: batch_sizes.append(len(batch)) or save(db, batch),
    )

    async def record_all():
        record = history.PollRecorder().record
        await asyncio.gather(*(record(context.database, item) for item in snapshots * 2))

    asyncio.run(record_all())
    assert batch_sizes == [1, 2]
    assert [len(office.history()) for office in offices] == [1, 1, 1]


def test_load_readings_keeps_earlier_occupancy_only_while_a_zone_lacks_it(office, context, clock):
    times = [clock() + timedelta(minutes=minutes) for minutes in range(1, 7)]
    office.measure(times[0], occupancy=1)
    office.measure(times[1], core={"occupancy": 2})
    office.measure(times[2], core={"occupancy": 0}, occupancy=3)
    office.measure(times[3], core={"occupancy": 1e5})  # Outside the valid range.
    office.measure(times[4])
    office.measure(times[5])
    with context.database.read() as session:
        building = find_building(session, "office")
        readings = load_readings(session, building, clock(), times[5], times[5])
        until_complete = load_readings(session, building, clock(), times[2], times[2])
    assert [reading.time for reading in readings] == [*times[:4], times[5]]
    assert [reading.time for reading in until_complete] == [times[2]]


def test_save_setpoints_is_idempotent_and_skips_deleted_building(make_office, context):
    offices = [make_office(name) for name in ("north", "gone", "south")]
    snapshots = [service.get_current_setpoints(context, office.name) for office in offices]
    offices.pop(1).call("DELETE")
    history.save_setpoints(context.database, snapshots + snapshots)
    assert [len(office.history()) for office in offices] == [1, 1]
