//! A function that gives its first argument. DataFusion knows nothing of the result: not its form, nor its order, nor
//! whether it can be NULL. Rules use it to keep DataFusion from a false conclusion.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature,
    Volatility,
};
use graphcube_catalog::functions;

functions! { ScalarUDF:
    OPAQUE = Opaque::new("graphcube_opaque", Volatility::Immutable);
    // With no argument it gives NULL, though DataFusion cannot tell that this is constant.
    UNKNOWN = Opaque::new("graphcube_unknown", Volatility::Volatile);
    // It gives a value for each row, even where that is one and the same.
    PER_ROW = Opaque { is_per_row: true, ..Opaque::new("graphcube_per_row", Volatility::Immutable) };
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Opaque {
    name: &'static str,
    signature: Signature,
    is_per_row: bool,
}

impl Opaque {
    pub fn new(name: &'static str, volatility: Volatility) -> Self {
        let signature =
            Signature::one_of(vec![TypeSignature::Nullary, TypeSignature::VariadicAny], volatility);
        Self { name, signature, is_per_row: false }
    }
}

impl ScalarUDFImpl for Opaque {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types.first().map_or(DataType::Null, DataType::clone))
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let first = args.arg_fields.first().map(|field| Field::clone(field).with_nullable(true));
        Ok(Arc::new(first.unwrap_or_else(|| Field::new(self.name, DataType::Null, true))))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let first = args.args.into_iter().next().unwrap_or(ColumnarValue::Scalar(ScalarValue::Null));
        if self.is_per_row { first.into_array(args.number_rows).map(ColumnarValue::Array) } else { Ok(first) }
    }
}
