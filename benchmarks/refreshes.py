"""What one night costs, beside a full build."""

import os
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from .builds import RUNS, best_build
from .graphs import ROW_GROUP, Graph, Graphs
from .product import run, scratch

TOTALS = (
    "SELECT src_nation, dst_tier, count(*) AS n, sum(amount) AS s, max(amount) AS m FROM knows GROUP BY ALL"
)


def of_each_kind(graphs: Graphs) -> None:
    """1% more edges in dense, and four kinds of night in the ledger"""
    with_more_edges(graphs["dense"])
    with scratch() as folder:
        # Linked files cost no room, and each is removed before it is written again.
        ledger = graphs["ledger"]
        copy = shutil.copytree(ledger.folder, folder / "graph", copy_function=os.link)
        of_a_ledger(replace(ledger, folder=copy), folder)


def with_more_edges(graph: Graph) -> None:
    with scratch() as folder:
        spec, refreshes = graph.spec(folder), []
        full = best_build(spec)
        for day in range(RUNS):
            graph.write_edges(folder / f"more/{day}.parquet", graph.shape.edges // 100, 10 + day)
            refreshes.append(run("build", spec))
    if any(refresh.output["mode"] != "incremental" for refresh in refreshes):
        raise SystemExit("a refresh was not incremental")
    seconds = min(refresh.seconds for refresh in refreshes)
    print(f"dense: full {full.seconds:.2f} s, 1% more edges {seconds:.2f} s: {seconds / full.seconds:.0%}")


def write_day(graph: Graph, folder: Path, seed: int) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    graph.write_edges(folder / "edges.parquet", graph.shape.edges // graph.shape.days, seed)


def move_people(graph: Graph, turn: int) -> None:
    """One in a thousand gets another nation."""
    file = graph.source("person")
    people = pq.read_table(file)
    nations = people["nation"].to_pylist()
    nations[turn::1000] = ["nation 7"] * len(nations[turn::1000])
    file.unlink()
    column = people.column_names.index("nation")
    pq.write_table(people.set_column(column, "nation", pa.array(nations)), file, ROW_GROUP)


def of_a_ledger(graph: Graph, folder: Path) -> None:
    spec, days = graph.spec(folder), sorted(graph.source("knows").iterdir())
    full = best_build(spec)
    print(f"ledger: full {full.seconds:.2f} s, writing {full.output['bytes_written'] / 2**20:.0f} MiB")
    nights: dict[str, Callable[[int], None]] = {
        "a new day": lambda turn: write_day(graph, days[0].with_name(f"day=2030-01-0{turn + 1}"), turn),
        "an old day written again": lambda turn: write_day(graph, days[-2 - 7 * turn], turn),
        "the oldest day removed": lambda turn: shutil.rmtree(days[turn]),
        "one vertex in a thousand changed": lambda turn: move_people(graph, turn),
    }
    for name, change in nights.items():
        runs = []
        for turn in range(RUNS):
            change(turn)
            runs.append(run("build", spec))
        query = ("query", spec, f"{TOTALS} ORDER BY ALL")
        if run(*query).output != run(*query, "--no-views").output:
            raise SystemExit(f"after {name}, the views differ from the base tables")
        best = min(runs, key=lambda night: night.seconds)
        written = best.output["bytes_written"] / full.output["bytes_written"]
        print(
            f"  {name}: {best.seconds:.2f} s, {best.seconds / full.seconds:.0%} of the time, {written:.0%} of the bytes"
        )
