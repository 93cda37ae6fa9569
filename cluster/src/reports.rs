//! Sees the calls of executors before Ballista's scheduler does, and changes some.
//!
//! | Call | Change |
//! |---|---|
//! | A task has ended | Its metrics are taken out. A failure of the executor's own is named, and the task goes to another. |
//! | A heartbeat | One that is [set aside](crate::health) or leaving has no status, and so is alive but gets no tasks. |
//! | It has been told to stop | The answer, for which it waits, comes once the jobs that it has files of are over. |
//! | It registers | Under TLS, its tasks go to [its one open port](crate::front). |
//!
//! Ballista 55 adds up the metrics of a stage's tasks, operator by operator. If one task reports three operators and
//! the next reports two, it drops the second report, and waits for that task for ever. The arms of a union are cut
//! per task, so that does happen. Nothing reads metrics on the scheduler.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::Extensions;
use axum::routing::post;
use ballista_core::serde::protobuf::failed_task::FailedReason;
use ballista_core::serde::protobuf::scheduler_grpc_server::{SERVICE_NAME, SchedulerGrpc};
use ballista_core::serde::protobuf::{
    ExecutorRegistration, ExecutorStoppedParams, ExecutorStoppedResult, FailedTask, HeartBeatParams,
    HeartBeatResult, IoError, RegisterExecutorParams, RegisterExecutorResult, UpdateTaskStatusParams,
    UpdateTaskStatusResult, executor_status, task_status,
};
use graphcube_error::Error;
use graphcube_store::connect::CANNOT_CONNECT;
use parking_lot::Mutex;
use tonic::server::{Grpc, UnaryService};
use tonic::{Request, Response, Status};
use tonic_prost::ProstCodec;

use super::fleet::Fleet;
use super::health::Presence;
use super::service::Ballista;
use super::{MESSAGE_BYTES, SILENCE};

/// A finished job's result is fetched from its executors within this many looks.
const QUIET_LOOKS: u32 = 10;
const LOOK: Duration = Duration::from_millis(100);

type Reply<T> = Result<Response<T>, Status>;

#[derive(Clone)]
struct Heartbeat {
    params: HeartBeatParams,
    /// They tell where it came from.
    extensions: Extensions,
    time: Instant,
    was_idled: bool,
}

pub(super) struct Reports {
    ballista: Ballista,
    fleet: Arc<Fleet>,
    has_tls: bool,
    /// Each executor's last.
    heartbeats: Mutex<HashMap<String, Heartbeat>>,
}

struct Call<F>(Arc<Reports>, F);

impl<M, T, F: Fn(Arc<Reports>, Request<M>) -> R, R: Future<Output = Reply<T>>> UnaryService<M> for Call<F> {
    type Response = T;
    type Future = R;

    fn call(&mut self, request: Request<M>) -> R {
        (self.1)(self.0.clone(), request)
    }
}

/// Takes these calls from Ballista's own service, whose route is a wildcard.
pub(super) fn intercept(mut routes: Router, ballista: Ballista, fleet: Arc<Fleet>, has_tls: bool) -> Router {
    let reports = Arc::new(Reports { ballista, fleet, has_tls, heartbeats: Mutex::default() });
    macro_rules! take {
        ($name:literal, $method:path) => {
            let reports = reports.clone();
            let answer = move |request: axum::extract::Request| async move {
                let mut grpc = Grpc::new(ProstCodec::default()).max_decoding_message_size(MESSAGE_BYTES);
                grpc.unary(Call(reports, $method), request).await
            };
            routes = routes.route(&format!("/{SERVICE_NAME}/{}", $name), post(answer));
        };
    }
    take!("RegisterExecutor", Reports::register);
    take!("HeartBeatFromExecutor", Reports::heartbeat);
    take!("UpdateTaskStatus", Reports::tasks_ended);
    take!("ExecutorStopped", Reports::stopping);
    routes
}

/// The failure, if another executor might not have had it.
fn own_fault(failed: &FailedTask) -> Option<Error> {
    match (Error::from_wire(&failed.error), &failed.failed_reason) {
        (_, Some(FailedReason::FetchPartitionError(_))) => None,
        (Some(error @ Error::Unavailable(_)), _) => Some(error),
        (Some(Error::Mistake(reason)), _) if reason.contains(CANNOT_CONNECT) => Some(Error::Mistake(reason)),
        (None, reason)
            if matches!(reason, Some(FailedReason::IoError(_))) || failed.error.contains("IoError") =>
        {
            Some(Error::Unavailable(format!("{:.600}", failed.error)))
        }
        _ => None,
    }
}

/// Has Ballista remove an executor, also if that ends without waiting for the answer.
struct Leaving(Arc<Reports>, ExecutorStoppedParams);

impl Drop for Leaving {
    fn drop(&mut self) {
        let (reports, params) = (self.0.clone(), self.1.clone());
        reports.fleet.health.lock().set_presence(&params.executor_id, Presence::Gone);
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { reports.ballista.executor_stopped(Request::new(params)).await });
        }
    }
}

