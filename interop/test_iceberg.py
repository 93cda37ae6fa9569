"""Iceberg tables as sources, against what `pyiceberg` reads or what the test itself wrote."""

import gzip
import json
import os
import shutil
import struct
import threading
import uuid
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from random import Random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, FileFormat
from pyiceberg.transforms import (
    BucketTransform,
    DayTransform,
    HourTransform,
    IdentityTransform,
    MonthTransform,
    TruncateTransform,
)
from pyiceberg.typedef import Record
from pyiceberg.types import LongType, StringType

from tables import Cube, calls, commit_deletes, deletion_vector, iceberg_file, with_ids, without

PATH, POSITION = 2147483546, 2147483545
N, KIND = 1, 4


@pytest.fixture
def catalog(tmp_path):
    with closing(SqlCatalog("lake", uri=f"sqlite:///{tmp_path}/catalog.db")) as catalog:
        catalog.create_namespace("phone")
        yield catalog


@pytest.fixture
def create(catalog, tmp_path):
    def create(rows, partition=(), **properties):
        table = catalog.create_table(
            "phone.calls", rows.schema, f"file://{tmp_path}/calls", properties=properties
        )
        with table.update_spec() as spec:
            for column, transform in partition:
                spec.add_field(column, transform)
        table.append(rows)
        return table

    return create


def local(location):
    return Path(location.removeprefix("file://"))


def data_files(table):
    """By their least `n`."""
    files = [task.file for task in table.scan().plan_files()]
    return sorted(files, key=lambda file: struct.unpack("<q", file.lower_bounds[N]))


def positions(table, rows, *partition):
    paths, numbers = zip(*rows, strict=True)
    return iceberg_file(
        table, with_ids(pa.table({"file_path": paths, "pos": numbers}), [PATH, POSITION]), 1, *partition
    )


def values(table, columns, ids, *partition, **fields):
    return iceberg_file(table, with_ids(pa.table(columns), ids), 2, *partition, equality_ids=ids, **fields)


@pytest.mark.parametrize(
    "partition",
    [
        [("kind", IdentityTransform()), ("day", IdentityTransform())],
        [("at", IdentityTransform()), ("fee", IdentityTransform()), ("paid", IdentityTransform())],
        [("at", HourTransform()), ("day", MonthTransform())],
        [("at", DayTransform()), ("n", BucketTransform(2)), ("kind", TruncateTransform(2))],
    ],
)
def test_partitions_add_no_columns_and_files_stay_in_place(start, create, partition):
    create(calls(0, 12), partition)
    cube = Cube(start)
    cube.assert_holds(calls(0, 12))
    assert cube.converted() == 0


@pytest.mark.parametrize(
    "properties",
    [
        {"format-version": "1"},
        {"commit.manifest-merge.enabled": "true", "commit.manifest.min-count-to-merge": "2"},
    ],
    ids=["v1", "merging"],
)
def test_any_history_gives_the_tables_rows(start, create, properties):
    random, cube, table = (
        Random(1),
        Cube(start),
        create(calls(0, 8), [("day", IdentityTransform())], **properties),
    )

    def evolve(n):
        with table.update_spec() as spec:
            spec.remove_field("paid") if "paid" in [
                field.name for field in table.spec().fields
            ] else spec.add_identity("paid")

    changes = [
        lambda n: table.append(calls(n, 4)),
        lambda n: table.delete(f"caller == {random.randrange(5)}"),
        lambda n: table.overwrite(calls(n, 3), f"n < {n // 3}"),
        lambda n: (
            table.manage_snapshots()
            .rollback_to_snapshot(table.current_snapshot().parent_snapshot_id)
            .commit()
        ),
        *([evolve] if table.format_version > 1 else []),
    ]
    for night in range(1, 7):
        for number, change in enumerate([changes[0], *random.sample(changes, 2)]):
            change(100 * night + 10 * number)
        cube.assert_holds(table.scan().to_arrow())


