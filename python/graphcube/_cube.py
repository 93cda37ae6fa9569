"""Opens a cube, builds it, and asks it."""

import json
import os
import weakref
from collections.abc import Mapping
from typing import Any, Self

from . import _arguments as arguments
from . import _native
from ._arguments import Path, Texts
from ._graph import Graph
from ._parameters import Parameters, by_name
from ._progress import Progress
from ._rows import Result, Stream
from ._spec import Tables, imported, is_mutable, to_json


def open(
    spec: Path | Mapping[str, Any],
    *,
    tables: Tables | None = None,
    store: Path | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    cluster: str | None = None,
    large_rows: int | None = None,
    no_build: bool = False,
    progress: bool | None = None,
) -> "Cube":
    """Opens a cube. Nothing is built until `build` or the first question.

    Args:
        spec: A `cube.toml` or its folder, or a dict like that file, whose paths are relative to the working folder.
        tables: Tables of pandas, Polars or Arrow. A `source` that is one of these names means that table.
        store: A folder or URL in place of the spec's. A dict with neither gets a temporary one.
        threads: How many to work on. By default one per core.
        memory: Bytes to stay within, or a size such as "512MB". By default half of the machine's.
        cluster: The HOST:PORT of a scheduler, for builds and large queries.
        large_rows: The rows of base tables from which a query counts as large.
        no_build: Read the latest version even if the tables were redefined, and build only in `build`.
        progress: Whether builds show a line on standard error. By default long ones do, in a terminal or notebook.
    """
    settings = {
        "store": None if store is None else arguments.path("store", store),
        "threads": arguments.count("threads", threads),
        "memory": f"{memory}B" if isinstance(memory, int) else arguments.optional_text("memory", memory),
        "cluster": arguments.optional_text("cluster", cluster),
        "large_rows": arguments.count("large_rows", large_rows),
        "no_build": bool(no_build),
    }
    path, value = (
        (os.getcwd(), to_json(spec)) if isinstance(spec, Mapping) else (arguments.path("spec", spec), None)
    )
    tables = {} if tables is None else tables
    return Cube(_native.Cube(path, value, imported(tables), settings, Progress(False)), tables, progress)


def _asked(text: str, parameters: Parameters, no_views: bool) -> tuple[str, dict[str, Any], bool]:
    return arguments.text("text", text), by_name(parameters), not no_views


