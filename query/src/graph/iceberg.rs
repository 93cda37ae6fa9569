//! Keeps the tip of a graph: groups and edges above a threshold, or the largest few.
//!
//! Views always hold every cell, so pruning is the query's alone. It starts before edges are grouped: their ends
//! must be groups that stay, and under `count >= 100` so must be the coarser cell of each of their keys.

use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array, make_comparator};
use arrow::compute::{SortOptions, take};
use arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    BinaryExpr, EmptyRelation, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, lit,
};
use datafusion::sql::sqlparser::ast::{
    visit_expressions, {self},
};
use graphcube_catalog::keys::keys;
use graphcube_catalog::rewrite::replace_columns;
use graphcube_catalog::shape::column;
use graphcube_error::Result;
use graphcube_languages::sql::parse::Folding;
use graphcube_languages::sql::planning::{explained, plan_expression};
use graphcube_planner::measure::Trend;
use graphcube_planner::{names, refuse};
use itertools::Itertools;

use super::plans::Aggregate;
use super::{Collect, Columns, Graph, GraphRequest, Nodes};
use crate::snapshot::Snapshot;

/// A longer list of values would cost more to check than it saves.
const MOST_VALUES: usize = 1000;

/// Measures first, since they win a clash of names.
fn all_names(dimensions: &[String], measures: &[String]) -> Vec<String> {
    let dimensions = dimensions.iter().map(|name| names::unused(name, measures));
    measures.iter().cloned().chain(dimensions).collect()
}

/// The first name in `text` that is not among the `known`.
fn unknown_in(text: &str, known: &[String]) -> Result<Option<String>> {
    let found = visit_expressions(&Folding::of(known).expression(text)?, |expr| match expr {
        ast::Expr::Identifier(name) if names::find(&name.value, known).is_none() => {
            ControlFlow::Break(name.value.clone())
        }
        _ => ControlFlow::Continue(()),
    });
    Ok(found.break_value())
}

/// That `key` is one of the `values`, unless there are too many.
fn among(key: Expr, values: &ArrayRef) -> Result<Option<Expr>> {
    let values = (0..values.len()).map(|row| ScalarValue::try_from_array(values, row));
    let values: Vec<_> = values.process_results(|all| all.unique().take(MOST_VALUES + 1).collect())?;
    let (nulls, values): (Vec<_>, Vec<_>) = values.into_iter().partition(ScalarValue::is_null);
    let listed = match values.len() {
        0 => lit(false),
        1..MOST_VALUES => key.clone().in_list(values.into_iter().map(lit).collect(), false),
        _ => return Ok(None),
    };
    Ok(Some(if nulls.is_empty() { listed } else { listed.or(key.is_null()) }))
}

impl Snapshot {
    /// A threshold over the keys of these names, unless it is about other columns.
    fn threshold(&self, text: &str, names: &[String], schema: &Schema) -> Result<Option<Expr>> {
        if unknown_in(text, names)?.is_some() {
            return Ok(None);
        }
        let test = plan_expression(&self.state, Folding::of(names).expression(text)?, schema)?;
        match test.get_type(&DFSchema::try_from(schema.clone())?)? {
            DataType::Boolean if !test.is_volatile() => Ok(Some(test)),
            _ => refuse!("`{text:.200}` is no threshold; write one like \"count >= 10\""),
        }
    }