def test_a_version_pins_its_snapshot_and_the_next_reads_the_difference(start, create):
    table, cube = create(calls(0, 8)), Cube(start)
    cube.build()
    first, [manifest] = table.current_snapshot(), table.current_snapshot().manifests(table.io)
    table.append(calls(8, 2))
    status = start.json("status", cube.path)
    assert status["stale"] and status["tables"][1]["snapshots"][0]["id"] == first.snapshot_id
    content = local(manifest.manifest_path).read_bytes()
    local(manifest.manifest_path).write_bytes(b"not read again")
    assert cube.assert_holds(calls(0, 10))["edges_read"] == 2
    assert "not readable as an Iceberg manifest" in cube.refusal("build", "--full")

    local(manifest.manifest_path).write_bytes(content)
    expired, second = table.metadata_location, table.current_snapshot()
    table.append(calls(10, 1))
    local(second.manifest_list).unlink()
    assert cube.assert_holds(calls(0, 11))["edges_read"] == 1
    assert "expired" in Cube(start, f'"{expired}"').refusal()


def test_columns_go_by_their_ids(start, create):
    place = pa.array([[{"city": "Oslo", "zip": 1}], None, [], [None]])
    rates = pa.array(
        [[("eur", {"a": 1.5})], [], None, []], pa.map_(pa.string(), pa.struct([("a", pa.float32())]))
    )
    token = pa.array([uuid.UUID(int=n).bytes for n in range(4)], pa.binary(16))
    rows = (
        calls(0, 4).append_column("places", place).append_column("rates", rates).append_column("token", token)
    )
    table, cube = create(rows), Cube(start)
    cube.assert_holds(table.scan().to_arrow())
    assert cube.converted() == 0
    with table.update_schema() as schema:
        schema.update_column("caller", LongType()).delete_column("paid").add_column("note", StringType())
    cube.assert_holds(table.scan().to_arrow())
    assert cube.converted() == 0

    table.update_schema().add_column("paid", StringType()).commit()
    table.update_schema().rename_column("kind", "medium").rename_column(
        "places.element.city", "town"
    ).commit()
    table.update_schema().rename_column("day", "kind").rename_column("rates.value.a", "b").commit()
    expected = table.scan().to_arrow()
    assert expected["medium"][0].as_py() == "voice" and expected["paid"].null_count == 4
    cube.assert_holds(expected)
    assert cube.converted() == 1


def test_files_with_no_ids_go_by_the_name_mapping(start, create, tmp_path):
    table, cube = create(calls(0, 2)), Cube(start)
    pq.write_table(calls(2, 3), tmp_path / "outside.parquet")
    table.add_files([f"file://{tmp_path}/outside.parquet"])
    cube.assert_holds(calls(0, 5))
    table.update_schema().rename_column("kind", "medium").commit()
    cube.assert_holds(calls(0, 5).rename_columns({"kind": "medium"}))
    table.transaction().remove_properties("schema.name-mapping.default").commit_transaction()
    assert "outside.parquet has no field ids" in cube.refusal()


@pytest.mark.parametrize("kind", ["fax", "", None])
def test_a_file_that_lacks_a_column_takes_its_partition_or_its_default(start, create, kind):
    table, rows = create(calls(0, 1), [("kind", IdentityTransform())]), calls(1, 2)
    path = f"{table.location()}/data/bare.parquet"
    pq.write_table(with_ids(rows.drop_columns("kind"), [1, 2, 3, 5, 6, 7, 8]), local(path))
    about = {
        "file_format": FileFormat.PARQUET,
        "record_count": 2,
        "file_size_in_bytes": local(path).stat().st_size,
    }
    with table.transaction() as transaction, transaction.update_snapshot().fast_append() as append:
        append.append_data_file(
            DataFile.from_args(content=0, file_path=path, partition=Record(kind), **about)
        )
    expected, cube = (
        pa.concat_tables([calls(0, 1), rows.set_column(3, "kind", pa.array([kind] * 2, pa.string()))]),
        Cube(start),
    )
    cube.assert_holds(expected)

    metadata = json.loads(local(table.metadata_location).read_text())
    metadata["schemas"][0]["fields"].append(
        {"id": 9, "name": "rate", "type": "double", "required": False, "initial-default": 1.5}
    )
    local(table.metadata_location).write_text(
        json.dumps(metadata | {"last-column-id": 9, "format-version": 3, "next-row-id": 0})
    )
    cube.assert_holds(expected.append_column("rate", pa.array([1.5] * 3)))


