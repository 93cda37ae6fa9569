//! Where a filter may be checked, so that moving it neither changes a result nor makes a query fail.
//!
//! `city <> 'unknown' AND CAST(city AS INT) > 2000` works only if the cast never sees what the first test drops.
//! DataFusion checks both on every row, and whether some scan has checked the first one by then depends on the route.
//! [`guarded`] makes that order part of the filter: what cannot fail comes first, and the rest as it was written.

use datafusion::common::ExprSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::expr::Case;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Filter, LogicalPlan, Operator, lit};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::functions::GUARDED;

fn has(filter: &Expr, part: impl Fn(&Expr) -> bool) -> bool {
    matches!(filter.exists(|expr| Ok(part(expr))), Ok(true))
}

/// Whether `filter` says the same of a row wherever in a plan it is checked.
pub fn can_move(filter: &Expr) -> bool {
    use Expr::{Exists, InSubquery, OuterReferenceColumn, ScalarSubquery, SetComparison};
    !has(filter, |expr| {
        matches!(
            expr,
            Exists(_) | InSubquery(_) | OuterReferenceColumn(..) | ScalarSubquery(_) | SetComparison(_)
        ) || expr.is_volatile_node()
    })
}

/// Whether `filter` only compares, so that no row can make it fail.
pub fn cannot_fail(filter: &Expr) -> bool {
    use Expr::*;
    !has(filter, |expr| match expr {
        BinaryExpr(binary) => !binary.op.is_logic_operator() && binary.op.negate().is_none(),
        Column(_) | Literal(..) | InList(_) | Between(_) | Like(_) | Not(_) => false,
        IsNull(_) | IsNotNull(_) | IsTrue(_) | IsNotTrue(_) | IsFalse(_) | IsNotFalse(_) => false,
        _ => true,
    })
}

/// Whether `filter` fails on values that tables often hold: it reads text as something else, or divides by a column.
/// Such a filter waits for the joins of a pattern. Others, which at worst overflow, gain too much by going first.
pub fn often_fails(filter: &Expr, schema: &dyn ExprSchema) -> Result<bool> {
    let is_text =
        |expr: &Expr| Ok::<_, datafusion::error::DataFusionError>(expr.get_type(schema)?.is_string());
    filter.exists(|expr| {
        Ok(match expr {
            Expr::Cast(cast) if !cast.expr.column_refs().is_empty() => {
                let (from, to) = (cast.expr.get_type(schema)?, cast.field.data_type());
                (from.is_string() && !to.is_string())
                    || (from.is_floating() && (to.is_integer() || to.is_decimal()))
            }
            Expr::BinaryExpr(BinaryExpr { op: Operator::Divide | Operator::Modulo, right, .. }) => {
                !right.column_refs().is_empty() && !right.get_type(schema)?.is_floating()
            }
            Expr::ScalarFunction(call) if expr.get_type(schema)?.is_temporal() => match call.args.first() {
                Some(first) => !first.column_refs().is_empty() && is_text(first)?,
                None => false,
            },
            _ => false,
        })
    })
}

/// All of `filters` as one, in which each that might fail sees only the rows that passed those before it.
pub fn guarded(filters: Vec<Expr>) -> Option<Expr> {
    let is_guarded = |expr: &Expr| matches!(expr, Expr::ScalarFunction(call) if call.func == *GUARDED);
    let (mut safe, mut risky, mut fixed) = (Vec::new(), Vec::new(), Vec::new());
    for filter in &filters {
        match filter {
            _ if cannot_fail(filter) => safe.push(filter.clone()),
            _ if can_move(filter) && !has(filter, is_guarded) => risky.push(filter.clone()),
            _ => fixed.push(filter.clone()),
        }
    }
    if risky.is_empty() || safe.len() + risky.len() == 1 {
        return conjunction(filters);
    }
    // A CASE looks at a row only until one of its tests holds. The simplifier would make a boolean one an AND again.
    let tests = conjunction(safe.clone()).into_iter().chain(risky);
    let steps = tests.map(|test| (test.is_not_true().into(), lit(0i8).into())).collect();
    let passes = GUARDED.call(vec![Expr::Case(Case::new(None, steps, Some(lit(1i8).into())))]).eq(lit(1i8));
    conjunction(safe.into_iter().chain([passes]).chain(fixed))
}

/// Makes each filter [`guarded`], once the other rules have pushed it as far down as it goes.
#[derive(Debug)]
pub struct GuardFilters;

impl OptimizerRule for GuardFilters {
    fn name(&self) -> &str {
        "guard_filters"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Filter(filter) = &plan else { return Ok(Transformed::no(plan)) };
        let parts = split_conjunction_owned(filter.predicate.clone());
        Ok(match guarded(parts.clone()) {
            Some(new) if Some(&new) != conjunction(parts).as_ref() => {
                Transformed::yes(LogicalPlan::Filter(Filter::try_new(new, filter.input.clone())?))
            }
            _ => Transformed::no(plan),
        })
    }
}
