"""Object storage that is slow or down, and executors that are sick, come and go."""

import base64
import os
import signal
import time
from random import Random

import pytest
from moto.server import ThreadedMotoServer

from conftest import eventually
from lake import Proxy
from test_cluster import CALLS_READ, CUBOID, Lake


@pytest.fixture(scope="module")
def s3():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield server.get_host_and_port()
    server.stop()


@pytest.fixture
def lake(start, s3):
    start.env |= {"AWS_EC2_METADATA_DISABLED": "true", "TMPDIR": str(start.folder)}
    lake = Lake(start, s3)
    yield lake
    lake.proxy.close()


def test_a_build_waits_for_a_store_that_is_down_and_says_so(lake, start):
    outage, build = lake.proxy.inject("", "error", times=10**6, after=CUBOID), start("build", *lake.cube)
    eventually(lambda: "are failing" in build.log.read_text())
    outage.left = 0
    assert build.popen.wait(180) == 0
    lake.check()


@pytest.mark.parametrize("on_cluster", [False, True])
def test_the_next_build_takes_up_what_an_outage_left(lake, start, on_cluster):
    start.env["GRAPHCUBE_RETRY_FOR"] = "0s"
    if on_cluster:
        lake.cluster()
    command = ("build", *lake.cube, *(["--cluster", lake.address] if on_cluster else []))
    outage = lake.proxy.inject(CUBOID, "error", times=10**6)
    assert "cannot write" in start(*command).failure()
    outage.left, reads = 0, lake.proxy.count(r"GET .*\.csv")
    assert start.json(*command)["edges"] == 3000
    assert lake.proxy.count(r"GET .*\.csv") == reads
    assert len({key.split("/")[2] for key in lake.keys() if key.startswith("cube/data/")}) == 1
    lake.check()


def test_a_large_file_goes_in_parts_and_a_failed_part_alone_is_sent_again(lake, start):
    random = Random(1)
    texts = [base64.b64encode(random.randbytes(30_000)).decode() for _ in range(700)]
    (start.folder / "notes.csv").write_text("id,text\n" + "".join(f"{n},{t}\n" for n, t in enumerate(texts)))
    (start.folder / "cube.toml").write_text('vertices.note = { source = "notes.csv", id = "id" }')
    lake.proxy.inject(r"PUT .*partNumber=2", "error")
    start.json("build", *lake.cube, "--threads", 1, "--memory", "4GB")
    assert [lake.proxy.count(f"PUT .*partNumber={part}") for part in (1, 2, 3)] == [1, 2, 1]
    assert start.json("query", *lake.cube, "SELECT text FROM note WHERE id = 699") == [{"text": texts[-1]}]
    assert start.json("verify", *lake.cube)["damaged"] == []


class Waves(Proxy):
    """Holds requests until no more come, and then lets them all through. What needs another's answer is a wave later."""

    def __init__(self, upstream):
        super().__init__("127.0.0.1", upstream)
        self.waves, self.open, self.last = 0, 0, 0.0

    def fault_for(self, request, sender):
        with self.lock:
            self.last = time.monotonic()
            wave = self.waves = self.open + 1
        while self.open < wave:
            time.sleep(0.02)
            with self.lock:
                if self.open < wave and time.monotonic() > self.last + 0.5:
                    self.open = wave
        return super().fault_for(request, sender)


def test_few_requests_wait_for_each_other_however_many_partitions_there_are(lake, start, s3):
    rows = "caller,callee,kind,minutes\n1,2,voice,3\n"
    # Folders that some tools make as empty objects must not be taken for files.
    for key in ("calls/", "calls/day=0/", "calls/day=empty/"):
        lake.client.put_object(Bucket=lake.bucket, Key=key)
    spec = start.folder / "cube.toml"
    spec.write_text(spec.read_text().replace("calls.csv", "calls").replace('budget = "all"', "views = 4"))
    for day in range(100):
        lake.client.put_object(Bucket=lake.bucket, Key=f"calls/day={day}/part.csv", Body=rows)
    assert start.json("build", *lake.cube)["edges"] == 100
    lake.client.delete_object(Bucket=lake.bucket, Key="calls/day=empty/")
    count = ("query", *lake.cube, "SELECT count(*) AS n FROM calls")
    assert start.json(*count, "--explain")["route"] == "cuboid"
    for command, most in ((count, 5), (("build", *lake.cube), 8)):
        proxy = Waves(s3)
        result = start.json(*command, **proxy.env)
        proxy.close()
        assert result == [{"n": 100}] or result["mode"] == "unchanged"
        print(command[0], proxy.waves, "in a row of", len(proxy.seen))
        assert proxy.waves <= most, proxy.seen


