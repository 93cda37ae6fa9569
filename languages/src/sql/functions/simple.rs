//! A scalar function made of two plain ones: one checks the types, and one computes the arrays.

use std::hash::{Hash, Hasher};

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion::common::{ScalarValue, plan_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility};

/// From the types that are given to those that the arguments are cast to, and that of the result.
type Types = fn(&[DataType]) -> Option<(Vec<DataType>, DataType)>;
type Compute = fn(&[ArrayRef]) -> Result<ArrayRef>;

#[derive(Debug)]
pub struct Simple {
    name: &'static str,
    /// Shown when the arguments do not fit.
    usage: &'static str,
    types: Types,
    compute: Compute,
    signature: Signature,
}

impl Simple {
    pub fn new(name: &'static str, usage: &'static str, types: Types, compute: Compute) -> Self {
        Self { name, usage, types, compute, signature: Signature::user_defined(Volatility::Immutable) }
    }

    fn types(&self, given: &[DataType]) -> Result<(Vec<DataType>, DataType)> {
        let plain = |kind: &DataType| match kind {
            DataType::Dictionary(_, values) => (**values).clone(),
            other => other.clone(),
        };
        (self.types)(&given.iter().map(plain).collect::<Vec<_>>())
            .ok_or_else(|| plan_datafusion_err!("{}", self.usage))
    }
}

impl PartialEq for Simple {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Simple {}

impl Hash for Simple {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Simple {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, given: &[DataType]) -> Result<Vec<DataType>> {
        Ok(self.types(given)?.0)
    }

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        Ok(self.types(given)?.1)
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let result = (self.compute)(&ColumnarValue::values_to_arrays(&args.args)?)?;
        Ok(if args.args.iter().all(|value| matches!(value, ColumnarValue::Scalar(_))) {
            ColumnarValue::Scalar(ScalarValue::try_from_array(&result, 0)?)
        } else {
            ColumnarValue::Array(result)
        })
    }
}

pub fn is_text(kind: &DataType) -> bool {
    kind.is_string() || kind.is_null()
}

/// Remembers what was last read from a text. An argument such as a zone or a pattern seldom changes from row to row.
pub struct Last<'a, T>(Option<(&'a str, T)>);

impl<'a, T> Last<'a, T> {
    pub fn new() -> Self {
        Self(None)
    }

    pub fn read(&mut self, text: &'a str, read: fn(&'a str) -> Result<T>) -> Result<&T> {
        let known = self.0.take().filter(|(last, _)| *last == text);
        let known = known.map_or_else(|| read(text).map(|value| (text, value)), Ok)?;
        Ok(&self.0.insert(known).1)
    }
}
