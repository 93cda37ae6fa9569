//! Asks one version for rows and aggregate graphs.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use graphcube_coordinator::reader::Reader;
use graphcube_query::graph::GraphRequest;
use graphcube_query::snapshot::Explanation;
use graphcube_scheduler::work::WorkFolder;
use graphcube_store::manifest::Manifest;
use serde_json::Value;

use super::graph::Graph;
use super::query::{Query, Rows};
use super::{Error, Result};

/// One version of a cube. It gives the same answers whatever is built meanwhile.
#[derive(Clone)]
pub struct Version {
    pub(super) reader: Arc<Reader>,
    /// A copy of the reader's, for graphs, which should not keep the version from `gc`.
    pub(super) manifest: Arc<Manifest>,
    /// The bytes that this process may use.
    pub(super) memory: u64,
    pub(super) _temporary: Option<Arc<WorkFolder>>,
}

impl Version {
    pub fn number(&self) -> u64 {
        self.reader.manifest.version
    }

    /// All the rows of a query that takes no parameters.
    pub async fn query(&self, text: &str) -> Result<Vec<RecordBatch>> {
        self.reader.query(text, true).await.map_err(Error)?.batches.try_collect().await.map_err(Error)
    }

    /// Starts a query, whose rows are computed as they are read.
    pub async fn run(&self, query: &Query) -> Result<Rows> {
        let (text, values) = query.parts()?;
        let answer = self.reader.query_with(text, &values, query.use_views).await.map_err(Error)?;
        Ok(Rows::new(answer, self.clone()))
    }

    /// How a query would be answered, without running it.
    pub async fn explain(&self, query: &Query) -> Result<Explanation> {
        let (text, values) = query.parts()?;
        self.reader.explain_with(text, &values, query.use_views).await.map_err(Error)
    }

    /// An aggregate graph. Without `use_views`, it comes from the base tables.
    pub async fn aggregate(&self, request: &GraphRequest, use_views: bool) -> Result<Graph> {
        let inner = self.reader.graph(request, use_views).await.map_err(Error)?;
        Ok(Graph { inner, manifest: self.manifest.clone() })
    }

    /// An aggregate graph as node-link JSON. `request` is like `{"by": ["city"], "where": ["age > 30"]}`.
    pub async fn graph(&self, request: Value) -> Result<Value> {
        let graph = self.aggregate(&serde_json::from_value(request).map_err(Error::mistake)?, true).await?;
        serde_json::from_slice(&graph.to_json()?).map_err(Error::of)
    }

    /// Adds its queries to the log by which the next build chooses views, and lets `gc` remove it.
    pub async fn close(self) {
        self.reader.close().await;
    }
}
