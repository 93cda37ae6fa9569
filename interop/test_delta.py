"""Delta tables as sources, against what `deltalake` reads or what the test itself wrote."""

import json
import shutil
import uuid
from collections import Counter
from datetime import UTC, datetime
from random import Random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from tables import Cube, DeltaLog, bitmap, calls, deletion_vector, with_ids, without, z85

ENDS = [DeltaLog.field("n", "long"), DeltaLog.field("caller", "integer"), DeltaLog.field("callee", "integer")]


def ends(first, count):
    return calls(first, count).select(["n", "caller", "callee"])


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "calls"


def read(folder):
    return DeltaTable(folder).to_pyarrow_table(engine="datafusion")


@pytest.mark.parametrize("partition", [[], ["kind"], ["day", "paid"], ["at", "fee", "caller"]], ids=str)
def test_partitions_keep_their_values_and_files_stay_in_place(start, folder, partition):
    write_deltalake(folder, calls(0, 12), partition_by=partition)
    cube = Cube(start, more='dimensions = ["kind", "day"]')
    cube.assert_holds(calls(0, 12))
    assert cube.converted() == 0
    kinds = start.json("query", cube.path, "SELECT kind, count(*) AS n FROM calls GROUP BY 1")
    assert {row["kind"]: row["n"] for row in kinds} == Counter(calls(0, 12)["kind"].to_pylist())
    found = start.json(
        "query", cube.path, "SELECT n FROM calls WHERE kind = '007' AND day > '2025-01-30' ORDER BY n"
    )
    assert found == [{"n": 2}, {"n": 10}]


def test_any_history_gives_the_tables_rows(start, folder):
    random, cube = Random(1), Cube(start)
    write_deltalake(folder, calls(0, 8), partition_by=["day"])
    changes = [
        lambda table, n: write_deltalake(table, calls(n, 4), mode="append"),
        lambda table, n: table.update({"kind": "'fax'"}, predicate=f"n % 5 = {n % 3}"),
        lambda table, n: table.delete(f"caller = {random.randrange(5)}"),
        lambda table, n: table.optimize.compact(),
        lambda table, n: table.create_checkpoint(),
        lambda table, n: table.restore(max(table.version() - 2, 0)) if table.version() else None,
    ]
    for night in range(1, 8):
        for number, change in enumerate([changes[0], *random.sample(changes, 2)]):
            change(DeltaTable(folder), 100 * night + 10 * number)
        cube.assert_holds(read(folder))


def test_a_version_pins_its_snapshot_and_the_next_reads_the_difference(start, folder):
    write_deltalake(folder, calls(0, 8), partition_by=["day"])
    cube = Cube(start)
    cube.build()
    assert cube.build()["mode"] == "unchanged"
    write_deltalake(folder, calls(8, 2), mode="append")
    status = start.json("status", cube.path)
    assert status["stale"]
    assert status["tables"][1]["snapshots"] == [{"format": "delta", "table": str(folder), "id": 0}]
    assert start.json("query", cube.path, "SELECT count(*) AS n FROM calls", "--no-views") == [{"n": 8}]
    assert cube.assert_holds(read(folder))["edges_read"] == 2
    assert json.dumps(cube.manifest()).count('"layout"') == 1


def test_a_table_that_is_made_anew_is_read_anew(start, folder):
    cube = Cube(start)
    for first in (0, 50):
        shutil.rmtree(folder, ignore_errors=True)
        write_deltalake(folder, calls(first, 4))
        cube.assert_holds(calls(first, 4))


def test_columns_come_and_go(start, folder):
    write_deltalake(folder, calls(0, 4))
    cube = Cube(start)
    cube.build()
    place = pa.array([{"city": "Oslo", "tags": ["a", None]}, None])
    rates = pa.array([[("eur", 1.5)], []], pa.map_(pa.string(), pa.float64()))
    more = calls(4, 2).append_column("place", place).append_column("rates", rates)
    write_deltalake(folder, more, mode="append", schema_mode="merge")
    cube.assert_holds(read(folder))
    assert cube.converted() == 0
    write_deltalake(folder, ends(9, 3), mode="overwrite", schema_mode="overwrite")
    cube.assert_holds(ends(9, 3))


def test_an_emptied_table_keeps_its_columns_and_fails_its_check(start, folder):
    write_deltalake(folder, calls(0, 4))
    cube = Cube(start, more='[checks]\nmax_shrink = "50%"\nready = "_SUCCESS"')
    cube.build()
    DeltaTable(folder).delete()
    assert "checks.max_shrink failed: [edges.calls] fell by 100.0%" in cube.refusal()
    Cube(start).assert_holds(calls(0, 0))
    write_deltalake(folder, calls(5, 2), mode="append")
    cube.assert_holds(calls(5, 2))


