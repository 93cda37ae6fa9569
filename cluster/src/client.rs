//! Submits builds to the job service, and follows them.
//!
//! `graphcube build --cluster` makes a [`submission`] of the spec, calls [`Client::submit`], and shows progress
//! through [`Client::follow`] until the job ends. The client chooses the job's id, so submitting twice is harmless.
//! That is how it carries on through a restart of the scheduler: it submits again, and follows again.

use std::time::{Duration, Instant};

use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_proto::job::State;
use graphcube_proto::jobs_client::JobsClient;
use graphcube_proto::{Cluster, DescribeRequest, Executor, Job, JobId, ListRequest, Submission};
use graphcube_scheduler::build::{CANCELLED, Event, Summary, Watcher};
use graphcube_scheduler::project::Project;
use graphcube_store::gc::new_build_id;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Response, Status};
use url::Url;

use super::{MESSAGE_BYTES, RELEASE};
use crate::tls::{self, Tls};
use crate::token::{Token, VARIABLE};

/// How long a client that follows a job waits for the scheduler to come back.
const OUTAGE: Duration = Duration::from_secs(120);
const CALL: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub struct Client {
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) token: Token,
    pub(super) tls: Option<Tls>,
    jobs: JobsClient<Channel>,
}

/// A new build of `project`. `memory` is per executor.
pub async fn submission(project: &Project, full: bool, memory: Option<u64>) -> Result<Submission> {
    Ok(Submission {
        id: new_build_id(),
        release: RELEASE.to_owned(),
        spec: project.text.clone(),
        base: project.base.to_string(),
        name: project.spec.name.clone(),
        store: project.store.root().to_string(),
        full,
        memory,
        workload: project.workload().await?,
    })
}

/// How a job ended, once it has.
pub fn outcome(job: &Job) -> Option<Result<Summary>> {
    match job.state() {
        State::Queued | State::Running => None,
        State::Succeeded => Some(serde_json::from_str(&job.summary).map_err(Error::from)),
        State::Failed => Some(Err(serde_json::from_str(&job.error).unwrap_or_else(Error::from))),
        State::Cancelled => Some(Err(Error::Unavailable(CANCELLED.to_owned()))),
    }
}

impl Client {
    /// Connects at the first call.
    pub fn new(address: &str, token: Token, tls: Option<Tls>) -> Result<Self> {
        // A scheme with no default port, so that a port must be given and is always kept.
        let url = Url::parse(&format!("grpc://{address}"))
            .ok()
            .filter(|url| url.path().is_empty() && url.username().is_empty());
        let Some((host, port)) = url.and_then(|url| Some((url.host_str()?.to_owned(), url.port()?))) else {
            refuse!("`{address}` is not a scheduler's address; write it as HOST:PORT")
        };
        let endpoint = Endpoint::from_shared(format!("http://{host}:{port}"))
            .map_err(|error| Error::Mistake(format!("`{address}` is not a scheduler's address: {error}")))?
            .connect_timeout(Duration::from_secs(5))
            .http2_keep_alive_interval(Duration::from_secs(5))
            .keep_alive_timeout(Duration::from_secs(20));
        let secured = tls.as_ref().map(|tls| tls.secure(&endpoint)).transpose();
        let secured = secured.map_err(|error| Error::Mistake(format!("{}: {error}", tls::VARIABLE)))?;
        let endpoint = secured.unwrap_or(endpoint);
        let jobs = JobsClient::new(endpoint.connect_lazy()).max_decoding_message_size(MESSAGE_BYTES);
        Ok(Self { host, port, token, tls, jobs })
    }

    pub fn address(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }

    fn failed(&self, status: Status) -> Error {
        let (address, message) = (self.address(), status.message().to_owned());
        match status.code() {
            Code::InvalidArgument | Code::NotFound => Error::Mistake(message),
            Code::ResourceExhausted => Error::Limit(message),
            Code::Unauthenticated => {
                Error::Mistake(format!("the scheduler at {address} wants its token; set {VARIABLE}"))
            }
            Code::Unimplemented => {
                Error::Mistake(format!("{address} is not a scheduler of graphcube {RELEASE}"))
            }
            _ => Error::Unavailable(format!(
                "cannot reach a scheduler at {address} ({message}); start one with `graphcube scheduler`, and \
                 give {} to every process or to none",
                tls::VARIABLE
            )),
        }
    }

