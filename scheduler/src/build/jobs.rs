//! Runs a build's plans and gathers their reports.
//!
//! A job that an earlier try has finished is not run again, but recalled from the [`Journal`]. On a cluster several jobs
//! may run at once, and each is tried again after a passing failure. In one process a job has all the threads and all
//! the memory, so they take turns.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arrow::array::RecordBatch;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use futures::{StreamExt, TryStreamExt};
use graphcube_catalog::session::Resources;
use graphcube_error::{Error, Result};
use graphcube_executor::operators::{Sink, for_this_process};
use graphcube_executor::plan::{OperatorExec, Plan, messages};
use graphcube_languages::sql::session::session;
use graphcube_planner::refuse;
use graphcube_proto::report::Kind;
use graphcube_proto::{Aggregated, Encoded, Fault, Report, Written};
use graphcube_sources::listing::Found;
use graphcube_store::lake::Snapshot;
use graphcube_store::log::Entry;
use graphcube_store::manifest::{Column, RowFile, StoredFile};
use graphcube_store::parts::Parts;
use graphcube_store::storage::{Storage, local_path, parse_url, show};
use graphcube_store::versions::Store;
use parking_lot::Mutex;
use prost::Message;
use serde::{Deserialize, Serialize};
use tokio::sync::{OnceCell, Semaphore};
use url::Url;

use super::journal::{self, Job, Journal};
use super::labels::EncodedLabel;
use super::scratch::Scratch;
use super::{Build, Event, SHARE, Traffic};
use crate::runner::{Cargo, LOST, NO_EXECUTORS, Slots};

const ATTEMPTS: u32 = 4;
/// A job that loses this many executors probably kills them.
const MOST_LOSSES: u32 = 32;
/// Each keeps samples and dictionaries in the driver.
const AT_ONCE_ON_A_CLUSTER: usize = 4;

/// What could differ when a driver starts over, and so is settled by the first.
#[derive(Serialize, Deserialize)]
struct Conditions {
    slots: Slots,
    log: Vec<Entry>,
    now: chrono::DateTime<chrono::Utc>,
}

/// The Parquet files of a table, and their columns.
pub(super) type Ingested = (Vec<RowFile>, Vec<Column>);

pub(super) struct Jobs<'a> {
    pub build: &'a Build,
    pub store: &'a Store,
    pub state: SessionState,
    pub slots: Slots,
    /// The query log, with its weights as of the build's start.
    pub log: Vec<Entry>,
    pub folder: Url,
    /// Of the lake tables among each table's sources.
    pub snapshots: BTreeMap<String, Vec<Snapshot>>,
    conditions: Vec<u8>,
    /// Opened for the first job, so that a build with nothing to do writes nothing.
    journal: OnceCell<Journal>,
    turns: Semaphore,
    /// Bytes that passed between tasks, through shuffles and through scratch files.
    pub moved: Mutex<Traffic>,
    /// By table. Graph functions read some tables before their turn.
    pub ingested: Mutex<HashMap<String, Ingested>>,
    /// The labels that edges have needed so far.
    pub encoded: Mutex<Vec<EncodedLabel>>,
    warned: Mutex<HashSet<String>>,
    scratch: &'a Scratch,
}

#[derive(Default)]
pub(super) struct Reports {
    pub written: Vec<Written>,
    pub aggregated: Vec<Aggregated>,
    pub encoded: Vec<Encoded>,
    pub linked: Vec<graphcube_proto::Links>,
    pub fault: Option<Fault>,
    pub splits: Vec<graphcube_proto::SplitRead>,
}

pub(super) fn decode_reports(mut bytes: &[u8]) -> Result<Vec<Report>> {
    let next =
        || (!bytes.is_empty()).then(|| Report::decode_length_delimited(&mut bytes).map_err(Error::internal));
    std::iter::from_fn(next).collect()
}

impl Conditions {
    async fn settle(build: &Build) -> Result<Self> {
        let (store, outset) = (&build.project.store, build.round.outset.as_ref());
        let earlier =
            outset.and_then(|outset| outset.unfinished.as_ref()).filter(|_| build.runner.is_remote());
        let recorded = match earlier {
            Some(id) => match store.storage.get(&journal::marker(build, id)).await {
                Err(Error::Corrupt { .. }) => None,
                json => json?.map(|json| serde_json::from_slice::<Self>(&json)).transpose()?,
            },
            None => None,
        };
        let slots = match recorded {
            Some(own) if earlier == Some(&build.id) => return Ok(own),
            // Plans are cut to the slots, so only with the other build's do they have its names.
            other => {
                let now = build.runner.slots().await?;
                let fits = |then: &Slots| then.tasks >= now.tasks && then.memory <= now.memory;
                other.map(|other| other.slots).filter(fits).unwrap_or(now)
            }
        };
        let now = store.clock.now();
        let log = match outset {
            Some(outset) => outset.log.entries(now),
            None => store.query_log().await.entries(now),
        };
        Ok(Self { slots, log, now })
    }
}

