"""Runs the README's `bash` blocks as one session. CI runs its `sh` blocks, which install things."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import pytest

from tests.ports import reserve_port
from tests.processes import run_process

CHECKOUT = Path(__file__).parent.parent
README = (CHECKOUT / "README.md").read_text()
PAGES = sorted(CHECKOUT.glob("docs/**/*.md"))

# Stops the script at any HTTP error, and prints each response on its own line.
STRICT_SHELL = """
set -euo pipefail
curl() { command curl --fail --noproxy '*' --write-out '\\n' "$@"; }
"""


@pytest.mark.skipif(not (shutil.which("bash") and shutil.which("curl")), reason="needs bash, curl")
def test_readme_examples_run(tmp_path):
    port = reserve_port()
    examples = "".join(re.findall(r"```bash\n(.*?)```", README, re.DOTALL))
    script = STRICT_SHELL + examples.replace("8000", str(port)) + "kill $!; wait $!; echo Finished"
    shutil.copytree(CHECKOUT / "examples", tmp_path / "examples")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}

    with run_process(["bash", "-c", script], cwd=tmp_path, env=environment) as session:
        session.wait_for(re.compile("Finished"))
        output = session.output

    assert "less than thermostat control" in output
    responses = [json.loads(line) for line in output.splitlines() if line.startswith("{")]
    responses = [
        response for response in responses if "logger" not in response
    ]  # The rest are the service's log.
    _health, _building, plan, _stored, setpoints, history = responses
    assert plan["status"] == "converged"
    assert setpoints["plan_id"] >= plan["id"]
    assert history["items"]


def read_prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def list_anchors(page):
    """Return the anchors that GitHub generates for the headings of `page`."""
    headings = re.findall(r"^#+ (.+)", read_prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_docs_links_resolve():
    broken = []
    for page in [*CHECKOUT.glob("*.md"), *PAGES]:
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", read_prose(page)):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in list_anchors(target)):
                broken.append(f"{page.relative_to(CHECKOUT)} links to {link}")
    assert broken == []


def test_readme_lists_every_page():
    paths = [page.relative_to(CHECKOUT).as_posix() for page in PAGES]
    assert paths
    assert [path for path in paths if f"({path})" not in README] == []
