//! Turns an Iceberg table's schema into a layout.
//!
//! Files know a column by its field id. Those that were written without ids and added later are read through the
//! table's *name mapping*, which gives each id the names that it has had.

use std::collections::BTreeMap;

use arrow::datatypes::{DataType, TimeUnit};
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_store::lake::{Field, Kind, Layout, TableFormat};
use iceberg::spec::{
    Literal, MappedField, NameMapping, NestedField, PrimitiveLiteral, PrimitiveType, TableMetadata, Type,
};
use itertools::Itertools;

const NAME_MAPPING: &str = "schema.name-mapping.default";

/// The names of each field id.
type Names = BTreeMap<i32, Vec<String>>;

pub(super) fn layout(metadata: &TableMetadata) -> Result<Layout> {
    fn gather(field: &MappedField, names: &mut Names) {
        names.extend(field.field_id().map(|id| (id, field.names().to_vec())));
        field.fields().iter().for_each(|inner| gather(inner, names));
    }
    let mut names = Names::new();
    if let Some(json) = metadata.properties().get(NAME_MAPPING) {
        let mapping = serde_json::from_str::<NameMapping>(json);
        let mapping = mapping.map_err(|error| {
            Error::Mistake(format!("the table's `{NAME_MAPPING}` is broken ({error}); repair it"))
        })?;
        mapping.fields().iter().for_each(|field| gather(field, &mut names));
    }
    let current = metadata.current_schema();
    let schemas = metadata.schemas_iter().sorted_by_key(|schema| std::cmp::Reverse(schema.schema_id()));
    let dropped = schemas
        .flat_map(|schema| schema.as_struct().fields())
        .filter(|old| current.field_by_id(old.id).is_none() && old.field_type.is_primitive())
        .unique_by(|old| old.id);
    Ok(Layout {
        format: TableFormat::Iceberg,
        columns: current.as_struct().fields().iter().map(|column| field(column, &names)).try_collect()?,
        // One that cannot be read matters only if rows are deleted by it, which is then refused.
        dropped: dropped.filter_map(|column| field(column, &names).ok()).collect(),
    })
}

fn field(field: &NestedField, names: &Names) -> Result<Field> {
    let name = &field.name;
    let default = match &field.initial_default {
        Some(value) if is_spelled(&field.field_type) => Some(text(value, &field.field_type)?),
        Some(_) => refuse!(
            "`{name}` has a binary or nested `initial-default`, which graphcube cannot read; read a table without it"
        ),
        None => None,
    };
    let stored = names.get(&field.id).cloned().unwrap_or_default();
    Ok(Field {
        name: name.clone(),
        id: Some(field.id),
        stored,
        kind: kind(&field.field_type, name, names)?,
        default,
    })
}

fn kind(of: &Type, column: &str, names: &Names) -> Result<Kind> {
    let inner = |part: &NestedField| kind(&part.field_type, column, names);
    let too_large = |_| Error::Mistake(format!("`{column}` has the impossible type {of}; repair the table"));
    Ok(Kind::Plain(match of {
        Type::Struct(all) => {
            return Ok(Kind::Struct(all.fields().iter().map(|part| field(part, names)).try_collect()?));
        }
        Type::List(list) => return Ok(Kind::List(inner(&list.element_field)?.into())),
        Type::Map(map) => return Ok(Kind::Map([inner(&map.key_field)?, inner(&map.value_field)?].into())),
        Type::Variant(_) => {
            refuse!("`{column}` has the type variant, which graphcube cannot read; read a table without it")
        }
        Type::Primitive(primitive) => match primitive {
            PrimitiveType::Boolean => DataType::Boolean,
            PrimitiveType::Int => DataType::Int32,
            PrimitiveType::Long => DataType::Int64,
            PrimitiveType::Float => DataType::Float32,
            PrimitiveType::Double => DataType::Float64,
            PrimitiveType::Decimal { precision, scale } => DataType::Decimal128(
                (*precision).try_into().map_err(too_large)?,
                (*scale).try_into().map_err(too_large)?,
            ),
            PrimitiveType::Date => DataType::Date32,
            PrimitiveType::Time => DataType::Time64(TimeUnit::Microsecond),
            PrimitiveType::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            PrimitiveType::Timestamptz => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            PrimitiveType::TimestampNs => DataType::Timestamp(TimeUnit::Nanosecond, None),
            PrimitiveType::TimestamptzNs => DataType::Timestamp(TimeUnit::Nanosecond, Some("UTC".into())),
            PrimitiveType::String => DataType::Utf8,
            PrimitiveType::Uuid => DataType::FixedSizeBinary(16),
            PrimitiveType::Fixed(bytes) => DataType::FixedSizeBinary((*bytes).try_into().map_err(too_large)?),
            PrimitiveType::Binary => DataType::Binary,
        },
    }))
}

/// Whether a cast of its [`text`] gives a value of this type back.
pub(super) fn is_spelled(of: &Type) -> bool {
    !matches!(
        of.as_primitive_type(),
        None | Some(PrimitiveType::Uuid | PrimitiveType::Fixed(_) | PrimitiveType::Binary)
    )
}

/// The same for a value before and after its column was widened.
pub(super) fn text(value: &Literal, of: &Type) -> Result<String> {
    Ok(match value {
        // JSON has no NaN.
        Literal::Primitive(PrimitiveLiteral::Float(number)) => f64::from(number.0).to_string(),
        Literal::Primitive(PrimitiveLiteral::Double(number)) => number.0.to_string(),
        _ => match value.clone().try_into_json(of) {
            Ok(serde_json::Value::String(text)) => text,
            Ok(other) => other.to_string(),
            Err(_) => refuse!("the table has {value:?} as a value of the type {of}; repair it"),
        },
    })
}
