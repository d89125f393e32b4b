"""Real processes on loopback: one on SQLite, or an API and workers on PostgreSQL and Redis."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx

from benchmarks.load.clock import SharedClock
from benchmarks.load.copying import populate_database
from benchmarks.load.templates import ADMIN_KEY, LAST_READING, Rows
from benchmarks.service import START_TIMEOUT_S
from service.db.database import Database
from tests.ports import reserve_port
from tests.servers import Postgres, Redis

SQLITE, POSTGRES = "SQLite", "PostgreSQL"
LAYOUTS = (SQLITE, POSTGRES)


class Process:
    """A Python module, run until `close`."""

    def __init__(self, arguments: list[str], log: Path, settings: dict[str, str]) -> None:
        inherited = {name: value for name, value in os.environ.items() if "ZONEFLOW_" not in name}
        self.log = log
        with log.open("wb") as output:
            self._child = subprocess.Popen(
                [sys.executable, "-u", "-m", *arguments],
                env=inherited | settings,
                stdout=output,
                stderr=output,
            )

    def wait_for_output(self, text: str) -> None:
        deadline = time.monotonic() + START_TIMEOUT_S
        while text not in self.log.read_text():
            if self._child.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"A process did not start:\n{self.log.read_text()}")
            time.sleep(0.05)

    def get_cpu_s(self) -> float:
        """Return the process's CPU seconds, without its children's."""
        user, system = _read_proc_file(self._child.pid, "stat").rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def get_resident_mb(self) -> float:
        """Return the PSS of the process and its descendants, which counts each shared page once."""
        pids = [self._child.pid]
        for pid in pids:
            pids += map(int, _read_proc_file(pid, f"task/{pid}/children").split())
        rollups = "".join(_read_proc_file(pid, "smaps_rollup") for pid in pids)
        return sum(map(int, re.findall(r"^Pss: +(\d+) kB", rollups, re.MULTILINE))) * 1024 / 1e6

    def close(self) -> None:
        self._child.terminate()
        self._child.wait()


def _read_proc_file(pid: int, name: str) -> str:
    return Path(f"/proc/{pid}/{name}").read_text()


@dataclass(frozen=True)
class Deployment:
    api: Process
    port: int
    http: httpx.Client  # an admin's
    database: Database
    clock: SharedClock


@contextmanager
def deployed(
    layout: str, kinds: list[Rows], buildings: int, *, scheduler: bool = True
) -> Iterator[Deployment]:
    """Its clock starts at the last reading, five minutes before plans are due."""
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url, port = f"sqlite:///{directory}/db", reserve_port()
        settings = {"ZONEFLOW_ADMIN_KEY": ADMIN_KEY, "ZONEFLOW_SCHEDULER": str(scheduler)}
        commands = {"Serving on": ["serve", "--port", str(port)]}
        if layout == POSTGRES:
            url = stack.enter_context(Postgres(durable=True)).create_database()
            if scheduler:
                settings["ZONEFLOW_BROKER_URL"] = stack.enter_context(Redis()).url
                commands["Worker ready"] = ["worker"]
        populate_database(url, kinds, buildings)
        clock = SharedClock(directory / "clock")
        clock.set(LAST_READING)
        settings["ZONEFLOW_DATABASE_URL"] = url
        processes = {}
        for ready_text, command in commands.items():
            arguments = ["benchmarks.load.clock", str(clock.path), *command]
            processes[ready_text] = process = Process(arguments, directory / command[0], settings)
            stack.callback(_print_errors, process)
            stack.callback(process.close)
        for ready_text, process in processes.items():
            process.wait_for_output(ready_text)
        http = httpx.Client(
            base_url=f"http://127.0.0.1:{port}",
            headers={"Authorization": f"Bearer {ADMIN_KEY}"},
            timeout=60,
            trust_env=False,
        )
        database = stack.enter_context(closing(Database(url)))
        yield Deployment(processes["Serving on"], port, stack.enter_context(http), database, clock)


@contextmanager
def run_empty_server() -> Iterator[tuple[Process, int]]:
    port = reserve_port()
    with (
        tempfile.TemporaryDirectory() as directory,
        closing(
            Process(["benchmarks.load.empty", str(port)], Path(directory, "log"), {})
        ) as process,
    ):
        process.wait_for_output("Uvicorn running")
        yield process, port


def wait_until(condition: Callable[[], bool], timeout_s: float, interval_s: float = 0.2) -> None:
    deadline = time.monotonic() + timeout_s
    while not condition() and time.monotonic() < deadline:
        time.sleep(interval_s)


def _print_errors(process: Process) -> None:
    errors = [line for line in process.log.read_text().splitlines() if '"error"' in line]
    if errors:
        print(f"{len(errors)} errors were logged. The first: {errors[0]}", file=sys.stderr)
