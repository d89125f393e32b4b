"""Fixtures: a real service, the real command, and a BACnet client, by unicast on loopback."""

import asyncio
import csv
import io
import json
import os
import re
import threading
import time
from contextlib import ExitStack
from datetime import datetime, timedelta
from functools import partial

import httpx
import pytest
import uvicorn
from bacpypes3.ipv4.app import NormalApplication
from bacpypes3.local.device import DeviceObject
from bacpypes3.pdu import IPv4Address
from fastapi.responses import JSONResponse

from service.cli import main
from tests.bacnet_js.controllers import Controllers
from tests.conftest import ADMIN_KEY
from tests.ports import reserve_port
from tests.processes import ZONEFLOW, run_process

READY = re.compile(r"BACnet device (\d+) is on ")
BOX = {"air_handler": "ahu-1", "area_m2": 100, "max_flow_kg_s": 0.7, "reheat_max_kw": 5}
OFFICE = {
    "timezone": "America/Chicago",
    "air_handlers": [{"id": "ahu-1", "max_flow_kg_s": 2}],
    "zones": [BOX | {"id": "east"}, BOX | {"id": "west"}],
}


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline, "Timed out waiting for the condition."
        time.sleep(0.05)
    return result


class Service:
    """A server on the test's clock that can be restarted at the same address."""

    def __init__(self, create_app):
        self._create_app, self._port = create_app, reserve_port()
        self.url = f"http://127.0.0.1:{self._port}"
        self._client = httpx.Client(
            base_url=self.url,
            headers={"Authorization": f"Bearer {ADMIN_KEY}"},
            timeout=60,
            limits=httpx.Limits(max_keepalive_connections=0),  # A restart would close them.
            trust_env=False,
        )
        self.interceptor = None  # Called with each request and response; returns the response.

    def start(self):
        app = self._create_app()
        app.middleware("http")(self._apply_interceptor)
        config = uvicorn.Config(app, port=self._port, log_config=None, timeout_graceful_shutdown=1)
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, daemon=True)
        self._thread.start()
        wait_until(lambda: self._server.started)

    def stop(self):
        self._server.should_exit = True
        self._thread.join(60)

    def call(self, method, route, document=None):
        path = route if route.startswith("/v1") else f"/v1/buildings/office{route}"
        return self._client.request(method, path, json=document).raise_for_status().json()

    def get_readings(self):
        return self.call("GET", "/history/measurements")["items"]

    def shorten_responses(self, seconds):
        """Set the validity of poll responses, and wait until a poller has received one."""
        polls = []

        async def shorten_response(request, response):
            if not request.url.path.endswith("/setpoints"):
                return response
            payload = json.loads(b"".join([part async for part in response.body_iterator]))
            valid_until = datetime.fromisoformat(payload["time"]) + timedelta(seconds=seconds)
            polls.append(request)
            return JSONResponse(payload | {"valid_until": valid_until.isoformat()})

        self.interceptor = shorten_response
        wait_until(lambda: len(polls) > 2)

    async def _apply_interceptor(self, request, call_next):
        response = await call_next(request)
        return await self.interceptor(request, response) if self.interceptor else response


class Bms:
    """bacpypes3's client, on a thread of its own. It finds points by name."""

    def __init__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.app = self.run(self._open_application())

    async def _open_application(self):
        device = DeviceObject(objectIdentifier=("device", 7), objectName="BMS")
        return NormalApplication(device, IPv4Address(f"127.0.0.1:{reserve_port()}"))

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    def discover(self, address=None):
        async def who_is():
            return await self.app.who_is(address=self.address, timeout=30)

        self.address = IPv4Address(address) if address else self.address
        [i_am] = self.run(who_is())
        self.device = i_am.iAmDeviceIdentifier
        objects = self.run(self.app.read_property(self.address, self.device, "object-list"))
        self.objects = {
            name: object_id for object_id, name in self._read_all(objects, "object-name")
        }

    def _read_all(self, objects, name):
        references = [part for object_id in objects for part in (object_id, [name])]
        results = self.run(self.app.read_property_multiple(self.address, references))
        return [(object_id, value) for object_id, _, _, value in results]

    def read_all(self, name="present-value"):
        points = {
            key: object_id for key, object_id in self.objects.items() if object_id != self.device
        }
        return dict(zip(points, (v for _, v in self._read_all(points.values(), name)), strict=True))

    def read(self, point, name="present-value"):
        return self.run(self.app.read_property(self.address, self.objects[point], name))

    def write(self, point, value, name="present-value", **options):
        """Return the error code if the write is rejected."""

        async def try_write():
            target = self.objects[point]
            try:
                await self.app.write_property(self.address, target, name, value, **options)
            except BaseException as error:  # bacpypes3's errors do not derive from Exception.
                return str(error.errorCode)

        return self.run(try_write())

    def close(self):
        async def close():
            self.app.close()
            for task in asyncio.all_tasks() - {asyncio.current_task()}:
                task.cancel()

        self.run(close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(60)
        self._loop.close()


@pytest.fixture
def service(create_fast_app, settings, clock, monkeypatch):
    service = Service(partial(create_fast_app, settings, clock))
    service.start()
    service.call("PUT", "?mode=active", OFFICE)
    key = service.call("POST", "/v1/keys", {"role": "bms", "buildings": ["office"]})["key"]
    monkeypatch.setenv("ZONEFLOW_URL", service.url)
    monkeypatch.setenv("ZONEFLOW_KEY", key)
    yield service
    service.stop()


@pytest.fixture
def controllers():
    with Controllers() as controllers:
        yield controllers


@pytest.fixture
def bms():
    bms = Bms()
    yield bms
    bms.close()


@pytest.fixture
def gateway(service, bms):
    """A function that starts the gateway and has the BMS discover it."""
    with ExitStack() as stack:

        def start(*options):
            address = f"127.0.0.1:{reserve_port()}"
            fast_options = ["--poll-seconds", "0.1", "--reading-seconds", "0.2"]
            command = [*ZONEFLOW, "bacnet", "office", "--address", address, *fast_options, *options]
            process = stack.enter_context(run_process(command, env=os.environ))
            process.wait_for(READY)
            bms.discover(address)
            return process

        yield start


@pytest.fixture
def command(capsys):
    """A function that runs `zoneflow bacnet` in process, returning (status, rows, stderr)."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main(["bacnet", *arguments])
        out, err = capsys.readouterr()
        return stop.value.code, {row["name"]: row for row in csv.DictReader(io.StringIO(out))}, err

    return run
