//! Keeps the sort that an `OFFSET` or a `LIMIT` counts by.
//!
//! In `SELECT avg(minutes) FROM (SELECT minutes FROM calls ORDER BY day OFFSET 2)`, the column `day` is dropped between
//! the sort and the offset. DataFusion then sees no order that anything relies on, and removes the sort. It never
//! removes one that stands right beneath a limit, so such a sort gets a limit that lets every row pass.
//!
//! It also moves a later sort beneath an offset that has no limit, so `SELECT * FROM (… ORDER BY id DESC OFFSET 2) ORDER
//! BY id` skips the wrong rows. It moves none beneath a filter, so such an offset gets one that lets every row pass.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::rules::Plan;

pub fn keep_sorts(plan: Plan, _: &ConfigOptions) -> Result<Plan> {
    let in_node = |node: Plan| match node.is::<GlobalLimitExec>() {
        true => node.map_children(|input| input.map_children(shield)),
        false => Ok(Transformed::no(node)),
    };
    fence(plan.transform_up(in_node)?.data, false).data()
}

fn fence(plan: Plan, is_sorted_later: bool) -> Result<Transformed<Plan>> {
    let is_offset = plan
        .downcast_ref::<GlobalLimitExec>()
        .is_some_and(|limit| limit.skip() > 0 && limit.fetch().is_none());
    let sorts = plan.is::<SortExec>() || plan.required_input_ordering().iter().any(Option::is_some);
    let fenced = plan.map_children(|input| fence(input, is_sorted_later || sorts))?;
    if is_offset && is_sorted_later {
        return Ok(Transformed::yes(Arc::new(FilterExec::try_new(lit(true), fenced.data)?)));
    }
    Ok(fenced)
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
