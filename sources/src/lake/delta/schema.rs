//! Turns a Delta table's schema into a layout.
//!
//! With *column mapping*, files know a column by a name or an id that never changes. `medium` may then be `col-5f42…`
//! in every file, and renaming it rewrites none of them.

use arrow::datatypes::{DataType as Arrow, TimeUnit};
use delta_kernel::scan::Scan;
use delta_kernel::schema::{
    ColumnMetadataKey, DataType, MetadataValue, PrimitiveType, StructField, StructType,
};
use delta_kernel::table_features::ColumnMappingMode;
use graphcube_error::Result;
use graphcube_planner::refuse;
use graphcube_store::lake::{Field, Kind, Layout, TableFormat};

pub(super) fn layout(scan: &Scan) -> Result<Layout> {
    let (logical, physical) = (scan.logical_schema(), scan.physical_schema());
    // The property counts only if the protocol has the feature too, which shows in the names that the kernel would read.
    let is_mapped = physical
        .fields()
        .all(|stored| logical.fields().any(|field| physical_name(field) == Some(stored.name())));
    let mode = scan.snapshot().table_properties().column_mapping_mode.filter(|_| is_mapped);
    let columns = fields(logical, mode.unwrap_or(ColumnMappingMode::None))?;
    Ok(Layout { format: TableFormat::Delta, columns, dropped: Vec::new() })
}

fn physical_name(field: &StructField) -> Option<&String> {
    match field.get_config_value(&ColumnMetadataKey::ColumnMappingPhysicalName)? {
        MetadataValue::String(name) => Some(name),
        _ => None,
    }
}

fn fields(all: &StructType, mode: ColumnMappingMode) -> Result<Vec<Field>> {
    let field = |field: &StructField| {
        let id = field.column_mapping_id().and_then(|id| i32::try_from(id).ok());
        let (stored, id) = match (mode, physical_name(field), id) {
            (ColumnMappingMode::None, ..) => (field.name(), None),
            (ColumnMappingMode::Name, Some(name), _) => (name, None),
            (ColumnMappingMode::Id, Some(name), Some(id)) => (name, Some(id)),
            _ => refuse!(
                "column mapping is on, and `{}` has no physical name or id; repair the table",
                field.name()
            ),
        };
        let kind = kind(field.data_type(), field.name(), mode)?;
        Ok(Field { name: field.name().clone(), id, stored: vec![stored.clone()], kind, default: None })
    };
    all.fields().map(field).collect()
}

fn kind(data_type: &DataType, column: &str, mode: ColumnMappingMode) -> Result<Kind> {
    let unknown = |name: &str| {
        refuse!("`{column}` has the type {name}, which graphcube cannot read; read a table without it")
    };
    Ok(Kind::Plain(match data_type {
        DataType::Struct(inner) => return fields(inner, mode).map(Kind::Struct),
        DataType::Array(list) => return Ok(Kind::List(kind(&list.element_type, column, mode)?.into())),
        DataType::Map(map) => {
            return Ok(Kind::Map(
                [kind(&map.key_type, column, mode)?, kind(&map.value_type, column, mode)?].into(),
            ));
        }
        DataType::Variant(_) => return unknown("variant"),
        DataType::Primitive(primitive) => match primitive {
            PrimitiveType::String => Arrow::Utf8,
            PrimitiveType::Long => Arrow::Int64,
            PrimitiveType::Integer => Arrow::Int32,
            PrimitiveType::Short => Arrow::Int16,
            PrimitiveType::Byte => Arrow::Int8,
            PrimitiveType::Float => Arrow::Float32,
            PrimitiveType::Double => Arrow::Float64,
            PrimitiveType::Boolean => Arrow::Boolean,
            PrimitiveType::Binary => Arrow::Binary,
            PrimitiveType::Date => Arrow::Date32,
            PrimitiveType::Timestamp => Arrow::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            PrimitiveType::TimestampNtz => Arrow::Timestamp(TimeUnit::Microsecond, None),
            PrimitiveType::Void => Arrow::Null,
            PrimitiveType::Decimal(decimal) => Arrow::Decimal128(decimal.precision(), decimal.scale() as i8),
            PrimitiveType::IntervalYearMonth | PrimitiveType::IntervalDayTime => return unknown("interval"),
        },
    }))
}
