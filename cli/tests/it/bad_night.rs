//! Checks, rollbacks, and what readers and servers do while the data or the spec is wrong.

use std::sync::Arc;
use std::time::Duration;

use graphcube_error::Error;
use graphcube_scheduler::build::{Event, Mode};
use graphcube_store::lease::Holder;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::sandbox::{CALLS, CALLS_HEADER, SPEC, Sandbox, assert_mentions, eventually, wait};
use crate::server::Server;

const COUNT: &str = "SELECT count(*) FROM calls";
const ONLY_VOICE: [&str; 2] =
    ["dimensions = [\"kind\"", "where = \"kind = 'voice'\"\ndimensions = [\"kind\""];

fn with_checks(checks: &str) -> Sandbox {
    let sandbox = Sandbox::calls();
    sandbox.append("cube.toml", &format!("[checks]\n{checks}\n"));
    sandbox
}

/// Exports the first `count` of the eight calls.
fn export(sandbox: &Sandbox, count: usize) -> &Sandbox {
    sandbox.write(
        "calls/1.csv",
        CALLS_HEADER.to_owned() + &CALLS.split_inclusive('\n').take(count).collect::<String>(),
    )
}

#[track_caller]
fn rejected(sandbox: &Sandbox) -> String {
    match sandbox.build() {
        Err(Error::Mistake(message)) => message,
        other => panic!("{other:?}"),
    }
}

fn warnings(sandbox: &mut Sandbox) -> Vec<String> {
    let heard = Arc::new(Mutex::new(Vec::new()));
    let list = heard.clone();
    sandbox.options.watcher = Arc::new(move |event| {
        if let Event::Warning(warning) = event {
            list.lock().push(warning);
        }
    });
    sandbox.build().unwrap();
    heard.lock().clone()
}

#[test]
fn a_table_may_shrink_by_the_share_and_no_more() {
    let sandbox = with_checks("max_shrink = '25%'");
    sandbox.build().unwrap();
    let message = rejected(export(&sandbox, 5));
    assert_mentions(message, &["checks.max_shrink", "[edges.calls]", "37.5%", "8 rows in version 1 to 5"]);
    assert_mentions(sandbox.fails(2, &["build", ".", "--full"]), &["checks.max_shrink"]);
    assert_eq!(sandbox.path(".graphcube/data").read_dir().unwrap().count(), 1);
    let status = sandbox.json(&["status", "."]);
    let failed = &status["failed_checks"]["failures"][0];
    assert_eq!(
        [&status["version"], &failed["check"], &failed["tables"]],
        [&json!(1), &json!("max_shrink"), &json!(["calls"])]
    );
    assert_mentions(sandbox.run(&["status", "."]), &["failed checks.max_shrink"]);

    assert_eq!(export(&sandbox, 6).build().unwrap().version, 2);
    assert_eq!(sandbox.json(&["status", "."])["failed_checks"], Value::Null);
}

#[test]
fn an_assertion_holds_only_if_it_gives_rows_and_all_are_true() {
    let sandbox = Sandbox::calls();
    sandbox.build().unwrap();
    let assert = |query: &str| sandbox.write("cube.toml", format!("{SPEC}[checks]\nassert = [\"{query}\"]"));
    for query in [
        "SELECT count(*) = 0 FROM calls WHERE minutes < 0",
        "SELECT count(*) > 0 FROM calls GROUP BY kind",
        "MATCH (a:person)-[:calls]->(b) RETURN count(*) = 8",
    ] {
        assert_eq!(assert(query).build().unwrap().mode, Mode::Unchanged, "{query}");
    }
    for (query, reason) in [
        ("SELECT count(*) > 1 FROM calls GROUP BY kind", "is false of `calls`"),
        ("SELECT max(age) > 0 FROM person WHERE id = 30", "is NULL of `person`"),
        ("SELECT true FROM calls WHERE minutes > 99", "gives no row"),
        (COUNT, "one column of true or false"),
        ("SELECT max(minuts) > 0 FROM calls", "did you mean `minutes`?"),
    ] {
        assert_mentions(rejected(assert(query)), &["checks.assert", query, reason]);
    }
}

#[test]
fn an_assertion_sees_the_new_rows_and_every_failure_is_named() {
    let sandbox = with_checks("max_shrink = '0%'\nassert = ['SELECT count(*) = 8 FROM calls']");
    sandbox.build().unwrap();
    assert_mentions(rejected(export(&sandbox, 7)), &["checks.max_shrink", "checks.assert"]);
    export(&sandbox, 8).write("calls/2.csv", [CALLS_HEADER, CALLS].concat());
    assert_mentions(rejected(&sandbox), &["checks.assert"]);
    assert_eq!(sandbox.open().line(COUNT), "8");
}

