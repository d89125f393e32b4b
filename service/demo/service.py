"""Runs the demo office against the service: its history on a simulated clock, then live.

The BMS controls alone for two weeks. The service then calibrates and takes control.
"""

import json
from datetime import datetime, timedelta
from urllib.request import ProxyHandler, Request, build_opener

import orjson

from building_models.documents import Building, Forecasts, Measurement
from building_models.documents.base import Json
from building_models.forecasts.posted import read_forecasts
from building_models.site.site import Site, resolve
from building_models.times import floor_time
from service.auth.audit_log import AuditOrigin
from service.buildings.repository import find_building
from service.buildings.service import ingest_building, ingest_forecasts, ingest_readings
from service.calibrations.repository import queue_calibration
from service.calibrations.service import run_calibration
from service.context import Context
from service.controls.schemas import ControlMode
from service.controls.service import Change, set_mode
from service.core.clock import Clock
from service.core.errors import UnavailableError
from service.db.database import Database
from service.demo.building import add_air_side_control, build_document, generate_weather
from service.demo.office import Office
from service.measurements.service import validate_readings
from service.plans.tasks import replan
from service.setpoints.history import record_current_setpoints
from service.setpoints.service import get_current_setpoints
from service.settings import Settings

BUILDING_ID = "demo"  # Not the id in the API pages, whose examples would replace it.
ROUTE = f"/v1/buildings/{BUILDING_ID}"
TIMEOUT_S = 60
LOGGED, CONTROLLED = timedelta(days=14), timedelta(days=2)
FORECAST_DAYS = 4  # Renewed daily, so they always outlast the horizon.
_WARM_UP = timedelta(days=3)
_PLAN_INTERVAL = timedelta(minutes=30)  # The longest interval that keeps a plan current.


def build_forecast(now: datetime) -> Json:
    return generate_weather(floor_time(now, _PLAN_INTERVAL), FORECAST_DAYS, as_forecast=True)


def simulate_history(
    settings: Settings,
    database: Database,
    clock: Clock,
    controlled: timedelta = CONTROLLED,
    *,
    has_faults: bool = False,
) -> Office:
    site = resolve(Building.model_validate(add_air_side_control(build_document())))
    takeover = floor_time(clock() - controlled, _PLAN_INTERVAL)
    office = Office(takeover - LOGGED - _WARM_UP, has_faults=has_faults, has_air_side=True)
    context = Context(settings, database, lambda: office.time)
    list(office.run_under_bms(takeover - LOGGED))
    with database.write() as session:
        ingest_building(session, BUILDING_ID, site.building, office.time)
    _set_mode(context, ControlMode.SHADOW)
    _post_forecasts(context, site, generate_weather(office.time, LOGGED.days, as_forecast=True))
    _post_measurements(context, site, list(office.run_under_bms(takeover)))
    with database.write() as session:
        row = find_building(session, BUILDING_ID, lock=True)
        calibration_id = queue_calibration(session, row, takeover).id
    run_calibration(context, calibration_id)
    _set_mode(context, ControlMode.ACTIVE)
    _run_closed_loop(context, site, office, clock)
    return office


def _run_closed_loop(context: Context, site: Site, office: Office, clock: Clock) -> None:
    """Post measurements, plan, and apply the polled setpoints at each step until `clock()`."""
    _post_forecasts(context, site, build_forecast(office.time))
    unreported: list[Json] = []
    while (now := office.time) < (until := min(floor_time(now, site.step) + site.step, clock())):
        if now == floor_time(now, _PLAN_INTERVAL):
            _post_measurements(context, site, unreported)
            replan(context, BUILDING_ID, scheduled=True)
            unreported = []
        else:
            record_current_setpoints(context, BUILDING_ID)
        polled = orjson.loads(
            get_current_setpoints(context, BUILDING_ID).payload.encode_response(now)
        )
        unreported.append(office.apply_setpoints(polled, until))
        if until.date() != now.date():
            _post_forecasts(context, site, build_forecast(until))
        if until != floor_time(until, site.step):
            break  # The present has been reached.
    _post_measurements(context, site, unreported)
    replan(context, BUILDING_ID, scheduled=True)


def _set_mode(context: Context, mode: ControlMode) -> None:
    with context.database.write() as session:
        row = find_building(session, BUILDING_ID, lock=True)
        set_mode(Change(session, row, AuditOrigin.SERVICE, context.clock()), mode)


def _post_forecasts(context: Context, site: Site, forecasts: Json) -> None:
    posted = read_forecasts(site, Forecasts.model_validate(forecasts))
    with context.database.write() as session:
        row = find_building(session, BUILDING_ID, lock=True)
        ingest_forecasts(session, row, posted, context.clock())


def _post_measurements(context: Context, site: Site, measurements: list[Json]) -> None:
    batch = [Measurement.model_validate(document) for document in measurements]
    with context.database.write() as session:
        row = find_building(session, BUILDING_ID, lock=True)
        readings, _ = validate_readings(site, row, batch, context.clock())
        ingest_readings(session, row, readings)


class LiveOffice:
    """Runs `office` in real time over HTTP. `key` is the BMS's; `admin_key` posts forecasts."""

    def __init__(self, url: str, key: str, admin_key: str, office: Office) -> None:
        self._url, self._office = url + ROUTE, office
        self._bms, self._admin = key, admin_key
        self._opener = build_opener(ProxyHandler({}))
        self._poll: Json = {}

    def poll_setpoints(self) -> None:
        self._poll = self._call_api(self._bms, "GET", "/setpoints")

    def run_until(self, now: datetime) -> None:
        """Follow the last setpoints until now, report the sensors, and poll again."""
        if now <= self._office.time:
            return
        if not self._poll:
            self.poll_setpoints()
        if now.date() != self._office.time.date():
            self._call_api(self._admin, "POST", "/forecasts?plan=false", build_forecast(now))
        self._call_api(
            self._bms, "POST", "/measurements", self._office.apply_setpoints(self._poll, now)
        )
        self.poll_setpoints()

    def fetch_expected_saving(self) -> Json:
        """Return the estimate that the dashboard shows."""
        saving = self._call_api(self._admin, "GET", "/expected-saving?wait=true")
        if saving["status"] != "done":
            raise UnavailableError(" ".join(saving["missing"]), remedy="See the dashboard.")
        estimate: Json = saving["estimate"]
        return estimate

    def _call_api(self, key: str, method: str, route: str, document: Json | None = None) -> Json:
        body = None if document is None else json.dumps(document).encode()
        headers = {"Authorization": f"Bearer {key}", "Content-Type": "application/json"}
        request = Request(self._url + route, body, headers, method=method)
        with self._opener.open(request, timeout=TIMEOUT_S) as response:
            payload: Json = json.loads(response.read() or "{}")
        return payload
