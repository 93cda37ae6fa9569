"""The same work in DuckDB, as fast as we know how to make it."""

from itertools import combinations
from pathlib import Path

import duckdb

from .graphs import Graph


def connect(graph: Graph, people: str = "person", memory: str | None = None) -> duckdb.DuckDBPyConnection:
    """With `person` and the flat `knows` as views of the files."""
    database = duckdb.connect(config={"preserve_insertion_order": False})
    if memory:
        database.execute(f"SET memory_limit = '{memory}'; SET temp_directory = '{graph.folder}/spilled'")
    kind = "VIEW" if graph.ending == "parquet" else "TABLE"
    database.execute(f"CREATE {kind} person AS FROM '{graph.files('person')}'")
    if people != "person":
        for name in graph.shape.of_vertices:
            database.execute(f"CREATE TYPE {name}_values AS ENUM (SELECT DISTINCT {name} FROM person)")
        enums = ", ".join(f"CAST({name} AS {name}_values) AS {name}" for name in graph.shape.of_vertices)
        database.execute(f"CREATE TABLE {people} AS SELECT * REPLACE ({enums}) FROM person")
    ends = ", ".join(
        f"{end}_end.{d} AS {end}_{d}" for end in ("src", "dst") for d in (*graph.shape.of_vertices, "income")
    )
    joins = " ".join(f"JOIN {people} {end}_end ON e.{end} = {end}_end.id" for end in ("src", "dst"))
    database.execute(f"CREATE VIEW knows AS SELECT e.*, {ends} FROM '{graph.files('knows')}' e {joins}")
    return database


def cuboid_name(cuboid: frozenset[str]) -> str:
    return "by_" + "_".join(sorted(cuboid))


def build_cube(graph: Graph, folder: Path, memory: str | None = None) -> None:
    """Vertex dimensions as enums, and each cuboid from its smallest parent."""
    database, sizes = connect(graph, "coded", memory), dict[frozenset[str], int]()
    own = ", ".join(graph.shape.of_vertices)
    database.execute(
        f"COPY (SELECT {own}, count(*), sum(income) FROM coded GROUP BY CUBE ({own})) TO '{folder}/v.parquet'"
    )
    for level in reversed(range(len(graph.dimensions) + 1)):
        for cuboid in map(frozenset, combinations(graph.dimensions, level)):
            parents = sorted((size, cuboid_name(other)) for other, size in sizes.items() if cuboid < other)
            source, count, total = (
                (parents[0][1], "sum(count)", "sum_strength")
                if parents
                else ("knows", "count(*)", "strength")
            )
            keys = "".join(
                f"{column}, " for dimension in sorted(cuboid) for column in graph.columns(dimension)
            )
            name, states = (
                cuboid_name(cuboid),
                f"{count}::BIGINT AS count, sum({total})::BIGINT AS sum_strength",
            )
            for function, column in (measure.rstrip(")").split("(") for measure in graph.more_measures):
                state = f"{function}_{column}"
                states += f", {function}({state if parents else column}) AS {state}"
            database.execute(f"CREATE TABLE {name} AS SELECT {keys} {states} FROM {source} GROUP BY ALL")
            sizes[cuboid] = database.execute(f"COPY {name} TO '{folder}/{name}.parquet'").fetchall()[0][0]


def fingerprint(graph: Graph, cuboid: frozenset[str], files: list[str]) -> object:
    columns = [
        *(column for dimension in sorted(cuboid) for column in graph.columns(dimension)),
        "count",
        "sum_strength",
    ]
    # Sums of floats depend on their order, and CSV gives money as floats.
    columns += ["min_score", "max_score"] if graph.shape.floats else []
    columns += [f"round(100 * {state}_amount)::BIGINT" for state in ("sum", "max") if graph.shape.money]
    digest = f"hash({', '.join(f'{column}::VARCHAR' for column in columns)})"
    return duckdb.execute(f"SELECT count(*), sum({digest}) FROM read_parquet(?)", [files]).fetchall()


def read_input(graph: Graph) -> None:
    """Decodes every column. Anything cheaper than a hash would be answered from the file's statistics."""
    for table in ("person", "knows"):
        duckdb.execute(f"SELECT bit_xor(hash(COLUMNS(*))) FROM '{graph.files(table)}'").fetchall()
