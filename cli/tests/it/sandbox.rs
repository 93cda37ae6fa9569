//! A cube in a folder of its own, driven in this process or through the binary.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::{Arc, LazyLock};

use chrono::{TimeDelta, Utc};
use futures::TryStreamExt;
use graphcube_catalog::session::Resources;
use graphcube_coordinator::cube::{Cube, Options};
use graphcube_coordinator::reader::Reader;
use graphcube_coordinator::runtime::{STACK_BYTES, runtime};
use graphcube_error::Result;
use graphcube_query::json::write_rows;
use graphcube_scheduler::build::Summary;
use graphcube_scheduler::project::Project;
use graphcube_store::clock::Clock;
use graphcube_store::storage::Storage;
use itertools::Itertools;
use parking_lot::Mutex;
use serde_json::Value;
use tempfile::TempDir;

pub type Rows = Vec<Vec<Value>>;

pub const SPEC: &str = r#"
[vertices.person]
source = "people.csv"
id = "id"
dimensions = ["team", "city"]
measures = ["avg(age)"]

[edges.calls]
source = "calls"
from = { vertex = "person", column = "caller" }
to = { vertex = "person", column = "callee" }
dimensions = ["kind", "day"]
measures = ["avg(minutes)", "max(minutes)", "stddev(minutes)", "approx_distinct(caller)"]

[materialize]
budget = "all"
"#;
/// With NULLs, a person who has no calls, a self-loop and parallel edges.
pub const PEOPLE: &str =
    "id,team,city,age\n10,ops,Oslo,31\n20,ops,Lyon,45\n30,lab,Oslo,\n40,,NA,28\n50,art,Lyon,52\n";
pub const CALLS_HEADER: &str = "caller,callee,kind,day,minutes\n";
pub const CALLS: &str = "10,20,voice,2025-01-10,4\n10,20,voice,2025-01-10,4\n20,10,video,2025-01-20,30\n\
    30,30,voice,2025-02-01,9\n40,10,,2025-02-01,\n20,30,voice,2025-02-15,1\n30,40,video,2025-01-20,60\n\
    10,30,voice,2025-02-15,12\n";

/// Runs `work` with the stack that the binary has.
pub fn wait<T: Send>(work: impl Future<Output = T> + Send) -> T {
    static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| runtime("test", 4).unwrap());
    let work = Box::pin(work);
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new()
            .stack_size(STACK_BYTES)
            .spawn_scoped(scope, || RUNTIME.block_on(work));
        thread.unwrap().join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Waits for what another process does.
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let began = std::time::Instant::now();
    while !condition() {
        assert!(began.elapsed().as_secs() < 120, "gave up waiting for {what}");
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
}

pub struct Sandbox {
    folder: Arc<TempDir>,
    pub storage: Storage,
    pub options: Options,
    /// How far the clock of its cubes is ahead of the real one. The binary always has the real one.
    ahead: Arc<Mutex<TimeDelta>>,
}

impl Sandbox {
    pub fn empty() -> Self {
        let options = Options { resources: Resources { threads: 3, memory: 1 << 30 }, ..Options::default() };
        Self {
            folder: tempfile::tempdir().unwrap().into(),
            storage: Storage::default(),
            options,
            ahead: Arc::default(),
        }
    }

    pub fn calls() -> Self {
        let sandbox = Self::empty();
        sandbox
            .write("cube.toml", SPEC)
            .write("people.csv", PEOPLE)
            .write("calls/1.csv", [CALLS_HEADER, CALLS].concat());
        sandbox
    }

    /// A copy of a folder of the repository.
    pub fn copy_of(folder: &str) -> Self {
        let (sandbox, root) = (Self::empty(), Path::new(env!("CARGO_MANIFEST_DIR")).join(folder));
        let mut pending = vec![root.clone()];
        while let Some(path) = pending.pop() {
            if path.is_file() {
                sandbox.write(
                    path.strip_prefix(&root).unwrap().to_str().unwrap(),
                    std::fs::read(&path).unwrap(),
                );
            } else if !path.ends_with(".graphcube") {
                pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            }
        }
        sandbox
    }

    pub fn bibliography() -> Self {
        Self::copy_of("../examples/bibliography")
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn append(&self, name: &str, more: &str) -> &Self {
        self.write(name, self.read(name) + more)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The file appears whole, and with a time of its own however coarse the clock.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        let (path, draft) = (self.path(name), self.path(".draft"));
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&draft, content).unwrap();
        std::fs::File::options()
            .write(true)
            .open(&draft)
            .unwrap()
            .set_modified(std::time::SystemTime::now())
            .unwrap();
        std::fs::rename(draft, path).unwrap();
        self
    }

    pub fn write_parquet(&self, name: &str, rows: &arrow::array::RecordBatch) -> &Self {
        let properties =
            parquet::file::properties::WriterProperties::builder().set_max_row_group_row_count(Some(4096));
        let mut writer =
            parquet::arrow::ArrowWriter::try_new(Vec::new(), rows.schema(), Some(properties.build()))
                .unwrap();
        writer.write(rows).unwrap();
        self.write(name, writer.into_inner().unwrap())
    }

    pub fn edit(&self, name: &str, old: &str, new: &str) -> &Self {
        let text = self.read(name);
        assert!(text.contains(old), "{name} has no `{old}`");
        self.write(name, text.replacen(old, new, 1))
    }

    /// Moves the clock, also of the cubes that are open already.
    pub fn travel(&self, by: TimeDelta) -> &Self {
        *self.ahead.lock() += by;
        self
    }

