//! Functions of one value that our rules put into plans: marks that change nothing, and the order of floats.

use std::sync::Arc;

use arrow::array::{ArrayRef, ArrowPrimitiveType, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef, Float32Type, Float64Type, Int64Type};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};
use graphcube_kernels::sketch::float_order;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Step {
    /// See [`crate::exact::fits`].
    Fits,
    /// Keeps other rules from taking a [`crate::filters::guarded`] filter apart.
    Guarded,
    /// Gives every NaN the same bits.
    OneNan,
    /// From a float to an integer of the same order.
    ToRank,
    FromRank,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Unary(Step, Signature);

impl Unary {
    pub fn new(step: Step) -> Self {
        Self(step, Signature::any(1, Volatility::Immutable))
    }
}

/// Copies only if there is a NaN.
fn one_nan<T: ArrowPrimitiveType>(
    values: &ArrayRef,
    is_nan: impl Fn(T::Native) -> bool,
    nan: T::Native,
) -> ArrayRef {
    let floats = values.as_primitive::<T>();
    match floats.values().iter().fold(false, |any, value| any | is_nan(*value)) {
        true => Arc::new(floats.unary::<_, T>(|value| if is_nan(value) { nan } else { value })),
        false => values.clone(),
    }
}

impl ScalarUDFImpl for Unary {
    fn name(&self) -> &str {
        match self.0 {
            Step::Fits => "graphcube_fits",
            Step::Guarded => "graphcube_guarded",
            Step::OneNan => "graphcube_one_nan",
            Step::ToRank => "graphcube_to_rank",
            Step::FromRank => "graphcube_from_rank",
        }
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(match self.0 {
            Step::Fits | Step::Guarded | Step::OneNan => types[0].clone(),
            Step::ToRank => DataType::Int64,
            Step::FromRank => DataType::Float64,
        })
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let value = &args.arg_fields[0];
        let kind = self.return_type(std::slice::from_ref(value.data_type()))?;
        Ok(Arc::new(Field::new(self.name(), kind, value.is_nullable())))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values = args.args[0].to_array(args.number_rows)?;
        Ok(ColumnarValue::Array(match (self.0, values.data_type()) {
            (Step::OneNan, DataType::Float64) => one_nan::<Float64Type>(&values, f64::is_nan, f64::NAN),
            (Step::OneNan, DataType::Float32) => one_nan::<Float32Type>(&values, f32::is_nan, f32::NAN),
            // No table holds floats of 16 bits.
            (Step::Fits | Step::Guarded | Step::OneNan, _) => values,
            (Step::ToRank, _) => {
                let rank =
                    |value: f64| float_order(if value.is_nan() { f64::NAN } else { value }.to_bits() as i64);
                Arc::new(
                    cast(&values, &DataType::Float64)?
                        .as_primitive::<Float64Type>()
                        .unary::<_, Int64Type>(rank),
                )
            }
            (Step::FromRank, _) => {
                let value = |rank| f64::from_bits(float_order(rank) as u64);
                Arc::new(
                    cast(&values, &DataType::Int64)?
                        .as_primitive::<Int64Type>()
                        .unary::<_, Float64Type>(value),
                )
            }
        }))
    }
}
