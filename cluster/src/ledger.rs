//! Keeps the builds that a scheduler has been given, and drives them. To its client, such a build is a *job*.
//!
//! ```text
//! queued ─► running ─► succeeded, failed or cancelled
//! ```
//!
//! A job waits while another runs on the same store, or while too many run in all. It has a file in the state folder
//! from its submission on. So a scheduler that is killed in mid-build finds `<id>.job` when it starts again, and goes
//! on with that build.

use std::collections::HashMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_proto::job::State;
use graphcube_proto::{Job, Submission};
use graphcube_scheduler::build::{Build, CANCELLED, Event, Summary, Watcher, WorkloadReader};
use graphcube_scheduler::project::Project;
use graphcube_store::clock::Clock;
use graphcube_store::gc::is_build_id;
use graphcube_store::storage::Storage;
use itertools::Itertools;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use super::client::{Client, outcome};
use super::fleet::Fleet;
use super::remote::Remote;

const MOST_RUNNING: usize = 4;
const MOST_WAITING: usize = 100;
const MOST_REMEMBERED: usize = 200;
const MOST_WARNINGS: usize = 100;

#[derive(Clone)]
pub(super) struct Entry {
    pub job: watch::Sender<Job>,
    pub cancel: CancellationToken,
}

pub(super) struct Ledger {
    pub folder: PathBuf,
    pub storage: Storage,
    pub clock: Clock,
    /// What the scheduler itself may use for a plan that cannot be distributed.
    pub memory: u64,
    /// To this very scheduler.
    pub client: Client,
    pub fleet: Arc<Fleet>,
    pub workload_reader: Arc<dyn WorkloadReader>,
    pub entries: Mutex<Vec<Entry>>,
    pub turns: Turns,
}

pub(super) struct Turns {
    running: Semaphore,
    stores: Mutex<HashMap<String, Weak<Semaphore>>>,
}

impl Default for Turns {
    fn default() -> Self {
        Self { running: Semaphore::new(MOST_RUNNING), stores: Mutex::default() }
    }
}

impl Turns {
    async fn wait(&self, store: &str) -> impl Send + '_ {
        let turn = {
            let mut stores = self.stores.lock();
            stores.retain(|_, turn| turn.strong_count() > 0);
            let turn =
                stores.get(store).and_then(Weak::upgrade).unwrap_or_else(|| Arc::new(Semaphore::new(1)));
            stores.insert(store.to_owned(), Arc::downgrade(&turn));
            turn
        };
        (turn.acquire_owned().await, self.running.acquire().await)
    }
}

fn has_ended(entry: &Entry) -> bool {
    outcome(&entry.job.borrow()).is_some()
}

fn watcher(entry: &Entry) -> Watcher {
    let job = entry.job.clone();
    Arc::new(move |event| {
        job.send_modify(|job| match event {
            Event::Stage { name, total } => (job.stage, job.done, job.total) = (name, 0, total),
            Event::Advance(done) => job.done = job.total.min(job.done + done),
            Event::Note(text) | Event::Warning(text) if job.warnings.len() < MOST_WARNINGS => {
                job.warnings.push(text)
            }
            Event::Note(_) | Event::Warning(_) => {}
        })
    })
}

/// A job's file holds its state and then its submission.
fn read_record(path: &Path) -> Result<(Job, Submission)> {
    let bytes = std::fs::read(path)?;
    let mut rest = &bytes[..];
    let job = Job::decode_length_delimited(&mut rest).map_err(Error::internal)?;
    Ok((job, Submission::decode(rest).map_err(Error::internal)?))
}

impl Ledger {
    /// Takes up the jobs in the state folder.
    pub fn recover(self: &Arc<Self>) {
        let files = std::fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let paths = files
            .map(|file| file.path())
            .filter(|path| path.extension().is_some_and(|extension| extension == "job"));
        // One damaged record must not keep the scheduler from starting.
        let records = paths.filter_map(|path| {
            read_record(&path)
                .inspect_err(|error| tracing::warn!("the job in {} is lost: {error}", path.display()))
                .ok()
        });
        for (job, submission) in records.sorted_by(|a, b| a.0.submitted.cmp(&b.0.submitted)) {
            let entry = Entry { job: watch::Sender::new(job), cancel: CancellationToken::new() };
            self.entries.lock().push(entry.clone());
            if !has_ended(&entry) {
                tracing::info!(job = submission.id, "resuming");
                tokio::spawn(self.clone().drive(entry, submission, true));
            }
        }
    }

    fn path(&self, id: &str) -> PathBuf {
        self.folder.join(format!("{id}.job"))
    }

    fn save(&self, job: &Job, submission: &Submission) -> std::io::Result<()> {
        std::fs::create_dir_all(&self.folder)?;
        let mut draft = tempfile::NamedTempFile::new_in(&self.folder)?;
        draft.write_all(&[job.encode_length_delimited_to_vec(), submission.encode_to_vec()].concat())?;
        draft.as_file().sync_all()?;
        draft.persist(self.path(&job.id)).map(drop).map_err(|failed| failed.error)
    }

