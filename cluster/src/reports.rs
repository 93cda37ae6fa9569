//! Takes the metrics out of executors' reports before Ballista sees them, to keep jobs from hanging.
//!
//! Ballista 55 adds up the metrics of a stage's tasks, operator by operator. If one task reports three operators and
//! the next reports two, it drops the second report, and waits for that task for ever. The arms of a union are cut
//! per task, so that does happen. Nothing reads metrics on the scheduler: `EXPLAIN ANALYZE` always runs its query in
//! the process that was asked.

use axum::Router;
use axum::routing::post;
use ballista_core::serde::protobuf::scheduler_grpc_server::{SERVICE_NAME, SchedulerGrpc};
use ballista_core::serde::protobuf::{UpdateTaskStatusParams, UpdateTaskStatusResult};
use futures::future::BoxFuture;
use tonic::server::{Grpc, UnaryService};
use tonic::{Request, Response, Status};
use tonic_prost::ProstCodec;

use super::MESSAGE_BYTES;
use super::service::Ballista;

/// Takes this one call from Ballista's own service, whose route is a wildcard.
pub(super) fn intercept(routes: Router, ballista: Ballista) -> Router {
    let report = move |request: axum::extract::Request| async move {
        let mut grpc = Grpc::new(ProstCodec::default()).max_decoding_message_size(MESSAGE_BYTES);
        grpc.unary(WithoutMetrics(ballista), request).await
    };
    routes.route(&format!("/{SERVICE_NAME}/UpdateTaskStatus"), post(report))
}

struct WithoutMetrics(Ballista);

impl UnaryService<UpdateTaskStatusParams> for WithoutMetrics {
    type Response = UpdateTaskStatusResult;
    type Future = BoxFuture<'static, Result<Response<Self::Response>, Status>>;

    fn call(&mut self, mut request: Request<UpdateTaskStatusParams>) -> Self::Future {
        for task in &mut request.get_mut().task_status {
            task.metrics.clear();
        }
        let ballista = self.0.clone();
        Box::pin(async move { SchedulerGrpc::update_task_status(&ballista, request).await })
    }
}
