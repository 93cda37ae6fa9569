//! What Flight SQL's clients learn of the server, its types and the tables' keys.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray, UInt8Array};
use arrow_flight::error::Result;
use arrow_flight::sql::metadata::{
    SqlInfoData, SqlInfoDataBuilder, XdbcTypeInfo, XdbcTypeInfoData, XdbcTypeInfoDataBuilder,
};
use arrow_flight::sql::{
    Nullable, Searchable, SqlInfo, SqlSupportedTransaction, UpdateDeleteRules, XdbcDataType,
};
use graphcube_catalog::session::{CATALOG, SCHEMA};
use graphcube_cluster::RELEASE;
use itertools::Itertools;

use crate::server::pg_catalog::keys::Key;

pub(super) fn server_facts() -> Result<SqlInfoData> {
    let mut facts = SqlInfoDataBuilder::new();
    facts.append(SqlInfo::FlightSqlServerName, "graphcube");
    facts.append(SqlInfo::FlightSqlServerVersion, RELEASE);
    facts.append(SqlInfo::FlightSqlServerArrowVersion, arrow::ARROW_VERSION);
    facts.append(SqlInfo::FlightSqlServerReadOnly, true);
    facts.append(SqlInfo::FlightSqlServerSql, true);
    facts.append(SqlInfo::FlightSqlServerTransaction, SqlSupportedTransaction::None as i32);
    facts.append(SqlInfo::SqlIdentifierQuoteChar, "\"");
    facts.build()
}

pub(super) fn types() -> Result<XdbcTypeInfoData> {
    use XdbcDataType::*;
    // With the most digits of a number, or what stands before a constant. They go in the order of their codes.
    let all = [
        ("BOOLEAN", XdbcBit, None, None),
        ("TINYINT", XdbcTinyint, Some(3), None),
        ("BIGINT", XdbcBigint, Some(19), None),
        ("BYTEA", XdbcVarbinary, None, Some("X'")),
        ("DECIMAL", XdbcDecimal, Some(38), None),
        ("INTEGER", XdbcInteger, Some(10), None),
        ("SMALLINT", XdbcSmallint, Some(5), None),
        ("REAL", XdbcReal, Some(7), None),
        ("DOUBLE", XdbcDouble, Some(15), None),
        ("INTERVAL", XdbcInterval, None, Some("INTERVAL '")),
        ("VARCHAR", XdbcVarchar, None, Some("'")),
        ("DATE", XdbcDate, None, Some("DATE '")),
        ("TIME", XdbcTime, None, Some("TIME '")),
        ("TIMESTAMP", XdbcTimestamp, None, Some("TIMESTAMP '")),
    ];
    let mut types = XdbcTypeInfoDataBuilder::new();
    for (name, kind, digits, prefix) in all {
        let (is_text, is_decimal) = (kind == XdbcVarchar, kind == XdbcDecimal);
        types.append(XdbcTypeInfo {
            type_name: name.to_owned(),
            data_type: kind,
            sql_data_type: kind,
            column_size: digits,
            num_prec_radix: digits.map(|_| 10),
            unsigned_attribute: digits.map(|_| false),
            literal_prefix: prefix.map(String::from),
            literal_suffix: prefix.map(|_| "'".to_owned()),
            create_params: is_decimal.then(|| vec!["precision".to_owned(), "scale".to_owned()]),
            minimum_scale: is_decimal.then_some(0),
            maximum_scale: is_decimal.then_some(38),
            nullable: Nullable::NullabilityNullable,
            case_sensitive: is_text,
            searchable: if is_text { Searchable::Full } else { Searchable::Basic },
            ..XdbcTypeInfo::default()
        });
    }
    types.build()
}

/// Whether `key` is of the table that a client names. It may leave the catalog and the schema out.
pub(super) fn is_of(key: &Key, catalog: &Option<String>, schema: &Option<String>, table: &str) -> bool {
    catalog.as_ref().is_none_or(|name| name == CATALOG)
        && schema.as_ref().is_none_or(|name| name == SCHEMA)
        && (key.table == table || key.table == table.to_lowercase())
}

/// A key with the position of one of its columns.
type Part<'a> = (&'a Key, usize);

fn texts(parts: &[Part], get: impl Fn(&Key, usize) -> &str) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(parts.iter().map(|(key, position)| get(key, *position))))
}

/// The catalog, schema, table and column of each part, under names with this `prefix`.
fn places(parts: &[Part], prefix: &str) -> [(String, ArrayRef, bool); 4] {
    [
        ("catalog_name", texts(parts, |_, _| CATALOG), true),
        ("db_schema_name", texts(parts, |_, _| SCHEMA), true),
        ("table_name", texts(parts, |key, _| &key.table), false),
        ("column_name", texts(parts, |key, position| &key.columns[position].1), false),
    ]
    .map(|(name, values, nullable)| (format!("{prefix}{name}"), values, nullable))
}

fn parts<'a>(keys: impl Iterator<Item = &'a Key>) -> Vec<Part<'a>> {
    keys.flat_map(|key| (0..key.columns.len()).map(move |position| (key, position))).collect()
}

fn sequence(parts: &[Part]) -> (String, ArrayRef, bool) {
    let numbers = Int32Array::from_iter_values(parts.iter().map(|(_, position)| *position as i32 + 1));
    ("key_sequence".to_owned(), Arc::new(numbers), false)
}

fn names(parts: &[Part], column: &str) -> (String, ArrayRef, bool) {
    (column.to_owned(), texts(parts, |key, _| &key.name), true)
}

pub(super) fn primary_keys(keys: &[Key], is_wanted: impl Fn(&Key) -> bool) -> Result<RecordBatch> {
    let parts = parts(keys.iter().filter(|key| key.target.is_none() && is_wanted(key)));
    let columns = places(&parts, "").into_iter().chain([names(&parts, "key_name"), sequence(&parts)]);
    Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
}

/// `is_wanted` is shown a primary key and a foreign key that refers to it.
pub(super) fn foreign_keys(keys: &[Key], is_wanted: impl Fn(&Key, &Key) -> bool) -> Result<RecordBatch> {
    let pairs = keys.iter().filter_map(|key| Some((key.target.as_deref()?, key)));
    let pairs = pairs.filter(|(target, key)| is_wanted(target, key));
    let pairs = pairs.sorted_by_key(|(target, key)| (&target.table, &key.table, &key.name)).collect_vec();
    let (primary, foreign) = (parts(pairs.iter().map(|pair| pair.0)), parts(pairs.iter().map(|pair| pair.1)));
    let rule = |name: &str| -> (String, ArrayRef, bool) {
        (
            name.to_owned(),
            Arc::new(UInt8Array::from_value(UpdateDeleteRules::NoAction as u8, foreign.len())),
            false,
        )
    };
    let rest = [
        sequence(&foreign),
        names(&foreign, "fk_key_name"),
        names(&primary, "pk_key_name"),
        rule("update_rule"),
        rule("delete_rule"),
    ];
    let columns = places(&primary, "pk_").into_iter().chain(places(&foreign, "fk_")).chain(rest);
    Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
}
