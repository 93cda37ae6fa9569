//! The scheduler process, which serves Ballista's scheduler and our job service on one port.
//!
//! ```text
//! graphcube build, jobs ─► token ─► job service ─► ledger ─► a build's driver
//!                                                                   │ plans
//! executors ◄──────────── tasks and their reports ────────► Ballista's scheduler
//! ```
//!
//! A driver is a client of Ballista like any other, and reaches it through this same port.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::ORIGIN;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::serve::ListenerExt;
use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpcServer;
use ballista_core::serde::{BallistaCodec, BallistaLogicalExtensionCodec};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::metrics::default_metrics_collector;
use ballista_scheduler::scheduler_server::SchedulerServer;
use datafusion::execution::SessionStateBuilder;
use graphcube_error::{Error, Result};
use graphcube_languages::sql::session::add_functions;
use graphcube_proto::jobs_server::JobsServer;
use graphcube_scheduler::build::WorkloadReader;
use graphcube_store::clock::Clock;
use graphcube_store::storage::Storage;
use tokio::net::TcpListener;
use tonic::Status;
use tonic::service::Routes;

use super::client::Client;
use super::fleet::Fleet;
use super::ledger::Ledger;
use super::service::{Ballista, JobService};
use super::{HEARTBEAT, MESSAGE_BYTES, SILENCE, reports};
use crate::codec::Codec;
use crate::tls::Tls;
use crate::token::Token;

/// The calls of executors, which have no token, and the probe.
const OPEN: [&str; 6] =
    ["RegisterExecutor", "HeartBeatFromExecutor", "UpdateTaskStatus", "ExecutorStopped", "Join", "health"];
const SUBMISSION_BYTES: usize = 16 << 20;

pub struct Options {
    /// Where jobs are recorded.
    pub state: PathBuf,
    pub token: Token,
    pub tls: Option<Tls>,
    /// For the plans of builds that cannot be distributed.
    pub memory: u64,
    pub storage: Storage,
    pub clock: Clock,
    pub workload_reader: Arc<dyn WorkloadReader>,
}

/// Serves until it is dropped. Jobs that are running then are left for the next scheduler to resume.
pub async fn serve(listener: TcpListener, options: Options) -> Result<()> {
    let mut own = listener.local_addr()?;
    match own.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => own.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(ip) if ip.is_unspecified() => own.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    let fleet = Arc::new(Fleet::new(own.to_string()));
    let ballista = start_ballista(own, fleet.clone(), options.tls.as_ref()).await.map_err(Error::internal)?;
    let ledger = Arc::new(Ledger {
        folder: options.state,
        storage: options.storage,
        clock: options.clock,
        client: Client::new(&own.to_string(), options.token.clone(), options.tls.clone())?,
        memory: options.memory,
        fleet: fleet.clone(),
        workload_reader: options.workload_reader,
        entries: Default::default(),
        turns: Default::default(),
    });
    ledger.recover();
    let theirs = SchedulerGrpcServer::new(ballista.clone()).max_decoding_message_size(MESSAGE_BYTES);
    let jobs = JobService { ledger, ballista: ballista.clone() };
    let ours = JobsServer::new(jobs).max_decoding_message_size(SUBMISSION_BYTES);
    let routes = Routes::new(theirs).add_service(ours).into_axum_router();
    let routes = reports::intercept(routes, ballista, fleet, options.tls.is_some());
    let routes =
        routes.route("/health", axum::routing::get("ok")).layer(from_fn_with_state(options.token, guard));
    let routes = routes.into_make_service_with_connect_info::<SocketAddr>();
    match options.tls {
        // Only through `tap_io` does axum tell the peer's address, by which Ballista finds an executor.
        Some(tls) => axum::serve(tls.guard(listener).tap_io(|_| {}), routes).await?,
        None => axum::serve(listener.tap_io(|socket| _ = socket.set_nodelay(true)), routes).await?,
    }
    Ok(())
}

async fn guard(State(token): State<Token>, request: Request, next: Next) -> Response {
    let is_open = request.uri().path().rsplit_once('/').is_some_and(|(_, call)| OPEN.contains(&call));
    // Only a browser sends an origin, and no page has business here.
    match !request.headers().contains_key(ORIGIN) && (is_open || token.admits_bearer(request.headers())) {
        true => next.run(request).await,
        false => Status::unauthenticated("the token is missing or wrong").into_http(),
    }
}

async fn start_ballista(
    own: SocketAddr,
    fleet: Arc<Fleet>,
    tls: Option<&Tls>,
) -> ballista_core::error::Result<Ballista> {
    let config = SchedulerConfig {
        task_distribution: TaskDistributionPolicy::RoundRobin,
        executor_timeout_seconds: SILENCE.as_secs(),
        expire_dead_executor_interval_seconds: HEARTBEAT.as_secs(),
        no_executors_grace_period_seconds: HEARTBEAT.as_secs(),
        finished_job_state_clean_up_interval_seconds: 300,
        grpc_client_max_message_size: MESSAGE_BYTES as _,
        override_session_builder: Some(Arc::new(|config| {
            let mut state = SessionStateBuilder::new().with_config(config).with_default_features().build();
            add_functions(&mut state).map(|()| state)
        })),
        override_create_grpc_client_endpoint: tls.map(Tls::securing),
        ..SchedulerConfig::default()
    };
    let codec =
        BallistaCodec::new(Arc::new(BallistaLogicalExtensionCodec::default()), Arc::new(Codec::default()));
    let (cluster, metrics) = (BallistaCluster::new_from_config(&config).await?, default_metrics_collector()?);
    let mut server = SchedulerServer::new_with_task_launcher(
        own.to_string(),
        cluster,
        codec,
        config.into(),
        metrics,
        fleet,
    );
    server.init().await.map(|()| server)
}
