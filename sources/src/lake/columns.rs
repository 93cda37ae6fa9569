//! Finds a table's columns in one of its files.
//!
//! A table's schema changes and its files do not. If `kind` (field id 3) was renamed to `medium`, and a new `kind`
//! (id 7) was added, then an old file's `kind` is the table's `medium`, and the table's `kind` is NULL there. A column
//! that the file lacks takes its partition's value, or else its default, or else NULL.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, ListArray, MapArray, StringArray, StructArray, UInt32Array, new_null_array,
};
use arrow::compute::{CastOptions, cast_with_options, take};
use arrow::datatypes::{DataType, Field as ArrowField, FieldRef, Fields};
use arrow::error::ArrowError;
use graphcube_error::{Error, Result};
use graphcube_planner::{names, refuse};
use graphcube_store::lake::{Field, Kind, Layout, TableFormat};
use graphcube_store::manifest::{Column, Source};
use graphcube_store::storage::Storage;
use itertools::Itertools;
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;

use super::file::stored_fields;
use super::is_placeholder;
use crate::footer::{footer_of, rows_of};

const STRICT: CastOptions =
    CastOptions { safe: false, format_options: arrow::util::display::FormatOptions::new() };

/// Where a file has the values of a column.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Origin<'a> {
    /// A position among its columns.
    Stored(usize),
    /// One value for the whole file, as text. A scan finds it in the source's `partition`.
    Partition(Option<&'a str>),
    /// One value that a scan would not find.
    Constant(&'a str),
    Absent,
}

/// The key in a source's `partition` for a value of `column` that text cannot stand for there: bytes, or the empty
/// text, which would mean NULL.
pub(super) fn opaque_partition(column: &str) -> String {
    format!("identity({column})")
}

pub(super) fn arrow_type(kind: &Kind) -> DataType {
    match kind {
        Kind::Plain(data_type) => data_type.clone(),
        Kind::Struct(fields) => DataType::Struct(arrow_fields(fields)),
        Kind::List(item) => DataType::List(list_item(item)),
        Kind::Map(pair) => DataType::Map(map_entries(pair), false),
    }
}

pub(super) fn arrow_fields(fields: &[Field]) -> Fields {
    fields.iter().map(|field| ArrowField::new(&field.name, arrow_type(&field.kind), true)).collect()
}

fn list_item(item: &Kind) -> FieldRef {
    Arc::new(ArrowField::new_list_field(arrow_type(item), true))
}

fn map_fields([key, value]: &[Kind; 2]) -> Fields {
    vec![ArrowField::new("key", arrow_type(key), false), ArrowField::new("value", arrow_type(value), true)]
        .into()
}

fn map_entries(pair: &[Kind; 2]) -> FieldRef {
    Arc::new(ArrowField::new("entries", DataType::Struct(map_fields(pair)), false))
}

fn id_of(field: &FieldRef) -> Option<i32> {
    field.metadata().get(PARQUET_FIELD_ID_META_KEY)?.parse().ok()
}

fn has_ids(stored: &Fields) -> bool {
    stored.iter().any(|field| id_of(field).is_some())
}

/// The position of `field` among the columns of a file, or among the fields of a struct there.
pub(super) fn position(field: &Field, stored: &Fields) -> Option<usize> {
    if field.id.is_some() && has_ids(stored) {
        return stored.iter().position(|other| id_of(other) == field.id);
    }
    let known = stored.iter().map(|other| other.name()).collect_vec();
    match field.id {
        Some(_) => known.iter().position(|name| field.stored.contains(name)),
        // Delta's names are the same in any letter case.
        None => field.stored.iter().find_map(|name| names::find(name, &known)),
    }
}

/// Where the file of `source`, whose columns are `stored`, has `field`.
pub(super) fn origin<'a>(
    field: &'a Field,
    source: &'a Source,
    layout: &Layout,
    stored: &Fields,
) -> Result<Origin<'a>> {
    if !has_ids(stored) && layout.columns.iter().all(|column| column.stored.is_empty()) {
        refuse!(
            "{} has no field ids, and its table has no `schema.name-mapping.default`; set that, or rewrite the file",
            source.show()
        );
    }
    let partition =
        source.partition.get(&field.name).map(|value| Some(value.as_str()).filter(|value| !value.is_empty()));
    let opaque = source.partition.get(&opaque_partition(&field.name));
    Ok(match (position(field, stored), partition, opaque) {
        // Delta's log has the last word on a partition's value, and Iceberg's file has.
        (Some(_), Some(value), _) if layout.format == TableFormat::Delta => Origin::Partition(value),
        (Some(position), ..) => Origin::Stored(position),
        (None, Some(value), _) => Origin::Partition(value),
        (None, None, Some(value)) if field.kind == Kind::Plain(DataType::Utf8) => Origin::Constant(value),
        (None, None, Some(_)) => {
            refuse!("{} lacks its binary partition column `{}`; rewrite the file", source.show(), field.name)
        }
        (None, None, None) => field.default.as_deref().map_or(Origin::Absent, Origin::Constant),
    })
}

