"""A seeded question-and-answer site, where a few users, posts and tags get most of everything."""

from dataclasses import dataclass
from pathlib import Path
from random import Random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .graphs import ROW_GROUP, skewed

# The vertices of each label, and the number of values of each of its columns.
LABELS = {
    "Member": (1_000_000, {"age": 60, "joined": 12, "country": 80, "visits": 500}),
    "Post": (2_000_000, {"kind": 3, "year": 12, "score": 200}),
    "Tag": (2_000, {"topic": 25}),
    "Badge": (3_000_000, {"name": 90, "class": 3, "year": 12}),
    "Comment": (4_000_000, {"score": 30}),
    "Vote": (8_000_000, {"kind": 6}),
}
# An edge type has as many edges as its first label has vertices. Only a post's tags are not one for each.
EDGES = {
    "asked_by": ("Post", "Member"),
    "tagged": ("Post", "Tag"),
    "awarded_to": ("Badge", "Member"),
    "written_by": ("Comment", "Member"),
    "about": ("Comment", "Post"),
    "cast_on": ("Vote", "Post"),
}
STRUCTURES = (
    ("asked_by", "tagged"),
    ("awarded_to", "asked_by"),
    ("awarded_to", "asked_by", "tagged"),
    ("asked_by", "cast_on"),
    ("written_by", "about"),
    ("about", "tagged"),
    ("awarded_to", "written_by"),
)
Column = tuple[str, str]


@dataclass(frozen=True)
class Question:
    edges: tuple[str, ...]
    keys: tuple[Column, ...]
    averages: tuple[Column, ...]
    slices: tuple[tuple[Column, int], ...]

    def short(self) -> str:
        items = [f"{label}.{column}" for label, column in self.keys]
        items += [f"AVG({label}.{column})" for label, column in self.averages]
        items += [f"{label}.{column}={value}" for (label, column), value in self.slices]
        return f"{', '.join('-'.join(EDGES[edge]) for edge in self.edges)}: {', '.join(items)}"

    def results(self) -> str:
        items = [f"_{label}.{column}" for label, column in self.keys]
        return ", ".join(
            [*items, *(f"avg(_{label}.{column})" for label, column in self.averages), "count(*)"]
        )

    def tests(self) -> list[str]:
        return [f"_{label}.{column} = {value}" for (label, column), value in self.slices]

    def sql(self) -> str:
        labels = dict.fromkeys(label for edge in self.edges for label in EDGES[edge])
        tables = [*self.edges, *(f'"{label}" _{label}' for label in labels)]
        joins = [
            f"{edge}.{end} = _{label}.id"
            for edge in self.edges
            for end, label in zip(("src", "dst"), EDGES[edge], strict=True)
        ]
        tests = " AND ".join(joins + self.tests())
        return f"SELECT {self.results()} FROM {', '.join(tables)} WHERE {tests} GROUP BY ALL"

    def cypher(self) -> str:
        paths = ("(_{0}:`{0}`)-[:{2}]->(_{1}:`{1}`)".format(*EDGES[edge], edge) for edge in self.edges)
        return (
            f"MATCH {', '.join(paths)} WHERE {' AND '.join(self.tests()) or 'true'} RETURN {self.results()}"
        )


def questions(seed: int, count: int) -> list[Question]:
    """Each groups by one or two columns. Half take an average, and half are sliced."""
    random, asked = Random(seed), []
    for _ in range(count):
        edges = random.choice(STRUCTURES)
        labels = dict.fromkeys(label for edge in edges for label in EDGES[edge])
        columns = random.sample([(label, column) for label in labels for column in LABELS[label][1]], 4)
        keys, averages = columns[: random.randint(1, 2)], columns[2 : random.randint(2, 3)]
        slices = [(columns[3], random.randrange(3))][: random.randint(0, 1)]
        asked.append(Question(edges, tuple(keys), tuple(averages), tuple(slices)))
    return asked


def write(folder: Path, scale: float) -> None:
    """A Parquet file for each label and edge type."""
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(1)
    counts = {label: max(int(count * scale), 100) for label, (count, _) in LABELS.items()}
    for label, (_, columns) in LABELS.items():
        values = {name: skewed(random, size, counts[label]) for name, size in columns.items()}
        pq.write_table(
            pa.table({"id": np.arange(counts[label])} | values), folder / f"{label}.parquet", ROW_GROUP
        )
    # One order of popularity per label, so that whoever posts the most also has the most badges.
    ranks = {label: random.permutation(count) for label, count in counts.items()}
    for edge, (source, target) in EDGES.items():
        count = counts[source]
        sources = np.sort(random.integers(0, count, count)) if edge == "tagged" else np.arange(count)
        targets = ranks[target][skewed(random, counts[target], count)]
        pq.write_table(pa.table({"src": sources, "dst": targets}), folder / f"{edge}.parquet", ROW_GROUP)


def spec(data: Path, materialize: str) -> str:
    tables = [f"[vertices.{label}]\nsource = '{data / label}.parquet'\nid = 'id'\n" for label in LABELS]
    tables += [
        f"[edges.{edge}]\nsource = '{data / edge}.parquet'\n"
        f"from = {{ vertex = '{source}', column = 'src' }}\nto = {{ vertex = '{target}', column = 'dst' }}\n"
        for edge, (source, target) in EDGES.items()
    ]
    return "".join(tables) + f"[materialize]\n{materialize}\n"
