//! The executor process, which runs the tasks of a cluster. It is Ballista's, with our operators and functions added.
//!
//! `graphcube executor --scheduler host:50050` first *joins* our job service, which checks its release and notes its
//! memory. Then it registers with Ballista, which sends it tasks. It joins again every few seconds, so that a
//! scheduler that was restarted learns of it too.
//!
//! Ballista ends an executor that was cut off for a while, or whose scheduler was down. Ours then starts over under a
//! new id, with no shuffle files, so that a cluster heals by itself.

use std::net::{IpAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use ballista_core::registry::BallistaFunctionRegistry;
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
    let &Options { ref scheduler, bind, ports, ref advertise, resources, ref work_dir } = options;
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
    // Ballista takes numbers, not sockets. Both are held at once, so that they differ.
    let [port, grpc_port] = ports.map(|port| {
        TcpListener::bind((bind, port)).map_err(|error| {
            Error::Unavailable(format!(
                "cannot listen on {bind}:{port} ({error}); choose another address or port"
            ))
        })
    });
    let (port, grpc_port) = (port?.local_addr()?.port(), grpc_port?.local_addr()?.port());
    let host = if bind.is_ipv6() { format!("[{bind}]") } else { bind.to_string() };
    let config = ExecutorProcessConfig {
        executor_id: identity.id.clone(),
        external_host: advertise.clone().or_else(|| Some(host.clone()).filter(|_| !bind.is_unspecified())),
        bind_host: host,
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
    tokio::select! {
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
