//! Keeps a build's driver from knowing where its plans run.
//!
//! The driver asks a [`Runner`] how many tasks run at once and how much memory each has, cuts its plans to fit, and
//! hands them over. [`Local`] runs them on this process's threads, and `graphcube_cluster` has the runner for a
//! cluster.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::physical_plan::execute_stream;
use graphcube_catalog::session::{Distributed, Resources};
use graphcube_error::Result;
use graphcube_executor::hot::Hot;
use graphcube_executor::plan::{Batches, Plan, batches};
use graphcube_languages::sql::session::session;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Slots {
    /// Tasks that run at once.
    pub tasks: usize,
    /// The bytes that each may use.
    pub memory: u64,
}

/// What the tasks of a process may hold if it is to stay within `memory`. The program itself takes some, and the
/// allocator keeps about as much again as is in use.
pub fn working_memory(memory: u64) -> u64 {
    memory.saturating_sub(96 << 20).max(memory / 2) / 5 * 2
}

/// Less than this, and DataFusion cannot hold even the batches that it would spill.
pub const LEAST_POOL: u64 = 32 << 20;

const MOST_CACHED: u64 = 512 << 20;

/// Trying again would only delay this message.
pub const NO_EXECUTORS: &str =
    "the cluster has no executors; start one with `graphcube executor --scheduler HOST:PORT`";

/// Starts the error of a job that lost an executor. That is no fault of the job, and so uses up none of its tries.
pub const LOST: &str = "an executor was lost with its part of the work";

/// `state`, changed to make plans of `tasks` partitions that Ballista can cut into stages.
pub fn for_cluster(mut state: SessionState, tasks: usize) -> SessionState {
    state.config_mut().set_extension(Distributed.into());
    let options = state.config_mut().options_mut();
    options.execution.target_partitions = tasks;
    // These two share state between partitions, which only works within one process.
    options.optimizer.enable_physical_uncorrelated_scalar_subquery = false;
    options.optimizer.hash_join_single_partition_threshold = 0;
    options.optimizer.hash_join_single_partition_threshold_rows = 0;
    state
}

/// What a plan's shuffles carry.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Cargo {
    Rows,
    /// Rows of megabytes, which must not wait to fill a batch.
    Parcels,
}

#[async_trait]
pub trait Runner: Send + Sync {
    async fn slots(&self) -> Result<Slots>;

    /// Dropping the stream cancels the plan.
    async fn run(&self, plan: Plan, cargo: Cargo) -> Result<Batches>;

    /// Whether tasks run in other processes, which share nothing but the store and can fail on their own.
    fn is_remote(&self) -> bool;
}

/// Runs plans on this process's threads.
pub struct Local {
    resources: Resources,
    state: SessionState,
}

impl Local {
    pub fn new(resources: Resources) -> Result<Self> {
        // DataFusion's own operators get a share, beside what ours hold outside its accounts.
        let mut state = session(Resources { memory: (resources.memory / 4).max(LEAST_POOL), ..resources })?;
        // The views of patterns read the same links and columns again and again.
        state.config_mut().set_extension(Hot::new((resources.memory / 8).min(MOST_CACHED)).into());
        Ok(Self { resources, state })
    }
}

#[async_trait]
impl Runner for Local {
    async fn slots(&self) -> Result<Slots> {
        Ok(Slots {
            tasks: self.resources.threads,
            memory: working_memory(self.resources.memory) / self.resources.threads as u64,
        })
    }

    async fn run(&self, plan: Plan, cargo: Cargo) -> Result<Batches> {
        let mut context = TaskContext::from(&self.state);
        if cargo == Cargo::Parcels {
            context = context.with_session_config(self.state.config().clone().with_batch_size(1));
        }
        Ok(batches(execute_stream(plan, Arc::new(context))?))
    }

    fn is_remote(&self) -> bool {
        false
    }
}
