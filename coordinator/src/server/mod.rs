//! `graphcube serve`: one version at a time, three protocols, and a refresh on schedule.
//!
//! Three sets of threads keep out of each other's way: one for sockets and timers, one for queries, and one for
//! refreshes, whose builds run in a [child](crate::child) process. So `/health`, refusals and cancellations are prompt however busy the other two are.
//!
//! The parts depend on one another in one direction:
//!
//! ```text
//! listen ─► http, postgres, flight ─► service ─► settings, activity, memory, metrics, refresher, pg_catalog
//!                  refresh, follow ─────┘
//! ```

mod activity;
mod flight;
mod follow;
mod http;
mod listen;
mod memory;
mod metrics;
mod pg_catalog;
mod postgres;
mod refresh;
mod refresher;
mod service;
mod settings;

use std::sync::Arc;

use graphcube_error::Result;
use service::Service;
pub use settings::{Limits, Protocol, Settings, Tls};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::cube::Cube;
use crate::runtime::Threads;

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
