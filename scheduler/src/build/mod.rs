//! The driver of a build, which decides what to compute and has a [`Runner`] compute it.
//!
//! 1. Each table in turn becomes a `draft`. Its rows are brought into Parquet (`ingest`, `reshape`), given the values
//!    of graph functions (`structure`), joined to their ends (`labels`) and added up into finest cells (`survey`).
//!    Text files go through the first and the last of these at once (`early`). What the last version shows to be unchanged is not read again.
//! 2. A sample of those cells (`census`) tells how large each cuboid would be. Views of `patterns` are sized from
//!    samples of their own (`pattern_sample`).
//! 3. The most useful views that fit the budget are chosen (`choose`), and computed (`compute`, `pattern_view`).
//! 4. A manifest that names all the files is published as the next version, if it passes the spec's `checks`.
//!
//! Each step over a whole table is a plan for the runner (`jobs`). The driver itself reads samples, the values of
//! dimensions, and the rows behind an error.

mod advise;
mod census;
mod checks;
mod choose;
mod compute;
mod convert;
mod draft;
mod early;
mod faults;
mod ingest;
mod jobs;
mod labels;
mod links;
mod order;
mod pattern_sample;
mod pattern_view;
mod patterns;
mod reshape;
mod states;
mod structure;
mod survey;
mod workspace;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

pub use advise::Advice;
use async_trait::async_trait;
use datafusion::execution::SessionState;
use draft::Draft;
use futures::{StreamExt, TryStreamExt};
use graphcube_catalog::table::Tables;
use graphcube_error::{Error, Result};
use graphcube_executor::plan::Plan;
use graphcube_store::lease::Holder;
use graphcube_store::log::Shape;
use graphcube_store::manifest::{FORMAT, Manifest, Source};
use jobs::Jobs;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::project::Project;
use crate::runner::Runner;

#[derive(Debug, Clone, PartialEq)]
pub enum Event {
    /// A new stage, with the amount of work in it.
    Stage {
        name: String,
        total: u64,
    },
    Advance(u64),
    Note(String),
    Warning(String),
}

pub type Watcher = Arc<dyn Fn(Event) + Send + Sync>;

/// Reads the queries of a spec, since query languages and routing are not the driver's business.
#[async_trait]
pub trait WorkloadReader: Send + Sync {
    /// The cuboids that the queries of the workload file need.
    async fn shapes(&self, build: &Build, tables: &Tables) -> Result<Vec<Shape>>;

    /// The plan of a query of a version that need not be published, and the tables that the query is about.
    async fn plan(
        &self,
        build: &Build,
        state: &SessionState,
        manifest: &Manifest,
        query: &str,
    ) -> Result<(Plan, Vec<String>)>;
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    /// Some table was read whole.
    Full,
    /// Only added files and stored views were read.
    Incremental,
    Unchanged,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Full => "full",
            Self::Incremental => "incremental",
            Self::Unchanged => "unchanged",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub version: u64,
    pub mode: Mode,
    pub edges_read: u64,
    pub edges_skipped: u64,
    pub seconds: f64,
    /// Of the whole version, as are the next four.
    pub vertices: u64,
    pub edges: u64,
    pub views: u64,
    pub cells: u64,
    pub bytes: u64,
    #[serde(flatten)]
    pub traffic: Traffic,
    /// On a cluster, the tasks that each executor was given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub executors: Option<BTreeMap<String, u64>>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Traffic {
    /// From task to task.
    pub bytes_shuffled: u64,
    /// Finest cells read back from scratch storage, once per bag.
    pub bytes_staged: u64,
}

#[derive(Clone)]
pub struct Build {
    pub project: Project,
    /// Names the build's folder. Running a cluster build again under its id resumes it.
    pub id: String,
    /// Carry nothing over from the last version.
    pub full: bool,
    /// The text of the workload file.
    pub workload: String,
    pub workload_reader: Arc<dyn WorkloadReader>,
    pub runner: Arc<dyn Runner>,
    pub watcher: Watcher,
}

pub const CANCELLED: &str = "the build was cancelled";
const SHARE: &str =
    "every process of a cluster needs the same files, so use object storage or a shared mount";

