//! Pushes filters down as DataFusion does, except where that changes the rows.
//!
//! - `SELECT count(*) FROM calls` has a row even if `calls` has none. So `HAVING false`, pushed beneath the
//!   aggregate, leaves a row of 0. The same goes for the total of a `ROLLUP`.
//! - `HAVING random() < 0.5` picks groups, and not the rows that they are made of.
//! - DataFusion keeps only the tightest bound on a column, and misjudges bounds that are NULL, -0.0, or written
//!   with the constant first: of `5 = a AND a = 5` it makes `false`.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, binary_expr, lit};
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};
use itertools::Itertools;

use super::rules::{Rewritten, mentions};
use super::zeros::zero;

pub fn push_down(plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
    let LogicalPlan::Filter(mut filter) = plan else { return PushDownFilter::new().rewrite(plan, config) };
    // DataFusion would merge filters too, but then go on without these checks.
    let mut conditions = split_conjunction_owned(filter.predicate);
    while let LogicalPlan::Filter(inner) = &*filter.input {
        conditions.splice(0..0, split_conjunction_owned(inner.predicate.clone()));
        filter.input = Arc::clone(&inner.input);
    }
    let conditions = conditions.into_iter().map(plain_bound).unique().collect_vec();
    let stays = match &*filter.input {
        LogicalPlan::Aggregate(aggregate) => {
            matches!(aggregate.group_expr[..], [] | [Expr::GroupingSet(_)])
                || conditions.iter().any(Expr::is_volatile)
        }
        // DataFusion takes `PARTITION BY CAST(a AS INT)` for `PARTITION BY a`, since both have the name `a`.
        window @ LogicalPlan::Window(_) => {
            mentions(window, partitions_by_cast)? || conditions.iter().any(Expr::is_volatile)
        }
        // A condition without columns, such as `random() < 0.5`, would go to each input.
        LogicalPlan::Extension(_) => true,
        _ => false,
    };
    filter.predicate = conjunction(conditions).unwrap_or_else(|| lit(true));
    let plan = LogicalPlan::Filter(filter);
    let plan = if stays { plan } else { PushDownFilter::new().rewrite(plan, config)?.data };
    Ok(Transformed::yes(plan))
}

fn partitions_by_cast(expr: &Expr) -> bool {
    let is_cast = |key: &Expr| matches!(key, Expr::Cast(_) | Expr::TryCast(_));
    matches!(expr, Expr::WindowFunction(call) if call.params.partition_by.iter().any(is_cast))
}

/// A comparison of a column with a constant, in the one form that DataFusion judges rightly.
fn plain_bound(condition: Expr) -> Expr {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq};
    let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Eq | Gt | GtEq | Lt | LtEq), right }) = &condition
    else {
        return condition;
    };
    match (&**left, &**right, op.swap()) {
        (Expr::Literal(..), Expr::Column(_), Some(swapped)) => {
            plain_bound(binary_expr((**right).clone(), swapped, (**left).clone()))
        }
        (_, Expr::Literal(bound, _), _) if bound.is_null() => lit(ScalarValue::Boolean(None)),
        _ => match zero(right) {
            Some(positive) => binary_expr((**left).clone(), *op, lit(positive)),
            None => condition,
        },
    }
}
