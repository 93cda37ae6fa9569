"""Runs the commands of each page, in order, beside a copy of the examples.

A `text` block right after them is part of what they print. Servers stay up until the page ends, on their usual
ports. Commands that build or test the project are those of `.ci/run` and `.ci/install`.
"""

import http.client
import re
import shutil
import socket
import subprocess
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from conftest import BINARY, ROOT, eventually

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```sh\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.S)
PORTS = {"serve": 8080, "scheduler": 50050, "executor": 50050}


def commands(block):
    """A line that is indented goes on with the one before."""
    for command in re.split(r"\n(?! )", block.strip()):
        command = command.replace("cargo run --", "graphcube")
        if not re.match(r"cargo |npm |python -m benchmarks|benchmarks/", command):
            yield command


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def is_ready(role):
    if not is_listening(PORTS[role]):
        return False
    if role != "serve":
        return True
    with closing(http.client.HTTPConnection("127.0.0.1", PORTS[role])) as connection:
        connection.request("GET", "/health")
        return connection.getresponse().status == 200


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```sh" in page.read_text()], ids=lambda page: page.name
)
def test_commands(start, tmp_path, page):
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns(".graphcube"))
    (tmp_path / "graphcube").symlink_to(Path(shutil.which(BINARY)).resolve())
    env = start.env | {
        "PATH": f"{tmp_path}:{start.env['PATH']}",
        "HOME": str(tmp_path),
        "no_proxy": "127.0.0.1",
    }
    with ExitStack() as servers:
        for block, expected in BLOCK.findall(page.read_text()):
            printed = ""
            for command in commands(block):
                if role := re.search(rf"graphcube ({'|'.join(PORTS)})\b", command):
                    assert role[1] == "executor" or not is_listening(PORTS[role[1]]), "the port is taken"
                    server = subprocess.Popen(["bash", "-c", f"exec env {command}"], cwd=tmp_path, env=env)
                    servers.enter_context(server)
                    servers.callback(server.kill)
                    eventually(lambda server=server, role=role[1]: server.poll() or is_ready(role))
                    assert server.poll() is None, command
                    continue
                command = command.replace("curl ", "curl --fail ")
                done = subprocess.run(
                    ["bash", "-c", command], cwd=tmp_path, env=env, capture_output=True, text=True
                )
                assert done.returncode == 0, f"{command}\n{done.stderr}"
                printed += done.stdout
            assert expected in printed, block


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(
        r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", re.sub(r"`.*?`", "", page.read_text())
    ):
        target = page.parent / file if file else page
        assert target.exists(), file
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_toml_of_the_analyses_is_the_examples():
    spec = (ROOT / "examples/bibliography/cube.toml").read_text()
    for block in re.findall(r"```toml\n(.*?)```", (ROOT / "docs/analysis.md").read_text(), re.S):
        assert block in spec
