"""`zoneflow serve`: run the application on uvicorn. `zoneflow demo` uses this too."""

import asyncio
import gc
import logging
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import closing
from functools import cache
from ipaddress import ip_address
from typing import Annotated

import typer
import uvicorn
from fastapi import FastAPI

from service.cli.environment import get_database_name, open_database
from service.cli.settings import read_settings
from service.cli.terminal import compile_solver, print_stderr, print_stdout
from service.context import Context
from service.core.errors import UnavailableError
from service.core.logs import configure_logging
from service.http.middleware import RequestLog
from service.jobs.executor import get_executor
from service.plans.tasks import warm_up_process

DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 8000
SHUTDOWN_GRACE_S = 30
# A poll releases the GIL about ten times, and a busy thread keeps it this long each time.
SWITCH_INTERVAL_S = 0.0005

logger = logging.getLogger(__name__)


def bind(host: str, port: int) -> socket.socket:
    """Bind before the slow start-up, so that a port conflict is reported at once."""
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(
            host,
            port,
            family=socket.AF_INET6 if ":" in host else socket.AF_INET,
            type=socket.SOCK_STREAM,
        )[0]
        listener = socket.socket(family, kind, protocol)
        try:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(address)
        except OSError:
            listener.close()
            raise
    except (OSError, UnicodeError) as error:
        raise UnavailableError(
            f"Cannot listen on {host} port {port}: {error}.",
            remedy="Stop what is using the port, or choose another --port or --host.",
        ) from None
    return listener


def get_url(listener: socket.socket) -> str:
    """Return the URL at which this machine reaches `listener`."""
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


@cache
def prepare_process() -> None:
    """Install the stop handlers and compile the solver, once."""
    print_stderr("Starting.")
    # uvicorn repeats a signal once it has shut down; exiting then lets callers clean up.
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, lambda *_: sys.exit(0))
    compile_solver()  # Here it can be interrupted; inside uvicorn's start-up it cannot.


def run(
    app: FastAPI, listener: socket.socket, on_ready: Callable[[], None], access_log: bool = False
) -> None:
    """Serve until interrupted."""
    context: Context = app.state.context
    configure_logging(context.settings)
    host = listener.getsockname()[0]
    if not ip_address(host).is_loopback:
        print_stderr(
            f"Listening on {host}, beyond this machine. Keys travel in clear: put TLS in front."
        )
    prepare_process()
    get_executor(context).start_processes("service.cli.preload")
    _build_routes(app)
    server = _AnnouncingServer(build_uvicorn_config(app, access_log), context, on_ready)
    with closing(get_executor(context)):
        server.run(sockets=[listener])
    if not server.started:
        raise UnavailableError("The service did not start.", remedy="The log above has the cause.")


def _build_routes(app: FastAPI) -> None:
    """Build the routes now. FastAPI would at the first request, which would delay every poll."""
    for route in app.routes:
        route.matches({"type": "http", "method": "GET", "path": "/-", "headers": []})


def build_uvicorn_config(app: FastAPI, access_log: bool) -> uvicorn.Config:
    proxies = app.state.context.settings.trusted_proxies
    return uvicorn.Config(
        RequestLog(app) if access_log else app,
        lifespan="on",
        log_config=None,
        access_log=False,
        # By default, uvicorn trusts the forwarded address of any loopback client.
        proxy_headers=bool(proxies),
        forwarded_allow_ips=[str(network) for network in proxies],
        server_header=False,
        timeout_graceful_shutdown=SHUTDOWN_GRACE_S,
    )


class _AnnouncingServer(uvicorn.Server):
    def __init__(
        self, config: uvicorn.Config, context: Context, on_ready: Callable[[], None]
    ) -> None:
        super().__init__(config)
        self._context = context
        self._on_ready = on_ready

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        if self.started and not self.should_exit:
            gc.freeze()  # Otherwise each full collection would pause polls to scan every module.
            sys.setswitchinterval(SWITCH_INTERVAL_S)
            get_executor(self._context).warm_up(self._context, warm_up_process)
            self._on_ready()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Fail /readyz but serve for `shutdown_delay_s`, so that a load balancer can drain."""
        self._context.stopping.set()
        logger.info("Stopping: /readyz now fails")
        deadline = time.monotonic() + self._context.settings.shutdown_delay_s
        while time.monotonic() < deadline and not self.force_exit:
            await asyncio.sleep(0.1)
        logger.info("No longer listening; finishing the requests in flight")
        await super().shutdown(sockets)


Host = Annotated[str, typer.Option(help="The address to listen on; 0.0.0.0 for all of them.")]


def run_server(
    host: Host = DEFAULT_HOST,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = DEFAULT_PORT,
    access_log: Annotated[bool, typer.Option("--access-log", help="Log every request.")] = False,
) -> None:
    """Run the service, on the database at ZONEFLOW_DATABASE_URL (by default ./zoneflow.db)."""
    from service.app import create_app

    settings = read_settings()
    with bind(host, port) as listener:
        # Open it here, so that a bad database gives a message and not a start-up traceback.
        with open_database(settings):
            print_stdout(f"Database: {get_database_name(settings)}")
        url = get_url(listener)
        ready = f"Serving on {url} (API pages: {url}/docs)"
        run(create_app(settings), listener, lambda: print_stdout(ready), access_log)
