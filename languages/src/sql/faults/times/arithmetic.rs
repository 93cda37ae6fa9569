//! Arithmetic on dates and intervals.
//!
//! DataFusion adds an interval to a date in whole days, so `day + INTERVAL '6 hours'` is `day`. Here it is a
//! timestamp, unless the interval is a constant of whole days or months. `n * INTERVAL '1 day'` it refuses.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, cast};
use datafusion::sql::sqlparser::ast::BinaryOperator::{Divide, Minus, Multiply, Plus};

use super::{constant, type_of};
use crate::sql::functions::spans::{DAY, DIVIDE_SPAN, MULTIPLY_SPAN, is_span};

#[derive(Debug)]
pub(in crate::sql) struct Arithmetic;

impl ExprPlanner for Arithmetic {
    fn plan_binary_op(&self, raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let types = || Some((type_of(&raw.left, schema)?, type_of(&raw.right, schema)?));
        let Some((a, b)) = matches!(raw.op, Plus | Minus | Multiply | Divide).then(types).flatten() else {
            return Ok(PlannerResult::Original(raw));
        };
        let RawBinaryExpr { op, left, right } = raw;
        let is_date = |kind: &DataType| matches!(kind, DataType::Date32 | DataType::Date64);
        let midnight = |date| cast(date, DataType::Timestamp(TimeUnit::Microsecond, None));
        Ok(PlannerResult::Planned(match op {
            Plus if is_date(&a) && is_span(&b) && !is_whole_days(&right) => midnight(left) + right,
            Plus if is_span(&a) && is_date(&b) && !is_whole_days(&left) => midnight(right) + left,
            Minus if is_date(&a) && is_span(&b) && !is_whole_days(&right) => midnight(left) - right,
            Multiply if is_span(&a) && b.is_numeric() => MULTIPLY_SPAN.call(vec![left, right]),
            Multiply if a.is_numeric() && is_span(&b) => MULTIPLY_SPAN.call(vec![right, left]),
            Divide if is_span(&a) && b.is_numeric() => DIVIDE_SPAN.call(vec![left, right]),
            _ => return Ok(PlannerResult::Original(RawBinaryExpr { op, left, right })),
        }))
    }
}

fn is_whole_days(interval: &Expr) -> bool {
    match constant(interval) {
        Some(ScalarValue::IntervalMonthDayNano(Some(parts))) => parts.nanoseconds % DAY == 0,
        _ => false,
    }
}
