//! Cuboids and aggregate graphs against loops over the rows.

use graphcube_catalog::session::Resources;
use itertools::Itertools;
use rand::RngExt;
use rand::seq::IndexedRandom;
use serde_json::json;

use crate::naive::{
    Filter, check_every_view, {self},
};
use crate::random_graph::RandomGraph;
use crate::sandbox::{Sandbox, assert_same};

#[test]
fn every_cuboid_equals_a_naive_one() {
    for seed in 0..6 {
        let graph = RandomGraph::new(seed, [3, 40][seed as usize % 2], [20, 600][seed as usize / 3]);
        let cube = graph.sandbox("budget = 'all'").open();
        assert_eq!(cube.0.manifest.views().count(), 4 + 16);
        check_every_view(&graph, &cube, format!("seed {seed}"));
    }
}

#[test]
fn a_build_that_must_cut_blocks_and_spill_gives_the_same_cuboids() {
    // Scattered integers and text, whose tables of ids are the larger ones.
    for (seed, vertices) in [(1, 7000), (2, 2500)] {
        let graph = RandomGraph::new(seed, vertices, 6000);
        let mut sandbox = graph.sandbox("budget = 'all'");
        let roomy = sandbox.build().unwrap();
        std::fs::remove_dir_all(sandbox.path(".graphcube")).unwrap();
        let usual =
            std::mem::replace(&mut sandbox.options.resources, Resources { threads: 3, memory: 500 << 10 });
        let tight = sandbox.build().unwrap();
        assert_eq!((tight.cells, tight.edges_skipped), (roomy.cells, roomy.edges_skipped));
        assert!(
            tight.traffic.bytes_shuffled > roomy.traffic.bytes_shuffled + 16 * tight.edges,
            "the edges were not dealt out"
        );
        sandbox.options.resources = usual;
        check_every_view(&graph, &sandbox.open(), format!("seed {seed}"));
    }
}

#[test]
fn aggregate_graphs_equal_naive_ones_by_either_route() {
    let filters: [Filter; 5] = [
        ("", "city", json!("NA")),
        ("", "kind", json!("x")),
        ("", "age", json!(33)),
        ("src.", "level", json!(2)),
        ("dst.", "city", json!("Oslo")),
    ];
    for seed in 0..6 {
        let mut graph = RandomGraph::new(seed, 12, 120);
        let cube = graph.sandbox(["budget = 'all'", "views = 3"][seed as usize / 4]).open();
        for round in 0..10 {
            let random = &mut graph.random;
            let by = [("city", 0.5), ("level", 0.5), ("id", 0.1), ("kind", 0.3), ("day", 0.3)];
            let by = by
                .into_iter()
                .filter(|(_, chance)| random.random_bool(*chance))
                .map(|(name, _)| name)
                .collect_vec();
            let across = ["city", "level"].into_iter().filter(|_| random.random_bool(0.3)).collect_vec();
            let filter =
                filters[..if across.is_empty() { 3 } else { 5 }].choose(random).filter(|_| round % 2 == 0);
            let sql = filter.map(|(side, column, value)| {
                format!("{side}{column} <> {}", value.to_string().replace('"', "'"))
            });
            let request = json!({"by": by, "across": across, "where": Vec::from_iter(sql)});
            let (found, expected) = (
                naive::from_json(&cube.graph(request.clone(), round % 3 > 0)),
                naive::graph(&graph, &by, &across, filter),
            );
            assert_same(found.0, expected.0, format!("seed {seed}, nodes of {request}"));
            assert_same(found.1, expected.1, format!("seed {seed}, edges of {request}"));
        }
    }
}

#[test]
fn a_key_of_more_than_128_bits_works() {
    let (sandbox, dimensions) = (Sandbox::empty(), (0..9).map(|d| format!("d{d}")).collect_vec());
    let value = |vertex: u64, dimension: u64| (vertex * (2 * dimension + 1)) % 599;
    let vertices = (0..599).map(|vertex| format!("{vertex},{}", (0..9).map(|d| value(vertex, d)).join(",")));
    let edges = (0..2000u64).map(|edge| (edge % 599, edge * edge % 599)).collect_vec();
    let keys = dimensions.iter().map(|d| format!("src_{d}, dst_{d}")).join(", ");
    let query = format!("SELECT {keys}, count(*) FROM e GROUP BY {keys}");
    sandbox
        .write("v.csv", format!("id,{}\n{}", dimensions.join(","), vertices.format("\n")))
        .write("e.csv", format!("a,b\n{}", edges.iter().map(|(a, b)| format!("{a},{b}")).join("\n")))
        .write("asked.sql", &query)
        .write("cube.toml", format!(
            "vertices.v = {{ source = 'v.csv', id = 'id', dimensions = {dimensions:?} }}\nmaterialize = {{ views = 4, workload = 'asked.sql' }}\n\
             edges.e = {{ source = 'e.csv', from = {{ vertex = 'v', column = 'a' }}, to = {{ vertex = 'v', column = 'b' }} }}"
        ));
    let row = |((a, b), count): (&(u64, u64), usize)| {
        (0..9).flat_map(|d| [value(*a, d), value(*b, d)]).chain([count as u64]).map(|n| json!(n)).collect()
    };
    let cube = sandbox.open();
    assert_eq!(cube.route(&query), "cuboid");
    assert_same(cube.rows(&query), edges.iter().counts().into_iter().map(row).collect(), "180 bits");
}

#[test]
fn a_graph_with_no_edges_has_its_nodes() {
    let sandbox = Sandbox::calls();
    let cube = sandbox.write("calls/1.csv", crate::sandbox::CALLS_HEADER).open();
    let graph = cube.graph(json!({"by": ["team", "kind"]}), true);
    assert_eq!((graph["nodes"].as_array().unwrap().len(), &graph["edges"]), (4, &json!([])));
    assert_eq!(cube.rows("SELECT count(*), avg(minutes) FROM calls"), [[json!(0), json!(null)]]);
}
