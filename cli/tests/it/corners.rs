//! Values that are easy to get wrong by one route and not the other: NaN, infinities, and the word NULL.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use itertools::Itertools;
use serde_json::json;

use crate::sandbox::{CALLS_HEADER, Sandbox, shown};

fn readings() -> Sandbox {
    let (sandbox, nan, infinity) = (Sandbox::empty(), f64::NAN, f64::INFINITY);
    let levels = [1.0, nan, 3.0, -nan, 2.0, -infinity, infinity, nan];
    let columns: [(_, ArrayRef); 3] = [
        ("id", Arc::new(Int64Array::from_iter_values(0..8))),
        ("site", Arc::new(StringArray::from(vec!["a", "a", "a", "b", "b", "c", "d", "e"]))),
        ("level", Arc::new(Float64Array::from(levels.to_vec()))),
    ];
    let spec = "[vertices.reading]\nsource = 'r.parquet'\nid = 'id'\nderive = { mirrored = '-level' }\n\
        dimensions = ['site', 'mirrored']\nmeasures = ['min(level)', 'max(level)']\n[materialize]\nbudget = 'all'";
    sandbox
        .write("cube.toml", spec)
        .write_parquet("r.parquet", &RecordBatch::try_from_iter(columns).unwrap());
    sandbox
}

#[test]
fn nan_is_one_value_and_the_greatest_by_every_route() {
    let cube = readings().open();
    let extremes =
        "SELECT site, min(level)::text AS least, max(level)::text FROM reading GROUP BY 1 ORDER BY 1";
    assert_eq!(cube.route(extremes), "cuboid");
    for (query, expected) in [
        (extremes, "a 1.0 NaN; b 2.0 NaN; c -inf -inf; d inf inf; e NaN NaN"),
        ("SELECT min(mirrored)::text AS least, max(mirrored)::text FROM reading", "-inf NaN"),
        ("SELECT count(*) FROM reading GROUP BY mirrored ORDER BY mirrored DESC LIMIT 1", "3"),
        ("SELECT count(*) FROM reading WHERE -mirrored > 2.5", "5"),
        ("SELECT count(*) FROM reading WHERE level - level < 1", "3"),
        (
            "SELECT min(level) OVER (ORDER BY id ROWS 1 PRECEDING)::text FROM reading ORDER BY id LIMIT 3",
            "1.0; 1.0; 3.0",
        ),
    ] {
        for use_views in [true, false] {
            let rows = cube.try_rows(query, use_views).unwrap();
            assert_eq!(
                rows.iter().map(|row| row.iter().map(shown).join(" ")).join("; "),
                expected,
                "{query}"
            );
        }
    }
}

#[test]
fn a_pivot_has_a_matrix_for_null_and_one_for_the_word() {
    let sandbox = Sandbox::calls();
    let calls = "10,20,NULL,2025-01-10,4\n10,20,,2025-01-10,4\n20,10,,2025-01-10,4\n";
    sandbox.write("calls/1.csv", [CALLS_HEADER, calls].concat());
    let matrices = sandbox.json(&["graph", ".", "--by", "kind", "--pivot"]);
    let found = matrices.as_array().unwrap().iter().map(|matrix| json!([matrix["of"], matrix["values"]]));
    assert_eq!(
        found.collect_vec(),
        [json!(["calls, kind = 'NULL'", [[1]]]), json!(["calls, kind = NULL", [[2]]])]
    );
}

#[test]
fn a_difference_keeps_the_ends_of_an_undirected_edge_between_two_labels() {
    let sandbox = Sandbox::calls();
    let more = "[vertices.shop]\nsource = 'shops.csv'\nid = 'id'\n[edges.knows]\nsource = 'knows.csv'\ndirected = false\n\
        from = { vertex = 'shop', column = 'shop' }\nto = { vertex = 'person', column = 'who' }";
    sandbox.append("cube.toml", more).write("shops.csv", "id\n1\n");
    sandbox.write("knows.csv", "shop,who,since\n1,10,1\n1,20,2\n1,30,2\n1,40,2\n");
    let flags =
        ["graph", ".", "--only", "knows", "--where", "since = 2", "--minus-where", "since = 1", "--pivot"];
    assert_eq!(sandbox.json(&flags)[0]["values"], json!([[2]]));
}

#[test]
fn filters_and_thresholds_of_a_graph_mean_what_they_do_in_a_query() {
    let cube = Sandbox::calls().open();
    for use_views in [true, false] {
        let teams = |having: &str| {
            let graph = cube.graph(json!({"by": ["team"], "nodes_having": having}), use_views);
            graph["nodes"].as_array().unwrap().iter().map(|node| shown(&node["dimensions"]["team"])).join(" ")
        };
        assert_eq!(teams("coalesce(avg_age, 0) < 30"), "lab null");
        assert_eq!(teams("nvl(team, 'none') = 'none' AND now() > DATE '2020-01-01'"), "null");
        let none = cube.graph(json!({"where": ["kind NOT IN ('voice', NULL)"]}), use_views);
        assert_eq!(none["edges"], json!([]));
    }
}
