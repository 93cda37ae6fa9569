//! Repairs aggregate functions over window frames.
//!
//! - DataFusion slides a frame by subtracting the rows that leave it. With floats that is wrong: a NaN never leaves,
//!   and `1e20 + 1 - 1e20` is 0. Our [`sliding`](super::sliding) functions only add.
//! - Its `bool_and` and `bool_or` cannot slide at all. They become `min` and `max`.
//! - It takes a running `min` or `max`, or a sliding `count`, to be sorted already, and skips an `ORDER BY` of it.
//!   But a running `max` starts with its NULLs, and a sliding `count` may fall.
//! - It leaves a constant key out of the sort beneath a window, and may then refuse its own plan for lacking it.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, WindowFunctionDefinition};
use graphcube_catalog::rewrite::bare;

use super::opaque::OPAQUE;
use super::rules::{Rewritten, columns, map_named, project};
use super::sliding::SLIDING;

pub fn repair(plan: LogicalPlan) -> Rewritten {
    let LogicalPlan::Window(window) = &plan else { return Ok(Transformed::no(plan)) };
    let input = Arc::clone(window.input.schema());
    let slide = |mut expr: Expr| -> Result<Transformed<Expr>> {
        if let Expr::WindowFunction(call) = &mut expr
            && !call.params.window_frame.is_ever_expanding()
            && !call.params.distinct
            && let [value] = &call.params.args[..]
        {
            let function = match (call.fun.name(), value.get_type(&input)?) {
                ("bool_and", _) => Some(min_udaf()),
                ("bool_or", _) => Some(max_udaf()),
                (name, DataType::Float64) => {
                    SLIDING.iter().find(|(theirs, _)| *theirs == name).map(|(_, ours)| ours.clone())
                }
                _ => None,
            };
            if let Some(function) = function {
                call.fun = WindowFunctionDefinition::AggregateUDF(function);
                return Ok(Transformed::yes(expr));
            }
        }
        Ok(Transformed::no(expr))
    };
    let repair = |expr| slide(expr)?.transform_data(|expr| Ok(without_constant_keys(expr)));
    map_named(plan, |expr| expr.transform_up(repair))?.transform_data(forget_order)
}

fn is_constant(key: &Expr) -> bool {
    match bare(key) {
        Expr::Cast(cast) => is_constant(&cast.expr),
        other => other.as_literal().is_some(),
    }
}

/// The first key stays, since the frame's bounds have its type.
fn without_constant_keys(mut expr: Expr) -> Transformed<Expr> {
    let Expr::WindowFunction(call) = &mut expr else { return Transformed::no(expr) };
    let dropped = call.params.order_by.len() > 1
        && call.params.order_by.extract_if(1.., |key| is_constant(&key.expr)).count() > 0;
    Transformed::new_transformed(expr, dropped)
}

fn forget_order(plan: LogicalPlan) -> Rewritten {
    let seems_sorted = |call: &Expr| match bare(call) {
        Expr::WindowFunction(call) => match call.fun.name() {
            "min" | "max" => true,
            "count" => !call.params.window_frame.is_ever_expanding(),
            _ => false,
        },
        _ => false,
    };
    match &plan {
        LogicalPlan::Window(window) if window.window_expr.iter().any(seems_sorted) => {
            let mut outputs = columns(plan.schema());
            for (output, call) in outputs.iter_mut().rev().zip(window.window_expr.iter().rev()) {
                if seems_sorted(call) {
                    let (table, name) = output.qualified_name();
                    *output = OPAQUE.call(vec![output.clone()]).alias_qualified(table, name);
                }
            }
            project(plan, outputs).map(Transformed::yes)
        }
        _ => Ok(Transformed::no(plan)),
    }
}
