//! Functions of a *span*, which is an interval or a duration.
//!
//! An interval has months, days and nanoseconds, as `INTERVAL '1 month 2 hours'` does. A duration is what lies between
//! two timestamps. Where they must be measured, a month is 30 days and a day is 24 hours.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, IntervalMonthDayNanoArray};
use arrow::compute::cast;
use arrow::datatypes::{
    DataType, Decimal128Type, Float64Type, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType,
    IntervalUnit, TimeUnit,
};
use datafusion::common::exec_datafusion_err;
use datafusion::error::Result;
use datafusion::logical_expr::ScalarUDF;
use graphcube_catalog::functions;

use super::simple::{Simple, is_text};

/// In nanoseconds.
pub const DAY: i64 = 86_400_000_000_000;
pub const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
const NANOSECONDS: DataType = DataType::Decimal128(38, 0);

functions! { ScalarUDF:
    JUSTIFY_HOURS = Simple::new(
        "justify_hours",
        "justify_hours takes an interval",
        |types| Some((vec![span(types)?], INTERVAL)),
        |args| Ok(Arc::new(whole_days(&args[0])?)),
    );
    LENGTH = Simple::new(
        "graphcube_span_length",
        "an interval can be compared only with another, such as INTERVAL '2 days'",
        |types| Some((vec![span(types)?], NANOSECONDS)),
        |args| Ok(Arc::new(intervals(&args[0])?.unary::<_, Decimal128Type>(length).with_data_type(NANOSECONDS))),
    );
    MULTIPLY_SPAN = Simple::new("graphcube_span_times", SCALING, scaling, |args| scale(args, |a, b| a * b));
    DIVIDE_SPAN = Simple::new("graphcube_span_over", SCALING, scaling, |args| scale(args, |a, b| a / b));
}

const SCALING: &str = "an interval can be multiplied or divided only by a number";

pub fn is_span(kind: &DataType) -> bool {
    matches!(kind, DataType::Interval(_) | DataType::Duration(_))
}

fn span(types: &[DataType]) -> Option<DataType> {
    match types {
        [duration @ DataType::Duration(_)] => Some(duration.clone()),
        [kind] if is_span(kind) || is_text(kind) => Some(INTERVAL),
        _ => None,
    }
}

fn scaling(types: &[DataType]) -> Option<(Vec<DataType>, DataType)> {
    let (factor, value) = types.split_last()?;
    factor.is_numeric().then_some((vec![span(value)?, DataType::Float64], INTERVAL))
}

pub fn per_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    }
}

/// In nanoseconds.
pub fn length(span: IntervalMonthDayNano) -> i128 {
    (i128::from(span.months) * 30 + i128::from(span.days)) * i128::from(DAY) + i128::from(span.nanoseconds)
}

fn out_of_range() -> datafusion::error::DataFusionError {
    exec_datafusion_err!("an interval is out of range, or was divided by zero")
}

/// A duration becomes days and the rest, as the difference of two times does in PostgreSQL.
pub fn intervals(spans: &ArrayRef) -> Result<IntervalMonthDayNanoArray> {
    let DataType::Duration(unit) = spans.data_type() else {
        return Ok(cast(spans, &INTERVAL)?.as_primitive().clone());
    };
    let per_day = 86_400 * per_second(*unit);
    cast(spans, &DataType::Int64)?.as_primitive::<Int64Type>().try_unary(|ticks| {
        let days = i32::try_from(ticks / per_day).map_err(|_| out_of_range())?;
        Ok(IntervalMonthDayNano::new(0, days, ticks % per_day * (DAY / per_day)))
    })
}

/// Makes a day of each 24 hours, and gives days and hours one sign.
fn whole_days(spans: &ArrayRef) -> Result<IntervalMonthDayNanoArray> {
    intervals(spans)?.try_unary::<_, IntervalMonthDayNanoType, _>(|span| {
        let (nanos, day) = (length(IntervalMonthDayNano { months: 0, ..span }), i128::from(DAY));
        let days = i32::try_from(nanos / day).map_err(|_| out_of_range())?;
        Ok(IntervalMonthDayNano::new(span.months, days, (nanos % day) as i64))
    })
}

/// What is left of a month goes to the days, and what is left of a day to the time, which is rounded to microseconds.
fn scale(args: &[ArrayRef], by: fn(f64, f64) -> f64) -> Result<ArrayRef> {
    let scaled = |span: IntervalMonthDayNano, factor: f64| {
        let months = by(f64::from(span.months), factor);
        let days = by(f64::from(span.days), factor) + (months.fract() * 30e6).round() / 1e6;
        let micros = (by(span.nanoseconds as f64, factor) + days.fract() * DAY as f64) / 1e3;
        let fits =
            months.abs().max(days.abs()) < f64::from(i32::MAX) && micros.abs() < (i64::MAX / 1000) as f64;
        let span = || IntervalMonthDayNano::new(months as i32, days as i32, micros.round() as i64 * 1000);
        fits.then(span).ok_or_else(out_of_range)
    };
    let spans = intervals(&args[0])?;
    let pairs = spans.iter().zip(args[1].as_primitive::<Float64Type>());
    let results =
        pairs.map(|(span, factor)| span.zip(factor).map(|(span, factor)| scaled(span, factor)).transpose());
    Ok(Arc::new(results.collect::<Result<IntervalMonthDayNanoArray>>()?))
}
