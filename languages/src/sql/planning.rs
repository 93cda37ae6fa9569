//! From a parsed statement or expression to a logical plan.
//!
//! Planning refuses whatever would write, and says what an unknown name might have meant: `SELECT citty` gives
//! "unknown column `citty`; did you mean `city`?".

use arrow::datatypes::Schema;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, SchemaError};
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::prelude::SQLOptions;
use datafusion::sql::sqlparser::ast;
use graphcube_catalog::session::{CATALOG, SCHEMA};
use graphcube_error::{Error, Result};
use graphcube_planner::{names, refuse};
use itertools::Itertools;

use super::context::Context;
use super::faults;
use super::faults::syntax::clashes;
use super::parse::Folding;

/// Plans a statement that only reads.
pub async fn plan_statement(state: &SessionState, mut statement: ast::Statement) -> Result<LogicalPlan> {
    use ast::Statement::*;
    const READ_ONLY: &str = "SQL here only reads the cube; use SELECT, EXPLAIN, DESCRIBE or SHOW TABLES";
    if !matches!(
        statement,
        Query(_) | ExplainTable { .. } | ShowTables { .. } | ShowColumns { .. } | ShowFunctions { .. }
    ) {
        refuse!("{READ_ONLY}");
    }
    let context = Context::of(state, &statement).await?;
    faults::syntax::repair(&context, &mut statement)?;
    let mut plan = context.plan(statement.clone());
    if plan.as_ref().map_or_else(clashes::is_clash, clashes::has_twins) {
        clashes::name_in_full(&mut statement);
        plan = context.plan(statement);
    }
    let plan = plan.and_then(|plan| faults::plans::settle_keys(plan, state.config_options()));
    let plan = plan.and_then(faults::times::repair_plan).map_err(|error| explained(state, error))?;
    let read_only =
        SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
    read_only.verify_plan(&plan).map_err(|_| Error::Mistake(READ_ONLY.to_owned()))?;
    faults::plans::repair_plan(plan)
}

/// Plans an expression over one row of `schema`. Its columns come out unqualified.
pub fn plan_expression(state: &SessionState, mut expr: ast::Expr, schema: &Schema) -> Result<Expr> {
    let (context, schema) = (Context::without_tables(state), DFSchema::try_from(schema.clone())?);
    faults::syntax::repair(&context, &mut expr)?;
    let planned = context.plan_expression(expr, &schema);
    let planned = planned.and_then(|expr| faults::times::repair_expression(expr, &schema)).data();
    let planned = planned.map_err(|error| explained(state, error))?;
    if planned.exists(|expr| Ok(matches!(expr, Expr::AggregateFunction(_) | Expr::WindowFunction(_))))? {
        refuse!("this looks at one row at a time, so it cannot aggregate; use `measures` or `query`");
    }
    let known = |expr: Expr| match &expr {
        Expr::Column(column) => schema.qualified_field_from_column(column).map(|_| Transformed::no(expr)),
        _ => Ok(Transformed::no(expr)),
    };
    planned.transform(known).data().map_err(|error| explained(state, error))
}

/// Plans the text of a `where` or a `derive` over rows with these column `names`, with its casts made explicit.
pub(super) fn plan_text(
    state: &SessionState,
    sql: &str,
    names: &[String],
    schema: &DFSchema,
) -> Result<Expr> {
    let expr = plan_expression(state, Folding::of(names).expression(sql)?, schema.as_arrow())?;
    ExprSimplifier::new(Default::default()).coerce(expr, schema).map_err(|error| explained(state, error))
}

/// Says what might have been meant by an unknown name. Whatever fails in planning is the query's fault.
pub fn explained(state: &SessionState, error: DataFusionError) -> Error {
    let message = match error.find_root() {
        DataFusionError::SchemaError(cause, _) => match cause.as_ref() {
            SchemaError::FieldNotFound { field, valid_fields } => {
                let known = valid_fields.iter().map(|column| &column.name).unique().collect_vec();
                let name = if known.contains(&&field.name) { field.flat_name() } else { field.name.clone() };
                format!("unknown column `{name}`; {}", names::hint(&name, &known))
            }
            other => other.to_string(),
        },
        DataFusionError::Plan(text) if text.starts_with("table '") && text.ends_with("' not found") => {
            let name =
                text["table '".len()..text.len() - "' not found".len()].trim_start_matches("graphcube.");
            let (schema, name) = name.split_once('.').unwrap_or((SCHEMA, name));
            let schema = state.catalog_list().catalog(CATALOG).and_then(|catalog| catalog.schema(schema));
            let known = schema
                .map(|schema| schema.table_names())
                .unwrap_or_default()
                .into_iter()
                .sorted()
                .collect_vec();
            format!("unknown table `{name}`; {}", names::hint(name, &known))
        }
        // The function's own words, without DataFusion's around them.
        DataFusionError::Plan(text) if text.contains("user-defined coercion failed") => {
            let own = text.rsplit("Error during planning: ").next().unwrap_or(text);
            own.split(" No function matches").next().unwrap_or(own).trim_end_matches('.').to_owned()
        }
        // It lists why each signature failed, and calls that a bug of its own.
        DataFusionError::Plan(text) if text.contains("failed to match any signature") => {
            let call = text.split_once("argument types '").and_then(|(_, rest)| rest.split_once("'."));
            match call {
                Some((call, _)) => format!("{call} is not supported for these types; CAST the arguments"),
                None => text.clone(),
            }
        }
        DataFusionError::Internal(text) => text.clone(),
        _ => return error.into(),
    };
    Error::Mistake(message)
}
