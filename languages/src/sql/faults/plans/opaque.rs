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
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Opaque(&'static str, Signature);

impl Opaque {
    pub fn new(name: &'static str, volatility: Volatility) -> Self {
        Self(name, Signature::one_of(vec![TypeSignature::Nullary, TypeSignature::VariadicAny], volatility))
    }
}

impl ScalarUDFImpl for Opaque {
    fn name(&self) -> &str {
        self.0
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types.first().map_or(DataType::Null, DataType::clone))
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let first = args.arg_fields.first().map(|field| Field::clone(field).with_nullable(true));
        Ok(Arc::new(first.unwrap_or_else(|| Field::new(self.0, DataType::Null, true))))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(args.args.into_iter().next().unwrap_or(ColumnarValue::Scalar(ScalarValue::Null)))
    }
}
