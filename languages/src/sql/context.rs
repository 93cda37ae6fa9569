//! What DataFusion's SQL planner asks for: the tables of a statement, the session's functions, and our operators.
//!
//! DataFusion's own context looks the tables up again for each plan, and must wait for that. Ours does so once, so
//! that a rewrite can plan `SELECT * FROM calls` on its way through a statement, to learn what `calls` holds.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::TableFunctionArgs;
use datafusion::common::config::ConfigOptions;
use datafusion::common::{DFSchema, ResolvedTableReference, TableReference, plan_datafusion_err};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, RelationPlanner};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    AggregateUDF, Expr, HigherOrderUDF, LogicalPlan, ScalarUDF, TableSource, WindowUDF,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::{ParserOptions, PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast;
use graphcube_catalog::session::{CATALOG, SCHEMA};
use itertools::Itertools;

use super::faults::syntax::clashes::FullNames;
use super::faults::times::Arithmetic;
use super::postgres::{Client, Operands, table_arguments};

pub(super) struct Context<'a> {
    pub state: &'a SessionState,
    pub client: Option<Arc<Client>>,
    tables: HashMap<ResolvedTableReference, Arc<dyn TableSource>>,
    operators: Vec<Arc<dyn ExprPlanner>>,
}

impl<'a> Context<'a> {
    pub fn without_tables(state: &'a SessionState) -> Self {
        let ours: [Arc<dyn ExprPlanner>; 2] = [Arc::new(FullNames), Arc::new(Arithmetic)];
        let client = state.config().get_extension::<Client>();
        let of_client = client.iter().map(|_| Arc::new(Operands) as Arc<dyn ExprPlanner>);
        let operators = of_client.chain(ours).chain(state.expr_planners().iter().cloned()).collect();
        Self { state, client, tables: HashMap::new(), operators }
    }

    /// With the tables that `statement` names. An unknown one is an error only when it is planned.
    pub async fn of(state: &'a SessionState, statement: &ast::Statement) -> Result<Self> {
        let mut context = Self::without_tables(state);
        let names = state.resolve_table_references(&Statement::Statement(Box::new(statement.clone())))?;
        for name in names {
            let name = name.resolve(CATALOG, SCHEMA);
            if let Ok(schema) = state.schema_for_ref(name.clone())
                && let Some(table) = schema.table(&name.table).await?
            {
                context.tables.insert(name, provider_as_source(table));
            }
        }
        Ok(context)
    }

    pub fn plan(&self, statement: ast::Statement) -> Result<LogicalPlan> {
        self.planner().sql_statement_to_plan(statement)
    }

    pub fn plan_expression(&self, expr: ast::Expr, schema: &DFSchema) -> Result<Expr> {
        self.planner().sql_to_expr(expr, schema, &mut PlannerContext::new())
    }

    fn planner(&self) -> SqlToRel<'_, Self> {
        SqlToRel::new_with_options(self, ParserOptions::from(&self.options().sql_parser))
    }
}

impl ContextProvider for Context<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        let name = name.resolve(CATALOG, SCHEMA);
        self.tables.get(&name).cloned().ok_or_else(|| plan_datafusion_err!("table '{name}' not found"))
    }

    fn get_table_function_source(&self, name: &str, args: Vec<Expr>) -> Result<Arc<dyn TableSource>> {
        let function = self.state.table_functions().get(name);
        let function = function.ok_or_else(|| plan_datafusion_err!("table function '{name}' not found"))?;
        let simplifier = ExprSimplifier::new(SimplifyContext::builder().with_current_time().build());
        let coerce = |arg| simplifier.coerce(arg, &DFSchema::empty());
        let mut args: Vec<_> = args.into_iter().map(coerce).try_collect()?;
        if let Some(client) = &self.client {
            args = table_arguments(args, &client.zone)?;
        }
        let args: Vec<_> = args.into_iter().map(|arg| simplifier.simplify(arg)).try_collect()?;
        function
            .create_table_provider_with_args(TableFunctionArgs::new(&args, self.state))
            .map(provider_as_source)
    }

    fn create_cte_work_table(&self, name: &str, schema: SchemaRef) -> Result<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(name, schema))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        &self.operators
    }

    fn get_relation_planners(&self) -> &[Arc<dyn RelationPlanner>] {
        self.state.relation_planners()
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        self.state.scalar_functions().get(name).cloned()
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        self.state.higher_order_functions().get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.state.aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.state.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.state.config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        self.state.scalar_functions().keys().cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        self.state.higher_order_functions().keys().cloned().collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.state.aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.state.window_functions().keys().cloned().collect()
    }
}