def test_a_checkpoint_stands_for_the_commits_before_it(start, folder):
    cube = Cube(start)
    for first in (0, 4, 8):
        write_deltalake(folder, calls(first, 4), partition_by=["kind"], mode="append")
        if first == 0:
            cube.build()
    DeltaTable(folder).delete("n < 3")
    DeltaTable(folder).create_checkpoint()
    for commit in sorted(folder.glob("_delta_log/*.json"))[:-1]:
        commit.unlink()
    cube.assert_holds(without(calls(0, 12), 0, 1, 2))

    [whole] = folder.glob("_delta_log/*.checkpoint.parquet")
    actions = pq.read_table(whole)
    for number, part in enumerate([actions[:5], actions[5:]], 1):
        pq.write_table(part, str(whole).replace(".parquet", f".{number:010}.{2:010}.parquet"))
    whole.unlink()
    (folder / "_delta_log/_last_checkpoint").unlink()
    cube.assert_holds(without(calls(0, 12), 0, 1, 2), "--full")


@pytest.mark.parametrize("ending", ["json", "parquet"])
def test_a_checkpoint_with_sidecars(start, folder, ending):
    write_deltalake(folder, calls(0, 8), partition_by=["kind"])
    DeltaTable(folder).create_checkpoint()
    log = folder / "_delta_log"
    actions = pq.read_table(log / f"{0:020}.checkpoint.parquet")
    shutil.rmtree(log)
    (log / "_sidecars").mkdir(parents=True)
    pq.write_table(actions.select(["add"]).drop_null(), log / "_sidecars/a.parquet")
    [metadata] = actions.select(["metaData"]).drop_null().to_pylist(maps_as_pydicts="strict")
    sidecar = {
        "path": "a.parquet",
        "sizeInBytes": (log / "_sidecars/a.parquet").stat().st_size,
        "modificationTime": 1,
    }
    rows = [
        {"checkpointMetadata": {"version": 0}},
        DeltaLog.protocol("v2Checkpoint"),
        metadata,
        {"sidecar": sidecar},
    ]
    checkpoint = log / f"{0:020}.checkpoint.{uuid.UUID(int=7)}.{ending}"
    if ending == "json":
        checkpoint.write_text("\n".join(map(json.dumps, rows)))
    else:
        own = [(name, pa.array([row[name]]).type) for row in (rows[0], rows[3]) for name in row]
        schema = pa.schema([actions.schema.field("protocol"), actions.schema.field("metaData"), *own])
        pq.write_table(pa.Table.from_pylist(rows, schema), checkpoint)
    Cube(start).assert_holds(calls(0, 8))


@pytest.mark.parametrize("mode", ["name", "id"])
def test_column_mapping(start, folder, mode):
    log, cube, field = DeltaLog(folder), Cube(start), DeltaLog.field
    fields = [field("n", "long", 1), field("caller", "integer", 2), field("callee", "integer", 3)]

    def place(*inner):
        return field("place", {"type": "struct", "fields": list(inner)}, 5)

    def metadata(*more):
        return log.metadata([*fields, *more, field("year", "integer", 7)], ("year",), mode)

    # By id, the names in a file count for nothing.
    names = [f"col-{n}" for n in range(1, 7)] if mode == "name" else ["col-2", "col-1", "c", "kind", "e", "f"]
    places = pa.array(
        [("Oslo",), None], pa.struct([pa.field(names[5], pa.string(), metadata={"PARQUET:field_id": "6"})])
    )
    stored = with_ids(pa.table([*ends(0, 2).columns, ["voice", "fax"], places], names[:5]), [1, 2, 3, 4, 5])
    first = metadata(field("kind", "string", 4), place(field("city", "string", 6)))
    log.commit(log.protocol("columnMapping"), first, log.add("a.parquet", stored, {"col-7": "2024"}))
    rows = ends(0, 2).to_pydict()
    cube.assert_holds(
        pa.table(rows | {"kind": ["voice", "fax"], "place": [{"city": "Oslo"}, None], "year": [2024] * 2})
    )

    renamed = place(field("city", "string", 9), field("town", "string", 6))
    log.commit(metadata(field("medium", "string", 4), field("kind", "string", 8), renamed))
    rows |= {"medium": ["voice", "fax"], "kind": [None] * 2, "place": [{"city": None, "town": "Oslo"}, None]}
    cube.assert_holds(pa.table(rows | {"year": [2024] * 2}))


