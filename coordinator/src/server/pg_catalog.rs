//! `pg_catalog`, the tables by which psql and PostgreSQL drivers find those of the cube.

use std::sync::OnceLock;

use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use datafusion_postgres::datafusion_pg_catalog::pg_catalog::context::EmptyContextProvider;
use datafusion_postgres::datafusion_pg_catalog::setup_pg_catalog;
use graphcube_catalog::session::CATALOG;
use graphcube_cluster::RELEASE;
use graphcube_error::{Error, Result};
use graphcube_languages::sql::session::{add_functions, with_schemas};
use graphcube_query::snapshot::Snapshot;

/// The release whose catalog `pg_catalog` follows.
pub(super) const SERVER_VERSION: &str = "16.6";

/// Settings that a client cannot change, and that keep saying what is true.
pub(super) const FIXED: [(&str, &str); 13] = [
    ("server_version", SERVER_VERSION),
    ("server_version_num", "160006"),
    ("server_encoding", "UTF8"),
    ("client_encoding", "UTF8"),
    ("timezone", "UTC"),
    ("datestyle", "ISO, MDY"),
    ("search_path", "public"),
    ("standard_conforming_strings", "on"),
    ("integer_datetimes", "on"),
    ("max_identifier_length", "63"),
    ("transaction_isolation", "read committed"),
    ("default_transaction_isolation", "read committed"),
    ("transaction_read_only", "on"),
];

/// A version's session with `pg_catalog` in it, made for the first client that needs it.
#[derive(Default)]
pub(super) struct PgCatalog(OnceLock<Result<SessionState>>);

impl PgCatalog {
    pub fn session(&self, snapshot: &Snapshot) -> Result<&SessionState> {
        self.0.get_or_init(|| with_pg_catalog(snapshot)).as_ref().map_err(Clone::clone)
    }
}

impl Drop for PgCatalog {
    fn drop(&mut self) {
        // `pg_catalog` holds the catalog that holds it.
        let catalog = self.0.get().and_then(|state| state.as_ref().ok()?.catalog_list().catalog(CATALOG));
        catalog.map(|catalog| catalog.deregister_schema("pg_catalog", true));
    }
}

fn with_pg_catalog(snapshot: &Snapshot) -> Result<SessionState> {
    let own = snapshot
        .state
        .catalog_list()
        .catalog(CATALOG)
        .ok_or_else(|| Error::internal("there is no catalog"))?;
    let names = own.schema_names();
    let schemas = names.iter().filter_map(|name| Some((name.as_str(), own.schema(name)?))).collect();
    let context = SessionContext::new_with_state(with_schemas(&snapshot.state, schemas)?);
    setup_pg_catalog(&context, CATALOG, EmptyContextProvider).map_err(|error| *error)?;
    let version = ScalarValue::from(format!("PostgreSQL {SERVER_VERSION} (graphcube {RELEASE})"));
    context.register_udf(datafusion::prelude::create_udf(
        "version",
        Vec::new(),
        version.data_type(),
        datafusion::logical_expr::Volatility::Stable,
        std::sync::Arc::new(move |_| Ok(version.clone().into())),
    ));
    let mut state = context.state();
    add_functions(&mut state)?;
    Ok(state)
}
