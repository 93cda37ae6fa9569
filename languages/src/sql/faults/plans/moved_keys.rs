//! Keeps DataFusion from skipping a sort because of a key that is not unique.
//!
//! It notes that the first column is unique after `GROUP BY kind`, and keeps that note by position when the columns
//! move. In `SELECT count(*) AS n, kind …` it thus takes `n` for unique, and rows that a window has sorted by `n` for
//! sorted by `n, kind` too. Its notes on the keys of a `ROLLUP` are false as well.
//!
//! A union has no such notes. So where two sorts follow, the rows are united with no rows.

use std::sync::Arc;

use datafusion::common::Constraint;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::Aggregate;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::union::UnionExec;

use super::rules::Plan;

pub fn forget(plan: Plan, _: &ConfigOptions) -> Result<Plan> {
    beneath(plan, 0).data()
}

/// `sorts` is how many nodes above `plan` need an order.
fn beneath(plan: Plan, sorts: usize) -> Result<Transformed<Plan>> {
    let needs_order = plan.is::<SortExec>() || plan.required_input_ordering().iter().any(Option::is_some);
    let plan = plan.map_children(|input| beneath(input, sorts + usize::from(needs_order)))?;
    plan.transform_data(|plan| {
        if sorts < 2 || !has_false_key(&plan) {
            return Ok(Transformed::no(plan));
        }
        let none = Arc::new(EmptyExec::new(plan.schema()));
        UnionExec::try_new(vec![plan, none]).map(Transformed::yes)
    })
}

fn has_false_key(plan: &Plan) -> bool {
    let notes = plan.equivalence_properties().constraints();
    let mut keys = notes.iter().map(|(Constraint::Unique(key) | Constraint::PrimaryKey(key))| key);
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        let source = |position: usize| projection.expr()[position].expr.downcast_ref().map(Column::index);
        return keys.flatten().any(|position| source(*position) != Some(*position));
    }
    plan.downcast_ref::<AggregateExec>().is_some_and(|aggregate| {
        let has_sets = plan.schema().index_of(Aggregate::INTERNAL_GROUPING_ID).is_ok();
        *aggregate.mode() != AggregateMode::Partial
            && (has_sets || keys.any(|key| key.len() < aggregate.group_expr().expr().len()))
    })
}
