//! Our operators say what they did.

use std::collections::BTreeMap;
use std::sync::Arc;

use graphcube_coordinator::workload::Workload;
use graphcube_error::Result;
use graphcube_executor::plan::{Batches, OperatorExec, Plan};
use graphcube_scheduler::build::Build;
use graphcube_scheduler::runner::{Cargo, Local, Runner, Slots};
use parking_lot::Mutex;

use crate::sandbox::{CALLS_HEADER, Opened, Sandbox, assert_mentions, wait};

/// The line of `EXPLAIN ANALYZE` for an operator.
fn analyzed(cube: &Opened, query: &str, operator: &str) -> String {
    let rows = cube.try_rows(&format!("EXPLAIN ANALYZE {query}"), false).unwrap();
    let plan = rows.last().unwrap()[1].as_str().unwrap();
    let line = plan.lines().find(|line| line.contains(operator));
    // So that every value is followed by a comma.
    line.unwrap_or_else(|| panic!("no {operator} in {plan}")).replace(']', ",")
}

#[test]
fn explain_analyze_shows_rows_time_and_what_each_operator_counts() {
    let cube = Sandbox::calls().open();
    let query = "SELECT kind, count(*) FROM calls WHERE src_city = 'Lyon' GROUP BY kind";
    let scan = analyzed(&cube, query, "ScanExec: calls");
    assert_mentions(
        &scan,
        &["output_rows=8,", "elapsed_compute=", "row_groups_read=1,", "bytes_read=", "fetch_time="],
    );
    assert!(!scan.contains("bytes_read=0,"), "{scan}");
    assert_mentions(
        analyzed(&cube, query, "FlattenExec"),
        &["output_rows=2,", "edges_dropped=6,", "vertices_loaded=2,", "build_time="],
    );
    assert_mentions(analyzed(&cube, query, "GroupsExec"), &["output_rows=2,", "rows_grouped=2,"]);
}

/// Keeps the plans that it runs.
struct Recorder(Local, Mutex<Vec<Plan>>);

#[async_trait::async_trait]
impl Runner for Recorder {
    async fn slots(&self) -> Result<Slots> {
        self.0.slots().await
    }

    async fn run(&self, plan: Plan, cargo: Cargo) -> Result<Batches> {
        self.1.lock().push(plan.clone());
        self.0.run(plan, cargo).await
    }

    fn is_remote(&self) -> bool {
        false
    }
}

#[test]
fn the_metrics_of_a_build_agree_with_its_summary() {
    let sandbox = Sandbox::calls();
    sandbox.edit("cube.toml", "dimensions = [\"kind\"", "dangling = 'skip'\ndimensions = [\"kind\"");
    sandbox.write("calls/2.csv", [CALLS_HEADER, "10,99,fax,2025-03-01,1\n"].concat());
    let runner = Arc::new(Recorder(Local::new(sandbox.options.resources).unwrap(), Mutex::default()));
    let build = Build {
        project: sandbox.cube().unwrap().project,
        id: graphcube_store::gc::new_build_id(),
        full: false,
        workload: String::new(),
        workload_reader: Arc::new(Workload),
        runner: runner.clone(),
        watcher: Arc::new(drop),
        round: Default::default(),
    };
    let summary = wait(build.run(&Default::default())).unwrap();

    let (mut pending, mut totals) = (std::mem::take(&mut *runner.1.lock()), BTreeMap::<_, u64>::new());
    while let Some(plan) = pending.pop() {
        pending.extend(plan.children().into_iter().cloned());
        if plan.is::<OperatorExec>() {
            for metric in plan.metrics().unwrap().iter() {
                let name = format!("{} {}", plan.name(), metric.value().name());
                *totals.entry(name).or_default() += metric.value().as_usize() as u64;
            }
        }
    }
    for (name, expected) in [
        ("ConvertExec files_written", 3),
        ("ConvertExec rows_written", 5 + 9),
        ("FinestCellsExec rows_aggregated", 5 + 8),
        ("FinestCellsExec edges_dropped", 1),
        ("EncodeExec bytes_received", totals["DealVerticesExec bytes_sent"]),
        ("RollUpExec bytes_received", totals["ScatterExec bytes_sent"]),
        ("ScatterExec bytes_sent", summary.traffic.bytes_shuffled - totals["DealVerticesExec bytes_sent"]),
        ("RollUpExec rows_written", summary.cells),
        ("RollUpExec bytes_written", summary.bytes),
    ] {
        assert_eq!(totals.get(name), Some(&expected), "{name} in {totals:?}");
    }
}
