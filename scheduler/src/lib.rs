//! A build as a series of jobs: encode, join, roll up in batches, publish. Internal to graphcube.
//!
//! [`build::Build`] is the *driver*. It decides what to compute, writes each step as a physical plan, and hands that
//! to a [`runner::Runner`], without knowing whether it runs in this process or on a cluster. What comes back is small:
//! the names of the files written, each dimension's values, and a sample of cells. Only graph functions that run on
//! arrays bring a whole edge type into the driver.

pub mod build;
pub mod project;
pub mod runner;
pub mod work;
