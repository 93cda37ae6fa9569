//! Makes sums of integers and decimals exact, and arithmetic on integers.
//!
//! DataFusion's `sum` wraps. This rule sums in a wider type and converts only the total, so the answer is right
//! or an error whatever the order of the rows. `avg` divides that total, and so never overflows.
//! `+`, `-` and `*` wrap too, and are replaced by functions that fail.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Aggregate, AggregateUDF, BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, Projection, Window,
    WindowFunctionDefinition, cast, lit,
};
use datafusion::optimizer::AnalyzerRule;

use crate::functions::{ADD, MULTIPLY, SUBTRACT, TIMES, TOTAL, WIDEN};

/// Starts the name of a call that a rewrite made, and that is therefore final.
const REWRITTEN: &str = "__graphcube_";

pub fn is_exact(kind: &DataType) -> bool {
    kind.is_numeric() && !kind.is_floating()
}

pub fn widen(value: Expr) -> Expr {
    WIDEN.call(vec![value])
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
    let mut calls: Vec<Expr> = Vec::new();
    let mut extract = |expr: Expr| {
        if !matches!(expr, Expr::AggregateFunction(_) | Expr::WindowFunction(_)) {
            return Ok(Transformed::no(expr));
        }
        let position = calls.iter().position(|call| *call == expr).unwrap_or_else(|| {
            calls.push(expr);
            calls.len() - 1
        });
        Ok(Transformed::yes(Expr::Column(Column::new_unqualified(format!("{REWRITTEN}{position}")))))
    };
    let formulas = formulas
        .into_iter()
        .map(|formula| formula.transform_down(&mut extract).data())
        .collect::<Result<Vec<_>>>()?;
    let node = node(
        calls
            .into_iter()
            .enumerate()
            .map(|(position, call)| call.alias(format!("{REWRITTEN}{position}")))
            .collect(),
    )?;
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

/// The exact form of a call, if it needs one.
pub fn exact_form(named: &Expr, input: &DFSchema) -> Result<Option<Expr>> {
    let call = bare(named);
    let (name, args) = match call {
        _ if matches!(named, Expr::Alias(alias) if alias.name.starts_with(REWRITTEN)) => return Ok(None),
        Expr::AggregateFunction(call) => (call.func.name(), &call.params.args),
        Expr::WindowFunction(call) => (call.fun.name(), &call.params.args),
        _ => return Ok(None),
    };
    let ("sum" | "avg", [value]) = (name, &args[..]) else { return Ok(None) };
    if !is_exact(&value.get_type(input)?) {
        return Ok(None);
    }
    let sum = recall(call, sum_udaf(), vec![widen(value.clone())]);
    Ok(Some(match (name, call) {
        ("sum", _) => total(sum, &call.get_type(input)?)?,
        (_, Expr::WindowFunction(_)) => {
            recall(call, crate::functions::AVG.clone(), vec![cast(value.clone(), DataType::Float64)])
        }
        _ => quotient(sum, recall(call, count_udaf(), vec![value.clone()])),
    }))
}

/// A formula for each of `calls`, unless none needs rewriting.
fn exact_forms(calls: &[Expr], input: &LogicalPlan) -> Result<Option<Vec<Expr>>> {
    let forms = calls.iter().map(|call| exact_form(call, input.schema())).collect::<Result<Vec<_>>>()?;
    let any = forms.iter().any(Option::is_some);
    Ok(any.then(|| {
        forms.into_iter().zip(calls).map(|(form, call)| form.unwrap_or_else(|| bare(call).clone())).collect()
    }))
}

fn with_checked_arithmetic(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let (schema, names) = (merge_schema(&plan.inputs()), NamePreserver::new(&plan));
    let check = |expr: Expr| {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = &expr else {
            return Ok(Transformed::no(expr));
        };
        let function = match op {
            Operator::Plus => &ADD,
            Operator::Minus => &SUBTRACT,
            Operator::Multiply => &MULTIPLY,
            _ => return Ok(Transformed::no(expr)),
        };
        Ok(match (left.get_type(&schema), right.get_type(&schema)) {
            (Ok(one), Ok(other)) if one.is_integer() && one == other => {
                Transformed::yes(function.call(vec![(**left).clone(), (**right).clone()]))
            }
            _ => Transformed::no(expr),
        })
    };
    plan.map_expressions(|expr| {
        let name = names.save(&expr);
        Ok(expr.transform_up(check)?.update_data(|expr| name.restore(expr)))
    })
}

#[derive(Debug)]
pub struct ExactNumbers;

impl AnalyzerRule for ExactNumbers {
    fn name(&self) -> &str {
        "exact_numbers"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let rewrite = |plan: LogicalPlan| {
            let rewritten = match &plan {
                LogicalPlan::Aggregate(Aggregate { input, group_expr, aggr_expr, schema, .. }) => {
                    let node = |calls| {
                        Aggregate::try_new(input.clone(), group_expr.clone(), calls)
                            .map(LogicalPlan::Aggregate)
                    };
                    exact_forms(aggr_expr, input)?.map(|formulas| with_formulas(schema, formulas, node))
                }
                LogicalPlan::Window(Window { input, window_expr, schema }) => {
                    let node = |calls| Window::try_new(calls, input.clone()).map(LogicalPlan::Window);
                    exact_forms(window_expr, input)?.map(|formulas| with_formulas(schema, formulas, node))
                }
                _ => None,
            };
            rewritten.map_or(Ok(Transformed::no(plan)), |plan| plan.map(Transformed::yes))
        };
        plan.transform_up_with_subqueries(rewrite)
            .data()?
            .transform_up_with_subqueries(with_checked_arithmetic)
            .data()
    }
}
