//! Reads dates and times from ISO 8601 text, and takes the parts that SQL lacks.
//!
//! `2024-03-01T00:30+02:00` says two things: what a clock there shows, the first of March, and an instant, which in
//! UTC is still February. A column of times has one zone, so it can keep only one of them. A [`Reading`] says which.

use std::sync::Arc;

use arrow::array::{ArrayRef, Date32Array, Int64Array, TimestampMicrosecondArray};
use arrow::datatypes::{DataType, TimeUnit};
use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Timelike, Weekday};
use datafusion::common::ScalarValue;
use datafusion::common::cast::{as_int64_array, as_string_view_array};
use graphcube_error::{Error, Result};
use itertools::izip;

use super::constant_text;
use crate::cypher::kinds::{UTC, unit_of};

type Part = (&'static str, fn(NaiveDateTime) -> i64);

/// Where those of a date end among [`PARTS`], and those of a clock. The rest are of an instant.
pub const PARTS_OF_DATES: usize = 5;
pub const PARTS_OF_CLOCKS: usize = 8;

pub const PARTS: [Part; 10] = [
    ("weekYear", |time| time.iso_week().year().into()),
    ("dayOfWeek", |time| time.weekday().number_from_monday().into()),
    ("weekDay", |time| time.weekday().number_from_monday().into()),
    ("ordinalDay", |time| time.ordinal().into()),
    ("dayOfQuarter", day_of_quarter),
    ("millisecond", |time| (time.nanosecond() / 1_000_000).into()),
    ("microsecond", |time| (time.nanosecond() / 1000).into()),
    ("nanosecond", |time| time.nanosecond().into()),
    ("epochSeconds", |time| time.and_utc().timestamp()),
    ("epochMillis", |time| time.and_utc().timestamp_millis()),
];

fn day_of_quarter(time: NaiveDateTime) -> i64 {
    let months =
        (time.month0() / 3 * 3..time.month0()).filter_map(|month| time.with_day(1)?.with_month0(month));
    months.map(|month| i64::from(month.num_days_in_month())).sum::<i64>() + i64::from(time.day())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Reading {
    /// What the clock shows, without a zone.
    Local,
    /// The instant, in UTC.
    Instant,
    /// Both, which takes a text in UTC.
    Utc,
}

impl Reading {
    pub const ALL: [Self; 3] = [Self::Local, Self::Instant, Self::Utc];
}

/// A time as it was written.
pub(crate) struct Written {
    local: NaiveDateTime,
    /// Minutes ahead of UTC.
    offset: i64,
}

peg::parser! {
    grammar iso() for str {
        rule digits(least: usize, most: usize) -> u32
            = digits:$(['0'..='9']*<{least},{most}>) {? digits.parse().or(Err("digits")) }
        rule two() -> u32 = digits(2, 2)
        rule year() -> i32 = year:digits(4, 4) { year as i32 }

        rule calendar() -> Option<NaiveDate>
            = year:year() "-" month:digits(1, 2) "-" day:digits(1, 2) { NaiveDate::from_ymd_opt(year, month, day) }
        rule other_date() -> Option<NaiveDate>
            = year:year() "-"? "W" week:two() day:("-"? day:digits(1, 1) { day })? {
                let weekday = Weekday::try_from((day.unwrap_or(1) as u8).wrapping_sub(1));
                weekday.ok().and_then(|weekday| NaiveDate::from_isoywd_opt(year, week, weekday))
            }
            / year:year() month:two() day:two() { NaiveDate::from_ymd_opt(year, month, day) }
            / year:year() "-"? day:digits(3, 3) { NaiveDate::from_yo_opt(year, day) }
            / year:year() month:("-"? month:two() { month })? { NaiveDate::from_ymd_opt(year, month.unwrap_or(1), 1) }

        rule next_part() -> u32 = ":"? part:two() { part } / { 0 }
        rule nanoseconds() -> u32
            = ['.' | ','] digits:$(['0'..='9']*<1,9>) {? format!("{digits:0<9}").parse().or(Err("digits")) }
            / { 0 }
        rule clock() -> Option<NaiveTime> = hour:two() minute:next_part() second:next_part() nano:nanoseconds() {
            NaiveTime::from_hms_nano_opt(hour, minute, second, nano)
        }
        rule offset() -> i64
            = " "? sign:("+" { 1 } / "-" { -1 }) hours:two() minutes:next_part() {?
                (hours <= 18 && minutes < 60).then_some(sign * i64::from(hours * 60 + minutes)).ok_or("a zone")
            }
            / (" "? ("Z" / "z" / "UTC"))? { 0 }

        pub rule time() -> Option<Written>
            = date:calendar() ['T' | 't' | ' '] clock:clock() offset:offset() {
                date.zip(clock).map(|(date, clock)| Written { local: date.and_time(clock), offset })
            }
            / date:(calendar() / other_date()) { date.map(|date| Written { local: date.into(), offset: 0 }) }
    }
}

impl Written {
    pub fn parse(text: &str) -> Result<Self> {
        iso::time(text).ok().flatten().ok_or_else(|| {
            Error::Mistake(format!(
                "`{text}` is no date or time of a supported form, such as 2024-03-01 or 2024-03-01T09:30:00+02:00"
            ))
        })
    }

    fn instant(&self) -> NaiveDateTime {
        self.local - TimeDelta::minutes(self.offset)
    }

    /// As a constant without a zone.
    pub fn local(&self) -> ScalarValue {
        timestamp(self.local, None)
    }

    /// As a constant in its own zone.
    pub fn zoned(&self) -> ScalarValue {
        let (sign, minutes) = (if self.offset < 0 { '-' } else { '+' }, self.offset.abs());
        let zone = match minutes {
            0 => UTC.to_owned(),
            _ => format!("{sign}{:02}:{:02}", minutes / 60, minutes % 60),
        };
        timestamp(self.instant(), Some(zone.into()))
    }

    /// As a constant that has a zone only if it is not that of UTC.
    pub fn as_written(&self) -> ScalarValue {
        if self.offset == 0 { self.local() } else { self.zoned() }
    }
}

/// Nanoseconds reach only from 1677 to 2262, so they are used only where they are needed.
fn timestamp(time: NaiveDateTime, zone: Option<Arc<str>>) -> ScalarValue {
    match time.and_utc().timestamp_nanos_opt() {
        Some(nanos) if nanos % 1000 != 0 => ScalarValue::TimestampNanosecond(Some(nanos), zone),
        _ => ScalarValue::TimestampMicrosecond(Some(time.and_utc().timestamp_micros()), zone),
    }
}

pub(super) fn read(texts: &ArrayRef, reading: Reading) -> datafusion::error::Result<ArrayRef> {
    let micros = |text: &str| {
        let written = Written::parse(text)?;
        let time = match reading {
            Reading::Local => written.local,
            Reading::Utc if written.offset != 0 => {
                return Err(Error::Mistake(format!(
                    "keeping the zone of a time that is read from text, as of `{text}`, is not supported; compare \
                     it, sort by it or take its parts directly, or use `localdatetime`"
                )));
            }
            Reading::Instant | Reading::Utc => written.instant(),
        };
        Ok(time.and_utc().timestamp_micros())
    };
    let times = as_string_view_array(texts)?.iter().map(|text| text.map(micros).transpose());
    let times = times.collect::<Result<TimestampMicrosecondArray>>()?;
    Ok(Arc::new(times.with_timezone_opt((reading != Reading::Local).then_some(UTC))))
}

pub(super) fn date(
    years: &ArrayRef,
    months: &ArrayRef,
    days: &ArrayRef,
) -> datafusion::error::Result<ArrayRef> {
    let date = |row: (Option<i64>, Option<i64>, Option<i64>)| {
        let (Some(year), Some(month), Some(day)) = row else { return Ok(None) };
        let date =
            || NaiveDate::from_ymd_opt(year.try_into().ok()?, month.try_into().ok()?, day.try_into().ok()?);
        let missing = || Error::Mistake(format!("there is no day {day} in month {month} of the year {year}"));
        date().map(|date| Some(date.to_epoch_days())).ok_or_else(missing)
    };
    let rows = izip!(as_int64_array(years)?, as_int64_array(months)?, as_int64_array(days)?);
    Ok(Arc::new(rows.map(date).collect::<Result<Date32Array>>()?))
}

/// What a clock shows at each of these timestamps, in UTC if they have a zone.
pub(super) fn clocks(times: &ArrayRef) -> Result<Vec<Option<NaiveDateTime>>> {
    let clock = |ticks| {
        let time = match unit_of(times.data_type()) {
            TimeUnit::Second => DateTime::from_timestamp(ticks, 0),
            TimeUnit::Millisecond => DateTime::from_timestamp_millis(ticks),
            TimeUnit::Microsecond => DateTime::from_timestamp_micros(ticks),
            TimeUnit::Nanosecond => Some(DateTime::from_timestamp_nanos(ticks)),
        };
        let past = || Error::Mistake("a time more than 260,000 years away is not supported".to_owned());
        time.map(|time| time.naive_utc()).ok_or_else(past)
    };
    let ticks = arrow::compute::cast(times, &DataType::Int64)?;
    as_int64_array(&ticks)?.iter().map(|ticks| ticks.map(clock).transpose()).collect()
}

/// `None` if there are no rows to name it.
pub(super) fn part_named<T: Copy>(parts: &[(&str, T)], name: &ArrayRef) -> Result<Option<T>> {
    let Some(name) = constant_text(name)? else { return Ok(None) };
    let part = parts.iter().find(|(known, _)| *known == name);
    part.map(|(_, part)| Some(*part)).ok_or_else(|| Error::internal(format!("there is no part `{name}`")))
}

pub(super) fn part(times: &ArrayRef, name: &ArrayRef) -> datafusion::error::Result<ArrayRef> {
    let part = part_named(&PARTS, name)?;
    Ok(Arc::new(clocks(times)?.into_iter().map(|time| Some(part?(time?))).collect::<Int64Array>()))
}
