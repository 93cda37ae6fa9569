//! Values as JSON: numbers as numbers with all their digits, times as ISO text, and what JSON lacks as null.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{Field, FieldRef};
use arrow::json::writer::{EncoderOptions, NullableEncoder, make_encoder};
use graphcube_error::Result;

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
