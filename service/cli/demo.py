"""`zoneflow demo`: the real service, a temporary database and a simulated office."""

import socket
import tempfile
import threading
from datetime import datetime
from http.client import HTTPException
from typing import Annotated

import typer

from service.auth.repository import create_key
from service.cli.environment import open_database
from service.cli.plan import show_comparison
from service.cli.serve import DEFAULT_HOST, DEFAULT_PORT, Host
from service.cli.settings import read_settings
from service.cli.terminal import print_stderr, print_stdout
from service.core.clock import get_system_time
from service.core.errors import UnavailableError
from service.core.roles import KeyRequest, Role
from service.settings import Settings

POLL_INTERVAL_S = 60


def run_demo(
    host: Host = DEFAULT_HOST,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="By default 8000, or else a free one.")
    ] = None,
) -> None:
    """Run the service with a simulated ten-zone office, calibrated and under control."""
    from service.app import create_app
    from service.cli import serve

    with (
        _bind_port(host, port) as listener,
        tempfile.TemporaryDirectory(prefix="zoneflow-") as directory,
    ):
        # Never the configured database: the demo must not replace a real building's document.
        overrides = {"database_url": f"sqlite:///{directory}/demo.db", "scheduler": True}
        settings = read_settings().model_copy(update=overrides)
        stopped = threading.Event()
        serve.prepare_process()
        office = _build_office_thread(settings, serve.get_url(listener), stopped)
        try:
            serve.run(create_app(settings), listener, office.start)
        finally:
            stopped.set()


def _bind_port(host: str, port: int | None) -> socket.socket:
    from service.cli.serve import bind

    if port is not None:
        return bind(host, port)
    try:
        return bind(host, DEFAULT_PORT)
    except UnavailableError:
        return bind(host, 0)


def _build_office_thread(
    settings: Settings, url: str, stopped: threading.Event
) -> threading.Thread:
    """Simulate the office's history, and return a thread that continues it in real time."""
    from building_models.documents import Building
    from service.demo.building import build_document
    from service.demo.service import BUILDING_ID, ROUTE, LiveOffice, simulate_history

    print_stderr(
        "Simulating two weeks under the office's own BMS, a calibration, and two days of control."
    )
    with open_database(settings) as database:
        past_office = simulate_history(settings, database, _get_rounded_time, has_faults=True)
        with database.write() as session:
            key, bms_key = (
                create_key(session, request, get_system_time()).key
                for request in (
                    KeyRequest(role=Role.ADMIN, name="Demo"),
                    KeyRequest(role=Role.BMS, name="The office's BMS", buildings=[BUILDING_ID]),
                )
            )

    office = LiveOffice(url, bms_key, key, past_office)

    def try_show_saving() -> bool:
        """Return False if the request timed out, and should be repeated."""
        print_stdout()
        try:
            office.poll_setpoints()
            estimate = office.fetch_expected_saving()
            show_comparison(Building.model_validate(build_document()), estimate)
        except TimeoutError:
            print_stderr("The expected saving is still being computed, and will be printed later.")
            return False
        except Exception as error:  # The service is usable without the estimate.
            print_stderr(f"The expected saving is not available: {error}")
        return True

    def run_office() -> None:
        is_saving_done = try_show_saving()
        _show_next_steps(url, url + ROUTE, key)
        while not stopped.wait(POLL_INTERVAL_S):
            try:
                office.run_until(_get_rounded_time())
            except (OSError, HTTPException) as error:
                print_stderr(f"The simulated office was not served, and will try again: {error}")
            is_saving_done = is_saving_done or try_show_saving()

    return threading.Thread(target=run_office, daemon=True)


def _get_rounded_time() -> datetime:
    return get_system_time().replace(microsecond=0)


def _show_next_steps(url: str, office_url: str, key: str) -> None:
    curl = f"curl -s -H 'Authorization: Bearer {key}'"
    print_stdout()
    print_stdout(f"Dashboard: {url}/ (API pages: {url}/docs)")
    print_stdout(f"Sign in with this key: {key}")
    print_stdout("Some of the office's boxes are broken. The Faults page shows which.")
    print_stdout()
    print_stdout("In another terminal, poll the setpoints, read the history, or plan again:")
    print_stdout(f"  {curl} {office_url}/setpoints")
    print_stdout(f"  {curl} {office_url}/history/measurements")
    print_stdout(f"  {curl} -X POST {office_url}/plans")
    print_stdout()
    print_stdout(
        "The office reports and polls every minute. Ctrl+C stops the demo and deletes its data."
    )
