//! Answers queries on one version. Internal to graphcube.
//!
//! SQL, patterns and aggregate graphs all become DataFusion plans over the base tables. [`route`] then moves each
//! aggregate to the cheapest view that is certain to give the same rows.

pub mod endless;
pub mod graph;
pub mod hot;
pub mod json;
pub mod plain;
pub mod route;
pub mod script;
pub mod snapshot;
mod system;
mod windows;
