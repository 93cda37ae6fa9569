//! A version's tables as DataFusion sees them, for builds and queries alike. Internal to graphcube.
//!
//! Take the edge type `calls`. [`files::Files`] reads its Parquet, [`shape`] applies its `where` and `derive`, and
//! [`flat::FlatTable`] gives each call the columns of both people, as `src_city` and `dst_city`. [`pattern`] plans the
//! matches of several edges over such tables. [`exact`] keeps sums from wrapping by every route.
//!
//! This crate builds plans, and reads no query text.

pub mod exact;
pub mod files;
pub mod flat;
pub mod functions;
pub mod keys;
pub mod pattern;
pub mod session;
pub mod shape;
pub mod table;
