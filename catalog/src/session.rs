//! The DataFusion session in which builds and queries are planned.

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::catalog::{
    CatalogProvider, CatalogProviderList, MemoryCatalogProvider, MemoryCatalogProviderList,
    MemorySchemaProvider, SchemaProvider, TableProvider,
};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, SchemaError};
use datafusion::error::DataFusionError;
use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::prelude::{SQLOptions, SessionConfig};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use graphcube_planner::{names, refuse};
use graphcube_store::{Error, Result};
use itertools::Itertools;

use crate::exact::ExactNumbers;
use crate::functions;
use crate::ordering::respell_orders;
use crate::subqueries::alias_joined_subqueries;

pub const CATALOG: &str = "graphcube";
pub const SCHEMA: &str = "public";

/// Marks, in its config, a session whose plans are for other processes.
pub struct Distributed;

/// What one process may use.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Resources {
    pub threads: usize,
    pub memory: u64,
}

impl Resources {
    /// By default every core, and half of the machine's or container's memory.
    pub fn new(threads: Option<usize>, memory: Option<u64>) -> Self {
        let read = |path| std::fs::read_to_string(path).ok();
        let machine =
            || read("/proc/meminfo")?.split_whitespace().nth(1)?.parse::<u64>().ok().map(|kib| kib << 10);
        let limits = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];
        let container = || limits.into_iter().filter_map(|path| read(path)?.trim().parse::<u64>().ok()).min();
        Self {
            threads: threads
                .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from))
                .max(1),
            memory: memory
                .unwrap_or_else(|| machine().unwrap_or(8 << 30).min(container().unwrap_or(u64::MAX)) / 2),
        }
    }
}

pub fn config(partitions: usize) -> SessionConfig {
    let mut config = SessionConfig::new()
        .with_target_partitions(partitions)
        .with_default_catalog_and_schema(CATALOG, SCHEMA)
        .with_information_schema(true)
        // Scans are shared out by row group, and what is too small for that gains nothing from more threads.
        .with_round_robin_repartition(false)
        .with_repartition_file_scans(false);
    let options = config.options_mut();
    options.sql_parser.enable_ident_normalization = false;
    options.execution.skip_physical_aggregate_schema_check = true;
    // Our scans take no filters at run time.
    options.optimizer.enable_dynamic_filter_pushdown = false;
    options.optimizer.enable_join_dynamic_filter_pushdown = false;
    options.optimizer.enable_topk_dynamic_filter_pushdown = false;
    options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    config
}

/// Puts our functions beside, or in place of, DataFusion's.
pub fn add_functions(state: &mut SessionState) -> datafusion::error::Result<()> {
    functions::scalars().into_iter().try_for_each(|function| state.register_udf(function).map(drop))?;
    functions::aggregates().into_iter().try_for_each(|function| state.register_udaf(function).map(drop))
}

/// A session with no tables.
pub fn session(resources: Resources) -> Result<SessionState> {
    let runtime =
        RuntimeEnvBuilder::new().with_memory_pool(Arc::new(GreedyMemoryPool::new(resources.memory as usize)));
    let mut state = SessionStateBuilder::new()
        .with_config(config(resources.threads))
        .with_runtime_env(runtime.build_arc()?)
        .with_default_features()
        .with_analyzer_rule(Arc::new(ExactNumbers))
        .build();
    add_functions(&mut state)?;
    Ok(state)
}

pub fn schema_of(
    tables: impl IntoIterator<Item = (String, Arc<dyn TableProvider>)>,
) -> Result<Arc<dyn SchemaProvider>> {
    let schema = MemorySchemaProvider::new();
    tables.into_iter().try_for_each(|(key, table)| schema.register_table(key, table).map(drop))?;
    Ok(Arc::new(schema))
}

/// A copy of `state` that sees these schemas and no others.
pub fn with_schemas(
    state: &SessionState,
    schemas: Vec<(&str, Arc<dyn SchemaProvider>)>,
) -> Result<SessionState> {
    let (catalog, catalogs) = (MemoryCatalogProvider::new(), MemoryCatalogProviderList::new());
    schemas.into_iter().try_for_each(|(name, schema)| catalog.register_schema(name, schema).map(drop))?;
    catalogs.register_catalog(CATALOG.to_owned(), Arc::new(catalog));
    let config = state.config().clone().with_create_default_catalog_and_schema(false);
    let builder = SessionStateBuilder::new_from_existing(state.clone())
        .with_config(config)
        .with_catalog_list(Arc::new(catalogs));
    let mut state = builder.build();
    // The copy registers functions in no fixed order, and aliases of DataFusion's could displace ours.
    add_functions(&mut state)?;
    Ok(state)
}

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
    respell_orders(&mut statement);
    alias_joined_subqueries(&mut statement);
    let plan = match state.statement_to_plan(Statement::Statement(Box::new(statement))).await {
        Ok(plan) => plan,
        Err(error) => return Err(explained(state, error)),
    };
    let read_only =
        SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
    read_only.verify_plan(&plan).map_err(|_| Error::Mistake(READ_ONLY.to_owned()))?;
    Ok(plan)
}

/// Plans an expression over one row of `schema`. Its columns come out unqualified.
pub fn plan_expression(state: &SessionState, expr: ast::Expr, schema: &Schema) -> Result<Expr> {
    let schema = DFSchema::try_from(schema.clone())?;
    let planned = state.create_logical_expr_from_sql_expr(ast::ExprWithAlias { expr, alias: None }, &schema);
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
        DataFusionError::Internal(text) => text.clone(),
        _ => return error.into(),
    };
    Error::Mistake(message)
}
