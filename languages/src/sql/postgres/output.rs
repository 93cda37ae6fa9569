//! Values in PostgreSQL's text, for the wire and for casts.
//!
//! Arrow would write `2024-01-31T20:00:00Z`, `1.0` and `inf`. In Tokyo, PostgreSQL writes `2024-02-01 05:00:00+09`,
//! `1` and `Infinity`.

use std::fmt::{Display, LowerExp, Write};
use std::sync::Arc;

use arrow::array::timezone::Tz;
use arrow::array::{Array, ArrayRef, AsArray, StringArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::*;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use chrono::{DateTime, Datelike, NaiveDate, Offset, TimeZone, Timelike};
use datafusion::common::exec_datafusion_err;
use datafusion::error::Result;
use datafusion::logical_expr::ScalarUDF;
use graphcube_catalog::functions;

use crate::sql::functions::calendar::zone;
use crate::sql::functions::simple::{Last, Simple};
use crate::sql::functions::spans::{INTERVAL, intervals};

functions! { ScalarUDF:
    AS_TEXT = Simple::new(
        "graphcube_as_text",
        "a value is written in a zone",
        |types| Some((vec![types.first()?.clone(), DataType::Utf8], DataType::Utf8)),
        as_texts,
    );
}

/// The type that stands for PostgreSQL's nearest to `kind`. That is text for what PostgreSQL lacks.
pub fn plain_type(kind: &DataType) -> DataType {
    use DataType::*;
    match kind {
        Boolean | Int16 | Int32 | Int64 | Float32 | Float64 | Decimal128(..) | Decimal256(..) => kind.clone(),
        Int8 | UInt8 => Int16,
        UInt16 => Int32,
        UInt32 => Int64,
        UInt64 => Decimal128(20, 0),
        Float16 => Float32,
        Decimal32(digits, scale) | Decimal64(digits, scale) => Decimal128(*digits, *scale),
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => Binary,
        Date32 | Date64 => Date32,
        Time32(_) | Time64(_) => Time64(TimeUnit::Microsecond),
        Timestamp(_, zone) => Timestamp(TimeUnit::Microsecond, zone.clone()),
        Interval(_) | Duration(_) => INTERVAL,
        Dictionary(_, values) => plain_type(values),
        List(item) | LargeList(item) | FixedSizeList(item, _) if !item.data_type().is_nested() => {
            DataType::new_list(plain_type(item.data_type()), true)
        }
        _ => Utf8,
    }
}

/// The values in their [`plain_type`].
pub fn plain(values: &ArrayRef) -> Result<ArrayRef> {
    let kind = plain_type(values.data_type());
    if matches!(values.data_type(), DataType::Duration(_)) {
        return Ok(Arc::new(intervals(values)?));
    } else if kind == DataType::Utf8 && values.data_type().is_nested() {
        let shown = ArrayFormatter::try_new(values, &FormatOptions::new())?;
        let texts = (0..values.len())
            .map(|row| values.is_valid(row).then(|| shown.value(row).try_to_string()).transpose());
        return Ok(Arc::new(texts.collect::<Result<StringArray, _>>()?));
    }
    Ok(cast_with_options(values, &kind, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// Appends a value of a [`plain`] array that is not NULL.
pub fn write_text(text: &mut String, values: &dyn Array, row: usize, zone: &Tz) -> Result<()> {
    write_value(text, values, row, zone)
        .map_err(|_| exec_datafusion_err!("a value of {} is out of range", values.data_type()))
}

fn write_value(text: &mut String, values: &dyn Array, row: usize, zone: &Tz) -> std::fmt::Result {
    match values.data_type() {
        DataType::Utf8 => text.write_str(values.as_string::<i32>().value(row)),
        DataType::Boolean => text.write_str(if values.as_boolean().value(row) { "t" } else { "f" }),
        DataType::Int16 => write!(text, "{}", values.as_primitive::<Int16Type>().value(row)),
        DataType::Int32 => write!(text, "{}", values.as_primitive::<Int32Type>().value(row)),
        DataType::Int64 => write!(text, "{}", values.as_primitive::<Int64Type>().value(row)),
        DataType::Float32 => write_float(text, values.as_primitive::<Float32Type>().value(row), 1e6),
        DataType::Float64 => write_float(text, values.as_primitive::<Float64Type>().value(row), 1e15),
        DataType::Decimal128(..) => {
            text.write_str(&values.as_primitive::<Decimal128Type>().value_as_string(row))
        }
        DataType::Decimal256(..) => {
            text.write_str(&values.as_primitive::<Decimal256Type>().value_as_string(row))
        }
        DataType::Binary => {
            text.write_str("\\x")?;
            values.as_binary::<i32>().value(row).iter().try_for_each(|byte| write!(text, "{byte:02x}"))
        }
        DataType::Date32 => {
            let date = values.as_primitive::<Date32Type>().value_as_date(row).ok_or(std::fmt::Error)?;
            write_date(text, date, |_| Ok(()))
        }
        DataType::Time64(_) => {
            write_clock(text, values.as_primitive::<Time64MicrosecondType>().value(row).unsigned_abs())
        }
        DataType::Timestamp(_, own) => {
            let micros = values.as_primitive::<TimestampMicrosecondType>().value(row);
            write_timestamp(text, micros, own.as_ref().map(|_| zone))
        }
        DataType::Interval(_) => {
            write_interval(text, values.as_primitive::<IntervalMonthDayNanoType>().value(row))
        }
        DataType::List(_) => write_list(text, &values.as_list::<i32>().value(row), zone),
        _ => Err(std::fmt::Error),
    }
}

/// With the fewest digits that tell it apart, and an exponent if it is tiny or at least `large`.
fn write_float(
    text: &mut String,
    value: impl Copy + Display + LowerExp + Into<f64>,
    large: f64,
) -> std::fmt::Result {
    let wide: f64 = value.into();
    if wide.is_infinite() {
        return text.write_str(if wide > 0.0 { "Infinity" } else { "-Infinity" });
    } else if wide == 0.0 || wide.is_nan() || (1e-4..large).contains(&wide.abs()) {
        return write!(text, "{value}");
    }
    let shown = format!("{value:e}");
    let (digits, exponent) = shown.split_once('e').ok_or(std::fmt::Error)?;
    write!(text, "{digits}e{:+03}", exponent.parse::<i32>().map_err(|_| std::fmt::Error)?)
}

/// `rest` writes what stands between the day and the era.
fn write_date(
    text: &mut String,
    date: NaiveDate,
    rest: impl FnOnce(&mut String) -> std::fmt::Result,
) -> std::fmt::Result {
    let (is_ours, year) = date.year_ce();
    write!(text, "{year:04}-{:02}-{:02}", date.month(), date.day())?;
    rest(text)?;
    text.write_str(if is_ours { "" } else { " BC" })
}

fn write_clock(text: &mut String, micros: u64) -> std::fmt::Result {
    let (seconds, fraction) = (micros / 1_000_000, micros % 1_000_000);
    write!(text, "{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)?;
    if fraction == 0 { Ok(()) } else { text.write_str(format!(".{fraction:06}").trim_end_matches('0')) }
}

fn write_timestamp(text: &mut String, micros: i64, zone: Option<&Tz>) -> std::fmt::Result {
    let time = DateTime::from_timestamp_micros(micros).ok_or(std::fmt::Error)?.naive_utc();
    let offset = zone.map(|zone| zone.offset_from_utc_datetime(&time).fix());
    let clock = offset.map_or(Some(time), |offset| time.checked_add_offset(offset)).ok_or(std::fmt::Error)?;
    write_date(text, clock.date(), |text| {
        text.push(' ');
        let whole = u64::from(clock.num_seconds_from_midnight()) * 1_000_000;
        write_clock(text, whole + u64::from(clock.nanosecond() / 1000))?;
        offset.map_or(Ok(()), |offset| text.write_str(offset.to_string().trim_end_matches(":00")))
    })
}

/// As in `1 year 2 mons -3 days +04:05:06`.
fn write_interval(text: &mut String, span: IntervalMonthDayNano) -> std::fmt::Result {
    let (start, micros, mut after_minus) = (text.len(), span.nanoseconds / 1000, false);
    let parts = [(span.months / 12, "year"), (span.months % 12, "mon"), (span.days, "day")];
    let gap = |text: &str| if text.len() > start { " " } else { "" };
    for (count, unit) in parts.into_iter().filter(|(count, _)| *count != 0) {
        let (gap, sign) = (gap(text), if after_minus && count > 0 { "+" } else { "" });
        write!(text, "{gap}{sign}{count} {unit}{}", if count == 1 { "" } else { "s" })?;
        after_minus = count < 0;
    }
    if micros == 0 && text.len() > start {
        return Ok(());
    }
    let (gap, plus) = (gap(text), if after_minus { "+" } else { "" });
    write!(text, "{gap}{}", if micros < 0 { "-" } else { plus })?;
    write_clock(text, micros.unsigned_abs())
}

fn write_list(text: &mut String, items: &dyn Array, zone: &Tz) -> std::fmt::Result {
    text.push('{');
    for position in 0..items.len() {
        text.push_str(if position > 0 { "," } else { "" });
        if items.is_null(position) {
            text.push_str("NULL");
            continue;
        }
        let mut item = String::new();
        write_value(&mut item, items, position, zone)?;
        let is_special = |c: char| c.is_ascii_whitespace() || "{},\"\\".contains(c);
        match item.is_empty() || item.eq_ignore_ascii_case("null") || item.contains(is_special) {
            true => write!(text, "\"{}\"", item.replace('\\', "\\\\").replace('"', "\\\""))?,
            false => text.push_str(&item),
        }
    }
    text.write_char('}')
}

fn as_texts(args: &[ArrayRef]) -> Result<ArrayRef> {
    let (values, mut last) = (plain(&args[0])?, Last::new());
    let rows = args[1].as_string::<i32>().iter().enumerate().map(|(row, name)| {
        let Some(name) = name.filter(|_| values.is_valid(row)) else { return Ok(None) };
        let mut text = String::new();
        write_text(&mut text, &values, row, last.read(name, zone)?).map(|()| Some(text))
    });
    Ok(Arc::new(rows.collect::<Result<StringArray>>()?))
}