def test_deletion_vectors_wherever_they_lie(start, folder):
    log, cube, rows = DeltaLog(folder), Cube(start), ends(0, 40_000)
    added = log.add("a.parquet", rows, row_group_size=9_000)
    log.commit(
        log.protocol("deletionVectors"), log.metadata(ENDS), added, log.add("b.parquet", ends(40_000, 3))
    )
    rows = pa.concat_tables([rows, ends(40_000, 3)])
    cube.build()
    name, other = uuid.UUID(int=2**127 + 5), deletion_vector([7])
    file = folder / f"ab/deletion_vector_{name}.bin"
    file.parent.mkdir()
    for storage, gone in [("i", [0, 1, 2, 9]), ("u", [0, 8_999, 9_000, 16_384, 39_999]), ("p", [3])]:
        file.write_bytes(b"\x01" + other + deletion_vector(gone))
        place = {"i": z85(bitmap(gone)), "u": "ab" + z85(name.bytes), "p": file.as_uri()}[storage]
        vector = {"storageType": storage, "pathOrInlineDv": place, "sizeInBytes": len(bitmap(gone))}
        vector |= {"cardinality": len(gone)} | ({} if storage == "i" else {"offset": 1 + len(other)})
        removed, added = {"remove": added["add"]}, {"add": added["add"] | {"deletionVector": vector}}
        log.commit(removed, added)
        cube.assert_holds(without(rows, *gone))
        assert cube.converted() == 1

    file.write_bytes(file.read_bytes()[:-5] + b"\xff" + file.read_bytes()[-4:])
    assert f"{file} is damaged" in cube.refusal("build", "--full")
    file.unlink()
    assert f"{file} is gone" in cube.refusal("build", "--full")


def test_a_fault_has_its_row_in_the_file_whatever_was_deleted(start, folder):
    log, rows = DeltaLog(folder), pa.table({"n": [0, 1, 2], "caller": [98, 1, 99], "callee": [1, 1, 1]})
    vector = {
        "storageType": "i",
        "pathOrInlineDv": z85(bitmap([0])),
        "sizeInBytes": len(bitmap([0])),
        "cardinality": 1,
    }
    added = {"add": log.add("a.parquet", rows)["add"] | {"deletionVector": vector}}
    log.commit(log.protocol("deletionVectors"), log.metadata(ENDS), added)
    assert "a.parquet, row 3: `caller` is `99`" in Cube(start).refusal()


def test_sparks_times_and_widened_types(start, folder):
    log, times = (
        DeltaLog(folder),
        [datetime(9999, 12, 31, tzinfo=UTC), datetime(1500, 1, 1, 0, 0, 0, 5, tzinfo=UTC)],
    )
    rows = ends(0, 2).append_column("at", pa.array(times)).append_column("size", pa.array([1, 2], pa.int16()))
    fields, old = (
        [*ENDS, log.field("at", "timestamp"), log.field("size", "long")],
        {"use_deprecated_int96_timestamps": True},
    )
    added, cube = log.add("a.parquet", rows, store_schema=False, **old), Cube(start)
    log.commit(log.protocol("typeWidening", "deletionVectors"), log.metadata(fields), added)
    cube.assert_holds(rows)
    assert cube.converted() == 0
    vector = {
        "storageType": "i",
        "pathOrInlineDv": z85(bitmap([1])),
        "sizeInBytes": len(bitmap([1])),
        "cardinality": 1,
    }
    log.commit({"remove": added["add"]}, {"add": added["add"] | {"deletionVector": vector}})
    cube.assert_holds(rows[:1])


