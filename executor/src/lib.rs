//! graphcube's DataFusion operators, and the kernels inside them. Internal to graphcube.
//!
//! Operators share nothing but Arrow batches and the store, so one plan runs in this process or on
//! Ballista. [`operators`] has them in the order of a build. They are made of [`encode`], which turns ids
//! and values into small integers, [`cells`], which groups and merges by those, and `writer`.
//! [`algorithms`] measure the structure of a graph that fits one machine.

pub mod algorithms;
pub mod cells;
pub mod codec;
mod cpu;
pub mod encode;
pub mod operators;
pub mod plan;
pub mod sketch;
mod wire;
mod writer;

pub use writer::RowWriter;
