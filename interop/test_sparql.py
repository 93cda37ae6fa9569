"""SPARQL against Oxigraph, on seeded triples with many-valued properties, cycles and terms of every kind."""

import json
from random import Random

import pyoxigraph as ox
import pytest

from conftest import Launcher

PREFIXES = "PREFIX x: <http://example.org/> PREFIX xsd: <http://www.w3.org/2001/XMLSchema#> "
QUERIES = """
SELECT (COUNT(*) AS ?n) (COUNT(DISTINCT ?o) AS ?objects) { ?s ?p ?o }
SELECT ?p (COUNT(DISTINCT *) AS ?n) { ?s ?p ?o } GROUP BY ?p
SELECT ?class (COUNT(*) AS ?n) { ?s a ?class } GROUP BY ?class
SELECT ?team (COUNT(*) AS ?n) { ?a a x:Person ; x:team ?team ; x:knows ?b . ?b a x:Person } GROUP BY ?team
SELECT ?a ?b { ?a x:knows ?b . ?b x:knows ?a FILTER(?a != ?b) }
SELECT ?a { ?a x:knows ?a }
SELECT ?a ?age { ?a a x:Person OPTIONAL { ?a x:age ?age FILTER(?age > 40) } }
SELECT ?a ?b { ?a x:age ?age OPTIONAL { ?a x:knows ?b . ?b x:age ?other FILTER(?other > ?age) } }
SELECT ?a ?v { ?a a x:Person OPTIONAL { ?a x:age ?v } OPTIONAL { ?a x:luck ?v } }
SELECT ?a ?b ?t { ?a a x:Robot OPTIONAL { ?a x:knows ?b OPTIONAL { ?b x:team ?t } } }
SELECT ?a ?b { { ?a x:knows ?b } UNION { ?a x:team ?t } ?a a x:Robot }
SELECT ?a { ?a a x:Person FILTER NOT EXISTS { ?a x:knows ?b } }
SELECT ?a { ?a x:age ?age FILTER EXISTS { ?a x:knows ?b . ?b x:age ?other FILTER(?other < ?age) } }
SELECT ?a ?known { ?a a x:Robot BIND(EXISTS { ?b x:knows ?a } || EXISTS { ?a x:age 30 } AS ?known) }
SELECT ?a { ?a a x:Person MINUS { ?a x:team "red" } }
SELECT ?a { ?a a x:Robot MINUS { ?b x:team "red" } }
SELECT ?a ?t { VALUES (?a ?t) { (x:n1 UNDEF) (UNDEF "red") (x:none "blue") } ?a x:team ?t }
SELECT ?t ?n { { SELECT ?t (COUNT(*) AS ?n) { ?a x:team ?t } GROUP BY ?t } FILTER(?n > 3) }
SELECT ?t (SUM(?v) AS ?s) (AVG(?v) AS ?m) (MIN(?v) AS ?l) (MAX(?v) AS ?h) { ?a x:team ?t ; x:age ?v } GROUP BY ?t
SELECT (SUM(?v) AS ?s) (AVG(?v) AS ?m) (COUNT(?v) AS ?n) (MAX(?v) AS ?h) { ?a x:nothing ?v }
SELECT (SUM(DISTINCT ?v) AS ?s) (AVG(DISTINCT ?v) AS ?m) (STRLEN(GROUP_CONCAT(STR(?v))) AS ?n) { ?a x:age ?v }
SELECT ?t (STRLEN(GROUP_CONCAT(DISTINCT ?g; SEPARATOR="--")) AS ?n) { ?a x:team ?t ; x:tag ?g } GROUP BY ?t
SELECT ?old (COUNT(*) AS ?n) { ?a x:age ?v } GROUP BY (?v > 40 AS ?old) HAVING (COUNT(*) > 1)
SELECT ?a ?v { ?a x:age ?v } ORDER BY DESC(?v) ?a LIMIT 5 OFFSET 2
SELECT DISTINCT ?t { ?a x:team ?t ; x:age ?v } ORDER BY ?v ?t LIMIT 2
SELECT ?a ?b { ?a x:knows+ ?b }
SELECT ?b { x:n1 x:knows* ?b }
SELECT ?b { x:none x:knows? ?b . ?b x:age ?v }
SELECT ?a { ?a x:knows+ x:n2 }
SELECT ?a { ?a x:knows+ ?a }
SELECT (COUNT(*) AS ?n) { ?a x:knows* ?b }
SELECT ?a ?b { ?a a x:Robot ; x:knows? ?b }
SELECT ?a ?t { ?a a x:Robot ; (x:knows|^x:knows)+/x:team ?t }
SELECT ?a ?b { ?a (x:knows/x:knows)+ ?b . ?b a x:Robot }
SELECT ?o { x:n3 !(x:knows|a|x:note|x:age|x:luck|x:born|x:place) ?o }
SELECT ?a { ?a x:note ?v FILTER(?v > 2) }
SELECT ?a { ?a x:note ?v FILTER(?v = 7 || ?v = "plain" || ?v = x:n1) }
SELECT ?a { ?a x:note ?v FILTER(isLiteral(?v) && !isNumeric(?v)) }
SELECT ?a { ?a x:note "hei"@no }
SELECT ?a { ?a x:note ?v . ?b x:luck ?v }
SELECT ?a (LANG(?v) AS ?l) (DATATYPE(?v) AS ?d) (isIRI(?v) AS ?i) (isBlank(?v) AS ?b) { ?a x:note ?v }
SELECT ?a { ?a x:note ?v FILTER(LANGMATCHES(LANG(?v), "NO")) }
SELECT ?a { ?a x:age ?v FILTER(?v IN (30, 31, 45) || ?v NOT IN (20, 21) && ?v < 25) }
SELECT ?a (?v / (?v - 30) AS ?q) (-?v * 2 + 1 AS ?r) (ROUND(?v / 4) AS ?n) (ABS(30 - ?v) AS ?b) { ?a x:age ?v }
SELECT ?a (IF(BOUND(?v), ?v, 0) AS ?i) (COALESCE(?v, ?w, -1) AS ?c) { ?a x:luck ?w OPTIONAL { ?a x:age ?v } }
SELECT (CONCAT(UCASE(?t), SUBSTR(?t, 2, 2)) AS ?c) (STRBEFORE(?t, "e") AS ?b) (STRAFTER(?t, "e") AS ?a) { ?s x:team ?t }
SELECT (REPLACE(?t, "(E)", "$1-", "i") AS ?r) (MD5(?t) AS ?m) (SHA256(?t) AS ?h) { ?s x:team ?t FILTER REGEX(?t, "^[RB]", "i") }
SELECT ?s { ?s x:team ?t FILTER(CONTAINS(?t, "ee") || STRSTARTS(?t, "r") && STRENDS(STR(?s), "1")) }
SELECT ?a (YEAR(?d) AS ?y) (MONTH(?d) AS ?m) { ?a x:born ?d FILTER(?d < "2000-06-01"^^xsd:date) }
SELECT ?a (xsd:integer(STRAFTER(STR(?a), "/n")) + 1 AS ?n) (xsd:string(?v) AS ?s) { ?a x:age ?v }
SELECT ?v { [] x:place [ x:height ?v ] }
SELECT ?a (STR(?v * 2) AS ?twice) (DATATYPE(?v + 1) AS ?d) (xsd:integer(?v) AS ?i) (CEIL(?v) AS ?c) { ?a x:note ?v }
SELECT ?a ?b { ?a x:note ?v BIND(?v + 1 AS ?next) ?b x:luck ?next }
SELECT ?a ?v { ?a x:note ?v FILTER(?v != "plain" && !isBlank(?v)) }
SELECT ?a (SUM(?v) AS ?s) (DATATYPE(SUM(?v)) AS ?d) { ?a x:note ?v FILTER isNumeric(?v) } GROUP BY ?a
SELECT ?a { ?a a x:Robot FILTER EXISTS { [] x:team "red" } FILTER NOT EXISTS { x:n1 x:age 1000 } }
BASE <http://example.org/> SELECT ?v { BIND(IRI("n1") AS ?a) ?a x:luck ?v }
ASK { ?a x:knows/x:team "red" }
ASK { x:n1 x:age 1000 }
""".strip().splitlines()


