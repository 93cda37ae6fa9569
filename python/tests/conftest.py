"""Tests of the installed wheel. `.ci/wheel` builds and installs it."""

import json
import signal
import subprocess
import sys
import sysconfig
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pytest

import graphcube

# A job in the background starts with Ctrl-C ignored, and a test that presses it would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

ROOT = Path(__file__).parents[2]
COMMAND = str(Path(sysconfig.get_path("scripts")) / "graphcube")
# With NULLs, a person who has no calls, a self-loop and parallel edges.
PEOPLE: dict[str, list[Any]] = {
    "id": [10, 20, 30, 40, 50],
    "team": ["ops", "ops", "lab", None, "art"],
    "age": [31, 45, None, 28, 52],
}
CALLS: dict[str, list[Any]] = {
    "caller": [10, 10, 20, 30, 40, 20, 30],
    "callee": [20, 20, 10, 30, 10, 30, 40],
    "kind": ["voice", "voice", "video", "voice", None, "voice", "video"],
    "minutes": [4, 4, 30, 9, None, 1, 60],
}
ENDLESS = "SELECT sum(a.value % (b.value + 1)) FROM range(100000000) a, range(1000000) b"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals or fork")


def spec(**of_calls: object) -> dict[str, Any]:
    person = {"source": "people", "id": "id", "dimensions": ["team"], "measures": ["avg(age)"]}
    calls = {
        "source": "calls",
        "from": {"vertex": "person", "column": "caller"},
        "to": {"vertex": "person", "column": "callee"},
        "dimensions": ["kind"],
        "measures": ["sum(minutes)"],
    }
    return {
        "vertices": {"person": person},
        "edges": {"calls": calls | of_calls},
        "materialize": {"budget": "all"},
    }


def tables(**others: Any) -> dict[str, Any]:
    return {"people": pa.table(PEOPLE), "calls": pa.table(CALLS)} | others


def one(cube: graphcube.Cube, text: str, parameters: Any = None, **options: Any) -> Any:
    [row] = cube.query(text, parameters, **options)
    [value] = row.values()
    return value


def printed(*arguments: object) -> Any:
    """What the command prints as JSON."""
    line = [COMMAND, *map(str, arguments), "--format", "json"]
    return json.loads(subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout)


def python(code: str, *arguments: object) -> str:
    """Runs it in a new process, which must end well and quietly."""
    line = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def cube() -> Iterator[graphcube.Cube]:
    with graphcube.open(spec(), tables=tables()) as cube:
        yield cube


@pytest.fixture(scope="session")
def pagrol(tmp_path_factory: pytest.TempPathFactory) -> Iterator[graphcube.Cube]:
    with graphcube.open(ROOT / "examples/pagrol", store=tmp_path_factory.mktemp("pagrol")) as cube:
        cube.build()
        yield cube
