//! Aggregate graphs: vertices merged into groups, and the edges between them into one edge per pair.
//!
//! `request` resolves names and filters to tables, and `plans` makes one ordinary aggregate per label and edge
//! type, which is routed like any query. This module runs those and numbers the groups.

mod plans;
mod request;

use std::collections::HashMap;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::{SortOptions, take_arrays};
use arrow::datatypes::Int64Type;
use arrow::row::{RowConverter, SortField};
use futures::future::BoxFuture;
use graphcube_store::{Error, Result};
use itertools::Itertools;
use plans::Aggregate;
pub use request::GraphRequest;

use crate::json::Keys;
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

#[derive(Debug, Clone)]
pub struct Graph {
    pub version: u64,
    pub nodes: Vec<Nodes>,
    pub edges: Vec<Edges>,
    /// How each label and edge type was answered.
    pub explanations: Vec<(String, Explanation)>,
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

impl Snapshot {
    /// The columns of an aggregate, sorted by its keys.
    async fn aggregate(
        &self,
        aggregate: &Aggregate,
        collect: Collect<'_>,
        graph: &mut Graph,
    ) -> Result<Vec<ArrayRef>> {
        let (result, explanation) = collect(aggregate.query.clone()).await?;
        let (_, columns, rows) = result.into_parts();
        graph.explanations.push((aggregate.table.name().to_owned(), explanation));
        let keys = sort_keys(&columns[..columns.len() - aggregate.table.model.measures.len()], rows)?;
        let order = UInt32Array::from_iter_values(
            (0..rows as u32).sorted_unstable_by_key(|row| &keys[*row as usize]),
        );
        Ok(take_arrays(&columns, &order, None)?)
    }

    pub async fn graph(&self, request: &GraphRequest, collect: Collect<'_>) -> Result<Graph> {
        let (labels, types) = plans::plan(&request.resolve(self)?)?;
        let mut graph =
            Graph { version: self.version, nodes: Vec::new(), edges: Vec::new(), explanations: Vec::new() };
        let split = |aggregate: &Aggregate, mut values: Vec<ArrayRef>| {
            let names =
                aggregate.table.model.measures.iter().map(|measure| measure.name.clone()).collect_vec();
            let measures = Columns { values: values.split_off(values.len() - names.len()), names };
            let names = aggregate.dimensions.clone();
            (Columns { values: values.split_off(values.len() - names.len()), names }, measures, values)
        };
        let mut ids: Vec<HashMap<Vec<u8>, u32>> = Vec::new();
        for (side, aggregate) in &labels {
            let (dimensions, measures, _) =
                split(aggregate, self.aggregate(aggregate, collect, &mut graph).await?);
            let first = graph.nodes.last().map_or(0, |last| last.first + last.count() as u32);
            let nodes =
                Nodes { label: aggregate.table.name().to_owned(), side: *side, first, dimensions, measures };
            ids.push(sort_keys(&nodes.dimensions.values, nodes.count())?.into_iter().zip(first..).collect());
            graph.nodes.push(nodes);
        }
        for (between @ ends, directed, aggregate) in &types {
            let (dimensions, measures, keys) =
                split(aggregate, self.aggregate(aggregate, collect, &mut graph).await?);
            let (sources, targets) = keys.split_at(graph.nodes[ends[0]].dimensions.names.len());
            let rows = measures.values[0].len();
            let pairs = sort_keys(sources, rows)?.into_iter().zip(sort_keys(targets, rows)?);
            let ends = pairs
                .map(|(source, target)| Some([*ids[ends[0]].get(&source)?, *ids[ends[1]].get(&target)?]));
            let ends =
                ends.collect::<Option<_>>().ok_or_else(|| Error::internal("an edge ends in no group"))?;
            graph.edges.push(Edges {
                name: aggregate.table.name().to_owned(),
                directed: *directed,
                between: *between,
                ends,
                dimensions,
                measures,
            });
        }
        Ok(graph)
    }
}

impl Graph {
    /// For formats in which a graph is all one or the other. One with edges of both kinds is directed.
    pub fn is_directed(&self) -> bool {
        self.edges.is_empty() || self.edges.iter().any(|edges| edges.directed)
    }

    /// Node-link JSON, as NetworkX and D3 read it.
    pub fn to_json(&self) -> Result<Vec<u8>> {
        let undirected =
            self.edges.iter().filter(|edges| !edges.directed).map(|edges| &edges.name).collect_vec();
        let directed = self.is_directed();
        let routes = self
            .explanations
            .iter()
            .map(|(table, how)| serde_json::json!({"of": table, "route": how.route, "views": how.views}));
        let about = serde_json::json!({"version": self.version, "undirected": undirected, "routes": routes.collect_vec()});
        let mut out =
            format!(r#"{{"directed":{directed},"multigraph":true,"graph":{about},"nodes":["#).into_bytes();
        for nodes in &self.nodes {
            let side = nodes.side.map(|side| format!(r#","side":"{side}""#)).unwrap_or_default();
            let label = serde_json::to_string(&nodes.label)?;
            write_items(&nodes.dimensions, &nodes.measures, &mut out, |row| {
                format!(r#""id":{},"label":{label}{side}"#, nodes.first as usize + row)
            })?;
        }
        out.extend(br#"],"edges":["#);
        for edges in &self.edges {
            let name = serde_json::to_string(&edges.name)?;
            let head = |row: usize| {
                format!(r#""source":{},"target":{},"type":{name}"#, edges.ends[row][0], edges.ends[row][1])
            };
            write_items(&edges.dimensions, &edges.measures, &mut out, head)?;
        }
        out.extend(b"]}");
        Ok(out)
    }
}

fn write_items(
    dimensions: &Columns,
    measures: &Columns,
    out: &mut Vec<u8>,
    head: impl Fn(usize) -> String,
) -> Result<()> {
    let keys = [dimensions, measures].map(|columns| Keys::new(&columns.names, &columns.values));
    let (mut dimension_objects, mut measure_objects) =
        (keys[0].objects(&dimensions.values)?, keys[1].objects(&measures.values)?);
    for row in 0..measures.values[0].len() {
        let comma = if out.ends_with(b"[") { "" } else { "," };
        out.extend(format!(r#"{comma}{{{},"dimensions":"#, head(row)).as_bytes());
        dimension_objects.write(row, out);
        out.extend(br#","measures":"#);
        measure_objects.write(row, out);
        out.push(b'}');
    }
    Ok(())
}
