//! Finds and reads the files that a graph comes from. Internal to graphcube.
//!
//! Given `source = "calls/*.csv"`, [`listing`] finds `calls/1.csv` and `calls/2.csv`, each with its size and a mark
//! that changes when it is written again. [`read`] turns any one of them into Arrow batches with types, whatever its
//! format, and [`converted`] encodes those for the store, as [`pages`]. Parquet is mostly read in place by the operators, which
//! need its [`footer`] and each [`row_group`] from here. The files of a Delta or Iceberg table are found by its log, in [`lake`].

pub mod converted;
pub mod footer;
pub mod lake;
pub mod listing;
pub mod pages;
pub mod read;
pub mod row_group;
mod tree;
