//! What the protocols share: the current version, and the limits under which a query runs.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use graphcube_query::snapshot::{Explanation, Route};
use graphcube_store::rejection::Rejection;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::activity::{Activity, CANCELLED, Call};
use super::follow::{Following, Seen};
use super::memory::Ceiling;
use super::metrics::Metrics;
use super::pg_catalog::PgCatalog;
use super::refresher::Refresher;
use super::settings::{Protocol, Settings};
use crate::cube::{Cube, PATIENCE};
use crate::reader::{Answer, Reader};

pub(super) struct Service {
    pub settings: Settings,
    /// Under the spec as it was last read.
    pub cube: Mutex<Cube>,
    pub metrics: Metrics,
    pub activity: Activity,
    pub refresher: Refresher,
    pub following: Mutex<Following>,
    /// Held by whoever chooses the version to serve.
    pub seen: tokio::sync::Mutex<Seen>,
    pub stop: CancellationToken,
    ceiling: Ceiling,
    current: Mutex<Option<Arc<Served>>>,
    threads: Handle,
    running: Arc<Semaphore>,
    /// For those that run or wait.
    admitted: Arc<Semaphore>,
}

/// A version with what clients need of it.
pub(super) struct Served {
    pub reader: Arc<Reader>,
    pub catalog: PgCatalog,
}

/// A query's place among those that run. Its end is counted and logged, however it comes.
pub(super) struct Turn {
    service: Arc<Service>,
    protocol: Protocol,
    began: Instant,
    /// In the service's activity.
    id: String,
    cancel: CancellationToken,
    /// Unset for a call that only plans.
    answered: Option<(Route, u64)>,
    rows: usize,
    outcome: &'static str,
    permits: Vec<OwnedSemaphorePermit>,
}

impl Turn {
    /// Notes how the query is being answered.
    pub fn answers(&mut self, plan: Explanation, version: u64) {
        self.answered = Some((plan.route, version));
        self.service.activity.update(&self.id, |entry| entry.plan = Some(plan));
    }

    fn end<T>(&mut self, outcome: &Result<T>) {
        self.outcome = match outcome {
            Ok(_) => "ok",
            Err(_) if self.cancel.is_cancelled() => "cancelled",
            Err(Error::Busy(_)) => "busy",
            Err(Error::TimedOut(_)) => "timeout",
            Err(error) if error.is_users() => "refused",
            Err(error) => {
                tracing::error!(protocol = self.protocol.name(), "{error}");
                "error"
            }
        };
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.service.activity.leave(&self.id, self.outcome);
        if self.answered.is_some() || self.outcome != "ok" {
            let (route, version) =
                self.answered.map_or(("none", 0), |(route, version)| (route.name(), version));
            let (protocol, outcome, seconds) =
                (self.protocol.name(), self.outcome, self.began.elapsed().as_secs_f64());
            self.service.metrics.query(protocol, route, outcome, seconds);
            // The text may hold personal data, so it stays out of the log.
            tracing::info!(protocol, route, version, outcome, rows = self.rows, seconds, "query");
        }
    }
}

impl Service {
    pub fn new(cube: Cube, settings: Settings, threads: Handle, stop: CancellationToken) -> Self {
        let limits = settings.limits;
        Self {
            settings,
            ceiling: Ceiling::new(&cube.options),
            cube: Mutex::new(cube),
            seen: Default::default(),
            metrics: Metrics::new(),
            activity: Activity::default(),
            refresher: Refresher::default(),
            following: Mutex::default(),
            stop,
            current: Mutex::default(),
            threads,
            running: Semaphore::new(limits.running).into(),
            admitted: Semaphore::new(limits.running + limits.waiting).into(),
        }
    }

    pub fn current(&self) -> Result<Arc<Served>> {
        let not_yet = || Error::Unavailable("the first version is being built; try again shortly".to_owned());
        self.current.lock().clone().ok_or_else(not_yet)
    }

    /// Queries that are running finish on the version that they began with.
    pub fn swap(&self, reader: Arc<Reader>) {
        let version = reader.manifest.version;
        self.current.lock().replace(Arc::new(Served { reader, catalog: PgCatalog::default() }));
        tracing::info!(version, "serving");
    }

