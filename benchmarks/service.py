"""The service that a benchmark drives."""

import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

from tests.ports import reserve_port

START_TIMEOUT_S = 400  # a first start compiles the solver


def build_tree_environment(tree: Path | None) -> dict[str, str]:
    """Return the environment for running the project copy at `tree`, with bytecode caching."""
    return os.environ | ({"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": ""} if tree else {})


@contextmanager
def run_service(tree: Path | None = None) -> Iterator[httpx.Client]:
    """An admin's client of the service at ZONEFLOW_URL, or else of a throwaway one on loopback."""
    if url := os.environ.get("ZONEFLOW_URL"):
        with _create_client(url, os.environ["ZONEFLOW_ADMIN_KEY"]) as http:
            yield http
        return
    key, port = secrets.token_hex(24), reserve_port()
    command = [sys.executable, "-m", "service", "serve", "--port", str(port)]
    with tempfile.TemporaryDirectory() as directory, open(f"{directory}/log", "w+") as log:  # noqa: PTH123
        settings = {"ZONEFLOW_ADMIN_KEY": key, "ZONEFLOW_DATABASE_URL": f"sqlite:///{directory}/db"}
        process = subprocess.Popen(
            command, cwd=tree, env=build_tree_environment(tree) | settings, stdout=log, stderr=log
        )
        try:
            with _create_client(f"http://127.0.0.1:{port}", key) as http:
                if not _wait_until_ready(http, process):
                    log.seek(0)
                    raise RuntimeError(f"The service did not start:\n{log.read()}")
                yield http
        finally:
            process.terminate()
            process.wait()


def _create_client(url: str, key: str) -> httpx.Client:
    headers = {"Authorization": f"Bearer {key}"}
    return httpx.Client(base_url=url, headers=headers, timeout=600, trust_env=False)


def _wait_until_ready(http: httpx.Client, process: subprocess.Popen[bytes]) -> bool:
    deadline = time.monotonic() + START_TIMEOUT_S
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            http.get("/healthz")
            return True
        time.sleep(0.1)
    return False
