//! The tables of `pg_catalog` that tell of PostgreSQL itself, from the copy that datafusion-pg-catalog has.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Int32Array, RecordBatch, StringArray};
use arrow::compute::{concat_batches, filter_record_batch};
use arrow::datatypes::{Field, Int32Type, Schema};
use datafusion::catalog::{CatalogProviderList, MemoryCatalogProviderList, SchemaProvider};
use datafusion_postgres::datafusion_pg_catalog::pg_catalog::context::EmptyContextProvider;
use datafusion_postgres::datafusion_pg_catalog::pg_catalog::{
    ArrowTable, PgCatalogSchemaProvider, PgCatalogStaticTables, PgCatalogTable,
};
use graphcube_error::{Error, Result};
use itertools::{Itertools, izip};

use super::contents::SCHEMAS;
use super::types::FUNCTION_COLUMNS;

/// The copy's other tables tell of the database that it was taken from, and lose their rows.
const KEPT: [&str; 9] = [
    "pg_aggregate",
    "pg_am",
    "pg_cast",
    "pg_language",
    "pg_opclass",
    "pg_operator",
    "pg_opfamily",
    "pg_proc",
    "pg_range",
];

pub(super) struct BuiltIn {
    pub tables: Vec<(String, RecordBatch)>,
    pub keywords: Arc<ArrowTable>,
    pub names: Names,
}

#[derive(Debug)]
pub(super) struct Names {
    pub types: HashMap<i32, String>,
    pub functions: HashMap<i32, String>,
    /// The type of each function's result, and whether it gives a set of those.
    pub results: HashMap<i32, (i32, bool)>,
    /// The words that need quotes as a name.
    pub reserved: HashSet<String>,
}

fn column<'a>(rows: &'a RecordBatch, name: &str) -> Result<&'a ArrayRef> {
    rows.column_by_name(name).ok_or_else(|| Error::internal(format!("the catalog lacks {name}")))
}

fn oids<'a>(rows: &'a RecordBatch, name: &str) -> Result<&'a [i32]> {
    Ok(column(rows, name)?.as_primitive::<Int32Type>().values())
}

fn texts<'a>(rows: &'a RecordBatch, name: &str) -> Result<&'a StringArray> {
    Ok(column(rows, name)?.as_string())
}

fn by_oid(rows: &RecordBatch, name: &str) -> Result<HashMap<i32, String>> {
    let pairs = oids(rows, "oid")?.iter().zip(texts(rows, name)?);
    Ok(pairs.filter_map(|(oid, name)| Some((*oid, name?.to_owned()))).collect())
}

/// Without the fields' metadata, on which DataFusion's plans would disagree.
fn whole(table: &ArrowTable) -> Result<RecordBatch> {
    let rows = concat_batches(&table.schema(), table.data())?;
    Ok(RecordBatch::try_new(bare(&rows.schema()), rows.columns().to_vec())?)
}

fn bare(schema: &Schema) -> Arc<Schema> {
    let fields =
        schema.fields().iter().map(|field| Field::new(field.name(), field.data_type().clone(), true));
    Arc::new(Schema::new(fields.collect_vec()))
}

/// Leaves out the types of the copy's own tables, and refers to functions by oid, where the copy has their names.
fn types(all: &RecordBatch, functions: &HashMap<i32, String>) -> Result<RecordBatch> {
    let kinds = izip!(oids(all, "oid")?, oids(all, "typrelid")?, oids(all, "typnamespace")?);
    let foreign: HashSet<_> = kinds
        .filter(|(_, table, schema)| **table != 0 || **schema != SCHEMAS[0].0)
        .map(|(oid, ..)| oid)
        .collect();
    let pairs = oids(all, "oid")?.iter().zip(oids(all, "typelem")?);
    let kept: BooleanArray =
        pairs.map(|(oid, item)| Some(!foreign.contains(oid) && !foreign.contains(item))).collect();
    let rows = filter_record_batch(all, &kept)?;
    let by_name: HashMap<_, _> =
        functions.iter().map(|(oid, name)| (name.as_str(), *oid)).chain([("-", 0)]).collect();
    let columns = rows.schema_ref().fields().iter().zip(rows.columns()).map(|(field, values)| {
        let values: ArrayRef = match FUNCTION_COLUMNS.contains(&field.name().as_str()) {
            true => {
                let oids = values.as_string::<i32>().iter().map(|name| by_name.get(name?).copied());
                Arc::new(oids.collect::<Int32Array>())
            }
            false => values.clone(),
        };
        (field.name(), values, true)
    });
    Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
}

impl BuiltIn {
    pub fn load() -> Result<Self> {
        let copy = Arc::new(PgCatalogStaticTables::try_new()?);
        let (procedures, keywords) = (whole(&copy.pg_proc)?, whole(&copy.pg_get_keywords)?);
        let functions = by_oid(&procedures, "proname")?;
        let types = types(&whole(&copy.pg_type)?, &functions)?;
        let sets = column(&procedures, "proretset")?.as_boolean().values().iter();
        let results = oids(&procedures, "prorettype")?.iter().copied().zip(sets);
        let words = texts(&keywords, "word")?.iter().zip(texts(&keywords, "catcode")?);
        let names = Names {
            types: by_oid(&types, "typname")?,
            functions,
            results: oids(&procedures, "oid")?.iter().copied().zip(results).collect(),
            reserved: words
                .filter(|(_, kind)| *kind != Some("U"))
                .filter_map(|(word, _)| word.map(String::from))
                .collect(),
        };
        let none: Arc<dyn CatalogProviderList> = Arc::new(MemoryCatalogProviderList::new());
        let all = PgCatalogSchemaProvider::try_new(none, copy.clone(), EmptyContextProvider)?;
        let mut tables = Vec::new();
        for name in all.table_names().into_iter().unique() {
            let rows = match all.build_table_by_name(&name)? {
                _ if name == "pg_type" => types.clone(),
                Some(PgCatalogTable::Static(table)) if KEPT.contains(&name.as_str()) => whole(&table)?,
                Some(table) => RecordBatch::new_empty(bare(&table.schema())),
                None => continue,
            };
            tables.push((name, rows));
        }
        Ok(Self { tables, keywords: copy.pg_get_keywords.clone(), names })
    }
}
