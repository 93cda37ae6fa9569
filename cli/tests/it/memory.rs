//! What a process may use: limits on memory, and the folder for what does not fit.

use graphcube_catalog::session::cgroup_limit;
use graphcube_scheduler::work::{WorkFolder, sweep};
use graphcube_store::gc::new_build_id;
use serde_json::json;

use crate::sandbox::{Sandbox, assert_mentions};
use crate::server::Server;

#[test]
fn lists_and_texts_over_a_window_are_right_while_they_fit_and_refused_beyond() {
    let mut sandbox = Sandbox::calls();
    sandbox.options.resources.memory = 32 << 20;
    let cube = sandbox.edit("cube.toml", "budget = \"all\"", "views = 0").open();
    let over = |call: &str, rows: u32| format!("SELECT {call} FROM range({rows}) ORDER BY value");
    let cases = [
        ("array_agg(value) OVER ()", "[0,1,2]; [0,1,2]; [0,1,2]"),
        ("array_agg(value) FILTER (WHERE value % 100 <> 1) OVER ()", "[0,2]; [0,2]; [0,2]"),
        ("string_agg(value::text, '-') OVER (ORDER BY value)", "0; 0-1; 0-1-2"),
    ];
    for (call, expected) in cases {
        assert_eq!(cube.line(&over(call, 3)), expected, "{call}");
        assert_mentions(cube.error(&over(call, 20_000)), &["more memory"]);
    }
    let sliding = "array_agg(value) FILTER (WHERE value <> 1) OVER (ORDER BY value ROWS 1 PRECEDING)";
    assert_eq!(cube.line(&over(sliding, 4)), "[0]; [0]; [2]; [2,3]");
}

#[test]
#[cfg(target_os = "linux")]
fn a_query_that_declares_no_memory_is_stopped_before_it_takes_the_server_down() {
    let sandbox = Sandbox::calls();
    let server = Server::start(&sandbox, &["--memory", "32MB", "--cache", "1MB"], None);
    let hoard = "SELECT max(n) FROM (SELECT count(value) OVER () AS n FROM range(100000000))";
    assert_mentions(server.post("/api/query", json!({"query": hoard})).1, &["more memory"]);
    assert_eq!(server.calls(), 8);
}

#[test]
fn the_limit_of_a_systemd_unit_or_of_a_slice_above_it_counts() {
    let (root, unit) = (Sandbox::empty(), "0::/system.slice/graphcube.service\n");
    let limit = |membership| cgroup_limit(&root.path(""), membership);
    root.write("system.slice/graphcube.service/memory.max", "max\n");
    assert_eq!(limit(unit), None);
    root.write("system.slice/graphcube.service/memory.max", "3000\n")
        .write("system.slice/memory.max", "5000\n");
    assert_eq!((limit(unit), limit("0::/system.slice/other.service")), (Some(3000), Some(5000)));
    root.write("memory/docker/memory.limit_in_bytes", "700\n").write("memory.max", "9000\n");
    assert_eq!((limit("4:memory:/docker/abc"), limit("")), (Some(700), Some(9000)));
}

#[test]
fn the_work_folder_of_a_killed_process_is_cleared_and_no_other() {
    let sandbox = Sandbox::calls();
    let (work, count) = (sandbox.path("work"), || sandbox.path("work").read_dir().unwrap().count());
    sandbox.write("work/graphcube-work-notes/lock", "").build().unwrap();
    let [_running, kept] = [0, 1].map(|_| WorkFolder::create(&work, &new_build_id()).unwrap());
    kept.keep().unwrap();
    drop(kept);
    let server = Server::start(&sandbox, &["--work-dir", "work"], None);
    sweep(&work);
    assert_eq!(count(), 4);
    drop(server);
    sandbox.run(&["query", ".", "SELECT 1", "--work-dir", "work"]);
    assert_eq!(count(), 3);
}
