"""Builds of graphs that differ from the usual two in shape or in size."""

from dataclasses import replace
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from .builds import best_build, compare
from .graphs import Graphs
from .product import scratch

PLOT = Path(__file__).parent.parent / "docs/scaling.svg"
BUDGET = 'budget = "50MB"'


def beside_duckdb(graphs: Graphs) -> None:
    """text ids, hubs, floats with min and max, and twelve dimensions under a budget"""
    for name in ("text", "hubs", "floats"):
        compare(graphs[name])
    with scratch() as folder:
        build = best_build(graphs["twelve"].spec(folder, BUDGET))
    print(
        f"twelve within {BUDGET}: {build.output['views']} views, {build.seconds:.2f} s in {build.peak_mib} MiB"
    )


def by_size(graphs: Graphs) -> None:
    """a tenth of the usual size, and ten times it"""
    figure = Figure(figsize=(6.4, 3), layout="constrained")
    time, memory = figure.subplots(1, 2)
    for name, materialize in (("dense", 'budget = "all"'), ("sparse", BUDGET)):
        points = []
        for scale in (0.1, 1.0, 10.0):
            graph = replace(graphs, scale=graphs.scale * scale)[name]
            with scratch() as folder:
                build = best_build(graph.spec(folder, materialize))
            points.append((graph.shape.edges, build.seconds, build.peak_mib))
            print(
                f"{name} x{scale:g}: {build.output['cells']:,} cells, {build.seconds:.2f} s in {build.peak_mib} MiB"
            )
        edges, seconds, peaks = zip(*points, strict=True)
        time.loglog(edges, seconds, marker="o", label=name)
        memory.loglog(edges, peaks, marker="o")
    time.set(xlabel="edges", ylabel="seconds")
    memory.set(xlabel="edges", ylabel="peak MiB")
    time.legend()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "graphcube"}):
        figure.savefig(PLOT, metadata={"Date": None, "Creator": None})
