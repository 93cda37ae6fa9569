//! Pushes projections down as DataFusion does, except that nothing is computed before its filter.
//!
//! To drop columns early, DataFusion would run `SELECT 100 / minutes, minutes … WHERE minutes <> 0` with the division
//! first.

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::{
    ProjectionExec, remove_unnecessary_projections, try_embed_projection,
};

use super::rules::Plan;

pub fn push_down(plan: Plan, _: &ConfigOptions) -> Result<Plan> {
    let in_node = |node: Plan| {
        if let Some(projection) = node.downcast_ref::<ProjectionExec>()
            && let Some(filter) = projection.input().downcast_ref::<FilterExec>()
            && !projection.expr().iter().all(|output| output.expr.is::<Column>())
        {
            let narrower = try_embed_projection(projection, filter)?;
            return Ok(narrower.map_or(Transformed::no(node), Transformed::yes));
        }
        remove_unnecessary_projections(node)
    };
    plan.transform_down(in_node).data()
}
