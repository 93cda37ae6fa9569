//! Scales a value by the number of matches or rows that have it.

use std::sync::Arc;

use arrow::array::{ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, Int64Array};
use arrow::compute::try_binary;
use arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, Float64Type, Int64Type, i256};
use datafusion::common::internal_err;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility};
use graphcube_error::Error;

/// A value times a 64-bit count, in the value's type, or an error.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Times(Signature);

impl Default for Times {
    fn default() -> Self {
        Self(Signature::any(2, Volatility::Immutable))
    }
}

fn scale<T: ArrowPrimitiveType>(
    values: &ArrayRef,
    counts: &Int64Array,
    widen: impl Fn(i64) -> T::Native,
) -> Result<ArrayRef> {
    let scaled = try_binary::<_, _, _, T>(values.as_primitive::<T>(), counts, |value, count| {
        value.mul_checked(widen(count))
    });
    let overflow = |_| Error::Limit("a sum or count of the matches overflows; narrow the pattern".to_owned());
    Ok(Arc::new(scaled.map_err(overflow)?.with_data_type(values.data_type().clone())))
}

impl ScalarUDFImpl for Times {
    fn name(&self) -> &str {
        "graphcube_times"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (values, counts) =
            (args.args[0].to_array(args.number_rows)?, args.args[1].to_array(args.number_rows)?);
        Ok(ColumnarValue::Array(match (values.data_type(), counts.as_primitive_opt::<Int64Type>()) {
            (DataType::Int64, Some(counts)) => scale::<Int64Type>(&values, counts, |count| count)?,
            (DataType::Float64, Some(counts)) => scale::<Float64Type>(&values, counts, |count| count as f64)?,
            (DataType::Decimal128(..), Some(counts)) => scale::<Decimal128Type>(&values, counts, i128::from)?,
            (DataType::Decimal256(..), Some(counts)) => scale::<Decimal256Type>(&values, counts, i256::from)?,
            (other, _) => return internal_err!("{other} cannot be scaled by {}", counts.data_type()),
        }))
    }
}
