//! Runs builds and large queries on Ballista. Internal to graphcube.
//!
//! ```text
//! graphcube build --cluster ─► job service ─► the build's driver ─► Ballista's scheduler ─► executors
//!          client              └───────────────────── one process: server ─────────────┘
//! ```
//!
//! A [`client`] submits a spec to the job service, which drives the build itself (`ledger`), so the client may leave.
//! The driver's plans, and large queries, go to Ballista through a `remote` runner, with our operators written as
//! protobuf by the `codec`. What we do about Ballista's own faults is in `parcels`, `reports` and `remote`.
//!
//! Without the feature `ballista` only the client is left, which can still submit jobs to a cluster.

pub mod client;
pub mod tls;
pub mod token;

#[cfg(feature = "ballista")]
mod codec;
#[cfg(feature = "ballista")]
pub mod executor;
#[cfg(feature = "ballista")]
mod fleet;
#[cfg(feature = "ballista")]
mod front;
#[cfg(feature = "ballista")]
mod health;
#[cfg(feature = "ballista")]
mod ledger;
#[cfg(feature = "ballista")]
mod parcels;
#[cfg(feature = "ballista")]
pub mod remote;
#[cfg(feature = "ballista")]
mod reports;
#[cfg(feature = "ballista")]
pub mod server;
#[cfg(feature = "ballista")]
mod service;

use graphcube_error::Error;
use tonic::{Code, Status};

/// Plans and scratch files may change between releases, so the processes of a cluster must be of one.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");
#[cfg(feature = "ballista")]
const HEARTBEAT: std::time::Duration = std::time::Duration::from_secs(2);
/// An executor that is silent for this long is given up.
#[cfg(feature = "ballista")]
const SILENCE: std::time::Duration = std::time::Duration::from_secs(12);
const MESSAGE_BYTES: usize = 256 << 20;

/// The one place where errors become gRPC's.
pub fn to_status(error: Error) -> Status {
    let code = match error {
        Error::Mistake(_) => Code::InvalidArgument,
        Error::Limit(_) | Error::Busy(_) => Code::ResourceExhausted,
        Error::TimedOut(_) => Code::DeadlineExceeded,
        Error::SourceChanged(_) | Error::Vacuumed(_) | Error::FormatTooNew { .. } => Code::FailedPrecondition,
        Error::Corrupt { .. } => Code::DataLoss,
        Error::Unavailable(_) => Code::Unavailable,
        Error::Internal(_) => Code::Internal,
    };
    Status::new(code, error.to_string())
}

#[cfg(feature = "ballista")]
fn same_release(theirs: &str, who: &str) -> graphcube_error::Result<()> {
    match theirs == RELEASE {
        true => Ok(()),
        false => Err(Error::Mistake(format!(
            "the scheduler runs graphcube {RELEASE} and this {who} {theirs:.40}; run one release throughout"
        ))),
    }
}
