//! Lets times meet dates that lie far away, as in `started BETWEEN DATE '2024-01-01' AND DATE '9999-12-31'`.
//!
//! DataFusion compares a timestamp with a date or a text in nanoseconds, which reach from 1677 to 2262 only. Here they
//! meet in microseconds. If one side does have nanoseconds, a far constant becomes the first or last of them.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::binary::comparison_coercion;
use datafusion::logical_expr::{Expr, cast, lit};

use super::{Types, compared, constant, type_of};

/// Says whether it changed `expr`.
pub(super) fn widen(expr: &mut Expr, schema: &DFSchema, types: Types) -> bool {
    let gains = |meeting: &Meeting| {
        meeting.has_far_constant()
            || (types == Types::MayChange && meeting.has_coarse_column() && !meeting.needs_nanoseconds())
    };
    let chosen = Meeting::of(choices(expr), schema).filter(gains).map(Meeting::in_microseconds).is_some();
    match Meeting::of(compared(expr), schema) {
        Some(meeting) if meeting.needs_nanoseconds() => meeting.clamp() || chosen,
        Some(meeting) => {
            meeting.in_microseconds();
            true
        }
        None => chosen,
    }
}

/// The values of which `expr` gives one back.
pub(in crate::sql) fn choices(expr: &mut Expr) -> Vec<&mut Expr> {
    match expr {
        Expr::Case(case) => {
            let results = case.when_then_expr.iter_mut().map(|(_, then)| then);
            results.chain(&mut case.else_expr).map(|result| &mut **result).collect()
        }
        Expr::ScalarFunction(call)
            if ["coalesce", "nvl", "nullif", "greatest", "least"].contains(&call.name()) =>
        {
            call.args.iter_mut().collect()
        }
        _ => Vec::new(),
    }
}

/// Whether values of this type may have digits below the microsecond.
fn is_fine(kind: &DataType) -> bool {
    kind.is_string() || matches!(kind, DataType::Timestamp(TimeUnit::Nanosecond, _))
}

/// Values that DataFusion would cast to nanoseconds, with the type of each.
struct Meeting<'a> {
    values: Vec<(&'a mut Expr, DataType)>,
    zone: Option<std::sync::Arc<str>>,
}

impl<'a> Meeting<'a> {
    fn of(values: Vec<&'a mut Expr>, schema: &DFSchema) -> Option<Self> {
        let types: Vec<_> = values.iter().map(|value| type_of(value, schema)).collect::<Option<_>>()?;
        let common =
            types.iter().try_fold(DataType::Null, |common, kind| comparison_coercion(&common, kind))?;
        let DataType::Timestamp(TimeUnit::Nanosecond, zone) = common else { return None };
        Some(Self { values: values.into_iter().zip(types).collect(), zone })
    }

    /// Of a constant, since 1970.
    fn ticks(&self, value: &Expr, unit: TimeUnit) -> Option<i64> {
        match constant(value)?.cast_to(&DataType::Timestamp(unit, self.zone.clone())).ok()? {
            ScalarValue::TimestampMicrosecond(ticks, _) | ScalarValue::TimestampNanosecond(ticks, _) => ticks,
            _ => None,
        }
    }

    /// For a constant that nanoseconds cannot hold, the nearest that they can.
    fn nearest(&self, value: &Expr) -> Option<i64> {
        let micros = self.ticks(value, TimeUnit::Microsecond)?;
        micros.checked_mul(1000).is_none().then(|| micros.saturating_mul(1000))
    }

    fn has_far_constant(&self) -> bool {
        self.values.iter().any(|(value, _)| self.nearest(value).is_some())
    }

    fn has_coarse_column(&self) -> bool {
        self.values.iter().any(|(value, kind)| !is_fine(kind) && value.any_column_refs())
    }

    fn needs_nanoseconds(&self) -> bool {
        self.values.iter().any(|(value, kind)| {
            // `now()` is no constant, but may lose its last digits.
            let is_data =
                value.any_column_refs() || value.contains_outer() || value.contains_scalar_subquery();
            is_fine(kind)
                && (is_data || self.ticks(value, TimeUnit::Nanosecond).is_some_and(|nanos| nanos % 1000 != 0))
        })
    }

    fn in_microseconds(self) {
        let wanted = DataType::Timestamp(TimeUnit::Microsecond, self.zone);
        for (value, _) in self.values.into_iter().filter(|(_, kind)| *kind != wanted) {
            *value = cast(std::mem::take(value), wanted.clone());
        }
    }

    fn clamp(mut self) -> bool {
        let bounds: Vec<_> = self.values.iter().map(|(value, _)| self.nearest(value)).collect();
        for ((value, _), bound) in self.values.iter_mut().zip(&bounds).filter(|(_, bound)| bound.is_some()) {
            **value = lit(ScalarValue::TimestampNanosecond(*bound, self.zone.clone()));
        }
        bounds.iter().any(Option::is_some)
    }
}
