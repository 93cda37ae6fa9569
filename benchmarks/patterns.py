"""Pattern queries with and without views, beside DuckDB and Ladybug on their own copies of the data."""

import time
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import median
from typing import Any

import duckdb
import ladybug

from . import forum
from .graphs import Graphs
from .product import Client, run, scratch, serving

Rows = Iterable[Iterable[Any]]
# The seconds that each query took, and a digest of its rows.
Timings = list[tuple[float, int]]


def timed(queries: list[str], answer: Callable[[str], Rows]) -> Timings:
    def once(query: str) -> tuple[float, int]:
        began = time.perf_counter()
        rows = answer(query)
        seconds = time.perf_counter() - began
        return seconds, sum(hash(tuple(round(float(value), 5) for value in row)) for row in rows)

    return [once(query) for query in queries]


def in_duckdb(data: Path, asked: list[forum.Question]) -> Timings:
    database = duckdb.connect()
    for table in (*forum.LABELS, *forum.EDGES):
        database.execute(f"""CREATE TABLE "{table}" AS FROM '{data / table}.parquet'""")
    return timed([question.sql() for question in asked], lambda query: database.execute(query).fetchall())


def in_ladybug(data: Path, asked: list[forum.Question]) -> Timings:
    with scratch() as folder, ladybug.Database(folder / "graph") as database:
        connection: Any = ladybug.Connection(database)
        for label, (_, columns) in forum.LABELS.items():
            connection.execute(
                f"CREATE NODE TABLE `{label}` (id INT64 PRIMARY KEY, {' INT32, '.join(columns)} INT32)"
            )
        for edge, (source, target) in forum.EDGES.items():
            connection.execute(f"CREATE REL TABLE {edge} (FROM `{source}` TO `{target}`)")
        for table in (*forum.LABELS, *forum.EDGES):
            connection.execute(f"COPY `{table}` FROM '{data / table}.parquet'")
        return timed(
            [question.cypher() for question in asked], lambda query: connection.execute(query).get_all()
        )


def in_graphcube(data: Path, asked: list[forum.Question], materialize: str) -> Timings:
    routes = Counter[str]()
    with scratch() as folder:
        (folder / "past").write_text(";\n".join(question.short() for question in forum.questions(1, 40)))
        (folder / "cube.toml").write_text(forum.spec(data, materialize))
        build = run("build", folder)
        with serving(folder) as (address, _):
            client = Client(address)

            def answer(query: str) -> Rows:
                _, reply = client.query(query)
                routes[reply["route"]] += 1
                return [row.values() for row in reply["rows"]]

            timings = timed([question.short() for question in asked], answer)
    print(
        f"{build.output['views']} views in {build.output['bytes'] / 2**20:.1f} MiB, built in {build.seconds:.1f} s "
        f"and {build.peak_mib} MiB; routes {dict(routes)}"
    )
    return timings


def beside_others(graphs: Graphs) -> None:
    """pattern queries on a question-and-answer graph, beside DuckDB and Ladybug"""
    data = graphs.folder.resolve() / f"forum-{graphs.scale}"
    if not (data / "done").exists():
        forum.write(data, graphs.scale)
        (data / "done").touch()
    size, asked = sum(file.stat().st_size for file in data.glob("*.parquet")), forum.questions(2, 25)
    print(f"The input takes {size / 2**20:.0f} MiB.")
    engines: dict[str, Callable[[], Timings]] = {
        "graphcube with views": lambda: in_graphcube(data, asked, f"budget = {size // 5}\nworkload = 'past'"),
        "graphcube without": lambda: in_graphcube(data, asked, "views = 0"),
        "DuckDB": lambda: in_duckdb(data, asked),
        "Ladybug": lambda: in_ladybug(data, asked),
    }
    expected = None
    for name, engine in engines.items():
        seconds, digests = zip(*engine(), strict=True)
        if digests != (expected := expected or digests):
            raise SystemExit(f"{name} gives other answers")
        print(f"{name}: {sum(seconds):.2f} s in all, median {1000 * median(seconds):.0f} ms", flush=True)
