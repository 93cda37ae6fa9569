//! Compares intervals by their length, with months of 30 days as in PostgreSQL.
//!
//! DataFusion compares months, then days, then the rest, so that 50 hours are less than a day
//! (<https://github.com/apache/datafusion/issues/8468>). It also takes the `hour` of the 50 hours between two times to
//! be 50, where PostgreSQL has 2 days and 2 hours.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, DFSchema, not_impl_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{ScalarFunction, Sort};
use datafusion::logical_expr::{
    Case, Distinct, Expr, LogicalPlan, Projection, WindowFrameBound, WindowFrameUnits,
    WindowFunctionDefinition,
};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;

use super::{compared, type_of};
use crate::sql::functions::picks::{LONGEST, SHORTEST};
use crate::sql::functions::spans::{JUSTIFY_HOURS, LENGTH, is_span};

fn is_interval(value: &Expr, schema: &DFSchema) -> bool {
    matches!(type_of(value, schema), Some(DataType::Interval(_)))
}

fn length(value: &Expr) -> Expr {
    LENGTH.call(vec![value.clone()])
}

/// Says whether it changed `expr`.
pub(super) fn compare_by_length(expr: &mut Expr, schema: &DFSchema) -> Result<bool> {
    let values = compared(expr);
    let types: Vec<_> = values.iter().flat_map(|value| type_of(value, schema)).collect();
    // Durations alone compare rightly.
    let is_mixed = types.iter().any(|kind| kind.is_string() || matches!(kind, DataType::Interval(_)));
    if is_mixed && types.iter().any(is_span) {
        values.into_iter().for_each(|value| *value = length(value));
        return Ok(true);
    }
    let extreme = |name: &str, args: &[Expr]| match (name, args) {
        ("min", [value]) if is_interval(value, schema) => Some(SHORTEST.clone()),
        ("max", [value]) if is_interval(value, schema) => Some(LONGEST.clone()),
        _ => None,
    };
    Ok(match expr {
        Expr::ScalarFunction(call) => in_call(call, schema).map(|new| *expr = new).is_some(),
        Expr::AggregateFunction(call) => {
            let replaced = extreme(call.func.name(), &call.params.args).map(|new| call.func = new);
            let evened = call.params.distinct && even_out(&mut call.params.args, schema);
            by_length(&mut call.params.order_by, schema) || replaced.is_some() || evened
        }
        Expr::WindowFunction(call) => {
            let replaced = extreme(call.fun.name(), &call.params.args);
            let replaced = replaced.map(|new| call.fun = WindowFunctionDefinition::AggregateUDF(new));
            let (sorted, frame) = (by_length(&mut call.params.order_by, schema), &call.params.window_frame);
            let is_distance =
                |bound: &WindowFrameBound| *bound != WindowFrameBound::CurrentRow && !bound.is_unbounded();
            if sorted
                && frame.units == WindowFrameUnits::Range
                && [&frame.start_bound, &frame.end_bound].into_iter().any(is_distance)
            {
                return not_impl_err!("a RANGE frame over intervals; order by extract(epoch FROM …)");
            }
            even_out(&mut call.params.partition_by, schema) || sorted || replaced.is_some()
        }
        Expr::InSubquery(test) => refuse_subquery(&test.expr, &test.subquery.subquery, schema)?,
        Expr::SetComparison(test) => refuse_subquery(&test.expr, &test.subquery.subquery, schema)?,
        _ => false,
    })
}

fn refuse_subquery(value: &Expr, rows: &LogicalPlan, schema: &DFSchema) -> Result<bool> {
    if gives_intervals(rows) || is_interval(value, schema) {
        return not_impl_err!(
            "comparing an interval with the rows of a subquery; compare extract(epoch FROM …)"
        );
    }
    Ok(false)
}

fn in_call(call: &ScalarFunction, schema: &DFSchema) -> Option<Expr> {
    let has_interval = || call.args.iter().any(|value| is_interval(value, schema));
    let interval = |value: &Expr| match is_interval(value, schema) {
        true => value.clone(),
        false => JUSTIFY_HOURS.call(vec![value.clone()]),
    };
    let case = |(when, then)| (Box::new(when), Box::new(then));
    match (call.name(), &call.args[..]) {
        ("date_part", [part, value]) if matches!(type_of(value, schema), Some(DataType::Duration(_))) => {
            Some(call.func.call(vec![part.clone(), interval(value)]))
        }
        ("greatest" | "least", values) if has_interval() => {
            let best = call.func.call(values.iter().map(length).collect());
            let cases = values.iter().map(|value| case((length(value), interval(value))));
            Some(Expr::Case(Case::new(Some(Box::new(best)), cases.collect(), None)))
        }
        ("nullif", [value, other]) if has_interval() => {
            let differs = length(value).eq(length(other)).is_not_true();
            Some(Expr::Case(Case::new(None, vec![case((differs, interval(value)))], None)))
        }
        _ => None,
    }
}

pub(super) fn repair_node(mut plan: LogicalPlan, schema: &DFSchema) -> Result<Transformed<LogicalPlan>> {
    let changed = match &mut plan {
        LogicalPlan::Sort(sort) => by_length(&mut sort.expr, schema),
        LogicalPlan::Join(join) => {
            let has_interval = |(a, b): &&mut (Expr, Expr)| {
                is_interval(a, join.left.schema()) || is_interval(b, join.right.schema())
            };
            join.on.iter_mut().filter(has_interval).map(|(a, b)| (*a, *b) = (length(a), length(b))).count()
                > 0
        }
        // Until it is coerced, a union has the types of its first arm, which would hide the intervals of another.
        LogicalPlan::Union(union) if union.inputs.iter().any(|arm| gives_intervals(arm)) => {
            return TypeCoercionRewriter::coerce_union(union.clone()).map(Transformed::yes);
        }
        LogicalPlan::Distinct(Distinct::All(rows)) if gives_intervals(rows) => {
            let evened = |column: Column| {
                let mut value = Expr::Column(column.clone());
                even_out([&mut value], schema);
                value.alias_qualified(column.relation, column.name)
            };
            let columns = rows.schema().columns().into_iter().map(evened).collect();
            *rows = Arc::new(LogicalPlan::Projection(Projection::try_new(columns, rows.clone())?));
            true
        }
        LogicalPlan::Distinct(Distinct::On(on)) => {
            let keys = on.sort_expr.as_mut().and_then(|keys| keys.get_mut(on.on_expr.len()..));
            keys.is_some_and(|keys| by_length(keys, schema))
        }
        _ => false,
    };
    Ok(Transformed::new_transformed(plan, changed))
}

fn gives_intervals(rows: &LogicalPlan) -> bool {
    rows.schema().fields().iter().any(|field| matches!(field.data_type(), DataType::Interval(_)))
}

/// Makes a day of each 24 hours in the intervals among `keys`, so that the two fall into one group.
pub(super) fn even_out<'a>(keys: impl IntoIterator<Item = &'a mut Expr>, schema: &DFSchema) -> bool {
    let intervals = keys.into_iter().filter(|key| is_interval(key, schema));
    intervals.map(|key| *key = JUSTIFY_HOURS.call(vec![key.clone()])).count() > 0
}

fn by_length(keys: &mut [Sort], schema: &DFSchema) -> bool {
    // Durations sort rightly, but cannot bound a window's frame.
    let intervals =
        keys.iter_mut().filter(|key| type_of(&key.expr, schema).is_some_and(|kind| is_span(&kind)));
    intervals.map(|key| key.expr = length(&key.expr)).count() > 0
}
