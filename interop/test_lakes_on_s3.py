"""Delta and Iceberg tables on S3: what a night asks of it, and a checked build on a cluster."""

from contextlib import closing

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog

from lake import SECRET
from tables import Cube, calls, commit_deletes, iceberg_file, with_ids, without
from test_cluster import Lake, s3  # noqa: F401


@pytest.fixture
def lake(start, s3, monkeypatch):  # noqa: F811
    lake = Lake(start, s3)
    # The writers go past the proxy, which then sees graphcube's requests alone.
    lake.endpoint = "http://{}:{}".format(*s3)
    direct = {
        "AWS_ENDPOINT": lake.endpoint,
        "AWS_ENDPOINT_URL": lake.endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    for name, value in (lake.proxy.env | direct).items():
        monkeypatch.setenv(name, value)
    yield lake
    lake.proxy.close()


@pytest.fixture
def iceberg(lake, tmp_path):
    keys = {"s3.access-key-id": "dummy", "s3.secret-access-key": SECRET, "s3.region": "us-east-1"}
    with closing(
        SqlCatalog("lake", uri=f"sqlite:///{tmp_path}/catalog.db", **keys, **{"s3.endpoint": lake.endpoint})
    ) as catalog:
        catalog.create_namespace("phone")
        table = catalog.create_table("phone.calls", calls(0, 0).schema, f"s3://{lake.bucket}/calls")
        table.update_spec().add_identity("kind").commit()
        table.append(calls(0, 8))
        yield table


def night(lake, cube):
    """The requests of a build that reads two edges."""
    lake.proxy.seen.clear()
    assert cube.build()["edges_read"] == 2
    return list(lake.proxy.seen)


def test_a_delta_night_lists_only_the_log_and_opens_only_new_files(start, lake):
    url = f"s3://{lake.bucket}/calls"
    write_deltalake(url, calls(0, 8), partition_by=["kind"])
    cube, old = Cube(start, f'"{url}"'), [uri.rsplit("/")[-1] for uri in DeltaTable(url).file_uris()]
    cube.assert_holds(calls(0, 8))
    write_deltalake(url, calls(8, 2), mode="append")
    requests = night(lake, cube)
    assert ["_delta_log" in request for request in requests if "list-type" in request] == [True]
    assert not [request for request in requests if any(name in request for name in old)]
    lake.proxy.seen.clear()
    assert cube.build()["mode"] == "unchanged"
    assert {request.split()[0] for request in lake.proxy.seen} == {"HEAD"}
    DeltaTable(url).update({"kind": "'fax'"}, predicate="n < 3")
    DeltaTable(url).create_checkpoint()
    cube.assert_holds(DeltaTable(url).to_pyarrow_table(engine="datafusion"))


def test_an_iceberg_night_lists_only_the_metadata_and_reads_one_manifest(start, lake, iceberg):
    cube = Cube(start, f'"{iceberg.location()}"')
    cube.assert_holds(calls(0, 8))
    iceberg.append(calls(8, 2))
    requests = night(lake, cube)
    assert ["metadata" in request for request in requests if "list-type" in request] == [True]
    assert sum(request.endswith("-m0.avro") for request in requests) == 1
    cube.assert_holds(calls(0, 10))


def test_a_cluster_applies_deletes_and_checks(start, lake, iceberg):
    def delete(n):
        rows = with_ids(pa.table({"n": [n]}), [1])
        commit_deletes(iceberg, [iceberg_file(iceberg, rows, 2, equality_ids=[1])], spec=0)

    checks = (
        '[checks]\nassert = ["SELECT count(*) > 6 FROM calls", "SELECT count(DISTINCT day) = 3 FROM calls"]'
    )
    cube = Cube(start, f'"{iceberg.location()}"', checks)
    lake.scheduler()
    lake.executors(2)
    lake.await_executors(2)
    delete(3)
    cube.assert_holds(without(calls(0, 8), 3), "--cluster", lake.address)
    delete(4)
    assert "checks.assert failed" in cube.refusal("build", "--cluster", lake.address)
    status = start.json("status", cube.path)
    assert (status["version"], status["failed_checks"]["failures"][0]["tables"]) == (1, ["calls"])