    async fn call<M, T, F>(
        &self,
        message: M,
        rpc: impl FnOnce(JobsClient<Channel>, Request<M>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut request = Request::new(message);
        if let Some(bearer) = self.token.bearer().and_then(|bearer| bearer.parse().ok()) {
            request.metadata_mut().insert("authorization", bearer);
        }
        let reply = tokio::time::timeout(CALL, rpc(self.jobs.clone(), request)).await;
        let reply = reply.unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer")));
        reply.map(Response::into_inner).map_err(|status| self.failed(status))
    }

    pub async fn submit(&self, submission: Submission) -> Result<Job> {
        self.call(submission, |mut jobs, request| async move { jobs.submit(request).await }).await
    }

    /// Oldest first.
    pub async fn list(&self) -> Result<Vec<Job>> {
        Ok(self.call(ListRequest {}, |mut jobs, request| async move { jobs.list(request).await }).await?.jobs)
    }

    /// Returns once the job has ended. `id` may be any start of an id that only one job has.
    pub async fn cancel(&self, id: String) -> Result<Job> {
        self.call(JobId { id }, |mut jobs, request| async move { jobs.cancel(request).await }).await
    }

    pub async fn describe(&self) -> Result<Cluster> {
        self.call(DescribeRequest {}, |mut jobs, request| async move { jobs.describe(request).await }).await
    }

    #[cfg(feature = "ballista")]
    pub(super) async fn abandon(&self, id: String) -> Result<()> {
        self.call(JobId { id }, |mut jobs, request| async move { jobs.abandon(request).await })
            .await
            .map(drop)
    }

    #[cfg(feature = "ballista")]
    pub(super) async fn audit(&self, id: String) -> Result<bool> {
        Ok(self.call(JobId { id }, |mut jobs, request| async move { jobs.audit(request).await }).await?.whole)
    }

    pub async fn join(&self, executor: Executor) -> Result<()> {
        self.call(executor, |mut jobs, request| async move { jobs.join(request).await }).await.map(drop)
    }

    /// Reports on a job until it ends, through a restart of the scheduler. With its `submission`, even a
    /// scheduler that has lost its records takes the job up again.
    pub async fn follow(
        &self,
        id: &str,
        submission: Option<&Submission>,
        watcher: &Watcher,
    ) -> Result<Summary> {
        let (mut seen, mut lost) = (Job::default(), None::<Instant>);
        loop {
            let attempt = async {
                if let Some(submission) = submission.filter(|_| lost.is_some()) {
                    self.submit(submission.clone()).await?;
                }
                let id = JobId { id: id.to_owned() };
                let mut states =
                    self.call(id, |mut jobs, request| async move { jobs.follow(request).await }).await?;
                while let Some(job) = states.message().await.map_err(|status| self.failed(status))? {
                    report(&seen, &job, watcher);
                    (seen, lost) = (job, None);
                    if let Some(outcome) = outcome(&seen) {
                        return Ok(outcome);
                    }
                }
                Err(self.failed(Status::unavailable("it stopped")))
            };
            match attempt.await {
                Ok(outcome) => return outcome,
                Err(Error::Unavailable(_))
                    if lost.is_none() && (submission.is_some() || !seen.id.is_empty()) =>
                {
                    watcher(Event::Warning(format!(
                        "lost the scheduler at {}; waiting for it",
                        self.address()
                    )));
                    lost = Some(Instant::now());
                }
                Err(Error::Unavailable(_)) if lost.is_some_and(|since| since.elapsed() < OUTAGE) => {}
                Err(error) => return Err(error),
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }
}

fn report(before: &Job, now: &Job, watcher: &Watcher) {
    let new_stage = (&before.stage, before.total) != (&now.stage, now.total) || now.done < before.done;
    if new_stage {
        watcher(Event::Stage { name: now.stage.clone(), total: now.total });
    }
    watcher(Event::Advance(now.done - if new_stage { 0 } else { before.done }));
    let fresh = now.warnings.iter().filter(|warning| !before.warnings.contains(warning));
    fresh.for_each(|warning| watcher(Event::Warning(warning.clone())));
}