impl<'a> Jobs<'a> {
    pub async fn start(build: &'a Build, listed: &BTreeMap<String, Found>) -> Result<Self> {
        let (store, remote) = (&build.project.store, build.runner.is_remote());
        let folder = store.build_folder(&build.id);
        let mut conditions = Conditions::settle(build).await?;
        let recorded = serde_json::to_vec(&conditions)?;
        conditions.log.iter_mut().for_each(|entry| entry.weight = entry.weight_at(conditions.now));
        let lakes = listed.iter().filter(|(_, found)| !found.snapshots.is_empty());
        let Slots { tasks, memory } = conditions.slots;
        let mut state = session(Resources { threads: tasks, memory })?;
        // `now()` and `current_date` in the spec mean the build's start, in every job and after a restart.
        state.mark_start_execution();
        state.execution_props_mut().query_execution_start_time = Some(conditions.now);
        Ok(Self {
            state: if remote { crate::runner::for_cluster(state, tasks) } else { state },
            slots: conditions.slots,
            log: conditions.log,
            snapshots: lakes.map(|(table, found)| (table.clone(), found.snapshots.clone())).collect(),
            conditions: recorded,
            journal: OnceCell::new(),
            turns: Semaphore::new(if remote { Semaphore::MAX_PERMITS } else { 1 }),
            moved: Mutex::default(),
            ingested: Mutex::default(),
            encoded: Mutex::default(),
            warned: Mutex::default(),
            scratch: build.round.scratch(build)?,
            build,
            store,
            folder,
        })
    }

    pub fn storage(&self) -> &Storage {
        &self.store.storage
    }

    /// A folder for about `bytes` that later tasks read.
    pub fn scratch(&self, bytes: u64) -> Result<Url> {
        let fits = !self.build.runner.is_remote() && bytes <= self.slots.memory * self.slots.tasks as u64 / 8;
        Ok(if fits { self.scratch.memory.clone() } else { self.scratch.large.clone() })
    }

    /// The bytes of tables of ids that a join may hold whole. The tasks of one process share them.
    pub fn room_for_ids(&self) -> u64 {
        self.slots.memory * if self.build.runner.is_remote() { 1 } else { self.slots.tasks as u64 }
    }

    /// Does `steps` that need nothing of each other, and gives their results in order. On a cluster they overlap, which
    /// keeps executors at work while the driver prepares a job or waits for its last task.
    pub async fn side_by_side<T>(&self, steps: Vec<impl Future<Output = Result<T>>>) -> Result<Vec<T>> {
        let at_once = if self.build.runner.is_remote() { AT_ONCE_ON_A_CLUSTER } else { 1 };
        futures::stream::iter(steps).buffered(at_once).try_collect().await
    }

    pub fn warn(&self, warning: String) {
        if self.warned.lock().insert(warning.clone()) {
            (self.build.watcher)(Event::Warning(warning));
        }
    }

    pub fn stage(&self, name: String, total: u64) {
        (self.build.watcher)(Event::Stage { name, total });
    }

    pub fn stored(&self, written: &Written) -> Result<StoredFile> {
        Ok(StoredFile {
            path: self.store.path_of(&written.url)?,
            size: written.size,
            checksum: written.checksum.clone(),
            parts: Parts(written.parts.as_str().into()),
        })
    }

    pub fn row_files(&self, written: &[Written]) -> Result<Vec<RowFile>> {
        let file = |written: &Written| {
            Ok(RowFile {
                source: None,
                stored: Some(self.stored(written)?),
                first_row: 0,
                rows: written.rows,
                ..RowFile::default()
            })
        };
        written.iter().map(file).collect()
    }

    /// Runs a plan that gives reports. `identity` tells it from other jobs whose plans could print the same.
    pub async fn run(&self, identity: &[u8], plan: Plan, cargo: Cargo) -> Result<Reports> {
        self.gather(self.run_or_replay(identity, plan, cargo).await?)
    }

    /// Sorts reports by their kind, and passes warnings on.
    pub fn gather(&self, all: Vec<Report>) -> Result<Reports> {
        let mut reports = Reports::default();
        for report in all {
            match report.kind {
                Some(Kind::Written(written)) => reports.written.push(written),
                Some(Kind::Aggregated(aggregated)) => reports.aggregated.push(aggregated),
                Some(Kind::Encoded(encoded)) => reports.encoded.push(encoded),
                Some(Kind::Linked(links)) => reports.linked.push(links),
                Some(Kind::Fault(fault)) => reports.fault = Some(fault),
                Some(Kind::SplitRead(split)) => reports.splits.push(split),
                Some(Kind::Warning(warning)) => self.warn(warning),
                Some(Kind::Shuffled(bytes)) => self.moved.lock().bytes_shuffled += bytes,
                Some(Kind::Progress(_)) => {}
                None => return Err(Error::internal("a task sent a report of no kind")),
            }
        }
        Ok(reports)
    }

