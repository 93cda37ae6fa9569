//! Makes sums of integers and decimals exact, and arithmetic on integers.
//!
//! DataFusion's `sum` wraps. This rule sums in a wider type and converts only the total, so the answer is right
//! or an error whatever the order of the rows. `avg` divides that total, and so never overflows.
//! `+`, `-` and `*` wrap too, and are replaced by functions that fail.

use arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, cast, lit};
use datafusion::optimizer::AnalyzerRule;

use crate::functions::{AVG, CHECKED, FITS, TIMES, TOTAL, WIDEN};
use crate::rewrite::{recall, rewrite_calls, rewrite_expressions};

pub fn is_exact(kind: &DataType) -> bool {
    kind.is_numeric() && !kind.is_floating()
}

pub fn widen(value: Expr) -> Expr {
    WIDEN.call(vec![value])
}

/// Marks values whose sum is known to fit their own type, and so needs no widening.
pub fn fits(value: Expr) -> Expr {
    FITS.call(vec![value])
}

/// `value` for each of `count` rows, in the type of `value`.
pub fn times(value: Expr, count: Expr) -> Expr {
    TIMES.call(vec![value, count])
}

/// A sum as `wanted`, which for an exact type is exact or an error.
pub fn total(sum: Expr, wanted: &DataType) -> Result<Expr> {
    Ok(if is_exact(wanted) {
        TOTAL.call(vec![sum, lit(ScalarValue::try_from(wanted)?)])
    } else {
        cast(sum, wanted.clone())
    })
}

pub fn quotient(dividend: Expr, divisor: Expr) -> Expr {
    cast(dividend, DataType::Float64) / cast(divisor, DataType::Float64)
}

/// The exact form of a call, if it needs one.
fn exact_form(call: &Expr, name: &str, value: &Expr, input: &DFSchema) -> Result<Option<Expr>> {
    let has_room =
        matches!(value, Expr::ScalarFunction(inner) if inner.func == *WIDEN || inner.func == *FITS);
    if !matches!(name, "sum" | "avg") || has_room || !is_exact(&value.get_type(input)?) {
        return Ok(None);
    }
    let sum = recall(call, sum_udaf(), vec![widen(value.clone())]);
    Ok(Some(match (name, call) {
        ("sum", _) => total(sum, &call.get_type(input)?)?,
        (_, Expr::WindowFunction(_)) => {
            recall(call, AVG.clone(), vec![cast(value.clone(), DataType::Float64)])
        }
        _ => quotient(sum, recall(call, count_udaf(), vec![value.clone()])),
    }))
}

fn checked(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    use Operator::{Minus, Multiply, Plus};
    let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Plus | Minus | Multiply), right }) = expr else {
        return Ok(Transformed::no(expr));
    };
    let kind = right.get_type(schema)?;
    if !kind.is_integer() || kind != left.get_type(schema)? {
        return Ok(Transformed::no(Expr::BinaryExpr(BinaryExpr { left, op, right })));
    }
    let mut chain = match *left {
        Expr::ScalarFunction(call) if call.func == *CHECKED => call.args,
        first => vec![first],
    };
    chain.extend([lit(op.to_string()), *right]);
    Ok(Transformed::yes(CHECKED.call(chain)))
}

#[derive(Debug)]
pub struct ExactNumbers;

impl AnalyzerRule for ExactNumbers {
    fn name(&self) -> &str {
        "exact_numbers"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        rewrite_expressions(rewrite_calls(plan, exact_form)?, checked)
    }
}
