//! Converts between types as PostgreSQL does, and reads instants on the clocks of the client's zone.
//!
//! An *instant* is a timestamp with a zone. DataFusion reads it in the zone of its type, and PostgreSQL in that of the
//! session: 20:00 UTC on 31 January is a day of February in Tokyo. Types have been coerced by now, so each conversion
//! is a cast, and what replaces an expression must have its very type. Where both zones are UTC, nothing changes.

use std::sync::Arc;

use arrow::array::timezone::Tz;
use arrow::array::{ArrayRef, AsArray, Int64Array};
use arrow::datatypes::{DataType, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, TimeUnit};
use chrono::{DateTime, Months, TimeDelta};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, exec_datafusion_err, exec_err};
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::round;
use datafusion::logical_expr::expr::{BinaryExpr, Cast, ScalarFunction, TryCast};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, ScalarUDF, cast, lit};
use graphcube_catalog::functions;
use itertools::izip;

use super::input::{TIME_TEXT, time_text};
use super::output::AS_TEXT;
use crate::sql::faults::times::type_of;
use crate::sql::functions::calendar::{TIMEZONE, offset_of_clock, zone};
use crate::sql::functions::simple::{Last, Simple};
use crate::sql::functions::spans::{INTERVAL, per_second};

pub(super) const CLOCK: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

functions! { ScalarUDF:
    SHIFT = Simple::new(
        "graphcube_shift",
        "an instant is shifted by an interval, in a zone",
        |types| Some((vec![types.first()?.clone(), INTERVAL, DataType::Utf8], types.first()?.clone())),
        shift,
    );
}

pub(super) fn is_utc(zone: &str) -> bool {
    ["UTC", "Etc/UTC", "GMT", "Etc/GMT", "+00:00"].contains(&zone)
}

pub(super) fn as_text(expr: &Expr) -> Option<&str> {
    expr.as_literal()?.try_as_str()?
}

/// Whether this is an instant that DataFusion would read on other clocks than the client's.
fn is_elsewhere(kind: &DataType, zone: &str) -> bool {
    matches!(kind, DataType::Timestamp(_, Some(own)) if !(is_utc(own) && is_utc(zone)))
}

fn value_type(value: &Expr, schema: &DFSchema) -> Option<DataType> {
    type_of(value, schema).map(|kind| if let DataType::Dictionary(_, values) = kind { *values } else { kind })
}

/// An instant becomes the time on the zone's clocks, and such a time an instant.
fn at_zone(time: Expr, zone: &str) -> Expr {
    TIMEZONE.call(vec![lit(zone), time])
}

/// The same instant, with the zone in its type.
fn labelled(instant: Expr, zone: &str) -> Expr {
    cast(instant, DataType::Timestamp(TimeUnit::Microsecond, Some(zone.into())))
}

/// Says whether it changed `expr`.
pub(super) fn convert(expr: &mut Expr, schema: &DFSchema, zone: &str) -> bool {
    match expr {
        Expr::Cast(Cast { expr: value, field }) | Expr::TryCast(TryCast { expr: value, field }) => {
            let new = before_cast(value, field.data_type(), schema, zone);
            new.map(|new| **value = new).is_some()
        }
        Expr::ScalarFunction(call) => in_call(call, schema, zone).map(|new| *expr = new).is_some(),
        Expr::BinaryExpr(sum) => in_sum(sum, schema, zone).map(|new| *expr = new).is_some(),
        _ => false,
    }
}

