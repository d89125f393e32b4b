"""Runs `provider.js`."""

import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.processes import run_process
from tests.required import skip_missing_dependency

SCRIPT = Path(__file__).with_suffix(".js")


@contextmanager
def run_provider(redirect_uri):
    """Yield the settings that sign people in at a provider on loopback."""
    if not (shutil.which("node") and (SCRIPT.parents[2] / "node_modules/oidc-provider").exists()):
        skip_missing_dependency("It needs Node.js and `make node_modules/installed`.")
    with (
        run_process(["node", SCRIPT, redirect_uri]) as provider,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("no_proxy", "127.0.0.1")
        yield {
            "oidc_issuer": provider.wait_for(re.compile(r"Issuer: (\S+) "))[1],
            "oidc_client_id": "zoneflow",
            "oidc_client_secret": "a-client-secret",
            "oidc_groups": {
                "admins": {"role": "admin"},
                "staff": {"role": "viewer"},
                "north": {"role": "operator", "buildings": ["north"]},
            },
        }
