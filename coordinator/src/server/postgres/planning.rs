//! Plans a PostgreSQL client's query, which is about the cube or else about `pg_catalog`.
//!
//! `SELECT count(*) FROM calls` is planned as any other client's would be. What psql sends for `\d` uses parts of
//! PostgreSQL that DataFusion lacks, and is rewritten first.

use std::ops::ControlFlow;

use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{Statement, visit_relations};
use datafusion::sql::sqlparser::tokenizer::Token;
use datafusion_postgres::datafusion_pg_catalog::sql::PostgresCompatibilityParser;
use graphcube_catalog::session::CATALOG;
use graphcube_error::{Error, Result};
use graphcube_languages::sql::parameters::bind;
use graphcube_languages::sql::parse::tokenize;
use graphcube_languages::sql::planning::plan_statement;
use graphcube_languages::{Language, language};
use graphcube_planner::{names, refuse};
use graphcube_query::snapshot::{Query, Snapshot};
use itertools::Itertools;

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
            true => self.catalog.session(snapshot)?,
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
