//! Aggregate graphs: vertices merged into groups, and the edges between them into one edge per pair.
//!
//! `request` resolves names and filters to tables, and `plans` makes one ordinary aggregate per label and edge
//! type, which is routed like any query. This module runs those and numbers the groups. The result may
//! then be weighed (`significance`), subtracted or merged (`combine`), measured (`metrics`) and cut (`iceberg`).
//! `members` goes back from a node or an edge to its rows, and `picture` picks what is worth drawing.

mod combine;
mod iceberg;
mod members;
mod metrics;
mod node_link;
mod picture;
mod plans;
mod request;
mod significance;
mod steps;

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch, UInt32Array};
use arrow::compute::{SortOptions, take_arrays};
use arrow::datatypes::Int64Type;
use arrow::row::{RowConverter, SortField};
use futures::future::BoxFuture;
use graphcube_error::{Error, Result};
use graphcube_planner::names;
use itertools::Itertools;
pub use members::MembersRequest;
use plans::Aggregate;
pub use request::GraphRequest;
use request::Resolved;
pub use significance::Suggestion;
use tokio_util::sync::CancellationToken;

use crate::snapshot::{Explanation, Query, Snapshot};

/// Named columns of equal length.
#[derive(Debug, Clone, Default)]
pub struct Columns {
    pub names: Vec<String>,
    pub values: Vec<ArrayRef>,
}

#[derive(Debug, Clone)]
pub struct Nodes {
    pub label: String,
    /// `source` or `target`, in a crossboid.
    pub side: Option<&'static str>,
    /// The id of the first. The others follow.
    pub first: u32,
    pub dimensions: Columns,
    pub measures: Columns,
}

#[derive(Debug, Clone)]
pub struct Edges {
    pub name: String,
    pub directed: bool,
    /// The positions in [`Graph::nodes`] of its sources and of its targets.
    pub between: [usize; 2],
    /// The ids of each edge's source and target.
    pub ends: Vec<[u32; 2]>,
    pub dimensions: Columns,
    pub measures: Columns,
}

#[derive(Debug, Clone, Default)]
pub struct Graph {
    pub version: u64,
    pub nodes: Vec<Nodes>,
    pub edges: Vec<Edges>,
    /// How each label and edge type was answered.
    pub explanations: Vec<(String, Explanation)>,
    /// Of the whole graph, where they were asked for. One that is not defined is NaN.
    pub metrics: Vec<(&'static str, f64)>,
    pub suggestions: Option<Vec<Suggestion>>,
}

impl Nodes {
    pub fn count(&self) -> usize {
        self.measures.values[0].len()
    }

    /// The vertices in each group.
    pub fn counts(&self) -> impl Iterator<Item = i64> {
        counts(&self.measures)
    }
}

impl Edges {
    /// Its rows, grouped by the values of its own dimensions, in the order of those.
    pub fn slices(&self) -> Result<Vec<Vec<usize>>> {
        let keys = sort_keys(&self.dimensions.values, self.ends.len())?;
        let slices = keys.into_iter().zip(0..).into_group_map().into_iter().sorted();
        Ok(slices.map(|(_, rows)| rows).collect())
    }