impl Build {
    pub async fn run(&self, cancel: &CancellationToken) -> Result<Summary> {
        let (began, store) = (Instant::now(), &self.project.store);
        let from = store.versions().await?.pop().unwrap_or(0);
        let lease = store.lease(&Holder::Build { id: self.id.clone(), from }).await?;
        let outcome = async {
            let prepared = cancel.run_until_cancelled(Box::pin(self.prepare())).await;
            let (manifest, mut summary) =
                match prepared.unwrap_or_else(|| Err(Error::Unavailable(CANCELLED.to_owned()))) {
                    Ok(prepared) => prepared,
                    Err(error) => {
                        self.discard().await;
                        return Err(error);
                    }
                };
            // From here on nothing is removed: a publish that reports failure may have landed.
            if manifest.version == 0 {
                summary.version = store.publish(manifest).await?.version;
            }
            Ok(Summary { seconds: began.elapsed().as_secs_f64(), ..summary })
        };
        let outcome = outcome.await;
        lease.release().await;
        outcome
    }

    /// Removes what a failed build wrote, unless an earlier run under its id was published.
    /// Whatever stays is left to `gc`.
    async fn discard(&self) {
        let store = &self.project.store;
        if !self.runner.is_remote()
            || store.manifests().await.is_ok_and(|all| all.iter().all(|m| m.commit != self.id))
        {
            store.storage.delete_all(&store.build_folder(&self.id)).await.ok();
        }
    }

    /// The last version, where there is one to build on.
    async fn previous(&self) -> Result<Option<Manifest>> {
        match self.project.store.latest().await {
            Err(Error::Corrupt { .. }) if self.full => Ok(None),
            Ok(latest) => Ok(latest.filter(|latest| !self.full || latest.commit == self.id)),
            other => other,
        }
    }

    /// Writes every file of the next version. Its manifest has the number 0, unless it is the last one's.
    async fn prepare(&self) -> Result<(Manifest, Summary)> {
        let previous = self.previous().await?;
        if let Some(published) = previous.as_ref().filter(|previous| previous.commit == self.id) {
            return Ok((published.clone(), summarize(published, Mode::Full, &[])));
        }
        let (jobs, mut drafts) = self.draft(previous.as_ref(), true).await?;
        let patterns = Box::pin(choose::materialize(&jobs, &mut drafts, previous.as_ref())).await?;
        let mut names = HashSet::new();
        let manifest = Manifest {
            format: FORMAT,
            name: self.project.spec.name.clone(),
            version: 0,
            commit: self.id.clone(),
            created: self.project.store.clock.now(),
            budget: self.project.spec.materialize.budget,
            tables: drafts.iter().map(|draft| draft.finish(&mut names)).collect(),
            patterns: patterns.finish(&mut names),
            restores: None,
            snapshots: jobs.snapshots.clone(),
        };
        Box::pin(checks::before_publishing(&jobs, &manifest, previous.as_ref())).await?;
        if let Some(same) = previous.filter(|previous| {
            (&previous.tables, &previous.patterns, previous.budget)
                == (&manifest.tables, &manifest.patterns, manifest.budget)
        }) {
            self.discard().await;
            let summary = summarize(&same, Mode::Unchanged, &drafts);
            return Ok((same, summary));
        }
        self.remove_leftovers(&manifest).await?;
        let mode =
            if drafts.iter().any(|draft| draft.census.is_some()) { Mode::Full } else { Mode::Incremental };
        let summary = Summary { traffic: *jobs.moved.lock(), ..summarize(&manifest, mode, &drafts) };
        Ok((manifest, summary))
    }

