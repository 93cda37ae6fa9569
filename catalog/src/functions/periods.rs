//! The periods of the calendar that a time's levels stand for, and the way back from a level to a time.
//!
//! The level `month` of 14 March 2024 is `2024-03`. In Zurich that period starts at 23:00 UTC on 29 February, which is
//! what `graphcube_period_start('2024-03', 'month', 'Europe/Zurich', …)` gives.

use arrow::array::timezone::Tz;
use arrow::array::{AsArray, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, TimeUnit};
use chrono::{
    DateTime, Datelike, Days, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, TimeZone, Timelike, Weekday,
};
use datafusion::common::{internal_datafusion_err, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility};

const DAY: i64 = 86_400;

/// A time that lies further from 1970, as `infinity` does, has the levels of this second. The calendar ends soon after.
pub const FARTHEST_SECOND: i64 = 8_000_000_000_000;

/// From those with the fewest values to those with the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Period {
    Year,
    Quarter,
    Month,
    Weekday,
    HourOfDay,
    Week,
    Day,
    Hour,
}

impl Period {
    pub const ALL: [Self; 8] = {
        use Period::*;
        [Year, Quarter, Month, Weekday, HourOfDay, Week, Day, Hour]
    };

    /// That of its level.
    pub fn name(self) -> &'static str {
        match self {
            Self::Year => "year",
            Self::Quarter => "quarter",
            Self::Month => "month",
            Self::Weekday => "weekday",
            Self::HourOfDay => "hour_of_day",
            Self::Week => "week",
            Self::Day => "day",
            Self::Hour => "hour",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|period| period.name().eq_ignore_ascii_case(name))
    }

    /// Whether times that agree on this agree on the `other` too.
    pub fn determines(self, other: Self) -> bool {
        match self {
            Self::Hour => true,
            Self::Day => !matches!(other, Self::Hour | Self::HourOfDay),
            Self::Year | Self::Quarter | Self::Month => other <= self,
            Self::Weekday | Self::HourOfDay | Self::Week => other == self,
        }
    }

    /// The coarsest that determines both. That of a week and a month is the day.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        let determines_both = |period: &Self| period.determines(self) && period.determines(other);
        Self::ALL.into_iter().find(determines_both).unwrap_or(Self::Hour)
    }

    /// The seconds of the longest one. `None` for those that go round.
    pub fn seconds(self) -> Option<i64> {
        match self {
            Self::Year => Some(366 * DAY),
            Self::Quarter => Some(92 * DAY),
            Self::Month => Some(31 * DAY),
            Self::Week => Some(7 * DAY),
            Self::Day => Some(DAY),
            Self::Hour => Some(3600),
            Self::Weekday | Self::HourOfDay => None,
        }
    }

    /// The start of the one that has `time`.
    pub fn floor(self, time: NaiveDateTime) -> Option<NaiveDateTime> {
        let first_of = |month| NaiveDate::from_ymd_opt(time.year(), month, 1);
        let day = match self {
            Self::Year => first_of(1),
            Self::Quarter => first_of(time.month0() / 3 * 3 + 1),
            Self::Month => first_of(time.month()),
            Self::Week => {
                time.date().checked_sub_days(Days::new(time.weekday().num_days_from_monday().into()))
            }
            Self::Day => Some(time.date()),
            Self::Hour => return time.date().and_hms_opt(time.hour(), 0, 0),
            Self::Weekday | Self::HourOfDay => None,
        };
        Some(day?.and_time(NaiveTime::MIN))
    }

    /// The start of the one after that.
    pub fn next(self, time: NaiveDateTime) -> Option<NaiveDateTime> {
        self.floor(self.floor(time)?.checked_add_signed(TimeDelta::seconds(self.seconds()?))?)
    }

    /// The start of the one whose level is this number. For those that go round it is just some time that has it.
    fn numbered(self, number: i64) -> Option<NaiveDateTime> {
        let number = i32::try_from(number).ok()?;
        // No zone changed its clocks in the week from this Monday.
        let monday = NaiveDate::from_ymd_opt(2007, 1, 15)?;
        match self {
            Self::Year => NaiveDate::from_ymd_opt(number, 1, 1)?.and_hms_opt(0, 0, 0),
            Self::Day => NaiveDate::from_epoch_days(number)?.and_hms_opt(0, 0, 0),
            Self::Weekday => monday.with_day(u32::try_from(number).ok()? + 14)?.and_hms_opt(12, 0, 0),
            Self::HourOfDay => monday.and_hms_opt(u32::try_from(number).ok()?, 0, 0),
            Self::Quarter | Self::Month | Self::Week | Self::Hour => None,
        }
    }

    /// The same for a level that is a text.
    fn spelled(self, text: &str) -> Option<NaiveDateTime> {
        fn split<'a>(text: &'a str, at: &str) -> Option<(&'a str, u32)> {
            text.rsplit_once(at).and_then(|(before, number)| Some((before, number.parse().ok()?)))
        }
        let date = |(year, month): (&str, u32), day| NaiveDate::from_ymd_opt(year.parse().ok()?, month, day);
        let (day, hour) = match self {
            Self::Quarter => {
                let (year, quarter) = split(text, "-Q")?;
                (date((year, quarter.checked_sub(1)?.checked_mul(3)? + 1), 1), 0)
            }
            Self::Month => (date(split(text, "-")?, 1), 0),
            Self::Week => {
                let (year, week) = split(text, "-W")?;
                (NaiveDate::from_isoywd_opt(year.parse().ok()?, week, Weekday::Mon), 0)
            }
            Self::Hour => {
                let (day, hour) = split(text.strip_suffix(":00")?, " ")?;
                let (month, day) = split(day, "-")?;
                (date(split(month, "-")?, day), hour)
            }
            Self::Year | Self::Day | Self::Weekday | Self::HourOfDay => return None,
        };
        day?.and_hms_opt(hour, 0, 0)
    }
}