    pub fn cube(&self) -> Result<Cube> {
        let ahead = self.ahead.clone();
        let clock = Clock::new(move || Utc::now() + *ahead.lock());
        Cube::new(
            Project::open(&self.path("cube.toml"), None, self.storage.clone(), clock)?,
            self.options.clone(),
        )
    }

    pub fn build(&self) -> Result<Summary> {
        wait(async { self.cube()?.build(false, &Default::default()).await })
    }

    pub fn open(&self) -> Opened {
        Opened(
            wait(async { self.cube()?.reader(None, &Default::default()).await }).unwrap(),
            self.folder.clone(),
        )
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_graphcube"));
        command
            .args(arguments)
            .current_dir(self.folder.path())
            .env_remove("GRAPHCUBE_TOKEN")
            .stdin(Stdio::null());
        command
    }

    /// The output of a call that must succeed.
    pub fn run(&self, arguments: &[&str]) -> String {
        let Output { status, stdout, stderr } = self.command(arguments).output().unwrap();
        assert!(status.success(), "{arguments:?}: {}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    pub fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.run(&[arguments, &["--format", "json"]].concat())).unwrap()
    }

    /// The message of a call that must end with this code.
    pub fn fails(&self, code: i32, arguments: &[&str]) -> String {
        let output = self.command(arguments).output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(code), "{arguments:?}: {message}");
        message
    }
}

/// A server of ours, which is killed when it is dropped.
pub struct Process {
    pub child: Child,
    log: PathBuf,
}

impl Process {
    pub fn start(mut command: Command, log: &Path) -> Self {
        let child =
            command.stdout(Stdio::null()).stderr(std::fs::File::create(log).unwrap()).spawn().unwrap();
        Self { child, log: log.to_owned() }
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    /// The first line of its log that has this message.
    pub fn logged(&self, message: &str) -> Value {
        let find = || {
            self.log()
                .lines()
                .filter_map(|line| serde_json::from_str::<Value>(line).ok())
                .find(|line| line["message"] == message)
        };
        eventually(message, || {
            assert!(!self.log().contains("error: "), "{}", self.log());
            find().is_some()
        });
        find().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}

pub struct Opened(pub Arc<Reader>, #[expect(dead_code, reason = "it keeps the files")] Arc<TempDir>);

impl Opened {
    pub fn try_rows(&self, query: &str, use_views: bool) -> Result<Rows> {
        wait(async {
            let mut answer = self.0.query(query, use_views).await?;
            let names = answer.schema.fields().iter().map(|field| field.name().clone()).collect_vec();
            let (mut json, mut written) = (b"[".to_vec(), 0);
            while let Some(batch) = answer.batches.try_next().await? {
                write_rows(&batch, &names, &mut written, &mut json)?;
            }
            json.push(b']');
            let objects: Vec<serde_json::Map<_, _>> = serde_json::from_slice(&json)?;
            Ok(objects.into_iter().map(|row| row.into_values().collect()).collect())
        })
    }

    pub fn rows(&self, query: &str) -> Rows {
        self.try_rows(query, true).unwrap_or_else(|error| panic!("{query}: {error}"))
    }

    /// The rows in order, with spaces between values and `; ` between rows.
    pub fn line(&self, query: &str) -> String {
        self.rows(query).iter().map(|row| row.iter().map(shown).join(" ")).join("; ")
    }

    pub fn error(&self, query: &str) -> String {
        match self.try_rows(query, true) {
            Err(error) if error.is_users() => error.to_string(),
            other => panic!("{query}: {other:?}"),
        }
    }

    pub fn route(&self, query: &str) -> &'static str {
        wait(self.0.explain(query, true)).unwrap().route.name()
    }

    pub fn graph(&self, request: Value, use_views: bool) -> Value {
        let graph = wait(self.0.graph(&serde_json::from_value(request.clone()).unwrap(), use_views));
        serde_json::from_slice(&graph.unwrap_or_else(|error| panic!("{request}: {error}")).to_json().unwrap())
            .unwrap()
    }
}

/// Text without its quotes, and a float to three decimals.
pub fn shown(value: &Value) -> String {
    match value {
        Value::Number(number) if number.is_f64() => {
            ((number.as_f64().unwrap() * 1000.0).round() / 1000.0).to_string()
        }
        other => other.as_str().map_or_else(|| other.to_string(), str::to_owned),
    }
}

/// Equal in any order, with floats equal to nine digits.
#[track_caller]
pub fn assert_same(mut found: Rows, mut expected: Rows, context: impl std::fmt::Display) {
    let rough = |value: &Value| {
        value.as_f64().map_or_else(|| value.to_string(), |number| format!("{:.5e}", number + 1.23e-7))
    };
    let close = |(a, b): (&Value, &Value)| match (a.as_f64(), b.as_f64()) {
        (Some(x), Some(y)) if a.is_f64() || b.is_f64() => (x - y).abs() <= 1e-9 * x.abs().max(1.0),
        _ => a == b,
    };
    for rows in [&mut found, &mut expected] {
        rows.sort_by_cached_key(|row| {
            (row.iter().map(rough).collect_vec(), row.iter().map(Value::as_i64).collect_vec())
        });
    }
    assert_eq!(
        found.len(),
        expected.len(),
        "{context}\nfound {:?}\nexpected {:?}",
        found.iter().take(9).format(" "),
        expected.iter().take(9).format(" ")
    );
    for (a, b) in found.iter().zip(&expected) {
        assert!(a.len() == b.len() && a.iter().zip(b).all(close), "{context}\nfound {a:?}\nexpected {b:?}");
    }
}

#[track_caller]
pub fn assert_mentions(message: impl ToString, parts: &[&str]) {
    let message = message.to_string();
    assert!(parts.iter().all(|part| message.contains(part)), "`{message}` should mention {parts:?}");
}
