//! Repairs two choices of type that DataFusion makes for decimals.
//!
//! - To compare a float with a decimal, it casts the float to a decimal of 15 places. That fails for 1e20 and NaN,
//!   and makes 0 of 1e-20. The decimal is cast instead, as in PostgreSQL, unless the float is a written number.
//! - The type of `round(fare, 1)` depends on the 1. While that is being cast to 32 bits, DataFusion takes the
//!   call to have another type than it has, and casts the operands around it wrongly.

use std::sync::Arc;

use arrow::datatypes::DataType::Float64;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::expr_schema::cast_subquery;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast, lit};

use super::rules::{Rewritten, map_named, mentions};

pub fn choose_types(plan: LogicalPlan) -> Rewritten {
    let may_be_decimal =
        |input: &&LogicalPlan| input.schema().fields().iter().any(|field| field.data_type().is_decimal());
    let makes_values = |expr: &Expr| {
        matches!(
            expr,
            Expr::Cast(_)
                | Expr::TryCast(_)
                | Expr::ScalarSubquery(_)
                | Expr::InSubquery(_)
                | Expr::SetComparison(_)
                | Expr::OuterReferenceColumn(..)
        )
    };
    if !plan.inputs().iter().any(may_be_decimal) && !mentions(&plan, makes_values)? {
        return Ok(Transformed::no(plan));
    }
    let schema = merge_schema(&plan.inputs());
    map_named(plan, |expr| expr.transform_up(|part| choose(part, &schema)))
}

fn choose(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    // What has no type is left to DataFusion, which says why.
    let is_decimal = |value: &Expr| value.get_type(schema).is_ok_and(|kind| kind.is_decimal());
    let is_float = |value: &Expr| {
        value.as_literal().is_none() && value.get_type(schema).is_ok_and(|kind| kind.is_floating())
    };
    let (compared, other_is_float): (Vec<&mut Expr>, _) = match &mut expr {
        Expr::BinaryExpr(binary) if binary.op.negate().is_some() => {
            (vec![&mut binary.left, &mut binary.right], false)
        }
        Expr::Between(range) => (vec![&mut range.expr, &mut range.low, &mut range.high], false),
        Expr::InList(within) => (within.list.iter_mut().chain([&mut *within.expr]).collect(), false),
        Expr::InSubquery(InSubquery { expr: value, subquery, .. })
        | Expr::SetComparison(SetComparison { expr: value, subquery, .. }) => {
            let item = Arc::clone(subquery.subquery.schema().field(0));
            if item.data_type().is_decimal() && is_float(value) {
                *subquery = cast_subquery(subquery.clone(), &Float64)?;
                return Ok(Transformed::yes(expr));
            }
            (vec![value], item.data_type().is_floating())
        }
        Expr::ScalarFunction(call) if call.name() == "round" => {
            if let [value, places] = &mut call.args[..]
                && let Some(ScalarValue::Int64(Some(written))) = places.as_literal()
                && let (Ok(written), true) = (i32::try_from(*written), is_decimal(value))
            {
                *places = lit(written);
                return Ok(Transformed::yes(expr));
            }
            (Vec::new(), false)
        }
        _ => (Vec::new(), false),
    };
    let mut changed = false;
    if other_is_float || compared.iter().any(|value| is_float(value)) {
        for value in compared.into_iter().filter(|value| is_decimal(value)) {
            (*value, changed) = (cast(std::mem::take(value), Float64), true);
        }
    }
    Ok(Transformed::new_transformed(expr, changed))
}
