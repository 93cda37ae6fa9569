//! Maps, and nodes, edges and paths that are packed into one column.
//!
//! Fields go by their names, so `{a: 1, b: 2}` and `{b: 2.5, a: 1}` can share a column once both [`conform`] to it.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, StructArray, new_null_array};
use arrow::buffer::NullBuffer;
use arrow::compute::{CastOptions, cast, cast_with_options, is_null, nullif};
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::cast::{as_boolean_array, as_struct_array};
use datafusion::error::Result;
use graphcube_error::Error;
use itertools::Itertools;

use super::{constant_text, durations};
use crate::cypher::kinds::{DURATION, Kind, fields_of, item_type, list_of};

pub(super) fn pack(to: &DataType, is_set: &ArrayRef, values: &[ArrayRef]) -> Result<ArrayRef> {
    let (fields, nulls) = (fields_of(to), NullBuffer::new(as_boolean_array(is_set)?.values().clone()));
    let columns =
        fields.iter().zip(values).map(|(field, values)| conform(values, field.data_type())).try_collect()?;
    Ok(Arc::new(StructArray::try_new_with_length(fields, columns, Some(nulls), is_set.len())?))
}

pub(super) fn field(to: &DataType, of: &ArrayRef, name: &ArrayRef) -> Result<ArrayRef> {
    let Some(name) = constant_text(name)? else { return Ok(new_null_array(to, 0)) };
    let values = as_struct_array(of)?.column_by_name(name);
    let values = conform(values.ok_or_else(|| Error::internal(format!("there is no field `{name}`")))?, to)?;
    // What stands behind a null struct need not be null itself.
    Ok(if of.null_count() == 0 || to.is_null() { values } else { nullif(&values, &is_null(of)?)? })
}

/// A cast that drops the fields which `to` lacks, and has null for those that `values` lack.
pub(crate) fn conform(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(match (values.data_type(), to) {
        (from, _) if from == to => values.clone(),
        (DataType::Null, _) | (_, DataType::Null) => new_null_array(to, values.len()),
        (DataType::Struct(_), DataType::Struct(fields)) => {
            let column = |field: &FieldRef| match values.as_struct().column_by_name(field.name()) {
                Some(own) => conform(own, field.data_type()),
                None => Ok(new_null_array(field.data_type(), values.len())),
            };
            let (columns, nulls) = (fields.iter().map(column).try_collect()?, values.nulls().cloned());
            Arc::new(StructArray::try_new_with_length(fields.clone(), columns, nulls, values.len())?)
        }
        (from, DataType::List(item)) if Kind::of(from) == Kind::List => {
            let plain = cast(values, &list_of(item_type(from).clone()))?;
            let (_, offsets, items, nulls) = plain.as_list::<i32>().clone().into_parts();
            Arc::new(ListArray::try_new(item.clone(), offsets, conform(&items, item.data_type())?, nulls)?)
        }
        (from, DataType::Utf8View) if *from == DURATION => durations::write(values)?,
        _ => cast_with_options(values, to, &CastOptions { safe: false, ..CastOptions::default() })?,
    })
}
