//! Builds on Ballista.
//!
//! The [`server`] is Ballista's scheduler with our job service beside it. A [`client`] submits a spec there, and
//! the scheduler drives the build (`ledger`), so the client may leave. The driver's plans, and large queries, go
//! to Ballista through a [`remote`] runner, and run on [`executor`]s.

pub mod client;
pub mod executor;
mod fleet;
mod ledger;
pub mod remote;
mod reports;
pub mod server;
mod service;

use std::time::Duration;

use datafusion::execution::SessionState;
use graphcube_catalog::session::Distributed;
use graphcube_store::Error;
use tonic::{Code, Status};

/// Plans and scratch files may change between releases, so the processes of a cluster must be of one.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");
const HEARTBEAT: Duration = Duration::from_secs(2);
/// An executor that is silent for this long is given up.
const SILENCE: Duration = Duration::from_secs(12);
const MESSAGE_BYTES: usize = 256 << 20;

/// `state`, changed to make plans of `tasks` partitions that Ballista can cut into stages.
pub fn for_cluster(mut state: SessionState, tasks: usize) -> SessionState {
    state.config_mut().set_extension(Distributed.into());
    let options = state.config_mut().options_mut();
    options.execution.target_partitions = tasks;
    // These two share state between partitions, which only works within one process.
    options.optimizer.enable_physical_uncorrelated_scalar_subquery = false;
    options.optimizer.hash_join_single_partition_threshold = 0;
    options.optimizer.hash_join_single_partition_threshold_rows = 0;
    state
}

/// The one place where errors become gRPC's.
pub fn to_status(error: Error) -> Status {
    let code = match error {
        Error::Mistake(_) => Code::InvalidArgument,
        Error::Limit(_) | Error::Busy(_) => Code::ResourceExhausted,
        Error::TimedOut(_) => Code::DeadlineExceeded,
        Error::SourceChanged(_) | Error::FormatTooNew { .. } => Code::FailedPrecondition,
        Error::Corrupt { .. } => Code::DataLoss,
        Error::Unavailable(_) => Code::Unavailable,
        Error::Internal(_) => Code::Internal,
    };
    Status::new(code, error.to_string())
}

fn same_release(theirs: &str, who: &str) -> graphcube_store::Result<()> {
    match theirs == RELEASE {
        true => Ok(()),
        false => Err(Error::Mistake(format!(
            "the scheduler runs graphcube {RELEASE} and this {who} {theirs:.40}; run one release throughout"
        ))),
    }
}
