//! A view never changes an answer: seeded queries under seeded budgets, routed and not.

pub mod charts;
mod distinct;
mod times;

use itertools::Itertools;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use serde_json::json;

use crate::random_graph::RandomGraph;
use crate::sandbox::{Sandbox, assert_same};

const KEYS: &[&str] = &[
    "kind",
    "day",
    "src_city",
    "dst_city",
    "src_level",
    "dst_level",
    "upper(src_city)",
    "src_level + dst_level",
    "date_trunc('month', day)",
    "src_city = dst_city",
    "coalesce(kind, 'none')",
    "CASE WHEN dst_level > 1 THEN kind END",
];
const CALLS: &[&str] = &[
    "count(*)",
    "count(1)",
    "count(weight)",
    "sum(weight)",
    "avg(weight)",
    "min(cost)",
    "sum(cost)",
    "avg(cost)",
    "stddev(cost)",
    "var_pop(cost)",
    "max(note)",
    "approx_distinct(note)",
    "approx_median(weight)",
    "count(kind)",
    "count(DISTINCT kind)",
    "sum(src_level)",
    "avg(dst_level)",
    "sum(DISTINCT dst_level)",
    "avg(DISTINCT src_level)",
    "min(day)",
    "max(src_city)",
    "stddev(src_level)",
    "count(*) FILTER (WHERE kind = 'x')",
    "sum(1)",
    "count(a)",
    "sum(CASE WHEN kind = 'y' THEN weight ELSE 0 END)",
    "avg(CASE WHEN src_level = 1 THEN weight END)",
    "sum(weight) / count(*)",
    "avg(cost) FILTER (WHERE dst_city IS NULL)",
    "bool_or(kind = 'x')",
    "count(NULL)",
    "sum(weight * 60)",
    "avg(2 - weight * 3)",
    "sum(coalesce(weight, 7))",
    "avg(coalesce(weight, 0) + 1)",
    "count(-weight)",
    "sum(CAST(weight AS decimal))",
    "sum(weight / 60.0)",
    "sum(coalesce(cost, 0.5) * -2)",
    "min(cost * 2.5)",
    "max(coalesce(note, 'pq'))",
    "max(CASE WHEN weight IS NULL THEN 1 ELSE 0 END)",
    "count_if(note IS NULL)",
    "sum(CASE WHEN kind = 'x' THEN weight * 2 ELSE coalesce(weight, dst_level) END)",
];
const FILTERS: &[&str] = &[
    "kind = 'x'",
    "kind <> 'y'",
    "kind IS NULL",
    "kind = 'none such'",
    "day BETWEEN '2024-01-15' AND '2024-02-15'",
    "src_city IN ('Oslo', 'NA')",
    "NOT (dst_level > 1)",
    "src_level < dst_level OR kind IS NULL",
    "dst_city LIKE 'O%'",
    "src_level = (SELECT max(level) FROM v)",
    "dst_city IN (SELECT city FROM v WHERE age > 30)",
    "dst_city IN (SELECT src_city FROM e WHERE kind = 'x' AND src_level = 2)",
    "kind NOT IN (SELECT kind FROM e WHERE kind > 'x')",
    "dst_level > ANY (SELECT level FROM v)",
    "false",
];
/// What no view can answer.
const BASE_CALLS: &[&str] = &[
    "avg(DISTINCT weight)",
    "count(DISTINCT note)",
    "median(cost)",
    "max(weight)",
    "avg(src_age)",
    "sum(weight * src_level)",
    "sum(cost + 1)",
    "sum(weight / 2)",
    "sum(weight + cost)",
    "min(-cost)",
    "sum(CAST(cost AS int))",
];
const BASE_FILTERS: &[&str] = &["weight > 1", "dst_age < 40", "a <> b", "note IS NULL OR kind = 'x'"];
const SOURCES: &[&str] = &[
    "e",
    "e",
    "(SELECT * FROM e WHERE day > '2024-01-31')",
    "(SELECT * FROM e UNION ALL SELECT * FROM e WHERE kind = 'x')",
    "(SELECT a, b, kind, day, weight, cost, note, s.city src_city, t.city dst_city, s.level src_level, t.level dst_level, \
      s.age src_age, t.age dst_age FROM v t JOIN e ON t.id = b LEFT JOIN v s ON a = s.id)",
    "(SELECT a, b, kind, day, weight, cost, note, s.city src_city, t.city dst_city, s.level src_level, t.level dst_level, \
      s.age src_age, t.age dst_age FROM v s, v t, e WHERE e.a = s.id AND e.b = t.id)",
    "(SELECT e.* FROM e JOIN (VALUES ('x'), ('x'), ('z z'), (NULL)) t (k) ON k = kind)",
    "(SELECT e.* FROM e LEFT JOIN (SELECT DISTINCT level FROM v) t ON level > src_level)",
    "(SELECT e.* FROM (VALUES ('x'), ('w')) t (k) LEFT JOIN e ON k = kind)",
    "(SELECT e.* FROM e FULL JOIN (VALUES ('y'), ('w'), ('y')) t (k) ON k = kind)",
    "(SELECT e.* FROM e, (SELECT dst_city c FROM e GROUP BY 1 ORDER BY sum(weight), 1 LIMIT 3) t WHERE c = src_city)",
    "(SELECT * FROM e WHERE EXISTS (SELECT * FROM v WHERE city = src_city AND level = dst_level))",
    "(SELECT * FROM e WHERE NOT EXISTS (SELECT 1 FROM v WHERE city = dst_city AND level > 1))",
];

