"""Throwaway PostgreSQL, PgBouncer, Redis and nginx on loopback, for tests and benchmarks."""

import itertools
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from tests.ports import reserve_port

TIMEOUT_S = 60
FAST_POSTGRES_OPTIONS = ("--fsync=off", "--full_page_writes=off", "--autovacuum=off", "--jit=off")


class NotInstalledError(RuntimeError):
    """The server's programs are missing."""


class _Server:
    """A server that runs for a `with` block. Its port and files persist across restarts."""

    stop_signal = signal.SIGTERM

    def __init__(self) -> None:
        self.port = reserve_port()
        self._process: subprocess.Popen[bytes] | None = None
        self._run_as: dict[str, Any] = {}

    def __enter__(self) -> Self:
        self.directory = Path(tempfile.mkdtemp(prefix=f"zoneflow-{type(self).__name__.lower()}-"))
        try:
            if self._run_as:
                shutil.chown(self.directory, self._run_as["user"])
            self._prepare()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self.directory)

    def start(self) -> None:
        """Start the server and wait until it is ready."""
        if self._process is not None:
            return
        log = self.directory / "log"
        with log.open("ab") as output:
            self._process = subprocess.Popen(
                self._build_command(),
                stdout=output,
                stderr=output,
                cwd=self.directory,
                **self._run_as,
            )
        deadline = time.monotonic() + TIMEOUT_S
        while not self._is_ready():
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{type(self).__name__} did not start:\n{log.read_text()}")
            time.sleep(0.02)

    def stop(self, stop_signal: signal.Signals | None = None) -> None:
        if self._process is not None:
            self._process.send_signal(stop_signal or self.stop_signal)
            self._process.wait(TIMEOUT_S)
            self._process = None

    @contextmanager
    def freeze(self) -> Iterator[None]:
        """Suspend the server for the block: connections stay open and get no response."""
        assert self._process is not None
        parent = self._process.pid
        os.kill(parent, signal.SIGSTOP)
        children = _list_child_pids(parent)
        try:
            _signal_all(children, signal.SIGSTOP)
            yield
        finally:
            _signal_all([*children, parent], signal.SIGCONT)

    def _prepare(self) -> None:
        pass

    def _build_command(self) -> list[str]:
        raise NotImplementedError

    def _is_ready(self) -> bool:
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 1):
            return True
        return False

    def _drop_root(self) -> None:
        """PostgreSQL and PgBouncer refuse to run as root."""
        if os.geteuid() == 0:
            self._run_as = {"user": "nobody", "extra_groups": []}


class Postgres(_Server):
    """With `durable`, each commit is fsynced, as benchmarks require.

    Without it, commits survive a server crash but not a machine crash.
    """

    stop_signal = signal.SIGINT  # Does not wait for clients to leave.

    def __init__(self, durable: bool = False) -> None:
        super().__init__()
        initdb = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
        if not (program_path := initdb or shutil.which("initdb")):
            raise NotInstalledError(
                "PostgreSQL is not installed. On Debian: apt-get install postgresql"
            )
        self.programs = Path(program_path).parent
        self._durable = durable
        self._numbers = itertools.count(1)
        self._drop_root()

    @property
    def url(self) -> str:
        return self._build_url("postgres")

    def create_database(self, template_url: str | None = None) -> str:
        """Create an empty database, or a copy of the idle `template_url`, and return its URL."""
        name = f"zoneflow_{next(self._numbers)}"
        template = template_url.rpartition("/")[2] if template_url else "template0"
        self.execute(f"CREATE DATABASE {name} TEMPLATE {template} STRATEGY file_copy")
        return self._build_url(name)

    def execute(self, statement: str) -> None:
        import psycopg

        with psycopg.connect(self.url, autocommit=True) as connection:
            connection.execute(statement.encode())

    def crash(self) -> None:
        """Ends the server with no checkpoint, so that the next start replays its log."""
        self.stop(signal.SIGQUIT)

    def _build_url(self, name: str) -> str:
        return f"postgresql://zoneflow@127.0.0.1:{self.port}/{name}"

    def _prepare(self) -> None:
        # Use an English collation instead of byte order, as most production servers do.
        options = "-D data -U zoneflow -A trust -E UTF8 --no-sync --locale=C.UTF-8"
        options += " --locale-provider=icu --icu-locale=en-US"
        self._run_program("initdb", *options.split())

    def _run_program(self, program: str, *arguments: str) -> None:
        subprocess.run(
            [self.programs / program, *arguments],
            check=True,
            stdout=subprocess.DEVNULL,
            cwd=self.directory,
            **self._run_as,
        )

    def _build_command(self) -> list[str]:
        return [
            str(self.programs / "postgres"),
            *("-D", "data", "-h", "127.0.0.1", "-p", str(self.port), "-k", ""),
            *(() if self._durable else FAST_POSTGRES_OPTIONS),
        ]

    def _is_ready(self) -> bool:
        import psycopg

        with suppress(psycopg.OperationalError):
            self.execute("SELECT 1")
            return True
        return False


