//! The aggregates behind a graph, over the base tables.
//!
//! Tables keep each edge's stored direction. An undirected edge is turned so that its smaller group comes first,
//! or, in a crossboid, read both ways round.

use std::ops::Range;
use std::sync::Arc;

use datafusion::datasource::provider_as_source;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions::math::expr_fn::iszero;
use datafusion::logical_expr::expr::{AggregateFunction, Case};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, Operator, binary_expr, cast, lit};
use graphcube_catalog::flat::{FlatTable, Purpose};
use graphcube_catalog::rewrite::replace_columns;
use graphcube_catalog::shape::column;
use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_planner::measure::{Definition, Measure};
use graphcube_planner::model::Part;
use itertools::Itertools;

use super::request::{Choice, Resolved};
use crate::snapshot::Query;

/// Its columns are the groups of an edge's source and target, then `dimensions`, then the table's measures.
#[derive(Clone)]
pub(super) struct Aggregate {
    pub table: Arc<BaseTable>,
    pub dimensions: Vec<String>,
    /// The number of its keys: all but the measures.
    pub width: usize,
    branches: Vec<Rows>,
    /// The columns that are measured.
    values: Vec<Expr>,
    /// One for each measure, over [`Self::rows`].
    calls: Vec<Expr>,
    /// On the keys, before grouping.
    pub filters: Vec<Expr>,
    /// On the keys and measures, after it.
    pub having: Vec<Expr>,
}

