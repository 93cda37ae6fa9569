//! Gives a day one start, even where the clocks show midnight twice.
//!
//! In Havana, 1:00 on 3 November 2024 became 0:00 again. DataFusion's `date_trunc('day', …)` gives the first midnight
//! for the first hour and the second for the rest, which makes two groups of one day. PostgreSQL always gives the second.

use arrow::array::AsArray;
use arrow::array::timezone::Tz;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type};
use chrono::TimeZone;
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF};
use graphcube_catalog::functions::periods::{Period, wall_clock};
use graphcube_catalog::functions::text;

use crate::sql::functions::spans::per_second;

pub(super) fn truncate(date_trunc: &ScalarUDF, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
    let period = args.args.first().and_then(text).and_then(Period::named);
    let starts = date_trunc.invoke_with_args(args)?;
    let kind = starts.data_type();
    let DataType::Timestamp(unit, Some(zone)) = &kind else { return Ok(starts) };
    if period.is_none_or(|period| period == Period::Hour) || !zone.contains('/') {
        return Ok(starts);
    }
    let (zone, per_second): (Tz, _) = (zone.parse()?, per_second(*unit));
    let latest = |ticks: i64| {
        let midnight = zone.from_local_datetime(&wall_clock(&zone, ticks / per_second)?).latest()?;
        midnight.timestamp().checked_mul(per_second)
    };
    let ticks = cast(&starts.to_array(1)?, &DataType::Int64)?;
    let ticks =
        ticks.as_primitive::<Int64Type>().unary::<_, Int64Type>(|ticks| latest(ticks).unwrap_or(ticks));
    let times = cast(&ticks, &kind)?;
    Ok(match starts {
        ColumnarValue::Array(_) => ColumnarValue::Array(times),
        ColumnarValue::Scalar(_) => ColumnarValue::Scalar(ScalarValue::try_from_array(&times, 0)?),
    })
}
