//! A version's tables as DataFusion sees them, for builds and queries alike. Internal to graphcube.
//!
//! Take the edge type `calls`. [`files::Files`] reads its Parquet, [`shape`] applies its `where` and `derive`, and
//! [`flat::FlatTable`] gives each call the columns of both people, as `src_city` and `dst_city`. [`pattern`] plans the
//! matches of several edges, as [`ordinals`].
//!
//! Three rules make base tables and views agree: [`exact`] keeps sums from wrapping, [`floats`] gives NaN one place,
//! and [`filters`] keeps a filter from failing on rows that another drops.
//!
//! This crate builds plans, and reads no query text.

pub mod exact;
pub mod files;
pub mod filters;
pub mod flat;
pub mod floats;
pub mod functions;
pub mod keys;
pub mod ordinals;
pub mod pattern;
pub mod rewrite;
pub mod session;
pub mod shape;
pub mod table;
