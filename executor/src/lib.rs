//! The kernels of graphcube as DataFusion operators. Internal to graphcube.
//!
//! A kernel is a loop over arrays. An *operator* feeds one from a stream of Arrow batches, keeps it within its memory,
//! and reads and writes the store for it. Operators share nothing but those batches and the store, so those of a build
//! run in this process or on a cluster alike. [`operators`] has them in the order of a build, and [`plan`] makes each a
//! node of a DataFusion plan.

pub mod hot;
pub mod metrics;
pub mod operators;
pub mod plan;
mod recipes;
mod writer;

pub use recipes::recipes;
