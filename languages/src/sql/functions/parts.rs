//! A quicker `date_part` for the year, quarter, month and day, by which graphs are grouped all the time.
//!
//! DataFusion's makes a calendar date of each value, which takes longer than the rest of a build's work on that row. Here
//! day 19,797 after 1970 becomes 15 March 2024 by a few multiplications. Any other part, zone or era is left to DataFusion's.

use std::sync::Arc;

use arrow::array::{Array, AsArray, Int32Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Date32Type, FieldRef, Int64Type, TimeUnit};
use datafusion::error::Result;
use datafusion::functions::datetime::date_part;
use datafusion::logical_expr::preimage::PreimageResult;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    ColumnarValue, Documentation, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature,
};
use graphcube_catalog::functions::text;

/// The calendar repeats after 400 years, which have so many days.
const ERA: u32 = 146_097;
/// Days count from 1 March of the year 0 here, so that a leap day is the last of its year.
const EPOCH: i64 = 719_468;

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct DatePart(Arc<ScalarUDF>);

impl Default for DatePart {
    fn default() -> Self {
        Self(date_part())
    }
}

/// The year, the month and the day of the month.
#[inline(always)]
fn civil(day: u32) -> [u32; 3] {
    let (century, rest) = ((4 * day + 3) / ERA, ((4 * day + 3) % ERA) | 3);
    let (year, of_year) = (100 * century + rest / 1461, rest % 1461 / 4);
    // From March on, five months have 153 days.
    let month = (5 * of_year + 2) / 153;
    let is_next_year = u32::from(month >= 10);
    [year + is_next_year, month + 3 - 12 * is_next_year, of_year - (153 * month + 2) / 5 + 1]
}

/// The day of each value, unless some is not of the years 0 to 10,000, or they are in another zone than UTC.
fn days(times: &dyn Array) -> Result<Option<Vec<u32>>> {
    fn each<const TICKS: i64>(ticks: impl Iterator<Item = i64>) -> Option<Vec<u32>> {
        let days: Vec<_> = ticks.map(|tick| tick.div_euclid(TICKS).saturating_add(EPOCH) as u64).collect();
        days.iter()
            .all(|day| *day < u64::from(25 * ERA))
            .then(|| days.iter().map(|day| *day as u32).collect())
    }
    let unit = match times.data_type() {
        DataType::Date32 => {
            return Ok(each::<1>(
                times.as_primitive::<Date32Type>().values().iter().map(|day| (*day).into()),
            ));
        }
        DataType::Timestamp(unit, zone) if matches!(zone.as_deref(), None | Some("UTC" | "+00:00")) => unit,
        _ => return Ok(None),
    };
    let ticks = cast(times, &DataType::Int64)?;
    let ticks = ticks.as_primitive::<Int64Type>().values().iter().copied();
    Ok(match unit {
        TimeUnit::Second => each::<86_400>(ticks),
        TimeUnit::Millisecond => each::<86_400_000>(ticks),
        TimeUnit::Microsecond => each::<86_400_000_000>(ticks),
        TimeUnit::Nanosecond => each::<86_400_000_000_000>(ticks),
    })
}

fn quickly(part: &str, times: &dyn Array) -> Result<Option<Int32Array>> {
    fn each(days: Vec<u32>, pick: impl Fn([u32; 3]) -> u32) -> Vec<i32> {
        days.into_iter().map(|day| pick(civil(day)) as i32).collect()
    }
    let of: fn(Vec<u32>) -> Vec<i32> = match part.to_ascii_lowercase().as_str() {
        "year" => |days| each(days, |[year, ..]| year),
        "quarter" => |days| each(days, |[_, month, _]| month.div_ceil(3)),
        "month" => |days| each(days, |[_, month, _]| month),
        "day" => |days| each(days, |[.., day]| day),
        _ => return Ok(None),
    };
    Ok(days(times)?.map(|days| Int32Array::new(of(days).into(), times.nulls().cloned())))
}

impl ScalarUDFImpl for DatePart {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn aliases(&self) -> &[String] {
        self.0.aliases()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.0.documentation()
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        self.0.return_field_from_args(args)
    }

    fn preimage(&self, args: &[Expr], value: &Expr, context: &SimplifyContext) -> Result<PreimageResult> {
        self.0.preimage(args, value, context)
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if let [part, ColumnarValue::Array(times)] = &args.args[..]
            && let Some(part) = text(part)
            && let Some(parts) = quickly(part, times)?
        {
            return Ok(ColumnarValue::Array(Arc::new(parts)));
        }
        self.0.invoke_with_args(args)
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{Date32Array, Int64Array};
    use arrow::compute::kernels::temporal::{DatePart::*, date_part};
    use graphcube_planner::sizes::mix;

    use super::*;

    #[test]
    fn the_parts_equal_arrows_or_are_left_to_it() {
        let first = -EPOCH as i32;
        let days = (first..first + 800).chain(-30_000..50_000).chain((first..2_930_000).step_by(97));
        let mut columns: Vec<Arc<dyn Array>> =
            vec![Arc::new(days.map(Some).chain([None]).collect::<Date32Array>())];
        for (unit, bits) in [
            (TimeUnit::Second, 35),
            (TimeUnit::Millisecond, 45),
            (TimeUnit::Microsecond, 55),
            (TimeUnit::Nanosecond, 63),
        ] {
            let ticks: Int64Array = (0..2000).map(|n| mix(n) as i64 >> (63 - bits)).chain([-1, 0]).collect();
            columns
                .push(cast(&ticks, &DataType::Timestamp(unit, (bits > 50).then(|| "UTC".into()))).unwrap());
        }
        for (times, (name, part)) in itertools::iproduct!(
            &columns,
            [("YEAR", Year), ("quarter", Quarter), ("month", Month), ("day", Day)]
        ) {
            let expected = date_part(times, part).unwrap();
            assert!(
                quickly(name, times).unwrap().as_ref() == Some(expected.as_primitive()),
                "{name} of {}",
                times.data_type()
            );
        }
        let zoned = cast(&columns[1], &DataType::Timestamp(TimeUnit::Second, Some("+01:00".into()))).unwrap();
        for times in [
            zoned,
            Arc::new(Date32Array::from(vec![0, first - 1])),
            Arc::new(Date32Array::from(vec![i32::MAX])),
        ] {
            assert_eq!(quickly("year", &times).unwrap(), None);
        }
    }
}
