//! PostgreSQL's type for each of Arrow's.

use arrow::datatypes::DataType;
use datafusion_postgres::pgwire::api::Type;
use graphcube_languages::sql::postgres::plain_type;

/// The columns of `pg_type` that hold a function's oid, and show its name.
pub(in crate::server) const FUNCTION_COLUMNS: [&str; 8] =
    ["typinput", "typoutput", "typreceive", "typsend", "typmodin", "typmodout", "typanalyze", "typsubscript"];

/// A type, that of its arrays, its name in SQL, and its bytes or else -1.
pub(in crate::server) static TYPES: [(Type, Type, &str, i16); 15] = [
    (Type::BOOL, Type::BOOL_ARRAY, "boolean", 1),
    (Type::INT2, Type::INT2_ARRAY, "smallint", 2),
    (Type::INT4, Type::INT4_ARRAY, "integer", 4),
    (Type::INT8, Type::INT8_ARRAY, "bigint", 8),
    (Type::FLOAT4, Type::FLOAT4_ARRAY, "real", 4),
    (Type::FLOAT8, Type::FLOAT8_ARRAY, "double precision", 8),
    (Type::NUMERIC, Type::NUMERIC_ARRAY, "numeric", -1),
    (Type::TEXT, Type::TEXT_ARRAY, "text", -1),
    (Type::VARCHAR, Type::VARCHAR_ARRAY, "character varying", -1),
    (Type::BYTEA, Type::BYTEA_ARRAY, "bytea", -1),
    (Type::DATE, Type::DATE_ARRAY, "date", 4),
    (Type::TIME, Type::TIME_ARRAY, "time without time zone", 8),
    (Type::TIMESTAMP, Type::TIMESTAMP_ARRAY, "timestamp without time zone", 8),
    (Type::TIMESTAMPTZ, Type::TIMESTAMPTZ_ARRAY, "timestamp with time zone", 8),
    (Type::INTERVAL, Type::INTERVAL_ARRAY, "interval", 16),
];

/// Text for a type that PostgreSQL lacks.
pub(in crate::server) fn wire_type(kind: &DataType) -> Type {
    match plain_type(kind) {
        DataType::Boolean => Type::BOOL,
        DataType::Int16 => Type::INT2,
        DataType::Int32 => Type::INT4,
        DataType::Int64 => Type::INT8,
        DataType::Float32 => Type::FLOAT4,
        DataType::Float64 => Type::FLOAT8,
        DataType::Decimal128(..) | DataType::Decimal256(..) => Type::NUMERIC,
        DataType::Binary => Type::BYTEA,
        DataType::Date32 => Type::DATE,
        DataType::Time64(_) => Type::TIME,
        DataType::Timestamp(_, None) => Type::TIMESTAMP,
        DataType::Timestamp(_, Some(_)) => Type::TIMESTAMPTZ,
        DataType::Interval(_) => Type::INTERVAL,
        DataType::List(item) => {
            let item = wire_type(item.data_type());
            TYPES
                .iter()
                .find(|(one, ..)| *one == item)
                .map_or(Type::TEXT_ARRAY, |(_, array, ..)| array.clone())
        }
        _ => Type::TEXT,
    }
}

pub(in crate::server) fn size(kind: &Type) -> i16 {
    TYPES.iter().find(|(one, ..)| one == kind).map_or(-1, |(.., bytes)| *bytes)
}

/// As in `bigint` or `text[]`.
pub(in crate::server) fn sql_name(oid: u32) -> Option<String> {
    let (_, array, name, _) =
        TYPES.iter().find(|(one, array, ..)| [one.oid(), array.oid()].contains(&oid))?;
    Some(format!("{name}{}", if array.oid() == oid { "[]" } else { "" }))
}

/// A decimal's digits, and how many of them follow the point.
pub(super) fn digits(kind: &DataType) -> Option<(i32, i32)> {
    match plain_type(kind) {
        DataType::Decimal128(all, scale) | DataType::Decimal256(all, scale) => {
            Some((all.into(), scale.into()))
        }
        _ => None,
    }
}

/// The digits of a decimal, packed as PostgreSQL does. Other types have -1.
pub(in crate::server) fn modifier(kind: &DataType) -> i32 {
    digits(kind).map_or(-1, |(all, scale)| ((all << 16) | (scale & 0x7ff)) + 4)
}
