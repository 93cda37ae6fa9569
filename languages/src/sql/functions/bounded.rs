//! Guards the functions that make a large value out of a small number, since no memory limit sees them.

use std::sync::{Arc, LazyLock};

use arrow::array::AsArray;
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Float64Type, IntervalMonthDayNanoType, IntervalUnit, TimeUnit};
use datafusion::error::Result;
use datafusion::execution::SessionStateDefaults;
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};
use graphcube_error::Error;

/// Of one call's results for one batch of rows.
const MOST_BYTES: f64 = (256 << 20) as f64;
const GUARDED: [&str; 8] =
    ["repeat", "lpad", "rpad", "replace", "array_repeat", "array_resize", "range", "generate_series"];

#[derive(Debug, PartialEq, Eq, Hash)]
struct Bounded(Arc<ScalarUDF>);

pub(super) fn all() -> Vec<Arc<ScalarUDF>> {
    static ALL: LazyLock<Vec<Arc<ScalarUDF>>> = LazyLock::new(|| {
        let guarded = SessionStateDefaults::default_scalar_functions()
            .into_iter()
            .filter(|f| GUARDED.contains(&f.name()));
        guarded.map(|function| Arc::new(ScalarUDF::from(Bounded(function)))).collect()
    });
    ALL.clone()
}

impl Bounded {
    /// At most how many bytes the call gives, about.
    fn bytes(&self, args: &ScalarFunctionArgs) -> Result<f64> {
        let arrays = ColumnarValue::values_to_arrays(&args.args)?;
        let rows = arrays.first().map_or(0, |first| first.len());
        // A number's value, or else a value's size.
        let measure = |position: usize, missing: f64| -> Result<Vec<f64>> {
            let Some(array) = arrays.get(position) else { return Ok(vec![missing; rows]) };
            let numbers = match array.data_type() {
                kind if kind.is_string() => arrow::compute::kernels::length::length(array)?,
                kind if kind.is_integer() => array.clone(),
                DataType::Date32 | DataType::Timestamp(..) => {
                    cast(&cast(array, &DataType::Timestamp(TimeUnit::Second, None))?, &DataType::Int64)?
                }
                DataType::Interval(_) => return seconds(array),
                _ => return Ok(vec![(array.get_buffer_memory_size() / rows.max(1)) as f64; rows]),
            };
            Ok(cast(&numbers, &DataType::Float64)?
                .as_primitive::<Float64Type>()
                .iter()
                .map(|n| n.unwrap_or(0.0))
                .collect())
        };
        let is_number = arrays.first().is_some_and(|first| first.data_type().is_numeric());
        let each =
            itertools::izip!(measure(0, 0.0)?, measure(1, 0.0)?, measure(2, 1.0)?).map(
                |(a, b, c)| match self.name() {
                    "repeat" => a * b,
                    "lpad" | "rpad" => b,
                    "replace" => a * (c / b.max(1.0)).max(1.0),
                    "array_repeat" => b * if is_number { 8.0 } else { a + 8.0 },
                    "array_resize" => b * 16.0,
                    _ => 8.0 * ((b - a) / if c == 0.0 { 1.0 } else { c }).abs(),
                },
            );
        Ok(each.map(|bytes| bytes.max(0.0)).sum())
    }
}

fn seconds(intervals: &dyn arrow::array::Array) -> Result<Vec<f64>> {
    let parts = cast(intervals, &DataType::Interval(IntervalUnit::MonthDayNano))?;
    let parts = parts.as_primitive::<IntervalMonthDayNanoType>().values().iter();
    Ok(parts
        .map(|i| (f64::from(i.months) * 28.0 + f64::from(i.days)) * 86_400.0 + i.nanoseconds as f64 / 1e9)
        .collect())
}

impl ScalarUDFImpl for Bounded {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn aliases(&self) -> &[String] {
        self.0.aliases()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(types)
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        self.0.return_field_from_args(args)
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if self.bytes(&args)? > MOST_BYTES {
            return Err(Error::Limit(format!(
                "{} would make more than 256 MB at once; ask for less",
                self.name()
            ))
            .into());
        }
        self.0.invoke_with_args(args)
    }
}
