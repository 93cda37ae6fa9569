"""graphcube with real clients and a real S3 server, all on loopback. Run `cargo build` first."""

import json
import os
import subprocess
import time
from pathlib import Path
from random import Random

import pytest

pytest.register_assert_rewrite("browsing", "twins")
from twins import Twins, postgresql  # noqa: E402

ROOT = Path(__file__).parent.parent
BINARY = os.environ.get(
    "GRAPHCUBE", str(Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "debug/graphcube")
)
SPEC = """
vertices.Person = { source = "{place}people.csv", id = "id", dimensions = ["Team", "city"], measures = ["avg(age)"] }
materialize.budget = "all"

[edges.calls]
source = "{place}calls.csv"
from = { vertex = "Person", column = "caller" }
to = { vertex = "Person", column = "callee" }
dimensions = ["kind", "day"]
measures = ["avg(minutes)"]
"""


def eventually(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def write_graph(folder, place="", people=200):
    """Gives the calls, each as the caller's team, the kind, the day and the minutes."""
    random = Random(1)
    teams = [random.choice(["ops", "lab", "o'hara"]) for _ in range(people)]
    rows = [f"{n},{team},{random.choice(['Oslo', 'Lyon'])},{20 + n % 40}" for n, team in enumerate(teams)]
    ends = [(random.randrange(people), random.randrange(people)) for _ in range(3000)]
    own = [
        (random.choice(["voice", "video"]), f"2025-03-0{random.randint(1, 9)}", random.randint(1, 60))
        for _ in ends
    ]
    calls = [",".join(map(str, pair + rest)) for pair, rest in zip(ends, own, strict=True)]
    (folder / "people.csv").write_text("\n".join(["id,Team,city,age", *rows]))
    (folder / "calls.csv").write_text("\n".join(["caller,callee,kind,day,minutes", *calls]))
    (folder / "cube.toml").write_text(SPEC.replace("{place}", place))
    return [(teams[caller], *rest) for (caller, _), rest in zip(ends, own, strict=True)]


class Process:
    def __init__(self, folder, arguments, env, prefix):
        folder.mkdir()
        self.out, self.log = folder / "out", folder / "log"
        with self.out.open("w") as out, self.log.open("w") as log:
            command = [*prefix, BINARY, *map(str, arguments)]
            self.popen = subprocess.Popen(command, cwd=folder, env=env, stdout=out, stderr=log)

    def logged(self, message, count=1):
        def lines():
            assert self.popen.poll() is None, self.log.read_text()
            entries = [json.loads(line) for line in self.log.read_text().splitlines() if line.endswith("}")]
            found = [entry for entry in entries if entry["message"] == message]
            return found if len(found) >= count else None

        return eventually(lines)

    def result(self):
        assert self.popen.wait(180) == 0, self.log.read_text()
        return json.loads(self.out.read_text())

    def failure(self):
        assert self.popen.wait(180) != 0
        return self.log.read_text()


class Launcher:
    """Starts graphcube, each time in a folder of its own, and ends whatever it started."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.env = {
            k: v for k, v in os.environ.items() if not k.upper().startswith(("AWS_", "GRAPHCUBE_", "HTTP"))
        }

    def __call__(self, *arguments, prefix=(), **env):
        folder = self.folder / f"process-{len(self.processes)}"
        self.processes.append(Process(folder, arguments, self.env | env, prefix))
        return self.processes[-1]

    def json(self, *arguments, **options):
        return self(*arguments, "--format", "json", **options).result()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.popen.kill()
            process.popen.wait()


@pytest.fixture
def start(tmp_path):
    with Launcher(tmp_path) as launcher:
        yield launcher


@pytest.fixture(scope="session")
def twins(tmp_path_factory):
    with Launcher(tmp_path_factory.mktemp("twins")) as launcher, postgresql(eventually) as address:
        yield Twins(launcher, address)
