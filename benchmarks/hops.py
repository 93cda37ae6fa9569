"""Trees, cycles and negated edges with no views, beside DuckDB and Ladybug on their own copies of the data."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import ladybug
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .graphs import ROW_GROUP, Graphs, skewed
from .product import fastest, run, scratch

PEOPLE, FOLLOWS, NEARBY = 200_000, 2_000_000, 300
# Each edge is in a `MATCH` of its own, since engines differ on whether one `MATCH` may use an edge twice.
PATH = "MATCH (a:person)-[:follows]->(b:person) MATCH (b)-[:follows]->(c:person)"
JOIN = "FROM follows x JOIN follows y ON x.dst = y.src"
# Each in Cypher and in SQL. The result is one number.
QUERIES = {
    "Three hops": (
        f"{PATH} MATCH (c)-[:follows]->(d:person) RETURN count(*)",
        f"SELECT count(*) {JOIN} JOIN follows z ON y.dst = z.src",
    ),
    "Two hops, summing a column": (
        f"{PATH} WHERE a.city < 10 RETURN sum(c.city)",
        f"SELECT sum(c.city) {JOIN} JOIN person a ON a.id = x.src JOIN person c ON c.id = y.dst WHERE a.city < 10",
    ),
    "Triangles": (
        f"{PATH} MATCH (a)-[:follows]->(c) RETURN count(*)",
        f"SELECT count(*) {JOIN} JOIN follows z ON z.src = x.src AND z.dst = y.dst",
    ),
    "Open triangles": (
        f"{PATH} WHERE NOT (a)-[:follows]->(c) RETURN count(*)",
        f"SELECT count(*) {JOIN} ANTI JOIN follows z ON z.src = x.src AND z.dst = y.dst",
    ),
    "Two hops from one id": (
        f"{PATH} WHERE a.id = 1000 RETURN count(*)",
        f"SELECT count(*) {JOIN} WHERE x.src = 1000",
    ),
}


def write(folder: Path, scale: float) -> None:
    """Half of the edges go to someone nearby, which closes triangles, and half to someone popular."""
    random, people, count = np.random.default_rng(1), int(PEOPLE * scale), int(FOLLOWS * scale)
    sources = random.integers(0, people, count)
    near, popular = (sources + 1 + skewed(random, NEARBY, count)) % people, skewed(random, people, count, 3)
    pairs = np.unique(np.stack([sources, np.where(random.random(count) < 0.5, near, popular)], 1), axis=0)
    pairs = random.permutation(pairs)
    cities = skewed(random, 100, people).astype(np.int64)
    pq.write_table(pa.table({"id": np.arange(people), "city": cities}), folder / "person.parquet", ROW_GROUP)
    pq.write_table(pa.table({"src": pairs[:, 0], "dst": pairs[:, 1]}), folder / "follows.parquet", ROW_GROUP)
    (folder / "cube.toml").write_text(
        "[vertices.person]\nsource = 'person.parquet'\nid = 'id'\n[edges.follows]\nsource = 'follows.parquet'\n"
        "from = { vertex = 'person', column = 'src' }\nto = { vertex = 'person', column = 'dst' }\n"
        "[materialize]\nviews = 0\nlinks = true\n"
    )


def answer_of(folder: Path, query: str) -> int:
    """From a process of its own."""
    rows: Any = run("query", folder, f"{query} AS n").output
    return int(rows[0]["n"])


def timed(answer: Callable[[str], Any], query: str) -> tuple[float, int]:
    """The better of two times, and the answer."""
    answers: list[Any] = []
    return fastest(lambda: answers.append(answer(query)), 2), int(answers[0])


def beside_others(graphs: Graphs) -> None:
    """paths, triangles and negated edges with no views, beside DuckDB and Ladybug"""
    with scratch() as folder, ladybug.Database(folder / "graph") as database:
        write(folder, graphs.scale)
        print(f"The build, with links: {run('build', folder).seconds:.2f} s")
        duck = duckdb.connect()
        bug: Any = ladybug.Connection(database)
        bug.execute("CREATE NODE TABLE person (id INT64 PRIMARY KEY, city INT64)")
        bug.execute("CREATE REL TABLE follows (FROM person TO person)")
        for table in ("person", "follows"):
            duck.execute(f"CREATE TABLE {table} AS FROM '{folder / table}.parquet'")
            bug.execute(f"COPY {table} FROM '{folder / table}.parquet'")
        for name, (cypher, sql) in QUERIES.items():
            results = {
                "graphcube": timed(partial(answer_of, folder), cypher),
                "DuckDB": timed(lambda query: duck.execute(query).fetchall()[0][0], sql),
                "Ladybug": timed(lambda query: bug.execute(query).get_all()[0][0], cypher),
            }
            if len({answer for _, answer in results.values()}) > 1:
                raise SystemExit(f"{name}: the answers differ: {results}")
            times = ", ".join(f"{engine} {1000 * seconds:.0f} ms" for engine, (seconds, _) in results.items())
            print(f"{name}: {times}", flush=True)
