"""Builds on one and two executors of one core each, with the store on the local disk."""

import time
from contextlib import ExitStack

from .builds import best_build
from .graphs import Graph, Graphs
from .product import free_address, memory_mib, scratch, started


def scaling(graphs: Graphs) -> None:
    """one executor, two executors, and two local threads"""
    compare(graphs["dense"])
    compare(graphs["sparse"])


def on_other_graphs(graphs: Graphs) -> None:
    """the same for the ledger, its one CSV file, and the multitude"""
    for graph in (graphs["ledger"], graphs["ledger"].as_csv(one_file=True), graphs["multitude"]):
        compare(graph, "512MB")


def compare(graph: Graph, memory: str = "160MB") -> None:
    with scratch() as folder, ExitStack() as processes:
        spec, address, builds, executors = graph.spec(folder), free_address(), [], []
        local = best_build(spec, "--threads", 2)
        processes.enter_context(started("scheduler", "--bind", address, "--state", folder / "jobs"))
        for core in range(2):
            executors.append(
                processes.enter_context(
                    started("executor", "--scheduler", address, "--threads", 1, core=core)
                )
            )
            time.sleep(2)
            builds.append(best_build(spec, "--cluster", address))
        blocks = best_build(spec, "--cluster", address, "--memory", memory)
        peak = max(memory_mib(executor, "VmHWM") for executor in executors)
    one, two = builds
    print(
        f"{graph.name}: local {local.seconds:.2f} s, one executor {one.seconds:.2f} s, two {two.seconds:.2f} s "
        f"({one.seconds / two.seconds:.2f}x one's speed, {two.seconds / local.seconds:.2f}x local's time), "
        f"at most {peak} MiB each"
    )
    for name, build in (("whole vertex table", two), (f"under --memory {memory}", blocks)):
        shuffled, staged = (
            build.output[f"bytes_{kind}"] / graph.shape.edges for kind in ("shuffled", "staged")
        )
        print(f"  {name}: {build.seconds:.2f} s; per edge {shuffled:.2f} bytes shuffled, {staged:.2f} staged")
