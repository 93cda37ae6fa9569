//! A store that fails: a version appears whole or not at all.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicIsize};

use chrono::TimeDelta;
use futures::stream::BoxStream;
use graphcube_error::Error;
use graphcube_scheduler::build::Event;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::*;
use serde_json::json;

use crate::sandbox::{CALLS_HEADER, Sandbox, wait};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    Refused,
    /// The write lands, and reports failure.
    Unacknowledged,
    /// Nothing works from then on, as if the process had been killed.
    Fatal,
}

#[derive(Debug)]
struct FailAt {
    inner: InMemory,
    fault: Fault,
    writes_left: AtomicIsize,
    struck: AtomicBool,
}

impl std::fmt::Display for FailAt {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?}", self.fault)
    }
}

#[async_trait::async_trait]
impl ObjectStore for FailAt {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let left = self.writes_left.fetch_sub(1, SeqCst);
        if left > 0 || (left < 0 && self.fault != Fault::Fatal) {
            return self.inner.put_opts(path, payload, options).await;
        } else if self.fault == Fault::Unacknowledged {
            self.inner.put_opts(path, payload, options).await?;
        }
        self.struck.store(true, SeqCst);
        Err(object_store::Error::Generic { store: "test", source: "the disk is on fire".into() })
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(path, options).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.inner.get_opts(path, options).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        if self.fault == Fault::Fatal && self.struck.load(SeqCst) {
            paths
        } else {
            self.inner.delete_stream(paths)
        }
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}

fn one_more_call(sandbox: &Sandbox) {
    sandbox.write("calls/2.csv", [CALLS_HEADER, "10,20,fax,2025-03-01,1\n"].concat());
}

#[test]
fn failing_each_write_in_turn_leaves_the_old_version_or_the_new() {
    let (sandbox, bucket, before) = (Sandbox::calls(), "memory://bucket".parse().unwrap(), InMemory::new());
    sandbox.edit("cube.toml", "\n[vertices", "store = 'memory://bucket/cube'\n[vertices").edit(
        "cube.toml",
        "budget = \"all\"",
        "views = 3",
    );
    sandbox.storage.mount(&bucket, Arc::new(before.clone()));
    sandbox.build().unwrap();
    one_more_call(&sandbox);
    sandbox.edit("people.csv", "art", "law");
    let store = sandbox.cube().unwrap().project.store;
    for fault in [Fault::Refused, Fault::Unacknowledged, Fault::Fatal] {
        for write in 0.. {
            let failing = Arc::new(FailAt {
                inner: before.fork(),
                fault,
                writes_left: write.into(),
                struck: false.into(),
            });
            sandbox.storage.mount(&bucket, failing.clone());
            let outcome = sandbox.build();
            sandbox.storage.mount(&bucket, Arc::new(failing.inner.clone()));
            let (cube, context) = (sandbox.open(), format!("{fault:?} at write {write}: {outcome:?}"));
            assert!(matches!(outcome, Ok(_) | Err(Error::Unavailable(_))), "{context}");
            let expected = if outcome.is_ok() { (2, 9) } else { (1, 8) };
            for use_views in [true, false] {
                let calls = cube.try_rows("SELECT count(*) FROM calls", use_views).unwrap();
                assert_eq!(
                    (cube.0.manifest.version, calls),
                    (expected.0, vec![vec![json!(expected.1)]]),
                    "{context}"
                );
            }
            // An hour on, the lease of a killed build has lapsed.
            sandbox.travel(TimeDelta::hours(1));
            wait(store.collect_garbage(Default::default())).unwrap();
            sandbox.travel(TimeDelta::hours(-1));
            assert_eq!(wait(store.verify()).unwrap().damaged, [], "{context}");
            if !failing.struck.load(SeqCst) {
                assert!(write > 5, "the build wrote too little to tell anything");
                break;
            }
        }
    }
}

/// Runs `meanwhile` when a build of `sandbox` first comes to the stage that starts with these words.
fn at_stage(sandbox: &mut Sandbox, words: &'static str, meanwhile: impl FnOnce() + Send + 'static) {
    let meanwhile = parking_lot::Mutex::new(Some(meanwhile));
    sandbox.options.watcher = Arc::new(move |event| {
        if matches!(event, Event::Stage { name, .. } if name.starts_with(words)) {
            meanwhile.lock().take().into_iter().for_each(|meanwhile| meanwhile());
        }
    });
}

