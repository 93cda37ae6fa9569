//! Lets a join be stopped.
//!
//! DataFusion gives way to other tasks only when it reads a table. At a hub one batch of edges becomes billions of
//! rows before the next is read, and no time limit could end that. So joins give way at each batch, in and out.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result as PlanResult;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PiecewiseMergeJoinExec, SortMergeJoinExec,
    SymmetricHashJoinExec,
};
use futures::StreamExt;

use super::relay::relay;
use crate::plan::{Batches, Plan};

/// Puts a pause before and after each join.
#[derive(Debug)]
pub(super) struct PauseInJoins;

impl PhysicalOptimizerRule for PauseInJoins {
    fn name(&self) -> &str {
        "pause_in_joins"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> PlanResult<Plan> {
        let paused = |node: Plan| relay("PauseExec", node, give_way);
        let pause = |node: Plan| {
            if !is_join(&node) {
                return Ok(Transformed::no(node));
            }
            let join = node.map_children(|input| Ok(Transformed::yes(paused(input))))?;
            Ok(Transformed::yes(paused(join.data)))
        };
        plan.transform_up(pause).data()
    }
}

fn is_join(node: &Plan) -> bool {
    node.is::<HashJoinExec>()
        || node.is::<NestedLoopJoinExec>()
        || node.is::<CrossJoinExec>()
        || node.is::<SortMergeJoinExec>()
        || node.is::<PiecewiseMergeJoinExec>()
        || node.is::<SymmetricHashJoinExec>()
}

fn give_way(input: Batches) -> Batches {
    let paused = input.then(|batch| async {
        tokio::task::yield_now().await;
        batch
    });
    paused.boxed()
}
