//! Lets a join be stopped.
//!
//! DataFusion gives way to other tasks only when it reads a table. At a hub one batch of edges becomes billions of
//! rows before the next is read, and no time limit could end that. So joins give way at each batch, in and out.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use futures::StreamExt;
use graphcube_error::Result;

use super::relay::relay;
use crate::plan::{Batches, Plan};

pub(super) fn with_pauses(plan: Plan) -> Result<Plan> {
    let is_join = |node: &Plan| node.name().ends_with("JoinExec");
    let paused = |node: Plan| relay("PauseExec", node, give_way);
    let pause = |node: Plan| {
        if !is_join(&node) {
            return Ok(Transformed::no(node));
        }
        let join = node.map_children(|input| Ok(Transformed::yes(paused(input))))?;
        Ok(Transformed::yes(paused(join.data)))
    };
    Ok(plan.transform_up(pause).data()?)
}

fn give_way(input: Batches) -> Batches {
    let paused = input.then(|batch| async {
        tokio::task::yield_now().await;
        batch
    });
    paused.boxed()
}
