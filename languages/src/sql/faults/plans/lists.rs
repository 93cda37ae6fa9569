//! Has the items of an `IN` list computed for each row, unless they are constants.
//!
//! DataFusion tries each item on no rows, and takes one that gives a single value for a constant. With no rows,
//! `CASE kind WHEN other THEN city ELSE 'none' END` gives `'none'`, so every row would be compared with that.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::OptimizerConfig;

use super::opaque::PER_ROW;
use super::rules::{Rewritten, map_named, mentions};

fn may_pass_for_constant(item: &Expr) -> bool {
    match item {
        Expr::Literal(..) | Expr::Column(_) => false,
        Expr::ScalarFunction(call) => call.func != *PER_ROW,
        _ => true,
    }
}

pub fn compute_per_row(plan: LogicalPlan, _: &dyn OptimizerConfig) -> Rewritten {
    let is_at_risk =
        |expr: &Expr| matches!(expr, Expr::InList(within) if within.list.iter().any(may_pass_for_constant));
    if !mentions(&plan, is_at_risk)? {
        return Ok(Transformed::no(plan));
    }
    let in_part = |mut part: Expr| {
        let Expr::InList(within) = &mut part else { return Ok(Transformed::no(part)) };
        for item in within.list.iter_mut().filter(|item| may_pass_for_constant(item)) {
            *item = PER_ROW.call(vec![std::mem::take(item)]);
        }
        Ok(Transformed::yes(part))
    };
    map_named(plan, |expr| expr.transform_up(in_part))
}
