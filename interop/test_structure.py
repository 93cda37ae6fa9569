"""Graph functions and the metrics of aggregate graphs against NetworkX."""

from random import Random

import networkx as nx
import pytest

FUNCTIONS = {
    "pagerank": lambda graph: nx.pagerank(graph, tol=1e-13, max_iter=1000),
    "clustering": nx.clustering,
    "closeness": nx.closeness_centrality,
    "betweenness": nx.betweenness_centrality,
}


def write(folder, directed, loops=True):
    random, graph = Random(2), nx.MultiDiGraph() if directed else nx.MultiGraph()
    graph.add_nodes_from((n, {"team": n // 5}) for n in range(45))
    ends = [(a, (a + int(random.expovariate(0.2))) % 42) for a in random.choices(range(42), k=110)]
    graph.add_edges_from((a, b) for a, b in ends if loops or a != b)
    (folder / "v.csv").write_text("id,team\n" + "".join(f"{n},{n // 5}\n" for n in graph))
    (folder / "e.csv").write_text("a,b\n" + "".join(f"{a},{b}\n" for a, b in graph.edges()))
    derive = ", ".join(f'{name} = "{name}(e)"' for name in [*FUNCTIONS, "degree", "component"])
    (folder / "cube.toml").write_text(f"""
vertices.v = {{ source = "v.csv", id = "id", dimensions = ["team"], derive = {{ {derive} }} }}
[edges.e]
source = "e.csv"
from = {{ vertex = "v", column = "a" }}
to = {{ vertex = "v", column = "b" }}
directed = {str(directed).lower()}""")
    return graph


@pytest.mark.parametrize("directed", [True, False])
def test_graph_functions(start, tmp_path, directed):
    graph = write(tmp_path, directed)
    merged = (nx.DiGraph if directed else nx.Graph)(graph)
    expected = {name: function(merged) for name, function in FUNCTIONS.items()}
    expected["degree"] = dict(graph.degree)
    expected["component"] = {n: min(part) for part in nx.connected_components(nx.Graph(graph)) for n in part}
    rows = start.json("query", tmp_path, "SELECT * FROM v")
    for name, values in expected.items():
        assert {row["id"]: row[name] for row in rows} == pytest.approx(values, abs=1e-9), name


@pytest.mark.parametrize("directed", [True, False])
def test_metrics_of_the_aggregate_graph(start, tmp_path, directed):
    graph = write(tmp_path, directed, loops=directed)
    found = start.json("graph", tmp_path, "--by", "team", "--metrics")
    teams = [{n for n in graph if n // 5 == team} for team in range(9)]
    groups = nx.MultiDiGraph() if directed else nx.MultiGraph()
    groups.add_nodes_from(range(9))
    groups.add_edges_from((a // 5, b // 5) for a, b in graph.edges())
    merged = (nx.DiGraph if directed else nx.Graph)(groups)
    expected = {
        name: function(groups if name == "pagerank" else merged) for name, function in FUNCTIONS.items()
    }
    expected["degree"] = dict(groups.degree)
    expected["density"] = {team: nx.density(graph.subgraph(members)) for team, members in enumerate(teams)}
    for name, values in expected.items():
        ours = {node["dimensions"]["team"]: node["measures"][name] for node in found["nodes"]}
        assert ours == pytest.approx(values, abs=1e-9), name
    merged.remove_edges_from(list(nx.selfloop_edges(merged)))
    assert found["graph"]["metrics"] == pytest.approx(
        {
            "density": nx.density(merged),
            "modularity": nx.community.modularity(graph, teams),
            "assortativity": nx.attribute_assortativity_coefficient(graph, "team"),
        }
    )
