//! Plans a build and runs it, in this process or on Ballista. Internal to graphcube.
//!
//! [`build::Build`] is the driver. It hands physical plans to a [`runner::Runner`], and never sees a row itself.

pub mod build;
pub mod cluster;
pub mod project;
pub mod runner;
pub mod token;