/// The table's columns and the file's rows, if a scan that goes by names and casts gives just the rows of `source`.
///
/// `is_alone` says that the cube's table has no other columns, which the file might hold as dropped ones.
pub async fn columns_in_place(
    storage: &Storage,
    source: &Source,
    is_alone: bool,
) -> Result<Option<(Vec<Column>, u64)>> {
    let Some(layout) =
        source.layout.as_ref().filter(|_| source.deletes.is_empty() && !is_placeholder(source))
    else {
        return Ok(None);
    };
    let pin = source.pin()?;
    let footer = footer_of(storage, &pin).await?;
    let stored = stored_fields(&pin, &footer)?;
    let (known, mut used) = (stored.iter().map(|field| field.name()).collect_vec(), 0);
    for field in &layout.columns {
        let agrees = match (origin(field, source, layout, &stored)?, names::find(&field.name, &known)) {
            (Origin::Stored(position), Some(by_name)) if position == by_name => {
                used += 1;
                matches!(field.kind, Kind::Plain(_)) || is_same(&field.kind, stored[position].data_type())
            }
            (Origin::Partition(value), None) => {
                // A scan would meet a bad value too, and not know its file.
                constant(&field.kind, value, 1).map_err(|error| misfit(&source.show(), field, error))?;
                true
            }
            (Origin::Absent, None) => true,
            _ => false,
        };
        if !agrees {
            return Ok(None);
        }
    }
    let columns = layout
        .columns
        .iter()
        .map(|field| Column { name: field.name.clone(), data_type: arrow_type(&field.kind) });
    let rows = rows_of(&footer);
    Ok((is_alone || used == stored.len()).then(|| (columns.collect(), rows)))
}

/// Whether a nested column has the very fields and types that the table gives it.
fn is_same(kind: &Kind, stored: &DataType) -> bool {
    match (kind, stored) {
        (Kind::Plain(data_type), stored) => data_type == stored,
        (Kind::Struct(fields), DataType::Struct(stored)) => {
            fields.len() == stored.len()
                && fields.iter().zip(stored).enumerate().all(|(place, (field, other))| {
                    position(field, stored) == Some(place)
                        && field.name == *other.name()
                        && is_same(&field.kind, other.data_type())
                })
        }
        (Kind::List(item), DataType::List(stored)) => is_same(item, stored.data_type()),
        (Kind::Map(pair), DataType::Map(entries, false)) => {
            matches!(entries.data_type(), DataType::Struct(stored) if stored.len() == 2
                && pair.iter().zip(stored).all(|(kind, other)| is_same(kind, other.data_type())))
        }
        _ => false,
    }
}

/// So many `rows` of one value.
pub(super) fn constant(kind: &Kind, value: Option<&str>, rows: usize) -> Result<ArrayRef, ArrowError> {
    let Some(value) = value else { return Ok(new_null_array(&arrow_type(kind), rows)) };
    let one = cast_with_options(&StringArray::from(vec![value]), &arrow_type(kind), &STRICT)?;
    take(&one, &UInt32Array::from(vec![0; rows]), None)
}

/// Stored values as the table has them, with the fields of structs found like columns.
pub(super) fn conform(kind: &Kind, values: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    Ok(match (kind, values.data_type()) {
        (Kind::Plain(DataType::Null), _) | (_, DataType::Null) => constant(kind, None, values.len())?,
        (Kind::Plain(data_type), stored) if !stored.is_nested() => {
            cast_with_options(values, data_type, &STRICT)?
        }
        (Kind::Struct(fields), DataType::Struct(stored)) => {
            let values = values.as_struct();
            let child = |field: &Field| match position(field, stored) {
                Some(position) => conform(&field.kind, values.column(position)),
                None => constant(&field.kind, field.default.as_deref(), values.len()),
            };
            let children = fields.iter().map(child).try_collect()?;
            Arc::new(StructArray::try_new_with_length(
                arrow_fields(fields),
                children,
                values.nulls().cloned(),
                values.len(),
            )?)
        }
        (Kind::List(item), DataType::List(_)) => {
            let lists = values.as_list::<i32>();
            let items = conform(item, lists.values())?;
            Arc::new(ListArray::try_new(
                list_item(item),
                lists.offsets().clone(),
                items,
                lists.nulls().cloned(),
            )?)
        }
        (Kind::Map(pair), DataType::Map(..)) => {
            let maps = values.as_map();
            let sides = vec![conform(&pair[0], maps.keys())?, conform(&pair[1], maps.values())?];
            let entries = StructArray::try_new(map_fields(pair), sides, None)?;
            Arc::new(MapArray::try_new(
                map_entries(pair),
                maps.offsets().clone(),
                entries,
                maps.nulls().cloned(),
                false,
            )?)
        }
        (_, stored) => return Err(ArrowError::CastError(format!("{stored} is not {}", arrow_type(kind)))),
    })
}

/// For values that are not what the table says.
pub(super) fn misfit(file: &str, field: &Field, error: ArrowError) -> Error {
    Error::Mistake(format!(
        "{file} does not hold `{}` as its table defines it ({error}); repair the table",
        field.name
    ))
}
