//! Values as JSON: numbers as numbers with all their digits, times as ISO text, and what JSON lacks as null.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{Field, FieldRef};
use arrow::json::writer::{EncoderOptions, NullableEncoder, make_encoder};
use datafusion::common::ScalarValue;
use graphcube_error::Result;
use graphcube_languages::Parameters;
use graphcube_planner::refuse;
use itertools::Itertools;
use serde_json::Value;

/// Writes rows of some columns as JSON objects.
pub struct Objects<'a> {
    /// Each column's quoted name with its colon.
    columns: Vec<(Vec<u8>, NullableEncoder<'a>)>,
}

/// What an [`Objects`] borrows beside the columns.
pub struct Keys {
    fields: Vec<FieldRef>,
    options: EncoderOptions,
}

impl Keys {
    pub fn new(names: &[String], columns: &[ArrayRef]) -> Self {
        let fields = names
            .iter()
            .zip(columns)
            .map(|(name, column)| Field::new(name, column.data_type().clone(), true).into());
        let options =
            EncoderOptions::default().with_encoder_factory(std::sync::Arc::new(crate::endless::InJson));
        Self { fields: fields.collect(), options: options.with_explicit_nulls(true) }
    }

    pub fn objects<'a>(&'a self, columns: &'a [ArrayRef]) -> Result<Objects<'a>> {
        let column = |(field, values): (&'a FieldRef, &'a ArrayRef)| {
            Ok((
                [serde_json::to_vec(field.name())?, b":".into()].concat(),
                make_encoder(field, values, &self.options)?,
            ))
        };
        Ok(Objects { columns: self.fields.iter().zip(columns).map(column).collect::<Result<_>>()? })
    }
}

impl Objects<'_> {
    pub fn write(&mut self, row: usize, out: &mut Vec<u8>) {
        out.push(b'{');
        for (position, (key, values)) in self.columns.iter_mut().enumerate() {
            out.extend(b",".iter().filter(|_| position > 0).chain(&*key));
            if values.is_null(row) { out.extend(b"null") } else { values.encode(row, out) }
        }
        out.push(b'}');
    }
}

/// Appends the rows of `batch` to an array, of which `written` rows are out.
pub fn write_rows(batch: &RecordBatch, names: &[String], written: &mut u64, out: &mut Vec<u8>) -> Result<()> {
    let keys = Keys::new(names, batch.columns());
    let mut objects = keys.objects(batch.columns())?;
    for row in 0..batch.num_rows() {
        out.extend(b",".iter().filter(|_| *written > 0));
        objects.write(row, out);
        *written += 1;
    }
    Ok(())
}

/// The value of one parameter.
pub fn parameter(value: &Value) -> Result<ScalarValue> {
    Ok(match value {
        Value::Null => ScalarValue::Null,
        Value::Bool(truth) => (*truth).into(),
        Value::Number(number) => number
            .as_i64()
            .map(ScalarValue::from)
            .or(number.as_u64().map(Into::into))
            .unwrap_or(number.as_f64().into()),
        Value::String(text) => text.as_str().into(),
        Value::Array(items) => Parameters::list(items.iter().map(parameter).try_collect()?)?,
        Value::Object(entries) => Parameters::map(by_name(entries)?)?,
    })
}

fn by_name(entries: &serde_json::Map<String, Value>) -> Result<Vec<(String, ScalarValue)>> {
    entries.iter().map(|(name, value)| Ok((name.clone(), parameter(value)?))).collect()
}

/// An array has the values of `$1`, `$2` and so on, and an object those of `$name`.
pub fn parameters(values: &Value) -> Result<Parameters> {
    match values {
        Value::Null => Ok(Parameters::default()),
        Value::Array(values) => {
            values.iter().map(parameter).process_results(|all| Parameters::positional(all))
        }
        Value::Object(entries) => Parameters::named(by_name(entries)?),
        _ => refuse!("`parameters` must be an array, or an object of names and values"),
    }
}
