//! Pushes projections down as DataFusion does, except where that makes a query fail.
//!
//! - To drop columns early, it would run `SELECT 100 / minutes, minutes … WHERE minutes <> 0` with the division first.
//! - Above `SELECT x AS a, x AS b`, it sorts by `a` alone for an order by `a, b`. Once that projection is inside the
//!   arms of a union, it no longer knows that the two are equal, and refuses its own plan.

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::{
    ProjectionExec, remove_unnecessary_projections, try_embed_projection,
};
use datafusion::physical_plan::union::UnionExec;

use super::rules::Plan;

pub fn push_down(plan: Plan, _: &ConfigOptions) -> Result<Plan> {
    let in_node = |node: Plan| {
        let Some(projection) = node.downcast_ref::<ProjectionExec>() else {
            return Ok(Transformed::no(node));
        };
        if let Some(filter) = projection.input().downcast_ref::<FilterExec>()
            && !projection.expr().iter().all(|output| output.expr.is::<Column>())
        {
            let narrower = try_embed_projection(projection, filter)?;
            return Ok(narrower.map_or(Transformed::no(node), Transformed::yes));
        }
        if projection.input().is::<UnionExec>() && !node.equivalence_properties().eq_group().is_empty() {
            return Ok(Transformed::no(node));
        }
        remove_unnecessary_projections(node)
    };
    plan.transform_down(in_node).data()
}