/// The arguments of `generate_series` in `FROM`, which are computed while the statement is planned.
pub(in crate::sql) fn table_arguments(mut arguments: Vec<Expr>, zone: &str) -> Result<Vec<Expr>> {
    let schema = DFSchema::empty();
    if let [first, last, step] = &mut arguments[..]
        && let Some(kinds) = type_of(first, &schema).zip(type_of(last, &schema)).map(<[_; 2]>::from)
        && kinds.iter().any(DataType::is_temporal)
    {
        // Dates alone give instants too. It takes nanoseconds only, and steps in the zone of their type.
        let has = |zoned: bool| {
            kinds.iter().any(|kind| matches!(kind, DataType::Timestamp(_, own) if own.is_some() == zoned))
        };
        let kind = DataType::Timestamp(TimeUnit::Nanosecond, (has(true) || !has(false)).then(|| zone.into()));
        for (value, kind) in [(first, &kind), (last, &kind), (step, &INTERVAL)] {
            *value = cast(std::mem::take(value), kind.clone());
        }
    }
    let converted = |mut expr: Expr| {
        let changed = convert(&mut expr, &schema, zone);
        Ok(Transformed::new_transformed(expr, changed))
    };
    arguments.into_iter().map(|argument| argument.transform_up(converted).data()).collect()
}

/// What must be cast in place of `value`, for Arrow's cast to give PostgreSQL's result.
fn before_cast(value: &Expr, to: &DataType, schema: &DFSchema, zone: &str) -> Option<Expr> {
    use DataType::{Date32, Date64, Time32, Time64, Timestamp};
    let from = value_type(value, schema)?;
    let is_time = matches!(to, Date32 | Date64 | Time32(_) | Time64(_) | Timestamp(..));
    Some(match (&from, to) {
        _ if from.is_string() && is_time => match as_text(value) {
            Some(text) => lit(time_text(text, to, zone)?),
            None => TIME_TEXT.call(vec![cast(value.clone(), DataType::Utf8), lit(to.to_string()), lit(zone)]),
        },
        (Date32, _) if to.is_string() => return None,
        _ if to.is_string() && (from.is_floating() || from.is_temporal()) => {
            AS_TEXT.call(vec![value.clone(), lit(zone)])
        }
        _ if to.is_integer() && from.is_numeric() && !is_whole(value, schema) => round(vec![value.clone()]),
        (_, Timestamp(TimeUnit::Microsecond, own)) if from.is_integer() => {
            cast(value.clone(), Timestamp(TimeUnit::Second, own.clone()))
        }
        (Timestamp(_, Some(_)), Timestamp(_, Some(_))) => return None,
        _ if is_time && is_elsewhere(&from, zone) => {
            at_zone(value.clone().cast_to(&from, schema).ok()?, zone)
        }
        (Timestamp(_, None), _) if is_elsewhere(to, zone) => {
            at_zone(value.clone().cast_to(&from, schema).ok()?, zone)
        }
        (Date32 | Date64, _) if is_elsewhere(to, zone) => at_zone(cast(value.clone(), CLOCK), zone),
        _ => return None,
    })
}

/// Whether a number is known to have no fraction. Left unrounded, it may equal a derived column.
fn is_whole(value: &Expr, schema: &DFSchema) -> bool {
    match value {
        _ if type_of(value, schema).is_some_and(|kind| kind.is_integer()) => true,
        Expr::Cast(cast) => is_whole(&cast.expr, schema),
        Expr::ScalarFunction(call) => {
            call.args.len() == 1 && ["floor", "ceil", "trunc", "round"].contains(&call.name())
        }
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Plus | Operator::Minus | Operator::Multiply,
            right,
        }) => is_whole(left, schema) && is_whole(right, schema),
        _ => false,
    }
}

