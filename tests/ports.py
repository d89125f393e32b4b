"""Loopback ports for servers that bind later. Standard library only, for CI's install checks.

A port found by binding port 0 is ephemeral: once it is closed, any other socket may be given it.
These are below the ephemeral range, and no two processes get the same one.
"""

import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack

FIRST_PORT = 20_000
FIRST_EPHEMERAL_PORT = 32_768  # Linux's default. Other systems start higher.
BLOCK_SIZE = 100


def reserve_port() -> int:
    """Return a port that is free for TCP and UDP, and is reserved until this process exits."""
    with _lock:
        return next(_ports)


def _generate_ports() -> Iterator[int]:
    """A process owns a block of ports while it keeps the block's first port bound."""
    with ExitStack() as owned_blocks:
        for first_port in range(FIRST_PORT, FIRST_EPHEMERAL_PORT - BLOCK_SIZE, BLOCK_SIZE):
            try:
                owned_blocks.enter_context(socket.create_server(("127.0.0.1", first_port)))
            except OSError:
                continue
            yield from filter(_is_free, range(first_port + 1, first_port + BLOCK_SIZE))
    raise RuntimeError(f"No port from {FIRST_PORT} to {FIRST_EPHEMERAL_PORT} is free.")


def _is_free(port: int) -> bool:
    with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
        try:
            tcp.bind(("127.0.0.1", port))
            udp.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True


_lock = threading.Lock()
_ports = _generate_ports()