def turtle():
    random, lines = Random(4), ["@prefix x: <http://example.org/> ."]
    notes = ["7", "2.5", '"plain"', '"hei"@no', '"a \\"b\\"\\n"', "x:n1", "[]", "true", '"7"^^x:odd']
    for n in range(30):
        facts = [f"a x:{random.choice(['Person', 'Person', 'Robot'])}", f"x:luck {random.randint(5, 9)}"]
        facts += [f"x:knows x:n{random.randrange(32)}" for _ in range(random.randint(0, 3))]
        facts += [f'x:tag "t{random.randrange(5)}"' for _ in range(random.randint(0, 3))]
        facts += [f"x:note {random.choice(notes)}" for _ in range(random.randint(0, 2))]
        born = f'"{random.randint(1995, 2005)}-0{random.randint(1, 9)}-15"^^<http://www.w3.org/2001/XMLSchema#date>'
        team = random.choice(["red", "blue", "green"])
        more = [
            f"x:age {random.randint(20, 50)}",
            f'x:team "{team}"',
            f"x:born {born}",
            f"x:place [ x:height {n} ]",
        ]
        lines.append(f"x:n{n} {' ; '.join(facts + random.sample(more, 3))} .")
    return "\n".join(lines)


def plain(value):
    """A value of either side, such that equal terms compare equal whether or not they came typed."""
    if isinstance(value, ox.NamedNode | ox.Literal):
        value = value.value
    try:
        return f"{float(value):.9g}" if not isinstance(value, bool) else str(value).lower()
    except (TypeError, ValueError):
        return str(value)


