"""Builds from and to S3, on a cluster whose parts fail."""

import os
import signal
import subprocess
import sys
import uuid
from collections import Counter

import boto3
import pytest
from moto.server import ThreadedMotoServer

from conftest import BINARY, ROOT, eventually, write_graph
from lake import SECRET, Proxy

# Each of the calls' cuboids is written after this has been read.
CALLS_READ = r"GET .*calls\.csv"
CUBOID = r"PUT .*/cuboid-"


@pytest.fixture(scope="module")
def s3():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield server.get_host_and_port()
    server.stop()


class Lake:
    def __init__(self, start, s3, host="127.0.0.1"):
        self.start, self.bucket, self.proxy = start, uuid.uuid4().hex, Proxy(host, s3)
        start.env |= self.proxy.env
        keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": SECRET, "region_name": "us-east-1"}
        self.client = boto3.client("s3", endpoint_url="http://{}:{}".format(*s3), **keys)
        self.client.create_bucket(Bucket=self.bucket)
        self.upload(people=5000)
        self.cube = (start.folder / "cube.toml", "--store", f"s3://{self.bucket}/cube")

    def upload(self, people):
        self.calls = write_graph(self.start.folder, f"s3://{self.bucket}/", people=people)
        for name in ("people.csv", "calls.csv"):
            self.client.upload_file(str(self.start.folder / name), self.bucket, name)

    def scheduler(self, address="127.0.0.1:0", state="state"):
        process = self.start("scheduler", "--bind", address, "--state", self.start.folder / state)
        self.address = process.logged("scheduler started")[0]["address"]
        return process

    def executors(self, count, *flags, **options):
        flags = ("--scheduler", self.address, "--threads", 1, "--work-dir", ".", *flags)
        # The proxy tells them apart by their access keys.
        keys = [uuid.uuid4().hex for _ in range(count)]
        return {key: self.start("executor", *flags, AWS_ACCESS_KEY_ID=key, **options) for key in keys}

    def await_executors(self, count):
        listing = [BINARY, "jobs", "--cluster", self.address]
        eventually(
            lambda: f"{count} executor" in subprocess.run(listing, capture_output=True, text=True).stdout
        )

    def cluster(self):
        processes = self.scheduler(), self.executors(2)
        self.await_executors(2)
        return processes

    def build(self, *flags):
        return self.start("build", *self.cube, "--cluster", self.address, "--format", "json", *flags)

    def keys(self):
        return [
            entry["Key"]
            for entry in self.client.list_objects_v2(Bucket=self.bucket, Prefix="cube/").get("Contents", [])
        ]

    def check(self):
        """There is one version, and its views are whole and hold no cell twice."""
        status = self.start.json("status", *self.cube)
        views = [view["name"] for view in status["views"] if view["of"] == "calls"]
        assert (status["version"], status["stale"], len(views)) == (1, False, 16)
        totals = " UNION ALL ".join(f"SELECT sum(count) AS n FROM views.{name}" for name in views)
        assert self.start.json("query", *self.cube, totals) == [{"n": len(self.calls)}] * 16
        rows = self.start.json(
            "query", *self.cube, "SELECT src_team, kind, day, count(*) FROM calls GROUP BY ALL"
        )
        assert {tuple(row.values())[:3]: row["count(*)"] for row in rows} == Counter(
            call[:3] for call in self.calls
        )
        assert self.start.json("verify", *self.cube)["damaged"] == []


@pytest.fixture
def lake(start, s3):
    lake = Lake(start, s3)
    yield lake
    lake.proxy.close()