class Standby(Postgres):
    """A read-only streaming replica."""

    def __init__(self, primary: Postgres) -> None:
        super().__init__()
        self._primary = primary

    def _prepare(self) -> None:
        options = "-D data --write-recovery-conf --checkpoint=fast --no-sync --no-manifest"
        self._run_program("pg_basebackup", "-d", self._primary.url, *options.split())


class PgBouncer(_Server):
    """In transaction mode. Each transaction gets the connection that has been idle longest."""

    def __init__(self) -> None:
        super().__init__()
        self._program = _find_daemon("pgbouncer", package="pgbouncer")
        self._drop_root()

    def attach_to(self, server: Postgres) -> Self:
        self._server_port = server.port
        return self

    def get_pooled_url(self, direct_url: str) -> str:
        return direct_url.replace(f":{self._server_port}/", f":{self.port}/")

    def _prepare(self) -> None:
        (self.directory / "users").write_text('"zoneflow" ""\n')
        lines = [
            "[databases]",
            f"* = host=127.0.0.1 port={self._server_port}",
            "[pgbouncer]",
            "listen_addr = 127.0.0.1",
            f"listen_port = {self.port}",
            "unix_socket_dir =",
            "auth_type = trust",
            "auth_file = users",
            "pool_mode = transaction",
            "default_pool_size = 3",
            "server_round_robin = 1",
            "server_login_retry = 0.2",
        ]
        (self.directory / "pgbouncer.ini").write_text("\n".join(lines))

    def _build_command(self) -> list[str]:
        return [self._program, "pgbouncer.ini"]


class Nginx(_Server):
    """Serves `site`, which is what a file in conf.d would hold."""

    def __init__(self) -> None:
        super().__init__()
        self._program = _find_daemon("nginx", package="nginx-light")
        self.site = ""

    def _prepare(self) -> None:
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        temp_paths = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
        (self.directory / "nginx.conf").write_text(
            "daemon off; master_process off; pid pid; error_log stderr; events {}\n"
            f"http {{ access_log off; {temp_paths}\n{self.site}}}"
        )

    def _build_command(self) -> list[str]:
        return [self._program, "-p", str(self.directory), "-c", "nginx.conf", "-e", "stderr"]


class Redis(_Server):
    """Saves nothing, so a restart loses all that was queued."""

    def __init__(self) -> None:
        super().__init__()
        if not shutil.which("redis-server"):
            raise NotInstalledError(
                "Redis is not installed. On Debian: apt-get install redis-server"
            )
        self.url = f"redis://127.0.0.1:{self.port}/0"

    def _build_command(self) -> list[str]:
        return ["redis-server", "--bind", "127.0.0.1", "--port", str(self.port), "--save", ""]

    def _is_ready(self) -> bool:
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 1) as connection:
            connection.sendall(b"PING\r\n")
            return connection.recv(16).startswith(b"+PONG")
        return False


def get_missing_reason(kind: type[Postgres | PgBouncer | Redis | Nginx]) -> str | None:
    """Return why the server class `kind` cannot be started here, or None if it can."""
    try:
        kind()
    except NotInstalledError as error:
        return str(error)
    return None


def _find_daemon(name: str, package: str) -> str:
    if program_path := shutil.which(name) or shutil.which(name, path="/usr/sbin"):
        return program_path
    raise NotInstalledError(f"{name} is not installed. On Debian: apt-get install {package}")


def _list_child_pids(parent: int) -> list[int]:
    # Each PostgreSQL process leads its own process group, so killpg cannot reach them all.
    child_pids = []
    for status in Path("/proc").glob("[0-9]*/status"):
        with suppress(OSError):
            if f"\nPPid:\t{parent}\n" in status.read_text():
                child_pids.append(int(status.parent.name))
    return child_pids


def _signal_all(pids: list[int], stop_signal: signal.Signals) -> None:
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, stop_signal)