@pytest.mark.parametrize(
    ("features", "kind", "named"),
    [
        (["timeBending"], "long", "timeBending"),
        (["catalogManaged"], "long", "catalogManaged"),
        (["variantType"], "variant", "`more` has the type variant"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(start, folder, features, kind, named):
    log, cube = DeltaLog(folder), Cube(start)
    log.commit(log.protocol(), log.metadata(ENDS), log.add("a.parquet", ends(0, 2)))
    cube.build()
    log.commit(log.protocol(*features), log.metadata([*ENDS, log.field("more", kind)]))
    assert named in cube.refusal()


def test_a_damaged_log_is_refused(start, folder):
    log, cube = DeltaLog(folder), Cube(start)
    assert "the log of the Delta table" in cube.refusal()
    log.commit(log.protocol(), log.metadata(ENDS))
    for name in "ab":
        log.commit(log.add(f"{name}.parquet", ends(0, 2)))
    second = log.log / f"{1:020}.json"
    for text in (second.read_text()[:-9], ""):
        second.write_text(text)
        assert f"{second} is not a Delta commit" in cube.refusal()
    second.unlink()
    assert "the log of the Delta table" in cube.refusal()


def test_a_file_that_is_not_as_the_log_says_is_named(start, folder):
    log, cube = DeltaLog(folder), Cube(start)
    added = log.add("a.parquet", ends(0, 2), {"year": "soon"})
    log.commit(log.protocol(), log.metadata([*ENDS, log.field("year", "integer")], ("year",)), added)
    assert "a.parquet does not hold `year`" in cube.refusal()
    pq.write_table(ends(0, 99), folder / "a.parquet")
    assert f"log says {added['add']['size']}" in cube.refusal()
    (folder / "a.parquet").unlink()
    assert "a.parquet is gone" in cube.refusal()


def test_many_converted_files_are_added_up_as_they_are_read(start, folder):
    log, vector = DeltaLog(folder), {"storageType": "i", "pathOrInlineDv": z85(bitmap([0])), "cardinality": 1}
    added = [log.add(f"{n}.parquet", ends(3 * n, 3), {"year": str(2000 + n)})["add"] for n in range(9)]
    vector["sizeInBytes"] = len(bitmap([0]))
    metadata = log.metadata([*ENDS, log.field("year", "integer")], ("year",))
    log.commit(log.protocol("deletionVectors"), metadata, {"add": added[0]})
    log.commit(*({"add": file | {"deletionVector": vector}} for file in added[1:]))
    rows = ends(0, 27).append_column("year", pa.array(2000 + n // 3 for n in range(27)))
    cube = Cube(start, more='dimensions = ["year"]')
    cube.assert_holds(without(rows, *range(3, 27, 3)), "--threads", 1)
    years = start.json("query", cube.path, "SELECT count(*) AS n FROM calls GROUP BY year ORDER BY year")
    assert [row["n"] for row in years] == [3] + [2] * 8


def test_a_vacuumed_snapshot_says_so(start, folder):
    write_deltalake(folder, calls(0, 8))
    cube = Cube(start)
    cube.build()
    DeltaTable(folder).delete("n = 1")
    DeltaTable(folder).vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)
    assert start.json("query", cube.path, "SELECT count(*) AS n FROM calls") == [{"n": 8}]
    assert "vacuumed" in cube.refusal("query", "SELECT * FROM calls")
    cube.assert_holds(read(folder))
    assert "vacuumed" in start.json("rollback", cube.path, "--to", 1)["warnings"][0]


def test_a_table_is_never_read_as_loose_files(start, folder):
    write_deltalake(folder, calls(0, 8), partition_by=["day"])
    DeltaTable(folder).update({"kind": "'fax'"})
    for source in ("calls/*/*.parquet", "**/*.parquet", "calls/day=2025-01-30", "calls/*"):
        assert f"{folder} is a Delta table" in Cube(start, f'"{source}"').refusal()
    write_deltalake(start.folder / "calls-2", calls(8, 2))
    for source in ('"calls*"', '["calls/", "calls-2", "calls"]'):
        Cube(start, source).assert_holds(pa.concat_tables([read(folder), read(start.folder / "calls-2")]))


def test_a_hudi_table_is_refused(start, folder):
    (folder / ".hoodie").mkdir(parents=True)
    (folder / ".hoodie/hoodie.properties").write_text("hoodie.table.name=calls")
    pq.write_table(calls(0, 2), folder / "a.parquet")
    assert "is a Hudi table" in Cube(start).refusal()
    assert "is a Hudi table" in start("init", folder).failure()


def test_init_finds_the_tables_in_a_folder(start, tmp_path):
    write_deltalake(tmp_path / "lake/people", pa.table({"id": range(5), "team": list("aabbc")}))
    write_deltalake(tmp_path / "lake/calls", calls(0, 40).drop_columns("n"), partition_by=["kind"])
    DeltaTable(tmp_path / "lake/calls").delete("paid")
    assert start("init", tmp_path / "lake", "--output", tmp_path / "guess.toml").popen.wait(180) == 0
    assert 'source = "lake/calls"' in (tmp_path / "guess.toml").read_text()
    built = start.json("build", tmp_path / "guess.toml")
    assert (built["vertices"], built["edges"]) == (5, 20)
