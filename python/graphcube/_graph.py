"""An aggregate graph, as tables, for NetworkX and as a picture."""

import json
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

from . import _arguments as arguments
from . import _native
from ._rows import Rows

if TYPE_CHECKING:
    import networkx


def _attributes(columns: list[tuple[str, list[Any]]], **ours: object) -> Iterator[dict[str, Any]]:
    """A dict for each row. Where a name is taken, the later one gets a `_`, so a dimension keeps its own."""
    ours = {name: value for name, value in ours.items() if value is not None}
    names: list[str] = []
    for name in [*(name for name, _ in columns), *ours]:
        while name in names:
            name += "_"
        names.append(name)
    for row in zip(*(values for _, values in columns), strict=True):
        yield dict(zip(names, [*row, *ours.values()], strict=True))


class Graph:
    """Groups of vertices, and the edges between them. A notebook shows it as a picture."""

    version: int
    """The version of the cube that was read."""
    directed: bool
    """A graph with edges of both kinds is directed."""
    routes: list[dict[str, Any]]
    """For each label and edge type, its name as `of`, and what `Cube.explain` would give."""
    metrics: dict[str, float | None]
    """Of the whole graph, if `metrics` or `significance` asked for them. One that is not defined is None."""
    suggestions: list[dict[str, Any]]
    """The further groupings that `suggest` asked for, best first."""

    def __init__(self, native: _native.Graph) -> None:
        about = json.loads(native.about())
        self._native, self.version, self.directed = native, about["version"], about["directed"]
        self.routes = [{"of": table, **how} for table, how in about["explanations"]]
        self.metrics, self.suggestions = dict(about["metrics"]), about["suggestions"]

    @cached_property
    def _tables(self) -> tuple[_native.Rows, _native.Rows]:
        return self._native.tables()

    @property
    def nodes(self) -> Rows:
        """A row for each group: `id`, `label`, in a crossboid `side`, and then its dimensions and measures."""
        return Rows(self._tables[0])

    @property
    def edges(self) -> Rows:
        """A row for each edge: `source`, `target`, `type`, its ends' dimensions as `src_…` and `dst_…`, and its own
        dimensions and measures.
        """
        return Rows(self._tables[1])

    def to_networkx(self) -> "networkx.MultiGraph[int]":
        """A MultiDiGraph, or a MultiGraph if all edges are undirected. Its nodes are the groups' ids.

        Dimensions and measures are attributes, beside a node's `label` and `side` and an edge's `type`. In a directed
        graph, an undirected edge is there once, with `directed=False`.
        """
        nx = arguments.library("networkx", "to_networkx()")
        graph = (nx.MultiDiGraph if self.directed else nx.MultiGraph)(version=self.version, **self.metrics)
        for label, side, first, columns in self._native.labels():
            graph.add_nodes_from(enumerate(_attributes(columns, label=label, side=side), first))
        for name, directed, ends, columns in self._native.types():
            rows = _attributes(columns, type=name, directed=None if directed == self.directed else directed)
            graph.add_edges_from(
                (source, target, row) for (source, target), row in zip(ends, rows, strict=True)
            )
        return graph

    def to_dict(self) -> dict[str, Any]:
        """The node-link JSON that `graphcube graph --format json` prints, as D3 reads it."""
        return dict(json.loads(self._native.json()))

    def to_svg(self) -> str:
        """A picture of the largest groups and edges."""
        return self._native.svg()

    def pivot(self, measure: str = "count") -> list[dict[str, Any]]:
        """A measure as matrices of sources by targets, each with `of`, `rows`, `columns` and `values`.

        There is one for each edge type and value of its own dimensions.
        """
        return list(json.loads(self._native.pivot(arguments.text("measure", measure))))

    def save(self, path: arguments.Path) -> None:
        """Writes the format that the name says: .svg, .graphml, .gexf, .dot, .neo4j.csv, .parquet, .arrow, .csv,
        .json or .jsonl.
        """
        self._native.save(arguments.path("path", path))

    def _repr_svg_(self) -> str:
        return self.to_svg()

    def __repr__(self) -> str:
        return f"<graphcube.Graph with {len(self.nodes):,} nodes and {len(self.edges):,} edges>"
