//! Plans a PostgreSQL client's query.
//!
//! What it asks of its session is filled in first. If it mentions the catalogs, it is planned in a session that has
//! them, after `reflection` has respelled what DataFusion lacks.

use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::Statement;
use datafusion::sql::sqlparser::tokenizer::Token;
use datafusion_postgres::pgwire::api::Type;
use graphcube_error::Result;
use graphcube_languages::sql::parse::tokenize;
use graphcube_languages::sql::{parameters, postgres};
use graphcube_languages::{Language, language};
use graphcube_query::snapshot::Query;
use itertools::Itertools;

use super::values::arrow_type;
use super::{reflection, surroundings};
use crate::server::pg_catalog::is_catalog_word;
use crate::server::pg_catalog::types::wire_type;
use crate::server::pg_catalog::variables::Variables;
use crate::server::service::Served;

impl Served {
    /// The query, and the session in which to prepare it. With no `values`, its placeholders stay.
    pub(super) async fn plan(
        &self,
        text: &str,
        values: Option<&[ScalarValue]>,
        variables: &Variables,
    ) -> Result<(SessionState, Query)> {
        let snapshot = &self.reader.snapshot;
        if language(text) != Language::Sql {
            return Ok((snapshot.state.clone(), snapshot.bind(text, values.unwrap_or_default()).await?));
        }
        let (mut statement, written, explain) = match postgres::parse(snapshot.folding(), text, values)? {
            (
                Statement::Explain { statement, analyze, .. },
                Statement::Explain { statement: written, .. },
            ) => (*statement, *written, Some(analyze)),
            (statement, written) => (statement, written, None),
        };
        let asks_catalogs = matches!(statement, Statement::Query(_)) && mentions_catalogs(text)?;
        let catalogs = if asks_catalogs { Some(self.catalog.of(snapshot).await?) } else { None };
        let mut state = catalogs.map_or(&snapshot.state, |catalogs| &catalogs.state).clone();
        surroundings::fill_in(&mut statement, &state, variables)?;
        if let Some(catalogs) = catalogs {
            reflection::respell(&mut statement, catalogs, variables)?;
            state.config_mut().set_extension(Arc::new(variables.clone()));
        }
        let plan = postgres::plan(&state, statement, &variables.zone()?).await?;
        let names = postgres::column_names(written, plan.schema());
        Ok((state, Query { plan, names, explain }))
    }

    /// The columns of a query, and the `types` of its parameters with those that the client left open.
    pub(super) async fn describe(
        &self,
        text: &str,
        mut types: Vec<Option<Type>>,
        variables: &Variables,
    ) -> Result<(SchemaRef, Vec<Option<Type>>)> {
        let is_sql = language(text) == Language::Sql;
        let count =
            if is_sql { parameters::count(&tokenize(text)?)? } else { graphcube_languages::parameters(text) };
        types.resize(types.len().max(count), None);
        // A query that cannot be planned without its values takes them as text.
        let open = match is_sql && types.contains(&None) {
            true => Box::pin(self.plan(text, None, variables)).await.ok(),
            false => None,
        };
        let places = open.map(|(_, query)| placeholders(&query.plan)).transpose()?.unwrap_or_default();
        for (declared, number) in types.iter_mut().zip(1..) {
            let found = places.iter().find(|(name, _)| *name == format!("${number}"));
            declared.get_or_insert(found.map_or(Type::TEXT, |(_, kind)| wire_type(kind)));
        }
        let blank = |kind: &Option<Type>| match kind.as_ref().map_or(DataType::Null, arrow_type) {
            DataType::Utf8 => Ok(ScalarValue::Null),
            kind => ScalarValue::try_from(kind),
        };
        let blanks: Vec<_> = types.iter().map(blank).try_collect()?;
        let (state, query) = Box::pin(self.plan(text, Some(&blanks), variables)).await?;
        Ok((self.reader.describe(state, query).await?, types))
    }
}

fn mentions_catalogs(text: &str) -> Result<bool> {
    Ok(tokenize(text)?.iter().any(|token| match &token.token {
        Token::Word(word) => is_catalog_word(&word.value.to_lowercase()),
        _ => false,
    }))
}

/// Each placeholder whose place tells its type: one that is cast, compared, or a limit.
fn placeholders(plan: &LogicalPlan) -> Result<Vec<(String, DataType)>> {
    let mut found = Vec::new();
    plan.apply_with_subqueries(|node| {
        node.apply_expressions(|expr| {
            expr.apply(|part| {
                let (value, kind) = match (part, node) {
                    (Expr::Cast(cast), _) => (&*cast.expr, Some(cast.field.data_type())),
                    (_, LogicalPlan::Limit(_)) => (part, Some(&DataType::Int64)),
                    (Expr::Placeholder(own), _) => (part, own.field.as_ref().map(|field| field.data_type())),
                    _ => (part, None),
                };
                if let (Expr::Placeholder(placeholder), Some(kind)) = (value, kind) {
                    found.push((placeholder.id.clone(), kind.clone()));
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })
    })?;
    Ok(found)
}
