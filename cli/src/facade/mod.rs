//! The public Rust API, which the crate's root exports: a `cube` opens `version`s, and those answer a `query` or give
//! a `graph`. A `table` in memory becomes one of the cube's `sources` by a `mount`.

pub mod cube;
pub mod graph;
pub mod init;
mod mount;
pub mod parameter;
pub mod query;
mod sources;
pub mod table;
pub mod version;

use graphcube_catalog::session::Resources;

/// Its text says what went wrong and what to do.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(graphcube_error::Error);

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// Whether the fault is in the call, the spec, the query or the data.
    pub fn is_mistake(&self) -> bool {
        self.0.is_users()
    }

    fn of(error: impl Into<graphcube_error::Error>) -> Self {
        Self(error.into())
    }

    fn mistake(message: impl std::fmt::Display) -> Self {
        Self(graphcube_error::Error::Mistake(message.to_string()))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::of(error)
    }
}

/// A runtime on every core, whose threads have the [stack](crate::STACK_BYTES) that the deepest query needs.
pub fn runtime() -> Result<tokio::runtime::Runtime> {
    graphcube_coordinator::runtime::runtime("graphcube", Resources::new(None, None).threads).map_err(Error)
}
