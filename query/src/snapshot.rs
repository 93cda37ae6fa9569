//! One version, open for queries. A query holds its snapshot from parsing to its last row.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::source_as_provider;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{Analyzer, AnalyzerRule};
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::execute_stream;
use datafusion::sql::sqlparser::ast::Statement;
use futures::{StreamExt, TryStreamExt};
use graphcube_catalog::exact::ExactNumbers;
use graphcube_catalog::flat::FlatTable;
use graphcube_catalog::pattern::joined::Joined;
use graphcube_catalog::pattern::matches::MatchTable;
use graphcube_catalog::session::{CATALOG, Distributed, SCHEMA};
use graphcube_catalog::table::Tables;
use graphcube_error::{Error, Result};
use graphcube_executor::operators::for_this_process;
use graphcube_executor::plan::{Batches, OperatorExec, Plan, batches, message_schema};
use graphcube_languages::cypher::lower::{Lowered, lower};
use graphcube_languages::sparql::Closure;
use graphcube_languages::sql::naming::{allow_repeats, result_names};
use graphcube_languages::sql::parameters;
use graphcube_languages::sql::parse::{Folding, tokenize};
use graphcube_languages::sql::planning::{explained, plan_statement};
use graphcube_languages::sql::session::with_schemas;
use graphcube_languages::{Language, Parameters, language};
use graphcube_store::log::{QueryLog, Shape};
use graphcube_store::manifest::{Manifest, PatternView};
use graphcube_store::versions::Store;
use itertools::Itertools;
use parking_lot::Mutex;
use serde::Serialize;

use crate::hot::{Hot, ViewTable, Views};
use crate::route::{Definitions, Findings, Router};
use crate::system::{StoredViews, System};

/// What the snapshots of one process share.
#[derive(Debug, Clone)]
pub struct Shared {
    pub store: Store,
    /// A session with no tables.
    pub state: SessionState,
    pub hot: Hot,
    /// What has not yet been added to the store's log.
    pub log: Arc<Mutex<QueryLog>>,
}

#[derive(Debug)]
pub struct Snapshot {
    pub version: u64,
    pub tables: Tables,
    pub state: SessionState,
    pub(crate) folding: Folding,
    views: Arc<Views>,
    definitions: Arc<Definitions>,
    shared: Shared,
}

/// A parsed query, over the base tables.
#[derive(Debug, Clone)]
pub struct Query {
    pub plan: LogicalPlan,
    /// Of the result's columns.
    pub names: Vec<String>,
    /// Set for `EXPLAIN`, and true for `EXPLAIN ANALYZE`.
    pub explain: Option<bool>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Route {
    /// Views alone are read.
    Cuboid,
    /// Views of a pattern's parts are joined, to each other or to base tables.
    Substructure,
    Base,
}

impl Route {
    pub fn name(self) -> &'static str {
        match self {
            Self::Cuboid => "cuboid",
            Self::Substructure => "substructure",
            Self::Base => "base",
        }
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct Explanation {
    pub route: Route,
    pub views: Vec<String>,
    /// In the row groups that filters do not rule out.
    pub rows_read: u64,
    pub reason: String,
}

impl std::fmt::Display for Explanation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (views, rows) =
            (if self.views.is_empty() { "none".to_owned() } else { self.views.join(", ") }, self.rows_read);
        write!(f, "route: {}\nviews: {views}\nrows read: {rows}\nreason: {}", self.route.name(), self.reason)
    }
}

/// A routed query, ready to run.
#[derive(Debug)]
pub struct Prepared {
    pub plan: Plan,
    /// With the result's real names.
    pub schema: SchemaRef,
    pub explanation: Explanation,
    shapes: Vec<Shape>,
    context: Arc<TaskContext>,
}

impl Query {
    pub fn schema(&self) -> SchemaRef {
        match self.explain {
            Some(_) => Arc::new(Schema::new(
                ["plan_type", "plan"].map(|name| Field::new(name, DataType::Utf8, true)).to_vec(),
            )),
            None => named(self.plan.schema().as_arrow(), &self.names),
        }
    }
}

fn named(schema: &Schema, names: &[String]) -> SchemaRef {
    Arc::new(Schema::new(
        schema
            .fields()
            .iter()
            .zip(names)
            .map(|(field, name)| Field::new(name, field.data_type().clone(), true))
            .collect_vec(),
    ))
}

impl Snapshot {
    pub fn open(shared: &Shared, manifest: &Manifest) -> Result<Self> {
        Self::of_tables(
            shared,
            manifest.version,
            Tables::new(&shared.store, &manifest.tables)?,
            manifest.patterns.clone(),
        )
    }

