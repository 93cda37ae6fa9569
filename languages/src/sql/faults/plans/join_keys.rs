//! Keeps the conditions of joins intact while DataFusion reorders them.
//!
//! A join has one setting for whether NULL keys match. When DataFusion reorders inner joins, or finds a further
//! key, it gives all keys the same setting: beside `a.x IS NOT DISTINCT FROM b.x`, NULLs match in `b.y = c.y` too.
//! It also loses a key such as `a.x + b.x = c.x` if it joins `c` before `b`.
//!
//! So such keys stay ordinary conditions until filters have been pushed down, and only then become keys to hash.

use datafusion::common::NullEquality::{NullEqualsNothing, NullEqualsNull};
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, Operator, binary_expr};
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::rules::Rewritten;

pub fn extract_plain(plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
    extract_all(plan, config)?.transform_data(as_conditions)
}

/// An outer join whose NULL keys match may since have become an inner one, and been given further conditions.
pub fn extract_all(plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
    as_conditions(plan)?.transform_data(|plan| ExtractEquijoinPredicate::new().rewrite(plan, config))
}

fn as_conditions(plan: LogicalPlan) -> Rewritten {
    let LogicalPlan::Join(mut join) = plan else { return Ok(Transformed::no(plan)) };
    let is_inner =
        |plan: &LogicalPlan| matches!(plan, LogicalPlan::Join(join) if join.join_type == JoinType::Inner);
    let may_move = join.join_type == JoinType::Inner;
    let mut conditions = Vec::new();
    if join.null_equality == NullEqualsNull && (may_move || join.filter.is_some()) {
        join.null_equality = NullEqualsNothing;
        conditions.extend(join.on.drain(..).map(|(a, b)| binary_expr(a, Operator::IsNotDistinctFrom, b)));
    } else if may_move && (is_inner(&join.left) || is_inner(&join.right)) {
        let spans_tables = |key: &Expr| key.column_refs().len() > 1;
        let wide = join.on.extract_if(.., |(a, b)| spans_tables(a) || spans_tables(b));
        conditions.extend(wide.map(|(a, b)| a.eq(b)));
    }
    let changed = !conditions.is_empty();
    join.filter = conjunction(conditions.into_iter().chain(join.filter));
    Ok(Transformed::new_transformed(LogicalPlan::Join(join), changed))
}
