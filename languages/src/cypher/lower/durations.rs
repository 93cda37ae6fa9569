//! `duration(…)`, its parts and arithmetic, and the time between two.
//!
//! `duration({days: 4})` is an interval as SQL has them, so `c.day < date('2025-01-01') + duration({days: 4})` is a
//! comparison with a constant, which scans and views understand.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, Operator, binary_expr, cast, lit};
use graphcube_error::Result;
use graphcube_planner::names;

use super::times::Temporal;
use super::values::Operand;
use super::{Lowering, Rows};
use crate::cypher::builtins::durations::{PARTS, Span, UNITS};
use crate::cypher::builtins::{Builtin, Comparison};
use crate::cypher::kinds::{DURATION, Kind, UTC, unit_of};
use crate::cypher::syntax::{Expression, Word};

/// What durations are sorted by.
pub(super) fn length(duration: &Operand) -> Expr {
    Builtin::DurationLength.call([duration.cast(&DURATION)])
}

impl Lowering<'_> {
    pub(super) fn duration(&self, of: &Expression, rows: &Rows) -> Result<Expr> {
        let Some(entries) = self.map_entries(of, rows)? else {
            return Ok(match self.operand(of, rows)? {
                same if same.kind() == Kind::Duration => same.cast(&DURATION),
                text => Builtin::TextToDuration.call([self.as_text(text)?]),
            });
        };
        let mut amounts = [0.0f64; 4].map(lit);
        for (key, amount) in entries {
            let found = names::resolve("part of a duration", &key, &UNITS.map(|(name, ..)| name));
            let (_, position, factor) = UNITS[found.map_err(|error| self.mistake(amount.at, error))?];
            amounts[position] = amounts[position].clone() + self.as_float(amount)? * lit(factor);
        }
        Ok(Builtin::Duration.call(amounts))
    }

    pub(super) fn part_of_duration(&self, duration: Operand, name: &Word) -> Result<Expr> {
        let found = names::resolve("part of a duration", &name.text, &PARTS.map(|(name, _)| name));
        let (part, _) = PARTS[found.map_err(|error| self.mistake(name.at, error))?];
        Ok(Builtin::DurationPart.call([duration.cast(&DURATION), lit(part)]))
    }

    /// `None` unless it multiplies or divides a duration by a number.
    pub(super) fn scale(&self, [a, b]: [&Operand; 2], operator: Operator) -> Result<Option<Expr>> {
        let (builtin, duration, number) = match (a.kind(), operator, b.kind()) {
            (Kind::Duration, Operator::Multiply, other) if other.is_number() => {
                (Builtin::DurationTimes, a, b)
            }
            (other, Operator::Multiply, Kind::Duration) if other.is_number() => {
                (Builtin::DurationTimes, b, a)
            }
            (Kind::Duration, Operator::Divide, other) if other.is_number() => (Builtin::DurationOver, a, b),
            _ => return Ok(None),
        };
        Ok(Some(builtin.call([duration.cast(&DURATION), self.as_float(number.clone())?])))
    }

    /// A month is neither longer nor shorter than 30 days. The difference of two times has a length, though.
    pub(super) fn compare_durations(&self, a: Operand, comparison: Comparison, b: Operand) -> Result<Expr> {
        let is_plain = |side: &Operand| matches!(side.data_type, DataType::Duration(_));
        Ok(match [&a, &b].map(is_plain) {
            [true, true] => binary_expr(a.expr, comparison.operator(), b.expr),
            [true, false] | [false, true] => binary_expr(length(&a), comparison.operator(), length(&b)),
            _ if comparison.is_equality() => {
                binary_expr(a.cast(&DURATION), comparison.operator(), b.cast(&DURATION))
            }
            _ => {
                let message =
                    "an order of durations is not supported; add both to a date, or compare their parts";
                return Err(self.mistake(b.at, message));
            }
        })
    }

    /// Two times with zones are taken to that of the first. Otherwise only their clocks count.
    pub(super) fn between(&self, span: Span, from: Operand, to: Operand) -> Result<Expr> {
        let [from, to] = [from, to].map(|time| self.typed(time, &DataType::Date32));
        let (from, mut to) = (from?, to?);
        if let Some(other) =
            [&from, &to].into_iter().find(|time| !time.kind().has_date() && time.kind() != Kind::Null)
        {
            return Err(
                self.mistake(other.at, format!("the time from or to {} is not supported", other.kind()))
            );
        }
        if let (DataType::Timestamp(_, Some(zone)), DataType::Timestamp(_, Some(_))) =
            (&from.data_type, &to.data_type)
        {
            if &**zone != UTC && !zone.starts_with(['+', '-']) {
                return Err(self.mistake(
                    from.at,
                    "the time from one in a named zone is not supported; subtract the two",
                ));
            }
            let data_type = DataType::Timestamp(unit_of(&to.data_type), Some(zone.clone()));
            to = Operand::new(cast(to.expr, data_type.clone()), data_type, to.at);
        }
        let [from, to] = [from, to].map(|time| self.temporal(Temporal::Local, Some(time)));
        Ok(Builtin::Between(span).call([from?, to?]))
    }
}
