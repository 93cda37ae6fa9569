//! What the rules that rewrite plans have in common: replacing columns, expressions and aggregate calls.
//!
//! A rule that wants `avg(x)` to be `sum(x) / count(x)` gives that *formula* for the call. The aggregate then computes
//! the calls that the formula has, and a projection above it the rest, under the old names.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Aggregate, AggregateUDF, Expr, ExprSchemable, LogicalPlan, Projection, Window, WindowFunctionDefinition,
};
use graphcube_planner::position_or_add;

pub fn replace_columns(expr: Expr, mut with: impl FnMut(&Column) -> Result<Expr>) -> Result<Expr> {
    let replace = |expr: Expr| match &expr {
        Expr::Column(column) => with(column).map(Transformed::yes),
        _ => Ok(Transformed::no(expr)),
    };
    expr.transform_up(replace).data()
}

/// Rewrites every expression of `plan` and its subqueries from the leaves up, and keeps the names of columns.
pub fn rewrite_expressions(
    plan: LogicalPlan,
    rewrite: fn(Expr, &DFSchema) -> Result<Transformed<Expr>>,
) -> Result<LogicalPlan> {
    let in_node = |node: LogicalPlan| {
        let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
        node.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(expr.transform_up(|expr| rewrite(expr, &schema))?.update_data(|expr| name.restore(expr)))
        })
    };
    plan.transform_up_with_subqueries(in_node).data()
}

/// Replaces each aggregate or window call of one argument for which `formula` has one. That is given the call, the
/// function's name, the argument, and the schema of the input.
pub fn rewrite_calls(
    plan: LogicalPlan,
    formula: fn(&Expr, &str, &Expr, &DFSchema) -> Result<Option<Expr>>,
) -> Result<LogicalPlan> {
    let formulas = |calls: &[Expr], input: &LogicalPlan| -> Result<Option<Vec<Expr>>> {
        let new = calls.iter().map(bare).map(|call| match name_and_arguments(call) {
            Some((name, [argument])) => formula(call, name, argument, input.schema()),
            _ => Ok(None),
        });
        let new = new.collect::<Result<Vec<_>>>()?;
        let or_same = |(new, call): (Option<Expr>, _)| new.unwrap_or_else(|| bare(call).clone());
        Ok(new.iter().any(Option::is_some).then(|| new.into_iter().zip(calls).map(or_same).collect()))
    };
    let in_node = |node: LogicalPlan| {
        let rewritten = match &node {
            LogicalPlan::Aggregate(Aggregate { input, group_expr, aggr_expr, schema, .. }) => {
                let node = |calls| {
                    Aggregate::try_new(input.clone(), group_expr.clone(), calls).map(LogicalPlan::Aggregate)
                };
                formulas(aggr_expr, input)?.map(|formulas| with_formulas(schema, formulas, node))
            }
            LogicalPlan::Window(Window { input, window_expr, schema }) => {
                let node = |calls| Window::try_new(calls, input.clone()).map(LogicalPlan::Window);
                formulas(window_expr, input)?.map(|formulas| with_formulas(schema, formulas, node))
            }
            _ => None,
        };
        rewritten.map_or(Ok(Transformed::no(node)), |node| node.map(Transformed::yes))
    };
    plan.transform_up_with_subqueries(in_node).data()
}

fn name_and_arguments(call: &Expr) -> Option<(&str, &[Expr])> {
    match call {
        Expr::AggregateFunction(call) => Some((call.func.name(), &call.params.args)),
        Expr::WindowFunction(call) => Some((call.fun.name(), &call.params.args)),
        _ => None,
    }
}

/// The same call, with its `DISTINCT`, `FILTER` and window, of another function on other arguments.
pub fn recall(call: &Expr, function: Arc<AggregateUDF>, args: Vec<Expr>) -> Expr {
    let mut call = call.clone();
    match &mut call {
        Expr::AggregateFunction(call) => (call.func, call.params.args) = (function, args),
        Expr::WindowFunction(call) => {
            (call.fun, call.params.args) = (WindowFunctionDefinition::AggregateUDF(function), args)
        }
        _ => {}
    }
    call
}

/// `expr` without the names given to it.
pub fn bare(expr: &Expr) -> &Expr {
    match expr {
        Expr::Alias(alias) => bare(&alias.expr),
        other => other,
    }
}

/// Replaces the last columns of a node by `formulas` of aggregate or window calls. `node` makes the node anew
/// from those calls, and a projection above it restores the columns of `schema`.
pub fn with_formulas(
    schema: &DFSchema,
    formulas: Vec<Expr>,
    node: impl FnOnce(Vec<Expr>) -> Result<LogicalPlan>,
) -> Result<LogicalPlan> {
    let name = |position| format!("__graphcube_call_{position}");
    let mut calls: Vec<Expr> = Vec::new();
    let mut extract = |expr: Expr| {
        if !matches!(expr, Expr::AggregateFunction(_) | Expr::WindowFunction(_)) {
            return Ok(Transformed::no(expr));
        }
        Ok(Transformed::yes(Expr::Column(Column::new_unqualified(name(position_or_add(&mut calls, expr))))))
    };
    let formulas = formulas
        .into_iter()
        .map(|formula| formula.transform_down(&mut extract).data())
        .collect::<Result<Vec<_>>>()?;
    let node =
        node(calls.into_iter().enumerate().map(|(position, call)| call.alias(name(position))).collect())?;
    let kept = schema.fields().len() - formulas.len();
    let mut columns: Vec<_> = node.schema().columns().into_iter().take(kept).map(Expr::Column).collect();
    for (formula, (qualifier, field)) in formulas.into_iter().zip(schema.iter().skip(kept)) {
        columns.push(
            formula
                .cast_to(field.data_type(), node.schema())?
                .alias_qualified(qualifier.cloned(), field.name()),
        );
    }
    Ok(LogicalPlan::Projection(Projection::try_new(columns, Arc::new(node))?))
}
