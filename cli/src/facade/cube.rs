//! Opens a spec with its store, builds it, and hands out its versions.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use graphcube_catalog::session::Resources;
use graphcube_cluster::client::Client;
use graphcube_cluster::tls::Tls;
use graphcube_cluster::token::Token;
use graphcube_coordinator::cube::{self as inner, Cluster};
use graphcube_coordinator::status::Status;
use graphcube_planner::units::parse_bytes;
use graphcube_planner::{names, refuse};
use graphcube_scheduler::build::{Event, Summary, Watcher};
use graphcube_scheduler::project::Project;
use graphcube_scheduler::work::{WorkFolder, sweep};
use graphcube_store::clock::Clock;
use graphcube_store::gc::new_build_id;
use graphcube_store::storage::{Storage, local_url, locate, show};
use graphcube_store::versions::Store;
use itertools::Itertools;
use tokio_util::sync::CancellationToken;

use super::sources::Tables;
use super::table::Table;
use super::version::Version;
use super::{Error, Result};
use crate::args::{LARGE_ROWS, LEAST_MEMORY, MOST_THREADS};

/// Where a cube's definition comes from.
#[derive(Debug, Clone)]
pub enum Spec {
    /// A `cube.toml`, or the folder that has one.
    File(PathBuf),
    /// What such a file would hold, with the folder that its paths are relative to. With no `store`, the cube gets a
    /// temporary one.
    Value { spec: serde_json::Value, folder: PathBuf },
}

/// How to open a cube. Most are flags of the command too.
#[derive(Clone, Default)]
pub struct Options {
    /// A folder or URL, in place of the spec's store.
    pub store: Option<String>,
    /// A `source` that is one of these names means that table, and not a file.
    pub tables: BTreeMap<String, Table>,
    /// By default one per core.
    pub threads: Option<usize>,
    /// A size such as `512MB`. By default half of the machine's.
    pub memory: Option<String>,
    /// The `HOST:PORT` of a scheduler, for builds and for queries of at least `large_rows`.
    pub cluster: Option<String>,
    pub large_rows: Option<u64>,
    /// Read the latest version even if it is of other tables, and build only when asked to.
    pub no_build: bool,
    /// Hears of a build's progress, and of warnings.
    pub watcher: Option<Watcher>,
}

/// A version that stays open, and the number by which it was asked for, if any.
type Kept = Option<(Option<u64>, Version)>;

/// A spec and its store. Its methods need a multi-threaded Tokio runtime.
#[derive(Clone)]
pub struct Cube {
    inner: inner::Cube,
    tables: Tables,
    /// No build has seen the tables yet. Whatever the store holds may be of other rows under the same names.
    unbuilt: Arc<AtomicBool>,
    kept: Arc<tokio::sync::Mutex<Kept>>,
    /// Holds a temporary store, which goes with the last cube or version that uses it.
    temporary: Option<Arc<WorkFolder>>,
}

fn project_of(
    spec: Spec,
    store: Option<&str>,
    storage: Storage,
) -> graphcube_error::Result<(Project, Option<WorkFolder>)> {
    let clock = Clock::new(chrono::Utc::now);
    let (value, base) = match spec {
        Spec::File(path) => return Ok((Project::open(&path, store, storage, clock)?, None)),
        Spec::Value { spec, folder } => (spec, local_url(&folder)?),
    };
    let text = match serde_json::from_value::<toml::Table>(value) {
        Ok(table) => toml::to_string(&table).map_err(graphcube_error::Error::internal)?,
        Err(error) => refuse!("the spec holds what a cube.toml cannot: {error}"),
    };
    let (spec, mut temporary) = (graphcube_planner::spec::Spec::parse(&text, "cube")?, None);
    let root = match (store, &spec.store) {
        (Some(store), _) => locate(&local_url(Path::new("."))?, store)?,
        (None, Some(store)) => locate(&base, store)?,
        (None, None) => {
            let parent = std::env::temp_dir();
            sweep(&parent);
            local_url(&temporary.insert(WorkFolder::create(&parent, &new_build_id())?).path().join("store"))?
        }
    };
    Ok((Project { store: Store::new(storage, clock, root, &spec.name), spec, text, base }, temporary))
}

/// Points the sources that name tables at those. A name that none has may be a slip, with a file read in its place.
fn use_tables(project: &mut Project, tables: &Tables, watcher: &Watcher) {
    let sources = project.spec.tables.iter().flat_map(|table| &table.source).collect_vec();
    for name in tables.names().filter(|name| !sources.contains(name)) {
        let hint = names::hint(name, &sources);
        watcher(Event::Warning(format!("no `source` names the table `{name}`, so it is not used; {hint}")));
    }
    let loose = project.spec.tables.iter_mut().filter(|table| table.catalog.is_none());
    for source in loose.flat_map(|table| &mut table.source) {
        if let Some(location) = tables.location(source) {
            *source = location;
        }
    }
}

fn warn_of_empty(tables: &BTreeMap<String, Table>, watcher: &Watcher) {
    for (name, _) in tables.iter().filter(|(_, table)| table.is_empty()) {
        watcher(Event::Warning(format!(
            "table `{name}` has no rows; if it is a stream, it may have been read before"
        )));
    }
}