def test_a_sick_executor_is_set_aside_and_named(lake, s3):
    lake.scheduler()
    broken = Proxy("127.0.0.1", s3)
    broken.inject("", "error", times=10**6)
    [sick] = lake.executors(1, AWS_ENDPOINT=broken.env["AWS_ENDPOINT"], GRAPHCUBE_RETRY_FOR="0s").values()
    name = sick.logged("executor started")[0]["id"]
    lake.await_executors(1)
    assert f"executor {name} at 127.0.0.1:" in lake.build().failure()
    lake.executors(1)
    lake.await_executors(2)
    build = lake.build()
    build.result()
    assert f"take over from executor {name}" in build.log.read_text()
    broken.close()
    lake.check()


def test_an_executor_that_is_told_to_stop_finishes_its_jobs_first(lake):
    _, executors = lake.cluster()
    hold, build = lake.proxy.inject(CUBOID, "hold", times=100), lake.build()
    assert hold.struck.wait(90)
    leaving = executors[hold.sender]
    leaving.popen.terminate()
    leaving.logged("draining")
    lake.await_executors(1)
    hold.released.set()
    build.result()
    assert leaving.popen.wait(20) == 0 and "trying a job again" not in build.log.read_text()
    lake.check()


def test_replacing_executors_again_and_again_uses_up_no_tries(lake):
    lake.scheduler()
    executors = lake.executors(1, "--drain", "500ms")
    lake.await_executors(1)
    hold, build = lake.proxy.inject(CUBOID, "hold", times=10**6), lake.build()
    for _ in range(6):
        assert hold.struck.wait(90)
        [old] = executors.values()
        old.popen.send_signal(signal.SIGTERM)
        old.popen.wait(30)
        hold.struck.clear()
        executors = lake.executors(1, "--drain", "500ms")
    hold.released.set()
    build.result()
    lake.check()


def test_an_executor_that_joins_in_mid_build_gets_a_job_that_was_waiting(lake):
    lake.scheduler()
    lake.executors(1)
    lake.await_executors(1)
    hold, build = lake.proxy.inject(CUBOID, "hold", after=CALLS_READ), lake.build()
    assert hold.struck.wait(90)
    # The first is stuck in the views of one table, so only another can go on with those of the other.
    [key] = lake.executors(1)
    senders, look = set(), lake.proxy.fault_for
    lake.proxy.fault_for = lambda request, sender: senders.add(sender) or look(request, sender)
    eventually(lambda: key in senders)
    hold.released.set()
    assert len(build.result()["executors"]) == 2
    lake.check()


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_build_that_hangs_is_cancelled_at_its_time_limit(lake, start, on_cluster):
    if on_cluster:
        lake.cluster()
    where = ["--cluster", lake.address] if on_cluster else []
    lake.proxy.inject(r"GET .*\.csv", "hold", times=10**6)
    assert "time limit" in start("build", *lake.cube, *where, "--timeout", "2s").failure()
    assert not where or [job["state"] for job in start.json("jobs", *where)] == ["cancelled"]


def test_a_server_outlives_the_process_of_its_build(lake, start):
    start.json("build", *lake.cube)
    lake.upload(people=300)
    hold = lake.proxy.inject(r"GET .*\.csv", "hold")
    with (start.folder / "cube.toml").open("a") as spec:
        spec.write('[refresh]\ncron = "* * * * * *"\n')
    server = start("serve", *lake.cube, "--http", "127.0.0.1:0")
    assert hold.struck.wait(90)
    tasks = f"/proc/{server.popen.pid}/task"
    [child] = [pid for task in os.listdir(tasks) for pid in open(f"{tasks}/{task}/children").read().split()]
    os.kill(int(child), signal.SIGKILL)
    assert server.logged("serving", 2)[1]["version"] == 2
    assert "the build's process died" in server.log.read_text()