    pub fn of_tables(
        shared: &Shared,
        version: u64,
        tables: Tables,
        patterns: Vec<PatternView>,
    ) -> Result<Self> {
        let views = Arc::new(Views { store: shared.store.clone(), hot: shared.hot.clone(), patterns });
        let system = System {
            views: views.clone(),
            store: shared.store.clone(),
            tables: tables.clone(),
            version,
            unsaved: shared.log.clone(),
        };
        let stored = StoredViews::new(&tables, &views);
        let mut state = with_schemas(
            &shared.state,
            vec![(SCHEMA, tables.schema()?), (CATALOG, Arc::new(system)), ("views", Arc::new(stored))],
        )?;
        state.config_mut().set_extension(shared.hot.clone().into());
        Ok(Self {
            version,
            folding: Folding::of_tables(&tables),
            definitions: Definitions::new(&state),
            tables,
            state,
            views,
            shared: shared.clone(),
        })
    }

    pub async fn parse(&self, text: &str) -> Result<Query> {
        self.bind(text, &[]).await
    }

    /// Parses a query of any language that has these `values` for its placeholders.
    pub async fn bind(&self, text: &str, values: &[ScalarValue]) -> Result<Query> {
        self.parse_with(text, &Parameters::positional(values.iter().cloned())).await
    }

    /// The same, with values that may have names.
    pub async fn parse_with(&self, text: &str, values: &Parameters) -> Result<Query> {
        if language(text) != Language::Sql {
            let Lowered { plan, names, explain } = lower(text, &self.tables, &self.state, values)?;
            return Ok(Query { plan, names, explain });
        }
        let (statement, written) = self.folding.bound(text, Some(values))?;
        self.plan(&self.state, statement, written).await
    }

    /// The type of each placeholder, where the query tells it.
    pub async fn parameter_types(&self, state: &SessionState, text: &str) -> Result<Vec<Option<DataType>>> {
        if language(text) != Language::Sql {
            return Ok(vec![None; graphcube_languages::parameters(text)]);
        }
        let count = parameters::count(&tokenize(text)?)?;
        let inferred = async {
            let (statement, written) = self.folding.statement(text).ok().filter(|_| count > 0)?;
            self.plan(state, statement, written).await.ok()?.plan.get_parameter_types().ok()
        };
        let mut inferred = inferred.await.unwrap_or_default();
        Ok((1..=count).map(|number| inferred.remove(&format!("${number}")).flatten()).collect())
    }

    /// Plans a `statement` whose names are keys. `state` is this snapshot's, or one that adds to it.
    pub async fn plan(
        &self,
        state: &SessionState,
        statement: Statement,
        written: Statement,
    ) -> Result<Query> {
        let (mut statement, written, explain) = match (statement, written) {
            (
                Statement::Explain { statement, analyze, .. },
                Statement::Explain { statement: written, .. },
            ) => (*statement, *written, Some(analyze)),
            (statement, written) => (statement, written, None),
        };
        allow_repeats(&mut statement);
        let plan = plan_statement(state, statement).await?;
        // The columns of system tables are spelled as they are, whatever the cube's are called.
        let is_ours = |node: &LogicalPlan| match node {
            LogicalPlan::TableScan(scan) => {
                ![Some(CATALOG), Some("information_schema")].contains(&scan.table_name.schema())
            }
            _ => false,
        };
        let spells = plan.exists(|node| Ok(is_ours(node)))?;
        let names = result_names(written, plan.schema(), |table, key| {
            self.tables.spell(table, key).filter(|_| spells)
        });
        Ok(Query { plan, names, explain })
    }

    pub fn folding(&self) -> &Folding {
        &self.folding
    }

    /// Runs the analyzer with the router in it, just before sums are made exact.
    fn route(
        &self,
        state: &SessionState,
        plan: LogicalPlan,
        use_views: bool,
    ) -> Result<(LogicalPlan, Findings)> {
        let views = use_views.then(|| self.views.clone());
        let router = Arc::new(Router::new(state, self.tables.clone(), self.definitions.clone(), views));
        let mut analyzer: Analyzer = state.analyzer().clone();
        let place = analyzer.rules.iter().position(|rule| rule.name() == ExactNumbers.name());
        let place = place.ok_or_else(|| Error::internal("a session without exact sums"))?;
        analyzer.rules.insert(place, router.clone());
        let plan = analyzer
            .execute_and_check(plan, state.config_options(), |_, _| {})
            .map_err(|error| explained(state, error))?;
        Ok((plan, router.findings()))
    }

    /// The cuboids that would answer `query`.
    pub fn shapes(&self, query: Query) -> Result<Findings> {
        Ok(self.route(&self.state, query.plan, true)?.1)
    }

    pub async fn prepare(&self, query: Query, use_views: bool) -> Result<Prepared> {
        self.prepare_in(self.state.clone(), query, use_views).await
    }

