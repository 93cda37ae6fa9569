"""The `graphcube` command that the wheel installs."""

import json
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest

import graphcube
from conftest import COMMAND, ENDLESS, ROOT, posix, printed


@pytest.fixture(autouse=True)
def example(in_own_folder: None) -> None:
    shutil.copytree(
        ROOT / "examples/pagrol", ".", dirs_exist_ok=True, ignore=shutil.ignore_patterns(".graphcube")
    )


@contextmanager
def started(*arguments: str) -> Iterator["subprocess.Popen[str]"]:
    env = {name: value for name, value in os.environ.items() if not name.startswith("GRAPHCUBE_")}
    pipe = subprocess.PIPE
    with subprocess.Popen([COMMAND, *arguments], stdout=pipe, stderr=pipe, text=True, env=env) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("program", [[COMMAND], [sys.executable, "-m", "graphcube"]])
def test_it_has_the_exit_codes_of_the_binary(program: list[str]) -> None:
    def run(*arguments: str) -> tuple[int, str]:
        done = subprocess.run([*program, *arguments], capture_output=True, text=True)
        return done.returncode, done.stdout

    assert run("--version") == (0, f"graphcube {graphcube.__version__}\n")
    assert run("bild") == run("status", "missing.toml") == (2, "")


def test_it_shares_a_store_with_the_package() -> None:
    built = printed("build", ".", "--work-dir", "work")
    assert list(Path("work").iterdir()) == []
    cube = graphcube.open(".")
    assert cube.status() == printed("status", ".")
    assert cube.build().keys() == built.keys()


@posix
def test_ctrl_c_winds_it_up() -> None:
    with started("query", ".", f"SELECT 1 AS n; {ENDLESS}", "--format", "json") as process:
        assert process.stdout and process.stdout.readline() == '[{"n":1}]\n'
        process.send_signal(signal.SIGINT)
        _, said = process.communicate(timeout=60)
    assert (process.returncode, said.splitlines()[-1]) == (1, "error: interrupted")


@posix
def test_a_server_starts_it_again_to_build() -> None:
    Path("graphcube.py").write_text("raise SystemExit('this is not the package')")
    with started("serve", ".", "--http", "127.0.0.1:0") as process:
        assert process.stderr
        assert any(json.loads(line)["message"] == "serving" for line in process.stderr)
        process.terminate()
        assert process.wait(60) == 0
    assert printed("status", ".")["version"] == 1
