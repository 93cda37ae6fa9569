//! Functions of the calendar that PostgreSQL or DuckDB have and DataFusion lacks.
//!
//! From 31 January to 1 March, `date_diff('month', …)` counts the 2 months that begin, and `age` is 1 month and 1 day.

use std::sync::Arc;

use arrow::array::timezone::Tz;
use arrow::array::{ArrayRef, AsArray, Date32Array, Int64Array, IntervalMonthDayNanoArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, IntervalMonthDayNano, TimeUnit, TimestampMicrosecondType};
use chrono::{DateTime, Datelike, FixedOffset, NaiveDateTime, Offset, TimeDelta, TimeZone};
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::Result;
use datafusion::logical_expr::ScalarUDF;
use graphcube_catalog::functions;
use itertools::izip;

use super::simple::{Last, Simple, is_text};
use super::spans::{DAY, INTERVAL, per_second};

functions! { ScalarUDF:
    TIMEZONE = Simple::new(
        "timezone",
        "write it like started AT TIME ZONE 'Europe/Zurich', with a timestamp and the name of a zone",
        zone_types,
        convert_zone,
    );
    DATE_DIFF = Simple::new(
        "date_diff",
        "write it like date_diff('day', started, ended), with two dates or timestamps",
        |types| match types {
            [part, a, b] if is_text(part) => Some((vec![DataType::Utf8, moment(a)?, moment(b)?], DataType::Int64)),
            _ => None,
        },
        date_diff,
    );
    AGE = Simple::new(
        "age",
        "write it like age(ended, started) or age(born), with dates or timestamps",
        |types| if let [a, b] = types { Some((vec![moment(a)?, moment(b)?], INTERVAL)) } else { None },
        age,
    );
    LAST_DAY = Simple::new(
        "last_day",
        "last_day takes a date or a timestamp",
        |types| if let [time] = types { Some((vec![moment(time)?], DataType::Date32)) } else { None },
        last_day,
    );
}

/// The type in which [`clocks`] reads a value of this one.
pub(super) fn moment(kind: &DataType) -> Option<DataType> {
    let zone = match kind {
        DataType::Timestamp(_, zone) => zone.clone(),
        DataType::Date32 | DataType::Date64 => None,
        _ => is_text(kind).then_some(None)?,
    };
    Some(DataType::Timestamp(TimeUnit::Microsecond, zone))
}

pub(in crate::sql) fn zone(name: &str) -> Result<Tz> {
    let name = if name.eq_ignore_ascii_case("utc") { "UTC" } else { name };
    name.parse().map_err(|_| exec_datafusion_err!("unknown time zone `{name}`; write one like Europe/Zurich"))
}

fn out_of_range() -> datafusion::error::DataFusionError {
    exec_datafusion_err!("a time is out of the range of its type")
}

/// Each time in its own zone, or in UTC if it has none.
pub(super) fn clocks(times: &ArrayRef) -> Result<Vec<Option<DateTime<FixedOffset>>>> {
    let times = times.as_primitive::<TimestampMicrosecondType>();
    let zone = zone(times.timezone().unwrap_or("+00:00"))?;
    let clock = |micros| {
        let time = DateTime::from_timestamp_micros(micros).filter(|time| time.year().abs() < 200_000);
        Ok(time.ok_or_else(out_of_range)?.with_timezone(&zone).fixed_offset())
    };
    times.iter().map(|micros| micros.map(clock).transpose()).collect()
}

fn zone_types(types: &[DataType]) -> Option<(Vec<DataType>, DataType)> {
    let [name, time] = types else { return None };
    let time = if matches!(time, DataType::Timestamp(..)) { time.clone() } else { moment(time)? };
    let result = converted(&time)?;
    is_text(name).then_some((vec![DataType::Utf8, time], result))
}

/// An instant loses its zone, and a time on the clock becomes an instant.
fn converted(time: &DataType) -> Option<DataType> {
    let DataType::Timestamp(unit, zone) = time else { return None };
    Some(DataType::Timestamp(*unit, zone.is_none().then(|| "UTC".into())))
}