def test_credentials_stay_in_each_process(lake, start):
    lake.cluster()
    # The client needs none to submit.
    client = start(
        "build",
        *lake.cube,
        "--cluster",
        lake.address,
        "--format",
        "json",
        AWS_SECRET_ACCESS_KEY="other",
        GRAPHCUBE_LOG="trace",
    )
    assert client.result()["edges_read"] == 3000
    lake.check()
    assert not any("scratch" in key for key in lake.keys())
    stored = [lake.client.get_object(Bucket=lake.bucket, Key=key)["Body"].read() for key in lake.keys()]
    assert not any(
        SECRET.encode() in content
        for content in stored + [f.read_bytes() for f in start.folder.rglob("*") if f.is_file()]
    )


@pytest.mark.parametrize("stage", [r"PUT .*/legend-", r"GET .*/run-", CUBOID])
@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "cut off"])
def test_an_executor_is_lost(lake, stage, fate):
    _, executors = lake.cluster()
    hold, build = lake.proxy.inject(stage, "hold", times=100, after=CALLS_READ), lake.build()
    assert hold.struck.wait(90)
    executors[hold.sender].popen.send_signal(fate)
    hold.released.set()
    assert build.result()["version"] == 1
    # One that was only cut off comes back, and finishes a task that has been done again.
    executors[hold.sender].popen.send_signal(signal.SIGCONT)
    lake.check()
    lake.await_executors(2 if fate == signal.SIGSTOP else 1)


def test_executors_outlast_a_scheduler_that_is_down_for_long(lake):
    scheduler, executors = lake.cluster()
    scheduler.popen.kill()
    for executor in executors.values():
        executor.logged("the scheduler has given this executor up, or is gone; joining again")
    lake.scheduler(lake.address)
    lake.await_executors(2)
    lake.build().result()
    lake.check()


def test_a_stage_that_starts_over_doubles_no_rows(lake):
    """A stage is partly done when the executors are lost, with the files that it reads."""
    _, executors = lake.cluster()
    # So many people in so little memory make the join shuffle blocks.
    lake.upload(people=100_000)
    hold, build = (
        lake.proxy.inject(r"PUT .*/legend-", "hold", after=CALLS_READ),
        lake.build("--memory", "1MB"),
    )
    assert hold.struck.wait(90)
    # Either of the two may have the shuffled edges.
    lake.executors(2)
    for executor in executors.values():
        executor.popen.kill()
    assert build.result()["edges_read"] == 3000 and "trying a job again" in build.log.read_text()
    lake.check()


@pytest.mark.parametrize("detached", [True, False])
def test_a_restarted_scheduler_resumes_from_finished_work(lake, start, detached):
    scheduler, _ = lake.cluster()
    hold, build = (
        lake.proxy.inject(CUBOID, "hold", times=100, after=CALLS_READ),
        lake.build(*["--detach"] * detached),
    )
    assert hold.struck.wait(90)
    scheduler.popen.kill()
    scheduler.popen.wait()
    hold.released.set()
    before = [lake.proxy.count(done) for done in (r"GET .*\.csv", "PUT .*/legend-")]
    # A client that is still following gives the job even to a scheduler that has lost its records.
    lake.scheduler(lake.address, "state" if detached else "empty")
    summary = (
        start.json("jobs", "--cluster", lake.address, "--follow", build.result()["id"])
        if detached
        else build.result()
    )
    assert summary["edges_read"] == 3000
    assert [lake.proxy.count(done) for done in (r"GET .*\.csv", "PUT .*/legend-")] == before
    lake.check()


def test_a_cancelled_job_publishes_nothing(lake, start):
    lake.cluster()
    hold, job = lake.proxy.inject(CUBOID, "hold", times=100), lake.build("--detach").result()
    assert hold.struck.wait(90)
    assert start.json("jobs", "--cluster", lake.address, "--cancel", job["id"])[0]["state"] == "cancelled"
    assert lake.keys() == []
    # Its tasks have let go of the executors.
    hold.left = 0
    lake.build().result()
    lake.check()


