"""Graph functions beside igraph. Both start from the same Parquet files."""

from pathlib import Path
from typing import Any

import igraph
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .builds import best_build
from .graphs import Graphs, skewed
from .product import fastest, run, scratch

# Each function with its vertices, of which each has ten edges, and igraph's call.
FUNCTIONS: dict[str, tuple[int, Any]] = {
    "degree": (1_000_000, igraph.Graph.degree),
    "pagerank": (1_000_000, igraph.Graph.pagerank),
    "component": (1_000_000, lambda graph: graph.connected_components().membership),
    "clustering": (1_000_000, lambda graph: graph.transitivity_local_undirected(mode="zero")),
    "closeness": (10_000, igraph.Graph.closeness),
    "betweenness": (10_000, igraph.Graph.betweenness),
}


def write(folder: Path, vertices: int, function: str) -> Path:
    random = np.random.default_rng(3)
    names = random.permutation(vertices)
    a, b = (names[skewed(random, vertices, 10 * vertices)] for _ in range(2))
    pairs = np.unique(np.minimum(a, b)[a != b] * vertices + np.maximum(a, b)[a != b])
    a, b = np.divmod(random.permutation(pairs), vertices)
    pq.write_table(pa.table({"id": np.arange(vertices)}), folder / "v.parquet", 125_000)
    pq.write_table(pa.table({"a": a, "b": b}), folder / "e.parquet", 125_000, use_dictionary=False)
    (folder / "cube.toml").write_text(f"""
vertices.v = {{ source = "v.parquet", id = "id", derive = {{ value = "{function}(e)" }} }}
[edges.e]
source = "e.parquet"
from = {{ vertex = "v", column = "a" }}
to = {{ vertex = "v", column = "b" }}
directed = false""")
    return folder / "cube.toml"


def compare(graphs: Graphs, function: str) -> None:
    vertices, call = int(FUNCTIONS[function][0] * graphs.scale), FUNCTIONS[function][1]
    with scratch() as folder:
        spec, kept = write(folder, vertices, function), dict[str, Any]()
        ours = best_build(spec)

        def load() -> None:
            edges = pq.read_table(folder / "e.parquet")
            kept["graph"] = igraph.Graph(vertices, np.column_stack([edges["a"], edges["b"]]))

        loading, computing = fastest(load), fastest(lambda: kept.update(values=call(kept["graph"])))
        rows: Any = run("query", spec, "SELECT value FROM v ORDER BY id").output
    found, expected = np.array([row["value"] for row in rows], float), np.array(kept["values"], float)
    if function == "component":
        found, expected = (np.sort(np.unique(values, return_counts=True)[1]) for values in (found, expected))
    # The two scale closeness and betweenness differently.
    if not np.allclose(found / found.sum(), expected / expected.sum(), rtol=1e-5, atol=1e-12):
        raise SystemExit(f"{function} differs from igraph's")
    print(
        f"{function} of {vertices:,} vertices: the whole build {ours.seconds:.2f} s in {ours.peak_mib} MiB. "
        f"igraph loads in {loading:.2f} s and computes in {computing:.2f} s"
    )


def beside_igraph(graphs: Graphs) -> None:
    """graph functions, beside igraph"""
    for function in FUNCTIONS:
        compare(graphs, function)
