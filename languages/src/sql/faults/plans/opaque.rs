//! A function that gives its argument. DataFusion knows nothing of the result: not its form, nor its order, nor
//! whether it can be NULL. Rules use it to keep DataFusion from a false conclusion.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use graphcube_catalog::functions;

functions! { ScalarUDF:
    OPAQUE = Opaque::new("graphcube_opaque", Volatility::Immutable);
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Opaque(&'static str, Signature);

impl Opaque {
    pub fn new(name: &'static str, volatility: Volatility) -> Self {
        Self(name, Signature::any(1, volatility))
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
        Ok(types[0].clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(Arc::new(Field::clone(&args.arg_fields[0]).with_nullable(true)))
    }

    fn invoke_with_args(&self, mut args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(args.args.remove(0))
    }
}
