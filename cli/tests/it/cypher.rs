//! Cypher over columns that the cube of calls lacks: of several kinds, narrow, decimal and zoned.

use crate::sandbox::{Opened, Sandbox, assert_mentions};

const SPEC: &str = r#"
[vertices.shop]
source = "shops.csv"
id = "id"
derive = { rent = "CAST(cents / 100.0 AS DECIMAL(10, 2))", area = "CAST(cents * 100 AS INT)" }

[vertices.stall]
source = "stalls.csv"
id = "id"
"#;

fn market() -> (Sandbox, Opened) {
    let sandbox = Sandbox::empty();
    sandbox
        .write("cube.toml", SPEC)
        .write("shops.csv", "id,code,cents,opened\n1,7,1999,2024-03-01T00:30:00+02:00\n2,12,1000,\n")
        .write("stalls.csv", "id,code\n1,7\nx,007\n");
    let cube = sandbox.open();
    (sandbox, cube)
}

#[test]
fn a_property_keeps_the_kind_that_it_has_in_each_table() {
    let (_sandbox, cube) = market();
    let labels =
        |test: &str| cube.line(&format!("MATCH (n) WHERE {test} RETURN labels(n)[0] AS l ORDER BY l"));
    assert_eq!(labels("n.code = 7"), "shop");
    assert_eq!(labels("n.code = '7'"), "stall");
    assert_eq!(labels("n.code > 8"), "shop");
    assert_eq!(labels("n.code IN [12, '007']"), "shop; stall");
    assert_eq!(labels("n.code STARTS WITH '7'"), "stall");
    assert_eq!(labels("toInteger(n.code) = 7"), "shop; stall; stall");
    assert_eq!(cube.line("MATCH (n) RETURN count(DISTINCT n.code), count(DISTINCT n)"), "4 4");
    for returned in ["n.code", "n", "id(n)"] {
        assert_mentions(
            cube.error(&format!("MATCH (n) RETURN {returned}")),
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