fn in_call(call: &ScalarFunction, schema: &DFSchema, zone: &str) -> Option<Expr> {
    if !["date_part", "date_trunc", "to_char", "age", "last_day", "date_diff", "generate_series"]
        .contains(&call.name())
    {
        return None;
    }
    let elsewhere = |value: &Expr| type_of(value, schema).filter(|kind| is_elsewhere(kind, zone));
    let own = call.args.iter().find_map(elsewhere)?;
    let with = |change: fn(Expr, &str) -> Expr| {
        let changed = |value: &Expr| match elsewhere(value) {
            Some(_) => change(value.clone(), zone),
            None => value.clone(),
        };
        call.func.call(call.args.iter().map(changed).collect())
    };
    let word = call.args.iter().find_map(as_text).map(str::to_lowercase);
    Some(match (call.name(), word.as_deref()) {
        ("date_part", Some("epoch")) => return None,
        ("generate_series", _) => {
            let series =
                with(|bound, zone| cast(bound, DataType::Timestamp(TimeUnit::Nanosecond, Some(zone.into()))));
            cast(series, type_of(&Expr::ScalarFunction(call.clone()), schema)?)
        }
        ("date_trunc", Some("day" | "week" | "month" | "quarter" | "year")) => {
            cast(at_zone(with(at_zone), zone), own)
        }
        // The hour that the clocks repeat is two hours.
        ("date_trunc", _) => cast(with(labelled), own),
        ("to_char", Some(pattern)) if !pattern.contains("of") && !pattern.contains('%') => with(at_zone),
        ("to_char" | "date_diff", _) => with(labelled),
        _ => with(at_zone),
    })
}

fn in_sum(sum: &BinaryExpr, schema: &DFSchema, zone: &str) -> Option<Expr> {
    let BinaryExpr { left, op: op @ (Operator::Plus | Operator::Minus), right } = sum else { return None };
    let (instant, interval) = match (type_of(left, schema)?, type_of(right, schema)?) {
        (a, DataType::Interval(_)) if is_elsewhere(&a, zone) => (left, right),
        (DataType::Interval(_), b) if is_elsewhere(&b, zone) => (right, left),
        _ => return None,
    };
    let interval = cast(Expr::clone(interval), INTERVAL);
    let interval = if *op == Operator::Minus { -interval } else { interval };
    Some(SHIFT.call(vec![Expr::clone(instant), interval, lit(zone)]))
}

/// Months and days are added on the zone's clocks, so a day may have 23 hours. The rest is added to the instant.
fn shift(args: &[ArrayRef]) -> Result<ArrayRef> {
    let DataType::Timestamp(unit, _) = args[0].data_type() else {
        return exec_err!("only an instant can be shifted");
    };
    let per_second = per_second(*unit);
    let shifted = |ticks: i64, span: IntervalMonthDayNano, zone: &Tz| {
        let mut seconds = ticks.div_euclid(per_second);
        if (span.months, span.days) != (0, 0) {
            let clock = DateTime::from_timestamp(seconds, 0)?.with_timezone(zone).naive_local();
            let months = Months::new(span.months.unsigned_abs());
            let clock = match span.months < 0 {
                true => clock.checked_sub_months(months)?,
                false => clock.checked_add_months(months)?,
            };
            let clock = clock.checked_add_signed(TimeDelta::try_days(span.days.into())?)?;
            seconds = clock.checked_sub_offset(offset_of_clock(zone, clock)?)?.and_utc().timestamp();
        }
        let rest =
            ticks.rem_euclid(per_second).checked_add(span.nanoseconds / (1_000_000_000 / per_second))?;
        seconds.checked_mul(per_second)?.checked_add(rest)
    };
    let (ticks, mut last) = (arrow::compute::cast(&args[0], &DataType::Int64)?, Last::new());
    let spans = args[1].as_primitive::<IntervalMonthDayNanoType>();
    let rows = izip!(ticks.as_primitive::<Int64Type>(), spans, args[2].as_string::<i32>()).map(|row| {
        let (Some(ticks), Some(span), Some(name)) = row else { return Ok(None) };
        let shifted = shifted(ticks, span, last.read(name, zone)?);
        shifted.map(Some).ok_or_else(|| exec_datafusion_err!("a time is out of the range of its type"))
    });
    let rows: ArrayRef = Arc::new(rows.collect::<Result<Int64Array>>()?);
    Ok(arrow::compute::cast(&rows, args[0].data_type())?)
}
