//! Pattern queries against a naive matcher, and the life of their views.

use std::collections::BTreeSet;

use graphcube_scheduler::build::Mode;
use itertools::Itertools;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::json;

use crate::random_pattern::{Graph, Query};
use crate::sandbox::{Sandbox, assert_mentions, assert_same, wait};

/// Half of the queries are the workload, and all must be right. Gives the routes that they took.
pub fn check_random_patterns(seed: u64, budget: &str, prepare: impl Fn(&mut Sandbox)) -> Vec<&'static str> {
    let (graph, random) = (Graph::new(seed), &mut StdRng::seed_from_u64(seed));
    let queries = (0..12).map(|_| Query::new(random)).collect_vec();
    let mut sandbox = graph.sandbox(&format!("{budget}\nlinks = {}\nworkload = 'past'", seed % 8 < 4));
    prepare(&mut sandbox);
    let cube = sandbox.write("past", queries.iter().step_by(2).map(Query::text).join(";\n")).open();
    let check = |query: &Query| {
        let text = query.text();
        assert_same(cube.rows(&text), query.answer(&graph), format!("seed {seed}, {budget}: {text}"));
        cube.route(&text)
    };
    queries.iter().map(check).collect()
}

#[test]
fn random_patterns_equal_a_naive_matcher_at_every_budget_with_and_without_links() {
    let seeds = std::env::var("GRAPHCUBE_TEST_SEEDS").map_or(8, |seeds| seeds.parse().unwrap());
    let budgets = ["views = 0", "budget = '6KB'", "budget = '60KB'", "budget = 'all'"].into_iter().cycle();
    let routes = (0..seeds).zip(budgets).flat_map(|(seed, budget)| {
        let memory = if seed % 3 == 0 { 8 << 20 } else { 1 << 30 };
        check_random_patterns(seed, budget, move |sandbox| sandbox.options.resources.memory = memory)
    });
    assert_eq!(routes.collect::<BTreeSet<_>>(), ["base", "cuboid", "substructure"].into());
}

const PATH: &str = "MATCH (a:A)-[:R]->(b:B)-[:S]->(c:A) RETURN a.y, avg(c.y), min(b.y), count(*)";

#[test]
fn equal_questions_share_a_view_in_every_language() {
    let cube = Graph::new(1).sandbox("views = 1\nworkload = 'past'").write("past", PATH).open();
    let others = [
        "MATCH (z:A)<-[:ba]-(y), (x)-[:ab]->(y) RETURN x.y, avg(z.y), min(y.y), count(x)",
        "SELECT e.src_y, avg(A.y), min(f.src_y), count(*) FROM A, ba f, ab e WHERE f.s = e.t AND A.id = f.t GROUP BY 1",
    ];
    for query in others {
        assert_same(cube.rows(query), cube.try_rows(PATH, false).unwrap(), query);
        assert_eq!(cube.route(query), "cuboid", "{query}");
    }
    let stored = "SELECT kind, \"of\", hits FROM graphcube.views";
    assert_eq!(json!(cube.rows(stored)), json!([["cuboid", "(A1)-[ab]->(B), (B)-[ba]->(A2)", 2]]));
    let total = "SELECT sum(count) FROM views.ab_ba_cuboid";
    assert_eq!(cube.rows(total), cube.rows("MATCH ()-[:ab]->()-[:ba]->() RETURN count(*)"));
}

#[test]
fn views_of_patterns_hold_every_measure() {
    let measures = "stddev(f.dst_y), approx_distinct(e.src_y), approx_median(f.k), min(e.t), sum(f.dst_y)";
    let query = |keys: &str, rows: &str| {
        format!("SELECT {keys}, {measures} FROM ab e JOIN {rows} f ON e.t = f.s GROUP BY ALL")
    };
    let cube = Graph::new(4)
        .sandbox("budget = 'all'\nworkload = 'past'")
        .write("past", query("e.src_x, e.src_y", "ba"))
        .open();
    for keys in ["e.src_x, e.src_y", "e.src_x"] {
        // A limit keeps the join from being seen as a pattern.
        let listed = cube.try_rows(&query(keys, "(SELECT * FROM ba LIMIT 1000)"), false).unwrap();
        assert_same(cube.rows(&query(keys, "ba")), listed, keys);
        assert_eq!(cube.route(&query(keys, "ba")), "cuboid");
    }
}

