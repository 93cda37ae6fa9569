//! The budget holds, and goes to what is asked for.

use graphcube_scheduler::build::Mode;
use serde_json::json;

use crate::random_graph::RandomGraph;
use crate::sandbox::{Sandbox, wait};

const FINE: &str = "SELECT src_city, dst_level, kind, count(*) FROM e GROUP BY ALL";

#[test]
fn the_budget_holds_on_real_bytes() {
    let graph = RandomGraph::new(1, 200, 3000);
    let (sandbox, mut before) = (graph.sandbox(""), 0);
    for kilobytes in [0, 3, 20, 100] {
        graph.write_spec(&sandbox, &format!("budget = '{kilobytes}KB'"));
        sandbox.build().unwrap();
        let views = wait(sandbox.cube().unwrap().status()).unwrap().views;
        let bytes: u64 = views
            .iter()
            .flat_map(|view| &view.files)
            .map(|file| std::fs::metadata(file).unwrap().len())
            .sum();
        assert!(
            bytes <= kilobytes << 10 && (bytes > before || kilobytes == 0),
            "{bytes} bytes within {kilobytes} KB"
        );
        before = bytes;
    }
}

#[test]
fn the_workload_file_and_the_query_log_steer_the_choice() {
    let graph = RandomGraph::new(2, 200, 6000);
    // With counts alone, whose size is estimated closely.
    let sandbox_of = |materialize: &str| {
        let sandbox = graph.sandbox(materialize);
        sandbox.edit("cube.toml", "measures = [\"sum", "# [\"sum");
        sandbox
    };
    // Room for the view of that query, and little else.
    let sized = "SELECT bytes FROM graphcube.views WHERE name = 'e_by_city_level_kind'";
    let bytes = sandbox_of("budget = 'all'").open().rows(sized)[0][0].as_u64().unwrap();
    let budget = format!("budget = {}", bytes * 3 / 2);
    let sandbox = sandbox_of(&budget);
    let cube = sandbox.open();
    assert_eq!(cube.route(FINE), "base");
    (0..5).for_each(|_| drop(cube.rows(FINE)));
    assert_eq!(
        cube.rows("SELECT dimensions, queries FROM graphcube.queries"),
        [[json!("city,level,kind"), json!(5)]]
    );
    wait(cube.0.close());
    assert_ne!(sandbox.build().unwrap().mode, Mode::Unchanged);
    assert_eq!(sandbox.open().route(FINE), "cuboid");
    assert_eq!(sandbox.build().unwrap().mode, Mode::Unchanged);

    let sandbox = sandbox_of(&format!("{budget}\nworkload = 'asked.sql'"));
    assert_eq!(sandbox.write("asked.sql", format!("SELECT nonsense;\n{FINE};")).open().route(FINE), "cuboid");
}

#[test]
fn advice_is_in_greedy_order_and_stores_nothing() {
    let sandbox = RandomGraph::new(3, 50, 1000).sandbox("budget = '40KB'");
    let advice = wait(sandbox.cube().unwrap().advise()).unwrap();
    assert!(
        advice.views.len() > 2
            && advice
                .views
                .is_sorted_by(|a, b| a.benefit / a.bytes as f64 >= b.benefit / b.bytes as f64 * 0.99)
    );
    assert!(
        advice.curve.is_sorted_by(|a, b| a.cost >= b.cost)
            && advice.curve[0].cost <= advice.cost_without_views
    );
    assert_eq!(wait(sandbox.cube().unwrap().status()).unwrap().version, None);
}

#[test]
fn a_store_that_takes_no_log_and_no_lease_still_answers() {
    let sandbox = Sandbox::calls();
    sandbox.build().unwrap();
    std::fs::remove_dir_all(sandbox.path(".graphcube/leases")).unwrap();
    sandbox.write(".graphcube/log", "a file, not a folder").write(".graphcube/leases", "so is this");
    assert_eq!(sandbox.json(&["query", ".", "SELECT count(*) AS n FROM calls"]), json!([{"n": 8}]));
}
