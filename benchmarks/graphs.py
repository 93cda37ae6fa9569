"""Seeded social graphs as Parquet: scattered ids, hubs, and dimensions with a few frequent values."""

from dataclasses import dataclass, replace
from pathlib import Path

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
    text_ids: bool = False
    # The higher, the more of the edges go to a few hubs.
    skew: int = 2
    # Adds a column of floats, and measures of it beside the sum of integers.
    floats: bool = False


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
}
SMALL = replace(SHAPES["dense"], vertices=1_000_000, edges=10_000_000)
SHAPES |= {
    "text": replace(SMALL, text_ids=True),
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


@dataclass(frozen=True)
class Graph:
    name: str
    shape: Shape
    folder: Path

    @property
    def dimensions(self) -> list[str]:
        return [*self.shape.of_vertices, *self.shape.of_edges]

    @property
    def more_measures(self) -> list[str]:
        return ["sum(score)", "min(score)", "max(score)"] if self.shape.floats else []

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
            return pa.table(ends | dimensions(random, self.shape.of_edges, rows) | {"strength": strength})

        with pq.ParquetWriter(
            path, part(1).schema, use_dictionary=[*self.shape.of_edges, "strength"]
        ) as writer:
            for start in range(0, count, ROW_GROUP):
                writer.write_table(part(min(ROW_GROUP, count - start)))

    def spec(self, folder: Path, materialize: str = 'budget = "all"', rest: str = "") -> Path:
        """A cube in `folder` over this graph, and over any edge files that are put into `folder/more`."""
        (folder / "more").mkdir(parents=True, exist_ok=True)
        self.write_edges(folder / "more/first.parquet", 0, 0)
        (folder / "cube.toml").write_text(f"""
[vertices.person]
source = '{self.folder / "person.parquet"}'
id = "id"
dimensions = {list(self.shape.of_vertices)}
measures = ["sum(income)"]

[edges.knows]
source = ['{self.folder / "knows.parquet"}', "more"]
from = {{ vertex = "person", column = "src" }}
to = {{ vertex = "person", column = "dst" }}
dimensions = {list(self.shape.of_edges)}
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
        if not (graph.folder / "knows.parquet").exists():
            graph.folder.mkdir(parents=True, exist_ok=True)
            random, count = np.random.default_rng(1), shape.vertices
            # An odd multiplier permutes the 64-bit integers, so the ids are scattered and distinct.
            ids = (np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0xD1342543DE82EF95)).view(np.int64)
            columns = dimensions(random, shape.of_vertices, count) | {
                "income": 20_000 + skewed(random, 180_000, count)
            }
            keys = pa.array(
                [f"user-{key:x}" for key in ids.view(np.uint64).tolist()] if shape.text_ids else ids
            )
            pq.write_table(pa.table({"id": keys} | columns), graph.folder / "person.parquet", ROW_GROUP)
            graph.write_edges(graph.folder / "unfinished", shape.edges, 2)
            (graph.folder / "unfinished").rename(graph.folder / "knows.parquet")
        return graph
