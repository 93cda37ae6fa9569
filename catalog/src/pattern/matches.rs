//! The matches of one pattern as a table, with a row for each.
//!
//! Queries are planned over these tables. The router replaces those beneath an aggregate by
//! [`cells`](crate::pattern::cells), and the others choose their joins when they are scanned, knowing their filters.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::DFSchema;
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown, TableType, Union,
};
use graphcube_error::{Error, Result};
use graphcube_executor::plan::Plan;
use graphcube_planner::model::Part;
use graphcube_planner::pattern::{Aside, Element, Pattern, Property};
use itertools::Itertools;

use crate::flat::{FlatTable, Purpose};
use crate::pattern::cells::Request;
use crate::pattern::filter::Filter;
use crate::pattern::schema::{Graph, key, value};
use crate::table::Tables;

#[derive(Debug, Clone)]
pub struct MatchTable {
    pub tables: Tables,
    pub pattern: Pattern,
    pub asides: Vec<Aside>,
    pub columns: Vec<Property>,
    schema: SchemaRef,
}

impl MatchTable {
    pub fn new(
        tables: &Tables,
        pattern: Pattern,
        asides: Vec<Aside>,
        columns: Vec<Property>,
    ) -> Result<Arc<Self>> {
        let field =
            |property| Ok(Field::new(key(property), Graph(tables).type_of(&pattern, property)?, true));
        let schema = Schema::new(columns.iter().map(field).collect::<Result<Vec<_>>>()?).into();
        Ok(Arc::new(Self { tables: tables.clone(), pattern, asides, columns, schema }))
    }

    /// A test over its columns as a filter that is checked during the matching, if it can be.
    pub fn filter(&self, test: &Expr) -> Result<Option<Filter>> {
        Filter::new(unnormalize_col(test.clone()), &self.columns, &DFSchema::try_from(self.schema.clone())?)
    }

    pub fn request<'a>(&'a self, filters: &'a [Filter]) -> Request<'a> {
        Request { asides: &self.asides, filters, ..Request::all(Graph(&self.tables), &self.pattern) }
    }

    pub fn plan(self: &Arc<Self>) -> datafusion::error::Result<LogicalPlan> {
        LogicalPlanBuilder::scan("matches", provider_as_source(self.clone()), None)?.build()
    }
}

/// The `columns` of each match, by their keys. One node or edge is read from its flat table, and so can be
/// answered from that table's cuboids.
pub fn matches(tables: &Tables, pattern: &Pattern, columns: Vec<Property>) -> Result<LogicalPlan> {
    let element = match (pattern.nodes(), pattern.edges()) {
        ([_], []) => Some(Element::Node(0)),
        (_, [_]) if pattern.is_connected() && !columns.contains(&Element::Edge(0).identity()) => {
            Some(Element::Edge(0))
        }
        _ => None,
    };
    match element {
        Some(element) => read(Graph(tables), pattern, element, &columns),
        None => Ok(MatchTable::new(tables, pattern.clone(), Vec::new(), columns)?.plan()?),
    }
}

pub fn union(mut plans: Vec<LogicalPlan>) -> datafusion::error::Result<LogicalPlan> {
    match plans.len() {
        1 => Ok(plans.remove(0)),
        _ => {
            Union::try_new_with_loose_types(plans.into_iter().map(Arc::new).collect()).map(LogicalPlan::Union)
        }
    }
}

/// The matches of one node, or of one edge with its ends.
fn read(graph: Graph, pattern: &Pattern, element: Element, columns: &[Property]) -> Result<LogicalPlan> {
    let table = graph.table(pattern.table(element))?;
    let edge = if let Element::Edge(edge) = element { Some(&pattern.edges()[edge]) } else { None };
    let oriented = |turn: usize| {
        let source = provider_as_source(FlatTable::new(table, Purpose::Pattern));
        let mut plan = LogicalPlanBuilder::scan(key(&element.identity()), source, None)?;
        let end = |end: usize| table.column(table.model.keys[end]);
        if edge.is_some_and(|edge| edge.ends[0] == edge.ends[1]) {
            plan = plan.filter(end(0).eq(end(1)))?;
        } else if turn == 1 {
            plan = plan.filter(end(0).not_eq(end(1)))?;
        }
        let flat = |property: &Property| {
            let end =
                edge.and_then(|edge| edge.ends.iter().position(|end| Element::Node(*end) == property.of));
            let part = end.map_or(Part::Own, |end| Part::ENDS[end ^ turn]);
            let own =
                graph.locate(pattern, property)?.1.ok_or_else(|| Error::internal("an edge has no id"))?;
            Ok(table.column(table.simplest(table.model.field(part, own))).alias(key(property)))
        };
        Ok(plan.project(columns.iter().map(flat).collect::<Result<Vec<_>>>()?)?.build()?)
    };
    let turns = 0..=usize::from(edge.is_some_and(|edge| edge.both_ways));
    Ok(union(turns.map(oriented).collect::<Result<_>>()?)?)
}

#[async_trait]
impl TableProvider for MatchTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> datafusion::error::Result<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Exact, Unsupported};
        filters
            .iter()
            .map(|test| Ok(if self.filter(test)?.is_some() { Exact } else { Unsupported }))
            .collect()
    }

    async fn scan(
        &self,
        state: &dyn Session,
        columns: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> datafusion::error::Result<Plan> {
        let state: &SessionState =
            state.as_any().downcast_ref().ok_or_else(|| Error::internal("a session of an unknown kind"))?;
        let columns = columns.map_or_else(
            || self.columns.clone(),
            |chosen| chosen.iter().map(|position| self.columns[*position].clone()).collect(),
        );
        // Simplifying may since have made a comparison into something that must wait for the matches.
        let (mut early, mut late) = (Vec::new(), Vec::new());
        for test in filters {
            match self.filter(test)? {
                Some(filter) => early.push(filter),
                None => late.push(unnormalize_col(test.clone())),
            }
        }
        let is_tested =
            |property: &&Property| late.iter().flat_map(Expr::column_refs).any(|c| c.name == key(property));
        let listed =
            columns.iter().chain(self.columns.iter().filter(is_tested)).unique().cloned().collect_vec();
        let mut rows = LogicalPlanBuilder::from(self.request(&early).list(&listed)?);
        if let Some(test) = conjunction(late) {
            rows = rows.filter(test)?.project(columns.iter().map(value))?;
        }
        state.create_physical_plan(&rows.build()?).await
    }
}
