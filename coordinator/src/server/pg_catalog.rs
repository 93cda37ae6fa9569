//! `pg_catalog` and `information_schema`, the tables by which PostgreSQL's clients find those of the cube.
//!
//! A label appears as a table whose id is its primary key, and an edge type as one whose ends are foreign keys. So a
//! BI tool sees that `calls.caller` refers to `person.id`, and offers that join.
//!
//! The tables that describe the cube are computed from its `contents` when they are read. Those that describe
//! PostgreSQL itself are `built_in`. All others are empty, since a cube has no triggers, defaults or the like.

mod built_in;
mod contents;
mod functions;
pub(super) mod keys;
mod standard;
mod table;
mod tables;
pub(super) mod types;
pub(super) mod variables;

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::catalog::{MemTable, TableProvider};
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use datafusion_postgres::datafusion_pg_catalog::pg_catalog::generate_series_arg_coercion::CoerceIntArgsToBigInt;
use graphcube_catalog::session::{CATALOG, schema_of};
use graphcube_error::{Error, Result};
use graphcube_languages::sql::session::with_schemas;
use graphcube_query::snapshot::Snapshot;
use itertools::Itertools;
use tokio::sync::OnceCell;

use self::built_in::BuiltIn;
use self::contents::Contents;
pub(super) use self::contents::{PG_CATALOG, SCHEMAS, STANDARD};
use self::table::Computed;

/// Made for the first client that needs it.
#[derive(Default)]
pub(super) struct PgCatalog(OnceCell<Catalogs>);

pub(super) struct Catalogs {
    /// A version's session, with both schemas and their functions.
    pub state: SessionState,
    /// The tables of `pg_catalog` that never have a row.
    pub empty: HashSet<String>,
}

impl PgCatalog {
    pub async fn of(&self, snapshot: &Snapshot) -> Result<&Catalogs> {
        self.0.get_or_try_init(|| Box::pin(catalogs(snapshot))).await
    }
}

/// Whether a query with this word in it may need the [`Catalogs`].
pub(super) fn is_catalog_word(word: &str) -> bool {
    const WORDS: [&str; 17] = [
        STANDARD,
        "array_lower",
        "array_upper",
        "col_description",
        "format",
        "format_type",
        "generate_series",
        "generate_subscripts",
        "obj_description",
        "parse_ident",
        "quote_ident",
        "regclass",
        "regnamespace",
        "regproc",
        "regrole",
        "regtype",
        "shobj_description",
    ];
    WORDS.contains(&word)
        || word.starts_with("pg_")
        || word.starts_with("to_reg")
        || word.ends_with("_privilege")
}

async fn catalogs(snapshot: &Snapshot) -> Result<Catalogs> {
    let own = snapshot.state.catalog_list().catalog(CATALOG);
    let own = own.ok_or_else(|| Error::internal("there is no catalog"))?;
    let mut built_in = BuiltIn::load()?;
    built_in.tables.retain(|(name, _)| !tables::TABLES.iter().any(|table| table.name == name));
    let computed = [(PG_CATALOG, tables::TABLES), (STANDARD, standard::TABLES)];

    let mut contents = Contents::new(&snapshot.tables, built_in.names);
    for (schema, table) in
        computed.iter().flat_map(|(schema, all)| all.iter().map(move |table| (*schema, table)))
    {
        contents.add(schema, table.name, table.schema()?.fields());
    }
    built_in.tables.iter().for_each(|(name, rows)| contents.add(PG_CATALOG, name, rows.schema().fields()));
    let mut schemas = Vec::new();
    for (_, name) in SCHEMAS {
        let Some(schema) = own.schema(name) else { continue };
        for table in schema.table_names().into_iter().sorted() {
            let found =
                schema.table(&table).await?.ok_or_else(|| Error::internal(format!("{table} is gone")))?;
            contents.add(name, &table, found.schema().fields());
        }
        schemas.push((name, schema));
    }

    let contents = Arc::new(contents);
    let empty = built_in
        .tables
        .iter()
        .filter(|(_, rows)| rows.num_rows() == 0)
        .map(|(name, _)| name.clone())
        .collect();
    for (schema, definitions) in computed {
        let mut all = Vec::<(String, Arc<dyn TableProvider>)>::new();
        for definition in definitions {
            all.push((definition.name.to_owned(), Arc::new(Computed::new(definition, &contents)?)));
        }
        for (name, rows) in built_in.tables.iter().filter(|_| schema == PG_CATALOG) {
            all.push((name.clone(), Arc::new(MemTable::try_new(rows.schema(), vec![vec![rows.clone()]])?)));
        }
        schemas.push((schema, schema_of(all)?));
    }
    let context = SessionContext::new_with_state(with_schemas(&snapshot.state, schemas)?);
    functions::all(&contents).into_iter().for_each(|function| context.register_udf(function));
    context.register_udtf("pg_get_keywords", built_in.keywords);
    CoerceIntArgsToBigInt::widen(&context);
    let mut state = context.state();
    state.config_mut().options_mut().catalog.information_schema = false;
    Ok(Catalogs { state, empty })
}