/// What the clocks of a `zone` show so many seconds after 1970.
pub fn wall_clock(zone: &Tz, second: i64) -> Option<NaiveDateTime> {
    let time = DateTime::from_timestamp(second, 0).filter(|_| second.abs() < FARTHEST_SECOND + 1000 * DAY)?;
    Some(time.with_timezone(zone).naive_local())
}

/// The first second at which they show `time`, or a later one if they skip it.
pub fn first_second(zone: &Tz, time: NaiveDateTime) -> Option<i64> {
    if let Some(found) = zone.from_local_datetime(&time).earliest() {
        return Some(found.timestamp());
    }
    let [mut before, mut after] = [-DAY, DAY].map(|distance| time.and_utc().timestamp() + distance);
    while after - before > 1 {
        let middle = before.midpoint(after);
        *if wall_clock(zone, middle)? < time { &mut before } else { &mut after } = middle;
    }
    Some(after)
}

/// Takes a level's values, its name, its zone, and a NULL of the type that is wanted.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct PeriodStart(Signature);

impl Default for PeriodStart {
    fn default() -> Self {
        Self(Signature::any(4, Volatility::Immutable))
    }
}

/// A second in the ticks of a type. A period that starts before the type does is known by the type's first tick.
fn ticks(second: i64, kind: &DataType) -> i64 {
    let is_infinite = second.abs() > FARTHEST_SECOND - 1000 * DAY;
    match kind {
        DataType::Timestamp(..) if is_infinite => second.signum() * i64::MAX,
        DataType::Timestamp(TimeUnit::Second, _) => second,
        DataType::Timestamp(TimeUnit::Millisecond, _) => second.saturating_mul(1_000),
        DataType::Timestamp(TimeUnit::Microsecond, _) => second.saturating_mul(1_000_000),
        DataType::Timestamp(TimeUnit::Nanosecond, _) => second.saturating_mul(1_000_000_000),
        _ if is_infinite => second.signum() * i64::from(i32::MAX),
        _ => second.div_euclid(DAY),
    }
}

/// Reads a value that is the one before it only once, since cells are sorted.
fn each<T: PartialEq + Copy>(
    values: impl Iterator<Item = Option<T>>,
    read: impl Fn(T) -> Option<i64>,
) -> Option<Int64Array> {
    let mut last = (None, None);
    let ticks = values.map(|value| {
        if value != last.0 {
            last = (value, value.and_then(&read));
        }
        (last.0.is_some() == last.1.is_some()).then_some(last.1)
    });
    ticks.collect()
}

impl ScalarUDFImpl for PeriodStart {
    fn name(&self) -> &str {
        "graphcube_period_start"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[3].clone())
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (Some(period), Some(zone)) =
            (super::text(&args.args[1]).and_then(Period::named), super::text(&args.args[2]))
        else {
            return internal_err!("{} takes the names of a level and a zone", self.name());
        };
        let (zone, wanted): (Tz, _) = (zone.parse()?, args.return_type());
        let start = |time: Option<NaiveDateTime>| Some(ticks(first_second(&zone, time?)?, wanted));
        let levels = args.args[0].to_array(args.number_rows)?;
        let starts = match levels.as_string_view_opt() {
            Some(texts) => each(texts.iter(), |text| start(period.spelled(text))),
            None => {
                let numbers = cast(&levels, &DataType::Int64)?;
                each(numbers.as_primitive::<Int64Type>().iter(), |number| start(period.numbered(number)))
            }
        };
        let starts = starts.ok_or_else(|| internal_datafusion_err!("a value is no {}", period.name()))?;
        Ok(ColumnarValue::Array(cast(&starts, wanted)?))
    }
}
