//! Answers the calls of the job service, which `graphcube_proto` defines.
//!
//! Users' calls are about builds, and go to the ledger: `graphcube jobs --cancel 3fa8` cancels the one whose id
//! starts that way. Drivers' calls (`describe`, `abandon` and `audit`) are about executors and single plans, and go
//! to Ballista. Executors call only `join`.

use std::sync::Arc;
use std::time::Duration;

use ballista_core::serde::protobuf::job_status;
use ballista_scheduler::scheduler_server::SchedulerServer;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use futures::StreamExt;
use futures::stream::BoxStream;
use graphcube_error::Error;
use graphcube_proto::jobs_server::Jobs;
use graphcube_proto::{
    Audited, Cluster, DescribeRequest, Executor, Job, JobId, JobList, ListRequest, Nothing, Submission,
};
use itertools::Itertools;
use tonic::{Request, Response, Status};

use super::client::outcome;
use super::ledger::Ledger;
use super::{same_release, to_status};

pub(super) type Ballista = SchedulerServer<LogicalPlanNode, PhysicalPlanNode>;
type Reply<T> = Result<Response<T>, Status>;

pub(super) struct JobService {
    pub ledger: Arc<Ledger>,
    pub ballista: Ballista,
}

fn internal(error: impl std::fmt::Display) -> Status {
    to_status(Error::internal(error))
}

#[tonic::async_trait]
impl Jobs for JobService {
    type FollowStream = BoxStream<'static, Result<Job, Status>>;

    async fn submit(&self, request: Request<Submission>) -> Reply<Job> {
        self.ledger.submit(request.into_inner()).map(Response::new).map_err(to_status)
    }

    async fn follow(&self, request: Request<JobId>) -> Reply<Self::FollowStream> {
        let mut changes = self.ledger.find(&request.get_ref().id).map_err(to_status)?.job.subscribe();
        changes.mark_changed();
        let states = futures::stream::unfold(Some(changes), |changes| async move {
            let mut changes = changes?;
            changes.changed().await.ok()?;
            let job = changes.borrow_and_update().clone();
            let more = outcome(&job).is_none().then_some(changes);
            Some((Ok(job), more))
        });
        Ok(Response::new(states.boxed()))
    }

    async fn list(&self, _: Request<ListRequest>) -> Reply<JobList> {
        Ok(Response::new(JobList { jobs: self.ledger.jobs() }))
    }

    async fn cancel(&self, request: Request<JobId>) -> Reply<Job> {
        let entry = self.ledger.find(&request.get_ref().id).map_err(to_status)?;
        entry.cancel.cancel();
        let mut changes = entry.job.subscribe();
        tokio::time::timeout(Duration::from_secs(10), changes.wait_for(|job| outcome(job).is_some()))
            .await
            .ok();
        Ok(Response::new(entry.job.borrow().clone()))
    }

    async fn describe(&self, _: Request<DescribeRequest>) -> Reply<Cluster> {
        let registered =
            self.ballista.state.executor_manager.get_executors_state().await.map_err(internal)?;
        Ok(Response::new(self.ledger.fleet.describe(registered.into_iter().map(|(metadata, ..)| metadata))))
    }

    async fn abandon(&self, request: Request<JobId>) -> Reply<Nothing> {
        // The plan may still be on its way in.
        for _ in 0..20 {
            let jobs = self.ballista.state.task_manager.get_running_jobs().await.map_err(internal)?;
            if let Some(job) = jobs.into_iter().find(|job| job.job_name == request.get_ref().id) {
                self.ballista.cancel_job(job.job_id).await.map_err(internal)?;
                break;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(Response::new(Nothing {}))
    }

    /// Ballista 55 goes on listing the result of a lost executor's task beside that of its second run.
    async fn audit(&self, request: Request<JobId>) -> Reply<Audited> {
        let jobs = self.ballista.state.task_manager.get_all_jobs().await.map_err(internal)?;
        let status = jobs
            .into_iter()
            .find(|job| job.job_name == request.get_ref().id)
            .and_then(|job| job.status.status);
        let Some(job_status::Status::Successful(job)) = status else {
            return Ok(Response::new(Audited { whole: false }));
        };
        let mut parts =
            job.partition_location.iter().map(|part| part.partition_id.as_ref().map(|id| id.partition_id));
        Ok(Response::new(Audited { whole: parts.all_unique() }))
    }

    async fn join(&self, request: Request<Executor>) -> Reply<Nothing> {
        same_release(&request.get_ref().release, "executor").map_err(to_status)?;
        self.ledger.fleet.join(request.into_inner());
        Ok(Response::new(Nothing {}))
    }
}