    pub async fn prepare_in(
        &self,
        mut state: SessionState,
        query: Query,
        use_views: bool,
    ) -> Result<Prepared> {
        state.mark_start_execution();
        let (logical, findings) = self.route(&state, query.plan.clone(), use_views)?;
        let (views, reads_base) = scanned(&logical)?;
        let logical = state.optimizer().optimize(logical, &state, |_, _| {})?;
        let plan = if state.config().get_extension::<Distributed>().is_some() {
            state.query_planner().create_physical_plan(&logical, &state).await?
        } else {
            let metered = crate::windows::meter(logical.clone(), &state.runtime_env().memory_pool)?;
            for_this_process(state.query_planner().create_physical_plan(&metered, &state).await?)?
        };
        let reason = match findings.reasons.iter().unique().join(". ") {
            _ if !use_views => "views were turned off".to_owned(),
            reasons if !reasons.is_empty() => reasons,
            _ if reads_base => "it asks for rows, which only the base tables have".to_owned(),
            _ => "it reads no base table".to_owned(),
        };
        let route = match findings.joins_views {
            _ if views.is_empty() => Route::Base,
            true => Route::Substructure,
            false if reads_base => Route::Base,
            false => Route::Cuboid,
        };
        let explanation = Explanation { route, views, rows_read: rows_read(&plan)?, reason };
        let (schema, context) = (named(&plan.schema(), &query.names), state.task_ctx());
        let prepared = Prepared { plan, schema, explanation, shapes: findings.shapes, context };
        match query.explain {
            Some(analyze) => explain(prepared, &logical, analyze, query.schema()).await,
            None => Ok(prepared),
        }
    }

    /// Notes that a query is being answered, for the next choice of views.
    pub fn log(&self, prepared: &Prepared) {
        let (mut log, now) = (self.shared.log.lock(), chrono::Utc::now());
        prepared.shapes.iter().unique().for_each(|shape| log.record(shape.clone(), now));
    }
}

impl Prepared {
    /// Runs it in this process.
    pub fn execute(&self) -> Result<Batches> {
        Ok(self.rename(batches(execute_stream(self.plan.clone(), self.context.clone())?)))
    }

    /// Gives the batches of its plan their real names.
    pub fn rename(&self, batches: Batches) -> Batches {
        let schema = self.schema.clone();
        let renamed = move |batch: RecordBatch| {
            let options = RecordBatchOptions::new()
                .with_row_count(Some(batch.num_rows()))
                .with_match_field_names(false);
            Ok(RecordBatch::try_new_with_options(schema.clone(), batch.into_parts().1, &options)?)
        };
        batches.map(move |batch| batch.and_then(&renamed)).boxed()
    }
}

/// The views that a plan reads, and whether it reads a base table.
fn scanned(plan: &LogicalPlan) -> Result<(Vec<String>, bool)> {
    let (mut views, mut reads_base) = (Vec::new(), false);
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Ok(table) = source_as_provider(&scan.source)
        {
            views.extend(table.downcast_ref::<ViewTable>().map(|view| view.name.clone()));
            let pieces = table.downcast_ref::<Joined>().into_iter().flat_map(|joined| &joined.pieces);
            views.extend(pieces.map(|piece| piece.name.clone()));
            reads_base |= table.is::<FlatTable>()
                || table.is::<Joined>()
                || table.is::<MatchTable>()
                || table.is::<Closure>();
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok((views.into_iter().unique().collect(), reads_base))
}

fn rows_read(plan: &Plan) -> Result<u64> {
    let mut rows = 0;
    plan.apply(|node| {
        let in_memory = node.downcast_ref::<DataSourceExec>();
        // The tasks of our operators are in memory too, and are no rows of a table.
        let in_memory = in_memory.filter(|_| node.schema() != message_schema());
        let in_memory =
            in_memory.and_then(|source| source.data_source().downcast_ref::<MemorySourceConfig>());
        rows += in_memory
            .iter()
            .flat_map(|held| held.partitions())
            .flatten()
            .map(|batch| batch.num_rows() as u64)
            .sum::<u64>();
        let Some(ours) = node.downcast_ref::<OperatorExec>() else { return Ok(TreeNodeRecursion::Continue) };
        rows += ours.operator().rows_read();
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(rows)
}

/// The answer to `EXPLAIN`: the route, and both plans.
async fn explain(
    prepared: Prepared,
    logical: &LogicalPlan,
    analyze: bool,
    schema: SchemaRef,
) -> Result<Prepared> {
    if analyze {
        prepared.execute()?.try_for_each(|_| async { Ok(()) }).await?;
    }
    let show = if analyze { DisplayableExecutionPlan::with_metrics } else { DisplayableExecutionPlan::new };
    let plans = [
        prepared.explanation.to_string(),
        logical.display_indent().to_string(),
        show(prepared.plan.as_ref()).indent(false).to_string(),
    ];
    let columns = [
        StringArray::from(vec!["route", "logical_plan", "physical_plan"]),
        StringArray::from(plans.to_vec()),
    ];
    let batch = RecordBatch::try_new(schema.clone(), columns.map(|column| Arc::new(column) as _).to_vec())?;
    let plan = MemorySourceConfig::try_new_exec(&[vec![batch]], schema.clone(), None)?;
    Ok(Prepared { plan, schema, shapes: Vec::new(), ..prepared })
}
