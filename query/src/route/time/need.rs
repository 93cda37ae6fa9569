//! How much of a time an expression reads.
//!
//! `extract(quarter FROM started)` needs the quarter, and `to_char(started, 'Mon DD')` the day. `started < '2024-03-01'`
//! only needs to know on which side of that *cut* a time lies.

use datafusion::common::{Column, ScalarValue};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{Between, BinaryExpr, Expr, ExprSchemable, Operator};
use graphcube_catalog::functions::periods::Period;

use super::clock::{Clock, DAY, Reader, SECOND, Zone, whole};
use super::formats;

#[derive(Debug)]
pub(super) enum Need {
    /// Whether it is NULL.
    Presence,
    /// Its period on the wall clocks of a zone.
    Period(Period, Zone),
    /// Its hour there, and which of the two if the clocks repeat that.
    ExactHour(Zone),
    Cut(Cut),
}

/// The test that a time is `at` or later, or else that it is earlier.
#[derive(Debug)]
pub(super) struct Cut {
    /// On the wall clocks of the zone.
    pub at: i128,
    pub zone: Zone,
    /// It keeps the later times.
    pub is_start: bool,
}

/// `value op other`, where only the value uses columns.
pub(in crate::route) fn comparison(expr: &Expr) -> Option<(&Expr, Operator, &Expr)> {
    use Operator::{Gt, GtEq, Lt, LtEq};
    let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Lt | LtEq | Gt | GtEq), right }) = expr else {
        return None;
    };
    if left.any_column_refs() { Some((left, *op, right)) } else { Some((right, op.swap()?, left)) }
}

/// For values that are multiples of `step`, the first on the upper side of `op other`, and whether that side passes.
pub(in crate::route) fn threshold(op: Operator, other: i128, step: i128) -> Option<(i128, bool)> {
    let after = |value: i128| value.div_euclid(step) * step + step;
    match op {
        Operator::GtEq => Some((after(other - 1), true)),
        Operator::Gt => Some((after(other), true)),
        Operator::Lt => Some((after(other - 1), false)),
        Operator::LtEq => Some((after(other), false)),
        _ => None,
    }
}

/// The two comparisons of a range.
pub(in crate::route) fn halves(Between { expr, low, high, .. }: &Between) -> [Expr; 2] {
    [(**expr).clone().gt_eq((**low).clone()), (**expr).clone().lt_eq((**high).clone())]
}

/// The same filters, with each range as its halves.
pub(super) fn halved(filters: &[Expr]) -> impl Iterator<Item = Expr> {
    filters.iter().flat_map(|filter| match filter {
        Expr::Between(range) if !range.negated => halves(range).to_vec(),
        other => vec![other.clone()],
    })
}

impl Clock {
    /// For a function of this `period` of its wall clock.
    fn on_wall(self, period: Period) -> (Column, Need) {
        (self.column, Need::Period(self.shift.map_or(period, |shift| shift.and(period)), self.wall))
    }

    /// The same for a function of its ticks.
    fn on_ticks(self, period: Period) -> (Column, Need) {
        Self { wall: self.ticks(), ..self }.on_wall(period)
    }
}

fn part(name: &str) -> Option<Period> {
    Some(match name.trim_matches(['\'', '"']).to_lowercase().trim_end_matches('s') {
        "year" => Period::Year,
        "quarter" | "qtr" => Period::Quarter,
        "month" => Period::Month,
        "week" | "isoyear" => Period::Week,
        "day" | "doy" => Period::Day,
        "dow" | "isodow" => Period::Weekday,
        "hour" => Period::HourOfDay,
        _ => return None,
    })
}