/// Nodes with their side. Edges with the positions of their ends among those, and whether they are directed.
type Plans = (Vec<(Option<&'static str>, Aggregate)>, Vec<([usize; 2], bool, Aggregate)>);

/// Rows to aggregate: the keys to group them by, and the filters that they pass.
type Rows = (Vec<Expr>, Vec<Expr>);

fn key_name(position: usize) -> String {
    format!("key {position}")
}

fn measure_name(position: usize) -> String {
    format!("measure {position}")
}

pub(super) fn plan(request: &Resolved, state: &SessionState) -> Result<Plans> {
    let (labels, types): (Vec<_>, Vec<_>) =
        request.choices.iter().partition(|choice| choice.table.is_label());
    let sides = if request.crossboid { &[Some("source"), Some("target")][..] } else { &[None] };
    let (mut nodes, mut edges) = (Vec::new(), Vec::new());
    for ((side, name), label) in sides.iter().enumerate().cartesian_product(&labels) {
        let filters = label
            .filters
            .iter()
            .filter(|(only, _)| only.is_none_or(|only| request.crossboid && only == side));
        let keys = label.columns[side].iter().map(|column| key(&label.table, *column)).collect();
        nodes.push((
            *name,
            aggregate(
                state,
                &label.table,
                &label.columns[side],
                vec![(keys, filters.map(|(_, f)| f.clone()).collect())],
            )?,
        ));
    }
    for choice in types {
        let (table, own) = (&choice.table, choice.columns.concat().into_iter().unique().collect_vec());
        let label =
            |end: usize| labels.iter().position(|label| label.table.name() == table.ends()[end].name());
        let ends = label(0)
            .zip(label(1))
            .map(<[usize; 2]>::from)
            .ok_or_else(|| Error::internal("an edge type without its labels"))?;
        let view = EdgeView { choice, labels: ends.map(|end| labels[end]), own: &own };
        let (forward, backward) = (view.rows([0, 1])?, view.rows([1, 0])?);
        let target = |end: usize| ends[end] + (sides.len() - 1) * labels.len();
        let mut add = |ends, directed, rows| {
            aggregate(state, table, &own, rows).map(|planned| edges.push((ends, directed, planned)))
        };
        match (
            table.table.spec.edge().is_some_and(|edge| edge.directed),
            request.crossboid,
            table.model.joins_one_label(),
        ) {
            (true, ..) => add([ends[0], target(1)], true, vec![forward])?,
            (false, true, true) => {
                let no_loop = table.column(table.model.keys[0]).not_eq(table.column(table.model.keys[1]));
                add(
                    [ends[0], target(1)],
                    true,
                    vec![forward, (backward.0, [backward.1, vec![no_loop]].concat())],
                )?;
            }
            (false, true, false) => {
                add([ends[0], target(1)], true, vec![forward])?;
                add([ends[1], target(0)], true, vec![backward])?;
            }
            (false, false, one_label) => {
                let sided =
                    view.labels.iter().flat_map(|label| &label.filters).any(|(only, _)| only.is_some());
                let either_way =
                    conjunction(forward.1.clone()).zip(conjunction(backward.1)).map(|(a, b)| a.or(b));
                let filters = if sided { either_way.into_iter().collect() } else { forward.1 };
                let keys = if one_label {
                    smaller_first(forward.0, backward.0, view.labels[0].columns[0].len())
                } else {
                    forward.0
                };
                add(ends, false, vec![(keys, filters)])?;
            }
        }
    }
    Ok((nodes, edges))
}

/// A flat column as a key. Zero has two spellings as a float, which must be one group at both ends.
fn key(table: &BaseTable, field: usize) -> Expr {
    let field = table.simplest(field);
    if table.schema.field(field).data_type().is_floating() {
        let zero = cast(lit(0.0), table.schema.field(field).data_type().clone());
        return choose(iszero(table.column(field)), zero, table.column(field));
    }
    table.column(field)
}

fn choose(condition: Expr, then: Expr, otherwise: Expr) -> Expr {
    Expr::Case(Case::new(None, vec![(condition.into(), then.into())], Some(otherwise.into())))
}

struct EdgeView<'a> {
    choice: &'a Choice,
    /// At the stored source and target.
    labels: [&'a Choice; 2],
    own: &'a [usize],
}

impl EdgeView<'_> {
    /// The edges with these stored ends as source and as target.
    fn rows(&self, ends: [usize; 2]) -> Result<Rows> {
        let table = &self.choice.table;
        let (mut keys, mut filters) =
            (Vec::new(), self.choice.filters.iter().map(|(_, filter)| filter.clone()).collect_vec());
        for (side, end) in ends.into_iter().enumerate() {
            let (label, flat) = (self.labels[end], |column| table.model.field(Part::ENDS[end], column));
            keys.extend(label.columns[side].iter().map(|column| key(table, flat(*column))));
            for (_, filter) in label.filters.iter().filter(|(only, _)| only.is_none_or(|only| only == side)) {
                filters.push(replace_columns(filter.clone(), |own| {
                    Ok(table.column(flat(label.table.schema.index_of(&own.name)?)))
                })?);
            }
        }
        keys.extend(self.own.iter().map(|column| key(table, *column)));
        Ok((keys, filters))
    }
}

/// The `forward` keys, or the `backward` ones where the first `width` of those sort earlier. NULL sorts last.
fn smaller_first(forward: Vec<Expr>, backward: Vec<Expr>, width: usize) -> Vec<Expr> {
    let turned = forward.iter().zip(&backward).take(width).rev().fold(lit(false), |on_a_tie, (a, b)| {
        let later = coalesce(vec![a.clone().gt(b.clone()), a.clone().is_null()]);
        choose(binary_expr(a.clone(), Operator::IsDistinctFrom, b.clone()), later, on_a_tie)
    });
    forward
        .into_iter()
        .zip(backward)
        .map(|(a, b)| if a == b { a } else { choose(turned.clone(), b, a) })
        .collect()
}

fn aggregate(
    state: &SessionState,
    table: &Arc<BaseTable>,
    dimensions: &[usize],
    branches: Vec<Rows>,
) -> Result<Aggregate> {
    let model = &table.model;
    let field_of = |name: &String| {
        let found = model.fields.iter().position(|field| field.name == *name);
        found.ok_or_else(|| Error::internal(format!("a measure is of the unknown column `{name}`")))
    };
    let measured: Vec<_> = model
        .measures
        .iter()
        .map(|measure| measure.column.as_ref().map(field_of).transpose())
        .try_collect()?;
    let value_name = |field: usize| format!("value of {}", table.schema.field(field).name());
    let call = |(measure, field): (&Measure, &Option<usize>)| -> Result<Expr> {
        let Definition { sql, distinct, .. } = measure.function.definition();
        let value = field.map_or(lit(1i64), |field| column(&value_name(field)));
        let call = AggregateFunction::new_udf(state.udaf(sql)?, vec![value], distinct, None, vec![], None);
        Ok(Expr::AggregateFunction(call))
    };
    let calls = model.measures.iter().zip(&measured).map(call).try_collect()?;
    let values =
        measured.iter().flatten().unique().map(|field| table.column(*field).alias(value_name(*field)));
    let dimensions = dimensions.iter().map(|column| model.fields[*column].name.clone()).collect();
    Ok(Aggregate {
        table: table.clone(),
        dimensions,
        width: branches[0].0.len(),
        branches,
        values: values.collect(),
        calls,
        filters: Vec::new(),
        having: Vec::new(),
    })
}

fn filtered(plan: LogicalPlanBuilder, filters: &[Expr]) -> Result<LogicalPlanBuilder> {
    Ok(conjunction(filters.to_vec()).into_iter().try_fold(plan, LogicalPlanBuilder::filter)?)
}

impl Aggregate {
    pub fn key(position: usize) -> Expr {
        column(&key_name(position))
    }

    pub fn measure(position: usize) -> Expr {
        column(&measure_name(position))
    }

    pub fn measures(&self) -> Vec<String> {
        self.table.model.measures.iter().map(|measure| measure.name.clone()).collect()
    }

    /// Adds expressions over its table as further keys, and gives their positions.
    pub fn add_keys(&mut self, keys: Vec<Expr>) -> Range<usize> {
        self.branches.iter_mut().for_each(|(own, _)| own.extend(keys.iter().cloned()));
        self.width += keys.len();
        self.width - keys.len()..self.width
    }

    /// The keys and measured columns of the rows that pass its filters.
    pub fn rows(&self) -> Result<LogicalPlanBuilder> {
        let mut all: Option<LogicalPlanBuilder> = None;
        for (keys, filters) in &self.branches {
            let table = provider_as_source(FlatTable::new(&self.table, Purpose::Joined));
            let keys = keys.iter().enumerate().map(|(position, key)| key.clone().alias(key_name(position)));
            let branch = filtered(LogicalPlanBuilder::scan("rows", table, None)?, filters)?
                .project(keys.chain(self.values.iter().cloned()))?;
            all = Some(match all {
                Some(earlier) => earlier.union(branch.build()?)?,
                None => branch,
            });
        }
        filtered(all.ok_or_else(|| Error::internal("an aggregate of no rows"))?, &self.filters)
    }

    pub fn query(&self) -> Result<Query> {
        self.grouped_by(0..self.width)
    }

    /// With only some of its keys.
    pub fn grouped_by(&self, keys: Range<usize>) -> Result<Query> {
        let measures =
            self.calls.iter().enumerate().map(|(position, call)| call.clone().alias(measure_name(position)));
        // With no keys there is one group even of no rows, which is no node.
        let having =
            self.having.iter().cloned().chain(keys.is_empty().then(|| Self::measure(0).gt(lit(0i64))));
        let having = having.collect_vec();
        let groups = self.rows()?.aggregate(keys.map(Self::key), measures)?;
        let plan = filtered(groups, &having)?.build()?;
        Ok(Query { names: plan.schema().field_names(), plan, explain: None })
    }
}
