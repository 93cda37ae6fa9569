//! Follows a column of times through the expressions that only show it on another clock.
//!
//! `CAST(placed AT TIME ZONE 'Asia/Tokyo' AS date) + INTERVAL '1 day'` is `placed` on the wall clocks of Tokyo, in steps
//! of a day, and shifted by days. Any other expression is no [`Clock`], and nothing is concluded from it.

use std::sync::Arc;

use arrow::array::timezone::Tz;
use arrow::datatypes::{DataType, IntervalMonthDayNano, TimeUnit};
use datafusion::common::{Column, ScalarValue};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator};
use graphcube_catalog::functions::periods::{Period, wall_clock};

use crate::route::block::{Block, constant};

/// Times are counted in nanoseconds here.
pub(super) const SECOND: i128 = 1_000_000_000;
pub(super) const HOUR: i128 = 3600 * SECOND;
pub(super) const DAY: i128 = 24 * HOUR;

/// Two names of one zone count as two zones, but for those of UTC.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Zone(pub Arc<str>);

impl Zone {
    pub fn utc() -> Self {
        Self("UTC".into())
    }

    pub fn named(name: &str) -> Self {
        let is_utc =
            ["UTC", "Etc/UTC", "GMT", "Etc/GMT", "+00:00"].iter().any(|utc| utc.eq_ignore_ascii_case(name));
        if is_utc { Self::utc() } else { Self(name.into()) }
    }

    pub fn is_utc(&self) -> bool {
        &*self.0 == "UTC"
    }

    pub fn rules(&self) -> Option<Tz> {
        self.0.parse().ok()
    }

    /// What its clocks show at an `instant`, unless they change so near to that as to show times out of order.
    pub fn steady_wall(&self, instant: i128) -> Option<i128> {
        let (rules, second) = (self.rules()?, i64::try_from(instant.div_euclid(SECOND)).ok()?);
        let after = |seconds| offset(&rules, second.checked_add(seconds)?);
        let near = (after(86_400)? - after(-86_400)?).abs() + 1;
        (after(-near)? == after(near)?).then_some(instant + i128::from(after(0)?) * SECOND)
    }
}

/// How many seconds a zone's clocks are ahead of UTC.
pub(super) fn offset(rules: &Tz, second: i64) -> Option<i64> {
    Some(wall_clock(rules, second)?.and_utc().timestamp() - second)
}

/// An expression that shows the time of one column.
#[derive(Debug, Clone)]
pub(super) struct Clock {
    pub column: Column,
    /// Its date and time of day are the column's in this zone. A column with no zone counts as UTC, as for its levels.
    pub wall: Zone,
    /// The zone of its type.
    pub typed: Option<Zone>,
    /// It is rounded down to a multiple of this.
    pub step: i128,
    /// It was moved by a whole number of these.
    pub shift: Option<Period>,
}

impl Clock {
    /// The zone whose wall clock its ticks count. Those of a type with a zone count from 1970 in UTC.
    pub fn ticks(&self) -> Zone {
        if self.is_local() { Zone::utc() } else { self.wall.clone() }
    }

    /// Whether its type has a zone other than UTC.
    pub fn is_local(&self) -> bool {
        self.typed.as_ref().is_some_and(|zone| !zone.is_utc())
    }

    /// Its ticks on the wall clocks of `zone`, with no zone in its type.
    pub fn shown_in(self, zone: Zone) -> Option<Self> {
        let is_instant = self.ticks().is_utc() && self.shift.is_none() && self.step < DAY;
        let wall = if zone.is_utc() { self.ticks() } else { is_instant.then_some(zone)? };
        Some(Self { wall, typed: None, ..self })
    }

    /// Its wall clock taken for a time in `zone`. Outside UTC some such times do not exist.
    fn placed_in(self, zone: Zone) -> Option<Self> {
        zone.is_utc().then_some(Self { typed: Some(zone), ..self })
    }
}

/// The step and the zone of a type of times.
pub(super) fn step_and_zone(kind: &DataType) -> Option<(i128, Option<Zone>)> {
    let DataType::Timestamp(unit, zone) = kind else {
        return (*kind == DataType::Date32).then_some((DAY, None));
    };
    let step = match unit {
        TimeUnit::Second => SECOND,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    };
    Some((step, zone.as_deref().map(Zone::named)))
}

