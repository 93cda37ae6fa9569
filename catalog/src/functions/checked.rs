//! `+`, `-` and `*` on integers of one type, which fail where DataFusion's would wrap.

use std::sync::Arc;

use arrow::compute::kernels::numeric::{add, mul, sub};
use arrow::datatypes::{DataType, Field, FieldRef};
use arrow::error::ArrowError;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::physical_expr_common::datum::apply;
use graphcube_error::Error;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Operation {
    Add,
    Subtract,
    Multiply,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Checked(Operation, Signature);

impl Checked {
    pub fn new(operation: Operation) -> Self {
        Self(operation, Signature::any(2, Volatility::Immutable))
    }
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        match self.0 {
            Operation::Add => "graphcube_add",
            Operation::Subtract => "graphcube_subtract",
            Operation::Multiply => "graphcube_multiply",
        }
    }

    /// That of the operator, since a grouping set has no other way to keep its columns' names.
    fn schema_name(&self, args: &[Expr]) -> Result<String> {
        let sign = match self.0 {
            Operation::Add => '+',
            Operation::Subtract => '-',
            Operation::Multiply => '*',
        };
        Ok(format!("{} {sign} {}", args[0].schema_name(), args[1].schema_name()))
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let nullable = args.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(self.name(), args.arg_fields[0].data_type().clone(), nullable)))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let kernel = match self.0 {
            Operation::Add => add,
            Operation::Subtract => sub,
            Operation::Multiply => mul,
        };
        apply(&args.args[0], &args.args[1], kernel).map_err(|error| {
            let DataFusionError::ArrowError(cause, _) = &error else { return error };
            let ArrowError::ArithmeticOverflow(text) = &**cause else { return error };
            let (operation, kind) = (text.rsplit(": ").next().unwrap_or(text), args.return_type());
            Error::Mistake(format!("{operation} overflows {kind}; work in DECIMAL(38, 0), or in floats"))
                .into()
        })
    }
}
