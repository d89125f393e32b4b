"""Executes the Dockerfile's instructions in a temporary directory, without a Docker engine.

This checks that the install, start and health commands work for the image's user. It builds no
image: this Python replaces the base image, the image's paths are mapped under the temporary
directory, and the service listens on a free loopback port.
"""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from string import Template

from tests.ports import reserve_port

BASE_PYTHON = Path(sys.base_prefix, "bin/python3").resolve()  # Any user must be able to run it.
IMAGE_PATH_PATTERN = re.compile(r"(?<![\w.])/(?=(src|opt/zoneflow|data)\b)")
DECLARATIONS = {"FROM", "EXPOSE"}


class Image:
    """The result of replaying the Dockerfile under `root`."""

    def __init__(self, checkout, root, build_environment):
        self._checkout = checkout
        self._root = root
        self._build_environment = build_environment  # Holds pip's settings for this machine.
        self._workdir_path = root
        self._environment = {"PATH": f"{root}/bin:/usr/bin:/bin", "HOME": "/"}
        self.user = self._group = None
        root.chmod(0o755)
        (root / "bin").mkdir()
        (root / "bin/python").symlink_to(BASE_PYTHON)
        for instruction, arguments in self._read_instructions():
            if instruction not in DECLARATIONS:
                getattr(self, f"_apply_{instruction.lower()}")(arguments)

    @property
    def process_options(self):
        return {
            "cwd": self._workdir_path,
            "env": self._environment,
            "user": self.user,
            "group": self._group,
            "extra_groups": [],
        }

    def is_healthy(self):
        result = subprocess.run(self._health_command, capture_output=True, **self.process_options)
        return result.returncode == 0

    def _read_instructions(self):
        text = (self._checkout / "Dockerfile").read_text().replace("\\\n", " ")
        text = text.replace("0.0.0.0", "127.0.0.1").replace("8000", str(reserve_port()))
        text = IMAGE_PATH_PATTERN.sub(f"{self._root}/", text)
        lines = [line for line in text.splitlines() if line.strip() and not line.startswith("#")]
        return [line.split(maxsplit=1) for line in lines]

    def _apply_arg(self, arguments):
        name, default = arguments.split("=", 1)
        self._build_environment = self._build_environment | {name: default}

    def _apply_workdir(self, arguments):
        self._workdir_path = Path(arguments)
        self._workdir_path.mkdir(parents=True, exist_ok=True)

    def _apply_copy(self, arguments):
        *sources, target = arguments.split()
        dockerignore_entries = (self._checkout / ".dockerignore").read_text().split()
        for source in sources:
            assert f"!{source}" in dockerignore_entries, f".dockerignore leaves out {source}"
            if (self._checkout / source).is_dir():
                without_caches = shutil.ignore_patterns("__pycache__")
                shutil.copytree(
                    self._checkout / source, self._workdir_path / target, ignore=without_caches
                )
            else:
                shutil.copy(self._checkout / source, self._workdir_path / target)

    def _apply_run(self, arguments):
        environment = self._build_environment | {"PATH": self._environment["PATH"]}
        subprocess.run(arguments, shell=True, check=True, cwd=self._workdir_path, env=environment)

    def _apply_env(self, arguments):
        for assignment in shlex.split(arguments):
            name, value = assignment.split("=", 1)
            self._environment[name] = Template(value).substitute(self._environment)

    def _apply_user(self, arguments):
        self.user, self._group = map(int, arguments.split(":"))

    def _apply_volume(self, arguments):
        self.volume = Path(arguments)

    def _apply_healthcheck(self, arguments):
        self._health_command = json.loads(arguments.split("CMD", 1)[1])

    def _apply_cmd(self, arguments):
        self.command = json.loads(arguments)