#[test]
fn a_slow_build_takes_back_neither_rows_nor_definitions() {
    for redefines in [false, true] {
        let mut sandbox = Sandbox::calls();
        sandbox.edit("cube.toml", "budget = \"all\"", "views = 3").build().unwrap();
        one_more_call(&sandbox);
        let (mut other, folder) = (sandbox.command(&["build", "."]), sandbox.path(""));
        let spec = sandbox.read("cube.toml").replace("[\"kind\", \"day\"]", "[\"kind\"]");
        at_stage(&mut sandbox, "rolling up", move || {
            std::fs::copy(folder.join("calls/1.csv"), folder.join("calls/3.csv")).unwrap();
            if redefines {
                std::fs::write(folder.join("cube.toml"), spec).unwrap();
            }
            assert!(other.output().unwrap().status.success());
        });
        match sandbox.build() {
            Ok(summary) => assert_eq!((redefines, summary.version, summary.edges), (false, 2, 17)),
            Err(error) => {
                assert!(redefines && error.to_string().contains("other table definitions"), "{error}")
            }
        }
        let cube = sandbox.open();
        assert_eq!((cube.0.manifest.version, cube.line("SELECT count(*) FROM calls").as_str()), (2, "17"));
    }
}

#[test]
fn the_next_build_takes_up_the_finished_jobs_of_one_that_an_outage_ended() {
    let (mut sandbox, bucket) = (Sandbox::calls(), "memory://bucket".parse().unwrap());
    sandbox.edit("cube.toml", "\n[vertices", "store = 'memory://bucket/cube'\n[vertices");
    let (writes_left, struck) = (isize::MAX.into(), false.into());
    let failing = Arc::new(FailAt { inner: InMemory::new(), fault: Fault::Fatal, writes_left, struck });
    sandbox.storage.mount(&bucket, failing.clone());
    let doomed = failing.clone();
    at_stage(&mut sandbox, "rolling up calls", move || doomed.writes_left.store(3, SeqCst));
    assert!(matches!(sandbox.build(), Err(Error::Unavailable(_))));

    // Were the calls read again, this would not parse.
    let file = std::fs::File::options().write(true).open(sandbox.path("calls/1.csv")).unwrap();
    let written = file.metadata().unwrap().modified().unwrap();
    std::io::Write::write_all(&mut &file, b"????").and_then(|()| file.set_modified(written)).unwrap();
    sandbox.storage.mount(&bucket, Arc::new(failing.inner.clone()));
    assert_eq!(sandbox.build().unwrap().edges, 8);

    let store = sandbox.cube().unwrap().project.store;
    wait(
        sandbox.travel(TimeDelta::hours(1)).cube().unwrap().project.store.collect_garbage(Default::default()),
    )
    .unwrap();
    assert_eq!(wait(store.storage.list(&store.url("data"))).unwrap().folders.len(), 1);
    assert_eq!(wait(store.verify()).unwrap().damaged, []);
    let (cube, query) =
        (sandbox.open(), "SELECT src_team, kind, count(*), max(minutes) FROM calls GROUP BY 1, 2");
    crate::sandbox::assert_same(
        cube.rows(query),
        Sandbox::calls().open().try_rows(query, false).unwrap(),
        query,
    );
}

#[test]
fn racing_builds_and_gc_harm_no_one() {
    let sandbox = Sandbox::calls();
    sandbox.edit("cube.toml", "budget = \"all\"", "views = 3");
    let cube = sandbox.cube().unwrap();
    let builds = (0..4).map(|_| {
        let cube = cube.clone();
        async {
            tokio::spawn(async move { cube.build(true, &Default::default()).await.unwrap().version })
                .await
                .unwrap()
        }
    });
    let (store, done) = (&cube.project.store, AtomicBool::new(false));
    let collect = async {
        while !done.load(SeqCst) {
            store.collect_garbage(std::time::Duration::from_secs(3600)).await.unwrap();
        }
    };
    let built = async { (futures::future::join_all(builds).await, done.store(true, SeqCst)).0 };
    let (mut versions, ()) = wait(futures::future::join(built, collect));
    versions.sort_unstable();
    assert_eq!(versions, [1, 2, 3, 4]);
    assert_eq!(wait(store.verify()).unwrap().damaged, []);
}

#[test]
fn a_cancelled_build_leaves_nothing() {
    let (mut sandbox, cancel) = (Sandbox::calls(), tokio_util::sync::CancellationToken::new());
    let trigger = cancel.clone();
    sandbox.options.watcher = Arc::new(move |event| {
        if matches!(event, Event::Stage { name, .. } if name == "aggregating calls") {
            trigger.cancel();
        }
    });
    let cube = sandbox.cube().unwrap();
    assert!(wait(cube.build(false, &cancel)).is_err());
    assert_eq!(std::fs::read_dir(sandbox.path(".graphcube/data")).unwrap().count(), 0);
    assert_eq!(wait(cube.status()).unwrap().version, None);
}
