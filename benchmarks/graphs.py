"""Seeded graphs as Parquet, and copies of them as CSV: scattered ids, hubs, and dimensions with a few frequent values."""

import shutil
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Literal
from uuid import UUID

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

ROW_GROUP = 125_000


@dataclass(frozen=True)
class Shape:
    vertices: int
    edges: int
    # Each dimension with its number of values.
    of_vertices: dict[str, int]
    of_edges: dict[str, int]
    ids: Literal["integer", "text", "uuid"] = "integer"
    # The higher, the more of the edges go to a few hubs.
    skew: int = 2
    # Adds a column of floats, and measures of it beside the sum of integers.
    floats: bool = False
    # Adds a column of decimals, with its sum and its largest value.
    money: bool = False
    # The edges are a file for each of so many days, whose folders give the dimension `day`.
    days: int = 0


SHAPES = {
    "dense": Shape(
        2_000_000, 40_000_000, {"gender": 2, "nation": 12, "profession": 6}, {"year": 10, "kind": 4}
    ),
    "sparse": Shape(
        1_000_000,
        10_000_000,
        {"gender": 2, "nation": 40, "profession": 12, "age": 6},
        {"year": 10, "kind": 4},
    ),
    "wide": Shape(100_000, 1_000_000, {f"d{n}": 2 + 3 * n for n in range(18)}, {"year": 10, "kind": 4}),
    "ledger": Shape(
        1_000_000,
        18_000_000,
        {"nation": 30, "tier": 4},
        {"kind": 5},
        "uuid",
        floats=True,
        money=True,
        days=90,
    ),
    "multitude": Shape(30_000_000, 45_000_000, {"gender": 2, "nation": 12}, {"kind": 4}, skew=1),
}
SMALL = replace(SHAPES["dense"], vertices=1_000_000, edges=10_000_000)
SHAPES |= {
    "text": replace(SMALL, ids="text"),
    "hubs": replace(SMALL, skew=12),
    "floats": replace(SMALL, floats=True),
    "twelve": replace(SMALL, of_vertices={f"d{n}": 2 + 2 * n for n in range(10)}),
}


def skewed(random: np.random.Generator, values: int, count: int, power: int = 2) -> NDArray[np.int32]:
    """Unless the power is higher, the first tenth of the values gets about a third of the draws."""
    return (values * random.random(count) ** power).astype(np.int32)


def dimensions(random: np.random.Generator, sizes: dict[str, int], count: int) -> dict[str, pa.Array]:
    def column(name: str, values: int) -> pa.Array:
        names = [2016 + n if name == "year" else f"{name} {n}" for n in range(values)]
        return pa.array(names, pa.int32() if name == "year" else None).take(skewed(random, values, count))

    return {name: column(name, values) for name, values in sizes.items()}


def vertex_ids(random: np.random.Generator, shape: Shape) -> pa.Array:
    # An odd multiplier permutes the 64-bit integers, so the ids are scattered and distinct.
    ids = np.arange(1, shape.vertices + 1, dtype=np.uint64) * np.uint64(0xD1342543DE82EF95)
    match shape.ids:
        case "integer":
            return pa.array(ids.view(np.int64))
        case "text":
            return pa.array([f"user-{key:x}" for key in ids.tolist()])
        case "uuid":
            return pa.array([str(UUID(bytes=random.bytes(16), version=4)) for _ in ids])


def money(cents: NDArray[np.int32]) -> pa.Array:
    return pa.array(cents).view(pa.decimal32(9, 2)).cast(pa.decimal128(14, 2))


