//! Cypher over what the cube of calls lacks: shared labels, parameters, and columns of several kinds, narrow, decimal
//! and zoned.

use serde_json::json;

use crate::sandbox::{Opened, Sandbox, assert_mentions};

const SPEC: &str = r#"
[vertices.shop]
source = "shops.csv"
id = "id"
labels = ["Seller", "Building"]
derive = { rent = "CAST(cents / 100.0 AS DECIMAL(10, 2))", area = "CAST(cents * 100 AS INT)" }

[vertices.stall]
source = "stalls.csv"
id = "id"
labels = ["Seller"]

[edges.supplies]
source = "supplies.csv"
from = { vertex = "shop", column = "shop" }
to = { vertex = "stall", column = "stall" }

[vertices.busy]
query = "MATCH (s:Seller)-[:supplies]->() RETURN DISTINCT s.id AS id"
id = "id"
"#;

fn market() -> (Sandbox, Opened) {
    let sandbox = Sandbox::empty();
    sandbox
        .write("cube.toml", SPEC)
        .write("shops.csv", "id,code,cents,opened\n1,7,1999,2024-03-01T00:30:00+02:00\n2,12,1000,\n")
        .write("stalls.csv", "id,code\n1,7\nx,007\n")
        .write("supplies.csv", "shop,stall\n1,1\n1,x\n2,x\n");
    let cube = sandbox.open();
    (sandbox, cube)
}

#[test]
fn a_property_keeps_the_kind_that_it_has_in_each_table() {
    let (_sandbox, cube) = market();
    let labels =
        |test: &str| cube.line(&format!("MATCH (n:Seller) WHERE {test} RETURN labels(n)[0] AS l ORDER BY l"));
    assert_eq!(labels("n.code = 7"), "shop");
    assert_eq!(labels("n.code = '7'"), "stall");
    assert_eq!(labels("n.code > 8"), "shop");
    assert_eq!(labels("n.code IN [12, '007']"), "shop; stall");
    assert_eq!(labels("n.code STARTS WITH '7'"), "stall");
    assert_eq!(labels("toInteger(n.code) = 7"), "shop; stall; stall");
    assert_eq!(cube.line("MATCH (n:Seller) RETURN count(DISTINCT n.code), count(DISTINCT n)"), "4 4");
    for returned in ["n.code", "n", "id(n)"] {
        assert_mentions(
            cube.error(&format!("MATCH (n:Seller) RETURN {returned}")),
            &["not supported", "name a label"],
        );
    }
}

#[test]
fn narrow_numbers_and_decimals_are_computed_in_full() {
    let (_sandbox, cube) = market();
    let query = "MATCH (s:shop) WHERE s.rent = 19.99 AND s.rent > 19.985 \
                 RETURN s.area * s.area, toString(s.rent * 2), round(s.rent / 7, 9) = 2.855714286, s.rent < 1e30";
    assert_eq!(cube.line(query), "39960010000 39.98 true true");
    assert_eq!(cube.line("shop: shop.id, shop.rent=19.994"), "");
}

#[test]
fn a_time_with_a_zone_is_compared_as_an_instant() {
    let (_sandbox, cube) = market();
    let query =
        "MATCH (s:shop) WHERE s.opened = datetime('2024-02-29T17:30-05:00') RETURN s.id, s.opened.day";
    assert_eq!(cube.line(query), "1 29");
}