    async fn run_or_replay(&self, identity: &[u8], plan: Plan, cargo: Cargo) -> Result<Vec<Report>> {
        let Self { build, scratch, .. } = *self;
        build.round.has_written.store(true, Relaxed);
        let Some(outset) = &build.round.outset else { return self.attempt(plan, cargo).await };
        let open = || Journal::open(build, scratch, outset.unfinished.as_deref(), self.conditions.clone());
        let (journal, job) =
            (self.journal.get_or_try_init(open).await?, Job::of(build, scratch, identity, &plan)?);
        if let Some(recalled) = journal.recall(self.storage(), &job).await? {
            return decode_reports(&recalled);
        }
        let reports = self.retrying(|| self.attempt(plan.clone(), cargo)).await?;
        if !reports.iter().any(|report| matches!(report.kind, Some(Kind::Fault(_)))) {
            self.check_shared(&reports).await?;
            job.record(
                self.storage(),
                reports.iter().flat_map(Message::encode_length_delimited_to_vec).collect(),
            )
            .await?;
        }
        Ok(reports)
    }

    /// An executor that has another folder at the store's path writes there without complaint.
    async fn check_shared(&self, reports: &[Report]) -> Result<()> {
        if !self.build.runner.is_remote() || local_path(&self.folder).is_none() {
            return Ok(());
        }
        for report in reports {
            let (Some(Kind::Written(Written { url, .. }))
            | Some(Kind::Encoded(Encoded { url, .. }))
            | Some(Kind::Aggregated(Aggregated { legend: url, .. }))) = &report.kind
            else {
                continue;
            };
            if self.storage().head(&parse_url(url)?).await?.is_none() {
                refuse!(
                    "an executor does not see the store {} as the scheduler does; {SHARE}",
                    show(self.store.root())
                );
            }
        }
        Ok(())
    }

    async fn retrying<T, F: Future<Output = Result<T>>>(&self, attempt: impl Fn() -> F) -> Result<T> {
        let (mut failures, mut losses) = (0, 0);
        loop {
            let reason = match attempt().await {
                Err(Error::Unavailable(reason))
                    if self.build.runner.is_remote() && reason != NO_EXECUTORS =>
                {
                    reason
                }
                outcome => return outcome,
            };
            *(if reason.starts_with(LOST) { &mut losses } else { &mut failures }) += 1;
            if failures == ATTEMPTS || losses == MOST_LOSSES {
                return Err(Error::Unavailable(reason));
            }
            self.warn(format!("trying a job again after this: {reason}"));
            tokio::time::sleep(Duration::from_millis(500 << failures)).await;
        }
    }

    async fn attempt(&self, plan: Plan, cargo: Cargo) -> Result<Vec<Report>> {
        let _turn = self.turns.acquire().await;
        let (mut stream, mut reports) =
            (messages::<Report>(self.build.runner.run(plan, cargo).await?), Vec::new());
        while let Some(report) = stream.try_next().await? {
            match report.kind {
                Some(Kind::Progress(done)) => (self.build.watcher)(Event::Advance(done)),
                Some(Kind::Fault(_)) => return Ok(vec![report]),
                _ => reports.push(report),
            }
        }
        Ok(reports)
    }

    pub async fn physical(&self, plan: &LogicalPlan) -> Result<Plan> {
        let plan = self.state.create_physical_plan(plan).await?;
        if self.build.runner.is_remote() { Ok(plan) } else { for_this_process(plan) }
    }

    /// Stores the rows of a query, under these `names`.
    pub async fn write(
        &self,
        identity: &[u8],
        plan: &LogicalPlan,
        names: Vec<String>,
    ) -> Result<Vec<Written>> {
        let sink =
            graphcube_proto::Sink { folder: self.folder.to_string(), names, memory: self.slots.memory };
        let rows = self.physical(plan).await?;
        let plan = OperatorExec::plan(Sink::new(sink, self.storage().clone()), rows, Vec::new());
        Ok(self.run(identity, plan, Cargo::Rows).await?.written)
    }

    /// Runs a query whose result is small.
    pub async fn collect(&self, plan: &LogicalPlan) -> Result<Vec<RecordBatch>> {
        let plan = self.physical(plan).await?;
        self.retrying(|| async {
            let _turn = self.turns.acquire().await;
            self.build.runner.run(plan.clone(), Cargo::Rows).await?.try_collect().await
        })
        .await
    }
}