#[test]
fn views_of_patterns_follow_the_log_and_the_data() {
    let (graph, sandbox) = (Graph::new(2), Graph::new(2).sandbox("budget = '50KB'"));
    let cube = sandbox.open();
    assert_eq!((cube.rows(PATH).is_empty(), cube.route(PATH)), (false, "base"));
    (0..20).for_each(|_| drop(cube.rows(PATH)));
    wait(cube.0.close());
    assert_eq!(sandbox.build().unwrap().version, 2);
    assert_eq!(sandbox.build().unwrap().mode, Mode::Unchanged);
    let changes = [
        ("ab/2.csv", graph.edge_file(1, 0), Mode::Incremental),
        ("aa/2.csv", graph.edge_file(0, 0), Mode::Incremental),
        ("ba/0.csv", graph.edge_file(2, 1), Mode::Full),
    ];
    for (file, rows, mode) in changes {
        assert_eq!(sandbox.write(file, rows).build().unwrap().mode, mode, "{file}");
        let cube = sandbox.open();
        assert_same(cube.rows(PATH), cube.try_rows(PATH, false).unwrap(), file);
        assert_eq!(cube.route(PATH), "cuboid", "{file}");
    }
    sandbox.edit("cube.toml", "[edges.ab]", "[edges.renamed]").run(&["build", "cube.toml"]);
    sandbox.run(&["verify", "cube.toml"]);
}

#[test]
fn a_pattern_defines_an_edge_type() {
    let sandbox = Sandbox::calls();
    let relayed = "[edges.relayed]\nfrom = { vertex = 'person', column = 'first' }\n\
        to = { vertex = 'person', column = 'last' }\ndimensions = ['team']\n\
        query = 'MATCH (a)-->(b)-->(c) WHERE a <> c RETURN DISTINCT a.id AS first, c.id AS last, b.team AS team'\n";
    let cube = sandbox.edit("cube.toml", "[edges.calls]", &format!("{relayed}[edges.calls]")).open();
    let query = "SELECT team, count(*) FROM relayed GROUP BY 1 ORDER BY 1";
    assert_eq!(
        (json!(cube.rows(query)), cube.route(query)),
        (json!([["lab", 5], ["ops", 4], [null, 1]]), "cuboid")
    );
}

#[test]
fn the_short_form_names_what_it_cannot_tell() {
    let cube = Graph::new(3).sandbox("views = 0").open();
    let expected = cube
        .rows("SELECT dst_x, sum(src_y), max(k), count(*) FROM ab WHERE src_x = 1 AND t <> '3' GROUP BY 1");
    for query in [
        "B-ab-A: (SUM)A-y, B-x, A-x=1, (max)ab-k, B-id<>3",
        "a-R-b: A.X = 1, b.x, sum(A.y), MAX(ab.k), B.id != '3'",
    ] {
        assert_same(cube.rows(query), expected.clone(), query);
    }
    let mistakes = [
        ("A-B: A.x", "`ab`, `ba` join `A` and `B`; name one"),
        ("A-R-A:", "each label once"),
        ("A: B.x", "unknown part of the structure `B`"),
        ("A: A.x=many", "`many` is not a number (line 1, column 8)"),
        ("A: (AVERAGE)A-x", "no aggregate function"),
    ];
    for (query, message) in mistakes {
        assert_mentions(cube.try_rows(query, true).unwrap_err(), &[message]);
    }
}

/// One hub that calls 3,000 others.
fn star() -> Sandbox {
    let (sandbox, others) = (Sandbox::calls(), 1..=3000);
    let people = others.clone().map(|id| format!("{id},ops,Oslo,{}\n", id % 50)).join("");
    let calls = others.map(|id| format!("1,{id},voice,2025-01-10,1\n")).join("");
    sandbox.write("people.csv", format!("id,team,city,age\n{people}"));
    sandbox.write("calls/1.csv", format!("{}{calls}", crate::sandbox::CALLS_HEADER));
    sandbox
}

#[test]
fn billions_of_matches_are_counted_without_being_listed_and_too_many_are_refused() {
    let mut sandbox = star();
    sandbox.options.resources.memory = 64 << 20;
    let (cube, n) = (sandbox.open(), 3000i64);
    let counts = [
        ("MATCH (h)-->(a), (h)-->(b), (h)-->(c) RETURN count(*)", n * (n - 1) * (n - 2)),
        ("MATCH (h)-->(a) MATCH (h)-->(b) MATCH (h)-[r]->(c) RETURN sum(r.minutes)", n * n * n),
        ("MATCH (h)-->() OPTIONAL MATCH (h)-->() OPTIONAL MATCH (h)-->() RETURN count(*)", n * n * n),
    ];
    for (query, count) in counts {
        assert_eq!(json!(cube.rows(query)), json!([[count]]), "{query}");
    }
    let overflowing = format!("{}RETURN count(*)", "MATCH (h)-->() ".repeat(8));
    assert_mentions(cube.try_rows(&overflowing, true).unwrap_err(), &["sum or count", "overflows"]);
    let held = "MATCH (h)-->(a) MATCH (h)-->(b) MATCH (h)-->(c) RETURN median(a.age + b.age + c.age)";
    assert_mentions(cube.try_rows(held, true).unwrap_err(), &["more memory", "--memory"]);
    let endless = "MATCH (h)-->(a) MATCH (h)-->(b) MATCH (h)-->(c) MATCH (h)-->(d) RETURN max(a.id + b.id + c.id + d.id)";
    assert_mentions(sandbox.fails(2, &["query", ".", endless, "--query-timeout", "500ms"]), &["time limit"]);
}
