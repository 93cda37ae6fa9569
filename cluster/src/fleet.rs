//! What the scheduler knows of its executors beyond what Ballista does.
//!
//! Ballista knows how many tasks each executor runs at once, but not its memory, by which a build sizes its tasks.
//! Executors tell that when they join. With one of 4 cores and one of 8, a build plans for 12 tasks, each within the
//! memory that a task has on the tighter of the two.
//!
//! Ballista also hands out every task through this module. So here we count each build's tasks per executor, and
//! refuse the retries that Ballista would get wrong.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::time::Instant;

use async_trait::async_trait;
use ballista_core::JobId;
use ballista_core::config::BALLISTA_JOB_NAME;
use ballista_core::error::{BallistaError, Result};
use ballista_core::serde::protobuf::MultiTaskDefinition;
use ballista_core::serde::scheduler::ExecutorMetadata;
use ballista_scheduler::state::executor_manager::ExecutorManager;
use ballista_scheduler::state::task_manager::TaskLauncher;
use graphcube_proto::{Cluster, Executor};
use graphcube_scheduler::build::{Event, Watcher};
use graphcube_scheduler::runner::working_memory;
use parking_lot::Mutex;

use super::health::{Health, Presence};
use super::{RELEASE, SILENCE};

/// Of an executor's latest jobs, at most so many can still be running.
const MOST_JOBS: usize = 256;

struct Member {
    executor: Executor,
    heard: Instant,
    /// The latest that it has had tasks of.
    jobs: VecDeque<JobId>,
}

/// A build that is running.
struct Running {
    /// Those given to each executor.
    tasks: BTreeMap<String, u64>,
    watcher: Watcher,
}

fn set_aside(reason: &str) -> Event {
    Event::Warning(format!("other executors take over from {reason}"))
}

pub(super) struct Fleet {
    /// Where an executor that has not yet joined reports to.
    address: String,
    joined: Mutex<HashMap<String, Member>>,
    builds: Mutex<HashMap<String, Running>>,
    pub health: Mutex<Health>,
}

impl Fleet {
    pub fn new(address: String) -> Self {
        Self { address, joined: Mutex::default(), builds: Mutex::default(), health: Mutex::default() }
    }

    pub fn join(&self, executor: Executor) {
        let (mut joined, heard) = (self.joined.lock(), Instant::now());
        joined.retain(|_, member| member.heard.elapsed() < 4 * SILENCE);
        joined
            .entry(executor.id.clone())
            .or_insert(Member { executor, heard, jobs: VecDeque::new() })
            .heard = heard;
    }

    pub fn jobs_of(&self, id: &str) -> VecDeque<JobId> {
        self.joined.lock().get(id).map(|member| member.jobs.clone()).unwrap_or_default()
    }

    /// Counts a failure against an executor. Returns whether it is now set aside, of which running builds are told.
    pub fn strike(&self, id: &str, reason: &str) -> bool {
        let (mut health, now) = (self.health.lock(), Instant::now());
        let was_aside = health.sickness(id, now).is_some();
        health.strike(id, reason.to_owned(), now);
        let is_aside = health.sickness(id, now).is_some();
        drop(health);
        if is_aside && !was_aside {
            tracing::warn!(executor = id, reason, "an executor is set aside");
            self.builds.lock().values().for_each(|build| (build.watcher)(set_aside(reason)));
        }
        is_aside
    }

    /// Of the executors that Ballista has `registered`, those that have joined and are not leaving.
    pub fn describe(&self, registered: impl Iterator<Item = ExecutorMetadata>) -> Cluster {
        let (joined, health) = (self.joined.lock(), self.health.lock());
        let sizes: Vec<_> = registered
            .filter(|found| health.presence(&found.id) == Presence::Staying)
            .filter_map(|found| {
                Some((found.specification.vcores.max(1), joined.get(&found.id)?.executor.memory))
            })
            .collect();
        Cluster {
            release: RELEASE.to_owned(),
            executors: sizes.len() as u32,
            slots: sizes.iter().map(|(slots, _)| slots).sum(),
            slot_memory: sizes
                .iter()
                .map(|(slots, memory)| working_memory(*memory) / u64::from(*slots))
                .min()
                .unwrap_or(0),
            widest: sizes.iter().map(|(slots, _)| *slots).max().unwrap_or(0),
        }
    }

    pub fn start_counting(&self, build: &str, watcher: Watcher) {
        self.health.lock().sicknesses(Instant::now()).iter().for_each(|reason| watcher(set_aside(reason)));
        self.builds.lock().insert(build.to_owned(), Running { tasks: BTreeMap::new(), watcher });
    }

    pub fn stop_counting(&self, build: &str) -> BTreeMap<String, u64> {
        self.builds.lock().remove(build).map(|build| build.tasks).unwrap_or_default()
    }
}

#[async_trait]
impl TaskLauncher for Fleet {
    async fn launch_tasks(
        &self,
        executor: &ExecutorMetadata,
        mut tasks: Vec<MultiTaskDefinition>,
        manager: &ExecutorManager,
    ) -> Result<HashSet<JobId>> {
        // Ballista 55 keeps the output of a stage's finished tasks when it starts that stage over, and so doubles
        // their rows. Refusing the second attempt fails the job, and our driver runs it again whole.
        let refused: HashSet<JobId> = tasks
            .iter()
            .filter(|stage| stage.stage_attempt_num > 0)
            .map(|stage| stage.job_id.clone().into())
            .collect();
        tasks.retain(|stage| !refused.contains(&JobId::from(stage.job_id.clone())));
        for stage in &tasks {
            let name = stage
                .props
                .iter()
                .find(|pair| pair.key == BALLISTA_JOB_NAME)
                .and_then(|pair| pair.value.as_ref());
            if let Some(member) = self.joined.lock().get_mut(&executor.id)
                && let job = JobId::from(stage.job_id.clone())
                && !member.jobs.contains(&job)
            {
                member.jobs.push_front(job);
                member.jobs.truncate(MOST_JOBS);
            }
            let mut builds = self.builds.lock();
            if let Some(build) = name.and_then(|name| builds.get_mut(name.split_once('/')?.0)) {
                *build.tasks.entry(executor.id.clone()).or_default() += stage.task_ids.len() as u64;
            }
        }
        // Each executor reports to the address by which it found us, so the scheduler need not know its own name.
        let address = self
            .joined
            .lock()
            .get(&executor.id)
            .map_or(&self.address, |member| &member.executor.scheduler)
            .clone();
        let launched =
            tokio::time::timeout(SILENCE, manager.launch_multi_task(&executor.id, tasks, address)).await;
        let rejected = launched
            .map_err(|_| BallistaError::General(format!("executor {} does not answer", executor.id)))??;
        Ok(&rejected | &refused)
    }
}
