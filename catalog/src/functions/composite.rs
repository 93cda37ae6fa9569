//! Makes one id of several columns.
//!
//! The bank 1 and the number 23 become the text `(1,23)`, as PostgreSQL writes a row. A part that holds a comma, a
//! bracket or a quote is quoted, so different parts never make the same id. If a part is NULL or empty, so is the id.

use std::sync::Arc;

use arrow::array::StringViewBuilder;
use arrow::datatypes::DataType;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility};
use itertools::Itertools;

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Composite(Signature);

impl Default for Composite {
    fn default() -> Self {
        Self(Signature::variadic_any(Volatility::Immutable))
    }
}

/// Writes the id of a row, and says whether it has one.
fn spell(parts: &[ArrayFormatter], row: usize, id: &mut String) -> Result<bool> {
    id.clear();
    for part in parts {
        id.push(if id.is_empty() { '(' } else { ',' });
        let start = id.len();
        part.value(row).write(id)?;
        if id.len() == start {
            return Ok(false);
        }
        if id[start..].bytes().any(|byte| matches!(byte, b',' | b'(' | b')' | b'"')) {
            let quoted = format!("\"{}\"", id[start..].replace('"', "\"\""));
            id.replace_range(start.., &quoted);
        }
    }
    id.push(')');
    Ok(true)
}

impl ScalarUDFImpl for Composite {
    fn name(&self) -> &str {
        "graphcube_composite"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8View)
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let columns: Vec<_> = args.args.iter().map(|part| part.to_array(args.number_rows)).try_collect()?;
        let options = FormatOptions::new().with_null("");
        let parts: Vec<_> =
            columns.iter().map(|part| ArrayFormatter::try_new(part, &options)).try_collect()?;
        let (mut ids, mut id) = (StringViewBuilder::with_capacity(args.number_rows), String::new());
        for row in 0..args.number_rows {
            ids.append_option(spell(&parts, row, &mut id)?.then_some(&id));
        }
        Ok(ColumnarValue::Array(Arc::new(ids.finish())))
    }
}
