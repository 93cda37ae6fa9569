"""Aggregate graphs, beside what the command gives."""

import inspect
import re
import subprocess
from pathlib import Path
from typing import Any

import networkx as nx
import polars as pl
import pyarrow as pa
import pytest

import graphcube
from conftest import CALLS, COMMAND, PEOPLE, ROOT, printed, spec, tables
from graphcube import Cube, Mistake


def by_command(cube: Cube, *flags: str) -> Any:
    return printed("graph", ROOT / "examples/pagrol", "--store", cube.store, *flags)


def test_every_flag_of_the_command_is_there() -> None:
    usage = subprocess.run([COMMAND, "graph", "--help"], capture_output=True, text=True, check=True).stdout
    flags = {flag.replace("-", "_") for flag in re.findall(r"^ +(?:-\w, )?--([\w-]+)", usage, re.M)}
    keywords = {*inspect.signature(Cube.graph).parameters, *inspect.signature(graphcube.open).parameters}
    assert flags - keywords == {"help", "format", "output", "pivot", "work_dir"}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"by": "gender,type", "where": "nation IN ('USA', 'SG')", "no_views": True, "version": 1},
        {"by": "gender", "across": "nation", "only": "tie"},
        {"by": "gender,nation", "roll_up": "nation", "minus_where": "date < 2011"},
        {"by": "nation", "minus_version": 1},
        {"by": "nation", "metrics": True, "significance": True, "suggest": True},
        {"by": "profession", "nodes_having": "count > 1", "edges_having": "count > 1", "no_loops": True},
        {"by": "id", "top_nodes": 5, "top_edges": 2, "rank_by": "sum_strength"},
    ],
)
def test_it_is_the_graph_that_the_command_prints(pagrol: Cube, options: dict[str, Any]) -> None:
    flags = [
        f"--{name.replace('_', '-')}" + f"={value}" * (value is not True) for name, value in options.items()
    ]
    graph, expected = pagrol.graph(**options), by_command(pagrol, *flags)
    assert graph.to_dict() == expected
    assert graph.metrics == expected["graph"].get("metrics", {})
    assert graph.suggestions == expected["graph"].get("suggestions", [])
    assert (len(graph.nodes), len(graph.edges)) == (len(expected["nodes"]), len(expected["edges"]))

    reference = nx.node_link_graph(expected, edges="edges")
    for *_, item in [*reference.nodes(data=True), *reference.edges(data=True)]:
        item.update(item.pop("dimensions") | item.pop("measures"))
    network = graph.to_networkx()
    assert (type(network), network.nodes, network.adj) == (type(reference), reference.nodes, reference.adj)
    assert dict(network.nodes) == dict(reference.nodes)


def test_nodes_and_edges_are_tables(cube: Cube) -> None:
    graph = cube.graph(["team"], where=["kind = 'video'"])
    assert list(graph.nodes) == [
        {"id": 0, "label": "person", "team": "art", "count": 1, "avg_age": 52},
        {"id": 1, "label": "person", "team": "lab", "count": 1, "avg_age": None},
        {"id": 2, "label": "person", "team": "ops", "count": 2, "avg_age": 38},
        {"id": 3, "label": "person", "team": None, "count": 1, "avg_age": 28},
    ]
    assert graph.edges.columns == ["source", "target", "type", "src_team", "dst_team", "count", "sum_minutes"]
    assert graph.edges.to_polars().rows() == [
        (1, 3, "calls", "lab", None, 1, 60),
        (2, 2, "calls", "ops", "ops", 1, 30),
    ]
    assert [(route["of"], route["route"]) for route in graph.routes] == [
        ("person", "cuboid"),
        ("calls", "cuboid"),
    ]


def test_dimensions_keep_their_names_and_edges_their_direction() -> None:
    made = spec(dimensions=["type", "key"])
    made["edges"]["meets"] = made["edges"]["calls"] | {"directed": False, "dimensions": []}
    calls = pa.table(CALLS | {"type": ["t"] * 7, "key": ["k"] * 7})
    people = pa.table(PEOPLE | {"label": ["x"] * 5})
    network = (
        graphcube.open(made, tables=tables(calls=calls, people=people))
        .graph("person.label,type,key")
        .to_networkx()
    )
    assert dict(network.nodes) == {0: {"label": "x", "label_": "person", "count": 5, "avg_age": 39}}
    assert [row for *_, row in network.edges(data=True)] == [
        {"type": "t", "key": "k", "count": 7, "sum_minutes": 108, "type_": "calls"},
        {"count": 7, "sum_minutes": 108, "type": "meets", "directed": False},
    ]


def test_it_is_drawn_pivoted_and_saved(pagrol: Cube) -> None:
    graph = pagrol.graph("gender")
    assert graph.pivot("sum_strength") == by_command(pagrol, "--by=gender", "--pivot=sum_strength")
    for name in ("g.svg", "g.graphml", "g.parquet"):
        graph.save(name)
    assert Path("g.svg").read_text("utf-8") == graph._repr_svg_()
    assert (nx.read_graphml("g.graphml").number_of_edges(), len(pl.read_parquet("g.parquet"))) == (3, 5)


def test_saving_spares_the_sources() -> None:
    pl.DataFrame(CALLS).write_csv("calls.csv")
    graph = graphcube.open(spec(source="calls.csv"), tables={"people": pa.table(PEOPLE)}).graph()
    with pytest.raises(Mistake, match="is a source of this cube"):
        graph.save("calls.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "teem"}, "did you mean `team`"),
        ({"by": [1]}, "`by` must be text, not int"),
        ({"where": True}, "`where` must be text"),
        ({"top_nodes": -1}, "`top_nodes` cannot be -1"),
        ({"version": 9}, "version 9"),
    ],
)
def test_a_mistake_is_named(cube: Cube, options: dict[str, Any], message: str) -> None:
    with pytest.raises(Mistake, match=message):
        cube.graph(**options)
