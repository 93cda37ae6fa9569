//! Faults in dates, times and intervals.
//!
//! Each is repaired at the first step that knows enough: constants and zones in the syntax tree, [`Arithmetic`] while
//! its operands are planned, and comparisons in the finished plan. All of it is for SQL alone.

mod arithmetic;
mod constants;
mod intervals;
mod midnights;
mod range;
mod truncation;
mod zones;

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use graphcube_catalog::rewrite::bare;

pub(in crate::sql) use self::arithmetic::Arithmetic;
pub(super) use self::constants::respell_constant;
pub(in crate::sql) use self::range::choices;
pub(in crate::sql) use self::truncation::DATE_TRUNC;
pub(super) use self::zones::{convert_zone, mark_instants};

/// The rules that run before DataFusion coerces types, and those that run after it.
pub fn analyzer_rules() -> [Vec<Arc<dyn AnalyzerRule + Send + Sync>>; 2] {
    [Vec::new(), Vec::new()]
}

pub(in crate::sql) fn repair_plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut changed = false;
    let in_node = |plan: LogicalPlan| {
        let (schema, names) = (merge_schema(&plan.inputs()), NamePreserver::new(&plan));
        let groups = matches!(plan, LogicalPlan::Aggregate(_));
        let keeping_name = |expr: Expr| {
            let name = names.save(&expr);
            let mut expr = repair(expr, &schema, Types::MayChange)?;
            if groups && !matches!(bare(&expr.data), Expr::AggregateFunction(_)) {
                expr.transformed |= intervals::even_out([&mut expr.data], &schema);
            }
            Ok(expr.update_data(|expr| name.restore(expr)))
        };
        let plan = plan.map_expressions(|expr| match expr {
            Expr::GroupingSet(_) => expr.map_children(keeping_name),
            _ => keeping_name(expr),
        })?;
        let plan = plan.transform_data(|plan| intervals::repair_node(plan, &schema))?;
        changed |= plan.transformed;
        if changed { plan.map_data(LogicalPlan::recompute_schema) } else { Ok(plan) }
    };
    plan.transform_up_with_subqueries(in_node).data()
}

pub(in crate::sql) fn repair_expression(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    repair(expr, schema, Types::Stored)
}

/// Whether the type of a result is free. A store may hold a derived column in the type that it always had.
#[derive(Clone, Copy, PartialEq)]
enum Types {
    MayChange,
    Stored,
}

fn repair(expr: Expr, schema: &DFSchema, types: Types) -> Result<Transformed<Expr>> {
    expr.transform_up(|mut expr| {
        let changed =
            range::widen(&mut expr, schema, types) | intervals::compare_by_length(&mut expr, schema)?;
        Ok(Transformed::new_transformed(expr, changed))
    })
}

/// The values that `expr` compares with each other, if it gives none of them back.
pub(in crate::sql) fn compared(expr: &mut Expr) -> Vec<&mut Expr> {
    use Operator::*;
    match expr {
        Expr::BinaryExpr(test)
            if matches!(test.op, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom) =>
        {
            vec![&mut test.left, &mut test.right]
        }
        Expr::Between(test) => vec![&mut test.expr, &mut test.low, &mut test.high],
        Expr::InList(test) => std::iter::once(&mut *test.expr).chain(&mut test.list).collect(),
        Expr::Case(case) => match &mut case.expr {
            Some(value) => {
                let cases = case.when_then_expr.iter_mut().map(|(when, _)| &mut **when);
                std::iter::once(&mut **value).chain(cases).collect()
            }
            None => Vec::new(),
        },
        _ => Vec::new(),
    }
}

/// `None` for an expression with a mistake in it, which the analyzer will report.
pub(in crate::sql) fn type_of(expr: &Expr, schema: &DFSchema) -> Option<DataType> {
    expr.get_type(schema).ok()
}

/// The value of an expression that has the same one in every row and at every time.
fn constant(expr: &Expr) -> Option<ScalarValue> {
    let varies = |part: &Expr| {
        Ok(match part {
            Expr::Literal(..) | Expr::Cast(_) | Expr::BinaryExpr(_) | Expr::Negative(_) | Expr::Alias(_) => {
                false
            }
            Expr::ScalarFunction(call) => {
                call.func.signature().volatility != datafusion::logical_expr::Volatility::Immutable
            }
            _ => true,
        })
    };
    if expr.exists(varies).ok()? {
        return None;
    }
    let simplifier = ExprSimplifier::new(Default::default());
    let value = simplifier.simplify(simplifier.coerce(expr.clone(), &DFSchema::empty()).ok()?).ok()?;
    value.unalias_nested().data.as_literal().cloned()
}
