"""A cube whose calls are a lake table, and what `deltalake` and `pyiceberg` read but do not write."""

import json
import struct
import uuid
import zlib
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg.avro.file import AvroOutputFile
from pyiceberg.manifest import (
    DataFile,
    FileFormat,
    ManifestContent,
    ManifestEntry,
    ManifestEntryStatus,
    ManifestFile,
    ManifestWriterV2,
)
from pyiceberg.table import Table
from pyiceberg.table.snapshots import Operation
from pyiceberg.table.update.snapshot import _FastAppendFiles
from pyiceberg.typedef import Record
from pyroaring import BitMap64

from conftest import Launcher

SPEC = """
vertices.person = { source = "people.csv", id = "id", dimensions = ["team"] }
materialize.budget = "all"

[edges.calls]
source = SOURCE
from = { vertex = "person", column = "caller" }
to = { vertex = "person", column = "callee" }
measures = ["sum(n)"]
"""
Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def calls(first: int, count: int) -> pa.Table:
    """Rows that `n` tells apart. The kinds need escaping in a path."""
    numbers = range(first, first + count)
    days = [date(2025, 1, 30) + timedelta(n % 3) for n in numbers]
    return pa.table(
        {
            "n": pa.array(numbers, pa.int64()),
            "caller": pa.array([n * 3 % 5 for n in numbers], pa.int32()),
            "callee": pa.array([n // 2 % 5 for n in numbers], pa.int32()),
            "kind": pa.array([["voice", "a/b c%20+é=", "007", None][n % 4] for n in numbers], pa.string()),
            "day": pa.array(days, pa.date32()),
            "at": pa.array(
                [datetime(*day.timetuple()[:3], 9, 30, tzinfo=UTC) for day in days], pa.timestamp("us", "UTC")
            ),
            "fee": pa.array([Decimal(n % 2) / 4 for n in numbers], pa.decimal128(9, 2)),
            "paid": pa.array([n % 2 == 0 for n in numbers], pa.bool_()),
        }
    )


class Cube:
    def __init__(self, start: Launcher, source: str = '"calls"', more: str = "") -> None:
        self.start, self.path = start, start.folder / "cube.toml"
        (start.folder / "people.csv").write_text("id,team\n0,ops\n1,ops\n2,lab\n3,lab\n4,art\n")
        self.path.write_text(SPEC.replace("SOURCE", source) + more)

    def build(self, *flags: object) -> dict[str, Any]:
        return self.start.json("build", self.path, *flags)

    def refusal(self, command: str = "build", *flags: object, **env: str) -> str:
        process = self.start(command, self.path, *flags, **env)
        message = process.failure()
        assert process.popen.returncode == 2 and "panicked" not in message, message
        return message

    def assert_holds(self, expected: pa.Table, *flags: object) -> dict[str, Any]:
        """Builds, and compares the base table value by value, and a view by its totals."""
        built, output = self.build(*flags), self.start.folder / "rows.parquet"
        query = self.start("query", self.path, "SELECT * FROM calls ORDER BY n", "--output", output)
        assert query.popen.wait(180) == 0 and "stale" not in query.log.read_text(), query.log.read_text()
        found = pq.read_table(output)
        found = found.select([name for name in found.column_names if not name.startswith(("src_", "dst_"))])
        assert found.column_names == expected.column_names, found.column_names
        wanted = sorted(expected.to_pylist(), key=lambda row: row["n"])
        for ours, theirs in zip(found.to_pylist(), wanted, strict=True):
            assert ours == theirs, f"{ours} is not {theirs}"
        totals = self.start.json("query", self.path, "SELECT count(*) AS c, sum(n) AS s FROM calls")
        assert totals == [{"c": len(expected), "s": sum(row["n"] for row in wanted) if wanted else None}]
        return built

    def manifest(self) -> dict[str, Any]:
        return json.loads(max((self.start.folder / ".graphcube/versions").iterdir()).read_text())

    def converted(self) -> int:
        """How many of the table's files are not used in place."""
        return len({file["source"] for file in self.manifest()["tables"][1]["files"] if file["stored"]})


def without(rows: pa.Table, *numbers: int) -> pa.Table:
    return rows.filter([n not in numbers for n in rows["n"].to_pylist()])


def z85(data: bytes) -> str:
    words = struct.iter_unpack(">I", data + bytes(-len(data) % 4))
    return "".join(Z85[word // 85**power % 85] for (word,) in words for power in reversed(range(5)))


def bitmap(positions: list[int]) -> bytes:
    return struct.pack("<I", 1681511377) + BitMap64(positions).serialize()


def deletion_vector(positions: list[int]) -> bytes:
    body = bitmap(positions)
    return struct.pack(">I", len(body)) + body + struct.pack(">I", zlib.crc32(body))


class DeltaLog:
    """A Delta table that is written action by action."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.log, self.version = folder, folder / "_delta_log", -1
        self.log.mkdir(parents=True)

    def commit(self, *actions: dict[str, Any]) -> None:
        self.version += 1
        (self.log / f"{self.version:020}.json").write_text("\n".join(map(json.dumps, actions)))

    def add(
        self, name: str, rows: pa.Table, partition: dict[str, str] | None = None, **options: Any
    ) -> dict[str, Any]:
        pq.write_table(rows, self.folder / name, **options)
        size = (self.folder / name).stat().st_size
        return {
            "add": {
                "path": name,
                "size": size,
                "partitionValues": partition or {},
                "modificationTime": 1,
                "dataChange": True,
            }
        }

    @staticmethod
    def protocol(*features: str) -> dict[str, Any]:
        return {
            "protocol": {
                "minReaderVersion": 3,
                "minWriterVersion": 7,
                "readerFeatures": features,
                "writerFeatures": features,
            }
        }

    @staticmethod
    def metadata(
        fields: list[dict[str, Any]], partition: tuple[str, ...] = (), mapping: str = ""
    ) -> dict[str, Any]:
        return {
            "metaData": {
                "id": "5a1c7c1e-0000-4000-8000-000000000001",
                "format": {"provider": "parquet", "options": {}},
                "schemaString": json.dumps({"type": "struct", "fields": fields}),
                "partitionColumns": partition,
                "configuration": {"delta.columnMapping.mode": mapping} if mapping else {},
            }
        }

    @staticmethod
    def field(name: str, kind: object, number: int = 0) -> dict[str, Any]:
        mapped = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": f"col-{number}"}
        return {"name": name, "type": kind, "nullable": True, "metadata": mapped if number else {}}


class DeleteManifestWriter(ManifestWriterV2):
    """With the fields of format 3, which say where a deletion vector lies."""

    def content(self) -> ManifestContent:
        return ManifestContent.DELETES

    @property
    def _meta(self) -> dict[str, str]:
        return super()._meta | {"content": "deletes"}

    def new_writer(self) -> AvroOutputFile[ManifestEntry]:
        schema = self._with_partition(3)
        return AvroOutputFile(self._output_file, schema, "manifest_entry", schema, self._meta)


def with_ids(rows: pa.Table, ids: list[int]) -> pa.Table:
    fields = [
        field.with_metadata({"PARQUET:field_id": str(n)}) for field, n in zip(rows.schema, ids, strict=True)
    ]
    return pa.table(rows.columns, schema=pa.schema(fields))


def iceberg_file(
    table: Table, data: pa.Table | bytes, content: int, *partition: object, **fields: Any
) -> DataFile:
    """A file of data (0), position deletes (1) or equality deletes (2), that is not yet committed."""
    path = f"{table.location()}/data/{uuid.uuid4()}"
    with table.io.new_output(path).create() as file:
        file.write(data) if isinstance(data, bytes) else pq.write_table(data, file)
    usual = {"file_format": FileFormat.PARQUET, "record_count": len(data), "partition": Record(*partition)}
    size = len(table.io.new_input(path))
    return DataFile.from_args(3, content=content, file_path=path, file_size_in_bytes=size, **usual | fields)


def commit_deletes(
    table: Table, deletes: list[DataFile], data: tuple[DataFile, ...] = (), spec: int | None = None
) -> None:
    class Commit(_FastAppendFiles):
        def _process_manifests(self, manifests: list[ManifestFile]) -> list[ManifestFile]:
            partitioning = table.spec() if spec is None else table.specs()[spec]
            output = self.new_manifest_output()
            with DeleteManifestWriter(
                partitioning, table.schema(), output, self.snapshot_id, "deflate"
            ) as writer:
                for file in deletes:
                    writer.add(ManifestEntry.from_args(status=ManifestEntryStatus.ADDED, data_file=file))
            return [*manifests, writer.to_manifest_file()]

    with table.transaction() as transaction, Commit(Operation.OVERWRITE, transaction, table.io) as commit:
        for file in data:
            commit.append_data_file(file)
