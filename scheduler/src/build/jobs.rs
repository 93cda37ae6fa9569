//! Runs a build's plans and gathers their reports.
//!
//! On a cluster each job is tried again after a passing failure, and its reports are kept in the store. The
//! driver's decisions follow from its inputs and those reports alone, so a driver that starts over replays the
//! finished jobs from there and goes on with the first that is missing.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use arrow::array::RecordBatch;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use futures::TryStreamExt;
use graphcube_catalog::session::Resources;
use graphcube_error::{Error, Result};
use graphcube_executor::operators::{Sink, for_this_process};
use graphcube_executor::plan::{OperatorExec, Plan, messages};
use graphcube_languages::sql::session::session;
use graphcube_planner::refuse;
use graphcube_proto::report::Kind;
use graphcube_proto::{Aggregated, Encoded, Fault, Report, Written};
use graphcube_sources::listing::Found;
use graphcube_store::lake::{Snapshot, SourceList};
use graphcube_store::log::Entry;
use graphcube_store::manifest::{Column, Manifest, RowFile, StoredFile};
use graphcube_store::parts::Parts;
use graphcube_store::storage::{Storage, checksum, child, local_path, local_url, parse_url, show};
use graphcube_store::versions::Store;
use parking_lot::Mutex;
use prost::Message;
use serde::{Deserialize, Serialize};
use url::Url;

use super::labels::EncodedLabel;
use super::{Build, Event, SHARE, Traffic};
use crate::runner::{Cargo, Slots};

const ATTEMPTS: u32 = 4;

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
    /// A digest of the inputs and of every job so far, which names the next job's record.
    history: Mutex<String>,
    /// Bytes that passed between tasks, through shuffles and through scratch files.
    pub moved: Mutex<Traffic>,
    /// By table. Graph functions read some tables before their turn.
    pub ingested: Mutex<HashMap<String, Ingested>>,
    /// The labels that edges have needed so far.
    pub encoded: Mutex<Vec<EncodedLabel>>,
    warned: Mutex<HashSet<String>>,
    memory: Url,
    /// Local scratch space, where the store is not local.
    disk: Option<tempfile::TempDir>,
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

impl<'a> Jobs<'a> {
    pub async fn start(
        build: &'a Build,
        listed: &BTreeMap<String, Found>,
        previous: Option<&Manifest>,
    ) -> Result<Self> {
        let (store, remote) = (&build.project.store, build.runner.is_remote());
        let folder = store.build_folder(&build.id);
        let record = child(&folder, "scratch/conditions");
        let recorded = if remote { store.storage.get(&record).await? } else { None };
        let mut conditions: Conditions = match recorded {
            Some(json) => serde_json::from_slice(&json)?,
            None => {
                let now = store.clock.now();
                let conditions = Conditions {
                    slots: build.runner.slots().await?,
                    log: store.query_log().await.entries(now),
                    now,
                };
                if remote {
                    store.storage.put(&record, serde_json::to_vec(&conditions)?).await?;
                }
                conditions
            }
        };
        conditions.log.iter_mut().for_each(|entry| entry.weight = entry.weight_at(conditions.now));
        let sources: Vec<_> = listed.values().map(|found| SourceList(&found.sources)).collect();
        let inputs = serde_json::to_vec(&(
            &build.project.text,
            &build.workload,
            sources,
            previous.map(|p| p.version),
        ))?;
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
            history: Mutex::new(checksum(&inputs)),
            moved: Mutex::default(),
            ingested: Mutex::default(),
            encoded: Mutex::default(),
            warned: Mutex::default(),
            memory: Url::parse(&format!("memory://scratch-{}/", build.id)).map_err(Error::internal)?,
            disk: (!remote && local_path(&folder).is_none()).then(tempfile::tempdir).transpose()?,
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
        match &self.disk {
            _ if !self.build.runner.is_remote()
                && bytes <= self.slots.memory * self.slots.tasks as u64 / 8 =>
            {
                Ok(self.memory.clone())
            }
            Some(disk) => local_url(disk.path()),
            None => Ok(child(&self.folder, "scratch")),
        }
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

    /// Runs a plan that gives reports. `identity` tells it from other jobs that could come at this point.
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
        if !self.build.runner.is_remote() {
            return self.attempt(plan, cargo).await;
        }
        let name = checksum(&[self.history.lock().as_bytes(), identity].concat());
        let record = child(&self.folder, &format!("scratch/job-{}", name.replace(':', "-")));
        let bytes = match self.storage().get(&record).await? {
            Some(bytes) => bytes,
            None => {
                let reports = self.retrying(|| self.attempt(plan.clone(), cargo)).await?;
                self.check_shared(&reports).await?;
                let bytes: Vec<_> =
                    reports.iter().flat_map(Message::encode_length_delimited_to_vec).collect();
                self.storage().put(&record, bytes.clone()).await?;
                bytes.into()
            }
        };
        *self.history.lock() = checksum(&[name.as_bytes(), &bytes].concat());
        decode_reports(&bytes)
    }

    /// An executor that has another folder at the store's path writes there without complaint.
    async fn check_shared(&self, reports: &[Report]) -> Result<()> {
        for report in reports.iter().filter(|_| local_path(&self.folder).is_some()) {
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
        for tried in 1..if self.build.runner.is_remote() { ATTEMPTS } else { 1 } {
            match attempt().await {
                Err(Error::Unavailable(reason)) if reason != crate::runner::NO_EXECUTORS => {
                    self.warn(format!("trying a job again after this: {reason}"))
                }
                outcome => return outcome,
            }
            tokio::time::sleep(Duration::from_millis(250 << tried)).await;
        }
        attempt().await
    }

    async fn attempt(&self, plan: Plan, cargo: Cargo) -> Result<Vec<Report>> {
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

    async fn physical(&self, plan: &LogicalPlan) -> Result<Plan> {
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
            self.build.runner.run(plan.clone(), Cargo::Rows).await?.try_collect().await
        })
        .await
    }
}

impl Drop for Jobs<'_> {
    fn drop(&mut self) {
        self.storage().unmount(&self.memory);
    }
}
