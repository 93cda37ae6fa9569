//! Ties a spec, its store and its queries together, for one command or for a server. Internal to graphcube.
//!
//! A [`cube::Cube`] builds versions and opens them as [`reader::Reader`]s. The [`server`] holds the latest
//! one for its clients, and builds the next on a [`schedule`].

pub mod child;
pub mod cube;
mod detour;
#[cfg(feature = "cluster")]
mod large;
pub mod reader;
pub mod rollback;
pub mod runtime;
pub mod schedule;
pub mod server;
pub mod status;
pub mod workload;