def test_position_deletes_and_deletion_vectors(start, create):
    table, cube = create(calls(0, 12), [("paid", IdentityTransform())]), Cube(start)
    table.append(calls(12, 4))
    cube.build()
    even, _, later, _ = (file.file_path for file in data_files(table))
    commit_deletes(table, [positions(table, [(even, 0), (even, 5), (later, 1)], True)])
    cube.assert_holds(without(calls(0, 16), 0, 10, 14))
    assert table.scan().to_arrow().sort_by("n")["n"] == without(calls(0, 16), 0, 10, 14)["n"]
    assert cube.converted() == 2
    table.append(calls(16, 2))
    assert cube.assert_holds(without(calls(0, 18), 0, 10, 14))["edges_read"] == 2

    # A vector takes the place of a file's earlier positions.
    blob = deletion_vector([1, 5])
    about = {
        "content_offset": 4,
        "content_size_in_bytes": len(blob),
        "referenced_data_file": even,
        "record_count": 2,
    }
    commit_deletes(
        table,
        [iceberg_file(table, b"PFA1" + blob + b"PFA1", 1, True, file_format=FileFormat.PUFFIN, **about)],
    )
    cube.assert_holds(without(calls(0, 18), 2, 10, 14))


def test_equality_deletes_reach_older_rows_of_their_partition(start, create):
    table, cube, rows = create(calls(0, 8), [("paid", IdentityTransform())]), Cube(start), calls(0, 8)
    cube.build()
    # An upsert of 2, whose delete must spare the row of its own commit. 3 is of the other partition.
    upsert = rows[2:3].set_column(3, "kind", pa.array(["new"]))
    path = f"{table.location()}/data/upsert.parquet"
    pq.write_table(with_ids(upsert, list(range(1, 9))), local(path))
    about = {
        "file_format": FileFormat.PARQUET,
        "record_count": 1,
        "file_size_in_bytes": local(path).stat().st_size,
    }
    data = DataFile.from_args(content=0, file_path=path, partition=Record(True), **about)
    commit_deletes(table, [values(table, {"n": [2, 3]}, [N], True)], (data,))
    rows = pa.concat_tables([without(rows, 2), upsert])
    cube.assert_holds(rows)
    assert cube.converted() == 1

    # With no partition it reaches them all. NULL equals NULL, and the column may be dropped later.
    commit_deletes(
        table, [values(table, {"kind": [None, "voice", "007"], "n": [7, 4, 5]}, [KIND, N])], spec=0
    )
    table.update_schema().delete_column("kind").commit()
    table.append(calls(4, 1).drop_columns("kind"))
    cube.assert_holds(without(rows, 7).drop_columns("kind"))


def test_a_delete_whose_bounds_miss_a_file_leaves_it_in_place(start, create):
    table, cube = create(calls(0, 4)), Cube(start)
    table.append(calls(4, 4))
    bound = {N: struct.pack("<q", 4)}
    commit_deletes(table, [values(table, {"n": [4]}, [N], lower_bounds=bound, upper_bounds=bound)])
    cube.assert_holds(without(calls(0, 8), 4))
    assert cube.converted() == 1


def test_a_copy_is_read_where_it_lies(start, create, tmp_path):
    table = create(calls(0, 6), [("kind", IdentityTransform())])
    commit_deletes(table, [positions(table, [(data_files(table)[0].file_path, 1)], "voice")])
    shutil.move(tmp_path / "calls", tmp_path / "my copy")
    newest = tmp_path / "my copy/metadata" / local(table.metadata_location).name
    (newest.parent / "v9.gz.metadata.json").write_bytes(gzip.compress(newest.read_bytes()))
    for source in ('"my copy"', f'"{newest}"'):
        Cube(start, source).assert_holds(without(calls(0, 6), 4))
    assert "is an Iceberg table" in Cube(start, '"my copy/data"').refusal()


def test_a_folder_with_no_certain_newest_metadata_is_refused(start, create, catalog):
    table = create(calls(0, 2))
    table.append(calls(2, 2))
    newest = local(table.metadata_location)
    twin = shutil.copy(newest, newest.with_name(newest.name[:6] + "twin.metadata.json"))
    assert "have the same number" in Cube(start).refusal()
    twin.unlink()
    os.utime(newest, (1, 1))
    catalog.drop_table("phone.calls")
    create(calls(9, 1))
    assert "are of different tables" in Cube(start).refusal()


def test_a_table_with_no_snapshot_has_its_columns(start, catalog, tmp_path):
    table = catalog.create_table("phone.calls", calls(0, 0).schema, f"file://{tmp_path}/calls")
    cube = Cube(start)
    cube.assert_holds(calls(0, 0))
    table.append(calls(0, 3))
    cube.assert_holds(calls(0, 3))