impl Reports {
    fn redirect(&self, executor: Option<&mut ExecutorRegistration>) {
        executor.into_iter().filter(|_| self.has_tls).for_each(|executor| executor.grpc_port = executor.port);
    }

    async fn register(
        self: Arc<Self>,
        mut request: Request<RegisterExecutorParams>,
    ) -> Reply<RegisterExecutorResult> {
        self.redirect(request.get_mut().metadata.as_mut());
        self.ballista.register_executor(request).await
    }

    async fn heartbeat(self: Arc<Self>, request: Request<HeartBeatParams>) -> Reply<HeartBeatResult> {
        let ((metadata, extensions, mut params), time) = (request.into_parts(), Instant::now());
        self.redirect(params.metadata.as_mut());
        let id = params.executor_id.clone();
        let status = params.status.as_ref().and_then(|status| status.status.as_ref());
        let is_idled = {
            let mut health = self.fleet.health.lock();
            health.hear(&id, time);
            match (health.presence(&id), status) {
                // Ballista would register it again.
                (Presence::Gone, _) => return Ok(Response::new(HeartBeatResult::default())),
                (_, Some(executor_status::Status::Terminating(_))) => {
                    health.set_presence(&id, Presence::Draining)
                }
                _ => {}
            }
            health.presence(&id) != Presence::Staying || health.sickness(&id, time).is_some()
        };
        let before = {
            let (mut all, extensions) = (self.heartbeats.lock(), extensions.clone());
            all.retain(|_, last| last.time.elapsed() < 4 * SILENCE);
            all.insert(
                id.clone(),
                Heartbeat { params: params.clone(), extensions, time, was_idled: is_idled },
            )
        };
        params.status.take_if(|_| is_idled);
        let reply =
            self.ballista.heart_beat_from_executor(Request::from_parts(metadata, extensions, params)).await?;
        if !is_idled && before.is_some_and(|before| before.was_idled) {
            // Ballista looks for waiting tasks after each report, even one of nothing.
            let nothing = UpdateTaskStatusParams { executor_id: id, task_status: Vec::new() };
            SchedulerGrpc::update_task_status(&self.ballista, Request::new(nothing)).await?;
        }
        Ok(reply)
    }

    async fn tasks_ended(
        self: Arc<Self>,
        mut request: Request<UpdateTaskStatusParams>,
    ) -> Reply<UpdateTaskStatusResult> {
        let UpdateTaskStatusParams { executor_id, task_status } = request.get_mut();
        for task in task_status {
            task.metrics.clear();
            if let Some(task_status::Status::Failed(failed)) = &mut task.status
                && let Some(fault) = own_fault(failed)
            {
                *failed = self.blame(executor_id, fault).await;
            }
        }
        SchedulerGrpc::update_task_status(&self.ballista, request).await
    }

    async fn blame(self: &Arc<Self>, id: &str, fault: Error) -> FailedTask {
        let known = self.ballista.state.executor_manager.get_executor_metadata(id).await;
        let place = known.map(|known| format!(" at {}:{}", known.host, known.port)).unwrap_or_default();
        let reason = format!("executor {id}{place}: {fault}");
        let is_set_aside = self.fleet.strike(id, &reason);
        // Ballista must know at once who gets tasks now, and hears it from heartbeats alone.
        let changed: Vec<_> = self.heartbeats.lock().values().cloned().collect();
        for Heartbeat { params, extensions, was_idled, .. } in changed {
            let is_sick = self.fleet.health.lock().sickness(&params.executor_id, Instant::now()).is_some();
            let is_alive =
                self.ballista.state.executor_manager.get_executor_hearbeat(&params.executor_id).is_some();
            if is_sick != was_idled && is_alive {
                self.clone()
                    .heartbeat(Request::from_parts(Default::default(), extensions, params))
                    .await
                    .ok();
            }
        }
        let error = if fault.is_users() { Error::Mistake(reason) } else { Error::Unavailable(reason) };
        let failed_reason = match is_set_aside {
            true => FailedReason::IoError(IoError {}),
            false => FailedReason::ExecutionError(Default::default()),
        };
        FailedTask {
            error: format!("{error} ({})", error.to_wire()),
            retryable: is_set_aside,
            count_to_failures: is_set_aside,
            failed_reason: Some(failed_reason),
        }
    }

    async fn stopping(
        self: Arc<Self>,
        request: Request<ExecutorStoppedParams>,
    ) -> Reply<ExecutorStoppedResult> {
        let Leaving(_, params) = &Leaving(self.clone(), request.into_inner());
        // One that stops for another reason has no services left to wait with.
        let was_asked = params.reason.starts_with("executor received");
        let mut quiet = 0;
        while let jobs = self.fleet.jobs_of(&params.executor_id)
            && was_asked
            && !jobs.is_empty()
            && quiet < QUIET_LOOKS
        {
            tokio::time::sleep(LOOK).await;
            let running = self.ballista.state.task_manager.get_running_job_cache();
            quiet = if jobs.iter().any(|job| running.contains_key(job)) { 0 } else { quiet + 1 };
        }
        Ok(Response::new(ExecutorStoppedResult {}))
    }
}
