//! Damaged files: a query gives the right rows or an error, and the next build repairs what it can.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use graphcube_error::Error;
use graphcube_scheduler::build::{Event, Mode};
use parking_lot::Mutex;

use crate::sandbox::{CALLS_HEADER, Opened, Sandbox, assert_mentions, eventually, wait};
use crate::server::Server;

const BY_KIND: &str = "SELECT kind, count(*), max(minutes) FROM calls GROUP BY 1 ORDER BY 1";
const ONE_CALL: &str = "10,20,fax,2025-03-01,1\n";

fn files_of(sandbox: &Sandbox, cube: &Opened, view: &str) -> Vec<PathBuf> {
    let view = cube.0.manifest.views().find(|found| found.name == view).unwrap();
    view.files.iter().map(|file| sandbox.path(".graphcube").join(&file.path)).collect()
}

fn flip(file: &Path, at: usize) {
    let mut content = std::fs::read(file).unwrap();
    content[at] ^= 1 << (at % 8);
    std::fs::write(file, content).unwrap();
}

fn listen(sandbox: &mut Sandbox) -> Arc<Mutex<String>> {
    let heard = Arc::new(Mutex::new(String::new()));
    let all = heard.clone();
    sandbox.options.watcher = Arc::new(move |event| {
        if let Event::Warning(warning) = event {
            all.lock().push_str(&warning);
        }
    });
    heard
}

/// Every query reads through one function, so that is tried on each byte, and whole queries on one byte of each file.
#[test]
fn no_byte_of_a_store_changes_an_answer_in_either_format() {
    let (new, old) = (Sandbox::calls(), Sandbox::copy_of("tests/fixtures/format-1"));
    new.edit("cube.toml", "budget = \"all\"", "views = 3");
    for sandbox in [new, old] {
        let cube = sandbox.open();
        let (expected, store) = (cube.rows(BY_KIND), sandbox.cube().unwrap().project.store);
        for file in cube.0.manifest.stored_files() {
            let (pin, path) =
                (store.pin(file), graphcube_store::storage::local_path(&store.url(&file.path)).unwrap());
            wait(async {
                for at in 0..file.size {
                    flip(&path, at as usize);
                    let read =
                        graphcube_store::storage::Storage::default().read_pinned(&pin, at..at + 1).await;
                    assert!(matches!(read, Err(Error::Corrupt { .. })), "byte {at} of {}", file.path);
                    flip(&path, at as usize);
                }
            });
            flip(&path, file.size as usize / 3);
            for use_views in [true, false] {
                match sandbox.open().try_rows(BY_KIND, use_views) {
                    Ok(rows) => assert_eq!(rows, expected, "{}", file.path),
                    Err(error) => assert!(matches!(error, Error::Corrupt { .. }), "{error}"),
                }
            }
            flip(&path, file.size as usize / 3);
        }
    }
}

#[test]
fn a_query_goes_around_a_damaged_view_and_the_next_build_repairs_it() {
    for is_missing in [true, false] {
        let mut sandbox = Sandbox::calls();
        let (heard, cube) = (listen(&mut sandbox), sandbox.open());
        let (expected, file) = (cube.rows(BY_KIND), files_of(&sandbox, &cube, "calls_by_kind").remove(0));
        if is_missing {
            std::fs::remove_file(&file).unwrap()
        } else {
            flip(&file, 20)
        }

        let cube = sandbox.open();
        assert_eq!((cube.rows(BY_KIND), cube.route(BY_KIND)), (expected.clone(), "cuboid"));
        assert_mentions(heard.lock(), &[file.to_str().unwrap(), "another route"]);
        assert!(matches!(
            cube.try_rows("SELECT * FROM views.calls_by_kind", true),
            Err(Error::Corrupt { .. })
        ));

        assert_eq!(sandbox.build().unwrap().version, 2);
        assert_eq!(sandbox.build().unwrap().mode, Mode::Unchanged);
        heard.lock().clear();
        assert_eq!((sandbox.open().rows(BY_KIND), heard.lock().as_str()), (expected, ""));
    }
}

#[test]
fn a_refresh_that_meets_damage_reads_the_sources_again_and_still_makes_its_checks() {
    let sandbox = Sandbox::calls();
    let cube = sandbox.append("cube.toml", "[checks]\nmax_shrink = '20%'\n").open();
    for view in cube.0.manifest.views() {
        files_of(&sandbox, &cube, &view.name).iter().for_each(|file| flip(file, 20));
    }
    sandbox.write("calls/2.csv", [CALLS_HEADER, ONE_CALL].concat()).build().unwrap();
    let cube = sandbox.open();
    assert_eq!(cube.rows(BY_KIND), cube.try_rows(BY_KIND, false).unwrap());
    assert_eq!(cube.line("SELECT count FROM views.calls_total"), "9");

    std::fs::remove_file(&files_of(&sandbox, &cube, "calls_total")[0]).unwrap();
    std::fs::remove_file(sandbox.path("calls/1.csv")).unwrap();
    assert_mentions(sandbox.build().unwrap_err(), &["checks.max_shrink"]);
}

#[test]
fn a_damaged_manifest_is_served_around_built_over_and_collected() {
    let sandbox = Sandbox::calls();
    sandbox.build().unwrap();
    sandbox.write("calls/2.csv", [CALLS_HEADER, ONE_CALL].concat()).build().unwrap();
    sandbox.edit(".graphcube/versions/00000002.json", "\"rows\":9", "\"rows\":8");
    assert_mentions(sandbox.fails(1, &["query", ".", BY_KIND]), &["00000002.json", "damaged"]);
    let store = sandbox.cube().unwrap().project.store;
    let gone = wait(store.collect_garbage(Duration::ZERO)).unwrap();
    assert_eq!((gone.versions, gone.files, gone.damaged), (vec![], 0, vec![2]));

    let follower = Server::start(&sandbox, &["--no-refresh"], None);
    assert_eq!(follower.calls(), 8);
    assert_mentions(follower.get("/metrics"), &["graphcube_damaged_files 1"]);
    let builder = Server::start(&sandbox, &[], None);
    eventually("the repair", || builder.calls() == 9 && follower.calls() == 9);
    eventually("gc", || {
        wait(store.collect_garbage(Duration::ZERO)).is_ok() && wait(store.versions()).unwrap() == [3]
    });
}

#[test]
fn a_server_follows_a_store_that_goes_back_and_says_when_it_cannot_answer() {
    let sandbox = Sandbox::calls();
    sandbox.build().unwrap();
    sandbox.write("calls/2.csv", [CALLS_HEADER, ONE_CALL].concat()).build().unwrap();
    let server = Server::start(&sandbox, &["--no-refresh"], None);
    assert_eq!(server.calls(), 9);
    std::fs::remove_file(sandbox.path(".graphcube/versions/00000002.json")).unwrap();
    eventually("the older version", || server.calls() == 8);

    std::fs::remove_dir_all(sandbox.path(".graphcube/data")).unwrap();
    assert_eq!(server.post("/api/query", serde_json::json!({"query": "SELECT * FROM calls"})).0, 500);
    assert_mentions(server.get("/health"), &["is damaged"]);
    std::fs::remove_dir_all(sandbox.path(".graphcube/versions")).unwrap();
    eventually("the loss to be seen", || server.get("/health").contains("no longer in the store"));

    assert_eq!(sandbox.write("calls/3.csv", [CALLS_HEADER, ONE_CALL].concat()).build().unwrap().version, 1);
    eventually("the other version 1", || server.calls() == 10 && server.get("/health").contains("ready"));
}
