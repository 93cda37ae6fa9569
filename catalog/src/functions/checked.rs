//! `+`, `-` and `*` on integers of one type, which fail where DataFusion's would wrap.
//!
//! A whole chain is one call: `a + b - c` is `checked(a, '+', b, '-', c)`. With a call for each operator, DataFusion
//! would spell out the name of each inner call whenever it asks for a type, and take minutes to plan a long sum.

use std::sync::Arc;

use arrow::compute::kernels::numeric::{add, mul, sub};
use arrow::datatypes::{DataType, Field, FieldRef};
use arrow::error::ArrowError;
use datafusion::common::{ScalarValue, exec_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::physical_expr_common::datum::apply;
use graphcube_error::Error;
use itertools::Itertools;

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Checked(Signature);

impl Checked {
    pub fn new() -> Self {
        Self(Signature::variadic_any(Volatility::Immutable))
    }
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        "graphcube_checked"
    }

    /// That of the operators, since a grouping set has no other way to keep its columns' names.
    fn schema_name(&self, args: &[Expr]) -> Result<String> {
        let spelled = |arg: &Expr| match arg.as_literal().and_then(sign) {
            Some(sign) => sign.to_owned(),
            None => arg.schema_name().to_string(),
        };
        Ok(args.iter().map(spelled).join(" "))
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let nullable = args.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(self.name(), args.arg_fields[0].data_type().clone(), nullable)))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let mut result = args.args[0].clone();
        for (operator, operand) in args.args[1..].iter().tuples() {
            let operator = if let ColumnarValue::Scalar(operator) = operator { sign(operator) } else { None };
            let kernel = match operator {
                Some("+") => add,
                Some("-") => sub,
                Some("*") => mul,
                _ => return exec_err!("{} takes '+', '-' or '*' between its numbers", self.name()),
            };
            result = apply(&result, operand, kernel).map_err(|error| explained(error, args.return_type()))?;
        }
        Ok(result)
    }
}

fn sign(argument: &ScalarValue) -> Option<&str> {
    argument.try_as_str().flatten()
}

fn explained(error: DataFusionError, kind: &DataType) -> DataFusionError {
    let DataFusionError::ArrowError(cause, _) = &error else { return error };
    let ArrowError::ArithmeticOverflow(text) = &**cause else { return error };
    let operation = text.rsplit(": ").next().unwrap_or(text);
    Error::Mistake(format!("{operation} overflows {kind}; work in DECIMAL(38, 0), or in floats")).into()
}
