"""An open-loop load: requests fall due at a fixed rate, however slowly they are answered.

Latency runs from when a request was due, so a stall counts against all that it delays.
"""

import asyncio
import gc
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import uvloop

CONNECTIONS = 250
TIMEOUT_S = 60

_LENGTH = re.compile(rb"content-length: (\d+)")


def encode_request(method: str, path: str, key: str, body: bytes = b"") -> bytes:
    head = f"{method} {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer {key}\r\n"
    length = f"Content-Length: {len(body)}\r\n" if body else ""
    return f"{head}{length}\r\n".encode() + body


@dataclass
class Outcome:
    """`due_s` and `latency_s` are those of GET requests. Anything but a 2xx is a failure."""

    due_s: list[float] = field(default_factory=list)
    latency_s: list[float] = field(default_factory=list)
    max_latency_s: float = 0.0  # of any request
    failures: int = 0
    fallbacks: int = 0

    def compute_percentile_ms(
        self, percentile: float, since_s: float = 0.0, until_s: float = np.inf
    ) -> float:
        due_s = np.array(self.due_s)
        latencies_s = np.array(self.latency_s)[(due_s >= since_s) & (due_s < until_s)]
        return 1000 * float(np.percentile(latencies_s, percentile))


def send_requests(
    port: int,
    requests: Iterator[bytes],
    per_s: float,
    should_stop: Callable[[float], bool],
    connections: int = CONNECTIONS,
) -> Outcome:
    """Send `requests` at `per_s` a second, until they end or `should_stop(elapsed_s)` is true."""
    gc.disable()  # A garbage collection here would be counted as service latency.
    try:
        return uvloop.run(_send_at_rate(port, requests, per_s, should_stop, connections))
    finally:
        gc.enable()


async def _send_at_rate(
    port: int,
    requests: Iterator[bytes],
    per_s: float,
    should_stop: Callable[[float], bool],
    connections: int,
) -> Outcome:
    streams = [await asyncio.open_connection("127.0.0.1", port) for _ in range(connections)]
    outcome, start_s = Outcome(), time.perf_counter()
    queue: asyncio.Queue[tuple[float, bytes] | None] = asyncio.Queue()
    senders = [
        asyncio.create_task(_run_connection(*pair, queue, start_s, outcome)) for pair in streams
    ]
    for index, message in enumerate(requests):
        due_s = index / per_s
        if should_stop(due_s):
            break
        while (delay_s := start_s + due_s - time.perf_counter()) > 0:
            await asyncio.sleep(max(delay_s, 0.001))  # uvloop's timers count whole milliseconds.
        queue.put_nowait((due_s, message))
    for _ in senders:
        queue.put_nowait(None)
    try:
        await asyncio.wait_for(asyncio.gather(*senders), TIMEOUT_S)
    except TimeoutError:  # Each sender's queued sentinel counts for its in-flight request.
        outcome.failures += queue.qsize()
    return outcome


async def _run_connection(
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    queue: asyncio.Queue[tuple[float, bytes] | None],
    start_s: float,
    outcome: Outcome,
) -> None:
    """One kept-alive connection. A lost one ends the benchmark."""
    while item := await queue.get():
        due_s, message = item
        writer.write(message)
        head = await reader.readuntil(b"\r\n\r\n")
        body = await reader.readexactly(int(length[1]) if (length := _LENGTH.search(head)) else 0)
        outcome.failures += not head.startswith(b"HTTP/1.1 2")
        latency_s = time.perf_counter() - start_s - due_s
        outcome.max_latency_s = max(outcome.max_latency_s, latency_s)
        if message.startswith(b"GET"):
            outcome.due_s.append(due_s)
            outcome.latency_s.append(latency_s)
            outcome.fallbacks += b'"fallback"' in body[:80]
    writer.close()