    pub fn jobs(&self) -> Vec<Job> {
        self.entries.lock().iter().map(|entry| entry.job.borrow().clone()).collect()
    }

    pub fn find(&self, id: &str) -> Result<Entry> {
        let entries = self.entries.lock();
        match entries
            .iter()
            .filter(|entry| !id.is_empty() && entry.job.borrow().id.starts_with(id))
            .at_most_one()
        {
            Ok(Some(entry)) => Ok(entry.clone()),
            Ok(None) => refuse!("there is no job `{id:.40}`; `graphcube jobs` lists them"),
            Err(_) => refuse!("several jobs start with `{id}`; give more of the id"),
        }
    }

    pub fn submit(self: &Arc<Self>, submission: Submission) -> Result<Job> {
        super::same_release(&submission.release, "client")?;
        if !is_build_id(&submission.id) {
            refuse!("a job's id is 32 hexadecimal digits");
        }
        let cube = self.project(&submission)?.spec.name;
        let mut entries = self.entries.lock();
        if let Some(known) = entries.iter().find(|entry| entry.job.borrow().id == submission.id) {
            return Ok(known.job.borrow().clone());
        } else if entries.iter().filter(|entry| !has_ended(entry)).count() >= MOST_WAITING {
            return Err(Error::Limit(format!(
                "the scheduler has {MOST_WAITING} unfinished jobs; wait, or cancel some"
            )));
        }
        if entries.len() >= MOST_REMEMBERED
            && let Some(oldest) = entries.iter().position(has_ended)
        {
            std::fs::remove_file(self.path(&entries.remove(oldest).job.borrow().id)).ok();
        }
        let submitted = self.clock.now().to_rfc3339_opts(chrono::SecondsFormat::Millis, true);
        let mut job =
            Job { id: submission.id.clone(), cube, submitted, stage: "queued".to_owned(), ..Job::default() };
        if let Err(error) = self.save(&job, &submission) {
            let folder = self.folder.display();
            job.warnings.push(format!(
                "a restart would lose this job: cannot write to {folder} ({error}); set --state"
            ));
        }
        tracing::info!(job = job.id, cube = job.cube, "submitted");
        let entry = Entry { job: watch::Sender::new(job.clone()), cancel: CancellationToken::new() };
        entries.push(entry.clone());
        tokio::spawn(self.clone().drive(entry, submission, false));
        Ok(job)
    }

    fn project(&self, submission: &Submission) -> Result<Project> {
        let Submission { spec, name, base, store, .. } = submission;
        Project::described(spec.clone(), name, base, store, self.storage.clone(), self.clock.clone())
    }

    async fn drive(self: Arc<Self>, entry: Entry, submission: Submission, resumed: bool) {
        self.fleet.start_counting(&submission.id, watcher(&entry));
        // In a task of its own, so that even a panic ends the job.
        let ended = tokio::spawn(self.clone().build(entry.clone(), submission.clone(), resumed)).await;
        let executors = Some(self.fleet.stop_counting(&submission.id));
        let mut job = entry.job.borrow().clone();
        match ended.map_err(Error::from).flatten() {
            Ok(summary) => {
                job.set_state(State::Succeeded);
                job.summary = serde_json::to_string(&Summary { executors, ..summary }).unwrap_or_default();
            }
            Err(_) if entry.cancel.is_cancelled() => job.set_state(State::Cancelled),
            Err(error) => {
                job.set_state(State::Failed);
                job.error = serde_json::to_string(&error).unwrap_or_default();
            }
        }
        tracing::info!(job = job.id, state = job.state().as_str_name(), error = job.error, "ended");
        if self.save(&job, &Submission::default()).is_err() {
            // Better forgotten than run again.
            std::fs::remove_file(self.path(&job.id)).ok();
        }
        entry.job.send_replace(job);
    }

    async fn build(self: Arc<Self>, entry: Entry, submission: Submission, resumed: bool) -> Result<Summary> {
        super::same_release(&submission.release, "job's client")?;
        let turn = entry.cancel.run_until_cancelled(self.turns.wait(&submission.store)).await;
        let _turn = turn.ok_or_else(|| Error::Unavailable(CANCELLED.to_owned()))?;
        entry.job.send_modify(|job| {
            job.set_state(State::Running);
            job.stage = "starting".to_owned();
        });
        let watcher = watcher(&entry);
        let remote =
            Remote::new(self.client.clone(), &submission.id, submission.memory, watcher.clone(), resumed);
        let build = Build {
            project: self.project(&submission)?,
            runner: Arc::new(remote.here_within(self.memory)),
            id: submission.id,
            full: submission.full,
            workload: submission.workload,
            workload_reader: self.workload_reader.clone(),
            watcher,
            round: Arc::default(),
        };
        build.run(&entry.cancel).await
    }
}
