//! The dates and times of XML Schema, with or without a zone.
//!
//! `2024-03-05T23:00:00-04:00` is the same instant as `2024-03-06T03:00:00Z`, but its day is the 5th. A time with no
//! zone counts as UTC. A date with none may begin anywhere on earth, so it is neither equal to `2024-03-05Z` nor
//! different from it, though it is clearly before `2024-03-07Z`.

use std::cmp::Ordering;

const SECOND: i64 = 1_000_000;
const MINUTE: i64 = 60 * SECOND;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;
/// No zone is further from UTC.
const FURTHEST_ZONE: i64 = 14 * HOUR;

/// The parts that a datatype spells.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Parts {
    Year,
    YearMonth,
    Date,
    DateTime,
    Time,
}

/// A part that is not spelled has its least value.
#[derive(Debug, Clone, Copy)]
pub struct Moment<'a> {
    pub parts: Parts,
    pub year: i64,
    pub month: i64,
    pub day: i64,
    /// Microseconds since midnight.
    clock: i64,
    /// As it is spelled, which may be empty.
    pub zone: &'a str,
    /// Minutes ahead of UTC.
    pub offset: Option<i64>,
}

/// Takes `before` and two digits off `text`.
fn field(text: &mut &str, before: &str, most: i64) -> Option<i64> {
    let (digits, rest) = text.strip_prefix(before)?.split_at_checked(2)?;
    *text = rest;
    digits.parse().ok().filter(|value| digits.bytes().all(|digit| digit.is_ascii_digit()) && *value <= most)
}

fn digits<'a>(text: &mut &'a str) -> &'a str {
    let taken;
    (taken, *text) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    taken
}

fn year(text: &mut &str) -> Option<i64> {
    let sign = if text.starts_with('-') { -1 } else { 1 };
    *text = text.strip_prefix('-').unwrap_or(text);
    Some(sign * Some(digits(text)).filter(|year| (4..=5).contains(&year.len()))?.parse::<i64>().ok()?)
}

fn clock(text: &mut &str, before: &str) -> Option<i64> {
    let mut clock = field(text, before, 24)? * HOUR + field(text, ":", 59)? * MINUTE;
    if text.starts_with(':') {
        clock += field(text, ":", 59)? * SECOND;
    }
    if let Some(fraction) = text.strip_prefix('.') {
        *text = fraction;
        clock += format!("{:0<6.6}", digits(text)).parse::<i64>().ok()?;
    }
    (clock <= DAY).then_some(clock)
}

fn offset(mut zone: &str) -> Option<i64> {
    let (sign, before) = if zone.starts_with('-') { (-1, "-") } else { (1, "+") };
    let minutes = 60 * field(&mut zone, before, 14)? + field(&mut zone, ":", 59)?;
    zone.is_empty().then_some(sign * minutes)
}

fn days_of(year: i64, month: i64) -> i64 {
    let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    if month == 2 { 28 + i64::from(is_leap) } else { 30 + (month + month / 8) % 2 }
}

impl<'a> Moment<'a> {
    /// `None` unless `name` is a datatype of dates or times that allows `text`.
    pub fn parse(mut text: &'a str, name: &str) -> Option<Self> {
        use Parts::*;
        let parts = match name {
            "gYear" => Year,
            "gYearMonth" => YearMonth,
            "date" => Date,
            "dateTime" => DateTime,
            "time" => Time,
            _ => return None,
        };
        let rest = &mut text;
        let year = if parts == Time { 1970 } else { year(rest)? };
        let month = if matches!(parts, Year | Time) { 1 } else { field(rest, "-", 12)? };
        let day = if matches!(parts, Date | DateTime) { field(rest, "-", days_of(year, month))? } else { 1 };
        let clock = match parts {
            DateTime => clock(rest, "T")?,
            Time => clock(rest, "")? % DAY,
            Year | YearMonth | Date => 0,
        };
        let offset = match text {
            "" => None,
            "Z" => Some(0),
            zone => Some(offset(zone)?),
        };
        let moment = Self { parts, year, month, day, clock, zone: text, offset };
        (month > 0 && day > 0).then(|| if clock == DAY { moment.next_midnight() } else { moment })
    }

    /// What `24:00:00` means.
    fn next_midnight(self) -> Self {
        let (year, month, day) = match self {
            Self { year, month, day, .. } if day < days_of(year, month) => (year, month, day + 1),
            Self { year, month: 12, .. } => (year + 1, 1, 1),
            Self { year, month, .. } => (year, month + 1, 1),
        };
        Self { year, month, day, clock: 0, ..self }
    }

    pub fn hours(self) -> i64 {
        self.clock / HOUR
    }

    pub fn minutes(self) -> i64 {
        self.clock % HOUR / MINUTE
    }

    pub fn seconds(self) -> f64 {
        (self.clock % MINUTE) as f64 / SECOND as f64
    }

    /// Its day in its own zone, counted from 1970-01-01.
    pub fn days(self) -> i64 {
        let leap_days = |year: i64| year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
        let years = 365 * (self.year - 1970) + leap_days(self.year - 1) - leap_days(1969);
        years + (1..self.month).map(|month| days_of(self.year, month)).sum::<i64>() + self.day - 1
    }

    /// Its start in microseconds since 1970 in UTC.
    pub fn instant(self) -> i64 {
        self.days() * DAY + self.clock - self.offset.map_or(0, |minutes| minutes * MINUTE)
    }

    /// `None` for different datatypes, and where a missing zone would decide.
    pub fn compare(self, other: Self) -> Option<Ordering> {
        let (a, b) = (self.instant(), other.instant());
        let lacks_zone = self.offset.is_some() != other.offset.is_some();
        let is_open = lacks_zone && self.parts != Parts::DateTime && (a - b).abs() <= FURTHEST_ZONE;
        (self.parts == other.parts && !is_open).then(|| a.cmp(&b))
    }
}
