//! `scheduler` and `executor`: the processes of a cluster.

use std::path::PathBuf;
use std::sync::Arc;

use graphcube_catalog::session::Resources;
use graphcube_cluster::client::Client;
use graphcube_cluster::tls::Tls;
use graphcube_cluster::token::{Token, VARIABLE};
use graphcube_cluster::{executor, server};
use graphcube_coordinator::workload::Workload;
use graphcube_error::Result;
use graphcube_store::clock::Clock;
use graphcube_store::storage::Storage;

use super::listen;
use crate::signals::stop_requested;
use crate::{args, logging};

fn default_state(port: u16) -> PathBuf {
    let home = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let home = home.or_else(|| Some(std::env::home_dir()?.join(".local/state"))).unwrap_or_default();
    home.join("graphcube").join(format!("scheduler-{port}"))
}

pub async fn scheduler(args: &args::Scheduler) -> Result<()> {
    logging::start(&args.logging);
    let (token, stop, listener) =
        (Token::from_env()?, stop_requested(), listen(&args.bind, "--bind", |_| Ok(())).await?);
    let (address, tls) = (listener.local_addr()?, Tls::from_env()?);
    if !address.ip().is_loopback() && !token.is_set() && tls.is_none() {
        tracing::warn!(
            "whoever reaches {address} can run builds with the cluster's credentials; set {VARIABLE}"
        );
    }
    let state = args.state.clone().unwrap_or_else(|| default_state(address.port()));
    tracing::info!(%address, state = %state.display(), "scheduler started");
    let options = server::Options {
        state,
        token,
        tls,
        memory: Resources::new(None, args.memory).memory,
        storage: Storage::default(),
        clock: Clock::new(chrono::Utc::now),
        workload_reader: Arc::new(Workload),
    };
    stop.run_until_cancelled(server::serve(listener, options)).await.unwrap_or(Ok(()))
}

pub async fn executor(args: &args::Executor) -> Result<()> {
    logging::start(&args.logging);
    let options = executor::Options {
        scheduler: Client::new(&args.scheduler, Token::default(), Tls::from_env()?)?,
        bind: args.bind,
        ports: [args.port, args.task_port].map(Option::unwrap_or_default),
        advertise: args.advertise.clone(),
        resources: args.machine.resources(),
        work_dir: tempfile::env::temp_dir(),
        drain: args.drain,
    };
    executor::run(options, stop_requested()).await
}
