//! A stored level of a time, and what it can tell.
//!
//! Days in Zurich tell the month in Zurich, and which side of a midnight there a time is on. They tell neither of UTC.
//! Hours in UTC tell all that of any zone, over a span in which its clocks are whole hours away.

use arrow::array::timezone::Tz;
use arrow::datatypes::DataType;
use chrono::{DateTime, LocalResult, NaiveDateTime, TimeDelta, TimeZone};
use datafusion::common::{Column, ScalarValue};
use datafusion::logical_expr::{Expr, ExprSchemable, cast, lit};
use graphcube_catalog::functions::PERIOD_START;
use graphcube_catalog::functions::periods::{Period, first_second, wall_clock};
use graphcube_catalog::rewrite::replace_columns;

use super::clock::{HOUR, Reader, SECOND, Zone, offset};
use super::need::{Cut, Need};
use crate::route::derived::Derived;

/// The rules of zones are known up to the year 2100, and stay as they are after that.
const LAST_CHANGE: i64 = 4_102_444_800;

pub(in crate::route) struct Level {
    /// The column of times that it is a level of, and the type of that.
    pub(super) of: Column,
    pub(super) kind: DataType,
    pub period: Period,
    pub(super) zone: Zone,
    pub(super) dimension: usize,
    value: Expr,
    /// Its value is the first day of a period, and not what `time_level` calls that.
    is_date: bool,
}

impl Level {
    /// If a derived dimension is a `time_level`, a cast to a date, or a `date_trunc` to days or more.
    pub fn of(reader: &Reader, derived: &Derived) -> Option<Self> {
        let (dimension, column) = (derived.dimension?, derived.column.clone());
        let (inner, is_cast) = match &derived.value {
            Expr::Cast(day) if *day.field.data_type() == DataType::Date32 => (&*day.expr, true),
            other => (other, false),
        };
        let (periods, time, value, is_date) = match inner {
            Expr::ScalarFunction(call) if call.name() == "time_level" && !is_cast => {
                (inner, call.args.first().filter(|time| time.try_as_col().is_some())?, column, false)
            }
            Expr::ScalarFunction(call) if call.name() == "date_trunc" => (
                inner,
                call.args.get(1)?,
                if is_cast { column } else { cast(column, DataType::Date32) },
                true,
            ),
            _ => (is_cast.then_some(&derived.value)?, inner, column, true),
        };
        reader.clock(time).filter(|clock| clock.shift.is_none())?;
        let (of, Need::Period(period, zone)) = reader.need(periods)? else { return None };
        let kind = Expr::Column(of.clone()).get_type(reader.block).ok()?;
        (!is_date || period != Period::Hour).then_some(())?;
        Some(Self { of, kind, period, zone, dimension, value, is_date: is_date || period == Period::Day })
    }

    /// A time of the same period, for each of its values.
    fn start(&self) -> Option<Expr> {
        let period = if self.is_date { Period::Day } else { self.period };
        let typed = lit(ScalarValue::try_from(&self.kind).ok()?);
        Some(PERIOD_START.call(vec![self.value.clone(), lit(period.name()), lit(&*self.zone.0), typed]))
    }

    /// The second at which the period starts that does so at this time on the `wall`. `None` if the clocks go back
    /// across that time, since no one second then parts the period from the one before.
    pub(super) fn first_second(&self, wall: NaiveDateTime) -> Option<i64> {
        let rules = self.zone.rules()?;
        let repeats = |wall| matches!(rules.from_local_datetime(&wall), LocalResult::Ambiguous(..));
        first_second(&rules, wall).filter(|_| !repeats(wall) || !repeats(wall - TimeDelta::seconds(1)))
    }

    /// The start, on its wall clocks, of the period that begins at `cut`.
    pub(super) fn bound(&self, cut: &Cut) -> Option<NaiveDateTime> {
        let second = i64::try_from(cut.at / SECOND).ok().filter(|_| cut.at % SECOND == 0)?;
        if cut.zone == self.zone {
            let wall = DateTime::from_timestamp(second, 0)?.naive_utc();
            return self.period.floor(wall).filter(|start| *start == wall);
        }
        let start = self.period.floor(wall_clock(&self.zone.rules()?, second)?)?;
        (cut.zone.is_utc() && self.first_second(start)? == second).then_some(start)
    }

    fn tells(&self, reader: &Reader, need: &Need) -> bool {
        let tells_hours = |zone: &Zone| {
            self.period == Period::Hour
                && self.zone.is_utc()
                && keeps_hours(zone, reader.span(&self.of)).is_some()
        };
        match need {
            Need::Presence => self.period.seconds().is_some(),
            Need::Period(period, zone) => {
                (*zone == self.zone && self.period.determines(*period)) || tells_hours(zone)
            }
            Need::ExactHour(zone) => tells_hours(zone),
            Need::Cut(cut) => self.bound(cut).is_some() || (cut.at % HOUR == 0 && tells_hours(&cut.zone)),
        }
    }
}

/// `Some` if each hour of UTC in the `span` is one hour of the zone.
fn keeps_hours(zone: &Zone, [first, last]: [Option<i128>; 2]) -> Option<()> {
    let rules: Tz = zone.rules()?;
    let offset = |second| offset(&rules, second).filter(|seconds| seconds % 3600 == 0);
    if !zone.0.contains(char::is_alphabetic) {
        return offset(0).map(drop);
    }
    // Long ago each town kept its own time, so a span that has no start never passes.
    let first = i64::try_from(first?).ok()?.clamp(-LAST_CHANGE, LAST_CHANGE).div_euclid(3600) * 3600;
    let last = last.map_or(LAST_CHANGE, |last| last.clamp(first.into(), LAST_CHANGE.into()) as i64);
    for day in (first..=last).step_by(86_400) {
        if offset(day)? != offset(day + 86_400)? {
            for hour in (day..day + 86_400).step_by(3600) {
                (offset(hour)? == offset(hour + 3599)?).then_some(())?;
            }
        }
    }
    Some(())
}

/// `expr` in terms of one of the `levels`: the first that will do, and is not before `coarsest` if it can be helped.
pub(in crate::route) fn from_levels(
    reader: &Reader,
    levels: &[Level],
    expr: &Expr,
    coarsest: Period,
) -> Option<Expr> {
    levels.first()?;
    let (column, need) = reader.need(expr)?;
    let (coarser, finer) = levels.split_at(levels.partition_point(|level| level.period < coarsest));
    let level = finer.iter().chain(coarser).find(|level| level.of == column && level.tells(reader, &need))?;
    // A scan skips row groups by a plain comparison.
    if let (Need::Cut(cut), true) = (&need, level.is_date) {
        let day = lit(ScalarValue::Date32(Some(level.bound(cut)?.date().to_epoch_days())));
        return Some(if cut.is_start { level.value.clone().gt_eq(day) } else { level.value.clone().lt(day) });
    }
    let start = level.start()?;
    replace_columns(expr.clone(), |_| Ok(start.clone())).ok()
}
