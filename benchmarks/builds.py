"""The time and memory of builds."""

import shutil
from pathlib import Path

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


def compare(graph: Graph, memory: str | None = None) -> None:
    """Builds the whole cube both ways, and checks that the cells are the same."""
    with scratch() as folder:
        spec = graph.spec(folder)
        ours = best_build(spec, *(["--memory", memory] if memory else []))
        theirs = fastest(lambda: duck.build_cube(graph, folder, memory), RUNS)
        for view in run("status", spec).output["views"]:
            cuboid = frozenset(view["dimensions"])
            files = (view["files"], [f"{folder}/{duck.cuboid_name(cuboid)}.parquet"])
            if view["of"] == "knows" and len({repr(duck.fingerprint(graph, cuboid, f)) for f in files}) > 1:
                raise SystemExit(f"{view['name']} differs from DuckDB's")
        their_bytes = sum(file.stat().st_size for file in folder.glob("*.parquet"))
    print(
        f"{graph.name}{f' within {memory}' if memory else ''}: {ours.output['cells']:,} cells. graphcube {ours.seconds:.2f} s in "
        f"{ours.peak_mib} MiB, writing {ours.output['bytes'] / 2**20:.1f} MiB. DuckDB {theirs:.2f} s, writing "
        f"{their_bytes / 2**20:.1f} MiB: {theirs / ours.seconds:.1f}x. "
        f"Only reading: {fastest(lambda: duck.read_input(graph), RUNS):.2f} s"
    )


def beside_duckdb(graphs: Graphs) -> None:
    """the whole cube of both graphs, beside DuckDB"""
    compare(graphs["dense"])
    compare(graphs["sparse"])


def from_csv(graphs: Graphs) -> None:
    """the same from CSV"""
    compare(graphs["dense"].as_csv())


def of_a_ledger(graphs: Graphs) -> None:
    """UUIDs, money and a file a day: as Parquet, as CSV, and as one CSV file with line breaks in quotes"""
    graph = graphs["ledger"]
    for form in (graph, graph.as_csv(), graph.as_csv(one_file=True)):
        compare(form)


def past_memory(graphs: Graphs) -> None:
    """more vertices than fit --memory, beside DuckDB and at several limits"""
    graph = graphs["multitude"]
    compare(graph, "512MB")
    for memory in ("256MB", "1GB", "2GB", "16GB"):
        with scratch() as folder:
            build = best_build(graph.spec(folder), "--memory", memory)
        print(f"{graph.name} within {memory}: {build.seconds:.2f} s in {build.peak_mib} MiB")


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
