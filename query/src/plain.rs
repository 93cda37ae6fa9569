//! Gives rows the Arrow types that every library works with.
//!
//! Many readers know no string views, a file cannot change its dictionaries, and a slice of either drags the whole
//! column's text along. So those become ordinary strings. Any other column keeps its buffers.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt64Array};
use arrow::compute::{CastOptions, cast_with_options, take};
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use arrow::error::ArrowError;
use itertools::Itertools;

fn plain_field(field: &FieldRef) -> FieldRef {
    Arc::new(Field::new(field.name(), plain_type(field.data_type()), field.is_nullable()))
}

pub fn plain_type(kind: &DataType) -> DataType {
    match kind {
        DataType::Utf8View => DataType::Utf8,
        DataType::BinaryView => DataType::Binary,
        DataType::Dictionary(_, values) => plain_type(values),
        DataType::RunEndEncoded(_, values) => plain_type(values.data_type()),
        DataType::List(item) | DataType::ListView(item) => DataType::List(plain_field(item)),
        DataType::LargeList(item) | DataType::LargeListView(item) => DataType::LargeList(plain_field(item)),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(plain_field(item), *size),
        DataType::Map(entries, sorted) => DataType::Map(plain_field(entries), *sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(plain_field).collect()),
        other => other.clone(),
    }
}

pub fn schema(given: &Schema) -> SchemaRef {
    let fields =
        given.fields().iter().map(|field| Field::new(field.name(), plain_type(field.data_type()), true));
    Arc::new(Schema::new(fields.collect_vec()))
}

pub fn column(values: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    let kind = plain_type(values.data_type());
    // A cast would convert all of a dictionary, and all the items of the list that this is a slice of.
    let own = match values.as_any_dictionary_opt() {
        _ if *values.data_type() == kind => return Ok(values.clone()),
        Some(coded) => take(coded.values(), coded.keys(), None)?,
        None if kind.is_nested() => {
            take(values, &UInt64Array::from_iter_values(0..values.len() as u64), None)?
        }
        None => values.clone(),
    };
    cast_with_options(&own, &kind, &CastOptions { safe: false, ..CastOptions::default() })
}

pub fn batch(rows: &RecordBatch) -> Result<RecordBatch, ArrowError> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
    let columns = rows.columns().iter().map(column).try_collect()?;
    RecordBatch::try_new_with_options(schema(rows.schema_ref()), columns, &options)
}
