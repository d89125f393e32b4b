import subprocess
import sys
from pathlib import Path

from tests.ports import BLOCK_SIZE, FIRST_EPHEMERAL_PORT, reserve_port


def test_reserve_port_is_unique_across_processes_and_never_ephemeral():
    own_ports = [reserve_port() for _ in range(BLOCK_SIZE + 1)]
    script = "from tests.ports import reserve_port; print(reserve_port())"
    other_port = int(
        subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent.parent)
    )
    ports = [*own_ports, other_port]
    assert len(set(ports)) == len(ports)
    assert max(ports) < FIRST_EPHEMERAL_PORT
