//! Gives floats one order by every route: NaN is one value, and greater than all others, as in PostgreSQL.
//!
//! Arrow compares floats by their bits, so the NaN of `0.0 / 0.0`, whose sign is set, would be less than all and a
//! group of its own. Scans give each NaN the same bits, and this rule does so for what is computed. DataFusion's
//! grouped `min` and `max` of 1, NaN and 3 depend on the order of the rows, so they are taken over integers that sort
//! as the floats do.

use datafusion::common::DFSchema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;

use crate::functions::{FROM_RANK, ONE_NAN, TO_RANK};
use crate::rewrite::{recall, rewrite_calls, rewrite_expressions};

fn extreme(call: &Expr, name: &str, value: &Expr, input: &DFSchema) -> Result<Option<Expr>> {
    let function = match name {
        "min" => min_udaf(),
        "max" => max_udaf(),
        _ => return Ok(None),
    };
    let by_rank = || FROM_RANK.call(vec![recall(call, function, vec![TO_RANK.call(vec![value.clone()])])]);
    Ok(value.get_type(input)?.is_floating().then(by_rank))
}

fn one_nan(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let is_arithmetic = match &expr {
        Expr::BinaryExpr(binary) if binary.op.is_numerical_operators() => true,
        Expr::Negative(_) => true,
        Expr::ScalarFunction(_) => false,
        _ => return Ok(Transformed::no(expr)),
    };
    if !expr.get_type(schema)?.is_floating() {
        return Ok(Transformed::no(expr));
    }
    // In a chain of arithmetic only the last result matters.
    let plain = |operand| match operand {
        Expr::ScalarFunction(mut call) if is_arithmetic && call.func == *ONE_NAN => {
            Ok(Transformed::yes(call.args.remove(0)))
        }
        other => Ok(Transformed::no(other)),
    };
    Ok(Transformed::yes(ONE_NAN.call(vec![expr.map_children(plain).data()?])))
}

#[derive(Debug)]
pub struct OrderedFloats;

impl AnalyzerRule for OrderedFloats {
    fn name(&self) -> &str {
        "ordered_floats"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        rewrite_calls(rewrite_expressions(plan, one_nan)?, extreme)
    }
}
