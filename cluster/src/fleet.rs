//! What the scheduler knows of its executors beyond what Ballista does.
//!
//! Ballista knows how many tasks each executor runs at once, but not its memory, by which a build sizes its tasks.
//! Executors tell that when they join. With one of 4 cores and one of 8, a build plans for 12 tasks, each within the
//! memory that a task has on the tighter of the two.
//!
//! Ballista also hands out every task through this module. So here we count each build's tasks per executor, and
//! refuse the retries that Ballista would get wrong.

use std::collections::{BTreeMap, HashMap, HashSet};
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
use graphcube_scheduler::runner::working_memory;
use parking_lot::Mutex;

use super::{RELEASE, SILENCE};

pub(super) struct Fleet {
    /// Where an executor that has not yet joined reports to.
    address: String,
    joined: Mutex<HashMap<String, (Executor, Instant)>>,
    /// Per running build, the tasks given to each executor.
    tasks: Mutex<HashMap<String, BTreeMap<String, u64>>>,
}

impl Fleet {
    pub fn new(address: String) -> Self {
        Self { address, joined: Mutex::default(), tasks: Mutex::default() }
    }

    pub fn join(&self, executor: Executor) {
        let mut joined = self.joined.lock();
        joined.retain(|_, (_, heard)| heard.elapsed() < 4 * SILENCE);
        joined.insert(executor.id.clone(), (executor, Instant::now()));
    }

    /// Of the executors that Ballista has `registered`, those that have joined.
    pub fn describe(&self, registered: impl Iterator<Item = ExecutorMetadata>) -> Cluster {
        let joined = self.joined.lock();
        let sizes: Vec<_> = registered
            .filter_map(|found| Some((found.specification.vcores.max(1), joined.get(&found.id)?.0.memory)))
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

    pub fn start_counting(&self, build: &str) {
        self.tasks.lock().insert(build.to_owned(), BTreeMap::new());
    }

    pub fn stop_counting(&self, build: &str) -> BTreeMap<String, u64> {
        self.tasks.lock().remove(build).unwrap_or_default()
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
            let mut counted = self.tasks.lock();
            if let Some(counts) = name.and_then(|name| counted.get_mut(name.split_once('/')?.0)) {
                *counts.entry(executor.id.clone()).or_default() += stage.task_ids.len() as u64;
            }
        }
        // Each executor reports to the address by which it found us, so the scheduler need not know its own name.
        let address =
            self.joined.lock().get(&executor.id).map_or(&self.address, |(found, _)| &found.scheduler).clone();
        let launched =
            tokio::time::timeout(SILENCE, manager.launch_multi_task(&executor.id, tasks, address)).await;
        let rejected = launched
            .map_err(|_| BallistaError::General(format!("executor {} does not answer", executor.id)))??;
        Ok(&rejected | &refused)
    }
}
