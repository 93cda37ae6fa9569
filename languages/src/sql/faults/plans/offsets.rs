//! Keeps the sort that an `OFFSET` or a `LIMIT` counts by.
//!
//! In `SELECT avg(minutes) FROM (SELECT minutes FROM calls ORDER BY day OFFSET 2)`, the column `day` is dropped between
//! the sort and the offset. DataFusion then sees no order that anything relies on, and removes the sort. It never
//! removes one that stands right beneath a limit, so such a sort gets a limit that lets every row pass.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::rules::Plan;

pub fn keep_sorts(plan: Plan, _: &ConfigOptions) -> Result<Plan> {
    let in_node = |node: Plan| match node.is::<GlobalLimitExec>() {
        true => node.map_children(|input| input.map_children(shield)),
        false => Ok(Transformed::no(node)),
    };
    plan.transform_up(in_node).data()
}

fn shield(plan: Plan) -> Result<Transformed<Plan>> {
    match plan.downcast_ref::<SortExec>() {
        Some(_) if plan.fetch().is_none() => {
            Ok(Transformed::yes(Arc::new(GlobalLimitExec::new(plan, 0, None))))
        }
        None if plan.maintains_input_order() == [true] && !plan.is::<GlobalLimitExec>() => {
            plan.map_children(shield)
        }
        _ => Ok(Transformed::no(plan)),
    }
}