/// Reads the expressions of one block.
pub(in crate::route) struct Reader<'a> {
    pub block: &'a Block,
    /// Knows when the query began.
    pub constants: &'a SimplifyContext,
}

impl Reader<'_> {
    pub fn constant(&self, expr: &Expr) -> Option<ScalarValue> {
        constant(expr, self.constants)
    }

    pub(super) fn text(&self, expr: &Expr) -> Option<String> {
        Some(self.constant(expr)?.try_as_str()??.to_owned())
    }

    /// The ticks of a constant time.
    pub(super) fn time(&self, expr: &Expr) -> Option<i128> {
        let value = self.constant(expr)?;
        let (step, _) = step_and_zone(&value.data_type())?;
        let ScalarValue::Int64(ticks) = value.cast_to(&DataType::Int64).ok()? else { return None };
        Some(i128::from(ticks?) * step)
    }

    pub(super) fn interval(&self, expr: &Expr) -> Option<IntervalMonthDayNano> {
        if let ScalarValue::IntervalMonthDayNano(parts) = self.constant(expr)? { parts } else { None }
    }

    /// For an instant that is made by taking a clock for a zone's: that clock, and the zone.
    pub(super) fn placed(&self, expr: &Expr) -> Option<(Clock, Zone)> {
        match expr {
            Expr::Cast(cast) => {
                let (step, Some(_)) = step_and_zone(cast.field.data_type())? else { return None };
                self.placed(&cast.expr).filter(|(clock, _)| step <= clock.step)
            }
            Expr::ScalarFunction(call) => {
                let ("timezone", [zone, time]) = (call.name(), &call.args[..]) else { return None };
                Some((
                    self.clock(time).filter(|clock| clock.typed.is_none())?,
                    Zone::named(&self.text(zone)?),
                ))
            }
            _ => None,
        }
    }

    pub(super) fn clock(&self, expr: &Expr) -> Option<Clock> {
        match expr {
            Expr::Column(column) => {
                let (step, typed) = step_and_zone(&expr.get_type(self.block).ok()?)?;
                let wall = typed.clone().unwrap_or_else(Zone::utc);
                Some(Clock { column: column.clone(), wall, typed, step, shift: None })
            }
            Expr::Cast(cast) => {
                let ((step, zone), clock) = (step_and_zone(cast.field.data_type())?, self.clock(&cast.expr)?);
                match (clock.typed.is_some(), zone) {
                    _ if step == DAY => Some(Clock { typed: None, step, ..clock }),
                    // Dropping digits rounds a time before 1970 up, perhaps into the next day.
                    _ if step > clock.step => None,
                    (true, Some(zone)) => Some(Clock { typed: Some(zone.clone()), ..clock.shown_in(zone)? }),
                    (true, None) => clock.shown_in(Zone::utc()),
                    (false, Some(zone)) => clock.placed_in(zone),
                    (false, None) => Some(clock),
                }
            }
            Expr::ScalarFunction(call) => {
                let ("timezone", [zone, time]) = (call.name(), &call.args[..]) else { return None };
                let (clock, zone) = (self.clock(time)?, Zone::named(&self.text(zone)?));
                match clock.typed {
                    Some(_) => clock.shown_in(zone),
                    None => clock.placed_in(zone),
                }
            }
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Plus | Operator::Minus, right }) => {
                let clock = self.clock(left).filter(|clock| !clock.is_local())?;
                let shift = match self.interval(right)? {
                    IntervalMonthDayNano { days: 0, nanoseconds: 0, .. } => Period::Month,
                    IntervalMonthDayNano { nanoseconds, .. } => whole(nanoseconds.into())?,
                };
                Some(Clock { shift: Some(clock.shift.map_or(shift, |earlier| earlier.and(shift))), ..clock })
            }
            _ => None,
        }
    }
}

/// The longest period of a fixed length of which `length` is a multiple.
pub(super) fn whole(length: i128) -> Option<Period> {
    if length % DAY == 0 { Some(Period::Day) } else { (length % HOUR == 0).then_some(Period::Hour) }
}