    /// How many edges each one stands for.
    pub fn counts(&self) -> impl Iterator<Item = i64> {
        counts(&self.measures)
    }
}

/// `count` is every table's first measure.
fn counts(measures: &Columns) -> impl Iterator<Item = i64> {
    measures.values[0].as_primitive_opt::<Int64Type>().into_iter().flat_map(|counts| counts.values()).copied()
}

/// Runs a query to its end, here or elsewhere.
pub type Collect<'a> = &'a (dyn Fn(Query) -> BoxFuture<'a, Result<(RecordBatch, Explanation)>> + Sync);

/// Each row of `columns` as bytes that sort as its values do, NULL last.
fn sort_keys(columns: &[ArrayRef], rows: usize) -> Result<Vec<Vec<u8>>> {
    if columns.is_empty() {
        return Ok(vec![Vec::new(); rows]);
    }
    let options = SortOptions { descending: false, nulls_first: false };
    let format = RowConverter::new(
        columns.iter().map(|c| SortField::new_with_options(c.data_type().clone(), options)).collect(),
    )?;
    Ok(format.convert_columns(columns)?.iter().map(|row| row.data().to_vec()).collect())
}

/// `collect` for an aggregate, with its rows sorted by their keys: the keys of its ends, its dimensions, and
/// its measures.
async fn gather(
    aggregate: &Aggregate,
    collect: Collect<'_>,
    graph: &mut Graph,
) -> Result<(Vec<ArrayRef>, Columns, Columns)> {
    let (result, explanation) = collect(aggregate.query()?).await?;
    let (_, columns, rows) = result.into_parts();
    graph.explanations.push((aggregate.table.name().to_owned(), explanation));
    let keys = sort_keys(&columns[..aggregate.width], rows)?;
    let order =
        UInt32Array::from_iter_values((0..rows as u32).sorted_unstable_by_key(|row| &keys[*row as usize]));
    let mut values = take_arrays(&columns, &order, None)?;
    let measures = Columns { names: aggregate.measures(), values: values.split_off(aggregate.width) };
    let names = aggregate.dimensions.clone();
    let dimensions = Columns { values: values.split_off(values.len() - names.len()), names };
    Ok((values, dimensions, measures))
}

impl Snapshot {
    /// The groups and the edges between them, before [`Self::finish`].
    pub async fn grouped(&self, request: &GraphRequest, collect: Collect<'_>) -> Result<Graph> {
        let resolved = request.resolve(self)?;
        let mut graph =
            self.run(&resolved, Some(request).filter(|request| request.prunes_early()), collect).await?;
        if request.significance || request.suggest {
            self.weigh_groupings(&mut graph, request, &resolved, collect).await?;
        }
        Ok(graph)
    }

    /// What a request asks of a graph once it is grouped.
    pub fn finish(&self, mut graph: Graph, request: &GraphRequest, stop: CancellationToken) -> Result<Graph> {
        if request.merges_labels(self) {
            graph = combine::merge_labels(graph)?;
        }
        if request.metrics {
            metrics::add(&mut graph, stop)?;
        }
        self.prune(graph, request)
    }

    /// Edges that the request for `pruning` would drop may be left out.
    async fn run(
        &self,
        resolved: &Resolved,
        pruning: Option<&GraphRequest>,
        collect: Collect<'_>,
    ) -> Result<Graph> {
        let (labels, types) = plans::plan(resolved, &self.state)?;
        let mut graph = Graph { version: self.version, ..Graph::default() };
        let mut ids: Vec<HashMap<Vec<u8>, u32>> = Vec::new();
        for (side, aggregate) in &labels {
            let (_, dimensions, measures) = gather(aggregate, collect, &mut graph).await?;
            let (label, first) = (aggregate.table.name().to_owned(), graph.groups() as u32);
            let nodes = Nodes { label, side: *side, first, dimensions, measures };
            ids.push(sort_keys(&nodes.dimensions.values, nodes.count())?.into_iter().zip(first..).collect());
            graph.nodes.push(nodes);
        }
        for (between, directed, mut aggregate) in types {
            if let Some(request) = pruning {
                self.prune_early(&mut aggregate, between.map(|end| &graph.nodes[end]), request, collect)
                    .await?;
            }
            let (keys, dimensions, measures) = gather(&aggregate, collect, &mut graph).await?;
            let (sources, targets) = keys.split_at(graph.nodes[between[0]].dimensions.names.len());
            let rows = measures.values[0].len();
            let pairs = sort_keys(sources, rows)?.into_iter().zip(sort_keys(targets, rows)?);
            let ends = pairs.map(|(source, target)| {
                Some([*ids[between[0]].get(&source)?, *ids[between[1]].get(&target)?])
            });
            let ends =
                ends.collect::<Option<_>>().ok_or_else(|| Error::internal("an edge ends in no group"))?;
            let name = aggregate.table.name().to_owned();
            graph.edges.push(Edges { name, directed, between, ends, dimensions, measures });
        }
        Ok(graph)
    }
}

impl Columns {
    pub fn get(&self, name: &str) -> Option<&ArrayRef> {
        names::find(name, &self.names).map(|position| &self.values[position])
    }

    /// Adds a column of numbers, of which those that are not defined are NULL.
    fn push(&mut self, name: &str, values: impl Iterator<Item = f64>) {
        self.names.push(names::unused(name, &self.names));
        self.values
            .push(Arc::new(values.map(|value| value.is_finite().then_some(value)).collect::<Float64Array>()));
    }

    fn take(&self, rows: &UInt32Array) -> Result<Self> {
        Ok(Self { names: self.names.clone(), values: take_arrays(&self.values, rows, None)? })
    }
}

impl Graph {
    pub fn groups(&self) -> usize {
        self.nodes.iter().map(Nodes::count).sum()
    }

    /// For formats in which a graph is all one or the other. One with edges of both kinds is directed.
    pub fn is_directed(&self) -> bool {
        self.edges.is_empty() || self.edges.iter().any(|edges| edges.directed)
    }
}
