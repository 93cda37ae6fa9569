//! Makes -0.0 equal to 0.0 everywhere.
//!
//! DataFusion's `=`, joins and `GROUP BY` know that they are equal. Its `IN` lists, sorts, windows, `nullif`,
//! `CASE x WHEN` and `DISTINCT` calls compare bits. These get `x + 0.0`, which is `x` for every other value, and a
//! list that holds one zero gets the other too.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, lit};

use super::rules::{Rewritten, map_named, mentions};

pub fn equate(mut plan: LogicalPlan) -> Rewritten {
    let mut changed = false;
    if let LogicalPlan::Sort(sort) = &mut plan {
        // Ties matter only to the keys that follow.
        for key in sort.expr.iter_mut().rev().skip(1) {
            changed |= drop_sign(&mut key.expr, sort.input.schema())?;
        }
    }
    let compares = |expr: &Expr| match expr {
        Expr::WindowFunction(_) | Expr::Case(_) | Expr::InList(_) => true,
        Expr::ScalarFunction(call) => call.name() == "nullif",
        _ => false,
    };
    if !mentions(&plan, compares)? {
        return Ok(Transformed::new_transformed(plan, changed));
    }
    let schema = merge_schema(&plan.inputs());
    let equate = |mut expr: Expr| {
        let mut changed = false;
        for operand in compared_bitwise(&mut expr) {
            changed |= drop_sign(operand, &schema)?;
        }
        Ok(Transformed::new_transformed(expr, changed))
    };
    let plan = map_named(plan, |expr| expr.transform_up(equate))?;
    Ok(Transformed::new_transformed(plan.data, changed || plan.transformed))
}

fn compared_bitwise(expr: &mut Expr) -> Vec<&mut Expr> {
    match expr {
        Expr::WindowFunction(call) => {
            let params = &mut call.params;
            let distinct = params.args.iter_mut().filter(|_| params.distinct);
            let order = params.order_by.iter_mut().map(|key| &mut key.expr);
            distinct.chain(order).chain(&mut params.partition_by).collect()
        }
        Expr::ScalarFunction(call) if call.name() == "nullif" => call.args.iter_mut().collect(),
        Expr::Case(case) => match &mut case.expr {
            Some(operand) => {
                case.when_then_expr.iter_mut().map(|(when, _)| &mut **when).chain([&mut **operand]).collect()
            }
            None => Vec::new(),
        },
        // A column in a list of constants is left to `with_both_zeros`, so that scans still know it.
        Expr::InList(within)
            if within.expr.try_as_col().is_none() || within.list.iter().any(Expr::any_column_refs) =>
        {
            within.list.iter_mut().chain([&mut *within.expr]).collect()
        }
        _ => Vec::new(),
    }
}

/// Makes `value` give 0.0 for -0.0, and says whether that changed it.
pub fn drop_sign(value: &mut Expr, schema: &DFSchema) -> Result<bool> {
    let is_done =
        matches!(value, Expr::BinaryExpr(sum) if sum.op == Operator::Plus && zero(&sum.right).is_some());
    // The variable of a lambda has no type here.
    match value.get_type(schema) {
        Ok(kind) if kind.is_floating() && !is_done => {
            *value = std::mem::take(value) + lit(ScalarValue::new_zero(&kind)?);
            Ok(true)
        }
        _ => Ok(false),
    }
}

/// 0.0 in the type of `expr`, if that is either zero of a float.
pub fn zero(expr: &Expr) -> Option<ScalarValue> {
    match expr.as_literal()? {
        ScalarValue::Float32(Some(value)) if *value == 0.0 => Some(0f32.into()),
        ScalarValue::Float64(Some(value)) if *value == 0.0 => Some(0f64.into()),
        _ => None,
    }
}

pub fn with_both_zeros(mut within: InList) -> Result<InList> {
    if let Some(positive) = within.list.iter().find_map(zero) {
        within.list.retain(|item| zero(item).is_none());
        within.list.extend([lit(positive.arithmetic_negate()?), lit(positive)]);
    }
    Ok(within)
}
