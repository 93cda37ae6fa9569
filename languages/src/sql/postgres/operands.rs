//! Gives operands the types that PostgreSQL would.
//!
//! There a text in quotes has no type until its place gives it one, and neither has a parameter that a driver binds
//! without saying what it is. So `paid = 'true'` compares Booleans, and `rang + '1 hour'` adds an interval.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{DFSchema, plan_err};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, LogicalPlan, cast};
use datafusion::sql::sqlparser::ast::BinaryOperator::{
    self, And, Custom, Divide, Eq, Minus, Modulo, Multiply, NotEq, Or, Plus,
};

use super::casts::{CLOCK, as_text, is_utc};
use super::input::time_text;
use super::session_node::rewrite;
use crate::sql::faults::times::{DATE_TRUNC, choices, compared, type_of};
use crate::sql::functions::calendar::TIMEZONE;
use crate::sql::functions::spans::{INTERVAL, is_span};

fn instant() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
}

fn is_date(kind: &DataType) -> bool {
    matches!(kind, DataType::Date32 | DataType::Date64)
}

fn is_instant(kind: &DataType) -> bool {
    matches!(kind, DataType::Timestamp(_, Some(_)))
}

fn is_clock(kind: &DataType) -> bool {
    is_date(kind) || matches!(kind, DataType::Timestamp(_, None))
}

fn recast(value: &mut Expr, kind: DataType) {
    *value = cast(std::mem::take(value), kind);
}

#[derive(Debug)]
pub(in crate::sql) struct Operands;

impl ExprPlanner for Operands {
    fn plan_binary_op(&self, raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let RawBinaryExpr { op, mut left, mut right } = raw;
        if let Custom(name) = &op {
            return plan_call(name, left, right, schema).map(PlannerResult::Planned);
        }
        for step in [type_text, widen_time] {
            step(&left, &op, &right, schema).into_iter().for_each(|kind| recast(&mut left, kind));
            step(&right, &op, &left, schema).into_iter().for_each(|kind| recast(&mut right, kind));
        }
        Ok(PlannerResult::Original(RawBinaryExpr { op, left, right }))
    }
}

/// These calls are planned as operators, since only those are shown their operands' types. A date counts as an instant.
fn plan_call(name: &str, first: Expr, second: Expr, schema: &DFSchema) -> Result<Expr> {
    let of_date = type_of(&second, schema).is_some_and(|kind| is_date(&kind));
    Ok(match name {
        "date_trunc" if of_date => cast(DATE_TRUNC.call(vec![first, second]), instant()),
        "date_trunc" => DATE_TRUNC.call(vec![first, second]),
        "timezone" => TIMEZONE.call(vec![first, if of_date { cast(second, instant()) } else { second }]),
        "coalesce" => {
            let kind = type_of(&first, schema).filter(lends_type);
            coalesce(vec![first, kind.into_iter().fold(second, cast)])
        }
        _ => return plan_err!("the operator {name} is not supported"),
    })
}

fn lends_type(kind: &DataType) -> bool {
    kind.is_primitive() || *kind == DataType::Boolean
}

/// The type of a `value` in quotes, where DataFusion would not find it.
fn type_text(value: &Expr, op: &BinaryOperator, other: &Expr, schema: &DFSchema) -> Option<DataType> {
    let (text, other) = (as_text(value)?, type_of(other, schema)?);
    let is_whole = text.trim().parse::<i64>().is_ok();
    let is_time = time_text(text, &CLOCK, "UTC").is_some() && !text.trim_start().starts_with('-');
    Some(match op {
        And | Or => DataType::Boolean,
        Eq | NotEq if other == DataType::Boolean => other,
        Plus | Minus | Multiply | Divide | Modulo if other.is_integer() && !is_whole => DataType::Float64,
        Plus | Minus | Multiply | Divide | Modulo if other.is_integer() => DataType::Int64,
        Plus | Minus | Multiply | Divide | Modulo if other.is_decimal() => {
            DataType::Decimal128(38, i8::try_from(text.split_once('.').map_or(0, |(_, end)| end.len())).ok()?)
        }
        Plus | Minus | Multiply | Divide | Modulo if other.is_numeric() => DataType::Float64,
        Multiply | Divide if is_span(&other) => DataType::Float64,
        Plus | Minus if is_span(&other) && is_time => CLOCK,
        Plus | Minus if is_date(&other) && is_whole => DataType::Int64,
        Minus if other.is_temporal() && is_time => other,
        Plus | Minus if other.is_temporal() => INTERVAL,
        _ => return None,
    })
}

/// A date with an interval is a timestamp, and a timestamp is an instant when it is subtracted from one.
fn widen_time(value: &Expr, op: &BinaryOperator, other: &Expr, schema: &DFSchema) -> Option<DataType> {
    let own = matches!(op, Plus | Minus).then(|| type_of(value, schema)).flatten().filter(is_clock)?;
    match type_of(other, schema)? {
        other if is_date(&own) && is_span(&other) => Some(CLOCK),
        other => is_instant(&other).then_some(other),
    }
}

/// Types the constants of comparisons and of choices such as `CASE`, in a plan that has not been coerced.
pub(super) fn type_constants(plan: LogicalPlan, zone: &str) -> Result<LogicalPlan> {
    rewrite(plan, &|expr, schema| {
        let chosen = type_texts(choices(expr), schema, lends_type);
        let tested = type_texts(compared(expr), schema, |kind| *kind == DataType::Boolean);
        chosen | tested | (is_utc(zone) && spare_column(compared(expr), schema))
    })
}

fn type_texts(values: Vec<&mut Expr>, schema: &DFSchema, lends: fn(&DataType) -> bool) -> bool {
    let (texts, others): (Vec<_>, Vec<_>) = values.into_iter().partition(|value| as_text(value).is_some());
    let Some(kind) = others.iter().filter_map(|value| type_of(value, schema)).find(lends) else {
        return false;
    };
    texts.into_iter().map(|text| recast(text, kind.clone())).count() > 0
}

/// Where a timestamp meets instants that are constant, converts those and not the column. So its statistics and its
/// levels stay of use. That is the same only in a zone whose clocks never change.
fn spare_column(values: Vec<&mut Expr>, schema: &DFSchema) -> bool {
    let (columns, constants): (Vec<_>, Vec<_>) =
        values.into_iter().partition(|value| value.any_column_refs());
    if !matches!(&columns[..], [column] if type_of(column, schema).is_some_and(|kind| is_clock(&kind))) {
        return false;
    }
    let as_clock = |value: &mut Expr| match type_of(value, schema)? {
        DataType::Timestamp(unit, Some(_)) => {
            recast(value, DataType::Timestamp(unit, None));
            Some(())
        }
        _ => None,
    };
    constants.into_iter().filter_map(as_clock).count() > 0
}
