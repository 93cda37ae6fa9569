//! The parts of a stored RDF term: `rdf_text(object)`, `rdf_language(object)` and `rdf_datatype(object)`.

use std::sync::Arc;

use arrow::array::{AsArray, StringViewArray, UInt8Array};
use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility};
use graphcube_planner::rdf::{
    Terms, {self},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Part {
    Text,
    Language,
    Datatype,
    /// Its position in [`Terms::ALL`].
    Kind,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct TermPart(Part, Signature);

impl TermPart {
    pub fn new(part: Part) -> Self {
        Self(part, Signature::exact(vec![DataType::Utf8View], Volatility::Immutable))
    }
}

impl ScalarUDFImpl for TermPart {
    fn name(&self) -> &str {
        ["rdf_text", "rdf_language", "rdf_datatype", "graphcube_rdf_kind"][self.0 as usize]
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(if self.0 == Part::Kind { DataType::UInt8 } else { DataType::Utf8View })
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let terms = arrow::compute::cast(&args.args[0].to_array(args.number_rows)?, &DataType::Utf8View)?;
        let terms = terms.as_string_view().iter();
        let part: fn(&str) -> Option<&str> = match self.0 {
            Part::Text => |term| Some(rdf::text(term)),
            Part::Language => rdf::language,
            Part::Datatype => rdf::datatype,
            Part::Kind => {
                let kinds: UInt8Array = terms.map(|term| Some(Terms::of(term?) as u8)).collect();
                return Ok(ColumnarValue::Array(Arc::new(kinds)));
            }
        };
        Ok(ColumnarValue::Array(Arc::new(terms.map(|term| part(term?)).collect::<StringViewArray>())))
    }
}