    /// The checks that the last build failed. A store that does not answer must not hold up the status.
    pub async fn rejection(&self) -> Result<Option<Rejection>> {
        let store = self.cube.lock().project.store.clone();
        let silent = |_| Err(Error::Unavailable("the store does not answer".to_owned()));
        tokio::time::timeout(PATIENCE, store.rejection()).await.unwrap_or_else(silent)
    }

    /// Queries that run, and that wait.
    pub fn load(&self) -> (usize, usize) {
        let limits = self.settings.limits;
        let running = limits.running - self.running.available_permits();
        (
            running,
            (limits.running + limits.waiting - self.admitted.available_permits()).saturating_sub(running),
        )
    }

    async fn within<T>(
        &self,
        began: Instant,
        cancel: CancellationToken,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let limit = self.settings.limits.time;
        tokio::select! {
            done = timeout_at(began + limit, work) => done.unwrap_or(Err(Error::TimedOut(limit))),
            () = cancel.cancelled() => Err(Error::Limit(CANCELLED.to_owned())),
            error = self.ceiling.reached() => Err(error),
        }
    }

    /// Does `work` on the current version and the query threads, in its turn. Dropping the future stops it.
    pub async fn begin<T, F>(
        self: &Arc<Self>,
        call: Call,
        work: impl FnOnce(Arc<Served>) -> F,
    ) -> Result<(T, Turn)>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (service, began, permits) = (self.clone(), Instant::now(), Vec::new());
        let (protocol, (id, cancel)) = (call.protocol, self.activity.enter(call));
        let mut turn = Turn {
            service,
            protocol,
            began,
            id,
            cancel,
            answered: None,
            rows: 0,
            outcome: "cancelled",
            permits,
        };
        let done = self.within(began, turn.cancel.clone(), async {
            let limits = self.settings.limits;
            turn.permits.push(self.admitted.clone().try_acquire_owned().map_err(|_| {
                Error::Busy(format!(
                    "{} queries are running and {} waiting; try again shortly",
                    limits.running, limits.waiting
                ))
            })?);
            turn.permits.extend(self.running.clone().acquire_owned().await);
            self.activity.update(&turn.id, |entry| entry.state = "running");
            AbortOnDropHandle::new(self.threads.spawn(Box::pin(work(self.current()?)))).await?
        });
        let done = done.await;
        turn.end(&done);
        Ok((done?, turn))
    }

    /// Like [`Self::begin`], with the rows under the same limits. Dropping them stops the query.
    pub async fn answer<F>(
        self: &Arc<Self>,
        call: Call,
        work: impl FnOnce(Arc<Served>) -> F,
    ) -> Result<Answer>
    where
        F: Future<Output = Result<Answer>> + Send + 'static,
    {
        let (answer, mut turn) = self.begin(call, work).await?;
        turn.answers(answer.explanation.clone(), answer.version);
        turn.outcome = "cancelled";
        let (began, mut batches, (sender, receiver)) = (turn.began, answer.batches, mpsc::channel(1));
        let pump = AbortOnDropHandle::new(self.threads.spawn(async move {
            let mut rows = 0;
            while let Some(batch) = batches.try_next().await? {
                rows += batch.num_rows();
                sender.send(batch).await.ok();
            }
            Ok(rows)
        }));
        // The clock runs here, so that it also stops a query whose client has stalled.
        let service = self.clone();
        let watch = AbortOnDropHandle::new(tokio::spawn(async move {
            let ended = service.within(began, turn.cancel.clone(), async { pump.await? }).await;
            turn.end(&ended);
            turn.rows = *ended.as_ref().unwrap_or(&0);
            drop(turn);
            ended
        }));
        let batches = futures::stream::try_unfold((receiver, watch), |(mut receiver, watch)| async move {
            match receiver.recv().await {
                Some(batch) => Ok(Some((batch, (receiver, watch)))),
                None => watch.await?.map(|_| None),
            }
        });
        Ok(Answer { batches: batches.fuse().boxed(), ..answer })
    }
}
