//! Durations, which have months, days and nanoseconds, since none of these is a fixed number of the next.
//!
//! A fraction is passed down at the average rate: `P1.5D` is a day and 12 hours, and half a month is 15.2 days.
//! Nothing is ever passed up, so 36 hours stay `PT36H`.

use std::sync::Arc;

use arrow::array::{ArrayRef, Decimal128Array, Int64Array, IntervalMonthDayNanoArray, StringViewArray};
use arrow::datatypes::IntervalMonthDayNano as Duration;
use chrono::{Datelike, Months, NaiveDateTime, TimeDelta};
use datafusion::common::cast::{as_float64_array, as_interval_mdn_array, as_string_view_array};
use datafusion::error::Result;
use graphcube_error::Error;
use itertools::izip;

use super::times::{clocks, part_named};

const SECOND: i64 = 1_000_000_000;
const DAY: i64 = 86_400 * SECOND;
const MONTH: i64 = 2_629_746 * SECOND;

/// What `duration({…})` takes: the position among months, days, seconds and nanoseconds, and how many of those.
pub const UNITS: [(&str, usize, f64); 11] = [
    ("years", 0, 12.0),
    ("quarters", 0, 3.0),
    ("months", 0, 1.0),
    ("weeks", 1, 7.0),
    ("days", 1, 1.0),
    ("hours", 2, 3600.0),
    ("minutes", 2, 60.0),
    ("seconds", 2, 1.0),
    ("milliseconds", 3, 1e6),
    ("microseconds", 3, 1e3),
    ("nanoseconds", 3, 1.0),
];

type Part = (&'static str, fn(Duration) -> i64);

pub const PARTS: [Part; 20] = [
    ("years", |d| i64::from(d.months / 12)),
    ("quarters", |d| i64::from(d.months / 3)),
    ("months", |d| i64::from(d.months)),
    ("weeks", |d| i64::from(d.days / 7)),
    ("days", |d| i64::from(d.days)),
    ("hours", |d| seconds(d) / 3600),
    ("minutes", |d| seconds(d) / 60),
    ("seconds", seconds),
    ("milliseconds", |d| d.nanoseconds.div_euclid(1_000_000)),
    ("microseconds", |d| d.nanoseconds.div_euclid(1000)),
    ("nanoseconds", |d| d.nanoseconds),
    ("quartersOfYear", |d| i64::from(d.months % 12 / 3)),
    ("monthsOfQuarter", |d| i64::from(d.months % 3)),
    ("monthsOfYear", |d| i64::from(d.months % 12)),
    ("daysOfWeek", |d| i64::from(d.days % 7)),
    ("minutesOfHour", |d| seconds(d) / 60 % 60),
    ("secondsOfMinute", |d| seconds(d) % 60),
    ("millisecondsOfSecond", |d| d.nanoseconds.rem_euclid(SECOND) / 1_000_000),
    ("microsecondsOfSecond", |d| d.nanoseconds.rem_euclid(SECOND) / 1000),
    ("nanosecondsOfSecond", |d| d.nanoseconds.rem_euclid(SECOND)),
];

/// The units in which the time between two is told.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Span {
    All,
    Months,
    Days,
    Seconds,
}

impl Span {
    pub const ALL: [Self; 4] = [Self::All, Self::Months, Self::Days, Self::Seconds];
}

fn seconds(duration: Duration) -> i64 {
    duration.nanoseconds.div_euclid(SECOND)
}

/// The durations of some rows. The outer `None` is a null, and the inner one is too long.
fn column(rows: impl Iterator<Item = Option<Option<Duration>>>) -> Result<ArrayRef> {
    let too_long = || {
        let limit =
            "a duration with more than 292 years in its hours, or 2 billion days or months, is not supported";
        Error::Mistake(limit.to_owned())
    };
    let rows = rows.map(|row| row.map(|duration| duration.ok_or_else(too_long)).transpose());
    Ok(Arc::new(rows.collect::<Result<IntervalMonthDayNanoArray, Error>>()?))
}

fn whole([months, days, seconds, nanos]: [f64; 4]) -> Option<Duration> {
    let days = days + months.fract() * (MONTH as f64 / DAY as f64);
    let fractions = (days.fract() * DAY as f64).round() + (seconds.fract() * SECOND as f64).round();
    let integer = |x: f64| (x.abs() < 1e19).then_some(x as i128);
    let nanos = integer(seconds)? * i128::from(SECOND) + integer(fractions)? + integer(nanos)?;
    Some(Duration::new(
        integer(months)?.try_into().ok()?,
        integer(days)?.try_into().ok()?,
        nanos.try_into().ok()?,
    ))
}

pub(super) fn of_amounts(amounts: [&ArrayRef; 4]) -> Result<ArrayRef> {
    let [months, days, seconds, nanos] = amounts.map(|amounts| as_float64_array(amounts));
    column(izip!(months?, days?, seconds?, nanos?).map(|(a, b, c, d)| Some(whole([a?, b?, c?, d?]))))
}

pub(super) fn scale(durations: &ArrayRef, by: &ArrayRef, operation: fn(f64, f64) -> f64) -> Result<ArrayRef> {
    let row = |(duration, by): (Option<Duration>, Option<f64>)| {
        let (Duration { months, days, nanoseconds }, by) = (duration?, by?);
        let amounts = [i64::from(months), i64::from(days), nanoseconds / SECOND, nanoseconds % SECOND];
        Some(whole(amounts.map(|amount| operation(amount as f64, by))))
    };
    column(as_interval_mdn_array(durations)?.iter().zip(as_float64_array(by)?).map(row))
}

