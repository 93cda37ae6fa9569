//! Repairs aggregate functions over window frames.
//!
//! - DataFusion slides a frame by subtracting the rows that leave it. With floats that is wrong: a NaN never leaves,
//!   and `1e20 + 1 - 1e20` is 0. Our [`sliding`](super::sliding) functions only add.
//! - Its `bool_and` and `bool_or` cannot slide at all. They become `min` and `max`.
//! - It takes a running `min` or `max`, or a sliding `count`, to be sorted already, and skips an `ORDER BY` of it.
//!   But a running `max` starts with its NULLs, and a sliding `count` may fall.
//! - It may fail to see that a computed key is that of the sort beneath, and then refuses its own plan. Such a key is
//!   computed once, as a column.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, WindowFunctionDefinition};
use graphcube_catalog::rewrite::bare;
use graphcube_planner::position_or_add;

use super::opaque::OPAQUE;
use super::rules::{Rewritten, columns, map_named, narrow, project, with_inputs};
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
    let schema = Arc::clone(plan.schema());
    let plan = map_named(plan, |expr| expr.transform_up(slide))?.transform_data(compute_keys)?;
    plan.transform_data(forget_order)?.map_data(|plan| narrow(plan, &schema))
}

/// The window's input gains a column for each key that is computed from others.
fn compute_keys(plan: LogicalPlan) -> Rewritten {
    let LogicalPlan::Window(window) = &plan else { return Ok(Transformed::no(plan)) };
    let (input, mut keys) = ((*window.input).clone(), Vec::<Expr>::new());
    let is_computed = |key: &Expr| !matches!(key, Expr::Column(_) | Expr::Literal(..));
    let name = |position: usize| format!("__window_key_{position}");
    let mut replace = |mut expr: Expr| {
        let Expr::WindowFunction(call) = &mut expr else { return Ok(Transformed::no(expr)) };
        let (params, mut changed) = (&mut call.params, false);
        let sort_keys = params.order_by.iter_mut().map(|key| &mut key.expr);
        for key in params.partition_by.iter_mut().chain(sort_keys).filter(|key| is_computed(key)) {
            let position = position_or_add(&mut keys, key.clone());
            (*key, changed) = (Expr::Column(Column::new_unqualified(name(position))), true);
        }
        Ok(Transformed::new_transformed(expr, changed))
    };
    let plan = map_named(plan, |expr| expr.transform_up(&mut replace))?;
    if keys.is_empty() {
        return Ok(plan);
    }
    let mut outputs = columns(input.schema());
    outputs.extend(keys.into_iter().enumerate().map(|(position, key)| key.alias(name(position))));
    with_inputs(plan.data, vec![project(input, outputs)?]).map(Transformed::yes)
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
