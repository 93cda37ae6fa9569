"""The time and memory of builds."""

import shutil
import time
from pathlib import Path

from . import duck
from .graphs import Graphs
from .product import Run, run, scratch

RUNS = 3


def best_build(spec: Path, *flags: object) -> Run:
    """The fastest of a few builds into an empty store, with the highest peak of them all."""
    runs = []
    for _ in range(RUNS):
        shutil.rmtree(spec.parent / ".graphcube", ignore_errors=True)
        runs.append(run("build", spec, *flags))
    fastest = min(runs, key=lambda build: build.seconds)
    return Run(fastest.seconds, max(build.peak_mib for build in runs), fastest.output)


def beside_duckdb(graphs: Graphs) -> None:
    """the whole cube of both graphs, beside DuckDB"""
    for graph in (graphs["dense"], graphs["sparse"]):
        with scratch() as folder:
            spec, theirs = graph.spec(folder), []
            ours = best_build(spec)
            for _ in range(RUNS):
                began = time.perf_counter()
                duck.build_cube(graph, folder)
                theirs.append(time.perf_counter() - began)
            for view in run("status", spec).output["views"]:
                cuboid = frozenset(view["dimensions"])
                files = (view["files"], [f"{folder}/{duck.cuboid_name(cuboid)}.parquet"])
                if (
                    view["of"] == "knows"
                    and len({repr(duck.fingerprint(graph, cuboid, f)) for f in files}) > 1
                ):
                    raise SystemExit(f"{view['name']} differs from DuckDB's")
        print(
            f"{graph.name}: {ours.output['cells']:,} cells, {ours.output['bytes'] / 2**20:.0f} MiB. "
            f"graphcube {ours.seconds:.2f} s in {ours.peak_mib} MiB, DuckDB {min(theirs):.2f} s: "
            f"{min(theirs) / ours.seconds:.1f}x"
        )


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