peg::parser! {
    grammar iso() for str {
        rule amount(unit: char) -> f64
            = number:$(['+' | '-']? ['0'..='9']+ (['.' | ','] ['0'..='9']+)?) [c if c.eq_ignore_ascii_case(&unit)] {?
                number.replace(',', ".").parse().or(Err("a number"))
            }
            / { 0.0 }
        rule clock() -> f64
            = ['T' | 't'] &[_] hours:amount('H') minutes:amount('M') { 3600.0 * hours + 60.0 * minutes }
        // A float has too few digits for many seconds and their nanoseconds.
        rule seconds() -> [f64; 2]
            = sign:$(['+' | '-']?) whole:$(['0'..='9']+) part:(['.' | ','] part:$(['0'..='9']*<1,9>) { part })? ['S' | 's'] {?
                let [whole, nanos] = [format!("{sign}{whole}"), format!("{sign}{:0<9}", part.unwrap_or(""))].map(|text| text.parse().ok());
                whole.zip(nanos).map(<[f64; 2]>::from).ok_or("a number")
            }
        pub rule duration() -> [f64; 4]
            = sign:("-" { -1.0 } / "+"? { 1.0 }) ['P' | 'p'] &[_]
              years:amount('Y') months:amount('M') weeks:amount('W') days:amount('D')
              time:(clock:clock() seconds:seconds()? { (clock, seconds.unwrap_or_default()) })? {
                let (clock, [seconds, nanos]) = time.unwrap_or_default();
                [12.0 * years + months, 7.0 * weeks + days, clock + seconds, nanos].map(|amount| sign * amount)
            }
    }
}

pub(super) fn read(texts: &ArrayRef) -> Result<ArrayRef> {
    let parse = |text: &str| {
        let misfit = |_| format!("`{text}` is no duration of a supported form, such as P1Y2M3DT4H5M6.5S");
        iso::duration(text).map_err(misfit).map_err(Error::Mistake)
    };
    let amounts = as_string_view_array(texts)?.iter().map(|text| text.map(parse).transpose());
    column(amounts.collect::<Result<Vec<_>, Error>>()?.into_iter().map(|amounts| amounts.map(whole)))
}

pub(super) fn write(durations: &ArrayRef) -> Result<ArrayRef> {
    let amount =
        |amount: i64, unit: char| if amount == 0 { String::new() } else { format!("{amount}{unit}") };
    let written = |Duration { months, days, nanoseconds }: Duration| {
        let (months, minutes, rest) =
            (i64::from(months), nanoseconds / (60 * SECOND), nanoseconds % (60 * SECOND));
        let date = [amount(months / 12, 'Y'), amount(months % 12, 'M'), amount(days.into(), 'D')].concat();
        let seconds = if rest == 0 { String::new() } else { format!("{}S", rest as f64 / SECOND as f64) };
        match [amount(minutes / 60, 'H'), amount(minutes % 60, 'M'), seconds].concat() {
            time if !time.is_empty() => format!("P{date}T{time}"),
            _ if !date.is_empty() => format!("P{date}"),
            _ => "PT0S".to_owned(),
        }
    };
    let texts = as_interval_mdn_array(durations)?.iter().map(|duration| duration.map(written));
    Ok(Arc::new(texts.collect::<StringViewArray>()))
}

pub(super) fn part(durations: &ArrayRef, name: &ArrayRef) -> Result<ArrayRef> {
    let part = part_named(&PARTS, name)?;
    let parts = as_interval_mdn_array(durations)?.iter().map(|duration| Some(part?(duration?)));
    Ok(Arc::new(parts.collect::<Int64Array>()))
}

pub(super) fn length(durations: &ArrayRef) -> Result<ArrayRef> {
    let length = |Duration { months, days, nanoseconds }: Duration| {
        i128::from(months) * i128::from(MONTH) + i128::from(days) * i128::from(DAY) + i128::from(nanoseconds)
    };
    let lengths: Decimal128Array = as_interval_mdn_array(durations)?.unary(length);
    Ok(Arc::new(lengths.with_precision_and_scale(38, 0)?))
}

fn time_between(span: Span, from: NaiveDateTime, to: NaiveDateTime) -> Option<Duration> {
    let place = |time: NaiveDateTime| (time.day(), time.time());
    let months = match 12 * (to.year() - from.year()) + to.month() as i32 - from.month() as i32 {
        months @ 1.. if place(to) < place(from) => months - 1,
        months @ ..=-1 if place(to) > place(from) => months + 1,
        months => months,
    };
    let later = match (span, Months::new(months.unsigned_abs())) {
        (Span::Days | Span::Seconds, _) => from,
        (Span::All | Span::Months, step) if months < 0 => from.checked_sub_months(step)?,
        (Span::All | Span::Months, step) => from.checked_add_months(step)?,
    };
    let (rest, days) = (to - later, (to - later).num_days());
    Some(match span {
        Span::All => Duration::new(months, days as i32, (rest - TimeDelta::days(days)).num_nanoseconds()?),
        Span::Months => Duration::new(months, 0, 0),
        Span::Days => Duration::new(0, days as i32, 0),
        Span::Seconds => Duration::new(0, 0, rest.num_nanoseconds()?),
    })
}

pub(super) fn between(span: Span, from: &ArrayRef, to: &ArrayRef) -> Result<ArrayRef> {
    column(clocks(from)?.into_iter().zip(clocks(to)?).map(|(from, to)| Some(time_between(span, from?, to?))))
}