impl Reader<'_> {
    /// The one column that `expr` uses, and what it needs of that.
    pub(super) fn need(&self, expr: &Expr) -> Option<(Column, Need)> {
        match expr {
            Expr::IsNull(time) | Expr::IsNotNull(time) => Some((self.clock(time)?.column, Need::Presence)),
            Expr::ScalarFunction(call) => self.need_of_call(call),
            _ if let Some((column, cut)) = self.cut(expr) => Some((column, Need::Cut(cut))),
            _ => Some(self.clock(expr).filter(|clock| clock.step == DAY)?.on_wall(Period::Day)),
        }
    }

    pub(super) fn cut(&self, expr: &Expr) -> Option<(Column, Cut)> {
        let (time, op, other) = comparison(expr)?;
        let (clock, other) = match self.clock(time) {
            Some(clock) => (clock, self.time(other)?),
            // So a client in some zone compares a column that has none with an instant.
            None => self
                .placed(time)
                .and_then(|(clock, zone)| Some((clock, zone.steady_wall(self.time(other)?)?)))?,
        };
        let (at, is_start) = threshold(op, other, clock.step).filter(|_| clock.shift.is_none())?;
        let zone = clock.ticks();
        Some((clock.column, Cut { at, zone, is_start }))
    }

    /// A first and a last second that no row which passes the block's filters lies outside of.
    pub(super) fn span(&self, column: &Column) -> [Option<i128>; 2] {
        let cuts = halved(&self.block.filters).filter_map(|filter| self.cut(&filter));
        let (starts, ends): (Vec<_>, Vec<_>) =
            cuts.filter(|(own, _)| own == column).map(|(_, cut)| cut).partition(|cut| cut.is_start);
        // No wall clock is a day away from UTC.
        [starts.iter().map(|cut| cut.at - DAY).max(), ends.iter().map(|cut| cut.at + DAY).min()]
            .map(|at| Some(at? / SECOND))
    }

    fn need_of_call(&self, call: &ScalarFunction) -> Option<(Column, Need)> {
        Some(match (call.name(), &call.args[..]) {
            ("date_trunc", [unit, time]) => match (self.clock(time)?, Period::named(&self.text(unit)?)?) {
                (clock, Period::Hour) if clock.is_local() => (clock.column, Need::ExactHour(clock.wall)),
                (clock, period) => clock.on_wall(period),
            },
            ("date_part", [name, time]) => self.clock(time)?.on_wall(part(&self.text(name)?)?),
            ("to_char", [time, format]) => self.clock(time)?.on_wall(formats::period(&self.text(format)?)?),
            ("last_day", [time]) => self.clock(time)?.on_wall(Period::Month),
            ("time_level", [time, level, zone @ ..]) => {
                let is_date = time.get_type(self.block).ok()? == arrow::datatypes::DataType::Date32;
                let zone = match zone.first().filter(|_| !is_date) {
                    Some(zone) => Zone::named(&self.text(zone)?),
                    None => Zone::utc(),
                };
                self.clock(time)?.shown_in(zone)?.on_wall(Period::named(&self.text(level)?)?)
            }
            ("date_bin", [stride, time, origin @ ..]) => {
                let (clock, stride) = (self.clock(time)?, self.interval(stride).filter(|s| s.months == 0)?);
                let origin = origin.first().map_or(Some(0), |origin| self.time(origin))?;
                clock.on_ticks(whole(stride.nanoseconds.into())?.and(whole(origin)?))
            }
            ("floor", [Expr::BinaryExpr(BinaryExpr { left, op: Operator::Divide, right })]) => {
                self.need_of_seconds(left, right)?
            }
            _ => return None,
        })
    }

    /// For `floor(extract(epoch FROM time) / 86400)`, by which Grafana bins times.
    fn need_of_seconds(&self, seconds: &Expr, width: &Expr) -> Option<(Column, Need)> {
        let Expr::ScalarFunction(call) = seconds else { return None };
        let ("date_part", [name, time]) = (call.name(), &call.args[..]) else { return None };
        let clock =
            self.clock(time).filter(|_| self.text(name).is_some_and(|n| n.eq_ignore_ascii_case("epoch")))?;
        let ScalarValue::Float64(Some(width)) = self.constant(width)? else { return None };
        // A float rounds the last ticks of a period up into the next: nanoseconds always, and microseconds far from now.
        let is_near = |second: &Option<i128>| second.is_some_and(|second| second.abs() < 4_000_000_000);
        let is_exact =
            clock.step > 1_000 || (clock.step == 1_000 && self.span(&clock.column).iter().all(is_near));
        (is_exact && (1.0..1e12).contains(&width) && width.fract() == 0.0).then_some(())?;
        Some(clock.on_ticks(whole(width as i128 * SECOND)?))
    }
}