#[test]
fn a_label_is_shared_by_the_tables_that_declare_it() {
    let (sandbox, cube) = market();
    assert_eq!(cube.line("MATCH (n:seller) RETURN count(*), count(DISTINCT n)"), "4 4");
    assert_eq!(
        cube.line("MATCH (n:Seller:Building) RETURN DISTINCT labels(n)"),
        r#"["shop","Seller","Building"]"#
    );
    assert_eq!(cube.line("MATCH (n) WHERE NOT n:Seller RETURN labels(n), count(*)"), r#"["busy"] 2"#);
    assert_mentions(cube.error("MATCH (n:Seler) RETURN n"), &["did you mean `Seller`?"]);
    sandbox.edit("cube.toml", r#"["Seller"]"#, r#"["Seller", "Stall"]"#);
    assert_mentions(sandbox.build().unwrap_err(), &["vertices.stall.labels", "repeats `Stall`"]);
}

#[test]
fn nodes_of_two_tables_stay_apart_in_lists_and_paths_though_they_share_an_id() {
    let (_sandbox, cube) = market();
    let listed = "MATCH (s:shop) WITH collect(s) AS shops MATCH (n:Seller) WHERE n IN shops RETURN count(*)";
    assert_eq!(cube.line(listed), "2");
    let way = "MATCH way = shortestPath((:shop)-[*]-(:stall)) WITH way WHERE length(way) = 3 \
               RETURN [n IN nodes(way) | labels(n)[0]]";
    assert_eq!(cube.line(way), r#"["shop","stall","shop","stall"]"#);
    let reached = "MATCH (:shop {id: 2})-[*]-(n) RETURN labels(n)[0] AS l, count(*) ORDER BY l";
    assert_eq!(cube.line(reached), "shop 1; stall 2");
}

#[test]
fn parameters_have_names_or_numbers_and_may_be_lists_and_maps() {
    let sandbox = Sandbox::calls();
    let ask = |query, values: &[&'static str]| {
        let flags = values.iter().flat_map(|value| ["--param", *value]);
        ["query", ".", query].into_iter().chain(flags).collect::<Vec<_>>()
    };
    let cypher = "UNWIND $rows AS row MATCH (p {id: row.id, team: $team})-[c]->() WHERE c.day < $day + duration({days: $1}) \
                  RETURN row.tag AS tag, count(*) AS n";
    let values =
        [r#"rows=[{"id": 10, "tag": "a"}, {"tag": "b", "id": 30}]"#, "team=ops", "day=2025-01-01", "1=10"];
    assert_eq!(sandbox.json(&ask(cypher, &values)), json!([{"tag": "a", "n": 2}]));
    let sql = "SELECT count(*) AS n FROM person WHERE city = $City AND age > $1";
    assert_eq!(sandbox.json(&ask(sql, &["City=Lyon", "1=50"])), json!([{"n": 1}]));
    assert_eq!(sandbox.json(&ask("SELECT $x + 1 AS y", &["x=2"])), json!([{"y": 3}]));
    assert_mentions(sandbox.fails(2, &ask("RETURN $taem", &["team=1"])), &["$taem", "did you mean `team`?"]);
    assert_mentions(sandbox.fails(2, &ask("RETURN $a", &["a=1", "a=2"])), &["two values"]);
    assert_mentions(sandbox.fails(2, &ask("RETURN $a", &[r#"a=[1, "x"]"#])), &["--param a", "mixes"]);
    assert_mentions(sandbox.fails(2, &ask("SELECT ?s { ?s ?p $o }", &["o=1"])), &["is a variable"]);
}

/// Short lengths are matched as a union of patterns, and the same paths are searched for once their edges are used.
#[test]
fn a_search_finds_what_the_patterns_of_each_length_find() {
    let cube = Sandbox::calls().open();
    for pattern in [
        "(a)-[r*0..3]->(b)",
        "(a)-[r*2..3]-(b)",
        "(a)<-[r*1..2]-()-[]-(b {team: 'ops'})",
        "(a)-[r*1..2]-()-[*..2]->(b)-->(a)",
    ] {
        let [spelled_out, searched] = ["size(r)", "size(reverse(r))"].map(|length| {
            cube.line(&format!(
                "MATCH {pattern} RETURN a.id, b.id, {length} AS n, count(*) ORDER BY a.id, b.id, n"
            ))
        });
        assert!(!searched.is_empty() && searched == spelled_out, "{pattern}\n{searched}\n{spelled_out}");
    }
}