class Cube:
    """A spec and its store, from `open`. Threads may share it.

    A question goes to the latest version, and builds first if there is none of this spec and these tables. With
    `version=N` it goes to that one, and never builds. With `no_views=True` it is answered from the base tables.
    """

    def __init__(self, native: _native.Cube, tables: Tables, progress: bool | None) -> None:
        self._native, self._progress = native, progress
        self._frames = {name: table for name, table in tables.items() if is_mutable(table)}
        self._finalizer = weakref.finalize(self, native.close)

    @property
    def name(self) -> str:
        """The spec's `name`."""
        return self._native.name

    @property
    def store(self) -> str:
        """The path or URL of its store."""
        return self._native.store

    def build(self, *, full: bool = False, tables: Tables | None = None) -> dict[str, Any]:
        """Publishes the next version unless nothing has changed, and gives what `build --format json` prints.

        Files and data frames are read as they are now. `tables` take the place of those of the same names, from
        now on. `full` carries nothing over from the last version.
        """
        tables = {} if tables is None else tables
        fresh = imported(tables)
        frames = {name: frame for name, frame in self._frames.items() if name not in fresh}
        fresh |= imported(frames)
        self._native.replace(fresh)
        self._frames = frames | {name: table for name, table in tables.items() if is_mutable(table)}
        with Progress(self._progress) as listener:
            return dict(json.loads(self._native.build(bool(full), listener)))

    def status(self) -> dict[str, Any]:
        """What `status --format json` prints: the version, its views, and whether it is stale."""
        return dict(json.loads(self._native.status(Progress(False))))

    def query(
        self, text: str, parameters: Parameters = None, *, no_views: bool = False, version: int | None = None
    ) -> Result:
        """Runs SQL, Cypher, the short pattern form or SPARQL, and gives all the rows.

        A list of `parameters` gives `$1`, `$2` and so on, and a dict gives `$name`.
        """
        asked, number = _asked(text, parameters, no_views), arguments.count("version", version)
        with Progress(self._progress) as listener:
            return Result(*self._native.query(asked, number, listener))

    def stream(
        self, text: str, parameters: Parameters = None, *, no_views: bool = False, version: int | None = None
    ) -> Stream:
        """Like `query`, for more rows than memory holds: they are computed as they are read."""
        asked, number = _asked(text, parameters, no_views), arguments.count("version", version)
        with Progress(self._progress) as listener:
            return Stream(*self._native.stream(asked, number, listener))

    def explain(
        self, text: str, parameters: Parameters = None, *, no_views: bool = False, version: int | None = None
    ) -> dict[str, Any]:
        """How a query would be answered, without running it: `route`, `views`, `rows_read` and `reason`."""
        asked, number = _asked(text, parameters, no_views), arguments.count("version", version)
        with Progress(self._progress) as listener:
            return dict(json.loads(self._native.explain(asked, number, listener)))

    def graph(
        self,
        by: Texts = None,
        *,
        across: Texts = None,
        where: Texts = None,
        only: Texts = None,
        roll_up: Texts = None,
        drill_down: Texts = None,
        minus_where: Texts = None,
        minus_version: int | None = None,
        metrics: bool = False,
        significance: bool = False,
        suggest: bool = False,
        nodes_having: str | None = None,
        edges_having: str | None = None,
        top_nodes: int | None = None,
        top_edges: int | None = None,
        rank_by: str | None = None,
        no_loops: bool = False,
        no_views: bool = False,
        version: int | None = None,
    ) -> Graph:
        """One aggregate graph. The options are the flags of `graphcube graph`, and a list may be one text.

        Args:
            by: Dimensions to group by, as `name` or `table.name`.
            across: Group targets by these instead, which makes a crossboid.
            where: SQL filters, each about one table.
            only: Keep only these labels and edge types.
            roll_up: Replace these dimensions by their next coarser level. `label` merges the labels.
            drill_down: Add the next finer level of these dimensions.
            minus_where: Subtract the graph that has these filters in place of `where`.
            minus_version: Subtract the graph of this version.
            metrics: Add each group's centralities and density, and the grouping's modularity and assortativity.
            significance: Add how far each group follows the edges among its label's vertices.
            suggest: Rank further groupings by their significance.
            nodes_having: Keep the groups that pass, such as "count >= 10".
            edges_having: Keep the edges that pass.
            top_nodes: Keep this many of the largest groups of each label.
            top_edges: Keep this many of the largest edges of each type.
            rank_by: Order by this measure, largest first. The top ones go by `count` unless told.
            no_loops: Hide edges inside a group.
            no_views: Answer from the base tables.
            version: Read this version.
        """
        request = {
            "by": arguments.names("by", by),
            "across": arguments.names("across", across),
            "where": arguments.texts("where", where),
            "only": arguments.names("only", only),
            "roll_up": arguments.names("roll_up", roll_up),
            "drill_down": arguments.names("drill_down", drill_down),
            "minus_where": arguments.texts("minus_where", minus_where),
            "minus_version": arguments.count("minus_version", minus_version),
            "metrics": bool(metrics),
            "significance": bool(significance),
            "suggest": bool(suggest),
            "nodes_having": arguments.optional_text("nodes_having", nodes_having),
            "edges_having": arguments.optional_text("edges_having", edges_having),
            "top_nodes": arguments.count("top_nodes", top_nodes),
            "top_edges": arguments.count("top_edges", top_edges),
            "rank_by": arguments.optional_text("rank_by", rank_by),
            "no_loops": bool(no_loops),
        }
        number = arguments.count("version", version)
        with Progress(self._progress) as listener:
            return Graph(self._native.graph(json.dumps(request), not no_views, number, listener))

    def close(self) -> None:
        """Saves the query log, which steers the next build, and removes a temporary store. Results stay usable.

        It happens by itself at the end of a `with` block, when the cube is collected, and when Python exits.
        """
        self._frames = {}
        self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<graphcube.Cube {self.name!r} in {self.store}>"
