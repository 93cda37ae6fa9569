//! `pg_catalog`, by which psql and drivers find tables.

use std::ops::ControlFlow;
use std::sync::OnceLock;

use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::ast::{Statement, visit_relations};
use datafusion::sql::sqlparser::tokenizer::Token;
use datafusion_postgres::datafusion_pg_catalog::pg_catalog::context::EmptyContextProvider;
use datafusion_postgres::datafusion_pg_catalog::setup_pg_catalog;
use datafusion_postgres::datafusion_pg_catalog::sql::PostgresCompatibilityParser;
use graphcube_catalog::session::CATALOG;
use graphcube_cluster::RELEASE;
use graphcube_error::{Error, Result};
use graphcube_languages::sql::parameters::bind;
use graphcube_languages::sql::parse::tokenize;
use graphcube_languages::sql::planning::plan_statement;
use graphcube_languages::sql::session::{add_functions, with_schemas};
use graphcube_languages::{Language, language};
use graphcube_planner::{names, refuse};
use graphcube_query::snapshot::{Query, Snapshot};
use itertools::Itertools;

use super::SERVER_VERSION;
use super::reflection::simplify;
use crate::server::service::Served;

const SESSION_WORDS: [&str; 7] = [
    "current_schema",
    "current_schemas",
    "current_database",
    "current_user",
    "session_user",
    "version",
    "current_setting",
];

/// A version's session with `pg_catalog` in it, made for the first client that needs it.
#[derive(Default)]
pub(crate) struct Catalog(OnceLock<Result<SessionState>>);

impl Drop for Catalog {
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

fn reads_the_cube(statement: &Statement, snapshot: &Snapshot) -> bool {
    let found = visit_relations(statement, |relation| {
        let path = relation
            .0
            .iter()
            .rev()
            .filter_map(|part| part.as_ident())
            .map(|ident| ident.value.as_str())
            .collect_vec();
        match path[..] {
            [_, "views" | CATALOG, ..] => ControlFlow::Break(()),
            [table] | [table, "public", ..] if names::find(table, &snapshot.tables.names()).is_some() => {
                ControlFlow::Break(())
            }
            _ => ControlFlow::Continue(()),
        }
    });
    found.is_break()
}

impl Served {
    /// The query, and the session in which to prepare it.
    pub(super) async fn plan(&self, text: &str, values: &[ScalarValue]) -> Result<(SessionState, Query)> {
        let snapshot = &self.reader.snapshot;
        if language(text) != Language::Sql {
            return Ok((snapshot.state.clone(), snapshot.bind(text, values).await?));
        }
        let tokens = tokenize(text)?;
        let is_postgres = tokens.iter().any(|token| {
            matches!(&token.token, Token::Word(word) if { let word = word.value.to_lowercase(); word.starts_with("pg_") || SESSION_WORDS.contains(&word.as_str()) })
        });
        let state = match is_postgres {
            true => {
                self.catalog.0.get_or_init(|| with_pg_catalog(snapshot)).as_ref().map_err(Clone::clone)?
            }
            false => &snapshot.state,
        };
        // The library's rewrites drop what DataFusion cannot plan, so they must never touch a query about data.
        let ours = snapshot.folding().bound(text, Some(values));
        if !is_postgres || ours.as_ref().is_ok_and(|(statement, _)| reads_the_cube(statement, snapshot)) {
            let (statement, written) = ours?;
            return Ok((state.clone(), snapshot.plan(state, statement, written).await?));
        }
        let quoted = |token: Token| match token {
            Token::SingleQuotedString(text) => format!("'{}'", text.replace('\'', "''")),
            other => other.to_string(),
        };
        let text = bind(tokens, values)?.into_iter().map(|token| quoted(token.token)).join("");
        let mut statement = match PostgresCompatibilityParser::new()
            .parse(&text)
            .map(|all| all.into_iter().exactly_one().ok())
        {
            Ok(Some(statement)) if !reads_the_cube(&statement, snapshot) => statement,
            Ok(_) => {
                return Err(ours.err().unwrap_or_else(|| Error::internal("a query was read in two ways")));
            }
            Err(error) => refuse!("syntax error: {error}"),
        };
        simplify(&mut statement);
        let mut state = state.clone();
        state.config_mut().options_mut().sql_parser.enable_ident_normalization = true;
        let plan = plan_statement(&state, statement).await?;
        let names = plan.schema().fields().iter().map(|field| field.name().clone()).collect();
        Ok((state, Query { plan, names, explain: None }))
    }
}