@pytest.fixture(scope="module")
def store():
    store = ox.Store()
    store.load(turtle().encode(), ox.RdfFormat.TURTLE)
    return store


def cube_of(start, folder, name, content):
    (folder / name).write_bytes(content)
    assert start("init", folder / name, "--output", folder / "cube.toml").popen.wait(180) == 0
    return folder / "cube.toml"


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rdf")
    with Launcher(folder) as start:
        spec = cube_of(start, folder, "graph.ttl", turtle().encode())
        start.json("build", spec)
        yield start, spec


@pytest.mark.parametrize("query", QUERIES)
def test_answers_are_oxigraphs(cube, store, query):
    start, spec = cube
    theirs = store.query(PREFIXES + query)
    expected = [[bool(theirs)]] if query.startswith("ASK") else [list(row) for row in theirs]
    found = [list(row.values()) for row in start.json("query", spec, PREFIXES + query)]
    order = list if "ORDER BY" in query else sorted
    assert order([plain(v) for v in row] for row in found) == order(
        [plain(v) for v in row] for row in expected
    )


def test_a_pattern_over_classes_uses_a_view(cube):
    start, spec = cube
    assert start.json("query", spec, PREFIXES + QUERIES[3], "--explain")["route"] == "cuboid"


@pytest.mark.parametrize("name", ["graph.nt", "graph.n3", "graph.rdf", "graph.xml"])
def test_no_format_loses_a_triple(start, tmp_path, store, name):
    kind = ox.RdfFormat.from_extension(name.split(".")[1])
    spec = cube_of(start, tmp_path, name, store.dump(format=kind, from_graph=ox.DefaultGraph()))
    query = "SELECT ?p ?o { ?s ?p ?o FILTER(!isBlank(?o)) }"
    found = [json.dumps([plain(v) for v in row.values()]) for row in start.json("query", spec, query)]
    assert sorted(found) == sorted(json.dumps([plain(v) for v in row]) for row in store.query(query))
    assert start.json("query", spec, "SELECT count(*) AS n FROM triples") == [{"n": len(store)}]
