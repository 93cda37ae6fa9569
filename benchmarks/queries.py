"""Query time, beside DuckDB on the same Parquet."""

import time
from pathlib import Path
from random import Random
from statistics import mean, median

import duckdb
from matplotlib import rc_context
from matplotlib.figure import Figure

from . import duck
from .graphs import Graph, Graphs
from .product import Client, Json, run, scratch, serving

SHARES = (0, 0.0001, 0.001, 0.01, 0.03, 0.1, 0.3, 1)
PLOT = Path(__file__).parent.parent / "docs/budget.svg"
BY_HAND = "person b JOIN knows e ON b.id = e.dst JOIN person a ON a.id = e.src"
UNCOVERED = {
    "one end": "SELECT src_nation, count(*), sum(strength) FROM knows GROUP BY 1",
    "both ends": "SELECT src_nation, dst_nation, kind, count(*), sum(strength) FROM knows GROUP BY 1, 2, 3",
    "filtered": "SELECT dst_profession, avg(src_income) FROM knows WHERE src_age = 'age 1' AND year > 2020 GROUP BY 1",
    "joined by hand": f"SELECT a.gender, b.age, max(strength) FROM {BY_HAND} WHERE a.income > b.income GROUP BY 1, 2",
    "distinct": "SELECT src_gender, count(DISTINCT dst) FROM knows GROUP BY 1",
    "no end": "SELECT year, kind, count(*) FROM knows WHERE strength > 3 GROUP BY 1, 2",
}


def random_queries(graph: Graph, count: int) -> list[str]:
    """One to three dimensions, of vertices at either end or both. A third of them are also sliced."""
    random, queries = Random(1), []
    for _ in range(count):
        chosen = [
            graph.columns(dimension) for dimension in random.sample(graph.dimensions, random.randint(1, 3))
        ]
        keys = [column for ends in chosen for column in random.choice([ends, ends[:1], ends[-1:]])]
        name = keys[0].split("_")[-1]
        value = 2017 if name == "year" else f"'{name} 1'"
        where = f"WHERE {keys[0]} = {value}" if random.random() < 1 / 3 else ""
        queries.append(f"SELECT {', '.join(keys)}, count(*), sum(strength) FROM knows {where} GROUP BY ALL")
    return queries


def in_duckdb(database: duckdb.DuckDBPyConnection, query: str) -> tuple[float, object]:
    began = time.perf_counter()
    table = database.sql(query).to_arrow_table()
    return time.perf_counter() - began, digest(table.to_pylist())


def digest(rows: list[Json]) -> int:
    plain = (
        tuple(value if isinstance(value, str) else round(float(value), 4) for value in row.values())
        for row in rows
    )
    return sum(map(hash, plain))


def checked(client: Client, query: str, expected: object) -> tuple[float, bool]:
    seconds, answer = client.query(query)
    if digest(answer["rows"]) != expected:
        raise SystemExit(f"the answer differs from DuckDB's: {query}")
    return seconds, answer["route"] == "cuboid"


def by_budget(graphs: Graphs) -> None:
    """query time against the budget, plotted in docs/budget.svg"""
    graph = graphs["sparse"]
    queries, database, points = random_queries(graph, 60), duck.connect(graph), []
    theirs = [in_duckdb(database, query) for query in queries]
    reference = 1000 * median(seconds for seconds, _ in theirs)
    with scratch() as folder:
        whole = run("build", graph.spec(folder)).output["bytes"]
    print(f"The whole cube takes {whole / 2**20:.0f} MiB. DuckDB's median is {reference:.0f} ms.")
    for share in SHARES:
        with scratch() as folder:
            spec = graph.spec(folder, 'budget = "all"' if share == 1 else f"budget = {int(whole * share)}")
            build = run("build", spec)
            with serving(spec) as (address, _):
                client = Client(address)
                ours = [
                    checked(client, query, rows) for query, (_, rows) in zip(queries, theirs, strict=True)
                ]
        times = [1000 * seconds for seconds, _ in ours]
        points.append((share, median(times), mean(times)))
        print(
            f"{share:7.2%}: {build.output['views']:2} views in {build.seconds:.1f} s, "
            f"{mean(routed for _, routed in ours):4.0%} routed, median {median(times):.1f} ms "
            f"(1/{reference / median(times):.0f} of DuckDB's), mean {mean(times):.1f} ms"
        )
    if graphs.scale == 1:
        plot(points, reference)


def plot(points: list[tuple[float, float, float]], reference: float) -> None:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    shares, medians, means = zip(*points, strict=True)
    axes.axhline(reference, color="gray", linestyle="--", label="DuckDB on the base tables, median")
    axes.plot(shares, means, marker="s", label="graphcube, mean")
    axes.plot(shares, medians, marker="o", label="graphcube, median")
    axes.set_xscale("symlog", linthresh=SHARES[1])
    axes.set_xticks(shares, [f"{100 * share:g}%" for share in shares])
    axes.set(yscale="log", xlabel="budget, as a share of the whole cube's bytes", ylabel="milliseconds")
    axes.legend(loc="lower left")
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "graphcube"}):
        figure.savefig(PLOT, metadata={"Date": None, "Creator": None})


def on_base_tables(graphs: Graphs) -> None:
    """queries that no view covers"""
    graph = graphs["sparse"]
    database = duck.connect(graph)
    with scratch() as folder, serving(graph.spec(folder, "views = 0")) as (address, _):
        client = Client(address)
        for name, query in UNCOVERED.items():
            # DuckDB is given no join that the query does not need.
            stored = f"'{graph.folder}/knows.parquet'"
            one_end = f"(SELECT e.*, nation AS src_nation, gender AS src_gender FROM {stored} e JOIN person ON src = id)"
            source = {"one end": one_end, "distinct": one_end, "no end": stored, "joined by hand": stored}
            runs = [in_duckdb(database, query.replace("knows", source.get(name, "knows"))) for _ in range(5)]
            ours, theirs = (
                min(checked(client, query, runs[0][1])[0] for _ in runs),
                min(seconds for seconds, _ in runs),
            )
            print(
                f"{name}: graphcube {1000 * ours:.0f} ms, DuckDB {1000 * theirs:.0f} ms: {theirs / ours:.1f}x"
            )
