//! An aggregate graph, in each form that the command `graph` can give.

use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use graphcube_query::graph::{Edges, Nodes, Suggestion};
use graphcube_query::plain;
use graphcube_query::snapshot::Explanation;
use graphcube_store::manifest::Manifest;
use serde_json::Value;

use super::{Error, Result};
use crate::export::{Export, nodes_and_edges, picture};
use crate::output::pivot_json;

/// Groups of vertices, and the edges between them.
#[derive(Clone)]
pub struct Graph {
    pub(super) inner: graphcube_query::graph::Graph,
    pub(super) manifest: Arc<Manifest>,
}

impl Graph {
    pub fn version(&self) -> u64 {
        self.inner.version
    }

    /// The groups of each label.
    pub fn nodes(&self) -> &[Nodes] {
        &self.inner.nodes
    }

    /// The edges of each type.
    pub fn edges(&self) -> &[Edges] {
        &self.inner.edges
    }

    /// One with edges of both kinds is directed.
    pub fn is_directed(&self) -> bool {
        self.inner.is_directed()
    }

    /// How each label and edge type was answered.
    pub fn explanations(&self) -> &[(String, Explanation)] {
        &self.inner.explanations
    }

    /// Of the whole graph, if they were asked for. One that is not defined is NaN.
    pub fn metrics(&self) -> &[(&'static str, f64)] {
        &self.inner.metrics
    }

    pub fn suggestions(&self) -> &[Suggestion] {
        self.inner.suggestions.as_deref().unwrap_or_default()
    }

    /// All nodes as one table, and all edges as another. An edge repeats the groups of its ends as `src_…` and `dst_…`.
    pub fn tables(&self) -> Result<[RecordBatch; 2]> {
        let [nodes, edges] = nodes_and_edges(&self.inner).map_err(Error)?.map(|rows| plain::batch(&rows));
        Ok([nodes.map_err(Error::of)?, edges.map_err(Error::of)?])
    }

    /// Node-link JSON, as NetworkX and D3 read it.
    pub fn to_json(&self) -> Result<Vec<u8>> {
        self.inner.to_json().map_err(Error)
    }

    /// A picture of its largest groups and edges.
    pub fn to_svg(&self) -> Result<String> {
        picture(&self.inner).map_err(Error)
    }

    /// A measure of the edges as matrices of sources by targets, each with `of`, `rows`, `columns` and `values`.
    pub fn pivot(&self, measure: &str) -> Result<Value> {
        pivot_json(&self.inner, measure).map_err(Error)
    }

    /// Writes the format that the file's name says, as `graph --output` does.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let export = Export::new(path.as_ref(), true).map_err(Error)?;
        export.check_spares_sources(&self.manifest).and_then(|()| export.graph(&self.inner)).map_err(Error)
    }
}
