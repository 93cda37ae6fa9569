//! One version, open for queries and spared by `gc` for as long as any of them runs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::MemoryConsumer;
use futures::future::OptionFuture;
use futures::{FutureExt, StreamExt, TryStreamExt};
use graphcube_catalog::session::CATALOG;
use graphcube_error::Result;
use graphcube_executor::plan::Batches;
pub use graphcube_languages::Parameters;
use graphcube_query::graph::{Graph, GraphRequest};
use graphcube_query::snapshot::{Explanation, Prepared, Query, Snapshot};
use graphcube_store::damage::Damaged;
use graphcube_store::lease::{Holder, Lease};
use graphcube_store::log::QueryLog;
use graphcube_store::manifest::Manifest;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use crate::cube::{Cube, PATIENCE};
use crate::detour::Findings;

/// How long a command that has its answer waits to hear whether that is stale.
const STALENESS: Duration = Duration::from_secs(30);
/// After this, another process may have merged the same files of the query log.
const FRESH: Duration = Duration::from_secs(5);

pub struct Reader {
    pub manifest: Manifest,
    pub snapshot: Snapshot,
    pub(crate) cube: Cube,
    pub(crate) findings: Mutex<Findings>,
    lease: Mutex<Option<Lease>>,
    errands: Mutex<Errands>,
}

/// Files of the query log, and what they hold.
type DueForMerging = (Vec<Url>, QueryLog);

/// Requests that go on beside a command's queries, so that none waits for another.
#[derive(Default)]
struct Errands {
    staleness: Option<AbortOnDropHandle<Option<String>>>,
    log: Option<(Instant, AbortOnDropHandle<DueForMerging>)>,
}

/// A query that was planned before its turn.
pub struct Planned(Query, Prepared);

/// A query's rows, as they come.
pub struct Answer {
    pub version: u64,
    pub explanation: Explanation,
    pub schema: SchemaRef,
    pub batches: Batches,
}

impl Answer {
    /// Waits for the first rows. An aggregate has then read all that it needs.
    async fn begun(self) -> Result<Self> {
        let mut rest = self.batches.fuse();
        let first = rest.try_next().await?;
        Ok(Self { batches: futures::stream::iter(first.map(Ok)).chain(rest).boxed(), ..self })
    }
}

impl Cube {
    /// Opens [`Self::manifest`], with a warning if it is the latest and stale.
    pub async fn reader(&self, version: Option<u64>, cancel: &CancellationToken) -> Result<Arc<Reader>> {
        let reader = self.reader_in_haste(version, cancel).await?;
        reader.settle().await;
        Ok(reader)
    }

    /// The same, but it can be queried while it writes its lease and lists the sources. The warning comes when it is
    /// [settled](Reader::settle) or closed.
    pub async fn reader_in_haste(
        &self,
        version: Option<u64>,
        cancel: &CancellationToken,
    ) -> Result<Arc<Reader>> {
        let store = self.project.store.clone();
        let log = (
            Instant::now(),
            AbortOnDropHandle::new(tokio::spawn(async move { store.due_for_merging().await })),
        );
        let reader = Reader::new(self, self.manifest(version, cancel).await?)?;
        let staleness = version.is_none().then(|| {
            let (project, manifest) = (self.project.clone(), reader.manifest.clone());
            AbortOnDropHandle::new(tokio::spawn(async move { project.staleness(&manifest).await }))
        });
        *reader.errands.lock() = Errands { staleness, log: Some(log) };
        Ok(reader.into())
    }
}

impl Reader {
    fn new(cube: &Cube, manifest: Manifest) -> Result<Self> {
        Ok(Self {
            snapshot: Snapshot::open(&cube.shared, &manifest)?,
            lease: Mutex::new(Some(
                cube.project.store.lease_soon(&Holder::Reader { version: manifest.version }),
            )),
            cube: cube.clone(),
            findings: Mutex::default(),
            errands: Mutex::default(),
            manifest,
        })
    }

    pub async fn open(cube: &Cube, manifest: Manifest) -> Result<Arc<Self>> {
        Self::open_around(cube, manifest, Damaged::new()).await
    }

    /// Its snapshot lacks the views that are `damaged`.
    pub(crate) async fn open_around(cube: &Cube, manifest: Manifest, damaged: Damaged) -> Result<Arc<Self>> {
        let mut reader = Self::new(cube, manifest)?;
        if !damaged.is_empty() {
            reader.avoid(damaged)?;
            if let Some(mended) = reader.findings.get_mut().mended.take().and_then(Arc::into_inner) {
                reader.snapshot = mended;
            }
        }
        reader.settle().await;
        Ok(reader.into())
    }

    /// Waits for its lease, if the store takes one, and warns if it is stale.
    pub async fn settle(&self) {
        let written = self.lease.lock().as_ref().map(Lease::written);
        tokio::time::timeout(PATIENCE, OptionFuture::from(written)).await.ok();
        self.warn_if_stale().await;
    }

    async fn warn_if_stale(&self) {
        let Some(staleness) = self.errands.lock().staleness.take() else { return };
        let version = self.manifest.version;
        match tokio::time::timeout(STALENESS, staleness).await {
            Ok(Ok(None)) => {}
            Ok(Ok(Some(reason))) => self
                .cube
                .warn(format!("version {version} is stale: {reason}; `graphcube build` refreshes it")),
            _ => self
                .cube
                .warn(format!("version {version} may be stale: its sources could not be listed in time")),
        }
    }