impl Options {
    fn of_coordinator(&self, watcher: Watcher) -> graphcube_error::Result<inner::Options> {
        let memory = self.memory.as_deref().map(parse_bytes).transpose()?;
        if memory.is_some_and(|bytes| bytes < LEAST_MEMORY) {
            refuse!("`memory` is too little to work in; give a size such as 512MB");
        }
        if self.threads.is_some_and(|threads| !(1..=usize::from(MOST_THREADS)).contains(&threads)) {
            refuse!("`threads` must be from 1 to {MOST_THREADS}");
        }
        let cluster = match &self.cluster {
            Some(_) if !self.tables.is_empty() => {
                refuse!("a cluster cannot read tables in memory; write them to files that it can reach")
            }
            Some(address) => Some(Cluster {
                client: Client::new(address, Token::from_env()?, Tls::from_env()?)?,
                memory: None,
                large_rows: self.large_rows.unwrap_or(LARGE_ROWS),
            }),
            None => None,
        };
        let resources = Resources::new(self.threads, memory);
        Ok(inner::Options {
            resources,
            watcher,
            cluster,
            readers_build: !self.no_build,
            ..Default::default()
        })
    }
}

impl Cube {
    /// `store` takes the place of the spec's.
    pub fn open(spec: impl AsRef<Path>, store: Option<&str>) -> Result<Self> {
        let options = Options { store: store.map(str::to_owned), ..Options::default() };
        Self::new(Spec::File(spec.as_ref().to_owned()), options)
    }

    pub fn new(spec: Spec, options: Options) -> Result<Self> {
        let storage = Storage::default();
        let tables = Tables::mount(&options.tables, &storage)?;
        let (given, named) = (options.watcher.clone(), tables.clone());
        let watcher: Watcher = Arc::new(move |event| match (&given, event) {
            (Some(watcher), Event::Warning(warning)) => watcher(Event::Warning(named.reword(warning))),
            (Some(watcher), event) => watcher(event),
            (None, _) => {}
        });
        let (mut project, temporary) = project_of(spec, options.store.as_deref(), storage).map_err(Error)?;
        use_tables(&mut project, &tables, &watcher);
        warn_of_empty(&options.tables, &watcher);
        let inner = options.of_coordinator(watcher).and_then(|options| inner::Cube::new(project, options));
        let unbuilt = Arc::new(AtomicBool::new(!options.tables.is_empty() && !options.no_build));
        let temporary = temporary.map(Arc::new);
        Ok(Self { inner: inner.map_err(Error)?, tables, unbuilt, kept: Arc::default(), temporary })
    }

    pub fn name(&self) -> &str {
        &self.inner.project.spec.name
    }

    /// The path or URL of its store.
    pub fn store(&self) -> String {
        show(self.inner.project.store.root())
    }

    /// Gives some of its [`Options::tables`] other rows, for the next build. One that is running would fail.
    pub fn replace_tables(&self, tables: &BTreeMap<String, Table>) -> Result<()> {
        warn_of_empty(tables, &self.inner.options.watcher);
        self.tables.replace(tables)
    }

    /// Brings the cube up to date, and gives the number of the version that is.
    pub async fn build(&self) -> Result<u64> {
        Ok(self.build_with(false, &CancellationToken::new()).await?.version)
    }

    /// The same, with a report. `full` carries nothing over. A cancelled build removes its files, and publishes nothing.
    pub async fn build_with(&self, full: bool, cancel: &CancellationToken) -> Result<Summary> {
        let summary =
            Box::pin(self.inner.build(full, cancel)).await.map_err(|error| self.tables.error(error))?;
        self.unbuilt.store(false, Ordering::Relaxed);
        Ok(summary)
    }

    /// What the command `status` reports.
    pub async fn status(&self) -> Result<Status> {
        let status = self.inner.status().await.map_err(Error)?;
        Ok(Status { reason: status.reason.map(|reason| self.tables.reword(reason)), ..status })
    }

    /// Builds first if there is no version of this spec, or if no build has seen its [`Options::tables`].
    pub async fn latest(&self) -> Result<Version> {
        self.read(None, &CancellationToken::new()).await
    }

    pub async fn version(&self, number: u64) -> Result<Version> {
        self.read(Some(number), &CancellationToken::new()).await
    }

    /// That version, or else the latest, for asking before each query: it stays open for as long as it is the one meant.
    pub async fn current(&self, number: Option<u64>, cancel: &CancellationToken) -> Result<Version> {
        let mut kept = self.kept.lock().await;
        let meant = match number {
            None => self.inner.project.store.versions().await.map_err(Error)?.pop(),
            number => number,
        };
        match &*kept {
            Some((asked, version)) if *asked == number && meant == Some(version.number()) => {
                Ok(version.clone())
            }
            _ => Ok(kept.insert((number, self.read(number, cancel).await?)).1.clone()),
        }
    }

    /// Saves the query log, and lets go of the [current](Self::current) version unless its rows are still being read.
    pub async fn close(self) {
        let kept = self.kept.lock().await.take();
        if let Some((_, version)) = kept.filter(|(_, version)| Arc::strong_count(&version.reader) == 1) {
            version.close().await;
        }
        self.inner.save_log().await;
    }

    async fn read(&self, number: Option<u64>, cancel: &CancellationToken) -> Result<Version> {
        if number.is_none() && self.unbuilt.load(Ordering::Relaxed) {
            self.build_with(false, cancel).await?;
        }
        let reader =
            Box::pin(self.inner.reader(number, cancel)).await.map_err(|error| self.tables.error(error))?;
        let (manifest, memory) = (Arc::new(reader.manifest.clone()), self.inner.options.resources.memory);
        Ok(Version { reader, manifest, memory, _temporary: self.temporary.clone() })
    }
}