#[test]
fn a_folder_is_ready_by_its_own_marker_or_one_above() {
    let sandbox = with_checks("ready = 'DONE'");
    assert_mentions(rejected(&sandbox), &["checks.ready", "[edges.calls]", "calls has no `DONE`"]);
    std::fs::remove_file(sandbox.path("calls/1.csv")).unwrap();
    for folder in ["a", "b"] {
        sandbox.write(&format!("calls/{folder}/1.csv"), [CALLS_HEADER, CALLS].concat());
    }
    assert_mentions(rejected(sandbox.write("calls/a/DONE", "")), &["calls/b has no `DONE`"]);
    assert_eq!(sandbox.write("calls/b/DONE", "").build().unwrap().edges, 16);
    sandbox.write("calls/c/1.csv", [CALLS_HEADER, CALLS].concat()).edit(
        "cube.toml",
        "\"calls\"",
        "\"calls/*/*.csv\"",
    );
    assert_mentions(rejected(&sandbox), &["calls/c has no `DONE`"]);
    assert_eq!(sandbox.write("calls/DONE", "").build().unwrap().edges, 24);
    sandbox.edit("cube.toml", "calls/*/*.csv", "calls/a/1.csv");
    assert_mentions(rejected(&sandbox), &["[vertices.person]", "has no `DONE`"]);
    sandbox.run(&["advise", "."]);
    assert_eq!(sandbox.write("DONE", "").build().unwrap().edges, 8);
}

#[test]
fn without_checks_a_halved_table_and_an_empty_file_get_warnings() {
    let mut sandbox = Sandbox::calls();
    sandbox.build().unwrap();
    export(&sandbox, 6);
    assert_eq!(warnings(&mut sandbox), [""; 0]);
    export(&sandbox, 3).write("calls/2.csv", "");
    assert_mentions(warnings(&mut sandbox).concat(), &["2.csv has no bytes", "[edges.calls] fell by 50.0%"]);
}

#[test]
fn a_rollback_outlives_the_version_that_it_repeats() {
    let sandbox = Sandbox::calls();
    sandbox.append("cube.toml", "[refresh]\nkeep = '0s'\n").build().unwrap();
    export(&sandbox, 1).build().unwrap();
    assert_mentions(sandbox.fails(2, &["rollback", ".", "--to", "9"]), &["versions 1 to 2"]);
    assert_eq!(
        sandbox.json(&["rollback", ".", "--to", "1"]),
        json!({"version": 3, "restores": 1, "warnings": []})
    );
    assert_eq!(sandbox.json(&["gc", "."])["versions"], json!([1, 2]));
    assert_mentions(sandbox.run(&["verify", "."]), &["intact"]);
    let status = sandbox.json(&["status", "."]);
    assert_eq!([&status["restores"], &status["stale"]], [&json!(1), &json!(true)]);
    assert_eq!(sandbox.open().try_rows(COUNT, false).unwrap(), [[json!(8)]]);
    assert_eq!(export(&sandbox, 7).build().unwrap().edges, 7);
}

#[test]
fn a_rollback_says_what_is_wrong_with_its_version() {
    let sandbox = Sandbox::calls();
    sandbox.build().unwrap();
    let view = sandbox.json(&["status", "."])["views"][0]["files"][0].as_str().unwrap().to_owned();
    sandbox.edit("cube.toml", ONLY_VOICE[0], ONLY_VOICE[1]).build().unwrap();
    assert_mentions(&sandbox.json(&["rollback", ".", "--to", "1"])["warnings"], &["other table definitions"]);
    std::fs::remove_file(&view).unwrap();
    assert_mentions(sandbox.fails(1, &["rollback", ".", "--to", "1"]), &[&view, "missing"]);
    assert_eq!(sandbox.json(&["status", "."])["version"], 3);
}

#[test]
fn gc_spares_the_files_of_a_removed_version_that_a_rollback_has_read() {
    let sandbox = Sandbox::calls();
    sandbox.build().unwrap();
    export(&sandbox, 1).build().unwrap();
    let store = sandbox.cube().unwrap().project.store;
    let lease = wait(store.lease(&Holder::Build { id: "rollback".to_owned(), from: 1 })).unwrap();
    std::fs::remove_file(sandbox.path(".graphcube/versions/00000001.json")).unwrap();
    assert_eq!(wait(store.collect_garbage(Duration::ZERO)).unwrap().files, 0);
    wait(lease.release());
    assert!(wait(store.collect_garbage(Duration::ZERO)).unwrap().files > 0);
}

