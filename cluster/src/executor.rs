//! The executor process, which runs the tasks of a cluster. It is Ballista's, with our operators and functions added.
//!
//! `graphcube executor --scheduler host:50050` first *joins* our job service, which checks its release and notes its
//! memory. Then it registers with Ballista, which sends it tasks. It joins again every few seconds, so that a
//! scheduler that was restarted learns of it too.
//!
//! Ballista ends an executor that was cut off for a while, or whose scheduler was down. Ours then starts over under a
//! new id, with no shuffle files, so that a cluster heals by itself.
//!
//! Told to stop, it *drains*: it takes no more tasks, and stays until the jobs that need its shuffle files are over.

use std::net::{IpAddr, Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ballista_core::extension::{EndpointOverrideFn, SessionConfigExt};
use ballista_core::registry::BallistaFunctionRegistry;
use ballista_core::utils::default_config_producer;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_executor::executor_server::TERMINATING;
use graphcube_catalog::session::Resources;
use graphcube_error::{Error, Result};
use graphcube_executor::plan::unique;
use graphcube_languages::sql::session::session;
use graphcube_proto::Executor;
use graphcube_scheduler::runner::LEAST_POOL;
use graphcube_store::storage::Storage;
use tokio_util::sync::CancellationToken;

use super::client::Client;
use super::{HEARTBEAT, MESSAGE_BYTES, RELEASE};
use crate::codec::Codec;
use crate::front;

/// Ballista's own limit on a call to the scheduler.
const CALL: Duration = Duration::from_secs(20);

pub struct Options {
    pub scheduler: Client,
    pub bind: IpAddr,
    /// For shuffle files, and for tasks. Zero picks a free one.
    pub ports: [u16; 2],
    /// The name by which others reach it, if not the address that the scheduler sees it come from.
    pub advertise: Option<String>,
    pub resources: Resources,
    /// Where to put its folder of shuffle files.
    pub work_dir: PathBuf,
    /// The longest that it stays after a signal.
    pub drain: Duration,
}

/// Runs until a signal ends it, which `stop` tells of.
pub async fn run(options: Options, stop: CancellationToken) -> Result<()> {
    loop {
        serve(&options, &stop).await?;
        // The pause lets go of the ports.
        if stop.run_until_cancelled(tokio::time::sleep(HEARTBEAT / 2)).await.is_none() {
            return Ok(());
        }
        tracing::warn!("the scheduler has given this executor up, or is gone; joining again");
        TERMINATING.store(false, Ordering::Release);
    }
}

/// Runs tasks under one id, until a signal or Ballista ends that.
async fn serve(options: &Options, stop: &CancellationToken) -> Result<()> {
    let &Options { ref scheduler, bind, ports, ref advertise, resources, ref work_dir, drain } = options;
    let unusable =
        |error| Error::Mistake(format!("cannot use {} ({error}); set --work-dir", work_dir.display()));
    std::fs::create_dir_all(work_dir).map_err(unusable)?;
    let folder =
        tempfile::Builder::new().prefix("graphcube-executor-").tempdir_in(work_dir).map_err(unusable)?;
    let identity = Executor {
        id: unique()[..8].to_owned(),
        release: RELEASE.to_owned(),
        memory: resources.memory,
        scheduler: scheduler.address(),
    };
    let Some(joined) = stop.run_until_cancelled(join(scheduler, &identity)).await else { return Ok(()) };
    joined?;
    let inner = if scheduler.tls.is_some() { Ipv4Addr::LOCALHOST.into() } else { bind };
    // Ballista takes numbers, not sockets. Both are held at once, so that they differ.
    let [open, for_tasks] = [(bind, ports[0]), (inner, ports[1])].map(|(bind, port)| {
        TcpListener::bind((bind, port)).map_err(|error| {
            Error::Unavailable(format!(
                "cannot listen on {bind}:{port} ({error}); choose another address or port"
            ))
        })
    });
    let open = open?;
    let (port, grpc_port) = (open.local_addr()?.port(), for_tasks?.local_addr()?.port());
    let front = scheduler.tls.clone().map(move |tls| front::provider(tls, open, (inner, grpc_port).into()));
    let host = if bind.is_ipv6() { format!("[{bind}]") } else { bind.to_string() };
    let tls = scheduler.tls.clone();
    // The scheduler answers the call that says it is stopping only once it has drained.
    let to_scheduler: EndpointOverrideFn = Arc::new(move |plain| {
        let secured = tls.as_ref().map(|tls| tls.secure(&plain)).transpose()?;
        Ok(secured.unwrap_or(plain).timeout(drain.max(CALL)))
    });
    let to_executors = scheduler.tls.as_ref().map(|tls| tls.securing());
    let config = ExecutorProcessConfig {
        executor_id: identity.id.clone(),
        external_host: advertise.clone().or_else(|| Some(host.clone()).filter(|_| !bind.is_unspecified())),
        bind_host: if inner == bind { host } else { inner.to_string() },
        port,
        grpc_port,
        scheduler_host: scheduler.host.clone(),
        scheduler_port: scheduler.port,
        vcores: resources.threads,
        work_dir: Some(folder.path().display().to_string()),
        // The scheduler has finished jobs cleaned up. This is for those that a restart made it forget.
        job_data_ttl_seconds: 86_400,
        job_data_clean_up_interval_seconds: 3600,
        grpc_max_decoding_message_size: MESSAGE_BYTES as u32,
        grpc_max_encoding_message_size: MESSAGE_BYTES as u32,
        executor_heartbeat_interval_seconds: HEARTBEAT.as_secs(),
        memory_pool_size: Some((resources.memory / 2).max(LEAST_POOL * resources.threads as u64)),
        override_execution_engine: Some(Arc::new(crate::parcels::Engine)),
        override_function_registry: Some(Arc::new(BallistaFunctionRegistry::from(&session(resources)?))),
        override_physical_codec: Some(Arc::new(Codec::new(Storage::default()))),
        override_create_grpc_client_endpoint: Some(to_scheduler),
        override_config_producer: Some(Arc::new(move || match to_executors.clone() {
            Some(securing) => {
                default_config_producer().with_ballista_override_create_grpc_client_endpoint(securing)
            }
            None => default_config_producer(),
        })),
        override_arrow_flight_service: front,
        ..ExecutorProcessConfig::default()
    };
    tracing::info!(id = identity.id, %bind, port, grpc_port, tasks = resources.threads, "executor started");
    let stay = async {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            if let Err(refused) = join(scheduler, &identity).await {
                return refused;
            }
        }
    };
    let overdue = async {
        stop.cancelled().await;
        tracing::info!("draining");
        tokio::time::sleep(drain).await;
        tracing::warn!("stopping before its jobs are over");
    };
    tokio::select! {
        () = overdue => Ok(()),
        refused = stay => Err(refused),
        ended = start_executor_process(Arc::new(config)) => match ended {
            Ok(()) => Ok(()),
            Err(_) if stop.is_cancelled() => Ok(()),
            Err(error) => Err(Error::Unavailable(format!(
                "the scheduler cannot use this executor at {bind}:{grpc_port}; if they are on different hosts, \
                 set --bind, and perhaps --advertise ({error})"
            ))),
        },
    }
}

/// Waits for as long as there is no scheduler, and fails if there is one that refuses.
async fn join(scheduler: &Client, identity: &Executor) -> Result<()> {
    let mut told = false;
    loop {
        match scheduler.join(identity.clone()).await {
            Err(Error::Unavailable(reason)) if !std::mem::replace(&mut told, true) => {
                tracing::warn!("waiting: {reason}")
            }
            Err(Error::Unavailable(_)) => tokio::time::sleep(HEARTBEAT / 8).await,
            other => return other,
        }
    }
}
