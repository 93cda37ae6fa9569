"""Runs and measures the binary."""

import http.client
import json
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

BINARY = os.environ.get("GRAPHCUBE", "graphcube")
Json = dict[str, Any]


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_mib: int
    output: Json


def memory_mib(process: int, field: str) -> int:
    """From Linux's account of a process, or 0 once it has ended."""
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{process}/status").read_text().split(f"{field}:")[1].split()[0]) // 1024
    return 0


def run(*arguments: object) -> Run:
    # The kernel's own peak for a child includes this process's, so it is sampled instead.
    with tempfile.TemporaryFile() as output:
        began, peak = time.perf_counter(), 0
        process = subprocess.Popen([BINARY, *map(str, arguments), "--format", "json"], stdout=output)
        while process.poll() is None:
            time.sleep(0.005)
            peak = max(peak, memory_mib(process.pid, "VmHWM"))
        seconds = time.perf_counter() - began
        if process.returncode != 0:
            raise SystemExit(f"graphcube {arguments[0]} failed")
        output.seek(0)
        return Run(seconds, peak, json.load(output))


def fastest(work: Callable[[], object], runs: int = 1) -> float:
    def once() -> float:
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return min(once() for _ in range(runs))


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="graphcube-") as folder:
        yield Path(folder)


@contextmanager
def started(*arguments: object, core: int | None = None) -> Iterator[int]:
    pinned = [] if core is None else ["taskset", "-c", str(core)]
    process = subprocess.Popen([*pinned, BINARY, *map(str, arguments)], stderr=subprocess.DEVNULL)
    try:
        yield process.pid
    finally:
        process.terminate()
        process.wait()


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


class Client:
    """One HTTP connection, made once the server is ready."""

    def __init__(self, address: str) -> None:
        for _ in range(6000):
            self.connection = http.client.HTTPConnection(address)
            with suppress(ConnectionError):
                self.connection.request("GET", "/health")
                with self.connection.getresponse() as response:
                    if response.read() and response.status == 200:
                        return
            time.sleep(0.05)
        raise SystemExit(f"nothing answers at {address}")

    def post(self, path: str, body: Json) -> tuple[float, Json]:
        """The seconds until the last byte, and the answer."""
        began = time.perf_counter()
        self.connection.request("POST", path, json.dumps(body).encode())
        response = self.connection.getresponse()
        content, seconds = response.read(), time.perf_counter() - began
        if response.status != 200:
            raise RuntimeError(f"{response.status}: {content.decode()}")
        return seconds, json.loads(content)

    def query(self, text: str) -> tuple[float, Json]:
        return self.post("/api/query", {"query": text})


@contextmanager
def serving(spec: Path, *flags: object) -> Iterator[tuple[str, int]]:
    address = free_address()
    with started("serve", spec, "--http", address, *flags) as process:
        yield address, process