fn some(random: &mut StdRng, among: &[&'static str], fewest: usize, most: usize) -> Vec<&'static str> {
    let count = random.random_range(fewest..=most);
    among.sample(random, count).copied().collect()
}

/// A query, and whether a full cube must answer it.
fn query(random: &mut StdRng) -> (String, bool) {
    let (keys, mut calls, mut filters) =
        (some(random, KEYS, 0, 3), some(random, CALLS, 1, 3), some(random, FILTERS, 0, 2));
    match random.random_range(0..10) {
        0 => calls.extend(BASE_CALLS.choose(random)),
        1 => filters.extend(BASE_FILTERS.choose(random)),
        _ => {}
    }
    let covered = !calls.iter().any(|call| BASE_CALLS.contains(call))
        && !filters.iter().any(|f| BASE_FILTERS.contains(f) || f.contains("age"));
    let filter = filters.iter().chain(&["true"]).map(|filter| format!("({filter})")).join(" AND ");
    let source = SOURCES.choose(random).unwrap();
    let (from, listed) = (format!("FROM {source} WHERE {filter}"), keys.join(", "));
    let select = keys.iter().chain(&calls).zip(1..).map(|(item, n)| format!("{item} AS c{n}")).join(", ");
    let text = match random.random_range(0..10) {
        _ if keys.is_empty() => format!("SELECT {select} {from}"),
        0 => format!("SELECT {select}, grouping({}) {from} GROUP BY ROLLUP ({listed})", keys[0]),
        1 => format!("SELECT {select} {from} GROUP BY CUBE ({listed})"),
        2 => format!("SELECT {select} {from} GROUP BY GROUPING SETS (({listed}), ({}), ())", keys[0]),
        3 => format!("SELECT {select} {from} GROUP BY {listed} HAVING count(*) > 3"),
        4 => format!("SELECT DISTINCT {listed} {from}"),
        5 => format!(
            "WITH cells AS (SELECT {select} {from} GROUP BY {listed}) SELECT c1, count(*) FROM cells GROUP BY 1"
        ),
        6 => {
            let operation = ["UNION", "INTERSECT", "EXCEPT"].choose(random).unwrap();
            format!("SELECT {listed} {from} {operation} SELECT {listed} FROM e WHERE src_level = 1")
        }
        _ => format!("SELECT {select} {from} GROUP BY {listed}"),
    };
    (text, covered)
}

#[test]
fn the_spread_of_a_dimension_needs_that_dimension() {
    let cube = Sandbox::calls().edit("cube.toml", r#"["team", "city"]"#, r#"["team", "age"]"#).open();
    let query = "SELECT team, var_pop(age) FROM person WHERE team = 'ops' GROUP BY 1";
    assert_eq!((json!(cube.rows(query)), cube.route(query)), (json!([["ops", 49.0]]), "cuboid"));
}

#[test]
fn routed_answers_equal_those_of_the_base_tables() {
    let budgets =
        ["budget = 'all'", "views = 2", "budget = '12KB'", "budget = 'all'", "views = 7", "budget = '40KB'"];
    let seeds = std::env::var("GRAPHCUBE_TEST_SEEDS").map_or(6, |seeds| seeds.parse().unwrap());
    for (seed, budget) in (0..seeds).zip(budgets.into_iter().cycle()) {
        let mut graph = RandomGraph::new(seed, 15, 200);
        let cube = graph.sandbox(budget).open();
        for _ in 0..40 {
            let (query, covered) = query(&mut graph.random);
            let base = cube.try_rows(&query, false).unwrap_or_else(|error| panic!("{query}: {error}"));
            assert_same(cube.rows(&query), base, format!("seed {seed}: {query}"));
            assert!(
                !covered || !budget.contains("all") || cube.route(&query) == "cuboid",
                "not routed: {query}"
            );
        }
    }
}

/// Only a table of several partitions is grouped in two stages, the first of which is ours.
#[test]
fn large_scans_group_as_a_single_partition_does() {
    let mut sandbox = crate::sandbox::Sandbox::empty();
    let rows = "SELECT value AS id, nullif(value % 7, 3) AS a, value % 2 = 0 AS b, value * 0.5 AS x, \
        CASE WHEN value % 11 > 0 THEN repeat('k', CAST(value % 3 * 9 AS INT)) || (value % 5) END AS c FROM range(270000)";
    sandbox.write(
        "cube.toml",
        format!("vertices.v = {{ query = \"{rows}\", id = 'id' }}\nmaterialize.views = 0"),
    );
    let several = sandbox.open();
    sandbox.options.resources.threads = 1;
    let single = sandbox.open();
    for query in [
        "SELECT c, a, b, count(*), sum(id), avg(x), max(c), count(a) FILTER (WHERE b) FROM v GROUP BY ALL",
        "SELECT c, stddev(x) FROM v WHERE a = 1 GROUP BY c",
        "SELECT count(*), sum(n), sum(s), min(k) FROM (SELECT id % 260000 k, count(a) n, sum(x) s FROM v GROUP BY k)",
    ] {
        assert!(
            several.rows(&format!("EXPLAIN {query}"))[2][1].to_string().contains("GroupsExec"),
            "{query}"
        );
        assert_same(several.rows(query), single.rows(query), query);
    }
}
