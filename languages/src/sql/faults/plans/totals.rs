//! Repairs the keys of `ROLLUP`, `CUBE` and `GROUPING SETS`.
//!
//! - `grouping(day + 1)` finds its key only while both are spelled alike, and a key whose name changes takes the
//!   whole `ROLLUP` with it. So the calls are resolved, and the keys named, before any rule rewrites them.
//! - In `WHERE kind = 'voice' GROUP BY ROLLUP (kind)`, every input row has one `kind`. DataFusion concludes that every
//!   output row has it too, and drops an `ORDER BY kind`, although the total's is NULL. It likewise holds on to the
//!   order of keys, and to the equality of two. So each key is passed through a function of which it knows nothing.

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};
use datafusion::optimizer::analyzer::resolve_grouping_function::ResolveGroupingFunction;
use datafusion::optimizer::{AnalyzerRule, OptimizerConfig};
use graphcube_catalog::rewrite::bare;
use graphcube_planner::position_or_add;

use super::opaque::{OPAQUE, UNKNOWN};
use super::rules::Rewritten;

/// For a plan that DataFusion has just made of SQL.
pub fn settle_keys(plan: LogicalPlan, options: &ConfigOptions) -> Result<LogicalPlan> {
    let name = |key: Expr| match key {
        Expr::Column(_) | Expr::Alias(_) => Ok(Transformed::no(key)),
        _ => Ok(Transformed::yes(key.clone().alias(key.schema_name().to_string()))),
    };
    let plan = ResolveGroupingFunction::new().analyze(plan, options)?;
    plan.transform_up_with_subqueries(|node| map_keys(node, name)).data()
}

fn map_keys(plan: LogicalPlan, mut rewrite: impl FnMut(Expr) -> Result<Transformed<Expr>>) -> Rewritten {
    match &plan {
        LogicalPlan::Aggregate(aggregate) if matches!(aggregate.group_expr[..], [Expr::GroupingSet(_)]) => {
            plan.map_expressions(|expr| match expr {
                Expr::GroupingSet(_) => expr.map_children(&mut rewrite),
                call => Ok(Transformed::no(call)),
            })
        }
        _ => Ok(Transformed::no(plan)),
    }
}

pub fn hide_keys(plan: LogicalPlan, _: &dyn OptimizerConfig) -> Rewritten {
    let (mut keys, unknown) = (Vec::new(), UNKNOWN.call(Vec::new()));
    map_keys(plan, |key| {
        if matches!(bare(&key), Expr::ScalarFunction(call) if call.args.last() == Some(&unknown)) {
            return Ok(Transformed::no(key));
        }
        // The number tells it from an equal key, and the last argument from a constant.
        let number = lit(position_or_add(&mut keys, key.clone()) as u64);
        let (table, name) = key.qualified_name();
        let hidden = OPAQUE.call(vec![bare(&key).clone(), number, unknown.clone()]);
        Ok(Transformed::yes(hidden.alias_qualified(table, name)))
    })
}