    /// The snapshot to ask, and `text` parsed against it. A query that names a damaged view itself still finds that.
    async fn parse<'a>(
        &'a self,
        mended: Option<&'a Snapshot>,
        text: &str,
        values: &Parameters,
    ) -> Result<(&'a Snapshot, Query)> {
        if let Some(mended) = mended
            && let Ok(query) = mended.parse_with(text, values).await
        {
            return Ok((mended, query));
        }
        Ok((&self.snapshot, self.snapshot.parse_with(text, values).await?))
    }

    pub async fn explain(&self, text: &str, use_views: bool) -> Result<Explanation> {
        self.explain_with(text, &Parameters::default(), use_views).await
    }

    pub async fn explain_with(
        &self,
        text: &str,
        values: &Parameters,
        use_views: bool,
    ) -> Result<Explanation> {
        let attempt = |mended: Option<Arc<Snapshot>>, use_views| async move {
            let (snapshot, query) = self.parse(mended.as_deref(), text, values).await?;
            Ok(snapshot.prepare(Query { explain: None, ..query }, use_views).await?.explanation)
        };
        self.around_damage(use_views, attempt).await
    }

    pub async fn query(self: &Arc<Self>, text: &str, use_views: bool) -> Result<Answer> {
        self.query_with(text, &Parameters::default(), use_views).await
    }

    /// A query of any language, with these `values` for its parameters.
    pub async fn query_with(
        self: &Arc<Self>,
        text: &str,
        values: &Parameters,
        use_views: bool,
    ) -> Result<Answer> {
        let attempt = |mended: Option<Arc<Snapshot>>, use_views| async move {
            let (snapshot, query) = self.parse(mended.as_deref(), text, values).await?;
            self.start(snapshot, snapshot.state.clone(), query, use_views).await?.begun().await
        };
        self.around_damage(use_views, attempt).await
    }

    /// `None` for a query that must wait for its turn: one that fails, or is explained, or may read a system table, since
    /// those tell of the queries before it.
    pub async fn plan_ahead(&self, text: &str, values: &Parameters) -> Option<Planned> {
        let text = Some(text).filter(|text| !text.to_lowercase().contains(CATALOG))?;
        let query =
            self.snapshot.parse_with(text, values).await.ok().filter(|query| query.explain.is_none())?;
        Some(Planned(query.clone(), self.snapshot.prepare(query, true).await.ok()?))
    }

    /// `None` if a view is damaged, so that the query must be planned again.
    pub async fn run_planned(self: &Arc<Self>, Planned(query, prepared): Planned) -> Result<Option<Answer>> {
        if self.findings.lock().mended.is_some() {
            return Ok(None);
        }
        let state = self.snapshot.state.clone();
        match async { self.launch(&self.snapshot, state, query, prepared, true).await?.begun().await }.await {
            Err(error) if self.can_avoid(&error).await => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// The columns that [`Self::answer`] would give. Their types are settled only once the query is planned.
    pub async fn describe(&self, state: SessionState, query: Query) -> Result<SchemaRef> {
        if query.explain.is_some() {
            return Ok(query.schema());
        }
        let attempt = |use_views| self.snapshot.prepare_in(state.clone(), query.clone(), use_views);
        Ok(self.or_without_views(true, attempt).await?.schema)
    }

    /// `state` is the snapshot's, or one that adds to it.
    pub async fn answer(
        self: &Arc<Self>,
        state: SessionState,
        query: Query,
        use_views: bool,
    ) -> Result<Answer> {
        let attempt = |use_views| {
            let started = self.start(&self.snapshot, state.clone(), query.clone(), use_views);
            async move {
                let answer = started.await?;
                if answer.explanation.views.is_empty() { Ok(answer) } else { answer.begun().await }
            }
        };
        self.or_without_views(use_views, attempt).await
    }

    async fn start(
        self: &Arc<Self>,
        snapshot: &Snapshot,
        state: SessionState,
        query: Query,
        use_views: bool,
    ) -> Result<Answer> {
        let prepared = snapshot.prepare_in(state.clone(), query.clone(), use_views).await?;
        self.launch(snapshot, state, query, prepared, use_views).await
    }

    #[cfg_attr(
        not(feature = "cluster"),
        expect(unused_variables, reason = "only a cluster plans the query again")
    )]
    async fn launch(
        self: &Arc<Self>,
        snapshot: &Snapshot,
        state: SessionState,
        query: Query,
        prepared: Prepared,
        use_views: bool,
    ) -> Result<Answer> {
        snapshot.log(&prepared);
        #[cfg(feature = "cluster")]
        let batches =
            crate::large::run(&self.cube, snapshot, &prepared, state, query, use_views).boxed().await?;
        #[cfg(not(feature = "cluster"))]
        let batches = prepared.execute()?;
        let held = self.clone();
        // The stream keeps the version, and so its lease, to its last row. Damage that shows after the first is an
        // error, and only the next query can avoid it.
        let batches = batches.or_else(move |error| {
            let reader = held.clone();
            async move {
                reader.can_avoid(&error).await;
                Err(error)
            }
        });
        Ok(Answer {
            version: self.manifest.version,
            explanation: prepared.explanation,
            schema: prepared.schema,
            batches: batches.boxed(),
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
        let release = tokio::time::timeout(PATIENCE, OptionFuture::from(lease.map(Lease::release)));
        _ = futures::join!(self.save_log(), release, self.warn_if_stale());
    }

    async fn save_log(&self) {
        let ahead = self.errands.lock().log.take().filter(|(began, _)| began.elapsed() < FRESH);
        let Some((_, due)) = ahead else { return self.cube.save_log().await };
        let log = std::mem::take(&mut *self.cube.shared.log.lock());
        if !log.is_empty() {
            let saved = async { self.cube.project.store.append_merging(log, due.await?).await };
            tokio::time::timeout(PATIENCE, saved).await.ok();
        }
    }
}
