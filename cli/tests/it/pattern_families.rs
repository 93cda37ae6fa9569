//! The views of one pattern share a matching, and one that cannot be stored takes no other with it.

use std::sync::Arc;

use graphcube_scheduler::build::Event;
use itertools::Itertools;
use parking_lot::Mutex;

use crate::sandbox::{CALLS_HEADER, Sandbox, assert_mentions, assert_same};

const HOPS: &str = "MATCH (a)-[first]->(b) MATCH (b)-[second]->(c) RETURN";

/// Builds a view for each of `results` over two hops, and checks them. Gives their routes, the number of matchings, and
/// the warnings.
fn build(mut sandbox: Sandbox, results: &[&str]) -> (Vec<&'static str>, usize, String) {
    let queries = results.iter().map(|result| format!("{HOPS} {result}")).collect_vec();
    let events = Arc::new(Mutex::new(Vec::new()));
    let noted = events.clone();
    sandbox.options.watcher = Arc::new(move |event| noted.lock().push(event));
    let cube = sandbox.append("cube.toml", "workload = 'past'\n").write("past", queries.join(";\n")).open();
    for query in &queries {
        assert_same(cube.rows(query), cube.try_rows(query, false).unwrap(), query);
    }
    let (mut matchings, mut warnings) = (0, String::new());
    for event in events.lock().iter() {
        match event {
            Event::Stage { name, .. } => matchings += usize::from(name.starts_with("matching")),
            Event::Warning(warning) => warnings += warning,
            Event::Advance(_) | Event::Note(_) => {}
        }
    }
    (queries.iter().map(|query| cube.route(query)).collect(), matchings, warnings)
}

#[test]
fn views_that_differ_in_their_columns_or_measures_are_rolled_up_from_one_matching() {
    let results = [
        "a.team, c.city, count(*)",
        "a.team, min(c.age), max(second.kind)",
        "a.team, stDev(first.minutes), avg(b.age)",
        "c.city, min(a.team)",
        "sum(second.minutes)",
    ];
    assert_eq!(build(Sandbox::calls(), &results), (vec!["cuboid"; 5], 1, String::new()));
}

#[test]
fn a_view_whose_sum_may_not_fit_is_left_out_alone() {
    let sandbox = Sandbox::calls();
    let huge = "derive.huge = \"CAST(concat(id, repeat('0', 35)) AS DECIMAL(38, 0))\"\nid = \"id\"";
    sandbox.edit("cube.toml", "id = \"id\"", huge);
    let (routes, _, warnings) = build(sandbox, &["a.team, c.city, count(*)", "a.team, avg(c.huge)"]);
    assert_eq!(routes, ["cuboid", "base"]);
    assert_mentions(warnings, &["passing over a view"]);
}

#[test]
fn a_view_whose_values_outgrow_memory_is_left_out_alone() {
    let (mut sandbox, ids) = (Sandbox::calls(), 0..3000);
    let people = ids.clone().map(|id| format!("{id},t{},Oslo,1\n", id % 3)).join("");
    let calls = ids.map(|id| format!("{id},{},voice,2025-01-10,1\n", (id + 1) % 3000)).join("");
    sandbox.write("people.csv", format!("id,team,city,age\n{people}"));
    sandbox.write("calls/1.csv", [CALLS_HEADER, &calls].concat());
    sandbox.edit("cube.toml", "id = \"id\"", "derive.note = \"concat(id, repeat('x', 900))\"\nid = \"id\"");
    sandbox.options.resources.memory = 64 << 20;
    let (routes, _, warnings) = build(sandbox, &["a.team, c.note, count(*)", "a.team, count(*)"]);
    assert_eq!(routes, ["base", "cuboid"]);
    assert_mentions(warnings, &["passing over a view", "more values than fit"]);
}
