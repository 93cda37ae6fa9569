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
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown, TableType, Union,
};
use graphcube_error::{Error, Result};
use graphcube_executor::plan::Plan;
use graphcube_planner::model::Part;
use graphcube_planner::pattern::{Element, Pattern, Property};
use itertools::Itertools;

use crate::filters::{can_move, often_fails};
use crate::flat::{EDGE_NUMBER, FlatTable, Purpose};
use crate::pattern::cells::{Filter, Request};
use crate::pattern::schema::{Graph, key};
use crate::shape::column;
use crate::table::Tables;

#[derive(Debug, Clone)]
pub struct MatchTable {
    pub tables: Tables,
    pub pattern: Pattern,
    pub columns: Vec<Property>,
    schema: SchemaRef,
}

impl MatchTable {
    pub fn new(tables: &Tables, pattern: Pattern, columns: Vec<Property>) -> Result<Arc<Self>> {
        let field =
            |property| Ok(Field::new(key(property), Graph(tables).type_of(&pattern, property)?, true));
        let schema = Schema::new(columns.iter().map(field).collect::<Result<Vec<_>>>()?).into();
        Ok(Arc::new(Self { tables: tables.clone(), pattern, columns, schema }))
    }

    /// Whether a filter over its columns may be checked before the joins, and so on vertices that match nothing.
    pub fn checks_early(&self, filter: &Expr) -> Result<bool> {
        Ok(can_move(filter) && !often_fails(filter, &DFSchema::try_from(self.schema.clone())?)?)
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
        Some(element) => read(Graph(tables), pattern, element, &columns, Purpose::Pattern),
        None => Ok(MatchTable::new(tables, pattern.clone(), columns)?.plan()?),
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
pub(crate) fn read(
    graph: Graph,
    pattern: &Pattern,
    element: Element,
    columns: &[Property],
    purpose: Purpose,
) -> Result<LogicalPlan> {
    let table = graph.table(pattern.table(element))?;
    let edge = if let Element::Edge(edge) = element { Some(&pattern.edges()[edge]) } else { None };
    let oriented = |turn: usize| {
        let source = provider_as_source(FlatTable::new(table, purpose));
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
            let field =
                graph.locate(pattern, property)?.1.map(|own| table.simplest(table.model.field(part, own)));
            Ok(field.map_or_else(|| column(EDGE_NUMBER), |field| table.column(field)).alias(key(property)))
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
        let early = |filter: &Expr| self.checks_early(&unnormalize_col(filter.clone()));
        filters.iter().map(|filter| Ok(if early(filter)? { Exact } else { Unsupported })).collect()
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
        let filter = |test: &Expr| Filter::new(unnormalize_col(test.clone()), &self.columns);
        let filters: Vec<_> = filters.iter().map(filter).try_collect()?;
        let request = Request { graph: Graph(&self.tables), pattern: &self.pattern, filters: &filters };
        state.create_physical_plan(&request.list(&columns)?).await
    }
}
