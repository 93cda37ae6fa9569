"""Builds on up to 16 executors, with the store on a real S3 server that is 30 ms away.

It needs SeaweedFS's `weed`, and curl.
"""

import http.client
import json
import os
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from unittest.mock import patch

from .graphs import Graphs
from .product import BINARY, free_address, run, scratch, started

DELAY = 0.03
EXECUTORS = (1, 2, 4, 8, 16)


class Distance(ThreadingHTTPServer):
    """Delays each request, and notes when it began and ended, by the access key that sent it."""

    request_queue_size = 1024

    def __init__(self, upstream: str) -> None:
        super().__init__(("127.0.0.1", 0), Forward)
        self.upstream = upstream
        self.spans: list[tuple[float, float, str]] = []
        Thread(target=self.serve_forever, daemon=True).start()

    def in_a_row(self, sender: str) -> int:
        count, reached = 0, 0.0
        for ended, began, key in sorted(self.spans):
            if key == sender and began >= reached:
                count, reached = count + 1, ended
        return count


class Forward(BaseHTTPRequestHandler):
    server: Distance

    def forward(self) -> None:
        began, body = time.monotonic(), self.rfile.read(int(self.headers.get("Content-Length", 0)))
        time.sleep(DELAY)
        with closing(http.client.HTTPConnection(self.server.upstream)) as upstream:
            upstream.request(self.command, self.path, body, dict(self.headers))
            reply = upstream.getresponse()
            content = reply.read()
        key = re.findall("Credential=([^/]*)", self.headers["Authorization"])[0]
        self.server.spans.append((time.monotonic(), began, key))
        self.send_response_only(reply.status)
        for name, value in reply.getheaders():
            if name.lower() != "transfer-encoding":
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward

    def log_message(self, format: str, *args: object) -> None:
        pass


@contextmanager
def seaweed(folder: Path) -> Iterator[str]:
    """Gives the address of an S3 server with the bucket `lake`."""
    services = [
        f"{name}.port{kind}" for name in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")
    ]
    ports = {service: free_address().split(":")[1] for service in services}
    flags = [f"-{service}={port}" for service, port in ports.items()]
    flags += ["-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-s3", "-s3.port.iceberg=0"]
    keys = [{"accessKey": key, "secretKey": "dummy"} for key in ("driver", "executor")]
    identity = {"name": "graphcube", "credentials": keys, "actions": ["Admin", "Read", "Write", "List"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    flags.append("-s3.config=s3.json")
    command, address = ["weed", "server", f"-dir={folder}", *flags], f"127.0.0.1:{ports['s3.port']}"
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as server:
        try:
            signed = ["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", "driver:dummy", "--noproxy", "*"]
            patient = ["--retry", "60", "--retry-delay", "1", "--retry-connrefused", "--silent", "--fail"]
            subprocess.run(["curl", *signed, *patient, "-X", "PUT", f"http://{address}/lake"], check=True)
            yield address
        finally:
            server.kill()


def cpu_seconds(process: int) -> float:
    fields = Path(f"/proc/{process}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def by_executors(graphs: Graphs) -> None:
    """the driver's serial work, requests and shuffled bytes, from 1 to 16 executors on a distant S3 server"""
    graph = graphs["dense"]
    with scratch() as folder, ExitStack() as stack:
        distance, address = Distance(stack.enter_context(seaweed(folder))), free_address()
        env = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")} | {
            "AWS_ENDPOINT": f"http://127.0.0.1:{distance.server_port}",
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "driver",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        stack.enter_context(patch.dict(os.environ, env, clear=True))
        driver = stack.enter_context(started("scheduler", "--bind", address, "--state", folder / "jobs"))
        os.environ["AWS_ACCESS_KEY_ID"] = "executor"
        print(
            "executors, seconds, driver's CPU, its requests, in a row, executors' requests, shuffled, files"
        )
        for before, count in zip((0, *EXECUTORS), EXECUTORS, strict=False):
            for _ in range(before, count):
                stack.enter_context(
                    started("executor", "--scheduler", address, "--threads", 1, "--memory", "1GB")
                )
            listing = [BINARY, "jobs", "--cluster", address]
            while (
                f"\n{count} executor"
                not in "\n" + subprocess.run(listing, capture_output=True, text=True).stdout
            ):
                time.sleep(1)
            cube = (graph.spec(folder / "cube"), "--store", f"s3://lake/{count}")
            distance.spans, used = [], cpu_seconds(driver)
            build = run("build", *cube, "--cluster", address)
            used, keys = cpu_seconds(driver) - used, [key for _, _, key in distance.spans]
            requests = keys.count("driver"), distance.in_a_row("driver"), keys.count("executor")
            files = sum(len(view["files"]) for view in run("status", *cube).output["views"])
            print(
                count,
                f"{build.seconds:.1f}",
                f"{used:.2f}",
                *requests,
                build.output["bytes_shuffled"],
                files,
                flush=True,
            )