    /// `test` for each row of `batch`, with the meaning that it has in a query.
    fn evaluate(&self, test: Expr, batch: &RecordBatch) -> Result<ArrayRef> {
        let schema = Arc::new(DFSchema::try_from(batch.schema())?);
        let rows =
            LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: false, schema: schema.clone() });
        let plan = LogicalPlanBuilder::from(rows).project([test])?.build()?;
        let plan = self.state.analyzer().execute_and_check(plan, self.state.config_options(), |_, _| {});
        let test = plan.map_err(|error| explained(&self.state, error))?.expressions().remove(0);
        // Functions such as `coalesce` and `now` exist only to be simplified away.
        let context = SimplifyContext::builder().with_schema(schema.clone()).with_current_time();
        let context = context.with_config_options(self.state.config_options().clone()).build();
        let expand = |expr| match expr {
            Expr::ScalarFunction(ScalarFunction { func, args }) => {
                Ok(match func.simplify(args, &context)? {
                    ExprSimplifyResult::Simplified(simpler) => Transformed::yes(simpler),
                    ExprSimplifyResult::Original(args) => Transformed::no(func.call(args)),
                })
            }
            other => Ok(Transformed::no(other)),
        };
        let test = self.state.create_physical_expr(test.transform_up(expand).data()?, &schema)?;
        Ok(test.evaluate(batch)?.into_array(batch.num_rows())?)
    }

    /// Those of `rows` that pass, and of them the `top`, with the largest first if they are ranked.
    fn tip(
        &self,
        [dimensions, measures]: [&Columns; 2],
        mut rows: Vec<u32>,
        (having, top): (&Option<String>, Option<usize>),
        rank_by: Option<&str>,
    ) -> Result<UInt32Array> {
        if let Some(text) = having {
            let names = all_names(&dimensions.names, &measures.names);
            let columns = measures.values.iter().chain(&dimensions.values).cloned();
            let batch = RecordBatch::try_from_iter(keys(&names).into_iter().zip(columns))?;
            if let Some(test) = self.threshold(text, &names, batch.schema_ref())? {
                let passes = self.evaluate(test, &batch)?;
                rows.retain(|row| passes.is_valid(*row as usize) && passes.as_boolean().value(*row as usize));
            }
        }
        if let Some(ranks) = rank_by.and_then(|name| measures.get(name)).or(top.map(|_| &measures.values[0]))
        {
            let compare =
                make_comparator(ranks, ranks, SortOptions { descending: true, nulls_first: false })?;
            rows.sort_by(|a, b| compare(*a as usize, *b as usize));
        }
        rows.truncate(top.unwrap_or(usize::MAX));
        Ok(rows.into())
    }

    fn kept_nodes(&self, nodes: &Nodes, request: &GraphRequest) -> Result<UInt32Array> {
        let (columns, rows) = ([&nodes.dimensions, &nodes.measures], (0..nodes.count() as u32).collect());
        self.tip(columns, rows, (&request.nodes_having, request.top_nodes), request.rank_by.as_deref())
    }

    pub(super) fn prune(&self, mut graph: Graph, request: &GraphRequest) -> Result<Graph> {
        check_names(&graph, request)?;
        let (mut ids, mut next) = (vec![None; graph.groups()], 0..);
        for nodes in &mut graph.nodes {
            let (kept, first) = (self.kept_nodes(nodes, request)?, next.start);
            kept.values().iter().for_each(|row| ids[(nodes.first + row) as usize] = next.next());
            (nodes.first, nodes.dimensions, nodes.measures) =
                (first, nodes.dimensions.take(&kept)?, nodes.measures.take(&kept)?);
        }
        for edges in &mut graph.edges {
            let ends = edges.ends.iter().map(|[a, b]| Some([ids[*a as usize]?, ids[*b as usize]?]));
            let ends = ends.map(|ends| ends.filter(|[a, b]| a != b || !request.no_loops)).collect_vec();
            let rows = ends.iter().positions(Option::is_some).map(|row| row as u32).collect();
            let limits = (&request.edges_having, request.top_edges);
            let kept =
                self.tip([&edges.dimensions, &edges.measures], rows, limits, request.rank_by.as_deref())?;
            edges.ends = kept.values().iter().filter_map(|row| ends[*row as usize]).collect();
            (edges.dimensions, edges.measures) = (edges.dimensions.take(&kept)?, edges.measures.take(&kept)?);
        }
        Ok(graph)
    }

    pub(super) async fn prune_early(
        &self,
        edges: &mut Aggregate,
        ends: [&Nodes; 2],
        request: &GraphRequest,
        collect: Collect<'_>,
    ) -> Result<()> {
        let mut keys_of_ends = 0..;
        for nodes in
            ends.into_iter().filter(|_| request.nodes_having.is_some() || request.top_nodes.is_some())
        {
            let kept = self.kept_nodes(nodes, request)?;
            for (values, key) in nodes.dimensions.values.iter().zip(&mut keys_of_ends) {
                edges.filters.extend(among(Aggregate::key(key), &take(values, &kept, None)?)?);
            }
        }
        let Some(text) = &request.edges_having else { return Ok(()) };
        let (whole, measures) = (edges.query()?, edges.measures());
        let (names, fields) = (all_names(&edges.dimensions, &measures), whole.plan.schema().fields());
        let own = fields[edges.width..]
            .iter()
            .chain(&fields[edges.width - edges.dimensions.len()..edges.width])
            .collect_vec();
        let renamed = own
            .iter()
            .zip(keys(&names))
            .map(|(field, key)| Arc::unwrap_or_clone(Arc::clone(field)).with_name(key));
        let schema = Schema::new(renamed.collect_vec());
        let Some(test) = self.threshold(text, &names, &schema)? else { return Ok(()) };
        let test = replace_columns(test, |named| Ok(column(own[schema.index_of(&named.name)?].name())))?;
        edges.having =
            split_conjunction(&test).into_iter().filter(|part| is_monotone(edges, part)).cloned().collect();
        if !edges.having.is_empty() && edges.width > 1 {
            let cost = self.prepare(whole, true).await?.explanation.rows_read;
            for key in 0..edges.width {
                let coarse = edges.grouped_by(key..key + 1)?;
                if 10 * self.prepare(coarse.clone(), true).await?.explanation.rows_read < cost {
                    edges.filters.extend(among(Aggregate::key(key), collect(coarse).await?.0.column(0))?);
                }
            }
        }
        edges.having = vec![test];
        Ok(())
    }
}