fn convert_zone(args: &[ArrayRef]) -> Result<ArrayRef> {
    let (DataType::Timestamp(unit, own), Some(result)) =
        (args[1].data_type(), converted(args[1].data_type()))
    else {
        return exec_err!("AT TIME ZONE takes a timestamp");
    };
    let per_second = per_second(*unit);
    let convert = |zone: &Tz, ticks: i64| {
        let time = DateTime::from_timestamp(ticks.div_euclid(per_second), 0)?.naive_utc();
        let seconds = match own {
            Some(_) => zone.offset_from_utc_datetime(&time).fix().local_minus_utc(),
            None => offset_of_clock(zone, time)?.utc_minus_local(),
        };
        ticks.checked_add(i64::from(seconds) * per_second)
    };
    let (ticks, mut last) = (cast(&args[1], &DataType::Int64)?, Last::new());
    let rows = args[0].as_string::<i32>().iter().zip(ticks.as_primitive::<Int64Type>()).map(|row| {
        let (Some(name), Some(ticks)) = row else { return Ok(None) };
        convert(last.read(name, zone)?, ticks).ok_or_else(out_of_range).map(Some)
    });
    Ok(cast(&rows.collect::<Result<Int64Array>>()?, &result)?)
}

/// As in PostgreSQL, a time that the clocks repeat is the later one, and one that they skip is read by the old clocks.
pub(in crate::sql) fn offset_of_clock(zone: &Tz, time: NaiveDateTime) -> Option<FixedOffset> {
    let before = || Some(zone.offset_from_utc_datetime(&time.checked_sub_signed(TimeDelta::days(1))?));
    Some(zone.offset_from_local_datetime(&time).latest().or_else(before)?.fix())
}

#[derive(Clone, Copy)]
enum Unit {
    Months(i64),
    Weeks,
    Days,
    Microseconds(i64),
}

fn unit(name: &str) -> Result<Unit> {
    Ok(match name.to_lowercase().trim_end_matches('s') {
        "century" | "centurie" => Unit::Months(1200),
        "decade" => Unit::Months(120),
        "year" => Unit::Months(12),
        "quarter" => Unit::Months(3),
        "month" => Unit::Months(1),
        "week" => Unit::Weeks,
        "day" => Unit::Days,
        "hour" => Unit::Microseconds(3_600_000_000),
        "minute" => Unit::Microseconds(60_000_000),
        "second" => Unit::Microseconds(1_000_000),
        "millisecond" => Unit::Microseconds(1_000),
        "microsecond" => Unit::Microseconds(1),
        _ => {
            return exec_err!(
                "the unit `{name}` is not supported in date_diff; use one from microsecond to century"
            );
        }
    })
}

fn months(time: &impl Datelike) -> i32 {
    time.year() * 12 + time.month0() as i32
}

/// How many of a unit begin between two times. Weeks are counted whole, as in DuckDB.
fn date_diff(args: &[ArrayRef]) -> Result<ArrayRef> {
    let mut last = Last::new();
    let rows = izip!(args[0].as_string::<i32>(), clocks(&args[1])?, clocks(&args[2])?).map(|row| {
        let (Some(name), Some(from), Some(to)) = row else { return Ok(None) };
        let days = || i64::from(to.num_days_from_ce() - from.num_days_from_ce());
        Ok(Some(match *last.read(name, unit)? {
            Unit::Months(size) => {
                i64::from(months(&to)).div_euclid(size) - i64::from(months(&from)).div_euclid(size)
            }
            Unit::Weeks => days() / 7,
            Unit::Days => days(),
            Unit::Microseconds(size) => {
                let [from, to] = [from, to].map(|time| time.timestamp_micros().div_euclid(size));
                to.checked_sub(from).ok_or_else(out_of_range)?
            }
        }))
    });
    Ok(Arc::new(rows.collect::<Result<Int64Array>>()?))
}

/// Subtracts field by field. A month that is borrowed is as long as that of the earlier time.
fn age(args: &[ArrayRef]) -> Result<ArrayRef> {
    let between = |earlier: NaiveDateTime, later: NaiveDateTime| {
        let nanos = (later.time() - earlier.time()).num_nanoseconds()?;
        let days = later.day() as i32 - earlier.day() as i32 - i32::from(nanos < 0);
        let months = months(&later) - months(&earlier) - i32::from(days < 0);
        let days = days.rem_euclid(i32::from(earlier.num_days_in_month())).max(days);
        Some(IntervalMonthDayNano::new(months, days, nanos.rem_euclid(DAY)))
    };
    let rows = clocks(&args[0])?.into_iter().zip(clocks(&args[1])?).map(|(to, from)| {
        let (to, from) = (to?.naive_local(), from?.naive_local());
        if from <= to { between(from, to) } else { between(to, from)?.checked_neg() }
    });
    Ok(Arc::new(rows.collect::<IntervalMonthDayNanoArray>()))
}

fn last_day(args: &[ArrayRef]) -> Result<ArrayRef> {
    let last = |time: DateTime<FixedOffset>| {
        time.date_naive().to_epoch_days() + i32::from(time.num_days_in_month()) - time.day() as i32
    };
    Ok(Arc::new(clocks(&args[0])?.into_iter().map(|time| time.map(last)).collect::<Date32Array>()))
}
