//! Sorts again by keys that DataFusion dropped for a reason that it has since forgotten.
//!
//! After `WHERE CAST(toll AS int) = 0` it knows that cast to be constant, and sorts `ORDER BY CAST(toll AS int), n` by
//! `n` alone. A later rule folds a projection into the filter and loses that knowledge. Its last check then finds the rows
//! not sorted as they must be, and refuses the query.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::rules::Plan;

pub fn restore(plan: Plan, _: &ConfigOptions) -> Result<Plan> {
    let in_node = |node: Plan| {
        let mut required = node.required_input_ordering().into_iter();
        node.map_children(|input| {
            let Some(keys) = required.next().flatten().map(|keys| keys.into_single()) else {
                return Ok(Transformed::no(input));
            };
            if input.equivalence_properties().ordering_satisfy_requirement(keys.clone())? {
                return Ok(Transformed::no(input));
            }
            let (rows, fetch) = match input.downcast_ref::<SortExec>() {
                Some(sort) => (sort.input().clone(), sort.fetch()),
                None => (input, None),
            };
            let sort = SortExec::new(keys.into(), rows).with_preserve_partitioning(true).with_fetch(fetch);
            Ok(Transformed::yes(Arc::new(sort) as Plan))
        })
    };
    plan.transform_up(in_node).data()
}
