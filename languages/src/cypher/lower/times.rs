//! `date`, `datetime`, `localdatetime`, and the parts of their results.
//!
//! The zone of a time is in its type. `datetime('2024-03-01T00:30+02:00')` is a constant with the zone `+02:00`, so
//! its `day` is 1. Where the text differs from row to row, its zone could too. Then the time is read in the way that
//! its use calls for: as an instant to compare it, and as a clock's reading for its parts.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::logical_expr::{Expr, cast, lit};
use graphcube_error::Result;
use graphcube_planner::names;
use itertools::Itertools;

use super::Lowering;
use super::values::Operand;
use crate::cypher::builtins::Builtin;
use crate::cypher::builtins::times::{PARTS, PARTS_OF_CLOCKS, PARTS_OF_DATES, Reading, Written};
use crate::cypher::kinds::{Kind, UTC, unit_of};
use crate::cypher::syntax::Word;

const DATE_PARTS: [&str; 5] = ["year", "quarter", "month", "week", "day"];
const CLOCK_PARTS: [&str; 3] = ["hour", "minute", "second"];

/// What a function makes of a time.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Temporal {
    Date,
    Local,
    Zoned,
}

/// `time` with this reading, if it is `datetime(text)`.
pub(super) fn reread(time: Expr, reading: Reading) -> Expr {
    match Builtin::Time(Reading::Utc).argument_in(&time) {
        Some(text) => Builtin::Time(reading).call([text.clone()]),
        None => time,
    }
}

impl Lowering<'_> {
    /// With no argument, it is now.
    pub(super) fn temporal(&self, wanted: Temporal, from: Option<Operand>) -> Result<Expr> {
        let in_unit = |unit| match wanted {
            Temporal::Date => DataType::Date32,
            Temporal::Local => DataType::Timestamp(unit, None),
            Temporal::Zoned => DataType::Timestamp(unit, Some(UTC.into())),
        };
        let Some(from) = from else {
            return Ok(cast(self.function("now", Vec::new())?, in_unit(TimeUnit::Microsecond)));
        };
        if let Some(text) = from.literal_text() {
            let written = Written::parse(text).map_err(|error| self.mistake(from.at, error))?;
            return Ok(lit(match wanted {
                Temporal::Date => written.local().cast_to(&DataType::Date32)?,
                Temporal::Local => written.local(),
                Temporal::Zoned => written.zoned(),
            }));
        }
        let (to, has_zone) =
            (in_unit(unit_of(&from.data_type)), matches!(from.data_type, DataType::Timestamp(_, Some(_))));
        Ok(match (from.kind(), wanted) {
            (Kind::Text, Temporal::Zoned) => Builtin::Time(Reading::Utc).call([self.as_text(from)?]),
            (Kind::Text, _) => cast(Builtin::Time(Reading::Local).call([self.as_text(from)?]), to),
            (_, Temporal::Zoned) if has_zone => from.expr,
            _ if has_zone => {
                cast(self.function("to_local_time", vec![reread(from.expr, Reading::Local)])?, to)
            }
            (Kind::Null | Kind::Date | Kind::DateTime, _) => from.cast(&to),
            (kind, _) => {
                let message =
                    format!("making a date or time of {kind} is not supported; give text, a date or a time");
                return Err(self.mistake(from.at, message));
            }
        })
    }

    /// The text of a parameter as the date or time that it spells. Any other operand stays as it is.
    pub(super) fn untyped_time(&self, operand: Operand) -> Result<Operand> {
        let has_clock = operand.literal_text().is_some_and(|text| text.contains(['T', 't', ' ']));
        let wanted =
            if has_clock { DataType::Timestamp(TimeUnit::Microsecond, None) } else { DataType::Date32 };
        match operand.literal_text().map(Written::parse) {
            // Its parts are those of its own zone.
            Some(Ok(written)) if operand.is_untyped && has_clock => {
                Ok(Operand::constant(written.as_written(), operand.at))
            }
            _ => self.typed(operand, &wanted),
        }
    }

    /// Of `{year: 2024, month: 3}` or `{epochMillis: n}`.
    pub(super) fn time_of_parts(
        &self,
        wanted: Temporal,
        entries: Vec<(String, Operand)>,
        at: usize,
    ) -> Result<Expr> {
        let keys = entries.iter().map(|(key, _)| key.to_lowercase()).sorted().join(" ");
        let part = |name: &str| match entries.iter().find(|(key, _)| names::same(key, name)) {
            Some((_, value)) => self.as_integer(value.clone()),
            None => Ok(lit(1i64)),
        };
        let since_epoch = |unit| {
            let instant = cast(part(&keys)?, DataType::Timestamp(unit, Some(UTC.into())));
            Ok(cast(instant, DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into()))))
        };
        match (wanted, keys.as_str()) {
            (Temporal::Date, "year" | "month year" | "day month year") => {
                Ok(Builtin::Date.call([part("year")?, part("month")?, part("day")?]))
            }
            (Temporal::Zoned, "epochmillis") => since_epoch(TimeUnit::Millisecond),
            (Temporal::Zoned, "epochseconds") => since_epoch(TimeUnit::Second),
            _ => {
                let message = "of maps, only `date({year, month, day})`, `datetime({epochMillis})` and \
                               `datetime({epochSeconds})` are supported; give text, or add a `duration` to `datetime(date(…))`";
                Err(self.mistake(at, message))
            }
        }
    }

    pub(super) fn part_of_time(&self, time: Operand, name: &Word) -> Result<Expr> {
        let ours = PARTS.map(|(name, _)| name);
        let parts = match time.kind() {
            Kind::Date => [&DATE_PARTS[..], &ours[..PARTS_OF_DATES], &ours[PARTS_OF_CLOCKS..]].concat(),
            Kind::Time => CLOCK_PARTS.to_vec(),
            _ => [&DATE_PARTS[..], &CLOCK_PARTS, &ours].concat(),
        };
        let Some(part) = names::find(&name.text, &parts) else {
            let (kind, hint) = (time.kind(), names::hint(&name.text, &parts));
            return Err(
                self.mistake(name.at, format!("`{}` is no supported part of {kind}; {hint}", name.text))
            );
        };
        if let Some(position) = ours.iter().position(|own| *own == parts[part]) {
            let time = match position < PARTS_OF_CLOCKS || time.kind() == Kind::Date {
                true => self.temporal(Temporal::Local, Some(time))?,
                false => reread(time.expr, Reading::Instant),
            };
            return Ok(Builtin::TimePart.call([time, lit(parts[part])]));
        }
        let part = self.function("date_part", vec![lit(parts[part]), reread(time.expr, Reading::Local)])?;
        Ok(cast(part, DataType::Int64))
    }
}