@dataclass(frozen=True)
class Graph:
    name: str
    shape: Shape
    folder: Path
    ending: str = "parquet"

    @property
    def edge_dimensions(self) -> list[str]:
        return [*self.shape.of_edges, *(["day"] if self.shape.days else [])]

    @property
    def dimensions(self) -> list[str]:
        return [*self.shape.of_vertices, *self.edge_dimensions]

    def source(self, table: str) -> Path:
        """The table's file, or the folder of its days."""
        daily = self.folder / table
        return daily if daily.is_dir() else daily.with_suffix(f".{self.ending}")

    def files(self, table: str) -> str:
        source = self.source(table)
        return f"{source}/*/*.{self.ending}" if source.is_dir() else str(source)

    def as_csv(self, one_file: bool = False) -> "Graph":
        """A copy, file by file. As `one_file`, every fiftieth edge also has a memo with quotes and line breaks."""
        folder = self.folder.with_name(self.folder.name + ("-one-csv" if one_file else "-csv"))
        if not folder.exists():
            draft = folder.with_name("unfinished")
            shutil.rmtree(draft, ignore_errors=True)
            copies = {
                file.relative_to(self.folder): f"FROM read_parquet('{file}', hive_partitioning = false)"
                for file in self.folder.rglob("*.parquet")
                if not one_file or file.stem == "person"
            }
            if one_file:
                memo = "if(hash(src, dst) % 50 = 0, 'Paid, with \"thanks\".' || chr(10) || 'Ann', NULL)"
                copies[Path("knows")] = f"SELECT *, {memo} AS memo FROM '{self.files('knows')}'"
            for path, rows in copies.items():
                (draft / path).parent.mkdir(parents=True, exist_ok=True)
                duckdb.execute(f"COPY ({rows}) TO '{(draft / path).with_suffix('.csv')}'")
            draft.rename(folder)
        name = f"{self.name} as {'one CSV file' if one_file else 'CSV'}"
        return replace(self, name=name, folder=folder, ending="csv")

    @property
    def more_measures(self) -> list[str]:
        of_floats = ["sum(score)", "min(score)", "max(score)"] if self.shape.floats else []
        return of_floats + (["sum(amount)", "max(amount)"] if self.shape.money else [])

    def columns(self, dimension: str) -> list[str]:
        return (
            [f"src_{dimension}", f"dst_{dimension}"] if dimension in self.shape.of_vertices else [dimension]
        )

    def write_edges(self, path: Path, count: int, seed: int) -> None:
        random = np.random.default_rng(seed)
        ids = pq.read_table(self.folder / "person.parquet", columns=["id"])["id"].combine_chunks()

        def part(rows: int) -> pa.Table:
            ends = {end: ids.take(skewed(random, len(ids), rows, self.shape.skew)) for end in ("src", "dst")}
            strength = 1 + skewed(random, 10, rows)
            if self.shape.floats:
                ends["score"] = random.random(rows)
            if self.shape.money:
                ends["amount"] = money(1 + skewed(random, 2_000_000, rows, 4))
            return pa.table(ends | dimensions(random, self.shape.of_edges, rows) | {"strength": strength})

        with pq.ParquetWriter(
            path, part(1).schema, use_dictionary=[*self.shape.of_edges, "strength"]
        ) as writer:
            for start in range(0, count, ROW_GROUP):
                writer.write_table(part(min(ROW_GROUP, count - start)))

    def spec(self, folder: Path, materialize: str = 'budget = "all"', rest: str = "") -> Path:
        """A cube in `folder` over this graph, and over any edge files that are put into `folder/more`."""
        (folder / "more").mkdir(parents=True, exist_ok=True)
        edges = [str(self.source("knows"))]
        if self.ending == "parquet" and not self.shape.days:
            self.write_edges(folder / "more/first.parquet", 0, 0)
            edges.append("more")
        (folder / "cube.toml").write_text(f"""
[vertices.person]
source = '{self.source("person")}'
id = "id"
dimensions = {list(self.shape.of_vertices)}
measures = ["sum(income)"]

[edges.knows]
source = {edges}
from = {{ vertex = "person", column = "src" }}
to = {{ vertex = "person", column = "dst" }}
dimensions = {self.edge_dimensions}
measures = {["sum(strength)", *self.more_measures]}

[materialize]
{materialize}
{rest}""")
        return folder / "cube.toml"


@dataclass(frozen=True)
class Graphs:
    """Makes each graph once, and keeps it in `folder`."""

    folder: Path
    scale: float

    def __getitem__(self, name: str) -> Graph:
        full = SHAPES[name]
        shape = replace(full, vertices=int(full.vertices * self.scale), edges=int(full.edges * self.scale))
        graph = Graph(name, shape, self.folder.resolve() / f"{name}-{self.scale}")
        if not graph.source("knows").exists():
            graph.folder.mkdir(parents=True, exist_ok=True)
            random, count = np.random.default_rng(1), shape.vertices
            columns = dimensions(random, shape.of_vertices, count) | {
                "income": 20_000 + skewed(random, 180_000, count)
            }
            people = pa.table({"id": vertex_ids(random, shape)} | columns)
            pq.write_table(people, graph.folder / "person.parquet", ROW_GROUP)
            draft = graph.folder / "unfinished"
            for day in range(shape.days):
                file = draft / f"day={date(2025, 1, 1) + timedelta(day)}/edges.parquet"
                file.parent.mkdir(parents=True, exist_ok=True)
                graph.write_edges(file, shape.edges // shape.days, 1000 + day)
            if not shape.days:
                graph.write_edges(draft, shape.edges, 2)
            draft.rename(graph.folder / ("knows" if shape.days else "knows.parquet"))
        return graph
