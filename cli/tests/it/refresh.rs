//! What a refresh carries over, and what `gc` then spares.

use std::time::Duration;

use chrono::TimeDelta;
use graphcube_error::Error;
use graphcube_scheduler::build::Mode;
use graphcube_store::lease::Holder;
use serde_json::json;

use crate::sandbox::{CALLS_HEADER, Opened, Sandbox, assert_mentions, wait};

#[test]
fn added_rows_may_bring_the_first_null_and_the_first_huge_sum() {
    let sandbox = Sandbox::calls();
    sandbox.edit("cube.toml", "dimensions = [\"kind\"", "directed = false\ndimensions = [\"kind\"");
    sandbox.write("calls/1.csv", [CALLS_HEADER, "10,20,voice,2025-01-10,4\n"].concat()).build().unwrap();
    let huge = "10,10,voice,2025-01-10,9000000000000000000\n";
    sandbox.write("calls/2.csv", [CALLS_HEADER, huge, huge, "20,10,voice,2025-01-10,\n"].concat());
    assert_eq!(sandbox.build().unwrap().mode, Mode::Incremental);
    let cube = sandbox.open();
    assert_eq!(
        cube.rows("SELECT count(*), count(minutes), avg(minutes) FROM calls"),
        [[json!(4), json!(3), json!(6e18)]]
    );
    assert_mentions(cube.try_rows("SELECT sum(minutes) FROM calls", true).unwrap_err(), &["overflows"]);
    let edges = cube.graph(json!({"by": ["team"], "across": ["team"]}), true)["edges"].clone();
    assert_eq!(edges[0]["measures"]["count"], 6);
}

#[test]
fn gc_spares_what_is_kept_or_being_read() {
    let sandbox = Sandbox::calls();
    let (first, store) = (sandbox.open(), sandbox.cube().unwrap().project.store);
    for file in ["calls/2.csv", "calls/3.csv"] {
        sandbox.write(file, [CALLS_HEADER, "10,20,fax,2025-03-01,1\n"].concat()).build().unwrap();
    }
    let collect = |keep| wait(store.collect_garbage(Duration::from_secs(keep))).unwrap().versions;
    assert_eq!(collect(3600), [0u64; 0]);
    assert_eq!(collect(0), [2]);
    assert_eq!(first.rows("SELECT count(*) FROM calls"), [[json!(8)]]);
    wait(first.0.close());
    assert_eq!(collect(0), [1]);
    let verified = wait(store.verify()).unwrap();
    assert_eq!((verified.versions, verified.damaged), (vec![3], vec![]));
    assert_eq!(sandbox.open().try_rows("SELECT count(*) FROM calls", false).unwrap(), [[json!(10)]]);
}

#[test]
fn a_version_is_kept_for_a_week_from_the_arrival_of_its_successor() {
    let sandbox = Sandbox::calls();
    let project = sandbox.cube().unwrap().project;
    let collect = || wait(project.store.collect_garbage(project.spec.refresh.keep)).unwrap().versions;
    sandbox.build().unwrap();
    sandbox.travel(TimeDelta::days(30));
    sandbox.write("calls/2.csv", [CALLS_HEADER, "10,20,fax,2025-03-01,1\n"].concat()).build().unwrap();
    sandbox.travel(TimeDelta::days(7) - TimeDelta::hours(1));
    assert_eq!(collect(), [0u64; 0]);
    sandbox.travel(TimeDelta::hours(1));
    assert_eq!(collect(), [1]);
}

#[test]
fn a_lease_protects_until_it_lapses() {
    let sandbox = Sandbox::calls();
    sandbox.build().unwrap();
    sandbox.write("calls/2.csv", [CALLS_HEADER, "10,20,fax,2025-03-01,1\n"].concat()).build().unwrap();
    let store = sandbox.cube().unwrap().project.store;
    let look = || {
        (wait(store.is_being_built()).unwrap(), wait(store.collect_garbage(Duration::ZERO)).unwrap().versions)
    };
    // The store stamps each renewal with the real time, so to a clock that runs ahead the build looks killed.
    let _lease = wait(store.lease(&Holder::Build { id: "killed".to_owned(), from: 1 })).unwrap();
    assert_eq!(look(), (true, vec![]));
    sandbox.travel(TimeDelta::minutes(5));
    assert_eq!(look(), (false, vec![]));
    sandbox.travel(TimeDelta::minutes(11));
    assert_eq!(look(), (false, vec![1]));
}

#[test]
fn today_in_a_spec_is_the_day_of_the_build() {
    let sandbox = Sandbox::empty();
    let spec = "vertices.v = { source = 'v.csv', id = 'id', where = 'due < current_date AND due < now()' }";
    sandbox.write("v.csv", "id,due\n1,2020-01-01\n2,2200-01-01\n3,2250-01-01\n").write("cube.toml", spec);
    sandbox.travel(
        "2201-01-01T00:00:00Z".parse::<chrono::DateTime<chrono::Utc>>().unwrap() - chrono::Utc::now(),
    );
    assert_eq!(sandbox.open().line("SELECT id FROM v ORDER BY id"), "1; 2");
}

#[test]
fn a_replaced_parquet_source_fails_only_the_queries_that_need_it() {
    let sandbox = Sandbox::empty();
    let write = |ids: Vec<i64>| {
        let ids = std::sync::Arc::new(arrow::array::Int64Array::from(ids));
        sandbox.write_parquet(
            "v.parquet",
            &arrow::array::RecordBatch::try_from_iter([("id", ids as _)]).unwrap(),
        )
    };
    let cube: Opened =
        write(vec![1, 2]).write("cube.toml", "vertices.v = { source = 'v.parquet', id = 'id' }").open();
    write(vec![1, 2, 3]);
    assert_eq!(cube.rows("SELECT count(*) FROM v"), [[json!(2)]]);
    assert!(
        matches!(cube.try_rows("SELECT id FROM v", true), Err(Error::SourceChanged(file)) if file.ends_with("v.parquet"))
    );
}
