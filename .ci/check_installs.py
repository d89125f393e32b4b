"""Installs zoneflow by each documented method, outside the checkout, and smoke-tests it.

Usage: PYTHONPATH=. python3 .ci/check_installs.py [git-and-wheel] [dockerfile] [make-demo]
"""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from dockerfile_replay import Image

from tests.processes import ADMIN_KEY_LINE, SERVING, run_process

CHECKOUT = Path(__file__).resolve().parent.parent
PACKAGES = ("service", "building_models", "solver")
# The image's first start must compile these, one of each kind, and cache them on the volume.
UNCOPIED_KERNELS = ("validation.*", "heat_balance.*", "timeseries.*", "array_codec.*")
IMPORT_SERVICE = "import gc; gc.disable(); import service.app, service.cli.serve, alembic.command"
CLEAN_ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("ZONEFLOW_", "NUMBA_", "PYTHON"))
}


def run_command(*command, cwd):
    return subprocess.run(
        command, cwd=cwd, env=CLEAN_ENVIRONMENT, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def create_venv(directory):
    run_command(sys.executable, "-m", "venv", "venv", cwd=directory)
    return [directory / "venv/bin/pip", "--quiet"]


def check_git_and_wheel(directory):
    """Install without constraints, which also tests the newest release of each dependency.

    The wheel is run only if its files differ from the git install's.
    """
    pip = create_venv(directory)
    run_command(*pip, "install", "--no-compile", f"git+{CHECKOUT.as_uri()}", cwd=directory)
    copy_compiled_kernels(directory)
    check_installed_command(directory)
    tested_files = read_installed_files(directory)
    run_command(*pip, "wheel", "--no-deps", CHECKOUT, cwd=directory)
    [wheel] = directory.glob("zoneflow-*.whl")
    run_command(
        *pip, "install", "--no-compile", "--no-deps", "--force-reinstall", wheel, cwd=directory
    )
    run_command(directory / "venv/bin/zoneflow", "--version", cwd=directory)
    check_typed_markers(directory)
    if read_installed_files(directory) != tested_files:
        check_installed_command(directory)


def list_cache_files():
    return [file for package in PACKAGES for file in (CHECKOUT / package).rglob("*.nb[ic]")]


def copy_compiled_kernels(directory):
    """Reuse the checkout's kernels. Numba compiles again if its release or a source differs."""
    [packages] = directory.glob("venv/lib/*/site-packages")
    for cache_file in list_cache_files():
        target = packages / cache_file.parent.relative_to(CHECKOUT)
        target.mkdir(parents=True, exist_ok=True)
        shutil.copy(cache_file, target)


def copy_kernels_to_volume(image, directory):
    """Reuse the checkout's kernels, except those in `UNCOPIED_KERNELS`."""
    [packages] = directory.glob("opt/zoneflow/lib/*/site-packages")
    cache = image.volume / "numba-cache"
    for cache_file in list_cache_files():
        if not any(map(cache_file.match, UNCOPIED_KERNELS)):
            package = packages / cache_file.parents[1].relative_to(CHECKOUT)
            name = f"{package.name}_{hashlib.sha1(bytes(package)).hexdigest()}"  # numba's naming
            (cache / name).mkdir(parents=True, exist_ok=True)
            shutil.copy(cache_file, cache / name)
    for path in (cache, *cache.rglob("*")):
        os.chown(path, image.user, -1)


def check_typed_markers(directory):
    [packages] = directory.glob("venv/lib/*/site-packages")
    for package in ("building_models", "solver"):
        assert (packages / package / "py.typed").exists(), f"{package} ships no py.typed"


def read_installed_files(directory):
    [packages] = directory.glob("venv/lib/*/site-packages")
    return {
        file: file.read_bytes()
        for package in PACKAGES
        for file in (packages / package).rglob("*")
        if file.is_file() and "__pycache__" not in file.parts
    }


def check_make_demo(_directory):
    """Check the target's own environment. The test suite runs the demo itself."""
    assert "--port" in run_command("make", "demo", "ARGS=--help", cwd=CHECKOUT)


def check_dockerfile(directory):
    # pip would byte-compile every module. Importing compiles only those that the service uses.
    image = Image(CHECKOUT, directory, CLEAN_ENVIRONMENT | {"PIP_COMPILE": "0"})
    run_command(directory / "opt/zoneflow/bin/python", "-c", IMPORT_SERVICE, cwd=directory)
    assert image.user not in (None, 0), "The Dockerfile must not run as root"
    copy_kernels_to_volume(image, directory)
    copied_files = set(image.volume.rglob("*.nbc"))
    with run_process(image.command, **image.process_options) as service:
        url, key = service.wait_for(SERVING)[1], service.wait_for(ADMIN_KEY_LINE)[1]
        assert image.is_healthy()
        plan_example_building(url, key)
    assert not image.is_healthy(), "The health check passes with the service stopped"
    mtimes_before = {file: file.stat().st_mtime_ns for file in image.volume.rglob("*.nbc")}
    assert mtimes_before.keys() > copied_files, "The compiled kernels are not on the volume"

    with run_process(image.command, **image.process_options) as service:
        url = service.wait_for(SERVING)[1]
        assert call_api(url, key, "GET", "/setpoints")["mode"] in ("plan", "stale")
        assert key not in service.output
    mtimes_after = {file: file.stat().st_mtime_ns for file in image.volume.rglob("*.nbc")}
    assert mtimes_after == mtimes_before, "A restart compiled the solver again"


def check_installed_command(directory):
    zoneflow = directory / "venv/bin/zoneflow"
    with run_process(
        [zoneflow, "serve", "--port", "0"], cwd=directory, env=CLEAN_ENVIRONMENT
    ) as service:
        url = service.wait_for(SERVING)[1]
        plan_example_building(url, service.wait_for(ADMIN_KEY_LINE)[1])
        curl = ["curl", "-sS", "--fail", "--noproxy", "*"]
        assert "<script" in run_command(*curl, url, cwd=directory)
        chart_library = f"{url}/static/vendor/uplot/uPlot.esm.js"
        assert "uPlot" in run_command(*curl, chart_library, cwd=directory)


def plan_example_building(url, key):
    call_api(url, key, "PUT", "", "--data-binary", "@examples/building.json")
    plan = call_api(url, key, "POST", "/plans")
    assert plan["status"] == "converged", plan["status"]


def call_api(url, key, method, route, *options):
    curl = ["curl", "-sS", "--fail", "--noproxy", "*", "-H", f"Authorization: Bearer {key}"]
    address = f"{url}/v1/buildings/office{route}"
    return json.loads(run_command(*curl, "-X", method, *options, address, cwd=CHECKOUT))


CHECKS = {
    "git-and-wheel": check_git_and_wheel,
    "dockerfile": check_dockerfile,
    "make-demo": check_make_demo,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or CHECKS:
        started = time.monotonic()
        with tempfile.TemporaryDirectory(prefix=f"zoneflow-{name}-") as scratch:
            CHECKS[name](Path(scratch))
        print(f"Install check {name}: works ({time.monotonic() - started:.0f} s)", flush=True)
