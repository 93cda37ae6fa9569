"""SPARQL and GOLAP on a generated bibliography of the GOLAP paper's size, as N-Triples, beside Oxigraph."""

import time
from pathlib import Path

import numpy as np
import pyoxigraph as ox

from .graphs import Graphs, skewed
from .product import Client, fastest, run, scratch, serving

X = "http://example.org/"
PREFIX = f"PREFIX x: <{X}> "
GROUPED = {
    "by class": "SELECT ?c (COUNT(*) AS ?n) { ?s a ?c } GROUP BY ?c",
    "by venue and year": "SELECT ?v ?y (COUNT(*) AS ?n) { ?p x:in ?v ; x:year ?y } GROUP BY ?v ?y",
    "citations by interest": "SELECT ?i (SUM(?c) AS ?n) { ?a x:interest ?i ; x:wrote/x:cited ?c } GROUP BY ?i",
    "authors by venue": "SELECT ?v (COUNT(DISTINCT ?a) AS ?n) { ?a x:wrote/x:in ?v } GROUP BY ?v",
    "with classes": "SELECT ?i (COUNT(*) AS ?n) { ?a a x:Author ; x:interest ?i ; x:wrote ?p . ?p a x:Paper } GROUP BY ?i",
}
PAPERS = "?path @regular-expression '?author (x:wrote) ?paper' ."
GOLAP = {
    "CC-partition with upsert": """SELECT (MAX(?share) AS ?most) { ?node x:cited ?c .
        GOLAP { ?a @CC-Partition 'node[type="x:Paper"].x:year' . upsert ?share[*] = ?c / ?all; }
        AGGREGATE { (?all, SUM, {?c}) } }""",
    "correlate": f"""SELECT (COUNT(*) AS ?pairs) {{ {PAPERS} ?path @groupBy ?paper . ?path @partition-item ?author .
        GOLAP {{ ?a @PC-Partition ?path . correlate {{ (?m, ?n, ?e, FILTER(?m != ?n)) }} }} }}""",
    "h-index": f"""SELECT DISTINCT ?author ?h {{ {PAPERS} ?path @groupBy ?author . ?paper x:cited ?c .
        GOLAP {{ ?a @Path-Partition ?path }} AGGREGATE {{ (?h, HINDEX, {{?c}}) }} }} ORDER BY DESC(?h) LIMIT 10""",
}
SPEC = f"""
rdf = {{ source = "graph.nt", prefixes = {{ x = "{X}" }} }}
vertices.Author = {{ class = "x:Author", properties = {{ interest = "x:interest" }}, dimensions = ["interest"] }}
vertices.Paper = {{ class = "x:Paper" }}
edges.wrote = {{ property = "x:wrote", from = "Author", to = "Paper" }}
"""


def write(path: Path, scale: float) -> None:
    """1.7 million vertices and 2.8 million edges at scale 1."""
    random, authors, papers, venues = (
        np.random.default_rng(5),
        int(795e3 * scale),
        int(900e3 * scale),
        int(5e3 * scale),
    )
    kind, integer = (
        "<http://www.w3.org/1999/02/22-rdf-syntax-ns#type>",
        "^^<http://www.w3.org/2001/XMLSchema#integer>",
    )
    with path.open("w") as out:
        out.writelines(f"<{X}v{n}> {kind} <{X}Venue> .\n" for n in range(venues))
        for n, interest in enumerate(skewed(random, 40, authors).tolist()):
            out.write(f'<{X}a{n}> {kind} <{X}Author> .\n<{X}a{n}> <{X}interest> "field {interest}" .\n')
        for n, (venue, year, cited) in enumerate(
            zip(*(skewed(random, most, papers).tolist() for most in (venues, 30, 90)), strict=True)
        ):
            facts = [
                f"{kind} <{X}Paper>",
                f"<{X}in> <{X}v{venue}>",
                f'<{X}year> "{2020 - year}"{integer}',
                f'<{X}cited> "{cited}"{integer}',
            ]
            out.writelines(f"<{X}p{n}> {fact} .\n" for fact in facts)
        count = int(1.9e6 * scale)
        for author, paper in zip(
            skewed(random, authors, count).tolist(), random.integers(papers, size=count).tolist(), strict=True
        ):
            out.write(f"<{X}a{author}> <{X}wrote> <{X}p{paper}> .\n")


def compare(folder: Path, scale: float) -> None:
    write(folder / "graph.nt", scale)
    (folder / "cube.toml").write_text(SPEC)
    build, store = run("build", folder), ox.Store()
    loading = fastest(lambda: store.bulk_load(path=folder / "graph.nt"))
    print(
        f"{len(store):,} triples: built in {build.seconds:.1f} s and {build.peak_mib} MiB, Oxigraph {loading:.1f} s"
    )
    with serving(folder) as (address, _):
        client = Client(address)
        for name, query in (GROUPED | GOLAP).items():
            seconds, answer = min(
                (client.query(PREFIX + query) for _ in range(2)), key=lambda timed: timed[0]
            )
            line = f"  {name}: {1000 * seconds:,.0f} ms by route {answer['route']}"
            if name in GROUPED:
                began, solutions = time.perf_counter(), store.query(PREFIX + query)
                assert isinstance(solutions, ox.QuerySolutions)
                theirs = [[term.value for term in row] for row in solutions]
                line += f", Oxigraph {1000 * (time.perf_counter() - began):,.0f} ms"
                if sorted(theirs) != sorted([str(value) for value in row.values()] for row in answer["rows"]):
                    raise SystemExit(f"{name} differs from Oxigraph's")
            print(line)


def beside_oxigraph(graphs: Graphs) -> None:
    """SPARQL beside Oxigraph, and GOLAP, at two sizes"""
    for scale in (0.1, 1):
        with scratch() as folder:
            compare(folder, scale * graphs.scale)