def test_what_cannot_be_read_is_refused_by_name(start, create):
    table, cube = create(calls(0, 2).append_column("place", pa.array([{"city": "Oslo"}] * 2))), Cube(start)
    first, metadata = table.current_snapshot().snapshot_id, local(table.metadata_location)
    text = metadata.read_text()
    for old, new, named in [
        ('"format-version":2', '"format-version":9', "format version 9"),
        ('"type":"boolean"', '"type":"geometry"', "geometry"),
        ('"type":"boolean"', '"type":"variant"', "variant"),
        ('"schemas"', "", "not readable as Iceberg metadata"),
    ]:
        metadata.write_text(text.replace(old, new))
        assert named in cube.refusal()
    metadata.write_text(text)
    for about, named in [
        ({"file_format": FileFormat.ORC, "equality_ids": [N]}, "format orc"),
        ({"key_metadata": b"key", "equality_ids": [N]}, "encrypted"),
        ({"equality_ids": [10]}, "equality deletes on a nested"),
        ({"equality_ids": [KIND]}, "lacks `kind`"),
    ]:
        commit_deletes(table, [iceberg_file(table, with_ids(pa.table({"n": [1]}), [N]), 2, **about)])
        assert named in cube.refusal()
        table.manage_snapshots().rollback_to_snapshot(first).commit()


def test_init_knows_a_table_by_its_folder_or_its_metadata(start, create, tmp_path):
    table = create(calls(0, 40).drop_columns("n"), [("at", DayTransform())])
    table.delete("paid == true")
    people, spec = Cube(start).path.with_name("people.csv"), tmp_path / "guess.toml"
    for source in (tmp_path / "calls", local(table.metadata_location)):
        assert start("init", people, source, "--output", spec, "--force").popen.wait(180) == 0
        assert "[edges.calls]" in spec.read_text()
        assert start.json("build", spec)["edges"] == 20


class Rest(BaseHTTPRequestHandler):
    """The three calls of a REST catalog that a reader makes."""

    def do_POST(self):
        form = self.rfile.read(int(self.headers["Content-Length"])).decode()
        good = self.path == "/v1/oauth/tokens" and "client_secret=s3cret" in form
        refusal = {"error": {"message": form, "type": "NotAuthorizedException", "code": 401}}
        self.reply(*(200, {"access_token": "t0ken", "token_type": "bearer"}) if good else (401, refusal))

    def do_GET(self):
        if self.headers["Authorization"] != "Bearer t0ken":
            self.reply(401, {"error": {"message": self.headers["Authorization"], "type": "", "code": 401}})
        elif self.path == "/v1/config?warehouse=main":
            self.reply(200, {"defaults": {}, "overrides": {"prefix": "w"}})
        elif self.path == "/v1/config":
            self.reply(200, {"defaults": {}, "overrides": {}})
        elif self.path == "/v1/w/namespaces/phone/tables/calls":
            location = self.server.table.metadata_location
            self.reply(
                200, {"metadata-location": location, "metadata": json.loads(local(location).read_text())}
            )
        else:
            self.reply(404, {})

    def reply(self, status, body):
        self.send_response_only(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())


def test_a_rest_catalog(start, create):
    with HTTPServer(("127.0.0.1", 0), Rest) as server:
        server.table = create(calls(0, 4))
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        source = f'{{ iceberg = "phone.calls", catalog = "http://127.0.0.1:{server.server_port}/", warehouse = "main" }}'
        cube = Cube(start, source)
        for variable in ("GRAPHCUBE_ICEBERG_TOKEN", "GRAPHCUBE_ICEBERG_CREDENTIAL"):
            message = cube.refusal(**{variable: "me:hunter2"})
            assert "refuses access" in message and "hunter2" not in message
        assert start.json("build", cube.path, GRAPHCUBE_ICEBERG_CREDENTIAL="me:s3cret")["edges"] == 4
        start.env["GRAPHCUBE_ICEBERG_TOKEN"] = "t0ken"
        server.table.append(calls(4, 2))
        assert cube.assert_holds(calls(0, 6))["edges_read"] == 2
        assert "t0ken" not in json.dumps(cube.manifest())
        assert "has no table `phone.cals`" in Cube(start, source.replace("calls", "cals")).refusal()
        assert Cube(start, source.replace('warehouse = "main"', 'prefix = "w"')).build()["edges"] == 6
        server.shutdown()
    assert "cannot load `phone.calls`" in start("build", cube.path).failure()
    assert start.json("query", cube.path, "SELECT count(*) AS n FROM calls", "--no-views") == [{"n": 6}]