def test_store_errors_and_time_outs_are_outlasted(lake, start):
    start.env["AWS_TIMEOUT"] = "2s"
    lake.cluster()
    faults = [
        lake.proxy.inject(CALLS_READ, "error", times=9),
        lake.proxy.inject(r"GET .*/run-", "hold"),
        lake.proxy.inject(CUBOID, "lost reply", times=3),
    ]
    build = lake.build()
    build.result()
    assert all(fault.left == 0 for fault in faults)
    lake.check()


def test_a_manifest_that_lands_but_reports_failure_is_published_once(lake, start):
    fault = lake.proxy.inject(r"PUT .*/versions/", "lost reply")
    assert start.json("build", *lake.cube)["version"] == 1 and fault.left == 0
    lake.check()


def test_a_store_that_stays_down_fails_the_build_and_names_the_file(lake, start):
    start.env |= {"GRAPHCUBE_RETRY_FOR": "1s", "TMPDIR": str(start.folder)}
    lake.proxy.inject(CUBOID, "error", times=10**6)
    assert f"cannot write s3://{lake.bucket}/cube/data/" in start("build", *lake.cube).failure()
    assert not any("versions" in key for key in lake.keys())


def ip(command):
    return subprocess.run(["ip", *command.split()]).returncode == 0


def test_executors_on_hosts_of_their_own_and_a_pulled_cable(request, start):
    if "OWN_NETWORK" not in os.environ:
        # The test runs again inside a network of its own, which vanishes with it.
        unshare = ["unshare", "--user", "--map-root-user", "--net", "--mount"]
        if subprocess.run([*unshare, "true"], capture_output=True).returncode != 0:
            pytest.skip("this machine allows no network namespaces")
        setup = 'mount -t tmpfs none /run && ip link set lo up && exec "$@"'
        again = [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "--basetemp",
            start.folder / "inner",
            f"{__file__}::{request.node.name}",
        ]
        subprocess.run(
            [*unshare, "sh", "-c", setup, "sh", *again],
            cwd=ROOT,
            env=os.environ | {"OWN_NETWORK": "1"},
            check=True,
        )
        return
    bridge, namespaces = "198.18.0.1", ["host2", "host3"]
    assert all(
        map(ip, ["link add switch type bridge", f"addr add {bridge}/24 dev switch", "link set switch up"])
    )
    lake = Lake(start, request.getfixturevalue("s3"), bridge)
    lake.scheduler(f"{bridge}:0")
    hosts = {}
    for name in namespaces:
        outside = [
            f"netns add {name}",
            f"link add {name} type veth peer name eth0 netns {name}",
            f"link set {name} master switch up",
        ]
        inside = [f"addr add 198.18.0.{name[-1]}/24 dev eth0", "link set eth0 up", "link set lo up"]
        assert all(map(ip, outside + [f"-n {name} {step}" for step in inside]))
        hosts |= dict.fromkeys(
            lake.executors(1, "--bind", "0.0.0.0", prefix=["nsenter", f"--net=/run/netns/{name}"]), name
        )
    lake.await_executors(2)
    hold, build = lake.proxy.inject(CUBOID, "hold", times=100, after=CALLS_READ), lake.build()
    assert hold.struck.wait(90) and ip(f"link set {hosts[hold.sender]} down")
    hold.released.set()
    assert len(build.result()["executors"]) == 2
    lake.check()
    assert ip(f"link set {hosts[hold.sender]} up")
    lake.await_executors(2)
    assert lake.build("--full").result()["version"] == 2
    lake.proxy.close()


def test_the_script_for_a_local_cluster(start):
    write_graph(start.folder)
    command = [ROOT / "deploy/local-cluster", "2", "0"]
    with subprocess.Popen(
        command, env=start.env | {"GRAPHCUBE": BINARY}, stdout=subprocess.PIPE, text=True
    ) as script:
        try:
            address = script.stdout.readline().split()[-1]
            summary = start("build", start.folder, "--cluster", address, "--format", "json").result()
        finally:
            script.terminate()
    assert summary["executors"]