#[test]
fn a_reader_can_be_kept_from_building() {
    let sandbox = Sandbox::calls();
    assert_mentions(sandbox.fails(2, &["graph", ".", "--no-build"]), &["no version yet", "--no-build"]);
    sandbox.build().unwrap();
    sandbox.edit("cube.toml", ONLY_VOICE[0], ONLY_VOICE[1]);
    let output = sandbox.command(&["query", ".", COUNT, "--no-build", "--format", "csv"]).output().unwrap();
    assert_eq!(String::from_utf8(output.stdout).unwrap().lines().last(), Some("8"));
    assert_mentions(String::from_utf8(output.stderr).unwrap(), &["version 1 is stale", "redefined"]);
    let server = Server::start(&sandbox, &["--no-build"], None);
    assert_eq!(server.calls(), 8);
    assert_eq!(
        [server.post("/api/refresh", json!({})).0, server.post("/api/rollback", json!({"to": 1})).0],
        [400, 400]
    );
    assert_eq!(sandbox.json(&["status", "."])["version"], 1);
}

#[test]
fn a_server_shows_a_failed_check_and_rolls_back() {
    let sandbox = with_checks("max_shrink = '50%'");
    let server = Server::start(&sandbox, &[], None);
    rejected(export(&sandbox, 1));
    assert_eq!(server.status()["failed_checks"]["failures"][0]["check"], "max_shrink");
    assert_mentions(server.get("/metrics"), &["graphcube_checks_failed 1"]);
    assert_eq!(server.calls(), 8);

    export(&sandbox, 6).build().unwrap();
    eventually("the next version", || server.calls() == 6);
    assert_mentions(server.get("/metrics"), &["graphcube_checks_failed 0"]);
    assert_eq!(server.post("/api/rollback", json!({"to": 1})).1["version"], 3);
    assert_eq!(server.calls(), 8);
    sandbox.edit("cube.toml", ONLY_VOICE[0], ONLY_VOICE[1]);
    assert_mentions(server.post("/api/rollback", json!({"to": 2})).1, &["other table definitions"]);
    assert_eq!(sandbox.json(&["status", "."])["version"], 3);
}

#[test]
fn a_server_passes_over_a_version_of_other_tables_until_its_spec_has_them() {
    let sandbox = Sandbox::calls();
    let server = Server::start(&sandbox, &[], None);
    sandbox.write("trial.toml", format!("name = 'cube'\n{SPEC}")).edit(
        "trial.toml",
        ONLY_VOICE[0],
        ONLY_VOICE[1],
    );
    sandbox.run(&["build", "trial.toml"]);
    eventually("the version to be seen", || server.status()["passed_over"] == 2);
    assert_mentions(server.get("/metrics"), &["graphcube_version_passed_over 2"]);
    assert_eq!(server.calls(), 8);
    drop(server);

    let server = Server::start(&sandbox, &["--no-refresh"], None);
    assert_eq!(server.calls(), 8);
    sandbox.edit("cube.toml", ONLY_VOICE[0], ONLY_VOICE[1]);
    eventually("the switch", || server.calls() == 5 && server.status()["passed_over"].is_null());
}

#[test]
fn a_server_starts_on_the_last_version_while_its_spec_is_unreadable() {
    let sandbox = Sandbox::calls();
    let (good, serve) =
        (format!("name = 'phone'\nstore = 'kept'\n{SPEC}"), ["serve", ".", "--http", "127.0.0.1:0"]);
    let broken = good.replace("[edges.calls]", "[edges.calls");
    assert_mentions(sandbox.write("cube.toml", &broken).fails(2, &serve), &["cube.toml"]);
    sandbox.write("cube.toml", &good).build().unwrap();
    assert_mentions(sandbox.write("cube.toml", "store = 'ke").fails(2, &serve), &["cube.toml"]);
    assert_eq!(Server::start(sandbox.write("cube.toml", ""), &["--store", "kept"], None).calls(), 8);

    let server = Server::start(sandbox.write("cube.toml", &broken), &[], None);
    assert_mentions(&server.status()["spec_error"], &["cube.toml"]);
    assert_mentions(server.get("/metrics"), &["graphcube_spec_unreadable 1"]);
    export(&sandbox, 6);
    assert_eq!((server.post("/api/refresh", json!({"wait": true})).0, server.calls()), (400, json!(8)));
    sandbox.write("cube.toml", &good);
    assert_eq!(server.post("/api/refresh", json!({"wait": true})).1["version"], 2);
    assert_eq!((server.calls(), &server.status()["spec_error"]), (json!(6), &Value::Null));
}
