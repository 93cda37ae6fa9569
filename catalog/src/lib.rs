//! A version's tables as DataFusion sees them, for builds and queries alike. Internal to graphcube.
//!
//! [`files::Files`] reads Parquet, [`shape`] applies `where` and `derive`, and [`flat::FlatTable`] gives edges
//! the columns of their ends. [`sql`] makes names match in any case, and [`exact`] keeps sums from wrapping.

pub mod exact;
pub mod files;
pub mod flat;
pub mod functions;
pub mod naming;
mod ordering;
pub mod parameters;
pub mod session;
pub mod shape;
pub mod sql;
mod subqueries;
pub mod table;
