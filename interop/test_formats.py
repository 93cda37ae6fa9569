"""What other tools write, graphcube reads, and what graphcube writes, they read."""

import csv
import gzip
import json
import subprocess
from xml.etree import ElementTree

import duckdb
import networkx as nx
import openpyxl
import pyarrow as pa
import pytest
from pyarrow import ipc, parquet

from conftest import BINARY

TEAMS = ['<b>"a" & \\n</b>', "=1+1", "Zürich,\nWest"]
PEOPLE = [{"id": n, "team": TEAMS[n % 3], "age": 20 + 3 * n} for n in range(9)]
CALLS = [{"source": n % 9, "target": n * n % 9, "minutes": n + 0.5} for n in range(20)]
PAIRS = sorted(
    (a, b, count)
    for a in TEAMS
    for b in TEAMS
    if (count := sum((TEAMS[c["source"] % 3], TEAMS[c["target"] % 3]) == (a, b) for c in CALLS))
)


def write_tables(folder, extension):
    for name, rows in (("people", PEOPLE), ("calls", CALLS)):
        path, table = folder / f"{name}.{extension}", pa.Table.from_pylist(rows)
        if extension == "parquet":
            parquet.write_table(table, path)
        elif extension in ("arrow", "arrows"):
            with (ipc.new_file if extension == "arrow" else ipc.new_stream)(path, table.schema) as writer:
                writer.write(table)
        elif extension == "jsonl":
            path.write_text("".join(json.dumps(row) + "\n" for row in rows))
        else:
            with (gzip.open if extension.endswith("gz") else open)(path, "wt", newline="") as file:
                writer = csv.DictWriter(file, rows[0], delimiter="\t" if "tsv" in extension else ",")
                writer.writeheader()
                writer.writerows(rows)


def write_whole(folder, extension):
    graph, path = nx.MultiDiGraph(), folder / f"graph.{extension}"
    graph.add_nodes_from((row["id"], {"team": row["team"], "age": row["age"]}) for row in PEOPLE)
    graph.add_edges_from((row["source"], row["target"], {"minutes": row["minutes"]}) for row in CALLS)
    if extension == "graphml":
        nx.write_graphml(graph, path)
    elif extension == "json":
        path.write_text(json.dumps(nx.node_link_data(graph)))
    else:
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in (("people", PEOPLE), ("calls", CALLS)):
            sheet = book.create_sheet(name)
            for row in [list(rows[0]), *(list(row.values()) for row in rows)]:
                sheet.append(row)
            for cell in sheet["B"]:
                cell.data_type = "s" if cell.data_type == "f" else cell.data_type
        book.save(path)


def cube(start, folder, extension):
    (folder / "data").mkdir()
    (write_whole if extension in ("graphml", "json", "xlsx") else write_tables)(folder / "data", extension)
    assert start("init", folder / "data", "--output", folder / "cube.toml").popen.wait(180) == 0
    return folder / "cube.toml"


@pytest.mark.parametrize(
    "extension", ["csv", "tsv.gz", "parquet", "arrow", "arrows", "jsonl", "graphml", "json", "xlsx"]
)
def test_every_format_gives_the_same_graph(start, tmp_path, extension):
    graph = start.json("graph", cube(start, tmp_path, extension), "--by", "team")
    teams = [node["dimensions"]["team"] for node in graph["nodes"]]
    assert (
        sorted((teams[e["source"]], teams[e["target"]], e["measures"]["count"]) for e in graph["edges"])
        == PAIRS
    )
    assert sum(edge["measures"]["sum_minutes"] for edge in graph["edges"]) == 200


def test_other_tools_read_every_output(start, tmp_path):
    spec = cube(start, tmp_path, "csv")

    def written(name):
        assert start("graph", spec, "--by", "team", "--output", tmp_path / name).popen.wait(180) == 0
        return tmp_path / name

    def pairs(graph, team=lambda node: node["team"], count=lambda edge: edge["count"]):
        return sorted(
            (team(graph.nodes[a]), team(graph.nodes[b]), count(e)) for a, b, e in graph.edges(data=True)
        )

    assert pairs(nx.read_graphml(written("g.graphml"))) == PAIRS
    assert pairs(nx.read_gexf(written("g.gexf"))) == PAIRS
    linked = nx.node_link_graph(json.loads(written("g.json").read_text()))
    assert (
        pairs(linked, lambda node: node["dimensions"]["team"], lambda edge: edge["measures"]["count"])
        == PAIRS
    )

    drawn = json.loads(subprocess.check_output(["dot", "-Tjson", written("g.dot")]))
    assert (len(drawn["objects"]), len(drawn["edges"])) == (3, len(PAIRS))
    assert TEAMS[0] in [step.get("text") for node in drawn["objects"] for step in node["_ldraw_"]]
    picture = ElementTree.parse(written("g.svg")).getroot()
    assert TEAMS[0] in "".join(picture.itertext()) and not picture.findall(".//{*}b")

    joined = "SELECT a.team, b.team, e.count FROM t e JOIN t a ON e.source = a.id JOIN t b ON e.target = b.id"
    for table in (parquet.read_table(written("g.parquet")), ipc.open_file(written("g.arrow")).read_all()):
        assert sorted(duckdb.connect().register("t", table).execute(joined).fetchall()) == PAIRS
    inert = sorted(tuple("'=1+1" if value == "=1+1" else value for value in row) for row in PAIRS)
    assert sorted(duckdb.sql(f"WITH t AS (FROM '{written('g.csv')}') {joined}").fetchall()) == inert

    written("g.neo4j.csv")
    nodes, edges = (
        list(csv.DictReader((tmp_path / f"g.neo4j.{p}.csv").open())) for p in ("nodes", "relationships")
    )
    teams = {row[next(key for key in row if ":ID" in key)]: row["team:string"] for row in nodes}
    assert sorted((teams[e[":START_ID"]], teams[e[":END_ID"]], int(e["count:long"])) for e in edges) == inert


def test_a_closed_pipe_ends_quietly(start, tmp_path):
    spec = cube(start, tmp_path, "csv")
    start.json("build", spec)
    command = [BINARY, "query", spec, "SELECT * FROM generate_series(1, 5000000)", "--format", "csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
