//! Views that the workload and the log ask for: on undeclared columns, and with sets for `count(DISTINCT x)`.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array, StringArray};
use arrow::util::display::array_value_to_string;
use graphcube_kernels::set::Set;
use graphcube_scheduler::build::Mode;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::times::reads;
use crate::random_graph::RandomGraph;
use crate::sandbox::{Sandbox, wait};

const ASKED: [&str; 5] = [
    "SELECT src_city, day, kind, count(DISTINCT a), count(DISTINCT b), count(*) FROM e GROUP BY ALL",
    "SELECT kind, count(DISTINCT note), count(DISTINCT cost), count(DISTINCT weight), count(note) FROM e GROUP BY 1",
    "SELECT note, dst_age, max(weight), avg(src_age), sum(CAST(src_age AS decimal)) FROM e GROUP BY ALL",
    "SELECT city, age, count(DISTINCT id) FROM v GROUP BY ALL",
    "SELECT x.kind, count(DISTINCT y.b) FROM e x JOIN e y ON x.b = y.a GROUP BY 1",
];
/// What their views answer too.
const NEARBY: [&str; 7] = [
    "SELECT count(DISTINCT a) FROM e",
    "SELECT count(DISTINCT a) FROM e WHERE kind = 'none such'",
    "SELECT date_trunc('month', day), src_city, count(DISTINCT b) FILTER (WHERE kind = 'x') FROM e GROUP BY CUBE (1, 2)",
    "SELECT count(DISTINCT CASE WHEN kind = 'x' THEN a ELSE b END) FROM e",
    "SELECT count(DISTINCT p) FROM (SELECT a AS p FROM e UNION ALL SELECT b FROM e WHERE kind = 'y')",
    "SELECT k, count(DISTINCT a) FROM (VALUES ('x'), ('x'), ('w')) t (k) LEFT JOIN e ON k = kind GROUP BY 1",
    "SELECT count(DISTINCT note) + max(CASE WHEN note IS NULL THEN 1 ELSE 0 END) FROM e",
];

#[test]
fn the_workload_gets_views_that_stay_right_as_edges_and_vertices_come() {
    // Small integers, large and negative ones, and text.
    for seed in 0..3 {
        let mut graph = RandomGraph::new(seed, 150, 1200);
        let sandbox = graph.sandbox("budget = 'all'\nworkload = 'asked.sql'");
        let check = |queries: &[&str]| {
            sandbox.build().unwrap();
            let cube = sandbox.open();
            queries.iter().for_each(|query| assert_eq!(reads(&cube, query), "views", "seed {seed}: {query}"));
        };
        sandbox.write("asked.sql", ASKED.join(";\n"));
        check(&[&ASKED[..], &NEARBY].concat());
        graph.add_file("later", 300);
        graph.write_file(&sandbox, 2);
        check(&ASKED);
        graph.vertices.reverse();
        graph.write_vertices(&sandbox);
        check(&ASKED[..1]);
    }
}

#[test]
fn the_log_gets_views_for_undeclared_columns_within_the_budget() {
    let sandbox = RandomGraph::new(0, 150, 3000).sandbox("budget = '30KB'");
    let (cube, queries) = (sandbox.open(), [ASKED[2], "SELECT kind, count(DISTINCT a) FROM e GROUP BY 1"]);
    for query in queries.into_iter().cycle().take(6) {
        assert_eq!(reads(&cube, query), "rows");
    }
    wait(cube.0.close());
    assert_ne!(sandbox.build().unwrap().mode, Mode::Unchanged);
    let cube = sandbox.open();
    assert_eq!(queries.map(|query| reads(&cube, query)), ["views"; 2]);
    assert!(cube.rows("SELECT sum(bytes) FROM graphcube.views")[0][0].as_u64().unwrap() <= 30 << 10);
}

#[test]
fn a_declared_distinct_count_gets_views_of_its_own() {
    let sandbox = Sandbox::calls();
    let cube = sandbox.edit("cube.toml", "approx_distinct(caller)", "count(DISTINCT caller)").open();
    let query = "SELECT src_city, count(DISTINCT caller), avg(minutes) FROM calls GROUP BY 1 ORDER BY 1";
    assert_eq!(
        (reads(&cube, query), cube.line(query).as_str()),
        ("views", "Lyon 1 15.5; NA 1 null; Oslo 2 17.8")
    );
    assert!(cube.error("SELECT set_caller FROM views.calls_by_city").contains("unknown column"));
    assert_eq!(sandbox.build().unwrap().mode, Mode::Unchanged);
}

#[test]
fn sets_count_as_a_hash_set_does_however_they_are_merged() {
    let mut random = StdRng::seed_from_u64(1);
    let mut draws =
        |most: i64| (0..9000).map(|_| random.random_range(0..most)).collect::<Vec<_>>().into_iter();
    let uuid = |n: i64| format!("{:08x}-0000-4000-8000-{:012x}", n * 7919, n);
    let texts = draws(3000).map(|n| {
        [uuid(n / 4), uuid(n / 4).to_uppercase(), "é".repeat(n as usize % 9), n.to_string()][n as usize % 4]
            .clone()
    });
    let columns: [ArrayRef; 4] = [
        Arc::new(draws(5000).map(|n| (n > 0).then_some(n)).collect::<Int64Array>()),
        Arc::new(draws(5000).map(|n| n * 200_003).collect::<Int64Array>()),
        Arc::new(draws(5000).map(|n| (n - 2500) << (n % 50)).collect::<Int64Array>()),
        Arc::new(StringArray::from_iter_values(texts)),
    ];
    let union = |sets: &[Set]| {
        let mut all = Set::default();
        sets.iter().for_each(|set| all.merge(set));
        Set::from_bytes(&all.to_bytes()).unwrap()
    };
    for values in &columns {
        let known = (0..values.len()).filter(|row| values.is_valid(*row));
        let expected: HashSet<_> = known.map(|row| array_value_to_string(values, row).unwrap()).collect();
        for size in [1, 40, 2000] {
            let parts: Vec<_> = Set::singles(values).unwrap().chunks(size).rev().map(union).collect();
            assert_eq!(union(&parts).count(), expected.len() as u64);
        }
    }
    let floats = Float64Array::from(vec![0.0, -0.0, f64::NAN, -f64::NAN, 1.0]);
    assert_eq!(union(&Set::singles(&floats).unwrap()).count(), 3);
    let dense = union(&Set::singles(&Int64Array::from_iter_values(0..60_000)).unwrap()).to_bytes();
    assert!(dense.len() < 60_000 / 7);
    assert!(Set::from_bytes(&dense[..100]).is_err());
}