    /// Reads what has changed, table by table. Sources that are `checked` must be ready.
    async fn draft(&self, previous: Option<&Manifest>, checked: bool) -> Result<(Jobs<'_>, Vec<Draft>)> {
        let order = order::by_dependency(&self.project.spec)?;
        let listed = self.project.list_sources(previous).await.map_err(|error| match error {
            Error::Mistake(missing) if self.runner.is_remote() => {
                Error::Mistake(format!("on the scheduler, {missing} ({SHARE})"))
            }
            other => other,
        })?;
        if checked {
            checks::before_reading(self, &listed).await?;
        }
        let jobs = Jobs::start(self, &listed, previous).await?;
        let mut drafts: Vec<Draft> = Vec::new();
        let mut structure = structure::Structure::new(&jobs, &order, &listed, previous)?;
        for (spec, inputs) in &order {
            let found = &listed[&spec.name];
            if let Some(first) = found.ignored.first() {
                jobs.warn(format!(
                    "[{}] passes over files that are not tables, such as {first}",
                    spec.heading()
                ));
            }
            let inputs_changed = drafts
                .iter()
                .any(|draft| draft.changed && inputs.iter().any(|input| *input == draft.base.name()));
            let old = previous.and_then(|previous| previous.table(&spec.name)).filter(|_| !inputs_changed);
            let earlier = Tables(drafts.iter().map(|draft| draft.base.clone()).collect());
            match Box::pin(structure.draft(spec, old, &earlier)).await {
                Ok(draft) => drafts.push(draft),
                Err(error) => return Err(self.unless_unseen(error, &found.sources, &earlier).await),
            }
        }
        drop(structure);
        Ok((jobs, drafts))
    }

    /// A source that an executor takes for changed, and that is unchanged here, is one that it cannot see.
    async fn unless_unseen(&self, error: Error, sources: &[Source], earlier: &Tables) -> Error {
        let (Error::SourceChanged(file) | Error::Vacuumed(file)) = &error else { return error };
        let mut all = sources.iter().chain(earlier.0.iter().flat_map(|base| &base.table.sources));
        match all.find(|source| source.show() == *file).map(Source::pin) {
            Some(Ok(pin))
                if self.runner.is_remote() && self.project.store.storage.check(&pin).await.is_ok() =>
            {
                Error::Mistake(format!("an executor cannot see {file}, or has another file there; {SHARE}"))
            }
            _ if matches!(error, Error::Vacuumed(_)) => error,
            _ => Error::Mistake(format!("{file} changed during the build; build again")),
        }
    }

    /// Removes scratch files, views that did not fit, and the files of tasks that were run twice.
    /// On the way it makes sure that this process sees every file that the tasks wrote.
    async fn remove_leftovers(&self, manifest: &Manifest) -> Result<()> {
        let store = &self.project.store;
        let (folder, own) = (store.build_folder(&self.id), format!("data/{}/", self.id));
        let mut needed: HashSet<_> = manifest
            .stored_files()
            .filter(|f| f.path.starts_with(&own))
            .map(|f| store.url(&f.path))
            .collect();
        let listing = store.storage.list(&folder).await?;
        let unneeded: Vec<_> =
            listing.files.into_iter().map(|(url, _)| url).filter(|url| !needed.remove(url)).collect();
        if let Some(missing) = needed.iter().next() {
            let file = graphcube_store::storage::show(missing);
            return Err(Error::Unavailable(format!(
                "{file} was written but is not there; every process must see the same store"
            )));
        }
        let deletions = unneeded.into_iter().map(|url| async move { store.storage.delete(&url).await });
        futures::stream::iter(deletions).buffer_unordered(16).try_collect::<()>().await?;
        futures::future::try_join_all(listing.folders.iter().map(|(url, _)| store.storage.delete_all(url)))
            .await
            .map(drop)
    }
}

fn summarize(manifest: &Manifest, mode: Mode, drafts: &[Draft]) -> Summary {
    let rows = |edges| {
        manifest.tables.iter().filter(|t| t.spec.edge().is_some() == edges).map(|t| t.totals.rows).sum()
    };
    let read = || drafts.iter().filter(|draft| !draft.base.is_label()).map(|draft| &draft.read);
    Summary {
        version: manifest.version,
        mode,
        edges_read: read().map(|read| read.rows + read.skipped).sum(),
        edges_skipped: read().map(|read| read.skipped).sum(),
        seconds: 0.0,
        vertices: rows(false),
        edges: rows(true),
        views: manifest.views().count() as u64,
        cells: manifest.views().map(|view| view.rows).sum(),
        bytes: manifest.views().map(|view| view.bytes()).sum(),
        traffic: Traffic::default(),
        executors: None,
    }
}
