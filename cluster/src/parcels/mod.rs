//! Streams a build's shuffles from task to task, so that their size has no bearing on an executor's memory.
//!
//! Ballista's own shuffle suits rows. A sender sorts them by receiver, spills them and copies the spills into one
//! file, and a receiver holds all that one sender has for it in memory. With two tasks and 10 GB of edges, that is
//! 2.5 GB at once. A build's *parcels* are large and have their address on them, so less will do:
//!
//! ```text
//! a sender ─► a file for each receiver ─► a receiver, one parcel at a time
//!     write                                read
//! ```
//!
//! The files have the names and format that Ballista knows. So it still serves them to other executors, makes lost
//! ones again, and removes them.

mod read;
mod write;

use std::sync::Arc;

use ballista_core::JobId;
use ballista_core::execution_plans::ShuffleReaderExec;
use ballista_core::execution_plans::sort_shuffle::SortShuffleWriterExec;
use ballista_executor::execution_engine::{DefaultExecutionEngine, ExecutionEngine, QueryStageExecutor};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::prelude::SessionConfig;
use graphcube_executor::operators::shuffle::parcel_schema;
use graphcube_executor::plan::Plan;

/// Ballista's engine, but for shuffles of parcels.
pub(super) struct Engine;

impl ExecutionEngine for Engine {
    fn create_query_stage_exec(
        &self,
        job: JobId,
        stage: usize,
        task: usize,
        partitions: Vec<usize>,
        plan: Plan,
        work_dir: &str,
        config: &SessionConfig,
    ) -> Result<Arc<dyn QueryStageExecutor>> {
        let has_parcels = |plan: &Plan| plan.schema() == parcel_schema();
        let replace = |node: Plan| match node.downcast_ref::<ShuffleReaderExec>() {
            Some(stock) if has_parcels(&node) => read::plan(&stock.partition, work_dir).map(Transformed::yes),
            _ => Ok(Transformed::no(node)),
        };
        let plan = plan.transform_up(replace)?.data;
        match (plan.downcast_ref::<SortShuffleWriterExec>(), &plan.children()[..]) {
            (Some(stock), [input]) if has_parcels(input) => Ok(Arc::new(write::Sender {
                input: Arc::clone(input),
                receivers: stock.shuffle_output_partitioning().partition_count(),
                work_dir: work_dir.to_owned(),
                job,
                stage,
            })),
            _ => DefaultExecutionEngine::new()
                .create_query_stage_exec(job, stage, task, partitions, plan, work_dir, config),
        }
    }
}
