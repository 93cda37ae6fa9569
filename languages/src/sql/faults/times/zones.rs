//! `AT TIME ZONE`, which turns an instant into the time on a zone's clocks, and such a time into an instant.
//!
//! DataFusion only relabels an instant (<https://github.com/apache/datafusion/pull/25165>), so 23:30 UTC at Zurich
//! still lies before the next day. It also fails on times that the clocks skip or repeat.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    DataType, Expr, TimezoneInfo, TypedString, VisitMut, visit_expressions_mut,
};

use crate::sql::tree::{call, name_of, take, text};

/// Says whether `expr` converts between zones.
pub(in crate::sql::faults) fn convert_zone(expr: &mut Expr) -> bool {
    if let Expr::AtTimeZone { timestamp, time_zone } = expr {
        *expr = call("timezone", [take(time_zone), take(timestamp)]);
    }
    matches!(expr, Expr::Function(function) if name_of(function) == "timezone")
}

/// DataFusion gives `now()` and `TIMESTAMPTZ` no zone, so they would be converted the wrong way round. A query that
/// converts nothing keeps those types, on which stored columns and clients may rely.
pub(in crate::sql::faults) fn mark_instants(piece: &mut impl VisitMut) {
    let _ = visit_expressions_mut(piece, mark);
}

fn mark(expr: &mut Expr) -> ControlFlow<()> {
    let is_instant = match &*expr {
        Expr::Function(function) => {
            let name = name_of(function);
            name == "now" || name == "current_timestamp" || name == "to_timestamp"
        }
        Expr::Cast { data_type, .. } | Expr::TypedString(TypedString { data_type, .. }) => {
            matches!(data_type, DataType::Timestamp(_, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone))
        }
        _ => false,
    };
    if is_instant {
        *expr = call("timezone", [text("UTC"), take(expr)]);
    }
    ControlFlow::Continue(())
}
