//! The parts from which [`crate::exact`] builds sums and averages.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DataType, Decimal128Type, FieldRef, Int64Type};
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::functions_aggregate::average;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDFImpl, ColumnarValue, GroupsAccumulator, ScalarFunctionArgs, ScalarUDFImpl,
    Signature, Volatility,
};
use graphcube_error::Error;

/// An exact number in a type that no sum of such numbers can overflow.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Widen(Signature);

impl Default for Widen {
    fn default() -> Self {
        Self(Signature::any(1, Volatility::Immutable))
    }
}

impl ScalarUDFImpl for Widen {
    fn name(&self) -> &str {
        "graphcube_widen"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        use DataType::*;
        Ok(match types[0] {
            Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(..=19, scale) => Decimal128(38, scale),
            Decimal128(_, scale) | Decimal256(_, scale) => Decimal256(76, scale),
            _ => Decimal128(38, 0),
        })
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values = args.args[0].to_array(args.number_rows)?;
        Ok(ColumnarValue::Array(match values.as_primitive_opt::<Int64Type>() {
            Some(integers) => Arc::new(
                integers.unary::<_, Decimal128Type>(i128::from).with_data_type(args.return_type().clone()),
            ),
            None => cast(&values, args.return_type())?,
        }))
    }
}

/// A wide sum in the type of the second argument, or an error.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Total(Signature);

impl Default for Total {
    fn default() -> Self {
        Self(Signature::any(2, Volatility::Immutable))
    }
}

impl ScalarUDFImpl for Total {
    fn name(&self) -> &str {
        "graphcube_total"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[1].clone())
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (sums, wanted) = (args.args[0].to_array(args.number_rows)?, args.return_type());
        let fitted = cast_with_options(&sums, wanted, &CastOptions { safe: false, ..CastOptions::default() });
        let fits = |sums: &ArrayRef| match (sums.as_primitive_opt::<Decimal128Type>(), wanted) {
            (Some(decimals), DataType::Decimal128(precision, _)) => {
                decimals.validate_decimal_precision(*precision).is_ok()
            }
            _ => true,
        };
        let wider = if wanted.is_integer() { "DECIMAL(38, 0)" } else { "DOUBLE" };
        let overflow = || {
            Error::Mistake(format!(
                "a sum or count overflows {wanted}; cast what is summed to {wider}, or ask for less"
            ))
            .into()
        };
        fitted.ok().filter(fits).map(ColumnarValue::Array).ok_or_else(overflow)
    }
}

/// `avg` that leaves exact numbers as they are, to be divided after an exact sum, and always gives a float.
/// Floats and durations are averaged by DataFusion's.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Avg(Signature, average::Avg);

impl Default for Avg {
    fn default() -> Self {
        Self(Signature::user_defined(Volatility::Immutable), average::Avg::new())
    }
}

impl AggregateUDFImpl for Avg {
    fn name(&self) -> &str {
        "avg"
    }

    fn aliases(&self) -> &[String] {
        self.1.aliases()
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        match types {
            [kind] if kind.is_floating() || kind.is_null() => Ok(vec![DataType::Float64]),
            [kind] if kind.is_numeric() || matches!(kind, DataType::Duration(_)) => Ok(vec![kind.clone()]),
            _ => plan_err!("avg takes one number"),
        }
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(if matches!(types[0], DataType::Duration(_)) { types[0].clone() } else { DataType::Float64 })
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.1.accumulator(args)
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.1.state_fields(args)
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        self.1.groups_accumulator_supported(args)
    }

    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        self.1.create_groups_accumulator(args)
    }
}
