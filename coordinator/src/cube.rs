//! One cube, as a process sees it: builds its versions and opens them.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use graphcube_catalog::session::Resources;
use graphcube_cluster::client::{Client, outcome, submission};
use graphcube_error::{Error, Result};
use graphcube_languages::sql::session::session;
use graphcube_planner::refuse;
use graphcube_query::hot::Hot;
use graphcube_query::snapshot::Shared;
use graphcube_scheduler::build::{Advice, Build, Event, Summary, Watcher};
use graphcube_scheduler::project::Project;
use graphcube_scheduler::runner::Local;
use graphcube_store::gc::new_build_id;
use graphcube_store::manifest::Manifest;
use graphcube_store::storage::{local_path, show};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::child::{self, Launcher};
use crate::schedule::Schedule;
use crate::workload::Workload;

pub const DEFAULT_CACHE: u64 = 256 << 20;
/// How long a write that only helps, such as that of the query log, may hold anything up.
pub(crate) const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Options {
    pub resources: Resources,
    /// The bytes of small views that stay in memory.
    pub cache: u64,
    pub watcher: Watcher,
    /// Where builds and large queries run, if not here.
    pub cluster: Option<Cluster>,
    /// Whether a reader builds when it finds no version of the spec's tables.
    pub readers_build: bool,
    /// Starts the process for a build that would otherwise run in this one.
    pub launcher: Option<Launcher>,
    /// A build that takes longer is cancelled, on a cluster too.
    pub build_timeout: Option<Duration>,
}

#[derive(Clone)]
pub struct Cluster {
    pub client: Client,
    /// The bytes that a build may use of each executor.
    pub memory: Option<u64>,
    /// A query that reads at least this many rows of base tables goes to the cluster.
    pub large_rows: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            resources: Resources::new(None, None),
            cache: DEFAULT_CACHE,
            watcher: Arc::new(drop),
            cluster: None,
            readers_build: true,
            launcher: None,
            build_timeout: None,
        }
    }
}

#[derive(Clone)]
pub struct Cube {
    pub project: Project,
    pub options: Options,
    pub(crate) schedule: Option<Schedule>,
    pub(crate) shared: Shared,
}

impl Cube {
    pub fn new(project: Project, options: Options) -> Result<Self> {
        let schedule = Schedule::of(&project.spec.refresh, project.store.clock.now())?;
        let watcher = options.watcher.clone();
        project.store.storage.on_outage(move |warning| watcher(Event::Warning(warning)));
        let shared = Shared {
            store: project.store.clone(),
            state: session(options.resources)?,
            hot: Hot::new(options.cache),
            log: Arc::default(),
        };
        Ok(Self { project, options, schedule, shared })
    }

    /// The same cube under its spec as that is now.
    pub(crate) fn with_project(&self, project: Project) -> Result<Self> {
        let schedule = Schedule::of(&project.spec.refresh, project.store.clock.now())?;
        if (project.store.root(), &project.spec.name) != (self.project.store.root(), &self.project.spec.name)
        {
            return Err(Error::Mistake(
                "the spec's `name` or `store` has changed; restart the server".to_owned(),
            ));
        }
        Ok(Self { project, schedule, ..self.clone() })
    }

    pub(crate) fn warn(&self, warning: String) {
        (self.options.watcher)(Event::Warning(warning));
    }

    async fn local_build(&self, full: bool) -> Result<Build> {
        Ok(Build {
            project: self.project.clone(),
            id: new_build_id(),
            full,
            workload: self.project.workload().await?,
            workload_reader: Arc::new(Workload),
            runner: Arc::new(Local::new(self.options.resources)?),
            watcher: self.options.watcher.clone(),
            round: Arc::default(),
        })
    }

    /// Publishes the next version, unless nothing has changed. `full` carries nothing over.
    pub async fn build(&self, full: bool, cancel: &CancellationToken) -> Result<Summary> {
        self.save_log().await;
        let (stop, limit) = (cancel.child_token(), self.options.build_timeout);
        let _timer = limit.map(|limit| {
            let stop = stop.clone();
            AbortOnDropHandle::new(tokio::spawn(async move {
                tokio::time::sleep(limit).await;
                stop.cancel();
            }))
        });
        let is_late = || stop.is_cancelled() && !cancel.is_cancelled();
        let outcome = match (&self.options.cluster, &self.options.launcher) {
            (Some(cluster), _) => self.build_on(cluster, full, &stop, is_late).boxed().await,
            (None, Some(launcher)) => child::run(launcher(full), &self.options.watcher, &stop).await,
            (None, None) => self.local_build(full).await?.run(&stop).boxed().await,
        };
        outcome.map_err(|error| match limit.filter(|_| is_late()) {
            Some(limit) => {
                Error::Unavailable(format!("the build has passed its time limit of {limit:?}: {error}"))
            }
            None => error,
        })
    }

    /// A client that leaves lets the job go on, unless it leaves because that `is_late`.
    async fn build_on(
        &self,
        Cluster { client, memory, .. }: &Cluster,
        full: bool,
        stop: &CancellationToken,
        is_late: impl Fn() -> bool,
    ) -> Result<Summary> {
        let submission = submission(&self.project, full, *memory).await?;
        let id = client.submit(submission.clone()).await?.id;
        let mut followed =
            stop.run_until_cancelled(client.follow(&id, Some(&submission), &self.options.watcher)).await;
        if followed.is_none() && is_late() {
            followed = outcome(&client.cancel(id.clone()).await?);
        }
        let left = || {
            format!("job {id} goes on; `graphcube jobs --cluster {} --cancel {id}` ends it", client.address())
        };
        let summary = followed.unwrap_or_else(|| Err(Error::Unavailable(left())))?;
        let store = &self.project.store;
        if local_path(store.root()).is_some() && store.versions().await?.last() < Some(&summary.version) {
            self.warn(format!(
                "the cluster built into its own {}, which this machine does not see",
                show(store.root())
            ));
        }
        Ok(summary)
    }

    pub async fn advise(&self) -> Result<Advice> {
        self.local_build(false).await?.advise().await
    }

    /// That version, or else the latest, which is built first if there is none of this spec and readers may.
    pub async fn manifest(&self, version: Option<u64>, cancel: &CancellationToken) -> Result<Manifest> {
        let store = &self.project.store;
        if let Some(version) = version {
            return store.read(version).await;
        }
        let reason = match store.latest().await? {
            Some(latest) if latest.follows(&self.project.spec) || !self.options.readers_build => {
                return Ok(latest);
            }
            None if !self.options.readers_build => {
                refuse!(
                    "{} has no version yet, and --no-build is set; run `graphcube build`",
                    show(store.root())
                )
            }
            Some(latest) => format!("the spec's tables were redefined since version {}", latest.version),
            None => "there is no version yet".to_owned(),
        };
        (self.options.watcher)(Event::Note(format!("{reason}, so building one first")));
        store.read(Box::pin(self.build(false, cancel)).await?.version).await
    }

    /// Adds this process's queries to the store's log. A store that cannot take them loses only advice.
    pub async fn save_log(&self) {
        let log = std::mem::take(&mut *self.shared.log.lock());
        if !log.is_empty() {
            let saved = self.project.store.append_to_log(log);
            tokio::time::timeout(PATIENCE, saved).await.ok();
        }
    }
}