/// Whether a cell passes only if every coarser cell that holds it does.
fn is_monotone(edges: &Aggregate, test: &Expr) -> bool {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = test else { return false };
    let measures = &edges.table.model.measures;
    let measure = (0..measures.len()).find(|position| Aggregate::measure(*position) == **left);
    right.column_refs().is_empty()
        && match measure.map(|position| measures[position].function.definition().trend) {
            Some(Trend::Rises) => matches!(op, Operator::Gt | Operator::GtEq),
            Some(Trend::Falls) => matches!(op, Operator::Lt | Operator::LtEq),
            Some(Trend::Either) | None => false,
        }
}

/// A threshold or a ranking is about the tables that have its columns, so some table must.
fn check_names(graph: &Graph, request: &GraphRequest) -> Result<()> {
    let nodes =
        graph.nodes.iter().map(|nodes| (&nodes.dimensions.names, &nodes.measures.names)).collect_vec();
    let edges =
        graph.edges.iter().map(|edges| (&edges.dimensions.names, &edges.measures.names)).collect_vec();
    for (text, tables) in [(&request.nodes_having, &nodes), (&request.edges_having, &edges)] {
        let Some(text) = text else { continue };
        let known = tables.iter().map(|(dimensions, measures)| all_names(dimensions, measures)).collect_vec();
        let unknown: Vec<_> = known.iter().map(|names| unknown_in(text, names)).try_collect()?;
        if let Some(Some(name)) = unknown.first().filter(|_| unknown.iter().all(Option::is_some)) {
            let known = known.concat().into_iter().unique().collect_vec();
            refuse!("`{text:.200}` needs `{name}` beside its other columns; {}", names::hint(name, &known));
        }
    }
    let measures = nodes.iter().chain(&edges).flat_map(|(_, measures)| *measures).unique().collect_vec();
    Ok(request.rank_by.iter().try_for_each(|name| names::resolve("measure", name, &measures).map(drop))?)
}
