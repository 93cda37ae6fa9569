//! `graphcube serve`: one version at a time, three protocols, and a refresh on schedule.
//!
//! Three sets of threads keep out of each other's way: one for sockets and timers, one for queries, and one for
//! builds. So `/health`, refusals and cancellations are prompt however busy the other two are.

mod flight;
mod http;
mod listen;
mod metrics;
mod postgres;
mod refresh;
mod service;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use graphcube_cluster::token::{Token, VARIABLE};
use graphcube_error::Result;
use graphcube_planner::refuse;
use graphcube_scheduler::project::Project;
pub use listen::Tls;
use service::Service;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::cube::Cube;
use crate::runtime::Threads;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http,
    Postgres,
    Flight,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        ["http", "postgres", "flight"][self as usize]
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// From a query's arrival to its last row.
    pub time: Duration,
    /// Queries that run at once, and further ones that wait.
    pub running: usize,
    pub waiting: usize,
    /// Per protocol.
    pub connections: usize,
    pub drain: Duration,
}

pub struct Settings {
    /// Serve this version alone.
    pub version: Option<u64>,
    /// Whether to build, on schedule and on request.
    pub refresh: bool,
    /// Reads the spec again.
    pub reopen: Box<dyn Fn() -> Result<Project> + Send + Sync>,
    pub token: Token,
    /// Allows addresses other than loopback with no token.
    pub insecure: bool,
    /// With no token, the names that HTTP accepts beside `localhost` and addresses.
    pub hosts: Vec<String>,
    pub tls: Option<Tls>,
    pub limits: Limits,
}

impl Settings {
    /// To be asked before an address is bound.
    pub fn allow(&self, address: SocketAddr) -> Result<()> {
        if !address.ip().to_canonical().is_loopback() && !self.token.is_set() && !self.insecure {
            refuse!("anyone who reaches {address} could read the cube; set {VARIABLE}, or pass --insecure");
        }
        Ok(())
    }
}

/// Serves until `stop`, then lets running queries finish. Fails if there is no first version to be had.
pub async fn serve(
    cube: Cube,
    settings: Settings,
    listeners: Vec<(Protocol, TcpListener)>,
    stop: CancellationToken,
) -> Result<()> {
    let threads = cube.options.resources.threads;
    let (queries, builds) = (Threads::start("query", threads)?, Threads::start("build", threads)?);
    let (stop, connections) = (stop.child_token(), TaskTracker::new());
    let service = Arc::new(Service::new(cube, settings, queries.handle(), stop.clone()));
    for (protocol, listener) in listeners {
        tracing::info!(protocol = protocol.name(), address = %listener.local_addr()?, "listening");
        connections.spawn(listen::accept(service.clone(), protocol, listener, connections.clone()));
    }
    let outcome = refresh::keep_current(&service, &builds.handle()).await;
    stop.cancel();
    connections.close();
    if tokio::time::timeout(service.settings.limits.drain, connections.wait()).await.is_err() {
        tracing::warn!(connections = connections.len(), "stopping before every query has ended");
    }
    if let Ok(served) = service.current() {
        served.reader.close().await;
    }
    tracing::info!("stopped");
    outcome
}
