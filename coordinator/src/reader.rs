//! One version, open for queries and spared by `gc` for as long as any of them runs.

use std::sync::Arc;

use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::MemoryConsumer;
use futures::{FutureExt, StreamExt, TryStreamExt};
use graphcube_error::Result;
use graphcube_executor::plan::Batches;
use graphcube_query::graph::{Graph, GraphRequest};
use graphcube_query::snapshot::{Explanation, Query, Snapshot};
use graphcube_store::lease::{Holder, Lease};
use graphcube_store::manifest::Manifest;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::cube::{Cube, PATIENCE};

pub struct Reader {
    pub manifest: Manifest,
    pub snapshot: Snapshot,
    cube: Cube,
    /// Absent on a store that this process cannot write to.
    lease: Mutex<Option<Lease>>,
}

/// A query's rows, as they come.
pub struct Answer {
    pub version: u64,
    pub explanation: Explanation,
    pub schema: SchemaRef,
    pub batches: Batches,
}

impl Cube {
    /// Opens [`Self::manifest`], with a warning if it is the latest and stale.
    pub async fn reader(&self, version: Option<u64>, cancel: &CancellationToken) -> Result<Arc<Reader>> {
        let reader = Reader::open(self, self.manifest(version, cancel).await?).await?;
        if version.is_none()
            && let Some(reason) = self.project.staleness(&reader.manifest).await
        {
            let version = reader.manifest.version;
            self.warn(format!("version {version} is stale: {reason}; `graphcube build` refreshes it"));
        }
        Ok(reader)
    }
}

impl Reader {
    pub async fn open(cube: &Cube, manifest: Manifest) -> Result<Arc<Self>> {
        let holder = Holder::Reader { version: manifest.version };
        let lease = tokio::time::timeout(PATIENCE, cube.project.store.lease(&holder)).await;
        Ok(Arc::new(Self {
            snapshot: Snapshot::open(&cube.shared, &manifest)?,
            lease: Mutex::new(lease.ok().and_then(Result::ok)),
            cube: cube.clone(),
            manifest,
        }))
    }

    pub async fn explain(&self, text: &str, use_views: bool) -> Result<Explanation> {
        let query = Query { explain: None, ..self.snapshot.parse(text).await? };
        Ok(self.snapshot.prepare(query, use_views).await?.explanation)
    }

    pub async fn query(self: &Arc<Self>, text: &str, use_views: bool) -> Result<Answer> {
        let query = self.snapshot.parse(text).await?;
        self.answer(self.snapshot.state.clone(), query, use_views).await
    }

    /// The columns that [`Self::answer`] would give. Their types are settled only once the query is planned.
    pub async fn describe(&self, state: SessionState, query: Query) -> Result<SchemaRef> {
        match query.explain {
            Some(_) => Ok(query.schema()),
            None => Ok(self.snapshot.prepare_in(state, query, true).await?.schema),
        }
    }

    /// `state` is the snapshot's, or one that adds to it.
    pub async fn answer(
        self: &Arc<Self>,
        state: SessionState,
        query: Query,
        use_views: bool,
    ) -> Result<Answer> {
        let prepared = self.snapshot.prepare_in(state.clone(), query.clone(), use_views).await?;
        self.snapshot.log(&prepared);
        #[cfg(feature = "cluster")]
        let batches =
            crate::large::run(&self.cube, &self.snapshot, &prepared, state, query, use_views).await?;
        #[cfg(not(feature = "cluster"))]
        let batches = prepared.execute()?;
        let held = self.clone();
        // The stream keeps the version, and so its lease, to its last row.
        let batches = batches.inspect(move |_| _ = &held).boxed();
        Ok(Answer {
            version: self.manifest.version,
            explanation: prepared.explanation,
            schema: prepared.schema,
            batches,
        })
    }

    pub async fn graph(self: &Arc<Self>, request: &GraphRequest, use_views: bool) -> Result<Graph> {
        let subtrahend = request.subtrahend()?;
        let mut graph = self.grouped(request, use_views).await?;
        if let Some(other) = subtrahend {
            let reader = match other.minus_version {
                Some(version) => Self::open(&self.cube, self.cube.project.store.read(version).await?).await?,
                None => self.clone(),
            };
            let theirs = reader.grouped(&other, use_views).await;
            if other.minus_version.is_some() {
                reader.close().await;
            }
            graph = self.snapshot.subtract(graph, theirs?)?;
        }
        let (reader, request, stop) = (self.clone(), request.clone(), CancellationToken::new());
        let _until_dropped = stop.clone().drop_guard();
        tokio::task::spawn_blocking(move || reader.snapshot.finish(graph, &request, stop)).await?
    }

    async fn grouped(self: &Arc<Self>, request: &GraphRequest, use_views: bool) -> Result<Graph> {
        // A graph is held whole, and several times over on its way to being printed.
        let memory = &MemoryConsumer::new("graph").register(&self.snapshot.state.runtime_env().memory_pool);
        let collect = |query| {
            let answered = async move {
                let (mut answer, mut batches) =
                    (self.answer(self.snapshot.state.clone(), query, use_views).await?, Vec::new());
                while let Some(batch) = answer.batches.try_next().await? {
                    memory.try_grow(batch.num_rows() * (128 + 48 * batch.num_columns()))?;
                    batches.push(batch);
                }
                Ok((concat_batches(&answer.schema, &batches)?, answer.explanation))
            };
            answered.boxed()
        };
        Box::pin(self.snapshot.grouped(request, &collect)).await
    }

    /// Saves the query log and lets go of the version, for a process that is about to end.
    pub async fn close(&self) {
        let lease = self.lease.lock().take();
        let release = futures::future::OptionFuture::from(lease.map(Lease::release));
        _ = futures::join!(self.cube.save_log(), tokio::time::timeout(PATIENCE, release));
    }
}
