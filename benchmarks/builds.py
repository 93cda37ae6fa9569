"""The time and memory of builds."""

import shutil
from pathlib import Path

import duckdb

from . import duck
from .graphs import Graph, Graphs
from .product import Run, fastest, run, scratch

RUNS = 3


def best_build(spec: Path, *flags: object) -> Run:
    """The fastest of a few builds into an empty store, with the highest peak of them all."""
    runs = []
    for _ in range(RUNS):
        shutil.rmtree(spec.parent / ".graphcube", ignore_errors=True)
        runs.append(run("build", spec, *flags))
    best = min(runs, key=lambda build: build.seconds)
    return Run(best.seconds, max(build.peak_mib for build in runs), best.output)


def compare(graph: Graph, ending: str = "parquet") -> None:
    """Builds the whole cube both ways, and checks that the cells are the same."""
    with scratch() as folder:
        spec = graph.spec(folder)
        spec.write_text(spec.read_text().replace(".parquet'", f".{ending}'").replace(', "more"', ""))
        ours, theirs = best_build(spec), fastest(lambda: duck.build_cube(graph, folder, ending), RUNS)
        for view in run("status", spec).output["views"]:
            cuboid = frozenset(view["dimensions"])
            files = (view["files"], [f"{folder}/{duck.cuboid_name(cuboid)}.parquet"])
            if view["of"] == "knows" and len({repr(duck.fingerprint(graph, cuboid, f)) for f in files}) > 1:
                raise SystemExit(f"{view['name']} differs from DuckDB's")
        their_bytes = sum(file.stat().st_size for file in folder.glob("*.parquet"))
    print(
        f"{graph.name} from {ending}: {ours.output['cells']:,} cells. graphcube {ours.seconds:.2f} s in "
        f"{ours.peak_mib} MiB, writing {ours.output['bytes'] / 2**20:.1f} MiB. DuckDB {theirs:.2f} s, writing "
        f"{their_bytes / 2**20:.1f} MiB: {theirs / ours.seconds:.1f}x. "
        f"Only reading the Parquet: {fastest(lambda: duck.read_input(graph), RUNS):.2f} s"
    )


def beside_duckdb(graphs: Graphs) -> None:
    """the whole cube of both graphs, beside DuckDB"""
    compare(graphs["dense"])
    compare(graphs["sparse"])


def from_csv(graphs: Graphs) -> None:
    """the same from CSV"""
    graph = graphs["dense"]
    for table in (graph.folder / name for name in ("person", "knows")):
        if not table.with_suffix(".csv").exists():
            duckdb.execute(f"COPY (FROM '{table}.parquet') TO '{table}.csv'")
    compare(graph, "csv")


def of_specs(specs: list[Path]) -> None:
    """Builds a copy of each spec's folder."""
    for spec in specs:
        with scratch() as folder:
            build = best_build(shutil.copytree(spec.parent, folder / "copy") / spec.name)
        counts = ", ".join(f"{build.output[key]:,} {key}" for key in ("vertices", "edges", "views", "cells"))
        print(f"{spec.parent.name}: {counts}, {build.seconds:.2f} s in {build.peak_mib} MiB")


def within_memory(graphs: Graphs) -> None:
    """builds under --memory"""
    for name, memory in (("sparse", "512MB"), ("sparse", "256MB"), ("dense", "512MB"), ("dense", "256MB")):
        with scratch() as folder:
            build = best_build(graphs[name].spec(folder), "--memory", memory)
        print(f"{name} with --memory {memory}: {build.seconds:.2f} s in {build.peak_mib} MiB")


def incremental(graphs: Graphs) -> None:
    """adding 1% more edges, beside a full build"""
    graph = graphs["dense"]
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
